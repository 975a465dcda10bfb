"""Looking at files again and again, and reading only those whose content has changed.

A ``Stamp`` tells whether a file is still what it was, if possible without opening it. Its size,
times and inode show that, except for a second write within one tick of the file system's clock.
So, as in git, they are trusted only once the file has been left alone for longer than a tick.
Until then, and whenever they differ, a hash of the content decides.

``CachedReader`` keeps each file's content under its stamp, from one run to the next.
``WatchedTunes`` keeps the tunes of a file that turns unreadable, and ``WatchedFiles`` only tells
of a change.
"""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.cache import code_version, load_arrays, save_arrays
from wavefolk_torch.io.packing import pack, unpack
from wavefolk_torch.io.reading import Content, Contents, Reading, gather, read_source
from wavefolk_torch.io.sources import Listing, Source, prefix_of, printable, scan
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.io.workers import map_on_all_cores

TICK = 2_100_000_000  # nanoseconds. FAT, as on memory cards, counts in steps of two seconds

_SMALL = 2**20  # bytes. Of a larger file that is no tune, only the head is ever read


_Key = tuple[str, bool]  # the absolute path, and whether the file was named


class Stamp(NamedTuple):
    status: tuple[int, ...]  # size, times and inode
    digest: str | None  # if the file could be read, and was worth it
    quiet_since: int  # when it was last written, at the latest, in nanoseconds
    is_settled: bool  # a later write cannot leave the status as it is

    def holds_for(self, source: Source) -> bool:
        """Whether it is certain, without opening the file, that this has not changed."""
        return self.is_settled and self.status == _status_of(source)

    def is_same_content(self, earlier: "Stamp | None") -> bool:
        if self is earlier:
            return True
        return earlier is not None and self.digest is not None and self.digest == earlier.digest


def _status_of(source: Source) -> tuple[int, ...]:
    return source.size, source.time, source.status_time, source.inode


def stamp_of(source: Source, earlier: Stamp | None = None) -> Stamp:
    """Stamp a file, before it is read. If ``earlier`` can be trusted, it is returned itself."""
    if earlier and earlier.holds_for(source):
        return earlier
    status, now = _status_of(source), time.time_ns()
    if earlier and earlier.status == status:
        quiet_since = earlier.quiet_since
    else:  # a file's own times may lie in the future
        quiet_since = min(now, max(source.time, source.status_time))
    try:
        digest = _digest(source) if source.must_be_read or source.size <= _SMALL else None
    except DataError:
        if source.must_be_read:  # try again next time
            return Stamp(status, None, quiet_since, is_settled=False)
        digest = None
    return Stamp(status, digest, quiet_since, is_settled=now - quiet_since > TICK)


def _digest(source: Source) -> str:
    digest = hashlib.sha256()
    with source.open() as file:
        while block := file.read(_SMALL):
            digest.update(block)
    return digest.hexdigest()[:32]


class _CachedFile(NamedTuple):
    path: str  # as it was written then, and as it stands in the content
    stamp: Stamp
    content: Content


class CachedReader:
    """``read_source`` for the files of one collection, which ``name`` tells from all others."""

    def __init__(self, name: str, choice: Choice) -> None:
        self._name, self._choice = f"tunes of {name} with {choice}", choice
        self._version = code_version("io", "melody.py", "errors.py")
        stored = load_arrays(self._name, self._version)
        self._entries = _unpacked(stored) if stored else {}
        self.has_unsaved = False

    def read(
        self, sources: list[Source], on_progress: Callable[[int], object]
    ) -> dict[Source, Content]:
        """Read the sources. One that has not changed gives the same object as last time.

        ``on_progress`` gets the number of sources that were done since its last call.
        """
        before, contents = dict(self._entries), {}
        doubtful: list[tuple[Source, Stamp | None]] = []
        for source in sources:
            known = before.get(_key_of(source))
            if known and known.path == source.path and known.stamp.holds_for(source):
                contents[source] = known.content
            else:
                doubtful.append((source, known.stamp if known else None))
        on_progress(len(contents))
        with closing(map_on_all_cores(partial(_read_if_changed, self._choice), doubtful)) as read:
            for (source, earlier), (stamp, content) in zip(doubtful, read, strict=True):
                key = _key_of(source)
                if content is None:
                    content = _at_other_path(before[key].content, before[key].path, source.path)
                if content.system_failed:
                    self._entries.pop(key, None)
                else:
                    self._entries[key] = _CachedFile(source.path, stamp, content)
                    self.has_unsaved |= stamp != earlier
                contents[source] = content
                on_progress(1)
        return {source: contents[source] for source in sources}

    def keep_only(self, sources: Iterable[Source]) -> None:
        gone = self._entries.keys() - set(map(_key_of, sources))
        for key in gone:
            del self._entries[key]
        self.has_unsaved |= bool(gone)

    def save(self) -> None:
        if self.has_unsaved and any(entry.content.melodies for entry in self._entries.values()):
            save_arrays(self._name, self._version, _packed(self._entries))
        self.has_unsaved = False


def _key_of(source: Source) -> _Key:
    return source.absolute, source.is_named


def _read_if_changed(
    choice: Choice, stamped: tuple[Source, Stamp | None]
) -> tuple[Stamp, Content | None]:
    """The new stamp of a source, and its content unless that is the same as at the earlier one."""
    source, earlier = stamped
    stamp = stamp_of(source, earlier)
    return stamp, None if stamp.is_same_content(earlier) else read_source(source, choice)


