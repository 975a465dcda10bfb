"""Writes that cannot leave half a file, writers that take turns, and the folders that are ours."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from platformdirs import user_cache_path, user_data_path

from wavefolk_torch.errors import WavefolkError, first_line

LOCK_SUFFIX = ".wavefolk-lock"

_PARTIAL = f".{'[0-9a-f]' * 32}.partial"  # the names that ``write_atomically`` makes
_ABANDONED = 600  # seconds without a change, after which no writer is at work on a file


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """Wait until no other process is changing ``path``. The system frees a dead one's lock."""
    from filelock import FileLock

    real = Path(os.path.realpath(path))
    # The lock's file is empty, and any user who may change ``path`` must be able to take it.
    lock = FileLock(real.with_name(f".{real.name}{LOCK_SUFFIX}"), mode=0o666)
    try:
        real.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        raise WavefolkError(f"{path}: cannot be written: {first_line(error)}") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def write_atomically(path: Path, fault: type[WavefolkError] = WavefolkError) -> Iterator[BinaryIO]:
    """Open a file that replaces ``path`` only once it is complete and on disk."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _tidy_once(path.parent.absolute())
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise fault(f"{path}: cannot be written: {first_line(error)}") from None


def remove_partials(folder: Path, older_than: float = _ABANDONED) -> None:
    """Delete the unfinished files that killed writers left behind. The age is in seconds."""
    with suppress(OSError):
        for partial in folder.glob(_PARTIAL):
            with suppress(OSError):
                if not older_than or time.time() - partial.stat().st_mtime > older_than:
                    partial.unlink()


_tidy_once = lru_cache(remove_partials)  # listing a large folder at each write would be slow


def data_folder() -> Path:
    """The user's folder for what must not be lost. ``WAVEFOLK_HOME`` moves it."""
    home = os.environ.get("WAVEFOLK_HOME")
    return Path(home, "data") if home else user_data_path("wavefolk")


def cache_folder() -> Path:
    """The user's folder for what costs only time to make again. ``WAVEFOLK_HOME`` moves it."""
    home = os.environ.get("WAVEFOLK_HOME")
    return Path(home, "cache") if home else user_cache_path("wavefolk")
