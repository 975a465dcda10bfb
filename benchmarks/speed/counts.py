"""What a GPU would be given, counted on the CPU under the GPU's plan of work.

A GPU pays for each operation however small, and CUDA's ``cdist`` with ``p=1`` for each distance.
The host waits for the GPU whenever it reads a value, or needs the size of a result.
"""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from omegaconf import OmegaConf

import wavefolk_torch as wf
from benchmarks.speed.inputs import ANN
from benchmarks.speed.jobs import Job, Run
from benchmarks.speed.sides import ROOT, Side, output_in

GROUP = "Counts"

COLUMNS = {
    "operations": "Operations",
    "waits": "Waits of the host",
    "cells": "Cells of cdist with p=1",
}

_READING = ("_local_scalar_dense", "equal", "allclose")
_SIZED_BY_DATA = ("nonzero", "masked_select", "bincount")
_COPYING = ("cpu", "numpy", "tolist", "__array__")
_FREE = ("empty", "new_empty", "_unsafe_view", "resize_", "set_", "_local_scalar_dense")
PAPER_GRID: Any = OmegaConf.to_container(OmegaConf.load(ROOT / "conf/experiment/paper.yaml"))


def count(work: Callable[[], object]) -> Counter[str]:
    """Count what is in ``COLUMNS``. Views and bare allocations are no operations."""
    import torch
    from torch.overrides import TorchFunctionMode
    from torch.utils._python_dispatch import TorchDispatchMode

    counts = Counter(dict.fromkeys(COLUMNS, 0))

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            name, kwargs = op.overloadpacket.__name__, kwargs or {}
            if torch.is_inference_mode_enabled():  # composite operations then arrive whole
                with self:
                    if (parts := op.decompose(*args, **kwargs)) is not NotImplemented:
                        return parts
            result = op(*args, **kwargs)
            if not (op.is_view or torch.Tag.inplace_view in op.tags or name.startswith(_FREE)):
                counts["operations"] += 1
            counts["waits"] += _makes_host_wait(name, args, kwargs)
            if name == "_cdist_forward" and args[2] == 1:
                counts["cells"] += result.numel()
            return result

    class CountingCopies(TorchFunctionMode):
        """On a CPU, a copy to the host is no operation, so ``Counting`` does not see it."""

        def __torch_function__(self, call: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            result, name = call(*args, **(kwargs or {})), getattr(call, "__name__", "")
            if name in _COPYING:
                counts["waits"] += not hasattr(args[0], "is_on_host")
            if name == "cpu":  # its result is a tensor of its own, which is read without a wait
                result = result.view_as(result)
                result.is_on_host = True
            return result

    with CountingCopies(), Counting():  # they see only this thread; the GPU's plan starts no others
        work()
    return counts


def _makes_host_wait(name: str, args: Any, kwargs: Any) -> bool:
    import torch

    if name.strip("_") in ("index", "index_put", "index_put_impl"):
        has_mask = any(index is not None and index.dtype == torch.bool for index in args[1])
        only_fills = name != "index" and len(args[1]) == 1 and args[2].numel() == 1
        return has_mask and not only_fills
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return name in (*_READING, *_SIZED_BY_DATA) or "unique" in name


def _grid(corpus: "wf.Corpus") -> dict[str, int]:
    return count(partial(wf.evaluate_grid, corpus, device="cpu", **PAPER_GRID))


def _training_step(corpus: "wf.Corpus") -> dict[str, int]:
    """The difference between a longer and a shorter training, which leaves only the steps."""
    models = (wf.LearnedModel(epochs=1, steps=steps) for steps in (2, 6))
    short, long = (count(partial(wf.train_model, m, corpus, device="cpu")) for m in models)
    return {name: (long[name] - short[name]) // 4 for name in long}


_COUNTED = {"the paper's grid": _grid, "a training step of learned": _training_step}


def jobs() -> Iterator[Job]:
    for name in _COUNTED:
        yield Job(GROUP, name, "large", ANN.text, partial(_attempt, name), 1, is_compared=False)


def _attempt(name: str, side: Side, _: int) -> Run:
    run = side.run(["-m", __name__, name], folder := side.new_folder(name))
    return run._replace(answer=json.loads(output_in(folder)))


if __name__ == "__main__":
    os.environ["WAVEFOLK_PLAN"] = "gpu"
    print(json.dumps(_COUNTED[sys.argv[1]](wf.load_meertens("mtc_ann"))))
