"""The pitches of an MEI staff as they sound, and its keys, metres and bar lines.

``TiesAndOctaves`` first finds the notes that ties and octave lines point at, by id or by beat.
``fill_part`` then goes through the events of all voices in the order of time, since an accidental
in one voice holds for the others too.
"""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from fractions import Fraction
from operator import attrgetter
from typing import NamedTuple
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.mei.definitions import (
    ID,
    SIMILE_TAGS,
    LayerEvent,
    MeiStaff,
    alteration_of,
    decimal,
    integer,
    length_of_bar,
    length_of_beat,
    metre_of,
    reference,
    signature_in,
    step_on_staff,
)
from wavefolk_torch.io.formats.mei.layers import ROUNDING, written_length
from wavefolk_torch.io.formats.notation import (
    LETTERS,
    Accidentals,
    Doubts,
    in_ticks,
    letter_of,
    pitch_of,
    sharps_in,
    step_of,
)
from wavefolk_torch.io.score import (
    GRACE_NOTES,
    NOTHING_TO_REPEAT,
    SLASHES,
    Part,
    Score,
    key_name,
    sounding_letter,
)
from wavefolk_torch.melody import Sign

_BAR_LINES = ("barLine", "divLine", "division")
_DOUBLE_BARS = ("dbl", "end", "dblheavy", "dbldashed", "dbldotted", "finalis", "final")
_NOTES = ("note", "nc")

_OCTAVES = {8: 1, 15: 2, 22: 3}  # by the number on an octave line

_time = attrgetter("time")


class ControlEvent(NamedTuple):
    """A ``tie`` or an ``octave``, with the staves that it names and the start of its bar in qn."""

    element: Element
    staves: list[MeiStaff]
    bar_start: Fraction
    place: str


def bars_and_beat(text: str | None) -> tuple[int, Fraction] | None:
    """The bar lines to cross and the beat, from a time stamp such as ``1m+3``."""
    found = re.fullmatch(r"(?:([0-9]{1,4})m *\+ *)?(.*)", (text or "").strip())
    beat = decimal(found[2]) if found else None
    return (int(found[1] or 0), beat) if found and beat is not None else None


