"""A sound file as blocks of mono samples, in flat memory.

PyAV does the work, in four steps that follow each other below: it opens the sound track, demuxes
its packets, decodes them to frames, and resamples those. We add what a player does not need: an
account of what was damaged or cut off, and a mix in which no channel is dropped or cancelled.

Times are in seconds from the first sound of the file. They follow its timestamps, as a player's
do, so that a gap or a damaged place becomes silence and moves nothing that comes after it.
"""

import math
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import (
    DataError,
    SettingError,
    WavefolkError,
    WavefolkWarning,
    first_line,
    missing_extra,
    some_of,
)
from wavefolk_torch.io.formats.sound import CONTAINERS, SOUND_FORMATS, container_of
from wavefolk_torch.io.text import format_time

Samples = NDArray[np.float32]

RATE = 16_000  # samples a second
CLIP_SECONDS = 20 * 60  # the limit for a recording that is searched as one tune
TAPE_SECONDS = 24 * 3600

# These are in seconds.
_SLACK = 0.3  # by which an encoder's padding may make a length differ
_JITTER = 0.1  # by which a timestamp may be off without meaning a gap
_RUN_UP = 1.0  # are decoded before the start, since a frame builds on earlier ones
_SEEK_FROM = 60.0  # an earlier start is reached by reading on
_LONGEST_GAP = 60.0  # after a longer one, the recorder's clock was set anew
_LONGEST_OVERLAP = 1.0  # after a longer one, too
_SHORTEST_HOLE = 0.05
_HOLE_SHOWS_WITHIN = 30.0  # Ogg has a timestamp only at the end of each page

_MOST_FAILURES = 100  # of the demuxer in a row
_LARGEST_MP3_FRAME = 2881  # bytes
_OPPOSED = -0.5  # the correlation of two channels under which one is taken to be inverted
_LOUDEST = 1e6  # a damaged file of floats holds any number at all

# FFmpeg gets one open file without a name, a list of containers that hold their sound themselves,
# and no protocol. So no file can pass for a playlist, or make it open another file or an address.
_FFMPEG_OPTIONS = {
    "format_whitelist": ",".join(CONTAINERS),
    "protocol_whitelist": "none",
    "enable_drefs": "0",  # a QuickTime file may refer to others
    "max_streams": "64",
}
# Of the other containers, FFmpeg may guess the length from the size of the file.
_STATE_THEIR_LENGTH = {"aiff", "ape", "au", "caf", "flac", "matroska", "mp4", "w64", "wav", "wv"}
_ID3_HEADER = re.compile(rb"ID3[\x02-\x04]\0.([\0-\x7f]{4})", re.S)
_SIGNS_OF_A_JOIN = (b"TAG", b"LYRICSBEGIN", b"Xing", b"Info")

_NOT_A_RECORDING = f"its content is not a recording ({SOUND_FORMATS})"
_NOTHING_LEFT = "the recording is damaged or cut off, and none of it can be decoded"


class CancelledError(WavefolkError):
    """Nobody waits for the result any more."""


def _warn(notice: str) -> None:
    warnings.warn(notice, WavefolkWarning, stacklevel=2)


def decode(
    file: BinaryIO,
    *,
    start: float = 0.0,
    end: float | None = None,
    max_seconds: float = CLIP_SECONDS,
    rate: int = RATE,
    notify: Callable[[str], None] = _warn,
    cancelled: Callable[[], bool] = lambda: False,
) -> Iterator[Samples]:
    """Give the sound from ``start`` to ``end`` in blocks of about a second.

    Args:
        file: Open for reading bytes, and seekable. Nothing else is ever opened.
        start: The time of the first sample.
        end: Where to stop, if the recording goes on so long.
        max_seconds: A longer span is refused before any of it is decoded.
        rate: Samples a second.
        notify: After the last block, it is told what was damaged or cut off in the span.
        cancelled: It is asked for each block whether to raise ``CancelledError``.

    Raises:
        DataError: If nothing in the span can be decoded, or it is too long.
    """
    check_span(start, end)
    stop = math.inf if end is None else end
    latest = start + max_seconds + _SLACK
    if stop > latest and _lasts_beyond(file, latest):
        raise _too_long(max_seconds)
    with _open_track(file) as track:
        losses = _Losses(track, start, stop)
        frames = _decoded_frames(track, start, stop, losses)
        count = 0
        for block in _mono_blocks(frames, start, stop, rate):
            if cancelled():
                raise CancelledError("listening was cancelled")
            count += len(block)
            if count > (max_seconds + _SLACK) * rate:  # the header understated the length
                raise _too_long(max_seconds)
            yield block
        if not count:
            raise DataError(losses.why_no_sound())
        notices = losses.notices()
    for notice in notices:
        notify(notice)


