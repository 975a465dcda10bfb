"""The values of ABC's fields.

K:, V:, M: and L: bear on the notes, and set a ``VoiceSettings``. The fields of text make the tune's
record, and ``io/writing/abc.py`` writes them by the same rules.
"""

import html
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from wavefolk_torch.io.directions import MAX_PLAYED_SECTIONS
from wavefolk_torch.io.formats.notation import Signature, signature_of
from wavefolk_torch.io.records import field_name, record_of
from wavefolk_torch.io.score import MODES, SEMITONES, TICKS, key_name, sharps_of

# A microtone is a sharp or a flat with a fraction of a semitone, as in _3/4B or ^/c.
ACCIDENTAL = r"[\^_][0-9]{0,3}/[0-9]{0,3}|\^\^?|__?|="
_PITCH = rf"(?:{ACCIDENTAL})?[A-Ga-g][,']{{0,6}}"

_LONGEST_TEXT = 12_000  # characters: a record's longest value, with each one spelt out
_COMMENT = r"(?<![\\0-9])%.*"
_COMMENT_AFTER_URL = r"(?<!\S)%.*"  # in an address, %20 is a space
_PROPERTIES = "clef|middle|transpose|octave|sound|shift|score|instrument|stafflines"
_KEY = re.compile(
    r"(H[Pp]|none)\b|([A-G]|[a-g](?![a-z]{2})|[a-g](?=m[ai]|dor))"
    rf"([#b♯♭]?) ?((?!(?:{_PROPERTIES}|t) ?=)[A-Za-z]*)"
)
_KEY_ACCIDENTAL = re.compile(rf"({ACCIDENTAL})([A-Ga-g])(?![a-z])")
_PROPERTY = re.compile(
    rf'(?:(?:{_PROPERTIES}) ?= ?|(?<![\^_=/0-9])\b[a-z]{{1,12}}=)(?:"[^"]*"|\S*)'
)
_INTERVAL = re.compile(rf"\b(sound|shift) ?= ?({_PITCH})({_PITCH})")
_INSTRUMENT = re.compile(rf"\binstrument ?= ?({_PITCH})(?:/({_PITCH}))?")
_CLEF = re.compile(
    r"\b(?:clef ?= ?[A-Za-z]{1,9}|treble|bass|alto|tenor|baritone|perc)[1-5]?([+-]8|[+-]15)?"
)
_SHIFT = re.compile(r"\b(transpose|t|octave) ?= ?([+-]?[0-9]{1,3})")
_NAME = re.compile(r'\b(?:name|nm) ?= ?(?:"([^"]*)"|(\S+))')
_FRACTION = re.compile(r"\(?([0-9]{1,3}(?:\+[0-9]{1,3}){0,12})\)? ?/ ?([0-9]{1,4})")
_REPEATED_PARTS = re.compile(r"\(([A-Z]*)\)([0-9]*)|([A-Z])([0-9]+)")
_ESCAPE = re.compile(
    r"""\\u([0-9a-fA-F]{4})|\\([`'^~"cuvHo])\{?([A-Za-z])\}?|\\(ss|ae|AE|oe|OE|aa|AA|/o|/O|[\\%&])"""
)
_MARKS = dict(
    zip("`'^~\"cuvHo", "\u0300\u0301\u0302\u0303\u0308\u0327\u0306\u030c\u030b\u030a", strict=True)
)
_LIGATURES = dict(
    zip(("ss", "ae", "AE", "oe", "OE", "aa", "AA", "/o", "/O"), "ßæÆœŒåÅøØ", strict=True)
)

# The record's name for each of ABC's letters.
FIELDS = {
    "T": "other_titles",
    "C": "composer",
    "O": "place",
    "A": "place",
    "S": "source",
    "B": "book",
    "D": "discography",
    "F": "url",
    "G": "group",
    "H": "history",
    "R": "rhythm",
    "Z": "transcriber",
    "N": "notes",
}
# Marks a tune that we wrote. Its first N: is the melody's id, and its G: is the family.
OUR_MARK = "%%abc-creator wavefolk"

_NAMED_NOTE = re.compile(r"([^\s:]+): (.+)")

Texts = dict[str, list[str]]  # the lines of each field, by its letter


