"""Setting some melodies aside to validate on, and drawing batches of pairs from the rest.

With enough labels, whole families are set aside. Otherwise single melodies are, and the variants of
each make a family.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import DataError
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Corpus, Melody
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import spans
from wavefolk_torch.training.augment import make_variants

_MIN_FAMILIES = 4  # two to train on, and two to validate on
_MAX_VALIDATION_FAMILIES = 100
_VALIDATION_VARIANTS = 4  # of each melody that is set aside
_VALIDATION_STRENGTH = 0.2  # fixed, so that runs with other settings are measured alike
_VALIDATION_NOTES = 256  # of each melody, from its start
_LONER_WEIGHT = 0.1  # of a family of one, against size ** 0.7 for the others
_RIVALS = 10


def has_enough_labels(corpus: Corpus) -> bool:
    """Tell whether at least half the melodies have a family, and enough families have relatives."""
    labelled = corpus.labelled()
    return 2 * len(labelled) >= len(corpus) and len(_plural_families(labelled)) >= _MIN_FAMILIES


def split_families(corpus: Corpus, share: float, seed: int) -> tuple[Corpus, Corpus]:
    """Split the labelled melodies into those to train on, and whole families to validate on."""
    corpus = Corpus(sorted(corpus.labelled(), key=lambda melody: melody.id), corpus.name)
    plural = _plural_families(corpus)
    if len(plural) < _MIN_FAMILIES:
        raise DataError(
            f"{corpus.name}: this model's training needs at least {_MIN_FAMILIES} families of two "
            f"or more melodies, and there are {len(plural)}; model=embedding trains without "
            "labels, and model=alignment needs no training"
        )
    return _split(corpus, np.isin(corpus.labels, _choose_some(plural, share, seed)))


def split_melodies(corpus: Corpus, share: float, seed: int) -> tuple[Corpus, Corpus]:
    """Split all melodies into those to train on, and some to make families of variants from.

    The split follows from the notes alone, since even an id or the order may betray a family.
    """
    if len(corpus) < _MIN_FAMILIES:
        raise DataError(
            f"{corpus.name}: training needs at least {_MIN_FAMILIES} melodies, and there are "
            f"{len(corpus)}; model=alignment needs no training"
        )
    corpus = Corpus(sorted(corpus, key=lambda melody: (melody.digest, melody.id)), corpus.name)
    places = np.arange(len(corpus))
    return _split(corpus, np.isin(places, _choose_some(places, share, seed)))


def families_of_variants(melodies: Sequence[Melody], seed: int) -> Corpus:
    """Make a family of variants from each melody. It is named by the melody's place."""
    sources = [melody for melody in melodies for _ in range(_VALIDATION_VARIANTS)]
    notes = make_variants(
        Notes.pack(sources, CPU).openings(_VALIDATION_NOTES),
        torch.full((len(sources),), _VALIDATION_STRENGTH, device=CPU),
        torch.Generator(CPU).manual_seed(seed),
    )
    # A variant may outgrow the longest melody that is allowed. It then gets shorter note values.
    length = notes.rows.max(notes.onset + notes.duration)
    notes = notes.in_units((length / MAX_QUARTER_NOTES).ceil())
    columns = (notes.onset, notes.duration, notes.pitch.clamp(0, 127))
    rows = zip(*(column.split(notes.counts.tolist()) for column in columns), strict=True)
    return Corpus(
        Melody(f"variant {i}", onset, duration, pitch, f"melody {i // _VALIDATION_VARIANTS}")
        for i, (onset, duration, pitch) in enumerate(rows)
    )


def _plural_families(labelled: Corpus) -> NDArray[np.int64]:
    """List the labels of the families that have two or more melodies."""
    return np.flatnonzero(np.bincount(labelled.labels) > 1)


def _choose_some(candidates: NDArray[np.int64], share: float, seed: int) -> NDArray[np.int64]:
    count = min(max(round(share * len(candidates)), 2), _MAX_VALIDATION_FAMILIES)
    return np.random.default_rng(seed).choice(candidates, count, replace=False)


def _split(corpus: Corpus, is_aside: NDArray[np.bool_]) -> tuple[Corpus, Corpus]:
    training = [corpus[i] for i in np.flatnonzero(~is_aside).tolist()]
    aside = [corpus[i] for i in np.flatnonzero(is_aside).tolist()]
    return Corpus(training, corpus.name), Corpus(aside)


class PairSampler:
    """Draws batches in which melodies 2i and 2i + 1 are relatives, and no two pairs are.

    A melody without a relative is paired with itself, for augmentation to make a variant of.
    """

    def __init__(self, corpus: Corpus, with_loners: bool = True) -> None:
        self._labels, self._notes = _labels_of_all(corpus), Notes.pack(corpus, CPU)
        self._sizes = np.bincount(self._labels)
        self._members = np.split(np.argsort(self._labels, kind="stable"), self._sizes.cumsum()[:-1])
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


def _labels_of_all(corpus: Corpus) -> NDArray[np.int64]:
    """Give each melody's label ``[melodies]``, where each unlabelled one is a family of its own."""
    is_unlabelled = corpus.labels < 0
    own_label = len(corpus.families) + is_unlabelled.cumsum() - 1
    return np.where(is_unlabelled, own_label, corpus.labels)
