"""Distinct segments made ready for searching, and the lower bounds on their distances.

A segment's sketch holds its sum over each block of four samples. By the triangle inequality, two
sketches are never further apart than their segments. A contour seldom turns within a block, so
they are not much closer either. Past the end of the shorter segment, the distance is just the norm
of what is left of the longer one: its tail.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from wavefolk_torch.ops.ragged import Ragged, count_up, take, where
from wavefolk_torch.paper.search.distances import PIECE, POWER, Metric, Pieces

BLOCK = 4  # samples
BLOCKS = PIECE // BLOCK  # in a piece
_MAX_SKETCHED = 16  # pieces
_ROUNDING = 2.0**-14  # relative; more than float32 can lose in a sum over a sketch

# From the distance between two sketches to a bound on that between their segments.
SKETCH_SCALE: dict[Metric, float] = {"cityblock": 1, "euclidean": 1 / BLOCK}


class Rows:
    """Distinct segments in one or more sets, end to end. Within a set, the shortest come first.

    Attributes:
        spans: The rows of each set.
        device: Where bounds are computed, in float32. Distances are float64, beside ``pieces``.
        trees: A place for each set's k-d tree, so that it is built once.
    """

    def __init__(self, vectors: Ragged, sizes: Sequence[int], device: torch.device) -> None:
        self.pieces, self.device = Pieces(vectors), device
        self.spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.trees: dict[int, Any] = {}
        self._piece_norms: dict[Metric, Tensor] = {}
        self._tails: dict[Metric, Tensor] = {}

    def __len__(self) -> int:
        return len(self.pieces.count)

    def _leading(self) -> Tensor:
        return self.pieces.leading(count_up(self.pieces.count), _MAX_SKETCHED).view(-1)

    @cached_property
    def sketch(self) -> Tensor:
        """``[rows, blocks]``, of the first 256 samples."""
        table = self.pieces.single
        sums = (table.view(-1, BLOCK) @ table.new_ones(BLOCK)).view(-1, BLOCKS)
        return take(sums, self._leading()).view(len(self), -1).to(self.device)

    def piece_norms(self, metric: Metric) -> Tensor:
        """``[pieces]``, in float32, squared if Euclidean."""
        if metric not in self._piece_norms:
            norms = torch.linalg.vector_norm(self.pieces.single, POWER[metric], dim=1)
            self._piece_norms[metric] = norms.pow_(POWER[metric])
        return self._piece_norms[metric]

    def tails(self, metric: Metric) -> Tensor:
        """``[rows, pieces + 1]``: the norm from each sketched piece on, squared if Euclidean.

        The first column is the whole norm. The last is 0, for queries that outlast their sketch.
        """
        if metric not in self._tails:
            own = self.piece_norms(metric).double()
            norm = Ragged(own, self.pieces.count + 1).sum(own)
            passed = take(own, self._leading()).view(len(self), -1).cumsum_(1)[:, :-1]
            tails = own.new_zeros(len(self), _MAX_SKETCHED + 1, dtype=torch.float32)
            tails[:, 0], tails[:, 1:-1] = norm, passed.neg_().add_(norm[:, None])
            self._tails[metric] = tails.to(self.device)
        return self._tails[metric]

    def with_room(self, limit: Tensor, rows: Tensor, metric: Metric) -> Tensor:
        """What a bound of ``rows`` may come to in float32, if the distance is within ``limit``."""
        limit = limit.float().to(self.device)
        norm = self.tails(metric)[rows.to(self.device), 0]
        return limit + _ROUNDING * (limit + norm) + 1e-6


def may_be_within(
    limit: Tensor, left: Rows, rows: Tensor, right: Rows, columns: Tensor, metric: Metric
) -> Tensor:
    """The places of the pairs that neither their norms nor their sketches put beyond ``limit``."""
    reach, power = left.with_room(limit, rows, metric), POWER[metric]
    sides = (left, rows.to(left.device)), (right, columns.to(left.device))
    a, b = (take(side.tails(metric)[:, 0] ** (1 / power), chosen) for side, chosen in sides)
    near = where(a.sub_(b).abs_().pow_(power) <= reach)
    a, b = (take(side.sketch, take(chosen, near)) for side, chosen in sides)
    bounds = a.sub_(b).abs_().pow_(power).sum(1) * SKETCH_SCALE[metric]
    return near[bounds <= take(reach, near)].to(rows.device)
