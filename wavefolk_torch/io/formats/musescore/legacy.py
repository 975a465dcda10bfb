"""Scores of MuseScore 1 and 2, rewritten in the layout of version 3.

They have no ``voice`` elements. A measure lists one voice after another, each chord names its
``track``, and a ``tick`` sets the time from the start of the score. Chords name their tuplet by id.

Version 1 differs further. It has no ``Score`` element, stores pitches as they are written and not
as they sound, and lists metres, keys, octave lines and endings outside the measures, by their tick.

Lengths here are in whole notes, and ticks are the file's own.
"""

from xml.etree.ElementTree import Element, SubElement

from wavefolk_torch.io.formats.musescore.staves import (
    WHOLE,
    is_grace,
    transposition_of,
    tuplet_ratio,
    written_length,
)
from wavefolk_torch.io.score import MAX_PARTS, key_name, sharps_of
from wavefolk_torch.io.zips import as_number, number_in

_OTTAVAS = {"0": "8va", "1": "8vb", "2": "15ma", "3": "15mb"}  # as some versions number them
_BAR_LINES = {"1": "double", "5": "end"}
_ROUNDING = 1 / 200  # of a whole note; version 1 cuts the notes of a tuplet to whole ticks

_VOICES = 4  # on a staff; a track is a voice, counted through all staves

_OCTAVE_LINES = {0: 12, 1: 24, 2: -12, 3: -24}  # in semitones, by subtype
_TWO_NOTE_TREMOLOS = ("3", "4", "5")
# Each microtonal accidental by its number in version 1 and its name in version 2, with a name that
# ``notation.MICROTONES`` has for it. The last few stand for no certain pitch.
_MICROTONES = [
    (6, "flat-slash", "slash-flat"),
    (7, "flat-slash2", "double-slash-flat"),
    (8, "mirrored-flat2", "three-quarters-flat"),
    (9, "mirrored-flat", "quarter-flat"),
    (11, "flat-flat-slash", "three-quarters-flat"),
    (12, "sharp-slash", "quarter-sharp"),
    (13, "sharp-slash2", "slash-sharp"),
    (14, "sharp-slash3", "slash-quarter-sharp"),
    (15, "sharp-slash4", "three-quarters-sharp"),
    (16, "sharp arrow up", "sharp-up"),
    (17, "sharp arrow down", "sharp-down"),
    (19, "flat arrow up", "flat-up"),
    (20, "flat arrow down", "flat-down"),
    (22, "natural arrow up", "natural-up"),
    (23, "natural arrow down", "natural-down"),
    (25, "sori", "sori"),
    (26, "koron", "koron"),
    (10, "mirrored-flat-slash", ""),
    (18, "sharp arrow both", ""),
    (21, "flat arrow both", ""),
    (24, "natural arrow both", ""),
]
_NEW_NAMES = {old: new for number, name, new in _MICROTONES for old in (str(number), name)}
_UNCERTAIN_MICROTONE = "a microtonal accidental has no certain pitch, and was ignored"
_META_TAGS = {
    "workTitle": ("workTitle", "work-title"),
    "movementTitle": ("movementTitle", "movement-title"),
    "source": ("source",),
}


def upgraded(root: Element, remarks: list[str]) -> Element:
    """The root of the score in the layout of version 3. The given tree is changed on the way."""
    is_version_1 = root.get("version", "") <= "1.14"  # higher numbers are drafts of version 2
    if (score := root.find("Score")) is None:  # version 1 has all in its root
        score, root, is_version_1 = root, Element("museScore"), True
        score.tag = "Score"
        root.append(score)
    if is_version_1:
        _upgrade_version_1(score)
    _rename_microtones(score, remarks)
    whole = 4 * max(number_in(score, "Division", number_in(score, "division", 480)), 1)
    styles = dict(enumerate(score.iterfind("Part/Staff")))
    for number, staff in enumerate(score.findall("Staff")[: MAX_PARTS + 1]):
        upgrader = _MeasureUpgrader(whole, _ListedSigns(score, number, styles.get(number)))
        for measure in staff.iterfind("Measure"):
            if measure.find("multiMeasureRest") is None:
                upgrader.upgrade(measure)
    return root


def _fraction(element: Element, top: str, bottom: str) -> float:
    return max(number_in(element, top, 4), 1) / max(number_in(element, bottom, 4), 1)


