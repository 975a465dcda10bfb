"""The time and length of each event in an MEI ``layer``, which is one voice of one bar.

``LayerReader`` lays the events end to end, and ``written_length`` says how long one is, in common
or in mensural notation. Times and lengths are in qn.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.mei.definitions import (
    DIVISIONS,
    SETTING_TAGS,
    LayerEvent,
    MeiStaff,
    decimal,
    integer,
    length_of_bar,
    length_of_beat,
    settings_after,
    stated_ratio,
)
from wavefolk_torch.io.formats.notation import Doubts, dotted, usual_ratio
from wavefolk_torch.io.score import MAX_SCORE_NOTES, NOTHING_TO_REPEAT, TOO_FEW_BARS, too_many_notes

_NEUME_TAGS = ("syllable", "neume", "uneume", "ineume", "ncGrp")

_GROUPS = ("beam", "ligature", "bTrem", "graceGrp", "tuplet", "fTrem", *_NEUME_TAGS)
_SIGNS = ("accid", "barLine", "divLine", "division")  # for ``pitches`` to act on
_BARS_REPEATED = {"mRpt": 1, "mRpt2": 2}
_WITHOUT_EFFECT = {
    *("sb", "pb", "cb", "lb", "colLayout", "pad", "custos", "artic", "verse", "syl", "annot"),
    *("anchoredText", "curve", "line", "symbol", "dir", "dynam", "fermata", "breath", "div"),
    "midi",
    *("handShift", "metaMark", "episema", "hispanTick", "signifLet", "tabDurSym", "mSpace"),
}
ROUNDING = Fraction(1, 50)  # in qn; time stamps have few digits, as in 1.33

TUPLET_RATIO = "wavefolk tuplet"  # our mark on an event; no file can have a name with a space

_VALUES = {str(2**halvings): Fraction(4, 2**halvings) for halvings in range(12)}
_VALUES |= {"breve": Fraction(8), "long": Fraction(16)}
# In mensural notation a minim is a half note. Each longer value has two or three of the next.
_VALUES |= {"minima": Fraction(2), "semiminima": Fraction(1)}
_VALUES |= {"fusa": Fraction(1, 2), "semifusa": Fraction(1, 4)}
_DIVIDED = ("semibrevis", "brevis", "longa", "maxima")  # in the order of DIVISIONS
_LONG_RESTS = {"2B": 2, "3B": 3}  # in breves
_PARTS_BY_QUALITY = {"perfecta": 3, "imperfecta": 2}
_DOUBLING_QUALITIES = ("altera", "maior", "duplex")


class TupletSpan(NamedTuple):
    """A tuplet that is given by the times of its first and last event."""

    first: Fraction
    last: Fraction
    ratio: Fraction


class _Surroundings(NamedTuple):
    """What the elements around an event say of it."""

    ratio: Fraction = Fraction(1)
    is_tuplet: bool = False
    is_grace: bool = False
    is_cue: bool = False
    is_neume: bool = False


@dataclass
class DocumentState:
    """What all layers of a document share."""

    doubts: Doubts
    has_interpretation: bool  # whether the editor marks the mensural notes that change their value
    events_left: int = 2 * MAX_SCORE_NOTES  # that may still be added

    def count_events(self, count: int) -> None:
        """Count events against the document's limit, beyond which it is refused."""
        self.events_left -= count
        if self.events_left < 0:
            raise too_many_notes()


