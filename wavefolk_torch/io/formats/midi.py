"""Standard MIDI Files, read as tolerantly as is safe, with a part for each track and channel.

In order, this module reads the notes of each track, finds the channels that play drums or together
play one line, and last takes the file's bytes apart into tracks and events. Counts and lengths in
the file's headers are treated as hints, since many writers get them wrong.
"""

import re
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import mido

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import MAX_SCORE_NOTES, Note, Part, Score, key_name, too_many_notes
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Sign

_DRUM_CHANNEL = 10
_GM2_DRUMS, _GM2_MELODIC, _XG_DRUMS = 120, 121, (126, 127)  # banks
_GUITARS = range(24, 32)  # programs
_CONTROL_CHANGE, _PROGRAM_CHANGE, _SYSTEM = 0xB0, 0xC0, 0xF0  # kinds of message
_BANK_SELECT, _DATA_ENTRY, _PARAMETER_LOW, _PARAMETER_HIGH = 0, 6, 100, 101  # controllers
_MPE_ZONE = (0, 6)  # the parameter that gives the number of channels in a zone

AS_WRITTEN = "wavefolk: notes as written"  # in files of ours, whose short notes are no ornaments

_MAX_EVENTS = 10 * MAX_SCORE_NOTES
_TEXT, _TRACK_NAME, _LYRIC = b"\x01", b"\x03", b"\x05"
_TEMPO, _METRE, _KEY = b"\x51", b"\x58", b"\x59"

# The bytes of the file: its chunks, and the events in a track.
_END_OF_TRACK = b"\xff\x2f\x00"
_CHUNK_NAME = re.compile(rb"[A-Za-z][ -~]{3}")
_OTHER_CHUNK = re.compile(rb"[A-Za-z]{4}\0\0")
_RELEASE_BYTE = re.compile(rb"[\x00\x80-\x8f]")  # every note ends with one, and text has none
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}
_META = 0xFF  # the status of an event that is not a message

_Clock = Callable[[int], float]  # ticks to quarter notes


@dataclass
class _KeyPress:
    pitch: int
    start: int  # ticks
    end: int | None = None
    releases_due: int = 1  # 2 if the key was struck again before its release
    velocity: int = 0


@dataclass
class _MidiTrack:
    name: str = ""
    end: int = 0  # ticks
    event_count: int = 0
    is_cut_short: bool = False
    presses: dict[int, list[_KeyPress]] = field(default_factory=dict)  # by channel
    tempos: list[tuple[int, int]] = field(default_factory=list)  # tick, microseconds per qn
    metres: list[tuple[int, int, int]] = field(default_factory=list)  # tick, beats, unit
    keys: list[tuple[int, str]] = field(default_factory=list)  # tick, name
    is_as_written: bool = False
    fields: list[tuple[str, str]] = field(default_factory=list)  # of the record, in files of ours
    lyrics: list[int] = field(default_factory=list)  # ticks
    texts: list[int] = field(default_factory=list)


class _MidiEvent(NamedTuple):
    tick: int
    status: int
    data: bytes  # a meta event's begins with its type


class _CutShortError(DataError):
    """A track stops in the middle of an event."""


