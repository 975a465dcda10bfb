"""The covers of many pairs of a query and a reference, in an order that is fast.

``Pairs`` cuts the work into batches for ``Cover``. ``CompiledPairs`` gives the same answers from
the compiled loop, one query at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.matching.passages.backtrace import BlockTables, CoverTables, replayed
from wavefolk_torch.matching.passages.cover import (
    COSTS,
    MARGIN,
    PIECE,
    Cover,
    Front,
    Strips,
    blocks_of,
    constants_for,
    costs_of,
    error_factors,
    feature_factors,
    fitted_table,
    note_weights,
    similarity_of,
    situation_of,
    with_whole_runs,
)
from wavefolk_torch.matching.passages.features import LocalFeatures
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import count_up
from wavefolk_torch.ops.threads import parallel_map, stop_if_abandoned

_LOOP_CELLS = 1 << 27  # in one call of the loop, so that Ctrl+C is heard

_Indices = NDArray[np.int64]
_Floats = NDArray[np.float32]


class _Strip(NamedTuple):
    """One query against some of its shortlist, all with rhythm or all without."""

    query: int
    slots: list[int]  # places in the shortlist
    with_rhythm: bool
    notes: int  # of the query
    cells: int  # about how many the references take up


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
        self._queries, self._references = queries, references
        self._columns, self._device = columns, columns.device
        self._with_rhythm = queries.has_rhythm[:, None] & references.has_rhythm[columns]
        self._lengths = references.rows.lengths[columns] * (columns >= 0)
        if from_start:  # only the opening, with room for a variant that has more notes
            self._lengths = self._lengths.minimum(queries.rows.lengths[:, None] * 5 // 4 + 2)
        situations = [
            situation_of(melody, with_rhythm)
            for melody in melodies
            for with_rhythm in (False, True)
        ]
        self._constants = constants_for(situations, fitted_table(), from_start).to(self._device)

    def similarity(self) -> Tensor:
        """Score all pairs, as ``[queries, slots]`` on the CPU."""

        def score(batch: list[_Strip]) -> Tensor:
            return self._cover(batch).similarity().cpu()

        batches = _batched(self._strips(self._lengths), plan_for(self._device).cover_cells)
        scores = torch.zeros_like(self._columns, dtype=torch.float32, device=CPU)
        for batch, rows in zip(batches, parallel_map(score, batches, self._device), strict=True):
            for strip, row in zip(batch, rows, strict=True):
                scores[strip.query, strip.slots] = row[: len(strip.slots)]
        return scores

    def tables(self, query: int, slots: list[int]) -> Iterator[tuple[int, CoverTables]]:
        """Give the tables of a query against each of these slots, in any order."""
        is_wanted = torch.zeros_like(self._with_rhythm)
        is_wanted[query, slots] = True
        for strip in self._strips(self._lengths * is_wanted):
            cover = self._cover([strip])
            of_strip = replayed(partial(_recorded, cover), cover.start(), cover.blocks)
            weight, owner, place = (
                tensor[0].cpu().numpy()
                for tensor in (cover.weight, cover.strips.owner, cover.strips.place)
            )
            owner_of_cell = np.where(place < 0, -1, owner.repeat(PIECE))
            cost = {name: float(value) for name, value in cover.cost.items()}
            for number, slot in enumerate(strip.slots):
                first, last = np.flatnonzero(owner_of_cell == number)[[0, -1]]
                of_block = partial(_only_cells, of_strip, slice(first, last + 1))
                yield slot, CoverTables(cover.blocks, of_block, weight, cost)

    def _strips(self, lengths: Tensor) -> list[_Strip]:
        """Cut each shortlist into strips that fit the device's budget. Length 0 is left out."""
        budget, strips = plan_for(self._device).cover_cells, []
        query_lengths = self._queries.rows.lengths.tolist()
        rows = zip(query_lengths, lengths.tolist(), self._with_rhythm.tolist(), strict=True)
        for query, (notes, reference_lengths, rhythms) in enumerate(rows):
            for with_rhythm in set(rhythms):
                slots: list[int] = []
                cells = 0
                for slot, length in enumerate(reference_lengths):
                    if length and rhythms[slot] == with_rhythm:
                        width = length + MARGIN + PIECE // 2
                        if slots and notes * (cells + width) > budget:
                            strips.append(_Strip(query, slots, with_rhythm, notes, cells))
                            slots, cells = [], 0
                        slots.append(slot)
                        cells += width
                if slots:
                    strips.append(_Strip(query, slots, with_rhythm, notes, cells))
        return strips

    def _cover(self, batch: list[_Strip]) -> Cover:
        most, tensor = max(len(strip.slots) for strip in batch), self._columns.new_tensor
        slots = tensor([strip.slots + [-1] * (most - len(strip.slots)) for strip in batch])
        queries = tensor([strip.query for strip in batch])
        chosen = self._columns[queries[:, None], slots]
        lengths = self._lengths[queries[:, None], slots] * (slots >= 0)
        constants = self._constants[tensor([2 * one.query + one.with_rhythm for one in batch])]
        strips = Strips.of(self._references, chosen, lengths)
        # Only a single pair can be over the budget.
        blocks = blocks_of(batch[0].notes, batch[0].cells, plan_for(self._device).cover_cells)
        return Cover(self._queries.select(queries), self._references, strips, constants, blocks)


