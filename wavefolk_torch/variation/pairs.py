"""For two melodies, the probability that each note of one corresponds to each of the other.

Every alignment of the two has odds, from the scores in ``scoring``. The probability of a match is
the share of all odds that belongs to the alignments which have it. The forward algorithm of a pair
hidden Markov model sums the odds, and the gradient of that sum's logarithm is this share.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.ragged import count_up
from wavefolk_torch.ops.threads import parallel_map
from wavefolk_torch.variation.merging import Compare
from wavefolk_torch.variation.scoring import (
    IMPOSSIBLE,
    STEPS,
    NoteTable,
    PairScores,
    WeighedPlaces,
    fitted_constants,
    score_pairs,
    weighed,
)

_BATCH_CELLS = 1 << 17  # so that a batch's scores stay in the processor's cache
_LEAST_SCORE = -80.0  # whose odds float32 still holds

_Batch = tuple[bool, list[tuple[int, int]]]  # whether all its melodies have a rhythm, and its pairs


def comparer_of(table: NoteTable, *, in_one_key: bool) -> Compare:
    """Make a function from pairs of the table's melodies to the probabilities of their matches."""

    @cache
    def places(with_rhythm: bool) -> WeighedPlaces:
        return weighed(table.places, fitted_constants(with_rhythm))

    def of_batch(batch: _Batch) -> list[tuple[int, int, NDArray[np.float32]]]:
        with_rhythm, pairs = batch
        first, second = (
            table.batch_of(places(with_rhythm), list(side)) for side in zip(*pairs, strict=True)
        )
        scores = score_pairs(first, second, fitted_constants(with_rhythm), in_one_key=in_one_key)
        shares, last = posteriors_overwriting(scores).numpy(), scores.last.tolist()
        return [
            (a, b, share[1:n, 1:m])
            for (a, b), share, (n, m) in zip(pairs, shares, last, strict=True)
        ]

    return lambda pairs: chain.from_iterable(
        parallel_map(of_batch, list(_batches(table, pairs)), CPU)
    )


def _batches(table: NoteTable, pairs: Sequence[tuple[int, int]]) -> Iterator[_Batch]:
    """Yield batches of pairs of about one size."""
    lengths, by_rhythm = table.lengths.tolist(), defaultdict(list)
    for a, b in sorted(pairs, key=lambda pair: [lengths[melody] for melody in pair]):
        by_rhythm[table.has_rhythm[a] and table.has_rhythm[b]].append((a, b))
    for with_rhythm, alike in by_rhythm.items():
        batch: list[tuple[int, int]] = []
        width = 0
        for a, b in alike:
            width = max(width, lengths[b])
            if batch and (len(batch) + 1) * lengths[a] * width > _BATCH_CELLS:
                yield with_rhythm, batch
                batch, width = [], lengths[b]
            batch.append((a, b))
        yield with_rhythm, batch


def posteriors_overwriting(scores: PairScores) -> Tensor:
    """Give the ``posteriors`` by the compiled loop, where it can be loaded.

    That overwrites ``scores`` with their odds, so they cannot be used again.
    """
    loops = loops_for("wavefolk_torch.variation", CPU)
    if loops is None:
        return posteriors(scores)
    shares = torch.zeros_like(scores.match)
    terms = scores.match, scores.step, scores.cut, scores.gap.clone(), scores.gap_per_note.clone()
    odds = (term.clamp_(min=_LEAST_SCORE).exp_() for term in terms)
    loops.posteriors(*as_arrays(*odds, torch.tensor(STEPS, device=CPU), scores.last, shares))
    return shares


def posteriors(scores: PairScores) -> Tensor:
    """Give ``[pairs, n, m]``, the probability of each match."""
    with torch.enable_grad():
        match = scores.match.detach().requires_grad_()
        return torch.autograd.grad(log_total_odds(replace(scores, match=match)).sum(), match)[0]


def log_total_odds(scores: PairScores) -> Tensor:
    """Sum the odds of all alignments of each pair, row by row. As odds, and not logarithms::

    ending[i, j] = match[i, j] * (
        sum(step[a, b][i, j] * ending[i - a, j - b] for a, b in STEPS)
        + sum(gap[kind] * cut[i - 1, j - 1] * skipping[kind][i - 1, j - 1] for kind in kinds)
    )
    skipping[kind][i, j] = sum(
        ending[i - a, j - b] * cut[i - a, j - b] * gap_per_note[kind] ** (a + b) for all a, b >= 0
    )
    """
    match, step, cut = scores.match.unbind(1), scores.step.unbind(2), scores.cut.unbind(1)
    gap, per_note = scores.gap[:, None], scores.gap_per_note[:, None]
    decay = per_note * count_up(match[0].T)  # [kinds, m]

    def shifted(row: Tensor, places: int) -> Tensor:
        return pad(row, (places, -places), value=IMPOSSIBLE)

    nothing = torch.full_like(match[0], IMPOSSIBLE)
    ending = [match[0]]  # for each row, [pairs, m]
    skipping = nothing[:, None]  # [pairs, kinds, m]
    for i in range(1, len(match)):
        leaving = (ending[-1] + cut[i - 1])[:, None]
        along_row = (leaving - decay).logcumsumexp(2) + decay
        skipping = torch.logaddexp(skipping + per_note, along_row)
        by_gap = shifted(gap + cut[i - 1][:, None] + skipping, 1)
        origins = [shifted(ending[i - a], b) if a <= i else nothing for a, b in STEPS]
        by_step = step[i] + torch.stack(origins, dim=1)
        ending.append(match[i] + torch.cat([by_step, by_gap], dim=1).logsumexp(1))
    return torch.stack(ending, dim=1)[count_up(scores.last), scores.last[:, 0], scores.last[:, 1]]
