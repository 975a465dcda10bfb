"""``wavefolk timeline``, on the tape that ``wavefolk synthesise`` writes."""

import json
from pathlib import Path

import pytest

from wavefolk_torch.archive.timeline import Stretch, Timeline, timeline_csv, timeline_labels
from wavefolk_torch.datasets.sounds import demo_tape
from wavefolk_torch.io.text import parse_csv


@pytest.fixture(scope="module")
def tape():
    return demo_tape()


def test_a_newcomers_first_timeline(wavefolk, tape):
    assert "Greensleeves" in wavefolk("synthesise", "tape.wav", "--tape").err
    run = wavefolk("timeline", "demo", "tape.wav", "--json", "-o", "a.csv", "--audacity", "a.txt")
    (found,) = json.loads(run.out)
    for item in tape[1]:
        middle = (item.start + item.end) / 2
        (stretch,) = (s for s in found["stretches"] if s["start"] <= middle < s["end"])
        assert (stretch["kind"], stretch["family"]) == (item.kind, item.family)
        assert stretch["weak"] == (stretch["id"] is None) == (item.kind != "tune")
    starts = pytest.approx([stretch["start"] for stretch in found["stretches"]], abs=1e-3)
    rows = parse_csv(Path("a.csv").read_text("utf-8-sig"))
    labels = Path("a.txt").read_text("utf-8").splitlines()
    assert [float(row["start"]) for row in rows] == starts
    assert [float(label.split("\t")[0]) for label in labels] == starts


def test_one_bad_tape_costs_no_other(wavefolk, tape):
    Path("box/side b").mkdir(parents=True)
    Path("box/a.wav").write_bytes(tape[0][:900_000])
    Path("box/b.mp3").write_bytes(b"junk")
    Path("box/notes.txt").write_text("recorded in the kitchen")
    Path("box/side b/a.wav").write_bytes(tape[0])
    words = ("timeline", "demo", "box", "--start", "0:10", "--end", 32)
    run = wavefolk(*words, "--audacity", "labels")
    assert (run.code, run.out.count("Greensleeves"), run.out.count("0:10")) == (1, 2, 2)
    assert "b.mp3: its content is not a recording" in run.err
    assert "a.wav: the recording is cut off at 0:28" in run.err
    assert len(list(Path("labels").iterdir())) == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["a.wav", "--audacity", "a.wav"], "expected a folder, or a .txt file"),
        (["a.wav", "b.wav", "--audacity", "a.txt"], "for one tape"),
        (["a.wav", "-o", "a.wav"], ".csv, .json"),
        (["a.wav", "--start", 9, "--end", 3], "must come after the start"),
        (["c.wav"], "no such file"),
        (["empty"], "holds no recordings"),
    ],
)
def test_what_can_be_refused_is_refused_before_any_work(wavefolk, words, cause):
    Path("empty").mkdir()
    for name in ("a.wav", "b.wav"):
        Path(name).write_bytes(b"tape")
    run = wavefolk("timeline", "no collection", *words)
    assert (run.code, cause in run.err, Path("a.wav").read_bytes()) == (1, True, b"tape"), run.err


def test_a_title_stays_text():
    stretch = Stretch(start=1, end=2, kind="tune", weak=True, id="a", title="=1\t2\n3")
    found = Timeline(id="tape", file="tape.wav", seconds=2, stretches=[stretch], notices=[])
    assert timeline_labels(found) == "1.000000\t2.000000\t=1\\t2\\n3 (a) [weak]\n"
    assert ",'=1\\t2\\n3," in timeline_csv([found])
