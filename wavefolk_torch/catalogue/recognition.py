"""The step that matches a collection with a catalogue: which tune is which, and what is new."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import count

import numpy as np

from wavefolk_torch.catalogue.file import CatalogueFile
from wavefolk_torch.catalogue.labelling import Labelling, Recognised, State
from wavefolk_torch.catalogue.relabelling import take_in_labels
from wavefolk_torch.catalogue.rows import Changes, Contents, KnownMelody
from wavefolk_torch.melody import Corpus, Melody

# Which melody of the collection is which of those that the catalogue knows.
#
# Notes come before ids, so renaming, renumbering and swapping do no harm. Where neither settles it,
# and something was decided about the earlier melody, the person is asked.


_CORRECTED = 0.85  # the share of its notes that a corrected melody keeps
_WINDOW = 8  # notes


def notes_of(melody: Melody) -> str:
    """The same in any file format."""
    return f"{melody.fingerprint}+{melody.pitch[0]}"


def identify(
    melodies: Sequence[Melody], contents: Contents, state: State, changes: Changes
) -> list[int]:
    """Each melody's key. What the catalogue must learn or ask is added to ``changes``."""
    known = contents.melodies
    # Until they are matched, their places in the collection stand in for their keys.
    present = [
        KnownMelody(place, m.id, m.title, notes_of(m), m.pitch.astype(np.uint8).tobytes(), True)
        for place, m in enumerate(melodies)
    ]
    earlier = [one for one in known.values() if one.key not in state.successor]
    matcher, unused = _Matcher(earlier, present, state), count(max(known, default=0) + 1)
    keys = [matcher.keys.get(place) or next(unused) for place in range(len(present))]
    for key, melody in zip(keys, present, strict=True):
        if key not in known or known[key][1:] != melody[1:]:
            changes.melodies[key] = melody._replace(key=key)
    for key in known.keys() - keys:
        if known[key].is_present:
            changes.melodies[key] = known[key]._replace(is_present=False)
    changes.lookalikes |= {(keys[new], old) for new, old in matcher.questions} - contents.lookalikes
    return keys


class _Matcher:
    """Pairs the melodies off, by the surest evidence first.

    Attributes:
        keys: For places in the collection, the key of the same melody.
        questions: Pairs of a place and a key that may be the same.
    """

    def __init__(
        self, earlier: list[KnownMelody], present: list[KnownMelody], state: State
    ) -> None:
        self.keys: dict[int, int] = {}
        self.questions: list[tuple[int, int]] = []
        self._state = state
        self._old, self._new = ({r.key: r for r in some} for some in (earlier, present))
        self._old_ids, self._new_ids = (
            {r.id for r in earlier if r.is_present},
            {r.id for r in present},
        )
        for old, new in list(_alike(earlier, present, lambda one: one.notes)):
            if len(old) == len(new) == 1:
                self._pair(old[0], new[0])
            else:
                self._among_twins(old, new)
                self._after_a_twin_has_gone(old, new)
        for old, (only,) in list(_alike(self._old.values(), self._new.values(), lambda r: r.id)):
            self._under_one_id(old, only)
        self._renamed_and_corrected()

    def _pair(self, old: KnownMelody, new: KnownMelody) -> None:
        self.keys[new.key] = old.key
        del self._old[old.key], self._new[new.key]

    def _ask(self, old: list[KnownMelody], new: list[KnownMelody]) -> None:
        decided = [one for one in old if self._state.decisions_on(one.key)]
        self.questions += [(present.key, earlier.key) for present in new for earlier in decided]

    def _among_twins(self, old: list[KnownMelody], new: list[KnownMelody]) -> None:
        """All of these have the same notes."""
        before, now = {r.id for r in old if r.is_present}, {r.id for r in new}
        # If one's id went to another tune, or came from one, the others' ids may have shifted too.
        left, came = before - now, now - before
        is_renumbered = left and came and (left & self._new_ids or came & self._old_ids)
        clues = [_title] if is_renumbered else _CLUES
        for clue in clues:
            for earlier, present in list(_alike(old, new, clue)):
                if len(earlier) == len(present) == 1:
                    self._pair(earlier[0], present[0])
            old, new = (
                [r for r in old if r.key in self._old],
                [r for r in new if r.key in self._new],
            )
            if not (old and new):
                return
        verdicts = {self._state.decisions_on(one.key) for one in old}
        if verdicts == {None} or (len(verdicts) == 1 and len(old) >= len(new)):
            for pair in zip(old, new, strict=False):  # whichever is which, the outcome is the same
                self._pair(*pair)
            return
        self._ask(old, new)
        for some, pool in ((old, self._old), (new, self._new)):
            for one in some:
                del pool[one.key]

    def _after_a_twin_has_gone(self, old: list[KnownMelody], new: list[KnownMelody]) -> None:
        """A file that is copied, and then deleted, was moved: its copy should not be left bare."""
        gone = [one for one in old if one.is_present and one.key in self._old]
        paired = [one for one in new if one.key in self.keys]
        self._ask(gone, [one for one in paired if not self._state.decisions_on(self.keys[one.key])])

    def _under_one_id(self, old: list[KnownMelody], new: KnownMelody) -> None:
        close = [r for r in old if r.notes is None or _shared(r.pitches, new.pitches) >= _CORRECTED]
        if len(close) == 1:
            self._pair(close[0], new)
        else:
            self._ask(close or [one for one in old if one.is_present], [new])

    def _renamed_and_corrected(self) -> None:
        holders: dict[bytes, set[int]] = defaultdict(set)
        for old in self._old.values():
            if old.is_present and self._state.decisions_on(old.key):
                for window in _windows(old.pitches):
                    holders[window].add(old.key)
        for new in self._new.values() if holders else ():
            hits = Counter(key for w in _windows(new.pitches) for key in holders.get(w, ()))
            near = [self._old[key] for key, _ in hits.most_common(3)]
            self._ask(
                [old for old in near if _shared(old.pitches, new.pitches) >= _CORRECTED], [new]
            )


