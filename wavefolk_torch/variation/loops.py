"""The compiled twin of ``pairs.posteriors``. Read that first.

It multiplies odds where the tensor code adds their logarithms. Each row is scaled down by the
largest value of the row before, so that a long melody cannot overflow.
"""

from typing import Any

import numpy as np

from wavefolk_torch.ops.jit import helper, loop

_LEAST = 1e-200  # added to every sum, which keeps the backward sums below its inverse


@helper
def _product(values: Any, start: int, stop: int) -> float:
    product = 1.0
    for i in range(start, stop):
        product *= values[i]
    return product


@helper
def _forward(
    match: Any,
    step: Any,
    cut: Any,
    gap: Any,
    per_note: Any,
    steps: Any,
    ending: Any,
    scale: Any,
    skipping: Any,
) -> None:
    """Fill ``ending`` with the odds of reaching each match, and ``scale`` for each row."""
    n, m = ending.shape
    ending[0, 0] = 1
    for i in range(1, n):
        row, above, cuts = ending[i], ending[i - 1], cut[i - 1]
        largest = _LEAST
        for kind in range(len(gap)):
            along_row, carried = 0.0, skipping[kind]
            for j in range(m - 1):
                along_row = along_row * per_note[kind] + above[j] * cuts[j]
                carried[j] = carried[j] * per_note[kind] * scale[i - 1] + along_row
                row[j + 1] += gap[kind] * cuts[j] * carried[j]
                largest = max(largest, carried[j])
        for k in range(len(steps)):
            a, b = steps[k, 0], steps[k, 1]
            if a <= i:
                factor = _product(scale, i - a + 1, i)
                arrivals, odds, origins = row[b:], step[k, i, b:], ending[i - a]
                for j in range(m - b):
                    arrivals[j] += factor * odds[j] * origins[j]
        scale[i] = 1 / largest
        for j in range(1, m):
            row[j] = (row[j] * scale[i] + _LEAST) * match[i, j]


@helper
def _backward(
    match: Any,
    step: Any,
    cut: Any,
    gap: Any,
    per_note: Any,
    steps: Any,
    onward: Any,
    scale: Any,
    skipping: Any,
) -> None:
    """Fill ``onward``, which has its last cell, with the odds of going on from each match."""
    n, m = onward.shape
    for i in range(n - 2, 0, -1):
        row, below, cuts = onward[i], onward[i + 1], cut[i]
        for kind in range(len(gap)):
            along_row, carried = 0.0, skipping[kind]
            for j in range(m - 2, -1, -1):
                arriving = gap[kind] * cuts[j] * match[i + 1, j + 1] * below[j + 1]
                along_row = along_row * per_note[kind] + arriving
                carried[j] = (carried[j] * per_note[kind] + along_row) * scale[i + 1]
                row[j] += cuts[j] * carried[j]
        for k in range(len(steps)):
            a, b = steps[k, 0], steps[k, 1]
            if i + a < n:
                factor = _product(scale, i + 1, i + a + 1)
                odds, matches, goals = step[k, i + a, b:], match[i + a, b:], onward[i + a, b:]
                for j in range(m - b):
                    row[j] += factor * odds[j] * matches[j] * goals[j]


@loop(
    "void(f4[:, :, ::1], f4[:, :, :, ::1], f4[:, :, ::1], f4[::1], f4[::1], i8[:, ::1], "
    "i8[:, ::1], f4[:, :, ::1])"
)
def posteriors(
    match: Any, step: Any, cut: Any, gap: Any, per_note: Any, steps: Any, last: Any, shares: Any
) -> None:
    """Fill ``shares`` with the probability of each match, from ``PairScores`` as odds."""
    for pair in range(len(match)):
        n, m = last[pair, 0] + 1, last[pair, 1] + 1
        ending, onward, scale = np.zeros((n, m)), np.zeros((n, m)), np.ones(n)
        odds = match[pair], step[pair], cut[pair], gap, per_note, steps
        _forward(*odds, ending, scale, np.zeros((len(gap), m)))
        onward[-1, -1] = 1 / ending[-1, -1]
        _backward(*odds, onward, scale, np.zeros((len(gap), m)))
        for i in range(n):
            for j in range(m):
                shares[pair, i, j] = ending[i, j] * onward[i, j]
