"""Votes from the nearest neighbours alone: the fifth shortcut.

``method.vote`` has every distance at hand, and here there are only those that the search found.
The segments of a batch of queries are ``Voters``. Each one's neighbours, by label and in order of
distance, are its ``Ballots``, and those are added up in a ``Tally`` for every k at once. Where
several labels lead, ``closest_neighbours`` measures the few further pairs that may settle it.

Equal neighbours are never listed one by one: a line of a ballot stands for all the copies of one
segment that bear one label. The neighbours at one distance are a *tie*, and share a range of ranks.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from wavefolk_torch.model import leaders
from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import (
    Ragged,
    batches,
    count_by,
    joined,
    run_starts,
    spans,
    sum_by,
    take,
    where,
)
from wavefolk_torch.paper.distinct import Copies, may_be_within, pair_distances, scramble
from wavefolk_torch.paper.search import Neighbours

Vote = Literal["shared", "majority"]

RANKING_DEPTH = 32  # neighbours of each segment that count towards melody-to-melody similarity


class Voters:
    """The segments of a range of query melodies, which vote for the labels of ``copies``.

    If ``copies`` has groups, the queries are the references, and each leaves out its own group.

    Attributes:
        span: Which of the queries' segments these are.
        row: ``[voters]``, each one's row in ``neighbours``.
        melody: ``[voters]``, its melody, counted from the first of the range.
        group: ``[voters]``, its group, or ``None``.
        per_melody: ``[melodies]``, how many voters each melody has.
        loops: The compiled loops, if the job is large enough for them.
    """

    def __init__(self, neighbours: Neighbours, copies: Copies, melodies: slice) -> None:
        queries = neighbours.queries
        self.neighbours, self.copies, self.span = neighbours, copies, queries.span(melodies)
        self.row = queries.distinct.row_of[self.span]
        self.melody = queries.melody[self.span] - melodies.start
        self.group = None if copies.groups is None else copies.groups[self.span]
        self.per_melody = queries.per_melody[melodies]
        self.loops = loops_for(__package__, self.row.device, neighbours.job_size)


class Ballots(NamedTuple):
    """The voters' neighbours, in order of voter and distance. All tensors are ``[lines]``."""

    voter: Tensor
    label: Tensor
    distance: Tensor
    copies: Tensor
    closer: Tensor  # neighbours at a smaller distance
    through: Tensor  # neighbours at a smaller or the same distance


class Tally(NamedTuple):
    """What is left of the ballots once they are counted."""

    totals: Tensor  # [ks, melodies, labels]
    closest: Tensor  # [melodies, labels]: the least distance on the ballots, or infinity
    reach: Tensor  # [voters]: the distance at which each ballot ends


def count_votes(voters: Voters, ks: Sequence[int], vote: Vote, seed: int) -> Tally:
    """Count the votes for each k. ``seed`` is for the draws of a ``majority`` vote."""
    depth = min(max(ks), voters.copies.n_segments)  # k may be far beyond the last rank
    if vote == "shared":
        return tally_by_rank(voters, equal_worth(ks, depth, voters.row.device))
    seeds = scramble(voters.neighbours.queries.identity[voters.span] + seed)
    return tally_by_majority(voters, ks, depth, seeds)


def similarity(voters: Voters) -> Tensor:
    """Rate ``[melodies, references]``, when the labels are the reference melodies themselves.

    Each segment spreads one unit over its nearest neighbours' melodies. The sums are divided by
    the geometric mean of the two sizes, since long melodies collect more by chance.
    """
    tally = tally_by_rank(voters, falling_worth(RANKING_DEPTH, voters.row.device))
    ours, theirs = voters.per_melody.double(), voters.neighbours.references.per_melody.double()
    rated = tally.totals[0].div_((ours[:, None] * theirs).sqrt_())
    return rated.mul_(2**32).round_().div_(2**32)  # ties survive any order of summing


