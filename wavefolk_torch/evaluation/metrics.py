"""Measures of classification and ranking. Nothing here depends on the order of the melodies."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

RECALL_DEPTHS = (1, 5, 10, 50)

_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")
_Z = NormalDist().inv_cdf(0.975)

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]


def wilson_interval(accuracy: float, n: int) -> tuple[float, float]:
    """Give the 95% Wilson score interval of a proportion of ``n`` trials."""
    spread = _Z**2 / n
    centre = accuracy + spread / 2
    half = math.sqrt(spread * accuracy * (1 - accuracy) + spread**2 / 4)
    return max((centre - half) / (1 + spread), 0.0), min((centre + half) / (1 + spread), 1.0)


def ranking_scores(similarity: Floats, is_relative: Flags) -> Floats:
    """Measure each query's ranking: its average precision, and then its recall at each depth.

    Both arguments are ``[..., melodies]``, and the result is ``[..., 1 + len(RECALL_DEPTHS)]``.
    A melody whose similarity is NaN is not ranked. Each query must have a relative that is. Where
    melodies tie, each value is the exact mean over all their orders.
    """
    distance = -similarity.reshape(-1, similarity.shape[-1])
    is_ranked_relative = is_relative.reshape(distance.shape) & ~np.isnan(distance)
    places = []  # for each relative: where its tie starts and ends, among all and among relatives
    for row, everyone, is_own in zip(distance, np.sort(distance), is_ranked_relative, strict=True):
        relatives = np.sort(row[is_own])
        places.append(
            [
                among.searchsorted(relatives, side)
                for among in (everyone, relatives)
                for side in _SIDES
            ]
        )
    above, through, found, found_through = np.concatenate(places, axis=1)
    tied, tied_relatives = through - above, found_through - found

    # At place j of its tie, a relative has found + 1 + (j - 1) * density hits in above + j ranks.
    density = (tied_relatives - 1) / np.maximum(tied - 1, 1)
    harmonic = np.concatenate([[0], np.cumsum(1 / np.arange(1, distance.shape[1] + 1))])
    inverse_ranks = harmonic[through] - harmonic[above]
    precision = (found + 1 - density * (above + 1)) * inverse_ranks / tied + density
    recall = np.clip((np.array(RECALL_DEPTHS)[:, None] - above) / tied, 0, 1)

    by_relative, counts = np.vstack([precision, recall]), is_ranked_relative.sum(1)
    sums = [part.sum(1) for part in np.split(by_relative, counts.cumsum()[:-1], axis=1)]
    return (np.array(sums) / counts[:, None]).reshape(*similarity.shape[:-1], -1)


def first_relatives(
    similarity: Floats, is_relative: Flags
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Find each query's most similar relative, and its rank from 1, both ``[queries]``.

    The arguments are ``[queries, melodies]``, where ``is_relative`` marks only melodies that are
    ranked. Strangers that tie with the relative count as ahead of it.
    """
    queries, relatives = is_relative.nonzero()
    scores = similarity[queries, relatives]
    best_first = np.lexsort((-scores, queries))
    first = best_first[queries.searchsorted(np.arange(len(similarity)))]
    best = scores[first]
    tied_relatives = np.bincount(queries[scores == best[queries]])
    at_least_as_near = np.count_nonzero(similarity >= best[:, None], axis=1)
    return relatives[first], at_least_as_near - tied_relatives + 1


def family_recall(truth: Sequence[str], predicted: Sequence[str]) -> dict[str, float]:
    """Give for each family the share of its queries that were answered rightly."""
    hits: dict[str, list[bool]] = {family: [] for family in sorted(set(truth))}
    for family, answer in zip(truth, predicted, strict=True):
        hits[family].append(family == answer)
    return {family: sum(found) / len(found) for family, found in hits.items()}


def nested_outcomes(correct: Flags, groups: NDArray[np.int64]) -> Floats:
    """Tell for each query whether the cell that is best outside its group gets it right.

    ``correct`` is ``[cells, queries]``. Cells that tie for best are averaged.
    """
    group = np.unique(groups, return_inverse=True)[1]
    in_group = np.stack([np.bincount(group, weights=row) for row in correct])
    outside_group = correct.sum(axis=1, keepdims=True) - in_group  # [cells, groups]
    elsewhere = outside_group[:, group]  # [cells, queries]
    chosen = elsewhere == elsewhere.max(axis=0)
    return (chosen & correct).sum(axis=0) / chosen.sum(axis=0)


class PairedTest(NamedTuple):
    only_first: int  # queries that only the first run gets right
    only_second: int
    p_value: float


def mcnemar(first: Sequence[bool], second: Sequence[bool]) -> PairedTest:
    """Do McNemar's exact two-sided test, on whether each of the same queries was right."""
    pairs = list(zip(first, second, strict=True))
    wins, losses = pairs.count((True, False)), pairs.count((False, True))
    tail = sum(math.comb(wins + losses, i) for i in range(min(wins, losses) + 1))
    return PairedTest(wins, losses, min(2 * tail / 2 ** (wins + losses), 1.0))


def b_cubed(truth: NDArray[np.int64], groups: NDArray[np.int64]) -> tuple[float, float, float]:
    """Give the B-cubed precision, recall and F1: how far each melody's group and family agree."""

    def sizes(*keys: NDArray[np.int64]) -> NDArray[np.intp]:
        _, place, counts = np.unique(
            np.stack(keys), axis=1, return_inverse=True, return_counts=True
        )
        return counts[place.reshape(-1)]

    both = sizes(truth, groups)
    precision, recall = float(np.mean(both / sizes(groups))), float(np.mean(both / sizes(truth)))
    return precision, recall, 2 * precision * recall / (precision + recall)
