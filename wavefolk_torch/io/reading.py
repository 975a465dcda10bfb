"""Reading the tunes under some paths: scan them, read each source, and gather what they hold."""

import os
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

from wavefolk_torch.errors import DataError, UnreadableError, some_of
from wavefolk_torch.io.encodings import decode
from wavefolk_torch.io.files import (
    MAX_FILE_BYTES,
    expansion_limit,
    read_bytes,
    read_head,
    stream_lines,
    too_large,
)
from wavefolk_torch.io.formats import mtcfeatures, table
from wavefolk_torch.io.kinds import (
    HEAD_BYTES,
    SUFFIXES,
    entries_of,
    kind_of,
    suffix_of,
    without_suffix,
)
from wavefolk_torch.io.paths import printable, tune_number, with_distinct_ids
from wavefolk_torch.io.score import Entry
from wavefolk_torch.io.sounds import SOUND_FORMATS
from wavefolk_torch.io.sources import Listing, Source, is_system_file, kind_by_name, prefix_of, scan
from wavefolk_torch.io.voices.parts import Choice, melody_of
from wavefolk_torch.io.zips import (
    ZIP_MARK,
    is_one_score,
    is_workbook,
    members_of,
    open_zip,
    read_member,
)
from wavefolk_torch.melody import Melody

# What one source holds, by the reader for its format. It depends on no other file.


NOT_NOTES = "this needs notes, not a recording; wavefolk transcribe writes a recording's notes"

# In a folder, these are not looked into: they may quote a tune, or be an older copy of one.
_NEVER_TUNES = (
    ".md",
    ".html",
    ".htm",
    ".py",
    ".json",
    ".pdf",
    ".pt",
    ".resume",
    ".sqlite",
    ".docx",
    ".ods",
    ".odt",
    ".bak",
    "~",
    ",",
)
_MAX_BAD_LINES = 1000


@dataclass
class Content:
    """The ``kind`` is ``tunes`` also for a file that should hold some and cannot be read."""

    kind: Literal["tunes", "sound", "other"] = "tunes"
    melodies: list[Melody] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # one for each input that was not read
    ignored: list[str] = field(default_factory=list)  # files in a zip that are not tunes
    related_to_ann: set[str] = field(default_factory=set)  # ids, as MTCFeatures marks them
    tables: dict[str, int] = field(default_factory=dict)  # of tunes: their rows without a melody
    system_failed: bool = False  # a problem lay with the disk or a permission, and may pass

    @contextmanager
    def attempt(self, subject: object) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            self.problems.append(f"{printable(subject)}: {error}")
            self.system_failed |= _is_from_system(error)


def read_source(source: Source, choice: Choice) -> Content:
    """Read what can be read, and list what cannot. A recording is only told apart, not heard."""
    file, content = Path(source.path), Content()
    if not (source.is_named or _may_be_tune(file.name, partial(read_head, file))):
        return Content("sound" if source.kind == "sound" else "other")
    with content.attempt(file):
        if source.data is None:
            _read_file(file, choice, content)
        else:
            _read_upload(file, source.data, choice, content)
    return content


def _is_from_system(error: DataError) -> bool:
    return isinstance(error.__context__, OSError) and error.__context__.errno is not None


def _may_be_tune(name: str, read: Callable[[int], bytes]) -> bool:
    """For a file in a folder. ``read`` gives so many of its first bytes."""
    if kind_by_name(name) == "tunes":
        return True
    suffix = suffix_of(name)
    try:
        if suffix in table.SUFFIXES:
            return (
                table.find_table(read(MAX_FILE_BYTES if suffix == ".xlsx" else HEAD_BYTES))
                is not None
            )
        is_candidate = not name.lower().endswith(_NEVER_TUNES)
        return is_candidate and kind_of(name, read(HEAD_BYTES)) not in (None, "zip", "sound")
    except DataError:
        return suffix == ".xml"  # reading it as a tune will name the cause


def _read_file(file: Path, choice: Choice, content: Content) -> None:
    kind = kind_of(file.name, read_head(file, HEAD_BYTES))
    if kind == "sound":  # these three may be too large to hold
        return _note_sound(content)
    if kind == "mtcfeatures":
        return _read_mtcfeatures(file, stream_lines(file), content)
    if kind == "zip":
        with open_zip(file) as zipped:
            if not (is_one_score(zipped) or is_workbook(zipped)):
                return _read_zip(file, zipped, file.stat().st_size, choice, content)
    return _read_data(file, read_bytes(file), choice, content)