def duration_of(file: BinaryIO) -> float:
    """Give the seconds that the file states, or else those of its packets, without decoding."""
    with _open_track(file) as track:
        return track.stated_seconds or max((p.end for p in _timed_packets(track)), default=0.0)


def check_span(start: float, end: float | None) -> None:
    if not 0 <= start < math.inf:
        raise SettingError(f"start={start:g}: expected a time of 0 seconds or more")
    if end is not None and not end > start:
        raise SettingError(f"the end, at {end:g} seconds, must come after the start, at {start:g}")


def _lasts_beyond(file: BinaryIO, seconds: float) -> bool:
    with _open_track(file) as track:
        if 0 < track.stated_seconds <= seconds:
            return False
        # A file that is cut off states more than it holds, so only its packets can refuse it.
        return any(packet.end > seconds for packet in _timed_packets(track))


def _too_long(max_seconds: float) -> DataError:
    limit = f"{max_seconds / 60:g} minutes"
    remedy = "give a start and an end, or ask for its timeline"
    if max_seconds > 2 * 3600:
        limit, remedy = f"{max_seconds / 3600:g} hours", "give a start and an end"
    return DataError(f"the recording is longer than the limit of {limit}: {remedy}")


# 1. Opening the sound track.


class _Untagged:
    """A file without the ID3 tags and zeros at its start, after which FFmpeg finds only mp3."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._offset, self._place = file, 0, 0
        self.size = file.seek(0, os.SEEK_END)
        while head := self.read_at(0, 4096):
            zeros = len(head) - len(head.lstrip(b"\0"))
            if tag := _ID3_HEADER.match(head):
                skipped = _end_of_id3(tag)
            elif zeros > 3:  # an mp4 and some others begin with up to three
                skipped = zeros
            else:
                break
            self._offset, self.size = self._offset + skipped, max(self.size - skipped, 0)

    def read_at(self, place: int, count: int) -> bytes:
        """Read some bytes without moving the place from which FFmpeg reads."""
        if place >= self.size:  # a damaged header can point further than the system seeks
            return b""
        self._file.seek(self._offset + place)
        return self._file.read(count)

    def read(self, count: int) -> bytes:
        data = self.read_at(self._place, count)
        self._place += len(data)
        return data

    def seek(self, place: int, whence: int = os.SEEK_SET) -> int:
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: self.size}[whence]
        self._place = max(base + place, 0)
        return self._place

    def tell(self) -> int:
        return self._place


def _end_of_id3(header: re.Match[bytes]) -> int:
    seven_bits_each = (byte << 7 * place for place, byte in enumerate(reversed(header[1])))
    return header.end() + sum(seven_bits_each)


@dataclass(frozen=True)
class _SoundTrack:
    file: _Untagged
    container: Any  # PyAV's
    stream: Any  # PyAV's
    kind: str  # the container, by one of FFmpeg's names
    stated_seconds: float  # 0 if the file does not say, as a browser's webm does not
    is_recognised: bool  # by its first bytes, and not by FFmpeg's guess

    @property
    def is_bare(self) -> bool:
        """Whether it is only frames without timestamps, among which tags and padding may lie."""
        return self.kind in ("mp3", "aac")

    @property
    def is_alone(self) -> bool:
        """Whether the file holds nothing else, such as the pictures of a film."""
        return len(self.container.streams) == 1

    def can_seek(self, seconds: float) -> bool:
        if self.kind in ("wav", "w64") and not self.stream.codec_context.name.startswith("pcm_"):
            return False  # FFmpeg goes by the stated bytes a second, which are often wrong
        # Only a file that knows its length can be trusted to have one clock from end to end.
        return self.kind == "mp3" or seconds < self.stated_seconds


@contextmanager
def _open_track(source: BinaryIO) -> Iterator[_SoundTrack]:
    if not find_spec("av"):
        raise missing_extra("listening to a recording", "audio")
    file = _Untagged(source)
    recognised = container_of(file.read_at(0, 64))
    read_to_end = recognised == "wav" and _wav_goes_on(file)
    with _open_container(file, recognised, read_to_end) as container:
        kind = recognised or container.format.name.removeprefix("mov,").split(",")[0]
        stream = _sound_stream(container)
        seconds = 0 if read_to_end else _stated_seconds(file, kind, stream)
        yield _SoundTrack(file, container, stream, kind, seconds, recognised is not None)


def _open_container(file: Any, kind: str | None, read_to_end: bool) -> Any:
    import av

    options = {**_FFMPEG_OPTIONS, "ignore_length": str(int(read_to_end))}
    # Without a kind FFmpeg probes. That fails on bare frames after junk, which are tried last.
    for name in [kind] if kind else [None, "mp3", "aac"]:
        file.seek(0)
        try:
            return av.open(file, "r", name, container_options=options, metadata_errors="ignore")
        except (av.FFmpegError, EOFError) as error:
            cause = first_line(error)
    if not kind:
        raise DataError(_NOT_A_RECORDING)
    if kind == "mp4":
        cause = "it has no usable index, which a recorder writes last"
    raise DataError(f"{_NOTHING_LEFT}: {cause}")


def _sound_stream(container: Any) -> Any:
    """Choose the stream that is marked to be played, or else the first."""
    if not container.streams.audio:
        raise DataError("it has no sound track")
    # In PyAV 17, decoding a stream that has no decoder crashes the process.
    known = [stream for stream in container.streams.audio if stream.codec_context is not None]
    if not known:
        raise DataError("its sound is in an unknown codec, or protected against copying")
    best = container.streams.best("audio")
    return best if best in known else known[0]


def _stated_seconds(file: _Untagged, kind: str, stream: Any) -> float:
    """Give the length that the file states, or 0 where FFmpeg's figure is only a guess."""
    if kind == "mp3":
        is_stated = _mp3_states_its_length(file)
    elif kind == "ogg":  # in a chain of streams, as ``cat`` makes, each has its own clock
        serial_number = slice(14, 18)
        is_stated = file.read_at(0, 27)[serial_number] == _last_ogg_page(file)[serial_number]
    else:
        is_stated = kind in _STATE_THEIR_LENGTH
    # Where the clock starts late, some files count their length from 0 and some from the start.
    if not is_stated or (stream.start_time or 0) * stream.time_base > 1:
        return 0
    if stream.duration and stream.duration > 0:
        return float(stream.duration * stream.time_base)
    # A film may last longer than its sound.
    is_alone = len(stream.container.streams) == 1
    return max(stream.container.duration or 0, 0) / 1e6 if is_alone else 0


