"""Rows of unequal length, packed end to end."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Ragged:
    values: Tensor  # [total, ...]
    lengths: Tensor  # [rows]

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def starts(self) -> Tensor:
        """``[rows]``: where each row begins in ``values``."""
        return starts_of(self.lengths)

    @cached_property
    def row(self) -> Tensor:
        """``[total]``: the row of each value."""
        return torch.repeat_interleave(self.lengths, output_size=len(self.values))

    @cached_property
    def position(self) -> Tensor:
        """``[total]``: the place of each value in its row."""
        return count_up(self.values) - take(self.starts, self.row)

    def like(self, values: Tensor) -> "Ragged":
        """Other values in the same rows."""
        twin = Ragged(values, self.lengths)
        vars(twin).update((k, v) for k, v in vars(self).items() if k != "values")
        return twin

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Ragged":
        return Ragged(self.values.to(dtype=dtype).to(device), self.lengths.to(device))

    def select(self, rows: Tensor) -> "Ragged":
        lengths = self.lengths[rows]
        return Ragged(take(self.values, spans(self.starts[rows], lengths)[1]), lengths)

    def sum(self, values: Tensor) -> Tensor:
        """``[total, ...]`` to ``[rows, ...]``: the sum over each row."""
        return sum_by(self.row, values, len(self))

    def max(self, values: Tensor) -> Tensor:
        """``[total]`` to ``[rows]``: the maximum over each row."""
        empty = values.new_zeros(len(self))
        return empty.scatter_reduce_(0, self.row, values, "amax", include_self=False)

    def cumsum(self) -> Tensor:
        """``[total]``: the running sum within each row, to 2**-32, whatever the other rows hold."""
        steps = (self.values * 2**32).round().long()
        running = steps.cumsum(0)
        before = take(take(running - steps, self.starts), self.row)
        return (running - before).to(self.values.dtype) / 2**32

    def padded(self, fill: float | Tensor = 0.0) -> Tensor:
        """``[rows, longest, ...]``: each row filled at its end to the length of the longest."""
        place = torch.arange(int(self.lengths.max()), device=self.values.device)
        index = (self.starts[:, None] + place).clamp_(max=len(self.values) - 1)
        inside = place < self.lengths[:, None]
        inside = inside.view(*inside.shape, *[1] * (self.values.ndim - 1))
        return torch.where(inside, self.values[index], fill)


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]`` for a flat index, in a form that is several times faster on a CPU."""
    return values.index_select(0, index)


def where(mask: Tensor) -> Tensor:
    """The indices at which a flat mask holds."""
    return mask.nonzero().squeeze(1)


def count_up(like: Tensor) -> Tensor:
    return torch.arange(len(like), device=like.device)


def starts_of(lengths: Tensor) -> Tensor:
    return lengths.cumsum(0) - lengths


def sum_by(index: Tensor, values: Tensor, size: int) -> Tensor:
    return values.new_zeros(size, *values.shape[1:]).index_add_(0, index, values)


def spans(starts: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Expand the ranges ``[start, start + length)``: for each element, its range and its value."""
    which = torch.repeat_interleave(lengths)
    return which, count_up(which) + take(starts - starts_of(lengths), which)


def run_starts(*keys: Tensor) -> Tensor:
    """A mask of the places where any of the flat ``keys`` differs from its predecessor."""
    changed = torch.zeros_like(keys[0], dtype=torch.bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def batches(costs: Tensor, budget: int) -> Iterator[slice]:
    """Consecutive slices of items, each costing at most ``budget`` plus its last item."""
    sizes = (starts_of(costs) // budget).unique_consecutive(return_counts=True)[1]
    start = 0
    for size in sizes.tolist():
        yield slice(start, start + size)
        start += size
