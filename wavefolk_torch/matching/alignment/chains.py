"""Alignment of melodies given as one vector per note.

Matching two notes scores ``w1 * w2 / (1 + |x1 - x2|^2)``, where ``w`` is a note's weight. An
alignment is a chain of matches, increasing in both melodies. Each break in the chain costs ``gap``,
however many notes it skips, and skipping the ends is free: a skipped note just earns nothing.

That form is chosen for speed. The score's denominator is one matrix product, the recurrence is five
operations per row of the table, and padding needs no mask, since it scores zero.

``align_all`` scores all pairs and ``align_shortlists`` listed ones, by the ``recurrence``. On a
CPU, both leave a job of some size to ``loops``.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.devices import full_precision
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import Ragged, count_up, take

MAX_SYMMETRIC = 10_000  # melodies whose whole matrix may be held, so that each pair is aligned once
_FAR = 1e15  # a padding note's denominator; its square still fits float32
_LONG = 1000  # notes
# A batch leaves room for this many rows of each pair's table. A note's vector has fewer values than
# that, so the batch's padded vectors fit in as much room.
_ROWS = 64


@dataclass(frozen=True)
class NoteVectors:
    """Some melodies as the alignment sees them: a vector and a weight for each note."""

    vectors: Ragged  # [notes, dimensions], float32, one row per melody
    weight: Tensor  # [notes], positive

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def mass(self) -> Tensor:
        """Each melody's score against itself, ``[melodies]``."""
        return self.vectors.sum(self.weight.square())

    def select(self, melodies: Tensor) -> "NoteVectors":
        weight = self.vectors.like(self.weight).select(melodies).values
        return NoteVectors(self.vectors.select(melodies), weight)

    def arrays(self) -> tuple[NDArray[Any], ...]:
        """Give the vectors, the weights, the starts and the lengths, for a compiled loop."""
        rows = self.vectors
        return as_arrays(rows.values.detach(), self.weight.detach(), rows.starts, rows.lengths)

    def left(self, melodies: Tensor) -> Tensor:
        """Give ``[melodies, longest, dimensions + 2]``, the left factor of the denominators.

        Its product with ``right`` is ``(1 + |x1|^2 - 2 x1 x2 + |x2|^2) / (w1 * w2)``.
        """
        x, norm, weight, inside = self._padded(melodies)
        factor = torch.cat([-2 * x, norm + 1, torch.ones_like(norm)], dim=2) / weight
        return _far_outside(factor, inside)

    def right(self, melodies: Tensor) -> Tensor:
        """Give ``[melodies, longest, dimensions + 2]``, the right factor of the denominators."""
        x, norm, weight, inside = self._padded(melodies)
        factor = torch.cat([x, torch.ones_like(norm), norm], dim=2) / weight
        return _far_outside(factor, inside)

    def _padded(self, melodies: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Give the padded vectors, their squared norms, their weights, and a mask of the notes."""
        lengths = self.vectors.lengths[melodies, None]
        place = torch.arange(int(lengths.max()), device=lengths.device)
        inside = place < lengths
        index = (self.vectors.starts[melodies, None] + place * inside).flatten()
        x = take(self.vectors.values.detach(), index).unflatten(0, inside.shape)
        weight = take(self.weight.detach(), index).view(*inside.shape, 1)
        return x, x.square().sum(dim=2, keepdim=True), weight, inside


def _far_outside(factor: Tensor, inside: Tensor) -> Tensor:
    """Put the padding so far from every note that it scores zero."""
    far = factor.new_zeros(factor.shape[2])
    far[-2:] = _FAR
    return torch.where(inside[..., None], factor, far)


def recurrence(denominators: Iterable[Tensor], gap: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the rows of ``match`` and ``best``, for each row ``[...pairs, m]`` of denominators::

        match[i, j] = score[i, j] + carry[i - 1, j - 1]
        best[i, j]  = max(match[i, j], best[i - 1, j], best[i, j - 1])
        carry[i, j] = max(match[i, j], best[i, j] - gap)

    Outside the table, all are zero.
    """
    for i, row in enumerate(denominators):
        if i == 0:
            one, best = row.new_ones(()), torch.zeros_like(row)
            carry = row.new_zeros(*row.shape[:-1], 1 + row.shape[-1])
        match = torch.addcdiv(carry[..., :-1], one, row)
        best = torch.maximum(match, best).cummax(-1).values
        torch.maximum(match, best - gap, out=carry[..., 1:])
        yield match, best


def _best_scores(denominators: Iterable[Tensor], gap: float) -> Tensor:
    """Give the last cell of each pair's ``best``."""
    _, best = deque(recurrence(denominators, gap), maxlen=1).pop()
    return best[..., -1]


def _table_rows(left: Tensor, right: Tensor, cells_per_row: int, formula: str) -> Iterator[Tensor]:
    """Multiply the factors into rows of denominators, as many at a time as fit the device."""
    for some in left.split(max(plan_for(left.device).table_cells // cells_per_row, 1), dim=1):
        yield from torch.einsum(formula, some, right)


def normalise(score: Tensor, mass: Tensor, other_mass: Tensor, overlap: float | Tensor) -> Tensor:
    """Divide by a blend of the two melodies' masses, so that a melody scores 1 against itself.

    ``overlap`` is the shorter melody's exponent: at 1, a fragment matches the whole tune fully.
    """
    shorter, longer = torch.minimum(mass, other_mass), torch.maximum(mass, other_mass)
    return score / (shorter**overlap * longer ** (1 - overlap))


@full_precision()
def align_all(queries: NoteVectors, references: NoteVectors, gap: float) -> Tensor:
    """Give the best score of every pair, as ``[queries, references]``.

    Pass the same object twice to have each pair computed once.
    """
    device, is_symmetric = queries.weight.device, queries is references
    if loops := loops_for(__package__, device, len(queries.weight) * len(references.weight)):
        ours = loops.Melodies(*queries.arrays())
        theirs = ours if is_symmetric else loops.Melodies(*references.arrays())
        return torch.from_numpy(loops.align_all(ours, theirs, gap))

    budget = plan_for(device).row_cells
    row_blocks = _by_length(queries.vectors.lengths, lambda n: int((budget / n) ** 0.5))
    column_blocks = row_blocks
    if not is_symmetric:  # few queries leave room for more references at a time
        height = max(map(len, row_blocks))
        column_blocks = _by_length(references.vectors.lengths, lambda m: budget // (m * height))
    scores = queries.weight.new_empty(len(queries), len(references))
    lefts = [queries.left(rows) for rows in row_blocks]
    for k, columns in enumerate(column_blocks):
        right = references.right(columns)
        for rows, left in list(zip(row_blocks, lefts, strict=True))[k if is_symmetric else 0 :]:
            cells = len(rows) * len(columns) * right.shape[1]
            block = _best_scores(_table_rows(left, right, cells, "aid,bjd->iabj"), gap)
            scores[rows[:, None], columns] = block
            if is_symmetric:
                scores[columns[:, None], rows] = block.T
    return scores


@full_precision()
def align_shortlists(
    queries: NoteVectors, references: NoteVectors, shortlists: Tensor, gap: float
) -> Tensor:
    """Give the best scores of each query and its row of ``shortlists`` ``[queries, size]``."""
    device = shortlists.device
    # A large collection is searched again and again, so all its notes count towards the job.
    if loops := loops_for(__package__, device, len(queries.weight) * len(references.weight)):
        ours, theirs = loops.Melodies(*queries.arrays()), loops.Melodies(*references.arrays())
        return torch.from_numpy(loops.align_shortlists(ours, theirs, *as_arrays(shortlists), gap))

    columns = shortlists.flatten()
    rows = count_up(columns) // shortlists.shape[1]
    budget, scores = plan_for(device).table_cells, queries.weight.new_empty(len(rows))
    n, m = queries.vectors.lengths[rows], references.vectors.lengths[columns]
    for pairs in pair_batches(n, m, lambda side: budget // (side * _ROWS)):
        left, right = queries.left(rows[pairs]), references.right(columns[pairs])
        cells = len(pairs) * right.shape[1]
        scores[pairs] = _best_scores(_table_rows(left, right, cells, "pid,pjd->ipj"), gap)
    return scores.view_as(shortlists)


def pair_batches(n: Tensor, m: Tensor, capacity: Callable[[int], int]) -> Iterator[Tensor]:
    """Group pairs of the lengths ``n`` and ``m``, by their longer side.

    Long queries stay among themselves, since beside a long reference they would pad both sides.
    """
    for is_chosen in (n <= _LONG, n > _LONG):
        chosen = count_up(n)[is_chosen]
        yield from (chosen[some] for some in _by_length(n.maximum(m)[chosen], capacity))


def _by_length(lengths: Tensor, capacity: Callable[[int], int]) -> list[Tensor]:
    """Group items of about one length, as many as ``capacity`` allows for the longest."""
    lengths, order = lengths.sort(descending=True, stable=True)
    descending, groups, start = lengths.tolist(), [], 0
    while start < len(descending):
        stop = min(start + max(capacity(descending[start]), 1), len(descending))
        while descending[stop - 1] * 4 < descending[start]:  # a giant pads no ordinary melody
            stop -= 1
        groups.append(order[start:stop])
        start = stop
    return groups
