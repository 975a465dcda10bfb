"""From ballots to the totals of each label: by the neighbours' ranks, or by their majority."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from wavefolk_torch.ops.compiled import as_arrays
from wavefolk_torch.ops.ragged import sum_by, take, where
from wavefolk_torch.paper.ballots import (
    Ballots,
    Register,
    Voters,
    ballot_loops,
    fill_ballots,
    loop_inputs,
)
from wavefolk_torch.paper.search.plain import Neighbours
from wavefolk_torch.paper.segments import scramble

Vote = Literal["shared", "majority"]


@dataclass(frozen=True)
class Cast:
    """Votes, for several values of k at once."""

    voter: Tensor  # [votes]
    label: Tensor  # [ks, votes], or [votes] if k does not change it
    weight: Tensor  # [ks, votes]


class Tally(NamedTuple):
    """What is left of the ballots once they are counted."""

    totals: Tensor  # [ks, melodies, labels]
    closest: Tensor  # [melodies, labels]: the least distance on the ballots, or infinity
    reach: Tensor  # [voters]: the distance at which each ballot ends


def equal_worth(ks: Sequence[int], depth: int, device: torch.device) -> Tensor:
    """``[ks, depth + 1]``: the running sums of one vote for each of the first k ranks."""
    ranks = torch.arange(depth + 1, dtype=torch.float64, device=device)
    return ranks.minimum(ranks.new_tensor(ks)[:, None])


def falling_worth(depth: int, device: torch.device) -> Tensor:
    """``[1, depth + 1]``: the running sums of worths that fall off as 1 / rank, and add up to 1."""
    ranks = torch.arange(depth + 1, dtype=torch.float64, device=device)
    return ranks.log1p()[None] / math.log1p(depth)


def tally_by_rank(
    neighbours: Neighbours,
    voters: Voters,
    register: Register,
    worth_through: Tensor,
    shape: tuple[int, int],
) -> Tally:
    """Each rank of a ballot has a worth, and neighbours that tie share that of their ranks.

    ``worth_through`` ``[ks, depth + 1]`` is that of the first 0, 1, 2... ranks together. ``shape``
    is the number of melodies and of labels.
    """
    depth = worth_through.shape[1] - 1
    if loops := ballot_loops(voters, register, depth):
        counted = _blank_tally(worth_through, len(voters.row), shape)
        inputs = loop_inputs(neighbours, voters, register)
        loops.tally_by_rank(*inputs, *as_arrays(worth_through, *counted))
        return counted
    ballots = fill_ballots(neighbours, voters, register, depth)
    last_rank = ballots.through.clamp(max=depth)
    worth_of_tie = worth_through[:, last_rank] - worth_through[:, ballots.closer]
    share_of_tie = ballots.copies.double().div_(ballots.through - ballots.closer)
    cast = Cast(ballots.voter, ballots.label, worth_of_tie * share_of_tie)
    return tally_cast(ballots, cast, voters.melody, shape)


def majority_votes(ballots: Ballots, ks: Sequence[int], seeds: Tensor) -> Cast:
    """One vote a voter, for the commonest label among k neighbours; among equals, the nearest.

    ``seeds`` ``[voters]`` order the neighbours that tie, and a larger k extends the same order.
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
    label = torch.cat([winners[min(k, depth)] for k in ks])
    return Cast(voters, label, torch.ones_like(label, dtype=ballots.distance.dtype))


def tally_cast(ballots: Ballots, cast: Cast, melody: Tensor, shape: tuple[int, int]) -> Tally:
    """Count votes from ``ballots``. ``melody`` ``[voters]`` says whose segment each voter is."""
    totals, closest, reach = _blank_tally(cast.weight, len(melody), shape)
    first_cell = melody * shape[1]  # of each voter's row in the flattened [melodies, labels]
    cell = take(first_cell, cast.voter) + cast.label
    totals.view(len(totals), -1).scatter_add_(1, cell.expand_as(cast.weight), cast.weight)
    cell = take(first_cell, ballots.voter) + ballots.label
    closest.view(-1).scatter_reduce_(0, cell, ballots.distance, "amin")
    reach.scatter_reduce_(0, ballots.voter, ballots.distance, "amax")
    return Tally(totals, closest, reach)


def _blank_tally(weights: Tensor, voters: int, shape: tuple[int, int]) -> Tally:
    """``weights`` ``[ks, ...]`` give the number of ks, the type and the device."""
    totals = weights.new_zeros(len(weights), *shape)
    return Tally(totals, weights.new_full(shape, torch.inf), weights.new_zeros(voters))
