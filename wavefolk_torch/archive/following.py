"""Following a collection while its files are added, changed, moved and removed."""

import os
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, cast

import numpy as np

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.opening import CollectionSource, Store
from wavefolk_torch.errors import WavefolkError, first_line
from wavefolk_torch.io.sources import PathLike, printable
from wavefolk_torch.io.watching import AwayError
from wavefolk_torch.melody import Corpus, Melody

_LABELS = ("family", "group")
_NAMES = ("id", "source")
_CONTENT = tuple(one.name for one in fields(Melody) if one.name not in (*_LABELS, *_NAMES))


@dataclass(frozen=True)
class Change:
    """A new state of a collection, and how it differs from the last. Melodies are given by id.

    Attributes:
        snapshot: The collection as it is now.
        changed: Melodies with other notes, or another title or record.
        moved: From the old id to the new, which may be the same, for a melody that is now in
            another file or has another id.
        relabelled: Melodies with another family or group.
        notices: What has gone wrong since the last state.
    """

    snapshot: Archive
    added: tuple[str, ...] = ()
    changed: tuple[str, ...] = ()
    moved: dict[str, str] = field(default_factory=dict)
    removed: tuple[str, ...] = ()
    relabelled: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()

    @property
    def summary(self) -> str:
        """Such as ``2 tunes added, 1 moved``. It is empty if no tune differs."""
        kinds = {
            "added": self.added,
            "changed": self.changed,
            "moved": self.moved,
            "removed": self.removed,
            "relabelled": self.relabelled,
        }
        parts: list[str] = []
        for kind, ids in kinds.items():
            if ids:
                noun = "" if parts else " tune" if len(ids) == 1 else " tunes"
                parts.append(f"{len(ids):,}{noun} {kind}")
        return ", ".join(parts)


class Follower:
    """A collection on disk, as a ``snapshot`` that ``refresh`` brings up to date.

    The arguments are those of ``Archive.open``, whose errors the first reading raises. Later
    troubles only give ``notices``. The label table is followed too. A corpus never changes.

    Attributes:
        snapshot: The latest ``Archive``. Take it once for each piece of work.
        notices: What is wrong at present, such as a file that cannot be read.
        is_away: Whether the whole collection has gone, so that the snapshot is its last state.
    """

    def __init__(
        self, path: CollectionSource, labels: PathLike | None = None, **options: Any
    ) -> None:
        self.snapshot = Archive.open(path, labels, **options)
        self._store, self._index_cache = cast(Store, self.snapshot.store), self.snapshot.index_cache
        self._checkpoint = self._store.checkpoint  # whose model the snapshot has
        self.notices = self._file_problems = self._store.problems
        self.is_away = self._is_behind = False
        self._lock = threading.Lock()
        if self._index_cache:
            self.snapshot.fit()  # so that each later snapshot is indexed before it is handed out

    @property
    def left_aside(self) -> list[str]:
        """The names of the recordings that lie beside the tunes, and are no members."""
        return [printable(os.path.basename(source.path)) for source in self._store.left_aside]

    def label_by(self, **options: Any) -> None:
        """Go on with other options for the labels, such as ``labels`` or ``ignore_folders``.

        No tune is read or indexed again. If the labels cannot be read, all stays as it was.
        """
        with self._lock:
            self._store.label_by(**options)
            self.snapshot = self._next_snapshot(self.snapshot, self._store.corpus)
            self.snapshot.store = self._store

    def refresh(self) -> Change | None:
        """Look at the files again. ``None`` says that the tunes and the notices are as before."""
        with self._lock:
            before = self.snapshot, self.notices, self.is_away
            known = set(self.notices)
            change = self._catch_up()
            if (self.snapshot, self.notices, self.is_away) == before:
                return None
            return replace(change, notices=tuple(n for n in self.notices if n not in known))

    def _catch_up(self) -> Change:
        change = Change(self.snapshot)
        try:
            self._is_behind |= self._store.poll_labels()
            self._is_behind |= self._store.read_if_changed()
        except (AwayError, OSError) as error:  # a network folder that has gone gives the second
            notice = f"{self.snapshot.collection.name}: {first_line(error)}"
            self.notices, self.is_away = (f"{notice}; its tunes are kept meanwhile",), True
            return change
        if self._is_behind:
            change, self._file_problems = self._next_state()
            self._is_behind = False
        else:
            self._save()  # now, while nobody waits for a new snapshot
        self.snapshot, self.notices, self.is_away = change.snapshot, self._file_problems, False
        return change

    def _next_state(self) -> tuple[Change, tuple[str, ...]]:
        """The change to what the store has read, and what is wrong with the files."""
        old, store = self.snapshot, self._store
        try:
            corpus, troubles = _labelled(store, old.collection)
            earlier = earlier_versions(old.collection, corpus)
            # What did not change stays the same object, with all that it has computed.
            corpus = corpus.with_melodies(
                earlier[m] if m in earlier and is_same(earlier[m], m) else m for m in corpus
            )
            if store.checkpoint is not self._checkpoint:  # a new file brings its own model
                base = Archive.from_store(store, None, old.device)
            elif _is_same_corpus(corpus, old.collection):
                return Change(old), troubles
            else:
                base = old
            new = self._next_snapshot(base, corpus)
        except WavefolkError as error:
            return Change(old), (f"{error}; the tunes are kept as they were",)
        self._checkpoint = store.checkpoint
        return _change_between(old, new, earlier), troubles

    def _next_snapshot(self, base: Archive, corpus: Corpus) -> Archive:
        """An archive of the corpus with the model of ``base``, fitted if the last one was."""
        new = base.successor(corpus)
        if self.snapshot.is_fitted:
            new.fit()  # here, and not in the next search
        return new

    def _save(self) -> None:
        if self._store.save_if_due() and self._index_cache and (kept := self.snapshot.kept_index()):
            self._index_cache.save(kept)


