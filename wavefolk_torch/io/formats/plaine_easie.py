"""Incipits in Plaine & Easie, versions 1 and 2, in the forms that RISM and libraries export.

An incipit is a few fields: ``clef``, ``keysig``, ``timesig``, any others that describe it, and
``data``, which has the music, such as ``'4G8{AB}/2''xC``. The fields come as ``@name:`` lines, as
JSON, as MARC subfields, or on a single line.

In the music, an octave and a note value hold until the next is given. The length of a note in a
group is known only when the group closes, so the code is first read into events, which are then
laid end to end. Lengths are in qn.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.formats.notation import (
    Accidentals,
    Doubts,
    Signature,
    dotted,
    in_ticks,
    letter_of,
    pitch_of,
    sharps_in,
    step_of,
    usual_ratio,
)
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    GRACE_NOTES,
    MAX_SCORE_NOTES,
    ORNAMENTS,
    TICKS,
    Entry,
    Excerpt,
    Part,
    Score,
    key_name,
    too_many_notes,
)
from wavefolk_torch.melody import Sign, bar_length

SIGN = (
    r'\A\s*(?:@(?:start|clef|version) ?:|(?:\[\s*)?\{\s*"clef"|;pe2%'
    r"|(?:[$@]\S{1,12} ?){0,2}%[CGFg][-+*:][1-5][ $@])"
)

_MUSIC_FIELDS = ("clef", "keysig", "timesig", "data")
_TITLE_FIELDS = ("title", "label", "start", "end", "text")
_FIELD = re.compile(r"^[ \t]*@([A-Za-z]\w*) ?:(.*)", re.MULTILINE)
_DATA = re.compile(r"^[ \t]*@data ?:(.*(?:\n[^@\n]+)*)", re.MULTILINE)  # it may be wrapped
# The subfields of field 031 in MARC 21. In the music, $p, a $ may also change the key.
_SUBFIELD = re.compile(r"\$([a-z2])((?<=p)(?:[^$]|\$(?=[xb]\[?[A-G]|n? ))*|[^$]*)")
SUBFIELD_NAMES = {
    "g": "clef",
    "n": "keysig",
    "o": "timesig",
    "p": "data",
    "2": "version",
    "d": "title",
    "t": "text",
    "m": "instrument",
    "e": "role",
    "r": "key_or_mode",
    "q": "notes",
}
_APOSTROPHES = str.maketrans("\u2018\u2019", "''")

# From the longa down to the 128th note: 4 is a quarter, 8 an eighth and 6 a sixteenth.
_VALUES = {digit: Fraction(16, 2**halvings) for halvings, digit in enumerate("0912486357")}
_ALTERATIONS = {"x": 1, "xx": 2, "b": -1, "bb": -2, "n": 0, "nx": 1, "nb": -1}
_DEEPEST_GROUPS = 4
_METRE_SIGNS = {"c": "4/4", "c/": "2/2"}
_METRE = r"(?:[co]\.?/?\.?(?:[0-9](?:/[0-9]+)?(?=[\s$%]))?|[0-9]{1,2}(?:/(?:16|32|64|[1248]))?)"
_TOKEN = re.compile(
    rf"""
      (?P<clef>         %\[?[CGFg][-+*:][1-5]\]? )
    | (?P<key>          \$(?:[xbn][][A-G]*(?:(?:[xb][][A-G]+){{1,6}}(?=[\s@%]))?)? )
    | (?P<metre>        @(?:{_METRE}(?:\|{_METRE}|\ [0-9]+/[0-9]+(?=\ ))*)? )
    | (?P<octave>       '+ | ,+ )
    | (?P<values>       (?:[0-9]\.*)+ )
    | (?P<accidental>   n?[xb](?![xb]) | xx | bb | n )
    | (?P<note>         [A-G] )
    | (?P<rest>         - )
    | (?P<bar_rest>     =[0-9]{{0,4}} )
    | (?P<bar_line>     :?//?:? )
    | (?P<group_start>  \( )
    | (?P<group_end>    (?:;(?P<count>[0-9]{{1,3}})}}?)?\) )
    | (?P<tie>          \+ )
    | (?P<tied_note>    _ )
    | (?P<chord_start>  \^(?=[',xbnA-G]+>) )
    | (?P<chord_end>    > )
    | (?P<chord_note>   \^ )
    | (?P<graces_start> qq | y | qs?(?=[^gqry/]{{1,99}}r) )
    | (?P<graces_end>   r )
    | (?P<grace>        [gq]s? )
    | (?P<figure>       ! )
    | (?P<figure_again> f )
    | (?P<bar_again>    i )
    | (?P<trill>        t )
    | (?P<validity>     ~[?+t]? )
    | (?P<layout>       [{{}}pu\s] )   # beams, fermatas and ligatures
    | (?P<unknown>      . )
    """,
    re.VERBOSE,
)


class _CodeEvent(NamedTuple):
    """A note or a chord, as steps with their alterations, or without any a rest."""

    length: Fraction
    notes: tuple[tuple[int, float], ...] = ()
    is_tied: bool = False  # to the next


class _CodeSign(NamedTuple):
    """A bar line, a key or a metre between the events."""

    kind: str  # "bar", "key" or "metre"
    value: str


@dataclass
class _Parentheses:
    """What stands in parentheses: a tuplet, or one note with a fermata."""

    start: int  # among the items
    value_before: Fraction | None
    has_own_value: bool = False  # on its first note; only then is the one before its total length


def read_incipits(data: bytes) -> Iterator[Entry]:
    """One entry for each incipit in a file."""
    text = decode(data).strip()
    if _FIELD.search(text):
        incipits = _split_fields(text)
    elif re.match(r'(?:\[\s*)?\{\s*"', text):
        incipits = _split_json(text)
    else:
        incipits = [line for line in text.split("\n") if line.strip()]
    if not incipits:
        raise DataError("it holds no incipit: no line starts with @data:")
    for number, incipit in enumerate(incipits, 1):
        yield Entry(str(number), partial(read_incipit, incipit))


def read_incipit(text: str) -> Score:
    """The score of one incipit, from its text in any of the forms."""
    if len(text) > MAX_SCORE_NOTES:
        raise too_many_notes()
    fields = {name: value.strip() for name, value in _fields_in(text.strip()).items()}
    clef, key, metre, code = (fields.pop(name, "") for name in _MUSIC_FIELDS)
    is_version_2 = fields.pop("version", "") == "pe2"
    score = _read_code(clef, key, metre, code.translate(_APOSTROPHES), is_version_2)
    score.title = next((fields[name] for name in _TITLE_FIELDS if fields.get(name)), "")
    score.record = record_of(
        ("key_or_mode" if name == "key" else name, value)
        for name, value in fields.items()
        if name not in ("title", "label", "start", "end")
    )
    score.excerpt = Excerpt(text.strip() + "\n", ".pae")
    return score


def _split_fields(text: str) -> list[str]:
    """The text of each incipit in a file of ``@name:`` lines.

    Fields come in any order and ``@end`` is optional, so a field that comes again, or one of the
    music after ``@data``, opens the next incipit.
    """
    if len(_DATA.findall(text)) == 1:
        return [text]
    first_name = _FIELD.findall(text)[0][0]
    opening_names = {first_name} if first_name == "data" else {first_name, "start", *_MUSIC_FIELDS}
    incipits: list[list[str]] = [[]]
    names: set[str] = set()
    for line in text.split("\n"):
        if field := _FIELD.match(line):
            name = field[1]
            if "data" in names and (name in names or name in opening_names or "end" in names):
                incipits.append([])
                names = set()
            names.add(name)
        elif line.strip() == "@end":
            names.add("end")
        incipits[-1].append(line)
    return [incipit for incipit in map("\n".join, incipits) if _DATA.search(incipit)]


def _split_json(text: str) -> list[str]:
    """The text of each incipit in JSON: one object, a list of them, or one on each line."""
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        return [line for line in text.split("\n") if line.strip()] if "}\n{" in text else [text]
    return [json.dumps(item) for item in found] if isinstance(found, list) else [text]


def _fields_in(text: str) -> dict[str, str]:
    if re.match(r'\{\s*"', text):
        try:
            return {name: str(value or "") for name, value in json.loads(text).items()}
        except (ValueError, RecursionError) as error:
            raise DataError(f"not valid JSON: {error}") from None
    if fields := dict(_FIELD.findall(text)):
        return fields | {"data": "".join(_DATA.findall(text)[:1])}
    if "$p" in text:
        subfields = dict(_SUBFIELD.findall(text))
        return {name: subfields.get(code, "") for code, name in SUBFIELD_NAMES.items()}
    # On a single line, the clef and the signatures are written as changes within the music.
    return {"data": text.removeprefix(";pe2"), "version": "pe2" if text.startswith(";pe2") else ""}


def _read_code(clef: str, key: str, metre: str, code: str, is_version_2: bool) -> Score:
    score = Score()
    reader = _CodeReader(score, is_version_2)
    reader.change_clef(clef)
    reader.change_key(key)
    reader.change_metre(metre)
    reader.read(code)
    _add_part(score, reader.items)
    score.remarks = reader.doubts.remarks()
    return score


def _add_part(score: Score, items: list[_CodeEvent | _CodeSign]) -> None:
    """Lay the events end to end, as the one part of the score."""
    part, time = Part(1), 0.0  # in ticks
    voice = part.voice(1)
    score.parts.append(part)
    for item in items:
        if isinstance(item, _CodeEvent):
            length = in_ticks(item.length)
            for step, alteration in item.notes:
                pitch = pitch_of(step, alteration)
                voice.add_note(time, length, pitch, item.is_tied, letter_of(step))
            time += length
        elif item.kind == "bar":
            line = item.value
            part.end_bar(time / TICKS, line.startswith(":"), line.endswith(":"), "//" in line)
        elif item.kind == "key" and not part.note_count:
            part.key = item.value or None
        elif item.kind == "key" and item.value:
            part.signs.append(Sign(time / TICKS, "key", item.value))
        elif item.kind == "metre":
            score.metre = score.metre or item.value
            part.signs.append(Sign(time / TICKS, "metre", item.value))
    part.end = time / TICKS


class _CodeReader:
    """Reads the code of the music into ``items``: its events and signs, in order."""

    def __init__(self, score: Score, is_version_2: bool) -> None:
        self.items: list[_CodeEvent | _CodeSign] = []
        self._score, self.doubts = score, Doubts()
        self._is_version_2, self._is_mensural = is_version_2, False
        self._bar_length: Fraction | None = None
        self._accidentals = Accidentals()

        # What holds until it is changed. Several values in a row are a pattern, taken in turn.
        self._octave, self._values, self._values_used = 4, [Fraction(1)], 0
        # What waits for the next note.
        self._accidental: int | None = None
        self._new_value: Fraction | None = None
        self._grace = ""  # its sign
        self._joins_chord = False
        # What is open.
        self._groups: list[_Parentheses] = []
        self._is_in_chord = self._is_in_graces = self._follows_grace = False
        self._figure_start: int | None = None

        self._has_notes = False
        self._last: int | None = None  # the place of the last event among the items
        self._tied_over: dict[int, float] = {}  # alterations by step, from a note tied to this one
        self._figure: list[_CodeEvent] = []
        self._bar_start, self._last_bar = 0, list[_CodeEvent]()

    def read(self, code: str) -> None:
        for token in _TOKEN.finditer(code):
            self.doubts.place = f"character {token.start() + 1}"
            self._take(token)
        for is_open, what in [
            (self._groups, "a group in parentheses"),
            (self._is_in_graces, "a group of grace notes"),
            (self._figure_start is not None, "a figure after !"),
        ]:
            if is_open:
                self.doubts.add(f"{what} is not closed", "")

    def _take(self, token: re.Match[str]) -> None:
        text = token[0]
        match token.lastgroup:
            case "clef":
                self.change_clef(text)
            case "key":
                self.change_key(text)
            case "metre":
                self.change_metre(text)
            case "octave":
                self._octave = 3 + len(text) if text[0] == "'" else 4 - len(text)
            case "values":
                self._set_values(text)
            case "accidental":
                self._accidental = _ALTERATIONS[text]
            case "note":
                self._note(step_of(text, self._octave))
            case "rest":
                self._add(_CodeEvent(self._next_value()))
            case "bar_rest":
                self._rest_for_bars(int(text[1:] or 1))
            case "bar_line":
                self._end_bar(text)
            case "group_start" if len(self._groups) >= _DEEPEST_GROUPS:
                self.doubts.add("too many parentheses are open")
            case "group_start":
                self._groups.append(_Parentheses(len(self.items), self._new_value))
                self._new_value = None
            case "group_end":
                self._close_group(int(token["count"] or 0))
            case "tie":
                self._tie()
            case "tied_note":
                self._tied_note()
            case "chord_start" | "chord_end":
                self._is_in_chord, self._joins_chord = text == "^", False
            case "chord_note":
                self._joins_chord = True
            case "graces_start" | "graces_end":
                self._is_in_graces = text != "r"
            case "grace":
                self._grace = text[0]
            case "figure":
                self._mark_figure()
            case "figure_again":
                self._repeat(self._figure, "f has no figure between ! and ! to repeat")
            case "bar_again":
                self._repeat(self._last_bar, "i has no bar before it to repeat")
            case "trill":
                self._score.left_out.add(ORNAMENTS)
            case "validity" if text == "~?":
                self.doubts.add("the cataloguer notes a mistake that was not corrected", "")
            case "unknown":
                self.doubts.add(f"{text!r} was not understood")

    def change_clef(self, clef: str) -> None:
        """Take a clef. Octaves are written as they sound, so it only tells the notation."""
        self._is_mensural = "+" in clef or "*" in clef

    def change_key(self, key: str) -> None:
        """Take a signature, which names each letter that it alters. Brackets mark added ones."""
        key = re.sub(r"[][$\s]", "", key)
        signs = re.findall("([xbn])([A-G]*)", key)
        signature: Signature = {
            letter: _ALTERATIONS[sign] for sign, letters in signs for letter in letters
        }
        names_a_letter_twice = re.search(r"([A-G]).*\1", key[:99])
        if names_a_letter_twice or not re.fullmatch("(?:[xb][A-G]+|n[A-G]*)*", key):
            self.doubts.add(f"the key signature {key[:20]!r} was not understood")
        self._accidentals.change_key(signature)
        sharps = sharps_in(signature)
        if key or self._last is not None:
            self.items.append(_CodeSign("key", "" if sharps is None else key_name(sharps)))

    def change_metre(self, sign: str) -> None:
        sign = sign.lstrip("@").strip().lower()
        if self._is_mensural and re.search(r"[o.3]", sign):
            self.doubts.add(
                f"under the mensuration {sign[:9]}, some notes are worth three of the next "
                "smaller, but all were taken as two"
            )
        metres = [_METRE_SIGNS.get(one, one.lstrip("co./")) for one in re.split("[ |]+", sign)]
        length = bar_length(metres[0])
        is_known = length is not None and len(metres) == 1  # several take turns, in no set order
        self._bar_length = Fraction(metres[0]) * 4 if is_known else None
        if length and not self._is_mensural:
            self.items.append(_CodeSign("metre", metres[0]))

    def _set_values(self, text: str) -> None:
        if text == "7." and not self._is_version_2:  # a neume, which has no length of its own
            text = "4"
        values = re.findall(r"([0-9])(\.*)", text)
        self._values = [dotted(_VALUES[digit], len(dots)) for digit, dots in values]
        self._values_used, self._new_value = 0, self._values[0]
        if self._groups and self._groups[-1].start == len(self.items):
            self._groups[-1].has_own_value = True

    def _next_value(self) -> Fraction:
        value = self._values[self._values_used % len(self._values)]
        self._values_used += 1
        self._new_value = None
        return value

    def _add(self, event: _CodeEvent) -> None:
        before = self._last_event()
        if before and before.is_tied and not {*before.notes} & {*event.notes}:
            self.doubts.add("a tie joins different pitches, and both notes were kept")
        self._last, self._follows_grace = len(self.items), False
        self._has_notes |= bool(event.notes)
        self.items.append(event)

    def _last_event(self) -> _CodeEvent | None:
        event = None if self._last is None else self.items[self._last]
        return event if isinstance(event, _CodeEvent) else None

    def _note(self, step: int) -> None:
        joins_chord, self._joins_chord = self._joins_chord, self._is_in_chord
        before = self._last_event()
        if not joins_chord:
            self._tied_over = dict(before.notes) if before and before.is_tied else {}
        note = step, self._alteration(step)

        if joins_chord and self._follows_grace:
            return
        if self._grace or self._is_in_graces:
            if self._grace != "g":  # an appoggiatura has a written value, and uses up its turn
                self._next_value()
            self._grace, self._follows_grace = "", True
            self._score.left_out.add(GRACE_NOTES)
        elif joins_chord and before and self._last is not None:
            if note not in before.notes:
                self.items[self._last] = before._replace(notes=(*before.notes, note))
        else:
            if self._is_mensural and step not in self._tied_over:
                self._tie(False)  # in mensural notation, + between two pitches is a ligature
            self._add(_CodeEvent(self._next_value(), (note,)))

    def _alteration(self, step: int) -> float:
        written, self._accidental = self._accidental, None
        if written is not None:
            self._accidentals.write(step, written)
            return written
        return self._tied_over.get(step, self._accidentals.alteration(step))

    def _tie(self, is_tied: bool = True) -> None:
        if (event := self._last_event()) and self._last is not None and not self._follows_grace:
            self.items[self._last] = event._replace(is_tied=is_tied)

    def _tied_note(self) -> None:
        if not self._is_version_2:
            self.doubts.add("_ was taken as in version 2 of the code, for a tied note")
        if event := self._last_event():
            self._tie()
            self._score.count_shorthand(len(event.notes))
            self._add(_CodeEvent(self._next_value(), event.notes))

    def _rest_for_bars(self, count: int) -> None:
        if self._bar_length is None and self._has_notes:  # before them, it moves nothing
            self.doubts.add("the length of a bar's rest is not known, and was taken as 4/4")
        self._score.count_shorthand(max(count - 1, 0))
        for bar in range(count):
            if bar:
                self.items.append(_CodeSign("bar", "/"))
            self._bar_start = len(self.items)
            self._add(_CodeEvent(self._bar_length or Fraction(4)))

    def _end_bar(self, line: str) -> None:
        if self._groups:
            self.doubts.add("a group in parentheses runs over a bar line")
        self._last_bar = self._events_from(self._bar_start) or self._last_bar
        self.items.append(_CodeSign("bar", line))
        self._bar_start = len(self.items)
        self._accidentals.end_bar()

    def _events_from(self, start: int) -> list[_CodeEvent]:
        return [item for item in self.items[start:] if isinstance(item, _CodeEvent)]

    def _mark_figure(self) -> None:
        if self._figure_start is None:
            self._figure_start = len(self.items)
        else:
            self._figure, self._figure_start = self._events_from(self._figure_start), None

    def _repeat(self, events: list[_CodeEvent], doubt: str) -> None:
        if not events:
            self.doubts.add(doubt)
            return
        self._score.count_shorthand(sum([len(event.notes) or 1 for event in events]))
        self._add(events[0])  # which a tie may lead into; the others have been checked already
        self.items += events[1:]
        self._last = len(self.items) - 1

    def _close_group(self, count: int) -> None:
        """Take ``)``, which ends a tuplet. ``count`` is the number after the semicolon, or 0."""
        if not self._groups:
            self.doubts.add("')' closes no group")
            return
        group = self._groups.pop()
        lengths = [event.length for event in self._events_from(group.start)]
        if not lengths or (len(lengths) == 1 and not count):  # a fermata
            return
        ratio = self._ratio_of(group, count, sum(lengths, Fraction(0)))
        self.items[group.start :] = [
            item._replace(length=item.length * ratio) if isinstance(item, _CodeEvent) else item
            for item in self.items[group.start :]
        ]

    def _ratio_of(self, group: _Parentheses, count: int, written: Fraction) -> Fraction:
        """The factor on the notes of a tuplet, whose values add up to ``written``.

        In the long form, ``4(6ABCDE;5)``, the value before the group is its whole length.
        """
        if group.value_before and group.has_own_value:
            ratio = group.value_before / written
            if Fraction(1, 2) <= ratio <= 2:
                return ratio
            if count > 3:
                self.doubts.add("the notes of a group are far from its length, but were fitted in")
                return ratio
            self.doubts.add("the value before a group does not fit its notes, and was passed over")
        if not count and written.numerator % 3:
            self.doubts.add("a group without a number was taken as a triplet, but is not in three")
        return usual_ratio(count or 3, self.doubts)
