"""GABC, the chant notation of Gregorio and GregoBase. As in Volpiano, each note lasts a quarter.

A header of fields ends with ``%%``. Then syllables alternate with their notation in parentheses,
as in ``(c4) Lux(fg) no(h)va(ixih)``. A letter names a place on the staff, so its pitch depends
on the clef.
"""

import re
from collections.abc import Iterator
from functools import lru_cache, partial

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.formats.notation import CLEF_STEPS, Accidentals, Doubts, letter_of, pitch_of
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    MAX_SCORE_NOTES,
    Entry,
    Excerpt,
    Note,
    Part,
    Score,
    too_many_notes,
)

SIGN = r"^%%[ \t]*\n[^()]{0,400}\([cf]b?[1-5]"

_END_OF_HEADER = re.compile(r"^[ \t]*%%+[ \t]*$", re.MULTILINE)
_FIELD = re.compile(r"^[ \t]*([A-Za-z][\w-]*)[ \t]*:", re.MULTILINE)
_FIELD_LINE = re.compile(r"^[ \t]*(?:%|[A-Za-z][\w-]*[ \t]*:(?!\()).*", re.MULTILINE)  # or comment
_FIELD_AFTER_NOTES = re.compile(r"(?:name:.*|[a-z][\w-]*:[^()]*);\s*$")
_CLEF = re.compile(r"\([cf]b?[1-5]")
_RECORD_NAMES = {
    "office-part": "genre",
    "manuscript": "source",
    "commentary": "notes",
    "user-notes": "notes",
}
_FOR_THE_TYPESETTER = re.compile(
    r"def-m|gre|nabc-lines|staff-lines|oriscus-|initial-style|centering-|annotation|generated-by"
    r"|font|width|height|spacing"
)

# Comments, and text in which a parenthesis is only a parenthesis.
_NOT_SUNG = re.compile(r"%.*\n?|<(v|alt|sp)>[\s\S]{0,400}?</\1>|\$.")
_PLACES = "abcdefghijklmnp"  # from the bottom up; the lowest line of the staff is d
_ALTERATIONS = {"x": -1, "X": -1, "y": 0, "Y": 0, "#": 1, "##": 1}  # the second of each is "soft"
_FICTA = {"6": -1, "7": 0, "8": 1}  # r6 to r8 put a small accidental above one note
# Hints to the typesetter, such as [ll:1], [alt:text] or the width in /[-0.5].
_HINT = re.compile(r"\[(?:[a-z]+:[^][]*|[a-z]{1,2}m[0-9]|nocustos|[ou]h[{}]|[-.0-9]+)\]|</?nlba>")
_TOKEN = re.compile(
    r"""
      (?P<clef>         [cf]b?[1-5] )
    | (?P<second_clef>  @[cf]b?[1-5] )
    | (?P<custos>       [a-npA-NP]\+ )
    | (?P<note>         (?P<place>      [a-npA-NP] )
                        (?P<shape>      [<>~=.'_0-9oOqrRsvVwW]* )
                        (?P<accidental> [xXyY] | \#\#? )? \?? )
    | (?P<bar>          (?: ::? | [,;`^] ) [0-8?'_]* )
    | (?P<brace>        [{}] )
    | (?P<layout>       @\[ | \[\[ | \] | [zZ][-+0]? | /0 | [-\s/!@.'_~<>] )
    | (?P<unknown>      \[[^][]*\] | . )
    """,
    re.VERBOSE,
)


def read_chants(data: bytes) -> Iterator[Entry]:
    """One entry for the file's chant, or one for each if several were joined with their headers."""
    text = decode(data)
    for number, chant in enumerate(_chants_in(text), 1):
        yield Entry(str(number) if len(chant) < len(text) else "", partial(_read_chant, chant))


def _chants_in(text: str) -> list[str]:
    chants: list[list[str]] = [[]]
    has_clef = False
    for line in text.splitlines(keepends=True):
        if has_clef and _FIELD_AFTER_NOTES.match(line):
            chants.append([])
            has_clef = False
        has_clef = has_clef or bool(_CLEF.search(line) and not _FIELD_LINE.match(line))
        chants[-1].append(line)
    return ["".join(lines) for lines in chants]


def _header_and_notation(text: str) -> tuple[str, str]:
    """A chant's text before and after its ``%%``.

    A line of percent signs is also a comment, so the last one before the notes counts.
    """
    header_end = notation_start = 0
    for line in _END_OF_HEADER.finditer(text):
        if _CLEF.search(_FIELD_LINE.sub("", text[notation_start : line.start()])):
            break
        header_end, notation_start = line.span()
    return text[:header_end], text[notation_start:]


