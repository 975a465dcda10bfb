"""How strongly each semitone sounds, frame by frame. Unlike a pitch track, it keeps every voice.

The spectrum is whitened, so that a quiet fiddle counts as much as a loud bass. Each pitch then
sums the peaks at its harmonics. The tracked pitch is added as far as the tracker is confident.
"""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.audio.pitch import FRAME, HERTZ, PitchTrack, hertz_of

LOWEST, SEMITONES = 36, 72  # C2, and six octaves from there
STRIDE = 2  # frames of the pitch track to one of salience
SALIENCE_FRAME = STRIDE * FRAME  # seconds
UNIT = 100  # what is stored for the strongest harmonic sum of a frame

_PITCHES = LOWEST + np.arange(SEMITONES)
_FINE_PITCHES = LOWEST + np.arange(-1, 3 * SEMITONES - 1) / 3  # three to a semitone, for tuning
_HARMONICS, _DECAY = 8, 0.8  # each harmonic counts so much less than the one below
_COMPRESSION = 0.7  # the power of the whitened peaks
_BASS = 42, 54  # pitches over which the weight rises from 0 to 1: a tune is seldom in the bass
_TRACKED = 1.5  # the weight of a fully confident pitch, against 1 for the strongest harmonic sum
_MAX_DETUNING = 0.75  # semitones. Over a half, so that a tuning near it does not flip to and fro


def harmonic_sums(spectrum: NDArray[np.float32]) -> NDArray[np.float32]:
    """``[frames, bins]`` to ``[frames, fine pitches]``, with 1 for the strongest of each frame."""
    level = _product(spectrum, _neighbourhoods())
    level += 0.01 * level.max(1, keepdims=True) + 1e-9  # so that an empty band stays empty
    peaks = (np.maximum(spectrum - level, 0) / level) ** _COMPRESSION
    return _relative(_product(peaks, _harmonic_combs()))


def tuning_of(sums: NDArray[np.float32], before: float) -> float:
    """Semitones from A = 440 Hz, as near to the tuning just ``before`` as the sound allows."""
    # A mean on the circle, with one turn to a semitone. The power lets the peaks decide it.
    turns = (sums**4).sum(0) @ np.exp(2j * np.pi * _FINE_PITCHES)
    tuning = float(np.angle(turns)) / (2 * np.pi)
    nearest = tuning + round(before - tuning)
    return nearest if abs(nearest) < _MAX_DETUNING else tuning


def salience_of(sums: NDArray[np.float32], track: PitchTrack, tuning: float) -> NDArray[np.uint8]:
    """``[frames, SEMITONES]``, for ``sums`` of every ``STRIDE``-th frame of the ``track``."""
    to_semitones = _triangles(_FINE_PITCHES - tuning, _PITCHES, 2 / 3)
    weight = np.interp(_PITCHES, _BASS, (0, 1))
    summed = _relative(_product(sums, weight * to_semitones / to_semitones.sum(0)))
    pitch, confidence = track.pitch[::STRIDE], track.confidence[::STRIDE]
    tracked = np.minimum(1.25 * _triangles(pitch - tuning, _PITCHES, 5 / 6), 1)
    return np.rint(UNIT * (summed**2 + _TRACKED * confidence[:, None] * tracked)).astype(np.uint8)


def _product(left: NDArray[np.floating], right: NDArray[np.floating]) -> NDArray[np.float32]:
    """By torch, since NumPy's own threads would go on spinning beside the tracker's."""
    return (torch.from_numpy(left).float() @ torch.from_numpy(right).float()).numpy()


def _relative(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return values / (values.max(1, keepdims=True) + np.float32(1e-9))


def _triangles(
    points: NDArray[np.floating], centres: NDArray[np.number], reach: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """``[points, centres]``: 1 at a centre, falling to 0 at its ``reach``."""
    return np.maximum(0, 1 - np.abs(points[:, None] - centres) / reach)


@cache
def _neighbourhoods() -> NDArray[np.float32]:
    """``[bins, bins]``: each column takes the mean around a bin, more widely for a high one."""
    weights = _triangles(HERTZ, HERTZ, 150 + HERTZ / 4)
    return (weights / weights.sum(0)).astype(np.float32)


@cache
def _harmonic_combs() -> NDArray[np.float32]:
    """``[bins, fine pitches]``: each column sums the bins around the harmonics of a pitch."""
    combs = np.zeros((len(HERTZ), len(_FINE_PITCHES)))
    for number in range(1, _HARMONICS + 1):
        centres = number * hertz_of(_FINE_PITCHES)
        teeth = _triangles(HERTZ, centres, np.maximum(HERTZ[1], 0.025 * centres))
        combs += _DECAY ** (number - 1) * teeth / np.sqrt(teeth.sum(0) + 1e-9)
    return combs.astype(np.float32)
