"""From the probabilities of pairs of notes to columns for a whole family."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_Integers = NDArray[np.int64]
_Floats = NDArray[np.float32]


@dataclass(frozen=True)
class _Profile:
    """Some melodies that are aligned already."""

    columns: dict[int, _Integers]  # by melody
    places: _Floats  # [width, guide notes]: the weighted sum over each column's notes


def merge(
    places: _Floats, lengths: Sequence[int], weights: NDArray[np.float64], guides: _Integers
) -> list[_Integers]:
    """Give each melody's columns. ``places`` is ``[notes, guide notes]``."""
    rows = np.split(places, np.cumsum(lengths)[:-1])
    profiles = [_Profile({i: np.arange(len(own))}, own) for i, own in enumerate(rows)]
    profiles.sort(key=lambda profile: -(profile.places**2).sum())
    whole = profiles[0]
    for profile in profiles[1:]:
        whole = _join(whole, profile)
    return [whole.columns[melody] for melody in range(len(rows))]


def _join(first: _Profile, second: _Profile) -> _Profile:
    ours, theirs = _best_columns(first.places @ second.places.T)
    places = np.zeros((max(ours[-1], theirs[-1]) + 1, first.places.shape[1]), np.float32)
    places[ours] = first.places
    places[theirs] += second.places
    columns = {melody: ours[own] for melody, own in first.columns.items()}
    columns |= {melody: theirs[own] for melody, own in second.columns.items()}
    return _Profile(columns, places)


def _best_columns(gain: _Floats) -> tuple[_Integers, _Integers]:
    """Number the rows and the columns of ``gain`` jointly, so that those that meet gain most."""
    height, width = gain.shape
    best = np.zeros((height + 1, width + 1))
    for i in range(height):
        best[i + 1, 1:] = np.maximum.accumulate(np.maximum(best[i, 1:], best[i, :-1] + gain[i]))
    ours, theirs = np.empty(height, np.int64), np.empty(width, np.int64)
    i, j, column = height, width, 0
    while i or j:
        column -= 1
        if j and best[i, j] == best[i, j - 1]:
            j -= 1
            theirs[j] = column
        elif i and best[i, j] == best[i - 1, j]:
            i -= 1
            ours[i] = column
        else:
            i, j = i - 1, j - 1
            ours[i] = theirs[j] = column
    return ours - column, theirs - column
