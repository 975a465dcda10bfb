from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import CPU, random_corpus, read_json, tune
from wavefolk_torch import (
    CheckpointError,
    Classifier,
    DataError,
    LearnedModel,
    demo_corpus,
    evaluate,
    train_model,
)
from wavefolk_torch.archive import opening
from wavefolk_torch.matching.alignment import learned
from wavefolk_torch.melody import as_corpus
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.training import loop
from wavefolk_torch.training.augment import vary
from wavefolk_torch.training.sampling import PairSampler, split_families

TINY = {"width": 8, "epochs": 3, "steps": 2, "batch": 4}
SEEN, UNSEEN = demo_corpus(12)[:120], demo_corpus(12)[120:]  # ten families, and five others
FEW = SEEN[::4]  # three of each family


def trained(melodies=SEEN, **settings):
    model = LearnedModel(**TINY | settings)
    return model, train_model(model, melodies, device="cpu")


def weights_of(model):
    return torch.cat([value.flatten().float() for value in model.state_dict()["weights"].values()])


@pytest.fixture(scope="module")
def model():
    return trained(width=16)[0]


def similarity(model, melodies=UNSEEN):
    return evaluate(model, melodies, device="cpu", keep_similarity=True).similarity


def test_it_learns_what_carries_over_to_other_families():
    """The plain demo is easy even untrained. Here it has to find out that octaves mean nothing."""
    random = np.random.default_rng(0)
    seen, unseen = (
        [m.replace(pitch=m.pitch + 12 * random.integers(-1, 2, len(m))) for m in melodies]
        for melodies in (SEEN, UNSEEN)
    )
    before, _ = trained(seen, width=16, epochs=1, learning_rate=0)
    after, _ = trained(seen, width=16, steps=20, batch=8)
    assert evaluate(before, unseen, device="cpu").metrics["map"] < 0.5
    assert evaluate(after, unseen, device="cpu").metrics["map"] > 0.9


def test_training_sets_the_limit_for_weak_evidence(model):
    def share_weak(collection):
        answers = Classifier(collection, model, device="cpu").predict(UNSEEN[::2])
        return np.mean([answer.weak for answer in answers])

    assert share_weak([*SEEN, *UNSEEN[1::2]]) < 0.2
    assert share_weak(SEEN) > 0.8


@pytest.mark.usefixtures("one_thread")
def test_it_is_seeded_and_ignores_file_order():
    first = weights_of(trained(FEW, epochs=2)[0])
    assert torch.equal(weights_of(trained(FEW[::-1], epochs=2)[0]), first)
    assert not torch.equal(weights_of(trained(FEW, epochs=2, seed=1)[0]), first)


def test_it_keeps_the_best_epoch(monkeypatch):
    scores, states = iter([0.2, 0.9, 0.5]), []

    def judge(candidate, *args, **kwargs):
        states.append(weights_of(candidate))
        result = evaluate(candidate, *args, **kwargs)
        result.metrics["map"] = next(scores)
        return result

    monkeypatch.setattr(loop, "evaluate", judge)
    model, summary = trained(FEW)
    assert (summary["best_epoch"], summary["validation_map"]) == (2, 0.9)
    assert [torch.equal(weights_of(model), state) for state in states] == [False, True, False]


@pytest.mark.usefixtures("one_thread")
def test_an_interrupted_run_resumes_exactly_and_spares_the_last_checkpoint(wavefolk, monkeypatch):
    monkeypatch.setattr(opening, "demo_corpus", lambda: demo_corpus(2))
    words = ["train", "model=learned", *(f"model.{key}={value}" for key, value in TINY.items())]
    assert wavefolk(*words, "checkpoint=m.pt", "hydra.run.dir=whole").code == 0
    words.append("--overwrite")
    good, step, calls = Path("m.pt").read_bytes(), loop._Training._loss, iter(range(99))

    def interrupt_the_fourth(*args):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return step(*args)

    monkeypatch.setattr(loop._Training, "_loss", interrupt_the_fourth)
    assert wavefolk(*words, "checkpoint=m.pt").code == 130
    assert Path("m.pt").read_bytes() == good
    assert Classifier.load("m.pt.resume", device="cpu").predict(UNSEEN[0])[0].candidates
    assert "other settings" in wavefolk(*words, "checkpoint=m.pt", "seed=5").err

    before = weights_of(Classifier.load("m.pt").model)
    assert "after epoch 1" in wavefolk(*words, "checkpoint=m.pt", "hydra.run.dir=resumed").err
    assert (
        read_json("resumed/metrics.json")["history"] == read_json("whole/metrics.json")["history"]
    )
    assert torch.equal(weights_of(Classifier.load("m.pt").model), before)
    assert not Path("m.pt.resume").exists()
    tags = EventAccumulator("whole/tensorboard").Reload().Tags()["scalars"]
    assert {"train/loss", "validation/map"} <= set(tags)
    assert list(Path("whole/tensorboard").rglob("tensors.tsv"))