def _title(melody: KnownMelody) -> Hashable:
    return melody.title


# What tells twins apart, the surest first.
_CLUES: list[Callable[[KnownMelody], Hashable]] = [
    lambda melody: melody.title and (melody.title, melody.id),  # both title and id
    _title,
    lambda melody: melody.is_present and melody.id,  # the id that it had last time
    lambda melody: melody.id,  # or before it went away
    lambda melody: melody.id.rpartition("/")[2],  # the id without its folders
]


def _alike(
    old: Iterable[KnownMelody], new: Iterable[KnownMelody], clue: Callable[[KnownMelody], Hashable]
) -> Iterator[tuple[list[KnownMelody], list[KnownMelody]]]:
    """The melodies of both sides that agree in a clue. An empty clue says nothing."""
    sides: dict[Hashable, tuple[list[KnownMelody], list[KnownMelody]]] = defaultdict(
        lambda: ([], [])
    )
    for side, some in enumerate((old, new)):
        for one in some:
            if value := clue(one):
                sides[value][side].append(one)
    return filter(all, sides.values())


def _steps(pitches: bytes) -> bytes:
    return np.diff(np.frombuffer(pitches, np.uint8)).tobytes()


def _windows(pitches: bytes) -> set[bytes]:
    steps = _steps(pitches)
    return {steps[start : start + _WINDOW] for start in range(len(steps) - _WINDOW + 1)}


def _shared(a: bytes, b: bytes) -> float:
    """The share of their pitches that two melodies have in common, or of their intervals."""
    pairs = (a, b), (_steps(a), _steps(b))
    # The comparison is quadratic, and a long melody's first notes tell enough.
    return max(SequenceMatcher(None, x[:1000], y[:1000], autojunk=False).ratio() for x, y in pairs)


def recognise(file: CatalogueFile, collection: Corpus) -> tuple[Recognised, list[str]]:
    """Bring the catalogue up to date with the collection. Also gives what to tell the person."""

    def plan(changes: Changes) -> tuple[list[int], list[str]]:
        keys = identify(collection, file.contents, file.state, changes)
        before = _with_labels(collection, keys, file.contents)
        return keys, take_in_labels(Labelling(before, file.contents, file.state), changes)

    keys, notices = file.change(plan)
    return _with_labels(collection, keys, file.contents), notices


def _with_labels(collection: Corpus, keys: Sequence[int], contents: Contents) -> Recognised:
    labels = {key: contents.labels.get((collection.labelled_by, key)) for key in keys}
    return Recognised(collection, dict(zip(keys, collection, strict=True)), labels)
