"""Where work runs: a device, its plan for the size of pieces, its precision and its threads."""

import math
import os
import re
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from wavefolk_torch.errors import SettingError, check_choice

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

CPU = torch.device("cpu")
_MAX_WORKERS = 4  # beyond this, the workers mostly wait for the interpreter lock


@dataclass(frozen=True)
class Plan:
    """How work is cut for a device. No result depends on it.

    A CPU wants pieces that fit its caches, and skips all the work that it can. A GPU pays for each
    operation and for each wait of the host, so it wants few and large pieces.
    """

    side_by_side: bool  # whether independent pieces share the threads among them
    small_job_cells: float  # in a job that runs as tensor code, and loads no compiled loop
    signal_samples: int  # that are filtered or digested together, so that temporaries stay small
    grid_samples: int  # of all the sets of segments that are searched together
    tile_cells: int  # lower bounds in one tile
    round_cells: int  # in all the tiles whose candidates are measured together
    length_classes: tuple[int, ...]  # in pieces; a pair of segments is padded to the next
    pair_pieces: int  # pieces of segments that are measured together
    ballot_lines: int  # neighbours whose votes are counted together
    feature_notes: int  # notes whose features are computed together
    diagonal_cells: int  # in the longest anti-diagonal of a block of alignments
    cover_cells: int  # in the tables of a batch of queries and their shortlists
    table_cells: int  # in the stored tables of a batch of alignments


PLANS = {
    "cpu": Plan(
        side_by_side=True,
        small_job_cells=1 << 22,
        signal_samples=1 << 17,
        grid_samples=1 << 19,
        tile_cells=1 << 20,
        round_cells=1 << 23,
        length_classes=(1, 2, *(base << power for power in range(20) for base in (3, 4))),
        pair_pieces=1 << 15,
        ballot_lines=1 << 19,
        feature_notes=1 << 14,
        diagonal_cells=1 << 17,
        cover_cells=3 << 20,
        table_cells=1 << 21,
    ),
    "gpu": Plan(
        side_by_side=False,
        small_job_cells=math.inf,
        signal_samples=1 << 24,
        grid_samples=1 << 23,
        tile_cells=1 << 26,  # CUDA's cdist fails at 2**31
        round_cells=1 << 27,
        length_classes=tuple(4**power for power in range(1, 12)),
        pair_pieces=1 << 21,
        ballot_lines=1 << 23,
        feature_notes=1 << 18,
        diagonal_cells=1 << 22,
        cover_cells=1 << 26,
        table_cells=1 << 25,
    ),
}


def plan_for(device: torch.device) -> Plan:
    """Give the device's own plan, unless ``WAVEFOLK_PLAN`` names one."""
    name = os.environ.get("WAVEFOLK_PLAN") or ("cpu" if device.type == "cpu" else "gpu")
    check_choice("WAVEFOLK_PLAN", name, PLANS)
    return PLANS[name]


def resolve_device(device: str | torch.device) -> torch.device:
    """Find the device ``auto`` (CUDA, then MPS, then CPU), ``cpu``, ``cuda[:N]`` or ``mps``."""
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
    """Choose where steps in float64 run. MPS has none, so it hands them to the CPU."""
    return CPU if device.type == "mps" else device


class _Precision:
    """torch's settings belong to the process, so the last thread to leave restores them."""

    lock = threading.Lock()
    users = 0
    saved: Sequence[tuple[Any, str]] = ()


@contextmanager
def full_precision() -> Iterator[None]:
    """Multiply and convolve in true float32. cuDNN's default is TF32, which keeps 10 bits."""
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
    """Map a function without gradients, and on a CPU divide torch's threads among the items.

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
    """End a worker whose results are no longer wanted. Call it between steps of long work.

    Ctrl+C reaches only the main thread, which waits for the rest.
    """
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
