"""Fit the constants of the family aligner to the training pairs of songs that share words.

Only some notes of a pair are known to correspond, and a few of those wrongly. So the loss is the
logarithm of all alignments' odds, less the same with a bonus for each known match: it falls as the
odds move to the alignments that have most of them. Where phrases end is fitted first, to the
phrase marks of the same melodies.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import tqdm

from benchmarks.correspondences import Integers, WordsFamily, words_families
from wavefolk_torch.matching.passages.features import PITCH_FEATURES
from wavefolk_torch.variation.pairs import log_total_odds
from wavefolk_torch.variation.scoring import (
    CONSTANTS,
    Constants,
    NoteTable,
    note_table,
    phrase_cues,
    score_pairs,
    weighed,
    without_rhythm,
)

_START = {
    "factor": 0.2,
    "match": (1.0, -1.8, -0.3),
    "match_cue": 0.0,
    "semitones": 0.0,
    "step": (0.2, -1.5, -3.8),
    "step_stretch": (-0.3, -1.9, -1.3),
    "gap": (-2.0, -4.0),
    "gap_per_note": (-0.3, -0.02),
}
_PER_FEATURE = ("factor", "match_cue")  # these are small, and learn more slowly
_BONUS = 4.0
_BATCH = 8
_MAX_CELLS = 20_000


class Example(NamedTuple):
    first: int  # a melody of the table
    second: int
    shift: int  # semitones that bring the second into the key of the first
    notes: Integers  # [known matches, 2]
    weight: float


def examples_of(families: list[WordsFamily], with_rhythm: bool) -> tuple[NoteTable, list[Example]]:
    """The pairs to fit to. Large families and long texts count for less than their size."""
    melodies = [melody for family in families for melody in family.melodies]
    number = {melody.id: i for i, melody in enumerate(melodies)}
    examples = []
    for family in families:
        for a, b, notes in family.pairs:
            first, second = melodies[number[a]], melodies[number[b]]
            shift = mode((first.pitch[notes[:, 0]] - second.pitch[notes[:, 1]]).tolist())
            weight = (len(family.pairs) * len(notes)) ** -0.5
            if len(first) * len(second) <= _MAX_CELLS:
                examples.append(Example(number[a], number[b], shift, notes, weight))
    return note_table(melodies if with_rhythm else [*map(without_rhythm, melodies)]), examples


def loss_of(table: NoteTable, batch: list[Example], constants: Constants) -> Tensor:
    twice = batch * 2  # the second time with the bonus
    first = table.batch_of(table.places, [e.first for e in twice])
    second = table.batch_of(table.places, [e.second for e in twice])
    second = replace(second, pitch=second.pitch + torch.tensor([[e.shift] for e in twice]))
    scores = score_pairs(
        weighed(first, constants), weighed(second, constants), constants, in_one_key=True
    )
    bonus = torch.zeros_like(scores.match)
    for cells, example in zip(bonus[len(batch) :], batch, strict=True):
        cells[example.notes[:, 0] + 1, example.notes[:, 1] + 1] = _BONUS
    plain, favoured = log_total_odds(replace(scores, match=scores.match + bonus)).chunk(2)
    return (plain - favoured) @ torch.tensor([example.weight for example in batch])


def fit(families: list[WordsFamily], with_rhythm: bool, epochs: int) -> Constants:
    random = np.random.default_rng(0)
    table, examples = examples_of(families, with_rhythm)
    free = {
        group: (torch.zeros(len(CONSTANTS[group])) + torch.tensor(start)).requires_grad_()
        for group, start in _START.items()
    }
    fixed = {"phrase_end": fit_phrase_ends(table, families, with_rhythm)}
    masks = {group: _usable(group, with_rhythm) for group in CONSTANTS}
    rates = [{"params": [v], "lr": 0.012 if g in _PER_FEATURE else 0.06} for g, v in free.items()]
    optimiser = torch.optim.Adam(rates, betas=(0.9, 0.99))
    batches = [batch for _ in range(epochs) for batch in _batches(table, examples, random)]
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, len(batches))
    for batch in tqdm(batches, disable=None):
        optimiser.zero_grad()
        loss_of(
            table, batch, fixed | {group: free[group] * masks[group] for group in free}
        ).backward()
        optimiser.step()
        schedule.step()
        free["gap_per_note"].data.clamp_(max=0)
    return fixed | {group: free[group].detach() * masks[group] for group in free}


def fit_phrase_ends(table: NoteTable, families: list[WordsFamily], with_rhythm: bool) -> Tensor:
    """A logistic regression, on all notes but each melody's last."""
    melodies = [melody for family in families for melody in family.melodies]
    each = (table.batch_of(table.places, [i]) for i in range(len(melodies)))
    cues = torch.cat([phrase_cues(places)[0, 1:-2] for places in each])
    cues *= _usable("phrase_end", with_rhythm)
    is_end = torch.from_numpy(np.concatenate([m.phrase_end[:-1] for m in melodies])).float()
    factors = torch.zeros(cues.shape[1], requires_grad=True)
    optimiser = torch.optim.LBFGS([factors], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = binary_cross_entropy_with_logits(cues @ factors, is_end)
        value.backward()
        return value

    optimiser.step(loss)
    return factors.detach()


def _usable(group: str, with_rhythm: bool) -> Tensor:
    """Mark the constants of a group that may differ from 0."""
    if with_rhythm or group in ("match", "semitones", "step", "gap", "gap_per_note"):
        return torch.ones(len(CONSTANTS[group]))
    usable = (*PITCH_FEATURES, "repetition", "base")
    return torch.tensor([float(name in usable) for name in CONSTANTS[group]])


def _batches(
    table: NoteTable, examples: list[Example], random: np.random.Generator
) -> list[list[Example]]:
    """One round of batches in random order, each of pairs of about one size."""
    sizes = [table.lengths[[e.first, e.second]].max() * random.uniform(1, 1.3) for e in examples]
    by_size = [examples[i] for i in np.argsort(sizes)]
    return [by_size[i : i + _BATCH] for i in random.permutation(range(0, len(by_size), _BATCH))]


def as_csv(rhythm: Constants, no_rhythm: Constants) -> str:
    rows = [
        f"{group}.{name},{rhythm[group][i]:.3f},{no_rhythm[group][i]:.3f}\n"
        for group, names in CONSTANTS.items()
        for i, name in enumerate(names)
    ]
    return "constant,rhythm,no_rhythm\n" + "".join(rows).replace("-0.000", "0.000")


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("out", type=Path, help="such as wavefolk_torch/variation/constants.csv")
    options.add_argument("--epochs", type=int, default=4)
    arguments = options.parse_args()
    families = words_families("train")
    fitted = [fit(families, with_rhythm, arguments.epochs) for with_rhythm in (True, False)]
    arguments.out.write_text(as_csv(*fitted), encoding="utf-8")


if __name__ == "__main__":
    main()