def _labelled(store: Store, old: Corpus) -> tuple[Corpus, tuple[str, ...]]:
    """The store's tunes with their labels, and what is wrong with the files.

    If the labels cannot be read, each tune keeps those that it had.
    """
    try:
        store.label()
        return store.corpus, store.problems
    except WavefolkError as error:
        problems = (*store.problems, f"{error}; the last labels are kept")
    melodies = store.tunes()
    earlier = earlier_versions(old, melodies)
    kept = [_with_labels_of(earlier[m], m) if m in earlier else m for m in melodies]
    origins = {
        melody.id: origin
        for melody, was in earlier.items()
        if (origin := old.label_origins.get(was.id))
    }
    return old.with_melodies(kept, origins), problems


def _is_same_corpus(new: Corpus, old: Corpus) -> bool:
    """Whether tunes and labels agree. A stray file, such as Excel's lock, is no new snapshot."""
    return list(new) == list(old) and new.label_origins == old.label_origins


def _with_labels_of(old: Melody, new: Melody) -> Melody:
    record = old.record if old.onset is new.onset else {**old.record, **new.record}
    return new.replace(
        family=old.family, group=old.group, title=new.title or old.title, record=record
    )


def earlier_versions(old: Iterable[Melody], new: Iterable[Melody]) -> dict[Melody, Melody]:
    """For each new melody that continues an old one, that one. Surer signs are tried first."""
    signs: list[Callable[[Melody], Hashable]] = [
        lambda melody: id(melody.onset),  # it was not even read again
        lambda melody: (melody.digest, melody.id, melody.source),
        lambda melody: (melody.digest, melody.source),
        lambda melody: (melody.digest, melody.id),
        lambda melody: melody.digest,
        lambda melody: (melody.id, melody.source),
        lambda melody: melody.id,
    ]
    earlier: dict[Melody, Melody] = {}
    for sign in signs:
        waiting: dict[Hashable, deque[Melody]] = defaultdict(deque)
        for melody in old:
            waiting[sign(melody)].append(melody)
        unmatched = []
        for melody in new:
            if candidates := waiting.get(sign(melody)):
                earlier[melody] = candidates.popleft()
            else:
                unmatched.append(melody)
        old, new = [melody for rest in waiting.values() for melody in rest], unmatched
    return earlier


def is_same(old: Melody, new: Melody) -> bool:
    names_agree = (old.id, old.source) == (new.id, new.source)
    return names_agree and _has_same_labels(old, new) and _has_same_content(old, new)


def _change_between(old: Archive, new: Archive, earlier: dict[Melody, Melody]) -> Change:
    """What differs between two archives. ``earlier`` need not hold the melodies of both."""
    before, after = set(old.collection), set(new.collection)
    pairs = [(earlier[m], m) for m in new.collection if m not in before and m in earlier]
    continued = after | {was for was, _ in pairs}
    return Change(
        new,
        added=tuple(m.id for m in new.collection if m not in before and m not in earlier),
        changed=tuple(now.id for was, now in pairs if not _has_same_content(was, now)),
        moved={
            was.id: now.id for was, now in pairs if (was.id, was.source) != (now.id, now.source)
        },
        removed=tuple(melody.id for melody in old.collection if melody not in continued),
        relabelled=tuple(now.id for was, now in pairs if not _has_same_labels(was, now)),
    )


def _has_same_labels(old: Melody, new: Melody) -> bool:
    return (old.family, old.group) == (new.family, new.group)


def _has_same_content(old: Melody, new: Melody) -> bool:
    if old.onset is new.onset:  # both come from one reading, and only a table can have added to it
        return (old.title, old.record) == (new.title, new.record)
    pairs = ((getattr(old, name), getattr(new, name)) for name in _CONTENT)
    return all(
        np.array_equal(a, b) if np.ndarray in (type(a), type(b)) else a == b for a, b in pairs
    )
