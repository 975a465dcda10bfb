"""The closest neighbours, which settle a vote in which several labels lead."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wavefolk_torch.model import leaders
from wavefolk_torch.ops.ragged import Ragged, batches, spans, take, where
from wavefolk_torch.voting.distances import RESOLUTION, Operand, pair_distances
from wavefolk_torch.voting.votes import Ballots, Register

_PAIRS_PER_BATCH = 1 << 20


@dataclass(frozen=True)
class Voters:
    """The segments of some query melodies. All tensors are ``[voters]``, in order of melody."""

    operand: Operand
    row: Tensor  # in the operand
    melody: Tensor
    group: Tensor | None


def closest_neighbours(
    votes: Tensor, ballots: Ballots, voters: Voters, references: Operand, register: Register
) -> Tensor:
    """``[melodies, labels]``: the least distance from a melody's segments to a label's.

    It is exact wherever it decides a tie in ``votes`` ``[ks, melodies, labels]``, and an upper
    bound elsewhere. The closest neighbour need not be on any ballot, so voters whose ballots end
    short of the best known distance are compared with the tied labels' segments directly.
    """
    labels = votes.shape[2]
    closest = votes.new_full(votes.shape[1:], torch.inf)
    cell = take(voters.melody, ballots.voter) * labels + ballots.label
    closest.view(-1).scatter_reduce_(0, cell, ballots.distance, "amin")
    reach = votes.new_zeros(len(voters.row))
    reach.scatter_reduce_(0, ballots.voter, ballots.distance, "amax")

    tied = leaders(votes)
    tied &= tied.sum(2, keepdim=True) > 1
    to_beat = torch.where(tied, closest, torch.inf).amin(2, keepdim=True)
    to_beat = torch.where(tied, to_beat, 0).amax(0).view(-1)
    cell = where(to_beat > 0)
    own = Ragged(voters.row, torch.bincount(voters.melody))
    which, voter = spans(take(own.starts, cell // labels), take(own.lengths, cell // labels))
    cell = take(cell, which)
    unsettled = where(take(reach, voter) < take(to_beat, cell))
    voter, cell = take(voter, unsettled), take(cell, unsettled)

    members = register.lines_by_label
    first, count = take(members.starts, cell % labels), take(members.lengths, cell % labels)
    for part in batches(count, _PAIRS_PER_BATCH):
        which, member = spans(first[part], count[part])
        line = take(members.values, member)
        row, column = take(take(voters.row, voter[part]), which), take(register.labels.row, line)
        bound = take(take(to_beat, cell[part]), which)
        kept = where(_lower_bound(voters.operand, row, references, column) <= bound)
        if voters.group is not None:
            group = take(voters.group, take(voter[part], take(which, kept)))
            lines = take(line, kept)
            kept = kept[take(register.copies, lines) > register.copies_in_group(lines, group)]
        distance = pair_distances(voters.operand, take(row, kept), references, take(column, kept))
        closest.view(-1).scatter_reduce_(0, take(cell[part], take(which, kept)), distance, "amin")
    return closest


def _lower_bound(left: Operand, rows: Tensor, right: Operand, columns: Tensor) -> Tensor:
    """The triangle inequality through zero, with room for rounding."""
    power = 1 if left.metric == "cityblock" else 2
    a, b = (operand.exact_norms ** (1 / power) for operand in (left, right))
    return (take(a, rows) - take(b, columns)).abs_().pow_(power).mul_(1 - 1e-6).sub_(RESOLUTION)
