"""Mains hum, a line-up tone or a drone: a steady pitch that the tracker would take for a note."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import max_pool1d

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.salience import LOWEST, STRIDE
from wavefolk_torch.audio.spans import spans_where

_HELD = 280  # frames, or 4.5 seconds. No singer keeps both pitch and loudness even for so long
_EVEN_PITCH = 0.7  # semitones
_EVEN_LOUDNESS = 5.0  # dB


def without_steady_tones(frames: Frames) -> Frames:
    """What moves in the salience stays, so a tune above a drone can still be found."""
    if len(frames.pitch) < _HELD:
        return frames
    # The tracker wavers on a very low hum, and a frame without a pitch ends no tone.
    tracked = np.where(frames.pitch > 0, np.maximum(frames.pitch, LOWEST), np.nan)
    is_even = (_ranges(tracked) < _EVEN_PITCH) & (_ranges(frames.loudness) < _EVEN_LOUDNESS)
    is_tone = _maxima(np.pad(is_even, _HELD - 1)) > 0  # some even window covers the frame
    salience = frames.salience.copy()
    for start, stop in spans_where(is_tone[::STRIDE]):
        own = salience[start:stop]
        own -= np.minimum(own, np.median(own, axis=0).astype(np.uint8))
    pitch, confidence = frames.pitch * ~is_tone, frames.confidence * ~is_tone
    return replace(frames, pitch=pitch, confidence=confidence, salience=salience)


def _ranges(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """From the least to the greatest in each window, NaN aside."""
    greatest = _maxima(np.nan_to_num(values, nan=-np.inf))
    least = -_maxima(np.nan_to_num(-values, nan=-np.inf))
    return greatest - least


def _maxima(values: NDArray[np.generic]) -> NDArray[np.float32]:
    """Of each window of ``_HELD`` frames."""
    return max_pool1d(torch.from_numpy(values.astype(np.float32))[None], _HELD, 1)[0].numpy()
