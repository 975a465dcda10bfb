"""When a compiled loop takes the place of tensor code.

Tensor code defines every method. Where a CPU is much faster with a plain loop, a module called
``loops`` beside it holds one, and a test holds the two equal. Loading numba takes some tenths of
a second, which only a job of some size repays.
"""

import math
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


def as_arrays(*tensors: Tensor) -> tuple[NDArray[Any], ...]:
    """View tensors as arrays. One that is not contiguous is copied, so writes to it are lost."""
    return tuple(tensor.contiguous().numpy() for tensor in tensors)


def _fall_back(error: Exception) -> None:
    """Leave all further work to the tensor code. The tests replace this, to fail instead."""
    _has_failed.set()
    message = f"numba cannot be loaded, so large jobs will be slower: {first_line(error)}"
    warnings.warn(message, WavefolkWarning, stacklevel=3)
