import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import ROOT, needs, write_midi
from wavefolk_torch import demo_corpus, read_corpus
from wavefolk_torch.cli.main import main
from wavefolk_torch.ops.plans import PLANS


@pytest.fixture(autouse=True)
def own_folders(tmp_path_factory, monkeypatch):
    """No test finds, or leaves, a catalogue or a cache in the user's own folders."""
    home = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("WAVEFOLK_HOME", str(home))


@pytest.fixture(autouse=True)
def loops_must_load(monkeypatch):
    """Without its loop, a test that holds it equal to the tensor code could not fail."""

    def fail(error):
        pytest.fail(f"a compiled loop cannot be loaded: {error!r}")

    monkeypatch.setattr("wavefolk_torch.ops.compiled._fall_back", fail)


@pytest.fixture
def one_thread():
    """Keeps all work on this thread, and restores the count of threads afterwards."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def with_plan(monkeypatch):
    """A function that makes the CPU follow a plan, with some of its sizes changed."""

    def follow(name, **changes):
        monkeypatch.setenv("WAVEFOLK_PLAN", name)
        monkeypatch.setitem(PLANS, name, replace(PLANS[name], **changes))

    return follow


@pytest.fixture(params=PLANS)
def _both_plans(request, with_plan):
    """A CPU's compiled loops, and a GPU's tensors."""
    with_plan(request.param, **({"small_job_cells": 0} if request.param == "cpu" else {}))


@pytest.fixture(scope="session")
def data():
    """A function from a name under WAVEFOLK_DATA_DIR to its path."""
    root = os.environ.get("WAVEFOLK_DATA_DIR")

    def find(name):
        needs(root and Path(root, name).exists(), f"{name} under WAVEFOLK_DATA_DIR")
        return Path(root, name).resolve()

    return find


@pytest.fixture(scope="session")
def ann(data):
    return read_corpus(data("MTC-ANN-2.0.1"))


@pytest.fixture(scope="session")
def ann_features(data):
    return read_corpus(data("MTC-ANN-2.0.1_sequences-1.0.jsonl.gz"))


@pytest.fixture(scope="session")
def dev(data):
    return read_corpus(data("mtc-fs-inst/dev.jsonl.gz"))


@pytest.fixture(scope="session")
def demo():
    return demo_corpus()


@pytest.fixture
def tunes(tmp_path, demo):
    """Four families of four MIDI files, one subfolder each."""
    for melody in demo[:32:2]:
        write_midi(tmp_path / "tunes" / melody.family / f"{melody.id}.mid", melody)
    return tmp_path / "tunes"


@pytest.fixture
def wavefolk(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """A folder into which the built wheel is unpacked."""
    tmp_path = tmp_path_factory.mktemp("wheel")
    shutil.copytree(
        ROOT,
        tmp_path / "source",
        ignore=shutil.ignore_patterns(".*", "outputs", "multirun", "*.egg-info", "build"),
    )
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run(
        [sys.executable, "-c", build], cwd=tmp_path / "source", check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    return tmp_path / "site"