# 2. Demuxing the packets.


class _Packet(NamedTuple):
    start: float
    end: float
    data: Any  # PyAV's packet
    origin: float = 0.0  # seconds that the file's own clock is ahead of these times


def _timed_packets(track: _SoundTrack, start: float = 0.0) -> Iterator[_Packet]:
    """Give the packets from ``start`` or earlier. Where the file's clock jumps, time runs on."""
    tick = float(track.stream.time_base)
    origin = (track.stream.start_time or 0) * tick  # the timestamp of time 0
    has_sought = start >= _SEEK_FROM and track.can_seek(start) and _seek(track, origin + start)
    expected = None if has_sought else 0.0
    for data in _demux(track):
        if data.pts is None:
            time = expected or 0.0
        else:
            time = data.pts * tick - origin
            if expected is not None and not -_LONGEST_OVERLAP < time - expected < _LONGEST_GAP:
                origin += time - expected
                time = expected
        # In an mp4, a gap shows as one very long packet.
        length = (data.duration or 0) * tick
        expected = time + (length if 0 < length < _LONGEST_GAP else 0)
        yield _Packet(time, expected, data, origin)


def _seek(track: _SoundTrack, timestamp: float) -> bool:
    """Go to the timestamp or else back to the start, and say whether the first worked."""
    import av

    with suppress(av.FFmpegError):
        track.container.seek(int(timestamp / track.stream.time_base), stream=track.stream)
        return True
    with suppress(av.FFmpegError):
        track.container.seek(0)
    return False


