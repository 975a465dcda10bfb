"""A melody from notes that someone typed: ABC, note names, Volpiano or Plaine & Easie.

``parse_notes`` tells the notation by its look, and hands the text to that format's reader. Note
names (English, German, Dutch or solfège) have no file format, so they are read here. The hard parts
come last: telling names from ABC, and finding the octaves that names leave open.
"""

import heapq
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.formats import plaine_easie
from wavefolk_torch.io.formats.abc import read_abc
from wavefolk_torch.io.formats.abc.music import Tune, first_stray
from wavefolk_torch.io.formats.volpiano import CLEF, read_volpiano
from wavefolk_torch.io.score import SEMITONES, Note, Part, Score
from wavefolk_torch.io.voices.parts import Choice, melody_of
from wavefolk_torch.io.writing.spelling import names_of
from wavefolk_torch.melody import Melody

Notation = Literal["names", "abc", "abc tune", "volpiano", "incipit"]

_MODE = r"(?i:m|maj(?:or)?|min(?:or)?|(?:ion|dor|phr|lyd|mix|aeo|loc)[a-z]*|dur|moll)"
_FIELD = re.compile(r"\s*([A-Zw]):(.*)")
_LEADING_FIELD = re.compile(rf"\s*([KLM]): ?(\S+(?: (?:flat|sharp)\b)?(?: {_MODE}(?!\S))?)")
_KEY_WORDS = {" flat": "b", " sharp": "#", "moll": "minor", "dur": "major"}
# An incipit's notes alone begin with an octave or a length, which in ABC follow a note.
_INCIPIT = re.compile(
    r"\s*(?:[$@]|[{(=]?(?:['\u2018\u2019,]|(?<!\()[0-9]+\.*[-{('\u2019,xbn]*[A-G/]))"
)
_MAX_SIGNS = 20_000
_SHOWN = 32  # notes

# Note names.
_WORD = re.compile(r"[^\s,;|\-\u2013\u2014]+")

_SOLFEGE = {  # in semitones above do
    **{"do": 0, "ut": 0, "re": 2, "mi": 4, "fa": 5, "sol": 7, "so": 7, "la": 9, "si": 11, "ti": 11},
    **{"doh": 0, "ray": 2, "fah": 5, "soh": 7, "lah": 9, "di": 1, "ri": 3, "fi": 6, "li": 10},
}
_ENDINGS = {"is": 1, "isis": 2, "es": -1, "eses": -2, "s": -1, "ses": -2}  # as in fis and bes
_NAME = re.compile(
    rf"(?:(?P<syllable>(?i:{'|'.join(_SOLFEGE)}))"
    r"|(?P<letter>[A-Ha-hRr])(?P<ending>(?i:isis|is|eses|es|(?<=[ae])s(?:es)?))?)"
    r"(?P<sign>##?|bb?|[♯♭]|)(?P<octave>[0-9]?)"
    r"(?::(?P<length>[0-9]{0,3}\.?[0-9]{1,4})(?:/(?P<divisor>[1-9][0-9]?))?)?"
)

# How rare an interval of 0 to 12 semitones is in tunes, as a rounded negative log of its share.
_RARITY = (1.6, 2.0, 1.0, 2.4, 2.9, 2.8, 6.5, 4.0, 5.3, 4.7, 6.0, 8.0, 5.3)
# A tune also stays near its middle. This is paid for each squared semitone away from the mean.
_STRAYING = 0.02
_BEAM = 32  # lines that are followed
_MOST = 7  # other readings
_FAR_BEHIND = 8.0  # the extra cost at which a reading is no longer likely
_LONGEST = 200  # notes; so many find their tune in any octaves


def parse_notes(text: str, id: str = "notes") -> Melody:
    """A melody from ABC, such as ``K:G GABc d2dB``, or from note names, such as ``G A Bb C D``.

    A name may have an octave and a length in quarter notes: ``F#4:1.5``. Without an octave it is
    the nearest to the note before. ``r`` is a rest. Solfège, German and Dutch names, Volpiano and
    Plaine & Easie are read too. The melody's ``remark`` says what was understood.

    Examples:
        >>> parse_notes("G A Bb C D").pitch.tolist()
        [67, 69, 70, 72, 74]
    """
    try:
        if len(text) > _MAX_SIGNS:
            raise DataError(f"there are more than {_MAX_SIGNS:,} signs")
        score, system = _read(re.sub("\r\n?", "\n", text))
        melody = melody_of(id, score, Choice())
    except DataError as error:
        raise DataError(f"{id}: {error}") from None
    return melody.replace(
        remark="; ".join(filter(None, [_understood(melody, system), melody.remark]))
    )


