"""Settings of the whole process that make a short command quick. A library may not touch them."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from wavefolk_torch.cli.signals import interrupt_on_ending_signals

# If torch is loaded already, another program has called the command as a function, and the
# process is not ours to tune.
_OWNS_PROCESS = "torch" not in sys.modules


@contextmanager
def making_lasting_objects() -> Iterator[None]:
    """Pause the garbage collector in a block whose objects all stay, such as importing torch."""
    if not _OWNS_PROCESS:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def load_torch() -> None:
    """Import torch without the collections that its many objects would set off."""
    with making_lasting_objects():
        import_module("torch")


def collect_garbage_seldom() -> None:
    """Collect after 20,000 new objects instead of 700, and not at all when the process ends."""
    if _OWNS_PROCESS:
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)


def let_idle_threads_sleep() -> None:
    """Let the threads of torch and NumPy sleep when idle, unless the user has set otherwise.

    Call it before either is imported. By default their threads spin while they wait for work, or
    for each other. On a busy machine that takes the core from the very thread that they wait for.
    """
    if _OWNS_PROCESS:
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # the least: 2**4 cycles


def let_idle_threads_spin_briefly() -> None:
    """Let idle threads spin for a moment. Experiments call this, not ``let_idle_threads_sleep``.

    Training has many small operations, between which a thread should not fall asleep. But with
    GNU OpenMP's default it spins for milliseconds, on a core that one of our workers needs.
    """
    if _OWNS_PROCESS and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "5000")


def expect_no_later_jobs() -> None:
    """Say that this process and its workers do one job, and so load numba only for a large one."""
    if _OWNS_PROCESS:
        os.environ.setdefault("WAVEFOLK_ONE_OFF", "1")


def end_in_order_on_signals() -> None:
    if _OWNS_PROCESS:
        interrupt_on_ending_signals()


def start_painters(count: int) -> None:
    """Start processes that load matplotlib now, and draw the figures of the report later."""
    if _OWNS_PROCESS:
        from wavefolk_torch.report.painters import start_painter

        for _ in range(count):
            start_painter()
