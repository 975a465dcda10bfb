"""EsAC, the Essen Associative Code: songs in degrees of the scale, one phrase a line."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.formats.notation import LETTERS
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    MAX_SCORE_NOTES,
    SEMITONES,
    TICKS,
    Entry,
    Excerpt,
    Part,
    Score,
    too_many_notes,
)
from wavefolk_torch.melody import bar_length

_FIELD = re.compile(r"\b([A-Z]{3}) ?\[(?=([^\[\]]*))")
_MUSIC_FIELDS = ("CUT", "KEY", "MEL")
_RECORD_NAMES = {
    "REG": "place",
    "TRD": "source",
    "FKT": "genre",
    "FCT": "genre",
    "BEM": "notes",
    "CMT": "notes",
    "TXT": "words",
}
_BLANK_LINE = re.compile(r"\n[ \t]*(?=\n)")
_KEY = re.compile(r"\s*(\S{1,40}?)[\s.]+([0-9]{1,2})\s+([A-Ha-h])([#b]?)(.*)", re.DOTALL)
_TOKEN = re.compile(
    r"(?P<octave>[+-]{0,4})(?P<degree>[0-7^])(?P<sign>[#b]{0,2})(?P<length>[_.]{0,12})| {2,}|\S"
)
_DEGREES = dict(zip("1234567", SEMITONES.values(), strict=True))


@dataclass
class _Song:
    start: int  # in the text
    fields: list[re.Match[str]] = field(default_factory=list)


def read_esac(data: bytes) -> Iterator[Entry]:
    """One entry for each song that has a ``MEL[`` field."""
    text = decode(data)
    songs = _find_songs(text)
    line, count = 1, 0
    for song, stop in zip(songs, [*(song.start for song in songs[1:]), len(text)], strict=True):
        if melody := next((found for found in song.fields if found[1] == "MEL"), None):
            count += 1
            fields = {"KEY": ""} | {found[1]: found[2] for found in song.fields}
            key = _KEY.match(fields["KEY"])
            name = key[1] if key else (fields["KEY"].split() or [str(count)])[0][:40]
            first_line = line + text.count("\n", song.start, melody.start())
            yield Entry(name, partial(_read_song, text[song.start : stop], fields, first_line))
        line += text.count("\n", song.start, stop)
    if not count:
        raise DataError("it holds no EsAC song: there is no MEL[")


def _find_songs(text: str) -> list[_Song]:
    """Where each song starts in the text, and its fields.

    After a melody, the next CUT, KEY or MEL opens a song, from the blank line before it.
    """
    songs, melody_end = [_Song(0)], None
    for found in _FIELD.finditer(text):
        if melody_end is not None and found[1] in _MUSIC_FIELDS:
            blanks = [
                blank.end() for blank in _BLANK_LINE.finditer(text, melody_end, found.start())
            ]
            start, earlier = max(blanks, default=found.start()), songs[-1].fields
            songs[-1].fields = [one for one in earlier if one.start() < start]
            songs.append(_Song(start, earlier[len(songs[-1].fields) :]))
            melody_end = None
        songs[-1].fields.append(found)
        if found[1] == "MEL":
            melody_end = found.end(2)
    return songs


def _record(text: str) -> dict[str, str]:
    """A song's record, in which unknown fields keep their names.

    The line above a song's fields names its book.
    """
    fields = [(name, value) for name, value in _FIELD.findall(text) if name not in _MUSIC_FIELDS]
    heading = re.match(r"\s*([^\s\[\]]{1,40})[ \t]*\n", text)
    book = [("book", heading[1])] if heading else []
    return record_of([*book, *((_RECORD_NAMES.get(name, name), value) for name, value in fields)])


def _read_song(text: str, fields: dict[str, str], first_line: int) -> Score:
    key = _KEY.match(fields["KEY"])
    if not key or not int(key[2]):
        raise DataError(f"line {first_line}: MEL[ needs a KEY[id unit tonic metre] before it")
    _, unit, letter, accidental, metres = key.groups()
    melody = fields["MEL"]
    if len(melody) > 5 * MAX_SCORE_NOTES:
        raise too_many_notes()

    tonic = letter.upper().replace("H", "B") + accidental
    is_minor = melody.count("3b") * 2 > melody.count("3")  # most of its thirds are flat
    part = Part(1, key=f"{tonic} {'minor' if is_minor else 'major'}")
    remarks = _read_melody(melody, tonic, 4 * TICKS / int(unit), part, first_line)
    return Score(
        [part],
        title=" ".join(fields.get("CUT", "").split()),
        metre=next(filter(bar_length, metres.split()), None),
        remarks=remarks,
        record=_record(text),
        excerpt=Excerpt(text.strip("\n") + "\n", ".sm"),
    )


def _read_melody(melody: str, tonic: str, unit: float, part: Part, first_line: int) -> list[str]:
    """Fill a part from a MEL field, and return the remarks. ``unit`` is a plain digit's ticks.

    The degrees are 1 to 7. 0 is a rest, and ``^`` prolongs the note before it.
    """
    tonic_pitch = 60 + SEMITONES[tonic[0]] + _alteration(tonic[1:])
    tonic_step = LETTERS.index(tonic[0])
    remarks: list[str] = []
    time, is_triplet, is_sounding = 0.0, False, False
    for number, phrase in enumerate(melody.partition("//")[0].split("\n"), first_line):
        for token in _TOKEN.finditer(phrase.removeprefix("    ")):  # as far as MEL[ reaches
            if degree := token["degree"]:
                doublings, dots = token["length"].count("_"), token["length"].count(".")
                length = unit * 2**doublings * (2 - 0.5**dots) * (2 if is_triplet else 3) / 3
                if degree in _DEGREES:
                    octaves = token["octave"].count("+") - token["octave"].count("-")
                    interval = _DEGREES[degree] + 12 * octaves + _alteration(token["sign"])
                    letter = LETTERS[(tonic_step + int(degree) - 1) % 7]
                    part.add_note(time, length, tonic_pitch + interval, letter=letter)
                    is_sounding = True
                elif degree == "^" and is_sounding:
                    held = part.notes[-1]
                    part.notes[-1] = held._replace(duration=held.duration + length / TICKS)
                else:
                    is_sounding = False
                time += length
            elif token[0] in "()":
                is_triplet = token[0] == "("
            elif token[0].isspace():
                part.bar_lines.append(time / TICKS)
            elif not remarks:
                remarks.append(f"line {number}: passed over {token[0]!r}")
        if part.notes:
            part.notes[-1] = part.notes[-1]._replace(ends_phrase=True)
    part.end = time / TICKS
    return remarks


def _alteration(signs: str) -> int:
    return signs.count("#") - signs.count("b")
