"""From a sound file to a ``Recording``: its frames, and the notes that were heard in them.

``listen`` decodes the file and analyses it into frames. ``music_in`` sets speech and steady tones,
such as a mains buzz, aside, and ``with_notes`` cuts what is left into notes.
"""

import os
import warnings
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from wavefolk_torch.audio.decoding import decode
from wavefolk_torch.audio.frames import LOWEST, STRIDE, Frames, analyse, joined
from wavefolk_torch.audio.kinds import is_surely_speech, kinds_of, muted, without_steady_tones
from wavefolk_torch.audio.notes import TrackedNotes, find_notes, in_semitones
from wavefolk_torch.audio.pitch import FRAME
from wavefolk_torch.errors import DataError, WavefolkWarning
from wavefolk_torch.io.sources import printable
from wavefolk_torch.io.text import format_time
from wavefolk_torch.melody import MAX_NOTES, MAX_QUARTER_NOTES, Melody

QUARTER = 0.5  # seconds to a quarter note of a transcription, whatever the tempo that is played

_NOTES = {"onset", "duration", "pitch"}
_FEWEST_NOTES = 5
_SHORTEST = 1.5  # seconds of a recording
_SOUNDING = 15.0  # dB under the loud frames, down to which a band is taken to play
_LONGEST_BREAK = 0.5  # qn. A singer's shorter breaks between notes are no rests


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A sound as frames in seconds, and the notes that were heard in it.

    ``read_melodies`` gives recordings beside melodies. So that such a list is easy to go through,
    a recording's ``id``, ``pitch``, ``len`` and so on are those of its transcription.

    Attributes:
        frames: Its ``pitch``, ``loudness`` and ``confidence`` every 16 ms, and its ``salience``.
        notes: The notes that were heard, in frames, and before their pitches were rounded.
        transcription: The same notes as a ``Melody``, at 120 quarter notes a minute from the
            first frame.
        notices: What was damaged or cut off in its file.
    """

    frames: Frames
    notes: TrackedNotes
    transcription: Melody
    notices: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, frames: Frames, notes: TrackedNotes, id: str = "clip", source: str = ""
    ) -> "Recording":
        """Make a recording, with a transcription of its notes.

        Notes beyond the limits of a ``Melody`` are left out, as they are on a tape of hours.
        """
        ends_in_time = notes.stop * FRAME / QUARTER < MAX_QUARTER_NOTES
        count = min(MAX_NOTES, int(ends_in_time.sum()))
        notes = TrackedNotes(notes.start[:count], notes.stop[:count], notes.pitch[:count])
        onset, end = notes.start * FRAME / QUARTER, notes.stop * FRAME / QUARTER
        following = np.append(onset[1:], end[-1])
        duration = np.where(following - end < _LONGEST_BREAK, following, end) - onset
        return cls(frames, notes, Melody(id, onset, duration, in_semitones(notes), source=source))

    def seconds_at(self, time: float) -> float:
        """Convert a time of the transcription, in quarter notes, to seconds into the file."""
        return self.frames.start + time * QUARTER

    def replace(self, **changes: Any) -> "Recording | Melody":
        """A copy with another ``id``, ``family`` and so on. Other notes give a plain melody."""
        changed = self.transcription.replace(**changes)
        return changed if changes.keys() & _NOTES else replace(self, transcription=changed)

    def __len__(self) -> int:
        return len(self.transcription)

    def __repr__(self) -> str:
        return f"Recording({self.transcription.id!r}, {self.frames.seconds:.1f} seconds)"

    if not TYPE_CHECKING:  # so that a type checker still tells a recording from a melody

        def __getattr__(self, name: str) -> Any:
            return getattr(object.__getattribute__(self, "transcription"), name)


@dataclass(frozen=True)
class LabelledStretch:
    """A part of a recording that has been given a family. Times are in seconds."""

    start: float
    end: float
    family: str


def family_at(stretches: Sequence[LabelledStretch], start: float, end: float) -> str | None:
    """Give the family of the stretch around the middle of these seconds, if there is one."""
    around = [one for one in stretches if one.start <= (start + end) / 2 <= one.end]
    return around[-1].family if around else None  # of two that overlap, the one that began last


class RecordedMelody(Melody):
    """What stands for a recording in a corpus: its transcription, which keeps hold of its frames.

    So the sound stays with the notes however a program labels, narrows or joins its melodies.

    Attributes:
        stretches: Its parts that have a family, in order, if it comes from a catalogue.
    """

    frames: Frames
    stretches: Sequence[LabelledStretch] = ()

    @classmethod
    def of(cls, transcription: Melody, frames: Frames) -> "RecordedMelody":
        member = object.__new__(cls)
        vars(member).update(vars(transcription), frames=frames)
        return member

    def replace(self, **changes: Any) -> Melody:
        """A copy with some fields changed. Other notes give a plain melody."""
        if changes.keys() & _NOTES:
            return Melody(**{one.name: getattr(self, one.name) for one in fields(Melody)} | changes)
        return self.of(super().replace(**changes), self.frames)

    def with_stretches(self, stretches: Iterable[LabelledStretch]) -> "RecordedMelody":
        member = self.of(self, self.frames)
        vars(member).update(stretches=tuple(stretches))
        return member

    def only_during(self, spans: Iterable[tuple[float, float]]) -> "RecordedMelody":
        """Give a copy that is silent outside these starts and ends, which may overlap."""
        frames = self.frames
        pieces, reached = [], frames.start
        for span in sorted(spans):
            start, end = (max(time, reached) for time in span)
            pieces += [muted(frames.between(reached, start)), frames.between(start, end)]
            reached = end
        return self.of(self, joined([*pieces, muted(frames.between(reached, frames.end))]))


Query = Melody | Recording


def as_melody(query: Query) -> Melody:
    """The melody itself, or the transcription of a recording."""
    return query.transcription if isinstance(query, Recording) else query


def listen(
    path: Path,
    file: BinaryIO,
    *,
    start: float | None = None,
    end: float | None = None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Recording:
    """Hear an open file, which ``path`` only names. Its notices are also given as warnings."""
    notices: list[str] = []
    sound = decode(file, start=start or 0.0, end=end, notify=notices.append, cancelled=cancelled)
    frames = joined(list(analyse(sound, start or 0.0)))
    for notice in notices:
        warnings.warn(f"{printable(path)}: {notice}", WavefolkWarning, stacklevel=2)
    return replace(music_in(frames, path), notices=tuple(notices))


def music_in(frames: Frames, path: Path) -> Recording:
    """The music in a file's frames, with its speech set aside. An error says why there is none."""
    if frames.seconds < _SHORTEST:
        raise DataError(
            f"the recording is too short: {frames.seconds:.1f} seconds, where 6 or more work best"
        )
    frames = without_steady_tones(frames)
    parts = kinds_of(frames)
    kinds = {kind for _, kind in parts}
    if kinds == {"silence"}:
        raise DataError("the recording is silent")
    if "music" in kinds:
        frames = joined([muted(part) if kind == "speech" else part for part, kind in parts])
    elif "speech" not in kinds:
        raise DataError("no tune can be heard in it, only noise or a steady tone")
    elif is_surely_speech(frames):
        raise DataError(
            "no tune can be heard in it: it sounds like speech, whose pitch never holds"
        )
    if recording := with_notes(frames, id_of(path), printable(path)):
        return recording
    raise DataError(
        f"too little of a tune can be heard in it: it needs {_FEWEST_NOTES} notes, or better 12"
    )


