"""Melodies that have the same notes, in whichever key or note values, as written or as played."""

from collections.abc import Hashable, Iterable
from weakref import WeakKeyDictionary

import numpy as np

from wavefolk_torch.families.graph import Graph
from wavefolk_torch.io.writing.repeats import played_fingerprint
from wavefolk_torch.melody import Corpus, Melody

# A review asks again after each decision, for the same notes and so with the same graph.
_FIRST_COPIES: WeakKeyDictionary[Graph, list[int]] = WeakKeyDictionary()


def first_copies(corpus: Corpus, graph: Graph) -> list[int]:
    """Find for each melody the first with the same notes, which may be itself."""
    if graph not in _FIRST_COPIES:
        first = _first_alike(map(_as_written, corpus))
        if any(sign.kind == "repeat" for melody in corpus for sign in melody.signs):
            first = _joined(first, _first_alike(map(played_fingerprint, corpus)))
        _FIRST_COPIES[graph] = first
    return _FIRST_COPIES[graph]


def _as_written(melody: Melody) -> bytes:
    steps, intervals = (values[1:] - values[:-1] for values in (melody.onset, melody.pitch))
    # The odd offset keeps simple ratios off the halves, where rounding could go either way.
    rhythm = np.rint(steps / (steps.sum() / len(steps)) * 1000 + 0.123) if len(steps) else steps
    return np.concatenate([intervals, rhythm]).tobytes()


def _first_alike(keys: Iterable[Hashable]) -> list[int]:
    first: dict[Hashable, int] = {}
    return [first.setdefault(key, i) for i, key in enumerate(keys)]


def _joined(as_written: list[int], as_played: list[int]) -> list[int]:
    """Unite both kinds of copy, as a score may have MIDI files with and without its repeats."""
    parent = list(as_written)

    def root(i: int) -> int:
        while parent[i] != i:
            i = parent[i]
        return i

    for copy, original in enumerate(as_played):
        earlier, later = sorted((root(copy), root(original)))
        parent[later] = earlier
    return [root(i) for i in range(len(parent))]
