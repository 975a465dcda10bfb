"""The paper's method as a model: ``PaperModel`` at one scale, and ``MultiscaleModel`` at several.

Both are a ``SegmentModel``. It takes the steps of ``method`` through the fast engine: it cuts
melodies into ``Segments``, finds their ``nearest`` references, and lets them vote. A grid, which
needs only the winners, takes the same steps in ``classify_held_out``.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, get_args

import torch
from torch import Tensor

from wavefolk_torch.errors import (
    SettingError,
    WavefolkWarning,
    check_choice,
    check_integer,
    check_number,
    some_of,
)
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence, Scores, winner
from wavefolk_torch.ops.compiled import with_later_jobs
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.haar import Padding, haar_support
from wavefolk_torch.ops.ragged import count_up
from wavefolk_torch.ops.sharing import shared
from wavefolk_torch.ops.threads import parallel_map
from wavefolk_torch.paper.distinct import Copies
from wavefolk_torch.paper.method import Metric, Representation, Segmentation
from wavefolk_torch.paper.search import Neighbours, nearest
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter, Segments, SongScale
from wavefolk_torch.paper.votes import (
    RANKING_DEPTH,
    Vote,
    Voters,
    closest_neighbours,
    count_votes,
    query_batches,
    similarity,
)

# The weight of each scale, from `python -m benchmarks.fit multiscale`.
_FITTED = {-1: 2.0, 0: 3.0, 1: 3.0, 2: 2.0, 3: 2.0, 4: 2.0}

# For the size of a job. The compiled loops repay their loading from some 13 million pairs of rows.
_NOTES_PER_ROW = 6  # in folk song, for each distinct segment
_PAIRS_PER_NEIGHBOUR = 3  # counting a neighbour takes as long as bounding this many pairs
_PAIRS_PER_CELL = 3  # a cell is the unit of work of ``loops_for``, about one pair of notes


class _References(NamedTuple):
    """The references at one scale."""

    everyone: Segments
    labelled: Segments  # the same object, unless some references have no family
    by_melody: Copies
    by_family: Copies


class _Searched(NamedTuple):
    """The queries' neighbours at one scale, with the labels that they are counted for."""

    ranking: tuple[Neighbours, Copies]  # by melody
    voting: tuple[Neighbours, Copies]  # by family


