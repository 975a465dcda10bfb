"""Every model and command gives the CPU's answers on a simulated CUDA and MPS."""

from functools import partial

import pytest
import torch

from tests.simulated_gpu import jobs
from tests.test_frozen import TWINKLE, leaves

pytestmark = pytest.mark.filterwarnings("ignore:.*in the training data")

GRU = {"_target_": "wavefolk_torch.GRUEncoder", "width": 4}
TYPED = TWINKLE.replace(" ", "")


def command(line, prepare=""):
    return partial(jobs.command, line=line, prepare=prepare)


JOBS = {
    **{f"evaluate-{name}": partial(jobs.evaluation, name=name) for name in jobs.MODELS},
    **{f"search-{name}": partial(jobs.search, name=name) for name in jobs.MODELS},
    "evaluate-period": partial(
        jobs.evaluation, name="paper", metric="euclidean", song_scale="period", k=3
    ),
    "evaluate-all-pairs": partial(jobs.evaluation, name="learned", shortlist=0),
    "stored-features": jobs.stored_features,
    "grid": jobs.grid,
    "grid-as-published": partial(jobs.grid, vote="majority", padding="reflect_once"),
    "hum": jobs.hum,
    "train-learned": partial(jobs.resumed_training, name="learned"),
    "train-embedding": partial(jobs.resumed_training, name="embedding"),
    "train-gru-unlabelled": partial(
        jobs.resumed_training, name="embedding", has_labels=False, encoder=GRU
    ),
    "command-sweep": jobs.sweep_command,
    "command-folds": jobs.folds_command,
    "command-train-add-predict": jobs.checkpoint_commands,
    "command-search": command("search tunes new.mid --json"),
    "command-typed": command(f"search tunes --notes {TYPED} --from-start --json"),
    "command-discover": command("discover tunes --ignore-labels --json"),
    "command-audit": command("audit tunes --json"),
    "command-align": command("align tunes --family family1 --json"),
    "command-variation": command("variation tunes --json"),
    "command-segment": command("segment tunes -o out.csv"),
    "command-inspect": command("inspect new.mid --collection tunes -o figure.svg"),
    "command-hum": command("search tunes hum.wav --end 4 --json", prepare="synthesise hum.wav"),
    "command-box": command(f"search box --notes {TYPED} --json", prepare="synthesise box/hum.wav"),
    "command-timeline": command(
        "timeline tunes tape.wav --end 14 --json", prepare="synthesise tape.wav --tape"
    ),
}
# A family is always aligned on the CPU, and work in float64 never reaches MPS.
ON_THE_CPU = {
    "cuda": {"command-align"},
    "mps": {"command-align", "command-segment", "stored-features"},
}


@pytest.mark.parametrize("name", JOBS)
def test_a_gpu_answers_as_the_cpu_does(on_gpu, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with torch.device("meta"):  # nor may a user's default device draw any tensor to it
        expected = dict(leaves(JOBS[name]("cpu")))
    for backend in ("cuda", "mps"):
        answer, operations = on_gpu(backend, JOBS[name])
        assert dict(leaves(answer)) == pytest.approx(expected, abs=1e-4)
        assert bool(operations) == (name not in ON_THE_CPU[backend]), backend


@pytest.mark.parametrize("backend", ["cuda", "mps"])
def test_wavefolk_check_passes(on_gpu, backend):
    table, operations = on_gpu(backend, jobs.check_command)
    assert table.count("agrees") == 2
    assert operations
