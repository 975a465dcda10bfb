"""The tree of a family, from the differences between its aligned melodies.

1. The distance of two melodies is the share of their columns in which they differ.
2. Neighbour joining (Saitou and Nei) makes a tree of the distances. It has no root of its own, and
   is shown from the middle of its longest path.
3. The columns are drawn again with replacement, many times over. A branch's *support* is the share
   of those trees that divide the melodies as it does (Felsenstein's bootstrap).

A tree shows likeness, and proves no descent. Biopython holds and writes it. The joining is
done here in NumPy, since the bootstrap needs a hundred trees; a test holds it equal to Biopython's.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, SettingError, check_integer, missing_extra
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.text import format_csv, visible
from wavefolk_torch.variation.fates import Fate, fates_of_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from wavefolk_torch.variation.alignment import FamilyAlignment

__all__ = ["FamilyTree", "family_tree"]

MAX_TREE_MELODIES = 500
TREE_SUFFIXES = (".svg", ".pdf", ".png", ".nwk", ".nex", ".csv")

_NO_LENGTH = 1e-6  # a shorter branch is a tie, and divides nothing

_Floats = NDArray[np.float64]
_Group = frozenset[int]  # of melodies, by their places


@dataclass(frozen=True, eq=False, repr=False)
class FamilyTree:
    """How alike the melodies of a family are, as distances and as a tree.

    Attributes:
        ids: Of the melodies, in the alignment's order.
        titles: Of the same melodies. The figure shows them where they differ.
        distances: ``[melodies, melodies]``, from 0 to 1.
        phylo: The tree as a ``Bio.Phylo`` tree. Its leaves are named by the ids, and the
            ``confidence`` of an inner branch is its support in percent.
        replicates: The number of bootstrap trees.
        misfits: The ids of the melodies that do not fit the family. The figure marks them.
        labels: By id, what the figure prints in place of a melody's id and title.
    """

    ids: tuple[str, ...]
    titles: tuple[str, ...]
    distances: _Floats
    phylo: Any
    replicates: int
    misfits: tuple[str, ...]
    labels: Mapping[str, str]

    def newick(self) -> str:
        """Write the tree in the Newick format, with the support as the labels of inner nodes."""
        return _newick(self.phylo, {id: visible(id) for id in self.ids}) + "\n"

    def nexus(self) -> str:
        """Write the distances and the tree as NEXUS, from which SplitsTree draws a network."""
        names = ["'{}'".format(visible(id).replace("'", "''")) for id in self.ids]
        numbers = {id: str(number) for number, id in enumerate(self.ids, 1)}
        matrix = [
            " ".join([name, *(f"{distance:.6f}" for distance in row)])
            for name, row in zip(names, self.distances, strict=True)
        ]
        translation = ",\n".join(f"{number} {name}" for number, name in enumerate(names, 1))
        size = f"DIMENSIONS ntax={len(names)};"
        layout = "FORMAT labels=left diagonal triangle=both;"
        blocks = {
            "TAXA": [size, "TAXLABELS", *names, ";"],
            "DISTANCES": [size, layout, "MATRIX", *matrix, ";"],
            "TREES": ["TRANSLATE", translation, ";", f"TREE nj = {_newick(self.phylo, numbers)}"],
        }
        return "#NEXUS\n" + "".join(
            "\n".join(["", f"BEGIN {name};", *lines, "END;\n"]) for name, lines in blocks.items()
        )

    def distances_csv(self) -> str:
        """Write the distances as a square table, with the ids in its first row and column."""
        header = ["", *self.ids]
        rows = [[id, *row] for id, row in zip(self.ids, self.distances.tolist(), strict=True)]
        return format_csv([dict(zip(header, row, strict=True)) for row in rows], header)

    def figure(self) -> Figure:
        """Draw the tree as a matplotlib figure."""
        from wavefolk_torch.report.tree import tree_figure

        return tree_figure(self)

    def svg(self) -> str:
        """Draw the tree as SVG."""
        document = self.content(".svg").decode()
        return document[document.index("<svg") :]

    def content(self, suffix: str) -> bytes:
        """Give what ``save`` writes to a file with this suffix."""
        kind = suffix.lower()
        if kind not in TREE_SUFFIXES:
            raise SettingError(f"a tree's file ends in {', '.join(TREE_SUFFIXES)}, not {suffix!r}")
        writers = {".nwk": self.newick, ".nex": self.nexus, ".csv": self.distances_csv}
        if kind in writers:
            return writers[kind]().encode()
        from wavefolk_torch.report.tree import tree_picture

        return tree_picture(self, kind.removeprefix("."))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the figure (.svg, .pdf, .png), Newick (.nwk), NEXUS (.nex) or distances (.csv)."""
        path = Path(path).expanduser()
        content = self.content(path.suffix)
        with write_atomically(path) as file:
            file.write(content)

    def _repr_svg_(self) -> str:
        return self.svg()

    def __repr__(self) -> str:
        return f"FamilyTree({len(self.ids)} melodies, {self.replicates} replicates)"