def query_batches(searches: Sequence[tuple[Neighbours, Copies]], columns: int) -> list[slice]:
    """Split the queries into ranges whose ballots, and ``columns`` scores each, stay small."""
    lines = torch.stack([_lines_per_melody(*search) for search in searches]).amax(0)
    return list(batches(lines + columns, plan_for(lines.device).ballot_lines))


def _lines_per_melody(neighbours: Neighbours, copies: Copies) -> Tensor:
    queries, columns = neighbours.queries, neighbours.columns
    per_row = columns.sum(take(copies.labels.lengths, columns.values))
    per_segment = take(per_row, queries.distinct.row_of)
    return sum_by(queries.melody, per_segment, len(queries.per_melody))


# Filling the ballots


def fill_ballots(voters: Voters, depth: int) -> Ballots:
    """List each voter's ``depth`` nearest, with ties. No copy from its own group is among them."""
    pairs = take(voters.neighbours.columns.lengths, voters.row)  # one melody can have millions
    parts = batches(pairs, plan_for(pairs.device).ballot_lines)
    return Ballots(*joined([_fill(voters, part, depth) for part in parts]))


def _fill(voters: Voters, part: slice, depth: int) -> Ballots:
    # A pair for each voter and neighbour, and a line for each label that the neighbour bears.
    columns, labels, rows = voters.neighbours.columns, voters.copies.labels, voters.row[part]
    voter, pair = spans(take(columns.starts, rows), take(columns.lengths, rows))
    column = take(columns.values, pair)
    which, entry = spans(take(labels.starts, column), take(labels.lengths, column))
    voter, pair = take(voter, which), take(pair, which)
    distance, copies = take(voters.neighbours.distances, pair), take(voters.copies.count, entry)
    if voters.group is not None:
        copies -= voters.copies.in_group(entry, take(voters.group[part], voter))

    # The ranks that each line's tie occupies.
    tie = run_starts(voter, distance).cumsum(0) - 1
    in_tie = sum_by(tie, copies, len(tie))
    per_voter = sum_by(voter, copies, len(rows))
    through = take(in_tie.cumsum(0), tie) - take(per_voter.cumsum(0) - per_voter, voter)
    closer = through - take(in_tie, tie)

    kept = where((closer < depth) & (copies > 0))
    lines = voter + part.start, take(labels.values, entry), distance, copies, closer, through
    return Ballots(*(take(field, kept) for field in lines))


def _loop_inputs(voters: Voters) -> tuple[Any, ...]:
    """Lay out the first four arguments of both loops. Without groups, their arrays are empty."""
    columns, labels = voters.neighbours.columns, voters.copies.labels
    groups = voters.row[:0] if voters.group is None else voters.group
    return (
        as_arrays(voters.row, groups, voters.melody),
        as_arrays(columns.starts, columns.lengths, columns.values, voters.neighbours.distances),
        as_arrays(labels.starts, labels.lengths, labels.values, voters.copies.count),
        as_arrays(*voters.copies.by_group),
    )


# Counting them


def equal_worth(ks: Sequence[int], depth: int, device: torch.device) -> Tensor:
    """Give each of the first k ranks one vote, as running sums ``[ks, depth + 1]``."""
    ranks = torch.arange(depth + 1, dtype=torch.float64, device=device)
    return ranks.minimum(ranks.new_tensor(ks)[:, None])


def falling_worth(depth: int, device: torch.device) -> Tensor:
    """Spread one vote over the ranks, falling as 1 / rank, as running sums ``[1, depth + 1]``."""
    ranks = torch.arange(depth + 1, dtype=torch.float64, device=device)
    return ranks.log1p()[None] / math.log1p(depth)


