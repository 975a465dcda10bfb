"""Where work runs: the choice of a device, and the precision of its arithmetic."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from wavefolk_torch.errors import SettingError

CPU = torch.device("cpu")

# A GPU takes a second or more to start, and then 5 to 10 µs for each operation, however small. A
# CPU core puts a note through a model in 7 to 40 µs, so a smaller job is over before a GPU gains.
NOTES_FOR_A_GPU = 100_000


def resolve_device(device: str | torch.device, job_notes: float = 0) -> torch.device:
    """Find the device ``auto``, ``cpu``, ``cuda[:N]`` or ``mps``.

    ``job_notes`` is how many notes the job puts through a model, or as much other work. ``auto`` is
    CUDA or MPS if there is one and they reach ``NOTES_FOR_A_GPU``, and else the CPU. Work that
    comes a query at a time gives no ``job_notes``.
    """
    name = str(device)
    if name == "auto":
        if job_notes < NOTES_FOR_A_GPU:
            return CPU  # without asking for a GPU, which would load its driver
        has_mps = torch.backends.mps.is_available()
        return torch.device("cuda" if torch.cuda.is_available() else "mps" if has_mps else "cpu")
    if not re.fullmatch(r"cpu|mps|cuda(:(0|[1-9][0-9]?))?", name):
        raise SettingError(f"device={name}: expected auto, cpu, cuda, cuda:N or mps")
    chosen = torch.device(name)
    if chosen.type == "cuda" and (chosen.index or 0) >= (found := torch.cuda.device_count()):
        raise SettingError(f"device={name} is not available: torch finds {found} CUDA devices")
    if chosen.type == "mps" and not torch.backends.mps.is_available():
        raise SettingError("device=mps is not available: torch finds no Apple GPU")
    return chosen


def float64_device(device: torch.device) -> torch.device:
    """Choose where steps in float64 run. MPS has none, so it hands them to the CPU."""
    return CPU if device.type == "mps" else device


class _Precision:
    """torch's settings belong to the process, so the last thread to leave restores them."""

    lock = threading.Lock()
    users = 0
    restore: Callable[[], None]


@contextmanager
def full_precision() -> Iterator[None]:
    """Multiply, convolve and recur in true float32. cuDNN's default, TF32, keeps only 10 bits."""
    with _Precision.lock:
        if not _Precision.users:
            _Precision.restore = _switch_to_full_precision()
        _Precision.users += 1
    try:
        yield
    finally:
        with _Precision.lock:
            _Precision.users -= 1
            if not _Precision.users:
                _Precision.restore()


def _switch_to_full_precision() -> Callable[[], None]:
    """Switch torch's settings, and give a function that switches them back.

    torch has an ``fp32_precision`` for each kind of operation, and beside those two older flags.
    Reading an older flag, as ``cudnn.flags()`` does, raises if they disagree, so all are set.
    """
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    # A kind that is "none" follows the broader ones, which come first here.
    kinds = [backends, cudnn, cudnn.conv, cudnn.rnn, backends.cuda.matmul]
    kinds += [mkldnn.matmul, mkldnn.conv, mkldnn.rnn]
    precisions = [kind.fp32_precision for kind in kinds]

    # The user's own settings may disagree, so the older flags are read under known ones.
    backends.cuda.matmul.fp32_precision = mkldnn.matmul.fp32_precision = "ieee"
    matmul_precision = torch.get_float32_matmul_precision()
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "tf32"
    try:
        allows_tf32 = cudnn.allow_tf32
    except RuntimeError:
        allows_tf32 = False

    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    for kind in kinds:
        kind.fp32_precision = "ieee"

    def restore() -> None:
        torch.set_float32_matmul_precision(matmul_precision)
        cudnn.allow_tf32 = allows_tf32
        for kind, precision in zip(kinds, precisions, strict=True):
            kind.fp32_precision = "none"  # so that a kind that followed another still does
            if kind.fp32_precision != precision:
                kind.fp32_precision = precision

    return restore
