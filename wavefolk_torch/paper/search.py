"""Exact nearest neighbours by lower bounds: the fourth shortcut.

``method`` measures every pair of segments. ``nearest`` picks a few candidates for each query by
the lower bounds that ``distinct`` describes, and measures only those with ``torch.cdist``. It
picks them in tiles of tensors on any device, or, for a large job on a CPU, in a k-d tree.

A *row* is a distinct segment of the queries, and a *column* one of the references.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.devices import CPU, full_precision
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import Ragged, batches, count_by, joined, lexical_order, take, where
from wavefolk_torch.ops.threads import parallel_map, stop_if_abandoned
from wavefolk_torch.paper.distinct import (
    BLOCKS,
    SKETCH_SCALE,
    Copies,
    DistinctSegments,
    pair_distances,
    resolution,
)
from wavefolk_torch.paper.method import Metric
from wavefolk_torch.paper.segmenter import Segments

_FAR = 1e30  # the bound of a pair that is not wanted
_EMPTY_TAIL = 1e35  # the tail of an empty place in a leaf
_BINS = 32  # of a thermometer code. More make its bound tighter, and its product longer
_SAMPLE = 16  # rows of a node, to see along which block they differ most
_QUERIES = 2048  # that one thread takes at a time: few enough that all threads finish together
_PAIRS = 1 << 17  # that one call of the loop may list


@dataclass(frozen=True)
class Neighbours:
    """For each row of the queries, at least its k nearest and all that tie, nearest first."""

    queries: Segments
    references: Segments
    metric: Metric
    columns: Ragged  # for each row, the columns of its neighbours
    distances: Tensor  # float64, beside ``columns.values``; squared if Euclidean
    job_size: float  # of the job that this search is part of; its votes take the same path


@full_precision()
def nearest(
    queries: Segments,
    references: Segments,
    metric: Metric,
    k: int,
    job_size: float,
    groups: Tensor | None = None,
) -> Neighbours:
    """Find the k nearest references of each query, each set among the references of its own set.

    With ``groups`` ``[melodies]``, the queries are the references, and each is to leave out its own
    group. A row may have copies in several groups, so it gets enough neighbours to leave k copies
    whichever of them goes. Those may include rows of that group, and the row itself: a segment
    discounts its own group's copies when it votes.

    ``job_size`` chooses between the tensors and the compiled loop, as for ``loops_for``.
    """
    ours, theirs = queries.distinct, references.distinct
    by_group = None if groups is None else references.copies(groups)
    if loops := loops_for(__package__, ours.device, job_size):
        row, column, distance = _search_in_trees(loops, ours, theirs, metric, k, by_group)
    else:
        row, column, distance = _search_in_tiles(ours, theirs, metric, k, by_group)
    order = lexical_order(row, distance / resolution(ours, theirs), column)
    columns = Ragged(take(column, order), count_by(row, len(ours)))
    return Neighbours(queries, references, metric, columns, take(distance, order), job_size)


# Tiles: for GPUs, and for jobs on a CPU that are too small to load numba for


class _Tile(NamedTuple):
    rows: slice
    columns: slice
    pieces: int  # in its longest query


def _search_in_tiles(
    queries: DistinctSegments,
    references: DistinctSegments,
    metric: Metric,
    k: int,
    by_group: Copies | None,
) -> tuple[Tensor, ...]:
    """Find the row, column and distance of each neighbour, in any order, with tensors.

    A tile holds the lower bounds from some queries to all references of their set. Each query is
    first measured against the few with the lowest bounds, which limits its k-th distance. Only a
    pair whose bound is within that limit can be nearer, and those are measured too.
    """
    search_round = partial(_search_round, queries, references, metric, k, by_group)
    return joined(list(parallel_map(search_round, [*_rounds(queries, references)], queries.device)))


def _rounds(queries: DistinctSegments, references: DistinctSegments) -> Iterator[list[_Tile]]:
    """Yield the tiles, in lists whose candidates are measured together."""
    plan, pieces = plan_for(queries.device), queries.piece_count.tolist()
    tiles, cells = [], 0
    for rows, columns in zip(queries.spans, references.spans, strict=True):
        width = columns.stop - columns.start
        height = max(plan.tile_cells // width, 1)
        for start in range(rows.start, rows.stop, height):
            stop = min(start + height, rows.stop)
            tiles.append(_Tile(slice(start, stop), columns, pieces[stop - 1]))
            if (cells := cells + (stop - start) * width) >= plan.round_cells:
                yield tiles
                tiles, cells = [], 0
    if tiles:
        yield tiles


def _search_round(
    queries: DistinctSegments,
    references: DistinctSegments,
    metric: Metric,
    k: int,
    by_group: Copies | None,
    tiles: list[_Tile],
) -> tuple[Tensor, ...]:
    def measured(row: Tensor, column: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return row, column, pair_distances(queries, row, references, column, metric)

    host, first = queries.pieces.device, tiles[0].rows.start
    rows = torch.arange(first, tiles[-1].rows.stop, device=host)
    sole_groups = _sole_groups(by_group, queries.device) if by_group else None
    bounds = [_bounds(queries, references, metric, sole_groups, tile) for tile in tiles]

    # The few lowest bounds of each query, measured, limit its k-th distance.
    picks = min(k + 2 + k // 4, max(tile.shape[1] for tile in bounds))
    picked = torch.cat(list(map(partial(_pop_lowest, picks), tiles, bounds))).to(host)
    place = where(picked.view(-1) >= 0)  # -1 is no column
    lowest = measured(place // picks + first, take(picked.view(-1), place))
    distances = torch.full_like(picked, torch.inf, dtype=torch.float64)
    distances.view(-1).index_copy_(0, place, lowest[2])
    copies = by_group.sure_to_remain(rows, picked) if by_group else torch.ones_like(picked)
    limit = _kth(distances, copies, k).clamp_(max=_FAR / 4)

    # Any other pair counts only if its bound, and then its distance, is within that limit. The
    # bounds are rounded to float32, so they get some room, lest a true neighbour be lost.
    reach = queries.with_room(limit, rows, metric).split([len(tile) for tile in bounds])
    others = (cells.to(host) for cells in joined(list(map(_within, tiles, bounds, reach))))
    row, column, distance = joined([lowest, measured(*others)])
    kept = where(distance <= take(limit, row - first))
    return take(row, kept), take(column, kept), take(distance, kept)


def _sole_groups(by_group: Copies, device: torch.device) -> tuple[Tensor, Tensor]:
    """Give the one group that holds each row, and each column.

    A segment that several groups hold has -1 as a column and -2 as a row, so that it equals none.
    """
    group = by_group.sole_label.to(device)
    return group.masked_fill(group < 0, -2), group


def _bounds(
    queries: DistinctSegments,
    references: DistinctSegments,
    metric: Metric,
    sole_groups: tuple[Tensor, Tensor] | None,
    tile: _Tile,
) -> Tensor:
    """Bound a tile's distances by the sketches as far as the queries go, and the tails beyond."""
    tails = references.tails(metric)[tile.columns]
    pieces = min(tile.pieces, tails.shape[1] - 1)
    a = queries.sketch[tile.rows, : pieces * BLOCKS]
    b = references.sketch[tile.columns, : pieces * BLOCKS]
    if metric == "euclidean":
        bounds = _squared_distances(a, b).mul_(SKETCH_SCALE[metric])
    elif len(a) * b.numel() <= plan_for(a.device).cityblock_terms:
        bounds = torch.cdist(a, b, p=1)
    else:
        bounds = _cityblock_by_products(a, b)
    bounds += tails[:, pieces]
    if sole_groups:  # rows that one group holds alone are of no use to each other
        ours, theirs = sole_groups
        bounds.masked_fill_(ours[tile.rows, None] == theirs[tile.columns], _FAR)
    return bounds


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Give the squared Euclidean distances ``[a, b]`` by a matrix product, which GPUs do best."""
    return torch.cdist(a, b, 2, "use_mm_for_euclid_dist").square_()


def _cityblock_by_products(a: Tensor, b: Tensor) -> Tensor:
    """Bound the city-block distances ``[a, b]`` from below, by those of thermometer codes.

    The values' range is cut into bins, and a value's code says how far it fills each. The stretch
    between two values covers a length d of a bin of width w, and adds d² / w to the squared
    distance of their codes. That is d for a whole bin, and less for the bins at its two ends.
    """
    values = b[:, :BLOCKS].flatten().sort().values  # of the first piece, which every row has
    edges = values[:: -(-len(values) // (_BINS + 1))]  # so narrow bins lie where most values do
    low, high = edges[:-1], edges[1:]
    # Counted from zero, a code is no longer than its row's norm, by which rounding is allowed for.
    zero, scale = high.clamp(max=0).maximum(low), (high - low).clamp_(min=1e-9).rsqrt_()

    def code(blocks: Tensor) -> Tensor:
        return blocks[..., None].clamp(low, high).sub_(zero).mul_(scale).flatten(1)

    # A few blocks at a time, so that the codes take no more memory than a tile.
    step = max(plan_for(a.device).tile_cells // ((len(a) + len(b)) * _BINS), 1)
    parts = map(_squared_distances, map(code, a.split(step, 1)), map(code, b.split(step, 1)))
    return reduce(Tensor.add_, parts)


def _pop_lowest(picks: int, tile: _Tile, bounds: Tensor) -> Tensor:
    """Take each row's lowest bounds out of the tile, and give their columns ``[rows, picks]``.

    A row that has fewer columns left to pick from is filled up with -1.
    """
    lowest, columns = bounds.topk(min(picks, bounds.shape[1]), largest=False, sorted=False)
    bounds.scatter_(1, columns, _FAR)
    columns = (columns + tile.columns.start).masked_fill_(lowest > _FAR / 2, -1)
    missing = picks - columns.shape[1]
    return pad(columns, (0, missing), value=-1) if missing else columns


def _kth(distances: Tensor, copies: Tensor, k: int) -> Tensor:
    """Find in each row of ``[rows, n]`` the least distance within which there are k copies."""
    distances, order = distances.sort()
    return distances.masked_fill_(copies.gather(1, order).cumsum(1) < k, torch.inf).amin(1)


def _within(tile: _Tile, bounds: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """List the rows and columns of a tile whose bounds are within each row's ``reach``."""
    row, column = (bounds <= reach[:, None]).nonzero(as_tuple=True)
    return row + tile.rows.start, column + tile.columns.start


