"""Painters draw what the caller would, and their loss costs only time."""

import sys
from pathlib import Path

import pytest

from wavefolk_torch.report import painters
from wavefolk_torch.report.jobs import read_job
from wavefolk_torch.report.mistakes import read_confusions


def test_a_painter_gives_the_callers_picture_and_a_dead_one_is_stood_in_for(
    wavefolk, tunes, monkeypatch
):
    monkeypatch.setattr(painters, "_cores", lambda: 2)
    painters.start_painter()
    painters.start_painter()
    started = [*painters._waiting]
    started[0].kill()
    assert wavefolk("evaluate", "--data", tunes, "report=false", "hydra.run.dir=run").code == 0
    report = [read_job(Path("run"))], read_confusions(Path("run"))

    drawn = sorted(painters.pictures_of(*report))
    assert started[1].returncode == 0
    assert [one.name for one in drawn] == ["confused-tunes", "confusion"]
    assert all(b"/FontFile2" in one.pdf for one in drawn)  # TrueType, as publishers want
    here = sorted(painters.pictures_of(*report))
    assert [one._replace(pdf=None) for one in drawn] == [one._replace(pdf=None) for one in here]


def test_a_painter_that_prints_is_stood_in_for(monkeypatch):
    monkeypatch.setattr(painters, "_cores", lambda: 2)
    monkeypatch.setattr(painters, "_PROGRAM", "print('conda\\\\nis ready')")  # pickle would import
    monkeypatch.setattr(painters, "_draw", lambda *_: ["drawn here"])
    painters.start_painter()
    assert painters.pictures_of([], []) == ["drawn here"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux binds a process to cores")
def test_a_process_that_is_bound_to_one_core_starts_no_painter(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {3})
    painters.start_painter()
    assert painters._waiting == []
