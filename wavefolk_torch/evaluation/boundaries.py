"""How well boundaries agree with annotated phrases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import check_number
from wavefolk_torch.melody import Melody

Times = NDArray[np.float64]


def boundary_scores(
    melodies: Sequence[Melody], boundaries: Sequence[Times], tolerance: float
) -> dict[str, Any]:
    """Give precision, recall and F1, each a mean over the melodies with an inner phrase end.

    A phrase boundary lies between the end of a phrase's last note and the next onset. A boundary
    within ``tolerance`` qn of that stretch finds it, and each can be found once.
    """
    check_number("tolerance", tolerance, 0)
    rows = []
    for melody, found in zip(melodies, boundaries, strict=True):
        if melody.phrase_end is None or not len(last := np.flatnonzero(melody.phrase_end[:-1])):
            continue
        next_onset = melody.onset[last + 1]
        note_end = np.minimum(melody.onset[last] + melody.duration[last], next_onset)
        hits = _count_hits(found, note_end - tolerance - 1e-9, next_onset + tolerance + 1e-9)
        rows.append(
            [hits / max(len(found), 1), hits / len(last), 2 * hits / (len(found) + len(last))]
        )
    means = np.mean(rows, axis=0).tolist() if rows else [None] * 3
    return {**dict(zip(("precision", "recall", "f1"), means, strict=True)), "melodies": len(rows)}


def _count_hits(found: Times, starts: Times, ends: Times) -> int:
    """Count the largest one-to-one matching. Both sides are sorted, so the earliest fit is best."""
    hits = unused = 0
    for first, end in zip(np.searchsorted(found, starts), ends, strict=True):
        candidate = max(first, unused)
        if candidate < len(found) and found[candidate] <= end:
            hits, unused = hits + 1, candidate + 1
    return hits
