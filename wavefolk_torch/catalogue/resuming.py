"""Going on with the labels that a catalogue was last served with, unless options say otherwise."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.catalogue import store
from wavefolk_torch.catalogue.finding import Location
from wavefolk_torch.errors import CatalogueError, DataError, WavefolkWarning, first_line
from wavefolk_torch.families.folders import with_folders_settled
from wavefolk_torch.io.corpus import ReadingOptions, folders_as_records, relabelled, takes_folders
from wavefolk_torch.io.sources import printable
from wavefolk_torch.io.zips import read_maybe_packed
from wavefolk_torch.melody import Corpus


def as_last_served(archive: Archive, location: Location, folder_families: bool) -> Archive:
    """Label an archive from the catalogue's last table, or else settle what its subfolders are."""
    corpus = archive.collection
    if options := last_table(location, corpus, folder_families):
        labelled = relabelled(folders_as_records(corpus), ReadingOptions(**options))
        labelled.skipped = corpus.skipped
        return archive.with_melodies(labelled)
    return with_folders_settled(archive, folder_families, took_folders(location))


def last_table(location: Location, corpus: Corpus, folder_families: bool) -> dict[str, Any]:
    """The options that read the table which a catalogue was last served with, if it is to go on.

    It is unless the corpus has a table of its own, or a flag says what the subfolders are.
    """
    if folder_families or not takes_folders(corpus) or not location.file.exists():
        return {}
    try:
        with store.transaction(location.file) as reading:
            options = reading.table() or {}
    except CatalogueError:  # a damaged one is reported when it is opened
        return {}
    if options:
        table = printable(options["labels"])
        try:
            read_maybe_packed(Path(options["labels"]))
        except (DataError, OSError) as error:
            raise CatalogueError(
                f"the catalogue was last used with the labels in {table}: {first_line(error)}. "
                "Give --labels, or go on without a table by --folder-families or --ignore-folders"
            ) from None
        message = f"the labels are those of {table}, which the catalogue was last used with"
        warnings.warn(message, WavefolkWarning, stacklevel=2)
    return options


def took_folders(location: Location) -> bool | None:
    """Whether a catalogue has taken subfolders for families. One that is new has no say yet."""
    with suppress(CatalogueError):  # a damaged one is reported when it is opened
        if location.file.exists():
            with store.transaction(location.file) as reading:
                if (setting := reading.takes_folders()) is not None:
                    return setting
    return True if location.format_1 else None
