"""Humdrum **kern. Repeats are taken as written, and grace notes are dropped.

Each column of the text is a *spine*. A line holds interpretations, which start with ``*``, or bar
lines, or the notes that start together. The record comes from the ``!!!`` reference records.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.formats.notation import Doubts
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    GRACE_NOTES,
    MAX_PARTS,
    MAX_SCORE_NOTES,
    MODES,
    ORNAMENTS,
    SEMITONES,
    TICKS,
    Entry,
    Excerpt,
    Note,
    Part,
    Score,
    key_name,
    sharps_of,
    too_many_notes,
)
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Sign

_DURATION = re.compile(r"([0-9]+(?:\.[0-9]+)?)(?:%([0-9]+))?")
_NO_EVENT = re.compile(r"\W*")  # such as a phrase mark that stands alone
_PROSE = re.compile(r"[h-mopr-z]")  # a token without a length that has these is a word
_PIECE = re.compile(r"^[ \t]*(?:\*\*\S+\t+)*\*\*kern(?:\t+\*\*\S+)*[ \t]*$", re.MULTILINE)
_HEADING = re.compile(r"^(?:!!!!SEGMENT|!!!(?:COM|OTL)|[ \t]*\n!)", re.MULTILINE)
_NO_COMMENT = re.compile(r"^[ \t]*[^!\s].*\n?", re.MULTILINE)
_WORDS = re.compile(r"!LO:TX:(?:[^\t]*?:)?t=([^:\t]*)")
_EXPANSION = re.compile(r"\*>\[(.*)\]")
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


# Times and lengths are exact. Only a rare value such as an eleventh needs a fraction of a tick, and
# fractions are many times slower.
_Ticks = int | Fraction
_LONGEST = MAX_QUARTER_NOTES * TICKS


class _KernNote(NamedTuple):
    length: _Ticks | None = None
    pitch: int | None = None  # None for a rest
    letter: str = ""
    doubt: str = ""  # if it was read only as far as it makes sense
    is_tied: bool = False
    is_hidden: bool = False


class _Chord(NamedTuple):
    """What a token of a **kern spine holds: mostly one note or rest."""

    notes: tuple[_KernNote, ...]  # without the grace notes
    size: int  # with them
    ends_phrase: bool


@dataclass
class _Spine:
    part: Part | None  # None for lyrics and other spines without notes
    ticks: _Ticks = 0  # how far it has come
    voice: int = 1  # a spine that splits keeps its voice on the left
    has_words: bool = False
    section: str | None = None  # the latest label without a number, such as A
    value: _Ticks = TICKS  # the length of its latest note

    @property
    def time(self) -> float:
        """How far it has come, in qn."""
        return float(self.ticks / TICKS)


def read_pieces(data: bytes) -> Iterator[Entry]:
    """One entry for the file's piece, or one for each if several follow each other."""
    text = decode(data)
    starts = [0]
    for before, opening in pairwise(_PIECE.finditer(text) if text.count("**kern") > 1 else ()):
        # The comments between two pieces belong to the second from its heading on.
        *_, last_line = _NO_COMMENT.finditer(text, before.start(), opening.start())
        heading = _HEADING.search(text, last_line.end(), opening.start())
        starts.append((heading or opening).start())
    for number, (start, stop) in enumerate(pairwise([*starts, len(text)]), 1):
        yield Entry(str(number) if len(starts) > 1 else "", partial(_read_piece, text[start:stop]))


def read_kern(data: bytes) -> Score:
    """The score of one piece, with a part for each **kern spine."""
    return _read_piece(decode(data))


def _read_piece(text: str) -> Score:
    score = _PieceReader().read(text)
    named, metre = _TITLE.search(text), _METRE.search(text)
    score.title, score.metre = named[1].strip() if named else "", metre[1] if metre else None
    score.record, score.excerpt = _record(text, score.title), Excerpt(text, ".krn")
    return score


