"""Melodies as MIDI files: their repeats played out, at their own times, with their records."""

import io
import math
from collections.abc import Iterator
from fractions import Fraction

import mido

from wavefolk_torch.io.formats.midi import AS_WRITTEN
from wavefolk_torch.io.score import key_name
from wavefolk_torch.io.sources import printable
from wavefolk_torch.io.writing.bars import Metre
from wavefolk_torch.io.writing.files import record_lines
from wavefolk_torch.io.writing.repeats import Performance, performance_of
from wavefolk_torch.io.writing.spelling import Key
from wavefolk_torch.melody import Melody, Sign

_USUAL_TICKS = 480  # in a quarter note
_MOST_TICKS = 10_000

_TimedMessage = tuple[int, mido.Message | mido.MetaMessage]  # at a tick


def to_midi(melody: Melody, quarter: float = 0.5) -> bytes:
    """A melody as a MIDI file. ``quarter`` is the length of a quarter note, in seconds."""
    played = performance_of(melody)
    ticks = _ticks_for(played)
    texts = [AS_WRITTEN, *(f"{name}: {value}" for name, value in record_lines(melody.record))]
    events: list[_TimedMessage] = [
        (0, mido.MetaMessage("track_name", name=printable(melody.title or melody.id))),
        *((0, mido.MetaMessage("text", text=printable(text))) for text in texts),
        (0, mido.MetaMessage("set_tempo", tempo=round(quarter * 1e6))),
        *((round(time * ticks), sign) for time, sign in _signature_messages(melody, played.signs)),
        *_note_messages(played, melody.pitch[played.note].tolist(), ticks),
    ]
    track, last = mido.MidiTrack(), 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        message.time, last = tick - last, tick
        track.append(message)
    track.append(mido.MetaMessage("end_of_track", time=max(round(played.end * ticks) - last, 0)))
    output = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=ticks, charset="utf-8", tracks=[track]).save(file=output)
    return output.getvalue()


def _ticks_for(played: Performance) -> int:
    """The ticks in a quarter note: so many that every note starts and ends on one, if possible."""
    places = {time % 1 for time in [*played.onset.tolist(), *played.duration.tolist()]}
    parts = 1
    for place in places:
        fraction = Fraction(place).limit_denominator(_MOST_TICKS)
        parts = math.lcm(parts, fraction.denominator)
        if parts > _MOST_TICKS or abs(place - fraction) > 1e-7:
            return 2 * _USUAL_TICKS
    return parts * math.ceil(_USUAL_TICKS / parts)  # 480 itself for most


def _note_messages(played: Performance, pitches: list[int], ticks: int) -> Iterator[_TimedMessage]:
    """The note on and note off of each note, which lasts a tick at least."""
    ends, free_from = (played.onset + played.duration).tolist(), 0
    for onset, end, pitch in zip(played.onset.tolist(), ends, pitches, strict=True):
        start = max(round(onset * ticks), free_from)
        free_from = max(round(end * ticks), start + 1)
        yield start, mido.Message("note_on", note=pitch, velocity=80)
        yield free_from, mido.Message("note_off", note=pitch)


def _signature_messages(
    melody: Melody, signs: list[Sign]
) -> Iterator[tuple[float, mido.MetaMessage]]:
    """The time and key signatures that MIDI can state, each with its time in qn."""
    in_force: dict[str, str] = {}
    for time, kind, value in _with_upbeat(melody, signs):
        if in_force.get(kind) == value:
            continue
        in_force[kind] = value
        if kind == "metre" and Metre.named(value):
            beats, unit = map(int, value.split("/"))
            if beats < 256:
                yield time, mido.MetaMessage("time_signature", numerator=beats, denominator=unit)
        elif kind == "key" and (key := Key.named(value)):
            name = key.tonic + "m" if key.mode == "minor" else key_name(key.sharps).split()[0]
            yield time, mido.MetaMessage("key_signature", key=name)


def _with_upbeat(melody: Melody, signs: list[Sign]) -> list[Sign]:
    """The signs, with a metre of its own for a short first bar, since MIDI has no upbeats."""
    first, *others = signs  # the metre that holds at the start comes first
    metre = Metre.named(first.value)
    lines = [] if melody.bar_lines is None else melody.bar_lines.tolist()
    if not (metre and lines and 0 < lines[0] < metre.length and lines[0] * 8 % 1 == 0):
        return signs
    upbeat = Fraction(lines[0]) / 4
    own = Sign(0, "metre", f"{upbeat.numerator}/{upbeat.denominator}")
    is_changed = any(sign.kind == "metre" and sign.time <= lines[0] for sign in others)
    usual = [] if is_changed else [first._replace(time=lines[0])]
    return sorted([own, *usual, *others], key=lambda sign: sign.time)