def _demux(track: _SoundTrack) -> Iterator[Any]:
    import av

    # After an error, most demuxers find the next packet if they are asked again.
    failures = 0
    while failures < _MOST_FAILURES:
        try:
            for data in track.container.demux(track.stream):
                if data.size:
                    failures = 0
                    yield data
        except av.FFmpegError:
            failures += 1
        except IndexError:  # older PyAV, at the end of a file in which a stream turned up late
            return
        else:
            return


# 3. Decoding them to frames, with an account of what is lost.


def _decoded_frames(
    track: _SoundTrack, start: float, end: float, losses: "_Losses"
) -> Iterator[tuple[float, Any]]:
    """Give PyAV's frames with their times, from a little before ``start`` to just after ``end``."""
    sift = _without_tags if track.is_bare else _noting_holes
    for packet in sift(_timed_packets(track, start - _RUN_UP), track, losses):
        losses.last_packet = packet
        if packet.start > end + _RUN_UP:
            break
        if packet.end >= start - _RUN_UP:
            yield from _frames_of(packet, track, losses)
    # A packet without data fetches the frames that the codec still holds.
    yield from _frames_of(_Packet(losses.sound_until, losses.sound_until, None), track, losses)


def _frames_of(
    packet: _Packet, track: _SoundTrack, losses: "_Losses"
) -> Iterator[tuple[float, Any]]:
    import av

    try:
        frames = track.stream.codec_context.decode(packet.data)
    except (av.FFmpegError, EOFError):
        if packet.data is not None:
            losses.add_packet(packet)
        return
    frames = [frame for frame in frames if frame.samples and frame.sample_rate > 0]
    time = packet.start
    # A codec may drop the first samples of a packet, or answer with those of an earlier one.
    if frames and packet.data is not None and None not in (frames[0].pts, packet.data.pts):
        ticks = frames[0].pts - packet.data.pts
        if ticks and abs(delay := float(ticks * packet.data.time_base)) < _RUN_UP:
            time += delay
    for frame in frames:
        yield time, frame
        time += frame.samples / frame.sample_rate
        losses.sound_until = time


def _without_tags(
    packets: Iterator[_Packet], track: _SoundTrack, losses: "_Losses"
) -> Iterator[_Packet]:
    """Pass over the ID3 tags of joined files, whose pictures would be decoded as noise."""
    tag_until = 0  # bytes
    for packet in packets:
        place = packet.data.pos or 0
        if place < tag_until:
            continue
        if tag := _ID3_HEADER.search(bytes(packet.data)):
            tag_until = place + _end_of_id3(tag)
        elif track.kind == "mp3" and packet.data.size > _LARGEST_MP3_FRAME:
            losses.add_packet(packet)  # FFmpeg puts what it passes over into a packet
        else:
            yield packet