# A k-d tree: for large jobs on a CPU


class _KdTree(NamedTuple):
    """The leaves of a k-d tree, in order. A loop runs along the last axis of each array."""

    rows: NDArray[np.int64]  # [leaves, leaf size]; the last leaf is filled up with -1
    sketches: NDArray[np.float32]  # [leaves, blocks, leaf size]
    low: NDArray[np.float32]  # [blocks, leaves]: one corner of each leaf's bounding box
    high: NDArray[np.float32]  # and the other

    @classmethod
    def of(cls, sketch: NDArray[np.float32], span: slice, leaf_size: int) -> "_KdTree":
        order = np.arange(span.start, span.stop)
        rows = np.concatenate([*_leaves(sketch, order, leaf_size)])
        rows = np.append(rows, [-1] * (-len(rows) % leaf_size)).astype(int).reshape(-1, leaf_size)
        sketches = np.empty((len(rows), sketch.shape[1], leaf_size), np.float32)
        for leaf, own in zip(sketches, np.where(rows < 0, rows[:, :1], rows), strict=True):
            leaf[:] = sketch[own].T
        leaves = torch.from_numpy(sketches)
        return cls(rows, sketches, *(x.numpy().T.copy() for x in (leaves.amin(2), leaves.amax(2))))


def _leaves(
    sketch: NDArray[np.float32], rows: NDArray[np.int64], size: int
) -> Iterator[NDArray[np.int64]]:
    """Halve the rows again and again, each time along the block in which they differ most."""
    if len(rows) <= size:
        yield rows
        return
    sample = np.sort(sketch[rows[:: len(rows) // _SAMPLE]], axis=0)
    # By quartiles, since a few long segments would make a late block seem to vary most.
    block = (sample[-_SAMPLE // 4] - sample[_SAMPLE // 4]).argmax()
    half = -(-len(rows) // (2 * size)) * size
    rows = rows[sketch[rows, block].argpartition(half)]
    yield from _leaves(sketch, rows[:half], size)
    yield from _leaves(sketch, rows[half:], size)


def _search_in_trees(
    loops: ModuleType,
    queries: DistinctSegments,
    references: DistinctSegments,
    metric: Metric,
    k: int,
    by_group: Copies | None,
) -> tuple[Tensor, ...]:
    """Find the row, column and distance of each neighbour, in any order, with a compiled loop.

    The loop walks a k-d tree of the references' sketches for each query, and lists candidates.
    """
    tails = references.tails(metric).numpy()
    arguments = (
        _row_arrays(queries, metric),
        _row_arrays(references, metric),
        _group_arrays(by_group, len(queries), len(references)),
        metric == "euclidean",
        SKETCH_SCALE[metric],
        min(k, by_group.n_segments if by_group else len(references)),
    )
    tasks = []
    for own, span in zip(queries.spans, references.spans, strict=True):
        if span.start not in references.trees:
            references.trees[span.start] = _KdTree.of(references.sketch.numpy(), span, loops.LEAF)
        tree = references.trees[span.start]
        leaf_tails = tails.take(tree.rows, axis=0)
        leaf_tails[tree.rows < 0] = _EMPTY_TAIL
        leaf_tails = leaf_tails.transpose(0, 2, 1).copy()
        arrays = (*tree, leaf_tails, leaf_tails.min(2).T.copy())
        # In the tree's order, one query finds in the cache the leaves that the last one read.
        rows = tree.rows[tree.rows >= 0] if by_group else np.arange(own.start, own.stop)
        tasks += [(some, arrays) for some in np.array_split(rows, -(-len(rows) // _QUERIES))]

    def measured(some: list[Any]) -> tuple[Tensor, ...]:
        found = [part for task in some for part in _candidates(loops, arguments, *task)]
        row, column = torch.from_numpy(np.concatenate(found, axis=1))
        return row, column, pair_distances(queries, row, references, column, metric)

    costs = torch.tensor([len(rows) for rows, _ in tasks], device=CPU)
    together = [tasks[some] for some in batches(costs, _QUERIES)]
    return joined(list(parallel_map(measured, together, CPU, is_compiled=True)))


def _candidates(
    loops: ModuleType, arguments: tuple[Any, ...], rows: NDArray[np.int64], tree: tuple[Any, ...]
) -> Iterator[NDArray[np.int64]]:
    """Yield rows and columns ``[2, pairs]``. The loop returns often, so that Ctrl+C is heard."""
    while len(rows):
        stop_if_abandoned()
        pairs = np.empty((2, tree[0].size + _PAIRS), np.int64)
        done, count = loops.candidates(rows, tree, *arguments, pairs)
        yield pairs[:, :count].copy()
        rows = rows[done:]


def _row_arrays(rows: DistinctSegments, metric: Metric) -> tuple[NDArray[Any], ...]:
    """Lay out the queries or the references for ``loops.candidates``."""
    values, tails = rows.pieces_float32.view(-1), rows.tails(metric)
    piece_norms = rows.piece_norms(metric)
    return as_arrays(values, piece_norms, rows.first_piece, rows.piece_count, rows.sketch, tails)


def _group_arrays(by_group: Copies | None, queries: int, references: int) -> tuple[Any, ...]:
    """Lay out the groups for the loop. Without any, each reference counts once."""
    if by_group is None:
        ones = np.ones(references, np.int64)
        return np.zeros(queries + 1, np.int64), ones[:0], -ones, ones, ones, 1
    edges = np.append(by_group.labels.starts.numpy(), len(by_group.count))
    arrays = as_arrays(by_group.labels.values, by_group.sole_label, by_group.total, by_group.spare)
    return edges, *arrays, by_group.n_labels
