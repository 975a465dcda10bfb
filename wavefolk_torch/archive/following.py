"""Following a collection while its files are added, changed, moved and removed."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field, fields, replace

import numpy as np
import torch

from wavefolk_torch.archive.index import digests_of
from wavefolk_torch.archive.opening import Store, store_of
from wavefolk_torch.archive.snapshot import Snapshot
from wavefolk_torch.errors import WavefolkError, first_line
from wavefolk_torch.io.corpus import CorpusRequest
from wavefolk_torch.io.paths import PathLike
from wavefolk_torch.io.watching import GoneError, WatchedFiles
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Model

# What differs between a collection as it was and as it is.


_LABELS = ("family", "group")
_NAMES = ("id", "source")
_CONTENT = tuple(one.name for one in fields(Melody) if one.name not in (*_LABELS, *_NAMES))


@dataclass(frozen=True)
class Change:
    """A new state of a collection, and how it differs from the last. Melodies are given by id.

    Attributes:
        changed: Melodies with other notes, or another title or record.
        moved: From the old id to the new, which may be the same, for a melody that is now in
            another file or has another id.
        relabelled: Melodies with another family or group.
        notices: What has gone wrong since the last state.
    """

    snapshot: Snapshot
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


def earlier_versions(old: Iterable[Melody], new: Iterable[Melody]) -> dict[Melody, Melody]:
    """For each new melody that continues an old one, that one. Surer signs are tried first."""

    def notes(melody: Melody) -> bytes:
        return digests_of([melody])[0]

    signs: list[Callable[[Melody], Hashable]] = [
        lambda melody: id(melody.onset),  # it was not even read again
        lambda melody: (notes(melody), melody.id, melody.source),
        lambda melody: (notes(melody), melody.source),
        lambda melody: (notes(melody), melody.id),
        notes,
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


def change_between(old: Snapshot, new: Snapshot, earlier: dict[Melody, Melody]) -> Change:
    """``earlier`` is from ``earlier_versions``. It may leave out the melodies that are in both."""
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


class Follower:
    """A collection on disk, as a ``snapshot`` that ``refresh`` brings up to date.

    What it reads and indexes is cached, so opening the same collection again is quick. The first
    reading raises errors as ``read_corpus`` does. Later troubles only give ``notices``.

    Args:
        path: A folder, a file, a zip, several of them, or a checkpoint. A corpus never changes.
        labels: A label table, which is followed too.
        model: By default the checkpoint's, or ``PassagesModel()``.
        recordings: Take the recordings that lie beside files of notes as members too. Those of a
            folder that holds nothing else are members anyway.
        progress: Show the first reading's progress on a terminal.
        trust: As for ``Archive.load``. The other arguments are those of ``read_corpus``.

    Attributes:
        snapshot: The latest state. Take it once for each piece of work.
        notices: What is wrong at present, such as a file that cannot be read.
        is_away: Whether the whole collection has gone, so that the snapshot is its last state.
    """

    def __init__(
        self,
        path: PathLike | Iterable[PathLike] | Corpus,
        labels: PathLike | None = None,
        *,
        model: Model | None = None,
        device: str | torch.device = "auto",
        trust: Collection[str] = (),
        group: str | None = None,
        track: int | None = None,
        channel: int | None = None,
        skip_unreadable: bool = False,
        encoding: str | None = None,
        family: str | None = None,
        ignore_folders: bool = False,
        recordings: bool = False,
        progress: bool = False,
    ) -> None:
        self.notices: tuple[str, ...] = ()
        self.is_away, self._lock = False, threading.Lock()
        self._store: Store | None = None
        if isinstance(path, Corpus):
            self.snapshot = Snapshot(path, model, device=device)
            return
        self._request = CorpusRequest.of(
            path,
            labels,
            group=group,
            track=track,
            channel=channel,
            skip_unreadable=skip_unreadable,
            encoding=encoding,
            family=family,
            ignore_folders=ignore_folders,
        )
        self._store = store_of(self._request, model, device, trust, recordings)
        self._tables, self._is_behind = WatchedFiles(), False
        self._tables.have_changed(self._request.label_files())
        self.snapshot = self._store.first_snapshot(progress)
        self.notices = self._troubles = self._store.problems

    def refresh(self) -> Change | None:
        """Look at the files again. ``None`` says that the tunes and the notices are as before."""
        if self._store is None:
            return None
        with self._lock:
            before = self.snapshot, self.notices, self.is_away
            known = set(self.notices)
            change = self._catch_up(self._store)
            if (self.snapshot, self.notices, self.is_away) == before:
                return None
            return replace(change, notices=tuple(n for n in self.notices if n not in known))

    def _catch_up(self, store: Store) -> Change:
        change = Change(self.snapshot)
        try:
            self._is_behind |= self._tables.have_changed(self._request.label_files())
            self._is_behind |= store.read_if_changed()
        except (GoneError, OSError) as error:  # a network folder that has gone gives the second
            notice = f"{self.snapshot.collection.name}: {first_line(error)}"
            self.notices, self.is_away = (f"{notice}; its tunes are kept meanwhile",), True
            return change
        if self._is_behind:
            change, self._troubles = self._next_state(store)
            self._is_behind = False
        else:
            store.save(self.snapshot)  # now, while nobody waits for a new snapshot
        self.snapshot, self.notices, self.is_away = change.snapshot, self._troubles, False
        return change

    def _next_state(self, store: Store) -> tuple[Change, tuple[str, ...]]:
        """And what is wrong with it."""
        old = self.snapshot
        try:
            corpus, troubles = _labelled(store, old.collection)
            earlier = earlier_versions(old.collection, corpus)
            # What did not change stays the same object, with all that it has computed.
            melodies = [
                earlier[m] if m in earlier and is_same(earlier[m], m) else m for m in corpus
            ]
            corpus = _like(corpus, melodies)
            base = store.base_for(old)
            if base is old and _is_same_corpus(corpus, old.collection):
                return Change(old), troubles
            new = base.with_melodies(corpus)
            if old.is_fitted:
                new.fitted  # noqa: B018 (here, and not in the next search)
        except WavefolkError as error:
            return Change(old), (f"{error}; the tunes are kept as they were",)
        return change_between(old, new, earlier), troubles


def _labelled(store: Store, old: Corpus) -> tuple[Corpus, tuple[str, ...]]:
    """If the labels cannot be read, each tune keeps those that it had."""
    try:
        return store.corpus(), store.problems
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
    return _like(old, kept, origins), problems


def _like(corpus: Corpus, melodies: list[Melody], origins: dict[str, str] | None = None) -> Corpus:
    return Corpus(
        melodies,
        corpus.name,
        notices=corpus.notices,
        skipped=corpus.skipped,
        labelled_by=corpus.labelled_by,
        label_origins=corpus.label_origins if origins is None else origins,
    )


def _is_same_corpus(new: Corpus, old: Corpus) -> bool:
    return list(new) == list(old) and new.label_origins == old.label_origins


def _with_labels_of(old: Melody, new: Melody) -> Melody:
    record = old.record if old.onset is new.onset else {**old.record, **new.record}
    return new.replace(
        family=old.family, group=old.group, title=new.title or old.title, record=record
    )
