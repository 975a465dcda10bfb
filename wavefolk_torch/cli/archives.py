"""The collection that a command is pointed at: a checkpoint, files, or a corpus's name."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.following import Follower
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.cli.corpora import is_name, named_or_read, reading_options
from wavefolk_torch.cli.startup import making_lasting_objects
from wavefolk_torch.datasets.demo import DEMO_NAME
from wavefolk_torch.errors import CatalogueError
from wavefolk_torch.melody import Corpus

if TYPE_CHECKING:
    from wavefolk_torch.catalogue.catalogue import Catalogue


def follow(path: str, args: Namespace) -> Follower:
    """``--track`` and ``--channel`` are for the queries, if the command has any."""
    options = reading_options(args)
    if "paths" in args or "path" in args:
        options |= {"track": None, "channel": None}
    if is_name(path):
        follower = Follower(named_or_read([path], Namespace(**options)), device=args.device)
    else:
        with making_lasting_objects():
            follower = Follower(
                path,
                device=args.device,
                trust=args.trust,
                recordings=getattr(args, "recordings", False),
                progress=True,
                **options,
            )
        warn([f"skipped {problem}" for problem in follower.notices])
        warn(follower.snapshot.collection.notices)
    if follower.snapshot.collection.name == DEMO_NAME:
        say(f"the collection is the {DEMO_NAME}")
    return follower


def open_archive(path: str, args: Namespace, with_decisions: bool = True) -> Archive:
    archive = Archive(follow(path, args).snapshot)
    if with_decisions and (catalogue := asked_catalogue(path, archive, args)):
        archive.collection = catalogue.corpus()
    return archive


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
