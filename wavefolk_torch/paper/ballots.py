"""Each segment's ballot: its nearest neighbours by their labels, with ties treated exactly.

Equal reference segments are never listed one by one. An entry of the register stands for all the
copies of one segment that bear one label, and a line of a ballot names one entry. The neighbours at
one distance are a tie, and occupy a range of ranks together.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.devices import plan_for
from wavefolk_torch.ops.ragged import (
    Ragged,
    batches,
    count_by,
    run_starts,
    spans,
    sum_by,
    take,
    where,
)
from wavefolk_torch.paper.search.plain import Neighbours
from wavefolk_torch.paper.search.rows import Rows
from wavefolk_torch.paper.segments import Distinct


@dataclass(frozen=True)
class Voters:
    """The segments of some query melodies. All tensors are ``[voters]``, in order of melody."""

    rows: Rows
    row: Tensor  # in ``rows``
    melody: Tensor
    set: Tensor
    group: Tensor | None


class Register:
    """How many copies of each distinct reference segment bear each label, in all and by group.

    ``labels`` and ``groups`` are ``[segments]``.
    """

    def __init__(self, distinct: Distinct, labels: Tensor, groups: Tensor | None = None) -> None:
        self.span = span = int(labels.max()) + 1
        keys, entry, self.copies = (distinct.of_segment * span + labels).unique(
            return_inverse=True, return_counts=True
        )
        self.labels = Ragged(keys % span, count_by(keys // span, len(distinct.set_of)))
        self.n_segments = len(labels)
        self._set_of = distinct.set_of
        # Each pair of a group and an entry that occurs, as group * entries + entry, and its copies.
        in_group = entry[:0] if groups is None else groups * len(keys) + entry
        self.by_group = (
            (in_group, in_group) if groups is None else in_group.unique(return_counts=True)
        )

    @cached_property
    def entries_by_label(self) -> Ragged:
        """A row for each set and label: row ``set * span + label``."""
        key = take(self._set_of * self.span, self.labels.row) + self.labels.values
        return Ragged(key.argsort(), count_by(key, (int(self._set_of[-1]) + 1) * self.span))

    def copies_in_group(self, entries: Tensor, groups: Tensor) -> Tensor:
        keys, counts = self.by_group
        wanted = groups * len(self.copies) + entries
        place = torch.searchsorted(keys, wanted).clamp_(max=len(keys) - 1)
        return take(counts, place) * (take(keys, place) == wanted)

    def lines_per_row(self, neighbours: Neighbours) -> Tensor:
        """``[query rows]``: the size of each row's ballot."""
        return neighbours.columns.sum(take(self.labels.lengths, neighbours.columns.values))


@dataclass(frozen=True)
class Ballots:
    """Lines in order of voter and distance. All tensors are ``[lines]``."""

    voter: Tensor
    label: Tensor
    distance: Tensor
    copies: Tensor
    closer: Tensor  # neighbours at a smaller distance
    through: Tensor  # neighbours at a smaller or the same distance


def fill_ballots(neighbours: Neighbours, voters: Voters, register: Register, depth: int) -> Ballots:
    """Each voter's ``depth`` nearest, with ties. No copy from its own group is among them."""
    if loops := ballot_loops(voters, register, depth):
        return _fill_in_a_loop(loops, neighbours, voters, register, depth)
    budget = plan_for(voters.row.device).ballot_lines  # one long melody can have millions of pairs
    parts = [
        _fill(neighbours, voters, part, register, depth)
        for part in batches(take(neighbours.columns.lengths, voters.row), budget)
    ]
    return Ballots(*(torch.cat(field) for field in zip(*parts, strict=True)))


def _fill(
    neighbours: Neighbours, voters: Voters, part: slice, register: Register, depth: int
) -> list[Tensor]:
    columns, rows = neighbours.columns, voters.row[part]
    voter, pair = spans(take(columns.starts, rows), take(columns.lengths, rows))
    column = take(columns.values, pair)
    labels = register.labels
    which, entry = spans(take(labels.starts, column), take(labels.lengths, column))
    voter, copies = take(voter, which), take(register.copies, entry)
    distance = take(neighbours.distances, take(pair, which))
    if voters.group is not None:
        copies -= register.copies_in_group(entry, take(voters.group[part], voter))

    tie = run_starts(voter, distance).cumsum(0) - 1
    in_tie = sum_by(tie, copies, len(tie))
    per_voter = sum_by(voter, copies, len(rows))
    through = take(in_tie.cumsum(0), tie) - take(per_voter.cumsum(0) - per_voter, voter)
    closer = through - take(in_tie, tie)
    kept = where((closer < depth) & (copies > 0))
    label = take(labels.values, entry)
    fields = voter + part.start, label, distance, copies, closer, through
    return [take(field, kept) for field in fields]


def ballot_loops(voters: Voters, register: Register, depth: int) -> ModuleType | None:
    """The compiled loops, if these ballots are worth them."""
    lines = len(voters.row) * min(depth, len(register.copies))
    return loops_for(__package__, voters.row.device, lines)


def loop_inputs(neighbours: Neighbours, voters: Voters, register: Register) -> tuple[Any, ...]:
    """The first arguments of both loops. Without groups, their arrays are empty."""
    columns, labels = neighbours.columns, register.labels
    groups = voters.row[:0] if voters.group is None else voters.group
    return (
        as_arrays(voters.row, groups, voters.melody),
        as_arrays(columns.starts, columns.lengths, columns.values, neighbours.distances),
        as_arrays(labels.starts, labels.lengths, labels.values, register.copies),
        as_arrays(*register.by_group),
    )


def _fill_in_a_loop(
    loops: ModuleType, neighbours: Neighbours, voters: Voters, register: Register, depth: int
) -> Ballots:
    inputs = loop_inputs(neighbours, voters, register)
    room = plan_for(voters.row.device).ballot_lines
    while True:
        lines, distance = voters.row.new_empty(5, room), neighbours.distances.new_empty(room)
        if (count := loops.fill_ballots(*inputs, depth, *as_arrays(lines, distance))) <= room:
            break
        room = count  # one long melody, or many neighbours that tie
    voter, label, copies, closer, through = lines[:, :count]
    return Ballots(voter, label, distance[:count], copies, closer, through)
