"""Choosing a device, and sharing its threads among independent pieces of work."""

import re
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from wavefolk_torch.errors import SettingError
from wavefolk_torch.ops.plan import plan_for

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

CPU = torch.device("cpu")
_MAX_WORKERS = 4  # beyond this, the workers mostly wait for the interpreter lock


def resolve_device(device: str | torch.device) -> torch.device:
    """The device called ``auto`` (CUDA, then MPS, then CPU), ``cpu``, ``cuda[:N]`` or ``mps``."""
    name = str(device)
    if name == "auto":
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
    """Where the steps that need float64 run. MPS has none, so it hands them to the CPU."""
    return CPU if device.type == "mps" else device


class _Precision:
    """torch's settings belong to the process, so the last thread to leave restores them."""

    lock = threading.Lock()
    users = 0
    saved: Sequence[tuple[Any, str]] = ()


@contextmanager
def full_precision() -> Iterator[None]:
    """Products and convolutions in true float32. cuDNN's default is TF32, which keeps 10 bits."""
    backends: Any = torch.backends
    with _Precision.lock:
        if not _Precision.users:
            kinds = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul
            _Precision.saved = [
                (kind, kind.fp32_precision) for kind in (*kinds, backends.mkldnn.conv)
            ]
            for kind, _ in _Precision.saved:
                kind.fp32_precision = "ieee"
        _Precision.users += 1
    try:
        yield
    finally:
        with _Precision.lock:
            _Precision.users -= 1
            for kind, precision in () if _Precision.users else _Precision.saved:
                kind.fp32_precision = precision


def parallel_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], device: torch.device
) -> Iterator[_Result]:
    """``map`` without gradients that, on a CPU, divides torch's threads among the items.

    Sorting, indexing and small operations use one core however many there are, so whole items
    side by side scale better than one item on every core. A GPU takes the items in turn.

    Until the results are used up or dropped, the caller's own operations get one thread, since
    more would only wait for a core that a worker has.
    """
    threads = torch.get_num_threads()
    workers = min(threads, _MAX_WORKERS, len(items)) if plan_for(device).side_by_side else 1

    @torch.no_grad()
    def run(item: _Item) -> _Result:
        stop_if_abandoned()
        return function(item)

    if workers <= 1:
        yield from map(run, items)
        return
    abandoned = threading.Event()
    setup = threads // workers, [*_Worker.callers(), abandoned]
    pool = ThreadPoolExecutor(workers, initializer=_Worker.start, initargs=setup)
    pending: deque[Future[_Result]] = deque()
    try:
        torch.set_num_threads(1)
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 4 * workers:  # bounds the results that wait in memory
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def stop_if_abandoned() -> None:
    """Between steps of long work. Ctrl+C reaches only the main thread, which waits for the rest."""
    if any(abandoned.is_set() for abandoned in _Worker.callers()):
        raise CancelledError


class _Worker:
    """A thread of ``parallel_map``. It has an event for each map that it works for."""

    _own = threading.local()

    @classmethod
    def start(cls, threads: int, callers: list[threading.Event]) -> None:
        cls._own.callers = callers
        torch.get_num_threads()  # makes torch set this thread up now, not over our choice later
        torch.set_num_threads(threads)

    @classmethod
    def callers(cls) -> list[threading.Event]:
        return getattr(cls._own, "callers", [])
