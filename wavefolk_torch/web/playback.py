"""A member's recording or an uploaded one, and either as a wav file that a browser can seek in.

Browsers play few of the formats that we read, and differ on damaged files and on gaps. This way
they all play the same, on the clock that the analysis had. Only what is asked for is decoded.
"""

import io
import math
import os
import shutil
import struct
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, repeat
from pathlib import Path
from typing import IO, Any, BinaryIO

from flask import Request, Response, abort, request

from wavefolk_torch.audio.decoding import TAPE_SECONDS, decode, duration_of
from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.files import open_file

_HEADER_BYTES, _SAMPLE_BYTES = 44, 2
_RATES = (44_100, 22_050)  # the first at which a wav, of at most 4 GB, holds it all
# A browser asks for all the rest of a file, stops reading, and asks again when it needs more.
# So much fits in waitress's buffer, and then a paused player holds no thread.
_ANSWER_BYTES = 12 * 2**20


@dataclass(frozen=True)
class SoundFile:
    """A recording of the collection. Two are equal if the file has not changed between them."""

    path: Path
    version: tuple[int, int]  # its size and its time
    stored_bytes = 0  # the server holds no copy

    @classmethod
    def at(cls, path: Path) -> "SoundFile":
        if not path.is_file():
            abort(404, f"{path.name} is no longer there: it has been moved or deleted")
        status = path.stat()
        return cls(path, (status.st_size, status.st_mtime_ns))

    @property
    def seconds(self) -> float:
        return _seconds_of(self)

    def open(self) -> AbstractContextManager[BinaryIO]:
        return open_file(self.path)

    def close(self) -> None:
        """Do nothing, since only uploads are ever deleted."""


@lru_cache(256)
def _seconds_of(sound: SoundFile) -> float:
    with sound.open() as file:
        return duration_of(file)


class Upload:
    """The recording in a request's body, which is kept until it is closed.

    It lies in a temporary file that the system deletes once nobody has it open, however the server
    ends. Any number of threads may read it.
    """

    def __init__(self, sent: Request) -> None:
        self._lock = threading.Lock()
        with ExitStack() as unless_it_is_sound:
            try:
                self._file = _body_on_disk(sent, unless_it_is_sound)
                self.stored_bytes = self._file.seek(0, os.SEEK_END)
            except OSError as error:
                raise DataError(f"cannot be stored: {first_line(error)}") from None
            with self.open() as file:
                self.seconds = duration_of(file)
            unless_it_is_sound.pop_all()

    def open(self) -> AbstractContextManager[BinaryIO]:
        return io.BufferedReader(_UploadReader(self))

    def read_at(self, place: int, count: int) -> bytes:
        """Read some bytes. For those who still read when it is closed, the file ends there."""
        with self._lock:
            if self._file.closed:
                return b""
            self._file.seek(place)
            return self._file.read(count)

    def close(self) -> None:
        with self._lock:
            self._file.close()


def _body_on_disk(sent: Request, closing: ExitStack) -> IO[bytes]:
    """Take over the temporary file in which waitress holds a large body, or else write one."""
    body, received = sent.stream, sent.input_stream  # the first also checks the limit of size
    if received.seekable() and not isinstance(received, io.BytesIO):
        # A handle of our own keeps that file alive when waitress closes its one.
        return closing.enter_context(open(os.dup(received.fileno()), "rb", buffering=0))
    file = closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(body, file)
    return file


class _UploadReader(io.RawIOBase):
    """An upload as a file with a place of its own, so that the player can read beside the rest."""

    def __init__(self, upload: Upload) -> None:
        self._upload, self._place = upload, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, place: int, whence: int = os.SEEK_SET) -> int:
        bases = {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: self._upload.stored_bytes}
        self._place = bases[whence] + place
        return self._place

    def readinto(self, buffer: Any) -> int:
        data = self._upload.read_at(self._place, len(buffer))
        buffer[: len(data)] = data
        self._place += len(data)
        return len(data)


Sound = SoundFile | Upload


def playable(sound: Sound) -> Response:
    """The answer to a GET of this recording, which may ask for a range of bytes."""
    seconds = min(sound.seconds, TAPE_SECONDS)
    rate = next(rate for rate in _RATES if seconds * rate * _SAMPLE_BYTES < 2**32 - _HEADER_BYTES)
    size = _HEADER_BYTES + _SAMPLE_BYTES * round(seconds * rate)
    first, stop = 0, size
    headers = {"Accept-Ranges": "bytes"}
    asked = request.range if request.range and len(request.range.ranges) == 1 else None
    if asked:
        if not (span := asked.range_for_length(size)):
            return Response(status=416, headers={"Content-Range": f"bytes */{size}"})
        first, stop = span
        is_open_ended = asked.ranges[0][1] is None
        stop = min(stop, first + _ANSWER_BYTES) if is_open_ended else stop
        headers["Content-Range"] = f"bytes {first}-{stop - 1}/{size}"
    headers["Content-Length"] = str(stop - first)
    content = _take(_bytes_from(sound, first, size, rate), stop - first)
    return Response(content, 206 if asked else 200, headers, "audio/wav")


def _bytes_from(sound: Sound, first: int, size: int, rate: int) -> Iterator[bytes]:
    """Yield the wav file's bytes from ``first`` on, and then endless silence.

    The silence is needed since a file may hold less sound than it states.
    """
    sample, odd = divmod(max(first - _HEADER_BYTES, 0), _SAMPLE_BYTES)
    blocks = chain(_samples(sound, sample / rate, rate), repeat(bytes(rate)))
    yield _header(size, rate)[first:]
    yield next(blocks)[odd:]
    yield from blocks


def _samples(sound: Sound, start: float, rate: int) -> Iterator[bytes]:
    # The answer has begun, so no error can be sent. The analysis has told of any damage.
    with suppress(DataError), sound.open() as file:
        blocks = decode(file, start=start, max_seconds=math.inf, rate=rate, notify=lambda _: None)
        for block in blocks:
            yield (block.clip(-1, 1) * 32767).astype("<i2").tobytes()


def _take(parts: Iterator[bytes], count: int) -> Iterator[bytes]:
    for part in parts:
        yield part[:count]
        if (count := count - len(part)) <= 0:
            return


def _header(size: int, rate: int) -> bytes:
    form = struct.pack("<HHIIHH", 1, 1, rate, rate * _SAMPLE_BYTES, _SAMPLE_BYTES, 16)  # PCM, mono
    return b"".join(
        [
            struct.pack("<4sI4s", b"RIFF", size - 8, b"WAVE"),
            struct.pack("<4sI", b"fmt ", len(form)) + form,
            struct.pack("<4sI", b"data", size - _HEADER_BYTES),
        ]
    )
