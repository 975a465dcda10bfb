"""A recording as frames in seconds: all that is kept of its sound, at about 11 MB an hour.

``analyse`` gives each frame a pitch, which ``pitch.py`` tracks, and a *salience*: how strongly each
semitone sounds. Unlike a pitch track, the salience keeps every voice. For it the spectrum is
whitened, so that a quiet fiddle counts as much as a loud bass. Each pitch then sums the peaks at
its harmonics, and the tracked pitch is added as far as the tracker is confident.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.audio.pitch import (
    FRAME,
    HERTZ,
    HOP,
    PitchTrack,
    hertz_of,
    pitch_tracker,
    spectrum_of,
)
from wavefolk_torch.errors import DataError
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.threads import parallel_map, threads_only_for_maps, usable_threads

LOWEST, SEMITONES = 36, 72  # C2, and six octaves from there
STRIDE = 2  # frames of the pitch track to one of salience
SALIENCE_FRAME = STRIDE * FRAME  # seconds
_UNIT = 100  # what is stored for the strongest harmonic sum of a frame

_BLOCK, _CONTEXT = 1000, 12  # frames that are analysed together, and that each looks to either side
_SHORTEST_PART = 120  # frames for one thread. Under that, their context costs too much
_TRACK = "pitch", "loudness", "confidence"

_Part = TypeVar("_Part")

# Salience
_PITCHES = LOWEST + np.arange(SEMITONES)
_FINE_PITCHES = LOWEST + np.arange(-1, 3 * SEMITONES - 1) / 3  # three to a semitone, for tuning
_BANDS = 8  # in which the spectrum is whitened. It changes only the speed
_HARMONICS, _DECAY = 8, 0.8  # each harmonic counts so much less than the one below
_COMPRESSION = 0.7  # the power of the whitened peaks
_BASS = 42, 54  # pitches over which the weight rises from 0 to 1: a tune is seldom in the bass
_TRACKED = 1.5  # the weight of a fully confident pitch, against 1 for the strongest harmonic sum
_MAX_DETUNING = 0.75  # semitones. Over a half, so that a tuning near it does not flip to and fro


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
        """Return the part that lies between two times of the file."""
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
        """Return the fields as arrays for storing, which ``from_arrays`` reads."""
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


def analyse(sound: Iterable[NDArray[np.float32]], start: float = 0) -> Iterator[Frames]:
    """Turn sound into frames. Both come in blocks, so that a long tape is never held.

    ``sound`` is mono, at ``RATE``, and begins ``start`` seconds into its file.
    """
    tuning = 0.0
    for samples, first, last in _overlapping_blocks(sound):
        samples = np.nan_to_num(samples, posinf=0, neginf=0).clip(-1e6, 1e6)
        samples -= samples.mean()
        with threads_only_for_maps():
            track, sums = _track_and_sums(samples)
            tuning = _tuning_of(sums, tuning)
            salience = salience_of(sums, track, tuning)
        block = Frames(
            track.pitch, track.loudness, track.confidence, salience, start - first * FRAME
        )
        own = block.between(start, start + (last - first) * FRAME)
        yield own
        start = own.end


def joined(parts: Sequence[Frames]) -> Frames:
    """Join blocks of frames that follow each other."""
    if not parts:
        none = np.zeros(0, np.float32)
        return Frames(none, none, none, np.zeros((0, SEMITONES), np.uint8))
    pitch, loudness, confidence, salience = (
        np.concatenate([getattr(part, name) for part in parts]) for name in (*_TRACK, "salience")
    )
    return Frames(pitch, loudness, confidence, salience, parts[0].start)


def _track_and_sums(samples: NDArray[np.float32]) -> tuple[PitchTrack, NDArray[np.float32]]:
    """Give a block's pitch track, and the harmonic sums of every ``STRIDE``-th frame.

    Each thread takes a part. No frame depends on sound beyond its context, so no seam shows.
    """
    track_pitch = pitch_tracker(samples)

    def of_part(span: tuple[int, int]) -> list[NDArray[np.float32]]:
        start, stop = (STRIDE * edge for edge in span)
        first = max(start - _CONTEXT, 0)
        part = samples[first * HOP : (stop + _CONTEXT) * HOP]
        own = slice(start - first, stop - first)
        spectrum = spectrum_of(part)
        track = track_pitch(part, spectrum)
        sums = _harmonic_sums(spectrum[own][::STRIDE])
        return [*(getattr(track, name)[own] for name in _TRACK), sums]

    length = len(samples) // HOP // STRIDE
    usual = max(length // usable_threads(), _SHORTEST_PART // STRIDE)
    parts = parallel_map(of_part, equal_spans(length, usual), CPU, is_compiled=True)
    pitch, loudness, confidence, sums = map(np.concatenate, zip(*parts, strict=True))
    return PitchTrack(pitch, loudness, confidence), sums


def _overlapping_blocks(
    sound: Iterable[NDArray[np.float32]],
) -> Iterator[tuple[NDArray[np.float32], int, int]]:
    """Yield samples with some context around them, and the span of their frames that counts."""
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


# Salience.


def _harmonic_sums(spectrum: NDArray[np.float32]) -> NDArray[np.float32]:
    """Sum the peaks of ``[frames, bins]`` at the harmonics of all ``[frames, fine pitches]``.

    The strongest sum of each frame is 1.
    """
    level = np.hstack([_product(spectrum[:, near], mean) for near, mean in _neighbourhoods()])
    level += 0.01 * level.max(1, keepdims=True) + 1e-9  # so that an empty band stays empty
    peaks = torch.from_numpy(np.maximum(spectrum - level, 0) / level)
    compressed = peaks.pow_(_COMPRESSION).numpy()  # NumPy's power is slow on zeros
    return _relative(_product(compressed, _harmonic_combs()))


def _tuning_of(sums: NDArray[np.float32], before: float) -> float:
    """Estimate the semitones from A = 440 Hz, keeping near the tuning ``before`` if possible."""
    # A mean on the circle, with one turn to a semitone. The power lets the peaks decide it.
    turns = (sums**4).sum(0) @ np.exp(2j * np.pi * _FINE_PITCHES)
    tuning = float(np.angle(turns)) / (2 * np.pi)
    nearest = tuning + round(before - tuning)
    return nearest if abs(nearest) < _MAX_DETUNING else tuning


def salience_of(sums: NDArray[np.float32], track: PitchTrack, tuning: float) -> NDArray[np.uint8]:
    """Return the salience ``[frames, SEMITONES]``, from the harmonic sums and the pitch track.

    The ``sums`` are those of every ``STRIDE``-th frame of the ``track``.
    """
    to_semitones = _triangles(_FINE_PITCHES - tuning, _PITCHES, 2 / 3)
    weight = np.interp(_PITCHES, _BASS, (0, 1))
    summed = _relative(_product(sums, weight * to_semitones / to_semitones.sum(0)))
    pitch, confidence = track.pitch[::STRIDE], track.confidence[::STRIDE]
    tracked = np.minimum(1.25 * _triangles(pitch - tuning, _PITCHES, 5 / 6), 1)
    return np.rint(_UNIT * (summed**2 + _TRACKED * confidence[:, None] * tracked)).astype(np.uint8)


def _product(left: NDArray[np.floating], right: NDArray[np.floating]) -> NDArray[np.float32]:
    """Multiply two matrices by torch, since NumPy's threads would spin beside the tracker's."""
    return (torch.from_numpy(left).float() @ torch.from_numpy(right).float()).numpy()


def _relative(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return values / (values.max(1, keepdims=True) + np.float32(1e-9))


def _triangles(
    points: NDArray[np.floating], centres: NDArray[np.number], reach: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """Return weights ``[points, centres]``, which fall from 1 at a centre to 0 at its ``reach``."""
    return np.maximum(0, 1 - np.abs(points[:, None] - centres) / reach)


@cache
def _neighbourhoods() -> list[tuple[slice, NDArray[np.float32]]]:
    """For each band of bins, list the bins near it and the weights ``[near, band]``.

    Each column takes the mean around a bin, more widely for a high one. One matrix for all bins
    would hold mostly zeros.
    """
    bands = []
    for centres in np.array_split(HERTZ, _BANDS):
        weights = _triangles(HERTZ, centres, 150 + centres / 4)
        reached = np.flatnonzero(weights.any(1))
        near = slice(reached[0], reached[-1] + 1)
        bands.append((near, (weights[near] / weights.sum(0)).astype(np.float32)))
    return bands


@cache
def _harmonic_combs() -> NDArray[np.float32]:
    """``[bins, fine pitches]``: each column sums the bins around the harmonics of a pitch."""
    combs = np.zeros((len(HERTZ), len(_FINE_PITCHES)))
    for number in range(1, _HARMONICS + 1):
        centres = number * hertz_of(_FINE_PITCHES)
        teeth = _triangles(HERTZ, centres, np.maximum(HERTZ[1], 0.025 * centres))
        combs += _DECAY ** (number - 1) * teeth / np.sqrt(teeth.sum(0) + 1e-9)
    return combs.astype(np.float32)


# Searching a few parts of something long.


def equal_spans(length: int, usual: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into equal spans of about the ``usual`` length: starts and stops."""
    count = max(round(length / usual), 1)
    return list(pairwise(np.linspace(0, length, count + 1).round().astype(int).tolist()))


def evenly_spread(parts: Sequence[_Part], most: int) -> list[_Part]:
    """Keep at ``most`` so many of the parts, evenly spread from the first to the last."""
    chosen = np.linspace(0, len(parts) - 1, min(len(parts), most)).round().astype(int)
    return [parts[number] for number in chosen]
