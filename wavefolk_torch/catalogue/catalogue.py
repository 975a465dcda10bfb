"""A person's decisions about a collection, kept safe while the collection changes."""

import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from wavefolk_torch.archive.archive import Archive, as_archive
from wavefolk_torch.archive.comparisons import ComparisonCache
from wavefolk_torch.archive.where import Where
from wavefolk_torch.audio.recording import LabelledStretch
from wavefolk_torch.catalogue import copies, deciding, finding, questions, resuming, review
from wavefolk_torch.catalogue.deciding import Decision
from wavefolk_torch.catalogue.file import CatalogueFile
from wavefolk_torch.catalogue.labelling import Family, Labelling
from wavefolk_torch.catalogue.migrations import take_over
from wavefolk_torch.catalogue.notices import notices_on, on_the_last_table
from wavefolk_torch.catalogue.questions import Question
from wavefolk_torch.catalogue.recognition import recognise
from wavefolk_torch.catalogue.relabelling import note_export
from wavefolk_torch.catalogue.rows import LogEntry, PendingRows
from wavefolk_torch.errors import ConflictError, SettingError, check_number, some_of
from wavefolk_torch.families.auditing import Audit, audit_graph, require_something_to_audit
from wavefolk_torch.families.discovery import Membership, Refusals, memberships
from wavefolk_torch.families.folders import without_folder_families
from wavefolk_torch.families.graph import Graph, GraphProgress, neighbour_graph
from wavefolk_torch.families.suggesting import Suggestion
from wavefolk_torch.io.corpus import takes_folders, with_folder_field
from wavefolk_torch.io.sources import PathLike
from wavefolk_torch.io.text import format_csv
from wavefolk_torch.melody import Corpus, Melody

Melodies = Archive | Iterable[Melody]

_Result = TypeVar("_Result")


