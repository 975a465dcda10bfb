"""Proposing families, without labels and without being told how many there are.

Groups of the neighbour graph join by average linkage (``link``). Single melodies then move to the
group of their nearest neighbours (``settle``), and what a person has refused is taken out.
"""

import heapq
import math
from bisect import insort
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, field
from itertools import chain
from statistics import fmean
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.archive.archive import Archive, as_archive
from wavefolk_torch.archive.where import Where
from wavefolk_torch.errors import check_number
from wavefolk_torch.families.duplicates import first_copies
from wavefolk_torch.families.folders import with_folders_settled
from wavefolk_torch.families.graph import Edges, Graph, by_melody, neighbour_graph
from wavefolk_torch.melody import Corpus, Melody

Status = Literal["given", "added", "proposed", "alone"]

CUT = 0.47  # the mean strength at which two groups join
_SETTLING = 0.85  # of the cut: the mean strength at which a group takes in a single melody
_CERTAIN = 100.0  # the strength between duplicates
_KNOWN = 20  # ties to so many members of a large group count as ties to all of it
_NEAREST = 3  # ties by which a group holds a melody


@dataclass(frozen=True)
class Membership:
    """Where one melody belongs.

    Attributes:
        family: ``None`` for a melody that stands alone.
        status: Whether its label was ``given``, or it was ``added`` to a given family, or is in a
            ``proposed`` one, or stands ``alone``.
        typical: The id of the family's most typical member.
        firmness: From 0 to 1. Above 0.5, its ties to the family outweigh those to any other melody.
        duplicate_of: The first melody with the same notes, in whichever key or note values, and
            whether its repeats are signs or are played out.
    """

    id: str
    family: str | None
    title: str
    status: Status
    typical: str | None
    firmness: float | None
    duplicate_of: str | None


@dataclass(frozen=True)
class Refusals:
    """What a person has ruled out. Melodies are named by their place in the corpus.

    Attributes:
        families: For a melody, the families that it does not belong in.
        apart: For a melody, the rejected proposals that it was in. No two of one are grouped again.
        settled: The melodies whose family the person chose.
    """

    families: Mapping[int, AbstractSet[str]] = field(default_factory=dict)
    apart: Mapping[int, AbstractSet[int]] = field(default_factory=dict)
    settled: AbstractSet[int] = frozenset()

    def refuses(self, melody: int, family: str | None) -> bool:
        return family in self.families.get(melody, ())

    def among(self, places: Sequence[int]) -> "Refusals":
        """Renumber the refusals for a corpus of only the melodies at these places."""
        return Refusals(
            {new: self.families[old] for new, old in enumerate(places) if old in self.families},
            {new: self.apart[old] for new, old in enumerate(places) if old in self.apart},
            {new for new, old in enumerate(places) if old in self.settled},
        )

    def sift(
        self, labelled: Sequence[int], others: Sequence[int], family: str | None
    ) -> tuple[list[int], list[int]]:
        """Split a group into those that may stay and those that may not.

        Of two that must be kept apart, the earlier one stays.
        """
        kept, refused = list(labelled), []
        proposals = {number for melody in kept for number in self.apart.get(melody, ())}
        for melody in others:
            own = self.apart.get(melody, frozenset())
            if self.refuses(melody, family) or proposals & own:
                refused.append(melody)
            else:
                kept.append(melody)
                proposals |= own
        return sorted(kept), refused


NO_REFUSALS = Refusals()


def discover(
    melodies: Archive | Iterable[Melody],
    *,
    strictness: float = 1.0,
    progress: bool = False,
    where: Where = (),
    folder_families: bool = False,
) -> list[Membership]:
    """Propose families, as one ``Membership`` for each melody. Labels that exist are kept.

    A ``strictness`` above 1 splits the families further, and one below 1 lumps them.
    ``where``, such as ``"place=Clare"``, leaves out the melodies whose records do not fit.
    Subfolders count as labels if the melodies bear them out, or with ``folder_families``.
    """
    check_number("strictness", strictness, 0.01, 100)
    archive = with_folders_settled(as_archive(melodies), folder_families).narrowed(where)
    return memberships(archive.collection, neighbour_graph(archive, progress), strictness)


