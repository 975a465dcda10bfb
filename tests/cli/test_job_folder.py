"""A job's folder appears whole or not at all, and says what made it."""

import importlib
import logging
import random
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.test_checkpoint_file import MODEL, write_modules
from tests.helpers import needs, read_csv, read_json
from wavefolk_torch import Archive, Catalogue, Scores, __version__
from wavefolk_torch.io.originals import originals_of
from wavefolk_torch.training import loop
from wavefolk_torch.training.provenance import source_hashes

RUN = ["evaluate", "report=false", "hydra.run.dir=run"]
SWEEP = ["evaluate", "-m", "report=false", "hydra.sweep.dir=s"]
TINY = [
    "model=embedding",
    "model.epochs=2",
    "model.steps=1",
    "model.batch=4",
    "+model.encoder.width=8",
]


def files_in(folder):
    """Each file's content, without the lock and the earlier jobs."""
    files = {path.relative_to(folder): path for path in Path(folder).rglob("*") if path.is_file()}
    others = (".job", "earlier-job", "notes.txt")
    return {
        name: path.read_bytes() for name, path in files.items() if not str(name).startswith(others)
    }


def test_a_mistyped_rerun_changes_nothing_and_a_good_one_moves_the_job_aside(wavefolk, tunes):
    words = [*TINY, "--train-on", tunes, "export_embeddings=true", "export_similarity=true"]
    assert wavefolk(*RUN, *words).code == 0
    Path("run/notes.txt").write_text("mine")
    first = files_in("run")
    assert {"model.pt", "embeddings.npz", "config.yaml"} <= {name.name for name in first}
    assert len(originals_of(Archive.load("run/model.pt").collection)[0]) == 16
    for slip in ("scale=banana", "data.path=nowhere"):
        assert wavefolk(*RUN, slip).code == 1
        assert files_in("run") == first

    run = wavefolk(*RUN)
    assert f"moved the earlier job to {Path('run/earlier-job-1').resolve()}" in run.err
    assert files_in("run/earlier-job-1") == first
    assert not {".pt", ".npz", ".tsv"} & {name.suffix for name in files_in("run")}
    assert Path("run/notes.txt").read_text() == "mine"
    assert "earlier-job-2" in wavefolk(*RUN).err
    assert "embedding" in wavefolk("compare", "run", "run/earlier-job-1").out


def test_the_checkpoint_that_a_job_tests_stays_in_its_folder(wavefolk):
    for _ in range(2):  # the second replaces nothing
        assert wavefolk("train", "hydra.run.dir=run").code == 0
    assert "an input" in wavefolk("train", "hydra.run.dir=run", "--data", "run/model.pt").err
    assert wavefolk(*RUN, "checkpoint=run/model.pt").code == 0
    assert len(list(Path("run").rglob("model.pt"))) == 3


def test_a_file_that_cannot_be_moved_leaves_the_earlier_job_whole(wavefolk, monkeypatch):
    wavefolk(*RUN)
    first, rename = files_in("run"), Path.rename

    def held_open(source, target):
        if source.name == "predictions.csv":
            raise PermissionError(13, "in use", str(source))
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", held_open)
    run = wavefolk(*RUN, "scale=3")
    assert (run.code, run.out) == (1, "")
    assert "predictions.csv: cannot be moved: in use. The new results are in" in run.err
    assert first.items() <= files_in("run").items()


def test_a_reused_sweep_folder_loses_no_job(wavefolk):
    wavefolk(*SWEEP, "scale=0,1")
    first, second = files_in("s/0"), files_in("s/1")
    run = wavefolk(*SWEEP, "scale=3,99")
    assert files_in("s/0/earlier-job-1") == first
    assert second.items() <= files_in("s/1").items()
    assert (run.code, "1 of 2 jobs did not finish" in run.err) == (1, True)
    assert "whose job stays: scale=99" in run.err
    assert sorted(row["scale"] for row in read_csv("s/results.csv")) == ["1", "3"]


def test_a_reused_sweep_folder_keeps_no_page_of_the_jobs_before(wavefolk, tunes):
    Path("s").mkdir()
    Path("s/report.html").write_text("an earlier sweep")
    assert wavefolk(*SWEEP, "k=1", "--data", tunes).code == 0
    assert "Tune families in tunes" in Path("s/report.html").read_text(encoding="utf-8")


def test_only_train_hands_out_a_catalogues_labels(wavefolk, tunes, monkeypatch):
    Catalogue.of(tunes)
    exports, export = [], Catalogue.export
    monkeypatch.setattr(Catalogue, "export", lambda self: exports.append(self) or export(self))
    assert (wavefolk(*RUN, "--data", tunes, "--catalogue").code, len(exports)) == (0, 0)
    assert (wavefolk("train", "--data", tunes, "--catalogue").code, len(exports)) == (0, 1)


