"""The 95% interval of a figure, which is the same in a job's files and in any comparison.

The queries of a family stand or fall together, so what is resampled is whole families, in two ways.

- Random halves of the families. This is the permutation test in which two models swap their answers
  family by family, turned into an interval. It holds even if few families differ at all.
- The jackknife, which leaves out one family at a time, with Student's t. It holds better where a
  few large families sway the mean.

The more cautious of the two counts. ``benchmarks/coverage.py`` checks the outcome on real data.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wavefolk_torch.evaluation.metrics import Floats, wilson_interval

ALPHA = 0.05
RESAMPLES = 20_000


def mean_interval(values: ArrayLike, families: Sequence[str]) -> tuple[float, float]:
    """Give the interval of the mean of ``values`` ``[queries]``, which lie between 0 and 1."""
    return _mean_interval(tuple(np.asarray(values, dtype=float).tolist()), tuple(families))


@lru_cache(maxsize=8)  # the jobs of a sweep that rank alike have the same MAP
def _mean_interval(values: tuple[float, ...], families: tuple[str, ...]) -> tuple[float, float]:
    numbered = np.unique(families, return_inverse=True)[1]
    resampled = resampled_means(np.array(values), numbered, RESAMPLES)
    return interval(resampled, ALPHA, lowest=0.0)


def accuracy_interval(correct: ArrayLike, families: Sequence[str]) -> tuple[float, float]:
    """Give ``mean_interval``, but at least Wilson's: near 1, there are few errors to resample."""
    low, high = mean_interval(correct, families)
    binomial = wilson_interval(float(np.asarray(correct).mean()), len(families))
    return min(low, binomial[0]), max(high, binomial[1])


def resampled_means(values: Floats, families: NDArray[np.intp], count: int) -> Floats:
    """Give what the mean of ``values`` ``[queries]`` might have been, both ways: ``[2, count]``.

    Where no family is left to tell, it is NaN.
    """
    totals = np.bincount(families, weights=values).astype(np.float64)
    sizes, mean = np.bincount(families), values.mean()
    draws = _draw_resamples(tuple(sizes.tolist()), count)
    with np.errstate(invalid="ignore", divide="ignore"):
        halves = _sum_of_kept(totals, draws.kept) / draws.sizes
        without_one = (totals.sum() - totals) / (sizes.sum() - sizes)
    error = np.sqrt((len(sizes) - 1) * np.mean((without_one - mean) ** 2))
    return np.stack([halves, mean + error * draws.student])


def interval(resampled: Floats, alpha: float, lowest: float = -1.0) -> tuple[float, float]:
    """Find the span of the central ``1 - alpha`` of both rows. A NaN could lie anywhere."""
    low = np.quantile(np.nan_to_num(resampled, nan=lowest), alpha / 2, axis=1, method="lower")
    high = np.quantile(np.nan_to_num(resampled, nan=1.0), 1 - alpha / 2, axis=1, method="higher")
    return max(float(low.min()), lowest), min(float(high.max()), 1.0)


class _Draws(NamedTuple):
    """The random part of the resampling. It is seeded, so that a table can be made again."""

    kept: NDArray[np.uint8]  # [groups of 8 families, count]: a bit for each family that is kept
    sizes: Floats  # [count]: the queries that are kept
    student: Floats  # [count]


@lru_cache(maxsize=4)  # the jobs of a sweep, and the epochs of a training, have the same families
def _draw_resamples(sizes: tuple[int, ...], count: int) -> _Draws:
    """Draw ``count`` resamples of families that have these numbers of queries."""
    random = np.random.default_rng(0)
    kept = random.integers(256, size=(math.ceil(len(sizes) / 8), count), dtype=np.uint8)
    student = random.standard_t(max(len(sizes) - 1, 1), count)
    return _Draws(kept, _sum_of_kept(np.array(sizes, float), kept), student)


def _sum_of_kept(totals: Floats, kept: NDArray[np.uint8]) -> Floats:
    """Sum ``totals`` ``[families]`` over the families that each resample keeps: ``[count]``."""
    # Each byte of ``kept`` looks up the sum over the eight families of its bits.
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0)  # [8, 256]
    tables = np.pad(totals, (0, -len(totals) % 8)).reshape(-1, 8) @ bits
    return sum((table[byte] for table, byte in zip(tables, kept, strict=True)), np.zeros(1))
