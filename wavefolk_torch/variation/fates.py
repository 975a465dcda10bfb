"""What becomes of each note of one melody in the other melodies of its family.

The tree and the rates of change both count these fates. Neither knows which melody came first, so a
note that is *dropped* in one melody may as well have been added to the other.
"""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.variation.alignment import FamilyAlignment, pitch_grid

LONGEST_DROP = 4  # notes in a row; a longer gap is one event, such as a repeat that is not written


class Fate(IntEnum):
    """What another melody has in the column of a note."""

    KEPT = 0  # the same pitch, in the common key
    REPLACED = 1  # another pitch
    DROPPED = 2  # no note
    OMITTED = 3  # no note, and the whole passage around it is missing


def common_pitches(alignment: FamilyAlignment) -> NDArray[np.float64]:
    """Give ``[melodies, width]``: each melody's pitch in the common key, or NaN in a gap."""
    return pitch_grid(alignment.melodies, alignment.columns) + alignment.transpositions[:, None]


def fates_of_notes(alignment: FamilyAlignment) -> Iterator[NDArray[np.int64]]:
    """Yield for each melody ``[melodies, notes]``: the ``Fate`` of its notes in every melody."""
    pitches = common_pitches(alignment)
    for own, columns in zip(pitches, alignment.columns, strict=True):
        theirs = pitches[:, columns]
        is_gap = np.isnan(theirs)
        yield np.select(
            [_gap_lengths(is_gap) > LONGEST_DROP, is_gap, theirs != own[columns]],
            [Fate.OMITTED, Fate.DROPPED, Fate.REPLACED],
            Fate.KEPT,
        )


def _gap_lengths(is_gap: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Give the length of the gap in which each entry of ``[melodies, notes]`` lies, or else -1."""
    notes = np.arange(is_gap.shape[1])
    match_before = np.maximum.accumulate(np.where(is_gap, -1, notes), axis=1)
    backwards = np.where(is_gap, len(notes), notes)[:, ::-1]
    match_after = np.minimum.accumulate(backwards, axis=1)[:, ::-1]
    return match_after - match_before - 1
