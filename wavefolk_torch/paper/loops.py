"""Compiled twins of the search and of the count of votes, for large jobs on a CPU.

``candidates`` stands for the tiles of ``search``, which lays out its arguments. ``tally_by_rank``
and ``tally_by_majority`` stand for the functions of those names in ``votes``. Both walk each
voter's neighbours, tie by tie, until enough copies are passed.
"""

from typing import Any

import numpy as np

from wavefolk_torch.ops.jit import helper, loop

LEAF = 64  # rows
_BLOCKS, _PIECE = 4, 16  # in a piece: blocks of the sketch, and samples
_STRETCH = 512  # samples that are summed in float32
_WORK = 1 << 22  # pieces that one call measures, and leaves that it looks at, before it returns
_FAR = np.float32(1e30)

_TREE = "Tuple((i8[:,::1], f4[:,:,::1], f4[:,::1], f4[:,::1], f4[:,:,::1], f4[:,::1]))"
_ROWS = "Tuple((f4[::1], f4[::1], i8[::1], i8[::1], f4[:,::1], f4[:,::1]))"
_GROUPS = "Tuple((i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8))"
_INPUTS = (
    "UniTuple(i8[::1], 3), Tuple((i8[::1], i8[::1], i8[::1], f8[::1])), "
    "UniTuple(i8[::1], 4), UniTuple(i8[::1], 2)"
)
_TALLY = "f8[:,:,::1], f8[:,::1], f8[::1]"
_NO_GROUP = -1  # its keys are negative, so it holds no copies


# The search


@helper
def _cost(difference: Any, is_squared: bool) -> Any:
    return difference * difference if is_squared else abs(difference)


@helper
def _with_room(limit: Any, norm: Any, is_squared: bool) -> Any:
    """Widen a limit on a distance by what rounding its samples to float32 may add."""
    if is_squared:
        return np.float32((np.sqrt(limit) * 1.00005 + 2e-6 * np.sqrt(norm)) ** 2 + 1e-6)
    return np.float32(limit * 1.0001 + 2e-6 * norm + 1e-6)


@helper
def _least(keys: Any, count: int) -> Any:
    """Find the least key. A loop of known length would be unrolled, so ``count`` is a variable."""
    least = keys[0]
    for seat in range(count):
        least = min(least, keys[seat])
    return least


@helper
def _distance(left: Any, row: int, right: Any, column: int, reach: Any, is_squared: bool) -> Any:
    """Measure between two rows, and give up once the distance is out of ``reach``."""
    left_values, left_norms, left_first, left_count, _, left_tails = left
    right_values, right_norms, right_first, right_count, _, right_tails = right
    a, b = left_first[row], right_first[column]
    common = min(left_count[row], right_count[column])
    if common < left_tails.shape[1] - 1:  # as for most pairs; one of the two tails is 0
        distance = float(left_tails[row, common] + right_tails[column, common])
    else:
        distance = 0.0
        for piece in range(a + common, a + left_count[row]):
            distance += left_norms[piece]
        for piece in range(b + common, b + right_count[column]):
            distance += right_norms[piece]
    for start in range(0, common * _PIECE, _STRETCH):
        if distance > reach:
            break
        # Unsigned, since an index that might count from the end keeps a loop from being vectorised.
        ours, theirs = np.uint64(a * _PIECE + start), np.uint64(b * _PIECE + start)
        total = np.float32(0)
        for i in range(np.uint64(min(_STRETCH, common * _PIECE - start))):
            total += _cost(left_values[ours + i] - right_values[theirs + i], is_squared)
        distance += float(total)
    return distance


@helper
def _insert(old: Any, new: Any, distance: Any, copies: int) -> None:
    """Write to ``new`` the sorted ``old`` with ``copies`` of a distance merged in.

    The largest drop out. It has no branch, so that it is vectorised.
    """
    shift = np.uint64(copies)
    for rank in range(shift):
        new[rank] = min(old[rank], distance)
    for rank in range(np.uint64(len(old) - copies)):
        new[rank + shift] = min(old[rank + shift], max(old[rank], distance))


