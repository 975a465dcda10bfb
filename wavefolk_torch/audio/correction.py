"""A recording whose notes a person has corrected.

The heard notes alone find a tune much less often than the recording does. So the recording is kept,
and only the sound under the changed notes is moved to their new pitch.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.audio.frames import STRIDE, Frames
from wavefolk_torch.audio.notes import TrackedNotes
from wavefolk_torch.audio.recording import Recording
from wavefolk_torch.errors import DataError
from wavefolk_torch.melody import Melody

# What it costs to take a typed note for a heard one that differs. Adding or dropping one costs 1.
_OTHER_PITCH, _OTHER_LENGTH = 0.7, 0.6
_SAME_LENGTH = 0.011  # qn; lengths are typed with two decimals
_MOST_NOTES = 1000


def corrected(recording: Recording, typed: Melody) -> Recording:
    """Apply ``typed``: the heard notes, with some changed, dropped or added. Times stay as heard.

    An added note takes a share of the time of the note before it. Unchanged notes give a recording
    that is searched exactly as the original.
    """
    heard = recording.transcription
    if max(len(heard), len(typed)) > _MOST_NOTES:
        raise DataError(
            f"{heard.id}: a recording of more than {_MOST_NOTES:,} notes cannot be corrected: "
            "search with the notes alone"
        )
    sources = _heard_note_of_each(heard, typed)
    sung = recording.notes.pitch[sources]
    tuning = np.median(recording.notes.pitch - heard.pitch)  # semitones, of the singer's scale
    meant = np.where(typed.pitch == heard.pitch[sources], sung, typed.pitch + tuning)
    notes = TrackedNotes(*_frame_spans(recording, typed, sources), meant)
    result = Recording.of(
        _shifted(recording.frames, notes, meant - sung), notes, heard.id, heard.source
    )
    return replace(result, transcription=result.transcription.replace(pitch=typed.pitch))


def _shifted(frames: Frames, notes: TrackedNotes, semitones: NDArray[np.float64]) -> Frames:
    """Move the sound of each note up by its number of ``semitones``."""
    pitch, salience = frames.pitch.copy(), frames.salience.copy()
    for start, stop, shift in zip(notes.start, notes.stop, semitones.tolist(), strict=True):
        pitch[start:stop] += shift
        rows = slice(start // STRIDE, stop // STRIDE)
        salience[rows] = np.roll(salience[rows], round(shift), axis=1)
    return replace(frames, pitch=pitch, salience=salience)


def _inter_onset_intervals(melody: Melody) -> NDArray[np.float64]:
    """Return the time from each note to the next, and the duration of the last."""
    return np.append(np.diff(melody.onset), melody.duration[-1])


def _heard_note_of_each(heard: Melody, typed: Melody) -> NDArray[np.int64]:
    """For each typed note, find the heard note whose time it takes, by the least edit distance."""
    typed_lengths, heard_lengths = _inter_onset_intervals(typed), _inter_onset_intervals(heard)
    is_other_length = np.abs(typed_lengths[:, None] - heard_lengths) > _SAME_LENGTH
    differs = _OTHER_PITCH * (typed.pitch[:, None] != heard.pitch) + _OTHER_LENGTH * is_other_length

    # cost[i, j] is that of making the first i typed notes from the first j heard ones.
    drops = np.arange(len(heard) + 1.0)
    cost = np.tile(drops, (len(typed) + 1, 1))
    for i, row in enumerate(differs):
        added_or_kept = np.minimum(cost[i] + 1, np.append(np.inf, cost[i, :-1] + row))
        # Then any number of heard notes are dropped, at 1 each: a running minimum does it at once.
        cost[i + 1] = np.minimum.accumulate(added_or_kept - drops) + drops

    sources = np.zeros(len(typed), np.int64)
    i, j = len(typed), len(heard)
    while i and j:
        kept, added, dropped = (
            cost[i - 1, j - 1] + differs[i - 1, j - 1],
            cost[i - 1, j] + 1,
            cost[i, j - 1] + 1,
        )
        if dropped < min(kept, added):
            j -= 1
            continue
        sources[i - 1] = j - 1
        i -= 1
        if kept <= added:  # an added note uses up no heard one
            j -= 1
    return sources


def _frame_spans(
    recording: Recording, typed: Melody, sources: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the first frame of each typed note, and the one after its last."""
    starts, stops, lengths = [], [], _inter_onset_intervals(typed)
    for source, places in groupby(range(len(typed)), key=sources.__getitem__):
        shares = lengths[list(places)]
        first, last = recording.notes.start[source], recording.notes.stop[source]
        spare = last - first - len(shares)  # frames, after one for each note
        if spare < 0:
            raise DataError(
                f"{recording.transcription.id}: so many notes do not fit in it: "
                "search with the notes alone"
            )
        edges = first + np.arange(len(shares) + 1)
        edges[1:] += np.rint(spare * shares.cumsum() / shares.sum()).astype(np.int64)
        starts += edges[:-1].tolist()
        stops += edges[1:].tolist()
    return np.array(starts), np.array(stops)
