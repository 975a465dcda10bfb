"""A model with its collection: the thing that identifies a new tune."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.evidence import evidence, weak_answers
from wavefolk_torch.archive.snapshot import Snapshot
from wavefolk_torch.audio.recording import clip_of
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
from wavefolk_torch.paper.paper import PaperModel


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

    Example:
        >>> from wavefolk_torch import demo_corpus
        >>> collection = list(demo_corpus())
        >>> new = collection.pop(17)
        >>> Classifier(collection).predict(new)[0].family
        'Au clair de la lune'
    """

    def __init__(
        self,
        collection: Snapshot | Iterable[Melody],
        model: Model | None = None,
        *,
        device: str | torch.device = "auto",
    ) -> None:
        if model is None and not isinstance(collection, Snapshot):
            model = PaperModel()
        super().__init__(collection, model, device=device)
        if not self.collection.families:
            raise DataError(
                f"{self.collection.name}: no melody has a family to predict; wavefolk search needs "
                "none, or give a label table (--labels) or a subfolder for each family"
            )

    def predict(self, melodies: Melody | Iterable[Melody], *, top: int = 5) -> list[Prediction]:
        """One prediction for each melody, with up to ``top`` candidates and neighbours."""
        check_integer("top", top, 1, 10**9)
        queries = [melodies] if isinstance(melodies, Melody) else list(melodies)
        predictions: list[Prediction] = []
        for scores in self._scores(queries):
            by_family = family_scores(scores, self.collection)
            temperature = calibration_of(self.model).temperature
            shares = by_family if scores.votes is not None else (by_family / temperature).softmax(1)
            winners = choose_family(scores, self.collection).tolist()
            weak = weak_answers(
                scores, by_family, queries[len(predictions) :], self.collection, self.model
            )
            for row, strength in enumerate(evidence(scores, by_family).tolist()):
                candidates = self._candidates(shares[row], winners[row], top)
                predictions.append(
                    Prediction(
                        id=queries[len(predictions)].id,
                        family=candidates[0].family,
                        weak=weak[row],
                        evidence=strength,
                        candidates=candidates,
                        neighbours=self._neighbours(scores.similarity[row], top),
                        title=queries[len(predictions)].title,
                    )
                )
        return predictions

    def _scores(self, queries: list[Melody]) -> Iterator[Scores]:
        for is_heard, run in groupby(queries, lambda query: bool(clip_of(query))):
            if not is_heard:
                model = self.fitted.quick() if isinstance(self.fitted, Retrieves) else self.fitted
                yield from score_in_batches(model, list(run), self.collection)
                continue
            for clip in filter(None, map(clip_of, run)):
                melodies, scores, _ = self.snapshot.sound_search.find(clip, 0)
                row = scores.new_zeros(len(self.collection)).index_copy_(0, melodies, scores)
                yield Scores(row[None].double())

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