def with_notes(frames: Frames, id: str = "clip", source: str = "") -> Recording | None:
    """Find the notes in frames of music. Too few, or only one pitch, give ``None``."""
    notes = find_notes(frames)
    if not _is_tune(notes) and (frames.pitch > 0).mean() < 0.5:
        frames = _following_salience(frames)
        notes = find_notes(frames)
    return Recording.of(frames, notes, id, source) if _is_tune(notes) else None


def heard_between(
    frames: Frames | None, start: float, end: float, id: str, source: str
) -> Recording | None:
    """Find the notes between two times of a recording, if a tune can be heard there."""
    part = frames.between(start, end) if frames else None
    return with_notes(part, id, source) if part and part.seconds else None


def times_in_name(start: float, end: float) -> str:
    """What follows a recording's id in the name of a stretch, such as `` 1:05 to 3:40``."""
    # Rounded down, as the page's clock does.
    return f" {format_time(int(start))} to {format_time(int(end))}"


def unused_name(name: str, taken: Container[str]) -> str:
    """Add primes to a name that is taken: two stretches may lie within the same seconds."""
    while name in taken:
        name += "'"
    return name


def id_of(path: Path) -> str:
    """Name a recording after its file, without the extension."""
    return printable(os.path.splitext(path.name)[0])


def _is_tune(notes: TrackedNotes) -> bool:
    return len(notes.pitch) >= _FEWEST_NOTES and bool(np.ptp(notes.pitch) >= 1)


def _following_salience(frames: Frames) -> Frames:
    """Take the most salient pitch for the pitch track, as in a band with no clear voice."""
    strongest = (LOWEST + frames.salience.argmax(1)).repeat(STRIDE).astype(np.float32)
    is_sounding = frames.loudness > frames.loud_level - _SOUNDING
    return replace(frames, pitch=strongest * is_sounding)
