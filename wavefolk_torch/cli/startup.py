"""Settings of the whole process that make a short command quick. A library may not touch them."""

import atexit
import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Otherwise a program that has its own life calls the command as a function.
_OWNS_PROCESS = "torch" not in sys.modules
_MALLOC_OPTIONS = {-1: 256, -2: 64, -3: 32}  # M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD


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


def let_idle_threads_spin_briefly() -> None:
    """In place of ``let_idle_threads_sleep``, for experiments.

    Training has many small operations, between which a thread should not fall asleep. But with
    GNU OpenMP's default it spins for milliseconds, on a core that one of our workers needs.
    """
    if _OWNS_PROCESS and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "5000")


def reuse_freed_memory() -> None:
    """For experiments, whose batches take and free the same few MiB again and again.

    By default glibc hands those back to the system, which has to clear every page for the next.
    """
    if _OWNS_PROCESS and platform.libc_ver()[0] == "glibc":
        for option, mebibytes in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, mebibytes << 20)
