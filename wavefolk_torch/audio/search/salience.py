"""Comparing the salience of a sound with melodies, which works among other voices too.

1. The melodies become ``PianoRolls``: rows of equally long cells, each with one pitch.
2. The salience becomes a ``Contrast``, in which a right note gains and a wrong one loses. ``Gains``
   holds that at several tempos.
3. ``align`` finds by dynamic time warping how much a melody can gain in a given key.
4. ``best_paths`` traces that alignment back, to say when each note sounds.

``SalienceSearch`` joins the steps for one window of sound.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.audio.frames import LOWEST, SALIENCE_FRAME, SEMITONES, STRIDE, Frames
from wavefolk_torch.audio.kinds import is_one_voice
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, batches, sum_by
from wavefolk_torch.ops.threads import parallel_map

# Piano rolls
_LONGEST_NOTE = 8  # in usual notes; a longer note or rest says no more

# Gains
TEMPOS = tuple(2 ** (step / 2) for step in range(7))  # usual notes a second: a chorale to a reel
POINTS = 20  # whole points for a gain of 1, which is about what a clear note earns
MARGIN = 2  # frames before each tempo, which no path can cross: as far as a step reaches
BLOCKED = -16_000  # their gain. Twice this still fits in 16 bits

_DRONE_SHARE = 0.7  # of a pitch's mean salience, that is taken off: a drone tells no tune apart
_STEADYING = 2.0  # frames are scaled by their own contrast plus so many times the mean one
_OCTAVE_SHARE = 0.5  # of a gain that depends on the octave. The rest goes by pitch class
_SOUNDING_OCTAVES = 3  # over which the salience of a pitch class is usually spread
_AUDIBLE = -35.0, -25.0  # dB under the loud frames, over which a frame comes to count
_MOST_GAIN = 2.0  # that a frame can gain or lose
_VECTOR = 16  # frames that a CPU adds at once

# Warping
WARP_COST = round(0.35 * POINTS)  # of a step that leaves the diagonal
_CELLS_PER_THREAD = 1 << 16  # at a time

# The search of one window
MAX_SECONDS = 16.0  # of a window. The points of a longer one might not fit in 16 bits

_PER_NOTE = 2  # cells to a usual note in a fit. The scan has one
_SCANNED_KEYS = 2  # those in which a melody's pitch classes fit the sound's best
_LOWEST_MEAN, _OCTAVES = 50, 3  # where a melody's mean pitch may lie: from D3 up to D6
_WHISTLE = 78  # a usual pitch above which the next octave is tried too
_JUMP_COST = 4 * _PER_NOTE * POINTS  # what four clear notes earn


class SalienceFit(NamedTuple):
    """How each of some melodies fits best. All are ``[melodies]``."""

    gain: Tensor  # the mean in a frame
    key: Tensor  # semitones from the melody up to the recording
    tempo: Tensor  # an index into ``TEMPOS``


class Trace(NamedTuple):
    """A melody's way through the sound. All are ``[frames of the path]``."""

    start: NDArray[np.float64]  # seconds into the file
    end: NDArray[np.float64]
    note: NDArray[np.int64]  # of the melody
    gain: NDArray[np.float64]


