"""What a command is pointed at: its collection, the catalogue of that, and its queries."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.cli.startup import making_lasting_objects
from wavefolk_torch.errors import CatalogueError, SettingError, some_of

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive
    from wavefolk_torch.archive.following import Follower
    from wavefolk_torch.audio.reading import QueryFiles
    from wavefolk_torch.catalogue.catalogue import Catalogue
    from wavefolk_torch.catalogue.finding import Location
    from wavefolk_torch.io.sources import PathLike
    from wavefolk_torch.melody import Corpus

# In a command with queries these flags are about those, and the collection is read without them.
_FOR_THE_QUERIES = {"track": None, "channel": None}


def open_paths(paths: Sequence[str], args: Namespace, **changes: Any) -> Archive:
    """Open a collection as the command's flags say, and tell the user what was left aside."""
    with making_lasting_objects():
        from wavefolk_torch.archive.archive import Archive

        archive = Archive.open(paths, **_opening_options(args) | changes)
    _announce(archive)
    return archive


def open_archive(path: str, args: Namespace) -> Archive:
    """Open the collection that a command searches, with the families of its catalogue if asked."""
    has_queries = "paths" in args or "path" in args
    archive = open_paths([path], args, **(_FOR_THE_QUERIES if has_queries else {}))
    say_if_demo(archive)
    if catalogue := _asked_catalogue(path, archive, args):
        return archive.with_melodies(catalogue.corpus())
    return archive


def open_for_sorting(path: str, args: Namespace) -> tuple[Archive, Catalogue | None]:
    """Open the collection of ``discover`` or ``audit``, and its catalogue if that is asked for."""
    from wavefolk_torch.families.folders import with_folders_settled

    archive = open_paths([path], args)
    say_if_demo(archive)
    if catalogue := _asked_catalogue(path, archive, args):
        return catalogue.archive, catalogue
    return with_folders_settled(archive, args.folder_families), None


def open_for_serving(path: str, args: Namespace) -> tuple[Follower, Catalogue]:
    """Open the collection of ``serve``, and its catalogue, which remembers how it is labelled."""
    with making_lasting_objects():
        from wavefolk_torch.archive.following import Follower
        from wavefolk_torch.catalogue import resuming
        from wavefolk_torch.catalogue.catalogue import Catalogue
        from wavefolk_torch.families.folders import with_folders_settled

        follower = Follower(path, **_opening_options(args))
        as_read = follower.snapshot
        location = _locate(path, as_read.collection, args.decisions)
        remembered = resuming.took_folders(location)
        if table := resuming.last_table(location, as_read.collection, args.folder_families):
            follower.label_by(**table)
        elif with_folders_settled(as_read, args.folder_families, remembered) is not as_read:
            follower.label_by(ignore_folders=True)
    _announce(follower.snapshot)
    say_if_demo(follower.snapshot)
    catalogue = Catalogue(follower.snapshot, location, folder_families=args.folder_families)
    catalogue.remember_labels()
    _announce_catalogue(catalogue)
    return follower, catalogue


def say_if_demo(archive: Archive) -> None:
    """Tell the user if the collection is the demo, whose tunes are synthetic."""
    from wavefolk_torch.datasets.demo import DEMO_NAME

    if archive.collection.name == DEMO_NAME:
        say(f"the collection is the {DEMO_NAME}")


def _opening_options(args: Namespace) -> dict[str, Any]:
    """The keywords of ``Archive.open`` for which the command has flags."""
    from wavefolk_torch.io.corpus import ReadingOptions

    known = {"device", "trust", "recordings", *(field.name for field in fields(ReadingOptions))}
    return {name: value for name, value in vars(args).items() if name in known} | {"progress": True}


def _announce(archive: Archive) -> None:
    problems = archive.store.problems if archive.store else ()
    warn([*(f"skipped {problem}" for problem in problems), *archive.collection.notices])


def _announce_catalogue(catalogue: Catalogue) -> None:
    warn(catalogue.notices)
    if asked := [one.text for one in catalogue.questions() if one.kind != "identity"]:
        warn([f"your decisions stand until you answer in Review: {some_of(asked, 2)}"])


def _asked_catalogue(path: str, archive: Archive, args: Namespace) -> Catalogue | None:
    """The catalogue that ``--catalogue`` or ``--decisions`` asks for."""
    file = getattr(args, "decisions", None)
    if not (file or getattr(args, "catalogue", False)):
        return None
    return open_catalogue(path, archive, file, folder_families=args.folder_families)


def open_catalogue(
    path: str,
    melodies: Archive | Corpus,
    file: Path | None,
    folder_families: bool = False,
) -> Catalogue:
    """Open the catalogue in ``file``, or else the collection's own, to read its families."""
    from wavefolk_torch.archive.archive import as_archive
    from wavefolk_torch.catalogue import resuming
    from wavefolk_torch.catalogue.catalogue import Catalogue

    names = [f"{file.expanduser()}{end}" for end in ("", ".sqlite")] if file else []
    if names and not any(map(os.path.exists, names)):
        raise CatalogueError(f"{file}: there is no such catalogue")
    archive = as_archive(melodies)
    location = _locate(path, archive.collection, file)
    archive = resuming.as_last_served(archive, location, folder_families)
    catalogue = Catalogue(archive, location, folder_families=folder_families)
    _announce_catalogue(catalogue)
    if not catalogue.revision:
        warn([f"the catalogue of {path} holds no decisions yet"])
    return catalogue


def _locate(path: str, corpus: Corpus, file: Path | None) -> Location:
    from wavefolk_torch.catalogue import finding

    if file:
        return finding.named(file.expanduser())
    return finding.of_collection(os.path.expanduser(path), corpus)


def read_queries(paths: Iterable[PathLike], args: Namespace | None = None) -> QueryFiles:
    """Read the queries with the command's ``--track``, ``--channel``, ``--start`` and ``--end``.

    A recording among a folder's tunes may be anything, so its failure is only a warning.
    """
    from wavefolk_torch.audio.reading import read_query_files
    from wavefolk_torch.io.sources import as_paths, with_distinct_ids
    from wavefolk_torch.io.voices.parts import Choice

    choice = Choice(args.track, args.channel) if args else Choice()
    span = {"start": args.start, "end": args.end} if args else {}
    files = read_query_files(as_paths(paths), choice, **span)
    reading = files.reading
    beside = read_query_files([Path(one.path) for one in reading.unheard], choice, **span)
    warn([f"skipped {problem}" for problem in beside.reading.problems])
    together = with_distinct_ids([*reading.melodies, *beside.reading.melodies])
    reading.melodies += together[len(reading.melodies) :]
    reading.unheard = []
    files.recordings |= beside.recordings
    if args and not reading.problems and not files.recordings:
        refuse_span(args)
    return files


def refuse_span(args: Namespace) -> None:
    """Refuse ``--start`` and ``--end``, in a command that has no recording to apply them to."""
    if args.start or args.end is not None:
        raise SettingError("--start and --end are times in a recording, and no query is one")