@dataclass
class LayerReader:
    """Reads one ``layer`` from its start at ``time``, and adds its events to the staff."""

    document: DocumentState
    staff: MeiStaff
    voice: int
    time: Fraction  # of the next event
    spans: list[TupletSpan] = field(default_factory=list)
    # Rests and repeats of whole bars leave the time alone, since an upbeat may be shorter.
    bars_rested: int = 0
    bars_repeated: int = 0

    def __post_init__(self) -> None:
        self._start, self._doubts = self.time, self.document.doubts
        self._rewind()

    def _rewind(self) -> None:
        """Go back to the start of the layer, as if nothing of it had been read."""
        self.time, self.bars_rested = self._start, 0
        self._settings = self.staff.settings | self.staff.voice_settings.get(self.voice, {})
        self._last_note: int | None = None  # its place among the events of the staff
        self._without_length: list[Element] = []
        self._guessed_length: Fraction | None = None  # for those, in a second reading
        self._last_length = Fraction(1)

    def read(self, layer: Element) -> None:
        context = _Surroundings(is_cue=layer.get("cue") == "true")
        first_event, settings = len(self.staff.events), self.staff.settings
        bar = length_of_bar(self._settings)
        if bar and _is_rest_for_bar(layer):
            self._add(layer[0])
            self.bars_rested = 1
            return
        if "ppq" not in self._settings and layer.find(".//space") is not None:
            self._settings |= {"ppq": str(_pulses_per_quarter(layer) or "")}
        self._read_all(layer, context)
        if self._needs_second_reading(self.staff.events[first_event:]):
            # Events without a length took no time. Now we know how much they have to fill.
            guess = self._share_of_bar(bar)
            del self.staff.events[first_event:]
            self.staff.settings = settings
            self._rewind()
            self._guessed_length = guess
            self._read_all(layer, context)
        self._keep_last_graces_in_bar(first_event)

    def _keep_last_graces_in_bar(self, first_event: int) -> None:
        """Move grace notes off the closing bar line, or their accidentals would hold after it."""
        events = self.staff.events
        for place in reversed(range(first_event, len(events))):
            if events[place].length or self.time == self._start:
                return
            if events[place].element.tag == "note":
                events[place] = events[place]._replace(time=self.time - 2 * ROUNDING)

    def _needs_second_reading(self, events: list[LayerEvent]) -> bool:
        """Whether a note or rest has no length, or follows a space that has none."""
        if not self._without_length:
            return False
        elements = [event.element for event in events]
        first = (
            elements.index(self._without_length[0]) if self._without_length[0] in elements else 0
        )
        return any(element.tag in ("note", "rest") for element in elements[first:])

    def _share_of_bar(self, bar: Fraction | None) -> Fraction:
        """The length to give each event that has none. 0 stands for that of the event before."""
        left, count = (bar or 0) - (self.time - self._start), len(self._without_length)
        are_spaces = all(element.tag == "space" for element in self._without_length)
        if left <= 0 or not (are_spaces or count == 1):
            self._doubts.add("notes or rests have no length, and got that of the one before")
            return Fraction(0)
        if count > 1 or not are_spaces:
            self._doubts.add("notes or rests have no length, and were made to fill the bar")
        return left / count

    def _read_all(self, parent: Element, context: _Surroundings) -> None:
        for element in parent:
            self._read(element, _within(element, context, self._doubts))

    def _read(self, element: Element, context: _Surroundings) -> None:
        tag = element.tag
        if tag in ("note", "nc", "chord", "tabGrp", "rest", "space"):
            self._read_timed(element, context)
        elif tag in _GROUPS:
            if tag == "syllable" and (text := element.find("syl")) is not None:
                self._add(text)  # before its notes, wherever it stands among them
            self._read_all(element, context)
        elif tag in SETTING_TAGS:
            self.staff.settings = settings_after(self.staff.settings, element)
            self._settings = settings_after(self._settings, element)
            self._add(element)
        elif tag in _SIGNS:
            self._add(element)
        elif tag == "dot":
            self._add_dot(element)
        elif tag in ("mRest", "multiRest"):
            self._add(element)
            self.bars_rested += max(integer(element, "num") or 1, 1)
        elif tag in ("mRpt", "mRpt2", "multiRpt"):
            self._repeat_bars(element)
        elif tag in ("beatRpt", "halfmRpt"):
            self._repeat_within_bar(element)
        elif tag == "gap":
            self._doubts.add("the edition has a gap, whose notes are missing")
        elif tag not in _WITHOUT_EFFECT:
            self._doubts.add(f"<{tag[:20]}> was not understood")
            self._read_all(element, context)

    def _add(
        self,
        element: Element,
        length: Fraction = Fraction(0),
        chord: Element | None = None,
        is_cue: bool = False,
    ) -> None:
        self.document.count_events(1)
        place = self._doubts.place
        self.staff.events.append(
            LayerEvent(self.time, element, self._settings, place, self.voice, length, chord, is_cue)
        )

    def _read_timed(self, element: Element, context: _Surroundings) -> None:
        """Add a note, chord, rest or space, and move on by its length."""
        is_chord = element.tag in ("chord", "tabGrp")
        notes = list(element.iter("note")) if is_chord else [element]
        if context.is_grace or (notes and all("grace" in note.attrib for note in notes)):
            for note in notes:
                self._add(note)  # it takes no time, but its accidental holds
            return
        if "tstamp" in element.attrib:
            self._go_to_time_stamp(element)
        if (ratio := self._span_ratio(element, context)) != 1:
            context = context._replace(ratio=context.ratio * ratio)
        # A chord may leave its length to its notes, and they may differ.
        timed = element
        if is_chord and "dur" not in element.attrib:
            timed = next((note for note in notes if "dur" in note.attrib), element)
        length = self._length(timed, context)
        self._last_note = len(self.staff.events)
        for note in notes:
            has_own_length = (
                note is not timed and "dur" in note.attrib and "dots" not in element.attrib
            )
            own = self._length(note, context) if has_own_length else length
            is_cue = context.is_cue or note.get("cue") == "true"
            self._add(note, own, element if is_chord else None, is_cue)
        self.time += length

    def _length(self, element: Element, context: _Surroundings) -> Fraction:
        if element.tag == "nc" or context.is_neume:
            return Fraction(1)
        length = written_length(element, self._settings, self._doubts)
        if length is None and self._guessed_length is None:
            self._without_length.append(element)
            return Fraction(0)
        if length is None:
            return self._guessed_length or self._last_length
        if _is_perfect(element, self._settings) and not self.document.has_interpretation:
            self._doubts.add("imperfection and alteration are not marked, and were not worked out")
        self._last_length = length if context.ratio == 1 else length * context.ratio
        return self._last_length

    def _go_to_time_stamp(self, element: Element) -> None:
        """Skip to where a lower voice enters, which needs no ``space`` before it."""
        if self.voice > 1 and (beat := decimal(element.get("tstamp"))):
            stamped = self._start + (beat - 1) * length_of_beat(self._settings)
            if stamped > self.time + ROUNDING:
                self.time = stamped.limit_denominator(48)

    def _span_ratio(self, element: Element, context: _Surroundings) -> Fraction | int:
        """The factor on an event from a tuplet that no ``<tuplet>`` around it states."""
        for span in self.spans:
            if span.first - ROUNDING <= self.time <= span.last + ROUNDING:
                return 1 if context.is_tuplet else span.ratio
        if "tuplet" in element.attrib and not context.is_tuplet and not is_interpreted(element):
            self._doubts.add("notes are marked as a tuplet of no number, and taken as a triplet")
            return Fraction(2, 3)
        return 1

    def _add_dot(self, dot: Element) -> None:
        """Lengthen the note before a dot that stands alone, unless the dot only divides."""
        if self._last_note is None or dot.get("form") == "div":
            return
        events = self.staff.events
        before = events[self._last_note]
        is_counted = "dots" in before.element.attrib or is_interpreted(before.element)
        if is_counted or _is_perfect(before.element, self._settings):
            return
        if dot.get("form") != "aug" and "3" in map(self._settings.get, ("tempus", "prolatio")):
            self._doubts.add("a dot may divide or lengthen, and was taken to lengthen")
        for place in range(self._last_note, len(events)):
            events[place] = events[place]._replace(length=events[place].length * 3 / 2)
        self.time += before.length / 2
        self._last_note = None

    def _repeat_bars(self, sign: Element) -> None:
        count = _BARS_REPEATED.get(sign.tag) or integer(sign, "num") or 0
        starts = self.staff.bar_starts  # the last is that of this bar
        since, until = self.staff.repeated.get(self.voice, (0, 0))
        if sign.tag == "mRpt2" and since < self._start < until:
            return  # one sign, which is written in both of its bars
        if 0 < count < len(starts):
            length = self._start - starts[-1 - count]
            self._add(sign, length)
            self.bars_repeated = count
            self.staff.repeated[self.voice] = self._start, self._start + length
        else:
            self._doubts.add(TOO_FEW_BARS if count >= len(starts) > 1 else NOTHING_TO_REPEAT)

    def _repeat_within_bar(self, sign: Element) -> None:
        bar = length_of_bar(self._settings) or Fraction(4)
        if sign.tag == "halfmRpt":
            length = written_length(sign, {}, self._doubts) or bar / 2
        elif beats := decimal(sign.get("beatdef") or sign.get("beatDef")):
            length = beats * length_of_beat(self._settings)
        else:
            beat = length_of_beat(self._settings)
            is_compound = bar / beat > 3 and bar / beat % 3 == 0  # 6/8 has two beats
            length = 3 * beat if is_compound else beat
        self._add(sign, length)
        self.time += length