@dataclass
class VoiceSettings:
    """How letters become pitches and times. The header sets it, and each voice changes its own."""

    signature: Signature = field(default_factory=dict)
    key: tuple[int, str] | None = None  # sharps and mode
    metre: tuple[int, int] | None = None
    unit: float | None = None  # the length of a note without a number, in ticks
    clef: int = 0  # semitones, as are the next five
    octave: int = 0
    transpose: int = 0
    midi_transpose: int = 0
    sound_interval: int = 0  # of sound=, or of instrument=
    shift_interval: int = 0
    accidental_reach: str = "pitch"  # how far one reaches in its bar: not, octave or pitch
    is_drums: bool = False
    name: str = ""

    @property
    def shift(self) -> int:
        """By how many semitones the voice sounds higher than it is written."""
        by_intervals = self.sound_interval + self.shift_interval
        return self.clef + self.octave + self.transpose + self.midi_transpose + by_intervals

    @property
    def key_name(self) -> str | None:
        return key_name(*self.key, self.shift) if self.key else None

    @property
    def bar_length(self) -> float:
        """The length of a bar in ticks. Without a metre it is a whole note."""
        return 4 * TICKS * self.metre[0] / self.metre[1] if self.metre else 4 * TICKS

    def set_key(self, value: str) -> bool:
        """Take a K: field, such as ``D mix =c clef=bass``. Returns whether it was understood."""
        is_understood = self.set_voice(value) or not value
        if found := _KEY.match(value):
            is_understood = self._set_tonic_and_mode(*found.groups(""))
            is_explicit = re.search(r"\bexp\b", value)  # only the listed accidentals hold
            self.signature = signature_of(self.key[0] if self.key and not is_explicit else 0)
            value = value[found.end() :] if is_understood else value
        for sign, letter in _KEY_ACCIDENTAL.findall(_PROPERTY.sub("", value)):
            self.signature = self.signature | {letter.upper(): alteration_of(sign)}
            is_understood = True
        return is_understood

    def _set_tonic_and_mode(self, special: str, letter: str, accidental: str, word: str) -> bool:
        """Set the key from the groups of ``_KEY``. Returns whether the mode's word is known."""
        if special:  # no key, or that of the Highland pipes
            self.key = None if special == "none" else (2, "mixolydian")
            return True
        word = word.lower()
        modes = (mode for mode in MODES if len(word) > 2 and mode.startswith(word[:3]))
        mode = "minor" if word == "m" else next(modes, "major")
        self.key = sharps_of(letter, accidental.replace("♯", "#").replace("♭", "b"), mode), mode
        return mode != "major" or word[:3] in ("", "maj", "exp") or bool(_CLEF.match(word))

    def set_voice(self, value: str) -> bool:
        """Take the name, clef and shifts of a V: or K: field. Returns whether pitches are set."""
        if name := _NAME.search(value):
            self.name = name[1] or name[2] or ""
        value = re.sub(r'"[^"]*"', "", value)
        if clef := _CLEF.search(value):
            self.is_drums = bool(re.search("perc|drum", clef[0]))
            self.clef = {"+8": 12, "-8": -12, "+15": 24, "-15": -24}.get(clef[1], 0)
        for kind, amount in (shifts := _SHIFT.findall(value)):
            if kind == "octave":
                self.octave = 12 * int(amount)
            else:
                self.transpose = int(amount)
        intervals = {
            kind: _pitch_of(to) - _pitch_of(start) for kind, start, to in _INTERVAL.findall(value)
        }
        if instrument := _INSTRUMENT.search(value):  # it names what a c in the code sounds as
            intervals["sound"] = _pitch_of(instrument[2] or instrument[1]) - _pitch_of("c")
        self.sound_interval = intervals.get("sound", self.sound_interval)
        self.shift_interval = intervals.get("shift", self.shift_interval)
        return bool(clef or shifts or intervals)

    def set_metre(self, value: str) -> bool:
        """Take an M: field. Returns whether it was understood."""
        if value.startswith("C"):
            self.metre = (2, 2) if value.startswith("C|") else (4, 4)
        else:
            self.metre = _fraction(value)
        return bool(self.metre) or value.lower() in ("", "none", "free")

    def set_unit(self, value: str) -> bool:
        """Take an L: field. Returns whether it was understood."""
        if fraction := _fraction(value if "/" in value else f"{value}/1"):
            self.unit = 4 * TICKS * fraction[0] / fraction[1]
        return bool(fraction)

    def obey(self, directive: str) -> None:
        """Take a directive such as ``MIDI transpose -2`` or ``propagate-accidentals not``."""
        *words, value = directive.split()[:3]
        command = words[-1] if words else ""
        amount = int(value) if re.fullmatch(r"[+-]?[0-9]{1,3}", value) else 0
        if command in ("sound", "shift"):
            self.set_voice(f"{command}={value}")
        elif command == "channel":
            self.is_drums = amount == 10
        elif command == "transpose":
            self.midi_transpose = amount
        elif command == "rtranspose":
            self.midi_transpose += amount
        elif value in ("not", "octave", "pitch"):
            self.accidental_reach = value