def tally_by_rank(voters: Voters, worth_through: Tensor) -> Tally:
    """Count votes in which each rank has a worth, and neighbours that tie share that of theirs.

    ``worth_through`` ``[ks, depth + 1]`` is the worth of the first 0, 1, 2... ranks together.
    """
    if voters.loops:
        tally = _blank_tally(voters, len(worth_through))
        voters.loops.tally_by_rank(*_loop_inputs(voters), *as_arrays(worth_through, *tally))
        return tally
    depth = worth_through.shape[1] - 1
    ballots = fill_ballots(voters, depth)
    last_rank = ballots.through.clamp(max=depth)
    worth_of_tie = worth_through[:, last_rank] - worth_through[:, ballots.closer]
    share_of_tie = ballots.copies.double().div_(ballots.through - ballots.closer)
    return _add_up(voters, ballots, ballots.voter, ballots.label, worth_of_tie * share_of_tie)


def tally_by_majority(voters: Voters, ks: Sequence[int], depth: int, seeds: Tensor) -> Tally:
    """Count one vote for each voter and k, as ``majority_votes`` casts it."""
    if voters.loops:
        tally = _blank_tally(voters, len(ks))
        lots = scramble(seeds[:, None] + torch.arange(depth, device=seeds.device))
        arrays = as_arrays(seeds.new_tensor(ks), lots, *tally)
        voters.loops.tally_by_majority(*_loop_inputs(voters), *arrays)
        return tally
    ballots = fill_ballots(voters, depth)
    voter, label = majority_votes(ballots, ks, seeds)
    one_each = torch.ones_like(label, dtype=ballots.distance.dtype)
    return _add_up(voters, ballots, voter, label, one_each)


def majority_votes(ballots: Ballots, ks: Sequence[int], seeds: Tensor) -> tuple[Tensor, Tensor]:
    """Choose each voter's commonest label among k neighbours, and among equals the nearest.

    ``seeds`` ``[voters]`` order the neighbours that tie, and a larger k extends the same order.

    Returns:
        The voters that have any neighbour, and the labels ``[ks, those voters]`` of their choice.
    """
    totals = sum_by(ballots.voter, ballots.copies, len(seeds))
    voters = where(totals > 0)
    first, totals = take(totals.cumsum(0) - totals, voters), take(totals, voters)
    depth = min(max(ks), int(totals.max()) if len(voters) else 1)
    ends = ballots.copies.cumsum(0)

    def line_at(rank: Tensor) -> Tensor:
        return torch.searchsorted(ends, first + rank.minimum(totals - 1), right=True)

    drawn, labels, support = (first.new_zeros(depth, len(voters)) for _ in range(3))
    seeds, winners = take(seeds, voters), {}
    for rank in range(depth):
        # Draw among the neighbours not yet drawn, up to the end of the tie that holds this rank.
        left = take(ballots.through, line_at(torch.full_like(first, rank))) - rank
        pick = scramble(seeds + rank) % left.clamp_(min=1)
        # ``drawn`` holds, for each earlier draw, how many undrawn neighbours precede it.
        is_before = drawn[:rank] <= pick
        drawn[:rank] -= (~is_before).long()
        drawn[rank] = pick
        labels[rank] = take(ballots.label, line_at(pick + is_before.sum(0)))
        support[: rank + 1] += (labels[: rank + 1] == labels[rank]) & (rank < totals)
        if rank + 1 in ks or rank + 1 == depth:
            # A label's first place has its whole count, and max takes the first of equals.
            winners[rank + 1] = labels.gather(0, support.max(0, keepdim=True).indices)
    return voters, torch.cat([winners[min(k, depth)] for k in ks])


def _add_up(
    voters: Voters, ballots: Ballots, voter: Tensor, label: Tensor, weight: Tensor
) -> Tally:
    """Add up the votes that were cast from ``ballots``.

    ``voter`` is ``[votes]`` and ``weight`` ``[ks, votes]``. ``label`` has either shape.
    """
    totals, closest, reach = _blank_tally(voters, len(weight))
    first_cell = voters.melody * voters.copies.n_labels  # in the flattened [melodies, labels]
    cell = take(first_cell, voter) + label
    totals.view(len(totals), -1).scatter_add_(1, cell.expand_as(weight), weight)
    cell = take(first_cell, ballots.voter) + ballots.label
    closest.view(-1).scatter_reduce_(0, cell, ballots.distance, "amin")
    reach.scatter_reduce_(0, ballots.voter, ballots.distance, "amax")
    return Tally(totals, closest, reach)


