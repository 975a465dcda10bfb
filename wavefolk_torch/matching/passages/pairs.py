"""Queries against their shortlists: in batches of tensors, or one by one in the compiled loop."""

from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.matching.passages.constants import constants_for, fitted_table, situation_of
from wavefolk_torch.matching.passages.cover import (
    COSTS,
    MARGIN,
    PIECE,
    Cover,
    Strips,
    Table,
    costs_of,
    error_factors,
    feature_factors,
    note_weights,
    similarity_of,
)
from wavefolk_torch.matching.passages.features import LocalFeatures
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.devices import CPU, parallel_map, plan_for, stop_if_abandoned
from wavefolk_torch.ops.ragged import count_up

# Cutting queries and their shortlists into batches that fit a budget of cells.


class Task(NamedTuple):
    """One query against some of its shortlist, all with rhythm or all without."""

    query: int
    slots: list[int]  # in the shortlist
    with_rhythm: bool
    notes: int
    cells: int


def tasks_of(notes: Tensor, lengths: Tensor, timed: Tensor, budget: int) -> list[Task]:
    """``notes`` is ``[queries]``, and the rest ``[queries, slots]``. A length of 0 is left out."""
    tasks = []
    rows = zip(notes.tolist(), lengths.tolist(), timed.tolist(), strict=True)
    for query, (count, row, rhythms) in enumerate(rows):
        for with_rhythm in set(rhythms):
            slots: list[int] = []
            cells = 0
            for slot, length in enumerate(row):
                if length and rhythms[slot] == with_rhythm:
                    width = length + MARGIN + PIECE // 2
                    if slots and count * (cells + width) > budget:
                        tasks.append(Task(query, slots, with_rhythm, count, cells))
                        slots, cells = [], 0
                    slots.append(slot)
                    cells += width
            if slots:
                tasks.append(Task(query, slots, with_rhythm, count, cells))
    return tasks


def batched(tasks: list[Task], budget: int) -> list[list[Task]]:
    """Queries of about one length, as many as fit the budget when padded alike."""
    batches: list[list[Task]] = []
    widest = 0
    for task in sorted(tasks, key=lambda task: (task.notes, task.cells), reverse=True):
        widest = max(widest, task.cells)
        if not batches or (len(batches[-1]) + 1) * batches[-1][0].notes * widest > budget:
            batches.append([])
            widest = task.cells
        batches[-1].append(task)
    return batches


_LOOP_CELLS = 1 << 27  # in one call of the loop, so that Ctrl+C is heard

_Indices = NDArray[np.int64]


