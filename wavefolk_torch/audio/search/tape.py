"""Runs of windows in which one tune is played, by the Viterbi algorithm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import SILENCE, Kind, is_lone_singer, is_one_voice, kind_of
from wavefolk_torch.audio.notes import spans_where
from wavefolk_torch.audio.pitch import FRAME
from wavefolk_torch.audio.recording import with_notes
from wavefolk_torch.audio.search.contour import ContourSearch, Signals, score_of
from wavefolk_torch.audio.search.free_time import scores_in_free_time, seems_in_free_time
from wavefolk_torch.audio.search.salience import MAX_SECONDS, Lines, SalienceSearch
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import CPU

# The melodies against one window of a tape.
#
# It is a search with a clip, made cheaper: only one way scans all melodies, and the notes that were
# heard are not searched.


_SHORTLIST = 50
_CONTOUR_SHARE = 0.35  # of the score, where one voice sounds alone
_NOTES_COST = 0.4  # what a search of the notes would add to the cost of the contour, roughly


class Tunes:
    def __init__(self, melodies: Sequence[Melody], device: torch.device) -> None:
        self._melodies, self.device = melodies, device
        self.lines = Lines.of(melodies)

    @cached_property
    def _signals(self) -> Signals:
        return Signals.of(self._melodies, self.device)

    def shortlist(self, frames: Frames) -> list[int]:
        if is_lone_singer(frames) and (clip := with_notes(frames)):
            return ContourSearch(clip, self._signals).shortlist(_SHORTLIST).tolist()
        rough, _ = SalienceSearch(frames, self.device).scan(self.lines)
        return rough.topk(min(_SHORTLIST, len(rough))).indices.tolist()

    def scores(self, frames: Frames, numbers: Sequence[int]) -> tuple[Tensor, Tensor]:
        """For some melodies: their scores, and the gains of salience that went into them."""
        melodies = [self._melodies[number] for number in numbers]
        gain = SalienceSearch(frames, self.device).fit(Lines.of(melodies)).gain
        if not (is_one_voice(frames) and (clip := with_notes(frames))):
            return gain, gain
        contour = ContourSearch(clip, Signals.of(melodies, self.device))
        cost = contour.cost(torch.arange(len(melodies), device=gain.device)) + _NOTES_COST
        by_contour = score_of(cost)
        scores = gain.lerp(by_contour, _CONTOUR_SHARE)
        if seems_in_free_time(frames, melodies[int(scores.argmax())]):
            scores = scores_in_free_time(by_contour, contour.scores_by_order(), gain)
        return scores, gain


# How well the melodies fit each window of a tape.
#
# A window is two steps long, and one begins at every step. Scanning all melodies is most of
# the work,
# so only every second window does it. One in between tries the best melodies of its two neighbours.


STEP = 6.4  # seconds: a whole number of frames

_SHORTEST = 1.5  # seconds; less at the end of a tape is not looked at
_KEPT = 8  # of the best melodies of a window, that the next scanned one tries too
_SHARED = 16  # that a window in between takes from each neighbour
_CHANCE_RANK = 30  # on a window's own shortlist
_SHARED_CHANCE_RANK = 12  # on one that was chosen for other windows, and so scores lower
_FEWEST = 6  # melodies that can show a chance level
_USUAL_CHANCE = 0.35


@dataclass(frozen=True)
class Window:
    start: float  # seconds
    end: float
    kinds: tuple[Kind, ...]  # of its steps
    scores: dict[int, float] = field(default_factory=dict)  # of its shortlist, best first
    chance: float = 0.0  # the score that a melody reaches by chance
    chance_gain: float = 0.0  # the same for the gain of salience alone

    def lead(self, melody: int) -> float:
        return max(self.scores.get(melody, 0) - self.chance, 0)

    def best(self, count: int) -> list[int]:
        return list(self.scores)[:count]


class WindowScorer:
    """It is given a tape bit by bit, and keeps the ``windows`` so far."""

    def __init__(self, tunes: Tunes) -> None:
        self.tunes = tunes
        self.windows: list[Window] = []

    def score_new(self, frames: Frames, is_last: bool = False) -> None:
        """``frames`` reach back at least a step before the end of the last window."""
        start = self.windows[-1].end if self.windows else frames.start
        while frames.end - start >= (_SHORTEST if is_last else 2 * STEP):
            window = self._scanned(frames.between(start, start + 2 * STEP))
            if self.windows:
                around = frames.between(start - STEP, start + STEP)
                self.windows.append(self._between(self.windows[-1], window, around))
            self.windows.append(window)
            start = window.end

    def forget_before(self, seconds: float) -> None:
        self.windows = [window for window in self.windows if window.start >= seconds]

    def _scanned(self, frames: Frames) -> Window:
        middle = (frames.start + frames.end) / 2
        steps = frames.between(frames.start, middle), frames.between(middle, frames.end)
        kinds = tuple(map(kind_of, steps if frames.seconds > STEP else [frames]))
        if "music" not in kinds:
            return Window(frames.start, frames.end, kinds)
        kept = self.windows[-1].best(_KEPT) if self.windows else []
        return self._scored(frames, kinds, self.tunes.shortlist(frames) + kept, _CHANCE_RANK)

    def _between(self, before: Window, after: Window, frames: Frames) -> Window:
        kinds = before.kinds[-1], after.kinds[0]
        if "music" not in kinds:
            return Window(frames.start, frames.end, kinds)
        melodies = before.best(_SHARED) + after.best(_SHARED)
        return self._scored(frames, kinds, melodies, _SHARED_CHANCE_RANK)

    def _scored(
        self, frames: Frames, kinds: tuple[Kind, ...], melodies: Sequence[int], chance_rank: int
    ) -> Window:
        melodies = sorted(set(melodies))
        scores, gains = self.tunes.scores(frames, melodies)
        ranked = sorted(zip(melodies, scores.tolist(), strict=True), key=lambda pair: -pair[1])
        chances = _chance(scores, chance_rank), _chance(gains, chance_rank)
        return Window(frames.start, frames.end, kinds, dict(ranked), *chances)


def _chance(scores: Tensor, rank: int) -> float:
    """In a small collection it is halfway down."""
    if len(scores) < _FEWEST:
        return _USUAL_CHANCE
    return float(scores.sort(descending=True).values[min(rank - 1, len(scores) // 2)])


# Where one run ends and the next begins, more exactly than windows can tell.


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


_NAMED = 0.06  # the lead over chance from which a window is better off with a tune than without
_CHANGE = 0.05  # what it costs, in lead, to end a run and begin another
_STRONG = 0.13  # the mean lead of a run that is not weak
_CANDIDATES = 5  # of the best melodies of each window
_AS_A_COPY = 0.5  # of a tune's lead, that another version of it reaches
_SHORTEST_RUNS = 3.0  # seconds of a run
_SHORTEST_STRONG = 8.0  # seconds; a few notes fit many tunes, whatever their lead
_LONGEST_PAUSE = 8.0  # seconds within one run


@dataclass(frozen=True)
class Run:
    start: float  # seconds
    end: float
    melody: int | None = None  # None for speech, and for music that fits no melody
    is_speech: bool = False
    scores: tuple[float, ...] = ()  # of the melody in each of its windows
    leads: tuple[float, ...] = ()

    @property
    def score(self) -> float:
        return float(np.clip(np.mean(self.scores), 0, 1)) if self.scores else 0.0

    @property
    def is_weak(self) -> bool:
        """A lead that holds over more windows needs to be less large."""
        count = len(self.leads)
        if not count or self.end - self.start < _SHORTEST_STRONG:
            return True
        return float(np.mean(self.leads)) < _STRONG * (0.5 + count**-0.5)

    def continued_by(self, other: "Run") -> "Run | None":
        """Both as one, if the other is more of the same."""
        is_same = (self.melody, self.is_speech) == (other.melody, other.is_speech)
        if not is_same or other.start - self.end > _LONGEST_PAUSE:
            return None
        return replace(
            self, end=other.end, scores=self.scores + other.scores, leads=self.leads + other.leads
        )


def runs_of(
    windows: Sequence[Window], tunes: Tunes, frames: Frames, start: float, end: float
) -> Iterator[Run]:
    """As far as they lie between two times."""
    labelled = zip(windows, choose_tunes(windows), strict=True)
    sides = [
        Side(melody, [window for window, _ in group])
        for melody, group in groupby(labelled, lambda pair: pair[1])
    ]
    sides = _without_copies(sides)
    borders = [border_between(*pair, frames, tunes) for pair in pairwise(sides)]
    edges = np.maximum.accumulate([frames.start, *borders, frames.end]).clip(start, end).tolist()
    for side, (first, last) in zip(sides, pairwise(edges), strict=False):
        runs = _unnamed(side, first, last) if side.melody is None else _named(side, first, last)
        for run in runs:
            run_start, run_end = without_pauses(frames, run.start, run.end)
            # What is cut at ``start`` or ``end`` goes on beyond it, so it may be short here.
            is_cut = first == start > frames.start or last == end < frames.end
            if run_end - run_start >= (0.1 if is_cut or run.is_speech else _SHORTEST_RUNS):
                yield replace(run, start=run_start, end=run_end)


def choose_tunes(windows: Sequence[Window]) -> list[int | None]:
    """For each window a melody or none, so that the leads less the costs of changing are most."""
    best = {melody for window in windows for melody in window.best(_CANDIDATES)}
    states: list[int | None] = [None, *sorted(best)]
    totals = np.full(len(states), -_CHANGE)  # [states]; state 0 is no tune, and free to begin in
    totals[0] = 0
    came_from = []
    for window in windows:
        changed = totals.max() - _CHANGE
        came_from.append(np.where(totals < changed, totals.argmax(), np.arange(len(states))))
        earned = [_NAMED if melody is None else window.lead(melody) for melody in states]
        totals = np.maximum(totals, changed) + earned
        if "speech" in window.kinds:  # its borders then give the music around it back to the tunes
            totals[1:] = -np.inf
    totals[1:] -= _CHANGE  # a tune pays for its end too, as it would before more tape
    path = [int(totals.argmax())]
    for before in reversed(came_from[1:]):
        path.append(int(before[path[-1]]))
    return [states[state] for state in reversed(path)][: len(windows)]


def _without_copies(sides: list[Side]) -> list[Side]:
    """Two versions of one tune may take turns at fitting best. The better one then gets it all."""
    kept = sides[:1]
    for side in sides[1:]:
        if copies := _fitting_both(kept[-1], side):
            windows = kept.pop().windows + side.windows
            side = Side(max(copies, key=partial(_total_lead, windows)), windows)
        kept.append(side)
    return kept


def _fitting_both(first: Side, second: Side) -> list[int]:
    """Those of their two melodies that also fit the other's windows, if less well."""
    if first.melody is None or second.melody is None:
        return []
    pairs = (
        (first.melody, second.melody, second.windows),
        (second.melody, first.melody, first.windows),
    )
    return [
        melody
        for melody, own, windows in pairs
        if _total_lead(windows, melody) >= _AS_A_COPY * _total_lead(windows, own)
    ]


def _total_lead(windows: list[Window], melody: int) -> float:
    return sum(window.lead(melody) for window in windows)


def _named(side: Side, start: float, end: float) -> Iterator[Run]:
    assert side.melody is not None
    windows = [window for window in side.windows if window.end > start and window.start < end]
    scores = tuple(window.scores.get(side.melody, window.chance) for window in windows)
    yield Run(start, end, side.melody, False, scores, tuple(w.lead(side.melody) for w in windows))


def _unnamed(side: Side, start: float, end: float) -> Iterator[Run]:
    """Its music and its speech, without its noise and silence."""
    steps = [(window.start, window.kinds[0]) for window in side.windows]
    steps.append((side.windows[-1].start + STEP, side.windows[-1].kinds[-1]))
    changes = [next(group) for _, group in groupby(steps, lambda step: step[1])]
    edges = np.clip([start, *(time for time, _ in changes[1:]), end], start, end).tolist()
    has_speech = any(kind == "speech" for _, kind in changes)
    for (_, kind), (first, last) in zip(changes, pairwise(edges), strict=True):
        is_sliver = has_speech and last - first < STEP  # of a step that a tune shares with speech
        if kind in ("music", "speech"):
            yield Run(first, last, is_speech=kind == "speech" or is_sliver)
