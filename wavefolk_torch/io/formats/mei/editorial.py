"""From an MEI edition, with its variants and cross-references, to a tree that is read in order."""

from collections.abc import Iterator
from copy import deepcopy
from fractions import Fraction
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.mei.definitions import ID, integer, reference
from wavefolk_torch.io.formats.mei.layers import TUPLET_RATIO, tuplet_ratio
from wavefolk_torch.io.formats.notation import Doubts
from wavefolk_torch.io.score import Score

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

# A note, chord or rest, with the numbers of the <tuplet>s around it.
_VoiceEvent = tuple[Element, tuple[int | None, ...]]


def resolve_edition(music: Element, score: Score, doubts: Doubts) -> None:
    """Change ``music`` in place: keep one reading, mark tuplets, and fill in the copies.

    Tuplets are marked before copies are made, so that a copy takes its tuplet along.
    """
    by_id = {element.get(ID, ""): element for element in music.iter() if ID in element.attrib}
    _choose_readings(music)
    _mark_tuplet_spans(music, score, doubts)
    copier = _Copier(by_id, score, doubts)
    for element in list(music.iter()):
        copier.fill(element)


def _choose_readings(parent: Element) -> None:
    parent[:] = [kept for child in parent for kept in _reading_of(child, parent.tag)]


def _reading_of(element: Element, parent_tag: str) -> list[Element]:
    """The elements that stand in the place of one, once its editorial markup is resolved."""
    if element.tag == "del" and parent_tag != "restore":
        return []
    if element.tag in _PREFERRED:
        preferred = [child for child in element if child.tag in _PREFERRED[element.tag]]
        element[:] = (preferred or list(element))[:1]
    if len(element):
        _choose_readings(element)
    is_wrapper = element.tag in _WRAPPERS or element.tag in _PREFERRED or element.tag == "del"
    return list(element) if is_wrapper else [element]


def names_its_notes(span: Element) -> bool:
    """Whether a ``tupletSpan`` points at its events by their ids, and not by their beats."""
    return "startid" in span.attrib or "plist" in span.attrib


def _mark_tuplet_spans(music: Element, score: Score, doubts: Doubts) -> None:
    """Write the ratio of each ``tupletSpan`` that names its notes onto those notes."""
    spans = [span for span in music.iter("tupletSpan") if names_its_notes(span)]
    if not spans:
        return
    places = _places_in_voices(music)
    for span in spans:
        listed = span.get("plist", "").replace("#", "").split() or [""]
        voice, first = places.get(reference(span, "startid") or listed[0], (None, 0))
        last_voice, last = places.get(reference(span, "endid") or listed[-1], (None, 0))
        if voice is None or voice is not last_voice or first > last:
            doubts.add("the notes of a <tupletSpan> were not found in one voice, so it was ignored")
            continue
        score.count_shorthand(last - first)
        ratio = tuplet_ratio(span, doubts)
        for event, tuplets in voice[first : last + 1]:
            if integer(span, "num") in tuplets:  # the span only repeats what a <tuplet> says
                continue
            nested = ratio * Fraction(event.get(TUPLET_RATIO, 1))
            event.set(TUPLET_RATIO, str(nested.limit_denominator()))


def _places_in_voices(music: Element) -> dict[str, tuple[list[_VoiceEvent], int]]:
    """For the id of each event, all events of its voice and its index among them."""
    places = {}
    voices: dict[tuple[str | None, str], list[_VoiceEvent]] = {}  # by staff and layer
    for staff in music.iter("staff"):
        for position, layer in enumerate(staff.iter("layer"), 1):
            events = voices.setdefault((staff.get("n"), layer.get("n", str(position))), [])
            for event, tuplets in _events_in(layer, ()):
                for named in event.iter():  # a span may name a chord by one of its notes
                    places[named.get(ID, "")] = events, len(events)
                events.append((event, tuplets))
    places.pop("", None)
    return places


def _events_in(parent: Element, tuplets: tuple[int | None, ...]) -> Iterator[_VoiceEvent]:
    for child in parent:
        if child.tag in _TIMED or "copyof" in child.attrib:
            yield child, tuplets
        elif child.tag == "tuplet":
            yield from _events_in(child, (*tuplets, integer(child, "num")))
        else:
            yield from _events_in(child, tuplets)


class _Copier:
    """Gives an element with ``copyof`` or ``sameas`` all that it does not state itself."""

    def __init__(self, by_id: dict[str, Element], score: Score, doubts: Doubts) -> None:
        self._by_id, self._score, self._doubts = by_id, score, doubts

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
        self._score.count_shorthand(len(inside))
        for element in inside:
            self.fill(element)
        for name, value in original.items():
            if name not in (ID, TUPLET_RATIO, "tstamp"):
                copy.attrib.setdefault(name, value)
        if not len(copy):
            self._score.count_shorthand(sum(1 for _ in original.iter()))
            copy[:] = [deepcopy(child) for child in original]
