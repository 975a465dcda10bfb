"""Setting families aside, and drawing batches of pairs of relatives from the rest."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import DataError
from wavefolk_torch.melody import Corpus, require_labels
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import spans

_MAX_VALIDATION_FAMILIES = 100
_LONER_WEIGHT = 0.1  # of a family of one, against size ** 0.7 for the others
_RIVALS = 10


def split_families(corpus: Corpus, share: float, seed: int) -> tuple[Corpus, Corpus]:
    """Split the labelled melodies into those to train on, and whole families to validate on."""
    corpus = Corpus(sorted(require_labels(corpus), key=lambda melody: melody.id), corpus.name)
    plural = np.flatnonzero(np.bincount(corpus.labels) > 1)
    if len(plural) < 4:
        raise DataError(
            f"{corpus.name}: training needs at least 4 families of two or more melodies, and there "
            f"are {len(plural)}; model=alignment needs no training"
        )
    count = min(max(round(share * len(plural)), 2), _MAX_VALIDATION_FAMILIES)
    aside = np.isin(corpus.labels, np.random.default_rng(seed).choice(plural, count, replace=False))
    training = [melody for melody, is_aside in zip(corpus, aside, strict=True) if not is_aside]
    validation = [corpus[i] for i in np.flatnonzero(aside).tolist()]
    return Corpus(training, corpus.name), Corpus(validation)


class PairSampler:
    """Draws batches in which melodies 2i and 2i + 1 are relatives, and no two pairs are.

    A melody without a relative is paired with itself, for augmentation to make a variant of.
    """

    def __init__(self, corpus: Corpus, with_loners: bool = True) -> None:
        self._labels, self._notes = corpus.labels, Notes.pack(corpus, CPU)
        self._sizes = np.bincount(corpus.labels)
        self._members = np.split(
            np.argsort(corpus.labels, kind="stable"), self._sizes.cumsum()[:-1]
        )
        weights = np.where(self._sizes > 1, self._sizes**0.7, _LONER_WEIGHT * with_loners)
        self._chances = weights / weights.sum()
        self._rivals: NDArray[np.int64] | None = None

    def find_rivals(self, embedding: Tensor) -> None:
        """From now on, follow each pair with one that the embedding confuses with it."""
        labels = torch.from_numpy(self._labels).to(embedding.device)
        nearest = [
            (rows @ embedding.T)
            .masked_fill_(own[:, None] == labels, -1)
            .topk(min(_RIVALS, len(labels)))
            for rows, own in zip(embedding.split(512), labels.split(512), strict=True)
        ]
        self._rivals = torch.cat([found.indices for found in nearest]).cpu().numpy()

    def draw(self, pairs: int, random: Generator) -> list[int]:
        """Draw a batch of about so many pairs, as the places of its melodies in the corpus."""
        chosen: dict[int, tuple[int, int]] = {}  # by family
        count = min(pairs, int(np.count_nonzero(self._chances)))
        families = random.choice(len(self._sizes), count, replace=False, p=self._chances)
        for family in families.tolist():
            if family in chosen or len(chosen) >= pairs:
                continue
            chosen[family] = self._pair_with(random.choice(self._members[family]), random)
            if self._rivals is None:
                continue
            for rival in random.permutation(self._rivals[chosen[family][0]]):
                other = int(self._labels[rival])
                if other in chosen:
                    continue
                if self._sizes[other] > 1 or random.random() < _LONER_WEIGHT:
                    chosen[other] = self._pair_with(rival, random)
                    break
        return [melody for pair in chosen.values() for melody in pair]

    def notes(self, melodies: Sequence[int], max_notes: int = 160) -> Notes:
        """Return the first ``max_notes`` notes of each of these melodies, on the CPU."""
        index, notes = torch.tensor(melodies, device=CPU), self._notes
        counts = notes.counts[index].clamp(max=max_notes)
        kept = spans(notes.rows.starts[index], counts)[1]
        return Notes(notes.onset[kept], notes.duration[kept], notes.pitch[kept], counts)

    def _pair_with(self, melody: int, random: Generator) -> tuple[int, int]:
        members = self._members[self._labels[melody]]
        relatives = members[members != melody]
        return int(melody), int(random.choice(relatives) if len(relatives) else melody)
