"""A melody as people remember and play it: in part, with repeats, freely, or without rhythm."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from wavefolk_torch.melody import Melody, inter_onsets


def _rebuilt(
    melody: Melody, notes: NDArray[np.int64], stretch: NDArray[np.float64] | float = 1
) -> Melody:
    ioi, duration = (x[notes] * stretch for x in (inter_onsets(melody), melody.duration))
    return Melody(melody.id, ioi.cumsum() - ioi, duration, melody.pitch[notes])


def _halves(*order: int) -> Callable[[Melody, Generator], Melody]:
    def form(melody: Melody, _: Generator) -> Melody:
        halves = np.array_split(np.arange(len(melody)), 2)
        return _rebuilt(melody, np.concatenate([halves[half] for half in order]))

    return form


def _played(melody: Melody, random: Generator) -> Melody:
    """At any tempo, which drifts, and with each interval off by about 8%."""
    drift = random.normal(0, 0.015, len(melody)).cumsum()
    stretch = np.exp(random.uniform(-0.5, 0.5) + drift + random.normal(0, 0.08, len(melody)))
    return _rebuilt(melody, np.arange(len(melody)), stretch)


def _pitches_only(melody: Melody, _: Generator) -> Melody:
    return Melody(melody.id, np.arange(len(melody)), np.ones(len(melody)), melody.pitch)


def _opening(melody: Melody, _: Generator) -> Melody:
    return _rebuilt(melody, np.arange(min(len(melody), 16)))


def _anywhere(melody: Melody, random: Generator) -> Melody:
    first = int(random.integers(max(len(melody) - 20, 0) + 1))
    return _rebuilt(melody, np.arange(first, min(first + 20, len(melody))))


FORMS: dict[str, Callable[[Melody, Generator], Melody]] = {
    "whole": _halves(0, 1),
    "each half played twice": _halves(0, 0, 1, 1),
    "played three times": _halves(0, 1, 0, 1, 0, 1),
    "halves swapped": _halves(1, 0),
    "played freely": _played,
    "pitches only": _pitches_only,
    "the first 16 notes": _opening,
    "the first 16 notes, played": lambda melody, random: _played(_opening(melody, random), random),
    "20 notes from anywhere": _anywhere,
}