def _recorded(cover: Cover, front: Front, block: slice) -> tuple[Front, BlockTables]:
    alike, states = cover.alike(block), list[Tensor]()
    front = cover.advance(front, block, alike, states)
    return front, BlockTables(torch.cat(states).cpu().numpy(), alike[0].cpu().numpy())


def _only_cells(of_strip: Callable[[int], BlockTables], cells: slice, block: int) -> BlockTables:
    states, alike = of_strip(block)
    return BlockTables(states[:, cells], alike[:, cells])


def _batched(strips: list[_Strip], budget: int) -> list[list[_Strip]]:
    """Group queries of about one length, as many as fit the budget of cells when padded alike."""
    batches: list[list[_Strip]] = []
    widest = 0
    for strip in sorted(strips, key=lambda strip: (strip.notes, strip.cells), reverse=True):
        widest = max(widest, strip.cells)
        if not batches or (len(batches[-1]) + 1) * batches[-1][0].notes * widest > budget:
            batches.append([])
            widest = strip.cells
        batches[-1].append(strip)
    return batches


class _LoopFront(NamedTuple):
    """What the loop knows of some references before a block of the query's notes."""

    stage: int  # what it does with that block
    votes: _Floats  # [references, 24]: for each difference of two pitch classes, from -12 to 11
    totals: _Floats  # [references]
    state: _Floats | float = 0.0  # [MARGIN + notes + LANES] of the last reference, or 0 at first

    @classmethod
    def blank(cls, stage: int, references: int) -> "_LoopFront":
        return cls(stage, np.zeros((references, 24), np.float32), np.zeros(references, np.float32))