@dataclass
class _ChannelSetup:
    """What the controllers and system messages of a file say. Channels count from 1."""

    banks: dict[int, int] = field(default_factory=dict)
    programs: dict[int, int] = field(default_factory=dict)
    drum_parts: dict[int, bool] = field(default_factory=dict)  # set outright, by GS or XG
    zone: set[int] = field(default_factory=set)  # the channels of MPE
    parameters: dict[tuple[int, int], int] = field(default_factory=dict)  # by channel, controller
    is_gs: bool = False
    is_xg: bool = False

    def read(self, status: int, data: bytes) -> None:
        """Take a message that is not a note."""
        kind, channel = status & 0xF0, (status & 0x0F) + 1
        if kind == _SYSTEM:
            self._read_system(data)
        elif kind == _PROGRAM_CHANGE:
            self.programs.setdefault(channel, data[0])
        elif kind == _CONTROL_CHANGE:
            controller, value = data
            if controller == _BANK_SELECT:
                self.banks[channel] = value
            elif controller in (_PARAMETER_LOW, _PARAMETER_HIGH):
                self.parameters[channel, controller] = value
            elif controller == _DATA_ENTRY and channel in (1, 16) and value:
                high = self.parameters.get((channel, _PARAMETER_HIGH))
                low = self.parameters.get((channel, _PARAMETER_LOW))
                # The lower zone counts up from channel 1, and the upper down from 16.
                if (high, low) == _MPE_ZONE:
                    self.zone.update(range(1, value + 2) if channel == 1 else range(16 - value, 17))

    def _read_system(self, data: bytes) -> None:
        """Take the exclusive messages by which Roland's GS and Yamaha's XG choose drum parts."""
        if data[:1] == b"\x41" and data[2:5] == b"\x42\x12\x40" and len(data) > 7:
            self.is_gs = True
            if data[5] >> 4 == 1 and data[6] == 0x15:  # GS counts its parts 10, 1 to 9, 11 to 16
                part = data[5] & 0x0F
                self.drum_parts[part + (part > 9) or _DRUM_CHANNEL] = data[7] > 0
        elif data[:1] == b"\x43" and data[2:3] == b"\x4c" and len(data) > 6:
            self.is_xg = True
            if data[3] == 8 and data[5] == 7:
                self.drum_parts[data[4] + 1] = data[6] > 0

    def is_drums(self, channel: int) -> bool:
        if channel in self.drum_parts:
            return self.drum_parts[channel]
        bank = self.banks.get(channel)
        # Under GS, the highest banks hold the MT-32's pitched sounds.
        if bank == _GM2_DRUMS or (bank in _XG_DRUMS and (self.is_xg or not self.is_gs)):
            return True
        return channel == _DRUM_CHANNEL and bank != _GM2_MELODIC and channel not in self.zone


def read_midi(data: bytes, join_channels: bool = True) -> Score:
    """A score with a part for every track and channel that has notes.

    With ``join_channels``, channels that together play one line become one part.
    """
    division, bodies = _split_tracks(data)
    setup = _ChannelSetup()
    tracks = _read_tracks(bodies, setup)
    clock = _clock(division, sorted(tempo for track in tracks for tempo in track.tempos))

    parts = []
    for number, track in enumerate(tracks, 1):
        for channel, presses in sorted(track.presses.items()):
            notes = _notes(presses, track.end, clock)
            parts.append(Part(number, channel, track.name, notes, setup.is_drums(channel)))
    if join_channels:
        parts = _join_spread_lines(parts, setup)

    cut_short = [number for number, track in enumerate(tracks, 1) if track.is_cut_short]
    remarks = [f"track {number} is cut short" for number in cut_short[:8]]
    kits = [part for part in parts if part.channel != _DRUM_CHANNEL]
    if kits and all(part.is_drums for part in parts):
        remarks.append("it has only drum kits, which were read as notes")
        for part in kits:
            part.is_drums = False

    metres = sorted(
        (clock(tick), beats, unit) for track in tracks for tick, beats, unit in track.metres
    )
    keys = next((track.keys for track in tracks if track.keys), [])
    metre_signs = [Sign(time, "metre", f"{beats}/{unit}") for time, beats, unit in metres]
    key_signs = [Sign(clock(tick), "key", key) for tick, key in keys]
    signs = metre_signs + key_signs
    end = clock(max((track.end for track in tracks), default=0))
    bar_lines = _bar_lines(metres, end)
    for part in parts:
        part.key = key_signs[0].value if key_signs else None
        part.bar_lines, part.signs, part.end = bar_lines, signs, end

    lyrics = [tick for track in tracks for tick in track.lyrics]
    texts = [tick for track in tracks for tick in track.texts]  # the syllables of karaoke files
    return Score(
        parts,
        title=_title(tracks, parts),
        metre=metre_signs[0].value if metre_signs else None,
        syllables=[clock(tick) for tick in lyrics or texts],
        remarks=remarks,
        is_played=not any(track.is_as_written for track in tracks),
        record=record_of(pair for track in tracks for pair in track.fields),
    )


def _title(tracks: list[_MidiTrack], parts: list[Part]) -> str:
    """The name of a first track without notes, which is the piece's, or else the first part's."""
    if tracks and tracks[0].name and not tracks[0].presses:
        return tracks[0].name
    return next((part.name for part in parts if not part.is_drums), "")


def _bar_lines(metres: list[tuple[float, int, int]], end: float) -> list[float]:
    """The times of the bar lines in qn, from time signatures given as time, beats and unit."""
    lines: list[float] = []
    stops = [*(start for start, _, _ in metres[1:]), end]
    for (start, beats, unit), stop in zip(metres, stops, strict=False):
        length = 4 * beats / unit
        count = int((min(stop, MAX_QUARTER_NOTES) - start) / length + 1e-6)
        lines += [start + bar * length for bar in range(count + 1)]
    return lines


