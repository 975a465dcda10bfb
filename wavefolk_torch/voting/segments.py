"""Cutting signals into segments, and finding the distinct ones."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wavefolk_torch.ops.ragged import Ragged, count_up, spans, take, where


@dataclass(frozen=True)
class Segments:
    """Segments in order of melody and time. They compare as if padded with zeros at the end."""

    vectors: Ragged  # float64, one row per segment
    melody: Tensor  # [segments]
    start: Tensor  # [segments], the first sample in the melody's signal

    def __len__(self) -> int:
        return len(self.melody)


@dataclass(frozen=True)
class Distinct:
    """The distinct segments, shortest first, in an order that only their values decide."""

    vectors: Ragged
    digest: Tensor  # [distinct]
    of_segment: Tensor  # [segments], each segment's row in ``vectors``


def cut(signals: Ragged, boundaries: Tensor) -> Segments:
    """Start a new segment at every sample that ``boundaries`` ``[total]`` marks."""
    first = where(boundaries.index_fill(0, signals.starts, True))
    lengths = first.diff(append=first.new_tensor([len(boundaries)]))
    vectors = Ragged(signals.values, lengths)
    return Segments(vectors, take(signals.row, first), take(signals.position, first))


def subtract_means(segments: Segments) -> Segments:
    vectors = segments.vectors
    length = take(vectors.lengths, vectors.row)
    total = take(vectors.sum(vectors.values), vectors.row)
    # One division of exact integers gives the same bits for the same segment in any key.
    centred = vectors.like((vectors.values * length - total) / length)
    return Segments(centred, segments.melody, segments.start)


def find_distinct(vectors: Ragged) -> Distinct:
    """Merge equal rows, by a 64-bit digest to which trailing zeros add nothing."""
    weights = scramble(torch.arange(1, int(vectors.lengths.max()) + 1, device=vectors.row.device))
    fixed_point = (vectors.values * (2**32 + 15)).round_().long()
    digests = vectors.sum(fixed_point * take(weights | 1, vectors.position))
    digest, inverse = digests.unique(return_inverse=True)

    def least(values: Tensor) -> Tensor:
        return torch.empty_like(digest).scatter_reduce_(
            0, inverse, values, "amin", include_self=False
        )

    lengths, order = least(vectors.lengths).sort(stable=True)
    samples = spans(take(least(vectors.starts), order), lengths)[1]
    rank = torch.empty_like(order).scatter_(0, order, count_up(order))
    return Distinct(
        Ragged(take(vectors.values, samples), lengths), take(digest, order), take(rank, inverse)
    )


def scramble(keys: Tensor) -> Tensor:
    """Mix int64 keys into random-looking ones, alike on every device (SplitMix64)."""
    keys = keys * -7046029254386353131
    for shift, multiplier in ((30, -4658895280553007687), (27, -7723592293110705685), (31, 1)):
        keys = (keys ^ ((keys >> shift) & ((1 << 64 - shift) - 1))) * multiplier
    return keys
