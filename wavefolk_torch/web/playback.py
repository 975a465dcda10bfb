"""Any recording as a wav file that a browser can seek in, decoded only where it is asked for.

Browsers play few of the formats that we read, and differ on damaged files and on gaps. This way
they all play the same, on the clock that the analysis had.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain, repeat
from pathlib import Path

from flask import Response, abort, request

from wavefolk_torch.audio.decoding import TAPE_SECONDS, decode, duration_of
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import open_file

_HEADER_BYTES, _SAMPLE_BYTES = 44, 2
_RATES = (44_100, 22_050)  # the first at which a wav, of at most 4 GB, holds it all
# A browser asks for all the rest of a file, stops reading, and asks again when it needs more.
# So much fits in waitress's buffer, and then a paused player holds no thread.
_ANSWER_BYTES = 12 * 2**20


def playable(path: Path) -> Response:
    """The answer to a GET of this recording, which may ask for a range of bytes."""
    if not path.is_file():
        abort(404, "the recording's file is no longer there")
    status = path.stat()
    seconds = min(_duration(path, status.st_size, status.st_mtime_ns), TAPE_SECONDS)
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
    content = _take(_bytes_from(path, first, size, rate), stop - first)
    return Response(content, 206 if asked else 200, headers, "audio/wav")


@lru_cache(256)
def _duration(path: Path, *version: int) -> float:
    """A recording's length in seconds. ``version`` only keeps the cache from going stale."""
    with open_file(path) as file:
        return duration_of(file)


def _bytes_from(path: Path, first: int, size: int, rate: int) -> Iterator[bytes]:
    """Yield the wav file's bytes from ``first`` on, and then endless silence.

    The silence is needed since a file may hold less sound than it states.
    """
    sample, odd = divmod(max(first - _HEADER_BYTES, 0), _SAMPLE_BYTES)
    blocks = chain(_samples(path, sample / rate, rate), repeat(bytes(rate)))
    yield _header(size, rate)[first:]
    yield next(blocks)[odd:]
    yield from blocks


def _samples(path: Path, start: float, rate: int) -> Iterator[bytes]:
    # The answer has begun, so no error can be sent. The analysis has told of any damage.
    with suppress(DataError), open_file(path) as file:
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