def _read_upload(file: Path, data: bytes, choice: Choice, content: Content) -> None:
    if kind_of(file.name, data[:HEAD_BYTES]) == "sound":
        return _note_sound(content)
    if len(data) > MAX_FILE_BYTES:
        raise too_large("the file")
    return _read_data(file, data, choice, content)


def _read_data(
    file: Path, data: bytes, choice: Choice, content: Content, is_packed: bool = False
) -> None:
    kind = kind_of(file.name, data[:HEAD_BYTES])
    if kind == "zip" and is_workbook(zipped := open_zip(data)):
        kind = "table"
    if kind == "zip" and not is_one_score(zipped):
        if is_packed:
            raise DataError("a zip inside a zip is not opened: unpack the outer one")
        return _read_zip(file, zipped, len(data), choice, content)
    if kind == "mtcfeatures":
        if data.startswith(b"\x1f\x8b"):
            raise DataError("a compressed corpus is read only as a file of its own")
        return _read_mtcfeatures(file, decode(data).split("\n"), content)
    if kind == "sound":
        raise DataError("a recording inside a zip is not heard: unpack it")
    if kind is None and suffix_of(file.name) != ".xml":
        raise DataError(
            f"not a known kind of tune file ({', '.join(SUFFIXES)}) or recording ({SOUND_FORMATS})"
        )
    stem = printable(without_suffix(file.name))
    if kind == "table":
        entries = _rows_of(file, data, choice, content)
    else:
        entries = entries_of(kind or "xml", data, choice)
    seen: Counter[str] = Counter()
    for number, read in entries:
        seen[number] += 1
        suffix = number if seen[number] == 1 else f"{number}-{seen[number]}"
        id = suffix if kind == "table" else stem if len(entries) == 1 else f"{stem}#{suffix}"
        with content.attempt(f"{file}, tune {id}" if number else file):
            content.melodies.append(melody_of(id, read(), choice).replace(source=printable(file)))
    return None


def _rows_of(file: Path, data: bytes, choice: Choice, content: Content) -> list[Entry]:
    found = table.find_table(data, choice.encoding)
    if not found or not (
        entries := found.entries(printable(without_suffix(file.name)), choice.family)
    ):
        raise DataError(
            "no column holds melodies in Volpiano or ABC; give a table of labels as --labels"
        )
    content.tables[printable(file)] = found.blank_rows
    return entries


def _note_sound(content: Content) -> None:
    """It is a problem, unless a room above hears it."""
    content.kind = "sound"
    raise DataError(NOT_NOTES)


def _read_zip(
    file: Path, zipped: zipfile.ZipFile, size: int, choice: Choice, content: Content
) -> None:
    """As if it were a folder of its own name."""
    room = limit = expansion_limit(size)
    before = len(content.melodies), len(content.problems)
    for steps, entry in members_of(zipped):
        if any(map(is_system_file, steps)):
            continue
        member = file.joinpath(*steps)
        if not _may_be_tune(member.name, partial(read_member, zipped, entry)):
            content.ignored.append(printable(member.relative_to(file.parent)))
            continue
        with content.attempt(member):
            data = read_member(zipped, entry)
            inner = open_zip(data).infolist() if data.startswith(ZIP_MARK) else []
            if (room := room - len(data) - sum(one.file_size for one in inner)) >= 0:
                _read_data(member, data, choice, content, is_packed=True)
        if room < 0:
            raise too_large("what it expands to", limit)
    if before == (len(content.melodies), len(content.problems)):
        raise DataError("the zip file holds no tunes")


def _read_mtcfeatures(file: Path, lines: Iterable[str], content: Content) -> None:
    earlier_problems, is_empty, source = len(content.problems), True, printable(file)
    for number, line in enumerate(lines, 1):
        if not line.strip(" \t\r\n\x1a"):
            continue
        is_empty = False
        with content.attempt(f"{file}, line {number}"):
            melody, is_related = mtcfeatures.parse_record(line)
            if is_related:
                content.related_to_ann.add(melody.id)
            content.melodies.append(melody.replace(source=source))
        if len(content.problems) - earlier_problems >= _MAX_BAD_LINES:
            raise DataError(f"gave up after {_MAX_BAD_LINES:,} bad lines")
    if is_empty:
        raise DataError("the file is empty")


Contents = Mapping[Source, Content]


