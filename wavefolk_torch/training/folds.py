"""Cross-validation in folds of whole families, for someone with a single corpus."""

import hashlib
import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np
import torch

from wavefolk_torch.errors import DataError, WavefolkWarning, check_integer
from wavefolk_torch.evaluation.leaks import is_ours
from wavefolk_torch.evaluation.protocols import Protocol, split_corpus
from wavefolk_torch.evaluation.run import Evaluation, classification_metrics, evaluate, map_metrics
from wavefolk_torch.melody import Corpus, Melody, as_corpus, require_labels
from wavefolk_torch.model import Model
from wavefolk_torch.training.loop import is_trainable, train_model


def cross_validate(
    model: Model,
    melodies: Iterable[Melody],
    *,
    folds: int = 5,
    protocol: Protocol = "leave_one_out",
    device: str | torch.device = "auto",
    init_from: str | os.PathLike[str] | None = None,
    trust: Collection[str] = (),
    **options: Any,
) -> Evaluation:
    """Evaluate the model within each fold, after training a copy of it on the other folds.

    Each fold trains a network afresh, whatever weights ``model`` has. To start each from a
    checkpoint, give ``init_from`` and ``trust`` as to ``train_model``. A model with its own
    ``train_on`` is copied as it is, so pass it untrained.

    A model that needs no training is evaluated in the same folds, so that it can be compared. The
    figures are over the queries of all folds, and ``metrics["folds"]`` has each fold's own.
    ``options`` are passed to ``evaluate``.
    """
    corpus, results = as_corpus(melodies), []
    if init_from is None:
        warn_if_nothing_to_train(model, "the other folds")
    for training, test in family_folds(corpus, folds):
        twin = untrained_copy(model)
        if is_trainable(twin) or init_from is not None:  # train_model refuses what it cannot train
            train_model(twin, training, device=device, init_from=init_from, trust=trust)
            options["trained_on"] = training
        results.append(evaluate(twin, test, protocol=protocol, device=device, **options))
    return pooled(results, corpus, protocol)


def warn_if_nothing_to_train(model: Model, data: str) -> None:
    """Warn that a user's model has no way to learn from ``data``, which its author may expect."""
    if not is_trainable(model) and not is_ours(model):
        warnings.warn(
            f"model={type(model).__name__} learns nothing from {data}: to have it trained, "
            "add a method train_on(corpus, device)",
            WavefolkWarning,
            stacklevel=3,
        )


def untrained_copy(model: Model) -> Model:
    """Copy the model for one fold, which may not start from what another has learned."""
    return deepcopy(model) if is_trainable(model) else copy(model)


def family_folds(corpus: Corpus, folds: int) -> list[tuple[Corpus, Corpus]]:
    """List each fold's melodies to train on and those to test on, which share no family.

    The folds follow from the families' names and sizes alone, so that every model and every seed
    gets the same ones.
    """
    check_integer("folds", folds, 2, 1000)
    corpus = require_labels(corpus)
    sizes = Counter(melody.family or "" for melody in corpus)
    if (plural := sum(size > 1 for size in sizes.values())) < 2 * folds:
        raise DataError(
            f"folds={folds}: each fold needs two families of two or more melodies, and "
            f"{corpus.name} has {plural} in all"
        )

    def largest_first(family: str) -> tuple[int, bytes]:
        return -sizes[family], hashlib.sha256(family.encode(errors="replace")).digest()

    fold_of: dict[str | None, int] = {}
    for place, family in enumerate(sorted(sizes, key=largest_first)):
        turn, seat = divmod(place, folds)  # dealt there and back, which evens out the sizes
        fold_of[family] = folds - 1 - seat if turn % 2 else seat
    return [
        (
            Corpus((m for m in corpus if fold_of[m.family] != i), f"{corpus.name} less fold {i}"),
            Corpus((m for m in corpus if fold_of[m.family] == i), f"{corpus.name}, fold {i}"),
        )
        for i in range(folds)
    ]


def pooled(results: Sequence[Evaluation], corpus: Corpus, protocol: Protocol) -> Evaluation:
    """Join the folds' evaluations into one of the whole corpus, in its order."""
    split = split_corpus(corpus, protocol)
    place = {melody.id: i for i, melody in enumerate(split.corpus)}
    outcomes = [
        outcome
        for one in results
        for outcome in zip(
            one.predictions,
            one.average_precision,
            one.precision_without_expansion,
            one.rankings,
            strict=True,
        )
    ]
    outcomes.sort(key=lambda outcome: place[outcome[0].id])
    answers, precision, unexpanded, rankings = map(list, zip(*outcomes, strict=True))
    measured = classification_metrics(split, answers) | map_metrics(answers, precision, unexpanded)
    weights = [len(result.predictions) for result in results]
    for name in results[0].metrics:
        values = [result.metrics[name] for result in results]
        if name.startswith("recall_at_"):
            measured[name] = float(np.average(values, weights=weights))
        elif name in ("melodies_in_training", "families_in_training"):
            measured[name] = [item for found in values for item in found]
        elif name in ("n_melodies_in_training", "n_families_in_training", "n_segments"):
            measured[name] = sum(values)
        elif name in ("expansion", "leak_check"):  # the same in every fold
            measured[name] = values[0]
    measured["folds"] = [
        {name: result.metrics[name] for name in ("accuracy", "map", "n_melodies", "n_queries")}
        | {"families": sorted({split.corpus[place[id]].family or "" for id in result.ids})}
        for result in results
    ]

    similarity = None
    if results[0].similarity is not None:
        similarity = np.full((len(place), len(place)), np.nan, dtype=np.float32)
        for result in results:
            members = [place[id] for id in result.ids]
            similarity[np.ix_(members, members)] = result.similarity
    return Evaluation(
        measured,
        answers,
        list(place),
        similarity,
        average_precision=precision,
        precision_without_expansion=unexpanded,
        rankings=rankings,
    )
