"""What holds on an MEI staff: its key, metre, clef, transposition, mensuration and defaults.

MEI says each of these either as an attribute of a definition, ``<staffDef meter.count="3">``, or as
an element, ``<meterSig count="3">``. Here both become *settings*, under the attribute's name. The
readers of plain attribute values come last.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple
from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.notation import (
    CLEF_STEPS,
    LETTERS,
    MICROTONES,
    Doubts,
    Signature,
    letter_of,
    signature_of,
    step_of,
)
from wavefolk_torch.io.score import Part
from wavefolk_torch.melody import bar_length

StaffSettings = dict[str, str]

SETTING_TAGS = ("clef", "clefGrp", "keySig", "meterSig", "meterSigGrp", "mensur", "proport")
SIMILE_TAGS = ("mRpt", "mRpt2", "multiRpt", "beatRpt", "halfmRpt")
DIVISIONS = ("prolatio", "tempus", "modusminor", "modusmaior")  # from the semibreve upwards

_PREFIXES = {"clef": "clef.", "meterSig": "meter.", "mensur": "mensur."}
_METRE_SIGNS = {"common": "4/4", "cut": "2/2"}
# A new sign replaces all that the last one said, also where it says nothing itself.
_REPLACED_TOGETHER = [
    ("meter.count", "meter.unit", "meter.sym", "meter.alternates"),
    ("clef.shape", "clef.line", "clef.dis", "clef.dis.place"),
    ("trans.semi", "trans.diat"),
]

ID = "{http://www.w3.org/XML/1998/namespace}id"

_INTEGER = re.compile(r" *[-+]?[0-9]{1,6} *")
_ALTERATIONS = {"n": 0, "s": 1, "ns": 1, "ss": 2, "x": 2, "xs": 3, "sx": 3, "ts": 3}
_ALTERATIONS |= {"f": -1, "nf": -1, "ff": -2, "tf": -3}


class LayerEvent(NamedTuple):
    """A note, a rest or a sign, at its place in time. Times are in qn."""

    time: Fraction
    element: Element
    settings: StaffSettings  # those in force there
    place: str  # for warnings, such as "bar 12"
    voice: int = 1
    length: Fraction = Fraction(0)  # 0 for a grace note; of a repeat sign, what it stands for
    chord: Element | None = None  # the one that a note belongs to
    is_cue: bool = False


@dataclass
class MeiStaff:
    """A staff while it is being read: its events so far, and the part that they will fill."""

    part: Part
    settings: StaffSettings  # replaced at each change and never changed, since events keep them
    voice_settings: dict[int, StaffSettings] = field(default_factory=dict)  # from <layerDef>
    events: list[LayerEvent] = field(default_factory=list)
    bar_starts: list[Fraction] = field(default_factory=list)
    # By voice, the start and the end of the bars that its latest repeat sign stands for.
    repeated: dict[int, tuple[Fraction, Fraction]] = field(default_factory=dict)
    end: Fraction = Fraction(0)  # of all that has been read


def settings_after(settings: StaffSettings, element: Element) -> StaffSettings:
    """The settings after a definition, or after a sign such as ``<clef>``."""
    if element.tag in SETTING_TAGS:
        changes = _settings_in_sign(element)
    else:
        changes = dict(element.attrib)
        for child in element:
            if child.tag in SETTING_TAGS:
                changes |= _settings_in_sign(child)
    if "meter.count" in changes and "meter.sym" not in changes:
        changes.setdefault("meter.unit", settings.get("meter.unit", ""))
    if "meter.unit" in changes and "meter.sym" not in changes:
        changes.setdefault("meter.count", settings.get("meter.count", ""))
    if sign := changes.get("mensur.sign"):
        changes.setdefault("tempus", "3" if sign == "O" else "2")
        changes.setdefault("prolatio", "3" if changes.get("mensur.dot") == "true" else "2")
    outdated = {name for names in _REPLACED_TOGETHER if changes.keys() & names for name in names}
    return {name: value for name, value in settings.items() if name not in outdated} | changes


def _settings_in_sign(sign: Element) -> StaffSettings:
    if sign.tag == "clefGrp":
        return _settings_in_sign(sign[0]) if len(sign) else {}
    if sign.tag == "meterSigGrp":
        return _settings_in_metres(sign)
    if sign.tag == "keySig":
        return {"key.mode": sign.attrib["mode"]} if "mode" in sign.attrib else {}
    proportion = {"proport.num": sign.get("num", ""), "proport.numbase": sign.get("numbase", "")}
    if sign.tag == "proport":
        return proportion
    settings = {_PREFIXES[sign.tag] + name: value for name, value in sign.items()}
    if sign.tag == "mensur":
        settings |= {name: sign.attrib[name] for name in DIVISIONS if name in sign.attrib}
        settings |= proportion if stated_ratio(sign) else dict.fromkeys(proportion, "")
    return settings


def _settings_in_metres(group: Element) -> StaffSettings:
    """The settings in a group of metres. Mixed ones, as 2/4 + 3/8, add up; others take turns."""
    signs = [_settings_in_sign(sign) for sign in group.iter("meterSig")]
    metres = [metre.split("/") for sign in signs if (metre := metre_of(sign))]
    if not metres:
        return {}
    if group.get("func") == "mixed":
        unit = max(int(unit) for _, unit in metres)
        count = sum(int(count) * unit // int(own_unit) for count, own_unit in metres)
        return {"meter.count": str(count), "meter.unit": str(unit)}
    return signs[0] | ({} if group.get("func") == "interchanging" else {"meter.alternates": "true"})


def metre_of(settings: StaffSettings) -> str | None:
    count, unit = settings.get("meter.count", ""), settings.get("meter.unit", "")
    return _numbered_metre(count, unit) or _METRE_SIGNS.get(settings.get("meter.sym", ""))


@lru_cache(maxsize=64)  # every layer of every bar asks
def _numbered_metre(count: str, unit: str) -> str | None:
    beats = re.findall("[0-9]{1,3}", count)  # it may be a sum, 2+2+3
    metre = f"{sum(map(int, beats))}/{unit.strip()}"
    return metre if bar_length(metre) else None


def length_of_bar(settings: StaffSettings) -> Fraction | None:
    """The length of a bar in qn, or ``None`` if there is no metre, or several take turns."""
    if not (metre := metre_of(settings)) or "meter.alternates" in settings:
        return None
    count, unit = map(int, metre.split("/"))
    return Fraction(4 * count, unit)


def length_of_beat(settings: StaffSettings) -> Fraction:
    """The length in qn of the beat that time stamps count in: the metre's lower number."""
    return Fraction(4, int((metre_of(settings) or "4/4").partition("/")[2]))


