"""The benchmark of speed has a job for all that a user can do, and times no failure."""

import importlib
import inspect
import pkgutil
import re
from types import SimpleNamespace

import pytest
import torch

import benchmarks
import wavefolk_torch
from benchmarks.speed import counts, table
from benchmarks.speed.__main__ import all_jobs, small_one_before
from benchmarks.speed.answers import agree, ranking
from benchmarks.speed.calls import CALLS
from benchmarks.speed.commands import COMMANDS
from benchmarks.speed.jobs import OURS, FailedError, Job, LackingError, Outcome, Run
from benchmarks.speed.kern import as_kern
from benchmarks.speed.routes import ROUTES
from benchmarks.speed.runner import measure
from benchmarks.speed.targets import TARGETS
from wavefolk_torch.cli.main import main

SIDES = [SimpleNamespace(name=name, has_compiled_since=lambda _: False) for name in (OURS, "old")]


def test_every_command_has_a_job(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    offered = set(re.findall(r"(?m)^    (\w+)", capsys.readouterr().out))
    timed = {command.line.split()[0] for command in COMMANDS}
    assert offered - {"serve"} == timed - {"--help"}  # the routes' first job starts the server


def test_every_route_has_a_job():
    pytest.importorskip("flask")
    from wavefolk_torch.web.app import create_app

    offered = {
        f"{method} {rule.rule}"
        for rule in create_app(state=None).url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
    }
    assert offered == {route.name.partition(",")[0] for route in ROUTES}


def test_every_public_function_has_a_job():
    offered = {n for n in wavefolk_torch.__all__ if inspect.isfunction(getattr(wavefolk_torch, n))}
    timed = {re.split(r"\W", call.name)[0] for call in CALLS}
    assert offered - timed == {"timeline_csv", "timeline_labels"}  # they only format a few rows
    assert timed <= set(wavefolk_torch.__all__)


def test_the_jobs_have_names_of_their_own_and_the_targets_name_them():
    keys = [job.key for job in all_jobs()]
    assert len(set(keys)) == len(keys)
    assert {key for target in TARGETS for key in target.jobs} <= set(keys)


@pytest.mark.parametrize(
    ("theirs", "cells"),
    [
        (Run(3.0, ["a"]), ("3.00 s", "2.00", "yes")),
        (Run(3.0, ["b"]), ("3.00 s", "2.00", "NO")),
        (FailedError("broken"), ("failed", "", "")),
        (LackingError("no such command"), ("", "", "")),
    ],
)
def test_a_row_has_a_ratio_only_if_both_sides_did_the_job(theirs, cells):
    def attempt(side, number):
        if side.name == OURS:
            return Run(1.5, ["a"])
        if isinstance(theirs, Exception) and number == 1:  # a good first run must not count
            raise theirs
        return theirs if isinstance(theirs, Run) else Run(0.1, ["a"])

    job = Job("Commands", "search", "large", "", attempt, runs=2)
    row = table.row_of(job, measure(job, SIDES), "old")
    assert row["Time"] == "1.50 s"
    assert (row["At old"], row["Ratio"], row["Same answer"]) == cells


@pytest.mark.parametrize(("old", "verdict"), [([6.0], "yes"), ([5.9], "NO"), ([], "not measured")])
def test_a_target_is_met_only_by_a_measured_gain(old, verdict):
    outcomes = {OURS: Outcome([Run(2.0)]), "old": Outcome(list(map(Run, old)))}
    (row,) = table.target_rows({"Commands: search, the first: large": outcomes})
    assert (row["Target"], row["Met"]) == ("at least 3 times as fast", verdict)


def test_a_figure_without_a_bound_is_shown_and_not_judged():
    outcomes = {OURS: Outcome([Run(0.2)]), "old": Outcome([Run(0.1)])}
    rows = table.target_rows({"Python: Archive.search by a hum: large": outcomes})
    assert [(row["Measured"], row["Met"]) for row in rows] == [
        ("200", "NO"),
        ("0.500 times as fast", ""),
    ]


@pytest.mark.parametrize(
    ("theirs", "is_same"),
    [
        ({"a": 0.901, "b": 0.5, "c": 0.499}, True),
        ({"a": 0.9, "c": 0.5, "d": 0.499}, True),  # a near tie for the last places
        ({"a": 0.8, "b": 0.5, "c": 0.499}, False),
        ({"d": 0.9, "b": 0.5, "c": 0.499}, False),
        ({"b": 0.5, "a": 0.9, "c": 0.499}, False),
        ({"a": 0.9, "b": 0.5}, False),
    ],
)
def test_two_searches_agree_if_their_scores_all_but_do(theirs, is_same):
    assert agree([{"a": 0.9, "b": 0.5, "c": 0.499}], [theirs]) == is_same


def test_a_search_by_sound_is_compared_without_its_scores():
    match = {"id": "a", "score": 0.5, "passages": [{}]}
    assert ranking([match]) == {"a": 0.5}
    assert ranking([match | {"passages": [{"seconds": {}}]}]) == ["a"]


def test_a_large_job_is_warmed_by_its_small_one():
    (job,) = (job for job in all_jobs() if job.key == "Python: discover: large")
    assert small_one_before(job).key == "Python: discover: small"


def test_the_host_waits_to_read_values_and_to_learn_sizes():
    x = torch.arange(4.0)
    reading = (x.sum().item, x.tolist, lambda: x.cpu().numpy(), x.nonzero, lambda: x[x > 1])
    assert [counts.count(work)["waits"] for work in reading] == [1] * 5
    assert counts.count(lambda: (x + 1)[torch.tensor([0])])["waits"] == 0


def test_the_kern_files_hold_the_notes_that_they_were_made_from(tmp_path):
    features = {
        "midipitch": [58, 61, 72, 67, 67],
        "duration_frac": ["1/3", "2/3", "9", "5/4", "3/2"],
        "IOI_frac": ["1/3", "2/3", "9", "2", None],
        "phrase_end": [False, False, True, False, True],
    }
    (tmp_path / "a.krn").write_text(as_kern({"id": "a", "features": features}), encoding="utf-8")
    (melody,) = wavefolk_torch.read_melodies(tmp_path / "a.krn")
    assert melody.pitch.tolist() == features["midipitch"]
    assert melody.onset - melody.onset[0] == pytest.approx([0, 1 / 3, 1, 10, 12])
    assert melody.duration == pytest.approx([1 / 3, 2 / 3, 9, 5 / 4, 3 / 2])
    assert melody.phrase_end.tolist() == features["phrase_end"]


@pytest.mark.parametrize(
    "name", [one.name for one in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
)
def test_every_benchmark_can_be_imported(name):
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name.partition(".")[0] in ("wavefolk_torch", "benchmarks"):
            raise
        pytest.skip(f"{error.name} is not installed")
