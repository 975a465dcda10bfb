"""The tree of a family as a figure, with a row for each melody."""

from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

from wavefolk_torch.io.text import visible
from wavefolk_torch.report.style import render, styled
from wavefolk_torch.variation.tree import FamilyTree

_LEAST_SHOWN_SUPPORT = 50  # percent
_ROW_HEIGHT = 0.19  # inches
_LONGEST_TITLE = 80  # characters
_LABEL_GAP = 16  # points before a column of labels: room for the support of the deepest node
_TEXT_SIZE = 8  # points
_SOFT = "#666666"
_SVG: Any = {
    "svg.fonttype": "none",  # names stay text, in whatever script
    "svg.hashsalt": "wavefolk",  # the same tree gives the same file
}


def tree_picture(tree: FamilyTree, kind: str) -> bytes:
    """Give the figure as the content of a file of the kind ``png``, ``pdf`` or ``svg``."""
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    with mpl.rc_context(_SVG):
        return render(tree_figure(tree), kind, dpi=200, bbox_inches="tight", metadata=undated)


@styled()
def tree_figure(tree: FamilyTree) -> Figure:
    """Draw the tree, whose names reach beyond the figure's right edge."""
    height = _ROW_HEIGHT * (len(tree.ids) + 1)
    figure = Figure(figsize=(4, height), constrained_layout=False)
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
    lines = []  # each from one point to another
    for clade in tree.phylo.get_nonterminals(order="postorder"):
        children, depth = clade.clades, depths[clade]
        top_rows[clade] = top_rows[children[0]]
        rows[clade] = top_rows[children[len(children) // 2]] - 0.5
        lines.append([(depth, rows[children[0]]), (depth, rows[children[-1]])])
        lines += [[(depth, rows[child]), (depths[child], rows[child])] for child in children]
        if _shows_support(clade):
            _write(axes, str(clade.confidence), (depth, rows[clade]), gap=2, size=6.5)
    style: Any = {"colors": "black", "linewidth": 0.8, "capstyle": "projecting", "clip_on": False}
    axes.add_collection(LineCollection(lines, **style), autolim=False)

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
