"""One recording against all the signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.audio.recording import Recording
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.devices import parallel_map
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, batches, count_up, run_starts, starts_of, sum_by

# The melodies as pitch signals: level steps, in each melody's own unit of time.


MARGIN = 2  # empty places before each melody's steps: as far as a skip reaches
_LONGEST_NOTE = 8  # in mean notes; a longer note or rest says no more


@dataclass(frozen=True)
class Signals:
    """All melodies end to end, on one axis of time. Its unit is each melody's mean step.

    A note holds until the next, as in the paper. A step is a note with those that repeat it, since
    singers run those together.
    """

    onset: Tensor  # [notes], float64
    notes: Ragged  # their pitches, float32
    ends: Tensor  # [melodies], float64
    steps: Ragged  # their pitches, after the margin, which has no length
    length: Tensor  # [steps], float32
    step_onset: Tensor  # [steps], float64

    @classmethod
    def of(cls, melodies: Sequence[Melody], device: torch.device) -> "Signals":
        notes = Notes.pack(melodies, device)
        rows, is_step = notes.rows, (notes.step != 0) | notes.is_first
        ioi = notes.ioi.minimum(_LONGEST_NOTE * notes.per_note(rows.sum(notes.ioi) / notes.counts))
        counts = rows.sum(is_step.long())
        ioi = ioi * notes.per_note(counts / rows.sum(ioi))
        onset = notes.per_note(starts_of(counts)) + rows.like(ioi).cumsum() - ioi
        place = is_step.cumsum(0) - 1 + MARGIN * (rows.row + 1)
        size = int(counts.sum()) + MARGIN * len(counts)

        def of_steps(values: Tensor) -> Tensor:
            return sum_by(place, values * is_step, size)

        return cls(
            onset,
            Ragged(notes.pitch.float(), notes.counts),
            counts.cumsum(0).double(),
            Ragged(of_steps(notes.pitch).float(), counts + MARGIN),
            sum_by(place, ioi, size).float(),
            of_steps(onset),
        )

    def note_at(self, melody: Tensor, time: Tensor) -> Tensor:
        """``[n]`` and ``[n, times]``: the note that sounds, or the melody's nearest."""
        first, count = self.notes.starts[melody, None], self.notes.lengths[melody, None]
        note = torch.searchsorted(self.onset, time.contiguous(), right=True) - 1
        return note.clamp(first, first + count - 1)


# A recording in the two forms that are matched: as steps for ``scan``, as frames for ``warp``.


FRAMES = 96  # in a phrase, whatever its tempo

_STEPS = 26  # in a phrase, roughly. A longer recording is cut, since it may repeat or skip
_MAX_PHRASES = 6
_SAME = 0.7  # semitones; a note this close to the one before only repeats it
_LONGEST_PAUSE = 75  # frames of the track; the rest of a pause is cut out
_PAUSE_WEIGHT = 0.3


class Phrase(NamedTuple):
    """``steps`` has five columns: pitch, onset, weight, the weight of the steps before, and how
    far the key follows it. Its time, like a signal's, is in mean steps.
    """

    steps: Tensor  # [steps, 5]
    pitch: Tensor  # [FRAMES]
    weight: Tensor  # [FRAMES]
    attack: Tensor  # [FRAMES]: 1 where a note begins
    frames: NDArray[np.int64]  # [FRAMES], in the track

    def to(self, device: torch.device) -> "Phrase":
        steps, pitch, weight, attack = (x.to(device, torch.float32) for x in self[:4])
        return Phrase(steps, pitch, weight, attack, self.frames)


def phrases_of(clip: Recording) -> list[Phrase]:
    """Of a long recording, a few that are spread over it."""
    start, stop, sung = clip.notes
    frames = np.arange(start[0], stop[-1])
    note = np.searchsorted(start, frames, "right") - 1
    is_kept = frames < stop[note] + _LONGEST_PAUSE
    frames, note = frames[is_kept], note[is_kept]
    is_sung = frames < stop[note]
    pitch = np.where(is_sung, clip.frames.pitch[frames], sung[note])

    is_step = np.abs(np.diff(sung, prepend=-99)) > _SAME
    step, length = is_step.cumsum() - 1, stop - start
    levels = np.bincount(step, sung * length) / np.bincount(step, length)
    edges = np.append(np.searchsorted(frames, start[is_step]), len(frames))
    cuts = np.linspace(0, len(levels), max(round(len(levels) / _STEPS), 1) + 1).round().astype(int)
    spans = list(pairwise(cuts.tolist()))
    phrases = []
    for chosen in np.linspace(0, len(spans) - 1, min(len(spans), _MAX_PHRASES)).round().tolist():
        first, last = spans[int(chosen)]
        own, size = slice(edges[first], edges[last]), edges[last] - edges[first]
        middles = edges[first] + ((np.arange(FRAMES) + 0.5) * size / FRAMES).astype(int)
        attacks = np.flatnonzero(frames[own] == start[note[own]]) * FRAMES // size
        arrays = (
            _steps(levels[first:last], np.diff(edges[first : last + 1])),
            pitch[middles],
            _resampled(np.where(is_sung[own], 1, _PAUSE_WEIGHT)),
            np.bincount(attacks, minlength=FRAMES).clip(max=1),
        )
        phrases.append(Phrase(*map(torch.from_numpy, arrays), frames[middles]))  # type: ignore
    return phrases


