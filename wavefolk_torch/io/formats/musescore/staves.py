"""The music on one staff of MuseScore 3 or 4, and the values that all versions write alike."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.formats.notation import (
    MICROTONES,
    PrintedMicrotones,
    Signature,
    letter_of,
    step_of,
)
from wavefolk_torch.io.score import (
    CHORD_SYMBOLS,
    FIFTHS,
    GRACE_NOTES,
    NOTE_VALUES,
    ORNAMENTS,
    SLASHES,
    TICKS,
    Part,
    Score,
    key_name,
)
from wavefolk_torch.io.zips import as_number, number_in
from wavefolk_torch.melody import Sign

_OTTAVAS = {"8va": 12, "8vb": -12, "15ma": 24, "15mb": -24, "22ma": 36, "22mb": -36}
_DOUBLE_BARS = ("double", "end", "final", "reverse-end", "double-heavy")
_ORNAMENT = re.compile("ornament|trill|mordent|prall|turn")
_TEXTS = ("StaffText", "SystemText", "RehearsalMark")
_MARKERS = {"coda": "to coda", "codab": "coda", "varcoda": "coda", "codetta": "coda"}  # by label

_TOP_LINE = step_of("F", 5)  # of the treble clef, by which a key signature's symbols are placed

WHOLE = 4 * TICKS  # the length of a whole note


class _NoteOrRest(NamedTuple):
    """A note, or without a pitch a rest. Times are in ticks from the start of its bar."""

    time: float
    length: float
    pitch: float | None
    voice: int
    is_tied: bool = False
    letter: str = ""
    is_hidden: bool = False


class StaffReader:
    """Goes through the measures of one staff, and fills its part. Times are in ticks."""

    def __init__(self, score: Score, part: Part, transposition: int) -> None:
        self._score, self._part, self._transposition = score, part, transposition
        self._bar_start, self._bar_length = 0.0, float(WHOLE)
        self._next_bar_length = self._bar_length
        self._ottavas: list[tuple[float, int]] = []  # from when, and by how many semitones
        self._shift = 0  # semitones, by the octave line that is open
        self._microtones = PrintedMicrotones()

    def read(self, staff: Element) -> None:
        """Fill the part."""
        if any(map(_is_ornament, (*staff.iter("Articulation"), *staff.iter("Ornament")))):
            self._score.left_out.add(ORNAMENTS)
        # A rest of many bars only stands for the bars that follow it.
        measures = [m for m in staff.iterfind("Measure") if m.find("multiMeasureRest") is None]
        for measure, bars_back in zip(measures, _simile_distances(measures), strict=True):
            start, notes = self._bar_start, []
            # A printed note is also silenced where hidden ones play it out, as a trill.
            keeps_silent = any(map(_is_hidden, measure.iter("Note")))
            for number, voice in enumerate(measure.findall("voice"), 1):
                notes += self._read_voice(number, voice, keeps_silent)
            self._add_notes(self._under_octave_lines(notes))
            self._end_bar(measure)
            if bars_back:
                self._score.repeat_bar(self._part, bars_back)
            for words in _words_in(measure):
                self._score.add_words(words, start / TICKS, self._bar_start / TICKS)

    def _add_notes(self, notes: list[_NoteOrRest]) -> None:
        for time, length, pitch, number, is_tied, letter, is_hidden in notes:
            voice = self._part.voice(number, is_hidden)
            if pitch is None:
                voice.add_rest(self._bar_start + time, length)
            else:
                voice.add_note(self._bar_start + time, length, pitch, is_tied, letter)

    def _end_bar(self, measure: Element) -> None:
        self._microtones.end_bar()
        if measure.find("startRepeat") is not None:
            self._mark(0, "repeat", "start")
        if own_length := measure.get("len"):
            self._bar_start += round(WHOLE * as_number(own_length, "a measure's length"), 3)
        else:
            self._bar_start += self._bar_length
        self._part.end_bar(
            self._bar_start / TICKS,
            ends_repeat=measure.find("endRepeat") is not None,
            is_double=measure.findtext("voice/BarLine/subtype") in _DOUBLE_BARS,
        )
        self._bar_length = self._next_bar_length

    def _read_voice(self, number: int, voice: Element, keeps_silent: bool) -> list[_NoteOrRest]:
        """The notes and rests of one voice in one bar. Its signs are taken on the way."""
        time, tuplets, notes = 0.0, [1.0], []
        for element in voice:
            if element.tag in ("Chord", "Rest"):
                if is_grace(element):
                    self._score.left_out.add(GRACE_NOTES)
                    continue
                length = round((written_length(element) or self._bar_length) * tuplets[-1], 3)
                for note in element.findall("Note"):
                    if note.findtext("head") == "slash":
                        self._score.left_out.add(SLASHES)
                    elif note.findtext("play") != "0" or (keeps_silent and not _is_hidden(note)):
                        notes.append(self._read_note(note, time, length, number))
                if element.tag == "Rest" and not _is_hidden(element):
                    notes.append(_NoteOrRest(time, length, None, number))
                if element.find("Lyrics") is not None:
                    self._part.voice(number).syllables.append((self._bar_start + time) / TICKS)
                time += length
            elif element.tag == "location":
                time += round(WHOLE * number_in(element, "fractions"), 3)
            elif element.tag == "Tuplet":
                tuplets.append(min(tuplets[-1] * tuplet_ratio(element), 1e6))
            elif element.tag == "endTuplet" and len(tuplets) > 1:
                tuplets.pop()
            elif element.findtext("isCourtesy") != "1":
                self._read_sign(element, time)
        return notes

    def _read_note(self, note: Element, time: float, length: float, voice: int) -> _NoteOrRest:
        """Read a note. A microtone is stored as a plain one, with a tuning or only with its sign.

        A ``tpc`` is a place on the line of fifths, with C at 14. ``tpc2`` is the written one.
        """
        pitch, letter = number_in(note, "pitch", -1), ""
        is_tied = note.find("Spanner[@type='Tie']/next") is not None
        alteration = number_in(note, "tuning") / 100
        if note.find("tpc") is not None:
            tpc = number_in(note, "tpc")
            letter = FIFTHS[(int(tpc) + 1) % 7]
            written_tpc = number_in(note, "tpc2", tpc) if self._transposition else tpc
            sharps, place = divmod(int(written_tpc) - 13, 7)
            octave = int(pitch - self._transposition - sharps) // 12 - 1
            sign, start = note.find("Accidental"), self._bar_start + time
            alteration = self._microtones.alteration(
                step_of(FIFTHS[place], octave),
                sharps + alteration,
                "" if sign is None else sign.findtext("subtype") or "",
                start,
                start + length if is_tied else None,
            )
            pitch -= sharps
        pitch += alteration
        return _NoteOrRest(time, length, pitch, voice, is_tied, letter, _is_hidden(note))

    def _read_sign(self, element: Element, time: float) -> None:
        if element.tag == "TimeSig":
            beats, unit = (max(int(number_in(element, tag, 4)), 1) for tag in ("sigN", "sigD"))
            self._score.metre = self._score.metre or f"{beats}/{unit}"
            self._next_bar_length = WHOLE * beats / unit
            if time <= 0:  # one that follows notes leaves their bar as long as it was
                self._bar_length = self._next_bar_length
                self._mark(time, "metre", f"{beats}/{unit}")
        elif element.tag == "KeySig":
            sharps = number_in(element, "concertKey", number_in(element, "accidental"))
            shift = self._transposition if element.find("concertKey") is None else 0
            key = key_name(int(sharps), element.findtext("mode") or "", shift)
            written_sharps = number_in(element, "actualKey", sharps)
            self._microtones.change_key(_custom_signature(element, int(written_sharps)))
            if self._part.note_count:
                self._mark(time, "key", key)
            else:
                self._part.key = key
        elif element.tag == "Harmony":
            self._score.left_out.add(CHORD_SYMBOLS)
        elif element.tag == "Spanner" and element.get("type") == "Ottava":
            self._ottavas.append((time, _OTTAVAS.get(element.findtext("Ottava/subtype") or "", 0)))
        elif element.tag == "Spanner" and (endings := element.findtext("Volta/endings")):
            self._mark(time, "ending", endings.replace(" ", ""))

    def _mark(self, time: float, kind: Any, value: str) -> None:
        self._part.signs.append(Sign((self._bar_start + time) / TICKS, kind, value))

    def _under_octave_lines(self, notes: list[_NoteOrRest]) -> list[_NoteOrRest]:
        """A bar's notes in order, at the octave at which they sound."""
        # Where one line ends and another starts, the end, whose shift is 0, comes first.
        changes = sorted(self._ottavas, key=lambda change: (change[0], change[1] != 0))
        self._ottavas, shifted = [], []
        taken = 0
        for note in sorted(notes, key=lambda note: note.time):
            while taken < len(changes) and changes[taken][0] <= note.time:
                _, self._shift = changes[taken]
                taken += 1
            if self._shift and note.pitch is not None:
                note = note._replace(pitch=note.pitch + self._shift)
            shifted.append(note)
        if changes:
            _, self._shift = changes[-1]
        return shifted


