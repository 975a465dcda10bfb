import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import CPU, FIXTURES
from wavefolk_torch import (
    AlignmentModel,
    Archive,
    Classifier,
    LearnedModel,
    MultiscaleModel,
    PaperModel,
    SettingError,
    demo_corpus,
    evaluate,
    evaluate_grid,
    train_model,
)
from wavefolk_torch.ops.devices import NOTES_FOR_A_GPU, resolve_device
from wavefolk_torch.ops.threads import parallel_map, threads_only_for_maps

TRAINING = ["model=learned", "model.width=4", "model.epochs=1", "model.steps=2"]
GPUS = [
    pytest.param(name, marks=pytest.mark.skipif(not is_present, reason=f"needs a {name} device"))
    for name, is_present in (
        ("cuda", torch.cuda.is_available()),
        ("mps", torch.backends.mps.is_available()),
    )
]


def pretend(monkeypatch, gpus, mps):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    # An optimiser asks this, and a CUDA build of torch would then look for the driver.
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)


@pytest.mark.parametrize(
    ("gpus", "mps", "chosen"), [(1, True, "cuda"), (0, True, "mps"), (0, False, "cpu")]
)
def test_auto_prefers_cuda_then_mps(monkeypatch, gpus, mps, chosen):
    pretend(monkeypatch, gpus, mps)
    assert resolve_device("auto", NOTES_FOR_A_GPU).type == chosen
    assert resolve_device("auto", NOTES_FOR_A_GPU - 1) == resolve_device("cpu", 10**9) == CPU
    assert resolve_device(chosen, job_notes=0).type == chosen


@pytest.mark.parametrize(
    ("name", "gpus"), [("cuda", 0), ("cuda:2", 2), ("mps", 1), ("gpu", 1), ("cuda:-1", 1)]
)
def test_a_missing_device_is_named(monkeypatch, name, gpus):
    pretend(monkeypatch, gpus, mps=False)
    with pytest.raises(SettingError, match=f"device={name}"):
        resolve_device(name)


class Asked(Exception):
    """Ends a job as soon as it asks for a GPU."""


class OwnModel:
    def fit(self, references, device): ...

    def score(self, queries): ...


def test_auto_looks_for_a_gpu_only_for_a_large_job(monkeypatch, demo):
    def ask():
        raise Asked

    monkeypatch.setattr(torch.backends.mps, "is_available", ask)
    monkeypatch.setattr("wavefolk_torch.ops.devices.NOTES_FOR_A_GPU", 4500)
    large = demo_corpus(10)
    assert Archive(large).device == CPU
    evaluate(PaperModel(), demo)
    evaluate_grid(demo, scale=[0, 1])
    train_model(LearnedModel(width=4, epochs=1, steps=1, batch=2), large)
    for job in (
        lambda: evaluate(PaperModel(), large),
        lambda: evaluate(OwnModel(), demo),
        lambda: evaluate_grid(demo, scale=range(8), metric=["cityblock", "euclidean"]),
        lambda: train_model(LearnedModel(), demo),
    ):
        with pytest.raises(Asked):
            job()


@pytest.mark.parametrize(
    ("words", "used"),
    [
        (["evaluate"], "cpu"),
        (["evaluate", "device=cuda"], "cuda"),
        (["evaluate", "--data", "large.pt"], "cuda"),
        (["evaluate", "--data", "large.pt", "device=cpu"], "cpu"),
        (["evaluate", "--data", "large.pt", "scale=[0,1]"], "cuda"),
        (["evaluate", *TRAINING, "train_on=demo"], "cuda"),
        (["train", *TRAINING], "cuda"),
        (["train", "--data", "large.pt"], "cpu"),
    ],
)
def test_a_job_records_the_device_that_it_used(monkeypatch, wavefolk, demo, words, used):
    from wavefolk_torch.cli import evaluate as evaluating
    from wavefolk_torch.cli import train as training

    def noted(function):
        def on_the_cpu(*arguments, device, **options):
            devices.add(str(device))
            return function(*arguments, device=CPU, **options)

        return on_the_cpu

    devices = set()
    pretend(monkeypatch, gpus=1, mps=False)
    monkeypatch.setattr("wavefolk_torch.ops.devices.NOTES_FOR_A_GPU", 4500)
    for name in ("evaluate", "evaluate_grid"):
        monkeypatch.setattr(evaluating, name, noted(getattr(evaluating, name)))
    for name in ("train_model", "Archive"):
        monkeypatch.setattr(training, name, noted(getattr(training, name)))
    Archive(demo_corpus(10), PaperModel()).save("large.pt")
    run = wavefolk(*words, "report=false", "hydra.run.dir=job")
    assert run.code == 0, run.err
    assert devices == {used} == {json.loads(Path("job/metrics.json").read_text())["device"]}


