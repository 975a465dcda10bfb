"""Which references are worth aligning with a query: those that share its rare n-grams or outline.

An inverted index holds nine kinds of short n-gram, each of which survives another sort of
variation. Two melodies are alike by the summed rarity of those that they share, and a little by the
cosine of their outlines.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from wavefolk_torch.matching.passages.features import LOCAL_FEATURES, STEPS, LocalFeatures
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, count_by, count_up, run_starts, spans, take, where

_KEY_BITS = 24  # of one kind of n-gram
_OPENING = 20  # notes
_COMMON = 1000  # melodies; an n-gram that is in more, and in a tenth of all, says too little
_WHOLE = 200  # n-grams in a short tune
_OUTLINE = 24  # cosine coefficients
_OUTLINE_WEIGHT = 0.25  # that of the n-grams is 1


@dataclass(frozen=True)
class NgramIndex:
    """The distinct n-grams of each of some melodies, and each melody's outline."""

    keys: Tensor  # [ngrams], in ascending order
    melody: Tensor  # [ngrams]: the melody that holds each
    outline: Tensor  # [melodies, _OUTLINE], of unit length

    @classmethod
    def of(cls, notes: Notes, features: LocalFeatures) -> "NgramIndex":
        kinds = enumerate(_ngram_kinds(notes, features))
        ngrams = torch.cat([_ngrams(notes, kind, number) for number, kind in kinds]).unique()
        return cls((ngrams >> 32).int(), (ngrams & 0xFFFFFFFF).int(), _outlines(notes))

    def likeness(self, queries: "NgramIndex", loops: ModuleType | None = None) -> Tensor:
        """Give ``[queries, references]``, in standard deviations above each query's mean."""
        shared = self._shared_rarity(queries, loops)
        shared = (shared / (self.sizes + queries.sizes[:, None] + 1) ** 0.75).sqrt()
        # A fragment has another outline than its whole tune.
        is_whole = (queries.sizes[:, None] / _WHOLE).clamp(max=1) ** 2
        by_outline = _standardised(queries.outline @ self.outline.T)
        return _standardised(shared) + _OUTLINE_WEIGHT * is_whole * by_outline

    @cached_property
    def sizes(self) -> Tensor:
        """The number of n-grams in each melody, ``[melodies]``."""
        return count_by(self.melody, len(self.outline)).float()

    def _shared_rarity(self, queries: "NgramIndex", loops: ModuleType | None) -> Tensor:
        """Sum the rarity of the n-grams that two have in common, as ``[queries, references]``."""
        references = len(self.outline)
        # Each n-gram of the queries is in this index ``count`` times, from the place ``first`` on.
        first = torch.searchsorted(self.keys, queries.keys)
        count = torch.searchsorted(self.keys, queries.keys, right=True) - first
        rarity = ((references + 1) / (count + 0.5)).log().float()
        count.masked_fill_(count > max(_COMMON, references // 10), 0)
        shared = rarity.new_zeros(len(queries.outline), references)
        if loops:
            arguments = queries.melody, first, count, rarity, self.melody, shared
            loops.add_shared(*(tensor.numpy() for tensor in arguments))
            return shared
        ngram, place = spans(first, count)
        row_start = take(queries.melody.long() * references, ngram)
        cell = row_start.add_(take(self.melody, place))
        return shared.view(-1).index_add_(0, cell, take(rarity, ngram)).view_as(shared)

    @classmethod
    def joined(cls, parts: Sequence["NgramIndex"]) -> "NgramIndex":
        """Make one index of the melodies of all parts, one after another."""
        if len(parts) == 1:
            return parts[0]
        if len(parts) == 2:
            return parts[0]._followed_by(parts[1])
        firsts = accumulate((len(part.outline) for part in parts), initial=0)
        melody = torch.cat(
            [part.melody + first for part, first in zip(parts, firsts, strict=False)]
        )
        keys, order = torch.cat([part.keys for part in parts]).sort(stable=True)
        return cls(keys, take(melody, order), torch.cat([part.outline for part in parts]))

    def _followed_by(self, other: "NgramIndex") -> "NgramIndex":
        # Both are sorted, so a merge will do. That is quicker when a few join a large index.
        places = torch.searchsorted(self.keys, other.keys, right=True) + count_up(other.keys)
        is_own = self.keys.new_ones(len(self.keys) + len(other.keys), dtype=torch.bool)
        is_own.index_fill_(0, places, False)

        def merged(own: Tensor, others: Tensor) -> Tensor:
            both = own.new_empty(len(is_own))
            return both.masked_scatter_(is_own, own).index_copy_(0, places, others)

        return NgramIndex(
            merged(self.keys, other.keys),
            merged(self.melody, other.melody + len(self.outline)),
            torch.cat([self.outline, other.outline]),
        )

    def select(self, melodies: Tensor) -> "NgramIndex":
        """Make the index of only these melodies, in this order. None may be named twice."""
        new_number = self.melody.new_full((len(self.outline),), -1)
        new_number[melodies] = count_up(melodies).int()
        keys, melody = self.keys, take(new_number, self.melody)
        if len(melodies) < len(self.outline):
            kept = where(melody >= 0)
            keys, melody = take(keys, kept), take(melody, kept)
        return NgramIndex(keys, melody, self.outline[melodies])

    def tensors(self) -> list[Tensor]:
        return [self.keys, self.melody, self.outline]


class _NgramKind(NamedTuple):
    """An n-gram is the mark of one of the ``notes``, and the symbols of the next ``length``."""

    notes: Tensor  # [n]: the notes that count
    symbols: Tensor  # [n], below ``base``
    base: int
    length: int
    marks: Tensor | None = None  # [all notes]


def _ngram_kinds(notes: Notes, features: LocalFeatures) -> list[_NgramKind]:
    pitch, melody, ioi, place = notes.pitch.long(), notes.rows.row, notes.ioi, notes.rows.position

    def intervals(chosen: Tensor) -> Tensor:
        """Give the semitones from each chosen note's predecessor to it, as 0 to 24."""
        pitches = take(pitch, chosen)
        return (pitches - pitches.roll(1)).clamp(-12, 12) + 12

    def levels(*names: str, step: float = 0.5, most: int = 3) -> Tensor:
        """Round each feature to one of ``2 * most + 1`` levels, as the digits of one number."""
        number = torch.zeros_like(pitch)
        for name in names:
            level = features.rows.values[:, LOCAL_FEATURES.index(name)].double() / (STEPS * step)
            number = number * (2 * most + 1) + level.round().clamp(-most, most).long() + most
        return number

    # The notes that count for a kind.
    has_rhythm = notes.per_note(features.has_rhythm)
    every, rhythmic, opening = count_up(pitch), where(has_rhythm), where(place < _OPENING)
    moving = where(run_starts(melody, pitch))  # repeated notes come and go with the words
    # A first note has none before it: rolling brings the last one of another melody there.
    longer_neighbour = ioi.roll(1).masked_fill(notes.is_first, 0).maximum(ioi.roll(-1))
    long = where(has_rhythm & (ioi > 0.85 * longer_neighbour) | notes.is_last)
    is_new_pitch = run_starts(take(melody, long), take(pitch, long))
    long = long[is_new_pitch]

    # Their symbols and marks.
    step, moves = notes.step.long(), intervals(moving)
    direction = step.sign() + 1  # down, level or up
    size = step.sign() * ((step.abs() + 1) // 2).clamp(max=4) + 4  # major and minor count alike
    rhythm = (ioi / ioi.roll(1)).log2().div(0.9).round().clamp(
        -1, 1
    ).long() + 1  # shorter to longer
    first_pitch = notes.per_note(take(pitch, notes.rows.starts))
    above_first = (pitch - first_pitch).clamp(-15, 15) + 15
    register, height = levels("pitch", step=1.5, most=2), levels("pitch", step=0.75, most=4)
    contour, wavelets = levels("fall_3", "fall_6", "above_10"), levels("haar_2", "haar_4", "haar_8")
    return [
        _NgramKind(moving, moves, base=25, length=3, marks=register),
        _NgramKind(moving, moves, base=25, length=5),
        _NgramKind(long, intervals(long), base=25, length=3),
        _NgramKind(every, size, base=9, length=5),
        _NgramKind(every, contour, base=343, length=1, marks=size),
        _NgramKind(opening, take(above_first, opening), base=31, length=1, marks=place // 2),
        _NgramKind(rhythmic, take(3 * size + rhythm, rhythmic), base=27, length=3),
        _NgramKind(rhythmic, take(3 * direction + rhythm, rhythmic), base=9, length=5),
        _NgramKind(rhythmic, take(wavelets, rhythmic), base=343, length=1, marks=height),
    ]


def _ngrams(notes: Notes, kind: _NgramKind, number: int) -> Tensor:
    """Give the n-grams of one kind, with the key in the high 32 bits and the melody in the low."""
    melody, count = take(notes.rows.row, kind.notes), max(len(kind.notes) - kind.length, 0)
    first = kind.notes[:count]
    key = torch.zeros_like(first) if kind.marks is None else take(kind.marks, first)
    for place in range(1, kind.length + 1):
        key = key * kind.base + kind.symbols[place : place + count]
    ngrams = ((key + (number << _KEY_BITS)) << 32) + melody[:count]
    is_in_one_melody = melody[:count] == melody[kind.length : kind.length + count]
    return ngrams[is_in_one_melody]


def _outlines(notes: Notes) -> Tensor:
    """Give ``[melodies, _OUTLINE]``: the cosine transform of pitch over time, at unit length."""
    share = notes.ioi / notes.per_note(notes.rows.sum(notes.ioi))  # of the melody's time
    middle = Ragged(share, notes.counts).cumsum() - share / 2  # of each note, from 0 to 1
    frequency = torch.arange(1, _OUTLINE + 1, device=notes.pitch.device)
    waves = torch.cos(torch.pi * middle[:, None] * frequency)
    height = notes.pitch - notes.per_note(notes.rows.sum(notes.pitch * share))
    outline = notes.rows.sum(waves * (height * share)[:, None]) * frequency**0.4
    return normalize(outline.float(), eps=1e-6)


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return centred / centred.square().mean(1, keepdim=True).sqrt().clamp(min=1e-6)
