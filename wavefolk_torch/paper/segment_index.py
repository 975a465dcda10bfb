"""Reference segments that can be searched, and the votes and similarities that a search yields."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import torch
from torch import Tensor

from wavefolk_torch.errors import check_choice, check_integer
from wavefolk_torch.ops.devices import plan_for
from wavefolk_torch.ops.ragged import batches, count_by, sum_by, take
from wavefolk_torch.paper.ballots import Register, Voters, fill_ballots
from wavefolk_torch.paper.search.distances import Metric
from wavefolk_torch.paper.search.holders import Holders
from wavefolk_torch.paper.search.nearest import nearest
from wavefolk_torch.paper.search.plain import Neighbours
from wavefolk_torch.paper.search.rows import Rows
from wavefolk_torch.paper.segments import Segments, find_distinct, scramble
from wavefolk_torch.paper.ties import closest_neighbours
from wavefolk_torch.paper.votes import (
    Tally,
    Vote,
    equal_worth,
    falling_worth,
    majority_votes,
    tally_by_rank,
    tally_cast,
)

RANKING_DEPTH = 32  # neighbours of each segment that count towards melody-to-melody similarity


@dataclass(frozen=True)
class Voting:
    ks: tuple[int, ...]
    vote: Vote = "shared"
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("vote", self.vote, get_args(Vote))
        check_integer("seed", self.seed, 0, 2**32 - 1)
        for k in self.ks:
            check_integer("k", k, 1, 10**9)


class SegmentSet:
    """Segments with their distinct rows, ready to be queries or references."""

    def __init__(self, segments: Segments, device: torch.device) -> None:
        self.segments, self.device = segments, device
        vectors, self.distinct = find_distinct(
            segments.vectors, segments.melody // segments.melodies
        )
        sizes = count_by(self.distinct.set_of, segments.sets).tolist()
        self.rows = Rows(vectors, sizes, device)
        self.per_melody = count_by(segments.melody, segments.sets * segments.melodies)
        self._first: list[int] = [0, *self.per_melody.cumsum(0).tolist()]

    def per_segment(self, values: Tensor) -> Tensor:
        """``[melodies]`` to ``[segments]``."""
        melody = self.segments.melody
        return take(values.to(melody.device).repeat(self.segments.sets), melody)

    def register(self, labels: Tensor, groups: Tensor | None = None) -> Register:
        """The segments by their melodies' ``labels`` and ``groups``, both ``[melodies]``."""
        by_group = None if groups is None else self.per_segment(groups)
        return Register(self.distinct, self.per_segment(labels), by_group)

    def span(self, melodies: slice) -> slice:
        """The segments of a range of melodies."""
        return slice(self._first[melodies.start], self._first[melodies.stop])

    @cached_property
    def identity(self) -> Tensor:
        """``[segments]``: a key from the content of a segment's melody and its place there."""
        melody, start = self.segments.melody, self.segments.start
        content = scramble(take(self.distinct.digest, self.distinct.of_segment) + start)
        return scramble(take(sum_by(melody, content, len(self.per_melody)), melody) + start)

    def find(self, references: "SegmentSet", metric: Metric, depth: int) -> "Found":
        neighbours = nearest(self.rows, references.rows, metric, depth)
        return Found(self, references.rows, metric, neighbours, None)

    def find_held_out(self, groups: Tensor, metric: Metric, depth: int) -> "Found":
        """Search within each set, never in a melody's own group ``[melodies]``."""
        groups = self.per_segment(groups)
        holders = Holders(self.distinct.of_segment, groups, len(self.rows))
        neighbours = nearest(self.rows, self.rows, metric, depth, holders)
        return Found(self, self.rows, metric, neighbours, groups)


@dataclass(frozen=True)
class Found:
    """The neighbours of some query melodies' segments."""

    queries: SegmentSet
    references: Rows
    metric: Metric
    neighbours: Neighbours
    groups: Tensor | None  # [segments]

    def cost(self, register: Register) -> Tensor:
        """``[melodies]``: how many lines the ballots of each query have."""
        lines = take(register.lines_per_row(self.neighbours), self.queries.distinct.of_segment)
        return sum_by(self.queries.segments.melody, lines, len(self.queries.per_melody))


class Poll:
    """The segments of a range of query melodies, as voters for the labels of one register."""

    def __init__(self, found: Found, melodies: slice, register: Register) -> None:
        queries, self._span = found.queries, found.queries.span(melodies)
        self._found, self._register = found, register
        self.sizes = queries.per_melody[melodies]  # in segments
        self._voters = Voters(
            queries.rows,
            queries.distinct.of_segment[self._span],
            queries.segments.melody[self._span] - melodies.start,
            queries.segments.melody[self._span] // queries.segments.melodies,
            None if found.groups is None else found.groups[self._span],
        )

    def tally(self, labels: int, voting: Voting) -> Tally:
        voters, shape = self._voters, (len(self.sizes), labels)
        electorate = self._found.neighbours, voters, self._register
        depth = min(max(voting.ks), self._register.n_segments)  # k may be far beyond the last rank
        if voting.vote == "shared":
            worth = equal_worth(voting.ks, depth, voters.row.device)
            return tally_by_rank(*electorate, worth, shape)
        ballots = fill_ballots(*electorate, depth)
        seeds = scramble(self._found.queries.identity[self._span] + voting.seed)
        return tally_cast(ballots, majority_votes(ballots, voting.ks, seeds), voters.melody, shape)

    def closest(self, counted: Tally) -> Tensor:
        """``[melodies, labels]``: the distances that settle the ties in its totals."""
        references, metric = self._found.references, self._found.metric
        return closest_neighbours(counted, self._voters, references, metric, self._register)

    def similarity(self, reference_sizes: Tensor) -> Tensor:
        """``[melodies, references]``, when the labels are the reference melodies themselves.

        Each segment spreads one unit over its nearest neighbours' melodies. The sums are divided by
        the geometric mean of the two sizes, since long melodies collect more by chance.
        """
        shape = len(self.sizes), len(reference_sizes)
        worth = falling_worth(RANKING_DEPTH, self.sizes.device)
        counted = tally_by_rank(self._found.neighbours, self._voters, self._register, worth, shape)
        mean_size = (self.sizes.double()[:, None] * reference_sizes.double()).sqrt_()
        similarity = counted.totals[0].div_(mean_size)
        return similarity.mul_(2**32).round_().div_(2**32)  # ties survive any order of summing


def query_batches(costs: Sequence[Tensor], columns: int) -> Iterator[slice]:
    """Ranges of queries whose ballots, and rows of ``columns`` scores, make a small task."""
    return batches(
        torch.stack(list(costs)).amax(0) + columns, plan_for(costs[0].device).ballot_lines
    )
