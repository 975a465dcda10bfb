"""MEI 2 to 5, in common, mensural and neume notation. Repeats are taken as written.

A document goes through these steps:

1. ``editorial`` settles on one reading, and writes out the elements that are copies of others.
2. This module goes through the movements and bars, with ``definitions`` for what holds on each
   staff. ``layers`` gives every event of a voice its time and length.
3. ``pitches`` gives each note its pitch. That needs all voices of a staff in the order of time.

The title and the record come from ``meiHead``, whose paths differ among the versions.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import accumulate, pairwise
from xml.etree.ElementTree import Element

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.directions import meaning_of
from wavefolk_torch.io.formats.mei.definitions import (
    ID,
    LayerEvent,
    MeiStaff,
    decimal,
    integer,
    length_of_bar,
    length_of_beat,
    reference,
    settings_after,
)
from wavefolk_torch.io.formats.mei.editorial import names_its_notes, resolve_edition
from wavefolk_torch.io.formats.mei.layers import (
    DocumentState,
    LayerReader,
    TupletSpan,
    is_interpreted,
    tuplet_ratio,
)
from wavefolk_torch.io.formats.mei.pitches import (
    ControlEvent,
    TiesAndOctaves,
    bars_and_beat,
    fill_part,
)
from wavefolk_torch.io.formats.notation import Doubts
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    CHORD_SYMBOLS,
    MAX_PARTS,
    ORNAMENTS,
    Entry,
    Part,
    Score,
    too_many_parts,
)
from wavefolk_torch.io.zips import parse_xml
from wavefolk_torch.melody import Sign

_LEFT_OUT = {"harm": CHORD_SYMBOLS} | dict.fromkeys(("trill", "mordent", "turn"), ORNAMENTS)
_CONTENT = ("note", "rest", "mRest", "multiRest", "mRpt", "mRpt2", "multiRpt")
_NO_KEY = Element("staffDef", keysig="0")

# People are named by an element, <composer>, or by a role, <persName role="composer">.
_ROLES = {
    **{role: role for role in ("composer", "author", "arranger", "editor", "collector", "singer")},
    **dict.fromkeys(("lyricist", "librettist", "poet"), "author"),
    **dict.fromkeys(("encoder", "transcriber"), "transcriber"),
    **dict.fromkeys(("performer", "informant", "vocalist"), "singer"),
    "creator": "composer",
}
_IN_WORK = {
    "other_titles": ("title", "titleStmt/title"),
    "date": (".//creation//date",),
    "place": (".//creation//geogName", ".//creation//settlement"),
    "genre": ("classification//term",),
    "language": ("langUsage/language",),
    "identifier": ("identifier",),
    "notes": ("notesStmt/annot",),
}
_SOURCE_TITLES = (
    "fileDesc/sourceDesc/source/bibl/title",
    "fileDesc/sourceDesc/source/titleStmt/title",
    "manifestationList/manifestation/titleStmt/title",
)


def read_mei(data: bytes) -> Iterator[Entry]:
    """One entry, or one for each document of a ``meiCorpus``."""
    root = parse_xml(data)
    if root.tag != "meiCorpus":
        yield Entry("", partial(_read_document, root))
    for number, document in enumerate(root.iterfind("mei"), 1):
        yield Entry(str(number), partial(_read_document, document))


def _read_document(root: Element) -> Score:
    music = root if root.tag == "music" else root.find("music")
    if music is None:
        raise DataError("it has no notes")
    doubts = Doubts()
    try:
        score = Score(title=_title_in(root), record=_record_in(root))
        resolve_edition(music, score, doubts)
        has_interpretation = any(map(is_interpreted, music.iter("note")))
        walker = _MusicWalker(music, score, DocumentState(doubts, has_interpretation))
        walker.walk(music)
    except RecursionError:
        raise DataError("not a valid score: its elements are nested too deeply") from None
    staves = list(walker.staves.values())
    ties_and_octaves = TiesAndOctaves(walker.controls, staves, doubts)
    for staff in staves:
        fill_part(staff, ties_and_octaves, score, doubts)
    score.remarks = doubts.remarks()
    _report_expansion(music, walker.section_starts, score)
    return score


def _report_expansion(music: Element, starts: dict[Element, Fraction], score: Score) -> None:
    """Report the first ``expansion``, if the sections and endings that it lists hold all bars."""
    if (expansion := music.find(".//expansion")) is None:
        return
    order = expansion.get("plist", "").replace("#", "").split()
    ids = set(order)
    listed = {id: section for section in starts if (id := section.get(ID, "")) in ids}
    bars = [bar for section in listed.values() for bar in section.iter("measure")]
    if listed.keys() == ids and bars == list(music.iter("measure")):
        labels = [(float(starts[section]), id) for id, section in listed.items()]
        endings = {id for id, section in listed.items() if section.tag == "ending"}
        score.add_expansion(labels, order, endings)


class _MusicWalker:
    """Goes through the movements, sections and bars, and gathers the events of each staff.

    Times are in qn.
    """

    def __init__(self, music: Element, score: Score, document: DocumentState) -> None:
        self.staves: dict[tuple[int, str], MeiStaff] = {}  # by <part>, or 0 in a score, and number
        self.controls: list[ControlEvent] = []
        self.section_starts: dict[Element, Fraction] = {}  # of endings too, in the file's order
        self._score, self._document, self._doubts = score, document, document.doubts
        self._time = Fraction(0)
        self._part = 0  # the number of the <part> that is being read, or 0 in a <score>
        self._score_definitions: list[Element] = []  # for a staff that is defined later
        self._numbers: dict[str, str] = {}  # of the staves, by the ids of their definitions
        self._next_measure = dict(pairwise(music.iter("measure")))

    def walk(self, parent: Element) -> None:
        if parent.tag in ("section", "ending"):
            self.section_starts[parent] = self._time
        for element in parent:
            match element.tag:
                case "scoreDef":
                    self._define_score(element)
                case "staffDef":
                    self._define_staff(element)
                case "measure":
                    self._read_bar(element)
                case "staff":
                    self._read_unbarred(element)
                case "score":
                    self._start_movement(element)
                    self.walk(element)
                    self._catch_up()
                case "parts" if parent.find("score") is None:
                    self._read_parts(element)
                case "ending":
                    label = element.get("n") or element.get("label", "")
                    for staff in self._present_staves():
                        staff.part.signs.append(Sign(float(self._time), "ending", label))
                    self.walk(element)
                case "section" | "mdiv" | "body" | "group" | "music":
                    self.walk(element)
                    self._catch_up()
                case "gap":
                    self._doubts.add("the edition has a gap, whose notes are missing")
                case _:
                    self._read_control(element)

    def _present_staves(self) -> list[MeiStaff]:
        return [staff for (part, _), staff in self.staves.items() if part == self._part]

    def _catch_up(self) -> None:
        """Move on to where the longest staff ends. Without bars, each runs on by itself."""
        self._time = max([self._time, *(staff.end for staff in self._present_staves())])

    def _read_parts(self, parts: Element) -> None:
        """Read parts that are written out one after another, but all start at one time."""
        start = end = self._time
        for number, part in enumerate(parts.iterfind("part"), 1):
            self._part, self._time = number, start
            self._start_movement(part)
            self.walk(part)
            self._catch_up()
            end = max(end, self._time)
        self._part, self._time = 0, end

    def _start_movement(self, movement: Element) -> None:
        """Forget all settings but the metre, if the movement has definitions of its own."""
        if movement.find(".//scoreDef") is None and movement.find(".//staffDef") is None:
            return
        self._score_definitions = []
        for staff in self._present_staves():
            metre = {name: value for name, value in staff.settings.items() if "meter." in name}
            staff.settings, staff.voice_settings = metre, {}
            self._apply(_NO_KEY, staff)

    def _staff(self, number: str) -> MeiStaff:
        """The staff with this number in the present part, which is added if it is new."""
        if (self._part, number) not in self.staves:
            if len(self.staves) >= MAX_PARTS:
                raise too_many_parts()
            staff = MeiStaff(Part(len(self.staves) + 1), {})
            self.staves[self._part, number] = staff
            self._score.parts.append(staff.part)
            for definition in self._score_definitions:
                self._apply(definition, staff)
        return self.staves[self._part, number]

    def _apply(self, definition: Element, staff: MeiStaff) -> None:
        self._document.count_events(1)
        staff.settings = settings_after(staff.settings, definition)
        time = max(self._time, staff.end)
        staff.events.append(LayerEvent(time, definition, staff.settings, self._doubts.place))

    def _define_score(self, definition: Element) -> None:
        self._catch_up()
        for staff in self._present_staves():
            self._apply(definition, staff)
        self._score_definitions.append(definition)
        for position, inner in enumerate(definition.iter("staffDef"), 1):
            self._define_staff(inner, str(position))

    def _define_staff(self, definition: Element, number: str = "1") -> None:
        number = self._numbers[definition.get(ID, "")] = definition.get("n", number)
        staff = self._staff(number)
        self._apply(definition, staff)
        label = "".join(text for name in definition.iterfind("label") for text in name.itertext())
        staff.part.name = staff.part.name or label or definition.get("label", "")
        staff.part.is_drums |= staff.settings.get("clef.shape") == "perc"
        for position, voice in enumerate(definition.iterfind("layerDef"), 1):
            staff.voice_settings[integer(voice, "n") or position] = dict(voice.attrib)

    def _number_of(self, staff: Element, position: int) -> str:
        defined = self._numbers.get(reference(staff, "def")) if "def" in staff.attrib else None
        return staff.get("n") or defined or str(position)

    def _read_unbarred(self, element: Element) -> None:
        """Read a ``staff`` that stands outside any ``measure``, as in chant and mensural music."""
        self._doubts.place = ""
        number = self._number_of(element, 1)
        staff = self._staff(number)
        layers = self._read_staff(element, number, max(self._time, staff.end), [])
        staff.end = max([staff.end, *(layer.time for layer in layers)])
        staff.part.end = float(staff.end)
        if any(layer.bars_rested for layer in layers):
            self._doubts.add("a bar's rest outside any <measure> was given no time")
        for control in element:
            self._read_control(control)

    def _read_staff(
        self, element: Element, number: str, start: Fraction, spans: list[Element]
    ) -> list[LayerReader]:
        staff, layers = self._staff(number), []
        for definition in element.iterfind("staffDef"):
            self._define_staff(definition, number)
        for position, content in enumerate(element.iterfind("layer"), 1):
            voice = integer(content, "n") or position
            own_spans = [
                self._timed_span(span, staff, start)
                for span in spans
                if number in span.get("staff", number).split()
                and str(voice) in span.get("layer", "1").split()
            ]
            layer = LayerReader(self._document, staff, voice, start, list(filter(None, own_spans)))
            layer.read(content)
            layers.append(layer)
        return layers

    def _timed_span(self, span: Element, staff: MeiStaff, start: Fraction) -> TupletSpan | None:
        """A ``tupletSpan`` that gives its first and last beat in the bar from ``start``."""
        first_beat, end = decimal(span.get("tstamp")), bars_and_beat(span.get("tstamp2"))
        if first_beat is None or end is None or end[0] > 0:  # it may not cross a bar line
            self._doubts.add("the notes of a <tupletSpan> were not found, so it was ignored")
            return None
        _, last_beat = end
        beat, ratio = length_of_beat(staff.settings), tuplet_ratio(span, self._doubts)
        return TupletSpan(start + (first_beat - 1) * beat, start + (last_beat - 1) * beat, ratio)

    def _read_bar(self, measure: Element) -> None:
        number = measure.get("n", "")[:9] or f"at quarter note {float(self._time):g}"
        self._doubts.place = f"bar {number}"
        start = self._time
        for definition in measure.iterfind("staffDef"):
            self._define_staff(definition)
        contents = {
            self._number_of(element, position): element
            for position, element in enumerate(measure.iterfind("staff"), 1)
        }
        for number in contents:
            self._staff(number)
        staves = self._present_staves()
        for staff in staves:
            staff.bar_starts.append(start)
        spans = [span for span in measure.iterfind("tupletSpan") if not names_its_notes(span)]
        layers = [
            layer
            for number, element in contents.items()
            for layer in self._read_staff(element, number, start, spans)
        ]
        for control in measure:
            self._read_control(control)

        if staves:
            self._end_bars(measure, self._lengths_of(measure, layers), staves)
            self._read_words(measure, start, length_of_beat(staves[0].settings))

    def _read_words(self, measure: Element, start: Fraction, beat: Fraction) -> None:
        """Report the directions of the ``measure`` that has just been read."""
        for element in (*measure.iter("dir"), *measure.iter("repeatMark")):
            time = start + max((decimal(element.get("tstamp")) or 1) - 1, 0) * beat
            symbols = [inner.get("glyph.name", "") for inner in element.iter("symbol")]
            printed = " ".join([_text(element), *symbols])
            words = printed if meaning_of(printed) else element.get("func", "")
            self._score.add_words(words, float(min(time, self._time)), float(self._time))

    def _lengths_of(self, measure: Element, layers: list[LayerReader]) -> list[Fraction]:
        """The lengths of the bars in a ``measure``: one, unless it rests or repeats for more."""
        settings = (layers[0].staff if layers else self._present_staves()[0]).settings
        by_metre, start = length_of_bar(settings), self._time
        filled = [layer for layer in layers if layer.time > start]
        longest = max((layer.time - start for layer in filled), default=Fraction(0))
        is_irregular = measure.get("metcon") == "false" or start == 0
        for layer in filled:
            allowed = length_of_bar(layer.staff.settings)
            if allowed and layer.time - start > allowed and measure.get("metcon") != "false":
                self._doubts.add("the notes take longer than the metre allows")
        # A lower voice may stop early, and then says nothing of the length of the bar.
        has_bar_sign = any(layer.bars_rested or layer.bars_repeated for layer in layers)
        has_top_voice = any(layer.voice == 1 for layer in filled)
        if filled and (is_irregular or not has_bar_sign or has_top_voice):
            return [longest]

        if repeating := max(layers, key=lambda layer: layer.bars_repeated, default=None):
            starts = repeating.staff.bar_starts[-1 - repeating.bars_repeated :]
            if lengths := [end - start for start, end in pairwise(starts)]:
                # The sign may stand in the first of its bars, with empty ones after it.
                return lengths[:1] if self._is_followed_by_blank(measure, repeating) else lengths
        if by_metre is None and start > 0:
            self._doubts.add("the length of a bar's rest is not known, and was taken as 4/4")
        count = max((layer.bars_rested for layer in layers), default=1)
        self._score.count_shorthand(max(count - 1, 0) * len(self.staves))
        return [max(by_metre or Fraction(4), longest)] * max(count, 1)

    def _is_followed_by_blank(self, measure: Element, layer: LayerReader) -> bool:
        """Whether the layer's staff has nothing in the next measure but the same ``mRpt2``."""
        following = self._next_measure.get(measure)
        if following is None:
            return False
        number = next(n for (_, n), staff in self.staves.items() if staff is layer.staff)
        staves = enumerate(following.iterfind("staff"), 1)
        content = [staff for place, staff in staves if self._number_of(staff, place) == number]
        tags = {inner.tag for staff in content for inner in staff.iter() if inner.tag in _CONTENT}
        return not tags or (tags == {"mRpt2"} and layer.bars_repeated == 2)

    def _end_bars(self, measure: Element, lengths: list[Fraction], staves: list[MeiStaff]) -> None:
        """Add the bar lines of a ``measure`` to every staff, and move on to its end."""
        self._document.count_events(len(lengths) * len(staves))
        times = list(accumulate(lengths, initial=self._time))
        forms = [measure.get("left", ""), *[""] * (len(lengths) - 1), measure.get("right", "")]
        for staff in staves:
            for time, form in zip(times, forms, strict=True):
                if form or time > self._time:
                    line = Element("barLine", form=form)
                    staff.events.append(LayerEvent(time, line, staff.settings, ""))
            staff.bar_starts += times[1:-1]
            staff.end = times[-1]
        self._time = times[-1]

    def _read_control(self, element: Element) -> None:
        """Take a control event: an element that stands beside the notes, and points at them."""
        if element.tag in ("tie", "octave"):
            staves = {n: staff for (part, n), staff in self.staves.items() if part == self._part}
            named = [staves[n] for n in element.get("staff", "").split() if n in staves]
            self.controls.append(ControlEvent(element, named, self._time, self._doubts.place))
        elif element.tag == "cpMark":
            self._doubts.add("notes that a <cpMark> copies from elsewhere are missing")
        elif element.tag == "include":
            self._doubts.add("what it includes from another file is missing")
        elif element.tag in _LEFT_OUT:
            self._score.left_out.add(_LEFT_OUT[element.tag])


