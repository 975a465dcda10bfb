"""The GPUs of a sweep's workers. ``test_evaluate.py`` tries them through the real launchers."""

import os

import pytest
import torch
from filelock import FileLock
from omegaconf import OmegaConf

from tests.helpers import read_json
from wavefolk_torch.cli import gpus
from wavefolk_torch.cli.gpus import VISIBLE, offering_gpus, take_gpus
from wavefolk_torch.cli.settings import Settings


@pytest.mark.parametrize(
    ("launcher", "given", "wanted", "spread", "seen"),
    [
        ("LocalLauncher", "2,3", None, False, "2,3"),
        ("LocalLauncher", "GPU-b, GPU-a", 1, False, "GPU-b"),
        ("LocalLauncher", "2,3", 0, True, ""),
        ("LocalLauncher", "2,3,4", 2, True, "3"),
        ("LocalLauncher", None, None, False, "0,1,2"),
        ("JoblibLauncher", "", None, True, ""),
        ("SlurmLauncher", "2,3", 1, True, "the launcher's"),
    ],
)
def test_a_worker_sees_the_given_gpus(monkeypatch, launcher, given, wanted, spread, seen):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 3)
    monkeypatch.setattr(gpus, "_claim", lambda names, _: (names[-1], None))
    monkeypatch.setenv(VISIBLE, given or "")
    if given is None:
        del os.environ[VISIBLE]
    settings = {"_target_": launcher, "gpus_per_node": wanted}
    runtime = OmegaConf.create({"launcher": settings, "job": {"env_set": {}}})
    with offering_gpus(runtime):
        os.environ[VISIBLE] = "the launcher's"
        take_gpus(runtime, spread)
        assert os.environ[VISIBLE] == seen
    assert launcher == "SlurmLauncher" or os.environ.get(VISIBLE) == given


def test_a_worker_keeps_the_gpu_that_had_the_fewest_living_workers(tmp_path):
    for ended in ("1.3", "1.4"):
        (tmp_path / ended).touch()
    with FileLock(tmp_path / "0.1"), FileLock(tmp_path / "2.2"):
        assert gpus._claim(("a", "b", "c"), tmp_path)[0] == "b"
    assert gpus._claim(("a", "b", "c"), tmp_path)[0] == "b"


def test_spreading_without_workers_warns_and_changes_nothing(wavefolk, tunes):
    run = wavefolk("evaluate", "--data", tunes, "spread_gpus=true", "report=false")
    assert run.code == 0
    assert "spread_gpus has no effect" in run.err


def test_a_job_on_cuda_records_the_gpus_that_it_saw(wavefolk, tunes, monkeypatch):
    record = Settings.record

    def record_as_if_on_cuda(settings, *arguments):
        settings.device = torch.device("cuda")
        return record(settings, *arguments)

    monkeypatch.setattr(Settings, "record", record_as_if_on_cuda)
    monkeypatch.setenv(VISIBLE, "MIG-5c89")
    assert wavefolk("evaluate", "--data", tunes, "report=false", "hydra.run.dir=job").code == 0
    assert read_json("job/metrics.json")["visible_gpus"] == "MIG-5c89"


def test_spreading_without_a_gpu_is_refused_once_before_any_job(wavefolk, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    words = ["-m", "scale=0,1", "hydra/launcher=processes", "spread_gpus=true", "hydra.sweep.dir=s"]
    run = wavefolk("evaluate", *words)
    assert (run.code, run.err) == (1, "error: spread_gpus=true: torch finds no CUDA device\n")
    assert not os.path.exists("s")


@pytest.mark.parametrize(
    ("launcher", "found", "said"),
    [
        ("LocalLauncher", 0, "no CUDA device"),
        ("LocalLauncher", 1, "only 1"),
        ("LocalLauncher", 2, None),
        ("SlurmLauncher", 0, None),  # a login node has no GPU
    ],
)
def test_asking_for_missing_gpus_warns(monkeypatch, capsys, launcher, found, said):
    monkeypatch.setattr("torch.cuda.device_count", lambda: found)
    settings = {"_target_": launcher, "gpus_per_node": 2}
    gpus.check_gpu_request(OmegaConf.create({"launcher": settings, "job": {"env_set": {}}}), False)
    err = capsys.readouterr().err
    assert f"gpus_per_node=2: torch finds {said}" in err if said else not err


def test_a_job_says_once_that_it_takes_a_gpu(monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    job = object.__new__(Settings)
    job._values, job.number, job.device = {"device": "auto"}, 3, torch.device("cpu")
    for notes in (10, 10**9, 10**9):
        job.choose_device(notes)
    assert capsys.readouterr().err == "job 3 runs on the GPU (cuda)\n"
