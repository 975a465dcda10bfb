from itertools import permutations

import numpy as np
import pytest
import torch

from tests.helpers import CPU, tune
from wavefolk_torch import Corpus, DataError, Scores, SettingError, evaluate
from wavefolk_torch.evaluation import metrics
from wavefolk_torch.evaluation.protocols import split_corpus


def test_wilson_interval():
    assert metrics.wilson_interval(0.5, 100) == pytest.approx((0.4038, 0.5962), abs=1e-4)
    assert metrics.wilson_interval(1, 10) == pytest.approx((0.7225, 1), abs=1e-4)


def test_mcnemar():
    first, second = [True] * 9 + [False] + [True] * 5, [False] * 9 + [True] + [True] * 5
    assert metrics.mcnemar(first, second) == (9, 1, pytest.approx(22 / 1024))
    assert metrics.mcnemar(first, first).p_value == 1


@pytest.mark.parametrize("seed", range(5))
def test_ranking_scores_are_means_over_all_orders_of_ties(seed):
    similarity = np.random.default_rng(seed).integers(0, 3, 6).astype(float)
    is_relative = np.array([True, False, True, False, True, False])
    rows = []
    for order in permutations(range(6)):
        hits = is_relative[sorted(order, key=lambda i: -similarity[i])]
        precision = (hits.cumsum() / np.arange(1, 7))[hits].mean()
        rows.append([precision, *(hits[:k].sum() / 3 for k in metrics.RECALL_DEPTHS)])
    assert metrics.ranking_scores(similarity, is_relative) == pytest.approx(np.mean(rows, axis=0))


def test_nested_selection_does_not_reward_luck():
    # Each cell is right on one other song, so the cells that lead elsewhere are always wrong here.
    assert metrics.nested_outcomes(np.eye(4, dtype=bool), np.arange(4)).mean() == 0
    correct = np.array([[1, 1, 1, 0], [0, 0, 0, 1]], dtype=bool)
    assert metrics.nested_outcomes(correct, np.arange(4)).mean() == 0.75
    assert metrics.nested_outcomes(correct, np.array([0, 0, 0, 1])).mean() == 0


class ByFirstPitch:
    def fit(self, references, device):
        self.pitches = torch.tensor([m.pitch[0] for m in references], device=device)

    def score(self, queries):
        assert not any(query.family for query in queries), "a model must not see a query's label"
        pitches = torch.tensor([m.pitch[0] for m in queries], device=CPU)
        return Scores(-(pitches[:, None] - self.pitches).abs())


SONGS = Corpus(
    tune([pitch], id=id, family=family)
    for id, family, pitch in [
        ("NLB1_01", "a", 60),
        ("NLB1_02", "a", 61),
        ("NLB2_01", "a", 70),
        ("NLB3_01", "alone", 68),
        ("NLB4_01", "", 70),
        ("NLB5_01", "b", 80),
        ("NLB5_02", "b", 81),
    ]
)


def test_leave_one_out_worked_by_hand():
    result = evaluate(ByFirstPitch(), SONGS, device="cpu", keep_similarity=True)
    assert [a.predicted for a in result.predictions] == ["a", "a", "alone", "b", "b"]
    counts = [result.metrics[f"n_{name}"] for name in ("melodies", "queries", "unlabelled")]
    assert counts == [6, 5, 1]
    assert result.metrics["family_recall"] == {"a": pytest.approx(2 / 3), "b": 1}
    third = (1 / 2 + (2 / 3 + 2 / 4) / 2) / 2  # its second relative ties with a stranger
    assert result.metrics["map"] == pytest.approx((5 / 6 + 5 / 6 + third + 1 + 1) / 5)
    assert np.isnan(result.similarity.diagonal()).all()
    assert result.similarity[0, 2] == -10


def test_strophes_of_one_recording_are_left_out_together():
    result = evaluate(ByFirstPitch(), SONGS, protocol="leave_group_out", device="cpu")
    assert [(a.id, a.predicted) for a in result.predictions] == [
        ("NLB1_01", "alone"),
        ("NLB1_02", "alone"),
        ("NLB2_01", "alone"),
    ]


@pytest.mark.parametrize(
    ("families", "protocol", "message"),
    [
        ([None, None], "leave_one_out", "no melody has a family"),
        (["a", "b"], "leave_one_out", "no melody has a relative"),
        (["a", "a", "b"], "leave_group_out", "has no groups"),
    ],
)
def test_a_corpus_that_cannot_be_evaluated_says_why(families, protocol, message):
    corpus = Corpus(tune([60], id=str(i), family=family) for i, family in enumerate(families))
    with pytest.raises(DataError, match=message):
        split_corpus(corpus, protocol)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (np.zeros((6, 6)), "not Scores"),
        (Scores(np.zeros((6, 5))), "shape"),
        (Scores(np.full((6, 6), np.nan)), "NaN"),
        (Scores(np.zeros((6, 6)), votes=np.ones((6, 3))), "needs a score_held_out"),
    ],
)
def test_a_faulty_model_is_named(scores, message):
    model = ByFirstPitch()
    model.score = lambda queries: scores
    with pytest.raises(SettingError, match=f"ByFirstPitch.*{message}"):
        evaluate(model, SONGS, device="cpu")
