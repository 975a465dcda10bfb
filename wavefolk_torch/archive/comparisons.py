"""What comparing all melodies of a collection has found, in the user's cache folder.

Melodies are known here by their notes alone, so new names, labels and places cost no comparison.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.io.cache import code_version, load_arrays, save_arrays
from wavefolk_torch.matching.passages.model import PassagesModel

_CODE = ("families/graph.py", "matching", "ops", "melody.py", "archive/comparisons.py")


class Comparisons(NamedTuple):
    """A row for each melody. Other melodies are named by their place, or by -1 if they are gone."""

    neighbours: NDArray[np.int64]  # [melodies, neighbours], nearest first
    scores: NDArray[np.float32]  # [melodies, neighbours]
    chance: NDArray[np.float64]  # [melodies]: the score that a stranger may reach
    shortlists: NDArray[np.int64]  # [melodies, shortlist]: all that each was compared with
    # [melodies, shortlist]: how well each of those covers the melody's notes. This is the costly
    # part of a score, and stays the same whatever else the collection holds.
    covers: NDArray[np.float32]


class CachedComparisons(NamedTuple):
    """Earlier comparisons, in the order of today's collection."""

    found: Comparisons
    new: NDArray[np.int64]  # the places of the melodies that they lack
    is_current: bool  # whether the collection has the same notes as then, in the same order


class ComparisonCache:
    """The comparisons of one collection, as far as they hold for an archive of it."""

    def __init__(self, archive: Archive, cache_name: str, model: PassagesModel) -> None:
        self._archive, self._name = archive, f"comparisons of {cache_name}"
        self._version = f"{code_version(*_CODE)} {model!r} {archive.device.type}"

    @classmethod
    def of(cls, archive: Archive, default_name: str | None = None) -> "ComparisonCache | None":
        """Give the archive's cache. One that was not read from files needs a ``default_name``.

        A user's own retriever has none, since nothing would tell us when its code has changed.
        """
        model = archive.retrieving.model
        name = archive.cache_name or default_name
        return cls(archive, name, model) if name and type(model) is PassagesModel else None

    def load(self) -> CachedComparisons | None:
        if not (stored := load_arrays(self._name, self._version)):
            return None
        before, now = stored["keys"].tolist(), self._archive.derived(_keys)
        row_before = {key: row for row, key in enumerate(before)}
        place_now = {key: place for place, key in enumerate(now)}
        rows = np.array([row_before.get(key, -1) for key in now])  # -1 for a melody that is new
        renumbered = np.array([place_now.get(key, -1) for key in before])
        earlier, new = Comparisons(*(stored[name][rows] for name in Comparisons._fields)), rows < 0
        neighbours, shortlists = renumbered[earlier.neighbours], renumbered[earlier.shortlists]
        neighbours[new] = shortlists[new] = -1
        found = earlier._replace(neighbours=neighbours, shortlists=shortlists)
        return CachedComparisons(found, np.flatnonzero(new), before == now)

    def save(self, found: Comparisons) -> None:
        places = {
            "neighbours": found.neighbours.astype(np.int32),
            "shortlists": found.shortlists.astype(np.int32),
        }
        keys = np.array(self._archive.derived(_keys))
        save_arrays(self._name, self._version, found._asdict() | places | {"keys": keys})


def _keys(archive: Archive) -> list[bytes]:
    """Each melody's digest, and among melodies with the same notes its number."""
    seen: Counter[bytes] = Counter()
    keys = []
    for melody in archive.collection:
        keys.append(melody.digest + b"%d" % seen[melody.digest])
        seen[melody.digest] += 1
    return keys
