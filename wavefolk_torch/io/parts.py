"""From the parts of a score, which may hold chords, to one melody."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from wavefolk_torch.errors import DataError, check_integer
from wavefolk_torch.melody import MAX_NOTES, Melody

MAX_SCORE_NOTES = 10 * MAX_NOTES  # in all parts of one file

_TOGETHER = 1 / 24  # qn; overlapping notes that start closer than this are one chord
_BASS_BELOW = 53  # F3, as a mean pitch
_MELODY_NAME = re.compile(r"\b(melod(y|ie|ia)|tune|vocals?|lead vocal)\b", re.IGNORECASE)
_NOT_MELODY_NAME = re.compile(r"\b(counter|backing|back|harmony)\b", re.IGNORECASE)


class Note(NamedTuple):
    onset: float  # qn
    duration: float  # qn
    pitch: int
    ends_phrase: bool = False


@dataclass
class Part:
    """A MIDI track and channel, a spine, a voice or a staff. Both numbers count from 1."""

    track: int
    channel: int | None = None
    name: str = ""
    notes: list[Note] = field(default_factory=list)

    def __str__(self) -> str:
        return f"track {self.track}" + (f", channel {self.channel}" if self.channel else "")


@dataclass(frozen=True)
class Choice:
    """The part that the user asked for. ``None`` leaves it to the rule in ``melody_of``."""

    track: int | None = None
    channel: int | None = None

    def __post_init__(self) -> None:
        if self.track is not None:
            check_integer("track", self.track, 1, 65_535)
        if self.channel is not None:
            check_integer("channel", self.channel, 1, 16)

    def allows(self, part: Part) -> bool:
        in_channel = self.channel is None or part.channel in (None, self.channel)
        return in_channel and self.track in (None, part.track)


def too_many_notes() -> DataError:
    return DataError(f"it has over {MAX_SCORE_NOTES:,} notes; a melody's limit is {MAX_NOTES:,}")


def melody_of(
    id: str, parts: Sequence[Part], choice: Choice, title: str = "", remarks: Sequence[str] = ()
) -> Melody:
    """Pick the melody's part and take its top line. The melody's remark says what was left out.

    In order of weight, the part is the one that is named as the melody, sounds for at least a third
    as long as any other, mostly plays one note at a time above the bass, and lies highest.
    """
    parts = [part for part in parts if part.notes]
    if not parts:
        raise DataError("it has no notes")
    allowed = [(part, _top_line(part.notes)) for part in parts if choice.allows(part)]
    if not allowed:
        listed = "; ".join(map(str, parts[:16]))
        raise DataError(f"the chosen track or channel has no notes. These have: {listed}")
    longest = max(_sounding_time(line) for _, line in allowed)

    def merit(candidate: tuple[Part, list[Note]]) -> tuple[bool, bool, bool, float]:
        part, line = candidate
        height = fmean(note.pitch for note in line)
        return (
            bool(_MELODY_NAME.search(part.name)) and not _NOT_MELODY_NAME.search(part.name),
            3 * _sounding_time(line) >= longest,
            len(line) >= 0.75 * len(part.notes) and height >= _BASS_BELOW,
            height,
        )

    part, line = max(allowed, key=merit)
    said = list(remarks)
    if len(allowed) > 1:
        said.append(f"took {part} as the melody, out of {len(allowed)} parts")
    if left_out := len(part.notes) - len(line):
        said.append(f"kept the top line and left out {left_out} lower notes")
    onset, duration, pitch, ends = zip(*line, strict=True)
    marks = ends if any(ends) else None
    return Melody(id, onset, duration, pitch, phrase_end=marks, title=title, remark="; ".join(said))


def _sounding_time(line: list[Note]) -> float:
    return sum(note.duration for note in line)


def _top_line(notes: list[Note]) -> list[Note]:
    """The highest note of each chord, without notes that sound wholly under a higher one."""
    line: list[Note] = []
    for note in sorted(notes, key=lambda note: (note.onset, -note.pitch)):
        if not line:
            line.append(note)
            continue
        last = line[-1]
        step = note.onset - last.onset
        overlap = last.duration - step
        if step == 0 or (step < _TOGETHER and overlap > _TOGETHER):
            top = max(last, note, key=lambda note: note.pitch)
            ends_phrase = last.ends_phrase or note.ends_phrase
            line[-1] = top._replace(onset=last.onset, ends_phrase=ends_phrase)
        elif note.pitch >= last.pitch or overlap < note.duration - 1e-9:
            if overlap > 1e-9:
                line[-1] = last._replace(duration=step)
            line.append(note)
    return line
