"""Finding the tunes under some paths, and reading each with the reader for its format."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from wavefolk_torch.errors import DataError, UnreadableError, first_line, some_of
from wavefolk_torch.io.files import read_bytes, stream_lines
from wavefolk_torch.io.formats import abc, kern, midi, mtcfeatures, musicxml
from wavefolk_torch.io.parts import Choice
from wavefolk_torch.melody import Melody

PathLike = str | os.PathLike[str]

_ONE_TUNE = {
    **dict.fromkeys((".mid", ".midi", ".smf", ".kar", ".rmi"), midi.parse_midi),
    **dict.fromkeys((".krn", ".kern"), kern.parse_kern),
    **dict.fromkeys((".musicxml", ".xml", ".mxl"), musicxml.parse_musicxml),
}
CORPUS_SUFFIXES = (".jsonl", ".jsonl.gz")
SUFFIXES = (*_ONE_TUNE, ".abc", *CORPUS_SUFFIXES)
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx")
_MAX_BAD_LINES = 1000


@dataclass
class Reading:
    """What some paths held."""

    melodies: list[Melody] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # one for each input that was not read
    ignored: list[str] = field(default_factory=list)  # files in folders that are not tunes
    related_to_ann: set[str] = field(default_factory=set)  # ids, as MTCFeatures marks them

    @property
    def notices(self) -> list[str]:
        said = [f"{m.source}{tune_number(m)}: {m.remark}" for m in self.melodies if m.remark]
        if self.ignored:
            said.append(f"files that are not tunes ({len(self.ignored)}): {some_of(self.ignored)}")
        return said

    @contextmanager
    def attempt(self, subject: object) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            self.problems.append(f"{printable(subject)}: {error}")


def read_melodies(
    path: PathLike | Iterable[PathLike], *, track: int | None = None, channel: int | None = None
) -> list[Melody]:
    """Read a file, a folder with its subfolders, or several of them.

    Args:
        path: MIDI, **kern, ABC, MusicXML or MTCFeatures files, or folders of them.
        track: The MIDI track, spine, voice or staff that holds the melody, counted from 1.
        channel: The MIDI channel that holds the melody, from 1 to 16.

    Raises:
        UnreadableError: With every input that could not be read, and why.
    """
    reading = read_paths(as_paths(path), Choice(track, channel))
    if reading.problems:
        raise UnreadableError(reading.problems)
    return reading.melodies


def as_paths(path: PathLike | Iterable[PathLike]) -> list[Path]:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return [Path(os.path.expanduser(one)) for one in paths]


def printable(name: object) -> str:
    """A file name in composed Unicode, with any bytes that are not text escaped."""
    return unicodedata.normalize("NFC", str(name).encode(errors="backslashreplace").decode())


def suffix_of(name: str) -> str:
    return next((suffix for suffix in SUFFIXES if name.lower().endswith(suffix)), "")


def without_suffix(name: str) -> str:
    return name[: len(name) - len(suffix_of(name))]


def read_paths(paths: Iterable[Path], choice: Choice) -> Reading:
    """Read what can be read, and list what cannot."""
    reading = Reading()
    files: dict[str, Path] = {}  # by absolute path, so that a file named twice is read once
    for path in paths:
        with reading.attempt(path):
            for file in _find_files(path, reading):
                files.setdefault(os.path.abspath(file), file)
    for file in files.values():
        with reading.attempt(file):
            for melody in _read_file(file, choice, reading):
                reading.melodies.append(melody.replace(source=printable(file)))
    reading.melodies = _with_distinct_ids(reading.melodies)
    return reading


def _find_files(path: Path, reading: Reading) -> list[Path]:
    if not os.path.exists(path):
        raise DataError("no such file or folder")
    if not path.is_dir():
        return [path]
    files = []
    for file in _walk(path, reading, set()):
        if suffix_of(file.name) and not _is_other_xml(file):
            files.append(file)
        else:
            reading.ignored.append(printable(file.relative_to(path)))
    if not files:
        raise DataError(f"the folder holds no tunes ({', '.join(SUFFIXES)})")
    return files


def _walk(folder: Path, reading: Reading, visited: set[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in visited:  # a link back up the tree
        return
    visited.add(real)
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        reading.problems.append(f"{printable(folder)}: cannot be listed: {first_line(error)}")
        return
    for entry in entries:
        if entry.name.startswith("._") or entry.name.lower() in (*_SYSTEM_FILES, ".ds_store"):
            continue
        if entry.is_dir() and not entry.name.startswith("."):
            yield from _walk(entry, reading, visited)
        else:
            yield entry


def _is_other_xml(file: Path) -> bool:
    try:
        return suffix_of(file.name) == ".xml" and musicxml.is_other_xml(read_bytes(file)[:8192])
    except DataError:
        return False  # reading it as a tune will name the cause


def _read_file(file: Path, choice: Choice, reading: Reading) -> Iterator[Melody]:
    suffix, stem = suffix_of(file.name), printable(without_suffix(file.name))
    if suffix in _ONE_TUNE:
        yield _ONE_TUNE[suffix](read_bytes(file), stem, choice)
    elif suffix == ".abc":
        for id, lines in abc.split_book(read_bytes(file), stem):
            with reading.attempt(f"{file}, tune {id}"):
                yield abc.parse_tune(lines, id, choice)
    elif suffix in CORPUS_SUFFIXES:
        yield from _read_records(file, reading)
    else:
        raise DataError(f"not a known kind of tune file ({', '.join(SUFFIXES)})")


def _read_records(file: Path, reading: Reading) -> Iterator[Melody]:
    earlier_problems, is_empty = len(reading.problems), True
    for number, line in enumerate(stream_lines(file), 1):
        if not line.strip(" \t\r\n\x1a"):
            continue
        is_empty = False
        with reading.attempt(f"{file}, line {number}"):
            melody, is_related = mtcfeatures.parse_record(line)
            if is_related:
                reading.related_to_ann.add(melody.id)
            yield melody
        if len(reading.problems) - earlier_problems >= _MAX_BAD_LINES:
            raise DataError(f"gave up after {_MAX_BAD_LINES:,} bad lines")
    if is_empty:
        raise DataError("the file is empty")


def _with_distinct_ids(melodies: list[Melody]) -> list[Melody]:
    """Files that share a name get their folders in their ids, then their extensions too."""
    for keep_suffix in (False, True):
        counts = Counter(melody.id for melody in melodies)
        clashing = [
            i
            for i, melody in enumerate(melodies)
            if counts[melody.id] > 1 and suffix_of(melody.source) not in CORPUS_SUFFIXES
        ]
        if not clashing:
            break
        root = os.path.commonpath([os.path.dirname(os.path.abspath(m.source)) for m in melodies])
        for i in clashing:
            name = Path(os.path.relpath(melodies[i].source, root)).as_posix()
            name = name if keep_suffix else without_suffix(name)
            melodies[i] = melodies[i].replace(id=name + tune_number(melodies[i]))
    return melodies


def tune_number(melody: Melody) -> str:
    """``#X`` for a tune from a book of several, else nothing."""
    stem = without_suffix(os.path.basename(melody.source))
    is_in_book = suffix_of(melody.source) == ".abc" and not melody.id.endswith(stem)
    return "#" + melody.id.rpartition("#")[2] if is_in_book and "#" in melody.id else ""