class Pairs:
    """Each query with the references in its row of ``columns``, where -1 stands for none.

    When either melody of a pair has no rhythm, the other's is ignored too. So a query has two rows
    of constants: row ``2 * query`` without rhythm, and the next with it.
    """

    def __init__(
        self,
        melodies: Sequence[Melody],
        queries: LocalFeatures,
        references: LocalFeatures,
        columns: Tensor,
        from_start: bool,
    ) -> None:
        self._queries, self._references, self._device = queries, references, columns.device
        self._columns, notes = columns, queries.values.lengths[:, None]
        self._timed = queries.has_rhythm[:, None] & references.has_rhythm[columns]
        self._lengths = references.values.lengths[columns] * (columns >= 0)
        if from_start:  # the opening, with room for a variant that has more notes
            self._lengths = self._lengths.minimum(notes * 5 // 4 + 2)
        situations = [situation_of(melody, timed) for melody in melodies for timed in (False, True)]
        self._constants = constants_for(situations, fitted_table(), from_start).to(self._device)
        cells = int((notes * self._lengths).sum())
        loops = loops_for(__package__, self._device, cells)
        self._loop = loops and _Loop(loops, queries, references, self._constants)

    def similarity(self) -> Tensor:
        """``[queries, columns]``, on the CPU."""
        return self._by_loop(self._loop) if self._loop else self._by_tensors()

    def tables(self, slots: list[int]) -> Iterator[tuple[int, Table]]:
        """The tables of the first query against some of its references, in any order."""
        if self._loop:
            for slot in slots:
                pair = self._timed[0, slot], self._columns[0, slot], self._lengths[0, slot]
                yield slot, self._loop.table(*map(int, pair))
            return
        chosen = torch.zeros_like(self._timed)
        chosen[0, slots] = True
        for task in self._tasks(self._lengths * chosen):
            cover, record = self._cover([task]), list[Tensor]()
            cover.follow(record)
            tensors = torch.cat(record), cover.alike[0], cover.weight[0], cover.strips.owner[0]
            states, alike, weight, owner = (tensor.cpu().numpy() for tensor in tensors)
            owner = np.where(cover.strips.place[0].cpu().numpy() < 0, -1, owner.repeat(PIECE))
            cost = {name: float(value) for name, value in cover.cost.items()}
            for number, slot in enumerate(task.slots):
                own = owner == number
                yield slot, Table(states[:, own], alike[:, own], weight, cost)

    def _tasks(self, lengths: Tensor) -> list[Task]:
        budget = plan_for(self._device).cover_cells
        return tasks_of(self._queries.values.lengths, lengths, self._timed, budget)

    def _cover(self, tasks: list[Task]) -> Cover:
        longest, tensor = max(len(task.slots) for task in tasks), self._columns.new_tensor
        slots = tensor([task.slots + [-1] * (longest - len(task.slots)) for task in tasks])
        rows = tensor([task.query for task in tasks])
        cells = rows[:, None], slots
        strips = Strips.of(
            self._references, self._columns[cells], self._lengths[cells] * (slots >= 0)
        )
        constants = self._constants[tensor([2 * task.query + task.with_rhythm for task in tasks])]
        return Cover(self._queries.select(rows), self._references, strips, constants)

    def _by_tensors(self) -> Tensor:
        batches = batched(self._tasks(self._lengths), plan_for(self._device).cover_cells)
        found = parallel_map(lambda b: self._cover(b).similarity().cpu(), batches, self._device)
        scores = torch.zeros_like(self._columns, dtype=torch.float32, device=CPU)
        for tasks, rows in zip(batches, found, strict=True):
            for task, row in zip(tasks, rows, strict=True):
                scores[task.query, task.slots] = row[: len(task.slots)]
        return scores

    def _by_loop(self, loop: "_Loop") -> Tensor:
        columns, lengths, timed = (x.numpy() for x in (self._columns, self._lengths, self._timed))
        totals = np.zeros(columns.shape, np.float32)
        for row in range(len(self._constants)):
            query, with_rhythm = divmod(row, 2)
            slots = np.flatnonzero((timed[query] == with_rhythm) & (lengths[query] > 0))
            if len(slots):
                totals[query, slots] = loop.totals(
                    row, columns[query, slots], lengths[query, slots]
                )
        rows = 2 * count_up(self._columns)[:, None] + self._timed
        cost = {name: values[rows, 0] for name, values in costs_of(self._constants).items()}
        variety = self._references.variety[self._columns].minimum(self._lengths.float())
        variety /= self._queries.variety[:, None]
        return similarity_of(torch.from_numpy(totals), loop.weight_sums[rows], variety, cost)


class _Loop:
    """The arguments of the compiled loop, as arrays. A ``row`` is one of the constants."""

    def __init__(
        self,
        loops: ModuleType,
        queries: LocalFeatures,
        references: LocalFeatures,
        constants: Tensor,
    ) -> None:
        self._loops, notes, cost = loops, queries.values, costs_of(constants)
        weights = note_weights(notes.values[:, None], cost["emphasis"].view(-1, 2)[notes.row])
        self.weight_sums = notes.sum(weights).view(-1)
        self._weights, self._features = weights.T.contiguous().numpy(), notes.values.numpy()
        self._classes = (queries.pitch % 12).numpy()
        self._edges = [*notes.starts.tolist(), len(notes.values)]
        self._factors = feature_factors(constants).numpy()
        self._by_error = error_factors(constants).repeat(1, 3).numpy()  # so that none wraps round
        self._costs = constants[:, -len(COSTS) :].numpy()
        self._theirs = references.values.values.numpy(), references.pitch.numpy()
        self._starts = references.values.starts.numpy()

    def totals(self, row: int, columns: _Indices, lengths: _Indices) -> NDArray[np.float32]:
        notes = self._notes(row)
        step = max(_LOOP_CELLS // ((notes.stop - notes.start) * int(lengths.max())), 1)
        parts = [slice(start, start + step) for start in range(0, len(columns), step)]
        return np.concatenate([self._run(row, columns[p], lengths[p], False)[0] for p in parts])

    def table(self, row: int, column: int, length: int) -> Table:
        _, alike, states = self._run(row, np.array([column]), np.array([length]), True)
        states = states[1:, self._loops.MARGIN :][:, :length]
        cost = dict(zip(COSTS, self._costs[row].tolist(), strict=True))
        return Table(states, alike[:, :length], self._weights[row % 2, self._notes(row)], cost)

    def _notes(self, row: int) -> slice:
        return slice(self._edges[row // 2], self._edges[row // 2 + 1])

    def _run(
        self, row: int, columns: _Indices, lengths: _Indices, keep_states: bool
    ) -> tuple[NDArray[np.float32], ...]:
        stop_if_abandoned()
        notes, width = self._notes(row), int(lengths.max()) + self._loops.LANES
        alike = np.empty((notes.stop - notes.start, width), np.float32)
        rows = len(alike) + 1 if keep_states else 2
        states = np.empty((rows, width + self._loops.MARGIN), np.float32)
        query = self._features[notes], self._classes[notes], self._weights[row % 2, notes]
        constants = self._factors[row], self._by_error[row], tuple(self._costs[row, :6])
        references = *self._theirs, self._starts[columns], lengths
        return self._loops.follow(*query, *constants, *references, alike, states), alike, states
