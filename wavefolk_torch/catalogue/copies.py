"""The automatic copies beside a catalogue, and putting one back in its place.

There is one for each of the last hours of work, named by that hour. A copy that has decisions which
the catalogue has lost gets a name that starts with ``kept``, and is never replaced or removed.
"""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from wavefolk_torch.catalogue import store
from wavefolk_torch.catalogue.rows import Contents, LogEntry, PendingRows
from wavefolk_torch.errors import CatalogueError
from wavefolk_torch.io.saving import remove_partials, taking_turns

_HOURS = 24


class Write(NamedTuple):
    """What led the catalogue from one stamp to the next."""

    changes: PendingRows
    earlier_stamp: str
    stamp: str


class Restored(NamedTuple):
    copy: Path
    decisions: list[LogEntry]  # that the copy holds
    set_aside: Path | None  # where the file that was there is now
    only_there: int | None  # decisions of that file which the copy lacks, unless it is damaged


def folder_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.copies")


def hourly_copies(path: Path) -> list[Path]:
    """List the copies of the last hours of work, newest first."""
    return sorted(folder_of(path).glob("2*.sqlite"), reverse=True)


def kept_copies(path: Path) -> list[Path]:
    """List the copies that were kept since the catalogue had lost decisions, newest first."""
    return sorted(folder_of(path).glob("kept-*.sqlite"), reverse=True)


def all_copies(path: Path) -> list[Path]:
    return [*hourly_copies(path), *kept_copies(path), *folder_of(path).glob("format-*.sqlite")]


def entries_only_in(contents: Contents, *, not_in: Contents) -> list[LogEntry]:
    known = {(entry.number, entry.time, entry.summary) for entry in not_in.log}
    return [one for one in contents.log if (one.number, one.time, one.summary) not in known]


def renew(path: Path, last_write: Write | None = None) -> None:
    """Bring this hour's copy up to date."""
    copy = folder_of(path) / time.strftime("%Y-%m-%dT%HZ.sqlite", time.gmtime())
    # With the catalogue's lock, so that no older copy can overtake a newer one.
    with store.transaction(path, writes=True) as catalogue:
        if last_write and _apply_to_copy(last_write, copy):
            return
        remove_partials(copy.parent, older_than=0)  # only holders of this lock write there
        with suppress(CatalogueError):
            if store.read(copy).stamp == catalogue.stamp():
                return
        keep_if_ahead(path, catalogue.read())
        store.copy(path, copy)
    for old in hourly_copies(path)[_HOURS:]:
        old.unlink(missing_ok=True)


def _apply_to_copy(write: Write, copy: Path) -> bool:
    """Repeat a write on a copy that lacks only that, and say whether this was done.

    The whole file need not be copied then, so a long history slows no decision.
    """
    with suppress(CatalogueError), store.transaction(copy, writes=True) as copying:
        if copying.stamp() == write.earlier_stamp:
            copying.write(write.changes, write.stamp)
            return True
    return False


def keep_if_ahead(path: Path, contents: Contents) -> None:
    """Save the latest copy from being replaced, if the catalogue has lost some of its entries.

    Call it within a transaction, so that no other process decides in the meantime.
    """
    for copy in hourly_copies(path):
        with suppress(CatalogueError, OSError):
            with store.transaction(copy) as reading:
                if contents.stamp and reading.stamp() == contents.stamp:
                    return
                latest = reading.read()
            kept = (one for _, one in _readable(kept_copies(path)))
            if all(entries_only_in(latest, not_in=other) for other in chain([contents], kept)):
                copy.rename(copy.with_name(f"kept-{copy.stem}-{uuid.uuid4().hex[:4]}.sqlite"))
            return


def copies_ahead(path: Path, contents: Contents) -> Iterator[tuple[Path, Contents]]:
    """The kept copies that have entries which the catalogue lacks."""
    for file, copy in _readable(kept_copies(path)):
        if entries_only_in(copy, not_in=contents):
            yield file, copy


def restore(path: Path) -> Restored:
    """Put a copy in the place of a catalogue that is damaged, missing or replaced by another."""
    with taking_turns(path):
        present = _read_unless_damaged(path)
        found = copies_ahead(path, present) if present else _readable(all_copies(path))
        copy, contents = next(found, (None, None))
        if present and not copy:
            raise CatalogueError(f"{path}: it is not damaged, so nothing was restored")
        if not (copy and contents):
            raise CatalogueError(f"{path}: there is no sound copy in {folder_of(path)}")
        aside = _swap_in(copy, path, "replaced" if present else "damaged")
        for other, its_contents in _readable(hourly_copies(path)):
            if entries_only_in(its_contents, not_in=contents):  # a copy of the file that has gone
                other.replace(other.with_name(f"{aside.suffix[1:]}-{other.name}"))
    only_there = len(entries_only_in(present, not_in=contents)) if present else None
    return Restored(copy, contents.decisions, aside if aside.exists() else None, only_there)


def _swap_in(copy: Path, path: Path, why: str) -> Path:
    """Put the copy at ``path``, and return where the file that was there now is.

    On a full disk, nothing is moved.
    """
    aside = path.with_name(f"{path.name}.{why}-{uuid.uuid4().hex[:8]}")
    incoming = path.with_name(f".{path.name}.restored")
    store.copy(copy, incoming)
    try:
        for ending in ("", "-journal"):  # a journal that stayed would be played into the copy
            with suppress(FileNotFoundError):
                os.rename(f"{path}{ending}", f"{aside}{ending}")
        incoming.replace(path)
    except OSError as error:
        raise CatalogueError(f"{path}: cannot be replaced: {error.strerror}") from None
    return aside


def _read_unless_damaged(path: Path) -> Contents | None:
    """Read a catalogue, or give ``None`` if it is damaged. A lock or a newer format raises."""
    with suppress(store.DamagedError), store.transaction(path) as reading:
        contents = reading.read()
        keep_if_ahead(path, contents)
        return contents
    return None


def _readable(files: list[Path]) -> Iterator[tuple[Path, Contents]]:
    for file in files:
        with suppress(store.DamagedError):
            yield file, store.read(file)