def _noting_holes(
    packets: Iterator[_Packet], track: _SoundTrack, losses: "_Losses"
) -> Iterator[_Packet]:
    """Count a gap in time as damage if the demuxer passed over bytes, and else as a mere stall."""
    is_alone = track.is_alone  # or else those bytes may be pictures
    place, payload = None, 0  # bytes: where the last page or block began, and what it gave
    hole_at, expected = -math.inf, math.inf  # seconds
    for packet in packets:
        if packet.data.pos not in (None, place):
            with_overhead = 1.25 * payload + 300  # bytes, with room for the container's headers
            if is_alone and place and packet.data.pos - place > with_overhead:
                hole_at = packet.start
            place, payload = packet.data.pos, 0
        payload += packet.data.size
        gap = packet.start - expected
        if gap > _SHORTEST_HOLE and packet.start - hole_at < _HOLE_SHOWS_WITHIN:
            losses.add(min(hole_at, expected), gap)
            hole_at = -math.inf
        expected = packet.end
        yield packet


@dataclass
class _Losses:
    """What one pass over a track, from ``start`` to ``end``, could not decode."""

    track: _SoundTrack
    start: float
    end: float
    last_packet: _Packet = field(default=_Packet(0.0, 0.0, None))
    sound_until: float = 0.0  # the end of the last frame
    holes: list[tuple[float, float]] = field(default_factory=list)  # the time and length of each

    def add(self, time: float, length: float) -> None:
        if self.holes and time < sum(self.holes[-1]) + 1:  # within a second, it is one place
            time, earlier = self.holes.pop()
            length += earlier
        self.holes.append((max(time, 0), length))

    def add_packet(self, packet: _Packet) -> None:
        if not self.track.is_bare:
            self.add(packet.start, packet.end - packet.start)
            return
        # What lies before the first frame, or between two joined files, is no sound that was lost.
        data = bytes(packet.data)
        if self.sound_until and not any(sign in data for sign in _SIGNS_OF_A_JOIN):
            bit_rate = self.track.stream.codec_context.bit_rate or 128_000
            self.add(packet.start, 8 * len(data) / bit_rate)

    def notices(self) -> list[str]:
        # What fails after the last sound is padding, or else counts as a cut.
        until = min(self.end, self.sound_until - _SLACK)
        holes = [hole for hole in self.holes if sum(hole) >= self.start and hole[0] < until]
        in_holes = sum(length for _, length in holes)
        notices = []
        if holes:
            places = some_of([format_time(time) for time, _ in holes])
            notices.append(f"the recording is damaged at {places}: {_lost(in_holes)}")
        if max(self.sound_until, self.last_packet.end - _SLACK) < self.end:
            missing = self._seconds_cut_off(closed_up=in_holes if self.track.is_bare else 0)
            if missing > _SLACK or _breaks_off(self.track, self.last_packet.data):
                lost = _lost(missing) if missing > _SLACK else "whatever followed is lost"
                notices.append(
                    f"the recording is cut off at {format_time(self.sound_until)}: {lost}"
                )
        return notices

    def _seconds_cut_off(self, closed_up: float) -> float:
        # A file may state the time on its own clock at the end, and not its length.
        reached = self.sound_until + max(self.last_packet.origin, 0) + closed_up
        by_bytes = self.sound_until * _missing_bytes(self.track) / self.track.file.size
        return max(self.track.stated_seconds - reached, by_bytes)

    def why_no_sound(self) -> str:
        if not self.track.is_recognised and not self.sound_until:
            return _NOT_A_RECORDING
        if self.start and max(self.last_packet.end, self.sound_until) > self.start + _SLACK:
            return "no sound can be decoded between the start and the end"
        if self.start:
            return f"the recording ends before the start, {format_time(self.start)}"
        if self.holes or self.track.stated_seconds or _breaks_off(self.track, None):
            return _NOTHING_LEFT
        return "the recording is empty"


def _lost(seconds: float) -> str:
    if seconds >= 120:
        return f"about {seconds / 60:,.0f} minutes are lost"
    return f"about {max(seconds, 0.1):.1f} seconds are lost"


# 4. Resampling, and mixing to mono.