class _PieceReader:
    """Takes the lines of one piece in order. An odd line or token costs only itself."""

    def __init__(self) -> None:
        self._score, self._doubts, self._line_number = Score(), Doubts(), 0
        self._spines: list[_Spine] = []
        self._event_count = 0
        self._note_tokens: set[str] = set()  # but for the plain notes
        self._words: list[tuple[str, float]] = []  # of the open bar, with their times
        self._labels: list[tuple[float, str]] = []  # of the sections, after their times
        self._order: list[str] = []  # the labels, as an expansion list has them

    def read(self, text: str) -> Score:
        try:
            for number, line in enumerate(map(str.strip, text.split("\n")), 1):
                self._line_number, sign = number, line[:1]
                if sign in ("", "!"):
                    if "!LO:TX:" in line:
                        self._words += [(words, self._time) for words in _WORDS.findall(line)]
                    continue
                tokens = line.split()
                is_tidy = len(tokens) == len(self._spines) and "\t".join(tokens) == line
                if not (is_tidy or (tokens := self._tokens_of(line))):
                    continue
                if sign == "*":
                    if line.startswith("*>"):
                        self._read_sections(tokens[0])
                    self._spines = _interpret(tokens, self._spines, self._score.parts)
                elif sign == "=":
                    self._end_bar(line)
                else:
                    self._read_notes(tokens)
        except DataError as error:
            raise DataError(f"line {self._line_number}: {error}") from None
        return self._finish()

    def _finish(self) -> Score:
        score = self._score
        if not score.parts:
            raise DataError("it has no **kern spine")
        for spine in self._spines:  # that no *- has ended
            _end_spine(spine)
        self._report_words()
        score.remarks = self._doubts.remarks()
        note_tokens = "".join(self._note_tokens)
        score.left_out = {name for name, mark in _MARKS.items() if mark.search(note_tokens)}
        names = {label for _, label in self._labels}
        endings = {name for name in names if name[-1:].isdigit() and name[:-1] in names}
        score.add_expansion(self._labels, self._order, endings)
        return score

    @property
    def _time(self) -> float:
        """The time in qn that all spines have reached."""
        times = [spine.time for spine in self._spines if spine.part]
        return min(times) if times else max((part.end for part in self._score.parts), default=0)

    def _tokens_of(self, line: str) -> list[str]:
        """A token for each spine, or none if the line lies outside the piece."""
        tokens = [token.strip() for token in line.split("\t") if token]
        if not self._spines and line.startswith("**"):
            self._spines = [_Spine(None) for _ in tokens]
        elif not self._spines:
            self._doubt("text outside the spines was passed over")
            return []
        if missing := len(self._spines) - len(tokens):
            self._doubt("a line has more or fewer fields than there are spines")
            tokens += ["*" if line.startswith("*") else "."] * missing
        return tokens[: len(self._spines)]

    def _doubt(self, doubt: str) -> None:
        self._doubts.add(doubt, f"line {self._line_number}")

    def _read_notes(self, tokens: list[str]) -> None:
        """Take a line of notes. A syllable belongs to the nearest spine of notes on its left."""
        singer: Part | None = None
        sung_at: _Ticks = 0
        for place, spine in enumerate(self._spines):
            if part := spine.part:
                singer, sung_at = part, spine.ticks
            if (token := tokens[place]) == ".":
                continue
            if spine.has_words and singer:
                singer.syllables.append(float(sung_at / TICKS))
            if not part:
                continue
            ticks, voice = spine.ticks, part.voices.get(spine.voice)
            if voice and type(ticks) is int and (plain := _plain_note(token)):  # as most tokens are
                spine.value, fields = plain
                spine.ticks = ticks + spine.value
                # This is ``voice.add_note``, with all but the onset worked out once per token.
                voice.notes.append(tuple.__new__(Note, (ticks / TICKS, *fields)))
                self._event_count += 1
            else:
                self._add_chord(token, spine, part)
            if spine.ticks > _LONGEST:
                raise DataError(
                    f"it lasts longer than the limit of {MAX_QUARTER_NOTES:,} quarter notes"
                )
        if self._event_count > MAX_SCORE_NOTES:
            raise too_many_notes()

    def _add_chord(self, token: str, spine: _Spine, part: Part) -> None:
        """Add a note, chord or rest to its spine."""
        notes, count, ends_phrase = _read_chord(token)
        self._note_tokens.add(token)
        self._event_count += count
        voice = printed = part.voice(spine.voice)
        start = float(spine.ticks)
        advance = None  # the length of the chord's first note, by which the spine moves on
        for length, pitch, letter, doubt, is_tied, is_hidden in notes:
            if doubt:
                self._doubt(doubt)
            if length is None and not letter:  # it takes no time
                continue
            if (length := length or advance) is None:
                self._doubt("a note has no length, and got that of the one before")
                length = spine.value
            advance = advance or length
            if pitch is not None:
                voice = part.voice(spine.voice, is_hidden) if is_hidden else printed
                voice.add_note(start, float(length), pitch, is_tied, letter)
            elif not is_hidden:
                voice.add_rest(start, float(length))
        if ends_phrase and voice.notes:
            voice.notes[-1] = voice.notes[-1]._replace(ends_phrase=True)
        if advance:
            spine.ticks, spine.value = spine.ticks + advance, advance
        if spine.ticks.denominator > 1 and Fraction(spine.ticks, TICKS).denominator > 2**40:
            raise DataError("its note values have no common measure")

    def _end_bar(self, line: str) -> None:
        if self._words:
            self._report_words()
        shape = _shape_of_bar_line(line)
        for spine in self._spines:
            if spine.part:
                spine.part.end_bar(spine.time, *shape)

    def _report_words(self) -> None:
        for words, time in self._words:
            self._score.add_words(words, time, self._time)
        self._words = []

    def _read_sections(self, token: str) -> None:
        if expansion := _EXPANSION.fullmatch(token):
            self._order = [label.strip() for label in expansion[1].split(",")]
        elif _SECTION.fullmatch(token):
            self._labels.append((self._time, token[2:]))


