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
