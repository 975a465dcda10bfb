"""Tables compare like with like, and errors can be studied."""

import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import FIXTURES, notes_of, read_csv, read_json
from wavefolk_torch import DataError, PaperModel, PassagesModel, compare_models, evaluate
from wavefolk_torch.evaluation.metrics import first_relatives
from wavefolk_torch.io.text import interval_text
from wavefolk_torch.model import ExpandedScores, Scores
from wavefolk_torch.report.jobs import read_job
from wavefolk_torch.report.mistakes import read_confusions

SWEEP = ["evaluate", "-m", "report=false", "hydra.sweep.dir=s"]


def scores_in(run):
    (found,) = json.loads(run.out)["comparisons"]
    return {(row["model"], row["measure"]): row for row in found["scores"]}


def test_a_job_has_one_interval_and_one_without_expansion_is_set_beside_it(wavefolk, demo):
    swept = wavefolk(*SWEEP, "model=paper,passages")
    scores, latex = scores_in(wavefolk("compare", "s", "--json")), Path("s/results.tex").read_text()
    for job, name in enumerate(("paper", "passages")):
        for measure in ("accuracy", "map"):
            interval = read_json(f"s/{job}/metrics.json")[f"{measure}_interval"]
            assert interval == pytest.approx(
                [scores[name, measure][end] for end in ("low", "high")]
            )
            assert interval_text(interval) in latex
    assert all(rule in latex for rule in (r"\toprule", r"\midrule", r"\bottomrule"))

    plain = evaluate(PassagesModel(expansion=0), demo).metrics["map"]
    assert scores["passages", "map_without_expansion"]["mean"] == pytest.approx(plain)
    assert scores["passages", "map"]["mean"] != pytest.approx(plain)
    assert [row["expansion"] for row in read_csv("s/results.csv")] == ["8", "0"]
    for table in (swept.out, latex, wavefolk("compare", "s", "--markdown").out):
        assert "MAP without expansion" in table
        assert f"{plain:.4f}" in table
    assert "without" not in wavefolk("compare", "s/1", "s/1").out

    assert wavefolk("compare", "s", "-o", "gain.svg").code == 0
    assert "difference in MAP without expansion" in Path("gain.svg").read_text(encoding="utf-8")
    assert "--overwrite" in wavefolk("compare", "s", "-o", "gain.svg").err


@dataclass
class Expanding:
    """Ranks by length. Its "expansion" turns the ranking upside down."""

    tells: bool
    expansion: int = 1

    def searching(self, **settings):
        return replace(self, **settings)

    def fit(self, references, device):
        self.lengths = np.array([len(melody) for melody in references])

    def score(self, queries):
        before = -abs(np.array([[len(query)] for query in queries]) - self.lengths)
        after = -before if self.expansion else before
        return ExpandedScores(after, unexpanded=before) if self.tells else Scores(after)


@pytest.mark.parametrize("model", [Expanding(tells=True), Expanding(tells=False), PaperModel()])
def test_the_map_without_expansion_is_that_of_a_run_without(demo, model):
    expanded = evaluate(model, demo, expansion=3, keep_similarity="before_expansion")
    plain = evaluate(model, demo, expansion=0, keep_similarity=True)
    assert expanded.precision_without_expansion == plain.average_precision
    assert expanded.average_precision != plain.average_precision
    np.testing.assert_array_equal(expanded.similarity, plain.similarity)


@pytest.mark.parametrize("tasks", ["protocol=leave_one_out,leave_group_out", "folds=null,2"])
def test_an_easier_task_is_not_set_against_a_harder_one(wavefolk, tasks):
    wavefolk(*SWEEP, tasks, "scale=1,4")
    run = wavefolk("compare", "s/0", "s/3")
    assert (run.code, run.out, "cannot be compared" in run.err) == (1, "", True)
    found = json.loads(wavefolk("compare", "s", "--json").out)["comparisons"]
    assert [len(one["jobs"]) for one in found] == [2, 2]
    assert found[0]["protocol"] != found[1]["protocol"]


def test_nor_is_it_from_python(demo):
    protocols = "leave_one_out", "leave_group_out"
    with pytest.raises(DataError, match="cannot be compared"):
        compare_models({name: evaluate(PaperModel(), demo, protocol=name) for name in protocols})


def test_an_old_job_gets_the_interval_by_family(wavefolk):
    shutil.copytree(FIXTURES / "format1-results", "old/0")
    shutil.copytree(FIXTURES / "format2-results", "old/1")
    stored = Path("old/0/metrics.json").read_bytes()
    row = scores_in(wavefolk("compare", "old", "--json"))["paper expansion=0 scale=1", "accuracy"]
    assert wavefolk("report", "old").code == 0
    for file in ("results.tex", "report.html"):
        text = Path("old", file).read_text(encoding="utf-8")
        assert interval_text((row["low"], row["high"])) in text
        assert interval_text(json.loads(stored)["accuracy_interval"]) not in text
    assert Path("old/0/metrics.json").read_bytes() == stored
    newer = read_job(Path("old/1"))
    assert np.mean(newer.precision_without_expansion) == pytest.approx(
        newer.metrics["map_without_expansion"]
    )
    assert read_confusions(newer.folder)


def test_ties_do_not_flatter_the_rank_of_the_first_relative():
    similarity = np.array([[0.9, 0.5, 0.5, 0.5, 0.1], [0.9, 0.5, 0.2, 0.5, 0.1]])
    is_relative = np.array([[0, 1, 0, 1, 0], [1, 0, 0, 0, 1]], dtype=bool)
    assert np.array(first_relatives(similarity, is_relative)).tolist() == [[1, 0], [3, 1]]


@pytest.mark.usefixtures("one_thread")
def test_a_networks_errors_can_be_studied_under_its_one_name(wavefolk, demo):
    words = ["model=paper,embedding", "model.encoder._target_=wavefolk_torch.GRUEncoder", "folds=2"]
    words += ["model.epochs=2", "model.steps=1", "model.batch=4", "protocol=leave_group_out"]
    run = wavefolk("evaluate", "-m", *words, "export_similarity=true", "hydra.sweep.dir=s")
    for table in (
        run.out.partition("corpus:")[2],
        Path("s/results.md").read_text("utf-8"),
        wavefolk("compare", "s").out,
    ):
        assert "GRUEncoder" in table
        assert not any(other in table for other in ("embedding", "wavefolk_torch"))
    assert {row["model"] for row in read_csv("s/results.csv")} == {"paper", "GRUEncoder"}
    page = Path("s/report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Learning curves", "The worst confusions"))

    with np.load("s/1/similarity.npz") as exported:
        ids, similarity = exported["ids"].tolist(), exported["similarity"]
    rows = read_csv("s/1/nearest.csv")
    assert [row["id"] for row in rows] == ids
    for query, row in enumerate(rows):
        order = np.argsort(-similarity[query])  # the absent, which have NaN, come last
        assert [row[f"nearest_{rank}"] for rank in range(1, 6)] == [ids[i] for i in order[:5]]
        assert float(row["score_1"]) == pytest.approx(similarity[query, order[0]], abs=1e-6)
        place = [demo[i].family for i in order].index(row["family"])
        assert (row["first_relative"], int(row["first_relative_rank"])) == (
            ids[order[place]],
            place + 1,
        )
    worst = read_confusions(Path("s/1"))[0]
    assert worst.first_relative_rank == max(int(row["first_relative_rank"]) for row in rows)
    assert notes_of(worst.query) == notes_of(demo[ids.index(worst.query.id)])
