"""What could not be decoded, in words."""

from dataclasses import dataclass, field

from wavefolk_torch.audio.decoding.tracks import NOT_A_RECORDING, NOTHING_LEFT, Track
from wavefolk_torch.errors import some_of
from wavefolk_torch.io.text import format_time

_SLACK = 0.3  # seconds by which a stated length may be off
_ONE_PLACE = 1.0  # seconds between two losses


@dataclass
class Losses:
    """The account of one pass over a track, from ``start`` to ``end``. All is in seconds."""

    track: Track
    start: float
    end: float
    packets_until: float = 0.0  # the end of the last packet
    sound_until: float = 0.0  # the end of the last frame
    origin: float = 0.0  # that of the last packet
    _holes: list[tuple[float, float]] = field(default_factory=list)  # the time and length of each

    def add(self, time: float, length: float) -> None:
        if self._holes and time < sum(self._holes[-1]) + _ONE_PLACE:
            time, earlier = self._holes.pop()
            length += earlier
        self._holes.append((max(time, 0), length))

    def notices(self) -> list[str]:
        return [notice for notice in (self._damage_notice(), self._cut_notice()) if notice]

    def why_no_sound(self) -> str:
        length = max(self.packets_until, self.sound_until)
        if not self.track.is_recognised and not self.sound_until:
            return NOT_A_RECORDING
        if self.start and length > self.start + _SLACK:
            return "no sound can be decoded between the start and the end"
        if self.start:
            return f"the recording ends before the start, {format_time(self.start)}"
        is_damaged = self._holes or self.track.stated_seconds or self.track.is_cut
        return NOTHING_LEFT if is_damaged else "the recording is empty"

    def _inner_holes(self) -> list[tuple[float, float]]:
        """What fails after the last sound is padding, or else counts as a cut."""
        until = min(self.end, self.sound_until - _SLACK)
        return [hole for hole in self._holes if sum(hole) >= self.start and hole[0] < until]

    def _damage_notice(self) -> str | None:
        if not (holes := self._inner_holes()):
            return None
        places = some_of([format_time(time) for time, _ in holes])
        return f"the recording is damaged at {places}: {_lost(sum(length for _, length in holes))}"

    def _cut_notice(self) -> str | None:
        if max(self.sound_until, self.packets_until - _SLACK) >= self.end:
            return None
        # A file may state the time on its own clock at the end, and not its length.
        reached = self.sound_until + max(self.origin, 0)
        if self.track.is_bare:  # it has no timestamps, so its holes close up
            reached += sum(length for _, length in self._inner_holes())
        by_bytes = self.sound_until * self.track.missing_ratio
        missing = max(self.track.stated_seconds - reached, by_bytes)
        if missing <= _SLACK and not self.track.is_cut:
            return None
        lost = _lost(missing) if missing > _SLACK else "whatever followed is lost"
        return f"the recording is cut off at {format_time(self.sound_until)}: {lost}"


def _lost(seconds: float) -> str:
    if seconds >= 120:
        return f"about {seconds / 60:,.0f} minutes are lost"
    return f"about {max(seconds, 0.1):.1f} seconds are lost"
