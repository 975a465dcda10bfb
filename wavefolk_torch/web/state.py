"""What the server holds between requests.

``ServerState`` watches the files and hands their changes to the catalogue. Its ``Review`` then
makes new suggestions. Each has a thread of its own, so that no request waits for long.
"""

import io
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.following import Change, Follower
from wavefolk_torch.audio.recording import listen
from wavefolk_torch.catalogue.catalogue import Catalogue
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.errors import DataError, first_line, some_of
from wavefolk_torch.families.suggesting import Suggestion
from wavefolk_torch.io.typed import parse_notes

ReviewRow = tuple[Suggestion, dict[str, Any] | None]  # a suggestion, and the verdict on it

_POLLING = 1.0  # seconds between two looks at the files
_PATIENCE = 1.5  # seconds that a request waits for fresh suggestions
_ORDER = {"family": 0, "addition": 0, "doubt": 1, "merge": 2, "split": 3}


class ServerState:
    """The catalogue, kept in step with the files. Any number of threads may use it.

    Attributes:
        version: A number that grows whenever the files have changed.
        change: The latest of those changes, in words.
    """

    def __init__(
        self, catalogue: Catalogue, follower: Follower | None = None, strictness: float = 1.0
    ) -> None:
        self.catalogue, self.review = catalogue, Review(catalogue, strictness)
        self.version, self.change = 0, ""
        self._follower, self._failure = follower, ""
        self._pending: list[Change] = []  # seen in the files, and not yet in the catalogue
        self._closing = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        # Now, where Ctrl+C can stop it, and not in the first request or in ``warm_up``.
        (catalogue.archive.written or catalogue.archive).fit()

    @property
    def notices(self) -> list[str]:
        of_files = self._follower.notices if self._follower and not self._follower.is_away else ()
        return list(dict.fromkeys([*self.catalogue.notices, *of_files, *self._on_recordings()]))

    @property
    def trouble(self) -> list[str]:
        """What the person must know before they go on."""
        away = self._follower.notices if self._follower and self._follower.is_away else ()
        return [*self.catalogue.trouble, *away, *filter(None, [self._failure])]

    def start_watching(self) -> None:
        self._watcher.start()

    def look_at_the_files(self) -> None:
        """Swap in the collection as it is now. If that fails, the next look tries again."""
        if not self._follower:
            return
        if change := self._follower.refresh():
            self._pending.append(change)
        if (archive := self._follower.snapshot) is self.catalogue.archive:
            self._pending.clear()
            return
        labels_before = self.catalogue.labels()
        self.catalogue.follow(archive)
        changes, self._pending = self._pending, []
        try:
            self.review.files_changed({id for one in changes for id in _ids_in(one)})
        finally:  # last, so that a page that asks again finds the new suggestions
            self.change = self._in_words(changes, labels_before)
            self.version += 1

    def close(self) -> None:
        self._closing.set()
        if self._watcher.is_alive():
            self._watcher.join()
        self.review.close()

    def _on_recordings(self) -> list[str]:
        if not (self._follower and (names := self._follower.left_aside)):
            return []
        return [
            f"recordings that were left aside ({len(names)}): {some_of(names)}. "
            "To search them too, start wavefolk serve with --recordings"
        ]

    def _in_words(self, changes: list[Change], labels_before: dict[str, str | None]) -> str:
        """Describe the changes. A new label counts only if it gave its melody another family."""
        labels, sentences = self.catalogue.labels(), []
        for change in changes:
            ids = tuple(id for id in change.relabelled if labels.get(id) != labels_before.get(id))
            named = {*change.added, *change.changed, *change.removed, *change.moved.values(), *ids}
            if summary := replace(change, relabelled=ids).summary:
                sentences.append(f"{summary}: {some_of(sorted(named), 3)}")
        is_relabelled = any(change.relabelled for change in changes)
        if (sentences or is_relabelled) and self.catalogue.questions():
            sentences.append("Review has a question for you")
        return ". ".join(sentences)

    def _watch(self) -> None:
        while not self._closing.wait(_POLLING):
            try:
                self.look_at_the_files()
                self._failure = ""
            except Exception as error:  # whatever it is, the page must not go stale in silence
                self._failure = f"changes to the files cannot be taken in: {first_line(error)}"


class _ExactSuggestions(NamedTuple):
    """The suggestions for one archive at one revision."""

    archive: Archive
    revision: int | None  # None once they are known to be out of date
    suggestions: list[Suggestion]


