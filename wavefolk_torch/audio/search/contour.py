"""Comparing the pitch track of one voice with melodies, in any key and tempo.

1. The melodies become ``Signals``: level steps of pitch, each in its own unit of time.
2. The clip is cut into a few phrases, since a singer may repeat or skip a part.
3. ``scan`` aligns a phrase's steps with every melody. That gives a rough cost, a key and a place.
4. ``warp`` aligns its frames with that place by dynamic time warping, which gives a finer cost.

``ContourSearch`` joins the steps for one clip.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.audio.frames import equal_spans, evenly_spread
from wavefolk_torch.audio.recording import Recording
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.compiled import as_arrays, loops_for
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, batches, count_up, run_starts, starts_of, sum_by
from wavefolk_torch.ops.threads import parallel_map

# Signals
_MARGIN = 2  # empty places before each melody's steps: as far as a skip reaches
_LONGEST_NOTE = 8  # in mean notes; a longer note or rest says no more

# Phrases
_FRAMES = 96  # in a phrase, whatever its tempo

_PHRASE_STEPS = 26  # in a phrase, roughly. A longer recording is cut, since it may repeat or skip
_MAX_PHRASES = 6
_SAME_PITCH = 0.7  # semitones; a note this close to the one before only repeats it
_LONGEST_PAUSE = 75  # frames of the track; the rest of a pause is cut out
_PAUSE_WEIGHT = 0.3  # of a frame in a pause, against 1 for one that is sung

# The scan
_BLOCKED = 1e6  # the cost of a path that is not allowed
_COST, _KEY, _TEMPO, _ENTERED, _FIRST = range(5)  # the rows of a table of paths
_NO_PATH = _BLOCKED, 0, 1, 0, 0
_STEPS_PER_THREAD = 1 << 16  # at a time

# Warping
_BAND = 48  # frames around the diagonal
_KEY_OFFSETS = [0.4 * n for n in range(-4, 5)]  # semitones from the key of the scan
_WORST_ERROR = 1.75  # semitones; a larger error costs no more
_WAIT_COST, _SKIP_COST, _DRIFT_COST = 0.65, 0.4, 1.0
_MISSED_ATTACK_COST = 1.5  # a sung attack where the melody has none
_ATTACK_REACH = 4  # frames within which an attack counts as met

# The search as a whole
_SCAN_SHARE = 0.18  # of the cost of the scan, that is added to that of warping
_WARPED = 300  # of the scan's best melodies, for a shortlist
_LEAST_STRENGTH = 0.3  # how well two notes must agree to count as matched
_HALF_WAY = 1.25  # the cost that scores one half


class ContourSearch:
    """One clip against some signals. It scans them all, and warps those that are asked for."""

    def __init__(self, clip: Recording, signals: Signals, from_start: bool = False) -> None:
        self._clip, self._signals, self._device = clip, signals, signals.onset.device
        self._phrases = [phrase.to(self._device) for phrase in _phrases_of(clip)]
        self._from_start = from_start
        self._warped = torch.full((len(signals.ends),), torch.nan, dtype=torch.float32, device=CPU)

    @cached_property
    def rough(self) -> Tensor:
        """The cost of the scan alone, for ``[all melodies]``."""
        return _mean_cost(self._paths)

    def scores_by_order(self) -> Tensor:
        """Score ``[all melodies]`` by the order of the pitches alone, from 0 for no match to 1."""
        cost_of_no_match = _IN_FREE_TIME.false_start
        return (1 - _mean_cost(self._scan(_IN_FREE_TIME)) / cost_of_no_match).clamp(min=0)

    def shortlist(self, count: int) -> Tensor:
        """Return the places of the ``count`` melodies that cost least, best first."""
        scanned = self.rough.topk(min(max(_WARPED, count), len(self.rough)), largest=False).indices
        return scanned[self.cost(scanned).argsort(stable=True)[:count]]

    def cost(self, melodies: Tensor) -> Tensor:
        """Return the cost of warping and scan together for ``[melodies]``, 0 if perfect."""
        if len(new := melodies[self._warped[melodies].isnan()]):
            costs = list(map(warp, self._phrases, self._targets(new)))
            self._warped[new] = torch.stack(costs).mean(0).cpu()
        return self._warped[melodies] + _SCAN_SHARE * self.rough[melodies]

    def matched_notes(self, melodies: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each melody, return notes of the clip, the notes that they meet, and how well."""
        start, stop, _ = self._clip.notes
        notes, errors = zip(*map(_backtrace, self._phrases, self._targets(melodies)), strict=True)
        # Each heard note is judged by the frame at its middle, if a phrase covers that.
        frames = np.concatenate([phrase.frames for phrase in self._phrases])
        place = np.searchsorted(frames, (start + stop) // 2).clip(max=len(frames) - 1)
        is_covered = (frames[place] >= start) & (frames[place] < stop)
        heard, place = torch.from_numpy(np.flatnonzero(is_covered)), place[is_covered]

        # [melodies, heard] each: the note that is met, counted within its melody, and how well.
        first_note = self._signals.notes.starts.cpu()[melodies]
        met = torch.from_numpy(np.concatenate(notes, axis=1)[:, place]) - first_note[:, None]
        strengths = 1 - torch.from_numpy(np.concatenate(errors, axis=1)[:, place])

        matched = []
        for written, strength in zip(met, strengths, strict=True):
            is_close = strength > _LEAST_STRENGTH
            kept = is_close.clone()
            kept[is_close] = run_starts(written[is_close])  # an ornament adds no second match
            matched.append((heard[kept], written[kept], strength[kept]))
        return matched

    @cached_property
    def _paths(self) -> list[ScanPaths]:
        return self._scan(_IN_WRITTEN_TIME)

    def _scan(self, costs: ScanCosts) -> list[ScanPaths]:
        return [
            scan(phrase.steps, self._signals, self._from_start and number == 0, costs)
            for number, phrase in enumerate(self._phrases)
        ]

    def _targets(self, melodies: Tensor) -> list[WarpTargets]:
        return [
            WarpTargets.of(phrase, self._signals, found, melodies.to(self._device))
            for phrase, found in zip(self._phrases, self._paths, strict=True)
        ]


def score_of(cost: Tensor) -> Tensor:
    """Turn a cost into a score, from 1 for a perfect match down to 0."""
    return 0.5 ** ((cost / _HALF_WAY) ** 2)


def _mean_cost(by_phrase: list[ScanPaths]) -> Tensor:
    return torch.stack([found.cost for found in by_phrase]).mean(0).cpu()


# 1. The melodies as signals.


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
    def of(cls, melodies: Sequence[Melody], device: torch.device) -> Signals:
        notes = Notes.pack(melodies, device)
        rows, is_step = notes.rows, (notes.step != 0) | notes.is_first
        mean_ioi = notes.per_note(rows.sum(notes.ioi) / notes.counts)
        ioi = notes.ioi.minimum(_LONGEST_NOTE * mean_ioi)
        counts = rows.sum(is_step.long())
        ioi = ioi * notes.per_note(counts / rows.sum(ioi))  # now in mean steps
        onset = notes.per_note(starts_of(counts)) + rows.like(ioi).cumsum() - ioi
        place = is_step.cumsum(0) - 1 + _MARGIN * (rows.row + 1)  # [notes]: the step of each
        size = int(counts.sum()) + _MARGIN * len(counts)

        def of_steps(values: Tensor) -> Tensor:
            return sum_by(place, values * is_step, size)

        return cls(
            onset,
            Ragged(notes.pitch.float(), notes.counts),
            counts.cumsum(0).double(),
            Ragged(of_steps(notes.pitch).float(), counts + _MARGIN),
            sum_by(place, ioi, size).float(),
            of_steps(onset),
        )

    @cached_property
    def anywhere(self) -> Tensor:
        """The cost ``[steps]`` of beginning a path, where it may begin on any step."""
        return torch.zeros_like(self.length)

    @cached_property
    def only_at_start(self) -> Tensor:
        """The same, where it may begin only on the first two steps of a melody."""
        return _BLOCKED * (self.steps.position > _MARGIN + 1)

    def note_at(self, melody: Tensor, time: Tensor) -> Tensor:
        """For each ``[melody]``, find the note at each ``[melody, time]``, or the nearest one."""
        first, count = self.notes.starts[melody, None], self.notes.lengths[melody, None]
        note = torch.searchsorted(self.onset, time.contiguous(), right=True) - 1
        return note.clamp(first, first + count - 1)


# 2. The clip as phrases.


class Phrase(NamedTuple):
    """A part of a clip in two forms: as steps for the scan, and as frames for warping."""

    # The columns are pitch, onset, weight, the weight of all steps before, and how far the key
    # follows this step. Time is in mean steps, as in a signal.
    steps: Tensor  # [steps, 5]
    pitch: Tensor  # [_FRAMES]
    weight: Tensor  # [_FRAMES]
    attack: Tensor  # [_FRAMES]: 1 where a note begins
    frames: NDArray[np.int64]  # [_FRAMES]: the frames of the pitch track that were sampled

    def to(self, device: torch.device) -> Phrase:
        steps, pitch, weight, attack = (x.to(device, torch.float32) for x in self[:4])
        return Phrase(steps, pitch, weight, attack, self.frames)


def _phrases_of(clip: Recording) -> list[Phrase]:
    """Cut a clip into phrases. Of a long one, only a few are kept."""
    start, stop, note_pitch = clip.notes

    # The frames from the first note to the last, with long pauses cut short. A pause keeps the
    # pitch of the note before it.
    frames = np.arange(start[0], stop[-1])
    note = np.searchsorted(start, frames, "right") - 1
    is_kept = frames < stop[note] + _LONGEST_PAUSE
    frames, note = frames[is_kept], note[is_kept]
    is_sung, is_attack = frames < stop[note], frames == start[note]
    pitch = np.where(is_sung, clip.frames.pitch[frames], note_pitch[note])
    weight = np.where(is_sung, 1, _PAUSE_WEIGHT)

    # Repeated notes are joined into steps.
    begins_step = np.abs(np.diff(note_pitch, prepend=-99)) > _SAME_PITCH
    step, length = begins_step.cumsum() - 1, stop - start
    step_pitch = np.bincount(step, note_pitch * length) / np.bincount(step, length)
    edges = np.append(np.searchsorted(frames, start[begins_step]), len(frames))  # [steps + 1]

    def phrase_of_steps(first: int, last: int) -> Phrase:
        own, size = slice(edges[first], edges[last]), edges[last] - edges[first]
        middles = edges[first] + ((np.arange(_FRAMES) + 0.5) * size / _FRAMES).astype(int)
        attacks = np.flatnonzero(is_attack[own]) * _FRAMES // size
        steps = _step_table(step_pitch[first:last], np.diff(edges[first : last + 1]))
        return Phrase(
            steps=torch.from_numpy(steps),
            pitch=torch.from_numpy(pitch[middles]),
            weight=torch.from_numpy(_mean_per_frame(weight[own])),
            attack=torch.from_numpy(np.bincount(attacks, minlength=_FRAMES).clip(max=1)),
            frames=frames[middles],
        )

    spans = equal_spans(len(step_pitch), _PHRASE_STEPS)
    return [phrase_of_steps(*span) for span in evenly_spread(spans, _MAX_PHRASES)]


def _step_table(pitch: NDArray[np.float64], frames: NDArray[np.int64]) -> NDArray[np.float64]:
    """Make ``Phrase.steps`` from the pitch of each step, and the frames that it lasts."""
    length = frames / frames.mean()
    weight = np.minimum(length, 2.5) ** 0.7  # a long step counts more, up to a point
    weight /= weight.mean()
    # The key is the running mean of what the steps imply, but it keeps following a drift.
    pull = np.maximum(weight / weight.cumsum(), 0.7 * weight).clip(max=0.6)
    weight_before = weight.cumsum() - weight
    return np.stack([pitch, length.cumsum() - length, weight, weight_before, pull], axis=1)


def _mean_per_frame(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Average the values over ``_FRAMES`` equal parts."""
    edges = np.linspace(0, len(values), _FRAMES + 1)
    return np.diff(np.interp(edges, range(len(values) + 1), [0, *values.cumsum()])) / np.diff(edges)


# 3. The scan.


class ScanCosts(NamedTuple):
    """What a path pays, in semitones of error."""

    worst: float = 4.0  # a larger error costs no more
    stay: float = 0.55  # for a sung step that the melody lacks
    skip: float = 1.0  # for a step of the melody that is not sung
    timing: float = 2.0  # at most, for moving on too early or too late
    false_start: float = 2.8  # for each sung step that is left unmatched at the start
    follow: float = 0.4  # no cost, but how far the tempo follows an error in timing


_IN_WRITTEN_TIME = ScanCosts()
# With only pitch to go by, a false start or a slip must not spoil the rest.
_IN_FREE_TIME = ScanCosts(worst=2.0, timing=0.0, false_start=1.0)


class ScanPaths(NamedTuple):
    """Each melody's best path. All are ``[melodies]``, and steps count from the melody's margin."""

    cost: Tensor
    key: Tensor  # semitones from the melody up to the recording
    first_step: Tensor  # where the phrase would begin, as a float
    last_step: Tensor


def scan(
    steps: Tensor, signals: Signals, from_start: bool = False, costs: ScanCosts = _IN_WRITTEN_TIME
) -> ScanPaths:
    """Find the best path of a phrase's ``steps`` through every melody.

    For each sung step, a path moves on by one step of the melody, skips one, or stays. It pays for
    the error in pitch, and for moving on too early or too late. Key and tempo are not searched for:
    each path carries its own estimates, and corrects them as it goes.
    """
    pitch, length, counts = signals.steps.values, signals.length, signals.steps.lengths
    edges = torch.cat([signals.steps.starts, counts.sum(0, keepdim=True)])
    start_cost = signals.only_at_start if from_start else signals.anywhere
    loops = loops_for(__package__, pitch.device)

    def scan_part(melodies: slice) -> Tensor:
        own = edges[melodies.start : melodies.stop + 1]
        if not loops:
            part = slice(int(own[0]), int(own[-1]))
            paths = _scan_by_tensors(steps, pitch[part], length[part], start_cost[part], costs)
            return _best_of_each_melody(paths, own - own[0])
        found = pitch.new_empty(len(own) - 1, 4)
        arrays = (tensor.numpy() for tensor in (steps, pitch, length, start_cost, own, found))
        loops.scan(*arrays, tuple(costs))
        return found

    parts = list(batches(counts, _STEPS_PER_THREAD))
    found = torch.cat(list(parallel_map(scan_part, parts, pitch.device, is_compiled=bool(loops))))
    return ScanPaths(found[:, 0] / len(steps), *found[:, 1:].unbind(1))


def _scan_by_tensors(
    steps: Tensor, pitch: Tensor, length: Tensor, start_cost: Tensor, costs: ScanCosts
) -> Tensor:
    """Return ``[5, steps]``: the best path that ends on each step of the melodies.

    The rows are its cost, key and tempo, the time at which it entered that step, and the step at
    which it began. This is the definition, and ``loops.scan`` its twin.
    """
    worst, stay, skip, timing, false_start, follow = costs
    paths = pitch.new_tensor(_NO_PATH)[:, None].repeat(1, len(pitch))
    ones, place, previous = torch.ones_like(pitch), count_up(pitch), length.roll(1)
    for sung, time, weight, weight_before, pull in steps.tolist():
        implied_key = sung - pitch
        # Move on from the step before, or from the one before that. ``due`` is the written time.
        choices = []
        for back, due in ((1, previous), (2, previous + length.roll(2))):
            cost, key, tempo, entered, first = paths.roll(back, 1)
            spent, expected = time - entered, due * tempo
            late = (spent - expected) / (spent + expected + 0.3)
            cost = cost + weight * (implied_key - key).abs().clamp(max=worst) + timing * late.abs()
            cost += (back - 1) * skip * previous.clamp(max=1)
            choices.append(
                torch.stack([cost, key, tempo * (1 + follow * late), time * ones, first])
            )
        # Or stay on this step. Whichever is cheapest, its key is drawn to the one that it heard.
        paths[_COST] += weight * ((implied_key - paths[_KEY]).abs() + stay).clamp(max=worst)
        best = _cheaper(_cheaper(*choices), paths)
        best[_KEY] += pull * (implied_key - best[_KEY]).clamp(-1, 1)
        # Or begin anew here, and pay for all that was sung before.
        anew_cost = false_start * weight_before + start_cost
        anew = torch.stack([anew_cost, implied_key, ones, time * ones, place - time])
        paths = _cheaper(best, anew)
        paths[_COST].masked_fill_(length == 0, _BLOCKED)  # no path crosses a margin
    return paths


def _cheaper(paths: Tensor, others: Tensor) -> Tensor:
    return torch.where(others[_COST] < paths[_COST], others, paths)


def _best_of_each_melody(paths: Tensor, edges: Tensor) -> Tensor:
    """Pick the cheapest path between each two ``edges``, as ``[melodies, 4]`` of ``ScanPaths``."""
    melody, cost = torch.repeat_interleave(edges.diff()), paths[_COST]
    least = torch.full_like(edges[1:], _BLOCKED * 99, dtype=cost.dtype)
    least.scatter_reduce_(0, melody, cost, "amin")
    place = count_up(cost).masked_fill_(cost > least[melody], len(cost))
    best = edges[1:].scatter_reduce(0, melody, place, "amin")
    origin = edges[:-1]
    return torch.stack([least, paths[_KEY, best], paths[_FIRST, best] - origin, best - origin], 1)


# 4. Warping.


class WarpTargets(NamedTuple):
    """The part of each melody that the scan found, sampled at the tempo of the phrase.

    All are ``[melodies, _FRAMES + _BAND]``. Frame i of the phrase may meet frames i to i + band.
    """

    note: Tensor  # among all the signals' notes
    pitch: Tensor  # in the recording's key
    lateness: Tensor  # from 0 at an onset to 1

    @classmethod
    def of(
        cls, phrase: Phrase, signals: Signals, found: ScanPaths, melodies: Tensor
    ) -> WarpTargets:
        # The times of the first and the last step of each path give the tempo.
        origin, count = signals.steps.starts[melodies], signals.steps.lengths[melodies]
        first = found.first_step[melodies].round().long().clamp(min=_MARGIN).minimum(count - 1)
        last = found.last_step[melodies].long()
        start, stop = signals.step_onset[origin + first], signals.step_onset[origin + last]
        last_sung_onset = phrase.steps[-1, 1]
        pace = ((stop - start) / last_sung_onset.clamp(min=0.1)).clamp(min=0.3)
        frame_length = (pace * len(phrase.steps) / _FRAMES)[:, None]

        # Sample each melody at that tempo, from half a band before the phrase to half a band after.
        places = torch.arange(_FRAMES + _BAND, device=start.device) + (0.5 - _BAND // 2)
        time, end = start[:, None] + places * frame_length, signals.ends[melodies, None]
        note = signals.note_at(melodies, time)
        is_outside = (time > end) | (time < end - (count[:, None] - _MARGIN))
        pitch = signals.notes.values[note] + found.key[melodies, None]
        pitch = pitch + 99 * is_outside  # beyond its ends, a melody matches no pitch

        next_onset = signals.onset[(note + 1).clamp(max=len(signals.onset) - 1)]
        to_nearest_onset = (time - signals.onset[note]).abs().minimum((next_onset - time).abs())
        lateness = (to_nearest_onset / frame_length / _ATTACK_REACH).clamp(max=1)
        return cls(note, pitch, lateness.float())


def warp(phrase: Phrase, targets: WarpTargets) -> Tensor:
    """Return the cost of the best path for all ``[melodies]``: about its mean error in semitones.

    The targets have the phrase's tempo, so the true path keeps near the diagonal, and only a band
    around that is searched. A path may also drift among a few keys.
    """
    at_the_end = _last_totals(phrase, targets, frames=1)
    return at_the_end.flatten(1).amin(1) / phrase.weight.sum()


def _last_totals(phrase: Phrase, targets: WarpTargets, frames: int) -> Tensor:
    """Return the least totals after each of the last frames: ``[melodies, frames, keys, band]``."""
    pitch = targets.pitch
    if not (loops := loops_for(__package__, pitch.device)):
        return torch.stack(list(deque(_warp_totals(phrase, targets), maxlen=frames)), dim=1)
    totals = pitch.new_empty(len(pitch), frames, len(_KEY_OFFSETS), _BAND)
    ours = phrase.pitch, phrase.weight, phrase.attack
    arrays = as_arrays(*ours, pitch, targets.lateness, pitch.new_tensor(_KEY_OFFSETS), totals)
    loops.warp(*arrays, (_WORST_ERROR, _WAIT_COST, _SKIP_COST, _DRIFT_COST, _MISSED_ATTACK_COST))
    return totals


def _warp_totals(phrase: Phrase, targets: WarpTargets) -> Iterator[Tensor]:
    """After each frame of the phrase, yield the least totals ``[melodies, keys, band]``."""
    costs = _frame_costs(phrase, targets)
    totals = torch.zeros_like(costs[0])
    for cost, weight in zip(costs, phrase.weight.tolist(), strict=True):
        around = pad(totals, (1, 1, 1, 1), value=_BLOCKED)
        waited = around[:, 1:-1, 2:] + _WAIT_COST * weight  # the melody stays on its frame
        skipped = around[:, 1:-1, :-2] + _SKIP_COST * weight  # it moves on by two
        drifted = around[:, :-2, 1:-1].minimum(around[:, 2:, 1:-1]) + _DRIFT_COST  # to the next key
        totals = totals.minimum(waited.minimum(skipped)).minimum(drifted) + cost
        yield totals


def _frame_costs(phrase: Phrase, targets: WarpTargets) -> Tensor:
    """Return ``[_FRAMES, melodies, keys, band]``: the cost of each two frames meeting."""
    ours, weight, attack = (
        x.view(-1, 1, 1, 1) for x in (phrase.pitch, phrase.weight, phrase.attack)
    )
    theirs, late = (  # our frame i sees their frames i to i + band
        x.T.unfold(0, _BAND, 1)[:_FRAMES, :, None] for x in (targets.pitch, targets.lateness)
    )
    error = (ours + ours.new_tensor(_KEY_OFFSETS)[:, None] - theirs).abs_().clamp_(max=_WORST_ERROR)
    return error.mul_(weight).add_(_MISSED_ATTACK_COST * attack * late)


def _backtrace(
    phrase: Phrase, targets: WarpTargets
) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
    """Return the note that each frame meets, and its error up to 1, as ``[melodies, _FRAMES]``."""
    totals = _last_totals(phrase, targets, _FRAMES).transpose(0, 1)
    padded = pad(totals, (1, 1, 1, 1), value=_BLOCKED).cpu().numpy()
    rows, weights = np.arange(padded.shape[1])[:, None], phrase.weight.tolist()
    # Where a path may have come from, in key and in the band: straight, waited, skipped, drifted.
    moves = np.array([[0, 0, 0, -1, 1], [0, 1, -1, 0, 0]])

    best_end = padded[-1].reshape(len(rows), -1).argmin(1)
    path = [np.array(np.divmod(best_end, _BAND + 2))]  # [2, melodies] for each frame, backwards
    for frame in range(_FRAMES - 1, 0, -1):
        weight = weights[frame]
        prices = [0, _WAIT_COST * weight, _SKIP_COST * weight, _DRIFT_COST, _DRIFT_COST]
        key, place = path[-1][..., None] + moves[:, None]
        cheapest = (padded[frame - 1, rows, key, place] + prices).argmin(1)
        path.append(path[-1] + moves[:, cheapest])

    key, place = np.stack(path[::-1], axis=2) - 1  # without the padding
    their_frame = place + np.arange(_FRAMES)
    note = targets.note.cpu().numpy()[rows, their_frame]
    pitch = targets.pitch.cpu().numpy()[rows, their_frame]
    error = np.abs(phrase.pitch.cpu().numpy() + np.take(_KEY_OFFSETS, key) - pitch)
    return note, np.minimum(error / _WORST_ERROR, 1)
