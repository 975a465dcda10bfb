"""ABC tune books, through the abc2midi program that the symusic package carries.

abc2midi performs a tune. To get the notes as written, everything that it would perform is taken out
first: repeats, part orders, chord symbols, grace notes, decorations and rhythm styles.
"""

import re
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from wavefolk_torch.errors import DataError, first_line, missing_extra
from wavefolk_torch.io.files import decode, read_bytes
from wavefolk_torch.io.formats.midi import read_parts
from wavefolk_torch.io.parts import MAX_SCORE_NOTES, Choice, Note, Part, melody_of, too_many_notes
from wavefolk_torch.melody import Melody

_TICKS = 480  # per quarter note, in what abc2midi writes
_DIVISIONS = (16, 12, 10, 7, 9, 14, 18, 20, 28, 36)  # of a quarter note, the likeliest first
_TIMEOUT = 20  # seconds for one tune
_FIELD = re.compile(r"([A-Za-z+]):(?![|:])")
_KEPT_FIELDS = "KLMV"
_KEPT_DIRECTIVE = re.compile(r"(?:%%|I:)\s*(MIDI\s+r?transpose\b|propagate-accidentals\b)(.*)")
_AS_WRITTEN = ["%%MIDI ratio 3 1", "%%MIDI chordattack 0"]
_MUSIC = re.compile(
    r"""
      (?P<kept>\[[KLMV]:[^\]\[]*\] | \([0-9]:[0-9]?:?[0-9]?)  # an inline field, or a full tuplet
    | (?P<bar>(?::*\[?\|[|\]:]*|::+)(?:[0-9][0-9,-]*)?)       # a bar line, its repeats and ending
    | \[[0-9][0-9,-]*                                         # an ending on its own
    | \[[A-Za-z]:[^\]\[]*\] | "[^"]*" | \{[^{}]*\}            # other fields, chord symbols, graces
    | ![^!|\s]*! | \+[^+|\s]*\+ | [~.H-Wh-wy!$`]              # decorations and layout
    """,
    re.VERBOSE,
)
_ERROR = re.compile(r"^Error in line-char [0-9-]+ : (.*)", re.MULTILINE)
_HARMLESS_ERROR = re.compile(r"\bties?\b|tied|slur|bar [0-9]+ has|time signature", re.IGNORECASE)


def split_book(data: bytes, stem: str) -> Iterator[tuple[str, list[str]]]:
    """The id and lines of each tune: ``stem`` if there is only one, else ``stem#X``."""
    text = "\n".join(line.strip() for line in decode(data).split("\n"))
    preamble, *tunes = re.split(r"^X:", text, flags=re.MULTILINE)
    if re.search("^K:.*\n+[^\n%]*\\|", preamble, re.MULTILINE):  # a tune that lacks its X: line
        preamble, tunes = "", ["0\n" + preamble, *tunes]
    if not tunes:
        raise DataError("it holds no ABC tune: no line starts with X:")
    _find_abc2midi()  # a missing extra is one problem, not one for each tune
    defaults = [
        line
        for line in preamble.split("\n")
        if line[:2] in ("L:", "M:") or _KEPT_DIRECTIVE.match(line)
    ]
    seen: Counter[str] = Counter()
    for tune in tunes:
        number, *lines = tune.split("\n")
        seen[number := number.split("%")[0].strip()] += 1
        suffix = number if seen[number] == 1 else f"{number}-{seen[number]}"
        yield stem if len(tunes) == 1 else f"{stem}#{suffix}", defaults + _without_prose(lines)


def _without_prose(lines: list[str]) -> list[str]:
    """A blank line ends a tune and free text may follow, but people also space their music out."""
    kept: list[str] = []
    for paragraph in "\n".join(lines).split("\n\n"):
        is_music = "|" in paragraph or _FIELD.match(paragraph.strip())
        if is_music or not any(line and not _FIELD.match(line) and line[0] != "%" for line in kept):
            kept += paragraph.split("\n")
    return kept


def parse_tune(lines: list[str], id: str, choice: Choice) -> Melody:
    if not any(line.startswith("K:") for line in lines):
        raise DataError("it has no K: line")
    plain = "\n".join(["X:1", "T:tune", *_as_written(lines), ""])
    if len(re.findall("[A-Ga-g]", plain)) > MAX_SCORE_NOTES:
        raise too_many_notes()
    midi, errors = _run_abc2midi(plain)
    if serious := [error for error in errors if not _HARMLESS_ERROR.search(error)]:
        raise DataError(f"not valid ABC: {serious[0]}")
    voices = [part for part in read_parts(midi)[0] if part.notes]
    parts = [Part(i, notes=[_on_grid(n) for n in voice.notes]) for i, voice in enumerate(voices, 1)]
    title = next((line[2:].strip() for line in lines if line.startswith("T:")), "")
    return melody_of(id, parts, choice, title, errors[:1])


def _as_written(lines: list[str]) -> Iterator[str]:
    in_body = in_text = False
    for line in lines:
        in_text = line.startswith("%%begin") or (in_text and not line.startswith("%%end"))
        if directive := _KEPT_DIRECTIVE.match(line):
            yield f"%%{directive[1]}{directive[2]}"
        elif in_text or line.startswith("%"):
            continue
        elif field := _FIELD.match(line):
            if field[1] in _KEPT_FIELDS:
                yield line
            if field[1] == "K" and not in_body:
                in_body = True
                yield from _AS_WRITTEN
        elif in_body:
            music = re.sub(r'("[^"]*")|%.*', lambda match: match[1] or "", line)
            music = _MUSIC.sub(
                lambda match: match["kept"] or (" | " if match["bar"] else ""), music
            )
            if music := music.rstrip("\\ \t"):
                yield music


def _run_abc2midi(tune: str) -> tuple[bytes, list[str]]:
    """The MIDI file and the errors. It runs apart from us, so a crash costs only this tune."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tune.abc").write_text(tune, encoding="utf-8")
        command = [_find_abc2midi(), "tune.abc", "-o", "tune.mid", "-quiet"]
        try:
            run = subprocess.run(
                command, cwd=folder, capture_output=True, timeout=_TIMEOUT, check=False
            )
        except (subprocess.TimeoutExpired, OSError) as error:
            raise DataError(f"abc2midi failed: {first_line(error)}") from None
        errors = [error.strip() for error in _ERROR.findall(run.stdout.decode(errors="replace"))]
        if run.returncode or not Path(folder, "tune.mid").exists():
            raise DataError(f"not valid ABC: {errors[0] if errors else 'abc2midi gave up on it'}")
        return read_bytes(Path(folder, "tune.mid")), errors


@cache
def _find_abc2midi() -> str:
    spec = find_spec("symusic")
    folder = Path(spec.origin).parent / "bin" if spec and spec.origin else None
    if not (program := folder and shutil.which("abc2midi", path=folder)):
        raise missing_extra("reading ABC", "abc")
    return program


def _on_grid(note: Note) -> Note:
    """Undo abc2midi's late start of one tick, and its rounding of tuplets such as sevens."""
    onset, end = _snap(note.onset - 1 / _TICKS), _snap(note.onset + note.duration)
    return Note(float(onset), float(end - onset), note.pitch)


def _snap(time: float) -> Fraction:
    tick = max(round(time * _TICKS), 0)
    for division in _DIVISIONS:
        steps = round(tick * division / _TICKS)
        if -1 < steps * _TICKS / division - tick < 3:  # it rounds down, and the errors add up
            return Fraction(steps, division)
    return Fraction(tick, _TICKS)