class _ListedSigns:
    """What version 1 lists outside the measures for one staff, with times in ticks."""

    def __init__(self, score: Element, staff: int, style: Element | None) -> None:
        # A short bar has its own length here, and its metre in nom2 and denom2.
        self.metres = {_tick(sig): sig for sig in score.iterfind("siglist/sig")}
        keys = [] if style is None else style.iterfind("keylist/key")
        self.keys = {_tick(key): key.get("idx", "0") for key in keys}
        self.endings = {
            _start_of(volta): volta.findtext("endings") or "" for volta in score.iterfind("Volta")
        }
        self.octave_lines = [
            (_start_of(line), number_in(line, "tick2"), int(number_in(line, "subtype")))
            for line in score.iterfind("Ottava")
            if number_in(line, "track") // _VOICES == staff
        ]

    def add_signs(self, measure: Element, tick: int) -> None:
        """Put the signs that hold from the start of a measure into it, unless it has them."""
        if tick in self.keys and measure.find("KeySig") is None:
            measure.insert(0, sign := Element("KeySig"))
            SubElement(sign, "subtype").text = self.keys[tick]
        if tick == 0 and tick in self.metres and measure.find("TimeSig") is None:
            listed = self.metres[tick]
            measure.insert(0, sign := Element("TimeSig"))
            SubElement(sign, "nom1").text = listed.findtext("nom2") or listed.findtext("nom")
            SubElement(sign, "den").text = listed.findtext("denom2") or listed.findtext("denom")
        if tick in self.endings:
            measure.insert(0, volta := Element("Volta"))
            SubElement(volta, "endings").text = self.endings[tick]

    def move_by_octave_line(self, chord: Element, tick: float) -> None:
        for start, end, kind in self.octave_lines:
            if start - 0.5 <= tick < end - 0.5:
                for note in chord.iterfind("Note"):
                    _add_to(note, "pitch", _OCTAVE_LINES.get(kind, 0))
                return


class _MeasureUpgrader:
    """Goes through the measures of one staff, and sorts their content into voices."""

    def __init__(self, ticks_in_whole: float, listed: _ListedSigns) -> None:
        self._ticks_in_whole, self._listed = ticks_in_whole, listed
        self._bar_start, self._bar_length = 0.0, 1.0
        self._tuplets: dict[str | None, float] = {}
        self._ottava: str | None = None  # the id of the one that is open

    def upgrade(self, measure: Element) -> None:
        voices, ends = [Element("voice") for _ in range(_VOICES)], [0.0] * _VOICES
        time, last_voice, chord = 0.0, 0, None
        self._listed.add_signs(measure, round(self._bar_start * self._ticks_in_whole))
        self._take_length(measure)
        for element in list(measure):
            tick = element if element.tag == "tick" else element.find("tick")
            if tick is not None:
                time = max(
                    as_number(tick.text or "", "a tick") / self._ticks_in_whole - self._bar_start, 0
                )
            if element.tag == "Tuplet":
                outer = self._tuplets.get(element.findtext("Tuplet"), 1)
                self._tuplets[element.get("id")] = min(outer * tuplet_ratio(element), 1e6)
            elif element.tag == "Lyrics" and chord is not None:
                chord.append(element)
            elif (new := self._in_new_layout(element)) is not None:
                voice = int(number_in(element, "track")) % _VOICES
                is_timed = new.tag in ("Chord", "Rest") and not is_grace(new)
                if is_timed and voice != last_voice and time >= ends[last_voice] > 0:
                    time = ends[voice]  # version 1 may start a voice without a tick
                if abs(time - ends[voice]) < _ROUNDING:
                    time = ends[voice]
                location = SubElement(voices[voice], "location")  # a step from the voice's end
                SubElement(location, "fractions").text = str(time - ends[voice])
                voices[voice].append(new)
                if is_timed:
                    self._listed.move_by_octave_line(
                        new, (self._bar_start + time) * self._ticks_in_whole
                    )
                    time += self._write_length(new)
                    last_voice, chord = voice, new
                ends[voice] = time
        if "len" not in measure.attrib:
            is_upbeat = measure.find("irregular") is not None and 0 < max(ends) < self._bar_length
            measure.set("len", str(max(ends) if is_upbeat else self._bar_length))
        measure.extend(voices)
        self._bar_start += as_number(measure.attrib["len"], "a measure's length")

    def _take_length(self, measure: Element) -> None:
        """Take the length of the bar from its time signature, or from the list of metres."""
        for sign in measure.iterfind("TimeSig"):
            if sign.find("den") is not None:
                beats = sum(number_in(sign, f"nom{n}") for n in range(1, 5))
                SubElement(sign, "sigN").text = str(beats)
                SubElement(sign, "sigD").text = sign.findtext("den")
            self._bar_length = _fraction(sign, "sigN", "sigD")
        if (
            listed := self._listed.metres.get(round(self._bar_start * self._ticks_in_whole))
        ) is not None:
            self._bar_length = _fraction(listed, "nom", "denom")

    def _in_new_layout(self, element: Element) -> Element | None:
        """An element as version 3 writes it, or ``None`` if it has no bearing on the melody."""
        if element.tag == "KeySig" and element.find("accidental") is None:
            sharps = int(number_in(element, "subtype")) & 0xF  # four bits, with their sign
            SubElement(element, "accidental").text = str(sharps - 16 * (sharps > 7))
        if element.tag in ("Chord", "Rest"):
            for note in element.iterfind("Note[Tie]"):
                SubElement(SubElement(note, "Spanner", type="Tie"), "next")
            return element
        if element.tag == "BarLine" and (form := element.find("subtype")) is not None:
            form.text = _BAR_LINES.get(form.text or "", form.text)
            return element
        if element.tag == "Ottava":
            self._ottava, kind = element.get("id"), element.findtext("subtype") or "8va"
            SubElement(spanner := Element("Spanner", type="Ottava"), "Ottava")
            SubElement(spanner[0], "subtype").text = _OTTAVAS.get(kind, kind)
            return spanner
        if element.tag == "endSpanner" and element.get("id") == self._ottava:
            return Element("Spanner", type="Ottava")
        if element.tag == "Volta":
            (spanner := Element("Spanner", type="Volta")).append(element)
            return spanner
        return element if element.tag in ("TimeSig", "KeySig", "RepeatMeasure", "Harmony") else None

    def _write_length(self, element: Element) -> float:
        """Write the true length of a chord or rest into it, and return that."""
        if element.find("durationType") is None:
            length = number_in(element, "ticklen") / self._ticks_in_whole or self._bar_length
        else:
            length = written_length(element) / WHOLE or self._bar_length
            length *= self._tuplets.get(element.findtext("Tuplet"), 1)
            if element.find("halved") is not None:  # by _halve_tremolos
                length /= 2
        for stated in element.findall("duration"):
            element.remove(stated)
        SubElement(element, "duration").text = str(length)
        return length


