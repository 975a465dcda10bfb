import numpy as np
import pytest
import torch

from tests.helpers import CPU, FIXTURES
from wavefolk_torch import (
    AlignmentModel,
    Classifier,
    LearnedModel,
    MultiscaleModel,
    PaperModel,
    SettingError,
    evaluate,
    train_model,
)
from wavefolk_torch.ops.devices import NOTES_FOR_A_GPU, resolve_device
from wavefolk_torch.ops.threads import parallel_map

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
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)


@pytest.mark.parametrize(
    ("gpus", "mps", "chosen"), [(1, True, "cuda"), (0, True, "mps"), (0, False, "cpu")]
)
def test_auto_prefers_cuda_then_mps(monkeypatch, gpus, mps, chosen):
    pretend(monkeypatch, gpus, mps)
    assert resolve_device("auto", NOTES_FOR_A_GPU).type == chosen
    assert resolve_device("auto", NOTES_FOR_A_GPU - 1) == resolve_device("cpu", 10**9) == CPU
    assert resolve_device(chosen, notes=0).type == chosen


@pytest.mark.parametrize(
    ("name", "gpus"), [("cuda", 0), ("cuda:2", 2), ("mps", 1), ("gpu", 1), ("cuda:-1", 1)]
)
def test_a_missing_device_is_named(monkeypatch, name, gpus):
    pretend(monkeypatch, gpus, mps=False)
    with pytest.raises(SettingError, match=f"device={name}"):
        resolve_device(name)


def test_a_sweep_spreads_over_the_gpus(monkeypatch, wavefolk):
    from wavefolk_torch.cli import evaluate as command

    pretend(monkeypatch, gpus=2, mps=False)
    used = []
    monkeypatch.setattr(command, "run", lambda settings: used.append(str(settings.device)))
    wavefolk("evaluate", "-m", "scale=0,1,2", "spread_gpus=true")
    assert used == ["cuda:0", "cuda:1", "cuda:0"]


@pytest.mark.usefixtures("one_thread")  # which restores the count
def test_parallel_map_keeps_the_order_and_gives_the_threads_back():
    torch.set_num_threads(threads := 2)
    assert list(parallel_map(lambda n: n * n, range(50), CPU)) == [n * n for n in range(50)]
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda n: 1 / n, range(50), CPU))
    assert torch.get_num_threads() == threads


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
