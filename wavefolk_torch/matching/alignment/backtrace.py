"""Which notes the best alignments match: for drawing them, and for training through them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.matching.alignment.chains import NoteVectors, pair_batches, recurrence
from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.devices import full_precision
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import count_up, joined, sum_by, take


@dataclass(frozen=True)
class MatchedNotes:
    """The matched notes of some alignments, last first. Notes count through the packed batch."""

    pair: Tensor  # [matches]
    query_note: Tensor  # [matches]
    reference_note: Tensor  # [matches]
    breaks: Tensor  # [pairs]


@torch.no_grad()
@full_precision()
def trace_pairs(
    melodies: NoteVectors, rows: Tensor, columns: Tensor, gap: float, job_cells: float = math.inf
) -> MatchedNotes:
    """Find the best alignment of each ``melodies[rows[i]]`` and ``melodies[columns[i]]``.

    Memory is the product of a pair's lengths. ``job_cells`` is the size of the job that this call
    is a part of, by which a CPU chooses between tensors and its loop.
    """
    if loops := loops_for(__package__, rows.device, job_cells):
        matches, counts = loops.trace(*melodies.arrays(), *as_arrays(rows, columns), gap)
        pair, note, other = torch.from_numpy(matches).T.contiguous()
        return MatchedNotes(pair, note, other, torch.from_numpy(counts))

    starts, lengths = melodies.vectors.starts, melodies.vectors.lengths
    n, m, budget = lengths[rows], lengths[columns], plan_for(rows.device).table_cells
    breaks, found = torch.zeros_like(rows), []
    for pairs in pair_batches(n, m, lambda side: budget // side**2):
        denominators = melodies.left(rows[pairs]) @ melodies.right(columns[pairs]).mT
        match, best = _tables(denominators, gap)
        local, i, j, breaks[pairs] = _backtrace(match, best, n[pairs], m[pairs], gap)
        found.append((pairs[local], i, j))
    pair, i, j = joined(found)
    return MatchedNotes(pair, starts[rows[pair]] + i, starts[columns[pair]] + j, breaks)


def _tables(denominators: Tensor, gap: float) -> list[Tensor]:
    """Give ``match`` and ``best`` as ``[pairs, 1 + n, 1 + m]``, after a border of zeros."""
    tables = zip(*recurrence(denominators.unbind(1), gap), strict=True)
    return [pad(torch.stack(rows, dim=1), (1, 0, 1, 0)) for rows in tables]


def _backtrace(
    match: Tensor, best: Tensor, n: Tensor, m: Tensor, gap: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Follow all chains back from (n, m): pair, i and j of every match, and each pair's breaks.

    A state is a cell's number, plus the number of cells if the last step was a match. Every state's
    successor is worked out beforehand, so that a step of all chains is a single lookup.
    """
    (_, height, width), cells = match.shape, match.numel()
    cell = torch.arange(cells, dtype=torch.int32, device=match.device).view_as(match)
    skipped = torch.where(best.roll(1, dims=1) >= best, cell - width, cell - 1)  # up, or else left
    # After a match, the chain goes on unless a break would have been better.
    is_match = torch.stack([match >= best, match >= best - gap])
    successor = torch.where(is_match, cell + (cells - width - 1), skipped)
    successor[:, :, 0] = successor[:, :, :, 0] = 0  # a chain that reaches the border stays there

    states = [((count_up(n) * height + n) * width + m).int()]
    for _ in range(height + width - 3):
        states.append(take(successor.view(-1), states[-1]))
    path = torch.stack(states, dim=1).long() - cells  # [pairs, steps]
    has_matched = path >= 0
    runs = (has_matched[:, 1:] & ~has_matched[:, :-1]).sum(1)
    pair, step = has_matched.nonzero(as_tuple=True)
    before = path[pair, step]  # up and left of a match, which takes the border off its place
    return pair, before // width % height, before % width, runs - 1


def match_scores(melodies: NoteVectors, matches: MatchedNotes) -> Tensor:
    """Give what each pair of matched notes earns, as ``[matches]``."""
    a, b, vectors = matches.query_note, matches.reference_note, melodies.vectors.values
    apart = take(vectors, a) - take(vectors, b)
    return take(melodies.weight, a) * take(melodies.weight, b) / (1 + apart.square().sum(1))


def differentiable_scores(
    melodies: NoteVectors, rows: Tensor, columns: Tensor, gap: Tensor
) -> Tensor:
    """Give the best scores ``[pairs]``, with gradients that flow along each best alignment."""
    matches = trace_pairs(melodies, rows, columns, float(gap.detach()))
    earned = sum_by(matches.pair, match_scores(melodies, matches), len(rows))
    return earned - gap * matches.breaks
