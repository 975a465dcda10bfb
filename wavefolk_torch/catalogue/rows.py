"""What a catalogue holds, as plain typed values.

A melody is named by its *key*, and a family by its *id*. Both are numbers that never change, unlike
the melody's id in the collection and the family's name.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timezone
from typing import Any, Literal, NamedTuple

FactKind = Literal[
    "in",  # the person put ``melody`` in ``family``, which may be none
    "label",  # the same, by agreeing to a label in a table or a folder
    "despite",  # they decided on ``melody`` although its label gave ``family``, which may be none
    "out",  # ``melody`` does not belong in ``family``
    "apart",  # ``melody`` does not belong with the entry's other melodies that are ``apart``
    "stretch",  # a part of the recording ``melody`` is in ``family``: see ``Fact.stretch``
    "named",  # ``family`` is called ``other``
    "misnamed",  # ``family`` is not called ``other``, although labels call it that
    "merged",  # ``family`` is a part of the family ``other``
    "same",  # ``melody`` is the earlier melody ``other``
    "distinct",  # ``melody`` is not the earlier melody ``other``
    "folder",  # ``other`` says whether the new folder that would make ``family`` is a family
    "undo",  # the entry ``other`` does not stand
    "redo",  # the entry ``other`` stands again
]


class Fact(NamedTuple):
    """One thing that a decision states. ``FactKind`` says what the fields mean for each kind."""

    kind: FactKind
    melody: int | None = None
    family: int | None = None
    other: Any = None

    @classmethod
    def named(cls, family: int | None, name: str) -> "Fact":
        return cls("named", family=family, other=name)

    @classmethod
    def merged(cls, part: int | None, into: int | None) -> "Fact":
        return cls("merged", family=part, other=into)

    @classmethod
    def stretch(
        cls, recording: int, family: int | None, span: tuple[float, float], length: float | None
    ) -> "Fact":
        """Mark a span in a recording of this ``length``, all in seconds. Format 3 has no length."""
        return cls("stretch", recording, family, [*span] if length is None else [*span, length])


class Verdict(NamedTuple):
    """A suggestion and what was said to it, kept so that the review can show both again."""

    suggestion_key: str
    kind: str
    proposed: str  # the family's name at that time, as are ``was`` and ``family``
    was: str | None
    members: list[int]
    witnesses: list[int]
    outcome: str  # accepted or rejected
    family: str
    chosen: list[int]


class LogEntry(NamedTuple):
    """A line of the log: a decision, an undo or a redo. It is never changed or removed."""

    number: int  # the revision that it made
    time: str  # ISO 8601
    action: str
    summary: str
    details: tuple[str, ...]
    facts: tuple[Fact, ...]
    verdict: Verdict | None

    @property
    def reverses(self) -> int | None:
        """The number of the decision that this entry undoes or redoes, if it does either."""
        is_reversal = self.facts and self.facts[0].kind in ("undo", "redo")
        return self.facts[0].other if is_reversal else None


class KnownMelody(NamedTuple):
    """A melody as it was last seen. One that only a decision of format 1 names has no notes."""

    key: int
    id: str
    title: str
    notes: str | None  # a digest
    pitches: bytes
    is_present: bool
    file: str = ""  # its absolute path, if it has one


class Label(NamedTuple):
    """What a table or a folder says of a melody, and what we took that to mean.

    Attributes:
        text: As it is written. No family is ``""``.
        family: The family that the text named when it was first seen.
        underneath: The family that holds instead wherever this label does not count. For an empty
            label that is no echo, it is the family that the label gave before it was emptied.
        is_echo: It only repeats the catalogue, in a table that we handed out. So it does not count.
        id: The id that the melody had when the label was last seen, or handed out.
        misplaced: What the table says under that id, if the table has not followed a renaming of
            the melody's file. That is then nothing, or the text that is meant for another melody.
    """

    text: str
    family: int | None
    underneath: int | None = None
    is_echo: bool = False
    id: str = ""
    misplaced: str | None = None

    @property
    def as_read(self) -> tuple[str, str]:
        """The id and the text with which the melody was last read."""
        return self.id, self.text if self.misplaced is None else self.misplaced


@dataclass
class TableRows:
    """Some rows of each table.

    Attributes:
        revision: The number of the latest entry.
        families: The name that each was first given.
        melodies: Every melody that was ever in the collection.
        labels: By source and melody. The source is a table's name, or ``""`` for the files.
        exported: Labels that we handed out, by melody and text. They are echoes on their return.
        lookalikes: A melody and an earlier one that it may be, where ids and notes do not tell.
        meanings: The family that each text last stood for, by source and text.
        new_folders: Families that only a new folder would make, which the person is asked about.
        taken_folders: New folders that ``folder_families`` has made families, and that thereby
            leave ``new_folders``. Only changes have any.
        places: Where the collection has been, the latest last, as a path and an inode.
        takes_folders: Whether the subfolders are families, once that has been settled.
        table: The options that read the label table of the last sitting. They are empty for none.
    """

    revision: int = 0
    log: list[LogEntry] = field(default_factory=list)
    families: dict[int, str] = field(default_factory=dict)
    melodies: dict[int, KnownMelody] = field(default_factory=dict)
    labels: dict[tuple[str, int], Label] = field(default_factory=dict)
    exported: dict[tuple[int, str], Label] = field(default_factory=dict)
    lookalikes: set[tuple[int, int]] = field(default_factory=set)
    meanings: dict[tuple[str, str], int] = field(default_factory=dict)
    new_folders: set[int] = field(default_factory=set)
    taken_folders: set[int] = field(default_factory=set)
    places: list[tuple[str, int | None]] = field(default_factory=list)
    takes_folders: bool | None = None
    table: dict[str, str] | None = None
    has_format_1: bool = False  # whether a JSON file of decisions has been taken over


@dataclass
class Contents(TableRows):
    """A whole catalogue. ``stamp`` is drawn anew at each write, so equal stamps mean equal rows."""

    uuid: str = ""
    stamp: str = ""

    def apply(self, changes: "PendingRows", stamp: str) -> None:
        self.revision, self.stamp = changes.revision, stamp
        self.log += changes.log
        self.families |= changes.families
        self.melodies |= changes.melodies
        self.labels |= changes.labels
        self.exported |= changes.exported
        self.lookalikes |= changes.lookalikes
        self.meanings |= changes.meanings
        self.new_folders = (self.new_folders | changes.new_folders) - changes.taken_folders
        self.places = changes.places or self.places
        if changes.takes_folders is not None:
            self.takes_folders = changes.takes_folders
        if changes.table is not None:
            self.table = changes.table
        self.has_format_1 |= changes.has_format_1

    @property
    def decisions(self) -> list[LogEntry]:
        """The log without its undos and redos."""
        return [entry for entry in self.log if entry.reverses is None]


@dataclass
class PendingRows(TableRows):
    """Rows that are new or replace others, to be written all together or not at all."""

    earlier_families: int = 0  # how many the catalogue has

    @classmethod
    def to(cls, contents: Contents) -> "PendingRows":
        """Begin an empty set of changes to these contents."""
        return cls(contents.revision, earlier_families=len(contents.families))

    @property
    def is_empty(self) -> bool:
        return self == PendingRows(self.revision, earlier_families=self.earlier_families)

    def add_family(self, name: str) -> int:
        """Make a new family, and return its id."""
        id = self.earlier_families + len(self.families) + 1
        self.families[id] = name
        return id

    def add_entry(
        self,
        action: str,
        summary: str,
        facts: Iterable[Fact],
        details: Iterable[str] = (),
        verdict: Verdict | None = None,
    ) -> LogEntry:
        self.revision += 1
        now = datetime.now(timezone.utc).isoformat(timespec="seconds")
        entry = LogEntry(self.revision, now, action, summary, tuple(details), tuple(facts), verdict)
        self.log.append(entry)
        return entry
