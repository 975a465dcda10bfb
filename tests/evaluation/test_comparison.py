import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import FIXTURES, read_csv, read_json
from wavefolk_torch import PaperModel, PassagesModel, evaluate
from wavefolk_torch.evaluation import comparison, intervals
from wavefolk_torch.evaluation.comparison import Outcomes, compare_runs, holm
from wavefolk_torch.report.markup import latex_table, markdown_table


def run_of(values, families):
    queries = [(str(i), str(family)) for i, family in enumerate(families)]
    return Outcomes(dict.fromkeys(queries, True), dict(zip(queries, values, strict=True)))


def map_differences(values, families, against=None):
    runs = {str(i): [run_of(row, families)] for i, row in enumerate(values)}
    return [row for row in compare_runs(runs, against).differences if row["measure"] == "map"]


def test_the_p_value_is_no_less_than_that_of_swapping_whole_families():
    families = np.repeat(np.arange(8), np.arange(2, 10))
    first, second = np.random.default_rng(1).random((2, len(families))) * [[1], [0.8]]
    totals = np.bincount(families, weights=first - second)
    swapped = np.array(list(product([1, -1], repeat=8))) @ totals
    exact = np.mean(np.abs(swapped) >= abs(totals.sum()) - 1e-12)
    (row,) = map_differences([first, second], families)
    assert 0.01 < exact < 0.9
    assert exact - 0.015 < row["p"] < exact + 0.06
    assert row["difference"] == pytest.approx(np.mean(first - second))


def test_intervals_cover_as_often_as_they_claim(monkeypatch):
    """Four equally good models, which each find some families easier than others do."""
    monkeypatch.setattr(intervals, "RESAMPLES", 2000)
    monkeypatch.setattr(comparison, "_RESAMPLES_PER_PAIR", 0)
    random, single, together, false_alarms = np.random.default_rng(0), [], [], []
    for _ in range(200):
        families = np.repeat(np.arange(20), random.integers(2, 12, 20))
        values = random.beta(4, 2, (4, 20))[:, families] * random.uniform(0.8, 1, len(families))
        rows = map_differences(values, families)
        single += [row["low"] <= 0 <= row["high"] for row in rows]
        together.append(all(row["corrected_low"] <= 0 <= row["corrected_high"] for row in rows))
        false_alarms.append(any(row["corrected_p"] < 0.05 for row in rows))
    assert 0.925 < np.mean(single) < 0.98
    assert np.mean(together) > 0.92
    assert np.mean(false_alarms) < 0.08


def test_equal_models_and_few_families_prove_nothing():
    values, families = np.linspace(0.5, 1, 40), np.arange(40) // 2
    (row,) = map_differences([values, values], families)
    assert (row["low"], row["high"], row["p"]) == (0, 0, 1)
    (row,) = map_differences([values, values - 0.4], families // 5)
    assert row["p"] > 0.1
    assert row["low"] < 0


def test_holms_correction():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_a_sweep_is_compared_with_its_seeds_in_one_row(wavefolk):
    words = ["-m", "scale=1,5", "seed=0,1", "vote=majority", "k=2", "report=false"]
    swept = wavefolk("evaluate", *words, "hydra.sweep.dir=s")
    jobs = [read_json(f"s/{job}/metrics.json") for job in range(4)]
    precision = [float(row["average_precision"]) for row in read_csv("s/2/average_precision.csv")]
    assert np.mean(precision) == pytest.approx(jobs[2]["map"])
    accuracies = [job["accuracy"] for job in jobs[2:]]
    mean, spread = np.mean(accuracies), np.std(accuracies, ddof=1)
    assert f"{mean:.4f} ± {spread:.4f}" in swept.out
    last = read_csv("s/results.csv")[-1]
    assert (last["model"], last["seeds"]) == ("paper", "2")
    assert float(last["accuracy_sd"]) == pytest.approx(spread)
    assert float(last["map"]) == pytest.approx(jobs[2]["map"])
    assert len(Path("s/results.md").read_text(encoding="utf-8").splitlines()) == 4

    (found,) = json.loads(wavefolk("compare", "s", "--json").out)["comparisons"]
    assert {name: len(jobs) for name, jobs in found["jobs"].items()} == {
        "paper scale=1": 2,
        "paper scale=5": 2,
    }
    ranking = found["differences"][1]
    assert ranking["difference"] == pytest.approx(jobs[0]["map"] - jobs[2]["map"])
    assert 0 < ranking["low"] < ranking["difference"] < ranking["high"]
    assert "-0." in wavefolk("compare", "s", "--against", "s/3", "--csv").out
    assert "paper scale=1, paper scale=5" in wavefolk("compare", "s", "--against", "x").err

    # The same settings and seed with other answers are another experiment, not another seed.
    shutil.copytree("s/2", "edited")
    Path("edited/metrics.json").write_text(json.dumps(jobs[2] | {"map": 0.1}))
    assert "paper (edited)" in wavefolk("compare", "s/2", "edited", "--markdown").out


def test_results_of_an_earlier_release_are_compared_in_accuracy(wavefolk):
    run = wavefolk("compare", FIXTURES / "format1-results", FIXTURES / "format1-results")
    assert run.code == 0
    assert run.out.endswith("queries: p = 1\n")
    assert "run it again for MAP" in run.err


def test_text_stays_text_in_latex_and_markdown():
    rows = [{"model": "[a]_b & 5% | \\x", "MAP": "-0.1 to -0.05"}]
    assert r"{[}a{]}\_b \& 5\% \textbar{} \textbackslash{}x & $-$0.1 to $-$0.05" in latex_table(
        rows
    )
    assert markdown_table(rows).endswith(r"| \[a\]\_b \& 5% \| \\x | -0.1 to -0.05 |")


@pytest.mark.parametrize("kind", [PassagesModel, PaperModel])
def test_similarities_can_be_kept_as_they_were_before_expansion(demo, kind):
    model, some = kind(), demo[:40:2]
    before, after, plain = (
        evaluate(model, some, keep_similarity=keep, expansion=expansion)
        for keep, expansion in [("before_expansion", 3), (True, 3), (True, 0)]
    )
    np.testing.assert_array_equal(before.similarity, plain.similarity)
    assert not np.array_equal(before.similarity, after.similarity, equal_nan=True)
    assert before.metrics == after.metrics
