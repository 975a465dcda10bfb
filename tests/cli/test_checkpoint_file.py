"""What ``train`` may replace, and what a checkpoint tells of its maker and of its code."""

import errno
import importlib
import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import write_midi
from wavefolk_torch import Archive, CheckpointError, SettingError, parse_notes
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.io.originals import originals_of
from wavefolk_torch.training.checkpoint import ChangedCodeWarning, load_checkpoint
from wavefolk_torch.training.portable import stored_paths

MODEL = """
import torch
from wavefolk_torch import Scores
from my_helpers import lengths

POWER = 1

class Mine:
    def fit(self, references, device):
        self.references = lengths(references)

    def score(self, queries):
        return Scores(-(lengths(queries)[:, None] - self.references).abs() ** POWER)

class Other:
    size = 1
"""
HELPERS = """
import torch

def lengths(melodies):
    return torch.tensor([len(melody) for melody in melodies], device="cpu")
"""


def write_modules(model=MODEL, helpers=HELPERS):
    """Write the user's files, and forget them as a new process would have."""
    for name, text in (("my_own", model), ("my_helpers", helpers)):
        Path(f"{name}.py").write_text(text)
        sys.modules.pop(name, None)
    shutil.rmtree("__pycache__", ignore_errors=True)
    importlib.invalidate_caches()


def test_train_replaces_a_checkpoint_only_if_asked_and_never_an_input(wavefolk):
    assert wavefolk("train", "checkpoint=a.pt").code == 0
    first = Path("a.pt").read_bytes()
    assert "--overwrite" in wavefolk("train", "checkpoint=a.pt", "data.path=not/read/yet").err
    for reads in (["--data", "a.pt"], ["--weights", "./a.pt"]):
        assert "an input" in wavefolk("train", "checkpoint=a.pt", "--overwrite", *reads).err
    assert Path("a.pt").read_bytes() == first
    assert wavefolk("train", "checkpoint=a.pt", "--overwrite", "scale=3").code == 0
    assert Archive.load("a.pt").model.scale == 3


def test_a_checkpoint_names_no_folder_above_its_collection(wavefolk, tunes, tmp_path, demo):
    (tunes / "bad.mid").write_text("nonsense")
    (tunes / "hum.wav").write_bytes(hummed(parse_notes(DEMO_NOTES)))
    hidden = Path(shutil.move(tunes, tmp_path / "anna" / "secret" / "tunes"))
    words = ["--data", hidden, "--data", hidden / "hum.wav", "--skip-unreadable"]
    assert wavefolk("train", *words, "model=passages", "--checkpoint", "out/a.pt").code == 0
    later = write_midi(tmp_path / "bert" / "private" / "later.mid", demo[99])
    assert wavefolk("add", "out/a.pt", later).code == 0
    content = Path("out/a.pt").read_bytes()
    above = ("anna", "secret", "bert", "private", tmp_path.name)
    assert [name for name in above if name.encode() in content] == []
    archive = Archive.load("out/a.pt")
    assert archive.collection.skipped[0].startswith("tunes/bad.mid: ")
    assert archive.collection[0].source.startswith("tunes/")

    shutil.move(hidden, "out/tunes")  # side by side, they find each other again
    archive = Archive.load("out/a.pt")
    assert len(originals_of(archive.collection)[0]) == 16
    assert Path(archive.melody("hum").source).exists()


@pytest.mark.parametrize("file", ["a.pt", "jobs/1/a.pt", "tunes/a.pt"])
def test_originals_are_found_after_all_has_moved(tunes, tmp_path, file):
    shutil.move(tunes, tmp_path / "here" / "tunes")
    Archive.open(tmp_path / "here" / "tunes").save(tmp_path / "here" / file)
    moved = (tmp_path / "here").rename(tmp_path / "there")
    originals, errors = originals_of(Archive.load(moved / file).collection)
    assert (len(originals), errors) == (16, [])


def test_several_roots_are_each_cut(tmp_path):
    paths = [str(tmp_path / path) for path in ("anna/a/x/1.mid", "anna/b/2.mid", "anna/3.abc")]
    stored = stored_paths(paths, tmp_path / "out" / "a.pt", {"a", "b", "3.abc"})
    assert [stored[path] for path in paths] == ["a/x/1.mid", "b/2.mid", "3.abc"]


def test_a_full_disk_is_named(demo, tmp_path, monkeypatch):
    class Full(io.BytesIO):
        def write(self, content):
            if self.tell() > 2000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content)

    save = torch.save
    monkeypatch.setattr(torch, "save", lambda content, file: save(content, Full()))
    with pytest.raises(CheckpointError, match="disk is full"):
        Archive(demo[:8]).save(tmp_path / "a.pt")
    assert list(tmp_path.iterdir()) == []


def test_an_edit_of_the_code_is_noticed_and_a_comment_is_not(wavefolk):
    write_modules()
    assert (
        wavefolk("train", "model=custom", "model._target_=my_own.Mine", "checkpoint=a.pt").code == 0
    )
    write_modules(MODEL.replace("size = 1", "size = 2").replace("POWER = 1", "POWER = 1  # why"))
    assert not load_checkpoint(Path("a.pt"), "my_own.Mine").code_has_changed
    for edit in (
        {"model": MODEL.replace(".abs()", ".square()")},
        {"model": MODEL.replace("POWER = 1", "POWER = 2")},
        {"helpers": HELPERS.replace("len(melody)", "len(melody) // 2")},
    ):
        write_modules(**edit)
        with pytest.warns(ChangedCodeWarning, match="my_own.Mine has changed"):
            assert load_checkpoint(Path("a.pt"), "my_own.Mine").code_has_changed
    assert (
        "has changed"
        in wavefolk("search", "a.pt", "--notes", "CDEFG", "--trust", "my_own.Mine").err
    )


class Forgetful:
    def train_on(self, corpus, device):
        raise AssertionError("it should have been refused before this")

    def fit(self, references, device): ...

    def score(self, queries): ...


class KeepsArrays(Forgetful):
    def state_dict(self):
        return {"weights": np.zeros(3)}

    def load_state_dict(self, state): ...


def test_weights_that_would_be_lost_are_refused(wavefolk, demo):
    run = wavefolk(
        "train", "model=custom", f"model._target_={__name__}.Forgetful", "checkpoint=a.pt"
    )
    assert (run.code, run.out) == (1, "")
    assert "state_dict()" in run.err
    for model, cause in ((Forgetful(), "would be lost"), (KeepsArrays(), "torch.from_numpy")):
        with pytest.raises(SettingError, match=cause):
            Archive(demo[:4], model).save("a.pt")
    assert not Path("a.pt").exists()
