"""The compiled loops fill and count ballots as the tensor code does."""

import pytest
import torch

from tests.helpers import CPU, random_corpus
from wavefolk_torch.paper import ballots, loops, votes
from wavefolk_torch.paper.segment_index import SegmentSet
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter

CORPUS = random_corpus(3, size=40)


@pytest.fixture(params=["everyone", "other groups"])
def electorate(request):
    """The neighbours, the voters and the register of a corpus that is searched in itself."""
    segments = Segmenter(CORPUS, Sampling((0,)), CPU).segments(Cut.of("wr", "ws", 0, 0.4))
    own = SegmentSet(segments, CPU)
    if request.param == "everyone":
        groups, found = None, own.find(own, "cityblock", 32)
    else:
        groups = torch.arange(len(CORPUS), device=CPU) % 9
        found = own.find_held_out(groups, "cityblock", 32)
    sets = torch.zeros_like(segments.melody)
    voters = ballots.Voters(own.rows, own.distinct.of_segment, segments.melody, sets, found.groups)
    return found.neighbours, voters, own.register(torch.from_numpy(CORPUS.labels), groups)


@pytest.mark.parametrize("depth", [1, 3, 32])
def test_the_loop_fills_the_same_ballots(electorate, depth, monkeypatch, with_plan):
    def filled(module, room):
        monkeypatch.setattr(ballots, "loops_for", lambda *_: module)
        with_plan("cpu", ballot_lines=room)
        return [field.tolist() for field in vars(ballots.fill_ballots(*electorate, depth)).values()]

    expected = filled(None, room=1 << 19)
    assert len(expected[0]) >= len(electorate[1].row)
    assert filled(loops, room=1 << 19) == expected
    assert filled(loops, room=5) == expected


@pytest.mark.parametrize(
    "worth",
    [
        votes.equal_worth([1], 1, CPU),
        votes.equal_worth([1, 3, 5], 5, CPU),
        votes.falling_worth(32, CPU),
    ],
    ids=["one k", "several ks", "falling"],
)
def test_the_loop_counts_the_same(electorate, worth, monkeypatch):
    def counted(module):
        monkeypatch.setattr(ballots, "loops_for", lambda *_: module)
        return votes.tally_by_rank(*electorate, worth, (len(CORPUS), len(CORPUS.families)))

    expected, actual = counted(None), counted(loops)
    voters = len(electorate[1].row)
    assert expected.totals.sum((1, 2)).tolist() == pytest.approx((voters * worth[:, -1]).tolist())
    torch.testing.assert_close(actual.totals, expected.totals, atol=1e-12, rtol=0)
    assert torch.equal(actual.closest, expected.closest)
    assert torch.equal(actual.reach, expected.reach)