def _mono_blocks(
    frames: Iterator[tuple[float, Any]], start: float, end: float, rate: int
) -> Iterator[Samples]:
    """Give the samples from ``start`` to ``end``, with zeros wherever the frames leave a gap."""
    mixer = _Mixer()
    place = round(start * rate)  # the next sample to give, counted from the start of the file
    for first, channels in _resampled(frames, rate, from_the_top=not start):
        block = mixer.mix(channels)
        last = round(min(first + len(block), end * rate))
        while (gap := min(first, last) - place) > 0:
            yield np.zeros(min(gap, rate), np.float32)
            place += min(gap, rate)
        if last > place:
            yield block[place - first : last - first]
            place = last


def _resampled(
    frames: Iterator[tuple[float, Any]], rate: int, from_the_top: bool
) -> Iterator[tuple[int, Samples]]:
    """Give blocks as ``[samples, channels]``, each with the number of its first sample."""
    resampler = None
    for time, frame in frames:
        form = frame.format.name, frame.layout.name, frame.sample_rate
        if resampler is None:
            resampler = _Resampler(form, 0.0 if from_the_top and time < _JITTER else time, rate)
        elif (is_gap := time > resampler.end + _JITTER) or form != resampler.form:
            yield from resampler.finish()
            resampler = _Resampler(form, time if is_gap else resampler.end, rate)
        yield from resampler.push(frame)
    if resampler:
        yield from resampler.finish()


class _Resampler:
    """Resamples frames of one format, layout and rate that follow each other without a gap."""

    def __init__(self, form: tuple[str, str, int], start: float, rate: int) -> None:
        import av

        self.form, self.end = form, start
        self._place = round(start * rate)
        self._waiting = av.AudioFifo()  # the resampler is slow to call for every frame
        self._resampler = av.AudioResampler("flt", None, rate)

    def push(self, frame: Any) -> Iterator[tuple[int, Samples]]:
        frame.pts = None
        self.end += frame.samples / frame.sample_rate
        self._waiting.write(frame)
        while self._waiting.samples >= frame.sample_rate:
            yield from self._resample(self._waiting.read(frame.sample_rate))

    def finish(self) -> Iterator[tuple[int, Samples]]:
        if self._waiting.samples:
            yield from self._resample(self._waiting.read())
        yield from self._resample(None)

    def _resample(self, frame: Any) -> Iterator[tuple[int, Samples]]:
        import av

        try:
            parts = self._resampler.resample(frame)
        except av.FFmpegError:  # such as for more than 64 channels
            _, layout, rate = self.form
            raise DataError(f"its sound cannot be converted: {layout} at {rate} Hz") from None
        for part in filter(None, parts):  # where nothing is to be done, None comes back
            yield self._place, part.to_ndarray().reshape(part.samples, -1)
            self._place += part.samples


class _Mixer:
    """Takes the mean of all channels, after inverting those that would cancel the loudest.

    FFmpeg's own mix takes the channels for loudspeakers, and drops some. On a field recorder each
    is a microphone.
    """

    def __init__(self) -> None:
        self._signs = np.ones(0, np.float32)

    def mix(self, channels: Samples) -> Samples:
        """Mix ``[samples, channels]`` to ``[samples]``."""
        channels = np.nan_to_num(channels, posinf=0, neginf=0).clip(-_LOUDEST, _LOUDEST)
        count = channels.shape[1]
        if count == 1:
            return channels[:, 0]
        is_first = count != len(self._signs)
        if is_first:
            self._signs = np.ones(count, np.float32)
        before, self._signs = self._signs, self._choose_signs(channels)
        mixed = channels @ self._signs
        if not is_first and (before != self._signs).any():  # a sudden change would click
            fade = np.linspace(1, 0, min(len(mixed), 256), dtype=np.float32)
            mixed[: len(fade)] += fade * (channels[: len(fade)] @ (before - self._signs))
        return mixed / np.float32(count)

    def _choose_signs(self, channels: Samples) -> Samples:
        """Keep each channel's sign until it clearly works against the loudest."""
        centred = channels - channels.mean(0)
        covariance = centred.T @ centred
        level = np.sqrt(covariance.diagonal()) + 1e-12
        loudest = level.argmax()
        correlation = covariance[loudest] / (level * level[loudest])
        as_mixed = correlation * self._signs * self._signs[loudest]
        return np.where(as_mixed < _OPPOSED, -self._signs, self._signs)


