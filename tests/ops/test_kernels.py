"""What can be known about a GPU without one: which operations are used, and how many."""

import re
from collections import Counter
from functools import cache
from importlib.resources import files

import pytest
import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

from tests.audio.test_contour import sung
from wavefolk_torch import (
    Classifier,
    EmbeddingModel,
    HaarTransform,
    LearnedModel,
    PaperModel,
    SettingError,
    evaluate,
    evaluate_grid,
    inspect_melody,
    train_model,
)
from wavefolk_torch.ops.devices import full_precision
from wavefolk_torch.training.registry import BUILT_IN

pytestmark = pytest.mark.usefixtures("one_thread")


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.precisions = Counter(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.name().removeprefix("aten::")
        if func.namespace == "aten":
            self.calls[name] += not func.is_view
        if name == "index_select":  # MPS would copy the whole view, overlaps and all
            assert args[0].numel() * args[0].element_size() <= args[0].untyped_storage().nbytes()
        if name.startswith("convolution"):
            self.precisions.add(torch.backends.cudnn.conv.fp32_precision)
        return func(*args, **(kwargs or {}))


@cache
def declarations():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    entries = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def has_kernel(name, backend):
    entry = declarations()[name]
    keys = set(re.findall(r"\w+", " ".join(entry.get("dispatch", {}))))
    if delegate := entry.get("structured_delegate"):
        return backend in keys or has_kernel(delegate, backend)
    if "ufunc_inner_loop" in entry:
        keys.add("CUDA")
    return not keys or backend in keys or any(key.startswith("Composite") for key in keys)


def test_the_table_of_kernels_is_read_rightly():
    assert has_kernel("_pdist_forward", "CUDA")
    assert not has_kernel("_pdist_forward", "MPS")


@pytest.mark.filterwarnings("ignore:.*in the training data")
def test_every_operation_has_a_kernel_on_cuda_and_mps(demo, with_plan):
    with_plan("gpu")
    some = demo[::2]
    with Recorder() as recorder:
        train_model(learned := LearnedModel(width=8, epochs=2, steps=1, shortlist=5), some)
        evaluate_grid(
            some, representation=["wr", "vr"], segmentation=["ws", "lbdm"], vote="majority"
        )
        train_model(embedding := EmbeddingModel(epochs=1, steps=1, batch=4), some)
        trained = {LearnedModel: learned, EmbeddingModel: embedding}
        models = [trained.get(kind) or kind() for kind in BUILT_IN.values()]
        for model in [*models, PaperModel(metric="euclidean", song_scale="phrases")]:
            evaluate(model, some[:40])
            if model is not embedding:  # one vector has no notes to match
                inspect_melody(demo[1], Classifier(some, model))
        Classifier(some).search(sung(demo[1]))
    assert len(recorder.calls) > 100
    lacking = {(n, b) for n in recorder.calls for b in ("CUDA", "MPS") if not has_kernel(n, b)}
    assert lacking == set()
    assert recorder.precisions == {"ieee"}


def test_the_gpu_plan_takes_many_cells_through_each_operation(demo, with_plan):
    with_plan("gpu")
    counts = []
    for scales in ([0], range(8)):
        with Recorder() as recorder:
            evaluate_grid(demo, scale=scales, k=[1, 5])
        counts.append(recorder.calls.total())
    assert counts[1] - counts[0] < 7 * 100


def test_an_inexact_convolution_breaks_no_plateau(monkeypatch):
    signal = torch.tensor([60.0, 62, 62, 67] * 8, device="cpu")
    exact = HaarTransform([0, 1])(signal)
    monkeypatch.setattr(
        "wavefolk_torch.ops.haar.conv1d", lambda *a, **k: torch.conv1d(*a, **k) * 1.00001
    )
    assert HaarTransform([0, 1])(signal).equal(exact)


def test_the_users_precision_is_given_back():
    before = torch.backends.cudnn.conv.fp32_precision
    with full_precision(), full_precision():
        assert torch.backends.cudnn.conv.fp32_precision == "ieee" != before
    assert torch.backends.cudnn.conv.fp32_precision == before


def test_an_unknown_plan_is_named(monkeypatch, demo):
    monkeypatch.setenv("WAVEFOLK_PLAN", "tpu")
    with pytest.raises(SettingError, match="WAVEFOLK_PLAN=tpu: expected one of cpu, gpu"):
        evaluate(PaperModel(), demo)
