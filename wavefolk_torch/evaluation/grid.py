"""Many settings of the paper's method in one pass.

The melodies are transformed once. Each set of segments is searched once for each metric, and that
search serves every k. As many sets as the device's plan allows go through each step together.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import groupby, product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import SettingError
from wavefolk_torch.evaluation import metrics
from wavefolk_torch.evaluation.protocols import Protocol, Split, split_corpus
from wavefolk_torch.evaluation.run import Evaluation, answers_of, classification_metrics
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.melody import Melody, as_corpus
from wavefolk_torch.model import winner
from wavefolk_torch.ops.devices import parallel_map, plan_for, resolve_device
from wavefolk_torch.paper.paper import PaperModel
from wavefolk_torch.paper.search.distances import Metric
from wavefolk_torch.paper.segment_index import Poll, SegmentSet, Voting, query_batches
from wavefolk_torch.paper.segment_model import check_corpus
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter

AXES = ("representation", "segmentation", "scale", "threshold", "metric", "k")


@dataclass(frozen=True)
class GridEvaluation(Evaluation):
    """The best cell's evaluation, with ``nested_accuracy`` among its metrics, and all ``cells``."""

    cells: list[dict[str, Any]] = field(default_factory=list, repr=False)


@dataclass(frozen=True)
class _Outcome:
    n_segments: int
    winners: NDArray[np.int64]  # [metrics * ks, melodies]
    shares: NDArray[np.float64]


def evaluate_grid(
    melodies: Iterable[Melody],
    *,
    protocol: Protocol = "leave_one_out",
    device: str | torch.device = "auto",
    progress: bool = False,
    **settings: Any,
) -> GridEvaluation:
    """Evaluate ``PaperModel(**settings)`` for every combination of the settings that are lists.

    Lists may be given for ``representation``, ``segmentation``, ``scale``, ``threshold``,
    ``metric`` and ``k``. Settings that have no effect make no further cells.
    """
    base, axes = _read_settings(settings)
    split, device = split_corpus(as_corpus(melodies), protocol), resolve_device(device)
    check_corpus(split.corpus, base.song_scale)
    cuts = list(dict.fromkeys(Cut.of(*values) for values in product(*(axes[a] for a in AXES[:4]))))
    sampling = Sampling(tuple(axes["scale"]), base.rate, base.padding, base.song_scale)
    segmenter = Segmenter(split.corpus, sampling, device)
    voting = Voting(tuple(axes["k"]), base.vote, base.seed)

    def run(batch: list[Cut]) -> list[_Outcome]:
        own = SegmentSet(segmenter.segments(*batch), device)
        return _classify(own, split, axes["metric"], voting)

    together = batches_of(cuts, segmenter, device)
    outcomes: dict[Cut, _Outcome] = {}
    searches = list(product(axes["metric"], axes["k"]))
    with progress_bar(len(cuts) * len(searches), "cell", progress) as bar:
        for batch, results in zip(together, parallel_map(run, together, device), strict=True):
            outcomes.update(zip(batch, results, strict=True))
            bar.update(len(batch) * len(searches))
    cells = [
        {**asdict(how), "metric": metric, "k": k, "segments": outcomes[how].n_segments}
        for how in cuts
        for metric, k in searches
    ]
    return _summarise(split, cells, [outcomes[how] for how in cuts])


def batches_of(cuts: list[Cut], segmenter: Segmenter, device: torch.device) -> list[list[Cut]]:
    """Cuts of one representation that can be searched together."""
    size = max(plan_for(device).grid_samples // len(segmenter.signals.values), 1)
    alike = [list(run) for _, run in groupby(cuts, lambda how: how.representation)]
    return [run[start : start + size] for run in alike for start in range(0, len(run), size)]


def _read_settings(settings: dict[str, Any]) -> tuple[PaperModel, dict[str, list[Any]]]:
    def is_list(value: object) -> bool:
        return isinstance(value, Sequence) and not isinstance(value, str)

    lists = {
        name: list(value) for name, value in settings.items() if name in AXES and is_list(value)
    }
    fixed = {name: value for name, value in settings.items() if name not in lists}
    for name, values in lists.items():
        if not values:
            raise SettingError(f"{name}=[]: the list is empty")
    fixed |= {name: values[0] for name, values in lists.items()}
    base = PaperModel(**fixed)
    for name, values in lists.items():
        for value in values:
            PaperModel(**fixed | {name: value})  # a grid accepts exactly what a single run accepts
    return base, {
        name: list(dict.fromkeys(lists.get(name, [getattr(base, name)]))) for name in AXES
    }


def _classify(
    own: SegmentSet, split: Split, measures: list[Metric], voting: Voting
) -> list[_Outcome]:
    groups, families = torch.from_numpy(split.groups), len(split.corpus.families)
    register = own.register(torch.from_numpy(split.corpus.labels), groups)
    winners, shares = defaultdict(list), defaultdict(list)
    for metric in measures:
        found = own.find_held_out(groups, metric, max(voting.ks))
        for batch in query_batches([found.cost(register)], families * len(voting.ks)):
            poll = Poll(found, batch, register)
            counted = poll.tally(families, voting)
            votes = counted.totals
            winners[metric].append(winner(votes, poll.closest(counted)))
            shares[metric].append(votes.amax(2) / votes.sum(2).clamp(min=1e-12))

    def by_set(found: dict[Metric, list[Tensor]]) -> NDArray[Any]:
        cells = torch.cat([torch.cat(found[metric], dim=1) for metric in measures])
        return cells.view(len(cells), own.segments.sets, -1).transpose(0, 1).cpu().numpy()

    sizes = own.per_melody.view(own.segments.sets, -1).sum(1).tolist()
    return list(map(_Outcome, sizes, by_set(winners), by_set(shares)))


def _summarise(
    split: Split, cells: list[dict[str, Any]], outcomes: list[_Outcome]
) -> GridEvaluation:
    winners = np.concatenate([outcome.winners for outcome in outcomes])
    shares = np.concatenate([outcome.shares for outcome in outcomes])
    correct = (winners == split.corpus.labels)[:, split.is_query]
    for cell, row in zip(cells, correct, strict=True):
        cell["accuracy"] = float(row.mean())
    best = int(np.argmax(correct.sum(axis=1)))
    answers = answers_of(split, winners[best].tolist(), shares[best].tolist())
    nested = metrics.nested_accuracy(correct, split.groups[split.is_query])
    measured = classification_metrics(split, answers) | {
        "n_segments": cells[best]["segments"],
        "n_cells": len(cells),
        "best_cell": {name: cells[best][name] for name in AXES},
        "nested_accuracy": nested,
        "nested_accuracy_interval": metrics.wilson_interval(nested, len(answers)),
    }
    return GridEvaluation(measured, answers, [melody.id for melody in split.corpus], cells=cells)
