"""ABC 2.1 and its older spellings, read as tolerantly as a player reads them.

This module finds the tunes in a book, among prose and the leftovers of mail. ``fields`` reads the
values of their fields, ``macros`` expands their shorthand, and ``music`` reads their notes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode_text
from wavefolk_torch.io.formats.abc.fields import ACCIDENTAL, OUR_MARK, Texts, record_from, texts_of
from wavefolk_torch.io.formats.abc.music import Tune
from wavefolk_torch.io.score import Entry, Excerpt, Score

_FIELD = re.compile(r"([A-Za-z+]):(?![|:])|([H-Z]):(?=:)|([XTKML]) :")
_DIRECTIVE = re.compile(
    r"(?:%%|I:)\s*(MIDI\s+(?:r?transpose|channel)|propagate-accidentals|sound|shift)(?=\s|$)(.*)"
)
_GOES_ON = re.compile(r"([A-Za-z+]):(?![|:])(.*(?<!\\))\\")  # a field that ends in one backslash
# Accidentals and properties, with which a K: or a V: may go on.
_SETTING = re.compile(rf"(?:(?:{ACCIDENTAL})[A-Ga-g] ?){{0,14}}(?:[a-z]{{2,12}} ?=.*)?")
_CHARSET = re.compile(rb"^(?:%%|I:) ?abc-charset +([\w-]{1,20})", re.MULTILINE)
_MAIL_CODE = re.compile(r"=(3D|20|09|0D|0A)")
_MAIL_LETTERS = re.compile(r"(?:=[89A-F][0-9A-F])+")
_RULE = re.compile(r"(?=.*[-=]{3})[-=+|: ]{5,400}")
_QUOTED = re.compile(r"^(?:> ?){1,8}", re.MULTILINE)
_NOT_MUSIC = re.compile(r'"[^"]*"|![^!]{0,40}!|\+[^+]{0,20}\+|\[[A-Za-z]:[^\[\]]*\]|%.*')
_LETTER, _PROSE_LETTER = re.compile(r"[^\W\d_]"), re.compile(r"[^\W\d_a-gA-Zkuvxyz]|[INRUWY]")
_CHARSET_LINE = re.compile(r"^((?:%%|I:) ?abc-charset +)[\w-]+", re.MULTILINE)
_LONGEST_FIELD = 4000  # characters, of one that is continued
_MAX_HEADER_LINES = 100  # of a book, which are copied for each of its tunes
_MAY_STAND_APART = ("N", "H", "W", "+")  # notes and words are the tune's even after a blank line

_BEARS_ON_NOTES = "LM%mU"  # the kinds of line in a book's header that each tune starts with
_READ_WITH_NOTES = "KLMVPmUT"  # whole, with their +: lines; ``texts_of`` joins those of the others

_CleanLine = tuple[int, str, bool]  # its number, its text, and whether mail encoding was undone


class _AbcLine(NamedTuple):
    number: int  # in the book, from 1
    kind: str  # the letter of a field, "%" for a directive, or "" for music
    text: str


@dataclass
class _TuneText:
    """The lines of one tune, as they were found in the book."""

    number: str  # from its X: field
    first_line: int
    lines: list[_AbcLine]
    guesses: list[tuple[int, str]] = field(default_factory=list)  # each with its line's number
    last_music: int = 0  # the number of its last line of music, or 0 while it has none


def read_abc(data: bytes) -> Iterator[Entry]:
    """One entry for each tune of a book."""
    declared = _CHARSET.search(data)
    text = decode_text(data, hint=declared[1].decode() if declared else None)[0]
    if re.search(r"^(?:> ?){1,8}K:", text, re.MULTILINE):
        text = _QUOTED.sub("", text)
    book = _BookReader(text)
    if not book.tunes:
        raise DataError("it holds no ABC tune: no line starts with X: or K:")
    lines = text.split("\n")
    header = _header_text(lines[: book.tunes[0].first_line - 1])
    defaults = texts_of((kind, value) for _, kind, value in book.header[:_MAX_HEADER_LINES])
    stops = [*(found.first_line - 1 for found in book.tunes[1:]), len(lines)]
    for found, stop in zip(book.tunes, stops, strict=True):
        own = lines[found.first_line - 1 : stop]
        yield Entry(found.number, partial(_read_tune, found, own, header, defaults))


def _header_text(lines: list[str]) -> str:
    """The fields and directives at the top of a book, which hold for each of its tunes."""
    kept = [
        line[:1000]
        for line in map(str.strip, lines)
        if re.match(r"%abc|%%(?!begin|end)[A-Za-z]|[A-SU-Zm+]:", line)
    ]
    return "\n".join([*kept[:_MAX_HEADER_LINES], "", ""]) if kept else ""


def _read_tune(found: _TuneText, lines: list[str], header: str, defaults: Texts) -> Score:
    """Read a tune's music and record. ``lines`` reach from its start to that of the next tune."""
    score = _read_music(found)
    lines = _without_what_follows(found, lines)
    own = range(found.first_line, found.first_line + len(lines))
    fields = texts_of((kind, text) for number, kind, text in found.lines if number in own)
    score.record = record_from(fields, defaults, is_ours=OUR_MARK in lines)
    text = header + "\n".join(lines) + "\n"
    score.excerpt = Excerpt(_CHARSET_LINE.sub(r"\1utf-8", text), ".abc")
    return score


