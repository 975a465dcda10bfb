"""What the models that let segments vote have in common."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, get_args

import torch
from torch import Tensor

from wavefolk_torch.errors import SettingError, WavefolkWarning, check_choice, some_of
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence, Scores
from wavefolk_torch.ops.devices import CPU, parallel_map
from wavefolk_torch.ops.haar import Padding
from wavefolk_torch.ops.ragged import count_up
from wavefolk_torch.ops.sharing import shared
from wavefolk_torch.paper.ballots import Register
from wavefolk_torch.paper.search.distances import Metric
from wavefolk_torch.paper.segment_index import (
    RANKING_DEPTH,
    Found,
    Poll,
    SegmentSet,
    Voting,
    query_batches,
)
from wavefolk_torch.paper.segmenter import (
    Cut,
    Representation,
    Sampling,
    Segmentation,
    Segmenter,
    SongScale,
)
from wavefolk_torch.paper.votes import Vote


@dataclass(frozen=True)
class _Level:
    """The references at one scale."""

    everyone: SegmentSet
    labelled: SegmentSet  # the same object, unless some references have no family
    by_melody: Register
    by_family: Register


_Search = tuple[_Level, Found, Found]  # a level, its search for the ranking, and that for the vote


@dataclass(kw_only=True)
class SegmentModel(ABC):
    representation: Representation = "wr"
    segmentation: Segmentation = "ws"
    threshold: float = 0.4
    rate: int = 8
    metric: Metric = "cityblock"
    k: int = 1
    vote: Vote = "shared"
    padding: Padding = "reflect"
    song_scale: SongScale = "none"
    seed: int = 0

    weak_below: ClassVar[float]

    @abstractmethod
    def _weights_by_scale(self) -> dict[int, float]: ...

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, get_args(Metric))
        self._plan()

    def _plan(self) -> None:
        weights = self._weights_by_scale()
        self._sampling = Sampling(tuple(weights), self.rate, self.padding, self.song_scale)
        self._voting = Voting((self.k,), self.vote, self.seed)
        self._weights = [weight / sum(weights.values()) for weight in weights.values()]
        self._cuts = [
            Cut.of(self.representation, self.segmentation, scale, self.threshold)
            for scale in weights
        ]

    @property
    def n_segments(self) -> int:
        return sum(len(level.everyone.segments) for level in self._levels)

    def fit(self, references: Corpus, device: torch.device) -> None:
        self._plan()
        check_corpus(references, self.song_scale)
        self._device, self._references = device, references
        # What the levels follow from. Melodies count as the same only if they are one object.
        self._origin = tuple(references), self._sampling, tuple(self._cuts), device
        self._levels = shared(("segments", *self._origin), lambda: self._index(references))

    def _index(self, references: Corpus) -> list[_Level]:
        labelled = references.labelled() if references.families else references
        everyone = self._segment(references)
        voters = everyone if labelled is references else self._segment(labelled)
        labels = torch.from_numpy(labelled.labels.clip(min=0))  # without any, it only ranks
        melodies = torch.arange(len(references), device=CPU)
        return [
            _Level(all_set, voter_set, all_set.register(melodies), voter_set.register(labels))
            for all_set, voter_set in zip(everyone, voters, strict=True)
        ]

    def score(self, queries: Sequence[Melody]) -> Scores:
        _warn_of_free_time(queries)
        searches = []
        for level, asked in zip(self._levels, self._segment(queries), strict=True):
            found = asked.find(level.everyone, self.metric, max(self.k, RANKING_DEPTH))
            # Unlabelled references are ranked, but they must not use up a segment's votes.
            is_all_labelled = level.labelled is level.everyone
            voted = found if is_all_labelled else asked.find(level.labelled, self.metric, self.k)
            searches.append((level, found, voted))
        parts = [vars(batch).values() for batch in self._count(searches)]
        scores = Scores(*(torch.cat(field) for field in zip(*parts, strict=True)))
        return scores if self._references.families else Scores(scores.similarity)

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        return self._count(self._search_held_out(groups))

    def ranking_key(self) -> Hashable:
        """The settings that the similarities depend on: not ``k``, ``vote`` or ``seed``."""
        return self._sampling, tuple(self._cuts), tuple(self._weights), self.metric

    def votes_held_out(self, groups: Tensor) -> Iterator[Scores]:
        """As ``score_held_out``, but the similarities have no columns."""
        searches = self._search_held_out(groups)

        def count(batch: slice) -> Scores:
            votes, closest = self._vote(searches, batch)
            return Scores(votes[:, :0], votes, closest)

        costs = [voted.cost(level.by_family) for level, _, voted in searches]
        batches = list(query_batches(costs, len(self._references.families)))
        return parallel_map(count, batches, self._device)

    def _search_held_out(self, groups: Tensor) -> list[_Search]:
        labels = torch.from_numpy(self._references.labels)
        depth = max(self.k, RANKING_DEPTH)  # the ranking needs its depth, however small k is

        def search(level: _Level) -> _Search:
            own = level.everyone
            found = own.find_held_out(groups, self.metric, depth)
            registers = own.register(count_up(labels), groups), own.register(labels, groups)
            return _Level(own, own, *registers), found, found

        key = ("neighbours", *self._origin, groups.cpu().numpy().tobytes(), self.metric, depth)
        return shared(key, lambda: list(parallel_map(search, self._levels, self._device)))

    def correspond(self, query: Melody, reference: Melody) -> Correspondence:
        """Each segment of the query with its nearest in the reference, at the weightiest scale."""
        how = self._cuts[self._weights.index(max(self._weights))]
        (ours, our_times), (theirs, their_times) = (
            self._passages(m, how) for m in (query, reference)
        )
        neighbours = ours.find(theirs, self.metric, 1).neighbours
        nearest = neighbours.columns.starts[ours.distinct.of_segment]
        row, distance = neighbours.columns.values[nearest], neighbours.distances[nearest]
        # Of several copies of the nearest segment, show the one closest to the same place.
        place = (our_times[:, :1] / our_times[-1, 1] - their_times[:, 0] / their_times[-1, 1]).abs()
        chosen = place.masked_fill(theirs.distinct.of_segment != row[:, None], torch.inf).argmin(1)
        our_norms, their_norms = (side.rows.tails(self.metric)[:, 0] for side in (ours, theirs))
        size = our_norms[ours.distinct.of_segment] + their_norms[row]
        strength = (1 - distance / size.clamp(min=1e-9)).clamp(min=0)
        return Correspondence("passages", our_times, their_times[chosen], strength)

    def _passages(self, melody: Melody, how: Cut) -> tuple[SegmentSet, Tensor]:
        segmenter = Segmenter([melody], self._sampling, CPU)
        segments = segmenter.segments(how)
        samples = torch.stack([segments.start, segments.start + segments.vectors.lengths], dim=1)
        return SegmentSet(segments, CPU), segmenter.times(segments.melody[:, None], samples)

    def _segment(self, melodies: Sequence[Melody]) -> list[SegmentSet]:
        segmenter = Segmenter(melodies, self._sampling, self._device)
        return [SegmentSet(segmenter.segments(how), self._device) for how in self._cuts]

    def _count(self, searches: list[_Search]) -> Iterator[Scores]:
        def count(batch: slice) -> Scores:
            similarities = [
                Poll(found, batch, level.by_melody).similarity(level.everyone.per_melody)
                for level, found, _ in searches
            ]
            return Scores(self._blend(similarities), *self._vote(searches, batch))

        costs = [found.cost(level.by_melody) for level, found, _ in searches]
        return parallel_map(count, list(query_batches(costs, len(self._references))), self._device)

    def _vote(self, searches: list[_Search], batch: slice) -> tuple[Tensor, Tensor]:
        """The votes, and the distances that settle their ties, both ``[queries, families]``."""
        families = max(len(self._references.families), 1)
        polls = [Poll(voted, batch, level.by_family) for level, _, voted in searches]
        tallies = [poll.tally(families, self._voting) for poll in polls]
        shares = [t.totals.div_(t.totals.sum(2, keepdim=True).clamp(min=1e-9)) for t in tallies]
        # Scales count by their weights alone, and each segment is worth one vote in all.
        segments = self._blend([poll.sizes.double() for poll in polls])
        votes = self._blend(shares).mul_(segments[:, None])
        # A tie in the blended vote is settled by the distances at the first scale.
        return votes[0], polls[0].closest(tallies[0]._replace(totals=votes))

    def _blend(self, values: list[Tensor]) -> Tensor:
        if len(values) == 1:  # whose weight is 1
            return values[0]
        return torch.stack([w * v for w, v in zip(self._weights, values, strict=True)]).sum(0)


def _warn_of_free_time(melodies: Sequence[Melody]) -> None:
    if free := [melody.id for melody in melodies if melody.is_in_free_time]:
        warnings.warn(
            f"{some_of(free)}: played without a click, it seems. paper and multiscale count in "
            "quarter notes and can only guess; model=alignment and model=passages do not mind",
            WavefolkWarning,
            stacklevel=2,
        )


def check_corpus(corpus: Corpus, song_scale: SongScale) -> None:
    _warn_of_free_time(corpus)
    if song_scale == "phrases" and all(melody.phrase_end is None for melody in corpus):
        raise SettingError(f"song_scale=phrases: {corpus.name} has no phrase marks; try period")
