"""discover, audit, and the linkage under them."""

from itertools import combinations

import numpy as np
import pytest

from benchmarks.small import grouped, together
from wavefolk_torch import Archive, Corpus, DataError, audit, discover
from wavefolk_torch.evaluation.metrics import b_cubed
from wavefolk_torch.families.auditing import audit_graph
from wavefolk_torch.families.discovery import link, memberships, settle
from wavefolk_torch.families.graph import neighbour_graph


@pytest.fixture(scope="module")
def graph(ann):
    return neighbour_graph(Archive(ann, device="cpu"))


def relabelled(corpus, label):
    return Corpus(melody.replace(family=label(i, melody)) for i, melody in enumerate(corpus))


def groups(found):
    return np.unique([member.family or member.id for member in found], return_inverse=True)[1]


def test_b_cubed_worked_by_hand():
    assert b_cubed(np.array([0, 0, 0, 1]), np.array([0, 0, 1, 1]))[:2] == pytest.approx(
        (0.75, 2 / 3)
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_linkage_equals_a_plain_one(seed):
    random = np.random.default_rng(seed)
    table = np.triu(random.random((8, 8)) * (random.random((8, 8)) < 0.6), 1)
    clusters = [[i] for i in range(8)]
    while len(clusters) > 1:
        mean, a, b = max(
            ((table + table.T)[np.ix_(a, b)].mean() * 2 / (1 + (len(a) * len(b)) ** -0.5), a, b)
            for a, b in combinations(clusters, 2)
        )
        if mean <= 0.35:
            break
        clusters = [c for c in clusters if c not in (a, b)] + [a + b]
    found = np.array(link([-1] * 8, (*table.nonzero(), table[table > 0]), 0.35))
    assert sorted(np.flatnonzero(found == g).tolist() for g in set(found)) == sorted(
        map(sorted, clusters)
    )


def test_a_melody_settles_with_the_group_of_its_nearest_few():
    links = [[], [], [], [(0, 0.9), (1, 0.6), (2, 0.3)], [(0, 0.9)]]
    assert settle([0, 0, 0, 3, 4], links, [3, 4], 0.5) == [0, 0, 0, 0, 4]
    assert settle([0, 0, 0, 3, 4], links, [4], 0.5) == [0, 0, 0, 3, 4]


def test_the_experts_families_are_found(ann, graph):
    bare = relabelled(ann, lambda *_: None)
    usual, lumped, split = (
        b_cubed(ann.labels, groups(memberships(bare, graph, s))) for s in (1, 0.3, 3)
    )
    assert usual[2] >= 0.9
    assert lumped[0] < usual[0] <= split[0]
    assert lumped[1] > usual[1] > split[1]


def test_labels_are_kept_added_to_and_proposed(ann, graph):
    known = relabelled(ann, lambda i, m: m.family if i % 2 and m.family < "N" else None)
    found = memberships(known, graph)
    assert all(m.family == f.family for m, f in zip(known, found, strict=True) if m.family)
    added = [m.family == f.family for m, f in zip(ann, found, strict=True) if f.status == "added"]
    assert len(added) > 80
    assert np.mean(added) > 0.9
    assert sum(member.status == "proposed" for member in found) > 60


def test_the_audit_finds_moved_labels_and_wrong_families(ann, graph):
    moved = dict(zip(range(5, 360, 50), ann.families[3:], strict=False))
    moved = {i: family for i, family in moved.items() if family != ann[i].family}
    doubts = audit_graph(relabelled(ann, lambda i, m: moved.get(i, m.family)), graph).doubts
    first = {doubt.id: doubt.better_family for doubt in doubts[: len(moved) * 3 // 2]}
    assert sum(first.get(ann[i].id) == ann[i].family for i in moved) >= len(moved) - 1

    a, b, c = ann.families[1:4]
    wrong = relabelled(
        ann, lambda i, m: a if m.family == b else "twin" if m.family == c and i % 2 else m.family
    )
    found = audit_graph(wrong, graph)
    assert a in [split.family for split in found.splits]
    assert {c, "twin"} in [set(pair) for pair in found.merges]


def test_duplicates_and_tiny_collections(demo):
    first, other = (melody.replace(family=None) for melody in (demo[0], demo[48]))
    copy = first.replace(
        id="copy", pitch=first.pitch + 5, onset=first.onset * 2, duration=first.duration * 2
    )
    found = discover([first, other, copy])
    assert [(m.status, m.duplicate_of) for m in found] == [
        ("proposed", None),
        ("alone", None),
        ("proposed", first.id),
    ]
    assert discover([first])[0].family is None
    with pytest.raises(DataError, match="no melody has a family"):
        audit([first, other])


def test_small_collections(dev):
    assert np.mean(together(dev)) >= 0.7
    assert max(np.mean(grouped(dev, size, 8)) for size in (8, 30)) <= 0.08


def test_the_same_notes_under_two_labels_are_always_reported(demo):
    twin = demo[0].replace(id="twin", family="Lonely")
    for others in ([], demo[1:3], demo[1:]):
        found = audit([demo[0], twin, *others])
        assert found.identical == [[demo[0].id, "twin"]]
        assert {demo[0].id, "twin"} & {doubt.id for doubt in found.doubts}
