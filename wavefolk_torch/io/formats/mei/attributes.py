"""The kinds of value that MEI's attributes have."""

import re
from collections.abc import Mapping
from fractions import Fraction
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.editions import Doubts

ID = "{http://www.w3.org/XML/1998/namespace}id"

_INTEGER = re.compile(r" *[-+]?[0-9]{1,6} *")
_ALTERATIONS = {"n": 0, "s": 1, "ns": 1, "ss": 2, "x": 2, "xs": 3, "sx": 3, "ts": 3}
_ALTERATIONS |= {"f": -1, "nf": -1, "ff": -2, "tf": -3}
# A sign with an arrow up or down, or three quarters of a tone. Smaller ones count as naturals.
_MICROTONES = {"su": 1, "sd": 1, "fu": -1, "fd": -1, "xu": 2, "xd": 2, "ffu": -2, "ffd": -2}
_MICROTONES |= {"3qs": 1, "3qf": -1, "bs": 1, "kms": 1, "bms": 2, "bf": -1, "kmf": -1, "bmf": -2}


def integer(source: Element | Mapping[str, str], name: str) -> int | None:
    text = source.get(name)
    return int(text) if text and _INTEGER.fullmatch(text) else None


def decimal(text: str | None) -> Fraction | None:
    found = re.fullmatch(r"\s*([0-9]{1,6}(?:\.[0-9]{1,20})?)\.?\s*", text or "")
    return Fraction(found[1]) if found else None


def reference(element: Element, name: str) -> str:
    """The id that an attribute such as ``startid="#n12"`` points to."""
    return element.get(name, "").strip().removeprefix("#")


def stated_ratio(element: Element) -> Fraction | None:
    """The factor on lengths, for ``num`` notes in the time of ``numbase``."""
    count, in_time_of = integer(element, "num") or 0, integer(element, "numbase") or 0
    return Fraction(in_time_of, count) if count > 0 and in_time_of > 0 else None


def alteration_of(accidental: str, doubts: Doubts) -> int:
    if accidental not in _ALTERATIONS:
        doubts.add(f"the accidental {accidental[:9]!r} is unknown or a microtone, and was rounded")
    return _ALTERATIONS.get(accidental, _MICROTONES.get(accidental, 0))
