"""What a model is: something that indexes reference melodies and scores queries against them.

A ``Model`` needs only ``fit`` and ``score``. Four protocols describe methods that it may add:
``HoldsOut``, ``Stateful``, ``Indexed`` and ``Retrieves``. These single members are optional too,
and are looked for by name:

- ``train_on(corpus, device)`` learns from training data. That has only labelled melodies, unless
  ``needs_labels`` is false.
- ``seen_in_training(corpus)`` counts the melodies and the families that it was trained on.
- ``embed(melodies)`` gives ``[melodies, width]`` for export.
- ``correspond(query, reference)`` gives the ``Correspondence`` that ``inspect`` draws.
- ``searching(shortlist, expansion)`` gives the same model with either setting changed.
- ``n_segments`` is the number of segments into which the references were cut.
- ``weak_lead``, ``weak_below``, ``temperature`` and ``vote`` say how to read its scores, as
  ``Calibration`` describes.
- ``ranking_key()`` and ``votes_held_out(groups)`` let the jobs of a sweep that differ only in their
  vote share one ranking. They count only in a built-in model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import torch
from torch import Tensor

from wavefolk_torch.errors import SettingError
from wavefolk_torch.melody import Corpus, Melody

_SCORES_PER_BATCH = 1 << 22
_TEMPERATURE = 0.05  # for a model that states none
_TOLERANCE = 1e-6  # totals this close are equal


@dataclass(frozen=True)
class Scores:
    """A model's answer for some queries.

    Attributes:
        similarity: ``[queries, references]``, higher for more alike.
        votes: ``[queries, families]``, in the order of ``Corpus.families``. Without votes, a query
            goes to the family of its most similar labelled reference.
        closest: ``[queries, families]``. Among families with equal votes, the lowest wins.
    """

    similarity: Tensor
    votes: Tensor | None = None
    closest: Tensor | None = None

    def __len__(self) -> int:
        return len(self.similarity)


@dataclass(frozen=True, kw_only=True)
class ExpandedScores(Scores):
    """Scores after a model's own query expansion, with the similarities from before it.

    An evaluation measures both. A model that gives plain ``Scores`` is run a second time for that.
    """

    unexpanded: Tensor


@runtime_checkable
class Model(Protocol):
    """Implement these two methods, and every protocol, metric and report works with your model."""

    def fit(self, references: Corpus, device: torch.device) -> None:
        """Index the references, replacing any from before.

        In an evaluation they have no families, unless the model votes in ``score_held_out``.
        """

    def score(self, queries: Sequence[Melody]) -> Scores:
        """Score the queries against all references."""


@runtime_checkable
class HoldsOut(Protocol):
    """For models that vote, or that can score their own references faster than new queries."""

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        """Score the references in order, in batches, each as if its whole group were absent.

        ``groups`` is ``[references]``. Similarities within a group may hold anything.
        """


@runtime_checkable
class Stateful(Protocol):
    """For models with weights. Checkpoints keep the state, which is tensors and plain values."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any], /) -> Any: ...


@runtime_checkable
class Indexed(Protocol):
    """For models whose index is worth keeping. Checkpoints hold it, as tensors and plain values.

    With ``select_index(index, rows)``, which gives the index of only the references ``rows`` in
    that order, it also serves when references are taken out or change places.
    """

    def index(self) -> dict[str, Any]:
        """Return what ``fit`` has computed."""

    def fit_from(
        self, references: Corpus, device: torch.device, index: dict[str, Any] | None
    ) -> None:
        """Index the references as ``fit`` does, but take the first of them from ``index``."""


@dataclass(frozen=True)
class Calibration:
    """How to read a model's scores. A model may state the first three in attributes so named.

    Attributes:
        weak_lead: Evidence is weak if the best score leads chance by less.
        weak_below: It is also weak if the best score, or the lead in a vote, is less.
        temperature: That of the softmax which turns similarities into shares.
        votes: Whether ``weak_below`` is about a vote. It is if the model has an attribute ``vote``.
    """

    weak_lead: float | None
    weak_below: float | None
    temperature: float
    votes: bool


def calibration_of(model: object) -> Calibration:
    """Read how to take a model's scores from its attributes, with defaults for those it lacks."""
    return Calibration(
        weak_lead=getattr(model, "weak_lead", None),
        weak_below=getattr(model, "weak_below", None),
        temperature=getattr(model, "temperature", _TEMPERATURE),
        votes=hasattr(model, "vote"),
    )


