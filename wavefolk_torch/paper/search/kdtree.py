"""The search on a CPU: a k-d tree on the sketches, which a compiled loop walks for each query."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.ops.devices import CPU, parallel_map, stop_if_abandoned
from wavefolk_torch.ops.ragged import batches, joined
from wavefolk_torch.paper.search.distances import Metric, pair_distances
from wavefolk_torch.paper.search.holders import Holders
from wavefolk_torch.paper.search.rows import SKETCH_SCALE, Rows

_SAMPLE = 16  # rows of a node, to see along which block they differ most
_QUERIES = 2048  # that one thread takes at a time: few enough that all threads finish together
_PAIRS = 1 << 17  # that one call of the loop may list
_FAR = 1e35  # the tail of an empty place in a leaf


class Tree(NamedTuple):
    """Only the leaves are kept, in order. A loop runs along the last axis of each array."""

    rows: NDArray[np.int64]  # [leaves, leaf size]; the last leaf is filled up with -1
    sketches: NDArray[np.float32]  # [leaves, blocks, leaf size]
    low: NDArray[np.float32]  # [blocks, leaves]: one corner of each leaf's bounding box
    high: NDArray[np.float32]  # and the other

    @classmethod
    def of(cls, sketch: NDArray[np.float32], span: slice, leaf_size: int) -> "Tree":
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


def search(
    loops: ModuleType,
    queries: Rows,
    references: Rows,
    metric: Metric,
    k: int,
    holders: Holders | None,
) -> tuple[Tensor, ...]:
    """The row, column and distance of each neighbour, in any order."""
    tails = references.tails(metric).numpy()
    shared = (
        _as_arrays(queries, metric),
        _as_arrays(references, metric),
        _counts(holders, len(queries), len(references)),
        metric == "euclidean",
        SKETCH_SCALE[metric],
        min(k, int(holders.copies.sum()) if holders else len(references)),
    )
    tasks = []
    for own, span in zip(queries.spans, references.spans, strict=True):
        if span.start not in references.trees:
            references.trees[span.start] = Tree.of(references.sketch.numpy(), span, loops.LEAF)
        tree = references.trees[span.start]
        leaf_tails = np.where(tree.rows[..., None] < 0, np.float32(_FAR), tails[tree.rows])
        arrays = (*tree, leaf_tails.transpose(0, 2, 1).copy(), leaf_tails.min(1).T.copy())
        # In the tree's order, one query finds in the cache the leaves that the last one read.
        rows = tree.rows[tree.rows >= 0] if holders else np.arange(own.start, own.stop)
        tasks += [(some, arrays) for some in np.array_split(rows, -(-len(rows) // _QUERIES))]

    def measured(some: list[Any]) -> tuple[Tensor, ...]:
        found = [part for task in some for part in _candidates(loops, shared, *task)]
        row, column = torch.from_numpy(np.concatenate(found, axis=1))
        return row, column, pair_distances(queries.pieces, row, references.pieces, column, metric)

    costs = torch.tensor([len(rows) for rows, _ in tasks], device=CPU)
    return joined(list(parallel_map(measured, [tasks[s] for s in batches(costs, _QUERIES)], CPU)))


def _candidates(
    loops: ModuleType, shared: tuple[Any, ...], rows: NDArray[np.int64], tree: tuple[Any, ...]
) -> Iterator[NDArray[np.int64]]:
    """Rows and columns, ``[2, pairs]``. The loop returns often, so that Ctrl+C is heard."""
    while len(rows):
        stop_if_abandoned()
        pairs = np.empty((2, tree[0].size + _PAIRS), np.int64)
        done, count = loops.candidates(rows, tree, *shared, pairs)
        yield pairs[:, :count].copy()
        rows = rows[done:]


def _as_arrays(rows: Rows, metric: Metric) -> tuple[NDArray[Any], ...]:
    pieces, norms = rows.pieces, rows.tails(metric)[:, 0].contiguous()
    return tuple(
        x.numpy()
        for x in (
            pieces.single.view(-1),
            rows.piece_norms(metric),
            pieces.first,
            pieces.count,
            rows.sketch,
            norms,
        )
    )


def _counts(holders: Holders | None, queries: int, references: int) -> tuple[Any, ...]:
    """Without groups, no query has any, and each reference counts once."""
    if holders is None:
        ones = np.ones(references, np.int64)
        return np.zeros(queries + 1, np.int64), ones[:0], -ones, ones, ones, 1
    edges = np.append(holders.groups.starts.numpy(), len(holders.groups.values))
    tensors = holders.groups.values, holders.owner, holders.copies, holders.spare
    return edges, *(tensor.numpy() for tensor in tensors), holders.group_count
