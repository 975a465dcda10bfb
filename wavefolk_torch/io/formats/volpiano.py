"""Volpiano, the letters in which chant is typed. It has no rhythm, so each note lasts a quarter."""

import re
from collections.abc import Iterator
from functools import partial

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.encodings import decode
from wavefolk_torch.io.score import MAX_SCORE_NOTES, Entry, Note, Part, Score, too_many_notes

_WHITE_KEYS = [pitch for pitch in range(53, 87) if pitch % 12 in (0, 2, 4, 5, 7, 9, 11)]  # from F3
_PITCHES = dict(zip("89abcdefghjklmnopqrs", _WHITE_KEYS, strict=True)) | {"(": 53, ")": 55}
_FLATS = {"y": 11, "i": 11, "z": 11, "w": 4, "x": 4}  # the pitch classes of B and E
_BAR_LINES, _SILENT = "345", "1267- \t{}[].,"
_CLEF = re.compile(r"\s*[12]-")


def read_volpiano(data: bytes) -> Iterator[Entry]:
    """A line that starts with a clef starts a chant."""
    chants: list[list[tuple[int, str]]] = []
    for number, line in enumerate(decode(data).split("\n"), 1):
        if line.strip():
            if not chants or _CLEF.match(line):
                chants.append([])
            chants[-1].append((number, line))
    if not chants:
        raise DataError("it has no notes")
    for count, lines in enumerate(chants, 1):
        yield Entry(str(count), partial(_read_chant, lines))


def _read_chant(lines: list[tuple[int, str]]) -> Score:
    """A flat holds until its natural sign."""
    score, flattened = Score([part := Part(1)]), set()
    for number, line in lines:
        for sign in line:
            if (pitch := _PITCHES.get(sign.lower())) is not None:
                if len(part.notes) >= MAX_SCORE_NOTES:
                    raise too_many_notes()
                part.notes.append(Note(len(part.notes), 1, pitch - (pitch % 12 in flattened)))
            elif sign in _FLATS:
                flattened.add(_FLATS[sign])
            elif sign.lower() in _FLATS:
                flattened.discard(_FLATS[sign.lower()])
            elif sign in _BAR_LINES:
                part.bar_lines.append(len(part.notes))
            elif sign not in _SILENT and not score.remarks:
                score.remarks.append(f"line {number}: passed over {sign!r}")
    return score
