from collections import Counter
from itertools import permutations

import numpy as np
import pytest
import torch

from tests.helpers import CPU, random_corpus, tune, write_midi
from wavefolk_torch import (
    Classifier,
    Corpus,
    MultiscaleModel,
    PaperModel,
    SettingError,
    evaluate,
    evaluate_grid,
    read_melodies,
)
from wavefolk_torch.evaluation.grid import AXES
from wavefolk_torch.paper.votes import Ballots, majority_votes

SEEDS = range(4)


def outcome(melodies, model=None):
    result = evaluate(model or PaperModel(), melodies, device="cpu")
    answers = {a.id: (a.predicted, round(a.score, 9)) for a in result.predictions}
    return answers, round(result.metrics["map"], 9)


@pytest.mark.parametrize("seed", SEEDS)
class TestTheResultDoesNotDependOn:
    @pytest.mark.parametrize("vote", ["shared", "majority"])
    def test_file_order(self, seed, vote):
        corpus, model = random_corpus(seed), PaperModel(vote=vote, k=1 + seed)
        shuffled = [corpus[i] for i in np.random.default_rng(seed).permutation(len(corpus))]
        assert outcome(shuffled, model) == outcome(corpus, model)

    @pytest.mark.parametrize("representation", ["wr", "vr"])
    def test_transposition(self, seed, representation):
        corpus, random = random_corpus(seed), np.random.default_rng(seed)
        moved = [m.replace(pitch=m.pitch + random.integers(-20, 20)) for m in corpus]
        model = PaperModel(representation=representation)
        assert outcome(moved, model) == outcome(corpus, model)

    def test_ticks_per_quarter_note(self, seed, tmp_path):
        corpus, reread = random_corpus(seed), []
        for melody, ppq in zip(corpus, [48, 96, 480, 960] * 9, strict=False):
            path = write_midi(tmp_path / f"{melody.id}.mid", melody, ppq)
            reread.append(read_melodies(path)[0].replace(family=melody.family))
        assert outcome(reread) == outcome(corpus)

    @pytest.mark.parametrize("vote", ["shared", "majority"])
    def test_batch_mates(self, seed, vote):
        queries = random_corpus(seed + 100, size=8)
        classifier = Classifier(random_corpus(seed), PaperModel(vote=vote), device="cpu")
        together = classifier.predict([*queries, tune([50, 90] * 200)])
        assert [classifier.predict(query)[0] for query in queries] == together[:-1]

    @pytest.mark.parametrize("vote", ["shared", "majority"])
    @pytest.mark.usefixtures("one_thread")
    def test_the_plan(self, seed, vote, with_plan):
        corpus, model = random_corpus(seed, size=40), PaperModel(k=1 + seed, vote=vote)
        expected = outcome(corpus, model)
        with_plan("gpu")
        assert outcome(corpus, model) == expected
        torch.set_num_threads(2)
        with_plan("cpu", small_job_cells=0, signal_samples=300, ballot_lines=500)
        assert outcome(corpus, model) == expected

    @pytest.mark.parametrize("kind", [PaperModel, MultiscaleModel])
    def test_note_values_if_each_song_has_its_own_scale(self, seed, kind):
        corpus, model = random_corpus(seed), kind(song_scale="period")
        factors = np.random.default_rng(seed).choice([0.5, 1, 2], len(corpus))
        rewritten = [
            m.replace(onset=m.onset * f, duration=m.duration * f)
            for m, f in zip(corpus, factors, strict=True)
        ]
        assert outcome(rewritten, model) == outcome(corpus, model)
        assert outcome(rewritten, kind()) != outcome(corpus, kind())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("vote", ["shared", "majority"])
@pytest.mark.parametrize("k", [1, 3, 10_000])
def test_no_segment_of_a_query_votes_for_it(seed, vote, k):
    corpus = Corpus(melody.replace(family=melody.id) for melody in random_corpus(seed))
    model = PaperModel(vote=vote, k=min(k, 200) if vote == "majority" else k)
    model.fit(corpus, CPU)
    votes = torch.cat(
        [s.votes for s in model.score_held_out(torch.arange(len(corpus), device=CPU))]
    )
    assert not votes.numpy()[np.arange(len(corpus)), corpus.labels].any()
    assert (votes.sum(1) > 0).all()


