"""Notes that were heard, laid into the bars of a written tune.

The performance is warped against the tune, which tells for each moment where in which bar it is.
It may leave the tune at any point and go on at the same beat of another bar, so repeats and verses
need no signs. The notes stay those that were heard, and only their times and octaves change.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.melody import Melody, Sign, bar_length, inter_onsets

_Integers = NDArray[np.int64]

_TICKS = 12  # in a quarter note, so that sixteenths and triplets both lie on one
_LONGEST = 512 * _TICKS  # of a longer tune, only so much around the match is followed
_TEMPOS = [2 ** (n / 4) for n in range(-4, 5)]  # that are tried, as multiples of the estimate
_TRIAL_NOTES = 200  # on which they are tried
_NO_METRE = "1/4"  # stands in for one, so that a jump keeps to the beat
_SILENT = -1  # in place of a pitch

# The costs of a frame, which lasts one tick at the tempo that is tried.
_OFF_PITCH = np.array([0, 0.7, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0.7])  # by interval, in any octave
_OFF_ONSET = 0.8  # a note begins where none of the tune's does
_OFF_TEMPO = 0.5  # the tune stands still, or moves two ticks
_JUMP = 8.0

_SLOWEST = 10.0  # seconds for a quarter note; long pauses can make it seem slower
_SHORTEST_SLOT = 0.14  # seconds; a faster note that the tune lacks is an ornament
_OCTAVE_SLIP = 9  # semitones from the tune's note, beyond which a note is moved by octaves


@dataclass(frozen=True)
class _TuneByTick:
    """What a tune has at each of its ticks. Every array is ``[ticks]``."""

    pitch: _Integers  # of the last note that began
    is_onset: NDArray[np.bool_]
    beat: _Integers  # ticks since the start of the bar
    metre: NDArray[np.str_]

    def __getitem__(self, ticks: _Integers | slice) -> "_TuneByTick":
        return _TuneByTick(
            self.pitch[ticks], self.is_onset[ticks], self.beat[ticks], self.metre[ticks]
        )


def has_rhythm(tune: Melody) -> bool:
    """Whether a tune says anything of its times. A chant, whose notes are all alike, does not."""
    return bool(bar_length(tune.metre) or np.ptp(inter_onsets(tune)) > 0.1)


def in_bars_of(
    heard: Melody, tune: Melody, *, shift: int, tempo: float, quarter: float, near: float
) -> tuple[Melody, float]:
    """The notes in the tune's metre, and the seconds that a quarter note of theirs took.

    Args:
        heard: Notes at the times when they were played.
        tune: One that ``has_rhythm``. If it has no metre, it gives only the note values.
        shift: Semitones from what was heard up to the tune.
        tempo: An estimate of the tune's quarter notes for each quarter note of ``heard``.
        quarter: The seconds of a quarter note of ``heard``.
        near: A time in the tune that was played, in quarter notes.
    """
    first = max(round(near * _TICKS) - _LONGEST // 2, 0)
    written = _by_tick(tune)[first : first + _LONGEST]
    trial = slice(_TRIAL_NOTES)
    opening = Melody(heard.id, heard.onset[trial], heard.duration[trial], heard.pitch[trial])
    costs = {factor: _follow(opening, shift, written, tempo * factor)[0] for factor in _TEMPOS}
    tempo *= min(_TEMPOS, key=costs.__getitem__)
    _, played, start, end = _follow(heard, shift, written, tempo)
    seconds = quarter * (heard.onset[-1] + heard.duration[-1] - heard.onset[0])
    tick_seconds = seconds / max(end[-1] - start[0], 1)
    step = _grid_step(tune, tick_seconds)
    kept, onset = _snap_onsets(start, heard.duration, played, step)
    end = _snap_ends(onset, end[kept], played, step)
    pitch = _without_octave_slips(heard.pitch[kept] + shift, played.pitch[onset]) - shift
    melody = _barred_melody(heard, onset, end, pitch, played)
    if not bar_length(tune.metre):
        melody = Melody(heard.id, melody.onset, melody.duration, melody.pitch)
    return melody, min(tick_seconds * _TICKS, _SLOWEST)


def _by_tick(tune: Melody) -> _TuneByTick:
    def in_ticks(times: object) -> _Integers:
        return np.rint(np.asarray(times, float) * _TICKS).astype(np.int64)

    onset = in_ticks(tune.onset)
    length = int(in_ticks(tune.onset[-1] + tune.duration[-1] + tune.final_rest))
    ticks = np.arange(max(length, onset[-1] + 1))
    metres = [(0.0, tune.metre if tune.metre and bar_length(tune.metre) else _NO_METRE)]
    metres += [
        (time, value) for time, kind, value in tune.signs if kind == "metre" and bar_length(value)
    ]
    in_force = np.searchsorted(in_ticks([time for time, _ in metres]), ticks, "right") - 1
    whole_bar = in_ticks([bar_length(value) for _, value in metres]).clip(min=1)[in_force]
    if tune.bar_lines is not None and len(tune.bar_lines):
        lines = in_ticks(tune.bar_lines)
    else:
        lines = np.arange(onset[0] + in_ticks(tune.upbeat or 0), len(ticks), whole_bar[0])
    latest_note = (np.searchsorted(onset, ticks, "right") - 1).clip(min=0)
    return _TuneByTick(
        pitch=tune.pitch[latest_note],
        is_onset=np.isin(ticks, onset),
        beat=_beats(lines, whole_bar),
        metre=np.array([value for _, value in metres])[in_force],
    )


def _beats(lines: _Integers, whole_bar: _Integers) -> _Integers:
    """For each tick, how many ticks into its bar it lies. ``whole_bar`` is its metre's length.

    A short bar that opens the tune, or follows another short one, is an upbeat.
    """
    edges = sorted(
        {0, len(whole_bar), *(line for line in lines.tolist() if 0 < line < len(whole_bar))}
    )
    beat, follows_short = np.zeros_like(whole_bar), True
    for start, stop in pairwise(edges):
        missing = whole_bar[start] - (stop - start)
        is_upbeat = missing > 0 and follows_short
        beat[start:stop] = (np.arange(stop - start) + missing * is_upbeat) % whole_bar[start]
        follows_short = missing > 0 and not is_upbeat
    return beat


def _follow(
    heard: Melody, shift: int, written: _TuneByTick, tempo: float
) -> tuple[float, _TuneByTick, _Integers, _Integers]:
    """Warp the heard notes against the tune, at one tempo.

    Returns the mean cost of a frame, the tune's ticks in the order in which they were played, and
    where in those each heard note starts and ends.
    """
    frames = (heard.onset - heard.onset[0]) * tempo * _TICKS
    first = np.rint(frames).astype(np.int64)
    last = np.maximum(np.rint(frames + heard.duration * tempo * _TICKS).astype(np.int64), first + 1)
    pitch = np.full(last.max() + 1, _SILENT)
    for start, stop, note in zip(first, last, heard.pitch + shift, strict=True):
        pitch[start:stop] = note % 12
    cost, path = _warp(pitch, np.isin(np.arange(len(pitch)), first), written)
    played, place = _unroll(path, len(written.pitch))
    return cost / len(pitch), written[played], place[first], place[last]


def _unroll(path: _Integers, count: int) -> tuple[_Integers, _Integers]:
    """The tune's ticks in the order in which they were played, and each frame's place in that.

    A step of two passes a tick that was played too, and a jump takes the time of one. Some ticks
    are added at both ends, so that the first and the last note can be moved either way.
    """
    steps = np.diff(path, prepend=path[0] - 1)
    steps[(steps < 0) | (steps > 2)] = 1
    before = np.arange(max(path[0] - _TICKS, 0), path[0])
    passed = [np.arange(to - step + 1, to + 1) for to, step in zip(path, steps, strict=True)]
    after = np.arange(path[-1] + 1, min(path[-1] + _TICKS, count))
    return np.concatenate([before, *passed, after]), len(before) + steps.cumsum() - 1


def _warp(
    pitch: _Integers, is_onset: NDArray[np.bool_], written: _TuneByTick
) -> tuple[float, _Integers]:
    """The cheapest way through the tune, as its tick for each frame, by the Viterbi algorithm."""
    count, beats = len(written.pitch), int(written.beat.max()) + 1
    off_pitch = _OFF_PITCH[(np.arange(12)[:, None] - written.pitch) % 12]  # [12, ticks]
    off_onset = _OFF_ONSET * ~written.is_onset
    # A jump keeps its place in the bar, so it comes from the best tick on the beat before.
    by_beat = np.full((beats, np.bincount(written.beat).max()), count)  # padded with no tick
    for beat in range(beats):
        ticks = np.flatnonzero(written.beat == beat)
        by_beat[beat, : len(ticks)] = ticks
    beat_before = (written.beat - 1) % beats

    total = np.append(np.zeros(count), np.inf)  # [ticks + 1]; the last is for that padding
    ways = np.full((4, count), np.inf)  # to stand still, move one tick, move two, and jump
    chosen = np.zeros((len(pitch), count), np.int8)
    jumped_from = np.zeros((len(pitch), beats), np.int32)
    for frame, note in enumerate(pitch.tolist()):
        jumped_from[frame] = by_beat[np.arange(beats), total[by_beat].argmin(1)]
        # A singer takes time to breathe that the tune does not give.
        ways[0] = total[:count] + (_OFF_TEMPO / 4 if note == _SILENT else _OFF_TEMPO)
        ways[1, 1:] = total[: count - 1]
        ways[2, 2:] = total[: max(count - 2, 0)] + _OFF_TEMPO
        ways[3] = total[jumped_from[frame]][beat_before] + _JUMP
        chosen[frame], total[:count] = ways.argmin(0), ways.min(0)
        if note != _SILENT:
            total[:count] += off_pitch[note] + off_onset * is_onset[frame]

    path = [int(total.argmin())]
    for frame in range(len(pitch) - 1, 0, -1):
        tick, way = path[-1], int(chosen[frame, path[-1]])
        path.append(tick - way if way < 3 else int(jumped_from[frame, beat_before[tick]]))
    return float(total.min()), np.array(path[::-1])


def _grid_step(tune: Melody, tick_seconds: float) -> int:
    """In ticks: the tune's usual note value, or half of it where that is slow enough to sing."""
    usual = 2 ** math.floor(math.log2(float(np.median(inter_onsets(tune))))) * _TICKS
    step = usual / 2 if usual / 2 * tick_seconds >= _SHORTEST_SLOT else usual
    return int(np.clip(step, _TICKS // 4, _TICKS))


def _snap_onsets(
    start: _Integers, duration: NDArray[np.float64], played: _TuneByTick, step: int
) -> tuple[_Integers, _Integers]:
    """The notes that are kept, and their ticks. Of two that want one place, the longer gets it."""
    slots = np.flatnonzero(played.is_onset | (played.beat % step == 0))
    slots = slots if len(slots) else np.zeros(1, np.int64)
    handicap = np.where(played.is_onset[slots], 0, step / 3)  # the tune's own onsets come first
    owner: dict[int, int] = {}
    for note, tick in enumerate(start.tolist()):
        slot = int(slots[(np.abs(slots - tick) + handicap).argmin()])
        if slot not in owner or duration[note] > duration[owner[slot]]:
            owner[slot] = note
    onset = np.array(sorted(owner))
    return np.array([owner[slot] for slot in onset.tolist()]), onset


def _snap_ends(onset: _Integers, end: _Integers, played: _TuneByTick, step: int) -> _Integers:
    """The tick at which each note ends: the next onset, unless a quarter's silence comes first."""
    beat = played.beat[onset]
    steps_in_bar = np.maximum(np.rint((beat + end - onset) / step), beat // step + 1)
    on_grid = onset - beat + step * steps_in_bar.astype(np.int64)
    after = np.append(onset[1:], on_grid[-1])
    return np.where(after - on_grid < _TICKS, after, on_grid)


def _without_octave_slips(pitch: _Integers, written: _Integers) -> _Integers:
    """The pitches, with those that the tracker put in a wrong octave moved to the tune's.

    The notes as a whole stay in the octave in which they were heard.
    """
    away = written - pitch
    away -= 12 * round(float(np.median(away)) / 12)
    octaves = np.rint(away / 12).astype(np.int64)
    return pitch + 12 * octaves * (np.abs(away) > _OCTAVE_SLIP)


def _barred_melody(
    heard: Melody, onset: _Integers, end: _Integers, pitch: _Integers, played: _TuneByTick
) -> Melody:
    """The melody of notes at these ticks, with the tune's bars. Its first note is at time 0."""
    origin, metre = onset[0], str(played.metre[onset[0]])
    lines = np.flatnonzero(played.beat == 0)
    lines = lines[(lines > origin) & (lines <= end[-1])]
    before = np.append(metre, played.metre[lines])[:-1]
    changes = lines[played.metre[lines] != before]
    return Melody(
        heard.id,
        (onset - origin) / _TICKS,
        (end - onset) / _TICKS,
        pitch.clip(0, 127),
        metre=metre,
        upbeat=(lines[0] - origin) / _TICKS if len(lines) and played.beat[origin] else 0.0,
        bar_lines=(lines - origin) / _TICKS,
        signs=[
            Sign((line - origin) / _TICKS, "metre", str(played.metre[line])) for line in changes
        ],
    )