@dataclass(kw_only=True)
class SegmentModel(ABC):
    """A vote of segments at one or more weighted scales. ``PaperModel`` explains the settings."""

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
        self._read_settings()

    def _read_settings(self) -> None:
        check_choice("metric", self.metric, get_args(Metric))
        weights = self._weights_by_scale()
        self._sampling = Sampling(tuple(weights), self.rate, self.padding, self.song_scale)
        check_choice("vote", self.vote, get_args(Vote))
        check_integer("seed", self.seed, 0, 2**32 - 1)
        check_integer("k", self.k, 1, 10**9)
        self._weights = [weight / sum(weights.values()) for weight in weights.values()]
        self._cuts = [
            Cut.of(self.representation, self.segmentation, scale, self.threshold)
            for scale in weights
        ]

    @property
    def n_segments(self) -> int:
        """The number of segments into which the references were cut, at all scales together."""
        return sum(len(scale.everyone) for scale in self._by_scale)

    def fit(self, references: Corpus, device: torch.device) -> None:
        """Cut the references into segments."""
        self._read_settings()  # again, since they may have been changed
        check_corpus(references, self.song_scale)
        self._device, self._references = device, references
        self._reference_notes = sum(map(len, references))
        # What the segments follow from. Melodies count as the same only if they are one object.
        self._origin = tuple(references), self._sampling, tuple(self._cuts), device
        self._by_scale = shared(("segments", *self._origin), lambda: self._index(references))

    def _index(self, references: Corpus) -> list[_References]:
        labelled = references.labelled() if references.families else references
        of_everyone = self._segment(references)
        of_labelled = of_everyone if labelled is references else self._segment(labelled)
        families = torch.from_numpy(labelled.labels.clip(min=0))  # without any, it only ranks
        melodies = torch.arange(len(references), device=CPU)
        return [
            _References(everyone, some, everyone.copies(melodies), some.copies(families))
            for everyone, some in zip(of_everyone, of_labelled, strict=True)
        ]

    def _segment(self, melodies: Sequence[Melody]) -> list[Segments]:
        segmenter = Segmenter(melodies, self._sampling, self._device)
        return [segmenter.segments(how) for how in self._cuts]

    def score(self, queries: Sequence[Melody]) -> Scores:
        """Rank the references for each query, and count its votes for their families."""
        _warn_of_free_time(queries)
        depth = max(self.k, RANKING_DEPTH)
        size = job_size(sum(map(len, queries)), self._reference_notes, depth, len(self._cuts))
        searches = []
        for scale, segments in zip(self._by_scale, self._segment(queries), strict=True):
            ranking = voting = nearest(segments, scale.everyone, self.metric, depth, size)
            if scale.labelled is not scale.everyone:  # the unlabelled must not use up votes
                voting = nearest(segments, scale.labelled, self.metric, self.k, size)
            searches.append(_Searched((ranking, scale.by_melody), (voting, scale.by_family)))
        parts = [vars(batch).values() for batch in self._rank_and_vote(searches)]
        scores = Scores(*(torch.cat(field) for field in zip(*parts, strict=True)))
        return scores if self._references.families else Scores(scores.similarity)

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        """Score the references in batches, each as if its whole group were absent."""
        return self._rank_and_vote(self._search_held_out(groups))

    def votes_held_out(self, groups: Tensor) -> Iterator[Scores]:
        """Score as ``score_held_out`` does, but give the similarities no columns."""
        searches = self._search_held_out(groups)

        def count(batch: slice) -> Scores:
            votes, closest = self._vote(searches, batch)
            return Scores(votes[:, :0], votes, closest)

        batches = query_batches([s.voting for s in searches], len(self._references.families))
        return parallel_map(count, batches, self._device)

    def ranking_key(self) -> Hashable:
        """Give the settings that the similarities depend on: not ``k``, ``vote`` or ``seed``."""
        return self._sampling, tuple(self._cuts), tuple(self._weights), self.metric

    def _search_held_out(self, groups: Tensor) -> list[_Searched]:
        families = torch.from_numpy(self._references.labels)
        depth = max(self.k, RANKING_DEPTH)  # the ranking needs its depth, however small k is
        size = job_size(self._reference_notes, self._reference_notes, depth, len(self._cuts))

        def search(scale: _References) -> _Searched:
            segments = scale.everyone
            neighbours = nearest(segments, segments, self.metric, depth, size, groups)
            by_melody = segments.copies(count_up(families), groups)
            by_family = segments.copies(families, groups)
            return _Searched((neighbours, by_melody), (neighbours, by_family))

        key = ("neighbours", *self._origin, groups.cpu().numpy().tobytes(), self.metric, depth)
        return shared(key, lambda: list(parallel_map(search, self._by_scale, self._device)))

    def _rank_and_vote(self, searches: list[_Searched]) -> Iterator[Scores]:
        def count(batch: slice) -> Scores:
            similarities = [similarity(Voters(*search.ranking, batch)) for search in searches]
            return Scores(self._blend(similarities), *self._vote(searches, batch))

        batches = query_batches([search.ranking for search in searches], len(self._references))
        return parallel_map(count, batches, self._device)

    def _vote(self, searches: list[_Searched], batch: slice) -> tuple[Tensor, Tensor]:
        """Give the votes, and the distances that settle their ties, as ``[queries, families]``."""
        by_scale = [Voters(*search.voting, batch) for search in searches]
        tallies = [count_votes(voters, [self.k], self.vote, self.seed) for voters in by_scale]
        shares = [t.totals.div_(t.totals.sum(2, keepdim=True).clamp(min=1e-9)) for t in tallies]
        # Scales count by their weights alone, and each segment is worth one vote in all.
        segments = self._blend([voters.per_melody.double() for voters in by_scale])
        votes = self._blend(shares).mul_(segments[:, None])
        # A tie in the blended vote is settled by the distances at the first scale.
        return votes[0], closest_neighbours(by_scale[0], tallies[0]._replace(totals=votes))

    def _blend(self, values: list[Tensor]) -> Tensor:
        """Take the weighted mean of one tensor for each scale."""
        if len(values) == 1:  # whose weight is 1
            return values[0]
        return torch.stack([w * v for w, v in zip(self._weights, values, strict=True)]).sum(0)

    def correspond(self, query: Melody, reference: Melody) -> Correspondence:
        """Pair each segment of a query with its nearest in a reference, at the weightiest scale."""
        how = self._cuts[self._weights.index(max(self._weights))]
        ours, our_times = self._timed_segments(query, how)
        theirs, their_times = self._timed_segments(reference, how)
        neighbours = nearest(ours, theirs, self.metric, 1, job_size(len(query), len(reference), 1))
        row, columns = ours.distinct.row_of, neighbours.columns
        first = columns.starts[row]
        column, distance = columns.values[first], neighbours.distances[first]

        # Of several copies of the nearest segment, show the one closest to the same place.
        apart = (our_times[:, :1] / our_times[-1, 1] - their_times[:, 0] / their_times[-1, 1]).abs()
        is_copy = theirs.distinct.row_of == column[:, None]
        chosen = apart.masked_fill(~is_copy, torch.inf).argmin(1)

        our_norm = ours.distinct.tails(self.metric)[row, 0]
        their_norm = theirs.distinct.tails(self.metric)[column, 0]
        strength = (1 - distance / (our_norm + their_norm).clamp(min=1e-9)).clamp(min=0)
        return Correspondence("passages", our_times, their_times[chosen], strength)

    def _timed_segments(self, melody: Melody, how: Cut) -> tuple[Segments, Tensor]:
        """Cut one melody, and give each segment's start and end ``[segments, 2]`` in qn."""
        segmenter = Segmenter([melody], self._sampling, CPU)
        segments = segmenter.segments(how)
        samples = torch.stack([segments.start, segments.start + segments.vectors.lengths], dim=1)
        return segments, segmenter.times(segments.melody[:, None], samples)


