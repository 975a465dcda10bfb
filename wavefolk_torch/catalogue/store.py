"""The catalogue's SQLite file. All the SQL is here, and only typed rows go in and out.

It uses the rollback journal, so that it stays one file. A transaction is on disk before it returns,
and waits for those of other threads and processes.
"""

import json
import os
import sqlite3
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from wavefolk_torch.catalogue.migrations import Format2Tables, convert_format_2, convert_format_3
from wavefolk_torch.catalogue.rows import (
    Contents,
    Fact,
    KnownMelody,
    Label,
    LogEntry,
    TableRows,
    Verdict,
)
from wavefolk_torch.errors import CatalogueError, first_line
from wavefolk_torch.io.saving import write_atomically

FORMAT_VERSION = 4  # format 1 was a JSON file

_APPLICATION = 0x77666C6B  # "wflk"
PATIENCE = 30.0  # seconds that a transaction waits for others
# SQLite's words for faults of the circumstances. Any other error of its is a fault of the file.
_CIRCUMSTANCES = ("locked", "full", "readonly", "unable to open", "I/O error", "permission")

# ``rows.py`` says what each column means. SQLite notices a broken page, but not a changed letter,
# so what the person wrote has a checksum.
_TABLES = {
    "about": "name TEXT PRIMARY KEY, value",
    "log": """number INTEGER PRIMARY KEY, time TEXT, action TEXT, summary TEXT,
        details TEXT, facts TEXT, verdict TEXT, checksum INTEGER""",
    "families": "id INTEGER PRIMARY KEY, name TEXT, checksum INTEGER",
    "melodies": """key INTEGER PRIMARY KEY, id TEXT, title TEXT, notes TEXT, pitches BLOB,
        is_present INTEGER, file TEXT""",
    "given_labels": """source TEXT, melody INTEGER, text TEXT, family INTEGER, underneath INTEGER,
        is_echo INTEGER, id TEXT, misplaced TEXT, PRIMARY KEY (source, melody)""",
    "exported_labels": """melody INTEGER, text TEXT, family INTEGER, underneath INTEGER,
        id TEXT, PRIMARY KEY (melody, text)""",
    "lookalikes": "melody INTEGER, earlier INTEGER, PRIMARY KEY (melody, earlier)",
    "meanings": "source TEXT, text TEXT, family INTEGER, PRIMARY KEY (source, text)",
    "new_folders": "family INTEGER PRIMARY KEY",
}
_FORMER_TABLES = ("labels", "exported", "decisions", "facts", "questions", "folders")


class DamagedError(CatalogueError):
    """The file itself is at fault, as opposed to a lock, a full disk or a newer format."""

    def __init__(self, path: Path, cause: str, remedy: str = "") -> None:
        self.path, self.cause = path, cause
        message = f"{path}: the catalogue is damaged, and was left as it is: {cause}"
        super().__init__(f"{message}. {remedy}" if remedy else message)

    def __reduce__(self) -> tuple[Any, ...]:
        return CatalogueError, (str(self),)


class Outline(NamedTuple):
    """Just enough of a catalogue to tell whose it is."""

    places: list[tuple[str, int | None]]  # as in ``Contents``
    melodies: list[tuple[str | None, bool]]  # each one's ``notes`` and ``is_present``
    has_decisions: bool


