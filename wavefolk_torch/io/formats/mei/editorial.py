"""From an edition, with its variants and cross-references, to a tree that can be read in order."""

from collections.abc import Iterator
from copy import deepcopy
from fractions import Fraction
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.mei.definitions import ID, integer, reference
from wavefolk_torch.io.formats.mei.layers import TUPLET_RATIO, tuplet_ratio
from wavefolk_torch.io.formats.notation import Doubts
from wavefolk_torch.io.score import MAX_SCORE_NOTES, too_many_notes

# Of the alternatives in each of these, the first that is named here, or else the first of all.
_PREFERRED = {
    "app": ("lem",),
    "rdgGrp": ("lem",),
    "choice": ("corr", "reg", "expan"),
    "ossia": ("measure", "staff", "layer"),
}
# These only say something about their content, which counts as if it stood in their place.
_WRAPPERS = {
    *("lem", "rdg", "corr", "sic", "reg", "orig", "expan", "abbr"),
    *("add", "subst", "restore", "supplied", "unclear", "damage"),
}
_TIMED = ("note", "chord", "rest", "space", "tabGrp")
_MOST_ELEMENTS = MAX_SCORE_NOTES  # that copies and tuplets may ask us to go through

_Event = tuple[Element, tuple[int | None, ...]]  # with the numbers of the <tuplet>s around it


def make_plain(music: Element, doubts: Doubts) -> None:
    """It changes ``music``. Tuplets are marked before copies are made, which so take them along."""
    by_id = {element.get(ID, ""): element for element in music.iter() if ID in element.attrib}
    _choose_readings(music)
    _mark_tuplet_spans(music, doubts)
    copier = _Copier(by_id, doubts)
    for element in list(music.iter()):
        copier.fill(element)


def _choose_readings(parent: Element) -> None:
    parent[:] = [kept for child in parent for kept in _reading_of(child, parent.tag)]


def _reading_of(element: Element, parent_tag: str) -> list[Element]:
    """What stands in the place of an element."""
    if element.tag == "del" and parent_tag != "restore":
        return []
    if element.tag in _PREFERRED:
        preferred = [child for child in element if child.tag in _PREFERRED[element.tag]]
        element[:] = (preferred or list(element))[:1]
    if len(element):
        _choose_readings(element)
    is_wrapper = element.tag in _WRAPPERS or element.tag in _PREFERRED or element.tag == "del"
    return list(element) if is_wrapper else [element]


def _mark_tuplet_spans(music: Element, doubts: Doubts) -> None:
    """A ``tupletSpan`` names its first and last event. Those that give beats instead are left."""
    spans = [span for span in music.iter("tupletSpan") if {"startid", "plist"} & {*span.attrib}]
    if not spans:
        return
    places: dict[str, tuple[list[_Event], int]] = {}  # by id: its voice, and its place in that
    voices: dict[tuple[str | None, str], list[_Event]] = {}
    for staff in music.iter("staff"):
        for position, layer in enumerate(staff.iter("layer"), 1):
            events = voices.setdefault((staff.get("n"), layer.get("n", str(position))), [])
            for event, tuplets in _events_in(layer, ()):
                for named in event.iter():  # a span may name a chord by one of its notes
                    places[named.get(ID, "")] = events, len(events)
                events.append((event, tuplets))
    places.pop("", None)

    room = _MOST_ELEMENTS
    for span in spans:
        listed = span.get("plist", "").replace("#", "").split() or [""]
        first = places.get(reference(span, "startid") or listed[0])
        last = places.get(reference(span, "endid") or listed[-1])
        if not first or not last or first[0] is not last[0] or first[1] > last[1]:
            doubts.add("the notes of a <tupletSpan> were not found in one voice, so it was ignored")
            continue
        events, start = first
        if (room := room - (last[1] - start)) < 0:
            raise too_many_notes()
        ratio = tuplet_ratio(span, doubts)
        for event, tuplets in events[start : last[1] + 1]:
            if integer(span, "num") in tuplets:  # the span only repeats what a <tuplet> says
                continue
            nested = ratio * Fraction(event.get(TUPLET_RATIO, 1))
            event.set(TUPLET_RATIO, str(nested.limit_denominator()))


def _events_in(parent: Element, tuplets: tuple[int | None, ...]) -> Iterator[_Event]:
    for child in parent:
        if child.tag in _TIMED or "copyof" in child.attrib:
            yield child, tuplets
        elif child.tag == "tuplet":
            yield from _events_in(child, (*tuplets, integer(child, "num")))
        else:
            yield from _events_in(child, tuplets)


class _Copier:
    """Gives an element with ``copyof`` or ``sameas`` all that it does not state itself."""

    def __init__(self, by_id: dict[str, Element], doubts: Doubts) -> None:
        self._by_id, self._doubts = by_id, doubts
        self._room = _MOST_ELEMENTS

    def fill(self, copy: Element) -> None:
        link = "copyof" if "copyof" in copy.attrib else "sameas"
        if link not in copy.attrib:
            return
        original = self._by_id.get(reference(copy, link))
        del copy.attrib[link]  # so that a circle of copies ends
        if original is None:
            if link == "copyof" or not (len(copy) or "pname" in copy.attrib or copy.text):
                self._doubts.add(f"the original of a copied <{copy.tag[:20]}> is not in the file")
            return
        if original.tag != copy.tag:
            return
        inside = list(original.iter())
        if (room := self._room - len(inside)) < 0:
            raise too_many_notes()
        self._room = room
        for element in inside:
            self.fill(element)
        for name, value in original.items():
            if name not in (ID, TUPLET_RATIO, "tstamp"):
                copy.attrib.setdefault(name, value)
        if not len(copy):
            self._room -= sum(1 for _ in original.iter())
            copy[:] = [deepcopy(child) for child in original]
