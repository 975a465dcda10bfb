"""Fit the constants of ``passages`` on the training split, with every form of query as variation.

Each query must pick a relative out of the strangers that share most n-grams with it.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from benchmarks.common import split
from benchmarks.remembered import FORMS
from wavefolk_torch import Corpus
from wavefolk_torch.matching.passages.cover import (
    CONSTANTS,
    PITCH_ERRORS,
    SITUATIONS,
    Cover,
    Strips,
    constants_for,
    situation_of,
)
from wavefolk_torch.matching.passages.features import LocalFeatures
from wavefolk_torch.matching.passages.model import PassageIndex
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.threads import parallel_map

_START = {"floor": 0.05, "wait": 0.08, "skip": 0.08, "skip_two": 0.15, "jump": 2.0, "opening": 0.3}
_START |= {"emphasis": 0.6, "excess": 0.1, **dict.fromkeys(PITCH_ERRORS, 0.8)}
_SHARES = [5, 1, 0.7, 1.3, 1.5, 3.5, 1, 1, 3]  # of the queries, by form
_RELATIVES, _STRANGERS, _BATCH = 2, 12, 12
_MAX_NOTES = 130


class Batch(NamedTuple):
    queries: LocalFeatures
    columns: Tensor  # [queries, relatives and strangers]
    situations: list[list[float]]


def draw_batches(corpus: Corpus, index: PassageIndex, random: np.random.Generator) -> list[Batch]:
    """A round of batches, each of queries of about one length."""
    sizes = np.bincount(corpus.labels)[corpus.labels]
    chances = (sizes > 1) / np.sqrt(sizes)
    chosen = random.choice(len(corpus), 32 * _BATCH, p=chances / chances.sum()).tolist()
    forms = random.choice(list(FORMS), len(chosen), p=np.divide(_SHARES, sum(_SHARES)))
    queries = [FORMS[form](corpus[i], random) for form, i in zip(forms, chosen, strict=True)]
    asked = PassageIndex.of(queries, CPU)
    columns = []
    for i, likeness in zip(chosen, index.ngrams.likeness(asked.ngrams).numpy(), strict=True):
        is_related = corpus.labels == corpus.labels[i]
        relatives = np.setdiff1d(np.flatnonzero(is_related), i)
        rivals = np.argpartition(np.where(is_related, np.inf, -likeness), 3 * _STRANGERS)
        strangers = random.choice(rivals[: 3 * _STRANGERS], _STRANGERS, replace=False)
        columns.append([*random.choice(relatives, _RELATIVES), *strangers])
    timed = asked.features.has_rhythm.tolist()
    return [
        Batch(
            asked.features.select(rows),
            torch.tensor(columns)[rows],
            [situation_of(queries[i], timed[i]) for i in rows.tolist()],
        )
        for rows in asked.features.rows.lengths.argsort().split(_BATCH)
    ]


def fit(corpus: Corpus, steps: int) -> Tensor:
    index, random = PassageIndex.of(corpus, CPU), np.random.default_rng(0)
    table = torch.zeros(len(SITUATIONS), len(CONSTANTS) + 1)  # the last is the loss's sharpness
    table[0] = torch.tensor([*(_START.get(name, 0.3) for name in CONSTANTS), 25]).log()
    optimiser = torch.optim.Adam([table.requires_grad_()], lr=0.07, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    @torch.enable_grad()
    def gradient(batch: Batch) -> Tensor:
        strips = Strips.of(index.features, batch.columns)
        constants = constants_for(batch.situations, table[:, :-1])
        sharpness = (table.new_tensor(batch.situations) @ table[:, -1:]).exp()
        logits = Cover(batch.queries, index.features, strips, constants).similarity() * sharpness
        missed = logits.logsumexp(1) - logits[:, :_RELATIVES].logsumexp(1)
        # Some relatives do not sound alike, and must not decide the constants.
        loss = missed.div(3).tanh().mul(3).mean() + 0.001 * table[1:].square().sum()
        return torch.autograd.grad(loss, table)[0]

    waiting: list[Batch] = []
    for _ in trange(steps, leave=False, disable=None):
        if not waiting:
            drawn = draw_batches(corpus, index, random)
            waiting = [drawn[i] for i in random.permutation(len(drawn))]
        batches, waiting = waiting[:4], waiting[4:]
        table.grad = torch.stack(list(parallel_map(gradient, batches, CPU))).mean(0)
        optimiser.step()
        schedule.step()
    return table.detach()[:, :-1].exp()


def main(args: argparse.Namespace) -> None:
    corpus = Corpus(melody for melody in split("train") if len(melody) <= _MAX_NOTES)
    table = fit(corpus, args.steps).T.tolist()
    lines = [
        [name, *(f"{value:.2g}" for value in row)]
        for name, row in zip(CONSTANTS, table, strict=True)
    ]
    args.output.write_text(
        "".join(",".join(line) + "\n" for line in [["constant", *SITUATIONS], *lines])
    )


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument(
        "output", type=Path, help="as wavefolk_torch/matching/passages/constants.csv"
    )
    options.add_argument("--steps", type=int, default=300)
    main(options.parse_args())
