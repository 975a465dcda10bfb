"""When a compiled loop takes the place of tensor code.

Tensor code defines every method. Where a CPU is much faster with a plain loop, a module called
``loops`` beside it holds one, and a test holds the two equal. Loading numba takes some tenths of
a second, which only a job of some size repays, or many small ones. So a program that may go on
asking takes the loops for all but a small collection, and a one-off command only for a large job.
"""

import math
import os
import threading
import warnings
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import WavefolkWarning, first_line
from wavefolk_torch.ops.plans import plan_for

_SMALL_COLLECTION = 5000  # notes. A first try with the demo or a few files waits for no compiler

_lock = threading.Lock()
_has_failed = threading.Event()


def loops_for(package: str, device: torch.device, cells: float = math.inf) -> ModuleType | None:
    """Load the ``loops`` of a package, or give ``None`` where its tensor code should run.

    ``cells`` is the size of the whole job, and not of the piece at hand: about how many pairs of
    notes it compares, or as much other work. Work on sound gives none, since it always repays the
    loading.
    """
    if device.type != "cpu" or cells <= plan_for(device).small_job_cells:
        return None
    with _lock:
        if _has_failed.is_set():
            return None
        try:
            return import_module(f"{package}.loops")
        except Exception as error:  # a numba that does not fit its NumPy or LLVM fails in many ways
            _fall_back(error)
            return None


def with_later_jobs(cells: float, reference_notes: int) -> float:
    """Give the size of a job on some references, together with those that may follow it.

    None follows if ``WAVEFOLK_ONE_OFF`` is 1, as every command but ``serve`` sets it.
    """
    is_one_off = os.environ.get("WAVEFOLK_ONE_OFF") == "1"
    return cells if is_one_off or reference_notes <= _SMALL_COLLECTION else math.inf


def as_arrays(*tensors: Tensor) -> tuple[NDArray[Any], ...]:
    """View tensors as arrays. One that is not contiguous is copied, so writes to it are lost."""
    return tuple(tensor.contiguous().numpy() for tensor in tensors)


def _fall_back(error: Exception) -> None:
    """Leave all further work to the tensor code. The tests replace this, to fail instead."""
    _has_failed.set()
    message = f"numba cannot be loaded, so large jobs will be slower: {first_line(error)}"
    warnings.warn(message, WavefolkWarning, stacklevel=3)