def _is_rest_for_bar(layer: Element) -> bool:
    """Whether a layer is one whole rest, or one without a length, which fills any bar."""
    is_one_rest = len(layer) == 1 and layer[0].tag == "rest"
    return is_one_rest and layer[0].get("dur", "1") == "1" and "dots" not in layer[0].attrib


def _within(element: Element, context: _Surroundings, doubts: Doubts) -> _Surroundings:
    """The context of an element's content, or of the element itself if it is an event."""
    if element.tag == "tuplet":
        ratio = tuplet_ratio(element, doubts)
        context = context._replace(ratio=context.ratio * ratio, is_tuplet=True)
    elif element.tag == "fTrem":  # each of its two notes is written as long as both together
        context = context._replace(ratio=context.ratio / 2)
    elif element.tag in _NEUME_TAGS:
        context = context._replace(is_neume=True)
    if marked := element.get(TUPLET_RATIO):
        context = context._replace(ratio=context.ratio * Fraction(marked), is_tuplet=True)
    if element.tag == "graceGrp" or "grace" in element.attrib:
        context = context._replace(is_grace=True)
    return context._replace(is_cue=True) if element.get("cue") == "true" else context


def tuplet_ratio(tuplet: Element, doubts: Doubts) -> Fraction:
    """The factor on the lengths of the notes in a ``tuplet`` or a ``tupletSpan``."""
    count = integer(tuplet, "num") or 0
    if count < 1:
        doubts.add(f"a <{tuplet.tag}> has no number, and was taken as a triplet")
    return stated_ratio(tuplet) or usual_ratio(count if count > 0 else 3, doubts)


