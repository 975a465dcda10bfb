"""``wavefolk check``: the engine against the paper's method, and a device against the CPU.

The result is a table that is fit for a bug report. ``segment.py`` has the command's arguments.
"""

import os
import platform
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch import __version__
from wavefolk_torch.cli.inputs import open_paths
from wavefolk_torch.datasets import demo_corpus
from wavefolk_torch.errors import first_line
from wavefolk_torch.evaluation.grid import evaluate_grid
from wavefolk_torch.evaluation.leaks import TrainingOverlapWarning
from wavefolk_torch.evaluation.run import evaluate
from wavefolk_torch.io.text import format_table, visible
from wavefolk_torch.matching.alignment.learned import LearnedModel
from wavefolk_torch.matching.embedding.model import EmbeddingModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.devices import CPU, resolve_device
from wavefolk_torch.ops.plans import PLANS
from wavefolk_torch.paper import method
from wavefolk_torch.paper.models import PaperModel, SegmentModel
from wavefolk_torch.training.loop import train_model
from wavefolk_torch.training.registry import BUILT_IN, model_name

_Job = Callable[[torch.device], NDArray[Any]]

# Each representation with each segmentation, under both metrics and several values of k.
_HELD_TO_THE_METHOD = (
    PaperModel(),
    PaperModel(segmentation="lbdm", metric="euclidean", k=2, scale=2),
    PaperModel(representation="vr", metric="euclidean", k=3, scale=0),
    PaperModel(representation="vr", segmentation="lbdm", k=5),
)


def check(args: Namespace) -> int:
    """Print the table, and return 1 unless every job agrees."""
    device = resolve_device(args.device)
    if device.type == "cpu":
        print("no GPU is checked: the CPU stands in for one, and follows a GPU's plan of work")
    corpus = open_paths(args.paths or ["demo"], args).collection
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"wavefolk {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {torch.get_num_threads()} threads")
    print(f"device: {device} ({name})\ncorpus: {visible(corpus.name)}")
    rows = [{"job": "plain method", **_hold_to_the_method(device)}]
    rows += [{"job": job, **_compare(*work, device)} for job, work in _jobs(corpus).items()]
    print(format_table(rows))
    return int(any(row["result"] != "agrees" for row in rows))


def _hold_to_the_method(device: torch.device) -> dict[str, str]:
    """Compare each melody's family and share of the vote with those that ``method`` gives.

    The corpus is half of the demo, since the plain method would take hours on a large one.
    """
    corpus = Corpus(demo_corpus()[::2])
    families = [melody.family or "" for melody in corpus]

    def as_numbers(answers: list[tuple[str, float]]) -> NDArray[Any]:
        return np.array([(corpus.families.index(family), share) for family, share in answers])

    def plain(model: PaperModel) -> list[tuple[str, float]]:
        cut = model.representation, model.segmentation, model.scale, model.threshold
        segments = [method.segment(melody, *cut) for melody in corpus]
        return method.leave_one_out(segments, families, model.metric, model.k)

    def engine(device: torch.device) -> NDArray[Any]:
        results = [evaluate(replace(model), corpus, device=device) for model in _HELD_TO_THE_METHOD]
        return as_numbers(
            [(a.predicted, a.score) for result in results for a in result.predictions]
        )

    definition = as_numbers([answer for model in _HELD_TO_THE_METHOD for answer in plain(model)])
    # The CPU takes its compiled loops even for this small job, and the GPU's plan the tensor code.
    with patch.dict(PLANS, cpu=replace(PLANS["cpu"], small_job_cells=0)):
        loops_for("wavefolk_torch.paper", CPU)  # loads them, so that loading is not timed
        return _compare(engine, 1e-9, device, definition)


def _jobs(corpus: Corpus) -> dict[str, tuple[_Job, float]]:
    """Name each job, with the amount by which its numbers may differ between devices."""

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


def _compare(
    job: _Job, tolerance: float, device: torch.device, definition: NDArray[Any] | None = None
) -> dict[str, str]:
    """Run a job on the CPU and on the device. Both must give the ``definition``, or else agree."""

    def timed(where: torch.device, plan: str) -> tuple[NDArray[Any], float]:
        with patch.dict(os.environ, WAVEFOLK_PLAN=plan):
            start = time.perf_counter()
            return job(where), time.perf_counter() - start

    on_cpu, cpu_time = timed(CPU, "cpu")
    try:
        if device.type != "cpu":
            timed(device, "gpu")  # a GPU loads its kernels on first use
        on_device, device_time = timed(device, "gpu")
    except (RuntimeError, TypeError) as error:  # the report is for just this case
        return {"CPU (s)": f"{cpu_time:.2f}", "result": f"FAILS: {first_line(error)}"}
    expected = on_cpu if definition is None else definition
    difference = float(np.abs(np.stack([on_cpu, on_device]) - expected).max())
    return {
        "CPU (s)": f"{cpu_time:.2f}",
        "device (s)": f"{device_time:.2f}",
        "speed-up": f"{cpu_time / device_time:.1f}",
        "largest difference": f"{difference:.1e}",
        "result": "agrees" if difference <= tolerance else "DIFFERS",
    }