def test_weights_serve_another_collection_and_overlap_is_reported(model, wavefolk, tunes):
    Classifier(UNSEEN, model).save("first.pt")
    assert wavefolk("train", "weights=first.pt", "--data", tunes, "checkpoint=second.pt").code == 0
    second = Classifier.load("second.pt")
    assert len(second.collection) == 16
    assert torch.equal(weights_of(second.model), weights_of(model))
    run = wavefolk(
        "evaluate",
        "checkpoint=second.pt",
        "--data",
        tunes,
        "shortlist=3",
        "report=false",
        "hydra.run.dir=run",
    )
    assert "16 of 16 melodies and 4 of 4 families were in the training data" in run.err
    assert read_json("run/metrics.json")["settings"]["shortlist"] == 3


def test_the_shortlist_keeps_the_exhaustive_scores_of_its_members(model, monkeypatch):
    model = model.searching(expansion=0)
    exhaustive, short = (
        similarity(model.searching(shortlist=0)),
        similarity(model.searching(shortlist=12)),
    )
    assert (np.isclose(short, exhaustive, atol=1e-4).sum(axis=1) == 12).all()
    monkeypatch.setattr(learned, "_LISTED_PAIR_COST", 0)
    np.testing.assert_allclose(similarity(model.searching(shortlist=12)), short, atol=1e-4)


def test_expansion_changes_the_ranking_without_reading_labels(model):
    expanding = model.searching(expansion=3)
    relabelled = [melody.replace(family=f"other {i % 7}") for i, melody in enumerate(UNSEEN)]
    np.testing.assert_array_equal(similarity(expanding, relabelled), similarity(expanding))
    wide, plain = (np.nan_to_num(similarity(model.searching(expansion=n))) for n in (3, 0))
    assert (wide > plain).any()
    assert (wide.argmax(axis=1) == plain.argmax(axis=1)).all()
    assert (
        Classifier(UNSEEN[1:], expanding, device="cpu").predict(UNSEEN[0])[0].family
        == UNSEEN[0].family
    )


def test_an_encoding_does_not_depend_on_batch_mates(model):
    corpus, network = random_corpus(0, size=8), model._build(CPU)
    alone = torch.cat([model.encode(network, [melody]).embedding for melody in corpus])
    torch.testing.assert_close(model.encode(network, corpus).embedding, alone, atol=1e-4, rtol=0)


def test_no_family_is_on_both_sides_and_batches_are_pairs_of_relatives(demo):
    training, validation = split_families(demo, 0.2, seed=0)
    assert (len(training.families), len(validation.families)) == (12, 3)
    assert not set(training.families) & set(validation.families)
    sampler = PairSampler(training)
    sampler.find_rivals(torch.from_numpy(np.random.default_rng(0).normal(size=(len(training), 4))))
    labels = training.labels[sampler.draw(6, np.random.default_rng(0))]
    assert (labels[::2] == labels[1::2]).all()
    assert len(set(labels)) == len(labels) // 2 >= 6


def test_variants_are_still_melodies():
    notes = Notes.pack(random_corpus(0), CPU)
    varied = vary(
        notes, torch.full((len(notes.counts),), 0.5, device=CPU), torch.Generator().manual_seed(0)
    )
    assert varied.counts.min() >= 1
    assert varied.ioi.min() > 0
    assert not torch.equal(varied.counts, notes.counts)


def test_a_training_step_has_the_same_gradients_by_the_loop_and_by_tensors(with_plan):
    def step(plan):
        with_plan(plan)
        run = loop._Training(LearnedModel(**TINY), as_corpus(FEW), CPU, None)
        _, loss = next(iter(run.epoch()))
        return np.r_[loss, torch.cat([weights.grad.flatten() for weights in run._parameters])]

    np.testing.assert_allclose(step("cpu"), step("gpu"), atol=1e-5)


def test_too_few_families_and_missing_weights_are_explained(wavefolk, tmp_path):
    with pytest.raises(DataError, match="at least 4 families"):
        trained(SEEN[:30])
    assert "has no weights yet" in wavefolk("evaluate", "model=learned").err
    (tmp_path / "junk").write_text("junk")
    with pytest.raises(CheckpointError, match="not a wavefolk checkpoint"):
        train_model(LearnedModel(**TINY), SEEN, progress_file=tmp_path / "junk")


def test_a_melody_is_varied_alike_whatever_precedes_it(demo):
    def firsts(last_length):
        melodies = [tune([60, 62, 64, 65], [1, 1, 1, last_length]), demo[0]] * 50
        notes, seeded = Notes.pack(melodies, CPU), torch.Generator().manual_seed(0)
        varied = vary(notes, torch.full_like(notes.counts, 0.2, dtype=torch.float64), seeded)
        return varied.onset[varied.is_first][1::2].tolist()

    assert firsts(0.01) == firsts(8)
