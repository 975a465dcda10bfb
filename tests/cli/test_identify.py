"""train, predict, inspect and segment."""

import csv
import io
import json
import shutil
from pathlib import Path

import pytest

from tests.helpers import read_csv, write_midi
from wavefolk_torch import AlignmentModel, Classifier, PaperModel, inspect_melody


@pytest.fixture
def new(wavefolk, tunes, demo):
    """A new tune, and tunes.pt, whose source files are gone."""
    assert wavefolk("train", "--data", tunes, "--checkpoint", "tunes.pt").code == 0
    shutil.rmtree(tunes)
    return write_midi(Path("new, [1]=é.mid"), demo[3])


def test_predict_answers_for_the_good_files_and_names_the_bad(wavefolk, new, demo):
    Path("bad.mid").write_text("nonsense")
    run = wavefolk("predict", "tunes.pt", "bad.mid", new, "lost.mid", "--json")
    (answer,) = json.loads(run.out)
    assert (run.code, answer["id"], answer["family"]) == (1, new.stem, demo[1].family)
    assert answer["candidates"][0]["family"] == answer["neighbours"][0]["family"] == demo[1].family
    assert "bad.mid: not a MIDI file" in run.err
    assert "lost.mid: no such file" in run.err
    assert json.loads(wavefolk("predict", "tunes.pt", "bad.mid", "--json").out) == []


def test_predict_as_a_table_and_as_csv(wavefolk, new, demo):
    run = wavefolk("predict", "tunes.pt", new)
    assert (run.code, run.out.splitlines()[0]) == (0, f"{new.stem}: {demo[1].family}")
    rows = list(
        csv.DictReader(io.StringIO(wavefolk("predict", "tunes.pt", new, "--csv", "--top", "2").out))
    )
    assert [(row["id"], row["rank"]) for row in rows] == [(new.stem, "1"), (new.stem, "2")]


@pytest.mark.parametrize("name", ["multiscale", "alignment"])
def test_each_model_trains_predicts_and_evaluates(wavefolk, tunes, demo, name):
    assert wavefolk("train", f"model={name}", "data.path=tunes", "checkpoint=m.pt").code == 0
    assert (
        demo[1].family
        in wavefolk("predict", "m.pt", write_midi(Path("a.mid"), demo[1])).out.splitlines()[0]
    )
    assert name in wavefolk("evaluate", "checkpoint=m.pt", "report=false").out
    assert "k cannot be set" in wavefolk("evaluate", "checkpoint=m.pt", "k=3").err


def test_train_overwrites_neither_other_files_nor_its_own_sweep(wavefolk):
    Path("labels.csv").write_text("precious")
    assert "would be overwritten" in wavefolk("train", "checkpoint=labels.csv").err
    assert wavefolk("train", "-m", "scale=0,1", "checkpoint=same.pt").code == 1
    assert wavefolk("train", "-m", "scale=0,1", "checkpoint=s${scale}.pt").code == 0
    assert [Classifier.load(f"s{scale}.pt").model.scale for scale in (0, 1)] == [0, 1]
    assert Path("labels.csv").read_text() == "precious"


def test_inspect_writes_a_picture(wavefolk, new, demo):
    run = wavefolk("inspect", new)
    assert Path(run.out.strip()).read_bytes().startswith(b"\x89PNG")
    wavefolk("inspect", new, "--checkpoint", "tunes.pt", "--against", demo[8].id, "-o", "a.svg")
    assert demo[8].id in Path("a.svg").read_text(encoding="utf-8")
    assert "--output=.doc" in wavefolk("inspect", new, "-o", "a.doc").err
    assert "has no melody x" in wavefolk("inspect", new, "--id", "x").err


@pytest.mark.parametrize(
    ("model", "kind"), [(PaperModel(), "passage"), (AlignmentModel(), "aligned notes")]
)
def test_inspect_links_a_melody_to_its_nearest(demo, model, kind):
    twin = demo[3].replace(id="twin", pitch=demo[3].pitch + 2)
    found = model.correspond(twin, demo[3])
    assert found.query.tolist() == found.reference.tolist()
    assert found.strength.min() > 0.999
    titles = [axes.get_title() for axes in inspect_melody(twin, Classifier(demo[:16], model)).axes]
    assert any(f"twin above {demo[3].id}" in title and kind in title for title in titles)


def test_segment_scores_and_exports(wavefolk, tunes):
    run = wavefolk("segment", "demo", "--scale", "1", "--threshold", "0.4", "-o", "cuts.csv")
    assert [line.split()[0] for line in run.out.splitlines()] == ["segmentation", "ws", "lbdm"]
    assert sum(int(line.split()[2]) for line in run.out.splitlines()[1:]) == len(
        read_csv("cuts.csv")
    )
    assert "no phrase marks" in wavefolk("segment", tunes).err
