"""How long a note, chord or rest is, in qn."""

import re
from collections.abc import Mapping
from fractions import Fraction
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.editions import Doubts, dotted, usual_ratio
from wavefolk_torch.io.formats.mei.attributes import integer, stated_ratio
from wavefolk_torch.io.formats.mei.definitions import DIVISIONS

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


def tuplet_ratio(tuplet: Element, doubts: Doubts) -> Fraction:
    count = integer(tuplet, "num") or 0
    if count < 1:
        doubts.add(f"a <{tuplet.tag}> has no number, and was taken as a triplet")
    return stated_ratio(tuplet) or usual_ratio(count if count > 0 else 3, doubts)


def written_length(event: Element, settings: Mapping[str, str], doubts: Doubts) -> Fraction | None:
    """Outside any tuplet. It is ``None`` if neither the event nor a default gives one."""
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


def is_perfect(event: Element, settings: Mapping[str, str]) -> bool:
    """Whether the mensuration gives its value three parts."""
    value = event.get("dur", "")
    return value in _DIVIDED and settings.get(DIVISIONS[_DIVIDED.index(value)]) == "3"


def _mensural_length(
    event: Element, value: str, settings: Mapping[str, str], doubts: Doubts
) -> Fraction:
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


def pulses_per_quarter(layer: Element) -> int | None:
    """For a file that does not state it: from an event that has both a value and pulses."""
    for event in layer.iter():
        value, pulses = _VALUES.get(event.get("dur", "")), _pulses(event)
        if value and pulses:
            ratio = pulses / dotted(value, integer(event, "dots") or 0)
            return int(ratio) if ratio.denominator == 1 and "tuplet" not in event.attrib else None
    return None


def _pulses(event: Element) -> int:
    """MEI 3 writes them as ``dur.ges="4p"``."""
    found = re.fullmatch("([0-9]{1,6})p", event.get("dur.ges", ""))
    return int(found[1]) if found else max(integer(event, "dur.ppq") or 0, 0)


def _performed_length(event: Element, settings: Mapping[str, str]) -> Fraction | None:
    pulses, per_quarter = _pulses(event), integer(settings, "ppq") or 0
    if pulses and per_quarter > 0:
        return Fraction(pulses, per_quarter)
    if value := _VALUES.get(event.get("dur.ges", "")):
        return dotted(value, integer(event, "dots.ges") or 0)
    return None
