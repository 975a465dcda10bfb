"""Each way of the fast search against the plain one."""

import numpy as np
import pytest
import torch

from tests.helpers import CPU
from wavefolk_torch.ops.ragged import Ragged
from wavefolk_torch.paper.search.holders import Holders
from wavefolk_torch.paper.search.nearest import nearest
from wavefolk_torch.paper.search.plain import plain_search
from wavefolk_torch.paper.search.rows import Rows
from wavefolk_torch.paper.segments import find_distinct

WAYS = {
    "loop": ("cpu", {"small_job_cells": 0}),
    "small tiles": (
        "cpu",
        {"small_job_cells": np.inf, "tile_cells": 3000, "round_cells": 9000, "pair_pieces": 500},
    ),
    "gpu tiles": ("gpu", {}),
}
UNITS = {"whole": 1, "thirds": 1 / 3, "past float32": 100_001}

pytestmark = [
    pytest.mark.parametrize("metric", ["cityblock", "euclidean"]),
    pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS),
    pytest.mark.usefixtures("one_thread"),
]


@pytest.fixture(params=WAYS.values(), ids=WAYS, autouse=True)
def _way(request, with_plan):
    with_plan(request.param[0], **request.param[1])


def random_rows(seed, count, unit, octaves=6):
    random = np.random.default_rng(seed)
    lengths = np.ceil(2 ** random.uniform(0, octaves, count)).astype(int)
    values = random.integers(-1, 2, lengths.sum()).repeat(2)[: lengths.sum()] * float(unit)
    vectors = Ragged(torch.from_numpy(values), torch.from_numpy(lengths))
    return find_distinct(vectors, torch.zeros_like(vectors.lengths))


def as_rows(vectors):
    return Rows(vectors, [len(vectors)], CPU)


def rows_of(neighbours):
    edges = neighbours.columns.starts.numpy()[1:]
    columns, distances = neighbours.columns.values.numpy(), neighbours.distances.numpy()
    return list(zip(np.split(columns, edges), np.split(distances, edges), strict=True))


def assert_same_start(found, plain, copies, k):
    """Up to the k-th copy and its ties, both list the same rows in the same order."""
    (columns, distances), (all_columns, all_distances) = (
        (c[copies[c] > 0], d[copies[c] > 0]) for c, d in (found, plain)
    )
    is_needed = copies[all_columns].cumsum() - copies[all_columns] < k
    count = (all_distances <= all_distances[is_needed].max(initial=-1)).sum()
    assert columns[:count].tolist() == all_columns[:count].tolist()
    assert distances[:count].tolist() == all_distances[:count].tolist()


@pytest.mark.parametrize(
    ("count", "groups", "k", "octaves"),
    [
        (1, 2, 1, 6),
        (20, 1, 1, 3),
        (33, 12, 10**9, 6),
        (60, 12, 2, 11),
        (8, 3, 2, 16),
        (300, 2, 3, 6),
        (900, 200, 5, 6),
    ],
)
def test_held_out_search_is_complete_for_every_group(metric, unit, count, groups, k, octaves):
    vectors, distinct = random_rows(count, count, unit, octaves)
    rows, group = distinct.of_segment.numpy(), np.random.default_rng(1).integers(0, groups, count)
    own = as_rows(vectors)
    holders = Holders(distinct.of_segment, torch.from_numpy(group), len(own))
    found = rows_of(nearest(own, own, metric, k, holders))
    plain = rows_of(plain_search(vectors, vectors, metric))
    for row, left_out in zip(rows, group, strict=True):
        copies = np.bincount(rows[group != left_out], minlength=len(own))
        assert_same_start(found[row], plain[row], copies, k)


@pytest.mark.parametrize(("queries", "references"), [(3, 600), (300, 200), (40, 2)])
def test_search_among_other_rows_is_complete(metric, unit, queries, references):
    ours, theirs = (
        random_rows(0, queries, unit, 8)[0],
        random_rows(1, references, unit)[0],
    )
    found = nearest(as_rows(ours), as_rows(theirs), metric, 4)
    for row, plain in zip(rows_of(found), rows_of(plain_search(ours, theirs, metric)), strict=True):
        assert_same_start(row, plain, np.ones(len(theirs), int), 4)


def test_rows_that_are_all_but_equal_or_all_zeros_are_told_apart(metric, unit):
    steps = np.random.default_rng(0).integers(0, 2, (200, 40))
    values = np.concatenate([(steps + 9 * (unit == 1) * 4000).ravel(), np.zeros(70)]) * float(unit)
    vectors = Ragged(torch.from_numpy(values), torch.tensor([40] * 200 + [3, 67], device=CPU))
    rows = find_distinct(vectors, torch.zeros_like(vectors.lengths))[0]
    found, plain = (
        nearest(as_rows(rows), as_rows(rows), metric, 3),
        plain_search(rows, rows, metric),
    )
    for row, expected in zip(rows_of(found), rows_of(plain), strict=True):
        assert_same_start(row, expected, np.ones(len(rows), int), 3)