def _title_in(root: Element) -> str:
    titles = [*root.iterfind("meiHead//titleStmt/title"), *root.iterfind("meiHead//work/title")]
    return next(filter(None, map(_main_text, titles)), "")


def _record_in(root: Element) -> dict[str, str]:
    head, title = root.find("meiHead"), _title_in(root)
    fields = [] if head is None else _fields_in(head)
    return record_of(field for field in fields if field != ("other_titles", title))


def _fields_in(head: Element) -> Iterator[tuple[str, str]]:
    works = [*head.iterfind("workList/work"), *head.iterfind("workDesc/work")][:1]
    for statement in [*head.iterfind("fileDesc/titleStmt"), *works]:
        yield from _people_in(statement)
    for title in head.iterfind("fileDesc/titleStmt/title"):
        yield "other_titles", _main_text(title)
    for name, paths in _IN_WORK.items():
        found = [element for work in works for path in paths for element in work.iterfind(path)]
        for element in found:
            text = _main_text(element) if name == "other_titles" else _text(element)
            yield name, text or element.get("isodate", "")
    for path in _SOURCE_TITLES:
        for title in head.iterfind(path):
            yield "source", _main_text(title)


def _people_in(statement: Element) -> Iterator[tuple[str, str]]:
    for element in statement.iter():
        if element.tag in _ROLES:
            for name in element.findall("persName") or [element]:
                yield _ROLES[element.tag], _text(name)
        elif element.tag in ("persName", "name") and (role := element.get("role", "")) in _ROLES:
            yield _ROLES[role], _text(element)


def _text(element: Element) -> str:
    return " ".join("".join(element.itertext()).split())


def _main_text(title: Element) -> str:
    """A title without the parts after it, such as ``<titlePart>an electronic transcription``."""
    return " ".join((title.text or "").split()) or _text(title)
