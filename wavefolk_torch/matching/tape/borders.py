"""Where one run ends and the next begins, more exactly than windows can tell."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import SILENCE
from wavefolk_torch.audio.spans import spans_where
from wavefolk_torch.audio.spectrum import FRAME
from wavefolk_torch.matching.salience.search import MAX_SECONDS, SalienceSearch
from wavefolk_torch.matching.tape.tunes import Tunes
from wavefolk_torch.matching.tape.windows import Window
from wavefolk_torch.ops.devices import CPU

_RESOLUTION = 0.1  # seconds
_PAUSE = 25.0  # dB under the loud frames of a run
_SHORTEST_PAUSE, _NEAR = 1.0, 3.0  # seconds


class Side(NamedTuple):
    """Windows in a row that were given one melody, or none."""

    melody: int | None
    windows: list[Window]


def border_between(before: Side, after: Side, frames: Frames, tunes: Tunes) -> float:
    """The time up to which the first melody has gained most over the second.

    It is near the step that the last window of one side shares with the first of the other.
    """
    middle = (before.windows[-1].end + after.windows[0].start) / 2
    around = frames.between(middle - MAX_SECONDS / 2, middle + MAX_SECONDS / 2)
    search = SalienceSearch(around, tunes.device)
    times = np.arange(around.start, around.end, _RESOLUTION)
    first, second = (
        _gains_at(times, side, other, search, tunes)
        for side, other in ((before, after), (after, before))
    )
    return _in_pause_near(float(times[np.cumsum(first - second).argmax()]), around)


def _in_pause_near(time: float, frames: Frames) -> float:
    """A pause nearby is the likelier border."""
    near = frames.between(time - _NEAR, time + _NEAR)
    is_quiet = near.loudness < frames.loud_level - _PAUSE
    pauses = spans_where(is_quiet) * FRAME  # [pauses, 2]: start and end, in seconds into ``near``
    start, end = max(pauses.tolist(), key=lambda span: span[1] - span[0], default=(0, 0))
    return near.start + (start + end) / 2 if end - start >= _SHORTEST_PAUSE else time


def _gains_at(
    times: NDArray[np.float64],
    side: Side,
    other: Side,
    search: SalienceSearch,
    tunes: Tunes,
) -> NDArray[np.float64]:
    """A side without a melody gains what chance does, beside the ``other`` that has one."""
    if side.melody is None:
        return np.full(len(times), np.median([window.chance_gain for window in other.windows]))
    line = tunes.lines.select(torch.tensor([side.melody], device=CPU))
    fit, gains = search.fit(line), np.zeros(len(times))
    for trace in search.traces(line, int(fit.key), int(fit.tempo)):
        is_covered = (times >= trace.start[0]) & (times < trace.end[-1])
        gains[is_covered] = trace.gain[trace.start.searchsorted(times[is_covered], "right") - 1]
    return gains


def without_pauses(frames: Frames, start: float, end: float) -> tuple[float, float]:
    """The same span, from its first sound to its last."""
    part = frames.between(start, end)
    if not len(part.loudness) or part.loudness.max() < SILENCE:
        return start, start
    sounding = np.flatnonzero(part.loudness > part.loud_level - _PAUSE)
    first, last = (part.start + FRAME * int(frame) for frame in (sounding[0], sounding[-1] + 1))
    return max(first, start), min(last, end)
