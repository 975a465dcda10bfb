"""The references worth aligning with a query: those that share its rare figures or its shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, count_by, run_starts, spans, sum_by, take, where

_KEY_BITS = 24  # of one kind of figure
_OUTLINE = 24  # points
_COMMON = 1000  # melodies; a figure that is in more, and in a tenth of all, says too little
_SHAPE_WEIGHT = 0.5


@dataclass(frozen=True)
class Figures:
    """The distinct runs of intervals in some melodies, and each one's outline."""

    keys: Tensor  # [figures], in order of key and melody
    melody: Tensor  # [figures]
    outline: Tensor  # [melodies, _OUTLINE], of unit length

    @classmethod
    def of(cls, notes: Notes, has_rhythm: Tensor) -> "Figures":
        pitch, melody, ioi = notes.pitch.long(), notes.rows.row, notes.ioi
        timed = notes.per_note(has_rhythm)
        moves = where(run_starts(melody, pitch))  # repeated notes come and go with the words
        stressed = where(
            timed & (ioi > 0.85 * ioi.roll(1)) & (ioi > 0.85 * ioi.roll(-1)) | notes.is_last
        )
        stressed = take(stressed, where(run_starts(take(melody, stressed), take(pitch, stressed))))
        change = (ioi / ioi.roll(1)).log2().div(0.9).round().clamp(-1, 1).long() + 1

        def steps(chosen: Tensor) -> Tensor:
            return (take(pitch, chosen) - take(pitch, chosen).roll(1)).clamp(-12, 12)

        everywhere, rhythmic = where(torch.ones_like(timed)), where(timed)
        kinds = [
            (moves, steps(moves) + 12, 25, 3),
            (moves, steps(moves) + 12, 25, 5),
            (moves, _coarse(steps(moves)), 9, 6),
            (everywhere, _coarse(steps(everywhere)), 9, 5),
            (stressed, steps(stressed) + 12, 25, 3),
            (rhythmic, 3 * _coarse(steps(rhythmic)) + take(change, rhythmic), 27, 3),
        ]
        pairs = [
            _runs(take(melody, chosen), symbols, base, length, kind)
            for kind, (chosen, symbols, base, length) in enumerate(kinds)
        ]
        return cls._sorted(torch.cat(pairs), _outlines(notes))

    @classmethod
    def joined(cls, parts: Sequence["Figures"]) -> "Figures":
        pairs, first = [], 0
        for part in parts:
            pairs.append((part.keys.long() << 32) + part.melody + first)
            first += len(part.outline)
        return cls._sorted(torch.cat(pairs), torch.cat([part.outline for part in parts]))

    @classmethod
    def _sorted(cls, pairs: Tensor, outline: Tensor) -> "Figures":
        pairs = pairs.unique()
        return cls((pairs >> 32).int(), (pairs & 0xFFFFFFFF).int(), outline)

    def tensors(self) -> list[Tensor]:
        return [self.keys, self.melody, self.outline]

    @cached_property
    def sizes(self) -> Tensor:
        return count_by(self.melody, len(self.outline)).float()

    def likeness(self, queries: "Figures") -> Tensor:
        """``[queries, references]``, in standard deviations above each query's mean."""
        count = len(self.outline)
        first = torch.searchsorted(self.keys, queries.keys)
        holders = torch.searchsorted(self.keys, queries.keys, right=True) - first
        rarity = ((count + 1) / (holders + 0.5)).log().float()
        holders.masked_fill_(holders > max(_COMMON, count // 10), 0)
        figure, place = spans(first, holders)
        cell = take(queries.melody.long() * count, figure).add_(take(self.melody, place))
        shared = sum_by(cell, take(rarity, figure), len(queries.outline) * count).view(-1, count)
        shared = (shared / (self.sizes + queries.sizes[:, None] + 1).sqrt()).sqrt()
        is_whole = (queries.sizes / 120).clamp(max=1)[
            :, None
        ] ** 2  # a fragment has another outline
        return _standard(shared) + _SHAPE_WEIGHT * is_whole * _standard(
            queries.outline @ self.outline.T
        )


def _coarse(steps: Tensor) -> Tensor:
    """From 0 to 8: seconds, thirds, fourths and more, whether major or minor."""
    return steps.sign() * ((steps.abs() + 1) // 2).clamp(max=4) + 4


def _runs(melody: Tensor, symbols: Tensor, base: int, length: int, kind: int) -> Tensor:
    """Key and melody in one number, for each run of ``length`` symbols within a melody."""
    count = max(len(symbols) - length, 0)
    key = torch.zeros_like(symbols[:count])
    for place in range(1, length + 1):  # a melody's first symbol is a step from the one before
        key = key * base + symbols[place : place + count]
    pairs = ((key + (kind << _KEY_BITS)) << 32) + melody[:count]
    return pairs[melody[:count] == melody[length : length + count]]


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