class Review:
    """The suggestions that the page shows, kept up to date on a thread of their own.

    Any number of threads may use it. Nothing is computed until ``rows`` is first asked for.

    In a large archive, the exact suggestions come some seconds after a change. Until then the
    earlier ones are shown, without those that no longer hold, and with provisional ones for the
    melodies that are new.

    Attributes:
        compared: How many melodies have been compared, while the first suggestions are made.
        failure: Why the melodies could not be compared, or "".
    """

    def __init__(self, catalogue: Catalogue, strictness: float) -> None:
        self.compared, self.failure = 0, ""
        self._catalogue, self._strictness = catalogue, strictness
        self._exact: _ExactSuggestions | None = None
        self._provisional: list[Suggestion] = []
        self._offered: dict[str, Suggestion] = {}  # by key, since a tab may answer an old one
        self._changed: set[str] = set()  # ids that the exact suggestions do not know as they are
        self._lock, self._worker = threading.RLock(), threading.Thread()
        self._has_started, self._is_quick, self._is_closed = False, True, False

    @property
    def is_ready(self) -> bool:
        return self._exact is not None

    @property
    def is_current(self) -> bool:
        exact = self._exact
        return exact is not None and (exact.archive, exact.revision) == self._moment()

    def rows(self) -> list[ReviewRow]:
        """List the open and the answered suggestions, after a short wait for fresh ones."""
        if not self.is_current:
            self._start()
            self._worker.join(_PATIENCE if self._is_quick else 0)
        with self._lock:
            provisional = self._provisional
            exact = self._exact.suggestions if self._exact else []
            changed = set(self._changed)
        first = self._catalogue.still_open(provisional)
        replaced = changed.union(*(suggestion.members for suggestion in first))
        others = self._catalogue.still_open(
            one for one in exact if replaced.isdisjoint(one.members)
        )
        rows: list[ReviewRow] = [(suggestion, None) for suggestion in (*first, *others)]
        return sorted([*rows, *self._catalogue.answered()], key=lambda row: _rank(row[0]))

    def offered(self, key: str) -> Suggestion | None:
        """Find a suggestion that a page may have been shown, by its key."""
        return self._offered.get(key)

    def offer_again(self, suggestion: Suggestion) -> None:
        """Put a suggestion back at once after an undo, before the next ones are made."""
        with self._lock:
            self._offered[suggestion.key] = suggestion
            if self._exact and all(
                suggestion.key != other.key for other in self._exact.suggestions
            ):
                self._provisional = [
                    *(one for one in self._provisional if one.key != suggestion.key),
                    suggestion,
                ]

    def files_changed(self, ids: Collection[str]) -> None:
        """Make new suggestions, since ``ids`` have come, gone or got other notes."""
        if not self._has_started:
            return
        with self._lock:
            if self._exact:  # even one of the new archive must now be made again
                self._exact = self._exact._replace(revision=None)
            touched = [
                suggestion
                for suggestion in self._offered.values()
                if {*suggestion.members} & {*ids}
            ]
            for suggestion in touched:
                del self._offered[suggestion.key]
            self._provisional = [
                suggestion for suggestion in self._provisional if suggestion not in touched
            ]
            self._changed |= {*ids, *(id for suggestion in touched for id in suggestion.members)}
        self._make_provisional()
        self._start()

    def close(self) -> None:
        """Stop the worker and wait for it: Python must not exit while a thread is inside torch."""
        self._is_closed = True
        if self._worker.is_alive():
            self._worker.join()

    def _moment(self) -> tuple[Archive, int]:
        return self._catalogue.archive, self._catalogue.revision

    def _start(self) -> None:
        with self._lock:
            if not self._worker.is_alive() and not self._is_closed:
                self._worker = threading.Thread(target=self._work, daemon=True)
                self._worker.start()

    def _work(self) -> None:
        try:
            if not self._has_started:
                self._has_started = True
                self._make_provisional()
            while not (self._is_closed or self.is_current):
                self._make_exact()
            self.failure = ""
        except Exception as error:  # the page would otherwise wait for ever
            self.failure = first_line(error)

    def _make_provisional(self) -> None:
        with self._lock:
            archive, changed = self._catalogue.archive, set(self._changed)
        found = self._catalogue.provisional_suggestions(changed, strictness=self._strictness)
        with self._lock:
            if not self.is_current and archive is self._catalogue.archive:
                self._provisional = found
                self._offered |= {suggestion.key: suggestion for suggestion in found}

    def _make_exact(self) -> None:
        archive, revision = self._moment()
        start = time.perf_counter()
        found = self._catalogue.suggestions(strictness=self._strictness, progress=self._on_progress)
        with self._lock:
            self._exact = _ExactSuggestions(archive, revision, found)
            self._is_quick = time.perf_counter() - start < _PATIENCE
            if archive is self._catalogue.archive:
                self._provisional, self._changed = [], set()
            self._offered |= {
                one.key: one for one in found if self._changed.isdisjoint(one.members)
            }

    def _on_progress(self, compared: int) -> None:
        self.compared = compared
        if self._is_closed:
            raise InterruptedError("the server was stopped")


def warm_up(archive: Archive) -> None:
    """Search with notes and with a synthetic hum, which loads the loops and the pitch tracker.

    A server calls this while nobody is waiting. Without the ``audio`` extra there is no hum.
    """
    notes = parse_notes(DEMO_NOTES)
    with suppress(DataError):  # a user's model may refuse these notes, and nobody has asked
        archive.search(notes)
    with suppress(DataError):
        archive.search(listen(Path("hum.wav"), io.BytesIO(hummed(notes))))


def _ids_in(change: Change) -> set[str]:
    renamed = {id for pair in change.moved.items() if pair[0] != pair[1] for id in pair}
    return {*change.added, *change.changed, *change.removed, *renamed}


def _rank(suggestion: Suggestion) -> tuple[int, int, str]:
    """Order by kind, and then large ones first. Only a doubt moves when it is decided."""
    first = "" if suggestion.kind == "doubt" else min(suggestion.members)
    return _ORDER[suggestion.kind], -len(suggestion.members), first