@dataclass(frozen=True)
class Correspondence:
    """Which stretches of a query match which stretches of a reference."""

    kind: Literal["passages", "notes"]
    query: Tensor  # [matches, 2]: start and end, in qn
    reference: Tensor  # [matches, 2]
    strength: Tensor  # [matches], from 0 to 1
    transposition: int | None = None  # semitones up to the reference, if the notes do not tell it


@runtime_checkable
class Retrieves(Model, Protocol):
    """For models that can find the nearest references without scoring them all.

    ``search`` and ``predict`` then take this shorter way, ``from_start`` works, and ``discover``
    and ``audit`` use the model's own neighbours.
    """

    def quick(self) -> "Retrieves":
        """Return the fitted model, set for when only the nearest few count. It may be ``self``."""

    def nearest(
        self,
        queries: Sequence[Melody],
        *,
        at_least: int = 1,
        groups: tuple[Tensor, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Find each query's nearest references, and their similarities.

        Both are ``[queries, at_least or more]``, on the CPU.
        ``groups`` of the queries and of the references keep a query's own off its list.
        """

    def find(
        self, query: Melody, top: int, from_start: bool = False
    ) -> tuple[Tensor, Tensor, Sequence[Correspondence | None]]:
        """Find near references, best first, with their similarities and ``top`` correspondences."""


def batch_size(references: int) -> int:
    """Say how many queries to score at a time, so that their scores stay small in memory."""
    return max(_SCORES_PER_BATCH // references, 1)


def score_in_batches(
    model: Model, queries: Sequence[Melody], references: Corpus
) -> Iterator[Scores]:
    """Score the queries in batches, and yield each batch's scores, checked and on the CPU."""
    size = batch_size(len(references))
    for start in range(0, len(queries), size):
        batch = queries[start : start + size]
        with torch.no_grad():
            scores = model.score(batch)
        yield checked(scores, model, references, len(batch))


def checked(scores: Scores, model: Model, references: Corpus, queries: int) -> Scores:
    """Return a model's scores as float64 on the CPU, or raise if a shape is wrong or one is NaN."""
    name = type(model).__name__
    if not isinstance(scores, Scores):
        raise SettingError(f"model {name} returned a {type(scores).__name__}, not Scores")

    def on_cpu(field: str, columns: int) -> Tensor:
        values = torch.as_tensor(getattr(scores, field), device="cpu").detach().double()
        if values.shape != (queries, columns) or _has_nan(values):
            raise SettingError(
                f"model {name}: {field} must be numbers of shape [{queries}, {columns}], "
                f"without NaN, and has shape {list(values.shape)}"
            )
        return values

    families = len(references.families)
    fields = (
        on_cpu("similarity", len(references)),
        None if scores.votes is None else on_cpu("votes", families),
        None if scores.closest is None else on_cpu("closest", families),
    )
    if isinstance(scores, ExpandedScores):
        return ExpandedScores(*fields, unexpanded=on_cpu("unexpanded", len(references)))
    return Scores(*fields)


def _has_nan(values: Tensor) -> bool:
    """Tell whether any value is NaN. A maximum passes NaN on, and is faster than a test of each."""
    return bool(values.numel() and values.max().isnan())


def family_scores(scores: Scores, references: Corpus) -> Tensor:
    """Score each family by its share of the vote, or else by its best member's similarity.

    The result is ``[queries, families]``.
    """
    if scores.votes is not None:
        return scores.votes / scores.votes.sum(1, keepdim=True).clamp(min=1e-12)
    labels = torch.from_numpy(references.labels + 1).expand_as(scores.similarity)
    best = scores.similarity.new_full((len(scores), len(references.families) + 1), -torch.inf)
    return best.scatter_reduce_(1, labels, scores.similarity, "amax")[:, 1:]


def choose_family(scores: Scores, references: Corpus) -> Tensor:
    """Choose each query's family, and return the places ``[queries]`` in the list of families."""
    totals = family_scores(scores, references) if scores.votes is None else scores.votes
    return winner(totals, scores.closest)


def leaders(votes: Tensor) -> Tensor:
    """Mark the labels that tie for the most of ``votes`` ``[..., labels]``."""
    return votes >= votes.amax(-1, keepdim=True) - _TOLERANCE


def winner(votes: Tensor, closest: Tensor | None) -> Tensor:
    """Pick the label with the most votes. A tie goes to the closest, and then to the first.

    The arguments are ``[..., labels]``, and the result is ``[...]``.
    """
    tied = leaders(votes)
    if closest is None:
        return tied.byte().argmax(-1)
    farthest = torch.finfo(closest.dtype).max  # so that a leader beats every other label
    return torch.where(tied, closest.clamp(max=farthest), torch.inf).argmin(-1)
