"""Painters draw what the caller would, and their loss costs only time."""

from pathlib import Path

from wavefolk_torch.report import painters
from wavefolk_torch.report.jobs import read_job
from wavefolk_torch.report.mistakes import read_confusions


def test_a_painter_gives_the_callers_picture_and_a_dead_one_is_stood_in_for(
    wavefolk, tunes, monkeypatch
):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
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