@pytest.mark.parametrize(
    "model", [PaperModel(k=2), MultiscaleModel(), PaperModel(vote="majority", k=3)]
)
def test_leaving_one_out_equals_predicting_from_the_others(model):
    corpus = random_corpus(0, size=12)
    for answer in evaluate(model, corpus, device="cpu").predictions:
        others = [melody for melody in corpus if melody.id != answer.id]
        prediction = Classifier(others, model, device="cpu").predict(corpus[int(answer.id[1:])])[0]
        assert prediction.family == answer.predicted
        assert prediction.candidates[0].share == pytest.approx(answer.score)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 9])
def test_the_majority_vote_draws_every_order_of_tied_neighbours_alike(k):
    # One neighbour of label 0 is nearest. Behind it tie two of label 1, one of 0 and two of 2.
    voters, lines = 20_000, [(0, 1, 0, 1), (1, 2, 1, 6), (0, 1, 1, 6), (2, 2, 1, 6)]
    label, copies, closer, through = torch.tensor(lines * voters, device=CPU).T.contiguous()
    voter = torch.arange(voters, device=CPU)
    ballots = Ballots(voter.repeat_interleave(4), label, closer.double(), copies, closer, through)
    _, chosen = majority_votes(ballots, [k], 1000 * voter)
    orders = [[0, *order][:k] for order in permutations([1, 1, 0, 2, 2])]
    expected = Counter(max(order, key=order.count) for order in orders)
    shares = torch.bincount(chosen[0], minlength=3) / voters
    assert shares.tolist() == pytest.approx(
        [expected[i] / len(orders) for i in range(3)], abs=0.015
    )


def test_the_majority_vote_follows_its_seed_and_k_2_equals_k_1():
    corpus = random_corpus(0, size=60)
    first = outcome(corpus, PaperModel(vote="majority"))
    assert outcome(corpus, PaperModel(vote="majority", k=2)) == first
    assert outcome(corpus, PaperModel(vote="majority", seed=1)) != first


@pytest.mark.usefixtures("one_thread", "_both_plans")
@pytest.mark.parametrize(("vote", "padding"), [("shared", "reflect"), ("majority", "reflect_once")])
def test_a_grid_cell_equals_its_settings_run_alone(vote, padding):
    corpus, fixed = random_corpus(5), {"vote": vote, "padding": padding, "seed": 3}
    lists = [["wr", "vr"], ["ws", "lbdm"], [0, 4], [0.2], ["cityblock", "euclidean"], [3, 1]]
    grid = evaluate_grid(corpus, device="cpu", **fixed, **dict(zip(AXES, lists, strict=True)))
    assert len(grid.cells) == (2 + 2 + 2 + 1) * 2 * 2
    for cell in grid.cells:
        model = PaperModel(**fixed, **{axis: cell[axis] for axis in AXES if cell[axis] is not None})
        alone = evaluate(model, corpus, device="cpu").metrics
        assert (cell["accuracy"], cell["segments"]) == (alone["accuracy"], alone["n_segments"])


def test_multiscale_at_one_scale_is_the_paper_model(demo):
    assert outcome(demo, MultiscaleModel(scales=[2])) == outcome(demo, PaperModel(scale=2))


def test_phrases_set_the_scale_only_where_there_are_some(demo):
    model, some = PaperModel(song_scale="phrases"), demo[:24]
    doubled = [m.replace(onset=2 * m.onset, duration=2 * m.duration) for m in some]
    assert (
        outcome(doubled, model)
        == outcome(some, model)
        != outcome(some, PaperModel(song_scale="period"))
    )
    with pytest.raises(SettingError, match="no phrase marks"):
        outcome(random_corpus(0), model)


def test_one_long_melody_pads_nothing(demo):
    # Padded to this one segment of 80,000 samples, the corpus would take over 10 GB.
    drone = tune([60, 72], 5000, id="drone", family=demo[0].family)
    many = [m.replace(id=f"{m.id}/{i}") for i in range(12) for m in demo]
    assert evaluate(PaperModel(), [drone, *many], device="cpu").metrics["n_queries"] == 1441