class CompiledPairs(Pairs):
    """The same pairs, by ``loops.follow`` on the CPU. A ``row`` below is one of the constants."""

    def __init__(
        self,
        loops: ModuleType,
        melodies: Sequence[Melody],
        queries: LocalFeatures,
        references: LocalFeatures,
        columns: Tensor,
        from_start: bool,
    ) -> None:
        super().__init__(melodies, queries, references, columns, from_start)
        self._loops, notes, constants = loops, queries.rows, self._constants
        emphasis = costs_of(constants)["emphasis"].view(-1, 2)  # [queries, without and with rhythm]
        weights = note_weights(notes.values[:, None], emphasis[notes.row])  # [notes, 2]
        self._weight_of_row = notes.sum(weights).view(-1)

        # The loop's arguments are made into arrays once, and not for each call.
        self._weights, self._features = weights.T.contiguous().numpy(), notes.values.numpy()
        self._classes = (queries.pitch % 12).numpy()
        self._edges = [*notes.starts.tolist(), len(notes.values)]
        self._factors = feature_factors(constants).numpy()
        self._by_error = error_factors(constants).repeat(1, 3).numpy()  # so that none wraps round
        self._costs = constants[:, -len(COSTS) :].numpy()
        self._reference_notes = references.rows.values.numpy(), references.pitch.numpy()
        self._reference_starts = references.rows.starts.numpy()
        self._budget = plan_for(CPU).cover_cells

    def similarity(self) -> Tensor:
        columns, lengths = self._columns.numpy(), self._lengths.numpy()
        rhythms, totals = self._with_rhythm.numpy(), np.zeros(columns.shape, np.float32)
        for row in range(len(self._constants)):
            query, with_rhythm = divmod(row, 2)
            slots = np.flatnonzero((rhythms[query] == with_rhythm) & (lengths[query] > 0))
            if len(slots):
                pairs = query, slots
                totals[pairs] = self._totals(row, columns[pairs], lengths[pairs])
        rows = 2 * count_up(self._columns)[:, None] + self._with_rhythm  # [queries, slots]
        cost = {name: values[rows, 0] for name, values in costs_of(self._constants).items()}
        variety = self._references.variety[self._columns].minimum(self._lengths.float())
        variety /= self._queries.variety[:, None]
        return similarity_of(torch.from_numpy(totals), self._weight_of_row[rows], variety, cost)

    def tables(self, query: int, slots: list[int]) -> Iterator[tuple[int, CoverTables]]:
        columns, lengths = self._columns[query].numpy(), self._lengths[query].numpy()
        for slot, with_rhythm in zip(slots, self._with_rhythm[query, slots].tolist(), strict=True):
            row, one = 2 * query + with_rhythm, slice(slot, slot + 1)
            advance, start, blocks = self._in_blocks(row, columns[one], lengths[one])
            weight = self._weights[row % 2, self._notes_of(row)]
            cost = dict(zip(COSTS, self._costs[row].tolist(), strict=True))
            yield slot, CoverTables(blocks, replayed(advance, start, blocks), weight, cost)

    def _notes_of(self, row: int, block: slice = slice(None)) -> slice:
        notes = range(self._edges[row // 2], self._edges[row // 2 + 1])[block]
        return slice(notes.start, notes.stop)

    def _length_of(self, row: int) -> int:
        return self._edges[row // 2 + 1] - self._edges[row // 2]

    def _totals(self, row: int, columns: _Indices, lengths: _Indices) -> _Floats:
        notes, totals = self._length_of(row), np.empty(len(columns), np.float32)
        is_long = notes * lengths > self._budget
        short = np.flatnonzero(~is_long)
        step = max(_LOOP_CELLS // (notes * int(lengths[short].max(initial=1))), 1)
        for some in (short[start : start + step] for start in range(0, len(short), step)):
            front = _LoopFront.blank(self._loops.WHOLE, len(some))
            totals[some] = self._advance(row, columns[some], lengths[some], front)[0].totals
        for place in np.flatnonzero(is_long):
            one = slice(place, place + 1)
            advance, front, blocks = self._in_blocks(row, columns[one], lengths[one])
            for block in blocks:
                front, _ = advance(front, block)
            totals[one] = front.totals
        return totals

    def _in_blocks(
        self, row: int, column: _Indices, length: _Indices
    ) -> tuple[Callable[..., tuple[_LoopFront, BlockTables]], _LoopFront, list[slice]]:
        """For a single pair, give ``_advance``, the front that it starts from, and the blocks."""
        loops, advance = self._loops, partial(self._advance, row, column, length)
        blocks = blocks_of(self._length_of(row), int(length[0]), self._budget)
        if len(blocks) == 1:
            return advance, _LoopFront.blank(loops.WHOLE, 1), blocks
        start = _LoopFront.blank(loops.FIRST, 1)
        for block in blocks:
            voted, _ = advance(start._replace(stage=loops.VOTE), with_whole_runs(block))
            start = start._replace(votes=voted.votes)
        return advance, start, blocks

    def _advance(
        self,
        row: int,
        columns: _Indices,
        lengths: _Indices,
        front: _LoopFront,
        block: slice = slice(None),
    ) -> tuple[_LoopFront, BlockTables]:
        """Run the loop over a block of one query. The tables are kept only for one reference."""
        stop_if_abandoned()
        loops, notes, length = self._loops, self._notes_of(row, block), int(lengths.max())
        alike = np.empty((notes.stop - notes.start, length + loops.LANES), np.float32)
        height = len(alike) + 1 if len(columns) == 1 else 2
        states = np.empty((height, alike.shape[1] + loops.MARGIN), np.float32)
        states[0], votes, totals = front.state, front.votes.copy(), front.totals.copy()
        query = self._features[notes], self._classes[notes], self._weights[row % 2, notes]
        constants = self._factors[row], self._by_error[row], tuple(self._costs[row, :6])
        references = *self._reference_notes, self._reference_starts[columns], lengths
        loops.follow(front.stage, *query, *constants, *references, alike, states, votes, totals)
        tables = BlockTables(states[1:, loops.MARGIN :][:, :length], alike[:, :length])
        return _LoopFront(loops.FURTHER, votes, totals, states[-1].copy()), tables
