"""Exact nearest neighbours with all their ties, from a stream of distance tiles.

Each row keeps an upper bound on its k-th distance and collects what lies within it. Where the tiles
are not exact, the bound has room for their rounding error, and the few pairs that pass are
measured again in float64.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from wavefolk_torch.ops.ragged import Ragged, count_up, run_starts, spans, take, where
from wavefolk_torch.voting.distances import (
    LANE,
    RESOLUTION,
    Operand,
    Tile,
    cross_tiles,
    pair_distances,
    self_tiles,
)

CHUNK = 4096  # columns in a tile, at most


@dataclass(frozen=True)
class Neighbours:
    """For each query row, at least its k nearest and all that tie with them, nearest first."""

    columns: Ragged  # one row of reference indices per query
    distances: Tensor  # float64, beside ``columns.values``; squared if Euclidean


def search(queries: Operand, references: Operand, k: int, chunk: int = CHUNK) -> Neighbours:
    """The nearest references of each query."""
    shortlist = _Shortlist(queries, references, k)
    for tile in cross_tiles(queries, references, _whole_lanes(chunk)):
        shortlist.offer(tile)
    return shortlist.finish()


def search_held_out(
    operand: Operand, rows: Tensor, groups: Tensor, k: int, chunk: int = CHUNK
) -> Neighbours:
    """The nearest rows of each row, enough to leave k whichever of its groups is removed.

    Segment i is a copy of row ``rows[i]`` and belongs to ``groups[i]``. The result includes rows
    of the same group, and the row itself: a voter discounts its own group's copies.
    """
    holders = _Holders(rows.to(operand.device), groups.to(operand.device), operand.size)
    shortlist = _Shortlist(operand, operand, k)
    # A k beyond the number of rows keeps every pair, and no copy may tighten that bound.
    shortlist.add_self_pairs(other_copies=(holders.per_row - 1) * (k <= len(operand)))
    for tile in self_tiles(operand, _whole_lanes(chunk)):
        # Pairs that share a group cannot tighten a bound, but another group may still need them.
        row, column = holders.pairs_in(tile)
        place = (row - tile.row) * tile.distances.shape[1] + (column - tile.column)
        distance = take(tile.distances.view(-1), place)
        tile.distances.view(-1).index_fill_(0, place, torch.inf)
        shortlist.offer(tile)
        shortlist.offer(Tile(tile.column, tile.row, tile.distances.T))
        shortlist.add(torch.cat([row, column]), torch.cat([column, row]), distance.repeat(2))
    return shortlist.finish()


def _whole_lanes(chunk: int) -> int:
    return max(chunk // LANE, 1) * LANE


def _folded(minima: Tensor, width: int) -> Tensor:
    """Fewer columns for ``topk``, which is slow: minima of columns that lie far apart."""
    while (half := minima.shape[1] // 2) >= width:
        minima = torch.minimum(minima[:, :half], minima[:, -half:])
    return minima


def _lexical_order(*keys: Tensor) -> Tensor:
    """By each of the whole, non-negative ``keys`` in turn: one sort if they fit in int64."""
    sizes = [int(key.max()) + 1 if len(key) else 1 for key in keys]
    order = count_up(keys[0])
    if math.prod(sizes) < 2**63:
        packed = torch.zeros_like(order)
        for key, size in zip(keys, sizes, strict=True):
            packed.mul_(size).add_(key.long())
        return packed.argsort()
    for key in reversed(keys):
        order = take(order, take(key, order).argsort(stable=True))
    return order


class _Holders:
    """Which groups hold a copy of which rows."""

    def __init__(self, rows: Tensor, groups: Tensor, size: int) -> None:
        self._size = size
        self._by_group = (groups * size + rows).unique()
        self._rows, self._own_place = (self._by_group % size).sort()
        self.per_row = torch.bincount(self._rows, minlength=size)
        self._first: list[int] = [0, *self.per_row.cumsum(0).tolist()]

    def pairs_in(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """The tile's pairs above the diagonal that share a group, once for each such group."""
        height, width = tile.distances.shape
        part = slice(self._first[tile.row], self._first[tile.row + height])
        rows, place = self._rows[part], self._own_place[part]
        base = take(self._by_group, place) - rows + tile.column
        first = torch.searchsorted(self._by_group, base).maximum(place + 1)
        which, other = spans(first, torch.searchsorted(self._by_group, base + width) - first)
        return take(rows, which), take(self._by_group, other) % self._size


