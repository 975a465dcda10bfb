"""Proposing families, without labels and without being told how many there are."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, field
from itertools import chain
from statistics import fmean
from typing import Literal

import numpy as np

from wavefolk_torch.archive.archive import Archive, as_archive
from wavefolk_torch.archive.where import Where
from wavefolk_torch.errors import check_number
from wavefolk_torch.families.graph import Graph, link, neighbour_graph, settle
from wavefolk_torch.melody import Corpus, Melody

# What a person has ruled out, so that it is not proposed again.


@dataclass(frozen=True)
class Refusals:
    """Melodies are named by their place in the corpus.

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
        """For a corpus of only these melodies."""
        return Refusals(
            {new: self.families[old] for new, old in enumerate(places) if old in self.families},
            {new: self.apart[old] for new, old in enumerate(places) if old in self.apart},
            {new for new, old in enumerate(places) if old in self.settled},
        )

    def sift(
        self, labelled: Sequence[int], others: Sequence[int], family: str | None
    ) -> tuple[list[int], list[int]]:
        """The members that may stay in a group, and those that may not. Earlier ones come first."""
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


NONE = Refusals()


CUT = 0.47  # the mean strength at which two groups join
_SETTLING = 0.85  # of the cut: the hold by which a group takes in a single melody
_CERTAIN = 100.0  # the strength between duplicates


@dataclass(frozen=True)
class Membership:
    """Where one melody belongs.

    Attributes:
        family: ``None`` for a melody that stands alone.
        status: Whether its label was ``given``, or it was ``added`` to a given family, or is in a
            ``proposed`` one, or stands ``alone``.
        typical: The id of the family's most typical member.
        firmness: From 0 to 1. Above 0.5, its ties to the family outweigh those to any other melody.
        duplicate_of: The first melody with the same notes, in whichever key or note values.
    """

    id: str
    family: str | None
    title: str
    status: Literal["given", "added", "proposed", "alone"]
    typical: str | None
    firmness: float | None
    duplicate_of: str | None


def discover(
    melodies: Archive | Iterable[Melody],
    *,
    strictness: float = 1.0,
    progress: bool = False,
    where: Where = (),
) -> list[Membership]:
    """One ``Membership`` for each melody. Labels that exist are kept.

    A ``strictness`` above 1 splits the families further, and one below 1 lumps them.
    ``where``, such as ``"place=Clare"``, leaves out the melodies whose records do not fit.
    """
    check_number("strictness", strictness, 0.01, 100)
    archive = as_archive(melodies).narrowed(where)
    return memberships(archive.collection, neighbour_graph(archive, progress), strictness)


def memberships(
    corpus: Corpus, graph: Graph, strictness: float = 1.0, refusals: Refusals = NONE
) -> list[Membership]:
    first = first_copies(corpus)
    copies = [(i, j) for i, j in enumerate(first) if i != j]
    found: dict[int, Membership] = {}
    groups = groups_of(graph, corpus.labels.tolist(), cut := CUT * strictness, copies)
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
                hold = fmean(ties[i][:3] or [0])
                pull = max(next((s for j, s in graph.links[i] if j not in inside), 0), CUT / 2)
                firmness = round(hold / (hold + pull), 3)
            found[i] = Membership(
                melody.id,
                family,
                melody.title,
                "given"
                if melody.family
                else "added"
                if given
                else "proposed"
                if family
                else "alone",
                typical if family else None,
                firmness,
                None if first[i] == i else corpus[first[i]].id,
            )
    return [found[i] for i in range(len(corpus))]


def groups_of(
    graph: Graph, labels: Sequence[int], cut: float, copies: Sequence[tuple[int, int]] = ()
) -> list[list[int]]:
    """The members of each group. ``copies`` are pairs that stay together, labels allowing."""
    twins = np.array(copies, np.int64).reshape(-1, 2).T
    a, b, strength = map(np.append, graph.edges, (*twins, [_CERTAIN] * len(copies)))
    linked = link(labels, (a, b, strength), cut)
    bound = set(chain(*copies))
    free = [i for i, label in enumerate(labels) if label < 0 and i not in bound]
    return _members(settle(linked, graph.links, free, _SETTLING * cut))


def _members(group_of: Sequence[int]) -> list[list[int]]:
    groups = defaultdict(list)
    for melody, group in enumerate(group_of):
        groups[group].append(melody)
    return list(groups.values())


def _without_refused(
    groups: list[list[int]], corpus: Corpus, graph: Graph, cut: float, refusals: Refusals
) -> list[list[int]]:
    """Refused melodies leave their groups only now, so that they draw no others away with them.

    They may then form new families among themselves.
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
    a, b, strength = graph.edges
    among = np.isin(a, refused) & np.isin(b, refused)
    edges = np.searchsorted(refused, a[among]), np.searchsorted(refused, b[among]), strength[among]
    again = [
        sift([refused[i] for i in some]) for some in _members(link([-1] * len(refused), edges, cut))
    ]
    return [kept for kept, _ in sifted + again] + [[i] for _, alone in again for i in alone]


def _new_name(typical: str, taken: set[str]) -> str:
    name = f"like {typical}"
    while name in taken:
        name += " (new)"
    return name


def first_copies(corpus: Corpus) -> list[int]:
    """For each melody, the first with the same notes, in whichever key or note values."""
    first: dict[bytes, int] = {}
    keys = []
    for melody in corpus:
        steps = np.diff(melody.onset)
        rhythm = np.rint(steps / steps.mean() * 1000 + 0.123) if len(steps) else steps  # no halves
        keys.append(np.concatenate([np.diff(melody.pitch), rhythm]).tobytes())
    return [first.setdefault(key, i) for i, key in enumerate(keys)]
