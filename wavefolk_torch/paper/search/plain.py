"""The definition of the search, which the tests hold the fast ones to."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.ops.ragged import Ragged
from wavefolk_torch.paper.search.distances import Metric, cdist, rounded


@dataclass(frozen=True)
class Neighbours:
    """For each query row, at least its k nearest and all that tie with them, nearest first."""

    columns: Ragged  # one row of reference indices per query
    distances: Tensor  # float64, beside ``columns.values``; squared if Euclidean


def plain_search(queries: Ragged, references: Ragged, metric: Metric) -> Neighbours:
    """Every reference for every query, from ``cdist`` on rows padded to the longest."""
    width = int(max(queries.lengths.max(), references.lengths.max()))
    a, b = (pad(x, (0, width - x.shape[1])) for x in (queries.padded(), references.padded()))
    is_whole = not (a.frac().any() or b.frac().any())
    distances, columns = rounded(cdist(a, b, metric), metric, is_whole).sort(stable=True)
    lengths = torch.full_like(queries.lengths, len(references))
    return Neighbours(Ragged(columns.view(-1), lengths), distances.view(-1))