# The few fields that we read ourselves. FFmpeg trims a length to what is left of the file, or
# guesses one, without saying so. Sound would then be lost in silence.


def _breaks_off(track: _SoundTrack, last_packet: Any) -> bool:
    """Tell from its bytes whether the file ends too early."""
    if track.kind in ("wav", "w64", "caf", "asf"):
        return _missing_bytes(track) > 256  # some writers count a header into the size
    if track.kind == "ogg":  # a page has 27 bytes, a table of sizes, and then the data
        page = _last_ogg_page(track.file)
        return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
    if last_packet is None or track.kind != "mp4":
        return False
    # FFmpeg reads no further than the first damaged fragment of an mp4.
    is_fragmented = b"mvex" in track.file.read_at(0, 4096)
    stops_early = (last_packet.pos or 0) + last_packet.size < 0.9 * track.file.size - 4096
    return bool(last_packet.is_corrupt or (is_fragmented and track.is_alone and stops_early))


def _missing_bytes(track: _SoundTrack) -> int:
    """Count the bytes by which the file is smaller than its header says."""
    header, stated = track.file.read_at(0, 8192), 0
    if track.kind == "wav":
        stated = _end_of_wav_data(track.file)
    elif track.kind == "w64":
        stated = _stated_size(header[16:24])
    elif track.kind == "caf" and (chunk := header.find(b"data\0\0")) > 0:
        stated = chunk + 12 + int.from_bytes(header[chunk + 4 : chunk + 12], "big")
    elif track.kind == "asf":
        _, _, file_properties = header.partition(b"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11")
        stated = _stated_size(file_properties[32:40])
    return max(stated - track.file.size, 0)


def _stated_size(field: bytes) -> int:
    """Read a size, or 0 if it is unknown: a writer to a pipe leaves about the largest there."""
    size, largest = int.from_bytes(field, "little"), 2 ** (8 * len(field))
    is_unknown = size >= largest - 2**16 or largest // 2 - 2**16 <= size <= largest // 2 + 2**8
    return 0 if is_unknown else size


def _end_of_wav_data(file: _Untagged) -> int:
    """Find the byte at which a plain wav says that its sound ends, or 0 if it does not say."""
    if file.read_at(0, 4) != b"RIFF":
        return 0
    place = 12
    for _ in range(256):  # chunks
        chunk = file.read_at(place, 8)
        size = _stated_size(chunk[4:])
        place += 8 + size + size % 2
        if chunk.startswith(b"data"):
            return place if size else 0
    return 0


def _wav_goes_on(file: _Untagged) -> bool:
    """Tell whether sound follows the stated end, as where a recorder lost power or passed 4 GB."""
    end = _end_of_wav_data(file)
    left = file.size - end
    if not end or left < 4096:
        return False
    # Some writers leave out the byte that pads a chunk of odd size.
    for head in (file.read_at(end, 16), file.read_at(end - 1, 16)):
        is_chunk = re.match(rb"[\w ]{4}", head) and int.from_bytes(head[4:8], "little") <= left
        if is_chunk or head.startswith((b"ID3", b"APETAGEX")):
            return False
    return True


def _mp3_states_its_length(file: _Untagged) -> bool:
    """Tell whether the first frame counts all frames, and not those of one of several joined."""
    # The mark is followed by flags, which promise a count of frames and one of bytes.
    counts = re.search(
        rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)", file.read_at(0, 64), re.S
    )
    return counts is not None and file.size < 1.05 * int.from_bytes(counts[1], "big")


def _last_ogg_page(file: _Untagged) -> bytes:
    two_pages = 2**17  # bytes, at most
    tail = file.read_at(max(file.size - two_pages, 0), two_pages)
    return tail[tail.rfind(b"OggS\0") :]
