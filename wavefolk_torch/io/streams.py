"""Melodies to and from the streams of music21, which is optional.

A stream is read by way of MusicXML, so that its voices, ties and grace notes mean what they do in
a file. A melody is written with the bars and the spelling of its staff.
"""

import copy
import math
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any
from xml.etree import ElementTree

from wavefolk_torch.errors import DataError, first_line, missing_extra
from wavefolk_torch.io.directions import SEGNO
from wavefolk_torch.io.formats.musicxml import read_musicxml
from wavefolk_torch.io.voices.parts import Choice, melody_of
from wavefolk_torch.io.writing.bars import Bar, BarEvent
from wavefolk_torch.io.writing.layout import Layout, Measure, Symbol
from wavefolk_torch.melody import Melody

_BAR_LINES = {"unseen": "none", "double": "double", "final": "final"}
_TIES = {(False, True): "start", (True, True): "continue", (True, False): "stop"}


def from_music21(stream: Any, id: str | None = None, *, track: int | None = None) -> Melody:
    """Take the melody of a music21 score, part or stream.

    Args:
        stream: It is left as it is.
        id: By default the stream's title, or else ``melody``.
        track: The melody's staff, counted from 1. By default it is chosen as in a file.
    """
    music21 = _music21()
    if not isinstance(stream, music21.stream.Stream):
        raise DataError(f"from_music21 needs a music21 stream, not a {type(stream).__name__}")
    if isinstance(stream, music21.stream.Opus):
        raise DataError("this music21 opus holds several tunes; convert each of its scores")
    title = (stream.metadata and stream.metadata.bestTitle) or ""
    id = id or title or "melody"
    try:
        melody = melody_of(id, read_musicxml(_as_musicxml(stream)), Choice(track))
    except (music21.Music21Exception, DataError) as error:
        raise DataError(f"the music21 stream {id}: {first_line(error)}") from None

    # On the way out, music21 makes up a title, a composer and a metre where there are none.
    record = {name: text for name, text in melody.record.items() if not text.startswith("Music21")}
    melody = melody.replace(title=title, record=record)
    if all(metre.style.hideObjectOnPrint for metre in stream[music21.meter.TimeSignature]):
        signs = [sign for sign in melody.signs if sign.kind != "metre"]
        melody = melody.replace(metre=None, upbeat=None, signs=signs)
        if not stream[music21.stream.Measure]:
            melody = melody.replace(bar_lines=None, final_rest=0.0)
    return melody


def _as_musicxml(stream: Any) -> ElementTree.Element:
    """Export a stream. If it has bars they stay: music21 would cut long ones, and move notes."""
    music21 = _music21()
    exporter = music21.musicxml.m21ToXml.GeneralObjectExporter()
    if stream[music21.stream.Measure]:
        stream, exporter.makeNotation = copy.deepcopy(stream), False
        if not isinstance(stream, music21.stream.Score):
            is_part = isinstance(stream, music21.stream.Part)
            part = stream if is_part else music21.stream.Part(stream.elements)
            stream = music21.stream.Score([part])
        stream.splitAtDurations(recurse=True)
    return ElementTree.fromstring(exporter.parse(stream))


def to_music21(melody: Melody) -> Any:
    """Write a melody as a music21 score of one part, with its bars, keys, repeats and title."""
    music21, layout = _music21(), Layout(melody)
    part, measures = music21.stream.Part(), []
    has_upbeat = layout.bars[0].events[0].time > 0
    for number, written in enumerate(layout.measures(), 0 if has_upbeat else 1):
        measure = _opened_measure(written, number)
        for event in written.bar.events:
            measure.append(_note_or_rest(event, layout))
        _close_measure(measure, written.bar)
        measures.append(measure)
    part.append(measures)
    for ending in _endings(layout.bars, measures):
        part.insert(0, ending)
    return music21.stream.Score([music21.metadata.Metadata(title=melody.title or melody.id), part])


def _music21() -> Any:
    if not find_spec("music21"):
        raise missing_extra("converting to or from music21", "notebook")
    import music21

    return music21


def _opened_measure(written: Measure, number: int) -> Any:
    """Make a measure with what stands before its notes."""
    music21, bar = _music21(), written.bar
    measure = music21.stream.Measure(number=number)
    if written.shows_key:
        tonic = bar.key.tonic[0] + bar.key.tonic[1:].replace("b", "-")
        measure.append(music21.key.Key(tonic, bar.key.mode))
    if written.shows_metre:
        measure.append(music21.meter.TimeSignature(bar.metre.name))
    # Unless it is told each bar's length, music21 fills short ones with rests and cuts long ones.
    if bar.metre.name:
        measure.paddingLeft = bar.events[0].time
        measure.paddingRight = max(bar.metre.length - bar.events[-1].end, 0)
    else:
        unseen = music21.meter.TimeSignature(f"{math.ceil(bar.length)}/4")
        unseen.style.hideObjectOnPrint = True
        measure.append(unseen)
        measure.paddingRight = math.ceil(bar.length) - bar.length
    if bar.starts_repeat:
        measure.leftBarline = music21.bar.Repeat("start")
    for mark in bar.entries:
        measure.append(music21.repeat.Segno() if mark == SEGNO else music21.repeat.Coda())
    return measure


def _note_or_rest(event: BarEvent, layout: Layout) -> Any:
    music21 = _music21()
    head = layout.head(Symbol(event.length, event.note, event.is_continued, event.goes_on))
    if not head:
        return music21.note.Rest(quarterLength=event.length)
    (letter, alteration, octave), _ = head
    note = music21.note.Note(letter + "#" * alteration + "-" * -alteration)
    note.octave, note.quarterLength = octave, event.length
    if tie := _TIES.get((event.is_continued, event.goes_on)):
        note.tie = music21.tie.Tie(tie)
    return note


def _close_measure(measure: Any, bar: Bar) -> None:
    music21 = _music21()
    for words in bar.exits:
        measure.insert(0, music21.expressions.TextExpression(words))
    if bar.line == "repeat":
        measure.rightBarline = music21.bar.Repeat("end")
    elif bar.line in _BAR_LINES:
        measure.rightBarline = music21.bar.Barline(_BAR_LINES[bar.line])


def _endings(bars: Sequence[Bar], measures: Sequence[Any]) -> list[Any]:
    """Make a bracket over each ending: up to its repeat sign, or else over its first bar."""
    brackets = []
    for first in (number for number, bar in enumerate(bars) if bar.ending):
        last = first
        while last + 1 < len(bars) and bars[last].line != "repeat":
            if bars[last + 1].ending or bars[last + 1].starts_repeat:
                break
            last += 1
        covered = measures[first : 1 + (last if bars[last].line == "repeat" else first)]
        brackets.append(_music21().spanner.RepeatBracket(covered, number=bars[first].ending))
    return brackets
