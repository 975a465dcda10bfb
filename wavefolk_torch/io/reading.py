"""From paths to melodies, in three steps, which ``read_paths`` takes in order.

1. ``scan`` lists the files under each path. Each is a ``Source``, and none is opened yet.
2. ``read_source`` gives the ``Content`` of one source. The file's first bytes and its name pick a
   row of the table in ``formats/__init__.py``. That row's reader, such as ``formats/abc/``, turns
   each tune into a ``Score`` of parts, and ``melody_of`` in ``voices/parts.py`` finds the melody
   among them. A zip is read like a folder. What cannot be read becomes a problem, and costs
   nothing else. A content depends on no other file, so it is cached, and many files, or the
   tunes of a long book, are read on all cores.
3. ``gather`` joins the contents into one ``Reading``, in which each melody has an id of its own.

A recording is only told apart here. Between steps 2 and 3, a caller that can hear it replaces its
content with one that holds a melody. If nobody does, ``gather`` reports it.
"""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

from wavefolk_torch.errors import DataError, UnreadableError, some_of
from wavefolk_torch.io.files import expansion_limit, too_large
from wavefolk_torch.io.formats import (
    MARC,
    MEI,
    MTCFEATURES,
    SOUND,
    TABLE,
    ZIP,
    Tunebook,
    marc,
    mtcfeatures,
    suffix_of,
    table,
    without_suffix,
)
from wavefolk_torch.io.score import MAX_SCORE_NOTES, Entry, ShorthandError
from wavefolk_torch.io.sources import (
    InputFile,
    Listing,
    Source,
    is_system_file,
    kind_by_name,
    prefix_of,
    printable,
    scan,
    tune_number,
    with_distinct_ids,
)
from wavefolk_torch.io.voices.parts import Choice, melody_of
from wavefolk_torch.io.workers import map_on_all_cores
from wavefolk_torch.io.zips import ZIP_MARK, members_of
from wavefolk_torch.melody import Melody

NOT_NOTES = "this needs notes, not a recording; wavefolk transcribe writes a recording's notes"

# In a folder, these are not looked into: they may quote a tune, or be an older copy of one.
_NEVER_TUNES = (
    *(".md", ".html", ".htm", ".py", ".json", ".pdf", ".docx", ".ods", ".odt"),
    *(".pt", ".resume", ".sqlite", ".bak", "~"),
    ",",  # MuseScore keeps the previous save of song.mscz as .song.mscz,
)
_MAX_BAD_LINES = 1000  # of an MTCFeatures file
_SHORTHAND_PER_NOTE = 5  # that each written note adds to its file's budget


@dataclass
class Content:
    """What one source holds. Its ``kind`` is ``tunes`` also if they cannot be read."""

    kind: Literal["tunes", "sound", "other"] = "tunes"
    melodies: list[Melody] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # one for each input that was not read
    ignored: list[str] = field(default_factory=list)  # files in a zip that are not tunes
    related_to_ann: set[str] = field(default_factory=set)  # ids, as MTCFeatures marks them
    tables: dict[str, int] = field(default_factory=dict)  # of tunes: their rows without a melody
    system_failed: bool = False  # a problem lay with the disk or a permission, and may pass

    def add_problem(self, subject: object, cause: object) -> None:
        self.problems.append(f"{printable(subject)}: {cause}")

    @contextmanager
    def attempt(self, subject: object) -> Iterator[None]:
        """Record a ``DataError`` of the block as a problem with ``subject``, and go on."""
        try:
            yield
        except DataError as error:
            self.add_problem(subject, error)
            cause = error.__context__
            self.system_failed |= isinstance(cause, OSError) and cause.errno is not None


Contents = Mapping[Source, Content]


class _OverBudgetError(Exception):
    """A source's shorthand stands for too much. Unlike a ``DataError``, it costs all its tunes."""


@dataclass
class _Budget:
    """The notes that the shorthand of one source, be it a book or a zip, may still expand to.

    Written notes add to it, so a real book of any length fits, and a small file cannot grow large.
    """

    left: int

    def spend(self, count: int) -> None:
        self.left -= count
        if self.left < 0:
            raise _OverBudgetError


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
        """Lines that tell the user what was guessed or left aside."""
        said = [f"{m.source}{tune_number(m)}: {m.remark}" for m in self.melodies if m.remark]
        if self.ignored:
            said.append(f"files that are not tunes ({len(self.ignored)}): {some_of(self.ignored)}")
        said += [f"{name}: rows without a melody: {n:,}" for name, n in self.tables.items() if n]
        if self.unheard:
            names = some_of([printable(os.path.basename(one.path)) for one in self.unheard])
            said.append(f"recordings that were left aside ({len(self.unheard)}): {names}")
        return said

    def all_melodies(self) -> list[Melody]:
        """The melodies, or an ``UnreadableError`` if any input could not be read."""
        if self.problems:
            raise UnreadableError(self.problems)
        return self.melodies