def memberships(
    corpus: Corpus, graph: Graph, strictness: float = 1.0, refusals: Refusals = NO_REFUSALS
) -> list[Membership]:
    """Say where each melody of a corpus belongs, given its neighbour graph."""
    first = first_copies(corpus, graph)
    copies = [(i, j) for i, j in enumerate(first) if i != j]
    found: dict[int, Membership] = {}
    cut = CUT * strictness
    groups = groups_of(graph, corpus.labels.tolist(), cut, copies)
    taken = {*corpus.families, *chain(*refusals.families.values())}
    for members in _without_refused(groups, corpus, graph, cut, refusals):
        inside = set(members)
        ties = {i: [s for j, s in graph.links[i] if j in inside] for i in members}
        typical = corpus[max(members, key=lambda i: sum(ties[i]))].id
        given = next((corpus[i].family for i in members if corpus[i].family), None)
        family = given or (_new_name(typical, taken) if len(members) > 1 else None)
        for i in members:
            melody, firmness = corpus[i], None
            if len(members) > 1:
                to_own = fmean(ties[i][:3] or [0])
                outside = (strength for j, strength in graph.links[i] if j not in inside)
                to_others = max(next(outside, 0), CUT / 2)
                firmness = round(to_own / (to_own + to_others), 3)
            found[i] = Membership(
                melody.id,
                family,
                melody.title,
                _status(melody, given, family),
                typical if family else None,
                firmness,
                None if first[i] == i else corpus[first[i]].id,
            )
    return [found[i] for i in range(len(corpus))]


def _without_refused(
    groups: list[list[int]], corpus: Corpus, graph: Graph, cut: float, refusals: Refusals
) -> list[list[int]]:
    """Take refused melodies out of their groups, and offer them to others, or group them anew.

    This comes after the grouping, so that they draw no others away with them.
    """
    doubted = {*refusals.families, *refusals.apart}

    def sift(members: list[int]) -> tuple[list[int], list[int]]:
        if doubted.isdisjoint(members):
            return members, []
        labelled, sure = [i for i in members if corpus[i].family], set(members) - doubted
        others = [i for i in members if not corpus[i].family]
        others.sort(key=lambda i: -sum(s for j, s in graph.links[i] if j in sure))
        return refusals.sift(labelled, others, corpus[labelled[0]].family if labelled else None)

    sifted = list(map(sift, groups))
    if not (refused := sorted(i for _, others in sifted for i in others)):
        return groups
    remaining = [kept for kept, _ in sifted]
    refused = _offer_to_next_family(refused, remaining, corpus, graph, cut, refusals)
    if not refused:
        return remaining
    a, b, strength = graph.edges
    among = np.isin(a, refused) & np.isin(b, refused)
    edges = np.searchsorted(refused, a[among]), np.searchsorted(refused, b[among]), strength[among]
    regrouped = _members(link([-1] * len(refused), edges, cut))
    again = [sift([refused[i] for i in group]) for group in regrouped]
    return remaining + [kept for kept, _ in again] + [[i] for _, alone in again for i in alone]


def _offer_to_next_family(
    refused: list[int],
    groups: list[list[int]],
    corpus: Corpus,
    graph: Graph,
    cut: float,
    refusals: Refusals,
) -> list[int]:
    """Add each melody to the best family that it was not refused for, and list those left over.

    A family must hold it as firmly as ``settle`` asks, by as many ties as its size allows.
    """
    group_of = {corpus[i].family: group for group in groups for i in group if corpus[i].family}
    left_over = []
    for melody in refused:
        ties = defaultdict(list)
        for other, strength in graph.links[melody]:
            if family := corpus[other].family:
                ties[family].append(strength)
        hold = {
            family: sum(strengths[:_NEAREST]) / min(_NEAREST, len(group_of[family]))
            for family, strengths in ties.items()
            if melody in refusals.sift(group_of[family], [melody], family)[0]
        }
        best = max(hold, key=hold.__getitem__, default=None)
        if best and hold[best] > _SETTLING * cut:
            insort(group_of[best], melody)
        else:
            left_over.append(melody)
    return left_over


def _status(melody: Melody, given_family: str | None, family: str | None) -> Status:
    if melody.family:
        return "given"
    if given_family:
        return "added"
    return "proposed" if family else "alone"


def _new_name(typical: str, taken: set[str]) -> str:
    name = f"like {typical}"
    while name in taken:
        name += " (new)"
    return name


# Grouping, on a sparse graph in which a pair without an edge counts as zero


