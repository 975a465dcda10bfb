"""Where a collection's catalogue is.

Nothing is written among the user's tunes. Catalogues lie in the user's data folder, and each
remembers its collection's place and melodies, so a collection that has moved is known by its tunes.
"""

import hashlib
import os
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from wavefolk_torch.catalogue import copies, store
from wavefolk_torch.catalogue.file import CatalogueFile
from wavefolk_torch.catalogue.migrations import read_format_1
from wavefolk_torch.catalogue.recognition import notes_of
from wavefolk_torch.catalogue.rows import PendingRows
from wavefolk_torch.errors import CatalogueError, first_line, some_of
from wavefolk_torch.io.saving import data_folder, taking_turns
from wavefolk_torch.melody import Corpus

_SAME_COLLECTION = 0.5  # two collections are one if they share more than this of their melodies


class _Place(NamedTuple):
    """Where a collection lies. The inode tells a folder from a new one of the same name."""

    path: str  # or the name of a built-in corpus
    inode: int | None

    @classmethod
    def of(cls, collection: str) -> "_Place":
        if not os.path.exists(collection):
            return cls(collection, None)
        return cls(os.path.realpath(collection), os.stat(collection).st_ino)


class Location(NamedTuple):
    """A catalogue's file, with what finding it has turned up."""

    file: Path
    format_1: Path | None = None  # earlier decisions, to be taken over
    notices: tuple[str, ...] = ()
    place: _Place | None = None  # of the collection, for the catalogue to remember


class _Candidate(NamedTuple):
    """A stored catalogue, and how well it fits the collection that is being opened."""

    file: Path
    places: list[_Place]  # where its collection has been, the latest last
    of_smaller: float  # the melodies that both have, as a share of the smaller collection
    of_larger: float
    has_decisions: bool

    @property
    def place(self) -> _Place:
        return self.places[-1]


def named(path: Path) -> Location:
    """Locate the catalogue for a file that the user names. For format 1, it is beside that file."""
    beside = path.with_name(f"{path.name}.sqlite")
    try:
        if path.is_dir():
            raise CatalogueError(f"{path}: this is a folder; give the name of a file")
        if copies.all_copies(path):
            return Location(path)
        if (beside.exists() or copies.all_copies(beside)) and not store.is_catalogue(path):
            return Location(beside, path if path.exists() else None)
        if not path.exists() or store.is_catalogue(path):
            return Location(path)
        if not path.read_bytes().lstrip().startswith(b"{"):
            return Location(path)
    except OSError as error:
        raise CatalogueError(f"{path}: cannot be read: {first_line(error)}") from None
    read_format_1(path)  # no catalogue is made for a file that cannot be taken over
    return Location(beside, path)


def of_collection(collection: str, corpus: Corpus) -> Location:
    """Locate the catalogue of the collection at a path, and make it if there is none."""
    home, place = data_folder(), _Place.of(collection)
    name = hashlib.sha256(os.fsencode(place.path)).hexdigest()[:16]
    with taking_turns(folder := home / "catalogues"):
        notes = {notes_of(melody) for melody in corpus}
        candidates = [_candidate(file, name, place, notes) for file in _catalogues_in(folder)]
        file, notices = _choose(list(filter(None, candidates)), place)
        earlier = home / "decisions" / f"{name}.json"
        if file is None:
            free = (folder / f"{name}-{n}.sqlite" for n in count())
            file = next(one for one in free if not (one.exists() or copies.all_copies(one)))
            store.create(file)
    return Location(file, earlier if earlier.exists() else None, notices, place)


def remember_place(file: CatalogueFile, place: _Place) -> None:
    def plan(changes: PendingRows) -> None:
        if (known := file.contents.places)[-1:] != [place]:
            changes.places = [*(one for one in known if one[0] != place.path), place]

    file.change(plan)


def _catalogues_in(folder: Path) -> list[Path]:
    """List the catalogues, counting a deleted one while it can be restored from its copies."""
    with_copies = (one.with_suffix("") for one in folder.glob("*.sqlite.copies"))
    return sorted({*folder.glob("*.sqlite"), *filter(copies.all_copies, with_copies)})


def _candidate(file: Path, name: str, place: _Place, notes: set[str]) -> _Candidate | None:
    """Compare a catalogue with the collection's ``notes``.

    One that cannot be read is judged by a copy, or by its name, so that it is not passed over.
    """
    for source in [file, *copies.all_copies(file)]:
        with suppress(CatalogueError):
            with store.transaction(source) as reading:
                outline = reading.outline()
            if not outline.places:
                continue
            ever = {known for known, _ in outline.melodies}
            latest = {known for known, is_present in outline.melodies if is_present}
            of_smaller = len(ever & notes) / max(min(len(ever), len(notes)), 1)
            of_larger = len(ever & notes) / max(len(latest), len(notes), 1)
            places = [_Place(*one) for one in outline.places]
            return _Candidate(file, places, of_smaller, of_larger, outline.has_decisions)
    return _Candidate(file, [place], 1, 1, True) if file.name.startswith(name) else None


def _choose(candidates: list[_Candidate], place: _Place) -> tuple[Path | None, tuple[str, ...]]:
    """Pick the collection's catalogue, if it has one, and say what to tell the person."""
    here = [one for one in candidates if one.place.path == place.path]
    best_here = max(here, key=lambda one: (one.has_decisions, one.of_smaller), default=None)
    alike = [one for one in candidates if one.of_smaller >= _SAME_COLLECTION and one.has_decisions]
    if best_here and best_here in alike:
        return best_here.file, ()
    if moved := _moved_here(alike, place):
        return moved.file, (f"found the decisions of {moved.place.path}, which has moved here",)
    for one in alike:
        if place.path in (path for path, _ in one.places):
            return one.file, (
                f"{one.place.path} was taken for this collection while this one was away, "
                "so the two share their decisions",
            )
    hints = tuple(
        f'{one.place.path} has the same tunes; --decisions "{one.file}" shares its decisions'
        for one in alike
    )
    # A folder that is new, and has other tunes, only took the name of the one that was here.
    if best_here and (
        best_here.of_smaller or best_here.place == place or not best_here.has_decisions
    ):
        return best_here.file, hints
    return None, hints


def _moved_here(alike: list[_Candidate], place: _Place) -> _Candidate | None:
    """Find the catalogue whose collection has moved to this place.

    A collection that is not where it was may be on a disk that is unplugged. So it has moved only
    if this is the very same folder, or if most of the tunes of each are in the other.
    """
    away = [one for one in alike if _Place.of(one.place.path) != one.place]
    same_folder = [
        one for one in away if one.place.inode == place.inode and one.of_smaller > _SAME_COLLECTION
    ]
    moved = same_folder or [one for one in away if one.of_larger > _SAME_COLLECTION]
    if len(moved) > 1:
        raise CatalogueError(
            f"{place.path} may be any of several collections that have moved. Choose its catalogue "
            f"with --decisions: {some_of([f'{one.file} (of {one.place.path})' for one in moved])}"
        )
    return moved[0] if moved else None
