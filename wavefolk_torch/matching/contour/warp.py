"""Dynamic time warping of a phrase's pitch track against the window that ``scan`` found.

Each window is sampled at the phrase's tempo, so the true path keeps near the diagonal, and only a
band around that is searched. A path may also drift among a few keys around the one that was found.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.matching.contour.phrases import FRAMES, Phrase
from wavefolk_torch.matching.contour.scan import Found
from wavefolk_torch.matching.contour.signals import MARGIN, Signals
from wavefolk_torch.ops.compiled import loops_for

_BAND = 48  # frames
_KEYS = [0.4 * n for n in range(-4, 5)]  # semitones
_WORST = 1.75  # semitones; a larger error costs no more
_WAIT, _SKIP, _DRIFT = 0.65, 0.4, 1.0
_MISSED = 1.5  # a sung attack where the melody has none
_NEAR = 4  # frames within which an attack counts as met
_FAR = 1e6
_SECONDS_PER_WINDOW = 3e-4  # that the tensor code takes on a CPU


class Windows(NamedTuple):
    """All are ``[melodies, FRAMES + band]``. Our frame i may meet their frames i to i + band."""

    note: Tensor  # among all the signals' notes
    pitch: Tensor  # in the recording's key
    lateness: Tensor  # from 0 at an onset to 1

    @classmethod
    def of(cls, phrase: Phrase, signals: Signals, found: Found, melodies: Tensor) -> "Windows":
        origin, count = signals.steps.starts[melodies], signals.steps.lengths[melodies]
        first = found.first_step[melodies].round().long().clamp(min=MARGIN).minimum(count - 1)
        start, stop = (
            signals.step_onset[origin + step] for step in (first, found.last_step[melodies].long())
        )
        pace = ((stop - start) / phrase.steps[-1, 1].clamp(min=0.1)).clamp(min=0.3)
        frame = (pace * len(phrase.steps) / FRAMES)[:, None]
        places = torch.arange(FRAMES + _BAND, device=frame.device) + (0.5 - _BAND // 2)
        time, end = start[:, None] + places * frame, signals.ends[melodies, None]
        note = signals.note_at(melodies, time)
        is_outside = (time > end) | (time < end - (count[:, None] - MARGIN))
        pitch = signals.notes.values[note] + found.key[melodies, None] + 99 * is_outside
        following = signals.onset[(note + 1).clamp(max=len(signals.onset) - 1)]
        apart = (time - signals.onset[note]).abs().minimum((following - time).abs())
        return cls(note, pitch, (apart / frame / _NEAR).clamp(max=1).float())


def warp(phrase: Phrase, windows: Windows) -> Tensor:
    """``[melodies]``: the cost of the best path, as about its mean error in semitones."""
    pitch = windows.pitch
    if loops := loops_for(__package__, pitch.device, len(pitch) * _SECONDS_PER_WINDOW):
        tensors = phrase.pitch, phrase.weight, phrase.attack, pitch, windows.lateness
        arrays = (tensor.numpy() for tensor in (*tensors, pitch.new_tensor(_KEYS)))
        totals = torch.from_numpy(
            loops.warp(*arrays, _BAND, (_WORST, _WAIT, _SKIP, _DRIFT, _MISSED))
        )
    else:
        totals = _states(phrase, windows, False)[-1].flatten(1).amin(1)
    return totals / phrase.weight.sum()


def _states(phrase: Phrase, windows: Windows, keep: bool) -> list[Tensor]:
    """The least totals ``[melodies, keys, band]`` after the last frame, or after each one."""
    costs = _frame_costs(phrase, windows)
    states = [torch.zeros_like(costs[0])]
    for cost, weight in zip(costs, phrase.weight.tolist(), strict=True):
        around = pad(states[-1], (1, 1, 1, 1), value=_FAR)
        moved = (around[:, 1:-1, 2:] + _WAIT * weight).minimum(
            around[:, 1:-1, :-2] + _SKIP * weight
        )
        drifted = around[:, :-2, 1:-1].minimum(around[:, 2:, 1:-1]) + _DRIFT
        states = [*states * keep, states[-1].minimum(moved).minimum(drifted) + cost]
    return states


def _frame_costs(phrase: Phrase, windows: Windows) -> Tensor:
    """``[FRAMES, melodies, keys, band]``: of each of our frames meeting each of theirs."""
    ours, weight, attack = (
        x.view(-1, 1, 1, 1) for x in (phrase.pitch, phrase.weight, phrase.attack)
    )
    theirs, late = (  # our frame i sees their frames i to i + band
        x.T.unfold(0, _BAND, 1)[:FRAMES, :, None] for x in (windows.pitch, windows.lateness)
    )
    error = (ours + ours.new_tensor(_KEYS)[:, None] - theirs).abs_().clamp_(max=_WORST)
    return error.mul_(weight).add_(_MISSED * attack * late)


def backtrace(phrase: Phrase, windows: Windows) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
    """``[melodies, FRAMES]``: the note that each frame meets, and its error from 0 to 1."""
    states = (
        pad(torch.stack(_states(phrase, windows, True)[1:]), (1, 1, 1, 1), value=_FAR).cpu().numpy()
    )
    rows, weights = np.arange(states.shape[1])[:, None], phrase.weight.tolist()
    moves = np.array([[0, 0, 0, -1, 1], [0, 1, -1, 0, 0]])  # in key, and in the band
    path = [np.array(np.divmod(states[-1].reshape(len(rows), -1).argmin(1), _BAND + 2))]
    for frame in range(FRAMES - 1, 0, -1):
        prices = [0, _WAIT * weights[frame], _SKIP * weights[frame], _DRIFT, _DRIFT]
        key, place = path[-1][..., None] + moves[:, None]
        path.append(path[-1] + moves[:, (states[frame - 1, rows, key, place] + prices).argmin(1)])
    key, place = np.stack(path[::-1], axis=2) - 1
    note, pitch = (x.cpu().numpy()[rows, place + np.arange(FRAMES)] for x in windows[:2])
    error = np.abs(phrase.pitch.cpu().numpy() + np.take(_KEYS, key) - pitch)
    return note, np.minimum(error / _WORST, 1)
