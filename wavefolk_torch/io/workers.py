"""Long work in pure Python, such as reading thousands of files, shared with other processes.

Starting a process takes a third of a second, so all work begins in this one. Workers join only if
its pace shows that they will pay, and they end with the work. They are those of joblib's loky,
which neither forks nor runs the user's script again, so no ``__main__`` guard is needed.
"""

import gc
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing, suppress
from functools import cache
from multiprocessing import Pipe, parent_process
from time import perf_counter
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_BATCH_SECONDS = 0.05  # of work that is sent at once. The pace is not judged by less
_SECONDS_PER_PROCESS = 0.75  # of work, below which a process is not worth starting
_MAX_PROCESSES = 16  # more would wait for the one that takes in their results
_BATCHES_AHEAD = 3  # for each worker, so that it does not run dry while this process is busy

_cores_taken = threading.Lock()  # by one map at a time, since maps nest and run in several threads


def map_on_all_cores(
    function: Callable[[_Item], _Result], items: Sequence[_Item]
) -> Generator[_Result, None, None]:
    """Map a function over some items, in order. It, the items and the results must be picklable.

    A caller that may stop early must close the generator, which ends the workers.
    """
    done, workers, total, slowest = 0, 0, 0.0, 0.0
    while done < len(items) and not workers:
        start = perf_counter()
        yield function(items[done])
        seconds = perf_counter() - start
        done, total, slowest = done + 1, total + seconds, max(seconds, slowest)
        # The slowest item does not count, since it may have waited for an import or for a disk.
        if (spent := total - slowest) >= _BATCH_SECONDS:
            workers = _workers_for(len(items) - done, spent / (done - 1))
    if workers and _cores_taken.acquire(blocking=False):
        size = max(1, int(done * _BATCH_SECONDS / spent))
        batches = [items[first : first + size] for first in range(done, len(items), size)]
        try:
            # A sandbox may allow no process, or a worker be killed. The rest is then done here.
            with (
                suppress(OSError, NotImplementedError, BrokenExecutor),
                closing(_map_with_workers(function, batches, workers)) as mapped,
            ):
                for results in mapped:
                    yield from results
                    done += len(results)
        finally:
            _cores_taken.release()
    yield from map(function, items[done:])


def _workers_for(count: int, seconds_each: float) -> int:
    """How many processes should join this one. A worker of a process pool starts none."""
    wanted = min(int(count * seconds_each / _SECONDS_PER_PROCESS), count, _MAX_PROCESSES)
    return min(wanted, _cores()) - 1 if wanted > 1 and parent_process() is None else 0


@cache
def _cores() -> int:
    """The number of cores that the scheduler, the container and ``LOKY_MAX_CPU_COUNT`` allow."""
    from joblib import cpu_count

    return cpu_count()


def _map_with_workers(
    function: Callable[[_Item], _Result], batches: list[Sequence[_Item]], workers: int
) -> Generator[list[_Result], None, None]:
    """Keep the workers supplied, and do here each batch for which none of them has room."""
    from joblib.externals.loky import ProcessPoolExecutor

    lifeline, our_end = Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(lifeline,))
    queue: deque[Future[list[_Result]]] = deque()
    try:
        for number, batch in enumerate(batches, 1):
            room = workers * min(_BATCHES_AHEAD, len(batches) - number)  # so that all end together
            if sum(not future.done() for future in queue) < room:
                queue.append(pool.submit(_map_batch, function, batch))
            else:
                queue.append(Future())
                queue[-1].set_result(_map_batch(function, batch))
            while queue and (queue[0].done() or number == len(batches)):
                yield queue[0].result()
                queue.popleft()
    finally:
        pool.shutdown(kill_workers=not all(future.done() for future in queue))
        our_end.close()


def _map_batch(function: Callable[[_Item], _Result], batch: Sequence[_Item]) -> list[_Result]:
    return list(map(function, batch))


def _start_worker(lifeline: Any) -> None:
    """Leave Ctrl+C to the parent, and end as soon as that does, even if it is killed."""

    def end_with_parent() -> None:
        try:
            lifeline.recv()  # nothing is ever sent, so this fails when the other end is closed
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.set_threshold(20_000)  # by default, collecting takes a fifth of the time of reading XML
