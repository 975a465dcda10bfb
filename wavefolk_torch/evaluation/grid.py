"""Many settings of the paper's method in one pass.

The melodies are transformed once. Each set of segments is searched once for each metric, and that
search serves every k. As many sets as the device's plan allows go through each step together.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import groupby, product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.errors import SettingError
from wavefolk_torch.evaluation import metrics
from wavefolk_torch.evaluation.intervals import accuracy_interval
from wavefolk_torch.evaluation.protocols import Protocol, QuerySplit, split_corpus
from wavefolk_torch.evaluation.run import (
    Evaluation,
    answers_of,
    classification_metrics,
    notes_in_evaluation,
)
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.melody import Corpus, Melody, as_corpus
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.threads import parallel_map
from wavefolk_torch.paper.models import PaperModel, check_corpus, classify_held_out, job_size
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter

AXES = ("representation", "segmentation", "scale", "threshold", "metric", "k")


@dataclass(frozen=True)
class GridEvaluation(Evaluation):
    """The best cell's evaluation, with ``nested_accuracy`` among its metrics, and all ``cells``."""

    cells: list[dict[str, Any]] = field(default_factory=list, repr=False)


@dataclass(frozen=True)
class _CutResult:
    """The answers of all cells that share one set of segments."""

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
    split = split_corpus(as_corpus(melodies), protocol)
    device = resolve_device(device, work_in_grid(split.corpus, settings))
    check_corpus(split.corpus, base.song_scale)
    cuts = _cuts_of(axes)
    sampling = Sampling(tuple(axes["scale"]), base.rate, base.padding, base.song_scale)
    segmenter = Segmenter(split.corpus, sampling, device)
    families, groups = torch.from_numpy(split.corpus.labels), torch.from_numpy(split.groups)
    notes = sum(map(len, split.corpus))
    size = job_size(notes, notes, max(axes["k"]), len(cuts) * len(axes["metric"]))

    def run(batch: list[Cut]) -> list[_CutResult]:
        segments = segmenter.segments(*batch)
        winners, shares = classify_held_out(
            segments,
            families,
            groups,
            metrics=axes["metric"],
            ks=axes["k"],
            vote=base.vote,
            seed=base.seed,
            size=size,
        )
        counts = segments.per_melody.view(len(batch), -1).sum(1).tolist()
        return list(map(_CutResult, counts, winners.cpu().numpy(), shares.cpu().numpy()))

    together = batches_of(cuts, segmenter, device)
    outcomes: dict[Cut, _CutResult] = {}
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


def work_in_grid(corpus: Corpus, settings: dict[str, Any]) -> float:
    """Give the size by which ``auto`` chooses a device: the notes of an evaluation as costly.

    The searches of a grid share one transform and rank nothing, so ten cost about one evaluation.
    """
    model, axes = _read_settings(settings)
    searches = len(_cuts_of(axes)) * len(axes["metric"])
    return notes_in_evaluation(model, corpus) * max(searches / 10, 1)


def _cuts_of(axes: dict[str, list[Any]]) -> list[Cut]:
    return list(dict.fromkeys(Cut.of(*values) for values in product(*(axes[a] for a in AXES[:4]))))


def batches_of(cuts: list[Cut], segmenter: Segmenter, device: torch.device) -> list[list[Cut]]:
    """Group the cuts into batches, each of one representation, that are searched together."""
    size = max(plan_for(device).grid_samples // len(segmenter.signals.values), 1)
    alike = [list(run) for _, run in groupby(cuts, lambda how: how.representation)]
    return [run[start : start + size] for run in alike for start in range(0, len(run), size)]


def _read_settings(settings: dict[str, Any]) -> tuple[PaperModel, dict[str, list[Any]]]:
    """Check the settings, and give the first cell's model and the values along each axis."""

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


def _summarise(
    split: QuerySplit, cells: list[dict[str, Any]], outcomes: list[_CutResult]
) -> GridEvaluation:
    winners = np.concatenate([outcome.winners for outcome in outcomes])
    shares = np.concatenate([outcome.shares for outcome in outcomes])
    correct = (winners == split.corpus.labels)[:, split.is_query]
    for cell, row in zip(cells, correct, strict=True):
        cell["accuracy"] = float(row.mean())
    best = int(np.argmax(correct.sum(axis=1)))
    answers = answers_of(split, winners[best].tolist(), shares[best].tolist())
    nested = metrics.nested_outcomes(correct, split.groups[split.is_query])
    measured = classification_metrics(split, answers) | {
        "n_segments": cells[best]["segments"],
        "expansion": 0,
        "n_cells": len(cells),
        "best_cell": {name: cells[best][name] for name in AXES},
        "nested_accuracy": float(nested.mean()),
        "nested_accuracy_interval": accuracy_interval(nested, [a.family for a in answers]),
    }
    return GridEvaluation(measured, answers, [melody.id for melody in split.corpus], cells=cells)
