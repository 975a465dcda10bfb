"""The jobs of a sweep share work, and write what each would have written alone."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from tests.helpers import read_json
from wavefolk_torch.cli import launch
from wavefolk_torch.ops import sharing
from wavefolk_torch.paper import models


def test_a_sweep_searches_once_for_all_k_and_writes_the_same(wavefolk, tunes, monkeypatch):
    searches, search = [], models.nearest
    monkeypatch.setattr(models, "nearest", lambda *a: searches.append(1) or search(*a))
    words = ["-m", "k=1,4", "metric=cityblock,euclidean", "vote=shared,majority", "report=false"]
    words += ["export_similarity=true", "--data", tunes]
    assert wavefolk("evaluate", *words, "hydra.sweep.dir=shared").code == 0
    assert (len(searches), sharing.kept_bytes()) == (2, 0)
    monkeypatch.setattr(sharing, "MAX_BYTES", 0)
    assert wavefolk("evaluate", *words, "hydra.sweep.dir=alone").code == 0
    assert len(searches) == 2 + 8
    for job in map(str, range(8)):
        ours, theirs = Path("shared", job), Path("alone", job)
        assert read_json(ours / "metrics.json") == read_json(theirs / "metrics.json")
        for name in ("predictions.csv", "average_precision.csv", "results.csv", "nearest.csv"):
            assert (ours / name).read_bytes() == (theirs / name).read_bytes()
        with np.load(ours / "similarity.npz") as a, np.load(theirs / "similarity.npz") as b:
            np.testing.assert_array_equal(a["similarity"], b["similarity"])


def test_what_is_kept_is_bounded_and_the_stalest_goes_first(monkeypatch):
    monkeypatch.setattr(sharing, "MAX_BYTES", 2000)
    computed = []

    def fetch(key):
        sharing.shared(key, lambda: computed.append(key) or {"nested": [np.zeros(100)]})
        assert sharing.kept_bytes() <= 2000

    with sharing.sharing():
        for key in "abacab":
            fetch(key)
    fetch("a")
    sharing.forget()
    assert "".join(computed) == "abcba"


@pytest.mark.parametrize(
    "hydra_words",
    [
        ["+hydra.job.env_set.A=1"],
        [
            "hydra.sweep.subdir=${hydra.job.override_dirname}",
            "hydra.job.config.override_dirname.exclude_keys=[model.rate,experiment]",
            "hydra.job.config.override_dirname.kv_sep=_",
            "hydra.sweeper.max_batch_size=3",
        ],
    ],
)
def test_our_sweeper_composes_the_jobs_that_hydra_s_own_does(wavefolk, monkeypatch, hydra_words):
    compose, compositions, jobs = ConfigLoaderImpl.load_sweep_config, [], []

    def count(*args, **keywords):
        compositions.append(1)
        return compose(*args, **keywords)

    def note(config):
        hydra = OmegaConf.to_container(HydraConfig.get())
        del hydra["sweeper"]["_target_"], hydra["runtime"]["choices"]["hydra/sweeper"]
        del hydra["overrides"]["hydra"]
        jobs.append((OmegaConf.to_container(config), hydra))

    monkeypatch.setattr(ConfigLoaderImpl, "load_sweep_config", count)
    monkeypatch.setattr(launch, "run_job", note)
    words = ["seed=1,3", "model=paper,multiscale", "experiment=paper", "vote=shared", "+mine=1"]
    words += ["model.rate=${seed}", "hydra.sweep.dir=sweep", *hydra_words]
    wavefolk("evaluate", "-m", *words)
    assert (len(jobs), len(compositions)) == (4, 2)
    assert Path("sweep/multirun.yaml").exists()
    wavefolk("evaluate", "-m", *words, "hydra/sweeper=basic")
    assert (len(jobs), len(compositions)) == (8, 2 + 8)
    assert jobs[:4] == jobs[4:]


def test_the_wheel_brings_the_sweeper(installed, tmp_path):
    words = ["evaluate", "-m", "k=1,2", "report=false", "hydra.sweep.dir=sweep"]
    run = subprocess.run(
        [sys.executable, "-m", "wavefolk_torch", *words],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(installed)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    assert (installed / "hydra_plugins/wavefolk_sweeper.py").exists()
    assert "WavefolkSweeper" in (tmp_path / "sweep/multirun.yaml").read_text()
