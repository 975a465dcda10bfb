"""Independent pieces of work side by side, on the threads that torch would use."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

from wavefolk_torch.ops.plans import plan_for

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MAX_WORKERS = 4  # beyond this, workers in tensor code mostly wait for the interpreter lock

_reserved = threading.local()  # ``threads``: how many this thread keeps for ``parallel_map``


def parallel_map(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    device: torch.device,
    *,
    is_compiled: bool = False,
) -> Iterator[_Result]:
    """Map a function without gradients, and on a CPU divide torch's threads among the items.

    Sorting, indexing and small operations use one core however many there are, so whole items
    side by side scale better than one item on every core. A GPU takes the items in turn.
    ``is_compiled`` says that the function spends its time in a compiled loop, which holds no
    interpreter lock, so that every thread can take an item.

    Until the results are used up or dropped, the caller's own operations get one thread, since
    more would only wait for a core that a worker has.
    """
    threads, own_threads = usable_threads(), torch.get_num_threads()
    most = threads if is_compiled else min(threads, _MAX_WORKERS)
    workers = min(most, len(items)) if plan_for(device).side_by_side else 1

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
        torch.set_num_threads(own_threads)


def usable_threads() -> int:
    """Count the threads that a ``parallel_map`` would divide among its items."""
    return getattr(_reserved, "threads", 0) or torch.get_num_threads()


@contextmanager
def threads_only_for_maps() -> Iterator[None]:
    """Give each of torch's operations one thread, while ``parallel_map`` still has them all.

    This is for short maps with small operations between them. After an operation, torch's idle
    threads spin for some milliseconds, on the very cores that the next map needs.
    """
    own_threads, reserved = torch.get_num_threads(), getattr(_reserved, "threads", 0)
    try:
        _reserved.threads = reserved or own_threads
        torch.set_num_threads(1)
        yield
    finally:
        _reserved.threads = reserved
        torch.set_num_threads(own_threads)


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