@loop(f"UniTuple(i8, 2)(i8[::1], {_TREE}, {_ROWS}, {_ROWS}, {_GROUPS}, b1, f4, i8, i8[:,::1])")
def candidates(
    rows: Any,
    tree: Any,
    queries: Any,
    references: Any,
    copies_by_group: Any,
    is_squared: bool,
    scale: Any,
    k: int,
    pairs: Any,
) -> tuple[int, int]:
    """List in ``pairs`` every reference that may be as near to a query as its k-th copy is.

    Returns how many of the queries ``rows`` are done, and how many pairs are listed.
    """
    leaf_rows, leaf_sketches, low, high, leaf_tails, least_tails = tree
    _, _, _, length, sketch, tails = queries
    group_edges, groups, sole_group, copies, spare, group_count = copies_by_group
    leaves = len(leaf_rows)
    gaps, bounds = np.empty(leaves, np.float32), np.empty(LEAF, np.float32)
    gap_keys, keys = gaps.view(np.int32), bounds.view(np.int32)  # floats sort as their bits do
    distances, best = np.empty(leaf_rows.size, np.float32), np.empty((2, k), np.float32)
    last_held = np.empty(group_count, np.int64)  # the last query of which a group holds a copy
    last_held[:] = -1
    count = work = 0

    for done in range(len(rows)):
        if work > _WORK or count + leaf_rows.size > pairs.shape[1]:
            return done, count
        row = rows[done]
        for place in range(group_edges[row], group_edges[row + 1]):
            last_held[groups[place]] = row
        only_group = (
            groups[group_edges[row]] if group_edges[row + 1] == group_edges[row] + 1 else -2
        )
        pieces = min(length[row], len(least_tails) - 1)

        # A lower bound for each leaf: the gap to its bounding box. The nearest one comes first.
        for leaf in range(leaves):
            gaps[leaf] = least_tails[pieces, leaf]
        for block in range(pieces * _BLOCKS):
            ours = sketch[row, block]
            for leaf in range(leaves):
                inside = min(max(ours, low[block, leaf]), high[block, leaf])
                gaps[leaf] += scale * _cost(ours - inside, is_squared)
        least_gap, home = _least(gap_keys, leaves), 0
        while gap_keys[home] != least_gap:
            home += 1

        best[:] = _FAR
        reach, found, current = _FAR, 0, 0
        for step in range(2 * max(home, leaves - home) + 1):
            leaf = home + (step + 1) // 2 if step % 2 else home - step // 2
            if leaf < 0 or leaf >= leaves or gaps[leaf] > reach:
                continue

            # A lower bound for each row of the leaf.
            for seat in range(LEAF):
                bounds[seat] = leaf_tails[leaf, pieces, seat]
            for piece in range(pieces):
                for seat in range(LEAF):
                    total = np.float32(0)
                    for block in range(piece * _BLOCKS, (piece + 1) * _BLOCKS):
                        total += _cost(
                            sketch[row, block] - leaf_sketches[leaf, block, seat], is_squared
                        )
                    bounds[seat] += scale * total
            work += pieces

            # Lowest bound first. The last six bits of a key name the seat.
            for seat in range(LEAF):
                keys[seat] = np.int32(keys[seat] & -LEAF | seat)
            for _ in range(LEAF):
                seat = _least(keys, leaf_rows.shape[1]) & (LEAF - 1)
                if bounds[seat] > reach:
                    break
                bounds[seat], column = _FAR * 10, leaf_rows[leaf, seat]
                if sole_group[column] == only_group:
                    continue
                work += length[row]
                distance = _distance(queries, row, references, column, reach, is_squared)
                if distance > reach:
                    continue
                pairs[1, count + found], distances[found] = column, distance
                found += 1

                # Insert it among the k best, once for each copy that is sure to count.
                is_at_risk = sole_group[column] < 0 or last_held[sole_group[column]] == row
                sure = spare[column] if is_at_risk else copies[column]
                _insert(best[current], best[1 - current], np.float32(distance), min(sure, k))
                current = 1 - current  # the two rows of ``best`` take turns
                reach = _with_room(best[current, k - 1], tails[row, 0], is_squared)

        start = count
        for place in range(found):
            if distances[place] <= reach:
                pairs[0, count], pairs[1, count] = row, pairs[1, start + place]
                count += 1
    return len(rows), count


# The votes


@helper
def _bisect(keys: Any, key: int) -> int:
    """Count the sorted keys below one. With ``np.searchsorted``, loading would import SciPy."""
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low


@helper
def _enter_group(eligible: Any, by_group: Any, old: int, groups: Any, voter: int) -> int:
    """Turn ``eligible`` from the copies outside the ``old`` group into those outside the voter's.

    It gives the group that is now left out. Without ``groups``, none ever is.
    """
    if not len(groups) or groups[voter] == old:
        return old
    keys, copies = by_group
    for group, sign in ((old, 1), (groups[voter], -1)):
        first_key = group * len(eligible)
        start, stop = _bisect(keys, first_key), _bisect(keys, first_key + len(eligible))
        for place in range(start, stop):
            eligible[keys[place] - first_key] += sign * copies[place]
    return groups[voter]


@helper
def _entries_of(column: int, entries: Any) -> Any:
    """Give a column's entries, unsigned: an index that might count from the end is slower."""
    first_entry, entry_count, _, _ = entries
    return range(
        np.uint64(first_entry[column]), np.uint64(first_entry[column] + entry_count[column])
    )


@helper
def _tie_at(pair: int, end: int, neighbours: Any, entries: Any, eligible: Any) -> tuple[int, int]:
    """Find the first pair after the tie that begins at ``pair``, and count the tie's copies."""
    _, _, columns, distances = neighbours
    distance, copies = distances[pair], 0
    while pair < end and distances[pair] == distance:
        for entry in _entries_of(columns[pair], entries):
            copies += eligible[entry]
        pair += 1
    return pair, copies