class _Shortlist:
    """The pairs that may be among the k nearest of their row."""

    def __init__(self, queries: Operand, references: Operand, k: int) -> None:
        self._queries, self._references = queries, references
        self._k = min(k, len(references) + 1)
        self._is_exact = queries.is_exact and references.is_exact
        finfo = torch.finfo(queries.norms.dtype)
        longest = max(queries.lengths[-1], references.lengths[-1])
        self._error = 8 * (longest + 4) * finfo.eps  # relative; covers a sum of that many terms
        self._far = finfo.max / 2**32  # above every distance, and below the tiles' infinity
        self._best = queries.norms.new_full((queries.size, self._k), self._far)
        self._limit = queries.norms.new_full((queries.size,), self._far)
        self._found: list[tuple[Tensor, Tensor, Tensor]] = []
        self._held = self._held_after_pruning = 0

    def add_self_pairs(self, other_copies: Tensor) -> None:
        """Count ``other_copies`` ``[rows]`` neighbours at distance zero."""
        row = torch.arange(len(self._queries), device=self._best.device)
        rank = torch.arange(self._k, device=row.device)
        self._tighten(row, take(self._best.masked_fill(rank < other_copies[:, None], 0), row))
        self.add(row, row, self._best.new_zeros(len(row)))

    def offer(self, tile: Tile) -> None:
        """Tighten the bounds of the tile's rows, and keep the entries within them."""
        height, width = tile.distances.shape
        # The minimum of each lane stands for it: one fast pass, then work on a fraction only.
        lane = LANE
        while lane > 1 and width < 2 * lane * self._k:
            lane //= 2
        is_transposed = tile.distances.stride(1) != 1
        if is_transposed:  # reduce it in the order of its memory
            lanes = tile.distances.T.view(-1, lane, height)
            minima = lanes.amin(1)
            local = where(minima.amin(0) <= self._limit[tile.row : tile.row + height])
            minima = take(minima.T.contiguous(), local)
        else:
            lanes = tile.distances.view(-1, lane)
            minima = lanes.amin(1).view(height, -1)
            local = count_up(minima)
        rows = local + tile.row
        merged = torch.cat([take(self._best, rows), _folded(minima, 6 * self._k)], dim=1)
        limit = self._tighten(rows, merged.topk(self._k, largest=False, sorted=False).values)
        hit, hit_lane = (minima <= limit[:, None]).nonzero(as_tuple=True)
        if is_transposed:
            entries = lanes[hit_lane, :, take(local, hit)]
        else:
            entries = take(lanes, hit * minima.shape[1] + hit_lane)
        place = where((entries <= take(limit, hit)[:, None]).view(-1))
        which = place // lane
        columns = take(hit_lane * lane + tile.column, which) + place - which * lane
        self._hold(take(rows, take(hit, which)), columns, take(entries.view(-1), place))

    def add(self, row: Tensor, column: Tensor, distance: Tensor) -> None:
        """Keep pairs that are within their row's bound, without tightening it."""
        self._hold(*self._within_bounds(row, column, distance))

    def finish(self) -> Neighbours:
        queries, references = self._queries, self._references
        row, column, distance = (part.to(queries.exact_norms.device) for part in self._prune())
        if not self._is_exact:
            distance = pair_distances(queries, row, references, column)
        steps = distance.double() / (1 if self._is_exact else RESOLUTION)
        order = _lexical_order(row, steps, column)
        order = order[run_starts(take(row, order), take(column, order))]
        counts = torch.bincount(take(row, order), minlength=len(queries))
        return Neighbours(Ragged(take(column, order), counts), take(distance, order).double())

    def _tighten(self, rows: Tensor, best: Tensor) -> Tensor:
        limit = best.amax(1)
        if not self._is_exact:
            limit += self._error * (take(self._queries.norms, rows) + limit) + RESOLUTION
        self._best.index_copy_(0, rows, best)
        self._limit.index_copy_(0, rows, limit)
        return limit

    def _hold(self, row: Tensor, column: Tensor, distance: Tensor) -> None:
        self._found.append((row, column, distance))
        self._held += len(row)
        if self._held > 2 * self._held_after_pruning + (1 << 20):
            self._found = [self._prune()]
            self._held = self._held_after_pruning = len(self._found[0][0])

    def _prune(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._within_bounds(*(torch.cat(part) for part in zip(*self._found, strict=True)))

    def _within_bounds(
        self, row: Tensor, column: Tensor, distance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        kept = where(distance <= take(self._limit, row))
        return take(row, kept), take(column, kept), take(distance, kept)