@dataclass(frozen=True)
class SalienceSearch:
    """One window of sound against melodies: a rough scan of many, and a close fit of a few."""

    frames: Frames  # of at most ``MAX_SECONDS``
    device: torch.device

    def scan(self, rolls: PianoRolls) -> tuple[Tensor, Tensor]:
        """Return a rough gain for all ``[melodies]``, and the key from 0 to 11 that gives it."""
        keys = (rolls.pitch_classes @ self._prominence_in_keys).topk(_SCANNED_KEYS).indices
        found = align(self._rough_gains, rolls.rough_cells, _trials_in_keys(keys), 0, self.device)
        gain, best = found.amax(1).view(keys.shape).max(1)
        return gain, keys.gather(1, best[:, None])[:, 0]

    def fit(self, rolls: PianoRolls) -> SalienceFit:
        """Align in finer frames than ``scan``, and in each octave that a tune may be played in."""
        _, key = self.scan(rolls)
        lowest_mean, octaves = self._register
        # That key, moved by octaves until the melody's mean pitch just reaches ``lowest_mean``.
        lowest = key + 12 * ((lowest_mean - rolls.mean_pitch - key) / 12).ceil().long()
        keys = lowest[:, None] + 12 * torch.arange(octaves, device=CPU)
        cells = rolls.cells(_PER_NOTE)
        found = align(self._gains, cells, _trials_in_keys(keys - LOWEST), _JUMP_COST, self.device)
        tempos = found.shape[1]
        gain, best = found.view(len(rolls), -1).max(1)  # over [melodies, octaves * tempos]
        octave, tempo = best // tempos, best % tempos
        return SalienceFit(gain, lowest + 12 * octave, tempo)

    def traces(self, roll: PianoRolls, key: int, tempo: int) -> list[Trace]:
        """Trace one melody in the key and tempo of its fit. A player who jumps gives two."""
        gains = self._gains.at_tempo(tempo)
        frame_seconds = self.frames.seconds / int(gains.frame_counts)
        note_of_cell = torch.repeat_interleave(roll.cell_counts(_PER_NOTE)).numpy()
        traces = []
        for path in best_paths(gains, roll.cells(_PER_NOTE).values, key - LOWEST, _JUMP_COST):
            start = self.frames.start + path.frame * frame_seconds
            traces.append(Trace(start, start + frame_seconds, note_of_cell[path.cell], path.gain))
        return traces

    @cached_property
    def _contrast(self) -> Contrast:
        return Contrast(self.frames)

    @cached_property
    def _prominence_in_keys(self) -> Tensor:
        """How much each pitch class of a melody would stand out, as ``[12 classes, 12 keys]``."""
        prominence = self._contrast.prominence
        return torch.from_numpy(np.stack([np.roll(prominence, -key) for key in range(12)], 1))

    @cached_property
    def _register(self) -> tuple[float, int]:
        """The lowest mean pitch that the tune may have, and how many octaves it may lie in."""
        pitches = self.frames.pitch[self.frames.pitch > 0]
        usual = float(np.median(pitches)) if len(pitches) else _LOWEST_MEAN
        if is_one_voice(self.frames):
            return usual - 12, 2
        return _LOWEST_MEAN, _OCTAVES + (usual > _WHISTLE)

    @cached_property
    def _rough_gains(self) -> Gains:
        return Gains.of(self._contrast.by_class, per_note=1)

    @cached_property
    def _gains(self) -> Gains:
        return Gains.of(self._contrast.by_pitch, _PER_NOTE)


def _trials_in_keys(keys: Tensor) -> Trials:
    """Make a trial of every melody in each of its ``[melodies, keys]``."""
    melodies = torch.arange(len(keys), device=CPU).repeat_interleave(keys.shape[1])
    return Trials(melodies, keys.flatten())


# 1. The melodies as piano rolls.


@dataclass(frozen=True)
class PianoRolls:
    """Melodies as rows of equally long cells, each with the pitch that sounds in it, on the CPU.

    A note holds until the next. A melody's unit of time is the length of its usual note. That makes
    it the same in any notation, so that a tempo can be given as usual notes a second.
    """

    pitch: Ragged  # [notes], int16
    end: Tensor  # [notes], in usual notes from the start of its melody
    pitch_classes: Tensor  # [melodies, 12], of unit length: the root of the time spent on each
    mean_pitch: Tensor  # [melodies]

    @classmethod
    def of(cls, melodies: Sequence[Melody]) -> PianoRolls:
        notes = Notes.pack(melodies, CPU)
        rows, pitch = notes.rows, notes.pitch.long()
        length = (notes.ioi / notes.per_note(_usual_length(notes))).clamp(max=_LONGEST_NOTE)
        spent = sum_by(12 * rows.row + pitch % 12, length, 12 * len(rows)).view(-1, 12)
        return cls(
            rows.like(pitch.short()),
            rows.like(length).cumsum().float(),
            (spent / spent.sum(1, keepdim=True)).sqrt().float(),
            (rows.sum(pitch * length) / rows.sum(length)).float(),
        )

    def __len__(self) -> int:
        return len(self.pitch)

    def select(self, melodies: Tensor) -> PianoRolls:
        return PianoRolls(
            self.pitch.select(melodies),
            self.pitch.like(self.end).select(melodies).values,
            self.pitch_classes[melodies],
            self.mean_pitch[melodies],
        )

    def cell_counts(self, per_note: int) -> Tensor:
        """Count the cells of all ``[notes]``, with ``per_note`` to a usual note. Some get none."""
        edge = (self.end * per_note + 1e-3).round().long()
        before = edge.roll(1)
        before[self.pitch.starts] = 0
        return edge - before

    def cells(self, per_note: int) -> Ragged:
        """Return the pitch of each cell, in a row for each melody."""
        counts = self.cell_counts(per_note)
        return Ragged(self.pitch.values.repeat_interleave(counts), self.pitch.sum(counts))

    @cached_property
    def rough_cells(self) -> Ragged:
        """The cells for scanning, of which one goes to a usual note."""
        return self.cells(1)


