"""Testing one model under one protocol.

``evaluate`` fits the model to the labelled melodies, and scores each against the others. The scores
give two things: the family that wins, for the accuracy, and a ranking, for the MAP and the recall.
"""

import typing
from collections.abc import Hashable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import SettingError, check_integer
from wavefolk_torch.evaluation import metrics
from wavefolk_torch.evaluation.leaks import LeakCheck, check_overlap
from wavefolk_torch.evaluation.protocols import (
    Protocol,
    QuerySplit,
    as_query,
    score_held_out,
    split_corpus,
)
from wavefolk_torch.melody import Corpus, Melody, as_corpus
from wavefolk_torch.model import (
    Model,
    Scores,
    choose_family,
    family_scores,
    score_in_batches,
)
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.ops.expansion import expand
from wavefolk_torch.ops.sharing import shared

KeepSimilarity = bool | Literal["before_expansion"]


class Answer(NamedTuple):
    """The family that a model took one query for."""

    id: str
    family: str
    predicted: str
    score: float  # the winner's share of the vote, or its best member's similarity


@dataclass(frozen=True)
class Evaluation:
    """The outcome of ``evaluate``.

    Attributes:
        metrics: What ``metrics.json`` holds, such as ``accuracy`` and ``map``.
        predictions: ``id``, ``family``, ``predicted`` and ``score`` for each query.
        ids: The labelled melodies, in the order of ``similarity``.
        similarity: ``[melodies, melodies]`` if asked for, with NaN for the pairs left out.
        average_precision: For each query, in the order of ``predictions``. A grid has none.
    """

    metrics: dict[str, Any]
    predictions: list[Answer] = field(repr=False)
    ids: list[str] = field(repr=False)
    similarity: NDArray[np.float32] | None = field(default=None, repr=False)
    average_precision: list[float] = field(default_factory=list, repr=False, kw_only=True)


def evaluate(
    model: Model,
    melodies: Iterable[Melody],
    *,
    protocol: Protocol = "leave_one_out",
    device: str | torch.device = "auto",
    keep_similarity: KeepSimilarity = False,
    expansion: int | None = None,
    trained_on: Iterable[Melody] | None = None,
    leak_check: bool = True,
) -> Evaluation:
    """Classify and rank each labelled melody against all the others.

    A melody without a relative stays a reference but is no query. Unlabelled ones are left out.

    Args:
        model: It is copied, so it keeps its own references.
        melodies: The corpus to test on.
        protocol: Whether a query is left out alone or with its group.
        device: Where the model runs.
        keep_similarity: ``True`` keeps the similarities that were ranked, which is after query
            expansion if there is any. ``"before_expansion"`` keeps them as they were before it.
        expansion: Also rank by likeness to this many of a query's nearest references. It takes the
            place of the model's own setting, if it has one.
        trained_on: The training data, to be checked for melodies and families of the test data.
            Our own trained models remember theirs.
        leak_check: Warn if a model of your own learns from the labels that it is tested on. One
            that reads the labels is fitted up to three more times to find out.
    """
    check_keep_similarity("keep_similarity", keep_similarity)
    if expansion is not None:
        check_integer("expansion", expansion, 0, 100)
        if hasattr(model, "searching"):
            model, expansion = model.searching(expansion=expansion), None
    split, device = split_corpus(as_corpus(melodies), protocol), resolve_device(device)
    corpus = split.corpus
    check = LeakCheck(model, split, device) if leak_check and not _is_ours(model) else None
    model = copy(model)
    model.fit(check.references if check else corpus, device)
    overlap = check_overlap(model, corpus, None if trained_on is None else as_corpus(trained_on))
    choices, rankings = _choose_and_rank(model, split, device, expansion or 0, keep_similarity)

    answers = answers_of(split, *choices)
    precision, *recalls = rankings.scores.T
    measured = classification_metrics(split, answers) | overlap
    measured |= {"map": float(precision.mean()), "map_interval": metrics.mean_interval(precision)}
    for depth, recall in zip(metrics.RECALL_DEPTHS, recalls, strict=True):
        measured[f"recall_at_{depth}"] = float(recall.mean())
    if hasattr(model, "n_segments"):
        measured["n_segments"] = model.n_segments
    if check:
        measured["leaks_labels"] = check.finish(model)
    similarity = rankings.similarity
    if keep_similarity == "before_expansion" and _expands_itself(model):
        plain = copy(model.searching(expansion=0))  # type: ignore[attr-defined]
        plain.fit(corpus, device)
        _, unexpanded = _choose_and_rank(plain, split, device, expansion=0, keep=True)
        similarity = unexpanded.similarity
    ids = [melody.id for melody in corpus]
    return Evaluation(measured, answers, ids, similarity, average_precision=precision.tolist())