class TiesAndOctaves:
    """Which notes are tied to the next, and by how many octaves a line moves each."""

    def __init__(
        self, controls: list[ControlEvent], staves: list[MeiStaff], doubts: Doubts
    ) -> None:
        self._tied: set[int] = set()  # events by their identity, as are the shifted ones
        self._tie_ends: set[int] = set()
        self._shifts: dict[int, int] = {}
        self._notes: dict[int, list[LayerEvent]] = {}  # in order of time, by the staff's track
        self._by_id: dict[str, list[tuple[MeiStaff, LayerEvent]]] = defaultdict(list)
        for staff in staves if controls else ():
            notes = [event for event in staff.events if event.element.tag != "barLine"]
            self._notes[staff.part.track] = sorted(notes, key=_time)
            for event in self._notes[staff.part.track]:
                for named in (event.element, event.chord):
                    if named is not None and ID in named.attrib:
                        self._by_id[named.attrib[ID]].append((staff, event))
        for control in controls:
            is_tie = control.element.tag == "tie"
            if not (self._add_tie(control) if is_tie else self._add_octave(control)):
                doubt = f"the notes of {'a <tie>' if is_tie else 'an <octave>'} were not found"
                doubts.add(f"{doubt}, so it was ignored", control.place)

    def is_tied(self, note: LayerEvent) -> bool:
        """Whether a note is tied to the next of its pitch."""
        marks = _tie_marks(note)
        return "i" in marks or "m" in marks or id(note) in self._tied

    def ends_tie(self, note: LayerEvent) -> bool:
        """Whether a tie leads to a note. In a second ending, it comes from further back."""
        marks = _tie_marks(note)
        return "t" in marks or "m" in marks or id(note) in self._tie_ends

    def octaves(self, note: LayerEvent) -> int:
        """By how many octaves a note sounds higher than it is written."""
        return self._shifts.get(id(note), 0)

    def _named(self, control: ControlEvent, attribute: str) -> list[tuple[MeiStaff, LayerEvent]]:
        """The note, or the notes of the chord, that an attribute of a control event points at.

        A copy of a bar has the ids of its original, so the first from the control event's bar
        counts.
        """
        found = self._by_id.get(reference(control.element, attribute), [])
        later = bisect_left(found, control.bar_start, key=lambda pair: pair[1].time)
        found = found[later:] or found[-1:]
        return [(staff, event) for staff, event in found if event.time == found[0][1].time]

    def _start(self, control: ControlEvent) -> tuple[list[MeiStaff], Fraction] | None:
        """The staves that a control event bears on and the time at which it starts, if known."""
        if named := self._named(control, "startid"):
            staff, event = named[0]
            return control.staves or [staff], event.time
        beat = decimal(control.element.get("tstamp"))
        if beat is None or not control.staves:
            return None
        return control.staves, self._time_of(control.staves[0], control.bar_start, 0, beat)

    def _time_of(self, staff: MeiStaff, bar_start: Fraction, bars: int, beat: Fraction) -> Fraction:
        """The time of a beat, so many bars after the one that starts at ``bar_start``."""
        bar = bisect_left(staff.bar_starts, bar_start) + bars
        if bar >= len(staff.bar_starts):
            return staff.end
        start, notes = staff.bar_starts[bar], self._notes[staff.part.track]
        last = bisect_right(notes, start, key=_time) - 1
        return start + (beat - 1) * length_of_beat(notes[last].settings if notes else {})

    def _between(
        self, control: ControlEvent, staff: MeiStaff, first: Fraction, last: Fraction
    ) -> list[LayerEvent]:
        """A staff's events from one time to another, in the voices that a control event names."""
        notes, voices = self._notes[staff.part.track], control.element.get("layer", "").split()
        start = bisect_left(notes, first - ROUNDING, key=_time)
        stop = bisect_right(notes, last + ROUNDING, key=_time)
        return [note for note in notes[start:stop] if not voices or str(note.voice) in voices]

    def _add_tie(self, control: ControlEvent) -> bool:
        """Mark the notes that a tie starts from. Returns whether they were found."""
        notes = [event for _, event in self._named(control, "startid")]
        if not notes and (start := self._start(control)):
            staves, time = start
            notes = self._between(control, staves[0], time, time)
        self._tied.update(map(id, notes))
        self._tie_ends.update(id(event) for _, event in self._named(control, "endid"))
        return bool(notes)

    def _add_octave(self, control: ControlEvent) -> bool:
        """Mark the notes under an octave line. Returns whether they were found."""
        line = control.element
        if line.get("coll") == "coll":  # "coll'ottava" doubles the notes, which stay as they are
            return True
        octaves = _OCTAVES.get(integer(line, "dis") or 0)
        start = self._start(control)
        if start is None or octaves is None or line.get("dis.place") not in ("above", "below"):
            return False
        staves, first = start
        if named := self._named(control, "endid"):
            last = named[0][1].time
        elif end := bars_and_beat(line.get("tstamp2")):
            last = self._time_of(staves[0], control.bar_start, *end)
        elif length := written_length(line, {}, Doubts()):
            last = first + length - 2 * ROUNDING
        else:
            return False
        shift = octaves if line.get("dis.place") == "above" else -octaves
        for staff in staves:
            for note in self._between(control, staff, first, last):
                self._shifts[id(note)] = shift
        return last >= first


def _tie_marks(note: LayerEvent) -> str:
    """The ``tie`` of a note or its chord: i where a tie starts, m within it, and t at its end."""
    return note.element.get("tie", "" if note.chord is None else note.chord.get("tie", ""))


def fill_part(
    staff: MeiStaff, ties_and_octaves: TiesAndOctaves, score: Score, doubts: Doubts
) -> None:
    """Fill a staff's part with its notes and signs."""

    def signs_before_notes(event: LayerEvent) -> tuple[float, bool]:
        return in_ticks(event.time), event.element.tag in _NOTES

    builder = _PartBuilder(staff.part, ties_and_octaves, score, doubts)
    for event in sorted(staff.events, key=signs_before_notes):
        doubts.place = event.place
        builder.take(event)