class Transaction:
    """What can be read and written within one ``transaction``."""

    def __init__(self, path: Path, database: sqlite3.Connection) -> None:
        self._path, self._database = path, database

    def format(self) -> int:
        """The version of the file's format. Another program's file, or a newer format, raises."""
        if self._pragma("application_id") != _APPLICATION:
            raise DamagedError(self._path, "it is empty, or another program's database")
        if (version := self._pragma("user_version")) > FORMAT_VERSION:
            raise CatalogueError(f"{self._path}: a newer wavefolk wrote it; upgrade wavefolk")
        return version

    def stamp(self) -> str | None:
        """Read the stamp of the file's ``Contents``, and nothing else."""
        self.format()
        row = self._database.execute("SELECT value FROM about WHERE name = 'stamp'").fetchone()
        return row and row[0]

    def read(self) -> Contents:
        """Read the whole catalogue, in today's form whatever its format, and check for damage."""
        version = self.format()
        if self._path.stat().st_size % self._pragma("page_size"):
            raise DamagedError(self._path, "it is cut short")
        if (finding := self._pragma("quick_check")) != "ok":
            raise DamagedError(self._path, finding.splitlines()[-1])
        with self._decoding_rows():
            if version == 2:
                return self._read_format_2()
            contents = self._read_rows()
            if version == 3:
                return convert_format_3(contents, folders=dict(self._select("folders")))
            meanings = self._select("meanings")
            contents.meanings = {(source, text): family for source, text, family in meanings}
            return contents

    def outline(self) -> Outline:
        """Read the outline, without the log and the labels, and without a search for damage."""
        version = self.format()
        melodies = self._database.execute("SELECT notes, is_present FROM melodies").fetchall()
        with self._decoding_rows():
            about = dict(self._select("about"))
            places = self._read_format_2().places if version == 2 else _places_in(about)
            return Outline(places, melodies, about["revision"] > 0)

    def takes_folders(self) -> bool | None:
        """Read that one setting of the file's ``Contents``."""
        if self.format() < FORMAT_VERSION:
            return self.read().takes_folders
        return _takes_folders_in(dict(self._select("about")))

    def table(self) -> dict[str, str] | None:
        """Read that one setting of the file's ``Contents``."""
        self.format()
        with self._decoding_rows():
            return _table_in(dict(self._select("about")))

    def write(self, rows: TableRows, stamp: str) -> None:
        about: list[tuple[str, object]] = [("revision", rows.revision), ("stamp", stamp)]
        if rows.places:
            about.append(("places", json.dumps(rows.places)))
        if rows.takes_folders is not None:
            about.append(("takes_folders", rows.takes_folders))
        if rows.table is not None:
            about.append(("table", json.dumps(rows.table)))
        if rows.has_format_1:
            about.append(("migrated", True))
        self._insert("about", about)
        log = list(map(_row_of, rows.log))
        self._insert("log", [(*row, _checksum(row)) for row in log], may_replace=False)
        families = [(*row, _checksum(row)) for row in rows.families.items()]
        self._insert("families", families, may_replace=False)
        self._insert("melodies", list(rows.melodies.values()))
        self._insert("given_labels", [(*key, *label) for key, label in rows.labels.items()])
        exported = [
            (*key, one.family, one.underneath, one.id) for key, one in rows.exported.items()
        ]
        self._insert("exported_labels", exported)
        self._insert("lookalikes", list(rows.lookalikes))
        self._insert("meanings", [(*key, family) for key, family in rows.meanings.items()])
        self._insert("new_folders", [(family,) for family in rows.new_folders])
        taken = [(family,) for family in rows.taken_folders]
        self._database.executemany("DELETE FROM new_folders WHERE family = ?", taken)

    def rewrite(self, contents: Contents) -> None:
        """Make this file one of today's format. It is new, or of an earlier one."""
        for table in (*_TABLES, *_FORMER_TABLES):
            self._database.execute(f"DROP TABLE IF EXISTS {table}")
        for table, columns in _TABLES.items():
            self._database.execute(f"CREATE TABLE {table} ({columns})")
        self._database.execute(f"PRAGMA application_id = {_APPLICATION}")
        self._database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._insert("about", [("uuid", contents.uuid)])
        self.write(contents, contents.stamp)

    @contextmanager
    def _decoding_rows(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, LookupError) as error:
            raise DamagedError(self._path, f"a row is garbled ({first_line(error)})") from None

    def _read_rows(self) -> Contents:
        """Read the tables that today's format shares with format 3."""
        about = dict(self._select("about"))
        return Contents(
            revision=about["revision"],
            log=[_entry_of(*row) for row in self._select_checked("log")],
            families=dict(self._select_checked("families")),
            melodies=self._read_melodies(),
            labels={
                (source, melody): Label(*label)
                for source, melody, *label in self._select("given_labels")
            },
            exported={
                (melody, text): Label(text, family, underneath, True, *id)  # format 3 has no id
                for melody, text, family, underneath, *id in self._select("exported_labels")
            },
            lookalikes=set(self._select("lookalikes")),
            new_folders={family for (family,) in self._select("new_folders")},
            places=_places_in(about),
            takes_folders=_takes_folders_in(about),
            table=_table_in(about),
            has_format_1="migrated" in about,
            uuid=about["uuid"],
            stamp=about["stamp"],
        )

    def _read_format_2(self) -> Contents:
        tables = Format2Tables(
            about=dict(self._select("about")),
            decisions=self._select("decisions"),
            facts=self._select("facts"),
            melodies=self._read_melodies(),
            labels=self._select("labels"),
            exported=self._select("exported"),
            questions=self._select("questions"),
        )
        return convert_format_2(tables)

    def _read_melodies(self) -> dict[int, KnownMelody]:
        return {row[0]: KnownMelody(*row) for row in self._select("melodies")}

    def _pragma(self, name: str) -> Any:
        return self._database.execute(f"PRAGMA {name}").fetchone()[0]

    def _select(self, table: str) -> list[Any]:
        return self._database.execute(f"SELECT * FROM {table} ORDER BY rowid").fetchall()

    def _select_checked(self, table: str) -> list[Any]:
        """Read a table whose last column is a checksum, and give its rows without that."""
        rows = self._select(table)
        if any(_checksum(row[:-1]) != row[-1] for row in rows):
            raise DamagedError(self._path, f"text in its {table} has changed since it was written")
        return [row[:-1] for row in rows]

    def _insert(self, table: str, rows: Sequence[Sequence[Any]], may_replace: bool = True) -> None:
        if rows:
            verb, slots = "REPLACE" if may_replace else "INSERT", ", ".join("?" * len(rows[0]))
            self._database.executemany(f"{verb} INTO {table} VALUES ({slots})", rows)


