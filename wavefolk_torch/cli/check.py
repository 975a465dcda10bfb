"""``wavefolk check``: a device against the CPU, in a table fit for a bug report."""

import os
import platform
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch import __version__
from wavefolk_torch.cli.corpora import named_or_read
from wavefolk_torch.datasets import demo_corpus
from wavefolk_torch.errors import SettingError, first_line
from wavefolk_torch.evaluation.grid import evaluate_grid
from wavefolk_torch.evaluation.run import TrainingOverlapWarning, evaluate
from wavefolk_torch.io.text import format_table, visible
from wavefolk_torch.matching.alignment.learned import LearnedModel
from wavefolk_torch.matching.embedding.model import EmbeddingModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.ops.devices import CPU, resolve_device
from wavefolk_torch.paper.segment_model import SegmentModel
from wavefolk_torch.training.loop import train_model
from wavefolk_torch.training.registry import BUILT_IN, model_name

_Job = Callable[[torch.device], NDArray[Any]]


def check(args: Namespace) -> int:
    device = resolve_device(args.device)
    if device.type == "cpu" and args.device == "auto":
        raise SettingError("torch finds no GPU; --device cpu checks the GPU's plan on the CPU")
    corpus = named_or_read(args.paths or ["demo"], args)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"wavefolk {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {torch.get_num_threads()} threads")
    print(f"device: {device} ({name})\ncorpus: {visible(corpus.name)}")
    rows = [{"job": job, **_compare(*work, device)} for job, work in _jobs(corpus).items()]
    print(format_table(rows))
    return int(any(row["result"] != "agrees" for row in rows))


def _jobs(corpus: Corpus) -> dict[str, tuple[_Job, float]]:
    """Each job, and by how much its numbers may differ."""

    def grid(device: torch.device) -> NDArray[Any]:
        axes: dict[str, Any] = {
            "representation": ["wr", "vr"],
            "segmentation": ["ws", "lbdm"],
            "scale": range(4),
        }
        result = evaluate_grid(
            corpus, device=device, metric=["cityblock", "euclidean"], k=[1, 3], **axes
        )
        return np.array([cell["accuracy"] for cell in result.cells])

    def similarity(model: Model, device: torch.device) -> NDArray[Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TrainingOverlapWarning)  # accuracy is not at issue
            result = evaluate(model, corpus, device=device, keep_similarity=True)
        return np.nan_to_num(np.asarray(result.similarity))

    def training(model: Model, device: torch.device) -> NDArray[Any]:
        return np.array(train_model(model, demo_corpus(4), device=device)["history"][0]["loss"])

    small = partial(LearnedModel, width=16, epochs=1, steps=3)
    trained: dict[type, Model] = {
        LearnedModel: small(),
        EmbeddingModel: EmbeddingModel(epochs=1, steps=2),
    }
    for model in trained.values():
        training(model, CPU)
    models = [trained.get(kind) or kind() for kind in BUILT_IN.values()]
    return {
        "grid": (grid, 0),
        **{
            model_name(m): (partial(similarity, m), 1e-6 if isinstance(m, SegmentModel) else 5e-3)
            for m in models
        },
        "training": (partial(training, small()), 0.05),
    }


def _compare(job: _Job, tolerance: float, device: torch.device) -> dict[str, str]:
    def timed(where: torch.device, plan: str) -> tuple[NDArray[Any], float]:
        with patch.dict(os.environ, WAVEFOLK_PLAN=plan):
            start = time.perf_counter()
            return job(where), time.perf_counter() - start

    expected, cpu_time = timed(CPU, "cpu")
    try:
        if device.type != "cpu":
            timed(device, "gpu")  # a GPU loads its kernels on first use
        found, device_time = timed(device, "gpu")
    except (RuntimeError, TypeError) as error:  # the report is for just this case
        return {"CPU (s)": f"{cpu_time:.2f}", "result": f"FAILS: {first_line(error)}"}
    difference = float(np.abs(found - expected).max())
    return {
        "CPU (s)": f"{cpu_time:.2f}",
        "device (s)": f"{device_time:.2f}",
        "speed-up": f"{cpu_time / device_time:.1f}",
        "largest difference": f"{difference:.1e}",
        "result": "agrees" if difference <= tolerance else "DIFFERS",
    }
