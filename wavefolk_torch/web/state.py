"""What the server holds: the catalogue with its collection, the review, and news of the files."""

import threading
import time
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.following import Change, Follower
from wavefolk_torch.catalogue.catalogue import Catalogue
from wavefolk_torch.errors import first_line, some_of
from wavefolk_torch.families.suggesting import Suggestion

# The suggestions that the page shows, kept up to date on a thread of their own.


CardWithVerdict = tuple[Suggestion, dict[str, Any] | None]  # a suggestion, and the verdict on it

_PATIENCE = 1.5  # seconds that a request waits for fresh suggestions
_ORDER = {"family": 0, "addition": 0, "doubt": 1, "merge": 2, "split": 3}


class _Exact(NamedTuple):
    snapshot: Archive
    revision: int | None  # None once they are known to be out of date
    cards: list[Suggestion]


class Review:
    """Any number of threads may use it. Nothing is computed until ``rows`` is first asked for.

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
        self._exact: _Exact | None = None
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
        return exact is not None and (exact.snapshot, exact.revision) == self._moment()

    def rows(self) -> list[CardWithVerdict]:
        if not self.is_current:
            self._start()
            self._worker.join(_PATIENCE if self._is_quick else 0)
        with self._lock:
            provisional, exact = self._provisional, self._exact.cards if self._exact else []
            changed = set(self._changed)
        first = self._catalogue.still_open(provisional)
        replaced = changed.union(*(card.members for card in first))
        others = self._catalogue.still_open(c for c in exact if replaced.isdisjoint(c.members))
        rows: list[CardWithVerdict] = [(card, None) for card in (*first, *others)]
        return sorted([*rows, *self._catalogue.answered()], key=lambda row: _rank(row[0]))

    def offered(self, key: str) -> Suggestion | None:
        return self._offered.get(key)

    def offer_again(self, card: Suggestion) -> None:
        """After an undo, the card is back at once."""
        with self._lock:
            self._offered[card.key] = card
            if self._exact and all(card.key != other.key for other in self._exact.cards):
                self._provisional = [*(c for c in self._provisional if c.key != card.key), card]

    def files_changed(self, ids: Collection[str]) -> None:
        """``ids`` have come or gone, or stand for other notes than before."""
        if not self._has_started:
            return
        with self._lock:
            if self._exact:  # even one of the new snapshot must now be made again
                self._exact = self._exact._replace(revision=None)
            touched = [card for card in self._offered.values() if {*card.members} & {*ids}]
            for card in touched:
                del self._offered[card.key]
            self._provisional = [card for card in self._provisional if card not in touched]
            self._changed |= {*ids, *(id for card in touched for id in card.members)}
        self._look_at_the_new()
        self._start()

    def close(self) -> None:
        """Python must not exit while torch is at work on another thread."""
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
                self._look_at_the_new()
            while not (self._is_closed or self.is_current):
                self._regroup()
            self.failure = ""
        except Exception as error:  # the page would otherwise wait for ever
            self.failure = first_line(error)

    def _look_at_the_new(self) -> None:
        with self._lock:
            moment, changed = self._moment(), set(self._changed)
        cards = self._catalogue.provisional_suggestions(changed, strictness=self._strictness)
        with self._lock:
            if not self.is_current and moment[0] is self._moment()[0]:
                self._provisional = cards
                self._offered |= {card.key: card for card in cards}

    def _regroup(self) -> None:
        (snapshot, revision), start = self._moment(), time.perf_counter()
        cards = self._catalogue.suggestions(strictness=self._strictness, progress=self._note)
        with self._lock:
            self._exact = _Exact(snapshot, revision, cards)
            self._is_quick = time.perf_counter() - start < _PATIENCE
            if snapshot is self._moment()[0]:
                self._provisional, self._changed = [], set()
            self._offered |= {c.key: c for c in cards if self._changed.isdisjoint(c.members)}

    def _note(self, compared: int) -> None:
        self.compared = compared
        if self._is_closed:
            raise InterruptedError("the server was stopped")


def _rank(card: Suggestion) -> tuple[int, int, str]:
    """Large ones first. A suggestion keeps its place when it is decided, unless it is a doubt."""
    first = "" if card.kind == "doubt" else min(card.members)
    return _ORDER[card.kind], -len(card.members), first


_POLLING = 1.0  # seconds between two looks at the files


class ServerState:
    """Any number of threads may use it.

    Attributes:
        version: It grows whenever the files have changed.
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
        catalogue.archive.fit()  # now, and not in the first request

    @property
    def notices(self) -> list[str]:
        of_files = self._follower.notices if self._follower and not self._follower.is_away else ()
        return list(dict.fromkeys([*self.catalogue.notices, *of_files]))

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
        if (snapshot := self._follower.snapshot) is self.catalogue.archive:
            self._pending.clear()
            return
        labels_before = self.catalogue.labels()
        self.catalogue.follow(snapshot)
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

    def _in_words(self, changes: list[Change], labels_before: dict[str, str | None]) -> str:
        """A new label counts only if it gave the melody another family: a decision may hold."""
        labels, sentences = self.catalogue.labels(), []
        for change in changes:
            ids = tuple(id for id in change.relabelled if labels.get(id) != labels_before.get(id))
            named = {*change.added, *change.changed, *change.removed, *change.moved.values(), *ids}
            if summary := replace(change, relabelled=ids).summary:
                sentences.append(f"{summary}: {some_of(sorted(named), 3)}")
        if sentences and self.catalogue.questions():
            sentences.append("Review has a question for you")
        return ". ".join(sentences)

    def _watch(self) -> None:
        while not self._closing.wait(_POLLING):
            try:
                self.look_at_the_files()
                self._failure = ""
            except Exception as error:  # whatever it is, the page must not go stale in silence
                self._failure = f"changes to the files cannot be taken in: {first_line(error)}"


def _ids_in(change: Change) -> set[str]:
    renamed = {id for pair in change.moved.items() if pair[0] != pair[1] for id in pair}
    return {*change.added, *change.changed, *change.removed, *renamed}