def _read_tracks(bodies: list[bytes], setup: _ChannelSetup) -> list[_MidiTrack]:
    """Read all tracks, within the limits on the notes and events of one file."""
    tracks, notes_left, events_left = [], MAX_SCORE_NOTES, _MAX_EVENTS
    for body in bodies:
        track = _read_track(body, setup, notes_left, events_left)
        tracks.append(track)
        notes_left -= sum(map(len, track.presses.values()))
        events_left -= track.event_count
    return tracks


def _read_track(body: bytes, setup: _ChannelSetup, max_notes: int, max_events: int) -> _MidiTrack:
    track, count = _MidiTrack(), 0
    latest: dict[tuple[int, int], _KeyPress] = {}  # by channel and pitch
    try:
        for tick, status, data in _events_in(body):
            track.end, track.event_count = tick, track.event_count + 1
            if track.event_count > max_events:
                raise DataError(f"it has more than {_MAX_EVENTS:,} events")
            if status == _META:
                _read_meta(track, tick, data)
            elif status >= 0xA0:  # lower ones are note off and note on
                setup.read(status, data)
            elif key := _decode_key(status, data):
                channel, pitch, is_on = key
                held = latest.get((channel, pitch))
                if is_on:
                    if (count := count + 1) > max_notes:
                        raise too_many_notes()
                    # A key struck again before its release: the next release is the old note's.
                    overlaps = held is not None and held.end is None
                    press = _KeyPress(pitch, tick, releases_due=1 + overlaps, velocity=data[1])
                    latest[channel, pitch] = press
                    track.presses.setdefault(channel, []).append(press)
                elif held and held.releases_due:
                    held.end, held.releases_due = tick, held.releases_due - 1
    except _CutShortError:
        track.is_cut_short = True
    return track


def _read_meta(track: _MidiTrack, tick: int, data: bytes) -> None:
    kind, content = data[:1], data[1:]
    if kind == _TRACK_NAME and not track.name:
        track.name = decode(content[:200]).strip()
    elif kind == _TEMPO and len(content) == 3 and any(content):
        track.tempos.append((tick, int.from_bytes(content, "big")))
    elif kind == _METRE and len(content) >= 2 and content[0] and content[1] <= 5:
        track.metres.append((tick, content[0], 2 ** content[1]))
    elif kind == _KEY and len(content) == 2:
        sharps = int.from_bytes(content[:1], "big", signed=True)
        if abs(sharps) <= 7:
            track.keys.append((tick, key_name(sharps, "minor" if content[1] else "major")))
    elif kind == _TEXT and content == AS_WRITTEN.encode():
        track.is_as_written = True
    elif kind == _TEXT and track.is_as_written and b": " in content:
        name, _, value = content.decode(errors="replace").partition(": ")
        track.fields.append((name, value))
    elif kind in (_LYRIC, _TEXT) and content.strip() and not content.startswith(b"@"):
        (track.lyrics if kind == _LYRIC else track.texts).append(tick)


@lru_cache(maxsize=4096)
def _decode_key(status: int, data: bytes) -> tuple[int, int, bool] | None:
    """Channel, pitch and whether the key goes down, or ``None`` for a message without effect."""
    pitch, velocity = data
    if pitch > 127:
        if status >= 0x90 and velocity:
            raise DataError(f"a note has pitch {pitch}, and MIDI ends at 127")
        return None
    message = mido.Message.from_bytes([status, pitch, min(velocity, 127)])
    return message.channel + 1, message.note, message.type == "note_on" and message.velocity > 0


def _notes(presses: list[_KeyPress], track_end: int, clock: _Clock) -> list[Note]:
    """The notes of a channel, with times in qn.

    A note without a length lasts until the next onset, or else the track's end, or else for 1 qn.
    """
    starts = [press.start for press in presses]
    notes = []
    for press in presses:
        end = press.end
        if end is None or end == press.start:
            later = bisect_right(starts, press.start)
            end = starts[later] if later < len(starts) else track_end
        onset = clock(press.start)
        notes.append(Note(onset, clock(end) - onset or 1.0, press.pitch, velocity=press.velocity))
    return notes