def _interpret(tokens: list[str], spines: list[_Spine], parts: list[Part]) -> list[_Spine]:
    """The spines after a line of interpretations, which may open, split, join, swap or end them."""
    if tokens.count("*x") == 2:
        swapped = [i for i, token in enumerate(tokens) if token == "*x"]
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
        elif spine.part and (key := _read_key(token)):
            if spine.part.note_count:
                spine.part.signs.append(Sign(spine.time, "key", key))
            else:
                spine.part.key = key
        if spine.part and (metre := _METRE.match(token)):
            spine.part.signs.append(Sign(spine.time, "metre", metre[1]))
        if section := _SECTION.fullmatch(token):
            _begin_section(spine, *section.groups())
        if token == previous == "*v":  # it joins the spine on its left
            after[-1].ticks = max(after[-1].ticks, spine.ticks)
            after[-1].voice = min(after[-1].voice, spine.voice)
        elif token == "*-":
            _end_spine(spine)
        else:
            after.append(spine)
        if token == "*^":  # it splits in two
            voice = 1 + max(other.voice for other in [*spines, *after] if other.part is spine.part)
            after.append(replace(spine, voice=voice))
        elif token == "*+":  # a new spine starts beside it
            after.append(_Spine(None, max(other.ticks for other in spines)))
    if max(len(after), len(parts)) > MAX_PARTS:
        raise DataError(f"more than {MAX_PARTS} spines")
    return after


@lru_cache(maxsize=1024)
def _shape_of_bar_line(line: str) -> tuple[bool, bool, bool]:
    """Whether it ends a repeat, whether it starts one, and whether it is double."""
    ends_repeat, starts_repeat = ":|" in line or ":!" in line, "|:" in line or "!:" in line
    return ends_repeat, starts_repeat, bool(_DOUBLE_BAR.search(line))


