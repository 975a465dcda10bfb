"""What differs on Windows and macOS, tried from here."""

import csv
import io
import ntpath
import os
import subprocess
import sys
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from tests.helpers import tune, write_midi
from wavefolk_torch import Classifier
from wavefolk_torch.cli.launch import quote_paths
from wavefolk_torch.io import sources as paths

PATHS = [str(PureWindowsPath(p)) for p in ("C:/tunes/(old)", "//server/share/new", "tunes/één")]


def parsed(*words):
    overrides = [word for word in quote_paths(words) if word != "-m"]
    return OverridesParser.create().parse_overrides(overrides)[0]


@pytest.mark.parametrize("path", [*PATHS, "D:\\tunes\\"])
def test_backslashes_survive_hydra(path):
    for words in (["--data", path], [f"data.path={path}"], [f"hydra.run.dir={path}"]):
        assert parsed(*words).value() == path


def test_and_in_lists_and_sweeps():
    assert parsed(f"data.path=[{','.join(PATHS)}]").value() == PATHS
    assert [p.text for p in parsed("-m", f"data.path={','.join(PATHS)}").sweep_iterator()] == PATHS


def test_files_of_one_name_on_two_drives(monkeypatch):
    monkeypatch.setattr(paths, "os", SimpleNamespace(path=ntpath))
    twins = [tune([60], id="a", source=f"{drive}:\\tunes\\a.mid") for drive in "CD"]
    assert [m.id for m in paths.with_distinct_ids(twins)] == ["C/tunes/a", "D/tunes/a"]


def test_a_pipe_gets_utf8_and_wildcards_are_expanded(tmp_path, demo):
    Classifier([m.replace(family="Děvče 歌") for m in demo[:4]]).save(tmp_path / "a.pt")
    for name in "xy":
        write_midi(tmp_path / "[new]" / f"{name}.mid", demo[5])
    code = (
        "import sys; sys.modules['resource'] = None; import wavefolk_torch.__main__ as m; m.main()"
    )
    words = [sys.executable, "-c", code, "predict", "a.pt", "[new]/*.mid", "--csv", "--top", "1"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    out = subprocess.run(
        words, cwd=tmp_path, env=environment, capture_output=True, check=True
    ).stdout
    rows = csv.DictReader(io.StringIO(out.decode("utf-8")))
    assert [(row["id"], row["family"]) for row in rows] == [("x", "Děvče 歌"), ("y", "Děvče 歌")]


def test_one_bad_tune_names_the_flag_that_skips_it(wavefolk, tunes):
    (tunes / "bad.mid").write_text("nonsense")
    words = ["train", "--data", tunes, "--checkpoint", "a.pt"]
    assert "--skip-unreadable" in wavefolk(*words).err
    assert wavefolk(*words, "--skip-unreadable").code == 0
    assert wavefolk("predict", "a.pt", tunes, "--skip-unreadable").code == 0
    assert wavefolk("segment", tunes, "--skip-unreadable", "-o", "a.csv").code == 0


def test_free_time_is_warned_of_and_a_click_is_not(wavefolk, demo):
    Classifier(demo[:16]).save("a.pt")
    melody, random = demo[1], np.random.default_rng(0)
    free = tune(melody.pitch, melody.duration * 1.13 * random.uniform(0.9, 1.1, len(melody)))
    clicked = melody.replace(onset=melody.onset + random.uniform(0, 0.04, len(melody)))
    warning = wavefolk("predict", "a.pt", write_midi(Path("free.mid"), free)).err
    assert warning.startswith("warning: free: played without a click")
    assert "model=alignment" in warning
    assert "click" not in wavefolk("predict", "a.pt", write_midi(Path("b.mid"), clicked)).err
