"""Which groups hold copies of which distinct segments, for a search that leaves groups out.

Equal segments are searched once, as one row, but each copy leaves out its own group. So a row's
neighbours must be enough for k copies to be left, whichever of the groups that hold it goes.
"""

import torch
from torch import Tensor

from wavefolk_torch.ops.ragged import Ragged, count_by


class Holders:
    """Segment i is a copy of ``rows[i]`` in ``groups[i]``.

    Attributes:
        groups: For each row, the groups that hold a copy.
        owner: ``[rows]``, the group that holds all copies, or -1 if there are several.
        copies: ``[rows]``.
        spare: ``[rows]``, the copies that are left whichever group goes.
    """

    def __init__(self, rows: Tensor, groups: Tensor, size: int) -> None:
        self.group_count = int(groups.max()) + 1
        self._held, held_copies = (rows * self.group_count + groups).unique(return_counts=True)
        row, group = self._held // self.group_count, self._held % self.group_count
        self.groups, self.copies = Ragged(group, count_by(row, size)), count_by(rows, size)
        most = torch.zeros_like(self.copies).scatter_reduce_(0, row, held_copies, "amax")
        self.spare = self.copies - most
        self.owner = torch.zeros_like(most).scatter_(0, row, group).masked_fill_(self.spare > 0, -1)

    def sure_copies(self, rows: Tensor, columns: Tensor) -> Tensor:
        """``[rows, n]``: the copies of ``columns`` that are left whichever group of a row goes."""
        owner = self.owner[columns]
        key = rows[:, None] * self.group_count + owner
        place = torch.searchsorted(self._held, key).clamp_(max=len(self._held) - 1)
        is_at_risk = (self._held[place] == key) | (owner < 0)
        return torch.where(is_at_risk, self.spare[columns], self.copies[columns])
