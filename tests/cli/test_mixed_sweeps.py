"""Sweeps and comparisons that mix models, training data or tasks keep them apart."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import read_csv, read_json, write_midi
from wavefolk_torch import EmbeddingModel, PaperModel, Scores, SettingError, cross_validate
from wavefolk_torch.report.jobs import Job
from wavefolk_torch.report.tables import validation_caveat

SWEEP = ["evaluate", "-m", "report=false", "hydra.sweep.dir=s"]
MINE = f"model._target_={__name__}.ByLength"
BRIEF = {"epochs": 1, "steps": 1, "batch": 4}
BRIEFLY = [f"model.{key}={value}" for key, value in BRIEF.items()]


@dataclass
class ByLength:
    power: int = 1

    def fit(self, references, device):
        self.lengths = np.array([len(melody) for melody in references])

    def score(self, queries):
        gaps = abs(np.array([[len(query)] for query in queries]) - self.lengths)
        return Scores(-(gaps**self.power))


def test_each_model_of_a_sweep_gets_only_its_own_settings(wavefolk):
    run = wavefolk(*SWEEP, "model=paper,multiscale,custom", MINE, "+model.power=2", "model.k=3")
    assert run.code == 0, run.err
    paper, multiscale, mine = (read_json(f"s/{job}/metrics.json") for job in range(3))
    assert [job["model"] for job in (paper, multiscale, mine)] == [
        "paper",
        "multiscale",
        "ByLength",
    ]
    assert paper["overrides"] == {"report": "False", "model": "paper", "model.k": "3"}
    assert (paper["settings"]["k"], paper["code"]["source_hashes"]) == (3, {})
    assert mine["settings"] == {"power": 2}


def test_a_class_is_refused_in_a_sweep_without_custom(wavefolk):
    run = wavefolk(*SWEEP, "model=paper,passages", MINE)
    assert run.code != 0
    assert "model._target_ is for model=custom" in run.err


@pytest.mark.parametrize(("word", "data"), [("folds=2", "the other folds"), ("train_on=demo",) * 2])
def test_a_model_with_nothing_to_train_is_told_so(wavefolk, word, data):
    assert wavefolk(*SWEEP, "model=paper,custom", MINE, word).code == 0
    assert read_json("s/0/metrics.json")["notices"] == []
    (notice,) = read_json("s/1/metrics.json")["notices"]
    assert f"learns nothing from {data}" in notice
    assert "add a method train_on" in notice


@pytest.mark.usefixtures("one_thread")
def test_a_row_that_was_trained_on_the_test_data_is_marked_everywhere(wavefolk):
    wavefolk("evaluate", "-m", "model=paper,embedding", "train_on=demo", *BRIEFLY, SWEEP[-1])
    mark = "trained on some test melodies and families"
    assert [row["warning"] for row in read_csv("s/results.csv")] == ["", mark]
    tables = [Path("s", name).read_text("utf-8") for name in ("results.tex", "results.md")]
    tables += [wavefolk("compare", "s", flag).out for flag in ("--latex", "--markdown", "--csv")]
    for table in tables:
        rows = [line for line in table.splitlines() if "embedding" in line]
        assert rows
        assert all(mark in row for row in rows)
    assert wavefolk("compare", "s", "--against", "embedding", "-o", "gain.svg").code == 0
    figure = Path("gain.svg").read_text("utf-8")
    assert all(text in figure for text in ("embedding †", f"† {mark}"))
    page = Path("s/report.html").read_text("utf-8")
    assert "Job 1 (embedding): " in page
    assert "That is job 0: <code>paper</code>" in page


def test_each_task_has_a_heading_and_against_takes_the_tables_with_its_row(wavefolk):
    wavefolk(*SWEEP, "model=paper,custom", MINE)
    wavefolk(*SWEEP[:-1], "hydra.sweep.dir=folded", "folds=2", "scale=1,4")
    both = wavefolk("compare", "s", "folded").out.splitlines()
    assert ["folds=2" in line for line in both if line.startswith("corpus:")] == [False, True]
    run = wavefolk("compare", "s", "folded", "--against", "ByLength", "--json")
    (found,) = json.loads(run.out)["comparisons"]
    assert {row["first"] for row in found["differences"]} == {"ByLength"}
    assert all(text in run.err for text in ("left out the table", "folds=2", "paper scale=4"))
    alone = wavefolk("compare", "s/1", "folded", "--against", "ByLength")
    assert (alone.code, "folds=2" in alone.err, "cannot be compared" in alone.err) == (
        1,
        True,
        True,
    )


def test_validation_figures_of_different_data_are_not_offered_for_a_choice():
    def job(name, kind):
        training = {"name": name, "fingerprint": name, "validated_on": kind, "validation_map": 0.5}
        return Job(Path(name), {"training": training}, [], [])

    heap, few, more = job("heap", "variants"), job("few", "families"), job("more", "families")
    assert "(variants of heap; families of few)" in validation_caveat([heap, few])
    assert "cannot be compared" in validation_caveat([few, more])
    assert validation_caveat([few, few]) is None


@pytest.mark.usefixtures("one_thread")
@pytest.mark.filterwarnings("ignore:.*were in the training data")
def test_cross_validate_starts_from_a_checkpoint_as_folds_does(wavefolk, demo):
    words = ["model=embedding", *BRIEFLY]
    wavefolk("train", *words, "seed=1", "--checkpoint", "start.pt")
    wavefolk("evaluate", *words, "folds=2", "init_from=start.pt", "report=false", "hydra.run.dir=j")
    job = read_json("j/metrics.json")
    assert job["overrides"]["init_from"] == "start.pt"
    result = cross_validate(EmbeddingModel(**BRIEF), demo, folds=2, init_from="start.pt")
    assert result.metrics["map"] == pytest.approx(job["map"])
    assert result.metrics["n_melodies_in_training"] == job["n_melodies_in_training"] > 0
    with pytest.raises(SettingError, match="nothing that train_model can train"):
        cross_validate(PaperModel(), demo, folds=2, init_from="start.pt")


@pytest.mark.parametrize(("families", "remark"), [(4, "to bound a difference"), (7, "--against")])
def test_an_interval_that_spans_everything_is_explained(wavefolk, demo, families, remark):
    Path("few").mkdir()
    for i in range(28):
        write_midi(Path(f"few/{i}.mid"), demo[i])
    Path("few.csv").write_text("id,family\n" + "".join(f"{i},f{i % families}\n" for i in range(28)))
    run = wavefolk(*SWEEP, "data.path=few", "data.labels=few.csv", "scale=0,1,2,3")
    assert run.code == 0, run.err
    table = wavefolk("compare", "s").out
    assert "-1.000 to 1.000" in table
    assert f"{families} families are too few" in table
    assert remark in table
