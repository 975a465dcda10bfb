"""A model with its collection: the thing that identifies a new tune."""

import os
from collections.abc import Collection, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from wavefolk_torch.collection.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from wavefolk_torch.collection.registry import require_model
from wavefolk_torch.errors import check_integer
from wavefolk_torch.melody import Melody, as_corpus, require_labels
from wavefolk_torch.model import (
    Model,
    Scores,
    choose_family,
    family_scores,
    score_in_batches,
)
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.voting.paper import PaperModel

_TEMPERATURE = 0.05  # for a model that states none


@dataclass(frozen=True)
class Candidate:
    family: str
    share: float  # of the vote; all families' shares sum to 1


@dataclass(frozen=True)
class Neighbour:
    id: str
    family: str | None
    similarity: float
    title: str = ""


@dataclass(frozen=True)
class Prediction:
    """The answer for one melody. If ``weak``, its family may be missing from the collection."""

    id: str
    family: str
    weak: bool
    evidence: float
    candidates: list[Candidate]
    neighbours: list[Neighbour]
    title: str = ""


def evidence(scores: Scores, by_family: Tensor) -> Tensor:
    """``[queries]``: the winner's lead over chance in a vote, or else its similarity.

    The lead is the margin over the runner-up, divided by the square root of all the votes.
    """
    if scores.votes is None:
        return by_family.amax(1)
    first, second = torch.nn.functional.pad(scores.votes, (0, 1)).topk(2).values.unbind(1)
    return (first - second) / scores.votes.sum(1).clamp(min=1e-12).sqrt()


class Classifier:
    """A labelled collection, searched by a model (by default ``PaperModel()``).

    Unlabelled melodies in the collection can be neighbours but are never the answer.

    Example:
        >>> from wavefolk_torch import demo_corpus
        >>> collection = list(demo_corpus())
        >>> new = collection.pop(17)
        >>> Classifier(collection).predict(new)[0].family
        'Au clair de la lune'
    """

    def __init__(
        self,
        collection: Iterable[Melody],
        model: Model | None = None,
        *,
        device: str | torch.device = "auto",
    ) -> None:
        self.collection = as_corpus(collection)
        require_labels(self.collection)
        self.model = PaperModel() if model is None else copy(require_model(model))
        self.device = resolve_device(device)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        device: str | torch.device = "auto",
        trust: Collection[str] = (),
    ) -> "Classifier":
        """Open a checkpoint. ``trust`` lists the classes of your own that it may import."""
        checkpoint = load_checkpoint(Path(path), [trust] if isinstance(trust, str) else trust)
        return cls(checkpoint.corpus, checkpoint.model, device=device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint that needs none of the source files."""
        save_checkpoint(Path(path), Checkpoint(self.model, self.collection))

    @cached_property
    def _fitted(self) -> Model:
        self.model.fit(self.collection, self.device)
        return self.model

    def predict(self, melodies: Melody | Iterable[Melody], *, top: int = 5) -> list[Prediction]:
        """One prediction for each melody, with up to ``top`` candidates and neighbours."""
        check_integer("top", top, 1, 10**9)
        queries = [melodies] if isinstance(melodies, Melody) else list(melodies)
        predictions: list[Prediction] = []
        for scores in score_in_batches(self._fitted, queries, self.collection):
            by_family = family_scores(scores, self.collection)
            temperature = getattr(self.model, "temperature", _TEMPERATURE)
            shares = by_family if scores.votes is not None else (by_family / temperature).softmax(1)
            winners = choose_family(scores, self.collection).tolist()
            for row, strength in enumerate(evidence(scores, by_family).tolist()):
                candidates = self._candidates(shares[row], winners[row], top)
                predictions.append(
                    Prediction(
                        id=queries[len(predictions)].id,
                        family=candidates[0].family,
                        weak=strength < getattr(self.model, "weak_below", -torch.inf),
                        evidence=strength,
                        candidates=candidates,
                        neighbours=self._neighbours(scores.similarity[row], top),
                        title=queries[len(predictions)].title,
                    )
                )
        return predictions

    def _candidates(self, shares: Tensor, winner: int, top: int) -> list[Candidate]:
        order = shares.argsort(descending=True, stable=True)[:top].tolist()
        ranked = [winner, *(i for i in order if i != winner and shares[i] > 0)][:top]
        return [Candidate(self.collection.families[i], float(shares[i])) for i in ranked]

    def _neighbours(self, similarity: Tensor, top: int) -> list[Neighbour]:
        values, order = similarity.topk(min(top, len(similarity)))
        nearest = [self.collection[i] for i in order.tolist()]
        found = (
            Neighbour(m.id, m.family, s, m.title)
            for m, s in zip(nearest, values.tolist(), strict=True)
        )
        return sorted(found, key=lambda neighbour: (-neighbour.similarity, neighbour.id))
