"""The pitch of a recording, frame by frame, from SwiftF0: a small network that copes with noise.

SwiftF0 hears nothing above C7. Whistling and a tin whistle go higher, but there they are almost
pure tones, so their pitch is read from the peak of the spectrum.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.audio.decoding import RATE
from wavefolk_torch.errors import missing_extra

HOP = 256  # samples from one frame to the next
FRAME = HOP / RATE  # seconds

_FFT_SIZE = 2048  # samples in a transform
_WINDOW_SIZE = 1280  # of which so many hold sound: 80 ms, which is less than a note of a fast reel

HERTZ = np.fft.rfftfreq(_FFT_SIZE, 1 / RATE)  # [bins]: the frequency of each

_VOICED = 0.5  # the confidence from which a frame has a pitch
_SILENT = 1e-4  # of full scale
_KNOCK_FRAMES = 60  # frames, or about a second. A sound that is shorter sets no level
_PAUSE_DEPTH = 50.0  # dB under the loudest sound that lasts, from which a frame is a pause

_HIGH_BAND = 1900.0, 5500.0  # Hz: from a little under SwiftF0's limit to the top of a tin whistle
_RUMBLE = 200.0  # Hz; what lies below says nothing about a whistle
_PEAK_BINS = 6  # on either side, that belong to a peak
_FUNDAMENTAL = 0.1  # of a peak's magnitude. With as much at the tracked pitch, it is an overtone


@dataclass(frozen=True, eq=False)
class PitchTrack:
    """The pitch and loudness of a sound, with one value for every ``FRAME`` seconds."""

    pitch: NDArray[np.float32]  # MIDI note numbers with fractions, and 0 where there is none
    loudness: NDArray[np.float32]  # dB below full scale
    confidence: NDArray[np.float32]  # from 0 to 1, that one voice with a pitch stands out

    @property
    def loud_level(self) -> float:
        """The level in dB that the loud frames reach. Neither a pause nor a knock shifts it."""
        sustained = np.sort(self.loudness)[-_KNOCK_FRAMES:][0]
        return float(np.percentile(self.loudness[self.loudness > sustained - _PAUSE_DEPTH], 90))


Tracker = Callable[[NDArray[np.float32], NDArray[np.float32]], PitchTrack]


def pitch_tracker(sound: NDArray[np.float32]) -> Tracker:
    """Make a function that tracks any part of a sound, given with its spectrum, on one thread."""
    gain = 0.7 / max(float(np.abs(sound).max()), _SILENT)  # the network is deaf to quiet sound
    return partial(_track_pitch, _network(), gain)


def _track_pitch(
    network: Any, gain: float, samples: NDArray[np.float32], spectrum: NDArray[np.float32]
) -> PitchTrack:
    found = network.detect(samples * gain, RATE)
    pitch = _midi_pitch(found.pitch_hz) * (found.confidence >= _VOICED)
    high_pitch, purity = _high_tones(spectrum, pitch)
    is_high = purity >= _VOICED
    return PitchTrack(
        np.where(is_high, high_pitch, pitch).astype(np.float32),
        (found.loudness_db - 20 * np.log10(gain)).astype(np.float32),
        np.where(is_high, purity, found.confidence).astype(np.float32),
    )


def _high_tones(
    spectrum: NDArray[np.float32], tracked: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the pitch of the strongest high peak in all ``[frames]``, and its share of energy.

    The share is 0 where the peak is only an overtone of the ``tracked`` pitch.
    """
    rumble, low, high = HERTZ.searchsorted([_RUMBLE, *_HIGH_BAND])
    frames = np.arange(len(spectrum))
    peak = low + spectrum[:, low:high].argmax(1)
    around = spectrum[frames[:, None], peak[:, None] + np.arange(-_PEAK_BINS, _PEAK_BINS + 1)]
    share = (around**2).sum(1) / ((spectrum[:, rumble:] ** 2).sum(1) + 1e-20)

    before, top, after = np.log(around[:, _PEAK_BINS - 1 : _PEAK_BINS + 2] + 1e-10).T
    vertex = 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-6)  # of a parabola
    pitch = _midi_pitch((peak + vertex.clip(-1, 1)) * HERTZ[1])

    at_tracked = spectrum[frames, np.rint(hertz_of(tracked) / HERTZ[1]).astype(int)]
    is_tracked = (tracked > 0) & (at_tracked > _FUNDAMENTAL * spectrum[frames, peak])
    return pitch, np.where(is_tracked & (np.abs(pitch - tracked) > 6), 0, share)


@cache
def _network() -> Any:
    if not find_spec("swift_f0"):
        raise missing_extra("listening to a recording", "audio")
    # onnxruntime reports to its maker unless told not to. The variable must be set before it
    # loads, and the call covers Windows, and a program that loaded it before us.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime
    from swift_f0 import SwiftF0

    onnxruntime.disable_telemetry_events()
    return SwiftF0(threads=1)  # parts side by side scale better than its own threads


# The short-time spectrum, from which salience and the highest pitches are read.


def spectrum_of(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the magnitudes ``[frames, bins]``, with a frame centred on every ``HOP``-th sample."""
    sound = torch.from_numpy(samples)
    transform = torch.stft(
        sound, _FFT_SIZE, HOP, _WINDOW_SIZE, _window(), pad_mode="constant", return_complex=True
    )
    return np.abs(transform.numpy().T[: len(samples) // HOP])


@cache
def _window() -> torch.Tensor:
    return torch.hann_window(_WINDOW_SIZE, device="cpu")


def _midi_pitch(hertz: NDArray[np.float64]) -> NDArray[np.float64]:
    return 69 + 12 * np.log2(np.maximum(hertz, 1) / 440)


def hertz_of(pitch: NDArray[np.float64]) -> NDArray[np.float64]:
    return 440 * 2 ** ((pitch - 69) / 12)
