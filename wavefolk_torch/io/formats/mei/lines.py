"""Ties and octave lines. They stand beside the notes, and point at them by id or by beat."""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.editions import Doubts
from wavefolk_torch.io.formats.mei.attributes import ID, decimal, integer, reference
from wavefolk_torch.io.formats.mei.definitions import Event, Staff, length_of_beat
from wavefolk_torch.io.formats.mei.layers import ROUNDING
from wavefolk_torch.io.formats.mei.lengths import written_length

_OCTAVES = {8: 1, 15: 2, 22: 3}


class Control(NamedTuple):
    """A ``tie`` or an ``octave``, with the staves that it names and the start of its bar in qn."""

    element: Element
    staves: list[Staff]
    bar_start: Fraction
    place: str


def bars_and_beat(text: str | None) -> tuple[int, Fraction] | None:
    """``1m+3`` is the third beat, one bar line further on."""
    found = re.fullmatch(r"(?:([0-9]{1,4})m *\+ *)?(.*)", (text or "").strip())
    beat = decimal(found[2]) if found else None
    return (int(found[1] or 0), beat) if found and beat is not None else None


class Lines:
    """Which notes are tied to the next, and by how many octaves a line moves each."""

    def __init__(self, controls: list[Control], staves: list[Staff], doubts: Doubts) -> None:
        self._tied: set[int] = set()  # events by their identity, as are the shifted ones
        self._shifts: dict[int, int] = {}
        self._notes: dict[int, list[Event]] = {}  # of each staff by its track, in order of time
        self._by_id: dict[str, list[tuple[Staff, Event]]] = defaultdict(list)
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

    def is_tied(self, note: Event) -> bool:
        """To the next note of its pitch. A repeat sign brings the ties of its notes along."""
        marks = note.element.get("tie", "" if note.chord is None else note.chord.get("tie", ""))
        return "i" in marks or "m" in marks or id(note.original or note) in self._tied

    def octaves(self, note: Event) -> int:
        return self._shifts.get(id(note), 0)

    def _named(self, control: Control, attribute: str) -> list[tuple[Staff, Event]]:
        """The note with an id, or those of a chord. A copy of a bar has the ids of its original."""
        found = self._by_id.get(reference(control.element, attribute), [])
        later = bisect_left(found, control.bar_start, key=lambda pair: pair[1].time)
        found = found[later:] or found[-1:]
        return [(staff, event) for staff, event in found if event.time == found[0][1].time]

    def _start(self, control: Control) -> tuple[list[Staff], Fraction] | None:
        if named := self._named(control, "startid"):
            staff, event = named[0]
            return control.staves or [staff], event.time
        beat = decimal(control.element.get("tstamp"))
        if beat is None or not control.staves:
            return None
        return control.staves, self._time_of(control.staves[0], control.bar_start, 0, beat)

    def _time_of(self, staff: Staff, bar_start: Fraction, bars: int, beat: Fraction) -> Fraction:
        bar = bisect_left(staff.bar_starts, bar_start) + bars
        if bar >= len(staff.bar_starts):
            return staff.end
        start, notes = staff.bar_starts[bar], self._notes[staff.part.track]
        last = bisect_right(notes, start, key=_time) - 1
        return start + (beat - 1) * length_of_beat(notes[last].settings if notes else {})

    def _between(
        self, control: Control, staff: Staff, first: Fraction, last: Fraction
    ) -> list[Event]:
        notes, voices = self._notes[staff.part.track], control.element.get("layer", "").split()
        start = bisect_left(notes, first - ROUNDING, key=_time)
        stop = bisect_right(notes, last + ROUNDING, key=_time)
        return [note for note in notes[start:stop] if not voices or str(note.voice) in voices]

    def _add_tie(self, control: Control) -> bool:
        notes = [event for _, event in self._named(control, "startid")]
        if not notes and (start := self._start(control)):
            staves, time = start
            notes = self._between(control, staves[0], time, time)
        self._tied.update(map(id, notes))
        return bool(notes)

    def _add_octave(self, control: Control) -> bool:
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
            self._shifts |= dict.fromkeys(
                map(id, self._between(control, staff, first, last)), shift
            )
        return last >= first


def _time(event: Event) -> Fraction:
    return event.time
