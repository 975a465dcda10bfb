"""From a sound file to a clip, and ``Recording``: a clip in the guise of a melody.

The public functions take and give a ``Recording`` wherever they do a ``Melody``. They call
``clip_of`` at once, so that no other code has to ask which of the two it has.
"""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wavefolk_torch.audio.decoding import decode
from wavefolk_torch.audio.frames import Frames, analyse, joined
from wavefolk_torch.audio.kinds import is_surely_speech, kinds_of, muted, without_steady_tones
from wavefolk_torch.audio.notes import TrackedNotes, find_notes, in_semitones
from wavefolk_torch.audio.pitch import FRAME
from wavefolk_torch.audio.salience import LOWEST, STRIDE
from wavefolk_torch.errors import DataError, WavefolkWarning
from wavefolk_torch.io.paths import printable
from wavefolk_torch.melody import MAX_NOTES, MAX_QUARTER_NOTES, Melody

# A clip: the frames of a stretch of music, with the notes that were heard in them.


QUARTER = 0.5  # seconds, so that the notes' times are those of the sound
FEWEST_NOTES = 5

_LONGEST_BREAK = 0.5  # qn. A singer's shorter breaks between notes are no rests


@dataclass(frozen=True, eq=False)
class Clip:
    frames: Frames
    notes: TrackedNotes  # at least one
    melody: Melody  # the same notes, at 120 quarter notes a minute from the first frame

    @classmethod
    def of(cls, frames: Frames, notes: TrackedNotes, id: str = "clip", source: str = "") -> "Clip":
        """Notes beyond the limits of a ``Melody`` are left out, as they are on a tape of hours."""
        count = min(MAX_NOTES, int((notes.stop * FRAME / QUARTER < MAX_QUARTER_NOTES).sum()))
        notes = TrackedNotes(notes.start[:count], notes.stop[:count], notes.pitch[:count])
        onset, end = notes.start * FRAME / QUARTER, notes.stop * FRAME / QUARTER
        following = np.append(onset[1:], end[-1])
        duration = np.where(following - end < _LONGEST_BREAK, following, end) - onset
        return cls(frames, notes, Melody(id, onset, duration, in_semitones(notes), source=source))

    def seconds_at(self, time: float) -> float:
        """Where in the file a time of the ``melody`` lies."""
        return self.frames.start + time * QUARTER


def transcribe(frames: Frames, id: str = "clip", source: str = "") -> Clip | None:
    """For frames that hold music. Too few notes, or only one pitch, give no clip."""
    notes = find_notes(frames)
    if not _is_tune(notes) and (frames.pitch > 0).mean() < 0.5:
        frames = _following_salience(frames)
        notes = find_notes(frames)
    return Clip.of(frames, notes, id, source) if _is_tune(notes) else None


def _is_tune(notes: TrackedNotes) -> bool:
    return len(notes.pitch) >= FEWEST_NOTES and bool(np.ptp(notes.pitch) >= 1)


def _following_salience(frames: Frames) -> Frames:
    """In a full band the tracker may find no voice. The most salient pitch then stands in."""
    strongest = (LOWEST + frames.salience.argmax(1)).repeat(STRIDE).astype(np.float32)
    is_sounding = frames.loudness > frames.loud_level - 15
    return replace(frames, pitch=strongest * is_sounding)


_SHORTEST = 1.5  # seconds


class Recording(Melody):
    """The notes that were heard, at 120 quarter notes a minute from where listening began.

    A search uses its sound too. A copy with other notes is a plain ``Melody``, and one that is
    made from notes alone is searched as one.

    Attributes:
        notices: What was damaged or cut off in its file.
    """

    notices: tuple[str, ...] = ()
    _sound: tuple[Frames, TrackedNotes] | None = None

    @property
    def track(self) -> Frames:
        """Its ``pitch``, ``loudness`` and ``confidence`` every 16 ms, and its ``salience``."""
        return self._clip().frames

    @property
    def heard(self) -> TrackedNotes:
        """Its notes in frames of the ``track``, and before their pitches were rounded."""
        return self._clip().notes

    def _clip(self) -> Clip:
        if clip := clip_of(self):
            return clip
        raise AttributeError(f"{self.id} was made from notes, and has no sound")

    def replace(self, **changes: Any) -> Melody:
        if changes.keys() & {"onset", "duration", "pitch"}:
            return Melody(**{f.name: getattr(self, f.name) for f in fields(Melody)} | changes)
        twin = super().replace(**changes)
        vars(twin).update(_sound=self._sound, notices=self.notices)
        return twin


def clip_of(melody: Melody) -> Clip | None:
    """The sound behind a melody that was heard, and ``None`` for any other."""
    if isinstance(melody, Recording) and melody._sound:
        return Clip(*melody._sound, melody)
    return None


def recording_of(clip: Clip, notices: Iterable[str] = ()) -> Recording:
    recording = object.__new__(Recording)
    vars(recording).update(vars(clip.melody))
    vars(recording).update(_sound=(clip.frames, clip.notes), notices=tuple(notices))
    return recording


def listen(
    path: Path,
    file: BinaryIO,
    *,
    start: float | None = None,
    end: float | None = None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Recording:
    """``path`` only names it. Its ``notices`` are also given as warnings."""
    notices: list[str] = []
    sound = decode(file, start=start or 0.0, end=end, notify=notices.append, cancelled=cancelled)
    frames = joined(list(analyse(sound, start or 0.0)))
    for notice in notices:
        warnings.warn(f"{printable(path)}: {notice}", WavefolkWarning, stacklevel=2)
    return recording_of(clip_in(frames, path), notices)


def clip_in(frames: Frames, path: Path) -> Clip:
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
    if clip := transcribe(frames, id_of(path), printable(path)):
        return clip
    raise DataError(
        f"too little of a tune can be heard in it: it needs {FEWEST_NOTES} notes, or better 12"
    )


def id_of(path: Path) -> str:
    return printable(os.path.splitext(path.name)[0])
