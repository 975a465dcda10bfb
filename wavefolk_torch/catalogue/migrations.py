"""Reading the decisions that earlier releases stored.

Format 1 is a JSON file of answers to suggestions, which names melodies by id. Its decisions are
added to a catalogue's log. Format 2 is a SQLite file in which a family is its name, and an undo is
a mark on its decision. It is converted as a whole. Format 3 remembers what a folder's name stands
for, but not what the texts of a table do, and lets labels write to its log. Those entries stay.
"""

import json
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, get_args

from wavefolk_torch.catalogue.deciding import facts_of_rejection
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.rows import (
    Contents,
    Fact,
    KnownMelody,
    Label,
    LogEntry,
    PendingRows,
    Verdict,
)
from wavefolk_torch.errors import CatalogueError, first_line, some_of
from wavefolk_torch.families.suggesting import Kind, Suggestion
from wavefolk_torch.io.corpus import WITHOUT_FOLDERS

# Format 1


def read_format_1(path: Path) -> dict[str, dict[str, Any]]:
    """Read and check the decisions of a JSON file, by the keys of their suggestions."""
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] != 1:
            raise ValueError("a newer wavefolk wrote it")
        for decision in content["decisions"].values():
            texts = decision["verdict"], decision["family"], *decision["members"]
            "".join(texts).encode()  # raises unless all are valid text
        return content["decisions"]
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise CatalogueError(
            f"{path}: not a whole file of decisions, so it was left as it is: {first_line(error)}"
        ) from None


def take_over(path: Path, labelling: Labelling, changes: PendingRows) -> list[str]:
    """Add every decision of the file, which stays as it is. Returns what to tell the person."""
    if labelling.contents.has_format_1:
        return []
    changes.has_format_1 = True
    decisions, notices = read_format_1(path), []
    key_of = _keys(decisions, labelling, changes)
    given = {melody.id: melody.family for melody in labelling.recognised.collection}
    accepted = (one["family"] for one in decisions.values() if one["verdict"] == "accepted")
    families = {*given.values(), *accepted}

    @cache
    def id_of(name: str | None) -> int | None:
        return (labelling.called(name) or changes.add_family(name)) if name else None

    for key, decision in decisions.items():
        said, name, ids = decision["verdict"], decision["family"], decision["members"]
        members = [key_of[id] for id in ids]
        # The file does not say what was suggested, but the key is a digest of that.
        kinds = [kind for kind in get_args(Kind) if Suggestion(kind, name, ids, []).key == key]
        is_addition = said == "rejected" and name in families
        likely_kind = "addition" if is_addition else "family"
        kind = kinds[0] if kinds else likely_kind
        was = given.get(ids[0]) if ids and kind not in ("family", "addition") else None
        if said == "accepted":
            facts = [Fact("in", member, id_of(name)) for member in members]
        else:
            facts = facts_of_rejection(kind, members, id_of(name), id_of(was))
        verdict = Verdict(key, kind, name, was, members, [], said, name, members)
        summary = f"{said} {some_of(ids)} as {name} (from {path.name})"
        changes.add_entry(said, summary, facts, verdict=verdict)
        # These had no label when they were decided, so the one that they have now is later.
        later = [id for id in ids if given.get(id) not in (None, name)]
        if said == "accepted" and kinds and kind in ("family", "addition") and later:
            notices.append(f"the labels of {some_of(later)} win over your earlier decision")
            labels = [Fact("label", key_of[id], id_of(given[id])) for id in later]
            changes.add_entry("relabelled", notices[-1], labels)
    return [f"took over {len(decisions):,} decisions from {path}, which is kept", *notices]


def _keys(
    decisions: dict[str, dict[str, Any]], labelling: Labelling, changes: PendingRows
) -> dict[str, int]:
    """Each melody's key, by id. One that is away gets its family when a melody of its id comes."""
    key_of = dict(labelling.recognised.keys)
    away = {id for decision in decisions.values() for id in decision["members"]} - key_of.keys()
    for key, id in enumerate(sorted(away), max(labelling.contents.melodies, default=0) + 1):
        key_of[id] = key
        changes.melodies[key] = KnownMelody(key, id, "", notes=None, pitches=b"", is_present=False)
    return key_of


# Format 2


class Format2Tables(NamedTuple):
    """The tables of a catalogue of format 2, as ``store`` reads them."""

    about: dict[str, Any]
    decisions: list[Any]  # rows with the fields of ``_OldDecision``
    facts: list[Any]  # rows with the fields of ``_OldFact``
    melodies: dict[int, KnownMelody]
    labels: list[tuple[str, int, str]]  # source, melody and text
    exported: list[tuple[int, str]]
    questions: list[tuple[int, int]]