def _custom_signature(key: Element, sharps: int) -> Signature:
    """The microtones of a key signature that its user has put together.

    Version 4 gives a symbol's degree above the major tonic of ``sharps``. Earlier ones give its
    distance below the top line, in spaces.
    """
    signature: Signature = {}
    for symbol in (*key.findall("KeySym"), *key.findall("CustDef")):
        steps = [
            4 * sharps + int(as_number(place.get("degree", "0"), "a degree"))
            for place in symbol.findall("def")
        ]
        steps += [
            _TOP_LINE - round(2 * as_number(place.get("y", "0"), "a position"))
            for place in symbol.findall("pos")
        ]
        alteration = MICROTONES.get(symbol.findtext("sym") or "", 0)
        signature |= dict.fromkeys(map(letter_of, steps), alteration)
    return signature


def _is_hidden(note_or_rest: Element) -> bool:
    return note_or_rest.findtext("visible") == "0"


def _words_in(measure: Element) -> Iterator[str]:
    """The texts of a measure, and its jumps and markers in words, whatever is printed for them."""
    for marker in measure.findall("Marker"):
        label = marker.findtext("label") or ""
        yield _MARKERS.get(label, label.removeprefix("var"))
    for jump in measure.findall("Jump"):
        start = "D.C." if jump.findtext("jumpTo") == "start" else "D.S."
        yield f"{start} al {jump.findtext('playUntil')}"
    for tag in _TEXTS:
        for element in measure.iter(tag):
            yield " ".join(part for text in element.findall("text") for part in text.itertext())


