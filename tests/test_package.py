"""The package as it is installed, and the examples in its docs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import torch

import wavefolk_torch
from tests.helpers import ROOT, read_json, write_midi


def python_examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_every_public_name_resolves():
    assert all(getattr(wavefolk_torch, name).__name__ == name for name in wavefolk_torch.__all__)


def test_the_wheel_runs_from_any_folder(installed, tmp_path):
    words = [sys.executable, "-m", "wavefolk_torch", "evaluate", "scale=[0,1]", "hydra.run.dir=run"]
    environment = os.environ | {"PYTHONPATH": str(installed)}
    subprocess.run(words, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert str(installed) in (tmp_path / "run/.hydra/hydra.yaml").read_text()
    assert (tmp_path / "run/report.html").exists()


def test_the_documented_model_plugs_in_everywhere(wavefolk, demo):
    Path("my_model.py").write_text(python_examples("docs/python.md")[-1])
    words = ["model=custom", "model._target_=my_model.IntervalModel"]
    assert wavefolk("evaluate", "-m", *words, "+model.span=1,2", "hydra.sweep.dir=sweep").code == 0
    assert read_json("sweep/1/metrics.json")["map"] > 0.3
    assert Path("sweep/report.html").exists()
    assert wavefolk("train", *words, "checkpoint=mine.pt").code == 0
    new = write_midi(Path("new.mid"), demo[0])
    assert "--trust my_model.IntervalModel" in wavefolk("predict", "mine.pt", new).err
    assert (
        demo[0].family
        in wavefolk("predict", "mine.pt", new, "--trust", "my_model.IntervalModel").out
    )


def test_the_documented_python_runs(wavefolk, tunes, demo, capsys):
    write_midi(Path("new.mid"), demo[1])
    names = {}
    for example in python_examples("docs/python.md"):
        with torch.device("cpu"):
            exec(example, names)
    assert demo[1].family in capsys.readouterr().out
    assert Path("new.png").exists()
