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

import io
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    from wavefolk_torch.variation.alignment import FamilyAlignment

__all__ = ["FamilyTree", "family_tree"]

MAX_TREE_MELODIES = 500
TREE_SUFFIXES = (".svg", ".pdf", ".png", ".nwk", ".nex", ".csv")

_NO_LENGTH = 1e-6  # a shorter branch is a tie, and divides nothing
_LEAST_SHOWN_SUPPORT = 50  # percent
_ROW_HEIGHT = 0.19  # inches
_LONGEST_TITLE = 80  # characters
_LABEL_GAP = 16  # points before a column of labels: room for the support of the deepest node
_TEXT_SIZE = 8  # points
_SOFT = "#666666"
_STYLE: Any = {
    "svg.fonttype": "none",  # names stay text, in whatever script
    "svg.hashsalt": "wavefolk",  # the same tree gives the same file
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}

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
        return _figure(self)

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
        return _rendered(self.figure(), kind.removeprefix("."))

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
    distances, *resampled = _distances(alignment, np.vstack([each_column_once, draws]))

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


def _distances(alignment: FamilyAlignment, draws: _Floats) -> _Floats:
    """Give ``[samples, melodies, melodies]``, from ``[samples, width]`` counts of each column.

    A passage that only one of two melodies has is left out, so that a fragment lies beside the
    tune that it was cut from. Where each has passages of its own, the shorter of those count as
    differences, or strangers with a few notes in common would seem alike.
    """
    size = len(alignment.melodies)
    matched, replaced, dropped, omitted = np.empty((4, len(draws), size, size), np.float32)
    for melody, fates in enumerate(fates_of_notes(alignment)):
        counts = draws[:, alignment.columns[melody]]
        matched[:, melody] = counts @ (fates <= Fate.REPLACED).T
        replaced[:, melody] = counts @ (fates == Fate.REPLACED).T
        dropped[:, melody] = counts @ (fates == Fate.DROPPED).T
        omitted[:, melody] = counts @ (fates == Fate.OMITTED).T
    gaps = dropped + dropped.swapaxes(1, 2) + np.minimum(omitted, omitted.swapaxes(1, 2))
    return np.divide(replaced + gaps, (matched + gaps).clip(min=1), dtype=np.float64)


def join_neighbours(distances: _Floats, order: NDArray[np.int64]) -> dict[_Group, float]:
    """Give the length of each branch of the neighbour-joining tree, by the melodies beyond it.

    Ties go to the melodies that come first in ``order``.
    """
    groups = [frozenset([melody]) for melody in order.tolist()]
    between = distances[np.ix_(order, order)]
    lengths = {}
    while (count := len(groups)) > 3:
        remoteness = between.sum(1) / (count - 2)
        criterion = between - remoteness[:, None] - remoteness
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


# The figure


@contextmanager
def _styled() -> Iterator[None]:
    import matplotlib as mpl

    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box, except in SVG
        yield


@_styled()
def _figure(tree: FamilyTree) -> Figure:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    height = _ROW_HEIGHT * (len(tree.ids) + 1)
    figure = Figure(figsize=(4, height))
    FigureCanvasAgg(figure)  # without a canvas, each name that is measured makes its own image
    axes = figure.add_axes((0, 0, 1, 1))
    depths = tree.phylo.depths()
    reach = max(depths.values()) or 0.1
    axes.set(xlim=(-0.02 * reach, reach), ylim=(len(tree.ids), -1), yticks=[])
    _draw_branches(axes, tree, depths)
    _draw_labels(axes, tree)
    axes.spines[["left", "top", "right"]].set_visible(False)
    axes.tick_params(labelsize=_TEXT_SIZE)
    axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    caption = "share of notes that differ"
    if any(map(_shows_support, depths)):
        caption += (
            f"\nat the nodes: support in % of {tree.replicates} bootstrap trees, "
            f"from {_LEAST_SHOWN_SUPPORT}"
        )
    axes.set_xlabel(caption, size=_TEXT_SIZE)
    return figure


def _draw_branches(axes: Axes, tree: FamilyTree, depths: dict[Any, float]) -> None:
    """Draw a row for each melody, and each inner node between the rows of two of its children.

    No line runs to the right of such a node, however short the branches, so its support goes there.
    """
    leaves = tree.phylo.get_terminals()
    rows: dict[Any, float] = {leaf: row for row, leaf in enumerate(leaves)}
    top_rows = dict(rows)  # of each clade's first melody
    line: Any = {"colors": "black", "linewidth": 0.8, "capstyle": "projecting", "clip_on": False}
    for clade in tree.phylo.get_nonterminals(order="postorder"):
        children, depth = clade.clades, depths[clade]
        top_rows[clade] = top_rows[children[0]]
        rows[clade] = top_rows[children[len(children) // 2]] - 0.5
        child_rows = [rows[child] for child in children]
        axes.vlines(depth, child_rows[0], child_rows[-1], **line)
        axes.hlines(child_rows, depth, [depths[child] for child in children], **line)
        if _shows_support(clade):
            _write(axes, str(clade.confidence), (depth, rows[clade]), gap=2, size=6.5)

    tips, right_edge = [depths[leaf] for leaf in leaves], axes.get_xlim()[1]
    axes.hlines(range(len(leaves)), tips, right_edge, colors=_SOFT, linewidth=0.4, linestyles=":")


def _shows_support(clade: Any) -> bool:
    return bool((clade.confidence or 0) >= _LEAST_SHOWN_SUPPORT)


def _draw_labels(axes: Axes, tree: FamilyTree) -> None:
    """Write the names in a column beside the tree, and the titles and remarks in a second."""
    ids, right_edge = [leaf.name for leaf in tree.phylo.get_terminals()], axes.get_xlim()[1]
    names = [
        _write(axes, visible(tree.labels.get(id, id)), (right_edge, row), gap=_LABEL_GAP)
        for row, id in enumerate(ids)
    ]
    widest = max(names, key=lambda name: name.get_window_extent().width)
    after_names = (widest, "data")  # x is a share of the widest name's width, and y is a row
    remarks = _remarks(tree)
    for row, id in enumerate(ids):
        if remarks[id]:
            _write(axes, remarks[id], (1, row), gap=_LABEL_GAP, xycoords=after_names, color=_SOFT)


def _remarks(tree: FamilyTree) -> dict[str, str]:
    """Give by id what follows a name: a title that tells more, and whether it is a misfit."""
    remarks, do_titles_differ = {}, len(set(tree.titles)) > 1
    for id, title in zip(tree.ids, tree.titles, strict=True):
        parts = []
        if do_titles_differ and title not in id and id not in tree.labels:
            parts.append(title if len(title) <= _LONGEST_TITLE else f"{title[:_LONGEST_TITLE]}…")
        if id in tree.misfits:
            parts.append("(does not fit)")
        remarks[id] = visible(" ".join(parts))
    return remarks


def _write(axes: Axes, text: str, place: tuple[float, float], gap: float, **style: Any) -> Text:
    """Write a text that begins ``gap`` points to the right of a place."""
    beside: Any = {"textcoords": "offset points", "va": "center_baseline", "annotation_clip": False}
    style.setdefault("size", _TEXT_SIZE)
    return axes.annotate(text, place, (gap, 0), parse_math=False, **beside, **style)


@_styled()
def _rendered(figure: Figure, kind: str) -> bytes:
    output = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    figure.savefig(output, format=kind, dpi=200, bbox_inches="tight", metadata=undated)
    return output.getvalue()
