"""The compiled loop that picks each query's candidates. ``kdtree`` lays out its arguments."""

from typing import Any

import numpy as np

from wavefolk_torch.ops.jit import helper, loop

LEAF = 64  # rows
_BLOCKS, _PIECE = 4, 16  # in a piece: blocks of the sketch, and samples
_STRETCH = 128  # samples that are summed in float32
_WORK = 1 << 22  # pieces that one call measures, and leaves that it looks at, before it returns
_FAR = np.float32(1e30)

_TREE = "Tuple((i8[:,::1], f4[:,:,::1], f4[:,::1], f4[:,::1], f4[:,:,::1], f4[:,::1]))"
_ROWS = "Tuple((f4[::1], f4[::1], i8[::1], i8[::1], f4[:,::1], f4[::1]))"
_HOLDERS = "Tuple((i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8))"


@helper
def _cost(difference: Any, is_squared: bool) -> Any:
    return difference * difference if is_squared else abs(difference)


@helper
def _with_room(limit: Any, norm: Any, is_squared: bool) -> Any:
    """What a distance within ``limit`` may come to, once its samples are rounded to float32."""
    if is_squared:
        return np.float32((np.sqrt(limit) * 1.00005 + 2e-6 * np.sqrt(norm)) ** 2 + 1e-6)
    return np.float32(limit * 1.0001 + 2e-6 * norm + 1e-6)


@helper
def _least(keys: Any, count: int) -> Any:
    """The count is a variable, since a loop of known length is unrolled instead of vectorised."""
    least = keys[0]
    for seat in range(count):
        least = min(least, keys[seat])
    return least


@helper
def _distance(left: Any, row: int, right: Any, column: int, reach: Any, is_squared: bool) -> Any:
    """Between two segments. It is given up once it is out of ``reach``."""
    a, b = left[2][row], right[2][column]
    common = min(left[3][row], right[3][column])
    distance = 0.0
    for piece in range(a + common, a + left[3][row]):
        distance += left[1][piece]
    for piece in range(b + common, b + right[3][column]):
        distance += right[1][piece]
    for start in range(0, common * _PIECE, _STRETCH):
        if distance > reach:
            break
        # Unsigned, since an index that might count from the end keeps a loop from being vectorised.
        ours, theirs = np.uint64(a * _PIECE + start), np.uint64(b * _PIECE + start)
        total = np.float32(0)
        for i in range(np.uint64(min(_STRETCH, common * _PIECE - start))):
            total += _cost(left[0][ours + i] - right[0][theirs + i], is_squared)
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


@loop(f"UniTuple(i8, 2)(i8[::1], {_TREE}, {_ROWS}, {_ROWS}, {_HOLDERS}, b1, f4, i8, i8[:,::1])")
def candidates(
    rows: Any,
    tree: Any,
    queries: Any,
    references: Any,
    holders: Any,
    is_squared: bool,
    scale: Any,
    k: int,
    pairs: Any,
) -> tuple[int, int]:
    """List in ``pairs`` every reference that may be as near to a query as its k-th copy is.

    Returns how many of the queries ``rows`` are done, and how many pairs are listed.
    """
    leaf_rows, leaf_sketches, low, high, leaf_tails, least_tails = tree
    _, _, _, length, sketch, norm = queries
    group_edges, groups, owner, copies, spare, group_count = holders
    leaves = len(leaf_rows)
    gaps, bounds = np.empty(leaves, np.float32), np.empty(LEAF, np.float32)
    keys = bounds.view(np.int32)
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
        home = 0
        for leaf in range(leaves):
            home = leaf if gaps[leaf] < gaps[home] else home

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

            # Lowest bound first. Floats sort as their bits do, and the last six name the seat.
            for seat in range(LEAF):
                keys[seat] = np.int32(keys[seat] & -LEAF | seat)
            for _ in range(LEAF):
                seat = _least(keys, leaf_rows.shape[1]) & (LEAF - 1)
                if bounds[seat] > reach:
                    break
                bounds[seat], column = _FAR * 10, leaf_rows[leaf, seat]
                if owner[column] == only_group:
                    continue
                work += length[row]
                distance = _distance(queries, row, references, column, reach, is_squared)
                if distance > reach:
                    continue
                pairs[1, count + found], distances[found] = column, distance
                found += 1

                # Insert it among the k best, once for each copy that is sure to count.
                is_at_risk = owner[column] < 0 or last_held[owner[column]] == row
                sure = spare[column] if is_at_risk else copies[column]
                _insert(best[current], best[1 - current], np.float32(distance), min(sure, k))
                current = 1 - current  # the two rows of ``best`` take turns
                reach = _with_room(best[current, k - 1], norm[row], is_squared)

        start = count
        for place in range(found):
            if distances[place] <= reach:
                pairs[0, count], pairs[1, count] = row, pairs[1, start + place]
                count += 1
    return len(rows), count
