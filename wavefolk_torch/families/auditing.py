"""The labels that the melodies contradict."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

from wavefolk_torch.archive.archive import Archive, as_archive
from wavefolk_torch.archive.where import Where
from wavefolk_torch.errors import DataError
from wavefolk_torch.families.discovery import CUT, NO_REFUSALS, Refusals, groups_of
from wavefolk_torch.families.duplicates import first_copies
from wavefolk_torch.families.folders import with_folders_settled
from wavefolk_torch.families.graph import Graph, neighbour_graph
from wavefolk_torch.io.text import folded
from wavefolk_torch.melody import Corpus, Melody

_LEAST_DOUBT = 0.15
_WITNESSES = 3
_SHORTEST_MISSPELT = 4  # characters; names such as A and B differ by one on purpose
_LONER_STRENGTH = 1.5  # stands in for the ties of a melody that has no relative to be tied to


@dataclass(frozen=True)
class Doubt:
    """A melody whose label its neighbours contradict.

    ``doubt`` is how much more strongly it is tied to ``better_family`` than to its own, and
    ``neighbours`` are its nearest melodies there.
    """

    id: str
    family: str
    title: str
    better_family: str
    doubt: float
    neighbours: list[str]


@dataclass(frozen=True)
class Split:
    """A family whose members form ``parts`` that have little in common, the largest first."""

    family: str
    parts: list[list[str]]


@dataclass(frozen=True)
class Audit:
    """What the melodies say against their labels.

    Attributes:
        doubts: The melodies that fit another family better, the most doubtful first.
        merges: Pairs of families that look like one.
        splits: Families that look like several.
        identical: Groups of melodies that have the same notes but not the same label.
    """

    doubts: list[Doubt]
    merges: list[tuple[str, str]]
    splits: list[Split]
    identical: list[list[str]] = field(default_factory=list)


def audit(
    melodies: Archive | Iterable[Melody],
    *,
    progress: bool = False,
    where: Where = (),
    folder_families: bool = False,
) -> Audit:
    """Hold a collection's labels against its melodies, or against those that fit ``where``.

    Subfolders count as labels if the melodies bear them out, or with ``folder_families``.
    """
    archive = with_folders_settled(as_archive(melodies), folder_families).narrowed(where)
    require_something_to_audit(archive.collection)
    return audit_graph(archive.collection, neighbour_graph(archive, progress))


def require_something_to_audit(corpus: Corpus) -> None:
    if not corpus.families:
        raise DataError(
            f"{corpus.name}: no melody has a family, so there is nothing to audit; "
            "give a label table (--labels), or let discover propose families"
        )


def audit_graph(corpus: Corpus, graph: Graph, refusals: Refusals = NO_REFUSALS) -> Audit:
    """Audit a corpus whose neighbour graph is at hand, leaving out what a person has settled."""
    families = [melody.family for melody in corpus]
    sizes = Counter(filter(None, families))
    found = ((i, _doubt(corpus, families, graph, i, sizes, refusals)) for i in range(len(corpus)))
    doubts = {i: doubt for i, doubt in found if doubt}
    identical = _identical(corpus, graph)
    for twins in identical:
        doubts |= _doubts_among_twins(corpus, twins, sizes, doubts)
    ranked = sorted(doubts.values(), key=lambda doubt: -doubt.doubt)
    refused = {(corpus[i].family, name) for i, names in refusals.families.items() for name in names}
    merges = [pair for pair in _merges(corpus, graph, sizes) if not {pair, pair[::-1]} & refused]
    ids = [[corpus[i].id for i in twins] for twins in identical]
    return Audit(ranked, merges, _splits(corpus, graph, sizes), ids)


def _identical(corpus: Corpus, graph: Graph) -> list[list[int]]:
    """Find the groups of melodies that have the same notes but different labels."""
    copies = defaultdict(list)
    for i, first in enumerate(first_copies(corpus, graph)):
        if corpus[i].family:
            copies[first].append(i)
    return [twins for twins in copies.values() if len({corpus[i].family for i in twins}) > 1]


def _doubts_among_twins(
    corpus: Corpus, twins: list[int], sizes: Counter[str], doubts: dict[int, Doubt]
) -> dict[int, Doubt]:
    """Doubt all labels of the same notes but one: the least doubted, or else the commonest."""

    def rank(i: int) -> tuple[float, int]:
        return doubts[i].doubt if i in doubts else 0, -sizes[corpus[i].family or ""]

    best = min(twins, key=rank)
    better, witness = corpus[best].family or "", [corpus[best].id]
    return {
        i: Doubt(m.id, m.family or "", m.title, better, _LEAST_DOUBT, witness)
        for i in twins
        if (m := corpus[i]).family != better and i not in doubts
    }


@lru_cache(maxsize=2)  # labels play no part, so a review asks for the same two again and again
def _unlabelled_groups(graph: Graph, cut: float) -> list[list[int]]:
    return groups_of(graph, [-1] * len(graph.scores), cut)


def _doubt(
    corpus: Corpus,
    families: list[str | None],
    graph: Graph,
    i: int,
    sizes: Counter[str],
    refusals: Refusals,
) -> Doubt | None:
    if not (own := families[i]):
        return None
    ties = defaultdict(list)
    for j, strength in graph.links[i]:
        if family := families[j]:
            ties[family].append(strength)
    to_own = max(ties.get(own, ()), default=0) if sizes[own] > 1 else _LONER_STRENGTH
    # A rival family needs two neighbours, since a single one may itself be mislabelled.
    rivals = {
        family: sum(strengths[:2]) / 2
        for family, strengths in ties.items()
        if family != own and not refusals.refuses(i, family)
    }

    if sizes[own] == 1 and (meant := [family for family in rivals if _is_slip(own, family)]):
        better = max(meant, key=rivals.__getitem__)  # even if the person typed that name themselves
        doubt = max(rivals[better], _LEAST_DOUBT)
    else:
        strong = [family for family in rivals if rivals[family] - to_own >= _LEAST_DOUBT]
        if sizes[own] > 1:  # a misspelling of its own family is no rival
            strong = [family for family in strong if sizes[family] > 1 or not _is_slip(family, own)]
        if not strong or i in refusals.settled:
            return None
        better = max(strong, key=rivals.__getitem__)
        doubt = rivals[better] - to_own
    neighbours = [corpus[j].id for j, _ in graph.links[i] if families[j] == better][:_WITNESSES]
    return Doubt(corpus[i].id, own, corpus[i].title, better, round(doubt, 3), neighbours)


@lru_cache(maxsize=1 << 16)  # a name is held against those of all its neighbours
def _letters(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]", folded(name)))


def _is_slip(name: str, meant: str) -> bool:
    """Whether two names differ only by a slip of the pen. Another number is not one."""
    a, b = list(_letters(name)), list(_letters(meant))
    # Without their common start and end, only the letters that differ are left.
    while a and b and a[0] == b[0]:
        del a[0], b[0]
    while a and b and a[-1] == b[-1]:
        del a[-1], b[-1]
    is_one_slip = max(len(a), len(b)) <= 1 or (len(a) == 2 and a == b[::-1])
    is_long_enough = not (a or b) or len(meant) >= _SHORTEST_MISSPELT
    return is_one_slip and is_long_enough and not any(map(str.isdigit, a + b))


def _merges(corpus: Corpus, graph: Graph, sizes: Counter[str]) -> list[tuple[str, str]]:
    """Pair the families that mostly fall into one group under a strict cut, the larger first."""
    pairs = []
    for group in _unlabelled_groups(graph, 1.5 * CUT):
        counts = Counter(family for i in group if (family := corpus[i].family))
        most = [family for family, count in counts.most_common() if 2 * count > sizes[family]]
        pairs += [(most[0], other) for other in most[1:]]
    return sorted(pairs, key=lambda pair: -sizes[pair[1]])


def _splits(corpus: Corpus, graph: Graph, sizes: Counter[str]) -> list[Split]:
    """Find the families of which sizeable parts stay apart, even under a lenient cut."""
    parts: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for number, group in enumerate(_unlabelled_groups(graph, CUT / 2)):
        for melody in (corpus[i] for i in group):
            if melody.family:
                parts[melody.family][number].append(melody.id)
    splits = []
    for family, found in parts.items():
        sizeable = [part for part in found.values() if len(part) >= max(2, sizes[family] / 5)]
        if len(sizeable) > 1:
            splits.append(Split(family, sorted(sizeable, key=len, reverse=True)))
    return sorted(splits, key=lambda split: -len(split.parts[1]))
