"""Cutting signals into segments, and finding the distinct ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from wavefolk_torch.ops.devices import parallel_map, plan_for
from wavefolk_torch.ops.ragged import Ragged, batches, count_up, run_starts, spans, take, where


@dataclass(frozen=True)
class Segments:
    """Segments in order of melody and time. They compare as if padded with zeros at the end.

    Several sets, cut from the same melodies in different ways, may lie end to end. The melodies
    are then counted on: melody m of set s is ``s * melodies + m``.
    """

    vectors: Ragged  # float64, one row per segment
    melody: Tensor  # [segments]
    start: Tensor  # [segments], the first sample in the melody's signal
    melodies: int
    sets: int

    def __len__(self) -> int:
        return len(self.melody)


@dataclass(frozen=True)
class Distinct:
    """Each set's distinct segments, shortest first, in an order that only their values decide."""

    digest: Tensor  # [distinct]
    set_of: Tensor  # [distinct]
    of_segment: Tensor  # [segments], each segment's row among them


def in_parts(function: Callable[[Ragged], Tensor], rows: Ragged) -> Tensor:
    """``function(rows)``, a few rows at a time, so that its steps stay small in memory."""
    device = rows.values.device
    if len(rows.values) <= (size := plan_for(device).signal_samples):
        return function(Ragged(rows.values, rows.lengths))
    lengths = [rows.lengths[some] for some in batches(rows.lengths, size)]
    parts = list(
        zip(rows.values.split([int(some.sum()) for some in lengths]), lengths, strict=True)
    )
    return torch.cat(list(parallel_map(lambda part: function(Ragged(*part)), parts, device)), -1)


def cut(signals: Ragged, boundaries: Tensor, sets: int) -> Segments:
    """Start a new segment at every sample that ``boundaries`` ``[total]`` marks."""
    first = where(boundaries.index_fill(0, signals.starts, True))
    lengths = first.diff(append=first.new_tensor([len(boundaries)]))
    vectors = Ragged(signals.values, lengths)
    melody = torch.searchsorted(signals.starts, first, right=True) - 1
    start = first - take(signals.starts, melody)
    return Segments(vectors, melody, start, len(signals) // sets, sets)


def subtract_means(segments: Segments) -> Segments:
    vectors = segments.vectors
    length = take(vectors.lengths, vectors.row)
    total = take(vectors.sum(vectors.values), vectors.row)
    # One division of exact integers gives the same bits for the same segment in any key.
    centred = vectors.like((vectors.values * length - total) / length)
    return replace(segments, vectors=centred)


def find_distinct(vectors: Ragged, set_of: Tensor) -> tuple[Ragged, Distinct]:
    """Merge the equal rows of each set, by a 64-bit digest to which trailing zeros add nothing."""
    longest = int(vectors.lengths.max())
    weights = scramble(torch.arange(1, longest + 1, device=set_of.device)) | 1
    digests, by_digest = in_parts(partial(_digest, weights=weights), vectors).sort(stable=True)
    is_new = run_starts(digests, take(set_of, by_digest))
    first, merged = where(is_new), is_new.cumsum(0) - 1
    example = take(by_digest, first)
    lengths = torch.empty_like(first).scatter_reduce_(
        0, merged, take(vectors.lengths, by_digest), "amin", include_self=False
    )
    order = lengths.add(take(set_of, example), alpha=longest).argsort(stable=True)
    example, lengths = take(example, order), take(lengths, order)
    rank = torch.empty_like(order).scatter_(0, order, count_up(order))
    starts = take(vectors.starts, example)
    parts = batches(lengths, plan_for(set_of.device).signal_samples)
    values = [take(vectors.values, spans(starts[some], lengths[some])[1]) for some in parts]
    rows = Ragged(torch.cat(values), lengths)
    of_segment = torch.empty_like(merged).scatter_(0, by_digest, take(rank, merged))
    return rows, Distinct(take(digests, take(first, order)), take(set_of, example), of_segment)


def _digest(vectors: Ragged, weights: Tensor) -> Tensor:
    terms = (vectors.values * (2**32 + 15)).round_().long().mul_(take(weights, vectors.position))
    running = take(terms.cumsum_(0), vectors.starts + vectors.lengths - 1)
    return running.diff(prepend=running.new_zeros(1))


def scramble(keys: Tensor) -> Tensor:
    """Mix int64 keys into random-looking ones, alike on every device (SplitMix64)."""
    keys = keys * -7046029254386353131
    for shift, multiplier in ((30, -4658895280553007687), (27, -7723592293110705685), (31, 1)):
        keys = (keys ^ ((keys >> shift) & ((1 << 64 - shift) - 1))) * multiplier
    return keys
