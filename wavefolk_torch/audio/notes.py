"""A pitch track cut into notes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from wavefolk_torch.audio.pitch import PitchTrack

# The stretches of a recording over which something holds.


def spans_where(holds: NDArray[np.bool_]) -> NDArray[np.intp]:
    """``[frames]`` to ``[spans, 2]``: the start and the stop of each unbroken run of true."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)


_SHORTEST = 4  # frames
_NEW_NOTE = 3.5  # what a cut costs, in frames that are a semitone off
_OFF = 1.5  # semitones; a frame further from its note's pitch costs no more
_QUIET = 22.0  # dB under the usual note
_FAR = 20.0  # semitones from the usual note
_DIP = 7.0  # dB, between two notes of one pitch


class TrackedNotes(NamedTuple):
    """The notes of a pitch track, before they are rounded. All are ``[notes]``."""

    start: NDArray[np.int64]  # frames
    stop: NDArray[np.int64]
    pitch: NDArray[np.float64]


def find_notes(track: PitchTrack) -> TrackedNotes:
    """Each unbroken stretch of sound is cut where its pitch moves on or its loudness dips."""
    found = []
    for first, last in spans_where(track.pitch > 0).tolist():
        if last - first >= _SHORTEST:
            steps = _steps(track.pitch[first:last])
            dips = _dips(track.loudness[first:last])
            cuts = sorted(
                {*steps, *(d for d in dips if min(abs(d - s) for s in steps) >= _SHORTEST + 2)}
            )
            for start, stop in pairwise(first + cut for cut in cuts):
                found.append((start, stop, np.median(track.pitch[start:stop])))
    start, stop, pitch = np.array(found).reshape(-1, 3).T
    start, stop = start.astype(np.int64), stop.astype(np.int64)
    level = np.array([track.loudness[a:b].max() for a, b in zip(start, stop, strict=True)])
    notes = TrackedNotes(start, stop, pitch)
    return _without_strays(notes, level) if found else notes


def _without_strays(notes: TrackedNotes, level: NDArray[np.float64]) -> TrackedNotes:
    """A hum of the room shows in the pauses, and a pitch tracker now and then slips an octave."""
    frames = notes.stop - notes.start
    quiet = np.median(level.repeat(frames)) - level
    away = np.abs(
        notes.pitch - np.median(notes.pitch[quiet < _QUIET].repeat(frames[quiet < _QUIET]))
    )
    kept = (quiet < _QUIET) & (away < _FAR) & ((away < _FAR / 2) | (quiet < _QUIET / 2))
    return TrackedNotes(notes.start[kept], notes.stop[kept], notes.pitch[kept])


def _steps(pitch: NDArray[np.float32]) -> list[int]:
    """The edges of the level steps that fit a stretch best, by the Viterbi algorithm."""
    levels = np.arange(pitch.min(), pitch.max() + 0.25, 0.25)
    total, began = np.zeros(len(levels)), np.zeros(len(levels), np.int64)
    before: list[int] = []  # for each frame, where the best step that ends there began
    for frame, value in enumerate(pitch.tolist()):
        if before:
            is_new = total > (anew := total.min() + _NEW_NOTE)
            total[is_new], began[is_new] = anew, frame
        total += np.minimum(np.abs(levels - value), _OFF)
        before.append(int(began[total.argmin()]))
    cuts = [len(pitch)]
    while cuts[-1]:
        cuts.append(before[cuts[-1] - 1])
    kept = [0]
    for cut in cuts[-2:0:-1]:  # a step too short for a note is a slide into the next
        if cut - kept[-1] >= _SHORTEST and len(pitch) - cut >= _SHORTEST:
            kept.append(cut)
    return [*kept, len(pitch)]


def _dips(loudness: NDArray[np.float32]) -> list[int]:
    reach = 6  # frames
    windows = sliding_window_view(np.pad(loudness, reach, constant_values=-200), 2 * reach + 1)
    depth = np.minimum(windows[:, :reach].max(1), windows[:, reach:].max(1)) - loudness
    lowest = np.where(windows > -200, windows, 0).argmin(1) == reach
    return np.flatnonzero((depth > _DIP) & lowest).tolist()


def in_semitones(notes: TrackedNotes) -> NDArray[np.int64]:
    """Whole pitches, on a scale that is tuned as the singer is, and follows them as they drift."""
    turns = (notes.stop - notes.start) * np.exp(2j * np.pi * notes.pitch)
    window = np.exp(-np.abs(np.arange(-20, 21)) / 6)
    tuning = np.unwrap(np.angle(np.convolve(turns, window)[20:-20])) / (2 * np.pi)
    return np.rint(notes.pitch - tuning).astype(np.int64).clip(0, 127)