def likely_readings(text: str, id: str = "notes") -> list[Melody]:
    """What ``parse_notes`` gives, and then the same notes in other likely octaves.

    A name without an octave leaves open whether a leap goes up or down. Text that gives its
    octaves, as ABC does, has one reading.

    Examples:
        >>> [melody.pitch.tolist() for melody in likely_readings("C C G G A A G")[:2]]
        [[60, 60, 55, 55, 57, 57, 55], [60, 60, 67, 67, 69, 69, 67]]
    """
    plain = parse_notes(text, id)
    if notation_of(text) != "names":
        return [plain]
    names, system = _meanings(_names_in(text))
    is_open = [name.octave is None for name in names if name.semitones is not None]
    others = [plain.replace(pitch=line) for line in _other_octaves(plain.pitch.tolist(), is_open)]
    return [plain, *(other.replace(remark=_understood(other, system)) for other in others)]


def notation_of(text: str) -> Notation:
    """What the text is written in, going by its look."""
    if CLEF.match(text) and "--" in text:
        return "volpiano"
    if re.match(plaine_easie.SIGN, text) or _INCIPIT.match(text):
        return "incipit"
    if re.search(r"^\s*X:", text, re.MULTILINE) and re.search(r"[\r\n]\s*K:", text):
        return "abc tune"
    return "names" if _are_names(text) else "abc"


def _read(text: str) -> tuple[Score, str]:
    """The notes, and what to call their notation in a message."""
    match notation_of(text):
        case "volpiano":
            return next(read_volpiano(text.encode(errors="replace"))).read(), "Volpiano"
        case "incipit":
            return plaine_easie.read_incipit(text), "Plaine & Easie"
        case "abc tune":
            return next(read_abc(text.encode(errors="replace"))).read(), "an ABC tune"
        case "names":
            return _from_names(text)
        case "abc":
            return _from_abc(text), "ABC"


def note_names(melody: Melody) -> str:
    """The names of the melody's first notes, such as ``G4 A4 Bb4 and 12 more``."""
    names = [str(name) for name in names_of(melody)[:_SHOWN]]
    rest = f" and {len(melody) - _SHOWN:,} more" if len(melody) > _SHOWN else ""
    return " ".join(names) + rest


def _understood(melody: Melody, system: str) -> str:
    return f"read as {system}: {note_names(melody)}"


def _from_abc(text: str) -> Score:
    """Read ABC without a tune's header. Unlike in a file, a sign that is not ABC is an error."""
    tune, start = Tune([]), 0
    tune.read(0, "K", "C")
    for line in text.split("\n"):
        place = 0
        whole = _FIELD.match(line) if "\n" in text.strip() else None
        while found := whole or _LEADING_FIELD.match(line, place):
            if found[1] == "K" and not re.match("(?i)[A-H]|none", found[2].strip()):
                raise _unreadable(text, start + found.start(2), start + found.end(2), "a key")
            value = found[2].strip()
            for word, meaning in _KEY_WORDS.items() if found[1] == "K" else ():
                value = value.replace(word, meaning)
            tune.read(0, found[1], value)
            place, whole = found.end(), None
        if (stray := first_stray(line, place)) is not None:
            raise _unreadable(text, start + stray, start + stray + 1, "ABC or a note name")
        tune.read(0, "", line[place:])
        start += len(line) + 1
    return replace(tune.score(), remarks=[])


def _unreadable(text: str, start: int, stop: int, expected: str) -> DataError:
    shown = f"{text[max(start - 20, 0) : start]}>>{text[start:stop][:20]}<<{text[stop : stop + 10]}"
    return DataError(
        f"{text[start:stop][:20]!r} at character {start + 1} is not {expected}: {shown}"
    )


# Note names.


class _NamedNote(NamedTuple):
    semitones: int | None  # above C, or None for a rest
    octave: int | None
    length: float  # qn