def read_paths(paths: Iterable[Path], choice: Choice) -> Reading:
    """Read what can be read under these files and folders, and list what cannot."""
    listings = scan(paths)
    contents = read_sources(listings, choice)
    return gather(listings, contents)


def read_upload(name: str, data: bytes) -> Reading:
    """Read the bytes of a file that is not on disk."""
    listings = listing_of_upload(name, data)
    return gather(listings, read_sources(listings, Choice()))


def listing_of_upload(name: str, data: bytes) -> list[Listing]:
    """What ``scan`` would give for a file that is not on disk."""
    return [Listing(Path(name), sources=[Source.of_upload(name, data)])]


# Step 2: what each source holds.


def read_sources(listings: Iterable[Listing], choice: Choice) -> dict[Source, Content]:
    sources = [source for listing in listings for source in listing.sources]
    contents = list(map_on_all_cores(partial(read_source, choice=choice), sources))
    return dict(zip(sources, contents, strict=True))


def read_source(source: Source, choice: Choice) -> Content:
    """Read what can be read of one source, and list what cannot."""
    file, content = InputFile.of_source(source), Content()
    if not (source.is_named or _may_hold_tunes(file)):
        return Content("sound" if source.kind == "sound" else "other")
    with content.attempt(file.path):
        if file.format is SOUND:
            return Content("sound")
        try:
            _read_file(file, choice, content, _Budget(MAX_SCORE_NOTES))
        except _OverBudgetError:
            content.melodies, content.problems = [], []
            raise DataError(
                f"its shorthand expands to over {MAX_SCORE_NOTES:,} notes, "
                f"and to over {_SHORTHAND_PER_NOTE} times the notes that it writes out"
            ) from None
    return content


def tunebook_of(file: InputFile, choice: Choice) -> Tunebook:
    """The tunes of a file in any format that holds scores."""
    if file.format is MARC:
        return Tunebook(list(marc.read_marc(file.lines())))
    return file.tunebook(choice)


def _may_hold_tunes(file: InputFile) -> bool:
    """Whether to read a file that lies in a folder or a zip, and was not asked for by name."""
    name = file.path.name
    if kind_by_name(name) == "tunes":
        return True
    suffix = suffix_of(name)
    try:
        if suffix in TABLE.suffixes:  # most tables hold labels
            return table.find_table(file.data if suffix == ".xlsx" else file.head) is not None
        if name.lower().endswith(_NEVER_TUNES) or file.head.startswith(ZIP_MARK):
            return False
        return file.format not in (None, SOUND)
    except DataError:
        return suffix == ".xml"  # reading it as a tune will name the cause


def _read_file(file: InputFile, choice: Choice, content: Content, budget: _Budget) -> None:
    if file.format is ZIP:
        _read_zip(file, choice, content, budget)
    elif file.format is MTCFEATURES:
        _read_mtcfeatures(file, content)
    else:
        _read_scores(file, choice, content, budget)


def _read_scores(file: InputFile, choice: Choice, content: Content, budget: _Budget) -> None:
    """Make a melody of each tune. Its id is ``file``, ``file#number``, or the id of its row."""
    book, source = tunebook_of(file, choice), printable(file.path)
    if file.format is TABLE:
        content.tables[source] = book.blank_rows
        tunes = list(book.numbered())
    else:
        tunes = [
            (file.stem if len(book.entries) == 1 else f"{file.stem}#{number}", entry)
            for number, entry in book.numbered()
        ]
    read = partial(_read_tune, choice)
    # A row of a table, or a piece of MEI, would take its whole file along to a worker.
    stays_here = len(tunes) == 1 or file.format in (TABLE, MEI)
    outcomes = (read(one) for one in tunes) if stays_here else map_on_all_cores(read, tunes)
    with closing(outcomes):
        for (id, entry), (melody_or_cause, cost) in zip(tunes, outcomes, strict=True):
            budget.spend(cost)
            if isinstance(melody_or_cause, Melody):
                content.melodies.append(melody_or_cause.replace(source=source))
            else:
                subject = f"{file.path}, tune {id}" if entry.number else file.path
                content.add_problem(subject, melody_or_cause)


def _read_tune(choice: Choice, tune: tuple[str, Entry]) -> tuple[Melody | str, int]:
    """The melody of an id and an entry, or why there is none, and its cost to a ``_Budget``."""
    (id, entry), cost = tune, 0
    try:
        score = entry.read()
        written = sum(part.note_count for part in score.parts) - score.shorthand
        cost = score.shorthand - _SHORTHAND_PER_NOTE * max(written, 0)
        return melody_of(id, score, choice), cost
    except ShorthandError as error:
        return str(error), MAX_SCORE_NOTES  # which is how far it got
    except DataError as error:
        return str(error), cost


