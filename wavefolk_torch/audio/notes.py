"""Cutting a pitch track into notes.

A note ends where the pitch stops, where it moves to another level, or where the loudness dips, as
it does between two notes of one pitch. ``find_notes`` keeps the pitches as they were sung, and
``in_semitones`` rounds them.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from wavefolk_torch.audio.pitch import PitchTrack

_SHORTEST = 4  # frames of a note
_CUT_COST = 3.5  # what a cut costs, in frames that are a semitone off
_WORST_ERROR = 1.5  # semitones; a frame further from its note's pitch costs no more
_STRAY_QUIET = 22.0  # dB under the usual note, from which a note is dropped
_STRAY_INTERVAL = 20.0  # semitones from the usual note, from which a note is dropped
_DIP = 7.0  # dB, between two notes of one pitch
_FRAMES_AT_ONCE = 1000  # whose errors are held, since a span may last for hours


class TrackedNotes(NamedTuple):
    """The notes of a pitch track, before they are rounded. All are ``[notes]``."""

    start: NDArray[np.int64]  # frames
    stop: NDArray[np.int64]
    pitch: NDArray[np.float64]


def find_notes(track: PitchTrack) -> TrackedNotes:
    """Cut each unbroken span of pitch where the pitch moves on or the loudness dips."""
    spans = [
        (first + start, first + stop)
        for first, last in spans_where(track.pitch > 0).tolist()
        if last - first >= _SHORTEST
        for start, stop in pairwise(_cuts(track.pitch[first:last], track.loudness[first:last]))
    ]
    starts, stops = np.array(spans, np.int64).reshape(-1, 2).T
    pitch = np.array([np.median(track.pitch[start:stop]) for start, stop in spans], np.float64)
    level = np.array([track.loudness[start:stop].max() for start, stop in spans])
    notes = TrackedNotes(starts, stops, pitch)
    return _without_strays(notes, level) if spans else notes


def in_semitones(notes: TrackedNotes) -> NDArray[np.int64]:
    """Round the pitches to a scale that is tuned as the singer is, and follows their drift."""
    # The tuning is a running mean on the circle, with one turn to a semitone.
    turns = (notes.stop - notes.start) * np.exp(2j * np.pi * notes.pitch)
    window = np.exp(-np.abs(np.arange(-20, 21)) / 6)
    tuning = np.unwrap(np.angle(np.convolve(turns, window)[20:-20])) / (2 * np.pi)
    return np.rint(notes.pitch - tuning).astype(np.int64).clip(0, 127)


def spans_where(holds: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return ``[spans, 2]``: the start and the stop of each unbroken run of true frames."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)


def _cuts(pitch: NDArray[np.float32], loudness: NDArray[np.float32]) -> list[int]:
    """Return the edges of the notes in one span. A dip near a step of pitch is part of that."""
    steps = _step_edges(pitch)
    dips = [
        dip for dip in _dips(loudness) if all(abs(dip - step) >= _SHORTEST + 2 for step in steps)
    ]
    return sorted({*steps, *dips})


def _step_edges(pitch: NDArray[np.float32]) -> list[int]:
    """Find the edges of the level steps that fit the pitches best, by the Viterbi algorithm."""
    levels = np.arange(pitch.min(), pitch.max() + 0.25, 0.25)
    # For each level: the cost of the best fit that ends on it, and where its last step began.
    total, began = np.zeros(len(levels)), np.zeros(len(levels), np.int64)
    before: list[int] = []  # for each frame, where the best step that ends there began
    for first in range(0, len(pitch), _FRAMES_AT_ONCE):
        some = pitch[first : first + _FRAMES_AT_ONCE, None]
        for errors in np.minimum(np.abs(levels - some), _WORST_ERROR):
            total += errors
            best = total.argmin()
            before.append(int(began[best]))
            # A new step may begin on the next frame.
            is_new = total > (anew := total[best] + _CUT_COST)
            total[is_new], began[is_new] = anew, len(before)
    cuts = [len(pitch)]  # the backtrace, from the end to 0
    while cuts[-1]:
        cuts.append(before[cuts[-1] - 1])
    kept = [0]
    for cut in cuts[-2:0:-1]:  # a step too short for a note is a slide into the next
        if cut - kept[-1] >= _SHORTEST and len(pitch) - cut >= _SHORTEST:
            kept.append(cut)
    return [*kept, len(pitch)]


def _dips(loudness: NDArray[np.float32]) -> list[int]:
    """Find the frames that are the quietest nearby, and well under the sound on both sides."""
    reach = 6  # frames
    windows = sliding_window_view(np.pad(loudness, reach, constant_values=-200), 2 * reach + 1)
    depth = np.minimum(windows[:, :reach].max(1), windows[:, reach:].max(1)) - loudness
    is_lowest = np.where(windows > -200, windows, 0).argmin(1) == reach
    return np.flatnonzero((depth > _DIP) & is_lowest).tolist()


def _without_strays(notes: TrackedNotes, level: NDArray[np.float64]) -> TrackedNotes:
    """Drop the notes that are much quieter than the usual one, or far from its pitch.

    A hum of the room shows in the pauses, and a pitch tracker now and then slips an octave.
    """
    frames = notes.stop - notes.start
    under_usual = np.median(level.repeat(frames)) - level  # dB
    is_loud = under_usual < _STRAY_QUIET
    usual_pitch = np.median(notes.pitch[is_loud].repeat(frames[is_loud]))
    interval = np.abs(notes.pitch - usual_pitch)
    is_fairly_far_and_quiet = (interval >= _STRAY_INTERVAL / 2) & (under_usual >= _STRAY_QUIET / 2)
    kept = is_loud & (interval < _STRAY_INTERVAL) & ~is_fairly_far_and_quiet
    return TrackedNotes(notes.start[kept], notes.stop[kept], notes.pitch[kept])
