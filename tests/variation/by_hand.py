"""Alignments that are written out, so that tests of what follows do not depend on the aligner."""

import numpy as np

from tests.helpers import tune
from wavefolk_torch.variation.alignment import FamilyAlignment
from wavefolk_torch.variation.consensus import pitch_shares

PITCHES = dict(zip("CDEFGABcdefg", [60, 62, 64, 65, 67, 69, 71, 72, 74, 76, 77, 79], strict=True))


def melody_of(letters, id="tune", shift=0, **more):
    return tune([PITCHES[letter] + shift for letter in letters if letter != "-"], id=id, **more)


def aligned(rows, shifts=None, misfits=(), weights=None, **more):
    """``rows`` has a letter or a dash for each column, by id. The first is the consensus."""
    shifts = np.array(shifts or [0] * len(rows))
    weights = np.array(weights or [1.0] * len(rows))
    melodies = [melody_of(rows[id], id, n, **more) for id, n in zip(rows, shifts, strict=True)]
    grid = np.array([[PITCHES.get(letter, np.nan) for letter in row] for row in rows.values()])
    columns = tuple(np.flatnonzero(~np.isnan(row)) for row in grid)
    return FamilyAlignment(
        melodies=tuple(melodies),
        columns=columns,
        transpositions=-shifts,
        weights=weights,
        stability=pitch_shares(grid, weights).max(1),
        consensus=melodies[0],
        consensus_columns=columns[0],
        typical=melodies[0].id,
        misfits=tuple(misfits),
    )
