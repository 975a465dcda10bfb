"""Which melody of the collection is which of those that the catalogue knows.

Notes count before ids, so renaming, renumbering and swapping do no harm. Where neither settles it,
and something was decided about the earlier melody, the person is asked. Melodies that have the same
notes are called twins.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import count
from operator import attrgetter

import numpy as np

from wavefolk_torch.catalogue.file import CatalogueFile
from wavefolk_torch.catalogue.labelling import Labelling, LogState, Recognised
from wavefolk_torch.catalogue.relabelling import take_in_labels
from wavefolk_torch.catalogue.rows import Contents, KnownMelody, PendingRows
from wavefolk_torch.io.corpus import takes_folders
from wavefolk_torch.io.sources import printable
from wavefolk_torch.melody import Corpus, Melody

_CORRECTED = 0.85  # the share of its notes that a corrected melody keeps
_NGRAM = 8  # intervals
_TITLE = attrgetter("title")
# What tells twins apart, the surest first.
_CLUES: list[Callable[[KnownMelody], Hashable]] = [
    # It is still in its file, although a copy of that may have changed its id, or taken it.
    lambda melody: (
        melody.is_present and melody.file and (melody.file, melody.title, _number(melody))
    ),
    lambda melody: melody.title and (melody.title, melody.id),  # both title and id
    _TITLE,
    lambda melody: melody.is_present and melody.id,  # the id that it had last time
    lambda melody: melody.id,  # or before it went away
    lambda melody: melody.id.rpartition("/")[2],  # the id without its folders
]


def recognise(file: CatalogueFile, collection: Corpus) -> Recognised:
    """Note the collection's melodies and labels, and key them. The log stays as it is."""

    def plan(changes: PendingRows) -> list[int]:
        keys = _identify(collection, file.contents, file.state, changes)
        before = _with_labels(collection, keys, file.contents)
        take_in_labels(Labelling(before, file.contents, file.state), changes)
        if file.contents.takes_folders is None:
            changes.takes_folders = takes_folders(collection)
        return keys

    keys = file.change(plan)
    return _with_labels(collection, keys, file.contents)


def notes_of(melody: Melody) -> str:
    """What identifies a melody's notes in the catalogue, the same for any file format."""
    return f"{melody.fingerprint}+{melody.pitch[0]}"


def _with_labels(collection: Corpus, keys: Sequence[int], contents: Contents) -> Recognised:
    labels = {key: contents.labels.get((collection.labelled_by, key)) for key in keys}
    return Recognised(collection, dict(zip(keys, collection, strict=True)), labels)


def _identify(
    melodies: Sequence[Melody], contents: Contents, state: LogState, changes: PendingRows
) -> list[int]:
    """Each melody's key. What the catalogue must learn or ask is added to ``changes``."""
    known = contents.melodies
    # Until they are matched, their places in the collection stand in for their keys.
    working_folder = printable(os.getcwd())
    present = [_as_known(place, melody, working_folder) for place, melody in enumerate(melodies)]
    earlier = [one for one in known.values() if one.key not in state.successor]
    matcher, unused = _Matcher(earlier, present, state), count(max(known, default=0) + 1)
    keys = [matcher.keys.get(place) or next(unused) for place in range(len(present))]
    for key, melody in zip(keys, present, strict=True):
        if key not in known or known[key][1:] != melody[1:]:  # all but the key
            changes.melodies[key] = KnownMelody(key, *melody[1:])
    for key in known.keys() - keys:
        if known[key].is_present:
            changes.melodies[key] = known[key]._replace(is_present=False)
    changes.lookalikes |= {(keys[new], old) for new, old in matcher.questions} - contents.lookalikes
    return keys


def _as_known(key: int, melody: Melody, working_folder: str) -> KnownMelody:
    pitches = melody.pitch.astype(np.uint8).tobytes()
    file = melody.source and os.path.normpath(os.path.join(working_folder, melody.source))
    return KnownMelody(key, melody.id, melody.title, notes_of(melody), pitches, True, file)


def _number(melody: KnownMelody) -> str:
    """Find a melody's number in a book of several, with which its id ends."""
    return melody.id.rpartition("/")[2].partition("#")[2]


