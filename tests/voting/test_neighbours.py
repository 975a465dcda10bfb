"""The tuned search against plain ``cdist`` on padded rows."""

import numpy as np
import pytest
import torch

from tests.helpers import CPU
from tests.oracles import padded_distances
from wavefolk_torch.ops.ragged import Ragged
from wavefolk_torch.voting import distances
from wavefolk_torch.voting.distances import Operand
from wavefolk_torch.voting.neighbours import search, search_held_out
from wavefolk_torch.voting.segments import find_distinct

pytestmark = pytest.mark.parametrize("metric", ["cityblock", "euclidean"])

UNITS = {"whole": 1, "thirds": 1 / 3, "past float32": 100_001}


def random_rows(seed, count, unit):
    random = np.random.default_rng(seed)
    lengths = np.ceil(2 ** random.uniform(0, 7, count)).astype(int)
    values = random.integers(-1, 2, lengths.sum()) * float(unit)
    return find_distinct(Ragged(torch.from_numpy(values), torch.from_numpy(lengths)))


def assert_complete(neighbours, row, full, allowed, k, unit, metric):
    """The row lists everything up to its k-th allowed distance, in order, with ties equal."""
    span = slice(
        start := int(neighbours.columns.starts[row]), start + int(neighbours.columns.lengths[row])
    )
    columns, found = neighbours.columns.values[span].numpy(), neighbours.distances[span].numpy()
    reach = np.sort(full[allowed])[:k].max(initial=-1)
    assert set(np.flatnonzero(allowed & (full <= reach))) <= set(columns)
    assert len(set(columns)) == len(columns)
    np.testing.assert_allclose(
        found / unit ** (1 if metric == "cityblock" else 2), full[columns], atol=1e-5
    )
    assert (np.sign(np.diff(found)) == np.sign(np.diff(full[columns]))).all()
    assert (np.diff(found) >= 0).all()


@pytest.fixture(params=[True, False], ids=["pdist", "cdist"])
def _kernel(request, monkeypatch):
    """Both the CPU's kernel and the one that a GPU would take."""
    if not request.param:
        monkeypatch.setattr(distances, "_prefers_pdist", lambda operand: False)


@pytest.mark.usefixtures("_kernel")
@pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
@pytest.mark.parametrize(
    ("count", "chunk", "k"),
    [(1, 4096, 1), (33, 4096, 50), (200, 32, 3), (800, 4096, 1), (500, 256, 5)],
)
def test_held_out_search_is_complete_for_every_group(metric, unit, count, chunk, k):
    distinct = random_rows(count, count, unit)
    rows, groups = distinct.of_segment.numpy(), np.random.default_rng(1).integers(0, 12, count)
    operand = Operand(distinct.vectors, metric, CPU)
    neighbours = search_held_out(operand, distinct.of_segment, torch.from_numpy(groups), k, chunk)
    padded = (distinct.vectors.padded() / unit).round()
    full = padded_distances(padded, padded, metric)
    for row, group in zip(rows, groups, strict=True):
        allowed = np.isin(np.arange(len(full)), rows[groups != group])
        copies = max(len(set(groups[rows == row]) - {group}) - 1, 0)
        assert_complete(neighbours, row, full[row], allowed, max(k - copies, 1), unit, metric)


@pytest.mark.usefixtures("_kernel")
@pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
@pytest.mark.parametrize(
    ("queries", "references", "chunk"), [(3, 600, 4096), (700, 300, 256), (40, 2, 32)]
)
def test_search_among_other_rows_is_complete(metric, unit, queries, references, chunk):
    ours, theirs = random_rows(0, queries, unit).vectors, random_rows(1, references, unit).vectors
    neighbours = search(Operand(ours, metric, CPU), Operand(theirs, metric, CPU), 4, chunk)
    full = padded_distances(
        (ours.padded() / unit).round(), (theirs.padded() / unit).round(), metric
    )
    for row in range(len(ours)):
        assert_complete(neighbours, row, full[row], np.ones(len(theirs), bool), 4, unit, metric)


def test_no_tile_is_larger_than_the_chunk(metric):
    operand = Operand(random_rows(0, 500, 1).vectors, metric, CPU)
    sizes = [tile.distances.shape for tile in distances.self_tiles(operand, 64)]
    assert max(max(size) for size in sizes) == 64