def answers_of(split: QuerySplit, winners: list[int], scores: list[float]) -> list[Answer]:
    """Make the queries' answers from a winning family and a score for every melody."""
    corpus = split.corpus
    return [
        Answer(melody.id, melody.family or "", corpus.families[winner], score)
        for melody, winner, score, is_query in zip(
            corpus, winners, scores, split.is_query, strict=True
        )
        if is_query
    ]


def classification_metrics(split: QuerySplit, answers: list[Answer]) -> dict[str, Any]:
    """Measure the accuracy, overall and by family, and count what was tested."""
    truth, predicted = [a.family for a in answers], [a.predicted for a in answers]
    accuracy = sum(a.family == a.predicted for a in answers) / len(answers)
    return {
        "accuracy": accuracy,
        "accuracy_interval": metrics.wilson_interval(accuracy, len(answers)),
        "n_melodies": len(split.corpus),
        "n_queries": len(answers),
        "n_families": len(split.corpus.families),
        "n_unlabelled": split.n_unlabelled,
        "family_recall": metrics.family_recall(truth, predicted),
    }


def check_keep_similarity(name: str, value: object) -> None:
    if value not in (False, True, "before_expansion"):
        raise SettingError(f"{name}={value}: expected true, false or before_expansion")


def _is_ours(model: Model) -> bool:
    return type(model).__module__.startswith("wavefolk_torch.")


def _expands_itself(model: Model) -> bool:
    return hasattr(model, "searching") and getattr(model, "expansion", None) != 0


# Voting and ranking


@typing.runtime_checkable
class _VotesApart(typing.Protocol):
    """One of our models with settings, such as k, that change the vote and not the ranking."""

    def ranking_key(self) -> Hashable:
        """Return the settings that the similarities depend on."""

    def votes_held_out(self, groups: Tensor) -> Iterator[Scores]:
        """Score as ``score_held_out`` does, but leave the similarities without columns."""


class _Choices(NamedTuple):
    """Each melody's winning family, and its score."""

    winners: list[int]
    shares: list[float]

    def add(self, scores: Scores, corpus: Corpus) -> None:
        winner = choose_family(scores, corpus)
        self.winners.extend(winner.tolist())
        by_family = family_scores(scores, corpus)  # [melodies, families]
        self.shares.extend(by_family.gather(1, winner[:, None])[:, 0].tolist())


class _Rankings(NamedTuple):
    scores: metrics.Floats  # [queries, 1 + depths]: the average precision, and the recalls
    similarity: NDArray[np.float32] | None


def _choose_and_rank(
    model: Model, split: QuerySplit, device: torch.device, expansion: int, keep: KeepSimilarity
) -> tuple[_Choices, _Rankings]:
    """Find each melody's family, and measure each ranking unless an earlier job has done so."""
    choices = _Choices([], [])
    rank = partial(_rank, model, split, expansion, keep, choices)
    if not (_is_ours(model) and isinstance(model, _VotesApart)):
        return choices, rank()
    task = tuple(split.corpus), split.groups.tobytes(), device, expansion, keep
    rankings = shared(("rankings", model.ranking_key(), *task), rank)
    if not choices.winners:  # an earlier job of the sweep did the ranking, so only the vote is left
        for scores in model.votes_held_out(torch.from_numpy(split.groups)):
            choices.add(scores, split.corpus)
    return choices, rankings


def _rank(
    model: Model, split: QuerySplit, expansion: int, keep: KeepSimilarity, choices: _Choices
) -> _Rankings:
    """Measure each query's ranking, and add each melody's winner to ``choices`` on the way."""
    corpus, measured, kept = split.corpus, [], []
    for batch, scores in score_held_out(model, corpus, split.groups):
        choices.add(scores, corpus)
        ranked = expand(scores.similarity, expansion, partial(_rows_of, model, corpus))
        is_absent = split.groups[batch, None] == split.groups
        if (is_query := split.is_query[batch]).any():
            rows = ranked.numpy()[is_query]
            rows[is_absent[is_query]] = np.nan
            is_relative = corpus.labels[batch][is_query, None] == corpus.labels
            measured.append(metrics.ranking_scores(rows, is_relative))
        if keep:
            similarity = scores.similarity if keep == "before_expansion" else ranked
            kept.append(np.where(is_absent, np.nan, similarity.numpy()).astype(np.float32))
    return _Rankings(np.concatenate(measured), np.concatenate(kept) if kept else None)


def _rows_of(model: Model, corpus: Corpus, references: Tensor) -> Tensor:
    """Compute the similarities of some references to all, for query expansion."""
    queries = [as_query(corpus[i]) for i in references.tolist()]
    return torch.cat([scores.similarity for scores in score_in_batches(model, queries, corpus)])
