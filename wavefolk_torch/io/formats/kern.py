"""Humdrum **kern. Repeats are taken as written, ties make one note, and grace notes are dropped.

Each column of the text is a *spine*. A line holds interpretations, which start with ``*``, or bar
lines, or the notes that start together. The record comes from the ``!!!`` reference records.
"""

import re
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    GRACE_NOTES,
    MAX_PARTS,
    MAX_SCORE_NOTES,
    MODES,
    ORNAMENTS,
    SEMITONES,
    Note,
    Part,
    Score,
    key_name,
    sharps_of,
    too_many_notes,
)
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Sign

_DURATION = re.compile(r"([0-9]+)(?:%([0-9]+))?")
_PITCH = re.compile(r"[a-gA-G]+")
_TITLE = re.compile(r"^!!!OTL[^:\n]*:(.*)", re.MULTILINE)
_METRE = re.compile(r"(?:^|\t)\*M([0-9]{1,3}/[0-9]{1,3})\b", re.MULTILINE)
_KEY = re.compile(r"\*([A-Ga-g])([#-]?):([a-z]{3})?")
_DOUBLE_BAR = re.compile(r"==|[|!]{2}")
_SECTION = re.compile(r"\*>([^\[\]0-9]*)([0-9]{0,2})")
_MARKS = {GRACE_NOTES: re.compile("[qQ]"), ORNAMENTS: re.compile("[TtMmWwS$O]")}

# A code may be followed by a number, a sub-key and a language: !!!OTL2-sub@DE: …
_REFERENCE = re.compile(r"^!!!(?!!)([A-Za-z#_]{1,40})[^\s:]{0,40} ?:(.*)", re.MULTILINE)
_KERN_CODES = {
    "other_titles": "OTL OTA OTP XEN",
    "composer": "COM COA COS COL COC",
    "author": "LYR LIB",
    "arranger": "LAR",
    "singer": "MPN",
    "collector": "OCL",
    "transcriber": "ENC",
    "editor": "EED YOE PED",
    "place": "ARE OCY OPC MLC",
    "date": "ODT MDT MRD",
    "published": "PDT",
    "publisher": "PPR",
    "source": "SMS YOR",
    "book": "PTL OPR GTL GCO",
    "number": "ONM SCT",
    "genre": "AGN",
    "mode": "AMD",
    "language": "TXO TXL",
    "rights": "YEC YEM",
    "notes": "ONB RNB HAO",
}
_KERN_NAMES = {code: name for name, codes in _KERN_CODES.items() for code in codes.split()}
_NOT_OF_THE_TUNE = ("RDF", "VTS", "filter", "verovio")  # they tell programs how to read the file


class _KernNote(NamedTuple):
    duration: Fraction | None  # qn
    pitch: int | None  # None for a rest
    letter: str = ""


@dataclass
class _Spine:
    part: Part | None  # None for lyrics and other spines without notes
    time: Fraction = Fraction(0)
    voice: int = 1  # a spine that splits keeps its voice on the left
    has_words: bool = False
    section: str | None = None  # the latest label without a number, such as A
    ties: dict[int, int] = field(default_factory=dict)  # pitch to the open note's index


def read_kern(data: bytes) -> Score:
    """The score in a **kern file, with a part for each **kern spine."""
    text = decode(data)
    parts: list[Part] = []
    spines: list[_Spine] = []
    events, note_tokens = 0, set[str]()
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.strip()) or line.startswith("!"):
            continue
        tokens = [token.strip() for token in re.split("\t+", line)]
        try:
            if not spines:
                if parts or not line.startswith("**"):
                    raise DataError("more follows the score's end" if parts else "expected **kern")
                spines = [_Spine(None) for _ in tokens]
            if len(tokens) != len(spines):
                raise DataError(f"{len(tokens)} tab-separated fields for {len(spines)} spines")
            if line.startswith("*"):
                spines = _interpret(tokens, spines, parts)
            elif line.startswith("="):
                _end_bar(line, spines)
            else:
                _add_syllables(tokens, spines)
                events += sum(map(_add_chord, tokens, spines))
                note_tokens.update(t for t, spine in zip(tokens, spines, strict=True) if spine.part)
        except DataError as error:
            raise DataError(f"line {number}: {error}") from None
        if events > MAX_SCORE_NOTES:
            raise too_many_notes()
    if not parts:
        raise DataError("it has no **kern spine")
    for spine in spines:  # that no *- has ended
        _end_spine(spine)
    named, metre = _TITLE.search(text), _METRE.search(text)
    title = named[1].strip() if named else ""
    return Score(
        parts,
        title,
        metre[1] if metre else None,
        record=_record(text, title),
        left_out={name for name, mark in _MARKS.items() if any(map(mark.search, note_tokens))},
    )