def _at_other_path(content: Content, old: str, new: str) -> Content:
    """The same file, reached from another working folder. Its path begins each text about it."""
    if old == new:
        return content
    old, new = printable(old), printable(new)

    def moved(text: str) -> str:
        return new + text.removeprefix(old)

    return replace(
        content,
        melodies=[melody.replace(source=moved(melody.source)) for melody in content.melodies],
        problems=list(map(moved, content.problems)),
        tables={moved(name): rows for name, rows in content.tables.items()},
    )


def _packed(entries: dict[_Key, _CachedFile]) -> dict[str, Any]:
    """Pack the cached files: their melodies end to end, and a row of ``entries`` for each file."""
    rows = [
        [*key, path, stamp, content.kind, len(content.melodies), _seldom_used(content)]
        for key, (path, stamp, content) in entries.items()
    ]
    melodies = [melody for entry in entries.values() for melody in entry.content.melodies]
    return {**pack(melodies), "entries": json.dumps(rows)}


def _seldom_used(content: Content) -> Sequence[Any]:
    values = content.problems, content.ignored, sorted(content.related_to_ann), content.tables
    return values if any(values) else ()


def _unpacked(stored: dict[str, Any]) -> dict[_Key, _CachedFile]:
    melodies, entries = iter(unpack(stored)), {}
    for absolute, is_named, path, stamp, kind, count, rest in json.loads(stored["entries"]):
        content = Content(kind, list(islice(melodies, count)))
        if rest:
            content.problems, content.ignored, related, content.tables = rest
            content.related_to_ann = set(related)
        status, *others = stamp
        entries[absolute, is_named] = _CachedFile(path, Stamp(tuple(status), *others), content)
    return entries


class AwayError(DataError):
    """A collection that had tunes has none now, as when its disk is unplugged."""


class WatchedFiles:
    """A few files that someone else reads, such as a label table."""

    def __init__(self) -> None:
        self._stamps: dict[Path, Stamp] = {}

    def have_changed(self, paths: Iterable[Path]) -> bool:
        """Whether any has changed since the last call. For a file in a zip, the zip counts."""
        earlier, self._stamps = self._stamps, {}
        for path in paths:
            file = next(filter(os.path.isfile, (path, *path.parents)), path)
            self._stamps[file] = stamp_of(Source.of_file(file), earlier.get(file))
        digests = [{f: s.digest for f, s in stamps.items()} for stamps in (earlier, self._stamps)]
        return digests[0] != digests[1]


class _File(NamedTuple):
    source: Source
    read: Content  # what it holds now
    kept: Content  # the same, and any tunes that it has lost through damage
    problems_when_whole: int


class WatchedTunes:
    """The tunes under some paths. A file that turns unreadable keeps its tunes meanwhile."""

    def __init__(self) -> None:
        self._files: dict[str, _File] = {}  # by path
        self._listings: list[Listing] | None = None

    def scan(self, roots: Iterable[Path]) -> list[Listing]:
        listings = scan(roots)
        for listing in listings:
            listing.sources += self._out_of_reach(listing)
        return listings

    def take(self, listings: list[Listing], contents: Contents) -> bool:
        """Take in what a scan found, and say whether ``reading`` would give something new.

        Raises:
            AwayError: If there were tunes, and now there is no file with any. Nothing is forgotten.
        """
        files = {source.path: self._file(source, content) for source, content in contents.items()}
        if self._files and not any(file.kept.melodies for file in files.values()):
            is_there = any(os.path.exists(listing.root) for listing in listings)
            raise AwayError("it holds no tunes now" if is_there else "it cannot be found")
        is_same = (
            self._listings is not None
            and [one.problems for one in listings] == [one.problems for one in self._listings]
            and _kept(files) == _kept(self._files)
        )
        self._listings, self._files = listings, files
        return not is_same

    def reading(self) -> Reading:
        listings = self._listings or []
        sources = (source for listing in listings for source in listing.sources)
        return gather(listings, {one: self._files[one.path].kept for one in sources})

    def _out_of_reach(self, listing: Listing) -> list[Source]:
        """The known files in folders that cannot be listed just now."""
        if not (prefixes := tuple(map(prefix_of, listing.unlisted))):
            return []
        return [file.source for path, file in self._files.items() if path.startswith(prefixes)]

    def _file(self, source: Source, content: Content) -> _File:
        known = self._files.get(source.path)
        if known and known.read is content:
            return known if known.source == source else known._replace(source=source)
        if known and known.kept.melodies:
            is_damaged = not content.melodies or len(content.problems) > known.problems_when_whole
            if is_damaged:
                kept = _with_lost_tunes(source, content, known.kept)
                return _File(source, content, kept, known.problems_when_whole)
        return _File(source, content, content, len(content.problems))


def _kept(files: dict[str, _File]) -> dict[str, Content]:
    return {path: file.kept for path, file in files.items()}


def _with_lost_tunes(source: Source, damaged: Content, earlier: Content) -> Content:
    present = {(melody.source, melody.id) for melody in damaged.melodies}
    lost = [melody for melody in earlier.melodies if (melody.source, melody.id) not in present]
    if not lost:
        return damaged
    *others, last = damaged.problems or [f"{printable(source.path)}: it holds no tunes now"]
    return replace(
        earlier,
        melodies=[*damaged.melodies, *lost],
        problems=[*others, f"{last} (what it held before is kept meanwhile)"],
    )
