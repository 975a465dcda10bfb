"""MIDI files: notes from the events of each track and channel."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import mido

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.formats import smf
from wavefolk_torch.io.parts import MAX_SCORE_NOTES, Choice, Note, Part, melody_of, too_many_notes
from wavefolk_torch.melody import Melody

_DRUM_CHANNEL = 10
_MAX_EVENTS = 10 * MAX_SCORE_NOTES
_TRACK_NAME, _TEMPO = b"\x03", b"\x51"

_Clock = Callable[[int], float]  # ticks to quarter notes


@dataclass
class _Strike:
    pitch: int
    start: int  # ticks
    end: int | None = None
    releases_due: int = 1


@dataclass
class _Track:
    name: str = ""
    end: int = 0  # ticks
    events: int = 0
    is_cut_short: bool = False
    strikes: dict[int, list[_Strike]] = field(default_factory=dict)  # by channel
    tempos: list[tuple[int, int]] = field(default_factory=list)  # tick, microseconds per qn


def parse_midi(data: bytes, id: str, choice: Choice) -> Melody:
    parts, remarks = read_parts(data)
    pitched = [part for part in parts if part.channel != _DRUM_CHANNEL]
    if choice.channel == _DRUM_CHANNEL:
        pitched = parts
    elif parts and not pitched:
        raise DataError("it has no notes but drums (channel 10)")
    elif not parts and remarks:
        raise DataError(f"it has no notes: {remarks[0]}")
    title = next((part.name for part in pitched), "")
    return melody_of(id, pitched, choice, title, remarks)


def read_parts(data: bytes) -> tuple[list[Part], list[str]]:
    """Every track and channel that has notes, and remarks on damage that may have cost some."""
    division, bodies = smf.split_tracks(data)
    tracks, notes_left, events_left = [], MAX_SCORE_NOTES, _MAX_EVENTS
    for body in bodies:
        tracks.append(track := _read_track(body, notes_left, events_left))
        notes_left -= sum(map(len, track.strikes.values()))
        events_left -= track.events
    clock = _clock(division, sorted(tempo for track in tracks for tempo in track.tempos))
    parts = [
        Part(number, channel, track.name, _notes(strikes, track.end, clock))
        for number, track in enumerate(tracks, 1)
        for channel, strikes in sorted(track.strikes.items())
    ]
    cut = [number for number, track in enumerate(tracks, 1) if track.is_cut_short]
    return parts, [f"track {number} is cut short" for number in cut[:8]]


def _read_track(body: bytes, max_notes: int, max_events: int) -> _Track:
    track, count = _Track(), 0
    latest: dict[tuple[int, int], _Strike] = {}
    try:
        for tick, status, data in smf.events(body):
            track.end, track.events = tick, track.events + 1
            if track.events > max_events:
                raise DataError(f"it has more than {_MAX_EVENTS:,} events")
            if status == smf.META:
                _read_meta(track, tick, data)
            elif status < 0xA0 and (key := _decode_key(status, data)):
                channel, pitch, is_on = key
                held = latest.get((channel, pitch))
                if is_on:
                    if (count := count + 1) > max_notes:
                        raise too_many_notes()
                    # A key struck again before its release: the next release is the old note's.
                    overlaps = held is not None and held.end is None
                    latest[channel, pitch] = strike = _Strike(pitch, tick, None, 1 + overlaps)
                    track.strikes.setdefault(channel, []).append(strike)
                elif held and held.releases_due:
                    held.end, held.releases_due = tick, held.releases_due - 1
    except smf.CutShortError:
        track.is_cut_short = True
    return track


def _read_meta(track: _Track, tick: int, data: bytes) -> None:
    kind, content = data[:1], data[1:]
    if kind == _TRACK_NAME and not track.name:
        track.name = decode(content[:200]).strip()
    elif kind == _TEMPO and len(content) == 3 and any(content):
        track.tempos.append((tick, int.from_bytes(content, "big")))


@lru_cache(maxsize=4096)
def _decode_key(status: int, data: bytes) -> tuple[int, int, bool] | None:
    """Channel, pitch and whether the key goes down, or ``None`` for a message without effect."""
    pitch, velocity = data
    if pitch > 127:
        if status >= 0x90 and velocity:
            raise DataError(f"a note has pitch {pitch}, and MIDI ends at 127")
        return None
    message = mido.Message.from_bytes([status, pitch, min(velocity, 127)])
    return message.channel + 1, message.note, message.type == "note_on" and message.velocity > 0


def _notes(strikes: list[_Strike], track_end: int, clock: _Clock) -> list[Note]:
    """A note without a length lasts until the next onset, else the track's end, else 1 qn."""
    starts = [strike.start for strike in strikes]
    notes = []
    for strike in strikes:
        end = strike.end
        if end is None or end == strike.start:
            later = bisect_right(starts, strike.start)
            end = starts[later] if later < len(starts) else track_end
        onset = clock(strike.start)
        notes.append(Note(onset, clock(end) - onset or 1.0, strike.pitch))
    return notes


def _clock(division: int, tempos: list[tuple[int, int]]) -> _Clock:
    if not division & (0xFF if division & 0x8000 else 0x7FFF):
        raise DataError("its header gives a time division of zero")
    if not division & 0x8000:
        return lambda tick: tick / division
    # SMPTE ticks count seconds, so quarter notes follow from the tempo.
    frames = 256 - (division >> 8)
    microseconds = 1e6 / ((30 / 1.001 if frames == 29 else frames) * (division & 0xFF))
    ticks, quarters, speeds = [0], [0.0], [microseconds / 500_000]
    for tick, tempo in tempos:
        quarters.append(quarters[-1] + (tick - ticks[-1]) * speeds[-1])
        ticks.append(tick)
        speeds.append(microseconds / tempo)

    def quarter_notes(tick: int) -> float:
        i = bisect_right(ticks, tick) - 1
        return quarters[i] + (tick - ticks[i]) * speeds[i]

    return quarter_notes
