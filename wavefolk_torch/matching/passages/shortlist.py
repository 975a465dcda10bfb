"""The references worth aligning with a query: those that share its rare n-grams or its shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from wavefolk_torch.matching.passages.features import LOCAL_FEATURES, STEPS, LocalFeatures
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, count_by, count_up, run_starts, spans, take, where

# The short n-grams by which a melody is indexed. Each kind survives another sort of variation.


_KEY_BITS = 24  # of one kind of n-gram
_OPENING = 20  # notes


class _Kind(NamedTuple):
    """An n-gram is the mark of one of the ``notes``, and the symbols of the next ``length``."""

    notes: Tensor  # [n]
    symbols: Tensor  # [n], below ``base``
    base: int
    length: int
    marks: Tensor | None = None  # [all notes]


def ngrams_of(notes: Notes, features: LocalFeatures) -> Tensor:
    """``[ngrams]``: the key in the high 32 bits, and the melody in the low ones."""
    kinds = _kinds(notes, features)
    return torch.cat([_runs(notes.rows.row, kind, number) for number, kind in enumerate(kinds)])


def _kinds(notes: Notes, features: LocalFeatures) -> list[_Kind]:
    pitch, melody, ioi, place = notes.pitch.long(), notes.rows.row, notes.ioi, notes.rows.position
    timed = notes.per_note(features.has_rhythm)
    every, rhythmic, opening = count_up(pitch), where(timed), where(place < _OPENING)
    moves = where(run_starts(melody, pitch))  # repeated notes come and go with the words
    # A first note has none before it: rolling brings the last one of another melody there.
    before = ioi.roll(1).masked_fill(notes.is_first, 0)
    long = where(timed & (ioi > 0.85 * before.maximum(ioi.roll(-1))) | notes.is_last)
    long = take(long, where(run_starts(take(melody, long), take(pitch, long))))

    def steps(chosen: Tensor) -> Tensor:
        pitches = take(pitch, chosen)
        return (pitches - pitches.roll(1)).clamp(-12, 12)

    def levels(*names: str, step: float = 0.5, most: int = 3) -> Tensor:
        """Features, each rounded to one of ``2 most + 1`` levels, as the digits of one number."""
        number = torch.zeros_like(pitch)
        for name in names:
            level = features.values.values[:, LOCAL_FEATURES.index(name)].double() / (STEPS * step)
            number = number * (2 * most + 1) + level.round().clamp(-most, most).long() + most
        return number

    step, intervals = notes.step.long(), steps(moves) + 12
    size = step.sign() * ((step.abs() + 1) // 2).clamp(max=4) + 4  # major and minor count alike
    pace = (ioi / ioi.roll(1)).log2().div(0.9).round().clamp(-1, 1).long() + 1
    above_first = (pitch - notes.per_note(take(pitch, notes.rows.starts))).clamp(-15, 15) + 15
    register, height = levels("pitch", step=1.5, most=2), levels("pitch", step=0.75, most=4)
    return [
        _Kind(moves, intervals, 25, 3, register),
        _Kind(moves, intervals, 25, 5),
        _Kind(long, steps(long) + 12, 25, 3),
        _Kind(every, size, 9, 5),
        _Kind(every, levels("fall_3", "fall_6", "above_10"), 343, 1, size),
        _Kind(opening, take(above_first, opening), 31, 1, place // 2),
        _Kind(rhythmic, take(3 * size + pace, rhythmic), 27, 3),
        _Kind(rhythmic, take(3 * (step.sign() + 1) + pace, rhythmic), 9, 5),
        _Kind(rhythmic, take(levels("haar_2", "haar_4", "haar_8"), rhythmic), 343, 1, height),
    ]


def _runs(melody: Tensor, kind: _Kind, number: int) -> Tensor:
    melody, count = take(melody, kind.notes), max(len(kind.notes) - kind.length, 0)
    first = kind.notes[:count]
    key = torch.zeros_like(first) if kind.marks is None else take(kind.marks, first)
    for place in range(1, kind.length + 1):
        key = key * kind.base + kind.symbols[place : place + count]
    ngrams = ((key + (number << _KEY_BITS)) << 32) + melody[:count]
    return ngrams[melody[:count] == melody[kind.length : kind.length + count]]


_OUTLINE = 24  # points
_COMMON = 1000  # melodies; an n-gram that is in more, and in a tenth of all, says too little
_SHAPE_WEIGHT = 0.25
_WHOLE = 200  # n-grams in a short tune


@dataclass(frozen=True)
class NgramIndex:
    """The distinct n-grams in some melodies, and each one's outline."""

    keys: Tensor  # [ngrams], in ascending order
    melody: Tensor  # [ngrams]
    outline: Tensor  # [melodies, _OUTLINE], of unit length

    @classmethod
    def of(cls, notes: Notes, features: LocalFeatures) -> "NgramIndex":
        pairs = ngrams_of(notes, features).unique()
        return cls((pairs >> 32).int(), (pairs & 0xFFFFFFFF).int(), _outlines(notes))

    @classmethod
    def joined(cls, parts: Sequence["NgramIndex"]) -> "NgramIndex":
        """The melodies of the parts, one after another."""
        if len(parts) == 1:
            return parts[0]
        half = len(parts) // 2
        return cls.joined(parts[:half])._followed_by(cls.joined(parts[half:]))

    def _followed_by(self, other: "NgramIndex") -> "NgramIndex":
        """Both are sorted, so a merge will do. Sorting a large index again would take seconds."""
        places = torch.searchsorted(self.keys, other.keys, right=True) + count_up(other.keys)
        is_ours = self.keys.new_ones(len(self.keys) + len(other.keys), dtype=torch.bool)
        is_ours.index_fill_(0, places, False)

        def merged(ours: Tensor, theirs: Tensor) -> Tensor:
            both = ours.new_empty(len(is_ours))
            return both.masked_scatter_(is_ours, ours).index_copy_(0, places, theirs)

        return NgramIndex(
            merged(self.keys, other.keys),
            merged(self.melody, other.melody + len(self.outline)),
            torch.cat([self.outline, other.outline]),
        )

    def select(self, melodies: Tensor) -> "NgramIndex":
        """Of only these melodies, in this order. None may be named twice."""
        new_number = self.melody.new_full((len(self.outline),), -1)
        new_number[melodies] = count_up(melodies).int()
        keys, melody = self.keys, take(new_number, self.melody)
        if len(melodies) < len(self.outline):
            kept = where(melody >= 0)
            keys, melody = take(keys, kept), take(melody, kept)
        return NgramIndex(keys, melody, self.outline[melodies])

    def tensors(self) -> list[Tensor]:
        return [self.keys, self.melody, self.outline]

    @cached_property
    def sizes(self) -> Tensor:
        return count_by(self.melody, len(self.outline)).float()

    def likeness(self, queries: "NgramIndex") -> Tensor:
        """``[queries, references]``, in standard deviations above each query's mean."""
        count = len(self.outline)
        first = torch.searchsorted(self.keys, queries.keys)
        holders = torch.searchsorted(self.keys, queries.keys, right=True) - first
        rarity = ((count + 1) / (holders + 0.5)).log().float()
        holders.masked_fill_(holders > max(_COMMON, count // 10), 0)
        shared = self._shared(queries, first, holders, rarity)
        shared = (shared / (self.sizes + queries.sizes[:, None] + 1) ** 0.75).sqrt()
        # A fragment has another outline than its whole tune.
        is_whole = (queries.sizes[:, None] / _WHOLE).clamp(max=1) ** 2
        shape = _standard(queries.outline @ self.outline.T)
        return _standard(shared) + _SHAPE_WEIGHT * is_whole * shape

    def _shared(
        self, queries: "NgramIndex", first: Tensor, holders: Tensor, rarity: Tensor
    ) -> Tensor:
        """``[queries, references]``: the summed rarity of the n-grams that two have in common."""
        shared = rarity.new_zeros(len(queries.outline), len(self.outline))
        if loops := loops_for(__package__, shared.device, int(holders.sum())):
            arrays = queries.melody, first, holders, rarity, self.melody, shared
            loops.add_shared(*(tensor.numpy() for tensor in arrays))
            return shared
        ngram, place = spans(first, holders)
        cell = take(queries.melody.long() * shared.shape[1], ngram).add_(take(self.melody, place))
        return shared.view(-1).index_add_(0, cell, take(rarity, ngram)).view_as(shared)


def _outlines(notes: Notes) -> Tensor:
    ioi = Ragged(notes.ioi / notes.per_note(notes.rows.sum(notes.ioi)), notes.counts)
    points = torch.arange(_OUTLINE, device=notes.pitch.device)
    waves = torch.cos(torch.pi * (ioi.cumsum() - ioi.values / 2)[:, None] * (points + 1))
    height = notes.pitch - notes.per_note(notes.rows.sum(notes.pitch * ioi.values))
    outline = notes.rows.sum(waves * (height * ioi.values)[:, None]) * (points + 1) ** 0.4
    return normalize(outline.float(), eps=1e-6)


def _standard(values: Tensor) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return centred / centred.square().mean(1, keepdim=True).sqrt().clamp(min=1e-6)
