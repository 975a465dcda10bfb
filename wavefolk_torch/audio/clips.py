"""A clip: the frames of a stretch of music, with the notes that were heard in them."""

from dataclasses import dataclass, replace

import numpy as np

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.notes import TrackedNotes, find_notes, in_semitones
from wavefolk_torch.audio.salience import LOWEST, STRIDE
from wavefolk_torch.audio.spectrum import FRAME
from wavefolk_torch.melody import MAX_NOTES, MAX_QUARTER_NOTES, Melody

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
