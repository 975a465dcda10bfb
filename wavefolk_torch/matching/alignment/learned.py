"""The model ``learned``, and below it its network.

The network reads the notes' features, and gives a vector for each note and an embedding for each
melody. The embeddings' cosine draws a shortlist, whose note vectors are then aligned with the
query's. The similarity is mostly the alignment's score, and a little the cosine.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, relu

from wavefolk_torch.errors import check_flag, check_integer
from wavefolk_torch.matching.alignment.chains import (
    MAX_SYMMETRIC,
    NoteVectors,
    align_all,
    align_shortlists,
    normalise,
)
from wavefolk_torch.matching.alignment.vectors import (
    feature_batches,
    join_vectors,
    matched_notes,
    vectors_from_index,
    vectors_to_index,
)
from wavefolk_torch.matching.features import FEATURES, WAVELET_FEATURES, indexed_count
from wavefolk_torch.matching.trainable import TrainableModel, seeded
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence, ExpandedScores, Scores, batch_size
from wavefolk_torch.ops.devices import CPU, full_precision
from wavefolk_torch.ops.expansion import expand
from wavefolk_torch.ops.ragged import Ragged, count_up, starts_of, sum_by, take

_EMBEDDING_SHARE = 0.1  # of the similarity; the rest is the alignment's. Chosen on the dev split.
_LISTED_PAIR_COST = 6  # a place on the shortlist takes about as long as this many of all pairs
_CHAIN_SHORTLIST = 50  # of each reference that a query is expanded through

# Of the network.
_DILATIONS = (1, 2, 4, 8)
_NOTE_DIMENSIONS = 24
_CODES_PER_CHANNEL = 4
_WAVES = 6  # cosines over the length of the melody, by which the codes are pooled
_PIECE = 32  # notes that are pooled together
_LENGTH_STEP = 512  # convolution libraries prepare a kernel for each new length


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
        """Make a copy with the same weights and another ``shortlist`` or ``expansion``."""
        twin = replace(self, **settings)
        twin._state = self._state
        return twin

    def new_network(self) -> "Network":
        with seeded(self.seed), CPU:
            return Network(len(self.features), self.width)

    @torch.no_grad()
    def encode(self, network: "Network", melodies: Sequence[Melody]) -> "Encoding":
        rows = feature_batches(melodies, self.features, network.log_gap.device)
        notes, embeddings = zip(*map(network.eval(), rows), strict=True)
        return Encoding(join_vectors(notes), torch.cat(embeddings))

    def embed_with(
        self, network: "Network", melodies: Sequence[Melody], device: torch.device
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
        parts = []
        if index:
            parts.append(Encoding(vectors_from_index(index, device), index["embedding"].to(device)))
        known = indexed_count([part.notes.vectors for part in parts], references)
        if new := references[known:]:
            parts.append(self.encode(self._network, new))
        notes, embeddings = zip(*parts, strict=True)
        self._references = Encoding(join_vectors(notes), torch.cat(embeddings))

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
            queries = references.select(rows)
            similarity = self._similarity(queries, size, _rows(aligned, rows), absent)
            yield ExpandedScores(self._expand(similarity, aligned), unexpanded=similarity)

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
        queries: "Encoding",
        size: int,
        aligned: Tensor | None = None,
        absent: Tensor | None = None,
    ) -> Tensor:
        """Score ``[queries, references]``, where only those on a shortlist are aligned.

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
            scores = align_shortlists(queries.notes, notes, columns, self._gap)
        else:
            scores = aligned.gather(1, columns)
        scores = normalise(scores, queries.notes.mass[:, None], notes.mass[columns], self._overlap)
        return (_EMBEDDING_SHARE * cosine).scatter_add_(1, columns, (1 - _EMBEDDING_SHARE) * scores)

    def _expand(self, similarity: Tensor, aligned: Tensor | None = None) -> Tensor:
        """Expand the queries through their nearest references, each with a shorter shortlist."""
        size = min(self._shortlist_size(), _CHAIN_SHORTLIST)

        def rows_of(needed: Tensor) -> Tensor:
            return self._similarity(self._references.select(needed), size, _rows(aligned, needed))

        return expand(similarity, self.expansion, rows_of)