def _read_zip(file: InputFile, choice: Choice, content: Content, budget: _Budget) -> None:
    """Read a zip as if it were a folder of its own name."""
    with file.open_zip() as zipped:
        room = limit = expansion_limit(file.size)
        for steps, entry in members_of(zipped):
            if any(map(is_system_file, steps)):
                continue
            member = InputFile.in_zip(file.path.joinpath(*steps), zipped, entry)
            if not _may_hold_tunes(member):
                content.ignored.append(printable(member.path.relative_to(file.path.parent)))
                continue
            with content.attempt(member.path):
                if (room := room - member.expanded_size()) >= 0:
                    _read_member(member, choice, content, budget)
            if room < 0:
                raise too_large("what it expands to", limit)
    if not (content.melodies or content.problems):
        raise DataError("the zip file holds no tunes")


def _read_member(member: InputFile, choice: Choice, content: Content, budget: _Budget) -> None:
    if member.format is ZIP:
        raise DataError("a zip inside a zip is not opened: unpack the outer one")
    if member.format is SOUND:
        raise DataError("a recording inside a zip is not heard: unpack it")
    _read_file(member, choice, content, budget)


def _read_mtcfeatures(file: InputFile, content: Content) -> None:
    """Read a melody from each line. Such a file may be too large to hold."""
    earlier_problems, is_empty, source = len(content.problems), True, printable(file.path)
    for number, line in enumerate(file.lines(), 1):
        if not line.strip(" \t\r\n\x1a"):
            continue
        is_empty = False
        with content.attempt(f"{file.path}, line {number}"):
            melody, is_related = mtcfeatures.parse_record(line)
            if is_related:
                content.related_to_ann.add(melody.id)
            content.melodies.append(melody.replace(source=source))
        if len(content.problems) - earlier_problems >= _MAX_BAD_LINES:
            raise DataError(f"gave up after {_MAX_BAD_LINES:,} bad lines")
    if is_empty:
        raise DataError("the file is empty")


def recordings_asked_for(listings: Iterable[Listing], contents: Contents) -> list[Source]:
    """The recordings to hear: those that were named, and those of a folder without other tunes."""
    asked = []
    for listing in listings:
        has_tunes = any(_counts_as_tunes(one, contents[one]) for one in listing.sources)
        sounds = (one for one in listing.sources if contents[one].kind == "sound")
        asked += [one for one in sounds if one.must_be_read or not has_tunes]
    return asked


# Step 3: all sources together.


def gather(listings: Iterable[Listing], contents: Contents) -> Reading:
    """Join what the sources hold. Only here does one file bear on the ids of another's tunes."""
    reading, named = Reading(), set()
    sources: dict[str, Source] = {}  # by absolute path, so that a file named twice counts once
    for listing in listings:
        for source in _sources_of_tunes(listing, contents, reading):
            sources.setdefault(source.absolute, source)
        if not listing.is_folder:
            named.add(printable(listing.root))
    for source in sources.values():
        content = contents[source]
        if content.kind == "sound" and not (content.melodies or content.problems):
            reading.problems.append(f"{printable(source.path)}: {NOT_NOTES}")  # nobody heard it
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


def _sources_of_tunes(listing: Listing, contents: Contents, reading: Reading) -> list[Source]:
    """The sources of a listing that should give melodies. The others are noted in ``reading``."""
    reading.problems += listing.problems
    tunes, sounds = [], []
    for source in listing.sources:
        content = contents[source]
        if _counts_as_tunes(source, content):
            tunes.append(source)
        elif content.kind == "sound":
            sounds.append(source)
        else:
            reading.ignored.append(printable(source.path.removeprefix(prefix_of(listing.root))))
    reading.unheard += sounds
    if listing.is_folder and not tunes:
        cause = NOT_NOTES if sounds else "the folder holds no tunes"
        reading.problems.append(f"{printable(listing.root)}: {cause}")
    return tunes


def _drop_label_tables(reading: Reading, named: set[str]) -> None:
    """Leave out a table in a folder if at least half of its rows name other tunes.

    It holds their labels, even if it has incipits too. The ``named`` files always stay.
    """
    if not (tables := reading.tables.keys() - named):
        return
    other_ids = {m.id for m in reading.melodies if m.source not in reading.tables}
    rows, rows_naming_a_tune = Counter[str](), Counter[str]()  # by table
    for melody in reading.melodies:
        if melody.source in tables:
            rows[melody.source] += 1
            if without_suffix(melody.id.rpartition("/")[2]) in other_ids:
                rows_naming_a_tune[melody.source] += 1
    dropped = tuple(name for name in rows if 2 * rows_naming_a_tune[name] >= rows[name])
    reading.melodies = [melody for melody in reading.melodies if melody.source not in dropped]
    reading.problems = [one for one in reading.problems if not one.startswith(dropped)]
    reading.tables = {name: blank for name, blank in reading.tables.items() if name not in dropped}
    reading.ignored += sorted(map(os.path.basename, dropped))