class LearnsInFit(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.knowledge = torch.nn.Parameter(torch.zeros(1, device="cpu"))

    def fit(self, references, device):
        self.knowledge.data += len(references.families)
        self.size = len(references)

    def score(self, queries):
        return Scores(np.zeros((len(queries), self.size)))


def test_what_fit_learned_before_it_was_saved_counts_as_training(wavefolk, tunes):
    target = f"{__name__}.LearnsInFit"
    words = ["model=custom", f"model._target_={target}", "checkpoint=a.pt"]
    assert wavefolk("train", *words, "--data", tunes).code == 0
    run = wavefolk(*RUN, "checkpoint=a.pt", f"trust={target}", "--data", tunes)
    assert "16 of 16 melodies and 4 of 4 families were in the training data" in run.err


@pytest.mark.parametrize(
    ("model", "helpers"),
    [
        ("from my_helpers import WIDTH as W\ndef net(): return W", "WIDTH = {}"),
        (
            "from my_helpers import width\ndef net(): return width()",
            "import functools\n@functools.cache\ndef width(): return {}",
        ),
        ("from my_helpers import *\ndef net(): return width()", "def width(): return {}"),
        ("import my_helpers\ndef net(): return my_helpers.S", "S = dict()\nS['width'] = {}"),
    ],
    ids=["a constant", "a decorated function", "a star", "an item"],
)
def test_an_edit_in_another_file_changes_the_hash(wavefolk, model, helpers):
    def hash_with(text):
        write_modules(model, text)
        return source_hashes(["my_own.net"])

    first = hash_with(helpers.format(8))
    assert first == hash_with(helpers.format(8) + "\nUNUSED = 1") != hash_with(helpers.format(16))


def test_a_reloaded_module_is_hashed_as_it_is_now(wavefolk):
    write_modules()
    first = source_hashes(["my_own.Mine"])
    Path("my_own.py").write_text(MODEL.replace("POWER = 1", "POWER = 0.5"))
    assert source_hashes(["my_own.Mine"]) == first
    importlib.reload(sys.modules["my_own"])
    assert source_hashes(["my_own.Mine"]) != first


@pytest.mark.usefixtures("one_thread")
def test_folds_resume_beside_a_finished_job(wavefolk, monkeypatch):
    wavefolk(*RUN)
    first, validate, calls = files_in("run"), loop._Training.validate, iter(range(99))

    def interrupt_the_fourth(*args):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return validate(*args)

    monkeypatch.setattr(loop._Training, "validate", interrupt_the_fourth)
    assert wavefolk(*RUN, *TINY, "folds=2").code == 130
    assert first.items() <= files_in("run").items()
    run = wavefolk(*RUN, *TINY, "folds=2")
    assert (run.code, run.err.count("resuming from"), next(calls)) == (0, 2, 5)
    assert files_in("run/earlier-job-1") == first
    assert not [*Path("run").rglob("*.resume"), *Path("run").glob(".unfinished*")]
    curve = EventAccumulator("run/fold-1/tensorboard").Reload().Scalars("validation/map")
    assert [point.step for point in curve] == [1, 2]


class Moody:
    last_tensor = None

    def __init__(self, mood):
        self.mood = mood

    def fit(self, references, device):
        assert Moody.last_tensor is None or Moody.last_tensor() is None
        self.itself, self.tensor = self, torch.zeros(3)
        Moody.last_tensor = None if self.mood == "fine" else weakref.ref(self.tensor)
        logging.getLogger("mine").info("fitting")
        self.size = len(references)

    def score(self, queries):
        if self.mood == "hungry":
            raise torch.OutOfMemoryError("CUDA out of memory")
        if self.mood == "quitting":
            sys.exit("no more")
        if self.mood == "buggy":
            raise KeyError("a bug")
        return Scores(np.random.rand(len(queries), self.size) + random.random())


def test_a_job_that_fails_costs_no_other_whatever_it_raises(wavefolk):
    words = ["model=custom", f"model._target_={__name__}.Moody"]
    run = wavefolk(*SWEEP, *words, "+model.mood=hungry,quitting,buggy,fine")
    assert (run.code, "3 of 4 jobs did not finish" in run.err) == (1, True)
    assert [row["job"] for row in read_csv("s/results.csv")] == ["3"]
    assert "out of memory" in Path("s/0/error.txt").read_text()
    assert 'raise KeyError("a bug")' in Path("s/2/error.txt").read_text()
    assert "fitting" in Path("s/3/evaluate.log").read_text()


def test_a_seed_may_be_repeated_and_decides_all_random_numbers(wavefolk):
    words = ["model=custom", f"model._target_={__name__}.Moody", "+model.mood=fine"]
    assert wavefolk(*SWEEP, *words, "seed=0,0,1").code == 0
    first, again, other = (read_csv(f"s/{job}/predictions.csv") for job in range(3))
    assert first == again != other


def test_a_job_says_which_code_made_it_and_an_edit_is_another_variant(wavefolk):
    needs(shutil.which("git"), "git")
    write_modules()
    git = [
        "git",
        "-c",
        "user.name=A",
        "-c",
        "user.email=a@example.org",
        "-c",
        "commit.gpgsign=false",
    ]
    for words in (["init"], ["add", "."], ["commit", "-m", "Start"], ["rev-parse", "HEAD"]):
        commit = subprocess.run([*git, *words], check=True, capture_output=True, text=True).stdout
    own = ["model=custom", "model._target_=my_own.Mine"]
    assert wavefolk(*SWEEP, *own, "seed=0,1").code == 0
    assert wavefolk("train", *own, "checkpoint=a.pt").code == 0
    metrics = read_json("s/0/metrics.json")
    assert (metrics["versions"]["wavefolk"], metrics["code"]["own_commit"]) == (
        __version__,
        commit.strip(),
    )
    assert metrics["code"]["wavefolk_commit"] != metrics["code"]["own_commit"]

    write_modules(MODEL.replace("POWER = 1", "POWER = 2"))
    assert wavefolk(*RUN, *own, "seed=2").code == 0
    rows = [line.split() for line in wavefolk("compare", "s", "run").out.splitlines()[2:4]]
    old_hash = metrics["code"]["source_hashes"]["my_own.Mine"]
    assert [row[2] for row in rows] == ["2", "1"]  # seeds
    assert rows[0][1] == f"code={old_hash[:7]}" != rows[1][1]

    assert "has changed" in wavefolk(*RUN, "checkpoint=a.pt", "trust=my_own.Mine").err
    assert "has changed" in read_json("run/metrics.json")["notices"][0]


def test_a_release_is_called_by_its_name(wavefolk, tunes):
    shutil.move(tunes, "MTC-ANN-2.0.1/mid")
    Path("MTC-ANN-2.0.1/metadata").mkdir()
    labels = (f'{file.stem},"{file.parent.name}"\n' for file in Path().rglob("*.mid"))
    Path("MTC-ANN-2.0.1/metadata/MTC-ANN-tune-family-labels.csv").write_text(
        "".join(labels), "utf-8"
    )
    assert "corpus: MTC-ANN-2.0.1/mid" in wavefolk(*RUN, "--data", "MTC-ANN-2.0.1/mid").out
    assert "demo" not in str(read_json("run/metrics.json")["corpus"])


@pytest.mark.usefixtures("one_thread")
def test_pretraining_without_labels_is_recorded_and_is_a_variant_of_its_own(wavefolk, tunes):
    Path("heap").mkdir()
    for file in tunes.rglob("*.mid"):
        shutil.copy(file, "heap")
    words = ["train", "-m", *TINY, "--data", "heap", "seed=0,1", "checkpoint=pre${seed}.pt"]
    assert "validation MAP" in wavefolk(*words).out
    assert "--init-from" not in wavefolk(*RUN, *TINY, "--train-on", "heap").err
    assert read_json("run/metrics.json")["training"]["validated_on"] == "variants"
    assert "train_labels=" in wavefolk(*RUN, "model=learned", "--train-on", "heap").err
    assert "needs train_on" in wavefolk(*RUN, *TINY, "init_from=pre0.pt").err
    assert "no weights to train" in wavefolk("train", "--init-from", "pre0.pt").err

    run = wavefolk(*SWEEP, *TINY, "--train-on", tunes, "init_from=null,pre0.pt,pre1.pt")
    assert (run.code, "validation MAP" in run.out) == (0, True)
    plain, first, second = (read_json(f"s/{job}/metrics.json")["training"] for job in range(3))
    assert plain["history"] != first["history"] != second["history"]
    assert (plain["name"], "init_from" in plain) == ("tunes", False)
    assert (first["init_from"]["file"], first["init_from"]["training"]["name"]) == (
        "pre0.pt",
        "heap",
    )
    assert "embedding pretrained_on=heap" in wavefolk("compare", "s/0", "s/1").out

    assert wavefolk(*RUN, "checkpoint=s/1/model.pt").code == 0
    assert read_json("run/metrics.json")["training"] == first
