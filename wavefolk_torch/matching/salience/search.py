"""One window of sound against the melodies: a rough scan of many, and a close look at a few."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import is_one_voice
from wavefolk_torch.audio.salience import LOWEST
from wavefolk_torch.matching.salience.alignment import Trials, align, best_paths
from wavefolk_torch.matching.salience.cells import Lines
from wavefolk_torch.matching.salience.gains import POINTS, Contrast, Gains
from wavefolk_torch.ops.devices import CPU

MAX_SECONDS = 16.0  # of a window. The points of a longer one might not fit in 16 bits

_PER_NOTE = 2  # cells to a usual note in the close look. The scan has one
_KEYS = 2  # that are scanned: those in which a melody's pitch classes fit the sound's best
_LOWEST_MEAN, _OCTAVES = 50, 3  # where a melody's mean pitch may lie: from D3 up to D6
_WHISTLE = 78  # a usual pitch above which the next octave is tried too
_JUMP_COST = 4 * _PER_NOTE * POINTS  # what four clear notes earn


class Fit(NamedTuple):
    """How each of some melodies fits best. All are ``[melodies]``."""

    gain: Tensor  # the mean in a frame
    key: Tensor  # semitones from the melody up to the recording
    tempo: Tensor  # an index into ``TEMPOS``


class Trace(NamedTuple):
    """A melody's way through the sound. All are ``[frames of the path]``."""

    start: NDArray[np.float64]  # seconds into the file
    end: NDArray[np.float64]
    note: NDArray[np.int64]  # of the melody
    gain: NDArray[np.float64]


@dataclass(frozen=True)
class SalienceSearch:
    frames: Frames  # of at most ``MAX_SECONDS``
    device: torch.device

    def scan(self, lines: Lines) -> tuple[Tensor, Tensor]:
        """``[melodies]`` each: a rough gain, and the key that gives it, from 0 to 11."""
        keys = (lines.pitch_classes @ self._prominence_in_keys).topk(_KEYS).indices
        found = align(self._rough_gains, lines.rough_cells, _each_in(keys), 0, self.device)
        gain, best = found.amax(1).view(keys.shape).max(1)
        return gain, keys.gather(1, best[:, None])[:, 0]

    def fit(self, lines: Lines) -> Fit:
        """In finer frames than ``scan``, and in each octave that a tune may be played in."""
        _, key = self.scan(lines)
        lowest_mean, octaves = self._register
        # That key, moved by octaves until the melody's mean pitch just reaches ``lowest_mean``.
        lowest = key + 12 * ((lowest_mean - lines.mean_pitch - key) / 12).ceil().long()
        keys = lowest[:, None] + 12 * torch.arange(octaves, device=CPU)
        cells = lines.cells(_PER_NOTE)
        found = align(self._gains, cells, _each_in(keys - LOWEST), _JUMP_COST, self.device)
        tempos = found.shape[1]
        gain, best = found.view(len(lines), -1).max(1)  # over [melodies, octaves * tempos]
        octave, tempo = best // tempos, best % tempos
        return Fit(gain, lowest + 12 * octave, tempo)

    def traces(self, line: Lines, key: int, tempo: int) -> list[Trace]:
        """For one melody, as ``fit`` found it. There are two if the player jumps."""
        gains = self._gains.at_tempo(tempo)
        frame_seconds = self.frames.seconds / int(gains.frame_counts)
        note_of_cell = torch.repeat_interleave(line.cell_counts(_PER_NOTE)).numpy()
        traces = []
        for path in best_paths(gains, line.cells(_PER_NOTE).values, key - LOWEST, _JUMP_COST):
            start = self.frames.start + path.frame * frame_seconds
            traces.append(Trace(start, start + frame_seconds, note_of_cell[path.cell], path.gain))
        return traces

    @cached_property
    def _contrast(self) -> Contrast:
        return Contrast(self.frames)

    @cached_property
    def _prominence_in_keys(self) -> Tensor:
        """``[12 pitch classes of a melody, 12 keys]``"""
        prominence = self._contrast.prominence
        return torch.from_numpy(np.stack([np.roll(prominence, -key) for key in range(12)], 1))

    @cached_property
    def _register(self) -> tuple[float, int]:
        """The lowest mean pitch that the tune may have, and how many octaves it may lie in."""
        pitches = self.frames.pitch[self.frames.pitch > 0]
        usual = float(np.median(pitches)) if len(pitches) else _LOWEST_MEAN
        if is_one_voice(self.frames):
            return usual - 12, 2
        return _LOWEST_MEAN, _OCTAVES + (usual > _WHISTLE)

    @cached_property
    def _rough_gains(self) -> Gains:
        return Gains.of(self._contrast.by_class, per_note=1)

    @cached_property
    def _gains(self) -> Gains:
        return Gains.of(self._contrast.by_pitch, _PER_NOTE)


def _each_in(keys: Tensor) -> Trials:
    """Every melody in each of its ``[melodies, keys]``."""
    melodies = torch.arange(len(keys), device=CPU).repeat_interleave(keys.shape[1])
    return Trials(melodies, keys.flatten())
