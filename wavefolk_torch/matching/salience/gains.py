"""What a melody earns in each frame of a recording for each pitch that it might have there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.salience import SALIENCE_FRAME, SEMITONES, STRIDE

TEMPOS = tuple(2 ** (step / 2) for step in range(7))  # usual notes a second: a chorale to a reel
POINTS = 20  # whole points for a gain of 1, which is about what a clear note earns
MARGIN = 2  # frames before each tempo, which no path can cross: as far as a step reaches
BLOCKED = -16_000  # their gain. Twice this still fits in 16 bits

_DRONE_SHARE = 0.7  # of a pitch's mean salience, that is taken off: a drone tells no tune apart
_STEADYING = 2.0  # frames are scaled by their own contrast plus so many times the mean one
_OCTAVE_SHARE = 0.5  # of a gain that depends on the octave. The rest goes by pitch class
_SOUNDING_OCTAVES = 3  # over which the salience of a pitch class is usually spread
_AUDIBLE = -35.0, -25.0  # dB under the loud frames, over which a frame comes to count
_MOST = 2.0  # that a frame can gain or lose
_VECTOR = 16  # frames that a CPU adds at once


class Contrast:
    """Salience less what all pitches share, so that a wrong note loses what a right one gains."""

    def __init__(self, frames: Frames) -> None:
        self._salience = frames.salience
        # [frames, 12]: the octaves of each pitch class, summed
        by_octave = frames.salience.reshape(len(frames.salience), -1, 12).astype(np.float32)
        self._classes = np.einsum("foc->fc", by_octave)  # several times as fast as ``sum``
        audible = np.interp(frames.loudness[::STRIDE] - frames.loud_level, _AUDIBLE, (0, 1))
        self._audible = audible[:, None].astype(np.float32)
        self._moving = self._without_drones(self._classes)
        spread = self._moving.std(1, keepdims=True)
        steadied = spread + _STEADYING * self._mean_while_audible(spread)
        self._scale = self._audible / (steadied + np.float32(1e-6))

    @property
    def prominence(self) -> NDArray[np.float32]:
        """``[12]``: how much each pitch class stands out. Drones count, since they tell the key."""
        return (self._audible * np.maximum(_centred(self._classes), 0)).mean(0)

    @property
    def by_class(self) -> NDArray[np.float32]:
        """``[frames, 12]``"""
        return self._scale * _centred(self._moving)

    @property
    def by_pitch(self) -> NDArray[np.float32]:
        """``[frames, SEMITONES]``"""
        usual = self._moving.mean(1, keepdims=True) / _SOUNDING_OCTAVES
        in_octave = self._scale * (self._without_drones(self._salience.astype(np.float32)) - usual)
        in_any = np.tile(self.by_class, SEMITONES // 12)
        return _OCTAVE_SHARE * in_octave + (1 - _OCTAVE_SHARE) * in_any

    def _without_drones(self, salience: NDArray[np.float32]) -> NDArray[np.float32]:
        return salience - _DRONE_SHARE * self._mean_while_audible(salience)

    def _mean_while_audible(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        """``[frames, n]`` to ``[n]``."""
        return (self._audible * values).sum(0) / self._audible.sum()


@dataclass(frozen=True)
class Gains:
    """The same sound at several tempos, end to end, each after a ``MARGIN``.

    At each tempo a frame is as long as a cell, so a melody at that tempo runs along a diagonal.
    """

    points: Tensor  # [12 or SEMITONES, frames], int16
    edges: Tensor  # [tempos + 1]: where the margin of each begins

    @classmethod
    def of(
        cls, contrast: NDArray[np.float32], per_note: int, tempos: Sequence[float] = TEMPOS
    ) -> "Gains":
        """``per_note`` frames go to a usual note."""
        seconds = len(contrast) * SALIENCE_FRAME
        sizes = [max(round(seconds * tempo * per_note), 1) for tempo in tempos]
        edges = np.cumsum([0, *(MARGIN + size for size in sizes)])
        # Blocked frames at the end too, so that the compiled loops work on whole vectors.
        filler = -(edges[-1] - MARGIN) % _VECTOR
        points = np.full((contrast.shape[1], edges[-1] + filler), BLOCKED, np.int16)
        for stop, means in zip(edges[1:], _resampled(contrast, sizes), strict=True):
            points[:, stop - len(means) : stop] = np.rint(POINTS * means.clip(-_MOST, _MOST)).T
        return cls(torch.from_numpy(points), torch.from_numpy(edges))

    @property
    def frame_counts(self) -> Tensor:
        """``[tempos]``"""
        return self.edges.diff() - MARGIN

    def by_tempo(self, values: NDArray[np.int16]) -> list[NDArray[np.int16]]:
        """``[..., frames]`` cut into the frames of each tempo."""
        return [values[..., start + MARGIN : stop] for start, stop in pairwise(self.edges.tolist())]

    def at_tempo(self, tempo: int) -> "Gains":
        edges = self.edges[tempo : tempo + 2]
        return Gains(self.points[:, edges[0] : edges[1]].contiguous(), edges - edges[0])


def _resampled(values: NDArray[np.float32], sizes: Sequence[int]) -> Iterator[NDArray[np.float32]]:
    """For each size, the means of ``[frames, n]`` over so many equal parts."""
    # A part's sum is the difference of the running sum at its edges, which may lie within frames.
    before = values.cumsum(0) - values
    for size in sizes:
        frames_per_part = len(values) / size
        edges = np.arange(size + 1) * frames_per_part
        frame = np.minimum(edges.astype(int), len(values) - 1)
        within = (edges - frame).astype(np.float32)[:, None]
        running = before.take(frame, 0) + within * values.take(frame, 0)
        yield (running[1:] - running[:-1]) / frames_per_part


def _centred(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return values - values.mean(1, keepdims=True)
