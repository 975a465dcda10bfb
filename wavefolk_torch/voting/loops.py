"""Compiled twins of ``ballots.fill_ballots`` and ``votes.tally_by_rank``.

Both walk each voter's neighbours, tie by tie, until enough copies are passed. A tie is all the
neighbours at one distance. ``ballots.loop_inputs`` lays out their first four arguments.
"""

from typing import Any

import numpy as np

from wavefolk_torch.ops.jit import helper, loop

_INPUTS = (
    "UniTuple(i8[::1], 3), Tuple((i8[::1], i8[::1], i8[::1], f8[::1])), "
    "UniTuple(i8[::1], 4), UniTuple(i8[::1], 2)"
)
_NO_GROUP = -1


@helper
def _change_group(left: Any, by_group: Any, old: int, new: int) -> None:
    """``left`` ``[lines]`` are the copies outside the ``old`` group, and then outside the new."""
    keys, copies = by_group
    for group, sign in ((old, 1), (new, -1)):
        first_key = group * len(left)
        start, stop = np.searchsorted(keys, first_key), np.searchsorted(keys, first_key + len(left))
        for place in range(start, stop):
            left[keys[place] - first_key] += sign * copies[place]


@helper
def _lines_of(column: int, register: Any) -> Any:
    """Unsigned, since an index that might count from the end is slower."""
    first_line, line_count, _, _ = register
    return range(np.uint64(first_line[column]), np.uint64(first_line[column] + line_count[column]))


@helper
def _tie_at(pair: int, end: int, neighbours: Any, register: Any, left: Any) -> tuple[int, int]:
    """The first pair after the tie that begins at ``pair``, and how many copies are in the tie."""
    _, _, columns, distances = neighbours
    distance, copies = distances[pair], 0
    while pair < end and distances[pair] == distance:
        for line in _lines_of(columns[pair], register):
            copies += left[line]
        pair += 1
    return pair, copies


@loop(f"i8({_INPUTS}, i8, i8[:,::1], f8[::1])")
def fill_ballots(
    voters: Any,
    neighbours: Any,
    register: Any,
    by_group: Any,
    depth: int,
    lines: Any,
    line_distances: Any,
) -> int:
    """Returns how many ballot lines there are, which may be more than fit.

    ``lines`` gets the voter, label, copies, closer and through of each.
    """
    rows, groups, _ = voters
    first_pair, pair_count, columns, distances = neighbours
    _, _, labels, copies = register
    left, group, count = copies.copy(), _NO_GROUP, 0
    for voter, row in enumerate(rows):
        if len(groups) and groups[voter] != group:
            _change_group(left, by_group, group, groups[voter])
            group = groups[voter]
        pair, end, closer = first_pair[row], first_pair[row] + pair_count[row], 0
        while pair < end and closer < depth:
            next_pair, tied = _tie_at(pair, end, neighbours, register, left)
            for tied_pair in range(pair, next_pair):
                for line in _lines_of(columns[tied_pair], register):
                    if left[line] and count < len(line_distances):
                        lines[0, count], lines[1, count] = voter, labels[line]
                        lines[2, count], line_distances[count] = left[line], distances[pair]
                        lines[3, count], lines[4, count] = closer, closer + tied
                    count += left[line] > 0
            pair, closer = next_pair, closer + tied
    return count


@loop(f"void({_INPUTS}, f8[:,::1], f8[:,:,::1], f8[:,::1], f8[::1])", has_infinity=True)
def tally_by_rank(
    voters: Any,
    neighbours: Any,
    register: Any,
    by_group: Any,
    worth: Any,
    totals: Any,
    closest: Any,
    reach: Any,
) -> None:
    """Fill a blank ``Tally``. The ballots are counted as they are met, and never written down."""
    rows, groups, melodies = voters
    first_pair, pair_count, columns, distances = neighbours
    _, _, labels, copies = register
    left, group, depth = copies.copy(), _NO_GROUP, worth.shape[1] - 1
    for voter, row in enumerate(rows):
        if len(groups) and groups[voter] != group:
            _change_group(left, by_group, group, groups[voter])
            group = groups[voter]
        melody = melodies[voter]
        pair, end, closer = first_pair[row], first_pair[row] + pair_count[row], 0
        while pair < end and closer < depth:
            next_pair, tied = _tie_at(pair, end, neighbours, register, left)
            distance = distances[pair]
            for k in range(len(worth) if tied else 0):
                worth_of_copy = (worth[k, min(closer + tied, depth)] - worth[k, closer]) / tied
                for tied_pair in range(pair, next_pair):
                    for line in _lines_of(columns[tied_pair], register):
                        if left[line]:
                            label = np.uint64(labels[line])
                            totals[k, melody, label] += worth_of_copy * left[line]
                            closest[melody, label] = min(closest[melody, label], distance)
                reach[voter] = distance
            pair, closer = next_pair, closer + tied