def _upgrade_version_1(score: Element) -> None:
    """Rewrite in place what version 1 stores in another way than version 2 does."""
    _upgrade_heading(score)
    players = [part for part in score.iterfind("Part") for _ in part.iterfind("Staff")]
    is_concert_pitch = number_in(score, "Style/concertPitch") != 0
    for player, staff in zip(players, score.iterfind("Staff"), strict=False):
        if not is_concert_pitch and (semitones := transposition_of(player)):
            _transpose(staff, semitones)
    for measure in score.iterfind("Staff/Measure"):
        _halve_tremolos(measure)


def _rename_microtones(score: Element, remarks: list[str]) -> None:
    """Give each note with a microtonal accidental one that ``staves`` knows by its name."""
    for note in list(score.iter("Note")):
        sign = note.find("Accidental")
        old = note.findtext("userAccidental") if sign is None else sign.findtext("subtype")
        if old and old.isdecimal():
            old = str(int(old[:9]) & 0xFFF)  # the high bits only put it in parentheses
        new = _NEW_NAMES.get(old or "")
        if new:
            note.insert(0, renamed := Element("Accidental"))  # the first is the one that is read
            SubElement(renamed, "subtype").text = new
        elif new == "" and _UNCERTAIN_MICROTONE not in remarks:
            remarks.append(_UNCERTAIN_MICROTONE)


def _upgrade_heading(score: Element) -> None:
    for text in score.iterfind("Staff/VBox/Text"):
        paragraphs = ["".join(paragraph.itertext()) for paragraph in text.iter("p")]
        kind = text.findtext("subtype") or ""
        text.clear()
        SubElement(text, "style").text = kind
        SubElement(text, "text").text = " ".join(paragraphs[: 1 if kind == "Title" else None])
    for name, tags in _META_TAGS.items():
        for value in filter(None, map(score.findtext, tags)):
            SubElement(score, "metaTag", name=name).text = value


def _transpose(staff: Element, semitones: int) -> None:
    """Move a staff's pitches, and with them each ``tpc``, the place on the line of fifths."""
    tonic = key_name(0, transposition=semitones).split()[0]
    fifths = sharps_of(tonic[0], tonic[1:])
    for note in staff.iter("Note"):
        _add_to(note, "pitch", semitones)
        _add_to(note, "tpc", fifths)


def _halve_tremolos(measure: Element) -> None:
    """Mark the two chords of each tremolo, which are each written as long as both together.

    The second of them has the sign.
    """
    last: dict[str | None, Element] = {}  # by track
    for chord in measure.iterfind("Chord"):
        first = last.get(track := chord.findtext("track"))
        if first is not None and chord.findtext("Tremolo/subtype") in _TWO_NOTE_TREMOLOS:
            SubElement(first, "halved")
            SubElement(chord, "halved")
        last[track] = chord


def _add_to(note: Element, tag: str, amount: int) -> None:
    if (number := note.find(tag)) is not None:
        number.text = str(number_in(note, tag) + amount)


def _tick(entry: Element) -> int:
    return round(as_number(entry.get("tick", "0"), "a tick"))


def _start_of(line: Element) -> int:
    return round(number_in(line, "tick", number_in(line, "tick1")))