def _steps(pitch: NDArray[np.float64], frames: NDArray[np.int64]) -> NDArray[np.float64]:
    length = frames / frames.mean()
    weight = np.minimum(length, 2.5) ** 0.7
    weight /= weight.mean()
    pull = np.maximum(weight / weight.cumsum(), 0.7 * weight).clip(max=0.6)
    weight_before = weight.cumsum() - weight
    return np.stack([pitch, length.cumsum() - length, weight, weight_before, pull], axis=1)


def _resampled(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The means over ``FRAMES`` equal parts."""
    edges = np.linspace(0, len(values), FRAMES + 1)
    return np.diff(np.interp(edges, range(len(values) + 1), [0, *values.cumsum()])) / np.diff(edges)


# The shortlist: a phrase's steps against those of every melody, by dynamic programming.
#
# For each sung step, a path through a melody moves on by one step, skips one, or stays. It pays for
# the error in pitch, and for moving on too early or too late. Key and tempo are not searched for:
# each path carries its own estimates, and corrects them as it goes.


_FAR = 1e6
_NO_PATH = _FAR, 0, 1, 0, 0  # cost, key, tempo, entered and first
_PART = 1 << 16  # steps that one thread takes at a time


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
    loops = loops_for(__package__, pitch.device)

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


# Dynamic time warping of a phrase's pitch track against the window that ``scan`` found.
#
# Each window is sampled at the phrase's tempo, so the true path keeps near the diagonal, and only a
# band around that is searched. A path may also drift among a few keys around the one that
# was found.


_BAND = 48  # frames
_KEYS = [0.4 * n for n in range(-4, 5)]  # semitones
_WORST = 1.75  # semitones; a larger error costs no more
_WAIT, _SKIP, _DRIFT = 0.65, 0.4, 1.0
_MISSED = 1.5  # a sung attack where the melody has none
_NEAR = 4  # frames within which an attack counts as met
_FAR_WARP = 1e6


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
    if loops := loops_for(__package__, pitch.device):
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
        around = pad(states[-1], (1, 1, 1, 1), value=_FAR_WARP)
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
        pad(torch.stack(_states(phrase, windows, True)[1:]), (1, 1, 1, 1), value=_FAR_WARP)
        .cpu()
        .numpy()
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


_SCAN_SHARE = 0.18  # of its cost, beside that of warping
_WARPED = 300  # of the scan's best melodies, for a shortlist
_HALF_WAY = 1.25  # the cost that scores one half


def score_of(cost: Tensor) -> Tensor:
    """From 0 to 1."""
    return 0.5 ** (cost / _HALF_WAY) ** 2


class ContourSearch:
    """It scans all melodies, which gives their ``rough`` costs, and warps those asked for."""

    def __init__(self, clip: Recording, signals: Signals, from_start: bool = False) -> None:
        self._clip, self._signals, self._device = clip, signals, signals.onset.device
        self._phrases = [phrase.to(self._device) for phrase in phrases_of(clip)]
        self._from_start = from_start

    @cached_property
    def rough(self) -> Tensor:
        return _mean_cost(self._found)

    def scores_by_order(self) -> Tensor:
        """``[all melodies]``: by the order of the pitches alone, from 0 for no match to 1."""
        cost_of_no_match = IN_FREE_TIME.false_start
        return (1 - _mean_cost(self._scan(IN_FREE_TIME)) / cost_of_no_match).clamp(min=0)

    def shortlist(self, count: int) -> Tensor:
        """So many of the melodies that cost least, or all."""
        scanned = self.rough.topk(min(max(_WARPED, count), len(self.rough)), largest=False).indices
        return scanned[self.cost(scanned).argsort(stable=True)[:count]]

    def cost(self, melodies: Tensor) -> Tensor:
        """``[melodies]``: 0 for a perfect match."""
        costs = list(map(warp, self._phrases, self._windows(melodies)))
        return torch.stack(costs).mean(0).cpu() + _SCAN_SHARE * self.rough[melodies]

    def matched_notes(self, melodies: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each melody: notes of the recording, the notes that they meet, and how well."""
        start, stop, _ = self._clip.notes
        notes, errors = zip(*map(backtrace, self._phrases, self._windows(melodies)), strict=True)
        frames = np.concatenate([phrase.frames for phrase in self._phrases])
        place = np.searchsorted(frames, (start + stop) // 2).clip(max=len(frames) - 1)
        is_covered = (frames[place] >= start) & (frames[place] < stop)
        ours, place = torch.from_numpy(np.flatnonzero(is_covered)), place[is_covered]
        first = self._signals.notes.starts.cpu()[melodies]
        theirs = torch.from_numpy(np.concatenate(notes, axis=1)[:, place]) - first[:, None]
        strength = 1 - torch.from_numpy(np.concatenate(errors, axis=1)[:, place])
        matched = []
        for other, alike in zip(theirs, strength, strict=True):
            kept = alike > 0.3
            kept[kept.clone()] = run_starts(other[kept])  # an ornament adds no second match
            matched.append((ours[kept], other[kept], alike[kept]))
        return matched

    @cached_property
    def _found(self) -> list[Found]:
        return self._scan(IN_WRITTEN_TIME)

    def _scan(self, costs: Costs) -> list[Found]:
        return [
            scan(phrase.steps, self._signals, self._from_start and not number, costs)
            for number, phrase in enumerate(self._phrases)
        ]

    def _windows(self, melodies: Tensor) -> list[Windows]:
        return [
            Windows.of(phrase, self._signals, found, melodies.to(self._device))
            for phrase, found in zip(self._phrases, self._found, strict=True)
        ]


def _mean_cost(by_phrase: list[Found]) -> Tensor:
    return torch.stack([found.cost for found in by_phrase]).mean(0).cpu()
