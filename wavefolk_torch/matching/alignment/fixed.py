"""The model ``alignment``, whose note vectors are the notes' features times fitted factors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from wavefolk_torch.errors import SettingError, check_choice, check_number
from wavefolk_torch.matching.alignment.chains import (
    MAX_SYMMETRIC,
    NoteVectors,
    align_all,
    normalise,
)
from wavefolk_torch.matching.alignment.vectors import (
    feature_batches,
    join_vectors,
    matched_notes,
    vectors_from_index,
    vectors_to_index,
)
from wavefolk_torch.matching.features import FEATURES, indexed_count
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence, Scores, batch_size
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.ragged import Ragged, count_up

# These and the defaults below are from `python -m benchmarks.fit alignment`.
_FITTED_WEIGHTS = {
    "haar_1": 0.19,
    "haar_2": 0.23,
    "haar_4": 0.51,
    "haar_8": 0.69,
    "haar_16": 0.55,
    "haar_32": 0.5,
    "pitch": 0.7,
    "step_in": 0.19,
    "step_out": 0.12,
    "direction_in": 1.25,
    "direction_out": 0.38,
    "fifths_cos": 0.98,
    "fifths_sin": 0.71,
    "accent_2": 0.34,
    "beat_cos_2": 0.68,
    "accent_4": 0.97,
    "beat_cos_4": 0.19,
    "accent_8": 0.38,
    "beat_cos_8": 0.41,
    "accent_16": 0.27,
    "beat_cos_16": 0.13,
    "rest": 0.55,
    "boundary": 0.76,
    "ioi": 0.87,
}


@dataclass(kw_only=True)
class AlignmentModel:
    """Align the wavelet, pitch and rhythm features of two melodies, note against note.

    A query goes to the family of its most similar reference.

    Args:
        weights: A factor for each feature. They replace the fitted ones of the same name, and 0
            leaves a feature out.
        gap: The cost of a break in the alignment. A perfect match of two average notes earns 1.
        overlap: From 0 to 1, how little it counts that one melody is longer than the other.
        emphasis: A note's weight is its inter-onset interval to this power.
    """

    weights: Mapping[str, float] | None = None
    gap: float = 0.37
    overlap: float = 0.63
    emphasis: float = 0.33

    weak_below: ClassVar[float] = 0.35  # from `python -m benchmarks.weak`
    weak_lead: ClassVar[float] = 0.2
    temperature: ClassVar[float] = 0.03

    def __post_init__(self) -> None:
        if not isinstance(self.weights, Mapping | None):
            raise SettingError(f"weights={self.weights}: expected a factor for each feature's name")
        self.weights = {**_FITTED_WEIGHTS, **(self.weights or {})}
        for name, weight in self.weights.items():
            check_choice("weights", name, FEATURES)
            check_number(f"weights.{name}", weight, 0, 10)
        check_number("gap", self.gap, 0, 1e6)
        check_number("overlap", self.overlap, 0, 1)
        check_number("emphasis", self.emphasis, 0, 1)

    def fit(self, references: Corpus, device: torch.device) -> None:
        self.fit_from(references, device, None)

    def index(self) -> dict[str, Any]:
        return vectors_to_index(self._references)

    def select_index(self, index: dict[str, Any], rows: Tensor) -> dict[str, Any]:
        return vectors_to_index(vectors_from_index(index, CPU).select(rows))

    def fit_from(
        self, references: Corpus, device: torch.device, index: dict[str, Any] | None
    ) -> None:
        parts = [vectors_from_index(index, device)] if index else []
        known = indexed_count([part.vectors for part in parts], references)
        if new := references[known:]:
            parts.append(self.encode(new, device))
        self._device, self._references = device, join_vectors(parts)

    def score(self, queries: Sequence[Melody]) -> Scores:
        return self._score(self.encode(queries, self._device))

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        references = self._references
        size = batch_size(len(references))
        if len(references) <= MAX_SYMMETRIC:
            scores = align_all(references, references, self.gap)
            for rows, mass in zip(scores.split(size), references.mass.split(size), strict=True):
                yield Scores(normalise(rows, mass[:, None], references.mass, self.overlap))
        else:
            for rows in count_up(references.mass).split(size):
                yield self._score(references.select(rows))

    def correspond(self, query: Melody, reference: Melody) -> Correspondence:
        return matched_notes(query, reference, self.encode([query, reference], CPU), self.gap)

    def encode(self, melodies: Sequence[Melody], device: torch.device) -> NoteVectors:
        used = {name: weight for name, weight in (self.weights or {}).items() if weight}
        factors = torch.tensor(list(used.values()), dtype=torch.float32, device=device)
        rows = feature_batches(melodies, [*used, "ioi"], device)
        return join_vectors([weigh(features, factors, self.emphasis) for features in rows])

    def _score(self, queries: NoteVectors) -> Scores:
        scores = align_all(queries, self._references, self.gap)
        return Scores(normalise(scores, queries.mass[:, None], self._references.mass, self.overlap))


def weigh(features: Ragged, factors: Tensor, emphasis: float | Tensor) -> NoteVectors:
    """Make note vectors from features, whose extra last column, ``ioi``, gives the weights."""
    vectors, log_ioi = features.values[:, :-1], features.values[:, -1]
    return NoteVectors(features.like(vectors * factors), torch.exp2(log_ioi * emphasis))
