"""Rows of unequal length, packed end to end."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.threads import parallel_map


@dataclass(frozen=True)
class Ragged:
    """The values of all rows end to end, with the length of each row."""

    values: Tensor  # [total, ...]
    lengths: Tensor  # [rows]

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def starts(self) -> Tensor:
        """The place ``[rows]`` at which each row begins in ``values``."""
        return starts_of(self.lengths)

    @cached_property
    def row(self) -> Tensor:
        """The row ``[total]`` of each value."""
        return torch.repeat_interleave(self.lengths, output_size=len(self.values))

    @cached_property
    def position(self) -> Tensor:
        """The place ``[total]`` of each value in its row."""
        return count_up(self.values).sub_(take(self.starts, self.row))

    def like(self, values: Tensor) -> "Ragged":
        """Put other values in the same rows, and keep the indices that are already computed."""
        twin = Ragged(values, self.lengths)
        vars(twin).update((k, v) for k, v in vars(self).items() if k != "values")
        return twin

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Ragged":
        return Ragged(self.values.to(dtype=dtype).to(device), self.lengths.to(device))

    def select(self, rows: Tensor) -> "Ragged":
        """Copy some rows, in the order given."""
        lengths = self.lengths[rows]
        return Ragged(take(self.values, spans(self.starts[rows], lengths)[1]), lengths)

    def sum(self, values: Tensor) -> Tensor:
        """Sum ``[total, ...]`` over each row, into ``[rows, ...]``."""
        return sum_by(self.row, values, len(self))

    def max(self, values: Tensor) -> Tensor:
        """Take the maximum of ``[total]`` over each row, into ``[rows]``."""
        empty = values.new_zeros(len(self))
        return empty.scatter_reduce_(0, self.row, values, "amax", include_self=False)

    def cumsum(self) -> Tensor:
        """Give the running sum within each row, to 2**-32, whatever the other rows hold."""
        steps = (self.values * 2**32).round().long()
        running = steps.cumsum(0)
        before_row = take(running - steps, self.starts)
        return (running - take(before_row, self.row)).to(self.values.dtype) / 2**32

    def padded(self, fill: float | Tensor = 0.0, at_least: int = 0) -> Tensor:
        """Fill each row at its end to the length of the longest, as ``[rows, longest, ...]``."""
        place = torch.arange(max(int(self.lengths.max()), at_least), device=self.values.device)
        index = (self.starts[:, None] + place).clamp_(max=len(self.values) - 1)
        inside = place < self.lengths[:, None]
        inside = inside.view(*inside.shape, *[1] * (self.values.ndim - 1))
        return torch.where(inside, self.values[index], fill)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Give ``values[index]`` for a flat index, in a form that is several times faster on a CPU."""
    return values.index_select(0, index)


def where(mask: Tensor) -> Tensor:
    """List the indices at which a flat mask holds."""
    return mask.nonzero().squeeze(1)


def count_up(like: Tensor) -> Tensor:
    """Number the items of a tensor from 0, on its device."""
    return torch.arange(len(like), device=like.device)


def starts_of(lengths: Tensor) -> Tensor:
    """Give the place at which each row begins, when rows of these lengths lie end to end."""
    return lengths.cumsum(0) - lengths


def sum_by(index: Tensor, values: Tensor, size: int) -> Tensor:
    """Sum the values that have the same ``index``, into ``[size, ...]``."""
    return values.new_zeros(size, *values.shape[1:]).index_add_(0, index, values)


def joined(parts: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    """Join parts that are each a tuple of tensors, field by field."""
    return tuple(torch.cat(column) for column in zip(*parts, strict=True))


def count_by(index: Tensor, size: int) -> Tensor:
    """Count each index as ``bincount`` does. The size is known, so no GPU is waited for."""
    return sum_by(index, torch.ones_like(index), size)


def lexical_order(*keys: Tensor) -> Tensor:
    """Order by each of the whole, non-negative ``keys`` in turn, in one sort if they fit int64."""
    order = count_up(keys[0])
    if not len(order):
        return order
    sizes = [int(top) + 1 for top in torch.stack([key.max().double() for key in keys]).tolist()]
    if math.prod(sizes) < 2**63:
        packed = torch.zeros_like(order)
        for key, size in zip(keys, sizes, strict=True):
            packed.mul_(size).add_(key.long())
        return packed.argsort()
    for key in reversed(keys):
        order = take(order, take(key, order).argsort(stable=True))
    return order


def spans(starts: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Expand the ranges ``[start, start + length)``: for each element, its range and its value."""
    which = torch.repeat_interleave(lengths)
    return which, count_up(which).add_(take(starts - starts_of(lengths), which))


def run_starts(*keys: Tensor) -> Tensor:
    """Mark the places where any of the flat ``keys`` differs from its predecessor."""
    changed = torch.zeros_like(keys[0], dtype=torch.bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def batches(costs: Tensor, budget: int) -> Iterator[slice]:
    """Split items into consecutive slices, each costing at most ``budget`` plus its last item."""
    if not len(costs):
        return
    starts = starts_of(costs)
    last = int(starts[-1])
    if last < budget:
        yield slice(0, len(costs))
        return
    marks = torch.arange(0, last + 1, budget, device=costs.device)
    for start, stop in pairwise([*torch.searchsorted(starts, marks).tolist(), len(costs)]):
        if start < stop:
            yield slice(start, stop)


def in_parts(function: Callable[[Ragged], Tensor], rows: Ragged) -> Tensor:
    """Compute ``function(rows)`` a few rows at a time, so that its steps stay small in memory."""
    device = rows.values.device
    if len(rows.values) <= (size := plan_for(device).signal_samples):
        return function(Ragged(rows.values, rows.lengths))
    lengths = [rows.lengths[some] for some in batches(rows.lengths, size)]
    values = rows.values.split([int(some.sum()) for some in lengths])
    parts = list(zip(values, lengths, strict=True))
    return torch.cat(list(parallel_map(lambda part: function(Ragged(*part)), parts, device)), -1)
