"""Predictions and checkpoints."""

import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import CPU, FIXTURES, notes_of, read_json, tune
from wavefolk_torch import (
    AlignmentModel,
    CheckpointError,
    Classifier,
    MultiscaleModel,
    PaperModel,
    WavefolkError,
)

MODELS = [PaperModel(k=3, vote="majority"), MultiscaleModel(scales=(0, 2)), AlignmentModel(gap=0.2)]


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return request.param


def test_a_checkpoint_keeps_everything(model, demo, tmp_path):
    collection = [
        demo[1].replace(
            family=None,
            phrase_end=None,
            title="é",
            metre="3/4",
            key="G major",
            upbeat=1,
            bar_lines=[1, 4],
        ),
        *demo[2:30],
    ]
    original = Classifier(collection, model)
    original.save(tmp_path / "new" / "a.pt")
    loaded = Classifier.load(tmp_path / "new" / "a.pt")
    assert loaded.predict(demo[0]) == original.predict(demo[0])
    assert [notes_of(m) for m in loaded.collection] == [notes_of(m) for m in collection]
    assert (loaded.collection[0].title, loaded.collection[0].phrase_end) == ("é", None)
    first, second = loaded.collection[:2]
    assert (first.metre, first.key, first.upbeat, list(first.bar_lines)) == (
        "3/4",
        "G major",
        1,
        [1, 4],
    )
    assert (second.metre, second.upbeat, second.bar_lines) == (None, None, None)
    assert loaded.collection[1].phrase_end.tolist() == demo[2].phrase_end.tolist()
    assert torch.load(tmp_path / "new" / "a.pt", weights_only=True)["format_version"] == 2


@pytest.mark.parametrize("name", ["paper", "learned"])
def test_format_1_still_opens_and_answers_as_it_did(name):
    classifier = Classifier.load(FIXTURES / f"format1-{name}.pt", device="cpu")
    expected = read_json(FIXTURES / "format1-answers.json")[name]
    (answer,) = classifier.predict(tune(expected["pitch"], expected["duration"]))
    assert classifier.collection.fingerprint == expected["fingerprint"]
    assert (answer.family, answer.evidence) == (
        expected["family"],
        pytest.approx(expected["evidence"], abs=1e-4),
    )


def test_unlabelled_melodies_are_neighbours_but_never_the_answer(model, demo):
    twins = [demo[2].replace(id=f"twin {i}", family=None) for i in range(40)]
    (answer,) = Classifier([*twins, *demo[:2], *demo[3:]], model).predict(demo[2], top=100)
    assert answer.family == demo[2].family
    assert answer.neighbours[0].family is None
    assert sum(candidate.share for candidate in answer.candidates) == pytest.approx(1)
    assert all(candidate.family for candidate in answer.candidates)


def test_evidence_is_weak_for_a_family_that_is_missing(model, demo):
    queries, weak_when_known, weak_when_missing = demo[::8], 0, 0
    for query in queries:
        known = Classifier([m for m in demo if m is not query], model)
        missing = Classifier([m for m in demo if m.family != query.family], model)
        weak_when_known += known.predict(query)[0].weak
        weak_when_missing += missing.predict(query)[0].weak
    assert weak_when_missing >= 9
    assert weak_when_missing - weak_when_known >= 6


def test_one_model_serves_two_collections(model, demo):
    first, second = Classifier(demo[:8], model), Classifier(demo[8:16], model)
    answers = [classifier.predict(demo[0])[0].family for classifier in (first, second, first)]
    assert answers == [demo[0].family, demo[8].family, demo[0].family]


def rewrite(path, **changes):
    torch.save(torch.load(path, weights_only=True) | changes, path)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "No such file"),
        (lambda path: path.write_text("id,family"), "not a wavefolk checkpoint"),
        (
            lambda path: torch.save({"w": torch.zeros(1, device=CPU)}, path),
            "not a wavefolk checkpoint",
        ),
        (lambda path: torch.save(Path("an object"), path), "not a wavefolk checkpoint"),
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), "damaged"),
        (flip_a_bit, "damaged"),
        (lambda path: rewrite(path, corpus={}), "damaged: it lacks"),
        (lambda path: rewrite(path, format_version=3), "newer"),
        (
            lambda path: rewrite(path, model={"_target_": "builtins.print"}),
            "--trust builtins.print",
        ),
    ],
    ids=["missing", "text", "foreign", "pickle", "cut", "bit", "incomplete", "newer", "code"],
)
def test_a_bad_checkpoint_gets_a_clear_error(tmp_path, spoil, message):
    path = Path(shutil.copy(FIXTURES / "format1-paper.pt", tmp_path))
    spoil(path)
    with pytest.raises(CheckpointError, match=f"format1-paper.pt: .*{message}"):
        Classifier.load(path)


def test_a_failed_save_leaves_the_old_file_alone(demo, tmp_path, monkeypatch):
    def run_out_of_space(content, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.pt").write_bytes(b"old")
    monkeypatch.setattr(torch, "save", run_out_of_space)
    with pytest.raises(WavefolkError, match="No space left"):
        Classifier(demo).save(tmp_path / "a.pt")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a.pt": b"old"}
