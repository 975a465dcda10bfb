import numpy as np
import pytest
import torch

from tests.helpers import read_csv, read_json
from wavefolk_torch import PaperModel, Scores, SettingError, cross_validate, demo_corpus, evaluate
from wavefolk_torch.errors import WavefolkWarning

CORPUS = demo_corpus(4)


def counts_of(melodies):
    steps = (np.diff(melody.pitch).clip(-12, 12) + 12 for melody in melodies)
    counts = np.stack([np.bincount(some, minlength=25) for some in steps])
    return counts / np.linalg.norm(counts, axis=1, keepdims=True)


class Honest:
    fits = 0

    def __init__(self):
        self.projection = np.eye(25)

    def fit(self, references, device):
        Honest.fits += 1
        self.references = counts_of(references)

    def score(self, queries):
        return Scores(counts_of(queries) @ self.projection @ (self.references @ self.projection).T)

    def learn(self, melodies, labels):
        one_hot = np.unique(labels)[None] == np.array(labels)[:, None]
        self.projection = np.linalg.lstsq(counts_of(melodies), one_hot, rcond=0.01)[0]


class TrainsApart(Honest):
    def train_on(self, corpus, device):
        self.learn(corpus, corpus.labels)


class Leaks(Honest):
    def fit(self, references, device):
        super().fit(references, device)
        if references.families:
            self.learn(references, references.labels)
        assert references.families or not any(m.family or m.title or m.record for m in references)


class LeaksAndHoldsOut(Leaks):
    def score_held_out(self, groups):
        projected = self.references @ self.projection
        yield Scores(projected @ projected.T)


class NeedsLabels(Honest):
    def fit(self, references, device):
        super().fit(references, device)
        self.members = np.stack([np.eye(len(references.families))[n] for n in references.labels])


class Votes(NeedsLabels):
    def fit(self, references, device):
        super().fit(references, device)
        self.projection = self.projection + 0.1 * np.random.normal(size=(25, 25))

    def voters(self, groups):
        return groups.numpy()[:, None] != groups.numpy()

    def score_held_out(self, groups):
        projected = self.references @ self.projection
        similarity = projected @ projected.T
        yield Scores(similarity, (similarity**9 * self.voters(groups)) @ self.members)


class VotesForItself(Votes):
    def voters(self, groups):
        return 1


class VotesByItsGroup(Votes):
    def voters(self, groups):
        return 1 - np.eye(len(groups))


class VotesAndLearns(Votes):
    def fit(self, references, device):
        super().fit(references, device)
        self.learn(references, references.labels)


class VotesUnseeded(Votes):
    def fit(self, references, device):
        super().fit(references, device)
        self.projection = np.random.default_rng(Honest.fits).normal(size=(25, 25))


class OurVoter(PaperModel):
    pass


@pytest.mark.parametrize("kind", [Leaks, LeaksAndHoldsOut])
@pytest.mark.parametrize("leak_check", [True, False])
def test_a_model_that_would_learn_in_fit_finds_no_labels_there(kind, leak_check):
    titled = [melody.replace(title=melody.family, record={"a": "b"}) for melody in CORPUS]
    found = evaluate(kind(), titled, leak_check=leak_check)
    assert found.average_precision == pytest.approx(evaluate(Honest(), CORPUS).average_precision)


def test_a_model_that_does_not_hold_out_is_fitted_once():
    before = Honest.fits
    evaluate(Honest(), CORPUS)
    assert Honest.fits == before + 1


@pytest.mark.parametrize("protocol", ["leave_one_out", "leave_group_out"])
def test_an_honest_vote_gets_the_labels(protocol):
    assert evaluate(Votes(), CORPUS, protocol=protocol).metrics["leak_check"]
    ours, theirs = (
        evaluate(kind(k=3), CORPUS, protocol=protocol) for kind in (PaperModel, OurVoter)
    )
    assert theirs.predictions == ours.predictions


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (NeedsLabels, "without their families.*train_on=FILE or folds=5"),
        (VotesForItself, "change with its own family"),
        (VotesByItsGroup, "whole group"),
        (VotesAndLearns, "change with its own family"),
        (VotesUnseeded, "other scores each time"),
    ],
)
def test_a_model_that_may_know_its_answers_fails(kind, message):
    with pytest.raises(SettingError, match=message):
        evaluate(kind(), CORPUS, protocol="leave_group_out")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_vote_may_draw_its_random_numbers_on_the_gpu():
    class DrawsOnDevice(Votes):
        def fit(self, references, device):
            super().fit(references, device)
            self.projection = torch.randn(25, 25, device=device).cpu().numpy()

    assert evaluate(DrawsOnDevice(), CORPUS, device="cuda").metrics["leak_check"]


def test_another_fault_in_fit_is_not_blamed_on_the_labels(monkeypatch):
    monkeypatch.setattr(Honest, "fit", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        evaluate(Honest(), CORPUS)


def test_the_remedy_works():
    trained = cross_validate(TrainsApart(), CORPUS, folds=3)
    with pytest.warns(WavefolkWarning, match="Honest learns nothing from the other folds"):
        untrained = cross_validate(Honest(), CORPUS, folds=3)
    assert trained.average_precision != untrained.average_precision
    assert trained.metrics["n_families_in_training"] == 0


def test_a_cheat_gets_no_row_and_an_unchecked_one_the_last(wavefolk):
    targets = f"model._target_={__name__}.VotesAndLearns,{__name__}.Honest"
    words = ["evaluate", "-m", "model=custom", targets, "report=false"]
    run = wavefolk(*words, "hydra.sweep.dir=s")
    assert (run.code, [row["model"] for row in read_csv("s/results.csv")]) == (1, ["Honest"])

    assert wavefolk(*words, "leak_check=false", "hydra.sweep.dir=t").code == 0
    assert read_json("t/0/metrics.json")["map"] > read_json("t/1/metrics.json")["map"]
    latex = wavefolk("compare", "t", "--latex").out
    assert latex.index("Honest &") < latex.index("VotesAndLearns (given the test labels unchecked)")
