"""The shortlist: a phrase's steps against those of every melody, by dynamic programming.

For each sung step, a path through a melody moves on by one step, skips one, or stays. It pays for
the error in pitch, and for moving on too early or too late. Key and tempo are not searched for:
each path carries its own estimates, and corrects them as it goes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from wavefolk_torch.matching.contour.signals import MARGIN, Signals
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.devices import parallel_map
from wavefolk_torch.ops.ragged import batches, count_up

_FAR = 1e6
_NO_PATH = _FAR, 0, 1, 0, 0  # cost, key, tempo, entered and first
_PART = 1 << 16  # steps that one thread takes at a time
_SECONDS_PER_CELL = 40e-9  # that the tensor code takes on a CPU


class Costs(NamedTuple):
    """What a path pays, in semitones of error."""

    worst: float = 4.0  # a larger error costs no more
    stay: float = 0.55  # for a sung step that the melody lacks
    skip: float = 1.0  # for a step of the melody that is not sung
    timing: float = 2.0  # at most, for moving on too early or too late
    false_start: float = 2.8  # for each sung step that is left unmatched at the start
    follow: float = 0.4  # no cost, but how far the tempo follows an error in timing


IN_WRITTEN_TIME = Costs()
# With only pitch to go by, a false start or a slip must not spoil the rest.
IN_FREE_TIME = Costs(worst=2.0, timing=0.0, false_start=1.0)


class Found(NamedTuple):
    """Each melody's best path. All are ``[melodies]``, and steps count from the melody's margin."""

    cost: Tensor
    key: Tensor  # semitones from the melody up to the recording
    first_step: Tensor  # where the phrase would begin, as a float
    last_step: Tensor


def scan(
    steps: Tensor, signals: Signals, from_start: bool = False, costs: Costs = IN_WRITTEN_TIME
) -> Found:
    pitch, length, counts = signals.steps.values, signals.length, signals.steps.lengths
    edges = torch.cat([signals.steps.starts, counts.sum(0, keepdim=True)])
    inside = _FAR * (signals.steps.position > MARGIN + 1) if from_start else torch.zeros_like(pitch)
    loops = loops_for(__package__, pitch.device, len(steps) * len(pitch) * _SECONDS_PER_CELL)

    def scan_part(melodies: slice) -> Tensor:
        own = edges[melodies.start : melodies.stop + 1]
        if not loops:
            part = slice(int(own[0]), int(own[-1]))
            paths = _follow(steps, pitch[part], length[part], inside[part], costs)
            return _best(paths, own - own[0])
        found = pitch.new_empty(len(own) - 1, 4)
        arrays = (tensor.numpy() for tensor in (steps, pitch, length, inside, own, found))
        loops.scan(*arrays, tuple(costs))
        return found

    found = torch.cat(list(parallel_map(scan_part, list(batches(counts, _PART)), pitch.device)))
    return Found(found[:, 0] / len(steps), *found[:, 1:].unbind(1))


def _follow(steps: Tensor, pitch: Tensor, length: Tensor, inside: Tensor, costs: Costs) -> Tensor:
    """``[5, steps]``: for the best path that ends on each step, its cost, key and tempo, the time
    at which it came to that step, and the step at which it began.
    """
    worst, stay, skip, timing, false_start, follow = costs
    paths = pitch.new_tensor(_NO_PATH)[:, None].repeat(1, len(pitch))
    ones, place, previous = torch.ones_like(pitch), count_up(pitch), length.roll(1)
    for sung, time, weight, weight_before, pull in steps.tolist():
        ours = sung - pitch
        choices = []
        for back, due in ((1, previous), (2, previous + length.roll(2))):
            cost, key, tempo, entered, first = paths.roll(back, 1)
            spent, expected = time - entered, due * tempo
            late = (spent - expected) / (spent + expected + 0.3)
            cost = cost + weight * (ours - key).abs().clamp(max=worst) + timing * late.abs()
            cost += (back - 1) * skip * previous.clamp(max=1)
            choices.append(
                torch.stack([cost, key, tempo * (1 + follow * late), time * ones, first])
            )
        paths[0] += weight * ((ours - paths[1]).abs() + stay).clamp(max=worst)
        best = _cheaper(_cheaper(*choices), paths)
        best[1] += pull * (ours - best[1]).clamp(-1, 1)
        paths = _cheaper(
            best,
            torch.stack(
                [false_start * weight_before + inside, ours, ones, time * ones, place - time]
            ),
        )
        paths[0].masked_fill_(length == 0, _FAR)
    return paths


def _cheaper(paths: Tensor, others: Tensor) -> Tensor:
    return torch.where(others[0] < paths[0], others, paths)


def _best(paths: Tensor, edges: Tensor) -> Tensor:
    """``[melodies, 4]``, as in ``Found``."""
    melody, cost = torch.repeat_interleave(edges.diff()), paths[0]
    least = torch.full_like(edges[1:], _FAR * 99, dtype=cost.dtype)
    least.scatter_reduce_(0, melody, cost, "amin")
    place = count_up(cost).masked_fill_(cost > least[melody], len(cost))
    best = edges[1:].scatter_reduce(0, melody, place, "amin")
    return torch.stack([least, paths[1, best], paths[4, best] - edges[:-1], best - edges[:-1]], 1)
