"""Saving files safely: none is replaced unasked or left half written, and writers take turns."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from platformdirs import user_cache_path, user_data_path

from wavefolk_torch.errors import SettingError, WavefolkError, first_line

LOCK_SUFFIX = ".wavefolk-lock"

_PARTIAL = f".{'[0-9a-f]' * 32}.partial"  # the names that ``write_atomically`` makes
_ABANDONED = 600  # seconds without a change, after which no writer is at work on a file
_IS_WINDOWS = os.name == "nt"
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds before each new try to replace a file


def check_output(
    path: Path, *, overwrite: bool, inputs: Iterable[str | os.PathLike[str]] = ()
) -> None:
    """Refuse, before the work starts, an output that would replace a file unasked.

    One of the command's ``inputs`` is never replaced, under whichever name it is given.
    """
    if os.path.isdir(path):
        raise SettingError(f"{path}: this is a folder; give the name of a file")
    if not os.path.lexists(path):
        return
    if any(_is_same_file(path, one) for one in inputs):
        raise SettingError(f"{path} is an input of this command, and is never replaced")
    if not overwrite:
        raise SettingError(f"{path} exists: give another name, or --overwrite to replace it")


def _is_same_file(one: Path, other: str | os.PathLike[str]) -> bool:
    try:
        return os.path.samefile(one, other)
    except (OSError, ValueError):  # such as the name of a corpus, or a file inside a zip
        return False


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
        raise WavefolkError(f"{path}: cannot be written: {_cause_of(error)}") from None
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
            with suppress(OSError):  # there may be no earlier file, or a disk without modes
                shutil.copymode(path, partial)
            _replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise fault(f"{path}: cannot be written: {_cause_of(error)}") from None


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses to replace a file while a reader, such as a virus scanner, has it open."""
    for pause in _PAUSES if _IS_WINDOWS else ():
        try:
            partial.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    partial.replace(path)


def _cause_of(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk is full ({first_line(error)})"
    if error.errno in (errno.ENOLCK, errno.EOPNOTSUPP):
        return f"its disk may have no file locks, so try a local one ({first_line(error)})"
    if _IS_WINDOWS and isinstance(error, PermissionError):
        return f"{first_line(error)}; another program may have it open"
    return first_line(error)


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
