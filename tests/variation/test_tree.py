"""A family's distances, its tree, and the files that other programs read."""

import io
import sys
from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from Bio import Phylo
from Bio.Phylo.TreeConstruction import DistanceMatrix, DistanceTreeConstructor

from tests.variation.by_hand import aligned
from wavefolk_torch import DataError, SettingError
from wavefolk_torch.io.text import parse_csv
from wavefolk_torch.variation.tree import family_tree, join_neighbours

TWO_BRANCHES = {
    "north 1": "CDEFGABcCDEFGABcCDEF",
    "north 2": "CDEFGABcCDEFGABcCDEG",
    "south 1": "ddddddddCDEFGABcCDEF",
    "south 2": "ddddddddDDEFGABcCDEF",
    "south 3": "ddddddddCDEFGAB-CDEF",
}
NAMES = ["O'Neill (1903), no. 5", "茉莉花", 'a "b";[c]:d', "$x^2$ <b>&", "0027", "=1+1"]


def distance(first, second):
    return family_tree(aligned({"a": first, "b": second}, [0, 5])).distances[0, 1]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("CDEFG", "CDEFG", 0),
        ("CDEFG", "CDAFG", 1 / 5),
        ("CDEF-", "C-EFG", 2 / 5),
        ("CDEFGABcde", "CDEFA-----", 1 / 5),  # a fragment
        ("CDEFGAB------", "CD-----cdefgg", 5 / 7),  # each has a passage of its own
        ("CDEFG-----", "-----CDEFG", 1),
    ],
)
def test_the_distance_is_the_share_of_columns_that_differ(first, second, expected):
    assert distance(first, second) == distance(second, first) == pytest.approx(expected)


@pytest.mark.parametrize("size", [2, 3, 4, 9, 16])
def test_the_joining_equals_biopythons(size):
    points = np.random.default_rng(size).random((size, 30))
    distances = np.abs(points[:, None] - points).mean(2)
    lower = [row[: i + 1] for i, row in enumerate(distances.tolist())]
    theirs = DistanceTreeConstructor().nj(DistanceMatrix([f"m{i}" for i in range(size)], lower))
    ours = join_neighbours(distances, np.arange(size))
    for a, b in combinations(range(size), 2):
        path = sum(length for group, length in ours.items() if (a in group) != (b in group))
        assert path == pytest.approx(theirs.distance(f"m{a}", f"m{b}"))


@pytest.mark.parametrize("seed", range(20))
def test_rooting_keeps_the_paths_even_among_ties(seed):
    random = np.random.default_rng(seed)
    rows = {f"m{i}": "".join(random.choice(list("CCCD"), 4)) for i in range(3 + seed % 6)}
    tree = family_tree(aligned(rows), replicates=0)
    branches = join_neighbours(tree.distances, np.arange(len(rows)))
    for a, b in combinations(range(len(rows)), 2):
        path = sum(length for group, length in branches.items() if (a in group) != (b in group))
        assert tree.phylo.distance(f"m{a}", f"m{b}") == pytest.approx(path, abs=1e-5)


def test_a_clear_branch_has_full_support_in_any_order():
    tree = family_tree(aligned(TWO_BRANCHES))
    north = tree.phylo.common_ancestor("north 1", "north 2")
    assert (north.count_terminals(), north.confidence) == (2, 100)
    assert family_tree(aligned(dict(reversed(TWO_BRANCHES.items())))).newick() == tree.newick()


@pytest.mark.parametrize("size", [1, 2, 6])
def test_copies_make_no_branches(size):
    tree = family_tree(aligned({f"m{i}": "CDEFG" for i in range(size)}))
    assert tree.newick() == f"({','.join(f'm{i}:0.000000' for i in range(size))}):0.000000;\n"
    assert "m0" in tree.svg()


def test_names_stay_text_in_every_file():
    rows = dict(zip(NAMES, [*TWO_BRANCHES.values(), "g" * 20], strict=True))
    tree = family_tree(aligned(rows, misfits=["茉莉花"]))
    read = Phylo.read(io.StringIO(tree.newick()), "newick")
    assert {leaf.name for leaf in read.get_terminals()} == set(NAMES)
    table = parse_csv(tree.distances_csv())
    assert [row[""] for row in table] == NAMES
    assert float(table[0]["茉莉花"]) == 0.05
    assert tree.nexus().count("'O''Neill (1903), no. 5'") == 3
    assert "\n'茉莉花' 0.050000 0.000000 " in tree.nexus()
    shown = set(ElementTree.fromstring(tree.svg()).itertext())
    assert shown > {*NAMES, "(does not fit)"}


def test_a_label_takes_the_place_of_id_and_title_in_the_figure_only():
    titles = ("Muinchillí Glasa (Seán Ó Súilleabháin)", "Hidden", "C", "D", "E")
    tree = family_tree(aligned(TWO_BRANCHES), labels={"north 2": "Sharp, 1907"}, replicates=0)
    shown = set(ElementTree.fromstring(replace(tree, titles=titles).svg()).itertext())
    assert shown > {"north 1", titles[0], "Sharp, 1907"}
    assert not shown & {"north 2", "Hidden"}
    assert "north 2" in tree.newick()


def test_no_text_touches_a_line_or_another_text_where_branches_are_short():
    rows = {f"m{i}": "C" * 8 * i + "D" * (60 - 8 * i) + "E" * 900 for i in range(7)}
    tree = family_tree(aligned(rows | {"far": "G" * 960}), replicates=20)
    (axes,) = replace(tree, titles=tuple("ABCDEFGH")).figure().axes
    boxes = [text.get_window_extent() for text in axes.texts]
    assert sum(text.get_text().isdigit() for text in axes.texts) >= 3
    lines = [axes.transData.transform_path(p) for c in axes.collections for p in c.get_paths()]
    assert not any(line.intersects_bbox(box, filled=False) for line in lines for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_the_suffix_decides_what_is_saved(tmp_path):
    tree = family_tree(aligned(TWO_BRANCHES), replicates=5)
    starts = {"PDF": b"%PDF", "png": b"\x89PNG", "svg": b"<?xml", "nwk": b"(", "nex": b"#NEXUS"}
    for suffix, start in starts.items():
        tree.save(tmp_path / f"tree.{suffix}")
        assert (tmp_path / f"tree.{suffix}").read_bytes().startswith(start)
    with pytest.raises(SettingError, match=r"ends in .* not '.doc'"):
        tree.save(tmp_path / "tree.doc")


def test_without_biopython_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "Bio", None)
    with pytest.raises(DataError, match=r"\[trees\]"):
        family_tree(aligned(TWO_BRANCHES))


def test_a_deep_tree_can_be_written():
    ladder = {f"m{i:03}": "C" * i + "D" * (400 - i) for i in range(400)}
    assert family_tree(aligned(ladder), replicates=0).newick().count("(") == 399
