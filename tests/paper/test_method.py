"""The plain method, and the fast engine against it."""

import pytest
import torch

from tests.helpers import CPU, random_corpus
from wavefolk_torch import PaperModel, evaluate
from wavefolk_torch.evaluation.protocols import split_corpus
from wavefolk_torch.paper import method


@pytest.mark.parametrize(("scale", "accuracy"), [(0, 0.8583), (1, 0.8417), (2, 0.8250)])
def test_the_method_gives_the_figures_of_the_demo(demo, scale, accuracy):
    families = [melody.family for melody in demo]
    answers = method.leave_one_out([method.segment(m, scale=scale) for m in demo], families)
    correct = [family == truth for (family, _), truth in zip(answers, families, strict=True)]
    assert round(sum(correct) / len(demo), 4) == accuracy


def test_neighbours_at_the_kth_distance_share_the_votes_that_are_left():
    distances = torch.tensor([[3.0, 1, 2, 2]], device=CPU)
    assert method.nearest_neighbours(distances, k=2).tolist() == [[0, 1, 0.5, 0.5]]


def test_a_tied_vote_goes_to_the_closest_family_and_then_to_the_first():
    family = torch.tensor([1, 0], device=CPU)
    assert method.vote(torch.tensor([[1.0, 2]], device=CPU), family, k=2) == (1, 0.5)
    assert method.vote(torch.tensor([[2.0, 2]], device=CPU), family, k=2) == (0, 0.5)


@pytest.mark.usefixtures("_both_plans")
@pytest.mark.parametrize("metric", ["cityblock", "euclidean"])
@pytest.mark.parametrize("protocol", ["leave_one_out", "leave_group_out"])
@pytest.mark.parametrize(
    ("representation", "segmentation", "k"),
    [("wr", "ws", 1), ("wr", "lbdm", 2), ("vr", "ws", 1), ("vr", "lbdm", 4), ("wr", "ws", 10_000)],
)
def test_the_engine_answers_as_the_method_does(metric, protocol, representation, segmentation, k):
    cut = {"representation": representation, "segmentation": segmentation}
    for corpus in map(random_corpus, range(4)):
        segments = [method.segment(melody, **cut) for melody in corpus]
        families, groups = (
            [melody.family for melody in corpus],
            split_corpus(corpus, protocol).groups,
        )
        plain = method.leave_one_out(segments, families, metric, k, groups.tolist())
        expected = {melody.id: answer for melody, answer in zip(corpus, plain, strict=True)}
        model = PaperModel(k=k, metric=metric, **cut)
        answers = evaluate(model, corpus, protocol=protocol, device="cpu").predictions
        assert len(answers) > len(corpus) / 2
        for answer in answers:
            family, share = expected[answer.id]
            assert (answer.predicted, answer.score) == (family, pytest.approx(share))
