"""MusicXML and MXL: sounding pitch, repeats as written, one part for each staff."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.formats.notation import MICROTONES, PrintedMicrotones, Signature, step_of
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    CHORD_SYMBOLS,
    GRACE_NOTES,
    MAX_PARTS,
    MAX_SCORE_NOTES,
    NOTE_VALUES,
    ORNAMENTS,
    SEMITONES,
    SLASHES,
    TICKS,
    Part,
    Score,
    key_name,
    sounding_letter,
    too_many_notes,
    too_many_parts,
)
from wavefolk_torch.io.zips import as_number, number_in
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Sign, bar_length

_MARKS = {"harmony": CHORD_SYMBOLS, "grace": GRACE_NOTES, "ornaments": ORNAMENTS}
_DOUBLE_BARS = ("light-light", "light-heavy", "heavy-light", "heavy-heavy")
# The attributes of <sound> that direct the order of play, in words.
_SOUNDS = {
    "dacapo": "da capo",
    "dalsegno": "dal segno",
    "tocoda": "to coda",
    **{name: name for name in ("segno", "coda", "fine")},
}

_XML_ROLES = {
    "": "composer",
    "lyricist": "author",
    "poet": "author",
    "subtitle": "other_titles",
}
_XML_PATHS = {
    "work/work-number": "number",
    "identification/source": "source",
    "identification/rights": "rights",
    "identification/encoding/encoder": "transcriber",
}
_CREDITS = ("subtitle", "composer", "lyricist", "arranger", "rights")
_PLACEHOLDERS = ("composer", "composer / arranger", "subtitle", "music21")  # that programs fill in


def read_musicxml(root: Element) -> Score:
    """The score in a MusicXML tree, partwise or timewise."""
    if sum(1 for _ in root.iter("note")) > MAX_SCORE_NOTES:
        raise too_many_notes()
    title = root.findtext("work/work-title") or root.findtext("movement-title") or ""
    score = Score(title=title.strip(), record=_record(root, title.strip()))
    score.left_out = {name for tag, name in _MARKS.items() if root.find(f".//{tag}") is not None}
    listed = {entry.get("id"): entry for entry in root.iterfind("part-list/score-part")}
    for id, measures in _measures_by_part(root):
        entry = listed.get(id, Element("score-part"))
        reader = _PartReader(score, entry, _marks_every_microtone(measures))
        for measure in measures:
            reader.read_measure(measure)
        for _, staff in sorted(reader.staves.items()):
            staff.track = len(score.parts) + 1
            score.parts.append(staff)
        if len(score.parts) > MAX_PARTS:
            raise too_many_parts()
    return score


def _measures_by_part(root: Element) -> list[tuple[str | None, list[Element]]]:
    if root.tag == "score-partwise":
        return [(part.get("id"), part.findall("measure")) for part in root.iterfind("part")]
    parts: dict[str | None, list[Element]] = {}
    for part in root.iterfind("measure/part"):
        parts.setdefault(part.get("id"), []).append(part)
    return list(parts.items())


class _PartReader:
    """Goes through the measures of one part. Times are in ticks."""

    def __init__(self, score: Score, entry: Element, marks_every_microtone: bool) -> None:
        self._score, self._name = score, entry.findtext("part-name") or ""
        self._is_drums = (entry.findtext("midi-instrument/midi-channel") or "").strip() == "10"
        self._bar_lines: list[float] = []
        self._signs: list[Sign] = []
        self.staves: dict[int, Part] = {}
        self._marks_every_microtone = marks_every_microtone
        self._microtones: dict[int, PrintedMicrotones] = {}  # by staff
        self._staff(1)
        self._ticks_per_division, self._bar_length = float(TICKS), 0.0
        self._shifts = {0: 0}  # semitones, by staff; 0 is for all
        self._key: tuple[int, str] | None = None
        self._time = 0.0
        self._onset = 0.0  # of the latest note, which the others of its chord share
        self._voice = 1
        # The place in the bar by the file's durations, which may be rounded, and the true time of
        # each such place that a voice has reached.
        self._stated, self._true_times = 0.0, dict[float, float]()
        self._styles: dict[tuple[str, str], Element] = {}  # that have started, by tag and staff

    def read_measure(self, measure: Element) -> None:
        start = end = self._onset = self._time
        self._voice, self._stated, self._true_times = 1, 0.0, {0.0: start}
        words: list[tuple[str, float]] = []  # with their times
        for element in measure:
            if element.tag == "note":
                self._read_note(element)
            elif element.tag in ("forward", "backup"):
                self._move(element, start)
            elif element.tag == "attributes":
                self._read_attributes(element)
            elif element.tag in ("direction", "sound", "barline"):
                words += [(text, self._time) for text in _words_in(element)]
            end = max(end, self._time)
        is_whole = end == start or self._is_whole_but_for_rounding(start, end)
        self._time = start + self._bar_length if is_whole else end  # an empty bar is a whole one
        self._bar_lines.append(self._time / TICKS)
        for text, time in words:
            self._score.add_words(text, min(time, self._time) / TICKS, self._time / TICKS)
        for number, staff in self.staves.items():
            self._microtones[number].end_bar()
            if (sign := self._style("measure-repeat", number)) is not None:
                self._score.repeat_bar(staff, max(int(number_in(sign, ".", 1)), 1))
        for line in measure.iterfind("barline"):
            if (line.findtext("bar-style") or "").strip() in _DOUBLE_BARS:
                self._mark(start if line.get("location") == "left" else self._time, "bar", "double")
        for repeat in measure.iterfind("barline/repeat"):
            is_start = repeat.get("direction") == "forward"
            self._mark(start if is_start else self._time, "repeat", "start" if is_start else "end")
        for ending in measure.iterfind("barline/ending[@type='start']"):
            self._mark(start, "ending", ending.get("number", "").replace(" ", ""))

    def _is_whole_but_for_rounding(self, start: float, end: float) -> bool:
        """Whether a bar has rounded durations, and misses its metre by less than a division."""
        if abs(end - start - self._bar_length) >= self._ticks_per_division:
            return False
        return any(start + stated != true for stated, true in self._true_times.items())

    def _move(self, element: Element, bar_start: float) -> None:
        """Take a ``forward`` or a ``backup``."""
        step = self._length(element)
        if element.tag == "backup":
            self._voice, step = self._voice + 1, -step  # unless the notes name their voice
        self._stated = max(self._stated + step, 0.0)
        self._time = self._true_times.get(self._stated, bar_start + self._stated)

    def _style(self, tag: str, staff: int) -> Element | None:
        """The ``measure-style`` of this kind that holds on a staff, if one does."""
        return self._styles.get((tag, str(staff)), self._styles.get((tag, "")))

    def _mark(self, time: float, kind: Any, value: str) -> None:
        self._signs.append(Sign(time / TICKS, kind, value))

    def _staff(self, number: int) -> Part:
        if number not in self.staves:
            self._microtones[number] = PrintedMicrotones(self._marks_every_microtone)
            self.staves[number] = Part(
                0,
                None,
                self._name,
                is_drums=self._is_drums,
                bar_lines=self._bar_lines,
                signs=self._signs,
            )
        return self.staves[number]

    def _read_attributes(self, element: Element) -> None:
        if (divisions := number_in(element, "divisions")) > 0:
            self._ticks_per_division = TICKS / divisions
        for number in range(min(int(number_in(element, "staves")), 16)):
            self._staff(number + 1)
        beats = re.findall("[0-9]{1,3}", (element.findtext("time/beats") or "")[:40])
        unit = (element.findtext("time/beat-type") or "").strip()
        if length := bar_length(metre := f"{sum(map(int, beats))}/{unit}"):
            self._score.metre, self._bar_length = self._score.metre or metre, length * TICKS
            self._mark(self._time, "metre", metre)
        if element.find("key/fifths") is not None:
            self._key = int(number_in(element, "key/fifths")), element.findtext("key/mode") or ""
        for key in element.iterfind("key"):
            for number, microtones in self._microtones.items():
                if key.get("number") in (None, str(number)):
                    microtones.change_key(_listed_signature(key))
        for shift in element.iterfind("transpose"):
            semitones = round(
                number_in(shift, "chromatic") + 12 * number_in(shift, "octave-change")
            )
            if (staff := shift.get("number", "")[:2]).isdecimal():
                self._shifts[int(staff)] = semitones
            else:
                self._shifts = {0: semitones}
        for style in element.findall("measure-style"):
            for sign in style:
                if sign.get("type") == "start":
                    self._styles[sign.tag, style.get("number", "")[:2]] = sign
                else:
                    self._styles.pop((sign.tag, style.get("number", "")[:2]), None)
                    self._styles.pop((sign.tag, ""), None)
        if self._key and self._time and element.find("key") is not None:
            self._mark(self._time, "key", key_name(*self._key, self._shifts[0]))

    def _length(self, element: Element) -> float:
        """The ticks that an element lasts: by its ``duration``, or else by its note value."""
        if (length := number_in(element, "duration", -1) * self._ticks_per_division) < 0:
            length = _written_length(element)
        if length > MAX_QUARTER_NOTES * TICKS:
            raise DataError(f"a note is longer than {MAX_QUARTER_NOTES:,} quarter notes")
        return round(length, 3)

    def _unrounded(self, note: Element, stated: float) -> float:
        """The true length of a note in a tuplet, which the divisions may be unable to express."""
        written, division = _written_length(note), self._ticks_per_division
        is_expressible = abs(written / division - round(written / division)) < 1e-6
        # The last note may make up for the rounding of all the others.
        most = division * number_in(note, "time-modification/actual-notes", 1)
        return stated if is_expressible or abs(written - stated) >= most else round(written, 3)

    def _read_note(self, note: Element) -> None:
        if note.find("grace") is not None:
            return
        stated = self._length(note)
        length = stated if note.find("time-modification") is None else self._unrounded(note, stated)
        if note.find("chord") is None:
            self._onset, self._time = self._time, self._time + length
            self._stated += stated
            self._true_times[self._stated] = self._time
        number, pitch = int(number_in(note, "staff", 1)), note.find("pitch")
        name = (note.findtext("voice") or "").strip()[:4]
        self._voice = int(name) if name.isdecimal() else self._voice
        staff, shift = self._staff(number), self._shifts.get(number, self._shifts[0])
        if self._is_slash(note, number):
            self._score.left_out.add(SLASHES)
            return
        if note.find("rest") is not None:
            self._read_rest(note, number, length)
        if pitch is None or note.find("cue") is not None or not length:
            return
        if (step := (pitch.findtext("step") or "").strip().upper()) not in SEMITONES:
            raise DataError(f"not valid MusicXML: {step[:20]!r} is not a step")
        ties = (*note.findall("tie"), *note.iter("tied"))
        is_tied = any(tie.get("type") in ("start", "continue") for tie in ties)
        octave = number_in(pitch, "octave")
        alteration = self._microtones[number].alteration(
            step_of(step, int(octave)),
            number_in(pitch, "alter"),
            (note.findtext("accidental") or "").strip(),
            self._onset,
            self._onset + length if is_tied else None,
        )
        written = SEMITONES[step] + alteration + 12 * octave + 12
        if self._key and staff.key is None and not staff.note_count:
            staff.key = key_name(*self._key, shift)
        voice = staff.voice(self._voice, is_hidden=note.get("print-object") == "no")
        letter = sounding_letter(step, shift, self._key[0] if self._key else 0)
        voice.add_note(self._onset, length, written + shift, is_tied, letter)
        if note.find("lyric") is not None:
            voice.syllables.append(self._onset / TICKS)

    def _is_slash(self, note: Element, staff: int) -> bool:
        if self._styles and (style := self._style("slash", staff)) is not None:
            return str(self._voice) not in (voice.text for voice in style.findall("except-voice"))
        return (note.findtext("notehead") or "").strip() == "slash"

    def _read_rest(self, rest: Element, staff: int, length: float) -> None:
        voice = self._staff(staff).voice(self._voice)
        if (sign := self._style("beat-repeat", staff)) is not None:
            value = NOTE_VALUES.get(sign.findtext("slash-type") or "", TICKS)
            beat = value * (2 - 0.5 ** len(sign.findall("slash-dot")))
            start, stop = self._onset / TICKS, (self._onset + length) / TICKS
            if self._score.repeat(voice, start, stop, beat / TICKS):
                return
        if rest.get("print-object") != "no":
            voice.add_rest(self._onset, length)


def _listed_signature(key: Element) -> Signature:
    """The alterations of a key that lists them letter by letter, as Turkish ones do."""
    signature: Signature = {}
    letter = ""
    for element in key:
        text = (element.text or "").strip()
        if element.tag == "key-step":
            letter = text.upper()
        elif element.tag == "key-alter" and text:
            signature[letter] = as_number(text, "<key-alter>")
        elif element.tag == "key-accidental" and not signature.get(letter, 0) % 1:
            signature[letter] = MICROTONES.get(text, 0)  # a whole number only stood in for it
    return signature


def _marks_every_microtone(measures: list[Element]) -> bool:
    """Whether a part marks each of its microtones, so that a note without a mark is natural.

    Such a part has no need of natural signs, and marks notes whose microtone is in force already.
    """
    accidentals = _texts_of("accidental", measures)
    if "natural" in accidentals:
        return False
    if not (accidentals & MICROTONES.keys() or _texts_of("key-step", measures)):
        return False
    signature: Signature = {}
    for measure in measures:
        if (key := measure.find("attributes/key")) is not None:
            signature = _listed_signature(key)
        in_force: dict[tuple[str, float], float | None] = {}  # by letter and octave
        for note in measure.iterfind("note[pitch]"):
            letter = (note.findtext("pitch/step") or "").strip().upper()
            place = letter, number_in(note, "pitch/octave")
            if accidental := (note.findtext("accidental") or "").strip():
                microtone = MICROTONES.get(accidental)
                if microtone and microtone == in_force.get(place, signature.get(letter)):
                    return True
                in_force[place] = microtone
            elif number_in(note, "pitch/alter") % 1:
                return True
    return False


def _texts_of(tag: str, measures: list[Element]) -> set[str]:
    return {(found.text or "").strip() for measure in measures for found in measure.iter(tag)}


def _written_length(note: Element) -> float:
    """The ticks that a note lasts by its value, its dots and its tuplet, or 0 without a value."""
    dots = min(len(note.findall("dot")), 8)
    count = max(number_in(note, "time-modification/actual-notes", 1), 1)
    in_time_of = abs(number_in(note, "time-modification/normal-notes", 1))
    return NOTE_VALUES.get(note.findtext("type") or "", 0) * (2 - 0.5**dots) * in_time_of / count


def _words_in(element: Element) -> list[str]:
    """What a direction or a bar line says, with its symbols and its playback put into words."""
    played = [
        words
        for sound in element.iter("sound")
        for name, words in _SOUNDS.items()
        if sound.get(name, "no") != "no"
    ]
    printed = [
        inner.text or "" if inner.tag == "words" else inner.tag
        for inner in element.iter()
        if inner.tag in ("words", "segno", "coda")
    ]
    # One symbol serves for leaving and for arriving, and only the playback tells which.
    if played and printed in (["segno"], ["coda"]):
        return played
    return [*played, " ".join(printed)]


def _record(root: Element, title: str) -> dict[str, str]:
    """The tune's record. What is only printed on the page counts where the header lacks it."""
    return _xml_record(_credits(root), title) | _xml_record(_identification(root), title)


def _xml_record(fields: Iterator[tuple[str, str]], title: str) -> dict[str, str]:
    named = ((_XML_ROLES.get(role, role), text.strip()) for role, text in fields)
    return record_of(
        (name, text)
        for name, text in named
        if text.lower() not in _PLACEHOLDERS and (name, text) != ("other_titles", title)
    )


def _identification(root: Element) -> Iterator[tuple[str, str]]:
    yield "other_titles", root.findtext("movement-title") or ""
    for creator in root.iterfind("identification/creator"):
        yield creator.get("type", "").lower(), creator.text or ""
    for path, name in _XML_PATHS.items():
        yield from ((name, element.text or "") for element in root.iterfind(path))
    for other in root.iterfind("identification/miscellaneous/miscellaneous-field[@name]"):
        yield other.get("name") or "notes", other.text or ""


def _credits(root: Element) -> Iterator[tuple[str, str]]:
    for credit in root.iterfind("credit"):
        if (role := (credit.findtext("credit-type") or "").strip()) in _CREDITS:
            yield role, " ".join(words.text or "" for words in credit.iterfind("credit-words"))