def _clock(division: int, tempos: list[tuple[int, int]]) -> _Clock:
    """The function from ticks to quarter notes, for the time division in a file's header."""
    if not division & (0xFF if division & 0x8000 else 0x7FFF):
        raise DataError("its header gives a time division of zero")
    if not division & 0x8000:
        return lambda tick: tick / division
    # SMPTE ticks count seconds, so quarter notes follow from the tempo.
    frames = 256 - (division >> 8)
    microseconds = 1e6 / ((30 / 1.001 if frames == 29 else frames) * (division & 0xFF))
    ticks, quarters, speeds = [0], [0.0], [microseconds / 500_000]
    for tick, tempo in tempos:
        quarters.append(quarters[-1] + (tick - ticks[-1]) * speeds[-1])
        ticks.append(tick)
        speeds.append(microseconds / tempo)

    def quarter_notes(tick: int) -> float:
        i = bisect_right(ticks, tick) - 1
        return quarters[i] + (tick - ticks[i]) * speeds[i]

    return quarter_notes


def _join_spread_lines(parts: list[Part], setup: _ChannelSetup) -> list[Part]:
    """Join a track's channels that only take turns, as those of MPE or a guitar's strings do."""
    has_track_per_channel = len({part.track for part in parts}) == len(parts)
    if has_track_per_channel and setup.zone:
        tracks = [parts]
    else:
        tracks = [list(own) for _, own in groupby(parts, lambda part: part.track)]
    joined = [part for own in tracks for part in _join_channels(own, setup)]
    return sorted(joined, key=lambda part: (part.track, part.channel or 0))


def _join_channels(parts: list[Part], setup: _ChannelSetup) -> list[Part]:
    """The parts of one track, with those of one instrument joined if they play one line."""
    # A line that goes round the channels passes through that of the drums, too.
    goes_round = {9, 11} <= {part.channel for part in parts} and _polyphony(parts) < 1.5
    joined = []
    instruments: dict[int | str | None, list[Part]] = {}  # by program, or "zone" for MPE
    for part in parts:
        channel = part.channel or 0
        if part.is_drums and not (goes_round and channel == _DRUM_CHANNEL):
            joined.append(part)
        else:
            instrument = "zone" if channel in setup.zone else setup.programs.get(channel)
            instruments.setdefault(instrument, []).append(part)
    for instrument, alike in instruments.items():
        if len(alike) > 1 and _play_one_line(instrument, alike):
            notes = [note for part in alike for note in part.notes]
            joined.append(Part(alike[0].track, None, alike[0].name, notes))
        else:
            joined += alike
    return joined


def _play_one_line(instrument: int | str | None, parts: list[Part]) -> bool:
    """Whether channels are an MPE zone, or a guitar's strings, or otherwise take turns."""
    if instrument == "zone":
        return True
    if len(parts) == 2:
        return _polyphony(parts) < 1.1
    are_strings = instrument in _GUITARS and all(_polyphony([part]) < 1.1 for part in parts)
    return are_strings or _polyphony(parts) < 1.5


def _polyphony(parts: list[Part]) -> float:
    """How many notes sound at once, on average, when any does."""
    total = sounding = end = 0.0
    for note in sorted(note for part in parts for note in part.notes):
        total += note.duration
        sounding += max(note.onset + note.duration - max(note.onset, end), 0)
        end = max(end, note.onset + note.duration)
    return total / sounding if sounding > 0 else 1


def _split_tracks(data: bytes) -> tuple[int, list[bytes]]:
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
    """Whether the file ends at a position, or a chunk starts there."""
    return position == len(data) or data.startswith(b"MTrk", position) or _is_chunk(data, position)


def _track_end(data: bytes, chunk: int) -> int:
    """Where the track that starts at ``chunk`` really ends, whatever length it declares."""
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
    """Whether the bytes are a run of complete events."""
    try:
        deque(_events_in(track), maxlen=0)
    except DataError:
        return False
    return True


def _events_in(track: bytes) -> Iterator[_MidiEvent]:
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
            elif status == _META:
                prefix = bytes([track[position]])
                if prefix == b"\x2f":
                    yield _MidiEvent(tick, status, prefix)
                    return
                size, position = _variable_length(track, position + 1)
            elif status in (0xF0, 0xF7):
                size, position = _variable_length(track, position)
            else:
                size = _SYSTEM_DATA_BYTES.get(status, 0)
            if position + size > len(track):
                raise _CutShortError
            if status <= 0xF0 or status == _META:
                yield _MidiEvent(tick, status, prefix + track[position : position + size])
            position += size
    except IndexError:
        raise _CutShortError from None


def _variable_length(track: bytes, position: int) -> tuple[int, int]:
    """The number of variable length at a position, and the position after it."""
    value = 0
    for end in range(position, position + 5):
        value = value << 7 | track[end] & 0x7F
        if track[end] < 0x80:
            return value, end + 1
    raise DataError("a track is damaged: a time or length runs on without end")
