"""Settings of the whole process that make a short command quick. A library may not touch them."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Otherwise a program that has its own life calls the command as a function.
_OWNS_PROCESS = "torch" not in sys.modules


@contextmanager
def making_lasting_objects() -> Iterator[None]:
    """For importing torch or opening a collection. Looking for garbage there is time wasted."""
    if not _OWNS_PROCESS:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def collect_garbage_seldom() -> None:
    """After 20,000 new objects instead of 700, and not at all when the process ends."""
    if _OWNS_PROCESS:
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)


def let_idle_threads_sleep() -> None:
    """Call it before importing torch or NumPy. A user's own settings stay.

    By default their threads spin while they wait for work, or for each other. On a busy machine
    that takes the core from the very thread that they wait for.
    """
    if _OWNS_PROCESS:
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # the least: 2**4 cycles
