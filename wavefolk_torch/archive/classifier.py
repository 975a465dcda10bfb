"""A model with its collection: the thing that identifies a new tune."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import cast

import torch
from torch import Tensor

from wavefolk_torch.archive.archive import Archive, listed
from wavefolk_torch.archive.evidence import evidence, weak_predictions
from wavefolk_torch.archive.search import clip_search
from wavefolk_torch.audio.recording import Query, Recording, as_melody
from wavefolk_torch.errors import DataError, check_integer
from wavefolk_torch.melody import Melody
from wavefolk_torch.model import (
    Model,
    Retrieves,
    Scores,
    calibration_of,
    choose_family,
    family_scores,
    score_in_batches,
)
from wavefolk_torch.paper.models import PaperModel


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


class Classifier(Archive):
    """A labelled collection, searched by a model (by default ``PaperModel()``).

    Unlabelled melodies in the collection can be neighbours but are never the answer.

    Examples:
        >>> from wavefolk_torch import demo_corpus
        >>> collection = list(demo_corpus())
        >>> new = collection.pop(17)
        >>> Classifier(collection).predict(new)[0].family
        'Au clair de la lune'
    """

    _default_model = PaperModel

    def __init__(
        self,
        collection: Archive | Iterable[Melody | Recording],
        model: Model | None = None,
        *,
        device: str | torch.device = "auto",
    ) -> None:
        super().__init__(collection, model, device=device)
        if not self.collection.families:
            raise DataError(
                f"{self.collection.name}: no melody has a family to predict; wavefolk search needs "
                "none, or give a label table (--labels) or a subfolder for each family"
            )

    def predict(self, melodies: Query | Iterable[Query], *, top: int = 5) -> list[Prediction]:
        """Name the family of each melody or recording, with ``top`` candidates and neighbours."""
        check_integer("top", top, 1, 10**9)
        queries = listed(melodies)
        now = self.snapshot
        predictions: list[Prediction] = []
        for scores in now._scores(queries):
            batch = queries[len(predictions) : len(predictions) + len(scores)]
            predictions += now._predictions(batch, scores, top)
        return predictions

    def _scores(self, queries: list[Query]) -> Iterator[Scores]:
        """The scores of the queries, in order: recordings one by one, and melodies in batches."""
        for is_sound, run in groupby(queries, lambda query: isinstance(query, Recording)):
            if is_sound:
                yield from map(self._scores_by_sound, cast(Iterable[Recording], run))
            else:
                model = self.fit()
                model = model.quick() if isinstance(model, Retrieves) else model
                yield from score_in_batches(model, cast(list[Melody], list(run)), self.collection)

    def _scores_by_sound(self, recording: Recording) -> Scores:
        """Score all melodies against a recording. Those that are not on its shortlist get 0."""
        places, scores, _ = self.derived(clip_search).find(recording, top=0)
        row = scores.new_zeros(len(self.collection)).index_copy_(0, places, scores)
        return Scores(row[None].double())

    def _predictions(self, queries: list[Query], scores: Scores, top: int) -> Iterator[Prediction]:
        by_family = family_scores(scores, self.collection)
        temperature = calibration_of(self.model).temperature
        shares = by_family if scores.votes is not None else (by_family / temperature).softmax(1)
        winners = choose_family(scores, self.collection).tolist()
        strengths = evidence(scores, by_family).tolist()
        weak = weak_predictions(scores, by_family, queries, self.collection, self.model)
        for row, query in enumerate(map(as_melody, queries)):
            candidates = self._candidates(shares[row], winners[row], top)
            yield Prediction(
                id=query.id,
                family=candidates[0].family,
                weak=weak[row],
                evidence=strengths[row],
                candidates=candidates,
                neighbours=self._neighbours(scores.similarity[row], top),
                title=query.title,
            )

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