def _without_what_follows(found: _TuneText, lines: list[str]) -> list[str]:
    """A tune's lines up to the first blank one after its music, its notes and its words."""
    apart = (number for number, kind, _ in found.lines if kind in _MAY_STAND_APART)
    last = max(found.last_music, *apart, found.first_line) - found.first_line
    blank = (i for i in range(last + 1, len(lines)) if not lines[i].strip())
    return lines[: next(blank, len(lines))]


def _read_music(found: _TuneText) -> Score:
    lines = found.lines
    # Before the K: line, what is not a field is a field that lost its colon, or text.
    key_place = next((i for i, line in enumerate(lines) if line.kind == "K"), 0)
    header, body = lines[:key_place], lines[key_place:]
    early = [line for line in header if not line.kind]
    if all(line.text.count("|") < 2 or re.match("[H-Z] ", line.text) for line in early):
        found.guesses += [(line.number, "took this line for text") for line in early]
        header = [line for line in header if line.kind]
    tune = Tune(found.guesses)
    for number, kind, text in header + body:
        try:
            tune.read(number, kind, text)
        except DataError as error:
            raise type(error)(f"line {number}: {error}") from None  # a ShorthandError stays one
    return tune.score()


class _BookReader:
    """Sorts the lines of a book into its header, its tunes, and prose.

    A blank line ends a tune and free text may follow, but people also space their music out.
    """

    def __init__(self, text: str) -> None:
        self.tunes: list[_TuneText] = []
        self.header: list[_AbcLine] = []  # the fields before the first tune
        self._defaults: dict[str, _AbcLine] = {}  # those of them that bear on the notes
        self._fields: list[_AbcLine] = []  # that no tune has claimed yet
        self._is_apart = True  # a blank line lies between here and the tune's music
        self._in_prose = False
        self._macro_letters: dict[int, None] = {}  # which are music, whatever they look like
        in_text = False  # between %%begintext and %%endtext, or their like
        lines = _without_tables(_without_mail_encoding(text))
        for number, line, is_mended in _with_fields_joined(lines):
            if line.startswith("%%begin") or in_text:
                in_text = not line.startswith(("%%end", "X:"))
                if not line.startswith("X:"):
                    continue
            self._read(number, line)
            if is_mended and self.tunes and not self._in_prose:
                self.tunes[-1].guesses.append((number, "undid the encoding of a mail"))
        self._settle_fields()

    def _read(self, number: int, line: str) -> None:
        if not line:
            self._is_apart = not self.tunes or self.tunes[-1].last_music > 0
            self._in_prose = False
        elif directive := _DIRECTIVE.match(line):
            words = f"{directive[1]} {directive[2]}".split()
            self._fields.append(_AbcLine(number, "%", " ".join(words)))
        elif named := _FIELD.match(line):
            kind, value = named[1] or named[2] or named[3], line[named.end() :].strip()
            self._in_prose = False
            if kind in "mU":
                self._macro_letters |= dict.fromkeys(map(ord, value.partition("=")[0][:31]))
            if kind == "X" or (kind == "x" and value.isdigit()):
                self._settle_fields()
                self._begin(value.partition("%")[0].strip()[:40], number)
            elif kind == "+" and self._fields and self._fields[-1].kind in _READ_WITH_NOTES:
                before = self._fields[-1]
                start = re.sub(r"(?<!\\)%.*", "", before.text[:_LONGEST_FIELD]).rstrip()
                self._fields[-1] = before._replace(text=f"{start} {value}")
            else:
                self._fields.append(_AbcLine(number, kind, value))
        elif not line.startswith("%"):
            self._read_music_or_prose(number, line)

    def _read_music_or_prose(self, number: int, line: str) -> None:
        kinds = {kind for _, kind, _ in self._fields}
        bare = line.translate(self._macro_letters) if self._macro_letters else line
        if _is_prose(bare) or (self._is_apart and "|" not in line and not kinds & {"K", "V", "P"}):
            self._in_prose = self._is_apart
            if not self._is_apart:
                self.tunes[-1].guesses.append((number, "took this line for text"))
            return
        if self._in_prose and line.count("|") < 2:
            return
        is_header = "K" in kinds and ("T" in kinds or {"M", "L"} <= kinds or not self.tunes)
        if self._is_apart and is_header:
            first_line = self._fields[0].number
            self._begin("0", first_line)
            self.tunes[-1].guesses.append((first_line, "began a tune without an X: line"))
        elif not self.tunes:
            return
        elif self._is_apart:
            self.tunes[-1].guesses.append((number, "read on after a blank line"))
        self._settle_fields()
        self.tunes[-1].lines.append(_AbcLine(number, "", line))
        self.tunes[-1].last_music, self._is_apart, self._in_prose = number, False, False

    def _begin(self, number: str, line: int) -> None:
        self.tunes.append(_TuneText(number, line, list(self._defaults.values())))
        self._is_apart = False

    def _settle_fields(self) -> None:
        """Give the unclaimed fields to the latest tune, or before the first to the header."""
        if self.tunes:
            self.tunes[-1].lines += self._fields
        else:
            self.header += self._fields
            for line in self._fields:
                if line.kind in _BEARS_ON_NOTES and len(self._defaults) < _MAX_HEADER_LINES:
                    self._defaults[_subject_of(line)] = line._replace(text=line.text[:250])
        self._fields = []