def _interpret(tokens: list[str], spines: list[_Spine], parts: list[Part]) -> list[_Spine]:
    """The spines after a line of interpretations, which may open, split, join, swap or end them."""
    if len(swapped := [i for i, token in enumerate(tokens) if token == "*x"]) == 2:
        spines[swapped[0]], spines[swapped[1]] = spines[swapped[1]], spines[swapped[0]]
    after: list[_Spine] = []
    for token, previous, spine in zip(tokens, ["", *tokens], spines, strict=False):
        if token == "**kern":
            parts.append(Part(len(parts) + 1))
            spine.part = parts[-1]
        elif token in ("**text", "**silbe"):
            spine.has_words = True
        elif token.startswith('*I"') and spine.part:
            spine.part.name = token[3:]
        elif spine.part and not spine.part.note_count:
            spine.part.key = _read_key(token) or spine.part.key
        elif spine.part and (key := _read_key(token)):
            spine.part.signs.append(Sign(float(spine.time), "key", key))
        if spine.part and (metre := _METRE.match(token)):
            spine.part.signs.append(Sign(float(spine.time), "metre", metre[1]))
        if section := _SECTION.fullmatch(token):
            _begin_section(spine, *section.groups())
        if token == previous == "*v":  # it joins the spine on its left
            after[-1].time = max(after[-1].time, spine.time)
            after[-1].voice = min(after[-1].voice, spine.voice)
        elif token == "*-":
            _end_spine(spine)
        else:
            after.append(spine)
        if token == "*^":  # it splits in two
            voice = 1 + max(other.voice for other in [*spines, *after] if other.part is spine.part)
            after.append(replace(spine, voice=voice, ties={}))
        elif token == "*+":  # a new spine starts beside it
            after.append(_Spine(None, max(other.time for other in spines)))
    if max(len(after), len(parts)) > MAX_PARTS:
        raise DataError(f"more than {MAX_PARTS} spines")
    return after


def _end_bar(line: str, spines: list[_Spine]) -> None:
    ends_repeat, starts_repeat = ":|" in line or ":!" in line, "|:" in line or "!:" in line
    is_double = bool(_DOUBLE_BAR.search(line))
    for spine in spines:
        if spine.part:
            spine.part.end_bar(float(spine.time), ends_repeat, starts_repeat, is_double)


def _begin_section(spine: _Spine, label: str, number: str) -> None:
    """Take a section's label. After ``*>A``, ``*>A1`` and ``*>A2`` are its endings."""
    if not number:
        spine.section = label
    elif spine.part and label == spine.section:
        spine.part.signs.append(Sign(float(spine.time), "ending", number))


def _end_spine(spine: _Spine) -> None:
    if spine.part:
        spine.part.end = max(spine.part.end, float(spine.time))


def _read_key(token: str) -> str | None:
    """The key in a token such as ``*g:``, ``*d:dor`` or ``*k[f#]``, or else ``None``."""
    if token.startswith("*k["):
        return key_name(token.count("#") - token.count("-"))
    if not (found := _KEY.fullmatch(token)):
        return None
    plain = "major" if found[1].isupper() else "minor"
    mode = next((mode for mode in MODES if found[3] and mode.startswith(found[3])), plain)
    return key_name(sharps_of(found[1], found[2].replace("-", "b"), mode), mode)


