"""The container of a Standard MIDI File: its chunks and events, read as tolerantly as is safe.

Counts and lengths in headers are treated as hints, since many writers get them wrong.
"""

import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from wavefolk_torch.errors import DataError

_END_OF_TRACK = b"\xff\x2f\x00"
_CHUNK_NAME = re.compile(rb"[A-Za-z][ -~]{3}")
_OTHER_CHUNK = re.compile(rb"[A-Za-z]{4}\0\0")
_RELEASE_BYTE = re.compile(rb"[\x00\x80-\x8f]")  # every note ends with one, and text has none
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}
META = 0xFF


class Event(NamedTuple):
    tick: int
    status: int
    data: bytes  # a meta event's begins with its type


class CutShortError(DataError):
    """A track stops in the middle of an event."""


def split_tracks(data: bytes) -> tuple[int, list[bytes]]:
    """The header's time division, and the body of every track."""
    header = data.find(b"MThd", 0, 4096)  # RIFF and MacBinary put a wrapper before it
    if header < 0 or len(data) < header + 14:
        raise DataError("not a MIDI file: it has no MThd header")
    tracks, position = [], header + 14
    while position + 8 <= len(data):
        if data.startswith(b"MTrk", position):
            end = _track_end(data, position)
            tracks.append(data[position + 8 : end])
        elif _is_chunk(data, position) and _is_boundary(data, _declared_end(data, position)):
            end = _declared_end(data, position)
        else:
            end = _next_track(data, position)
        position = end
        if len(tracks) > 65_535:
            raise DataError("it has more than 65,535 tracks")
    return int.from_bytes(data[header + 12 : header + 14], "big"), tracks


def _declared_end(data: bytes, chunk: int) -> int:
    return chunk + 8 + int.from_bytes(data[chunk + 4 : chunk + 8], "big")


def _next_track(data: bytes, position: int) -> int:
    found = data.find(b"MTrk", position)
    return len(data) if found < 0 else found


def _next_chunk(data: bytes, position: int) -> int:
    """The next track, or before it a chunk of another kind that ends just where a track begins."""
    track = _next_track(data, position)
    for match in _OTHER_CHUNK.finditer(data, position, track):
        end = _declared_end(data, match.start())
        if end == len(data) or data.startswith(b"MTrk", end):
            return match.start()
    return track


def _is_chunk(data: bytes, position: int) -> bool:
    return bool(_CHUNK_NAME.match(data, position)) and _declared_end(data, position) <= len(data)


def _is_boundary(data: bytes, position: int) -> bool:
    return position == len(data) or data.startswith(b"MTrk", position) or _is_chunk(data, position)


def _track_end(data: bytes, chunk: int) -> int:
    start = chunk + 8
    declared, limit = _declared_end(data, chunk), _next_chunk(data, start)
    if declared > limit:
        # Overstated, unless the name that seems to open the next track is only text in this one.
        is_text = _is_boundary(data, declared) and data[limit + 4 : limit + 5] != b"\0"
        return declared if is_text else limit
    if _is_boundary(data, declared) or data.endswith(_END_OF_TRACK, chunk, declared):
        return declared
    # Understated, if events go on beyond the declared end. Else junk follows the track.
    marker = data.find(_END_OF_TRACK, max(declared - 2, start), limit)
    if marker >= 0:
        return marker + len(_END_OF_TRACK)
    has_more = _RELEASE_BYTE.search(data, declared, limit) and _is_whole(data[start:limit])
    is_cut = declared == start or not _is_whole(data[start:declared])
    return limit if has_more or is_cut else declared


def _is_whole(track: bytes) -> bool:
    try:
        deque(events(track), maxlen=0)
    except DataError:
        return False
    return True


def events(track: bytes) -> Iterator[Event]:
    """A track's channel, meta and exclusive events. Running status outlives the other kinds."""
    position = tick = running = 0
    try:
        while position < len(track):
            delta, position = _variable_length(track, position)
            tick += delta
            status = track[position]
            if status >= 0x80:
                position += 1
            elif not (status := running):
                raise DataError("a track has data before its first status byte")
            prefix = b""
            if status < 0xF0:
                running, size = status, 1 if 0xC0 <= status < 0xE0 else 2
            elif status == META:
                prefix = bytes([track[position]])
                if prefix == b"\x2f":
                    yield Event(tick, status, prefix)
                    return
                size, position = _variable_length(track, position + 1)
            elif status in (0xF0, 0xF7):
                size, position = _variable_length(track, position)
            else:
                size = _SYSTEM_DATA_BYTES.get(status, 0)
            if position + size > len(track):
                raise CutShortError
            if status <= 0xF0 or status == META:
                yield Event(tick, status, prefix + track[position : position + size])
            position += size
    except IndexError:
        raise CutShortError from None


def _variable_length(track: bytes, position: int) -> tuple[int, int]:
    value = 0
    for end in range(position, position + 5):
        value = value << 7 | track[end] & 0x7F
        if track[end] < 0x80:
            return value, end + 1
    raise DataError("a track is damaged: a time or length runs on without end")
