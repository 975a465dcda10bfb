"""A recording whose notes a person has corrected.

The heard notes alone find a tune much less often than the recording does. So the recording is kept,
and only the sound under the changed notes is moved to their new pitch. A note that was added
between two others was mostly sung but not heard, and takes a share of the time of the one before.
Notes that were never sung get a time of their own, which is filled with the sound of a heard note.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.audio.decoding import CLIP_SECONDS
from wavefolk_torch.audio.frames import SALIENCE_FRAME, STRIDE, Frames
from wavefolk_torch.audio.notes import TrackedNotes
from wavefolk_torch.audio.pitch import FRAME
from wavefolk_torch.audio.recording import QUARTER, Recording
from wavefolk_torch.errors import DataError
from wavefolk_torch.melody import Melody, inter_onsets

# What it costs to take a typed note for a heard one that differs. Adding or dropping one costs 1.
_OTHER_PITCH, _OTHER_LENGTH = 0.7, 0.6
_SAME_LENGTH = 0.011  # qn; lengths are typed with two decimals
_TIGHTEST = 0.5  # of their typed lengths, that several added notes must get to share a note's time
_MOST_NOTES = 1000
_ADDED = -1  # in place of the number of a heard note


class _Placed(NamedTuple):
    """Where a typed note lies in the corrected frames, and which heard note's sound it has."""

    start: int
    stop: int
    sound: int


def corrected(recording: Recording, typed: Melody) -> Recording:
    """Apply ``typed``: the heard notes, with some changed, dropped or added.

    Heard notes keep their lengths. Unchanged notes give a recording that is searched exactly as
    the original.
    """
    heard = recording.transcription
    if (
        max(len(heard), len(typed)) > _MOST_NOTES
        or inter_onsets(typed).sum() > CLIP_SECONDS / QUARTER
    ):
        raise DataError(
            f"{heard.id}: a correction may have {_MOST_NOTES:,} notes and last "
            f"{CLIP_SECONDS // 60} minutes: search with the notes alone"
        )
    frames, placed = _laid_out(recording, typed, _heard_note_of_each(heard, typed))
    start, stop, sounds = np.array(placed).T
    sung = recording.notes.pitch[sounds]
    tuning = np.median(recording.notes.pitch - heard.pitch)  # semitones, of the singer's scale
    meant = np.where(typed.pitch == heard.pitch[sounds], sung, typed.pitch + tuning)
    notes = TrackedNotes(start, stop, meant)
    result = Recording.of(_shifted(frames, notes, meant - sung), notes, heard.id, heard.source)
    return replace(result, transcription=result.transcription.replace(pitch=typed.pitch))


def _shifted(frames: Frames, notes: TrackedNotes, semitones: NDArray[np.float64]) -> Frames:
    """Move the sound of each note up by its number of ``semitones``."""
    pitch, salience = frames.pitch.copy(), frames.salience.copy()
    for start, stop, shift in zip(notes.start, notes.stop, semitones.tolist(), strict=True):
        pitch[start:stop] += shift
        rows = slice(start // STRIDE, stop // STRIDE)
        salience[rows] = np.roll(salience[rows], round(shift), axis=1)
    return replace(frames, pitch=pitch, salience=salience)


def _heard_note_of_each(heard: Melody, typed: Melody) -> NDArray[np.int64]:
    """For each typed note, find the heard note that it is, if any, by the least edit distance."""
    typed_lengths, heard_lengths = inter_onsets(typed), inter_onsets(heard)
    is_other_length = np.abs(typed_lengths[:, None] - heard_lengths) > _SAME_LENGTH
    differs = _OTHER_PITCH * (typed.pitch[:, None] != heard.pitch) + _OTHER_LENGTH * is_other_length

    # cost[i, j] is that of making the first i typed notes from the first j heard ones.
    drops = np.arange(len(heard) + 1.0)
    cost = np.tile(drops, (len(typed) + 1, 1))
    for i, row in enumerate(differs):
        added_or_kept = np.minimum(cost[i] + 1, np.append(np.inf, cost[i, :-1] + row))
        # Then any number of heard notes are dropped, at 1 each: a running minimum does it at once.
        cost[i + 1] = np.minimum.accumulate(added_or_kept - drops) + drops

    sources = np.full(len(typed), _ADDED)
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
        i -= 1
        # Of two equal notes in a row the second is the added one, as when someone plays on.
        if kept < added:
            j -= 1
            sources[i] = j
    return sources


def _laid_out(
    recording: Recording, typed: Melody, sources: NDArray[np.int64]
) -> tuple[Frames, list[_Placed]]:
    """Give each typed note its frames, and make room for the notes that were never sung."""
    notes, lengths = recording.notes, inter_onsets(typed)
    heard_lengths = inter_onsets(recording.transcription)
    usual = int(np.argsort(notes.stop - notes.start)[len(notes.start) // 2])  # lends its sound
    placed: list[_Placed] = []
    places: list[int] = []  # for each inserted frame, the heard one that it goes before
    copied: list[int] = []  # and the heard one that it is a copy of

    def insert(added: NDArray[np.float64], place: int) -> None:
        for length in added.tolist():
            count = STRIDE * max(round(length * QUARTER / SALIENCE_FRAME), 1)
            start = place + len(places)
            placed.append(_Placed(start, start + count, usual))
            places.extend([place] * count)
            copied.extend(np.linspace(notes.start[usual], notes.stop[usual] - 1, count, dtype=int))

    kept = np.flatnonzero(sources != _ADDED).tolist()
    insert(lengths[: kept[0]], notes.start[sources[kept[0]]])
    lead_in = len(places) * FRAME  # seconds, by which it now begins before its file does
    for note, next_kept in pairwise([*kept, len(typed)]):
        source, group = sources[note], lengths[note:next_kept]  # the note, and those added to it
        start, stop = notes.start[source] + len(places), notes.stop[source] + len(places)
        is_last = source == len(heard_lengths) - 1
        were_sung = len(group) <= 2 or heard_lengths[source] >= _TIGHTEST * group.sum()
        if were_sung and not is_last and stop - start >= len(group):
            placed += [_Placed(*span, source) for span in _shared(start, stop, group)]
        else:
            placed.append(_Placed(start, stop, source))
            insert(group[1:], notes.stop[source] if is_last else notes.start[source + 1])

    frames = recording.frames
    taken = np.insert(np.arange(len(frames.pitch)), np.array(places, int), copied)
    pitch, loudness = frames.pitch[taken], frames.loudness[taken]
    confidence = frames.confidence[taken]
    salience = frames.salience[taken[::STRIDE] // STRIDE]
    return Frames(pitch, loudness, confidence, salience, frames.start - lead_in), placed


def _shared(start: int, stop: int, lengths: NDArray[np.float64]) -> list[tuple[int, int]]:
    """Divide some frames among notes by their lengths, so that each gets at least one."""
    spare = stop - start - len(lengths)
    edges = start + np.arange(len(lengths) + 1)
    edges[1:] += np.rint(spare * lengths.cumsum() / lengths.sum()).astype(np.int64)
    return list(pairwise(edges.tolist()))