def groups_of(
    graph: Graph, labels: Sequence[int], cut: float, copies: Sequence[tuple[int, int]] = ()
) -> list[list[int]]:
    """List each group's members. ``copies`` are pairs that stay together, labels allowing."""
    a, b, strength = graph.edges
    copy, original = np.array(copies, np.int64).reshape(-1, 2).T
    certain = [_CERTAIN] * len(copies)
    edges = np.append(a, copy), np.append(b, original), np.append(strength, certain)
    linked = link(labels, edges, cut)
    bound = set(chain(*copies))
    free = [i for i, label in enumerate(labels) if label < 0 and i not in bound]
    return _members(settle(linked, graph.links, free, _SETTLING * cut))


def link(labels: Sequence[int], edges: Edges, cut: float) -> list[int]:
    """Group by average linkage, and give each melody's group as the place of one member.

    Two groups join while the mean strength between them is over ``cut``.
    A mean over many pairs is seldom luck, so it counts up to twice as much as a single edge.
    Melodies with the same label start as one group, and two labels never join. -1 is no label.
    """
    first: dict[int, int] = {}
    parent = [first.setdefault(label, i) if label >= 0 else i for i, label in enumerate(labels)]
    size = np.bincount(parent, minlength=len(parent)).tolist()
    is_labelled = [label >= 0 for label in labels]
    ends, other_ends, strength = edges
    may_join = ~(np.take(is_labelled, ends) & np.take(is_labelled, other_ends))
    totals = _totals(np.array(parent), (ends[may_join], other_ends[may_join], strength[may_join]))

    def mean(a: int, b: int) -> float:
        if is_labelled[a] and is_labelled[b]:
            return 0
        small, large = sorted((size[a], size[b]))
        trust = 2 / (1 + 1 / math.sqrt(small * large))
        return trust * totals[a][b] / (small * min(large, _KNOWN))

    def joins(a: int) -> list[tuple[float, int, int]]:
        least = cut / 2 * min(size[a], _KNOWN)  # most totals are too small to work out the mean of
        likely = [b for b, total in totals[a].items() if total > least]
        return [(-m, a, b) for b in likely if (m := mean(a, b)) > cut]

    heap = [join for a in range(len(totals)) for join in joins(a) if a < join[2]]
    heapq.heapify(heap)
    while heap:
        priority, a, b = heapq.heappop(heap)
        if b not in totals[a] or mean(a, b) != -priority:  # one of them has changed since
            continue
        a, b = (a, b) if size[a] >= size[b] else (b, a)
        parent[b] = a
        size[a] += size[b]
        is_labelled[a] |= is_labelled[b]
        for other, weight in totals[b].items():
            del totals[other][b]
            if other != a:
                totals[a][other] = totals[other][a] = totals[a].get(other, 0) + weight
        totals[b] = {}
        for join in joins(a):
            heapq.heappush(heap, join)

    def root(i: int) -> int:
        while parent[i] != i:
            i = parent[i]
        return i

    return [root(i) for i in range(len(parent))]


def settle(
    groups: Sequence[int],
    links: Sequence[Sequence[tuple[int, float]]],
    free: Sequence[int],
    least: float,
) -> list[int]:
    """Move each ``free`` melody to the group that holds it best, if by more than ``least``.

    A mean over a whole group misses a variant that resembles only a few of its members.
    ``links`` are each melody's neighbours and their strengths, strongest first.
    """
    groups = list(groups)
    for i in [*free, *free]:  # twice, since a melody that moves can draw others after it
        nearest = links[i][:_NEAREST]
        is_at_home = all(groups[j] == groups[i] for j, _ in nearest)
        if is_at_home or sum(strength for _, strength in nearest) / _NEAREST <= least:
            continue
        ties: dict[int, list[float]] = defaultdict(list)
        for j, strength in links[i]:
            if len(ties[groups[j]]) < _NEAREST:
                ties[groups[j]].append(strength)
        own = ties.pop(groups[i], [0])
        if ties:
            best = max(ties, key=lambda group: sum(ties[group]))
            if sum(ties[best]) / _NEAREST > max(least, sum(own) / len(own)):
                groups[i] = best
    return groups


def _totals(group: NDArray[np.int64], edges: Edges) -> list[dict[int, float]]:
    """For each group, the summed strength of its edges to each other group."""
    a, b, count = group[edges[0]], group[edges[1]], len(group)
    pairs, place = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
    a, b, total = pairs // count, pairs % count, np.bincount(place, edges[2])
    between = a != b
    return [dict(ends) for ends in by_melody((a[between], b[between], total[between]), count)]


def _members(group_of: Sequence[int]) -> list[list[int]]:
    groups = defaultdict(list)
    for melody, group in enumerate(group_of):
        groups[group].append(melody)
    return list(groups.values())
