"""Files on disk: reading within limits, writes that cannot leave half a file, and our own folders.

A fault of the system becomes one of our errors, which names the cause.
"""

import gzip
import io
import os
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

from platformdirs import user_cache_path, user_data_path
from tqdm import tqdm

from wavefolk_torch.errors import DataError, WavefolkError, first_line
from wavefolk_torch.io.encodings import decode, marked_encoding

MAX_FILE_BYTES = 16 * 2**20  # also the most that one tune may expand to
MAX_RECORDING_BYTES = 256 * 2**20  # a quarter of an hour of 24-bit stereo wav
MAX_EXPANSION = 100  # for a compressed corpus; real ones expand 10 to 20 times
MAX_CORPUS_BYTES = 4 * 2**30
LOCK_SUFFIX = ".wavefolk-lock"
GZIP_MARK = b"\x1f\x8b"

_PARTIAL = f".{'[0-9a-f]' * 32}.partial"  # the names that ``write_atomically`` makes
_ABANDONED = 600  # seconds without a change, after which no writer is at work on a file


def too_large(what: str, limit: int = MAX_FILE_BYTES) -> DataError:
    return DataError(f"{what} is larger than the limit of {limit // 2**20:,} MB")


def expansion_limit(size: int) -> int:
    """What a compressed collection of ``size`` bytes may expand to."""
    return min(MAX_CORPUS_BYTES, max(MAX_FILE_BYTES, MAX_EXPANSION * size))


@contextmanager
def open_file(path: Path) -> Iterator[io.BufferedReader]:
    """Open a regular file. A fault in opening or reading it becomes a ``DataError``."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device might never end
            raise DataError("not a regular file")
        with path.open("rb") as file:
            yield file
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise DataError(f"cannot be read: {first_line(error)}") from None


def read_bytes(path: Path) -> bytes:
    """The whole of a file that is neither empty nor larger than ``MAX_FILE_BYTES``."""
    with open_file(path) as file:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large("the file")
        if not (data := file.read()):
            raise DataError("the file is empty")
        return data


def read_head(path: Path, size: int) -> bytes:
    with open_file(path) as file:
        return file.read(size)


def stream_lines(path: Path) -> Iterator[str]:
    """The lines of a text file that may be gzipped and too large to hold."""
    with open_file(path) as file:
        stream, limit = file, MAX_CORPUS_BYTES
        if file.peek(2).startswith(GZIP_MARK):
            stream = io.BufferedReader(gzip.GzipFile(fileobj=file))  # type: ignore[arg-type]
            limit = expansion_limit(path.stat().st_size)
        wide = marked_encoding(stream.peek(512)[:512])
        # Latin-1 passes bytes through, so that each line can be decoded on its own evidence.
        with io.TextIOWrapper(stream, wide or "latin-1") as text:
            total = 0
            while line := text.readline(MAX_FILE_BYTES + 1):
                if len(line) > MAX_FILE_BYTES:
                    raise too_large("a line")
                if (total := total + len(line)) > limit:
                    raise too_large("its content", limit)
                yield line if wide or line.isascii() else decode(line.encode("latin-1"))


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


def progress_bar(total: int | None, unit: str, wanted: bool = True, **options: Any) -> Any:
    """A bar that only a terminal gets, so that logs and pipes stay clean."""
    # To tqdm, disable=None means "unless standard error is a terminal".
    return tqdm(total=total, unit=unit, leave=False, disable=None if wanted else True, **options)