def _is_ornament(sign: Element) -> bool:
    return bool(_ORNAMENT.search(sign.findtext("subtype") or ""))


def _simile_distances(measures: list[Element]) -> list[int]:
    """For each bar, how far back the bar lies that a simile mark makes it a copy of, or 0."""
    back = [0] * len(measures)
    for i, measure in enumerate(measures):
        for mark in (
            *measure.findall("voice/RepeatMeasure"),
            *measure.findall("voice/MeasureRepeat"),
        ):
            size = min(max(int(number_in(mark, "subtype", 1)), 1), 4)
            first = max(i + 1 - int(number_in(measure, "measureRepeatCount", 1)), 0)
            for bar in range(first, min(first + size, len(back))):
                back[bar] = size
    return back


def is_grace(chord: Element) -> bool:
    return any(child.tag.startswith(("acciaccatura", "appoggiatura", "grace")) for child in chord)


def written_length(element: Element) -> float:
    """The length of a chord or rest in ticks, outside any tuplet, or 0 for a whole bar."""
    # The two chords of a tremolo are each printed as long as both together, and say so here.
    if (stated := number_in(element, "duration")) > 0:
        return WHOLE * stated
    if (value := element.findtext("durationType") or "") == "measure":
        return 0
    if value not in NOTE_VALUES:
        raise DataError(f"not a valid score: {value[:20]!r} is not a note value")
    return NOTE_VALUES[value] * (2 - 0.5 ** min(abs(number_in(element, "dots")), 8))


def transposition_of(part: Element) -> int:
    """By how many semitones an instrument sounds higher than it is written."""
    oldest = number_in(part, "Instrument/transposition", number_in(part, "transposition"))
    return int(number_in(part, "Instrument/transposeChromatic", oldest))


def tuplet_ratio(tuplet: Element) -> float:
    return abs(number_in(tuplet, "normalNotes", 1)) / max(number_in(tuplet, "actualNotes"), 1)