def written_length(event: Element, settings: Mapping[str, str], doubts: Doubts) -> Fraction | None:
    """An event's length outside any tuplet, or ``None`` if neither it nor a default gives one."""
    value = event.get("dur") or ""
    if not value and (performed := _performed_length(event, settings)):
        return performed
    if not (value := value.strip() or settings.get("dur.default", "")):
        return None
    if value in _DIVIDED or value in _LONG_RESTS:
        length = _mensural_length(event, value, settings, doubts)
    elif value in _VALUES:
        is_doubled = event.get("dur.quality") in _DOUBLING_QUALITIES
        length = 2 * _VALUES[value] if is_doubled else _VALUES[value]
    elif all(part in _VALUES for part in value.split()):  # several values add up
        length = sum((_VALUES[part] for part in value.split()), Fraction(0))
    else:
        doubts.add(f"the note value {value[:20]!r} was not understood")
        return None
    if event.get("colored") == "true" and value.isalpha() and not is_interpreted(event):
        doubts.add("coloured notes were taken at their plain value")
    if "dots" in event.attrib and integer(event, "dots") is None:
        doubts.add(f"the number of dots {event.attrib['dots'][:9]!r} was not understood")
    dots = integer(event, "dots") or len(event.findall("dot"))
    own = stated_ratio(event) or _ratio_in(settings, "num.default", "numbase.default")
    for ratio in filter(None, [own, _ratio_in(settings, "proport.num", "proport.numbase")]):
        length *= ratio
    return dotted(length, dots)


def is_interpreted(event: Element) -> bool:
    """Whether the editor has said what a mensural note is worth."""
    return "dur.quality" in event.attrib or stated_ratio(event) is not None


def _is_perfect(event: Element, settings: Mapping[str, str]) -> bool:
    """Whether the mensuration gives its value three parts."""
    value = event.get("dur", "")
    return value in _DIVIDED and settings.get(DIVISIONS[_DIVIDED.index(value)]) == "3"


def _mensural_length(
    event: Element, value: str, settings: Mapping[str, str], doubts: Doubts
) -> Fraction:
    """The length of a semibreve or a longer value, each with two or three of the next smaller."""
    level = _DIVIDED.index("longa" if value in _LONG_RESTS else value)
    parts = [3 if settings.get(name) == "3" else 2 for name in DIVISIONS[: level + 1]]
    quality = "" if stated_ratio(event) else event.get("dur.quality", "")
    parts[-1] = _LONG_RESTS.get(value) or _PARTS_BY_QUALITY.get(quality, parts[-1])
    if "divisio" in settings or "mensur.divisio" in settings:
        doubts.add("the Italian divisio was not understood")
    length = _VALUES["minima"] * (2 if quality in _DOUBLING_QUALITIES else 1)
    for count in parts:
        length *= count
    return length


def _ratio_in(settings: Mapping[str, str], num: str, numbase: str) -> Fraction | None:
    count, in_time_of = integer(settings, num), integer(settings, numbase)
    return abs(Fraction(in_time_of, count)) if count and in_time_of else None


def _pulses_per_quarter(layer: Element) -> int | None:
    """The pulses in a quarter note, worked out from an event that has a value and pulses."""
    for event in layer.iter():
        value, pulses = _VALUES.get(event.get("dur", "")), _pulses(event)
        if value and pulses:
            ratio = pulses / dotted(value, integer(event, "dots") or 0)
            return int(ratio) if ratio.denominator == 1 and "tuplet" not in event.attrib else None
    return None


def _pulses(event: Element) -> int:
    """An event's performed length in pulses, or 0. MEI 3 writes it as ``dur.ges="4p"``."""
    found = re.fullmatch("([0-9]{1,6})p", event.get("dur.ges", ""))
    return int(found[1]) if found else max(integer(event, "dur.ppq") or 0, 0)


def _performed_length(event: Element, settings: Mapping[str, str]) -> Fraction | None:
    """The length that an event's gestural attributes give, if it has any."""
    pulses, per_quarter = _pulses(event), integer(settings, "ppq") or 0
    if pulses and per_quarter > 0:
        return Fraction(pulses, per_quarter)
    if value := _VALUES.get(event.get("dur.ges", "")):
        return dotted(value, integer(event, "dots.ges") or 0)
    return None