class _OldDecision(NamedTuple):
    number: int
    time: str
    action: str
    summary: str
    answer: str | None  # JSON
    undone: int | None  # the revision that took it back


class _OldFact(NamedTuple):
    decision: int
    kind: Any  # as today, or ``renamed``: ``family`` is now called ``other``
    melody: int | None
    family: str | None
    other: Any


def convert_format_2(old: Format2Tables) -> Contents:
    """Convert to today's form. Every melody keeps its family, and every decision its number."""
    decisions = [_OldDecision(*row) for row in old.decisions]
    facts = [_OldFact(*row) for row in old.facts]
    names = _Names()
    log = _log(decisions, facts, names)
    undone = {decision.number for decision in decisions if decision.undone}
    standing = (fact for fact in facts if fact.decision not in undone)
    placed = {fact.melody for fact in standing if fact.kind in ("in", "label")}

    def label(melody: int, text: str) -> Label:
        # A rename placed each member by a fact, while its folder or table kept the earlier name.
        renamed = names.renamed_from.get(text) if melody in placed else None
        return Label(text, renamed or names.id_of(text))

    labels = {(source, melody): label(melody, text) for source, melody, text in old.labels}
    place = old.about.get("place")
    contents = Contents(
        revision=old.about["revision"],
        log=log,
        melodies=old.melodies,
        labels=labels,
        exported={
            (melody, text): Label(text, family := names.id_of(text), family, is_echo=True)
            for melody, text in old.exported
        },
        families=names.families,
        lookalikes=set(old.questions),
        places=[tuple(json.loads(place))] if place else [],
        has_format_1=bool(old.about.get("migrated")),
        uuid=old.about["uuid"],
    )
    return convert_format_3(contents, folders={})


class _Names:
    """Which family each name stands for, while the decisions are gone through in order."""

    def __init__(self) -> None:
        self.families: dict[int, str] = {}
        self.renamed_from: dict[str, int] = {}  # the first family that gave up each name
        self._ids: dict[str, int] = {}

    def id_of(self, name: str | None) -> int | None:
        if name and name not in self._ids:
            self._ids[name] = len(self.families) + 1
            self.families[self._ids[name]] = name
        return self._ids[name] if name else None

    def rename(self, old: str, new: str, stands: bool) -> Fact:
        family, is_merge = self.id_of(old), new != old and new in self._ids
        if stands:
            self.renamed_from.setdefault(old, self._ids[old])
            self._ids.setdefault(new, self._ids.pop(old))
        if is_merge:
            return Fact.merged(family, self._ids[new])
        return Fact.named(family, new)


def _log(decisions: list[_OldDecision], old_facts: list[_OldFact], names: _Names) -> list[LogEntry]:
    facts_of = defaultdict(list)
    for fact in old_facts:
        facts_of[fact.decision].append(fact)
    log = []
    for number, time, action, summary, answer, undone in decisions:
        facts = tuple(
            names.rename(fact.family or "", fact.other, stands=not undone)
            if fact.kind == "renamed"
            else Fact(fact.kind, fact.melody, names.id_of(fact.family), fact.other)
            for fact in facts_of[number]
        )
        log.append(LogEntry(number, time, action, summary, (), facts, _verdict(answer)))
        if undone:  # the time of an undo was not kept
            undo = Fact("undo", other=number)
            log.append(LogEntry(undone, time, "undone", f"undid: {summary}", (), (undo,), None))
    return sorted(log, key=lambda entry: entry.number)


def _verdict(answer: str | None) -> Verdict | None:
    if not answer:
        return None
    stored = json.loads(answer)
    said = stored["decision"]
    shown = (stored[name] for name in ("key", "kind", "family", "was", "members", "witnesses"))
    return Verdict._make([*shown, said["verdict"], said["family"], said["members"]])


# Format 3


def convert_format_3(contents: Contents, folders: dict[str, int]) -> Contents:
    """Fill in what today's format adds. ``folders`` has the family of each folder, by its name."""
    contents.meanings = {("", name): family for name, family in folders.items()}
    for (source, melody), label in contents.labels.items():
        if label.is_echo:  # format 3 forgot a download once it had come back
            contents.exported.setdefault((melody, label.text), label)
        elif label.family:
            contents.meanings.setdefault((source, label.text), label.family)
    ids = {key: melody.id for key, melody in contents.melodies.items()}
    contents.labels = {
        (source, key): label._replace(id=ids[key])
        for (source, key), label in contents.labels.items()
    }
    contents.exported = {
        (key, text): label._replace(id=ids[key]) for (key, text), label in contents.exported.items()
    }
    sources = {source for source, _ in contents.labels}
    if sources & {"", WITHOUT_FOLDERS}:
        contents.takes_folders = "" in sources
    return contents