def _subject_of(line: _AbcLine) -> str:
    """What a line of a book's header sets. Of the lines on one subject, the last holds."""
    if line.kind == "%":
        return line.text[:8]  # enough to tell the directives apart
    if line.kind in "mU":
        return line.kind + line.text.partition("=")[0]  # what a macro replaces
    return line.kind


def _with_fields_joined(lines: Iterator[_CleanLine]) -> Iterator[_CleanLine]:
    """The lines, with each field that a backslash continues on one line."""
    number, text, is_mended = next(lines, (1, "", False))
    for following in lines:
        field = text.endswith("\\") and _GOES_ON.fullmatch(text)
        if field and (more := _continuation(field[1], following[1])) is not None:
            text = f"{field[1]}:{field[2][:_LONGEST_FIELD].rstrip()} {more}"
        else:
            yield number, text[:-1] if field else text, is_mended
            number, text, is_mended = following
    yield number, text, is_mended


def _continuation(kind: str, line: str) -> str | None:
    """What a line adds to the field before it, or ``None`` if it is a line of its own.

    Old books also put a backslash after a change of key or metre, only to stay on their staff.
    """
    if named := _FIELD.match(line):
        is_same_field = named[1] in (kind, "+") and kind not in "XLMP"
        return line[named.end() :].strip() if is_same_field else None
    if kind in "LMQPX":
        return None
    if kind in "KV":
        return line if line and "|" not in line and _SETTING.fullmatch(line) else None
    is_music = "|" in line and kind not in "wm" and not _is_prose(line)
    return None if is_music or not line or line.startswith("%") else line


def _without_tables(lines: Iterator[_CleanLine]) -> Iterator[_CleanLine]:
    """The lines without text tables, whose columns would pass for bars. A rule gives one away."""
    for _, paragraph in groupby(lines, lambda line: bool(line[1])):
        block = list(paragraph)
        texts = [text for _, text, _ in block]
        end = next((i for i, text in enumerate(texts) if re.match("[XTKV]:", text)), len(block))
        is_table = any(_RULE.fullmatch(text) and {"+", "|"} & {*text} for text in texts[:end])
        yield from block[end:] if is_table else block


def _is_prose(line: str) -> bool:
    """Whether a line has too many letters that music has no use for."""
    if not _PROSE_LETTER.search(line):
        return False
    bare = _NOT_MUSIC.sub("", line)
    foreign, letters = len(_PROSE_LETTER.findall(bare)), len(_LETTER.findall(bare))
    return foreign >= 2 and foreign > letters * (0.35 if bare.count("|") > 1 else 0.2)


def _without_mail_encoding(text: str) -> Iterator[_CleanLine]:
    """The lines of a text, stripped, with the quoted-printable encoding of a mail undone."""
    is_mail = bool(_MAIL_CODE.search(text))
    pieces: list[str] = []  # of a line that soft line breaks have cut up
    for number, raw in enumerate([*text.split("\n"), ""], 1):
        line = raw.rstrip()
        if line.endswith("=") and not line.endswith("==") and (is_mail or "|" in line):
            pieces.append(line[:-1])
            continue
        joined = "".join([*pieces, line]).strip()
        line = _without_mail_codes(joined) if is_mail and "=" in joined else joined
        yield number - len(pieces), line, bool(pieces) or line != joined
        pieces = []


def _without_mail_codes(line: str) -> str:
    """A line with codes such as ``=3D`` turned back into the signs that they stand for."""

    def letters(codes: re.Match[str]) -> str:
        return decode_text(bytes.fromhex(codes[0].replace("=", "")), hint="cp1252")[0]

    if line.startswith("T:"):  # in music, =E9 is a note
        line = _MAIL_LETTERS.sub(letters, line)
    # In a field, a number may well follow an equals sign: Q:1/4=200, or ?id=2045.
    if line.startswith(("Q:", "%")) or ("://" in line and "=3D" not in line):
        return line
    return _MAIL_CODE.sub(lambda code: chr(int(code[1], 16)), line).strip()
