"""The unpacked releases of the Meertens Tune Collections, which bring their own labels."""

import csv
import io
from collections import defaultdict
from pathlib import Path

from wavefolk_torch.errors import DataError, first_line, some_of
from wavefolk_torch.io.files import decode, read_bytes
from wavefolk_torch.io.labels.tables import apply_labels
from wavefolk_torch.io.records import record_of
from wavefolk_torch.melody import Melody

# The columns of MTC-FS-INST that have a usual name in a record, and those that are not for one.
_FIELDS = {
    "place_of_recording": "place",
    "date_of_recording": "date",
    "singer_id_s": "singer",
    "source_id": "source",
    "comment": "notes",
}
_USED = ("filename", "title", "tunefamily", "tunefamily_id")


def release_table(folder: Path) -> Path | None:
    """MTC-ANN's table of families, or that of MTC-FS-INST, whose header is a file beside it."""
    headers = sorted(folder.glob("metadata/*-fieldnames.csv"), key=lambda path: len(path.name))
    tables = (header.with_name(header.name.replace("-fieldnames", "")) for header in headers)
    return min(
        folder.glob("metadata/*tune-family-labels.csv"),
        default=next(filter(Path.exists, tables), None),
    )


def tunes_of(path: Path) -> Path:
    """The folder to read under a path. Of a release, one of its formats is enough."""
    formats = (path / name for name in ("mid", "midi", "krn")) if release_table(path) else ()
    return next((folder for folder in formats if folder.is_dir()), path)


def label_from_release(melodies: list[Melody], table: Path) -> tuple[list[Melody], list[str]]:
    """The melodies with the families and records of a release's table, and notices."""
    if table.name.endswith("labels.csv"):
        return apply_labels(melodies, table)
    header = [
        name.strip() for row in _rows(table.with_stem(f"{table.stem}-fieldnames")) for name in row
    ]
    if not {"filename", "tunefamily_id"} <= set(header):
        raise DataError(f"{table}: its field names lack filename or tunefamily_id")
    rows = [
        defaultdict(str, zip(header, map(str.strip, row), strict=False)) for row in _rows(table)
    ]
    songs, ids = {row["filename"]: row for row in rows}, defaultdict(set)
    for row in rows:
        ids[row["tunefamily"]].add(row["tunefamily_id"])

    def labelled(melody: Melody) -> Melody:
        row = songs.get(Path(melody.source).stem, defaultdict(str))
        name, id = row["tunefamily"], row["tunefamily_id"]
        # The id is the family. Its name is easier to read, but several may share one.
        family = id and (name if name and len(ids[name]) == 1 else f"{name} {id}")
        fields = ((_FIELDS.get(name, name), row[name]) for name in header if name not in _USED)
        record = {**melody.record, **record_of(fields)}
        return melody.replace(family=family, title=melody.title or row["title"], record=record)

    melodies = list(map(labelled, melodies))
    missing = [melody.id for melody in melodies if not melody.family]
    notices = [f"files without a label ({len(missing)}): {some_of(missing)}"] if missing else []
    return melodies, notices


def _rows(path: Path) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(decode(read_bytes(path)))))
    except (DataError, csv.Error) as error:
        raise DataError(f"{path}: {first_line(error)}") from None