def _usual_length(notes: Notes) -> Tensor:
    """Return the usual note length of all ``[melodies]``.

    It is the median, so that most notes fill whole cells, but at least half the mean.
    """
    rows = notes.rows
    # The lengths are scaled to under 1, so one sort orders the notes by melody and then by length.
    in_order = (rows.row + notes.ioi / (notes.ioi.max() + 1)).numpy().argsort()
    middle = rows.starts + (notes.counts - 1) // 2
    median = notes.ioi[in_order[middle.numpy()]]
    return median.maximum(rows.sum(notes.ioi) / notes.counts / 2)


# 2. The sound as gains.


class Contrast:
    """Salience less what all pitches share, so that a wrong note loses what a right one gains."""

    def __init__(self, frames: Frames) -> None:
        self._salience = frames.salience
        # [frames, 12]: the octaves of each pitch class, summed
        by_octave = frames.salience.reshape(len(frames.salience), -1, 12).astype(np.float32)
        self._classes = np.einsum("foc->fc", by_octave)  # several times as fast as ``sum``
        audible = np.interp(frames.loudness[::STRIDE] - frames.loud_level, _AUDIBLE, (0, 1))
        self._audible = audible[:, None].astype(np.float32)
        self._moving = self._without_drones(self._classes)
        spread = self._moving.std(1, keepdims=True)
        steadied = spread + _STEADYING * self._mean_while_audible(spread)
        self._scale = self._audible / (steadied + np.float32(1e-6))

    @property
    def prominence(self) -> NDArray[np.float32]:
        """``[12]``: how much each pitch class stands out. Drones count, since they tell the key."""
        return (self._audible * np.maximum(_centred(self._classes), 0)).mean(0)

    @property
    def by_class(self) -> NDArray[np.float32]:
        """The contrast of each pitch class, as ``[frames, 12]``."""
        return self._scale * _centred(self._moving)

    @property
    def by_pitch(self) -> NDArray[np.float32]:
        """The contrast of each pitch, as ``[frames, SEMITONES]``. Other octaves add to it."""
        usual = self._moving.mean(1, keepdims=True) / _SOUNDING_OCTAVES
        in_octave = self._scale * (self._without_drones(self._salience.astype(np.float32)) - usual)
        in_any = np.tile(self.by_class, SEMITONES // 12)
        return _OCTAVE_SHARE * in_octave + (1 - _OCTAVE_SHARE) * in_any

    def _without_drones(self, salience: NDArray[np.float32]) -> NDArray[np.float32]:
        return salience - _DRONE_SHARE * self._mean_while_audible(salience)

    def _mean_while_audible(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        """Average ``[frames, n]`` over the frames that can be heard."""
        return (self._audible * values).sum(0) / self._audible.sum()


def _centred(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return values - values.mean(1, keepdims=True)


@dataclass(frozen=True)
class Gains:
    """What a melody earns in each frame for each pitch that it might have there.

    The same sound is laid out at several tempos, end to end, each after a ``MARGIN``. At each tempo
    a frame is as long as a cell, so a melody at that tempo runs along a diagonal.
    """

    points: Tensor  # [12 or SEMITONES, frames], int16
    edges: Tensor  # [tempos + 1]: where the margin of each begins

    @classmethod
    def of(
        cls, contrast: NDArray[np.float32], per_note: int, tempos: Sequence[float] = TEMPOS
    ) -> Gains:
        """Resample a contrast so that at each tempo ``per_note`` frames go to a usual note."""
        seconds = len(contrast) * SALIENCE_FRAME
        sizes = [max(round(seconds * tempo * per_note), 1) for tempo in tempos]
        edges = np.cumsum([0, *(MARGIN + size for size in sizes)])
        # Blocked frames at the end too, so that the compiled loops work on whole vectors.
        filler = -(edges[-1] - MARGIN) % _VECTOR
        points = np.full((contrast.shape[1], edges[-1] + filler), BLOCKED, np.int16)
        for stop, means in zip(edges[1:], _means_of_parts(contrast, sizes), strict=True):
            points[:, stop - len(means) : stop] = np.rint(
                POINTS * means.clip(-_MOST_GAIN, _MOST_GAIN)
            ).T
        return cls(torch.from_numpy(points), torch.from_numpy(edges))

    @property
    def frame_counts(self) -> Tensor:
        """The number of frames at each of the ``[tempos]``."""
        return self.edges.diff() - MARGIN

    def by_tempo(self, values: NDArray[np.int16]) -> list[NDArray[np.int16]]:
        """Cut ``[..., frames]`` into the frames of each tempo."""
        return [values[..., start + MARGIN : stop] for start, stop in pairwise(self.edges.tolist())]

    def at_tempo(self, tempo: int) -> Gains:
        edges = self.edges[tempo : tempo + 2]
        return Gains(self.points[:, edges[0] : edges[1]].contiguous(), edges - edges[0])


def _means_of_parts(
    values: NDArray[np.float32], sizes: Sequence[int]
) -> Iterator[NDArray[np.float32]]:
    """For each size, the means of ``[frames, n]`` over so many equal parts."""
    # A part's sum is the difference of the running sum at its edges, which may lie within frames.
    before = values.cumsum(0) - values
    for size in sizes:
        frames_per_part = len(values) / size
        edges = np.arange(size + 1) * frames_per_part
        frame = np.minimum(edges.astype(int), len(values) - 1)
        within = (edges - frame).astype(np.float32)[:, None]
        running = before.take(frame, 0) + within * values.take(frame, 0)
        yield (running[1:] - running[:-1]) / frames_per_part


# 3. Dynamic time warping.


class Trials(NamedTuple):
    """Melodies in given keys. Both are ``[trials]``."""

    melody: Tensor  # a row of the cells
    key: Tensor  # what is added to a pitch to give its row in the gains


def align(
    gains: Gains, cells: Ragged, trials: Trials, jump_cost: int, device: torch.device
) -> Tensor:
    """Return ``[trials, tempos]``: the mean gain in a frame, on the best path.

    A path may begin and end anywhere. Each step goes on by one frame and one cell, or at a cost by
    two frames or two cells, so the tempo may bend to half or double. Every frame that a path covers
    adds its gain for the pitch of its cell.

    Once, at the ``jump_cost``, a path may jump to any other place in the melody, as a player does
    who repeats a part or starts again. With a cost of 0, no path jumps.
    """
    first, counts = cells.starts[trials.melody], cells.lengths[trials.melody]
    loops = loops_for(__package__, device)
    spans_and_keys = torch.stack([first, first + counts, trials.key], dim=1)  # [trials, 3]

    def align_part(part: slice) -> Tensor:
        if not loops:
            rows = _gain_rows(gains, cells.select(trials.melody[part]), trials.key[part])
            return _align_by_tensors(gains, rows.to(device), jump_cost).cpu()
        inputs = gains.points, gains.edges, cells.values, spans_and_keys[part]
        return torch.from_numpy(loops.align(*(x.numpy() for x in inputs), WARP_COST, jump_cost))

    parts = list(batches(counts, min(_CELLS_PER_THREAD, int(counts.sum()) // 2 + 1)))
    totals = torch.cat(list(parallel_map(align_part, parts, device, is_compiled=bool(loops))))
    return totals / (POINTS * gains.frame_counts)


def _gain_rows(gains: Gains, cells: Ragged, keys: Tensor) -> Ragged:
    """For each cell, the row of the gains that it earns."""
    rows, count = cells.values + keys[cells.row], len(gains.points)
    return cells.like(rows % 12 if count == 12 else rows.clamp(0, count - 1))


def _align_by_tensors(gains: Gains, rows: Ragged, jump_cost: int) -> Tensor:
    """Return the best totals ``[trials, tempos]`` in points. ``loops.align`` is its twin."""
    points, totals = gains.points.to(rows.values.device, torch.float32), []
    for start, stop in zip(gains.edges[:-1].tolist(), gains.edges[1:].tolist(), strict=True):
        own = points[:, start + MARGIN : stop]
        best = _best_by_frame(own, rows, own.new_zeros(len(rows), own.shape[1]))
        if jump_cost:
            best = _best_by_frame(own, rows, _floor_after_jump(best, jump_cost))
        totals.append(best.amax(1))
    return torch.stack(totals, dim=1)


def _best_by_frame(points: Tensor, rows: Ragged, floor: Tensor) -> Tensor:
    """Return ``[trials, frames]``: the total of the best path that ends in each frame.

    A path that begins in a frame starts from that frame's ``floor``.
    """
    has_one_before, has_two_before = rows.position >= 1, rows.position >= 2
    # [cells] each: the totals two frames ago and one frame ago, and the gains one frame ago.
    earlier = last = last_gain = points.new_full(rows.values.shape, -1e6)
    best = []
    for frame, column in enumerate(points.T):
        gain = column[rows.values]
        even = last.roll(1) * has_one_before  # one frame on, and one cell
        slow = earlier.roll(1) * has_one_before + last_gain  # two frames on one cell
        fast = last.roll(2) * has_two_before  # a cell is skipped
        before = even.maximum(slow.maximum(fast) - WARP_COST).maximum(floor[rows.row, frame])
        earlier, last, last_gain = last, before + gain, gain
        best.append(rows.max(last).clamp(min=0))
    return torch.stack(best, dim=1)


def _floor_after_jump(best: Tensor, jump_cost: int) -> Tensor:
    """What a path brings along that jumps to a frame from the best place before it."""
    reached = (best - jump_cost).clamp(min=0).cummax(1).values
    return torch.cat([torch.zeros_like(reached[:, :1]), reached[:, :-1]], dim=1)


# 4. The backtrace, for one melody.


class WarpPath(NamedTuple):
    """The cell that a path meets in each frame, and its gain. All are ``[frames of the path]``."""

    frame: NDArray[np.int64]
    cell: NDArray[np.int64]
    gain: NDArray[np.float64]


def best_paths(gains: Gains, pitch: Tensor, key: int, jump_cost: int) -> list[WarpPath]:
    """The best path of one melody's cells at one tempo. It is two paths if it jumps."""
    cells = Ragged(pitch, torch.tensor([len(pitch)], device=CPU))
    rows = _gain_rows(gains, cells, torch.tensor([key], device=CPU))
    earned = gains.points.numpy()[rows.values.numpy()].astype(np.int32)  # [cells, frames]
    plain = _table_of_totals(earned, np.zeros(earned.shape[1], np.int32))
    floor = np.maximum.accumulate(np.maximum(plain.max(0) - jump_cost, 0))
    jumping = _table_of_totals(earned, floor)
    last = _backtrace(jumping, earned, floor)
    if not len(last.frame):
        return []
    joint = last.frame[0] + MARGIN - 1  # the column of the tables just before that path begins
    if not floor[joint]:  # it brought nothing along, so it did not come by a jump
        return [last]
    return [_backtrace(plain[:, : joint + 1], earned, np.zeros_like(floor)), last]


def _table_of_totals(earned: NDArray[np.int32], floor: NDArray[np.int32]) -> NDArray[np.int32]:
    """``[MARGIN + cells, frames]``: the best total of a path that ends in each place."""
    table = np.zeros((MARGIN + len(earned), earned.shape[1]), np.int32)
    for cell, gain in enumerate(earned, MARGIN):
        last, earlier = table[cell - 1], table[cell - 2]
        warped = np.maximum(last[:-2] + gain[1:-1], earlier[1:-1]) - WARP_COST
        table[cell, 2:] = np.maximum(np.maximum(last[1:-1], warped), floor[1:-1]) + gain[2:]
    return table


def _backtrace(
    table: NDArray[np.int32], earned: NDArray[np.int32], floor: NDArray[np.int32]
) -> WarpPath:
    """Follow the best path of a table back to where it began."""
    row, frame = divmod(int(table.argmax()), table.shape[1])
    visited = []
    while row >= MARGIN and frame >= MARGIN:
        cell = row - MARGIN
        visited.append((frame, cell))
        before = table[row, frame] - earned[cell, frame]
        if before == floor[frame - 1]:
            break
        if before == table[row - 1, frame - 1]:
            row, frame = row - 1, frame - 1
        elif before == table[row - 2, frame - 1] - WARP_COST:
            row, frame = row - 2, frame - 1
        else:
            visited.append((frame - 1, cell))
            row, frame = row - 1, frame - 2
    frames, cells = np.array(visited[::-1], np.int64).reshape(-1, 2).T
    return WarpPath(frames - MARGIN, cells, earned[cells, frames] / POINTS)
