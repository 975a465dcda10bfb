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
from wavefolk_torch.catalogue.rows import Changes
from wavefolk_torch.errors import CatalogueError, first_line, some_of
from wavefolk_torch.io.files import data_folder, taking_turns
from wavefolk_torch.melody import Corpus

_SAME_COLLECTION = 0.5  # two collections are one if they share more than this of their melodies


class _Place(NamedTuple):
    path: str  # or the name of a built-in corpus
    inode: int | None

    @classmethod
    def of(cls, collection: str) -> "_Place":
        if not os.path.exists(collection):
            return cls(collection, None)
        return cls(os.path.realpath(collection), os.stat(collection).st_ino)


class Found(NamedTuple):
    file: Path
    format_1: Path | None = None  # earlier decisions, to be taken over
    notices: tuple[str, ...] = ()
    place: _Place | None = None  # of the collection, for the catalogue to remember


class _Candidate(NamedTuple):
    file: Path
    places: list[_Place]  # where its collection has been, the latest last
    of_smaller: float  # the melodies that both have, as a share of the smaller collection
    of_larger: float
    has_decisions: bool

    @property
    def place(self) -> _Place:
        return self.places[-1]


def named(path: Path) -> Found:
    """The catalogue for a file that the user names. That of a format 1 file lies beside it."""
    beside = path.with_name(f"{path.name}.sqlite")
    try:
        if path.is_dir():
            raise CatalogueError(f"{path}: this is a folder; give the name of a file")
        if copies.all_copies(path):
            return Found(path)
        if (beside.exists() or copies.all_copies(beside)) and not store.is_catalogue(path):
            return Found(beside, path if path.exists() else None)
        if not path.exists() or store.is_catalogue(path):
            return Found(path)
        if not path.read_bytes().lstrip().startswith(b"{"):
            return Found(path)
    except OSError as error:
        raise CatalogueError(f"{path}: cannot be read: {first_line(error)}") from None
    read_format_1(path)  # no catalogue is made for a file that cannot be taken over
    return Found(beside, path)


def of_collection(collection: str, corpus: Corpus) -> Found:
    """The catalogue of the collection at a path. It is made if there is none."""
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
    return Found(file, earlier if earlier.exists() else None, notices, place)


def _catalogues_in(folder: Path) -> list[Path]:
    """One that has been deleted counts while its copies are there, so that it can be restored."""
    with_copies = (one.with_suffix("") for one in folder.glob("*.sqlite.copies"))
    return sorted({*folder.glob("*.sqlite"), *filter(copies.all_copies, with_copies)})


def remember_place(file: CatalogueFile, place: _Place) -> None:
    def plan(changes: Changes) -> None:
        if (known := file.contents.places)[-1:] != [place]:
            changes.places = [*(one for one in known if one[0] != place.path), place]

    file.change(plan)


def _choose(candidates: list[_Candidate], place: _Place) -> tuple[Path | None, tuple[str, ...]]:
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
    """A collection that is not where it was may be on a disk that is unplugged. So it has moved
    only if this is the very same folder, or if most of the tunes of each are in the other."""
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


def _candidate(file: Path, name: str, place: _Place, notes: set[str]) -> _Candidate | None:
    """A damaged catalogue is judged by its copy, or its name, so that it is not passed over."""
    for source in [file, *copies.all_copies(file)]:
        with suppress(CatalogueError):
            if not (contents := store.read(source)).places:
                continue
            ever = {melody.notes for melody in contents.melodies.values()}
            latest = {melody.notes for melody in contents.melodies.values() if melody.is_present}
            of_smaller = len(ever & notes) / max(min(len(ever), len(notes)), 1)
            of_larger = len(ever & notes) / max(len(latest), len(notes), 1)
            places = [_Place(*one) for one in contents.places]
            return _Candidate(file, places, of_smaller, of_larger, contents.revision > 0)
    return _Candidate(file, [place], 1, 1, True) if file.name.startswith(name) else None
