"""From a sound file to a clip, and ``Recording``: a clip in the guise of a melody.

The public functions take and give a ``Recording`` wherever they do a ``Melody``. They call
``clip_of`` at once, so that no other code has to ask which of the two it has.
"""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

from wavefolk_torch.audio.clips import FEWEST_NOTES, QUARTER, Clip, transcribe
from wavefolk_torch.audio.decoding import decode
from wavefolk_torch.audio.frames import Frames, analyse, joined
from wavefolk_torch.audio.kinds import is_surely_speech, kinds_of, muted
from wavefolk_torch.audio.notes import TrackedNotes
from wavefolk_torch.audio.tones import without_steady_tones
from wavefolk_torch.errors import DataError, WavefolkWarning
from wavefolk_torch.io.paths import printable
from wavefolk_torch.melody import Melody

__all__ = [
    "QUARTER",
    "Recording",
    "clip_in",
    "clip_of",
    "id_of",
    "listen",
    "recording_of",
]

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
