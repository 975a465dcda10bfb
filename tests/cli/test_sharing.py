"""The jobs of a sweep share work, and write what each would have written alone."""

from pathlib import Path

import numpy as np
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from omegaconf import OmegaConf

from tests.helpers import read_json
from wavefolk_torch.cli import composing, launch
from wavefolk_torch.ops import sharing
from wavefolk_torch.paper import segment_index


def test_a_sweep_searches_once_for_all_k_and_writes_the_same(wavefolk, tunes, monkeypatch):
    searches, search = [], segment_index.nearest
    monkeypatch.setattr(segment_index, "nearest", lambda *a: searches.append(1) or search(*a))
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
        for name in ("predictions.csv", "average_precision.csv", "results.csv"):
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


def test_jobs_are_composed_as_hydra_would(wavefolk, monkeypatch):
    compose, compositions, jobs = composing._compose, [], []
    monkeypatch.setattr(composing, "_compose", lambda *a: compositions.append(1) or compose(*a))

    def count(_):
        jobs.append(1)

    def load_both(self, batch):
        loader = self.hydra_context.config_loader
        for overrides in map(list, batch):
            ours = ConfigLoaderImpl.load_sweep_config(loader, self.config, overrides)
            theirs = compose(loader, self.config, overrides)
            assert OmegaConf.to_container(ours) == OmegaConf.to_container(theirs)
            assert ours.hydra.sweep.dir == theirs.hydra.sweep.dir
            assert ours.model == theirs.model

    monkeypatch.setattr("hydra.plugins.sweeper.Sweeper.validate_batch_is_legal", load_both)
    monkeypatch.setattr(launch, "_run_job", count)
    words = ["seed=1,3", "model=paper,multiscale", "experiment=paper", "vote=shared", "+mine=1"]
    wavefolk("evaluate", "-m", *words, "model.rate=${seed}", "+hydra.job.env_set.A=1")
    assert (len(jobs), len(compositions)) == (4, 2)