class _Matcher:
    """Pairs the melodies off, by the surest evidence first.

    Attributes:
        keys: For places in the collection, the key of the same melody.
        questions: Pairs of a place and a key that may be the same.
    """

    def __init__(
        self, earlier: list[KnownMelody], present: list[KnownMelody], state: LogState
    ) -> None:
        self.keys: dict[int, int] = {}
        self.questions: list[tuple[int, int]] = []
        self._state = state
        self._old = {one.key: one for one in earlier}  # a melody leaves these once it is paired
        self._new = {one.key: one for one in present}
        self._old_ids = {one.id for one in earlier if one.is_present}
        self._new_ids = {one.id for one in present}
        for old, new in list(_alike(earlier, present, lambda one: one.notes)):
            if len(old) == len(new) == 1:
                self._pair(old[0], new[0])
            else:
                self._among_twins(old, new)
                self._after_a_twin_has_gone(old, new)
        for old, (only,) in list(
            _alike(self._old.values(), self._new.values(), lambda one: one.id)
        ):
            self._under_one_id(old, only)
        self._renamed_and_corrected()

    def _pair(self, old: KnownMelody, new: KnownMelody) -> None:
        self.keys[new.key] = old.key
        del self._old[old.key], self._new[new.key]

    def _ask(self, old: list[KnownMelody], new: list[KnownMelody]) -> None:
        """Have the person asked about each pair whose earlier melody was decided on."""
        decided = [one for one in old if self._state.decisions_on(one.key)]
        self.questions += [(present.key, earlier.key) for present in new for earlier in decided]

    def _among_twins(self, old: list[KnownMelody], new: list[KnownMelody]) -> None:
        """Pair off melodies that all have the same notes, by their files, titles and ids."""
        before, now = {one.id for one in old if one.is_present}, {one.id for one in new}
        # If one's id went to another tune, or came from one, the others' ids may have shifted too.
        left, came = before - now, now - before
        is_renumbered = left and came and (left & self._new_ids or came & self._old_ids)
        clues = [_TITLE] if is_renumbered else _CLUES
        for clue in clues:
            for earlier, present in list(_alike(old, new, clue)):
                if len(earlier) == len(present) == 1:
                    self._pair(earlier[0], present[0])
            old = [one for one in old if one.key in self._old]
            new = [one for one in new if one.key in self._new]
            if not (old and new):
                return
        decided = {self._state.decisions_on(one.key) for one in old}
        if decided == {None} or (len(decided) == 1 and len(old) >= len(new)):
            for pair in zip(old, new, strict=False):  # whichever is which, the outcome is the same
                self._pair(*pair)
            return
        self._ask(old, new)
        for one in old:
            del self._old[one.key]
        for one in new:
            del self._new[one.key]

    def _after_a_twin_has_gone(self, old: list[KnownMelody], new: list[KnownMelody]) -> None:
        """Ask whether a copy stands for its deleted original, so that no decision is lost."""
        gone = [one for one in old if one.is_present and one.key in self._old]
        paired = [one for one in new if one.key in self.keys]
        self._ask(gone, [one for one in paired if not self._state.decisions_on(self.keys[one.key])])

    def _under_one_id(self, old: list[KnownMelody], new: KnownMelody) -> None:
        """Pair a melody with the earlier one of its id, if only a few notes have changed."""
        close = [
            one
            for one in old
            if one.notes is None or _likeness(one.pitches, new.pitches) >= _CORRECTED
        ]
        if len(close) == 1:
            self._pair(close[0], new)
        else:
            self._ask(close or [one for one in old if one.is_present], [new])

    def _renamed_and_corrected(self) -> None:
        """Ask about the melodies that have a new id and nearly the notes of one that has gone."""
        keys_with: dict[bytes, set[int]] = defaultdict(set)
        for old in self._old.values():
            if old.is_present and self._state.decisions_on(old.key):
                for ngram in _ngrams(old.pitches):
                    keys_with[ngram].add(old.key)
        for new in self._new.values() if keys_with else ():
            ngrams = _ngrams(new.pitches)
            hits = Counter(key for ngram in ngrams for key in keys_with.get(ngram, ()))
            near = [self._old[key] for key, _ in hits.most_common(3)]
            self._ask(
                [old for old in near if _likeness(old.pitches, new.pitches) >= _CORRECTED], [new]
            )


def _alike(
    old: Iterable[KnownMelody], new: Iterable[KnownMelody], clue: Callable[[KnownMelody], Hashable]
) -> Iterator[tuple[list[KnownMelody], list[KnownMelody]]]:
    """The melodies of both sides that agree in a clue. An empty clue says nothing."""
    sides: dict[Hashable, tuple[list[KnownMelody], list[KnownMelody]]] = {}
    for one in old:
        if value := clue(one):
            sides.setdefault(value, ([], []))[0].append(one)
    for one in new:
        if both := sides.get(clue(one)):
            both[1].append(one)
    return filter(all, sides.values())


def _intervals(pitches: bytes) -> bytes:
    return np.diff(np.frombuffer(pitches, np.uint8)).tobytes()


def _ngrams(pitches: bytes) -> set[bytes]:
    intervals = _intervals(pitches)
    return {intervals[start : start + _NGRAM] for start in range(len(intervals) - _NGRAM + 1)}


def _likeness(a: bytes, b: bytes) -> float:
    """The share of their pitches that two melodies have in common, or of their intervals."""
    pairs = (a, b), (_intervals(a), _intervals(b))
    # The comparison is quadratic, and a long melody's first notes tell enough.
    return max(SequenceMatcher(None, x[:1000], y[:1000], autojunk=False).ratio() for x, y in pairs)
