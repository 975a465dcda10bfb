"""Answers that must not drift, on the demo corpus and on the sample files.

``fixtures/frozen`` holds them as version 0.1.0 gave them. Where an answer is meant to change,
delete its file: the next run writes it again, and fails once so that the difference gets read.
"""

import hashlib
import json
from pathlib import Path

import pytest

from tests.helpers import FIXTURES, notes_of, read_csv, read_json, write_midi
from wavefolk_torch import WavefolkError, read_melodies

TWINKLE = "CCGG AAG2 FFEE DDC2"


def assert_frozen(name, answer, tolerance=1e-4):
    file = FIXTURES / "frozen" / f"{name}.json"
    if not file.exists():
        file.write_text(json.dumps(answer, separators=(",", ":")) + "\n", encoding="utf-8")
        pytest.fail(f"{file.name} was missing, and has been written")
    assert dict(leaves(answer)) == pytest.approx(dict(leaves(read_json(file))), abs=tolerance)


def leaves(value, path=""):
    """Nested lists and dicts as flat pairs, which ``pytest.approx`` can compare."""
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, f"{path}/{key}")
    else:
        yield path, value.replace("\\", "/") if isinstance(value, str) else value


def digest(value):
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


@pytest.fixture
def answer_to(wavefolk):
    def run(*words):
        done = wavefolk(*words, "--json")
        assert done.code == 0, done.err
        return json.loads(done.out)

    return run


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("paper", ["scale=1"]),
        ("paper-lbdm", ["representation=vr", "segmentation=lbdm", "metric=euclidean", "k=3"]),
        ("paper-majority", ["vote=majority", "padding=reflect_once", "scale=4", "k=5"]),
        ("multiscale", ["model=multiscale"]),
        ("alignment", ["model=alignment"]),
        ("passages", ["model=passages"]),
    ],
)
def test_evaluations(wavefolk, name, settings):
    assert wavefolk("evaluate", *settings, "report=false", "hydra.run.dir=job").code == 0
    metrics = read_json("job/metrics.json")
    figures = {key: metrics[key] for key in ("accuracy", "map")}
    winners = digest([(row["id"], row["predicted"]) for row in read_csv("job/predictions.csv")])
    assert_frozen(f"evaluate-{name}", figures | {"winners": winners})


def test_searches_and_predictions(wavefolk, answer_to, tunes, demo):
    write_midi(Path("new.mid"), demo[1])
    assert wavefolk("train", "--data", "tunes", "--checkpoint", "tunes.pt").code == 0
    answers = {
        "typed": answer_to("search", "demo", "--notes", TWINKLE, "--top", 3),
        "opening": answer_to("search", "demo", "--notes", TWINKLE, "--top", 3, "--from-start"),
        "folder": answer_to("search", "tunes", "new.mid", "--top", 3),
        "checkpoint": answer_to("search", "tunes.pt", "new.mid", "--top", 3),
        "predict": answer_to("predict", "tunes.pt", "new.mid", "--top", 3),
    }
    assert_frozen("search", answers)


def test_families(answer_to, tunes):
    found = answer_to("discover", "tunes", "--ignore-labels")
    assert_frozen("families", {"discover": found, "audit": answer_to("audit", "demo")})


def test_sound(wavefolk, answer_to):
    Path("box").mkdir()
    assert wavefolk("synthesise", "box/hum.wav").code == 0
    assert wavefolk("synthesise", "tape.wav", "--tape").code == 0
    assert wavefolk("transcribe", "box/hum.wav", "-o", "hum.abc", "--collection", "demo").code == 0
    (timeline,) = answer_to("timeline", "demo", "tape.wav")
    stretches = [
        {key: stretch[key] for key in ("start", "end", "kind", "id", "weak", "score")}
        for stretch in timeline["stretches"]
    ]
    answers = {
        "hum": answer_to("search", "demo", "box/hum.wav", "--top", 3),
        "box": answer_to("search", "box", "--notes", TWINKLE),
        "transcription": Path("hum.abc").read_text(encoding="utf-8"),
        "timeline": stretches,
    }
    assert_frozen("sound", answers, tolerance=2e-3)  # the pitch tracker rounds by processor


def test_notes_of_the_sample_files():
    read = {}
    for folder in ("midi", "notation", "scholarly", "scores", "zips"):
        for file in sorted((FIXTURES / "cases" / folder).iterdir()):
            try:
                melodies = read_melodies(file)
            except WavefolkError:
                continue
            notation = [(m.id, m.title, m.metre, m.key, m.signs, m.record) for m in melodies]
            notes = [(notes_of(melody), melody.fingerprint) for melody in melodies]
            read[f"{folder}/{file.name}"] = digest([notation, notes])
    assert len(read) > 40
    assert_frozen("notes", read)


def test_the_fingerprint_that_results_store(demo):
    assert_frozen("fingerprint", {"demo": demo.fingerprint})
