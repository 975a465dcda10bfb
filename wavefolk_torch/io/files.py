"""Bytes and text from disk, within limits, and writes that cannot leave half a file."""

import codecs
import gzip
import io
import os
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from wavefolk_torch.errors import DataError, WavefolkError, first_line

MAX_FILE_BYTES = 16 * 2**20  # also the most that one tune may expand to
MAX_EXPANSION = 100  # for a compressed corpus; real ones expand 10 to 20 times
MAX_CORPUS_BYTES = 4 * 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", errors="replace") for n in range(128, 256)}


def too_large(what: str, limit: int = MAX_FILE_BYTES) -> DataError:
    return DataError(f"{what} is larger than the limit of {limit // 2**20:,} MB")


@contextmanager
def _open(path: Path) -> Iterator[io.BufferedReader]:
    try:
        if path.exists() and not path.is_file():  # a pipe or a device might never end
            raise DataError("not a regular file")
        with path.open("rb") as file:
            yield file
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise DataError(f"cannot be read: {first_line(error)}") from None


def read_bytes(path: Path) -> bytes:
    with _open(path) as file:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large("the file")
        if not (data := file.read()):
            raise DataError("the file is empty")
        return data


def detect_encoding(data: bytes) -> str:
    """A marked or wide encoding if the first bytes show one, else UTF-8 if valid, else cp1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:512]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 8 * abs(even - odd) > len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """Text with ``\\n`` line ends, without byte-order marks or a DOS end-of-file mark."""
    if (encoding := detect_encoding(data)) == "cp1252":
        # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
        text = data.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES)
    else:
        text = data.decode(encoding, errors="replace")
    return re.sub("\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")


def stream_lines(path: Path) -> Iterator[str]:
    """The lines of a text file that may be gzipped and too large to hold."""
    with _open(path) as file:
        stream, limit = file, MAX_CORPUS_BYTES
        if file.peek(2).startswith(b"\x1f\x8b"):
            stream = io.BufferedReader(gzip.GzipFile(fileobj=file))  # type: ignore[arg-type]
            limit = min(limit, max(MAX_FILE_BYTES, MAX_EXPANSION * path.stat().st_size))
        encoding = detect_encoding(stream.peek(512)[:512])
        is_wide = encoding.startswith(("utf-16", "utf-32"))
        # Latin-1 passes bytes through, so that each line can be decoded on its own evidence.
        with io.TextIOWrapper(stream, encoding if is_wide else "latin-1") as text:
            total = 0
            while line := text.readline(MAX_FILE_BYTES + 1):
                if len(line) > MAX_FILE_BYTES:
                    raise too_large("a line")
                if (total := total + len(line)) > limit:
                    raise too_large("its content", limit)
                yield line if is_wide or line.isascii() else decode(line.encode("latin-1"))


@contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces ``path`` only once it is complete and on disk."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise WavefolkError(f"{path}: cannot be written: {first_line(error)}") from None