@dataclass
class Reading:
    """What some paths held."""

    melodies: list[Melody] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # one for each input that was not read
    ignored: list[str] = field(default_factory=list)  # files in folders that are not tunes
    related_to_ann: set[str] = field(default_factory=set)  # ids, as MTCFeatures marks them
    unheard: list[Source] = field(default_factory=list)  # recordings in folders of other tunes
    tables: dict[str, int] = field(default_factory=dict)  # of tunes: their rows without a melody

    @property
    def notices(self) -> list[str]:
        said = [f"{m.source}{tune_number(m)}: {m.remark}" for m in self.melodies if m.remark]
        if self.ignored:
            said.append(f"files that are not tunes ({len(self.ignored)}): {some_of(self.ignored)}")
        said += [f"{name}: rows without a melody: {n:,}" for name, n in self.tables.items() if n]
        if self.unheard:
            names = some_of([printable(os.path.basename(one.path)) for one in self.unheard])
            said.append(f"recordings that were left aside ({len(self.unheard)}): {names}")
        return said

    def all_melodies(self) -> list[Melody]:
        """For when everything must have been read."""
        if self.problems:
            raise UnreadableError(self.problems)
        return self.melodies


def read_paths(paths: Iterable[Path], choice: Choice) -> Reading:
    """Read what can be read, and list what cannot."""
    listings = scan(paths)
    return gather(listings, read_sources(listings, choice))


def read_upload(name: str, data: bytes) -> Reading:
    """The same for the content of a file that is not on disk."""
    listings = listing_of_upload(name, data)
    return gather(listings, read_sources(listings, Choice()))


def listing_of_upload(name: str, data: bytes) -> list[Listing]:
    return [Listing(Path(name), sources=[Source.of_upload(name, data)])]


def read_sources(listings: Iterable[Listing], choice: Choice) -> dict[Source, Content]:
    return {one: read_source(one, choice) for listing in listings for one in listing.sources}


def recordings_asked_for(listings: Iterable[Listing], contents: Contents) -> list[Source]:
    """Those that were named, and those of a folder that holds nothing but recordings."""
    asked = []
    for listing in listings:
        has_tunes = any(_counts_as_tunes(one, contents[one]) for one in listing.sources)
        sounds = (one for one in listing.sources if contents[one].kind == "sound")
        asked += [one for one in sounds if one.must_be_read or not has_tunes]
    return asked


def gather(listings: Iterable[Listing], contents: Contents) -> Reading:
    """Join what the sources hold. Only here does one file bear on the ids of another's tunes."""
    reading, named = Reading(), set()
    files: dict[str, Content] = {}  # by absolute path, so that a file named twice counts once
    for listing in listings:
        for source in _tune_files(listing, contents, reading):
            files.setdefault(source.absolute, contents[source])
        if not listing.is_folder:
            named.add(printable(listing.root))
    for content in files.values():
        reading.melodies += content.melodies
        reading.problems += content.problems
        reading.ignored += content.ignored
        reading.related_to_ann |= content.related_to_ann
        reading.tables |= content.tables
    _drop_label_tables(reading, named)
    reading.melodies = with_distinct_ids(reading.melodies)
    return reading


def _counts_as_tunes(source: Source, content: Content) -> bool:
    return source.must_be_read or content.kind == "tunes"


def _tune_files(listing: Listing, contents: Contents, reading: Reading) -> list[Source]:
    """The other sources are noted in ``reading``."""
    reading.problems += listing.problems
    files, sounds = [], []
    for source in listing.sources:
        content = contents[source]
        if _counts_as_tunes(source, content):
            files.append(source)
        elif content.kind == "sound":
            sounds.append(source)
        else:
            reading.ignored.append(printable(source.path.removeprefix(prefix_of(listing.root))))
    reading.unheard += sounds
    if listing.is_folder and not files:
        cause = NOT_NOTES if sounds else f"the folder holds no tunes ({', '.join(SUFFIXES)})"
        reading.problems.append(f"{printable(listing.root)}: {cause}")
    return files


def _drop_label_tables(reading: Reading, named: set[str]) -> None:
    """A table among the tunes whose rows name them holds their labels, even if it has incipits."""
    if not (tables := reading.tables.keys() - named):
        return
    others = {m.id for m in reading.melodies if m.source not in reading.tables}
    votes: Counter[str] = Counter()
    for melody in reading.melodies:
        if melody.source in tables:
            votes[melody.source] += (
                1 if without_suffix(melody.id.rpartition("/")[2]) in others else -1
            )
    dropped = {name for name, count in votes.items() if count >= 0}
    reading.melodies = [melody for melody in reading.melodies if melody.source not in dropped]
    reading.problems = [one for one in reading.problems if not one.startswith((*dropped,))]
    reading.tables = {name: blank for name, blank in reading.tables.items() if name not in dropped}
    reading.ignored += sorted(map(os.path.basename, dropped))
