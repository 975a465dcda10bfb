"""Each segment's ballot: its nearest neighbours by their labels, with ties treated exactly.

Equal reference segments are never listed one by one. A ballot line stands for all the copies of one
segment that bear one label, and the neighbours at one distance occupy a range of ranks together.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.plan import plan_for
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
from wavefolk_torch.voting.search.plain import Neighbours
from wavefolk_torch.voting.search.rows import Rows
from wavefolk_torch.voting.segments import Distinct

_SECONDS_PER_LINE = 100e-9  # that filling a ballot takes in tensors on a CPU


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
        keys, line, self.copies = (distinct.of_segment * span + labels).unique(
            return_inverse=True, return_counts=True
        )
        self.labels = Ragged(keys % span, count_by(keys // span, len(distinct.set_of)))
        self.segments, self._set_of = len(labels), distinct.set_of
        # Each pair of a group and a line that occurs, as group * lines + line, and its copies.
        in_group = line[:0] if groups is None else groups * len(keys) + line
        self.by_group = (
            (in_group, in_group) if groups is None else in_group.unique(return_counts=True)
        )

    @cached_property
    def lines_by_label(self) -> Ragged:
        """A row for each set and label: row ``set * span + label``."""
        key = take(self._set_of * self.span, self.labels.row) + self.labels.values
        return Ragged(key.argsort(), count_by(key, (int(self._set_of[-1]) + 1) * self.span))

    def copies_in_group(self, lines: Tensor, groups: Tensor) -> Tensor:
        keys, counts = self.by_group
        wanted = groups * len(self.copies) + lines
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
    which, line = spans(take(register.labels.starts, column), take(register.labels.lengths, column))
    voter, copies = take(voter, which), take(register.copies, line)
    distance = take(neighbours.distances, take(pair, which))
    if voters.group is not None:
        copies -= register.copies_in_group(line, take(voters.group[part], voter))

    level = run_starts(voter, distance).cumsum(0) - 1
    at_level = sum_by(level, copies, len(level))
    per_voter = sum_by(voter, copies, len(rows))
    through = take(at_level.cumsum(0), level) - take(per_voter.cumsum(0) - per_voter, voter)
    closer = through - take(at_level, level)
    kept = where((closer < depth) & (copies > 0))
    label = take(register.labels.values, line)
    fields = voter + part.start, label, distance, copies, closer, through
    return [take(field, kept) for field in fields]


def ballot_loops(voters: Voters, register: Register, depth: int) -> ModuleType | None:
    """The compiled loops, if these ballots are worth them."""
    lines = len(voters.row) * min(depth, len(register.copies))
    return loops_for(__package__, voters.row.device, lines * _SECONDS_PER_LINE)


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
