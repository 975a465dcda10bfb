"""Each way of the fast search against all distances, sorted."""

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import CPU
from wavefolk_torch.ops.ragged import Ragged
from wavefolk_torch.paper.distinct import merge_equal
from wavefolk_torch.paper.search import nearest
from wavefolk_torch.paper.segmenter import Segments

WAYS = {
    "loop": ("cpu", {"small_job_cells": 0}),
    "small tiles": (
        "cpu",
        {"small_job_cells": np.inf, "tile_cells": 3000, "round_cells": 9000, "pair_pieces": 500},
    ),
    "gpu tiles": ("gpu", {"cityblock_terms": 0, "tile_cells": 1 << 19}),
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


def random_segments(seed, count, unit, octaves=6):
    random = np.random.default_rng(seed)
    lengths = np.ceil(2 ** random.uniform(0, octaves, count)).astype(int)
    values = random.integers(-1, 2, lengths.sum()).repeat(2)[: lengths.sum()] * float(unit)
    return as_segments(Ragged(torch.from_numpy(values), torch.from_numpy(lengths)))


def as_segments(vectors):
    """Each is a melody of its own."""
    melody = torch.arange(len(vectors), device=CPU)
    return Segments(vectors, melody, torch.zeros_like(melody), len(vectors), 1, CPU)


def found_rows(queries, references, metric, k, groups=None):
    return rows_of(nearest(queries, references, metric, k, 1, groups))


def plain_rows(queries, references, metric):
    """Every column for every row, from ``cdist`` on padded rows, in the engine's units."""
    a, b = (merge_equal(s.vectors, s.start)[0].padded() for s in (queries, references))
    a, b = (pad(x, (0, max(a.shape[1], b.shape[1]) - x.shape[1])) for x in (a, b))
    power, unit = (
        1 if metric == "cityblock" else 2,
        2**-24 if a.frac().any() or b.frac().any() else 1,
    )
    measured = torch.cdist(a, b, power, "donot_use_mm_for_euclid_dist") ** power
    distances, columns = ((measured / unit).round() * unit).sort(stable=True)
    return list(zip(columns.numpy(), distances.numpy(), strict=True))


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
    own, group = (
        random_segments(count, count, unit, octaves),
        np.random.default_rng(1).integers(0, groups, count),
    )
    rows = own.distinct.row_of.numpy()
    found = found_rows(own, own, metric, k, torch.from_numpy(group))
    plain = plain_rows(own, own, metric)
    for row, left_out in zip(rows, group, strict=True):
        copies = np.bincount(rows[group != left_out], minlength=len(own.distinct))
        assert_same_start(found[row], plain[row], copies, k)


@pytest.mark.parametrize(("queries", "references"), [(3, 600), (300, 200), (40, 2)])
def test_search_among_other_rows_is_complete(metric, unit, queries, references):
    ours, theirs = random_segments(0, queries, unit, 8), random_segments(1, references, unit)
    found, plain = found_rows(ours, theirs, metric, 4), plain_rows(ours, theirs, metric)
    for row, expected in zip(found, plain, strict=True):
        assert_same_start(row, expected, np.ones(len(theirs.distinct), int), 4)


def test_rows_that_are_all_but_equal_or_all_zeros_are_told_apart(metric, unit):
    steps = np.random.default_rng(0).integers(0, 2, (200, 40))
    values = np.concatenate([(steps + 9 * (unit == 1) * 4000).ravel(), np.zeros(70)]) * float(unit)
    vectors = Ragged(torch.from_numpy(values), torch.tensor([40] * 200 + [3, 67], device=CPU))
    own = as_segments(vectors)
    found, plain = found_rows(own, own, metric, 3), plain_rows(own, own, metric)
    for row, expected in zip(found, plain, strict=True):
        assert_same_start(row, expected, np.ones(len(own.distinct), int), 3)