class Catalogue:
    """The families that a person gave the melodies of a collection, in one SQLite file.

    Any number of threads and processes may use one file. Each decision is on disk when its method
    returns. Those methods take the ``revision`` that you last saw, and raise ``ConflictError`` if
    their melodies have been decided on since.

    Args:
        melodies: The collection as it is now, with the labels of its table or folders. If this
            is an ``Archive``, the catalogue follows its changes.
        file: The catalogue's file, which is made if it is missing. A file of an earlier format is
            converted, and the original is kept.
        folder_families: Take the new subfolders that Review would ask about for families.
    """

    def __init__(
        self,
        melodies: Melodies,
        file: PathLike | finding.Location,
        *,
        folder_families: bool = False,
    ) -> None:
        if isinstance(file, finding.Location):
            location = file
        else:
            location = finding.named(Path(file).expanduser())
        self.file, self._notices = location.file, list(location.notices)
        self.archive = as_archive(melodies)
        self._lock, self._storage = threading.RLock(), CatalogueFile(self.file)
        self._latest_labelling: Labelling | None = None
        self._latest_graph: tuple[Archive | None, Graph | None] = None, None
        self._latest_questions: tuple[Labelling | None, list[Question]] = None, []
        self._taken_folders: set[int] = set()
        if location.place:
            finding.remember_place(self._storage, location.place)
        self._table_options = dict(self.archive.store.table_options if self.archive.store else {})
        is_new = not self._storage.contents.melodies
        self._recognise(self.archive.snapshot)
        if is_new and self._table_options:
            self.remember_labels()
        if folder_families:
            self._taken_folders = set(questions.in_new_folders(self._labelling()))
            self._latest_labelling = None
        if json_file := location.format_1:
            self._notices += self._storage.change(
                lambda changes: take_over(json_file, self._labelling(), changes)
            )
        asked = [question.id for question in self.questions() if question.kind == "identity"]
        if unclear := list(dict.fromkeys(asked)):
            self._notices.append(
                f"Review will ask which earlier melodies these are: {some_of(unclear)}"
            )

    @classmethod
    def of(
        cls,
        path: PathLike,
        melodies: Melodies | None = None,
        *,
        folder_families: bool = False,
        **options: Any,
    ) -> "Catalogue":
        """The catalogue that ``wavefolk serve`` uses for ``path``, even if the tunes have moved.

        Args:
            path: Anything that ``Archive.open`` takes as one path or name.
            melodies: Those that it holds, if you have read them already. Their labels are taken
                as they are.
            folder_families: Take subfolders for families, whatever the catalogue remembers or
                the melodies say.
            **options: Those of ``Archive.open``, such as ``labels`` or ``recordings``.
        """
        if melodies is not None and options:
            raise SettingError(f"{some_of(list(options))}: the melodies have been read already")
        archive = Archive.open(path, **options) if melodies is None else as_archive(melodies)
        location = finding.of_collection(os.path.expanduser(path), archive.collection)
        if melodies is None:
            archive = resuming.as_last_served(archive, location, folder_families)
        return cls(archive, location, folder_families=folder_families)

    @staticmethod
    def restore(file: PathLike) -> tuple[Path, Path | None]:
        """Replace a damaged catalogue by its latest copy.

        Returns the path of that copy, and where the damaged file was put, if there was one.
        """
        restored = copies.restore(finding.named(Path(file).expanduser()).file)
        return restored.copy, restored.set_aside

    def follow(self, archive: Archive) -> None:
        """Go on with the collection as it is now, such as a ``Follower`` gives it.

        Subfolders that were no families so far do not become any.
        """
        with self._lock:
            if takes_folders(self.archive.collection) is False:
                archive = without_folder_families(archive)
            self._recognise(archive.snapshot)
            self.archive = archive

    def remember_labels(self) -> None:
        """Store which table or subfolders give the labels now, for next time. It is no decision."""

        def plan(now: Labelling, changes: PendingRows) -> None:
            if (setting := takes_folders(now.recognised.collection)) != now.contents.takes_folders:
                changes.takes_folders = setting
            if self._table_options != (now.contents.table or {}):
                changes.table = self._table_options
                self._notices += on_the_last_table(now)  # for this sitting, as it is now forgotten
            changes.taken_folders = self._taken_folders & now.contents.new_folders

        self._change(plan)

    # What is known

    @property
    def revision(self) -> int:
        """A number that grows with every decision, undo and redo, whoever makes them."""
        with self._lock:
            self._catch_up()
            return self._storage.contents.revision

    @property
    def trouble(self) -> list[str]:
        """What endangers the decisions now, such as a full disk or a damaged file."""
        with self._lock:
            self._catch_up()
            return self._storage.trouble

    @property
    def notices(self) -> list[str]:
        """What the person should be told, such as that the collection has moved."""
        with self._now() as now:
            return [*self._notices, *notices_on(now)]

    def labels(self) -> dict[str, str | None]:
        """Each melody's family, by id."""
        with self._now() as now:
            return now.labels()

    def snapshot_with_labels(self) -> tuple[Archive, dict[str, str | None], int]:
        """The archive, its ``labels`` and the ``revision``, all of one moment."""
        with self._now() as now:
            snapshot = self._snapshot
            if ids := now.in_mere_folders:
                snapshot = snapshot.derived(_folder_field_adder)(ids)
            return snapshot, now.labels(), now.contents.revision

    def melody_keys(self) -> dict[str, int]:
        """Give each melody's number in the catalogue, by id. It stays when the id changes."""
        with self._now() as now:
            return dict(now.recognised.keys)

    def verdict_numbers(self) -> dict[str, int]:
        """Give the number of each verdict that stands, by its suggestion's key."""
        with self._now() as now:
            return {key: entry.number for key, entry in now.state.verdicts.items()}

    def families(self) -> list[Family]:
        """List the families that have a member in the collection."""
        with self._now() as now:
            return [Family(id, name, now.sizes[id]) for id, name in now.names.items()]

    def family(self, id_or_name: int | str) -> Family | None:
        """Find a family by its id or name, or by those of before a rename or a merge."""
        with self._now() as now:
            if isinstance(id_or_name, str):
                id = now.by_name.get(id_or_name) or now.once_called(id_or_name)
            else:
                id = now.state.after_merges(id_or_name)
            return Family(id, now.names[id], now.sizes[id]) if id and id in now.names else None

    def stretches(self) -> dict[str, list[LabelledStretch]]:
        """The parts of recordings that have a family, by the recording's id."""
        with self._now() as now:
            keys = now.state.stretches.keys() & now.family_of.keys()
            found = {now.recognised.melodies[key].id: now.stretches(key) for key in keys}
        return {id: own for id, own in found.items() if own}

    def corpus(self) -> Corpus:
        """The melodies with their families."""
        with self._now() as now:
            return now.corpus()

    def export(self) -> Corpus:
        """Give ``corpus`` for saving. If those labels come back, they overrule no decision."""
        risk = "if the labels just exported are used again, they may overrule later decisions"
        with self._lock:
            with self._storage.trying("exporting", risk):
                self._change(note_export)
            return self._labelling().corpus()  # as it was noted, whatever others have done since

    def table(self) -> str:
        """Write a label table for ``--labels``, with the records, and a row for each stretch."""
        with self._lock:
            corpus, stretches = self.export(), self.stretches()
        rows = []
        for melody in corpus:
            rows.append(_row_of(melody))
            rows += [_row_of_stretch(melody, one) for one in stretches.get(melody.id, ())]
        return format_csv(rows)

    def history(self) -> list[Decision]:
        """List all decisions, undone or not, newest first."""
        with self._now() as now:
            entries = reversed(now.state.decisions.values())
            return [
                deciding.decision_of(entry, entry.number in now.state.undone) for entry in entries
            ]

    def questions(self) -> list[Question]:
        """What a change of the files has left unclear."""
        with self._now() as now:
            if self._latest_questions[0] is not now:  # finding them looks at every label
                self._latest_questions = now, questions.open_questions(now)
            return list(self._latest_questions[1])

    def answered(self) -> list[tuple[Suggestion, dict[str, Any]]]:
        """List the suggestions whose verdict stands, each with that verdict, under today's ids."""
        with self._now() as now:
            answers = (review.as_answered(entry, now) for entry in now.state.verdicts.values())
            return [answer for answer in answers if answer]

    def verdict_on(self, key: str) -> tuple[Suggestion, dict[str, Any], int] | None:
        """One row of ``answered``, by the suggestion's key, and the number of its decision."""
        with self._now() as now:
            entry = now.state.verdicts.get(key)
            row = review.as_answered(entry, now) if entry else None
            return (*row, entry.number) if entry and row else None

    # What the melodies suggest

    def graph(self, progress: GraphProgress = False) -> Graph:
        """The melodies' neighbour graph. Pairs that an earlier run has compared are reused."""
        with self._lock:
            self._catch_up()
            snapshot = self._snapshot
        return self._graph_of(snapshot, progress)

    def discover(
        self, *, strictness: float = 1.0, progress: bool = False, where: Where = ()
    ) -> list[Membership]:
        """Propose families around those that you have given, leaving out what you refused."""
        check_number("strictness", strictness, 0.01, 100)
        corpus, graph, refusals = self._narrowed(where, progress)
        return memberships(corpus, graph, strictness, refusals)

    def audit(self, *, progress: bool = False, where: Where = ()) -> Audit:
        """Find the labels that the melodies contradict, leaving out what you have settled."""
        require_something_to_audit(self.corpus())
        return audit_graph(*self._narrowed(where, progress))

    def suggestions(
        self, *, strictness: float = 1.0, progress: GraphProgress = False
    ) -> list[Suggestion]:
        """List the new families, additions, doubts, merges and splits that are left to decide."""
        check_number("strictness", strictness, 0.01, 100)
        given = self._review_input()
        graph = self._graph_of(given.snapshot, progress)
        return review.exact_suggestions(given, graph, strictness)

    def provisional_suggestions(
        self, ids: Collection[str] = (), *, strictness: float = 1.0
    ) -> list[Suggestion]:
        """Quickly suggest families for ``ids``, and for the melodies that are new.

        New are those that came since the collection was last compared, as by ``suggestions``. In a
        large archive this is many times faster than that, and nearly the same. It gives none in a
        small collection, or for very many new melodies.
        """
        check_number("strictness", strictness, 0.01, 100)
        given = self._review_input()
        cache = self._comparisons_of(given.snapshot)
        return review.provisional_suggestions(given, cache, ids, strictness)

    def still_open(self, earlier: Iterable[Suggestion]) -> list[Suggestion]:
        """Keep the suggestions that no decision has overtaken, without comparing melodies."""
        with self._now() as now:
            return [one for one in earlier if not deciding.overtaken(now, one)]

    # Deciding

    def accept(
        self,
        suggestion: Suggestion,
        *,
        family: str | None = None,
        members: Sequence[str] | None = None,
        merge: bool = False,
        revision: int | None = None,
    ) -> Decision:
        """Accept a suggestion, perhaps under another name, or for only some of its members.

        Members that you leave out count as refused. If another family has that name,
        ``NameTakenError`` is raised, unless ``merge`` is true.
        """
        chosen = suggestion.members if members is None else members
        if not all(isinstance(id, str) for id in chosen) or {*chosen} - {*suggestion.members}:
            raise SettingError("members: expected only ids that the suggestion lists")
        if not chosen:
            raise SettingError("members: choose at least one, or reject the suggestion")
        is_as_proposed = family is None or family == suggestion.family
        name = suggestion.family if is_as_proposed else deciding.checked_name(family)

        def plan(now: Labelling, changes: PendingRows) -> LogEntry:
            deciding.check_open(now, revision, suggestion, name)
            return deciding.accept(now, changes, suggestion, name, chosen, merge)

        return deciding.decision_of(self._change(plan, revision))

    def reject(self, suggestion: Suggestion, *, revision: int | None = None) -> Decision:
        """Reject a suggestion, so that it is not made again."""

        def plan(now: Labelling, changes: PendingRows) -> LogEntry:
            deciding.check_open(now, revision, suggestion)
            return deciding.reject(now, changes, suggestion)

        return deciding.decision_of(self._change(plan, revision))

    def assign(
        self,
        ids: str | Iterable[str],
        family: str | None,
        *,
        stretch: Sequence[float] | None = None,
        merge: bool = False,
        revision: int | None = None,
    ) -> Decision:
        """Give melodies a family. ``None`` takes them out of theirs.

        With ``stretch``, a start and an end in seconds, only that part of one recording gets it.
        A name that differs from a family's only in case needs ``merge``, and then means that one.
        """
        ids = [ids] if isinstance(ids, str) else list(ids)
        name = deciding.checked_name(family) if family else None
        seconds = None if stretch is None else deciding.checked_seconds(stretch, ids)

        def plan(now: Labelling, changes: PendingRows) -> LogEntry:
            keys = deciding.keys_of(now, ids)
            deciding.check_unchanged(now, revision, keys, name)
            if seconds:
                return deciding.assign_stretch(now, changes, keys[0], seconds, name, merge)
            return deciding.assign(now, changes, keys, name, merge)

        return deciding.decision_of(self._change(plan, revision))

    def rename(
        self, family: str, name: str, *, merge: bool = False, revision: int | None = None
    ) -> Decision:
        """Rename a family. With ``merge`` the name may be another's, and the two become one."""
        name = deciding.checked_name(name)

        def plan(now: Labelling, changes: PendingRows) -> LogEntry:
            if family in now.by_name:
                deciding.check_unchanged(now, revision, now.members(now.by_name[family]), name)
            return deciding.rename(now, changes, family, name, merge)

        return deciding.decision_of(self._change(plan, revision))

    def answer(self, question: Question, is_same: bool, *, revision: int | None = None) -> Decision:
        """Answer a question. ``is_same`` is true for yes, whatever the kind of question."""

        def plan(now: Labelling, changes: PendingRows) -> LogEntry:
            return questions.answer(now, changes, question, is_same, revision)

        return deciding.decision_of(self._change(plan, revision))

    def undo(self, number: int, *, revision: int | None = None) -> str:
        """Take back any decision of the history. Later ones stay.

        Returns what the person should know of the outcome, which is mostly nothing.
        """
        return self._reverse("undo", number, revision)

    def redo(self, number: int, *, revision: int | None = None) -> str:
        """Let an undone decision stand again, at its old place among the others."""
        return self._reverse("redo", number, revision)

    def reopen(self, key: str, *, revision: int | None = None) -> str:
        """Undo the verdict on the suggestion with this key, if it has one."""
        with self._now() as now:
            if not (entry := now.state.verdicts.get(key)):
                return ""
            if revision is not None and entry.number > revision:
                raise ConflictError("this suggestion has been decided anew since you saw it")
            return self.undo(entry.number, revision=revision)

    # Keeping in step with the file and the collection

    def _reverse(self, kind: Literal["undo", "redo"], number: int, seen: int | None) -> str:
        def plan(now: Labelling, changes: PendingRows) -> tuple[LogEntry, list[str]]:
            decision = deciding.reverse(now, changes, kind, number, seen)
            return decision, [f"this also {entry.summary}" for entry in changes.log[:-1]]

        with self._lock:
            decision, besides = self._change(plan, seen)
            return "; ".join([*besides, *deciding.remarks_on(self._labelling(), decision)])

    def _change(
        self, plan: Callable[[Labelling, PendingRows], _Result], seen: int | None = None
    ) -> _Result:
        """Write what ``plan`` adds, unless the file was replaced since the revision ``seen``."""

        def on_the_same_file(changes: PendingRows) -> _Result:
            if self._storage.replacements != self._replacements:
                raise ConflictError(f"{self.file} has just been replaced, so this was not stored")
            valid = range(self._storage.first_valid_revision, changes.revision + 1)
            if seen is not None and seen not in valid:
                raise ConflictError(
                    "the catalogue has been restored or replaced since you saw it, "
                    "so this was not stored"
                )
            return plan(self._labelling(), changes)

        with self._lock:
            self._catch_up()
            return self._storage.change(on_the_same_file)

    @contextmanager
    def _now(self) -> Iterator[Labelling]:
        """Hold the lock, and give the families as they are now."""
        with self._lock:
            self._catch_up()
            yield self._labelling()

    def _labelling(self) -> Labelling:
        contents, state = self._storage.contents, self._storage.state
        if not self._latest_labelling or self._latest_labelling.stamp != contents.stamp:
            self._latest_labelling = Labelling(
                self._recognised, contents, state, self._taken_folders
            )
        return self._latest_labelling

    def _catch_up(self) -> None:
        """Take in what others have written to the file, or added to the archive."""
        self._storage.refresh()
        if self._storage.replacements != self._replacements:
            self._recognise(self._snapshot)
        if self.archive.collection is not self._snapshot.collection:  # something was added
            self._recognise(self.archive.snapshot)

    def _recognise(self, snapshot: Archive) -> None:
        self._recognised = recognise(self._storage, snapshot.collection)
        self._snapshot, self._replacements = snapshot, self._storage.replacements
        self._latest_labelling = None

    def _review_input(self) -> review.ReviewInput:
        with self._now() as now:
            return review.ReviewInput.of(self._snapshot, now)

    def _narrowed(self, where: Where, progress: bool) -> tuple[Corpus, Graph, Refusals]:
        """The melodies that meet the conditions, with their graph and their refusals."""
        given = self._review_input()
        if not where:
            return given.corpus, self._graph_of(given.snapshot, progress), given.refusals
        narrowed = given.snapshot.with_melodies(given.corpus).narrowed(where)
        corpus, refusals = given.among({melody.id for melody in narrowed.collection})
        return corpus, neighbour_graph(narrowed, progress), refusals

    def _graph_of(self, snapshot: Archive, progress: GraphProgress) -> Graph:
        graphed, graph = self._latest_graph
        if graph is None or graphed is not snapshot:
            graph = neighbour_graph(snapshot, progress, self._comparisons_of(snapshot))
            self._latest_graph = snapshot, graph
        return graph

    def _comparisons_of(self, snapshot: Archive) -> ComparisonCache | None:
        """The collection's cache. Melodies that were given in memory go by the catalogue's name."""
        return ComparisonCache.of(snapshot, self._storage.contents.uuid)


def _folder_field_adder(archive: Archive) -> Callable[[frozenset[str]], Archive]:
    """Keep the latest result, with its index, for as long as the archive lives."""
    return lru_cache(maxsize=1)(partial(_with_folder_fields, archive))


def _with_folder_fields(archive: Archive, ids: frozenset[str]) -> Archive:
    melodies = (with_folder_field(m) if m.id in ids else m for m in archive.collection)
    return archive.with_melodies(archive.collection.with_melodies(melodies))


def _row_of(melody: Melody) -> dict[str, object]:
    own = {name: getattr(melody, name) for name in ("id", "family", "group", "title")}
    return own | {name: value for name, value in melody.record.items() if name not in own}


def _row_of_stretch(recording: Melody, stretch: LabelledStretch) -> dict[str, object]:
    """Its id is a media fragment, so that the row never labels the whole recording."""
    id = f"{recording.id}#t={stretch.start:.10g},{stretch.end:.10g}"
    return _row_of(recording) | {"id": id} | asdict(stretch)
