"""What a GPU is asked to do. Each job takes a device's name, and gives answers to compare.

A job runs in an empty folder. Its input is small, since a simulated operation is slow.
"""

import hashlib
import io
import json
from contextlib import redirect_stdout
from dataclasses import asdict
from functools import cache
from pathlib import Path
from unittest.mock import Mock, patch

import numpy as np
import pytest

import wavefolk_torch as wf
from tests.audio.test_contour import sung
from tests.helpers import random_corpus, read_csv, read_json, tune, write_midi
from wavefolk_torch.cli.check_jobs import check_jobs
from wavefolk_torch.cli.main import main
from wavefolk_torch.matching.passages.model import PassageIndex
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.training.registry import BUILT_IN

MODELS = {kind.__name__.removesuffix("Model").lower(): kind for kind in BUILT_IN.values()}
SHORT_TRAINING = {"epochs": 2, "steps": 1, "batch": 4, "validation": 0.3}
SMALL = {  # with shortlists that leave some references out
    "learned": {"width": 8, "shortlist": 2, **SHORT_TRAINING},
    "embedding": SHORT_TRAINING,
    "passages": {"shortlist": 8},
}


@cache
def tunes():
    """Three variants each of six families."""
    demo = wf.demo_corpus()
    return wf.Corpus(melody for start in range(0, 48, 8) for melody in demo[start : start + 3])


def small(name, **changes):
    return MODELS[name](**SMALL.get(name, {}) | changes)


# In Python.


def evaluation(device, name, **settings):
    """Evaluate a model, among melodies of one note, copies and other ties."""
    corpus = wf.Corpus([*tunes(), *random_corpus(0, size=10)])
    result = wf.evaluate(_ready(name, settings), corpus, device=device, keep_similarity=True)
    return np.nan_to_num(result.similarity).tolist(), result.predictions


def search(device, name):
    """Search an archive that has grown and was saved, for a tune and for it played twice."""
    first, *others = tunes()
    archive = wf.Archive(others[:-2], _ready(name, {}), device=device)
    archive.fit()
    archive.add(others[-2:])
    archive.save("tunes.pt")
    queries = [first, tune(np.tile(first.pitch, 2), np.tile(first.duration, 2))]
    return _matches(wf.Archive.load("tunes.pt", device=device).search(queries, top=3))


def hum(device):
    """Search by a singer among melodies without rhythm, which are also matched in free time."""
    chants = [tune(melody.pitch, id=melody.id) for melody in tunes()[::3]]
    clip = sung(tunes()[0], slice(10), frames=16, drift=1.5)
    return _matches(wf.Archive(chants, device=device).search(clip, top=2))


def stored_features(device):
    """Digest the whole numbers in the index of ``passages``, of which none may differ."""
    features, ngrams = PassageIndex.of(wf.demo_corpus(), resolve_device(device))
    tensors = features.rows.values, ngrams.keys
    return [hashlib.sha256(tensor.cpu().numpy().tobytes()).hexdigest() for tensor in tensors]


def grid(device, **settings):
    axes = {"representation": ["wr", "vr"], "segmentation": ["ws", "lbdm"], "scale": [0, 2]}
    axes |= {"metric": ["cityblock", "euclidean"], "k": [1, 3]}
    corpus = wf.Corpus([*tunes(), *random_corpus(0)])
    result = wf.evaluate_grid(corpus, device=device, **axes, **settings)
    return result.cells, result.predictions


def resumed_training(device, name, has_labels=True, **settings):
    """Interrupt a training in its second epoch, and go on from its file."""
    melodies = tunes() if has_labels else [melody.replace(family=None) for melody in tunes()]
    options = {"device": device, "progress_file": "progress.pt"}
    board = Mock()  # which is given a loss and two metrics in the first epoch
    board.add_scalar.side_effect = [None, None, None, KeyboardInterrupt]
    with pytest.raises(KeyboardInterrupt):
        wf.train_model(small(name, **settings), melodies, board=board, **options)
    assert Path("progress.pt").exists()
    return wf.train_model(small(name, **settings), melodies, **options)


def _ready(name, settings):
    """Make a model. One that needs weights gets the CPU's, so that both devices have the same."""
    model = small(name, **settings)
    if hasattr(model, "new_network"):
        wf.train_model(model, tunes(), device="cpu")
    return model


def _matches(results):
    return [[asdict(match) for match in result.matches] for result in results]


# As commands, on the folder ``tunes`` and the file ``new.mid``.


def command(device, line, prepare=""):
    """Give what a command prints or writes to ``out``, after one that prepares its input."""
    _write_tunes()
    if prepare:
        _run(prepare)
    printed = _run(f"{line} --device {device}")
    if "--json" in line:
        return json.loads(printed)
    return [file.read_text(encoding="utf-8") for file in Path().glob("out.*")]


def sweep_command(device):
    _write_tunes()
    _run(f"evaluate -m scale=0,1 --data tunes report=false hydra.sweep.dir=sweep device={device}")
    return [read_csv(Path("sweep", job, "predictions.csv")) for job in "01"]


def folds_command(device):
    """Cross-validate a network, with the report and all exports."""
    _write_tunes()
    settings = "model=learned model.width=8 model.epochs=1 model.steps=1 model.batch=4 folds=3"
    exports = "export_similarity=true export_embeddings=true"
    _run(f"evaluate --data tunes {settings} {exports} hydra.run.dir=job device={device}")
    return [row["predicted"] for row in read_csv("job/predictions.csv")]


def checkpoint_commands(device):
    """Train a network, add a tune to its checkpoint, and predict from that."""
    _write_tunes()
    settings = "model=learned model.width=8 model.epochs=1 model.steps=2 model.batch=4"
    _run(f"train --data tunes {settings} checkpoint=m.pt hydra.run.dir=job device={device}")
    _run(f"add m.pt new.mid --device {device}")
    predicted = _run(f"predict m.pt new.mid --json --device {device}")
    return read_json("job/metrics.json")["history"], json.loads(predicted)


def check_command(device):
    """Run two rows of ``wavefolk check``. The others are slow here, and repeat jobs above."""

    def two_rows(*args):
        first = (job for job in check_jobs(*args) if not job.is_larger)
        return [job for job in first if job.name.startswith(("passages", "sweep"))]

    _write_tunes()
    with patch("wavefolk_torch.cli.check.check_jobs", two_rows):
        return _run(f"check tunes --size 60 --device {device}")


def _run(line):
    with redirect_stdout(io.StringIO()) as printed:
        code = main(line.split())
    assert code == 0, printed.getvalue()
    return printed.getvalue()


def _write_tunes():
    new, *known = tunes()
    write_midi(Path("new.mid"), new)
    for place, melody in enumerate(known, 1):
        write_midi(Path("tunes", f"family{place // 3}", f"{melody.id}.mid"), melody)
    write_midi(Path("tunes", "family0", "misfiled.mid"), wf.demo_corpus()[11])  # for the audit
    Path("box").mkdir()  # for recordings