PRECISION = """
import sys, torch
from wavefolk_torch.ops.devices import full_precision
backends, cudnn, matmul = torch.backends, torch.backends.cudnn, torch.backends.cuda.matmul
mkldnn = backends.mkldnn
kinds = backends, cudnn, cudnn.conv, cudnn.rnn, matmul, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
older = lambda: cudnn.allow_tf32, lambda: matmul.allow_tf32, torch.get_float32_matmul_precision

def read(flag):
    try:
        return flag()
    except RuntimeError:
        return "raises"

def settings():
    return [kind.fp32_precision for kind in kinds] + [read(flag) for flag in older]

for change in sys.argv[1:]:
    exec(change)
    before = settings()
    with full_precision():
        with full_precision(), cudnn.flags(enabled=False), cudnn.flags(allow_tf32=False):
            pass
        assert settings() == ["ieee"] * len(kinds) + [False, False, "highest"], change
    assert settings() == before, change
"""


def test_full_precision_is_whole_and_gives_the_users_settings_back():
    """It has a process of its own, since torch cannot be put back to its defaults."""
    changes = [
        "backends.fp32_precision = 'ieee'",
        "backends.fp32_precision = 'tf32'; assert matmul.fp32_precision == 'tf32'",
        "cudnn.allow_tf32 = False",
        "backends.fp32_precision = 'none'; assert not cudnn.allow_tf32",
        "cudnn.allow_tf32 = matmul.allow_tf32 = True",
        "cudnn.conv.fp32_precision = 'ieee'",
        "torch.set_float32_matmul_precision('medium')",
        "matmul.fp32_precision = 'ieee'; mkldnn.conv.fp32_precision = 'bf16'",
    ]
    subprocess.run([sys.executable, "-c", PRECISION, *changes], check=True)


@pytest.mark.usefixtures("one_thread")  # which restores the count
def test_parallel_map_keeps_the_order_and_gives_the_threads_back():
    torch.set_num_threads(threads := 2)
    assert list(parallel_map(lambda n: n * n, range(50), CPU)) == [n * n for n in range(50)]
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda n: 1 / n, range(50), CPU))
    assert torch.get_num_threads() == threads


@pytest.mark.usefixtures("one_thread")  # which restores the count
def test_compiled_work_runs_on_all_threads_at_once():
    torch.set_num_threads(6)
    everyone = threading.Barrier(6, timeout=10)
    arrivals = parallel_map(lambda _: everyone.wait(), range(6), CPU, is_compiled=True)
    assert sorted(arrivals) == list(range(6))


@pytest.mark.usefixtures("one_thread")  # which restores the count
def test_threads_can_be_kept_for_maps():
    torch.set_num_threads(2)
    both = threading.Barrier(2, timeout=10)
    with threads_only_for_maps(), threads_only_for_maps():
        assert sorted(parallel_map(lambda _: both.wait(), range(2), CPU)) == [0, 1]
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("device", GPUS)
def test_a_gpu_agrees_with_the_cpu(device, demo):
    exact = [
        PaperModel(),
        PaperModel(representation="vr", vote="majority", k=3),
        MultiscaleModel(metric="euclidean"),
    ]
    for model in [*exact, AlignmentModel(), Classifier.load(FIXTURES / "format1-learned.pt").model]:
        cpu, gpu = (evaluate(model, demo, device=d, keep_similarity=True) for d in ("cpu", device))
        np.testing.assert_allclose(
            gpu.similarity, cpu.similarity, atol=1e-6 if model in exact else 5e-3
        )
        assert [a.predicted for a in gpu.predictions] == [a.predicted for a in cpu.predictions]


@pytest.mark.parametrize("device", GPUS)
def test_a_gpu_trains(device, demo):
    history = train_model(LearnedModel(width=8, epochs=3, steps=10), demo, device=device)["history"]
    assert history[-1]["loss"] < history[0]["loss"]