def _blank_tally(voters: Voters, ks: int) -> Tally:
    like, shape = voters.neighbours.distances, (len(voters.per_melody), voters.copies.n_labels)
    totals, closest = like.new_zeros(ks, *shape), like.new_full(shape, torch.inf)
    return Tally(totals, closest, like.new_zeros(len(voters.row)))


# Settling a tied vote


def closest_neighbours(voters: Voters, tally: Tally) -> Tensor:
    """Find the least distance ``[melodies, labels]`` from a melody's segments to a label's.

    It is exact wherever it decides a tied vote, and an upper bound elsewhere. The closest
    neighbour need not be on any ballot, so voters whose ballots end short of the best known
    distance are compared with the tied labels' segments directly. ``tally.closest`` is updated in
    place.
    """
    votes, closest, reach = tally
    _, melodies, labels = votes.shape
    neighbours, copies, metric = voters.neighbours, voters.copies, voters.neighbours.metric
    ours, theirs = neighbours.queries.distinct, neighbours.references.distinct

    # The voters that may have a neighbour beyond their ballots that would decide a tie.
    cell, to_beat = _distances_to_beat(votes, closest)
    by_melody, melody = Ragged(voters.row, count_by(voters.melody, melodies)), cell // labels
    is_tied = to_beat > 0  # a label that leads alone needs no voters
    leader, voter = spans(take(by_melody.starts, melody), take(by_melody.lengths, melody) * is_tied)
    unsettled = where(take(reach, voter) < take(to_beat, leader))
    voter, leader = take(voter, unsettled), take(leader, unsettled)
    cell, to_beat = take(cell, leader), take(to_beat, leader)  # now one for each of these voters
    voter_row = take(voters.row, voter)

    # Each of them is paired with the entries of the tied label in its own set.
    members = copies.entries_by_label
    tied_label = take(ours.set_of, voter_row) * labels + cell % labels
    first, count = take(members.starts, tied_label), take(members.lengths, tied_label)
    for part in batches(count, plan_for(count.device).pair_pieces):
        which, member = spans(first[part], count[part])
        entry = take(members.values, member)
        row, column = take(voter_row[part], which), take(copies.row, entry)
        kept = may_be_within(take(to_beat[part], which), ours, row, theirs, column, metric)
        if voters.group is not None:  # an entry needs a copy outside the voter's group
            kept_which, kept_entry = take(which, kept), take(entry, kept)
            kept_voter = take(voter[part], kept_which)
            in_own_group = copies.in_group(kept_entry, take(voters.group, kept_voter))
            kept = kept[take(copies.count, kept_entry) > in_own_group]
        which, row, column = take(which, kept), take(row, kept), take(column, kept)
        distance = pair_distances(ours, row, theirs, column, metric)
        closest.view(-1).scatter_reduce_(0, take(cell[part], which), distance, "amin")
    return closest


def _distances_to_beat(votes: Tensor, closest: Tensor) -> tuple[Tensor, Tensor]:
    """List the cells of the flattened ``closest`` that lead a vote, and a distance for each.

    That is the least of ``closest`` among the labels that it ties with. It is 0 for a label that
    leads alone, and the greatest for one that ties under several values of k.
    """
    ks, melodies, labels = votes.shape
    leading = where(leaders(votes).flatten())  # few lead, so only they are listed
    contest, cell = leading // labels, leading % (melodies * labels)
    best = closest.new_full((ks * melodies,), torch.inf)
    best.scatter_reduce_(0, contest, take(closest.view(-1), cell), "amin")
    is_tie = take(count_by(contest, len(best)), contest) > 1
    cells, which = cell.unique(return_inverse=True)
    to_beat = torch.where(is_tie, take(best, contest), 0)
    return cells, best.new_zeros(len(cells)).scatter_reduce_(0, which, to_beat, "amax")
