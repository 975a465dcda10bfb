"""Fitting a model to a changed collection, without indexing again what it has indexed before.

An index is kept in memory from one archive to the next, in a checkpoint, or in the cache.
"""

import json
from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wavefolk_torch.io.cache import code_version, load_arrays, save_arrays
from wavefolk_torch.melody import DIGEST_BYTES, Corpus
from wavefolk_torch.model import Indexed
from wavefolk_torch.ops.devices import CPU

_CODE = ("matching", "ops", "melody.py", "archive/index.py")  # that a cached index depends on


@dataclass(frozen=True)
class KeptIndex:
    """A model's index, and the ``digest`` of each melody that it is of."""

    index: dict[str, Any]
    digests: list[bytes]

    @classmethod
    def of(cls, index: dict[str, Any], corpus: Corpus) -> "KeptIndex":
        return cls(index, [melody.digest for melody in corpus])


def reusable_index(
    model: Indexed, corpus: Corpus, device: torch.device, kept: KeptIndex
) -> dict[str, Any] | None:
    """Return as much of the corpus's index as ``kept`` can supply, for ``model.fit_from``."""
    digests = [melody.digest for melody in corpus]
    if kept.digests == digests[: len(kept.digests)]:
        return kept.index
    if hasattr(model, "select_index"):
        return _rearranged(model, corpus, device, kept)
    return None


def _rearranged(
    model: Any, corpus: Corpus, device: torch.device, kept: KeptIndex
) -> dict[str, Any] | None:
    """The index of the corpus. New melodies are indexed after the known ones, and then moved."""
    unused: dict[bytes, deque[int]] = defaultdict(deque)
    for row, digest in enumerate(kept.digests):
        unused[digest].append(row)
    # Places in the corpus are ``known`` or ``new``. ``rows`` has the known ones' rows in ``kept``.
    rows, known, new = [], [], []
    for place, melody in enumerate(corpus):
        if same_notes := unused.get(melody.digest):
            rows.append(same_notes.popleft())
            known.append(place)
        else:
            new.append(place)
    if not known:
        return None
    index = kept.index
    if rows != list(range(len(kept.digests))):
        index = model.select_index(index, torch.tensor(rows, device=CPU))
    if not new or new[0] == len(known):  # the new ones all come last, where ``fit_from`` adds them
        return index
    order = known + new
    model.fit_from(Corpus(corpus[place] for place in order), device, index)
    return model.select_index(model.index(), torch.tensor(order, device=CPU).argsort())


class IndexCache:
    """The index of ``passages`` for one collection, in the user's cache folder."""

    def __init__(self, collection: str) -> None:
        self._name = f"index of {collection}"
        self._saved_digests: list[bytes] | None = None

    def load(self) -> KeptIndex | None:
        if not (stored := load_arrays(self._name, code_version(*_CODE))):
            return None
        index = json.loads(stored["plain"])
        for key, count in json.loads(stored["lists"]).items():
            index[key] = [torch.from_numpy(stored[f"{key} {i}"]) for i in range(count)]
        joined = stored["digests"].tobytes()
        starts = range(0, len(joined), DIGEST_BYTES)
        self._saved_digests = [joined[start : start + DIGEST_BYTES] for start in starts]
        return KeptIndex(index, self._saved_digests)

    def save(self, kept: KeptIndex) -> None:
        """Write an index, which holds plain values and lists of tensors, unless it is there."""
        if kept.digests == self._saved_digests:
            return
        lists = {key: value for key, value in kept.index.items() if isinstance(value, list)}
        plain = {key: value for key, value in kept.index.items() if key not in lists}
        arrays = {f"{key} {i}": x.numpy() for key in lists for i, x in enumerate(lists[key])}
        arrays["digests"] = np.frombuffer(b"".join(kept.digests), np.uint8)
        arrays["plain"] = json.dumps(plain)
        arrays["lists"] = json.dumps({key: len(tensors) for key, tensors in lists.items()})
        save_arrays(self._name, code_version(*_CODE), arrays)
        self._saved_digests = kept.digests
