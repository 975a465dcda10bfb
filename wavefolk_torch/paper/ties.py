"""The closest neighbours, which settle a vote in which several labels lead."""

import torch
from torch import Tensor

from wavefolk_torch.model import leaders
from wavefolk_torch.ops.devices import plan_for
from wavefolk_torch.ops.ragged import Ragged, batches, count_by, spans, take, where
from wavefolk_torch.paper.ballots import Register, Voters
from wavefolk_torch.paper.search.distances import Metric, pair_distances
from wavefolk_torch.paper.search.rows import Rows, may_be_within
from wavefolk_torch.paper.votes import Tally


def closest_neighbours(
    counted: Tally, voters: Voters, references: Rows, metric: Metric, register: Register
) -> Tensor:
    """``[melodies, labels]``: the least distance from a melody's segments to a label's.

    It is exact wherever it decides a tied vote, and an upper bound elsewhere. The closest
    neighbour need not be on any ballot, so voters whose ballots end short of the best known
    distance are compared with the tied labels' segments directly. It updates ``counted.closest``
    in place.
    """
    votes, closest, reach = counted
    _, melodies, labels = votes.shape

    # The voters that may have a neighbour beyond their ballots that would decide a tie.
    cell, to_beat = _distances_to_beat(votes, closest)
    own, melody = Ragged(voters.row, count_by(voters.melody, melodies)), cell // labels
    is_tied = to_beat > 0  # a label that leads alone needs no voters
    leader, voter = spans(take(own.starts, melody), take(own.lengths, melody) * is_tied)
    unsettled = where(take(reach, voter) < take(to_beat, leader))
    voter, leader = take(voter, unsettled), take(leader, unsettled)
    cell, to_beat = take(cell, leader), take(to_beat, leader)  # now one for each of these voters

    # Each of them against the segments of the tied label.
    members, ours = register.entries_by_label, voters.rows
    family = take(voters.set, voter) * register.span + cell % labels
    first, count = take(members.starts, family), take(members.lengths, family)
    budget = plan_for(count.device).pair_pieces
    for part in batches(count, budget):
        which, member = spans(first[part], count[part])
        entry = take(members.values, member)
        row, column = take(take(voters.row, voter[part]), which), take(register.labels.row, entry)
        limit = take(to_beat[part], which)
        kept = may_be_within(limit, ours, row, references, column, metric)
        if voters.group is not None:
            group = take(voters.group, take(voter[part], take(which, kept)))
            entries = take(entry, kept)
            kept = kept[take(register.copies, entries) > register.copies_in_group(entries, group)]
        row, column = take(row, kept), take(column, kept)
        distance = pair_distances(ours.pieces, row, references.pieces, column, metric)
        closest.view(-1).scatter_reduce_(0, take(cell[part], take(which, kept)), distance, "amin")
    return closest


def _distances_to_beat(votes: Tensor, closest: Tensor) -> tuple[Tensor, Tensor]:
    """The cells of the flattened ``closest`` that lead a vote, and a distance for each.

    That is the least of ``closest`` among the labels that it ties with. It is 0 for a label that
    leads alone, and the greatest for one that ties under several values of k.
    """
    ks, melodies, labels = votes.shape
    k, melody, label = leaders(votes).nonzero(as_tuple=True)  # few lead, so only they are listed
    contest, cell = k * melodies + melody, melody * labels + label
    best = closest.new_full((ks * melodies,), torch.inf)
    best.scatter_reduce_(0, contest, take(closest.view(-1), cell), "amin")
    is_tie = take(count_by(contest, len(best)), contest) > 1
    cells, which = cell.unique(return_inverse=True)
    to_beat = torch.where(is_tie, take(best, contest), 0)
    return cells, best.new_zeros(len(cells)).scatter_reduce_(0, which, to_beat, "amax")