class _PartBuilder:
    """Takes the events of one staff in the order of time, and adds them to its part."""

    def __init__(
        self, part: Part, ties_and_octaves: TiesAndOctaves, score: Score, doubts: Doubts
    ) -> None:
        self._part, self._ties_and_octaves = part, ties_and_octaves
        self._score, self._doubts = score, doubts
        self._accidentals = Accidentals()
        self._sharps = 0  # of the written signature, if it is a usual one
        self._metre: str | None = None
        self._octaves: dict[int, int] = {}  # of the last note of each voice
        # By step, a tied note's end and its alteration, which the tie carries over a bar line.
        self._tied: dict[int, tuple[Fraction, float]] = {}
        self._word_has_ended = False

    def take(self, event: LayerEvent) -> None:
        tag = event.element.tag
        if tag in _NOTES:
            self._add_note(event)
        elif tag in ("rest", "mRest", "multiRest"):
            if event.element.get("visible") != "false":
                length = event.length or length_of_bar(event.settings) or Fraction(4)
                self._part.voice(event.voice).add_rest(in_ticks(event.time), in_ticks(length))
        elif tag in SIMILE_TAGS:
            start, stop = float(event.time), float(event.time + event.length)
            if not self._score.repeat(self._part.voice(event.voice), start, stop, stop - start):
                self._doubts.add(NOTHING_TO_REPEAT)
        elif tag in _BAR_LINES:
            self._end_bar(event)
        elif tag == "accid":
            self._write_accidental(event)
        elif tag == "syl":
            self._start_syllable(event)
        elif tag != "space":
            self._define(event)

    def _end_bar(self, event: LayerEvent) -> None:
        form = event.element.get("form") or event.element.get("rend", "")
        ends, starts = form in ("rptend", "rptboth"), form in ("rptstart", "rptboth")
        self._part.end_bar(float(event.time), ends, starts, form in _DOUBLE_BARS)
        self._accidentals.end_bar()

    def _define(self, event: LayerEvent) -> None:
        """Take the metre and the key from a definition, or from a sign such as ``<keySig>``."""
        part, time, settings = self._part, float(event.time), event.settings
        if (metre := metre_of(settings)) and metre != self._metre:
            self._metre, self._score.metre = metre, self._score.metre or metre
            part.signs = [sign for sign in part.signs if sign[:2] != (time, "metre")]
            part.signs.append(Sign(time, "metre", metre))
        if integer(settings, "trans.diat") and "trans.semi" not in settings:
            self._doubts.add("a transposition has no trans.semi, and was ignored")

        signature = signature_in(event.element, settings, self._doubts)
        if signature is not None:
            self._accidentals.change_key(signature)
        elif not (self._accidentals.signature and "trans.semi" in event.element.attrib):
            return
        sharps = sharps_in(self._accidentals.signature)
        self._sharps, shift = sharps or 0, integer(settings, "trans.semi") or 0
        key = None if sharps is None else key_name(sharps, settings.get("key.mode", ""), shift)
        if not part.note_count:
            part.key = key
        elif key:  # a staff's own key replaces that of the score
            part.signs = [sign for sign in part.signs if sign[:2] != (time, "key")]
            part.signs.append(Sign(time, "key", key))

    def _write_accidental(self, event: LayerEvent) -> None:
        """Take an accidental that stands by itself, as in neume and mensural notation."""
        sign = event.element.get("accid") or event.element.get("accid.ges")
        step = step_on_staff(event.element, event.settings)
        if step is None:
            step = _named_step(event.element)
        if step is None or sign is None:
            self._doubts.add("an accidental has no place on the staff, and was ignored")
        else:
            self._accidentals.write(step, alteration_of(sign, self._doubts), event.time)

    def _start_syllable(self, event: LayerEvent) -> None:
        """Take a syllable of chant, where an accidental holds to the end of its word."""
        position = event.element.get("wordpos")
        if position in ("i", "s") or self._word_has_ended:
            self._accidentals.end_word(event.time)
        self._word_has_ended = position in ("t", "s")
        self._part.voice(event.voice).syllables.append(float(event.time))

    def _add_note(self, event: LayerEvent) -> None:
        note = event.element
        chord = note if event.chord is None else event.chord
        is_hidden = note.get("visible", chord.get("visible")) == "false"
        voice = self._part.voice(event.voice, is_hidden)
        if note.get("head.shape") == "slash":
            self._score.left_out.add(SLASHES)
            return
        written = self._written_pitch(event)
        if not event.length:
            self._score.left_out.add(GRACE_NOTES)
            return
        if written is not None:
            pitch, letter = self._as_it_sounds(event, *written)
        elif (number := integer(note, "pnum")) is not None:
            pitch, letter = number, ""
        else:
            kind = "in tablature" if any("tab." in name for name in note.attrib) else "of no pitch"
            self._doubts.add(f"notes {kind} were left out")
            return
        if not event.is_cue:
            start, length = in_ticks(event.time), in_ticks(event.length)
            voice.add_note(start, length, pitch, self._ties_and_octaves.is_tied(event), letter)
        if "syl" in chord.attrib or chord.find(".//syl") is not None:
            voice.syllables.append(float(event.time))

    def _as_it_sounds(self, event: LayerEvent, step: int, alteration: float) -> tuple[float, str]:
        """A note's sounding pitch and letter. Attributes that end in ``.ges`` overrule signs."""
        note, shift = event.element, integer(event.settings, "trans.semi") or 0
        if (octave := integer(note, "oct.ges")) is None:
            octave = step // 7 + self._ties_and_octaves.octaves(event)
        letter = note.get("pname.ges", "").upper()
        if letter in [*LETTERS] and letter != letter_of(step):
            heard = self._accidental_on(note, "accid.ges") or 0
            return pitch_of(step_of(letter, octave), heard), letter
        letter = letter_of(step)
        pitch = pitch_of(step_of(letter, octave), alteration) + shift
        return pitch, sounding_letter(letter, shift, self._sharps)

    def _written_pitch(self, event: LayerEvent) -> tuple[int, float] | None:
        """The step and alteration of a note, as they are written."""
        note, step = event.element, self._step(event)
        if step is None:
            return None
        tie_end, tied_alteration = self._tied.get(step, (None, 0))
        written = self._accidental_on(note, "accid")
        heard = self._accidental_on(note, "accid.ges")
        if heard is not None:
            alteration = heard
        elif written is not None:
            alteration = written
        elif tie_end == event.time or (tie_end and self._ties_and_octaves.ends_tie(event)):
            alteration = tied_alteration
        else:
            alteration = self._accidentals.alteration(step)

        # An editor's accidental is for one note, and so is any in mensural notation.
        is_mensural = note.get("dur", "").isalpha() and note.get("dur") not in ("breve", "long")
        if is_mensural:
            self._accidentals.cancel(step)
        elif written is not None and note.find("accid[@func='edit']") is None:
            self._accidentals.write(step, written, event.time)
        if self._ties_and_octaves.is_tied(event):
            self._tied[step] = event.time + event.length, alteration
        return step, alteration

    def _step(self, event: LayerEvent) -> int | None:
        note = event.element
        letter = (note.get("pname") or note.get("pname.ges", "")).upper()
        if letter not in [*LETTERS]:
            return step_on_staff(note, event.settings)
        octave = integer(note, "oct")
        if octave is None:
            octave = integer(note, "oct.ges") or integer(event.settings, "oct.default")
        if octave is None:
            octave = integer(event.settings, "octave.default")  # its name up to MEI 3
        if octave is None:
            self._doubts.add("a note without an octave was put in that of the note before")
            octave = self._octaves.get(event.voice, 4)
        self._octaves[event.voice] = octave
        return step_of(letter, octave)

    def _accidental_on(self, note: Element, attribute: str) -> float | None:
        """The alteration that a note or a child of it gives. Of several, the last counts."""
        signs = [sign for inner in note.iter() if (sign := inner.get(attribute))]
        return alteration_of(signs[-1], self._doubts) if signs else None


def _named_step(element: Element) -> int | None:
    letter, octave = element.get("pname", "").upper(), integer(element, "oct")
    return step_of(letter, octave) if letter in [*LETTERS] and octave is not None else None
