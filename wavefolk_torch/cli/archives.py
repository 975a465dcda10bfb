"""The collection that a command is pointed at: a checkpoint, files, or a corpus's name."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.following import Follower
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.cli.corpora import reading_options
from wavefolk_torch.cli.startup import making_lasting_objects
from wavefolk_torch.datasets.demo import DEMO_NAME
from wavefolk_torch.errors import CatalogueError
from wavefolk_torch.melody import Corpus

if TYPE_CHECKING:
    from wavefolk_torch.catalogue.catalogue import Catalogue


def opening_options(args: Namespace) -> dict[str, Any]:
    """The keywords of ``Archive.open`` that a command's flags give."""
    options = reading_options(args)
    if "paths" in args or "path" in args:  # then these two are for the queries
        options |= {"track": None, "channel": None}
    recordings = getattr(args, "recordings", False)
    return options | {
        "device": args.device,
        "trust": args.trust,
        "recordings": recordings,
        "progress": True,
    }


def follow(path: str, args: Namespace) -> Follower:
    with making_lasting_objects():
        follower = Follower(path, **opening_options(args))
    _announce(follower.snapshot)
    return follower


def open_archive(path: str, args: Namespace, with_decisions: bool = True) -> Archive:
    with making_lasting_objects():
        archive = Archive.open(path, **opening_options(args))
    _announce(archive)
    if with_decisions and (catalogue := asked_catalogue(path, archive, args)):
        return archive.with_melodies(catalogue.corpus())
    return archive


def _announce(archive: Archive) -> None:
    problems = archive.store.problems if archive.store else ()
    warn([*(f"skipped {problem}" for problem in problems), *archive.collection.notices])
    if archive.collection.name == DEMO_NAME:
        say(f"the collection is the {DEMO_NAME}")


def asked_catalogue(path: str, archive: Archive, args: Namespace) -> "Catalogue | None":
    """The one that ``--catalogue`` or ``--decisions`` asks for."""
    file = getattr(args, "decisions", None)
    is_asked = file or getattr(args, "catalogue", False)
    return open_catalogue(path, archive, file, must_exist=True) if is_asked else None


def open_catalogue(
    path: str, melodies: Archive | Corpus, file: Path | None, must_exist: bool = False
) -> "Catalogue":
    from wavefolk_torch.catalogue.catalogue import Catalogue

    if (
        file
        and must_exist
        and not any(Path(f"{file.expanduser()}{end}").exists() for end in ("", ".sqlite"))
    ):
        raise CatalogueError(f"{file}: there is no such catalogue")
    catalogue = Catalogue(melodies, file) if file else Catalogue.of(path, melodies)
    warn(catalogue.notices)
    if must_exist and not catalogue.revision:
        warn([f"the catalogue of {path} holds no decisions yet"])
    return catalogue