def _read_chant(text: str) -> Score:
    if len(text) > 10 * MAX_SCORE_NOTES:
        raise too_many_notes()
    header, body = _header_and_notation(text)
    fields = list(_fields_in(header))
    nabc_lines = dict(fields).get("nabc-lines", "")
    chant = _ChantReader(int(nabc_lines) if re.fullmatch("[1-9]", nabc_lines) else 0)
    chant.read(_NOT_SUNG.sub("", body))

    names = [value for name, value in fields if name == "name"]
    described = [
        (_RECORD_NAMES.get(name, name), value)
        for name, value in fields
        if name != "name" and not _FOR_THE_TYPESETTER.match(name)
    ]
    return Score(
        [chant.part],
        title=names[0] if names else "",
        remarks=chant.doubts.remarks(),
        record=record_of([*described, *(("other_titles", name) for name in names[1:])]),
        excerpt=Excerpt(text, ".gabc"),
    )


def _fields_in(header: str) -> Iterator[tuple[str, str]]:
    """The names and values in a header. A value ends with one semicolon, or with two."""
    _, *pieces = _FIELD.split(re.sub(r"(?m)(?:^|(?<=;))[ \t]*%.*", "", header))
    for name, value in zip(pieces[::2], pieces[1::2], strict=True):
        yield name.lower(), " ".join(value.split()).rstrip("; ")


class _ChantReader:
    """Reads the notation of one chant. The time in qn is the number of notes so far."""

    def __init__(self, nabc_lines: int) -> None:
        self.part, self.doubts = Part(1), Doubts()
        self._nabc_lines = nabc_lines
        self._accidentals = Accidentals()
        self._syllable = ""  # the present one, for warnings
        self._lowest_step: int | None = None  # that of the place a, under the present clef

    def read(self, body: str) -> None:
        *syllables, rest = body.split(")")
        for syllable in syllables:
            text, is_opened, notation = syllable.rpartition("(")
            self._syllable = syllable
            if not is_opened or "(" in text:
                self._doubt("the parentheses do not match, so notes may be missing")
            if text[:1].isspace():
                self._accidentals.end_word(len(self.part.notes))
            if is_opened:
                self._read_notation(self._square_notes(_HINT.sub("", notation)))
        if "(" in rest:
            self.doubts.add("the last parenthesis is not closed, and its notes were left out")
        if self._lowest_step is None:
            raise _no_clef()

    def _doubt(self, doubt: str) -> None:
        self.doubts.add(doubt, f"at {' '.join(self._syllable.split())[-30:]})")

    def _square_notes(self, notation: str) -> str:
        """The notation without NABC, the staffless neumes that stand between ``|`` signs."""
        if "|" not in notation:
            return notation
        if not self._nabc_lines:
            self._doubt("the header has no nabc-lines, but what follows | was taken for NABC")
        return " ".join(notation.split("|")[:: max(self._nabc_lines, 1) + 1])

    def _read_notation(self, notation: str) -> None:
        is_in_braces = False  # they take away the width, so that the next sign is printed on top
        for token in _TOKEN.finditer(notation):
            match token.lastgroup:
                case "note" if token["accidental"]:
                    alteration = _ALTERATIONS[token["accidental"]]
                    step = self._step(token["place"])
                    self._accidentals.write(step, alteration, len(self.part.notes))
                case "note" if is_in_braces:
                    self._doubt("notes in braces were left out, as a second voice")
                case "note":
                    self._sing(self._step(token["place"]), token["shape"])
                case "brace":
                    is_in_braces = token[0] == "{"
                case "bar":
                    self.part.end_bar(len(self.part.notes), is_double="::" in token[0])
                    self._accidentals.end_bar()
                case "clef":
                    self._change_clef(token[0])
                case "second_clef":
                    self._doubt("of two clefs at once, the first was taken")
                case "unknown":
                    self._doubt(f"{token[0][:20]!r} was not understood")

    def _change_clef(self, clef: str) -> None:
        place_of_line = 1 + 2 * int(clef[-1])
        self._lowest_step = CLEF_STEPS[clef[0].upper()] - place_of_line
        self._accidentals.change_key({"B": -1} if "b" in clef else {})

    def _step(self, place: str) -> int:
        if self._lowest_step is None:
            raise _no_clef()
        return self._lowest_step + _PLACES.index(place.lower())

    def _sing(self, step: int, shape: str) -> None:
        times, ficta = _meaning_of(shape)
        alteration = self._accidentals.alteration(step) if ficta is None else ficta
        notes, pitch = self.part.notes, int(pitch_of(step, alteration))
        for _ in range(times):
            notes.append(Note(len(notes), 1, pitch, letter=letter_of(step)))


@lru_cache(maxsize=1024)
def _meaning_of(shape: str) -> tuple[int, int | None]:
    """How often a note is sung, and the alteration that an editor has put above it.

    A bivirga (vv), a tristropha (sss) and their like are the same note several times.
    """
    ficta = re.search("r([678])", shape)
    return max(*map(shape.count, "vVs"), 1), _FICTA[ficta[1]] if ficta else None


def _no_clef() -> DataError:
    return DataError("not valid GABC: it does not begin with a clef, such as (c4)")