def _from_names(text: str) -> tuple[Score, str]:
    """Read note names. One without an octave is the nearest to the note before, or to F#4."""
    names, system = _meanings(words := _names_in(text))
    time, part = 0.0, Part(1)
    for (semitones, octave, length), letter in zip(names, _letters_of(words), strict=True):
        if semitones is not None:
            near = part.notes[-1].pitch if part.notes else 66
            nearest = near + (semitones - near + 6) % 12 - 6
            pitch = nearest if octave is None else semitones + 12 * octave + 12
            part.notes.append(Note(time, length, pitch, letter=letter))
        time += length
    return Score([part]), system


def _names_in(text: str) -> list[re.Match[str]]:
    found = []
    for word in _WORD.finditer(text):
        if not (name := _parse_name(word[0])) or not float(name["length"] or 1):
            raise _unreadable(text, *word.span(), "a note name, such as F#, Bb4, sol or C:0.5")
        found.append(name)
    return found


def _parse_name(word: str) -> re.Match[str] | None:
    plain = "".join(c for c in unicodedata.normalize("NFD", word) if not unicodedata.combining(c))
    return _NAME.fullmatch(plain)


def _letters_of(names: list[re.Match[str]]) -> list[str]:
    """The letter that spells each name, ``A`` to ``G``, or nothing for a rest or for solfège."""
    letters = ((name["letter"] or "").upper().replace("H", "B") for name in names)
    return [letter if letter in SEMITONES else "" for letter in letters]


def _meanings(names: list[re.Match[str]]) -> tuple[list[_NamedNote], str]:
    """What the names stand for, and what to call their system."""
    spelt = {
        (n["syllable"] or n["letter"] + (n["ending"] or "") + n["sign"]).lower() for n in names
    }
    is_german = any(name["letter"] in ("H", "h") for name in names)
    has_endings = any(name["ending"] for name in names)
    has_flats = any(_ENDINGS.get((name["ending"] or "").lower(), 0) < 0 for name in names)
    if "b" in spelt and has_flats and not is_german and "bes" not in spelt:
        raise DataError(
            "b is B flat in German, and B natural in Dutch: write bes or bb for the flat, or h"
        )
    notes = []
    for name in names:
        if syllable := (name["syllable"] or "").lower():
            # Where the seventh degree is ti, si is a sharpened sol.
            semitones = 8 if syllable == "si" and "ti" in spelt else _SOLFEGE[syllable]
        else:
            letter, ending = name["letter"].upper(), (name["ending"] or "").lower()
            semitones = SEMITONES.get(letter.replace("H", "B"), 0) + _ENDINGS.get(ending, 0)
            semitones -= is_german and letter == "B" and not (ending or name["sign"])
        semitones += sum(1 if sign in "#♯" else -1 for sign in name["sign"])
        octave = int(name["octave"]) if name["octave"] else None
        length = float(name["length"] or 1) / int(name["divisor"] or 1)
        notes.append(
            _NamedNote(None if name["letter"] in ("R", "r") else semitones, octave, length)
        )
    if any(name["syllable"] for name in names):
        return notes, "solfège, with do as C"
    if is_german:
        return notes, "German note names"
    return notes, "Dutch note names" if has_endings else "note names"


# Telling names from ABC. Many words, such as G2, Eb and fa, could be either.


def _are_names(text: str) -> bool:
    """Whether the text is note names rather than ABC."""
    words = _WORD.findall(text)
    names = [found for found in map(_parse_name, words) if found]
    notes = [found for found in names if found["letter"] not in ("R", "r")]
    if any(found["sign"] not in ("", "b", "bb") or found["length"] for found in notes):
        return True
    if not notes or 4 * len(names) < 3 * len(words) or re.search(r"[\^_=/>]|K:", text):
        return False
    if any(_is_no_abc(found) for found in notes):
        return True
    if "'" in text or any(found["syllable"] for found in notes):
        return False
    if _lack_a_few_octaves(notes):
        return True
    octaves = sorted({int(found["octave"] or -9) for found in notes})
    if octaves != [-9] and not (octaves[0] >= 2 and octaves[-1] - octaves[0] < len(octaves)):
        return False  # the digits are no neighbouring octaves, so they are ABC's lengths
    if "-" in text:
        return _has_no_ties(text, words)
    if len({found["letter"].isupper() for found in notes}) > 1:  # in ABC, that gives the octave
        return len(names) == len(words) and any(n["sign"] and n["letter"].isupper() for n in notes)
    if 0 < text.count(",") < len(words) - 1 and octaves == [-9] and words[0][0].isupper():
        return _commas_part_phrases(text)
    return True


