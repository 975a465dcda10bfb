"""Testing one model under one protocol.

``evaluate`` fits the model to the labelled melodies, and scores each against the others. The scores
give two things: the family that wins, for the accuracy, and a ranking, for the MAP and the recall.
Of each ranking, the top is kept, and the place of the first relative.
"""

import math
import typing
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import SettingError, check_integer
from wavefolk_torch.evaluation import metrics
from wavefolk_torch.evaluation.intervals import accuracy_interval, mean_interval
from wavefolk_torch.evaluation.leaks import check_overlap, fit_for_test, is_ours
from wavefolk_torch.evaluation.protocols import (
    Protocol,
    QuerySplit,
    as_query,
    score_held_out,
    split_corpus,
)
from wavefolk_torch.melody import Corpus, Melody, as_corpus
from wavefolk_torch.model import (
    ExpandedScores,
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

_NEAREST = 5  # melodies that are kept of each ranking


class Answer(NamedTuple):
    """The family that a model took one query for."""

    id: str
    family: str
    predicted: str
    score: float  # the winner's share of the vote, or its best member's similarity


class RankingTop(NamedTuple):
    """What is kept of one query's ranking of the other melodies."""

    nearest: tuple[str, ...]  # the ids of the first few, best first
    scores: tuple[float, ...]  # their similarities
    first_relative: str  # the id of the nearest melody of the query's own family
    first_relative_rank: int  # from 1, behind any strangers that it ties with


@dataclass(frozen=True)
class Evaluation:
    """The outcome of ``evaluate``.

    Attributes:
        metrics: What ``metrics.json`` holds, such as ``accuracy`` and ``map``.
        predictions: ``id``, ``family``, ``predicted`` and ``score`` for each query.
        ids: The labelled melodies, in the order of ``similarity``.
        similarity: ``[melodies, melodies]`` if asked for, with NaN for the pairs left out.
        average_precision: For each query, in the order of ``predictions``. A grid has none.
        precision_without_expansion: The same, of the rankings before any query expansion.
        rankings: For each query, its ``nearest`` melodies with their ``scores``, and its
            ``first_relative`` with the ``first_relative_rank``. A grid has none.
    """

    metrics: dict[str, Any]
    predictions: list[Answer] = field(repr=False)
    ids: list[str] = field(repr=False)
    similarity: NDArray[np.float32] | None = field(default=None, repr=False)
    average_precision: list[float] = field(default_factory=list, repr=False, kw_only=True)
    precision_without_expansion: list[float] = field(default_factory=list, repr=False, kw_only=True)
    rankings: list[RankingTop] = field(default_factory=list, repr=False, kw_only=True)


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
        model: It is copied, so it keeps its own references. One of your own is fitted to the
            melodies without their families, unless it votes in ``score_held_out``.
        melodies: The corpus to test on.
        protocol: Whether a query is left out alone or with its group.
        device: Where the model runs.
        keep_similarity: ``True`` keeps the similarities that were ranked, which is after query
            expansion if there is any. ``"before_expansion"`` keeps them as they were before it.
        expansion: Also rank by likeness to this many of a query's nearest references. It takes the
            place of the model's own setting, if it has one.
        trained_on: The training data, to be checked for melodies and families of the test data.
            Our own trained models remember theirs.
        leak_check: Refuse a model of your own that votes, if a query's own label sways it. That
            takes two more fits. Without the check, tables mark the model as unchecked.
    """
    check_keep_similarity("keep_similarity", keep_similarity)
    if expansion is not None:
        check_integer("expansion", expansion, 0, 100)
        if hasattr(model, "searching"):
            model, expansion = model.searching(expansion=expansion), None
    split = split_corpus(as_corpus(melodies), protocol)
    corpus, device = split.corpus, resolve_device(device, notes_in_evaluation(model, split.corpus))
    fitted, checks = fit_for_test(model, split, device, leak_check)
    choices, ranked = _choose_and_rank(fitted, split, device, expansion or 0, keep_similarity)
    overlap = check_overlap(fitted, corpus, None if trained_on is None else as_corpus(trained_on))

    similarity, unexpanded = ranked.similarity, ranked.precision_without_expansion
    if unexpanded is None:  # the model's own expansion hid what came before, so it runs without
        plain = model.searching(expansion=0)  # type: ignore[attr-defined]
        plain, _ = fit_for_test(plain, split, device, leak_check=False)
        is_wanted = keep_similarity == "before_expansion"
        _, before = _choose_and_rank(plain, split, device, expansion=0, keep=is_wanted)
        similarity = before.similarity if is_wanted else similarity
        unexpanded = before.scores[:, 0]

    answers = answers_of(split, choices.winners, choices.shares)
    precision, *recalls = ranked.scores.T
    measured = classification_metrics(split, answers) | overlap | checks
    measured["expansion"] = expansion or _own_expansion(model)
    measured |= map_metrics(answers, precision.tolist(), unexpanded.tolist())
    for depth, recall in zip(metrics.RECALL_DEPTHS, recalls, strict=True):
        measured[f"recall_at_{depth}"] = float(recall.mean())
    if hasattr(fitted, "n_segments"):
        measured["n_segments"] = fitted.n_segments
    return Evaluation(
        measured,
        answers,
        [melody.id for melody in corpus],
        similarity,
        average_precision=precision.tolist(),
        precision_without_expansion=unexpanded.tolist(),
        rankings=ranked.rankings,
    )


def notes_in_evaluation(model: Model, corpus: Corpus) -> float:
    """Give the size by which ``auto`` chooses a device. A user's model may cost anything."""
    return sum(len(melody) for melody in corpus if melody.family) if is_ours(model) else math.inf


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
    correct = [a.family == a.predicted for a in answers]
    return {
        "accuracy": sum(correct) / len(answers),
        "accuracy_interval": accuracy_interval(correct, truth),
        "protocol": split.protocol,
        "n_melodies": len(split.corpus),
        "n_queries": len(answers),
        "n_families": len(split.corpus.families),
        "n_unlabelled": split.n_unlabelled,
        "family_recall": metrics.family_recall(truth, predicted),
    }


def map_metrics(
    answers: list[Answer], precision: list[float], without_expansion: list[float]
) -> dict[str, Any]:
    """Measure the MAP, with and without query expansion, from each query's average precision."""
    return {
        "map": float(np.mean(precision)),
        "map_interval": mean_interval(precision, [answer.family for answer in answers]),
        "map_without_expansion": float(np.mean(without_expansion)),
    }


def check_keep_similarity(name: str, value: object) -> None:
    if value not in (False, True, "before_expansion"):
        raise SettingError(f"{name}={value}: expected true, false or before_expansion")


def _own_expansion(model: Model) -> int:
    """Return the number of references through which a model expands its queries by itself."""
    return (getattr(model, "expansion", 0) or 0) if hasattr(model, "searching") else 0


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


class _Ranked(NamedTuple):
    """The outcome of all queries' rankings."""

    scores: metrics.Floats  # [queries, 1 + depths]: the average precision, and the recalls
    precision_without_expansion: metrics.Floats | None  # [queries], unless the model hides it
    rankings: list[RankingTop]
    similarity: NDArray[np.float32] | None


def _choose_and_rank(
    model: Model, split: QuerySplit, device: torch.device, expansion: int, keep: KeepSimilarity
) -> tuple[_Choices, _Ranked]:
    """Find each melody's family, and measure each ranking unless an earlier job has done so."""
    choices = _Choices([], [])
    rank = partial(_rank, model, split, expansion, keep, choices)
    if not (is_ours(model) and isinstance(model, _VotesApart)):
        return choices, rank()
    task = tuple(split.corpus), split.groups.tobytes(), device, expansion, keep
    ranked = shared(("rankings", model.ranking_key(), *task), rank)
    if not choices.winners:  # an earlier job of the sweep did the ranking, so only the vote is left
        for scores in model.votes_held_out(torch.from_numpy(split.groups)):
            choices.add(scores, split.corpus)
    return choices, ranked


def _rank(
    model: Model, split: QuerySplit, expansion: int, keep: KeepSimilarity, choices: _Choices
) -> _Ranked:
    """Measure each query's ranking, and add each melody's winner to ``choices`` on the way."""
    corpus = split.corpus
    ids = np.array([melody.id for melody in corpus], dtype=object)
    is_expanded = bool(expansion or _own_expansion(model))
    hides_expansion = False  # whether the model expands, and does not give what came before
    measured, unexpanded, rankings, kept = [], [], [], []
    for batch, scores in score_held_out(model, corpus, split.groups):
        choices.add(scores, corpus)
        ranked = expand(scores.similarity, expansion, partial(_rows_of, model, corpus))
        before = scores.unexpanded if isinstance(scores, ExpandedScores) else scores.similarity
        hides_expansion = bool(_own_expansion(model)) and not isinstance(scores, ExpandedScores)
        is_absent = split.groups[batch, None] == split.groups
        if (is_query := split.is_query[batch]).any():
            left_out = is_absent[is_query].nonzero()
            is_relative = corpus.labels[batch][is_query, None] == corpus.labels
            is_relative[left_out] = False
            rows = ranked.numpy()[is_query]
            rows[left_out] = np.nan  # which the metrics leave out
            measured.append(metrics.ranking_scores(rows, is_relative))
            rows[left_out] = -np.inf  # since topk would put NaN first
            rankings += _tops_of(rows, is_relative, ids)
            if is_expanded and not hides_expansion:
                rows = before.numpy()[is_query]
                rows[left_out] = np.nan
                unexpanded.append(metrics.ranking_scores(rows, is_relative))
        if keep:
            similarity = before if keep == "before_expansion" else ranked
            kept.append(np.where(is_absent, np.nan, similarity.numpy()).astype(np.float32))
    return _Ranked(
        np.concatenate(measured),
        None if hides_expansion else np.concatenate(unexpanded or measured)[:, 0],
        rankings,
        np.concatenate(kept) if kept else None,
    )


def _tops_of(
    rows: metrics.Floats, is_relative: metrics.Flags, ids: NDArray[Any]
) -> list[RankingTop]:
    """Keep the top of each of ``rows`` ``[queries, melodies]``, in which the absent have -inf."""
    scores, nearest = torch.from_numpy(rows).topk(min(_NEAREST, len(ids)))
    counts = (scores > -torch.inf).sum(1).tolist()  # a small corpus has fewer to rank
    relatives, ranks = metrics.first_relatives(rows, is_relative)
    names, values = ids[nearest.numpy()].tolist(), scores.tolist()
    return [
        RankingTop(tuple(names[i][:count]), tuple(values[i][:count]), relative, rank)
        for i, (count, relative, rank) in enumerate(
            zip(counts, ids[relatives], ranks.tolist(), strict=True)
        )
    ]


def _rows_of(model: Model, corpus: Corpus, references: Tensor) -> Tensor:
    """Compute the similarities of some references to all, for query expansion."""
    queries = [as_query(corpus[i]) for i in references.tolist()]
    return torch.cat([scores.similarity for scores in score_in_batches(model, queries, corpus)])
