"""Volpiano, the letters in which chant is typed. It has no rhythm, so each note lasts a quarter."""

import re
from collections.abc import Iterator
from functools import partial

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.score import (
    MAX_SCORE_NOTES,
    SEMITONES,
    Entry,
    Excerpt,
    Note,
    Part,
    Score,
    too_many_notes,
)

_WHITE_KEYS = [pitch for pitch in range(128) if pitch % 12 in (0, 2, 4, 5, 7, 9, 11)]
_LETTERS = {semitones: letter for letter, semitones in SEMITONES.items()}
# Letters are places on the staff. The lowest is F3 under the treble clef, A1 under the bass.
_PLACES = {letter: place for place, letter in enumerate("89abcdefghjklmnopqrs")} | {"(": 0, ")": 1}
_CLEFS = {"1": _WHITE_KEYS.index(53), "2": _WHITE_KEYS.index(33)}
_FLATS = {"y": "b", "w": "e", "i": "j", "x": "m", "z": "q"}  # the place that each stands on
_BAR_LINES, _SILENT = "345", "67- \t{}[].,"

CLEF = re.compile(r"\s*-*[12]-")


def read_volpiano(data: bytes) -> Iterator[Entry]:
    """One entry for each chant. A line that starts with a clef starts a chant."""
    chants: list[list[tuple[int, str]]] = []
    titles: dict[int, str] = {}
    for number, line in enumerate(decode(data).split("\n"), 1):
        if CLEF.match(line) or _goes_on(line):
            if not chants or CLEF.match(line):
                chants.append([])
            chants[-1].append((number, line))
        elif line.strip() and chants:
            titles.setdefault(len(chants), " ".join(line.replace("-", "").split())[:200])
    if not chants:
        raise DataError("it has no notes: no line starts with a clef, such as 1---")
    for count, lines in enumerate(chants, 1):
        yield Entry(str(count), partial(read_chant, lines, titles.get(count, "")))


def _goes_on(line: str) -> bool:
    """Whether a line is more of the staff, and not the words, which may have hyphens too."""
    is_spaced = "--" in line or ("-" in line and line.strip()[-1] in "34567")
    return is_spaced and not re.search(r"[tuvTUV]|[a-z] [a-z]|^\s*[A-Z][a-z]?-+[a-z]{3}", line)


def read_chant(lines: list[tuple[int, str]], title: str = "") -> Score:
    """The score of a chant, from its lines with their numbers. A flat holds until its natural."""
    part = Part(1)
    score = Score([part], title)
    flattened: set[int] = set()  # pitch classes
    lowest = _CLEFS["1"]  # the index of the lowest place among the white keys
    score.excerpt = Excerpt("".join(f"{line}\n" for _, line in lines), ".volpiano")
    for number, line in lines:
        for sign in line:
            letter = sign.lower()
            if (place := _PLACES.get(letter)) is not None:
                if len(part.notes) >= MAX_SCORE_NOTES:
                    raise too_many_notes()
                white = _WHITE_KEYS[lowest + place]
                pitch = white - (white % 12 in flattened)
                part.notes.append(Note(len(part.notes), 1, pitch, letter=_LETTERS[white % 12]))
            elif letter in _FLATS:
                pitch = _WHITE_KEYS[lowest + _PLACES[_FLATS[letter]]]
                if sign == letter:
                    flattened.add(pitch % 12)
                else:  # its capital is the natural sign
                    flattened.discard(pitch % 12)
            elif sign in _CLEFS:
                lowest = _CLEFS[sign]
            elif sign in _BAR_LINES:
                part.end_bar(len(part.notes), is_double=sign != "3")
            elif sign not in _SILENT and not score.remarks:
                score.remarks.append(f"line {number}: passed over {sign!r}")
    return score
