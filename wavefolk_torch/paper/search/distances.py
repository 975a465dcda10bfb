"""Exact distances between zero-padded segments, without the padding.

A segment is stored in pieces of a few samples, and a pair is compared over the pieces of the longer
one. Euclidean distances stay squared, which keeps their order and keeps whole numbers whole.
"""

from functools import cached_property
from itertools import accumulate
from typing import Literal

import torch
from torch import Tensor

from wavefolk_torch.ops.devices import plan_for
from wavefolk_torch.ops.ragged import Ragged, count_by, count_up, starts_of, take

Metric = Literal["cityblock", "euclidean"]

POWER: dict[Metric, int] = {"cityblock": 1, "euclidean": 2}
RESOLUTION = 2.0**-24  # distances are rounded to this, so that equal ones compare equal
PIECE = 16  # samples


def cdist(a: Tensor, b: Tensor, metric: Metric) -> Tensor:
    """Term by term, since the faster form with a matrix product loses digits."""
    return torch.cdist(a, b, POWER[metric], "donot_use_mm_for_euclid_dist")


def rounded(distances: Tensor, metric: Metric, is_whole: bool) -> Tensor:
    """``cdist``'s results, squared if Euclidean, and rounded so that ties are exact."""
    step = 1 if is_whole else RESOLUTION
    return distances.pow(POWER[metric]).div_(step).round_().mul_(step)


class Pieces:
    """Segments in a form in which any pair can be measured.

    Attributes:
        table: ``[pieces, samples]``, in float64. A piece of zeros follows each segment.
        first: ``[segments]``, where each one's pieces begin.
        count: ``[segments]``, how many it has.
    """

    def __init__(self, vectors: Ragged) -> None:
        self.count = (vectors.lengths + (PIECE - 1)) // PIECE
        self.first = starts_of(self.count + 1)
        self.is_whole = not bool(vectors.values.frac().any())
        self.table = vectors.values.new_zeros(int(self.count.sum()) + len(vectors), PIECE)
        used = torch.full_like(count_up(self.table), PIECE)
        ends = self.first + self.count
        used[ends - 1], used[ends] = (vectors.lengths - 1) % PIECE + 1, 0
        self.table.masked_scatter_(count_up(self.table.T) < used[:, None], vectors.values)

    @cached_property
    def single(self) -> Tensor:
        """``table`` in float32, which is enough for picking candidates."""
        return self.table.float()

    def leading(self, segments: Tensor, pieces: int) -> Tensor:
        """``[segments, pieces]``: each one's first pieces in ``table``, then its piece of zeros."""
        first = take(self.first, segments)[:, None]
        if pieces == 1:  # as for most segments
            return first
        piece = torch.arange(pieces, device=segments.device)
        return piece.minimum(take(self.count, segments)[:, None]).add_(first)

    def padded(self, segments: Tensor, pieces: int) -> Tensor:
        """``[segments, 1, samples]``."""
        return take(self.table, self.leading(segments, pieces).view(-1)).view(len(segments), 1, -1)


def pair_distances(
    left: Pieces, rows: Tensor, right: Pieces, columns: Tensor, metric: Metric
) -> Tensor:
    """``[pairs]``: from ``left[rows[i]]`` to ``right[columns[i]]``, in float64."""
    plan, result = plan_for(rows.device), left.table.new_empty(len(rows))
    # Pairs of about one length are measured together.
    longer = take(left.count, rows).maximum(take(right.count, columns))
    classes = torch.searchsorted(longer.new_tensor(plan.length_classes), longer)
    sizes = count_by(classes, len(plan.length_classes)).tolist()
    order = classes.byte().argsort(stable=True)
    for pieces, size, end in zip(plan.length_classes, sizes, accumulate(sizes), strict=True):
        step = max(plan.pair_pieces // pieces, 1)
        for start in range(end - size, end, step):
            pairs = order[start : min(start + step, end)]
            a = left.padded(take(rows, pairs), pieces)
            b = right.padded(take(columns, pairs), pieces)
            result.index_copy_(0, pairs, cdist(a, b, metric).view(-1))
    return rounded(result, metric, left.is_whole and right.is_whole)
