"""The GPUs of a sweep's workers. ``test_evaluate.py`` tries them through the real launchers."""

import os

import pytest
from filelock import FileLock
from omegaconf import OmegaConf

from wavefolk_torch.cli import gpus
from wavefolk_torch.cli.gpus import VISIBLE, offering_gpus, take_gpus


@pytest.mark.parametrize(
    ("launcher", "given", "wanted", "spread", "seen"),
    [
        ("LocalLauncher", "2,3", None, False, "2,3"),
        ("LocalLauncher", "GPU-b, GPU-a", 1, False, "GPU-b"),
        ("LocalLauncher", "2,3", 0, True, ""),
        ("LocalLauncher", None, None, False, "0,1,2"),
        ("JoblibLauncher", "", None, True, ""),
        ("SlurmLauncher", "2,3", 1, True, "the launcher's"),
    ],
)
def test_a_worker_sees_the_given_gpus(monkeypatch, launcher, given, wanted, spread, seen):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 3)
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
