"""Distances between zero-padded segments, tile by tile, without the padding.

Rows come sorted by length. A band of rows is compared only over its own width, and the rest of each
longer column adds its norm. Euclidean distances stay squared, which keeps their order and keeps
whole numbers whole.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.ops.ragged import Ragged, take, where

Metric = Literal["cityblock", "euclidean"]

LANE = 32  # tiles come in multiples of this many rows and columns, filled up with infinity
RESOLUTION = 2.0**-24  # fractional distances are rounded to this, so that equal ones compare equal
_STRIP = 512  # rows in a tile, at most
_VECTOR = 16  # floats that a CPU handles at once: narrower bands save nothing
_PAIR_SAMPLES = 1 << 17  # in one batch of listed pairs


class Tile(NamedTuple):
    row: int  # the first row
    column: int  # the first column
    distances: Tensor  # [rows, columns]


class Operand:
    """Length-sorted vectors, made ready for one metric on one device.

    Attributes:
        size: The number of rows, rounded up to whole lanes.
        exact_norms: ``[rows]``, each row's distance from zero, in float64.
        norms: ``[size]``, the same in the type and on the device of the tiles.
        is_exact: Whether tiles hold whole numbers without any rounding error.
    """

    def __init__(self, vectors: Ragged, metric: Metric, device: torch.device) -> None:
        self.vectors, self.metric = vectors, metric
        # The matrix product cancels large terms, so Euclidean distances need the wider type.
        dtype = torch.float32 if metric == "cityblock" else torch.float64
        self.device = device if dtype == torch.float32 else vectors.values.device
        self.lengths: list[int] = vectors.lengths.tolist()
        self.size = _round_up(len(vectors), LANE)
        self.exact_norms = vectors.sum(_magnitude(vectors.values, metric))
        filler = (0, self.size - len(vectors))
        self.norms = pad(self.exact_norms, filler).to(dtype).to(self.device)
        self._starts = pad(vectors.starts, filler).to(self.device)
        self._lengths = pad(vectors.lengths, filler).to(self.device)
        self._exact_values = pad(vectors.values, (0, self.width(self.size)))
        self._values = self._exact_values.to(dtype).to(self.device)
        is_whole = not bool(vectors.values.frac().any())
        self.is_exact = is_whole and 2 * float(self.exact_norms.max()) * torch.finfo(dtype).eps < 1

    def __len__(self) -> int:
        return len(self.lengths)

    def width(self, stop: int) -> int:
        """The samples that hold every row before ``stop``."""
        return _round_up(self.lengths[min(stop, len(self)) - 1], _VECTOR)

    def head(self, rows: slice, width: int) -> Tensor:
        """``[rows, width]``: the rows cut or padded to ``width``."""
        if self.lengths[rows.start] >= width and rows.stop <= len(self):
            return take(self._values.unfold(0, width, 1), self._starts[rows])
        return _windows(self._values, self._starts[rows], self._lengths[rows], width)

    def exact_head(self, rows: Tensor, width: int) -> Tensor:
        starts, lengths = take(self.vectors.starts, rows), take(self.vectors.lengths, rows)
        return _windows(self._exact_values, starts, lengths, min(width, self.width(self.size)))

    def bands(self, rows: slice) -> list[slice]:
        """Split rows so that a band's longest row is not much longer than its shortest."""
        edges = [rows.start]
        while (first := edges[-1]) < rows.stop:
            alike = bisect_right(self.lengths, 2 * self.width(first + 1))
            edges.append(min(_round_up(alike, LANE), rows.stop))
        return [slice(*edge) for edge in pairwise(edges)]


def _windows(values: Tensor, starts: Tensor, lengths: Tensor, width: int) -> Tensor:
    # Both the samples and their masks are copied as whole rows, which is far cheaper than indexing.
    masks = pad(values.new_ones(width), (0, width)).unfold(0, width, 1)
    windows = take(values.unfold(0, width, 1), starts)
    return windows.mul_(take(masks, (width - lengths).clamp_(min=0)))


def cross_tiles(queries: Operand, references: Operand, chunk: int) -> Iterator[Tile]:
    """Every query against every reference, at most ``chunk`` columns at a time."""
    for rows in _split(0, queries.size, min(chunk, _STRIP)):
        for columns in _split(0, references.size, chunk):
            yield _tile(queries, rows, references, columns)


def self_tiles(operand: Operand, chunk: int) -> Iterator[Tile]:
    """Every pair of rows once: the upper triangle, with infinity on and below the diagonal.

    Long rows come first, so that a row meets those of its own length before the shorter ones.
    """
    height = min(chunk, _STRIP, operand.size)
    lower = operand.norms.new_full((height, height), torch.inf).tril_()  # adding it beats a mask
    for block in reversed(_split(0, operand.size, chunk)):
        strips = _split(block.start, block.stop, height)[::-1]
        triangle = _Triangle(operand, block) if _prefers_pdist(operand) else None
        for rows in strips:
            columns = slice(rows.start, block.stop)
            tile = triangle.tile(rows) if triangle else _tile(operand, rows, operand, columns)
            side = len(tile.distances)
            tile.distances[:, :side] += lower[:side, :side]
            yield tile
        for rows in strips:
            for columns in _split(block.stop, operand.size, chunk):
                yield _tile(operand, rows, operand, columns)