def _rows(matrix: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if matrix is None else matrix[rows]


class Encoding(NamedTuple):
    """What the network makes of some melodies."""

    notes: NoteVectors
    embedding: Tensor  # [melodies, dimensions], of unit length

    def select(self, melodies: Tensor) -> "Encoding":
        return Encoding(self.notes.select(melodies), self.embedding[melodies])


class Network(nn.Module):
    """Residual dilated convolutions over the notes, with two heads.

    The note head gives the vectors and weights to align. The pooled head sums wide sparse codes
    under a few cosines of the position, so it knows roughly where each motif occurs. It has no
    projection, since one cost 0.07 of the embedding's MAP on families outside the training data.

    The input's last feature must be ``ioi``.
    """

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.stem = nn.Linear(features, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in _DILATIONS)
        # Only two-dimensional ones have a channels-last kernel, which needs no transposing.
        self.convolutions = nn.ModuleList(
            nn.Conv2d(width, width, (1, 3), padding=(0, d), dilation=(1, d)) for d in _DILATIONS
        )
        self.final_norm = nn.LayerNorm(width)
        self.note_head = nn.Linear(width, 1 + _NOTE_DIMENSIONS)
        self.shortcut = nn.Linear(features, _NOTE_DIMENSIONS, bias=False)
        self.codes = nn.Linear(width, _CODES_PER_CHANNEL * width)
        self.standardise = nn.BatchNorm1d(_WAVES * self.codes.out_features, affine=False)
        self.log_wave_gain = nn.Parameter(torch.zeros(_WAVES, 1))
        self.log_gap = nn.Parameter(torch.tensor(-1.2))
        self.overlap = nn.Parameter(torch.tensor(0.6))
        with torch.no_grad():  # start close to aligning the plain features
            self.note_head.weight *= 0.3
            nn.init.orthogonal_(self.shortcut.weight, gain=0.8)

    @full_precision()
    def forward(self, features: Ragged) -> Encoding:
        hidden = self._context(features)
        emphasis = torch.exp(0.3 * features.values[:, -1])  # long notes count for more
        head = self.note_head(hidden)  # the first column changes the note's weight
        vectors = features.like(head[:, 1:] + self.shortcut(features.values))
        notes = NoteVectors(vectors, weight=emphasis * torch.exp(0.5 * head[:, 0].tanh()))
        codes = features.like(relu(self.codes(hidden)))
        return Encoding(notes, self._embed(codes, emphasis))

    def _context(self, features: Ragged) -> Tensor:
        """Convolve all melodies as one sequence, with silence between them that no filter spans."""
        place = count_up(features.row) + max(_DILATIONS) * features.row
        length = len(place) + max(_DILATIONS) * len(features)
        length += -length % _LENGTH_STEP
        stem = self.stem(features.values)
        hidden = stem.new_zeros(length, stem.shape[1]).index_copy_(0, place, stem)
        is_note = stem.new_zeros(length, 1).index_fill_(0, place, 1)
        for norm, convolution in zip(self.norms, self.convolutions, strict=True):
            image = (norm(hidden) * is_note).view(1, 1, length, -1).permute(0, 3, 1, 2)
            hidden = hidden + relu(convolution(image).permute(0, 2, 3, 1).reshape(length, -1))
        return self.final_norm(take(hidden, place))

    def _embed(self, codes: Ragged, emphasis: Tensor) -> Tensor:
        position = (codes.position + 0.5) / take(codes.lengths, codes.row)
        frequency = math.pi * torch.arange(_WAVES, device=position.device)
        share = emphasis / take(codes.sum(emphasis), codes.row)
        waves = torch.cos(position[:, None] * frequency) * share[:, None]
        pooled = _pool(codes, waves)
        pooled = self.standardise(pooled.flatten(1)).view_as(pooled)
        return normalize((pooled * torch.exp(3 * self.log_wave_gain)).flatten(1), dim=1)


def _pool(codes: Ragged, waves: Tensor) -> Tensor:
    """Sum wave times code over each melody's notes, giving ``[melodies, waves, codes]``.

    Melodies are cut into equal pieces for one batched product, so a long one pads no other.
    """
    pieces = -(-codes.lengths // _PIECE)
    owner = torch.repeat_interleave(pieces)
    place = take(starts_of(pieces), codes.row) * _PIECE + codes.position

    def in_pieces(values: Tensor) -> Tensor:
        padded = values.new_zeros(len(owner) * _PIECE, values.shape[1])
        return padded.index_copy_(0, place, values).view(len(owner), _PIECE, -1)

    return sum_by(owner, in_pieces(waves).mT @ in_pieces(codes.values), len(codes))
