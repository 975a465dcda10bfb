"""The compiled loops count ballots as the tensor code does, and large jobs take them."""

import pytest
import torch

from tests.helpers import CPU, random_corpus
from wavefolk_torch import Classifier, PaperModel, evaluate, evaluate_grid
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.paper import loops, search, votes
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter

CORPUS = random_corpus(3, size=40)


@pytest.fixture(params=["everyone", "other groups"])
def voters(request):
    """The segments of a corpus that is searched in itself."""
    segments = Segmenter(CORPUS, Sampling((0,)), CPU).segments(Cut.of("wr", "ws", 0, 0.4))
    groups = None if request.param == "everyone" else torch.arange(len(CORPUS), device=CPU) % 9
    neighbours = search.nearest(segments, segments, "cityblock", 32, 0, groups)
    copies = segments.copies(torch.from_numpy(CORPUS.labels), groups)
    return votes.Voters(neighbours, copies, slice(0, len(CORPUS)))


@pytest.mark.parametrize("ks", [[1], [5, 1, 3], [32], [2, 10**9]])
def test_the_loop_draws_the_same_majorities(voters, ks):
    def counted(module):
        voters.loops = module
        return [field.tolist() for field in votes.count_votes(voters, ks, "majority", seed=7)]

    expected = counted(None)
    assert torch.tensor(expected[0], device=CPU).sum() == len(voters.row) * len(ks)
    assert counted(loops) == expected


@pytest.mark.parametrize(
    "worth",
    [
        votes.equal_worth([1], 1, CPU),
        votes.equal_worth([1, 3, 5], 5, CPU),
        votes.falling_worth(32, CPU),
    ],
    ids=["one k", "several ks", "falling"],
)
def test_the_loop_counts_the_same(voters, worth):
    def counted(module):
        voters.loops = module
        return votes.tally_by_rank(voters, worth)

    expected, actual = counted(None), counted(loops)
    cast = len(voters.row) * worth[:, -1]
    assert expected.totals.sum((1, 2)).tolist() == pytest.approx(cast.tolist())
    torch.testing.assert_close(actual.totals, expected.totals, atol=1e-12, rtol=0)
    assert torch.equal(actual.closest, expected.closest)
    assert torch.equal(actual.reach, expected.reach)


@pytest.fixture
def paths_taken(monkeypatch):
    """A function that runs a job, and gives what its searches and counts chose: loops or None."""
    chosen = []

    def recorded(*arguments):
        chosen.append(loops_for(*arguments))
        return chosen[-1]

    def run(job, *arguments, **settings):
        chosen.clear()
        job(*arguments, device="cpu", **settings)
        return set(chosen)

    monkeypatch.setattr(search, "loops_for", recorded)
    monkeypatch.setattr(votes, "loops_for", recorded)
    return run


def test_a_whole_job_takes_one_path_whatever_ran_before(demo, with_plan, paths_taken):
    with_plan("cpu", grid_samples=1)  # so that the grid comes in pieces as small as the small job
    grid = {"scale": range(8), "representation": ["wr", "vr"], "metric": ["cityblock", "euclidean"]}
    for _ in range(2):
        assert paths_taken(evaluate, PaperModel(), demo) == {None}
        assert paths_taken(evaluate_grid, demo, segmentation=["ws", "lbdm"], **grid) == {loops}


def test_a_program_takes_the_loops_for_all_but_a_small_collection(demo, monkeypatch, paths_taken):
    def predict(references, device):
        Classifier(references, device=device).predict(demo[0])

    twice = [*demo, *(melody.replace(id=f"{melody.id}, again") for melody in demo)]
    monkeypatch.delenv("WAVEFOLK_ONE_OFF", raising=False)
    assert paths_taken(predict, twice) == {loops}
    assert paths_taken(predict, demo) == {None}
    monkeypatch.setenv("WAVEFOLK_ONE_OFF", "1")
    assert paths_taken(predict, twice) == {None}
