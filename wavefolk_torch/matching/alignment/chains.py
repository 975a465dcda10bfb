"""Alignment of melodies given as one vector per note.

Matching two notes scores ``w1 * w2 / (1 + |x1 - x2|^2)``, where ``w`` is a note's weight. An
alignment is a chain of matches, increasing in both melodies. Each break in the chain costs ``gap``,
however many notes it skips, and skipping the ends is free: a skipped note just earns nothing.

That form is chosen for speed. The score's denominator is one matrix product, the recurrence is five
elementwise operations per anti-diagonal, and padding needs no mask, since it scores zero.

``align_all`` scores all pairs and ``align_pairs`` listed ones, by the recurrence in ``_sweep``.
``trace_pairs`` finds the notes that match, for drawing them and for training through them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from wavefolk_torch.ops.devices import full_precision
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import Ragged, sum_by, take, where
from wavefolk_torch.ops.threads import parallel_map

MAX_SYMMETRIC = 10_000  # melodies whose whole matrix may be held, so that each pair is aligned once
_FAR = 1e15  # a padding note's denominator; its square still fits float32
_LONG = 1000  # notes
_FEW_PAIRS = 1000  # their operations are so small that threads would only wait for each other
_MAX_STORED_CELLS = 1 << 24  # a longer pair computes its scores one anti-diagonal at a time

# The denominators of the cells (i, k - i) for i in [low, high), as [high - low, ...pairs].
_Diagonal = Callable[[int, int, int], Tensor]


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

    def left(self, melodies: Tensor) -> Tensor:
        """Give ``[melodies, longest, dimensions + 2]``, the left factor of the denominators.

        Its product with ``right`` is ``(1 + |x1|^2 - 2 x1 x2 + |x2|^2) / (w1 * w2)``.
        """
        x, norm, weight, inside = self._padded(melodies)
        factor = torch.cat([-2 * x, norm + 1, torch.ones_like(norm)], dim=2) / weight
        return _far_outside(factor, inside)

    def right(self, melodies: Tensor) -> Tensor:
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


def _sweep(
    diagonal: _Diagonal, n: int, m: int, state: Tensor, gap: float, record: _Diagonal | None = None
) -> Tensor:
    """Run the recurrence over anti-diagonals, for all pairs at once::

        match[i, j] = score[i, j] + carry[i - 1, j - 1]
        best[i, j]  = max(match[i, j], best[i - 1, j], best[i, j - 1])
        carry[i, j] = max(match[i, j], best[i, j] - gap)

    ``state`` is zeros, ``[4, n + 1, ...pairs]``. Each diagonal of denominators is overwritten with
    its values of ``match``. ``record`` gives a place to keep ``best``.
    """
    carries, bests = state[:2].unbind(), state[2:].unbind()
    one, cost = state.new_ones(()), state.new_full((), gap)
    for k in range(n + m - 1):
        low, high = max(0, k - m + 1), min(n, k + 1)
        carry, previous = carries[k % 2], bests[1 - k % 2]
        match = diagonal(k, low, high)
        torch.addcdiv(carry[low:high], one, match, out=match)
        best, carry = bests[k % 2][low + 1 : high + 1], carry[low + 1 : high + 1]
        torch.maximum(previous[low:high], previous[low + 1 : high + 1], out=best)
        torch.maximum(best, match, out=best)
        torch.maximum(torch.sub(best, cost, out=carry), match, out=carry)
        if record:
            record(k, low, high).copy_(best)
    return bests[(n + m) % 2][n]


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
    device = queries.weight.device
    budget = plan_for(device).diagonal_cells
    is_symmetric = queries is references

    def side_of_square(length: int) -> int:
        return int((budget / length) ** 0.5)

    row_blocks = column_blocks = _blocks(queries, side_of_square)
    height = max(len(block) for block in row_blocks)
    if not is_symmetric:  # few queries leave room for more references at a time
        column_blocks = _blocks(
            references, lambda length: max(budget // (length * height), side_of_square(length))
        )

    def align_block(job: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        rows, columns = job
        return rows, columns, _align_block(queries.left(rows), references.right(columns), gap)

    jobs = [
        (rows, columns)
        for i, rows in enumerate(row_blocks)
        for columns in column_blocks[i if is_symmetric else 0 :]
    ]
    scores = queries.weight.new_empty(len(queries), len(references))
    run = parallel_map(align_block, jobs, device) if height > 1 else map(align_block, jobs)
    for rows, columns, block in run:
        scores[rows[:, None], columns] = block
        if is_symmetric:
            scores[columns[:, None], rows] = block.T
    return scores


def _blocks(melodies: NoteVectors, capacity: Callable[[int], int]) -> list[Tensor]:
    """Group melodies of about one length, as many as ``capacity`` allows for the longest."""
    lengths, order = melodies.vectors.lengths.sort(descending=True, stable=True)
    return list(order.split(_batch_sizes(lengths.tolist(), capacity)))


def _batch_sizes(descending: list[int], capacity: Callable[[int], int]) -> list[int]:
    sizes, start = [], 0
    while start < len(descending):
        stop = min(start + max(capacity(descending[start]), 1), len(descending))
        while descending[stop - 1] * 4 < descending[start]:  # a giant pads no ordinary melody
            stop -= 1
        sizes.append(stop - start)
        start = stop
    return sizes


def _align_block(left: Tensor, right: Tensor, gap: float) -> Tensor:
    """Align ``a`` melodies ``[a, n, d]`` with ``b`` melodies ``[b, m, d]``, giving ``[a, b]``."""
    (a, n, _), (b, m, _) = left.shape, right.shape
    if a == 1 and n * m * b <= _MAX_STORED_CELLS:  # one product, where diagonals would be vectors
        table = left[0] @ right.transpose(0, 1).flatten(0, 1).T
        return _sweep_table(table.view(n, m, b), gap)[None]
    x = left.transpose(0, 1).contiguous()
    y = right.flip(1).permute(1, 2, 0).contiguous()  # reversed, so a diagonal is a plain slice
    cells = x.new_empty(min(n, m), a, b)

    def diagonal(k: int, low: int, high: int) -> Tensor:
        first = m - 1 - k + low
        return torch.bmm(x[low:high], y[first : first + high - low], out=cells[: high - low])

    return _sweep(diagonal, n, m, x.new_zeros(4, n + 1, a, b), gap)


def align_pairs(
    queries: NoteVectors, rows: Tensor, references: NoteVectors, columns: Tensor, gap: float
) -> Tensor:
    """Give ``[pairs]``: the best score of ``queries[rows[i]]`` and ``references[columns[i]]``."""

    def align_batch(pairs: Tensor) -> tuple[Tensor, Tensor]:
        left, right = queries.left(rows[pairs]), references.right(columns[pairs])
        return pairs, _sweep_table(_denominators(left, right), gap)

    scores = queries.weight.new_empty(len(rows))
    n, m = queries.vectors.lengths[rows], references.vectors.lengths[columns]
    # A very long melody would fill a batch alone, so it meets all its partners in one block.
    for own, index, others, partners, is_long in (
        (queries, rows, references, columns, n > _LONG),
        (references, columns, queries, rows, (m > _LONG) & (n <= _LONG)),
    ):
        for melody in index[is_long].unique():
            pairs = where(is_long & (index == melody))
            block = align_all(own.select(melody[None]), others.select(partners[pairs]), gap)
            scores[pairs] = block[0]
    rest = where(torch.maximum(n, m) <= _LONG)
    jobs = [rest[pairs] for pairs in _pair_batches(n[rest], m[rest])]
    is_large = len(rest) > _FEW_PAIRS
    run = parallel_map(align_batch, jobs, rows.device) if is_large else map(align_batch, jobs)
    for pairs, batch in run:
        scores[pairs] = batch
    return scores


def _pair_batches(n: Tensor, m: Tensor) -> Iterator[Tensor]:
    """Group pairs of the lengths ``n`` and ``m`` so that each group's tables fit the device."""
    budget = plan_for(n.device).table_cells
    longer, order = torch.maximum(n, m).sort(descending=True, stable=True)
    return iter(order.split(_batch_sizes(longer.tolist(), lambda side: budget // side**2)))


@full_precision()
def _denominators(left: Tensor, right: Tensor) -> Tensor:
    """Multiply the factors ``[pairs, n, d]`` and ``[pairs, m, d]`` into ``[n, m, pairs]``."""
    table = torch.bmm(left, right.mT)
    return table.flatten(1).T.contiguous().view(*table.shape[1:], len(table))


def _sweep_table(table: Tensor, gap: float, best: Tensor | None = None) -> Tensor:
    """Run the recurrence in a stored table of denominators, which is left holding ``match``."""
    n, m, pairs = table.shape

    def diagonals_of(cells: Tensor) -> _Diagonal:
        strides = ((m - 1) * pairs, 1)
        return lambda k, low, high: cells.as_strided(
            (high - low, pairs), strides, (low * m + k - low) * pairs
        )

    record = None if best is None else diagonals_of(best)
    return _sweep(diagonals_of(table), n, m, table.new_zeros(4, n + 1, pairs), gap, record)


# Which notes the best alignments match: for drawing them, and for training through them.


@dataclass(frozen=True)
class MatchedNotes:
    """The matched notes of some alignments. Notes count through the whole packed batch."""

    pair: Tensor  # [matches]
    query_note: Tensor  # [matches]
    reference_note: Tensor  # [matches]
    breaks: Tensor  # [pairs]


@torch.no_grad()
def trace_pairs(
    queries: NoteVectors, rows: Tensor, references: NoteVectors, columns: Tensor, gap: float
) -> MatchedNotes:
    """Find the best alignments of listed pairs. Memory is the product of a pair's lengths."""
    n, m = queries.vectors.lengths[rows], references.vectors.lengths[columns]
    breaks, found = torch.zeros_like(rows), []
    for pairs in _pair_batches(n, m):
        match = _denominators(queries.left(rows[pairs]), references.right(columns[pairs]))
        best = torch.empty_like(match)
        _sweep_table(match, gap, best)
        local, i, j, breaks[pairs] = _backtrace(match, best, n[pairs] - 1, m[pairs] - 1, gap)
        found.append((pairs[local], i, j))
    pair, i, j = (torch.cat(part) for part in zip(*found, strict=True))
    query_start, reference_start = queries.vectors.starts[rows], references.vectors.starts[columns]
    return MatchedNotes(pair, query_start[pair] + i, reference_start[pair] + j, breaks)


def _backtrace(
    match: Tensor, best: Tensor, i: Tensor, j: Tensor, gap: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Follow all chains back from (i, j): pair, i and j of every match, and each pair's breaks."""
    _, width, count = match.shape
    pair = torch.arange(count, device=match.device)
    match, best = match.view(-1), best.view(-1)
    skipping = torch.ones_like(pair, dtype=torch.bool)
    steps = []
    while bool((active := torch.minimum(i, j) >= 0).any()):
        cell = ((i * width + j) * count + pair) * active
        match_here, best_here = take(match, cell), take(best, cell)
        # After a match, the chain goes on unless a break would have been better.
        matched = (match_here >= torch.where(skipping, best_here, best_here - gap)) & active
        steps.append(torch.stack([matched, matched & skipping, i, j]))
        cell_above = cell - width * count * (i > 0) * active
        upwards = (i > 0) & (take(best, cell_above) >= best_here)
        i, j = i - (matched | upwards).long(), j - (matched | ~upwards).long()
        skipping = ~matched
    matched, ends_run, i, j = torch.stack(steps, dim=1)
    step, pair = matched.nonzero(as_tuple=True)
    return pair, i[step, pair], j[step, pair], ends_run.sum(0) - 1


def match_scores(queries: NoteVectors, references: NoteVectors, matches: MatchedNotes) -> Tensor:
    """Give what each pair of matched notes earns, as ``[matches]``."""
    a, b = matches.query_note, matches.reference_note
    apart = take(queries.vectors.values, a) - take(references.vectors.values, b)
    return take(queries.weight, a) * take(references.weight, b) / (1 + apart.square().sum(1))


def differentiable_scores(
    melodies: NoteVectors, rows: Tensor, columns: Tensor, gap: Tensor
) -> Tensor:
    """Score as ``align_pairs`` does, with gradients that flow along each best alignment."""
    matches = trace_pairs(melodies, rows, melodies, columns, float(gap.detach()))
    earned = sum_by(matches.pair, match_scores(melodies, melodies, matches), len(rows))
    return earned - gap * matches.breaks