def _is_no_abc(name: re.Match[str]) -> bool:
    """Whether the name cannot be ABC, as ``fis``, ``h`` and ``sol`` cannot, but ``fa`` can."""
    return (
        bool(name["ending"])
        or name["letter"] in ("H", "h")
        or (name["syllable"] or "fa").lower() != "fa"
    )


def _lack_a_few_octaves(notes: list[re.Match[str]]) -> bool:
    """Whether most names have an octave, as in ``G4 G4 D5 D5 E E5``.

    Those digits would be most unusual lengths in ABC.
    """
    digits = [int(note["octave"]) for note in notes if note["octave"]]
    if len(digits) == len(notes) or not set(digits) <= {3, 4, 5, 6}:
        return False
    is_one_case = len({note["letter"].isupper() for note in notes}) == 1
    are_neighbours = bool(digits) and max(digits) - min(digits) < len(set(digits))
    most_have_one = len(notes) >= 5 and 4 * len(digits) >= 3 * len(notes)
    return {4, 5} <= set(digits) or (is_one_case and are_neighbours and most_have_one)


def _has_no_ties(text: str, words: list[str]) -> bool:
    """Whether hyphens only part the notes. A tie joins two of one note, and not all the notes."""
    joined = re.findall(r"(?=(?<![^\s,;|-])([^\s,;|-]+) ?-+ ?([^\s,;|-]+))", text)
    return any(a != b for a, b in joined) or 2 * len(joined) >= len(words)


def _commas_part_phrases(text: str) -> bool:
    """Whether commas part phrases, rather than put notes an octave down as they do in ABC."""
    notes = [
        (SEMITONES[letter], bool(comma)) for letter, comma in re.findall(r"([A-G])b?(,?)", text)
    ]
    plain, lowered = (
        [pitch - 12 * (comma and down) for pitch, comma in notes] for down in (False, True)
    )
    plain_leaps, leaps = ([abs(a - b) for a, b in pairwise(line)] for line in (plain, lowered))
    if sum(leaps) <= sum(plain_leaps) or max(leaps) <= 7:
        return False
    if all(max(leaps[max(i - 1, 0) : i + 1]) > 9 for i, (_, comma) in enumerate(notes) if comma):
        return True
    raise DataError(
        "its commas may part phrases, or lower notes by an octave as in ABC: "
        "leave them out, or begin with K:C if it is ABC"
    )


# The octaves that someone may have meant, who named notes without them.


class _OctaveChoice(NamedTuple):
    """The notes so far, each in one octave, and the summed rarity of their intervals."""

    rarity: float
    pitches: tuple[int, ...]
    total: int  # of the pitches
    squares: int  # the sum of their squares

    def cost(self) -> float:
        squared_distances = self.squares - self.total * self.total / len(self.pitches)
        return self.rarity + _STRAYING * squared_distances


def _other_octaves(pitches: Sequence[int], is_open: Sequence[bool]) -> list[list[int]]:
    """Likely lines other than ``pitches``, likeliest first, by a beam search.

    Each note that ``is_open`` may stand in any octave, at most an octave from the note before.
    """
    if not any(is_open[1:]) or len(pitches) > _LONGEST:
        return []
    lines = [_OctaveChoice(0.0, (pitches[0],), pitches[0], pitches[0] ** 2)]
    for pitch, may_move in zip(pitches[1:], is_open[1:], strict=True):
        longer = [
            _continued(line, choice)
            for line in lines
            for choice in (_within_an_octave(pitch, line.pitches[-1]) if may_move else [pitch])
        ]
        lines = heapq.nsmallest(_BEAM, longer, key=_OctaveChoice.cost)
    likely = [list(line.pitches) for line in lines if line.cost() < lines[0].cost() + _FAR_BEHIND]
    return [line for line in likely if line != list(pitches)][:_MOST]


def _within_an_octave(pitch: int, before: int) -> range:
    lowest = max(before - 12, 0)
    return range(lowest + (pitch - lowest) % 12, min(before + 13, 128), 12)


def _continued(line: _OctaveChoice, pitch: int) -> _OctaveChoice:
    rarity, pitches, total, squares = line
    rarity += _RARITY[min(abs(pitch - pitches[-1]), 12)]
    return _OctaveChoice(rarity, (*pitches, pitch), total + pitch, squares + pitch * pitch)
