"""Learned melodic similarity: shortlist by embedding, then align learned note vectors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from wavefolk_torch.errors import check_flag, check_integer
from wavefolk_torch.matching.alignment.chains import (
    MAX_SYMMETRIC,
    align_all,
    align_pairs,
    normalise,
)
from wavefolk_torch.matching.alignment.network import Encoding, Network
from wavefolk_torch.matching.alignment.vectors import (
    feature_batches,
    join,
    matched_notes,
    vectors_from_index,
    vectors_to_index,
)
from wavefolk_torch.matching.features import FEATURES, WAVELET_FEATURES, indexed_count
from wavefolk_torch.matching.trainable import TrainableModel, seeded
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence, Scores, batch_size
from wavefolk_torch.ops.devices import CPU, full_precision
from wavefolk_torch.ops.expansion import expand
from wavefolk_torch.ops.ragged import count_up

_EMBEDDING_SHARE = 0.1  # of the similarity; the rest is the alignment's. Chosen on the dev split.
_LISTED_PAIR_COST = 12  # a place on the shortlist takes about as long as this many of all pairs
_CHAIN_SHORTLIST = 50  # of each reference that a query is expanded through


@dataclass(kw_only=True)
class LearnedModel(TrainableModel):
    """A convolutional network on the wavelet features. Train it with ``train_model``.

    It learns similarity and not a set of classes, so its weights serve any collection.

    Args:
        shortlist: How many references the embedding passes on to alignment. 0 aligns all.
        expansion: Also rank by likeness to this many nearest references. It uses no labels.
        width: Channels of the network.
        wavelets: Whether the Haar features are among the inputs.

    ``epochs``, ``steps``, ``batch``, ``learning_rate``, ``validation`` and ``seed`` are those of
    ``TrainableModel``.
    """

    shortlist: int = 200
    expansion: int = 3
    width: int = 64
    wavelets: bool = True

    name: ClassVar[str] = "learned"
    weak_lead: ClassVar[float] = 0.18
    temperature: ClassVar[float] = 0.03

    def __post_init__(self) -> None:
        check_integer("shortlist", self.shortlist, 0, 10**9)
        check_integer("expansion", self.expansion, 0, 100)
        check_integer("width", self.width, 4, 1024)
        check_flag("wavelets", self.wavelets)
        super().__post_init__()

    @property
    def features(self) -> list[str]:
        return [name for name in FEATURES if self.wavelets or name not in WAVELET_FEATURES]

    def searching(self, **settings: Any) -> "LearnedModel":
        """The same weights with another ``shortlist`` or ``expansion``."""
        twin = replace(self, **settings)
        twin._state = self._state
        return twin

    def new_network(self) -> Network:
        with seeded(self.seed), CPU:
            return Network(len(self.features), self.width)

    @torch.no_grad()
    def encode(self, network: Network, melodies: Sequence[Melody]) -> Encoding:
        rows = feature_batches(melodies, self.features, network.log_gap.device)
        notes, embeddings = zip(*map(network.eval(), rows), strict=True)
        return Encoding(join(notes), torch.cat(embeddings))

    def embed_with(
        self, network: Network, melodies: Sequence[Melody], device: torch.device
    ) -> Tensor:
        return self.encode(network, melodies).embedding

    def fit(self, references: Corpus, device: torch.device) -> None:
        self.fit_from(references, device, None)

    def index(self) -> dict[str, Any]:
        notes, embedding = self._references
        return vectors_to_index(notes) | {"embedding": embedding.cpu()}

    def select_index(self, index: dict[str, Any], rows: Tensor) -> dict[str, Any]:
        notes = vectors_from_index(index, CPU).select(rows)
        return vectors_to_index(notes) | {"embedding": index["embedding"][rows]}

    def fit_from(
        self, references: Corpus, device: torch.device, index: dict[str, Any] | None
    ) -> None:
        self._network = self._build(device)
        self._gap, self._overlap = self._network.log_gap.exp().item(), self._network.overlap.item()
        parts = (
            [Encoding(vectors_from_index(index, device), index["embedding"].to(device))]
            if index
            else []
        )
        if new := references[indexed_count([part.notes.vectors for part in parts], references) :]:
            parts.append(self.encode(self._network, new))
        notes, embeddings = zip(*parts, strict=True)
        self._references = Encoding(join(notes), torch.cat(embeddings))

    def score(self, queries: Sequence[Melody]) -> Scores:
        similarity = self._similarity(self.encode(self._network, queries), self._shortlist_size())
        return Scores(self._expand(similarity))

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        references, groups = self._references, groups.to(self._network.log_gap.device)
        size, aligned = self._shortlist_size(), None
        if len(groups) <= min(_LISTED_PAIR_COST * size, MAX_SYMMETRIC):
            aligned = align_all(references.notes, references.notes, self._gap)
        for rows in count_up(groups).split(batch_size(len(groups))):
            absent = groups[rows, None] == groups
            similarity = self._similarity(
                references.select(rows), size, _rows(aligned, rows), absent
            )
            yield Scores(self._expand(similarity, aligned))

    def correspond(self, query: Melody, reference: Melody) -> Correspondence:
        network = self._build(CPU)
        both = self.encode(network, [query, reference]).notes
        return matched_notes(query, reference, both, network.log_gap.exp().item())

    def _shortlist_size(self) -> int:
        count = len(self._references.embedding)
        return min(self.shortlist or count, count)

    @full_precision()
    def _similarity(
        self,
        queries: Encoding,
        size: int,
        aligned: Tensor | None = None,
        absent: Tensor | None = None,
    ) -> Tensor:
        """``[queries, references]``. A reference off the shortlist gets nothing for alignment.

        The shortlist has ``size`` references, and passes over those that ``absent`` marks.
        ``aligned`` holds the alignment scores of all pairs, if they are known.
        """
        notes = self._references.notes
        # This way round, the product is twice as fast for a few queries.
        cosine = (self._references.embedding @ queries.embedding.T).T.contiguous()
        if absent is not None:
            cosine.masked_fill_(absent, -torch.inf)
        columns = cosine.topk(size, sorted=False).indices
        if aligned is None and size == len(notes):
            aligned = align_all(queries.notes, notes, self._gap)
        if aligned is None:
            rows = count_up(columns).repeat_interleave(size)
            scores = align_pairs(queries.notes, rows, notes, columns.flatten(), self._gap)
        else:
            scores = aligned.gather(1, columns)
        scores = normalise(
            scores.view_as(columns), queries.notes.mass[:, None], notes.mass[columns], self._overlap
        )
        return (_EMBEDDING_SHARE * cosine).scatter_add_(1, columns, (1 - _EMBEDDING_SHARE) * scores)

    def _expand(self, similarity: Tensor, aligned: Tensor | None = None) -> Tensor:
        size = min(self._shortlist_size(), _CHAIN_SHORTLIST)

        def rows_of(needed: Tensor) -> Tensor:
            return self._similarity(self._references.select(needed), size, _rows(aligned, needed))

        return expand(similarity, self.expansion, rows_of)


def _rows(matrix: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if matrix is None else matrix[rows]
