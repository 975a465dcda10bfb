"""The search in tensors: for GPUs, and for jobs on a CPU that are too small to load numba for.

A tile holds the lower bounds from some queries to all references of their set. Each query is first
measured against the few with the lowest bounds, which limits its k-th distance. Only a pair whose
bound is within that limit can be nearer, and those are measured too.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.ops.devices import parallel_map, plan_for
from wavefolk_torch.ops.ragged import joined, take, where
from wavefolk_torch.paper.search.distances import Metric, pair_distances
from wavefolk_torch.paper.search.holders import Holders
from wavefolk_torch.paper.search.rows import BLOCKS, SKETCH_SCALE, Rows

_FAR = 1e30  # the bound of a pair that is not wanted


class _Tile(NamedTuple):
    rows: slice
    columns: slice
    pieces: int  # in its longest query


def search(
    queries: Rows, references: Rows, metric: Metric, k: int, holders: Holders | None
) -> tuple[Tensor, ...]:
    """The row, column and distance of each neighbour, in any order."""
    search_round = partial(_search_round, queries, references, metric, k, holders)
    return joined(list(parallel_map(search_round, [*_rounds(queries, references)], queries.device)))


def _rounds(queries: Rows, references: Rows) -> Iterator[list[_Tile]]:
    """Tiles, in lists whose candidates are measured together."""
    plan, pieces = plan_for(queries.device), queries.pieces.count.tolist()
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
    queries: Rows,
    references: Rows,
    metric: Metric,
    k: int,
    holders: Holders | None,
    tiles: list[_Tile],
) -> tuple[Tensor, ...]:
    def measured(row: Tensor, column: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return row, column, pair_distances(queries.pieces, row, references.pieces, column, metric)

    host, first = queries.pieces.table.device, tiles[0].rows.start
    rows = torch.arange(first, tiles[-1].rows.stop, device=host)
    bounds = [_bounds(queries, references, metric, holders, tile) for tile in tiles]

    picks = min(k + 2 + k // 4, max(tile.shape[1] for tile in bounds))
    picked = torch.cat(list(map(partial(_pop_lowest, picks), tiles, bounds))).to(host)
    place = where(picked.view(-1) >= 0)
    lowest = measured(place // picks + first, take(picked.view(-1), place))
    distances = torch.full_like(picked, torch.inf, dtype=torch.float64)
    distances.view(-1).index_copy_(0, place, lowest[2])
    copies = holders.sure_copies(rows, picked) if holders else torch.ones_like(picked)
    limit = _kth(distances, copies, k).clamp_(max=_FAR / 4)

    reach = queries.with_room(limit, rows, metric).split([len(tile) for tile in bounds])
    others = (cells.to(host) for cells in joined(list(map(_within, tiles, bounds, reach))))
    row, column, distance = joined([lowest, measured(*others)])
    kept = where(distance <= take(limit, row - first))
    return take(row, kept), take(column, kept), take(distance, kept)


def _bounds(
    queries: Rows, references: Rows, metric: Metric, holders: Holders | None, tile: _Tile
) -> Tensor:
    """``[rows, columns]``: the sketches as far as the queries go, plus the references' tails."""
    tails = references.tails(metric)[tile.columns]
    pieces = min(tile.pieces, tails.shape[1] - 1)
    a = queries.sketch[tile.rows, : pieces * BLOCKS]
    b = references.sketch[tile.columns, : pieces * BLOCKS]
    if metric == "cityblock":
        bounds = torch.cdist(a, b, p=1)
    else:
        bounds = torch.cdist(a, b, 2, "use_mm_for_euclid_dist").square_().mul_(SKETCH_SCALE[metric])
    bounds += tails[:, pieces]
    if holders:  # rows that one group holds alone are of no use to each other
        owner = holders.owner.to(bounds.device)
        ours = owner[tile.rows, None]
        bounds.masked_fill_(ours.masked_fill(ours < 0, -2) == owner[tile.columns], _FAR)
    return bounds


def _pop_lowest(picks: int, tile: _Tile, bounds: Tensor) -> Tensor:
    """Take each row's lowest bounds out of the tile: ``[rows, picks]`` columns, or -1."""
    lowest, columns = bounds.topk(min(picks, bounds.shape[1]), largest=False, sorted=False)
    bounds.scatter_(1, columns, _FAR)
    columns = (columns + tile.columns.start).masked_fill_(lowest > _FAR / 2, -1)
    return pad(columns, (0, picks - columns.shape[1]), value=-1)


def _kth(distances: Tensor, copies: Tensor, k: int) -> Tensor:
    """``[rows, n]`` to ``[rows]``: the least distance within which there are k copies."""
    distances, order = distances.sort()
    return distances.masked_fill_(copies.gather(1, order).cumsum(1) < k, torch.inf).amin(1)


def _within(tile: _Tile, bounds: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    row, column = (bounds <= reach[:, None]).nonzero(as_tuple=True)
    return row + tile.rows.start, column + tile.columns.start