def _tile(left: Operand, rows: slice, right: Operand, columns: slice) -> Tile:
    distances = left.norms.new_empty(rows.stop - rows.start, columns.stop - columns.start)
    for band in left.bands(rows):
        first = max(columns.start, band.start) if left is right else columns.start
        distances[_shift(band, rows.start), : first - columns.start] = torch.inf
        # Very wide rows take fewer columns at a time, so that their heads stay tile-sized.
        step = _round_up(_STRIP * 4096 // left.width(band.stop) + 1, LANE)
        for part in _split(first, columns.stop, step):
            out = distances[_shift(band, rows.start), _shift(part, columns.start)]
            _fill_distances(left, band, right, part, out)
    return _without_filler(Tile(rows.start, columns.start, distances), left, right)


def _fill_distances(
    left: Operand, rows: slice, right: Operand, columns: slice, out: Tensor
) -> None:
    rows = slice(rows.start, min(rows.stop, len(left)))
    width = min(left.width(rows.stop), right.width(columns.stop))
    a, b, out = left.head(rows, width), right.head(columns, width), out[: rows.stop - rows.start]
    a_norm, b_norm = left.norms[rows, None], right.norms[columns, None]
    if left.metric == "euclidean":
        a = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], dim=1)
        torch.mm(a, torch.cat([b, torch.ones_like(b_norm), b_norm], dim=1).T, out=out)
        return
    b_tail = _tail(b_norm, b).T
    if _prefers_pdist(left) and len(a) >= _STRIP // 4:
        # Half of what pdist computes here is wasted, and it is still the faster.
        for part in _split(0, len(b), len(a)):
            both = torch.cat([a, b[part]])
            heads = _unpack(torch.pdist(both, p=1), len(both), slice(0, len(a)), len(a))
            torch.add(heads, b_tail[:, part], out=out[:, part])
    else:
        torch.add(torch.cdist(a, b, p=1), b_tail, out=out)
    if width < left.width(rows.stop):
        out += _tail(a_norm, a)


def _tail(norms: Tensor, heads: Tensor) -> Tensor:
    return norms - heads.abs().sum(dim=1, keepdim=True)


def _prefers_pdist(operand: Operand) -> bool:
    # On a CPU, pdist is vectorised and cdist is not. MPS has no pdist.
    return operand.metric == "cityblock" and operand.device.type == "cpu"


class _Triangle:
    """Cityblock distances within a block of rows, from pdist, with no pair computed twice.

    The pairs among the last rows are the end of pdist's output. So the first samples of all rows go
    through one call, and each further call adds the next samples of the rows that reach them.
    """

    def __init__(self, operand: Operand, block: slice) -> None:
        self._operand, self._block = operand, block
        self._tails: list[tuple[slice, Tensor]] = []  # what columns add to each band of rows
        start, covered = block.start, 0
        while start < block.stop:
            # Each call has a cost for each pair, so it should finish a good third of the rows.
            width = operand.width(start + 1 + (min(block.stop, len(operand)) - start) // 3)
            heads = operand.head(slice(start, block.stop), width)
            pairs = torch.pdist(heads[:, covered:], p=1)
            if covered:
                self._condensed[-len(pairs) :] += pairs
            else:
                self._condensed: Tensor = pairs
            stop = min(bisect_right(operand.lengths, width), block.stop)
            if stop >= min(len(operand), block.stop) - 1:  # a last row alone has no pairs left
                stop = block.stop
            tails = _tail(operand.norms[start : block.stop, None], heads).T
            self._tails.append((slice(start, stop), tails))
            start, covered = stop, width

    def tile(self, rows: slice) -> Tile:
        block = self._block
        local = _shift(rows, block.start)
        distances = _unpack(self._condensed, block.stop - block.start, local, local.start)
        for band, tails in self._tails:
            first, stop = max(band.start, rows.start), min(band.stop, rows.stop)
            if first < stop:
                within = distances[first - rows.start : stop - rows.start, first - rows.start :]
                within += tails[:, first - band.start :]
        return _without_filler(
            Tile(rows.start, rows.start, distances), self._operand, self._operand
        )


def _unpack(condensed: Tensor, size: int, rows: slice, column: int) -> Tensor:
    """``square[rows, column:]`` from pdist's output. Only entries above the diagonal are valid."""
    row = torch.arange(rows.start, rows.stop, device=condensed.device)
    first = row * (2 * size - row - 3) // 2 + column - 1
    block = take(condensed.unfold(0, size - column, 1), first.clamp(min=0))
    if column == 0:  # the first row's window would begin before the start
        block[0, 1:] = condensed[: size - 1]
    return block


def _without_filler(tile: Tile, left: Operand, right: Operand) -> Tile:
    tile.distances[len(left) - tile.row :] = torch.inf
    tile.distances[:, len(right) - tile.column :] = torch.inf
    return tile


def pair_distances(left: Operand, rows: Tensor, right: Operand, columns: Tensor) -> Tensor:
    """``[pairs]``: from ``left[rows[i]]`` to ``right[columns[i]]``, term by term in float64."""
    longer = take(left.vectors.lengths, rows).maximum(take(right.vectors.lengths, columns))
    octave = (longer.clamp_(min=_VECTOR).float() - 0.5).log2_().ceil_().long()
    result = left.exact_norms.new_empty(len(rows))
    for power in where(torch.bincount(octave) > 0).tolist():
        for pairs in where(octave == power).split(max(_PAIR_SAMPLES >> power, 1)):
            a = left.exact_head(take(rows, pairs), 1 << power)
            b = right.exact_head(take(columns, pairs), 1 << power)
            a, b = (a, b) if a.shape[1] >= b.shape[1] else (b, a)
            a[:, : b.shape[1]] -= b
            result.index_copy_(0, pairs, _magnitude(a, left.metric).sum(1))
    return result.div_(RESOLUTION).round_().mul_(RESOLUTION)


def _magnitude(values: Tensor, metric: Metric) -> Tensor:
    return values.abs() if metric == "cityblock" else values * values


def _split(start: int, stop: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def _shift(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


def _round_up(number: int, step: int) -> int:
    return -(-number // step) * step