@loop(f"void({_INPUTS}, f8[:,::1], {_TALLY})", fastmath=False)
def tally_by_rank(
    voters: Any,
    neighbours: Any,
    entries: Any,
    by_group: Any,
    worth_through: Any,
    totals: Any,
    closest: Any,
    reach: Any,
) -> None:
    """Fill a blank ``Tally``. The ballots are counted as they are met, and never written down."""
    rows, groups, melodies = voters
    first_pair, pair_count, columns, distances = neighbours
    _, _, labels, copies = entries
    eligible, group, depth = copies.copy(), _NO_GROUP, worth_through.shape[1] - 1
    for voter, row in enumerate(rows):
        group = _enter_group(eligible, by_group, group, groups, voter)
        melody = melodies[voter]
        pair, end, closer = first_pair[row], first_pair[row] + pair_count[row], 0
        while pair < end and closer < depth:
            next_pair, tied = _tie_at(pair, end, neighbours, entries, eligible)
            if tied:  # else they are all of the voter's own group
                distance = reach[voter] = distances[pair]
                through = min(closer + tied, depth)
                for which_k, running in enumerate(worth_through):
                    worth = (running[through] - running[closer]) / tied  # of each copy
                    for tied_pair in range(pair, next_pair):
                        for entry in _entries_of(columns[tied_pair], entries):
                            if eligible[entry]:
                                label = np.uint64(labels[entry])
                                totals[which_k, melody, label] += worth * eligible[entry]
                                closest[melody, label] = min(closest[melody, label], distance)
            pair, closer = next_pair, closer + tied


@helper
def _draw(pick: int, rank: int, drawn: Any) -> int:
    """Find the place of the ``pick``-th neighbour that is not yet drawn, and note it as drawn.

    ``drawn`` holds, for each earlier draw, how many undrawn neighbours precede it.
    """
    place = pick
    for earlier in range(rank):
        is_before = drawn[earlier] <= pick
        place += is_before
        drawn[earlier] -= 1 - is_before
    drawn[rank] = pick
    return place


@helper
def _leader(rank: int, chosen: Any, support: Any) -> int:
    """Count the label at ``rank`` into ``support``, and give the commonest: of equals, the first.

    ``chosen`` ``[depth]`` has each rank's label. ``support`` ``[depth]`` has, for each rank, how
    often its label has come since. It is changed in place, so call this for the ranks in order.
    """
    support[rank] = best = 0
    for earlier in range(rank + 1):
        support[earlier] += chosen[earlier] == chosen[rank]
        best = earlier if support[earlier] > support[best] else best
    return chosen[best]


@loop(f"void({_INPUTS}, i8[::1], i8[:,::1], {_TALLY})", fastmath=False)
def tally_by_majority(
    voters: Any,
    neighbours: Any,
    entries: Any,
    by_group: Any,
    ks: Any,
    lots: Any,
    totals: Any,
    closest: Any,
    reach: Any,
) -> None:
    """Fill a blank ``Tally``. ``lots`` ``[voters, depth]`` are the random numbers for the draws."""
    rows, groups, melodies = voters
    first_pair, pair_count, columns, distances = neighbours
    _, _, labels, copies = entries
    eligible, group, depth = copies.copy(), _NO_GROUP, lots.shape[1]
    drawn, chosen, support, leaders = np.empty((4, depth), np.int64)
    tie_labels, tie_ends = np.empty((2, len(labels)), np.int64)  # of each entry in the tie at hand
    for voter, row in enumerate(rows):
        group = _enter_group(eligible, by_group, group, groups, voter)
        melody = melodies[voter]
        pair, end, closer = first_pair[row], first_pair[row] + pair_count[row], 0
        while pair < end and closer < depth:
            distance, lines, tied = distances[pair], 0, 0
            while pair < end and distances[pair] == distance:
                for entry in _entries_of(columns[pair], entries):
                    if eligible[entry]:
                        label, tied = labels[entry], tied + eligible[entry]
                        tie_labels[lines], tie_ends[lines], reach[voter] = label, tied, distance
                        closest[melody, label] = min(closest[melody, label], distance)
                        lines += 1
                pair += 1
            for rank in range(min(tied, depth - closer)):  # counted from the start of the tie
                line = 0
                if lines > 1:
                    place = _draw(lots[voter, closer + rank] % (tied - rank), rank, drawn)
                    while tie_ends[line] <= place:
                        line += 1
                chosen[closer + rank] = tie_labels[line]
                leaders[closer + rank] = _leader(closer + rank, chosen, support)
            closer += tied
        if closer:
            for which_k, k in enumerate(ks):
                totals[which_k, melody, leaders[min(k, closer, depth) - 1]] += 1