def _add_syllables(tokens: list[str], spines: list[_Spine]) -> None:
    """Give each syllable on a line to the nearest spine of notes on its left."""
    singer = None
    for token, spine in zip(tokens, spines, strict=True):
        singer = spine if spine.part else singer
        if spine.has_words and token != "." and singer and singer.part:
            singer.part.syllables.append(float(singer.time))


def _add_chord(chord: str, spine: _Spine) -> int:
    """Add a note, chord or rest to its spine. Returns how many of them it held."""
    if spine.part is None or chord == ".":
        return 0
    if len(texts := chord.split()) > 128:
        raise DataError("a chord has more than 128 notes")
    voice = spine.part.voice(spine.voice)
    notes = voice.notes
    advance = None  # the duration of the chord's first note, by which the spine moves on
    for text in texts:
        if "q" in text or "Q" in text:
            continue
        duration, pitch, letter = _read_token(text)
        if (duration := duration or advance) is None:
            raise DataError(f"{text!r} has no duration")
        advance = advance or duration
        if pitch is not None:
            note = Note(float(spine.time), float(duration), pitch, letter=letter)
            _add_note(text, note, spine, notes)
        elif "yy" not in text:  # which hides it
            voice.rests.append(float(spine.time))
    if "}" in chord and notes:
        notes[-1] = notes[-1]._replace(ends_phrase=True)
    spine.time += advance or 0
    if spine.time > MAX_QUARTER_NOTES:
        raise DataError(f"it lasts longer than the limit of {MAX_QUARTER_NOTES:,} quarter notes")
    if spine.time.denominator > 2**40:
        raise DataError("its note values have no common measure")
    return len(texts)


def _add_note(text: str, note: Note, spine: _Spine, notes: list[Note]) -> None:
    """Add a note, or prolong a tied one: ``[`` opens a tie, ``_`` goes on and ``]`` ends it."""
    index = spine.ties.pop(note.pitch, None)
    if index is not None and ("]" in text or "_" in text) and _ends_at(notes[index], spine.time):
        notes[index] = notes[index]._replace(duration=notes[index].duration + note.duration)
    else:
        index = len(notes)
        notes.append(note)
    if "[" in text or "_" in text:
        spine.ties[note.pitch] = index


def _ends_at(note: Note, time: Fraction) -> bool:
    return abs(note.onset + note.duration - time) < 1e-6


@lru_cache(maxsize=4096)
def _read_token(text: str) -> _KernNote:
    letters, values = _PITCH.findall(text), _DURATION.findall(text)
    is_note = len(letters) == 1 and len(set(letters[0])) == 1
    if len(text) > 64 or len(values) > 1 or not (is_note or "r" in text):
        raise DataError(f"{text[:20]!r} is not a note or a rest")
    duration = _duration(text.count("."), *values[0]) if values else None
    if "r" in text:
        return _KernNote(duration, None)
    name = letters[0]
    octave = 4 + len(name) if name.islower() else 5 - len(name)
    accidental = text.count("#") - text.count("-")
    letter = name[0].upper()
    return _KernNote(duration, 12 * octave + SEMITONES[letter] + accidental, letter)


def _duration(dots: int, divisor: str, multiple: str) -> Fraction:
    """The length in qn of a value such as ``4``, ``3%2`` or ``0``, which is a breve."""
    if int(multiple or 1) == 0:
        raise DataError(f"{divisor}%{multiple} is not a duration")
    wholes = Fraction(int(multiple or 1), int(divisor)) if int(divisor) else 2 ** len(divisor)
    return 4 * wholes * (2 - Fraction(1, 2**dots))


def _record(text: str, title: str) -> dict[str, str]:
    """The tune's record. A code for which it has no name keeps its own, in lower case."""
    return record_of(
        (_KERN_NAMES.get(code, code), value)
        for code, value in _REFERENCE.findall(text)
        if code not in _NOT_OF_THE_TUNE and (code, value.strip()) != ("OTL", title)
    )