def _begin_section(spine: _Spine, label: str, number: str) -> None:
    """Take a section's label. After ``*>A``, ``*>A1`` and ``*>A2`` are its endings."""
    if not number:
        spine.section = label
    elif spine.part and label == spine.section:
        spine.part.signs.append(Sign(spine.time, "ending", number))


def _end_spine(spine: _Spine) -> None:
    if spine.part:
        spine.part.end = max(spine.part.end, spine.time)


@lru_cache(maxsize=1024)
def _read_key(token: str) -> str | None:
    """The key in a token such as ``*g:``, ``*d:dor`` or ``*k[f#]``, or else ``None``."""
    if token.startswith("*k["):
        return key_name(token.count("#") - token.count("-"))
    if not (found := _KEY.fullmatch(token)):
        return None
    plain = "major" if found[1].isupper() else "minor"
    mode = next((mode for mode in MODES if found[3] and mode.startswith(found[3])), plain)
    return key_name(sharps_of(found[1], found[2].replace("-", "b"), mode), mode)


@lru_cache(maxsize=1 << 14)
def _plain_note(token: str) -> tuple[int, tuple[Any, ...]] | None:
    """Its ticks and the fields of its ``Note`` after the onset, if a token is one ordinary note.

    Such a note means the same wherever it stands, and leaves nothing to tell the user.
    """
    notes, count, ends_phrase = _read_chord(token)
    if count != 1 or any(mark.search(token) for mark in _MARKS.values()):
        return None
    length, pitch, letter, doubt, is_tied, is_hidden = notes[0]
    if pitch is None or not isinstance(length, int) or doubt or is_hidden:
        return None
    return length, Note(0, length / TICKS, pitch, ends_phrase, 0, letter, is_tied)[1:]


@lru_cache(maxsize=1 << 14)
def _read_chord(token: str) -> _Chord:
    if len(texts := token.split()) > 128:
        raise DataError("a chord has more than 128 notes")
    notes = tuple(_read_note(text) for text in texts if "q" not in text and "Q" not in text)
    return _Chord(notes, len(texts), "}" in token)


def _read_note(text: str) -> _KernNote:
    doubt = f"{text[:20]!r} was not understood"
    if len(text) > 64:
        return _KernNote(doubt=doubt)
    letters, values = _PITCH.findall(text), _DURATION.findall(text)
    length = _length(_DURATION.sub("", text).count("."), *values[0]) if values else None
    is_odd = len(values) > 1 or bool(values and not length)
    is_word = not values and _PROSE.search(text)
    pitch, letter = None, ""
    if "r" in text:
        is_odd = is_odd or not values
    elif is_word or len(letters) != 1 or len(set(letters[0])) != 1:
        is_odd = not _NO_EVENT.fullmatch(text)
    else:
        name = letters[0]
        letter, octave = name[0].upper(), 4 + len(name) if name.islower() else 5 - len(name)
        pitch = 12 * octave + SEMITONES[letter] + text.count("#") - text.count("-")
    is_tied = "[" in text or "_" in text  # [ opens a tie, and _ goes on with it
    return _KernNote(length, pitch, letter, doubt if is_odd else "", is_tied, "yy" in text)


@lru_cache(maxsize=1024)
def _length(dots: int, divisor: str, multiple: str) -> _Ticks:
    """The length of a value such as ``4``, ``3%2``, ``1.5`` or ``0``, which is a breve."""
    parts = Fraction(divisor)
    wholes = int(multiple or 1) / parts if parts else 2 ** len(divisor)
    ticks: Fraction = 4 * TICKS * wholes * (2 - Fraction(1, 2**dots))
    return ticks.numerator if ticks.denominator == 1 else ticks


def _record(text: str, title: str) -> dict[str, str]:
    """The tune's record. A code for which it has no name keeps its own, in lower case."""
    return record_of(
        (_KERN_NAMES.get(code, code), value)
        for code, value in _REFERENCE.findall(text)
        if code not in _NOT_OF_THE_TUNE and (code, value.strip()) != ("OTL", title)
    )
