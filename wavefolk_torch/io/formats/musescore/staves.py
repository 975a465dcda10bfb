"""MuseScore: sounding pitch, ties merged, repeats as written, one part for each staff."""

import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.score import (
    CHORD_SYMBOLS,
    FIFTHS,
    GRACE_NOTES,
    NOTE_VALUES,
    ORNAMENTS,
    TICKS,
    Part,
    Score,
    key_name,
    too_many_notes,
)
from wavefolk_torch.io.zips import as_number, number_in
from wavefolk_torch.melody import Sign

_OTTAVAS = {"8va": 12, "8vb": -12, "15ma": 24, "15mb": -24, "22ma": 36, "22mb": -36}
_DOUBLE_BARS = ("double", "end", "final", "reverse-end", "double-heavy")
_ORNAMENT = re.compile("ornament|trill|mordent|prall|turn")


WHOLE = 4 * TICKS


class _Sounded(NamedTuple):
    """A note, or without a pitch a rest. Times are in ticks from the start of its bar."""

    time: float
    length: float
    pitch: int | None
    voice: int
    is_tied: bool = False
    letter: str = ""


class _Staff:
    """Times are in ticks."""

    def __init__(self, score: Score, part: Part, transposition: int) -> None:
        self._score, self._part, self._transposition = score, part, transposition
        self._start, self._bar = 0.0, float(WHOLE)  # of the present bar, and its length
        self._next_bar = self._bar
        self._ottavas: list[tuple[float, int]] = []  # from when, and by how many semitones
        self._shift = 0

    def play(self, staff: Element, room: int) -> int:
        """Returns the number of notes, which may be ``room`` at most."""
        count, bars = 0, list[list[_Sounded]]()
        # A rest of many bars only stands for the bars that follow it.
        measures = [m for m in staff.iterfind("Measure") if m.find("multiMeasureRest") is None]
        for measure, back in zip(measures, _repeated(measures), strict=True):
            voices = enumerate(measure.iterfind("voice"), 1)
            sounded = self._shifted([note for pair in voices for note in self._voice(*pair)])
            bars.append(bars[-back] if 0 < back <= len(bars) else sounded)
            if (count := count + len(bars[-1])) > room:
                raise too_many_notes()
            for time, length, pitch, number, is_tied, letter in bars[-1]:
                if pitch is None:
                    self._part.voice(number).rests.append((self._start + time) / TICKS)
                else:
                    voice = self._part.voice(number)
                    voice.sound(self._start + time, length, pitch, is_tied, letter)
            if measure.find("startRepeat") is not None:
                self._mark(0, "repeat", "start")
            own = measure.get("len")
            self._start += (
                round(WHOLE * as_number(own, "a measure's length"), 3) if own else self._bar
            )
            self._part.end_bar(
                self._start / TICKS,
                ends_repeat=measure.find("endRepeat") is not None,
                is_double=measure.findtext("voice/BarLine/subtype") in _DOUBLE_BARS,
            )
            self._bar = self._next_bar
        return count

    def _voice(self, number: int, voice: Element) -> list[_Sounded]:
        time, tuplets, sounded = 0.0, [1.0], []
        for element in voice:
            if element.tag in ("Chord", "Rest"):
                if is_grace(element):
                    self._score.left_out.add(GRACE_NOTES)
                    continue
                length = round((written_length(element) or self._bar) * tuplets[-1], 3)
                for note in element.iterfind("Note"):
                    if note.findtext("play") != "0":
                        is_tied = note.find("Spanner[@type='Tie']/next") is not None
                        pitch = int(number_in(note, "pitch", -1))
                        sounded.append(
                            _Sounded(time, length, pitch, number, is_tied, _letter_of(note))
                        )
                if any(map(_is_ornament, element)):
                    self._score.left_out.add(ORNAMENTS)
                if element.tag == "Rest" and element.findtext("visible") != "0":
                    sounded.append(_Sounded(time, length, None, number))
                if element.find("Lyrics") is not None:
                    self._part.voice(number).syllables.append((self._start + time) / TICKS)
                time += length
            elif element.tag == "location":
                time += round(WHOLE * number_in(element, "fractions"), 3)
            elif element.tag == "Tuplet":
                tuplets.append(min(tuplets[-1] * tuplet_ratio(element), 1e6))
            elif element.tag == "endTuplet" and len(tuplets) > 1:
                tuplets.pop()
            elif element.findtext("isCourtesy") != "1":
                self._sign(element, time)
        return sounded

    def _sign(self, element: Element, time: float) -> None:
        if element.tag == "TimeSig":
            beats, unit = (max(int(number_in(element, tag, 4)), 1) for tag in ("sigN", "sigD"))
            self._score.metre = self._score.metre or f"{beats}/{unit}"
            self._next_bar = WHOLE * beats / unit
            if time <= 0:  # one that follows notes leaves their bar as long as it was
                self._bar = self._next_bar
                self._mark(time, "metre", f"{beats}/{unit}")
        elif element.tag == "KeySig":
            sharps = number_in(element, "concertKey", number_in(element, "accidental"))
            shift = self._transposition if element.find("concertKey") is None else 0
            key = key_name(int(sharps), element.findtext("mode") or "", shift)
            if self._part.size:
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
        self._part.signs.append(Sign((self._start + time) / TICKS, kind, value))

    def _shifted(self, sounded: list[_Sounded]) -> list[_Sounded]:
        """A bar's notes in order, at the octave at which they sound."""
        signs = sorted(self._ottavas, key=lambda sign: (sign[0], sign[1] != 0))[::-1]
        self._ottavas, shifted = [], []
        for note in sorted(sounded, key=lambda note: note.time):
            while signs and signs[-1][0] <= note.time:
                self._shift = signs.pop()[1]
            shifted.append(
                note if note.pitch is None else note._replace(pitch=note.pitch + self._shift)
            )
        self._shift = signs[0][1] if signs else self._shift
        return shifted


def _letter_of(note: Element) -> str:
    """Its ``tpc`` is its place on the line of fifths, where C is 14."""
    return "" if note.find("tpc") is None else FIFTHS[(int(number_in(note, "tpc")) + 1) % 7]


def _is_ornament(sign: Element) -> bool:
    if sign.tag not in ("Articulation", "Ornament"):
        return False
    return bool(_ORNAMENT.search(sign.findtext("subtype") or ""))


def _repeated(measures: list[Element]) -> list[int]:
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
    """In ticks, outside any tuplet, or 0 for as long as the bar."""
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