@dataclass(kw_only=True)
class PaperModel(SegmentModel):
    """Filter the pitch signal at one scale, cut it, and let the segments vote by their neighbours.

    Args:
        representation: A segment's Haar coefficients (``wr``), or its centred pitches (``vr``).
        segmentation: Cut at the coefficients' maxima (``ws``), or by ``lbdm``.
        scale: The wavelet spans ``2**scale`` quarter notes.
        threshold: LBDM cuts where the boundary strength exceeds it.
        rate: Samples per quarter note.
        metric: ``cityblock`` or ``euclidean``.
        k: Neighbours for each segment.
        vote: ``shared`` splits k votes among ties. ``majority`` casts one, and draws among ties.
        padding: As for ``HaarTransform``.
        song_scale: Rescale each song's time by its own ``period`` or its annotated ``phrases``.
        seed: For the draws of ``majority``.
    """

    scale: int = 1

    weak_below: ClassVar[float] = 0.39  # from `python -m benchmarks.weak`

    def _weights_by_scale(self) -> dict[int, float]:
        haar_support(self.scale, self.rate)
        return {self.scale: 1.0}


@dataclass(kw_only=True)
class MultiscaleModel(SegmentModel):
    """The paper's method at several scales, whose shares of the vote are weighted and summed.

    Args:
        scales: The scales that vote. ``None`` takes the fitted scales and their weights.
        weights: One for each scale. ``None`` weighs given scales equally.

    The other arguments are those of ``PaperModel``.
    """

    scales: Sequence[int] | None = None
    weights: Sequence[float] | None = None

    weak_below: ClassVar[float] = 0.21  # from `python -m benchmarks.weak`

    def __post_init__(self) -> None:
        if self.scales is None:  # spelled out, so that a checkpoint keeps the ones that it used
            self.scales = list(_FITTED)
            self.weights = list(_FITTED.values()) if self.weights is None else self.weights
        super().__post_init__()

    def _weights_by_scale(self) -> dict[int, float]:
        if not isinstance(self.scales, Sequence) or not self.scales:
            raise SettingError(f"scales={self.scales}: expected a list, such as [0,1,2]")
        weights = [1.0] * len(self.scales) if self.weights is None else self.weights
        if not isinstance(weights, Sequence) or len(weights) != len(self.scales):
            raise SettingError(f"weights={weights}: expected one for each of scales={self.scales}")
        for scale, weight in zip(self.scales, weights, strict=True):
            haar_support(scale, self.rate)
            check_number("weights", weight, 1e-9, 1e9)
        if len(set(self.scales)) < len(self.scales):
            raise SettingError(f"scales={self.scales}: a scale is listed twice")
        return dict(zip(self.scales, weights, strict=True))