def alteration_of(accidental: str) -> float:
    """The semitones by which an accidental such as ``^``, ``__`` or ``_3/4`` alters its note."""
    direction = accidental.count("^") - accidental.count("_")
    top, is_fraction, bottom = accidental[1:].partition("/")
    return direction * int(top or 1) / (int(bottom or 2) or 1) if is_fraction else direction


def natural_of(letter: str, octaves: str) -> int:
    """The pitch of a letter without an accidental. ``octaves`` are its commas and apostrophes."""
    octave = 5 + letter.islower() + len(octaves) - 2 * octaves.count(",")
    return 12 * octave + SEMITONES[letter.upper()]


def _pitch_of(note: str) -> int:
    accidental, letter, octaves = re.split("([A-Ga-g])", note)
    return natural_of(letter, octaves) + int(alteration_of(accidental))


def order_in(value: str) -> list[str]:
    """The sections as a P: field such as ``A(BC)2.A`` lists them, or none if it is only words."""
    order = re.sub(r"^(?:[Pp]lay|[Oo]rder)\b:?|[\s.,]", "", value)
    if not re.fullmatch(r"[A-Z(][A-Z()0-9]*", order):
        return []

    def repeated(found: re.Match[str]) -> str:
        times = min(int(found[2] or found[4] or 1), MAX_PLAYED_SECTIONS + 1)
        return ((found[1] or found[3] or "") * times)[: MAX_PLAYED_SECTIONS + 1]

    count = 1
    while count:  # from the innermost parentheses outwards
        order, count = _REPEATED_PARTS.subn(repeated, order)
    return list(order) if order.isalpha() else []


def _fraction(value: str) -> tuple[int, int] | None:
    """The two numbers of a fraction such as ``6/8`` or ``(2+3)/8``, unless one is 0."""
    found = _FRACTION.match(value)
    top, bottom = (sum(map(int, found[1].split("+"))), int(found[2])) if found else (0, 0)
    return (top, bottom) if top and bottom else None


def plain_text(value: str) -> str:
    """A field without its comment, and with the letters that ABC spells out, such as ``\\'e``."""

    def letter(found: re.Match[str]) -> str:
        code, mark, base, name = found.groups()
        if code:
            return chr(int(code, 16)).encode(errors="replace").decode()
        return base + _MARKS[mark] if mark else _LIGATURES.get(name, name)

    value = value[:_LONGEST_TEXT]
    if value.isascii() and not re.search(r"[%&\\]", value):
        return value.strip()
    value = re.sub(_COMMENT_AFTER_URL if "://" in value else _COMMENT, "", value).strip()
    value = re.sub(r"&#?\w{1,8};", lambda found: html.unescape(found[0]), value)
    return unicodedata.normalize("NFC", _ESCAPE.sub(letter, value))


def texts_of(lines: Iterable[tuple[str, str]]) -> Texts:
    """The fields of text among lines, which each come as a letter and a text.

    A ``+:`` line continues the field before it.
    """
    texts: Texts = {}
    latest: list[str] = []
    for letter, text in lines:
        if letter == "+" and latest:
            latest[-1] = f"{latest[-1][:4000]} {plain_text(text)}"
        elif letter in FIELDS:
            latest = texts.setdefault(letter, [])
            latest.append(plain_text(text))
        else:
            latest = []
    return texts


def record_from(own: Texts, defaults: Mapping[str, Sequence[str]], is_ours: bool) -> dict[str, str]:
    """A tune's record. Each field of its own takes the place of that in the book's header.

    The first title is left out, since it is the melody's title.
    """
    texts = {**defaults, **own, "T": [title for title in own.get("T", ()) if title][1:]}
    if is_ours:
        texts |= {"N": texts.get("N", [])[1:], "G": []}
    return record_of(
        (letter == "N" and named_note(text)) or (name, text)
        for letter, name in FIELDS.items()
        for text in texts.get(letter, ())
    )


def named_note(text: str) -> tuple[str, str] | None:
    """The name and value of a note such as ``N:singer: …``, or ``None`` for a plain note.

    It gives a field for which ABC has no letter. The name is in lower case.
    """
    found = _NAMED_NOTE.fullmatch(text)
    return (found[1], found[2]) if found and found[1] == field_name(found[1]) else None