def family_tree(
    alignment: FamilyAlignment,
    *,
    labels: Mapping[str, str] | None = None,
    replicates: int = 100,
    seed: int = 0,
) -> FamilyTree:
    """Make the neighbour-joining tree of an aligned family, with bootstrap support.

    Args:
        alignment: As ``align`` gives it. The tree does not depend on the order of its melodies.
        labels: By id, what the figure prints in place of a melody's id and title. Newick, NEXUS
            and the distances keep the ids.
        replicates: The number of bootstrap trees. With 0, no branch has a support.
        seed: Of the bootstrap.

    Raises:
        DataError: If there are more than 500 melodies, or the extra ``trees`` is not installed.
    """
    check_integer("replicates", replicates, 0, 1_000)
    check_integer("seed", seed, 0, 2**32 - 1)
    if not find_spec("Bio"):
        raise missing_extra("a family's tree", "trees")
    ids = tuple(melody.id for melody in alignment.melodies)
    if len(ids) > MAX_TREE_MELODIES:
        raise DataError(
            f"{len(ids):,} melodies are too many for one tree: the limit is {MAX_TREE_MELODIES}"
        )
    random, width = np.random.default_rng(seed), alignment.width
    draws = random.multinomial(width, np.full(width, 1 / width), size=replicates)
    each_column_once = np.ones(width)
    resampled = _distances(alignment, np.vstack([each_column_once, draws]))
    distances = next(resampled)

    by_id = np.array(sorted(range(len(ids)), key=ids.__getitem__))
    support: Counter[_Group] = Counter()
    for sample in resampled:
        # Ties go by position, so one fixed order would lend them a support that they do not have.
        branches = join_neighbours(sample, random.permutation(by_id))
        support.update({_split(group, len(ids)) for group in branches})
    branches = join_neighbours(distances, by_id)
    phylo = _as_phylo(_rooted(branches, by_id), ids)
    if replicates:
        _add_support(phylo, ids, {split: n / replicates for split, n in support.items()})
    titles = tuple(melody.title for melody in alignment.melodies)
    return FamilyTree(
        ids, titles, distances, phylo, replicates, alignment.misfits, dict(labels or {})
    )


def _distances(alignment: FamilyAlignment, draws: _Floats) -> Iterator[_Floats]:
    """Yield ``[melodies, melodies]`` for each of the ``[samples, width]`` counts of the columns.

    A passage that only one of two melodies has is left out, so that a fragment lies beside the
    tune that it was cut from. Where each has passages of its own, the shorter of those count as
    differences, or strangers with a few notes in common would seem alike.
    """
    size = len(alignment.melodies)
    counts = np.empty((len(draws), len(Fate), size, size), np.float32)
    for melody, fates in enumerate(fates_of_notes(alignment)):
        has_fate = np.concatenate([fates == fate for fate in Fate], dtype=np.float32)
        drawn = draws[:, alignment.columns[melody]].astype(np.float32)
        counts[:, :, melody] = (drawn @ has_fate.T).reshape(-1, len(Fate), size)
    for kept, replaced, dropped, omitted in counts:
        gaps = dropped + dropped.T + np.minimum(omitted, omitted.T)
        yield np.divide(replaced + gaps, (kept + replaced + gaps).clip(min=1), dtype=np.float64)


