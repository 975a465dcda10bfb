"""Progressive alignment: from the probabilities of matches to columns for a whole family.

The melodies are joined along an average-linkage tree, the most alike first. Each join keeps the
columns of its two groups, and lays them against each other so that the expected number of right
matches between the groups is greatest.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

_LEAST_PROBABILITY = 0.02  # on average between two columns, or they stay apart
_NEW_COLUMNS = 6  # a melody with so many columns that no delegate has becomes a delegate too

_Integers = NDArray[np.int64]
_Floats = NDArray[np.float64]
_Group = dict[int, _Integers]  # some melodies that are aligned, each with its columns
# From pairs of melodies to the probabilities of their matches, each [notes, notes].
Compare = Callable[[Sequence[tuple[int, int]]], Iterable[tuple[int, int, NDArray[np.float32]]]]


def merge(
    lengths: Sequence[int], likeness: _Floats, weights: _Floats, compare: Compare, delegates: int
) -> list[_Integers]:
    """Give each melody's columns.

    Args:
        lengths: The number of notes of each melody.
        likeness: ``[melodies, melodies]``, which decides the order of the joins.
        weights: ``[melodies]``, how much each counts.
        compare: Gives each pair of melodies back, in any order, with its probabilities.
        delegates: About how many melodies of a group are compared in a join, so that the time
            grows with the size of the family and not with its square.
    """
    groups = {melody: {melody: np.arange(length)} for melody, length in enumerate(lengths)}
    for kept, absorbed in _average_linkage(likeness, weights):
        first, second = groups[kept], groups.pop(absorbed)
        between = likeness[np.ix_(list(first), list(second))]
        ours = _delegates(first, between.max(1), delegates)
        theirs = _delegates(second, between.max(0), delegates)

        gain = np.zeros((_width(first), _width(second)))
        for a, b, probability in compare([(a, b) for a in ours for b in theirs]):
            cells = first[a][:, None] * gain.shape[1] + second[b]  # quicker than two indices
            gain.ravel()[cells] += weights[a] * weights[b] * (probability - _LEAST_PROBABILITY)
        from_first, from_second = _best_columns(gain)
        groups[kept] = {melody: from_first[own] for melody, own in first.items()}
        groups[kept] |= {melody: from_second[own] for melody, own in second.items()}
    (whole,) = groups.values()
    return [whole[melody] for melody in range(len(lengths))]


def _average_linkage(likeness: _Floats, weights: _Floats) -> Iterator[tuple[int, int]]:
    """Yield the two groups of each join, by one member each. The first names the joined group."""
    between, sizes = likeness.copy(), weights.copy()
    np.fill_diagonal(between, -np.inf)
    for _ in range(len(between) - 1):
        a, b = divmod(int(between.argmax()), len(between))
        yield a, b
        between[a] = between[:, a] = np.average(between[[a, b]], axis=0, weights=sizes[[a, b]])
        between[b] = between[:, b] = -np.inf
        sizes[a] += sizes[b]


def _delegates(group: _Group, nearness: _Floats, count: int) -> list[int]:
    """Choose the melodies nearest to the other group, and any with a passage that those lack."""
    members, chosen = list(group), []
    is_covered = np.zeros(_width(group), dtype=bool)
    for rank, place in enumerate(np.argsort(-nearness, kind="stable")):
        columns = group[members[place]]
        if rank < count or np.count_nonzero(~is_covered[columns]) >= _NEW_COLUMNS:
            chosen.append(members[place])
            is_covered[columns] = True
    return chosen


def _width(group: _Group) -> int:
    return 1 + max(int(columns[-1]) for columns in group.values())


def _best_columns(gain: _Floats) -> tuple[_Integers, _Integers]:
    """Number the rows and the columns of ``gain`` jointly, so that those that meet gain most."""
    height, width = gain.shape
    best = np.zeros((height + 1, width + 1))
    for i in range(height):
        best[i + 1, 1:] = np.maximum.accumulate(np.maximum(best[i, 1:], best[i, :-1] + gain[i]))

    # The backtrace counts the joint columns down from -1, since their number is not known yet.
    of_rows, of_columns = np.empty(height, np.int64), np.empty(width, np.int64)
    i, j, joint = height, width, 0
    while i or j:
        joint -= 1
        if j and best[i, j] == best[i, j - 1]:
            j -= 1
            of_columns[j] = joint
        elif i and best[i, j] == best[i - 1, j]:
            i -= 1
            of_rows[i] = joint
        else:
            i, j = i - 1, j - 1
            of_rows[i] = of_columns[j] = joint
    return of_rows - joint, of_columns - joint