@contextmanager
def transaction(path: Path, writes: bool = False) -> Iterator[Transaction]:
    """Store all that the block writes, or none. A writer has the latest rows to itself."""
    with _errors_named(path), closing(_connect(path)) as database:
        database.execute("PRAGMA synchronous = EXTRA")
        database.execute("PRAGMA fullfsync = ON")  # or macOS leaves it in the drive's cache
        database.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
        yield Transaction(path, database)
        database.commit()


def read(path: Path) -> Contents:
    with transaction(path) as reading:
        return reading.read()


def is_catalogue(path: Path) -> bool:
    """Whether a file is a catalogue of any format, even one that is not whole."""
    try:
        with transaction(path) as reading:
            reading.format()
    except DamagedError:
        return False
    return True


def create(path: Path) -> None:
    """Make an empty catalogue. It appears whole, so a partial file always means damage."""
    with _replacing(path) as database:
        database.execute("BEGIN")
        Transaction(path, database).rewrite(Contents(uuid=uuid.uuid4().hex, stamp=new_stamp()))
        database.commit()


def copy(path: Path, target: Path) -> None:
    """Copy a catalogue page by page. The target is replaced only if the copy can be read."""
    with _replacing(target) as database, _errors_named(path), closing(_connect(path)) as source:
        source.backup(database)
        Transaction(path, database).read()


def new_stamp() -> str:
    return uuid.uuid4().hex


@contextmanager
def _replacing(path: Path) -> Iterator[sqlite3.Connection]:
    # SQLite would make the file for its owner alone, whatever the umask says.
    with (
        write_atomically(path, CatalogueError) as file,
        _errors_named(path),
        closing(_connect(Path(file.name))) as database,
    ):
        database.execute("PRAGMA journal_mode = OFF")
        yield database


@contextmanager
def _errors_named(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into ours, which name the file and tell damage from other faults."""
    try:
        yield
    except (sqlite3.DatabaseError, UnicodeDecodeError, OSError) as error:
        cause = first_line(error)
        if not os.path.lexists(path) and path.parent.is_dir() and "open" in cause:
            raise DamagedError(path, "it is missing") from None
        is_text = "decode" in cause  # this message quotes the text, which may hold any word
        if isinstance(error, OSError) or (not is_text and any(w in cause for w in _CIRCUMSTANCES)):
            raise CatalogueError(f"{path}: cannot be used: {cause}") from None
        raise DamagedError(path, "some of its text is garbled" if is_text else cause) from None


def _connect(path: Path) -> sqlite3.Connection:
    # mode=rw, so that a file that has gone is not quietly made anew. The address has no host,
    # even for a Windows share, which SQLite would refuse.
    name = quote(os.fsencode(path.absolute().as_posix()), safe="/:")
    address = f"file://{name if name.startswith('/') else '/' + name}?mode=rw"
    return sqlite3.connect(address, PATIENCE, isolation_level=None, uri=True)


def _places_in(about: dict[str, Any]) -> list[tuple[str, int | None]]:
    return [(path, inode) for path, inode in json.loads(about.get("places", "[]"))]


def _takes_folders_in(about: dict[str, Any]) -> bool | None:
    return bool(about["takes_folders"]) if "takes_folders" in about else None


def _table_in(about: dict[str, Any]) -> dict[str, str] | None:
    return dict(json.loads(about["table"])) if "table" in about else None


def _checksum(row: Sequence[object]) -> int:
    return zlib.crc32("\n".join(map(str, row)).encode())


def _row_of(entry: LogEntry) -> tuple[object, ...]:
    nested = map(json.dumps, (entry.details, entry.facts, entry.verdict))
    return entry.number, entry.time, entry.action, entry.summary, *nested


def _entry_of(
    number: int, time: str, action: str, summary: str, details: str, facts: str, verdict: str
) -> LogEntry:
    answered = json.loads(verdict)
    return LogEntry(
        number,
        time,
        action,
        summary,
        tuple(json.loads(details)),
        tuple(Fact(*fact) for fact in json.loads(facts)),
        Verdict(*answered) if answered else None,
    )