def join_neighbours(distances: _Floats, order: NDArray[np.int64]) -> dict[_Group, float]:
    """Give the length of each branch of the neighbour-joining tree, by the melodies beyond it.

    Ties go to the melodies that come first in ``order``.
    """
    groups = [frozenset([melody]) for melody in order.tolist()]
    between = distances[np.ix_(order, order)]
    lengths = {}
    while (count := len(groups)) > 3:
        remoteness = between.sum(1) / (count - 2)
        criterion = between - remoteness[:, None]
        criterion -= remoteness
        np.fill_diagonal(criterion, np.inf)
        first, second = sorted(divmod(int(criterion.argmin()), count))
        apart = between[first, second]
        lengths[groups[first]] = (apart + remoteness[first] - remoteness[second]) / 2
        lengths[groups[second]] = apart - lengths[groups[first]]

        # Their common node takes the place of the first, and the last group that of the second.
        between[first] = between[:, first] = (between[first] + between[second] - apart) / 2
        groups[first] |= groups[second]
        between[second] = between[-1]
        between[:, second] = between[:, -1]
        groups[second] = groups[-1]
        between, groups = between[:-1, :-1], groups[:-1]
    # The last two or three meet in one node.
    lengths |= zip(groups, between.sum(1) - between.sum() / 4, strict=True)
    return _without_ties(lengths)


def _without_ties(lengths: dict[_Group, float]) -> dict[_Group, float]:
    """Leave out the inner branches that have no length, and let no leaf's be negative."""
    return {
        group: float(length) if length > _NO_LENGTH else 0.0
        for group, length in lengths.items()
        if length > _NO_LENGTH or len(group) == 1
    }


def _split(group: _Group, size: int) -> _Group:
    """Name the two sides of a branch by the one that lacks the first melody."""
    return frozenset(range(size)) - group if 0 in group else group


def _rooted(branches: dict[_Group, float], order: NDArray[np.int64]) -> dict[_Group, float]:
    """Name each branch by the melodies beyond it, as seen from halfway along the longest path.

    Biopython 1.89 has such a method, but it changes the lengths of paths where there are ties.
    """
    if len(order) <= 2 or not any(branches.values()):
        return branches
    # The path between two melodies has the branches beyond which only one of them lies.
    is_beyond = np.array([np.isin(order, list(group)) for group in branches])
    one_way = (is_beyond.T * list(branches.values())) @ ~is_beyond  # [melodies, melodies]
    paths = (one_way + one_way.T).round(9)
    first, last = np.unravel_index(paths.argmax(), paths.shape)
    start, end = order[first], order[last]

    everyone = frozenset(order.tolist())
    lengths = {everyone - group if start in group else group: n for group, n in branches.items()}
    to_root = paths.max() / 2
    # Walk from the start, and turn each branch round as far as it lies before the root.
    for group in sorted((group for group in lengths if end in group), key=len, reverse=True):
        length = lengths.pop(group)
        lengths[everyone - group] = min(length, to_root)
        if length >= to_root:
            lengths[group] = length - to_root
            break
        to_root -= length
    return _without_ties(lengths)


def _as_phylo(branches: dict[_Group, float], ids: tuple[str, ...]) -> Any:
    """Make a ``Bio.Phylo`` tree of rooted branches, with the smaller groups first."""
    from Bio.Phylo.BaseTree import Clade, Tree

    loose: dict[_Group, Any] = {}  # the clades that have no parent yet
    for group in sorted(branches, key=lambda group: (len(group), min(ids[i] for i in group))):
        children = [loose.pop(inner) for inner in list(loose) if inner < group]
        loose[group] = Clade(branches[group], None if children else ids[min(group)], children)
    return Tree(Clade(0.0, clades=list(loose.values())))


def _add_support(phylo: Any, ids: tuple[str, ...], shares: dict[_Group, float]) -> None:
    """Set each inner branch's ``confidence``, from the share of the trees that have its split."""
    places = {id: place for place, id in enumerate(ids)}
    for clade in phylo.get_nonterminals():
        group = frozenset(places[leaf.name] for leaf in clade.get_terminals())
        if len(group) < len(ids) - 1:  # every tree divides one melody from the rest
            clade.confidence = round(100 * shares.get(_split(group, len(ids)), 0))


def _newick(phylo: Any, names: dict[str, str]) -> str:
    """Write a tree with other ``names`` for its leaves."""
    from Bio.Phylo.BaseTree import Clade, Tree
    from Bio.Phylo.NewickIO import Writer

    def renamed(clade: Any) -> Any:
        children = list(map(renamed, clade))
        return Clade(clade.branch_length, names.get(clade.name), children, clade.confidence)

    writer = Writer([Tree(renamed(phylo.root))])
    return next(writer.to_strings(format_confidence="%d", format_branch_length="%.6f"))
