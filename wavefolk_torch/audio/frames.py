"""A recording as frames in seconds: all that is kept of its sound, at about 11 MB an hour."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.audio.pitch import FRAME, HOP, PitchTrack, spectrum_of, track_pitch
from wavefolk_torch.audio.salience import (
    SALIENCE_FRAME,
    SEMITONES,
    STRIDE,
    harmonic_sums,
    salience_of,
    tuning_of,
)
from wavefolk_torch.errors import DataError

_BLOCK, _CONTEXT = 1000, 12  # frames that are analysed together, and that each looks to either side
_TRACK = "pitch", "loudness", "confidence"


@dataclass(frozen=True, eq=False)
class Frames(PitchTrack):
    """A pitch track with the salience of every semitone, from ``start`` seconds into a file."""

    salience: NDArray[np.uint8]  # [frames / STRIDE, SEMITONES]
    start: float = 0.0

    @property
    def seconds(self) -> float:
        return len(self.pitch) * FRAME

    @property
    def end(self) -> float:
        return self.start + self.seconds

    def between(self, start: float, end: float) -> "Frames":
        """The part that lies between two times of the file."""
        times = np.clip([start, end], self.start, self.end) - self.start
        first, last = (round(time / SALIENCE_FRAME) for time in times.tolist())
        track = slice(first * STRIDE, last * STRIDE)
        return Frames(
            self.pitch[track],
            self.loudness[track],
            self.confidence[track],
            self.salience[first:last],
            self.start + first * SALIENCE_FRAME,
        )

    def arrays(self) -> dict[str, NDArray[Any]]:
        """For storing. ``from_arrays`` reads them."""
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Frames":
        try:
            pitch, loudness, confidence = (np.asarray(arrays[name], np.float32) for name in _TRACK)
            salience, start = np.asarray(arrays["salience"], np.uint8), float(arrays["start"])
            is_whole = (
                pitch.shape == loudness.shape == confidence.shape == (len(salience) * STRIDE,)
                and salience.shape[1:] == (SEMITONES,)
                and np.isfinite([pitch.sum(), loudness.sum(), confidence.sum(), start]).all()
            )
        except (LookupError, TypeError, ValueError):
            is_whole = False
        if not is_whole:
            raise DataError("the stored frames of a recording are damaged")
        return cls(pitch, loudness, confidence, salience, start)


class Analyser(Protocol):
    """What turns sound into frames. Both come in blocks, so that a long tape is never held."""

    def __call__(self, sound: Iterable[NDArray[np.float32]], start: float = 0) -> Iterator[Frames]:
        """``sound`` is mono, at ``RATE``, and begins ``start`` seconds into its file."""


def analyse(sound: Iterable[NDArray[np.float32]], start: float = 0) -> Iterator[Frames]:
    """The built-in ``Analyser``."""
    tuning = 0.0
    for samples, first, last in _overlapping_blocks(sound):
        samples = np.nan_to_num(samples, posinf=0, neginf=0).clip(-1e6, 1e6)
        samples -= samples.mean()
        spectrum = spectrum_of(samples)
        track = track_pitch(samples, spectrum)
        sums = harmonic_sums(spectrum[::STRIDE])
        tuning = tuning_of(sums, tuning)
        salience = salience_of(sums, track, tuning)
        block = Frames(
            track.pitch, track.loudness, track.confidence, salience, start - first * FRAME
        )
        own = block.between(start, start + (last - first) * FRAME)
        yield own
        start = own.end


def joined(parts: Sequence[Frames]) -> Frames:
    """Blocks that follow each other, as one."""
    if not parts:
        none = np.zeros(0, np.float32)
        return Frames(none, none, none, np.zeros((0, SEMITONES), np.uint8))
    pitch, loudness, confidence, salience = (
        np.concatenate([getattr(part, name) for part in parts]) for name in (*_TRACK, "salience")
    )
    return Frames(pitch, loudness, confidence, salience, parts[0].start)


def _overlapping_blocks(
    sound: Iterable[NDArray[np.float32]],
) -> Iterator[tuple[NDArray[np.float32], int, int]]:
    """Samples, with the first frame of them that counts, and the first that no longer does."""
    held: list[NDArray[np.float32]] = []
    size = first = 0
    for block in sound:
        held.append(block)
        size += len(block)
        while size >= (needed := (first + _BLOCK + _CONTEXT) * HOP):
            samples = np.concatenate(held)
            yield samples[:needed], first, first + _BLOCK
            held, first = [samples[needed - 2 * _CONTEXT * HOP :]], _CONTEXT
            size = len(held[0])
    if (last := size // HOP // STRIDE * STRIDE) > first:
        yield np.concatenate(held)[: last * HOP], first, last
