"""A recording in the two forms that are matched: as steps for ``scan``, as frames for ``warp``."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.audio.clips import Clip

FRAMES = 96  # in a phrase, whatever its tempo

_STEPS = 26  # in a phrase, roughly. A longer recording is cut, since it may repeat or skip
_MAX_PHRASES = 6
_SAME = 0.7  # semitones; a note this close to the one before only repeats it
_LONGEST_PAUSE = 75  # frames of the track; the rest of a pause is cut out
_PAUSE_WEIGHT = 0.3


class Phrase(NamedTuple):
    """``steps`` has five columns: pitch, onset, weight, the weight of the steps before, and how
    far the key follows it. Its time, like a signal's, is in mean steps.
    """

    steps: Tensor  # [steps, 5]
    pitch: Tensor  # [FRAMES]
    weight: Tensor  # [FRAMES]
    attack: Tensor  # [FRAMES]: 1 where a note begins
    frames: NDArray[np.int64]  # [FRAMES], in the track

    def to(self, device: torch.device) -> "Phrase":
        steps, pitch, weight, attack = (x.to(device, torch.float32) for x in self[:4])
        return Phrase(steps, pitch, weight, attack, self.frames)


def phrases_of(clip: Clip) -> list[Phrase]:
    """Of a long recording, a few that are spread over it."""
    start, stop, sung = clip.notes
    frames = np.arange(start[0], stop[-1])
    note = np.searchsorted(start, frames, "right") - 1
    is_kept = frames < stop[note] + _LONGEST_PAUSE
    frames, note = frames[is_kept], note[is_kept]
    is_sung = frames < stop[note]
    pitch = np.where(is_sung, clip.frames.pitch[frames], sung[note])

    is_step = np.abs(np.diff(sung, prepend=-99)) > _SAME
    step, length = is_step.cumsum() - 1, stop - start
    levels = np.bincount(step, sung * length) / np.bincount(step, length)
    edges = np.append(np.searchsorted(frames, start[is_step]), len(frames))
    cuts = np.linspace(0, len(levels), max(round(len(levels) / _STEPS), 1) + 1).round().astype(int)
    spans = list(pairwise(cuts.tolist()))
    phrases = []
    for chosen in np.linspace(0, len(spans) - 1, min(len(spans), _MAX_PHRASES)).round().tolist():
        first, last = spans[int(chosen)]
        own, size = slice(edges[first], edges[last]), edges[last] - edges[first]
        middles = edges[first] + ((np.arange(FRAMES) + 0.5) * size / FRAMES).astype(int)
        attacks = np.flatnonzero(frames[own] == start[note[own]]) * FRAMES // size
        arrays = (
            _steps(levels[first:last], np.diff(edges[first : last + 1])),
            pitch[middles],
            _resampled(np.where(is_sung[own], 1, _PAUSE_WEIGHT)),
            np.bincount(attacks, minlength=FRAMES).clip(max=1),
        )
        phrases.append(Phrase(*map(torch.from_numpy, arrays), frames[middles]))  # type: ignore
    return phrases


def _steps(pitch: NDArray[np.float64], frames: NDArray[np.int64]) -> NDArray[np.float64]:
    length = frames / frames.mean()
    weight = np.minimum(length, 2.5) ** 0.7
    weight /= weight.mean()
    pull = np.maximum(weight / weight.cumsum(), 0.7 * weight).clip(max=0.6)
    weight_before = weight.cumsum() - weight
    return np.stack([pitch, length.cumsum() - length, weight, weight_before, pull], axis=1)


def _resampled(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The means over ``FRAMES`` equal parts."""
    edges = np.linspace(0, len(values), FRAMES + 1)
    return np.diff(np.interp(edges, range(len(values) + 1), [0, *values.cumsum()])) / np.diff(edges)