def classify_held_out(
    segments: Segments,
    families: Tensor,
    groups: Tensor,
    *,
    metrics: Sequence[Metric],
    ks: Sequence[int],
    vote: Vote,
    seed: int,
    size: float,
) -> tuple[Tensor, Tensor]:
    """Classify each melody without its own group, as ``method.leave_one_out`` does, in many ways.

    ``families`` and ``groups`` are ``[melodies]``, and ``size`` is the ``job_size``.

    Returns:
        The winning families and their shares of the vote, both ``[sets, metrics * ks, melodies]``.
    """
    copies = segments.copies(families, groups)
    winners, shares = [], []
    for metric in metrics:
        neighbours = nearest(segments, segments, metric, max(ks), size, groups)
        batch_winners, batch_shares = [], []
        for batch in query_batches([(neighbours, copies)], copies.n_labels * len(ks)):
            voters = Voters(neighbours, copies, batch)
            tally = count_votes(voters, ks, vote, seed)
            batch_winners.append(winner(tally.totals, closest_neighbours(voters, tally)))
            batch_shares.append(tally.totals.amax(2) / tally.totals.sum(2).clamp(min=1e-12))
        winners.append(torch.cat(batch_winners, dim=1))
        shares.append(torch.cat(batch_shares, dim=1))
    shape = -1, segments.sets, segments.melodies
    return torch.cat(winners).view(shape).transpose(0, 1), torch.cat(shares).view(shape).transpose(
        0, 1
    )


def job_size(query_notes: int, reference_notes: int, k: int, searches: int = 1) -> float:
    """Estimate the cells of a whole job, by which it takes the compiled loops or the tensor code.

    It is reckoned from the notes, before anything is cut, so all parts of a job take one path.
    """
    rows, columns = query_notes / _NOTES_PER_ROW, reference_notes / _NOTES_PER_ROW
    pairs = rows * (columns + _PAIRS_PER_NEIGHBOUR * min(k, columns))
    return with_later_jobs(searches * pairs / _PAIRS_PER_CELL, reference_notes)


def check_corpus(corpus: Corpus, song_scale: SongScale) -> None:
    """Warn of melodies in free time, and refuse ``phrases`` for a corpus that marks none."""
    _warn_of_free_time(corpus)
    if song_scale == "phrases" and all(melody.phrase_end is None for melody in corpus):
        raise SettingError(f"song_scale=phrases: {corpus.name} has no phrase marks; try period")


def _warn_of_free_time(melodies: Sequence[Melody]) -> None:
    if free := [melody.id for melody in melodies if melody.is_in_free_time]:
        warnings.warn(
            f"{some_of(free)}: played without a click, it seems. paper and multiscale count in "
            "quarter notes and can only guess; model=alignment and model=passages do not mind",
            WavefolkWarning,
            stacklevel=2,
        )
