"""One recording against all the signals."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wavefolk_torch.audio.clips import Clip
from wavefolk_torch.matching.contour.phrases import phrases_of
from wavefolk_torch.matching.contour.scan import IN_FREE_TIME, IN_WRITTEN_TIME, Costs, Found, scan
from wavefolk_torch.matching.contour.signals import Signals
from wavefolk_torch.matching.contour.warp import Windows, backtrace, warp
from wavefolk_torch.ops.ragged import run_starts

_SCAN_SHARE = 0.18  # of its cost, beside that of warping
_WARPED = 300  # of the scan's best melodies, for a shortlist
_HALF_WAY = 1.25  # the cost that scores one half


def score_of(cost: Tensor) -> Tensor:
    """From 0 to 1."""
    return 0.5 ** (cost / _HALF_WAY) ** 2


class ContourSearch:
    """It scans all melodies, which gives their ``rough`` costs, and warps those asked for."""

    def __init__(self, clip: Clip, signals: Signals, from_start: bool = False) -> None:
        self._clip, self._signals, self._device = clip, signals, signals.onset.device
        self._phrases = [phrase.to(self._device) for phrase in phrases_of(clip)]
        self._from_start = from_start

    @cached_property
    def rough(self) -> Tensor:
        return _mean_cost(self._found)

    def scores_by_order(self) -> Tensor:
        """``[all melodies]``: by the order of the pitches alone, from 0 for no match to 1."""
        cost_of_no_match = IN_FREE_TIME.false_start
        return (1 - _mean_cost(self._scan(IN_FREE_TIME)) / cost_of_no_match).clamp(min=0)

    def shortlist(self, count: int) -> Tensor:
        """So many of the melodies that cost least, or all."""
        scanned = self.rough.topk(min(max(_WARPED, count), len(self.rough)), largest=False).indices
        return scanned[self.cost(scanned).argsort(stable=True)[:count]]

    def cost(self, melodies: Tensor) -> Tensor:
        """``[melodies]``: 0 for a perfect match."""
        costs = list(map(warp, self._phrases, self._windows(melodies)))
        return torch.stack(costs).mean(0).cpu() + _SCAN_SHARE * self.rough[melodies]

    def matched_notes(self, melodies: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each melody: notes of the recording, the notes that they meet, and how well."""
        start, stop, _ = self._clip.notes
        notes, errors = zip(*map(backtrace, self._phrases, self._windows(melodies)), strict=True)
        frames = np.concatenate([phrase.frames for phrase in self._phrases])
        place = np.searchsorted(frames, (start + stop) // 2).clip(max=len(frames) - 1)
        is_covered = (frames[place] >= start) & (frames[place] < stop)
        ours, place = torch.from_numpy(np.flatnonzero(is_covered)), place[is_covered]
        first = self._signals.notes.starts.cpu()[melodies]
        theirs = torch.from_numpy(np.concatenate(notes, axis=1)[:, place]) - first[:, None]
        strength = 1 - torch.from_numpy(np.concatenate(errors, axis=1)[:, place])
        matched = []
        for other, alike in zip(theirs, strength, strict=True):
            kept = alike > 0.3
            kept[kept.clone()] = run_starts(other[kept])  # an ornament adds no second match
            matched.append((ours[kept], other[kept], alike[kept]))
        return matched

    @cached_property
    def _found(self) -> list[Found]:
        return self._scan(IN_WRITTEN_TIME)

    def _scan(self, costs: Costs) -> list[Found]:
        return [
            scan(phrase.steps, self._signals, self._from_start and not number, costs)
            for number, phrase in enumerate(self._phrases)
        ]

    def _windows(self, melodies: Tensor) -> list[Windows]:
        return [
            Windows.of(phrase, self._signals, found, melodies.to(self._device))
            for phrase, found in zip(self._phrases, self._found, strict=True)
        ]


def _mean_cost(by_phrase: list[Found]) -> Tensor:
    return torch.stack([found.cost for found in by_phrase]).mean(0).cpu()
