"""A user's network: its batch, its training, and its checkpoints."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import random_corpus, read_json, tune
from wavefolk_torch import (
    Archive,
    CheckpointError,
    ConvEncoder,
    EmbeddingModel,
    GRUEncoder,
    HaarTransform,
    MelodyBatch,
    PaperModel,
    SettingError,
    cross_validate,
    demo_corpus,
    evaluate,
    train_model,
)
from wavefolk_torch.training import loop
from wavefolk_torch.training.folds import family_folds

CORPUS = demo_corpus(4)
SEEN, UNSEEN = CORPUS[:40], CORPUS[40:]
TINY = {"epochs": 1, "steps": 2, "batch": 4}
HERE = __name__


class Small(nn.Module):
    def __init__(self, width=8, dropout=0.2):
        super().__init__()
        self.width = width
        self.layers = nn.Sequential(
            nn.LazyLinear(width, device="cpu"), nn.Dropout(dropout), nn.Tanh()
        )
        self.register_buffer("columns", torch.arange(7, 30, device="cpu"))

    def forward(self, batch):
        hidden = self.layers(batch.features()[..., self.columns])
        return (hidden * batch.mask[..., None]).sum(1)


def weights_of(model):
    return torch.cat([value.flatten().float() for value in model.state_dict()["weights"].values()])


def halved(embeddings, labels):
    return embeddings[:, 0].mean() / 2


def test_a_batch_holds_the_notes_and_the_papers_signal():
    batch = MelodyBatch.of([tune([60, 62, 67], [1, 0.5, 1]), tune([70], 1)])
    assert batch.pitch.tolist() == [[60, 62, 67], [70, 0, 0]]
    assert batch.onset.tolist() == [[0, 1, 1.5], [0, 0, 0]]
    assert batch.mask.tolist() == [[True] * 3, [True, False, False]]
    signal, lengths = batch.signal(rate=2)
    assert (signal.tolist(), lengths.tolist()) == (
        [[60, 60, 62, 67, 67], [70, 70, 0, 0, 0]],
        [5, 2],
    )
    coefficients = HaarTransform([0], rate=2, normalize=False)(signal, lengths)
    assert coefficients[:, 0].tolist() == [[0, 0, -2, -5, 0], [0] * 5]
    assert batch.features(["step_in"])[..., 0].tolist() == [[0, 0.5, 1.25], [0, 0, 0]]
    with pytest.raises(SettingError, match="feature=colour"):
        batch.features(["colour"])


def test_features_ignore_the_key_and_the_note_values():
    corpus = random_corpus(0, size=10)
    others = [
        m.replace(pitch=m.pitch + 5, onset=2 * m.onset, duration=2 * m.duration) for m in corpus
    ]
    torch.testing.assert_close(MelodyBatch.of(others).features(), MelodyBatch.of(corpus).features())


@pytest.mark.parametrize("encoder", [ConvEncoder, GRUEncoder])
def test_our_encoders_ignore_batch_mates(encoder):
    corpus, network = random_corpus(0, size=8), EmbeddingModel(encoder=encoder).new_network().eval()
    alone = torch.cat([network(MelodyBatch.of([melody])) for melody in corpus])
    torch.testing.assert_close(network(MelodyBatch.of(corpus)), alone, atol=1e-4, rtol=0)


def test_it_learns_what_carries_over_to_other_families():
    """The plain demo is easy even untrained. Here it has to find out that octaves mean nothing."""
    random = np.random.default_rng(0)
    corpus = [m.replace(pitch=m.pitch + 12 * random.integers(-1, 2, len(m))) for m in demo_corpus()]

    def quality(**settings):
        encoder = {"_target_": "wavefolk_torch.ConvEncoder", "steps": 16, "width": 16, "motifs": 32}
        model = EmbeddingModel(encoder=encoder, epochs=1, batch=8, **settings)
        train_model(model, corpus[:80], device="cpu")
        return evaluate(model, corpus[80:], device="cpu").metrics["map"]

    assert quality(steps=60, learning_rate=0.02) > quality(steps=1, learning_rate=0) + 0.1


@pytest.mark.usefixtures("one_thread")
def test_a_network_with_dropout_resumes_exactly(tmp_path, monkeypatch):
    whole, resumed = (EmbeddingModel(encoder=Small, **TINY | {"epochs": 2}) for _ in range(2))
    history = train_model(whole, SEEN, device="cpu")["history"]
    step, calls = loop._Training._loss, iter(range(99))

    def interrupt_the_fourth(*args):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return step(*args)

    monkeypatch.setattr(loop._Training, "_loss", interrupt_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        train_model(resumed, SEEN, device="cpu", progress_file=tmp_path / "p")
    torch.manual_seed(99)
    assert (
        train_model(resumed, SEEN, device="cpu", progress_file=tmp_path / "p")["history"] == history
    )
    assert next(calls) == 6
    assert torch.equal(weights_of(resumed), weights_of(whole))
    assert resumed.state_dict()["weights"]["columns"].tolist() == list(range(7, 30))


def test_a_checkpoint_imports_only_what_is_trusted(tmp_path):
    model = EmbeddingModel(encoder=Small(width=5), loss=halved, augmentation=None, **TINY)
    train_model(model, SEEN, device="cpu")
    archive = Archive(UNSEEN[1:], model, device="cpu")
    archive.save(tmp_path / "m.pt")
    with pytest.raises(CheckpointError, match=f"--trust {HERE}.Small"):
        Archive.load(tmp_path / "m.pt")
    loaded = Archive.load(tmp_path / "m.pt", trust=f"{HERE}.Small", device="cpu")
    assert loaded.search(UNSEEN[0]) == archive.search(UNSEEN[0])
    with pytest.raises(CheckpointError, match=f"needs the code of {HERE}.halved"):
        train_model(loaded.model, SEEN)


def test_a_network_that_cannot_be_made_again_is_refused_before_training(tmp_path):
    model = EmbeddingModel(encoder=Small(dropout=0.5), **TINY)
    with pytest.raises(SettingError, match="keep each argument in an attribute"):
        train_model(model, SEEN, progress_file=tmp_path / "p")


def faulty(change):
    class Faulty(Small):
        def forward(self, batch):
            return change(super().forward(batch))

    return Faulty


class Fixed(nn.Module):
    def forward(self, batch):
        return batch.features().sum(1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"encoder": faulty(lambda out: out[:, None])}, r"shape \[3, 1, 8\]"),
        ({"encoder": faulty(lambda out: (out, out))}, "returned a tuple"),
        ({"encoder": faulty(lambda out: out.detach())}, "detached"),
        ({"encoder": faulty(lambda out: out * torch.nan)}, "NaN"),
        ({"encoder": Fixed}, "no parameters"),
        ({"encoder": PaperModel}, "expected a torch.nn.Module"),
        ({"encoder": "my_net.MyNet"}, "model.encoder._target_="),
        ({"encoder": {"_target_": "nowhere.Net"}}, "No module named 'nowhere'"),
        ({"encoder": {"_target_": f"{HERE}.Small", "widht": 3}}, "widht"),
        ({"loss": lambda embeddings, labels: embeddings}, "one number"),
        ({"augmentation": lambda batch: batch.pitch}, "must return a MelodyBatch"),
        ({"augmentation": lambda batch: batch.replace(mask=batch.pitch < 0)}, "must keep a note"),
    ],
)
def test_a_faulty_part_is_explained(settings, message):
    with pytest.raises(SettingError, match=message):
        train_model(EmbeddingModel(**{"encoder": Small} | settings | TINY), SEEN, device="cpu")


@pytest.mark.parametrize(
    ("make", "message"),
    [(PaperModel, "paper has nothing"), (Fixed, "encoder=network"), (lambda: Small, "a class")],
)
def test_what_cannot_be_trained_is_explained(make, message):
    with pytest.raises(SettingError, match=message):
        train_model(make(), SEEN)


class Holder:
    def __init__(self):
        self.network = nn.Linear(2, 2, device="cpu")

    def fit(self, references, device): ...

    def score(self, queries): ...


def test_train_does_not_pass_off_an_untrained_network(wavefolk):
    run = wavefolk("train", "model=custom", f"model._target_={HERE}.Holder")
    assert "was not trained" in run.err
    assert "untrained" in run.out
    assert "is a network" in wavefolk("train", "model=custom", f"model._target_={HERE}.Fixed").err


def test_folds_are_whole_families_in_any_order_of_files():
    folds = family_folds(CORPUS, 4)
    assert sorted(m.id for _, test in folds for m in test) == sorted(m.id for m in CORPUS)
    for training, test in folds:
        assert not set(training.families) & set(test.families)
        assert len(training) + len(test) == len(CORPUS)
    reversed_folds = family_folds(type(CORPUS)(CORPUS[::-1]), 4)
    assert [test.families for _, test in reversed_folds] == [test.families for _, test in folds]
    with pytest.raises(ValueError, match="folds=8: each fold needs two families"):
        family_folds(CORPUS, 8)


def test_cross_validation_pools_the_folds():
    result = cross_validate(PaperModel(), CORPUS, folds=2, keep_similarity=True)
    parts = [evaluate(PaperModel(), test) for _, test in family_folds(CORPUS, 2)]
    assert sorted(result.predictions) == sorted(a for part in parts for a in part.predictions)
    assert result.metrics["map"] == pytest.approx(
        np.mean([value for part in parts for value in part.average_precision])
    )
    assert np.isfinite(result.similarity).sum() == sum(len(p.ids) * (len(p.ids) - 1) for p in parts)


@pytest.mark.parametrize("model", ["embedding", "learned"])
def test_one_job_trains_and_tests_and_names_the_overlap(wavefolk, tunes, model, monkeypatch):
    for family in sorted(tunes.iterdir())[:2]:
        shutil.copytree(family, Path("test", "new" if not Path("test").exists() else family.name))
    trainings, train = [], loop._Training.__init__
    monkeypatch.setattr(
        loop._Training, "__init__", lambda *args: trainings.append(1) or train(*args)
    )
    words = ["-m", f"model={model}", *(f"model.{key}={value}" for key, value in TINY.items())]
    words += ["expansion=0,3", "report=false", "hydra.sweep.dir=s", "export_embeddings=true"]
    run = wavefolk("evaluate", *words, "--train-on", tunes, "--data", "test")
    metrics = read_json("s/1/metrics.json")
    assert (run.code, len(trainings)) == (0, 1)
    assert "8 of 8 melodies and 1 of 2 families were in the training data" in run.err
    assert metrics["families_in_training"] == [family.name]
    assert family.name in metrics["notices"][0]
    assert family.name in wavefolk("compare", "s").err
    with np.load("s/1/embeddings.npz") as exported:
        stored = Archive.load("s/1/model.pt", device="cpu")
        by_id = {melody.id: melody for melody in stored.collection}
        again = stored.model.embed([by_id[id] for id in exported["ids"]])
        np.testing.assert_allclose(exported["embeddings"], again, atol=1e-5)
    assert not list(Path("s").rglob("*.resume"))
