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
_NO_GROUP = -1  # its keys are negative, so it holds no copies


@helper
def _change_group(eligible: Any, by_group: Any, old: int, new: int) -> None:
    """``eligible`` ``[entries]`` are the copies outside the ``old`` group, and then the new."""
    keys, copies = by_group
    for group, sign in ((old, 1), (new, -1)):
        first_key = group * len(eligible)
        start, stop = (
            np.searchsorted(keys, first_key),
            np.searchsorted(keys, first_key + len(eligible)),
        )
        for place in range(start, stop):
            eligible[keys[place] - first_key] += sign * copies[place]


@helper
def _entries_of(column: int, register: Any) -> Any:
    """Unsigned, since an index that might count from the end is slower."""
    first_entry, entry_count, _, _ = register
    return range(
        np.uint64(first_entry[column]), np.uint64(first_entry[column] + entry_count[column])
    )


@helper
def _tie_at(pair: int, end: int, neighbours: Any, register: Any, eligible: Any) -> tuple[int, int]:
    """The first pair after the tie that begins at ``pair``, and how many copies are in the tie."""
    _, _, columns, distances = neighbours
    distance, copies = distances[pair], 0
    while pair < end and distances[pair] == distance:
        for entry in _entries_of(columns[pair], register):
            copies += eligible[entry]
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
    eligible, group, count = copies.copy(), _NO_GROUP, 0
    for voter, row in enumerate(rows):
        if len(groups) and groups[voter] != group:
            _change_group(eligible, by_group, group, groups[voter])
            group = groups[voter]
        pair, end, closer = first_pair[row], first_pair[row] + pair_count[row], 0
        while pair < end and closer < depth:
            next_pair, tied = _tie_at(pair, end, neighbours, register, eligible)
            for tied_pair in range(pair, next_pair):
                for entry in _entries_of(columns[tied_pair], register):
                    if eligible[entry] and count < len(line_distances):
                        lines[0, count], lines[1, count] = voter, labels[entry]
                        lines[2, count], line_distances[count] = eligible[entry], distances[pair]
                        lines[3, count], lines[4, count] = closer, closer + tied
                    count += eligible[entry] > 0
            pair, closer = next_pair, closer + tied
    return count


@loop(f"void({_INPUTS}, f8[:,::1], f8[:,:,::1], f8[:,::1], f8[::1])", has_infinity=True)
def tally_by_rank(
    voters: Any,
    neighbours: Any,
    register: Any,
    by_group: Any,
    worth_through: Any,
    totals: Any,
    closest: Any,
    reach: Any,
) -> None:
    """Fill a blank ``Tally``. The ballots are counted as they are met, and never written down."""
    rows, groups, melodies = voters
    first_pair, pair_count, columns, distances = neighbours
    _, _, labels, copies = register
    eligible, group, depth = copies.copy(), _NO_GROUP, worth_through.shape[1] - 1
    for voter, row in enumerate(rows):
        if len(groups) and groups[voter] != group:
            _change_group(eligible, by_group, group, groups[voter])
            group = groups[voter]
        melody = melodies[voter]
        pair, end, closer = first_pair[row], first_pair[row] + pair_count[row], 0
        while pair < end and closer < depth:
            next_pair, tied = _tie_at(pair, end, neighbours, register, eligible)
            if tied:  # else they are all of the voter's own group
                distance = reach[voter] = distances[pair]
                through = min(closer + tied, depth)
                for which_k, running in enumerate(worth_through):
                    worth = (running[through] - running[closer]) / tied  # of each copy
                    for tied_pair in range(pair, next_pair):
                        for entry in _entries_of(columns[tied_pair], register):
                            if eligible[entry]:
                                label = np.uint64(labels[entry])
                                totals[which_k, melody, label] += worth * eligible[entry]
                                closest[melody, label] = min(closest[melody, label], distance)
            pair, closer = next_pair, closer + tied