def step_on_staff(element: Element, settings: StaffSettings) -> int | None:
    """The step of a note or sign that gives a place on the staff instead of its pitch."""
    letter, octave = element.get("ploc", "").upper(), integer(element, "oloc")
    if letter in [*LETTERS] and octave is not None:
        return step_of(letter, octave)
    shape, line = settings.get("clef.shape", ""), integer(settings, "clef.line")
    place = integer(element, "loc")  # 0 is the lowest line
    if place is None or line is None or shape[:1] not in CLEF_STEPS:
        return None
    shift = (integer(settings, "clef.dis") or (8 if shape == "GG" else 1)) - 1
    is_raised = settings.get("clef.dis.place") == "above"
    lowest_line = CLEF_STEPS[shape[0]] - 2 * (line - 1)
    return lowest_line + place + (shift if is_raised else -shift)


def signature_in(element: Element, settings: StaffSettings, doubts: Doubts) -> Signature | None:
    """The key signature in a ``keySig`` or a definition, or ``None`` if it gives none."""
    sign = element if element.tag == "keySig" else element.find("keySig")
    stated = element.get("keysig") or element.get("key.sig")
    listed = element.get("key.sig.mixed", "")
    if sign is not None:
        stated, listed = sign.get("sig", stated), sign.get("sig.mixed", listed)
        if accidentals := sign.findall("keyAccid"):
            return _spelt_signature(accidentals, settings, doubts)
    if listed:  # up to MEI 3, such as "b4f f5s"
        pairs = re.findall(r"([a-g])[0-9]([a-z0-9]+)", listed)
        return {letter.upper(): alteration_of(accidental, doubts) for letter, accidental in pairs}
    if stated is None:
        return None
    if found := re.fullmatch(r"0|([0-9]|1[0-2])([sf])", stated.strip()):
        return signature_of(int(found[1] or 0) * (-1 if found[2] == "f" else 1))
    doubts.add(f"the key signature {stated[:20]!r} was not understood")
    return {}


def _spelt_signature(
    accidentals: list[Element], settings: StaffSettings, doubts: Doubts
) -> Signature:
    """A key signature that is given sign by sign, in ``keyAccid`` elements."""
    signature = {}
    for accidental in accidentals:
        step = step_on_staff(accidental, settings)
        letter = accidental.get("pname", "" if step is None else letter_of(step)).upper()
        if letter in [*LETTERS] and "accid" in accidental.attrib:
            signature[letter] = alteration_of(accidental.attrib["accid"], doubts)
        else:
            doubts.add("a <keyAccid> has no pitch or no accidental, and was ignored")
    return signature


def integer(source: Element | Mapping[str, str], name: str) -> int | None:
    """The value of an attribute or a setting as a whole number, or ``None`` if it is not one."""
    text = source.get(name)
    return int(text) if text and _INTEGER.fullmatch(text) else None


def decimal(text: str | None) -> Fraction | None:
    """A number such as the time stamp ``2.5``, or ``None`` if the text is not one."""
    found = re.fullmatch(r"\s*([0-9]{1,6}(?:\.[0-9]{1,20})?)\.?\s*", text or "")
    return Fraction(found[1]) if found else None


def reference(element: Element, name: str) -> str:
    """The id that an attribute such as ``startid="#n12"`` points to."""
    return element.get(name, "").strip().removeprefix("#")


def stated_ratio(element: Element) -> Fraction | None:
    """The factor on lengths, for ``num`` notes in the time of ``numbase``."""
    count, in_time_of = integer(element, "num") or 0, integer(element, "numbase") or 0
    return Fraction(in_time_of, count) if count > 0 and in_time_of > 0 else None


def alteration_of(accidental: str, doubts: Doubts) -> float:
    """The semitones by which an accidental such as ``s`` or ``ff`` alters its note."""
    alteration = _ALTERATIONS.get(accidental, MICROTONES.get(accidental))
    if alteration is None:
        doubts.add(f"the accidental {accidental[:9]!r} is unknown, and was taken as a natural")
    return alteration or 0
