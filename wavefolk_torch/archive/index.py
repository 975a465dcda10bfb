"""The index of ``passages`` in the user's cache folder, so that a tune is indexed only once."""

import hashlib
import json
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wavefolk_torch.io.cache import code_version, load_arrays, save_arrays
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Indexed
from wavefolk_torch.ops.devices import CPU

# Fitting a model to a changed collection, without indexing again what it has indexed before.


DIGEST_BYTES = 16


@dataclass(frozen=True)
class KeptIndex:
    """A model's index, and which melodies it is of."""

    index: dict[str, Any]
    digests: Sequence[bytes]  # as ``digests_of`` gives them


def digests_of(melodies: Iterable[Melody]) -> list[bytes]:
    """For each melody, a digest of all that a model's index may depend on: its exact notes."""
    digests = []
    for melody in melodies:
        notes = melody.onset.tobytes() + melody.duration.tobytes() + melody.pitch.tobytes()
        if melody.phrase_end is not None and melody.phrase_end.any():
            notes += melody.phrase_end.tobytes()
        digests.append(hashlib.sha256(notes).digest()[:DIGEST_BYTES])
    return digests


def reusable_index(
    model: Indexed, corpus: Corpus, digests: Sequence[bytes], device: torch.device, kept: KeptIndex
) -> dict[str, Any] | None:
    """For ``model.fit_from``: the most that ``kept`` gives. ``digests`` are those of the corpus."""
    if kept.digests == digests[: len(kept.digests)]:
        return kept.index
    if hasattr(model, "select_index"):
        return _rearranged(model, corpus, digests, device, kept)
    return None


def _rearranged(
    model: Any, corpus: Corpus, digests: Sequence[bytes], device: torch.device, kept: KeptIndex
) -> dict[str, Any] | None:
    """The index of the corpus. New melodies are indexed after the known ones, and then moved."""
    unused: dict[bytes, deque[int]] = defaultdict(deque)
    for row, digest in enumerate(kept.digests):
        unused[digest].append(row)
    # Places in the corpus are ``known`` or ``new``. ``rows`` has the known ones' rows in ``kept``.
    rows, known, new = [], [], []
    for place, digest in enumerate(digests):
        if same_notes := unused.get(digest):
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


_CODE = ("matching", "ops", "archive/index.py")


def load_index(name: str) -> KeptIndex | None:
    if not (stored := load_arrays(f"index of {name}", code_version(*_CODE))):
        return None
    index = json.loads(stored["plain"])
    for key, count in json.loads(stored["lists"]).items():
        index[key] = [torch.from_numpy(stored[f"{key} {i}"]) for i in range(count)]
    joined = stored["digests"].tobytes()
    starts = range(0, len(joined), DIGEST_BYTES)
    return KeptIndex(index, [joined[start : start + DIGEST_BYTES] for start in starts])


def save_index(name: str, kept: KeptIndex) -> None:
    """The index holds plain values and lists of tensors."""
    lists = {key: value for key, value in kept.index.items() if isinstance(value, list)}
    plain = {key: value for key, value in kept.index.items() if key not in lists}
    arrays = {f"{key} {i}": x.numpy() for key in lists for i, x in enumerate(lists[key])}
    arrays["digests"] = np.frombuffer(b"".join(kept.digests), np.uint8)
    arrays["plain"] = json.dumps(plain)
    arrays["lists"] = json.dumps({key: len(tensors) for key, tensors in lists.items()})
    save_arrays(f"index of {name}", code_version(*_CODE), arrays)
