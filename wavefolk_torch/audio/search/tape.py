"""Which tune is played when on a tape: a long recording, of which only minutes are held at a time.

1. ``WindowScorer`` scores the melodies in overlapping windows of some seconds. A melody's *lead*
   in a window is how far it scores above chance.
2. ``_choose_melodies`` gives each window a melody or none, and changes melody only for a reason.
3. ``_border_between`` finds where one melody ends and the next begins, more exactly than that.
4. What lies between two borders is a ``TapeRun``.

``TapeSearch.runs`` joins the steps.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.audio.frames import Frames, joined
from wavefolk_torch.audio.kinds import (
    SILENCE,
    Kind,
    is_lone_singer,
    is_one_voice,
    kind_of,
    without_steady_tones,
)
from wavefolk_torch.audio.notes import spans_where
from wavefolk_torch.audio.pitch import FRAME
from wavefolk_torch.audio.recording import Recording, with_notes
from wavefolk_torch.audio.search.clip import (
    follow_by_salience,
    scores_in_free_time,
    seems_in_free_time,
)
from wavefolk_torch.audio.search.contour import ContourSearch, Signals, score_of
from wavefolk_torch.audio.search.salience import MAX_SECONDS, PianoRolls, SalienceSearch
from wavefolk_torch.melody import Melody
from wavefolk_torch.model import Correspondence
from wavefolk_torch.ops.devices import CPU

# Sections
_SECTION = 300.0  # seconds that are decided together
_UNDECIDED = 45.0  # at the end of a section, which wait for what follows
_FOLLOWED = 48.0  # at the start of a run, in which its passages are looked for

# The search of one window
_SHORTLIST = 50  # melodies for each scanned window
_CONTOUR_SHARE = 0.35  # of the score, where one voice sounds alone
_NOTES_COST = 0.4  # what a comparison of the notes would add to the cost of the contour, roughly

# Windows
_STEP = 6.4  # seconds: a whole number of frames

_SHORTEST_WINDOW = 1.5  # seconds; less at the end of a tape is not looked at
_KEPT = 8  # of the best melodies of a window, that the next scanned one tries too
_SHARED = 16  # that a window in between takes from each neighbour
_CHANCE_RANK = 30  # on a window's own shortlist
_SHARED_CHANCE_RANK = 12  # on one that was chosen for other windows, and so scores lower
_FEWEST_FOR_CHANCE = 6  # melodies that can show a chance level
_USUAL_CHANCE = 0.35  # the chance level among fewer

# Borders
_RESOLUTION = 0.1  # seconds between the times that are tried
_PAUSE_DEPTH = 25.0  # dB under the loud frames of a run
_SHORTEST_PAUSE, _PAUSE_REACH = 1.0, 3.0  # seconds

# Runs
_NAMING_LEAD = 0.06  # from which a window is better off with a tune than without
_CHANGE_COST = 0.05  # what it costs, in lead, to end a run and begin another
_STRONG_LEAD = 0.13  # the mean lead of a run that is not weak
_CANDIDATES = 5  # of the best melodies of each window
_AS_A_COPY = 0.5  # of a tune's lead, that another version of it reaches
_SHORTEST_RUN = 3.0  # seconds of a run
_SHORTEST_STRONG = 8.0  # seconds; a few notes fit many tunes, whatever their lead
_LONGEST_PAUSE = 8.0  # seconds within one run


@dataclass(frozen=True)
class TapeRun:
    """A part of a tape that holds one melody, or speech, or music that fits no melody."""

    start: float  # seconds
    end: float
    melody: int | None = None  # None for speech, and for music that fits no melody
    is_speech: bool = False
    scores: tuple[float, ...] = ()  # of the melody in each of its windows
    leads: tuple[float, ...] = ()
    opening: Recording | None = None  # the start of a named run, if notes can be heard in it
    shared: Correspondence | None = None  # between that opening and the melody

    @property
    def score(self) -> float:
        return float(np.clip(np.mean(self.scores), 0, 1)) if self.scores else 0.0

    @property
    def is_weak(self) -> bool:
        """Whether the melody may be chance. A lead that holds over more windows may be smaller."""
        count = len(self.leads)
        if not count or self.end - self.start < _SHORTEST_STRONG:
            return True
        return float(np.mean(self.leads)) < _STRONG_LEAD * (0.5 + count**-0.5)

    def continued_by(self, other: "TapeRun") -> "TapeRun | None":
        """Join this run and the next, or return ``None`` if that one is not more of the same."""
        is_same = (self.melody, self.is_speech) == (other.melody, other.is_speech)
        if not is_same or other.start - self.end > _LONGEST_PAUSE:
            return None
        return replace(
            self, end=other.end, scores=self.scores + other.scores, leads=self.leads + other.leads
        )


class TapeSearch:
    """Melodies that are prepared for tapes.

    Each window is searched as a clip is, but more cheaply: only one way scans all melodies, and the
    notes that were heard are not compared.
    """

    def __init__(self, melodies: Sequence[Melody], device: torch.device) -> None:
        self._melodies, self.device = melodies, device
        self.rolls = PianoRolls.of(melodies)

    def runs(self, blocks: Iterable[Frames]) -> Iterator[TapeRun]:
        """Yield the runs of a tape in order, from its frames, which come block by block."""
        current: TapeRun | None = None
        for part, frames in self._parts_of_runs(blocks):
            if current and (longer := current.continued_by(part)):
                current = longer
                continue
            if current:
                yield current
            current = self._with_opening(part, frames)
        if current:
            yield current

    def _parts_of_runs(self, blocks: Iterable[Frames]) -> Iterator[tuple[TapeRun, Frames]]:
        """Decide the tape section by section, and yield each run with frames that cover it.

        A run that crosses the end of a section comes in parts.
        """
        scorer = WindowScorer(self)
        held: Frames | None = None
        decided = 0.0  # seconds
        for block in map(without_steady_tones, blocks):
            held = joined([held, block]) if held else block
            scorer.score_new(held)
            if held.seconds >= _SECTION:
                until = held.end - _UNDECIDED
                for run in _runs_between(scorer.windows, self, held, decided, until):
                    yield run, held
                decided, held = until, held.between(until - _UNDECIDED, held.end)
                scorer.forget_before(held.start)
        if held:
            scorer.score_new(held, is_last=True)
            for run in _runs_between(scorer.windows, self, held, decided, held.end):
                yield run, held

    def _with_opening(self, run: TapeRun, frames: Frames) -> TapeRun:
        """Follow the melody of a run through its first seconds, to say which notes are played."""
        if run.melody is None:
            return run
        opening = with_notes(frames.between(run.start, min(run.end, run.start + _FOLLOWED)))
        if opening is None:
            return run
        shared = follow_by_salience(opening, self._melodies[run.melody], self.device)
        return replace(run, opening=opening, shared=shared)

    def shortlist(self, frames: Frames) -> list[int]:
        """Scan all melodies for one window, and return the numbers of the best."""
        if is_lone_singer(frames) and (clip := with_notes(frames)):
            return ContourSearch(clip, self._signals).shortlist(_SHORTLIST).tolist()
        rough, _ = SalienceSearch(frames, self.device).scan(self.rolls)
        return rough.topk(min(_SHORTLIST, len(rough))).indices.tolist()

    def scores(self, frames: Frames, numbers: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Score some melodies for one window. Also return the salience's part in that, its gain."""
        melodies = [self._melodies[number] for number in numbers]
        gain = SalienceSearch(frames, self.device).fit(PianoRolls.of(melodies)).gain
        if not (is_one_voice(frames) and (clip := with_notes(frames))):
            return gain, gain
        contour = ContourSearch(clip, Signals.of(melodies, self.device))
        cost = contour.cost(torch.arange(len(melodies), device=gain.device)) + _NOTES_COST
        by_contour = score_of(cost)
        scores = gain.lerp(by_contour, _CONTOUR_SHARE)
        if seems_in_free_time(frames, melodies[int(scores.argmax())]):
            scores = scores_in_free_time(by_contour, contour.scores_by_order(), gain)
        return scores, gain

    @cached_property
    def _signals(self) -> Signals:
        return Signals.of(self._melodies, self.device)


def one_ahead(blocks: Iterator[Frames]) -> Generator[Frames, None, None]:
    """Analyse the next block in a thread while this one is searched, so that no core waits."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while block := coming.result():
            coming = pool.submit(next, blocks, None)
            yield block


# Scoring the windows.


@dataclass(frozen=True)
class TapeWindow:
    """Two steps of a tape, and how well the likeliest melodies fit them."""

    start: float  # seconds
    end: float
    kinds: tuple[Kind, ...]  # of its steps
    scores: dict[int, float] = field(default_factory=dict)  # of its shortlist, best first
    chance: float = 0.0  # the score that a melody reaches by chance
    chance_gain: float = 0.0  # the same for the gain of salience alone

    def lead(self, melody: int) -> float:
        """Return how far a melody scores above chance, or 0."""
        return max(self.scores.get(melody, 0) - self.chance, 0)

    def best(self, count: int) -> list[int]:
        return list(self.scores)[:count]


class WindowScorer:
    """Scores a tape that it is given bit by bit, and keeps the ``windows`` so far.

    A window is two steps long, and one begins at every step. Scanning all melodies is most of the
    work, so only every second window does it. One in between tries the best of its neighbours.
    """

    def __init__(self, search: TapeSearch) -> None:
        self._search = search
        self.windows: list[TapeWindow] = []

    def score_new(self, frames: Frames, is_last: bool = False) -> None:
        """Add the windows that the frames now complete.

        The frames must reach back at least a step before the end of the last window.
        """
        start = self.windows[-1].end if self.windows else frames.start
        while frames.end - start >= (_SHORTEST_WINDOW if is_last else 2 * _STEP):
            window = self._scanned(frames.between(start, start + 2 * _STEP))
            if self.windows:
                around = frames.between(start - _STEP, start + _STEP)
                self.windows.append(self._between(self.windows[-1], window, around))
            self.windows.append(window)
            start = window.end

    def forget_before(self, seconds: float) -> None:
        self.windows = [window for window in self.windows if window.start >= seconds]

    def _scanned(self, frames: Frames) -> TapeWindow:
        middle = (frames.start + frames.end) / 2
        steps = frames.between(frames.start, middle), frames.between(middle, frames.end)
        kinds = tuple(map(kind_of, steps if frames.seconds > _STEP else [frames]))
        if "music" not in kinds:
            return TapeWindow(frames.start, frames.end, kinds)
        kept = self.windows[-1].best(_KEPT) if self.windows else []
        return self._scored(frames, kinds, self._search.shortlist(frames) + kept, _CHANCE_RANK)

    def _between(self, before: TapeWindow, after: TapeWindow, frames: Frames) -> TapeWindow:
        kinds = before.kinds[-1], after.kinds[0]
        if "music" not in kinds:
            return TapeWindow(frames.start, frames.end, kinds)
        melodies = before.best(_SHARED) + after.best(_SHARED)
        return self._scored(frames, kinds, melodies, _SHARED_CHANCE_RANK)

    def _scored(
        self, frames: Frames, kinds: tuple[Kind, ...], melodies: Sequence[int], chance_rank: int
    ) -> TapeWindow:
        melodies = sorted(set(melodies))
        scores, gains = self._search.scores(frames, melodies)
        ranked = sorted(zip(melodies, scores.tolist(), strict=True), key=lambda pair: -pair[1])
        chances = _chance(scores, chance_rank), _chance(gains, chance_rank)
        return TapeWindow(frames.start, frames.end, kinds, dict(ranked), *chances)


def _chance(scores: Tensor, rank: int) -> float:
    """Take the score at a ``rank`` for chance, or the middle one in a small collection."""
    if len(scores) < _FEWEST_FOR_CHANCE:
        return _USUAL_CHANCE
    return float(scores.sort(descending=True).values[min(rank - 1, len(scores) // 2)])


# From windows to runs.


class WindowGroup(NamedTuple):
    """Windows in a row that were given one melody, or none."""

    melody: int | None
    windows: list[TapeWindow]


def _runs_between(
    windows: Sequence[TapeWindow], search: TapeSearch, frames: Frames, start: float, end: float
) -> Iterator[TapeRun]:
    """Turn scored windows into runs, as far as those lie between two times."""
    labelled = zip(windows, _choose_melodies(windows), strict=True)
    groups = [
        WindowGroup(melody, [window for window, _ in pairs])
        for melody, pairs in groupby(labelled, lambda pair: pair[1])
    ]
    groups = _without_copies(groups)
    borders = [_border_between(*pair, frames, search) for pair in pairwise(groups)]
    edges = np.maximum.accumulate([frames.start, *borders, frames.end]).clip(start, end).tolist()
    for group, (first, last) in zip(groups, pairwise(edges), strict=False):
        runs_in = _unnamed_runs if group.melody is None else _named_run
        for run in runs_in(group, first, last):
            run_start, run_end = _without_pauses(frames, run.start, run.end)
            # What is cut at ``start`` or ``end`` goes on beyond it, so it may be short here.
            is_cut = first == start > frames.start or last == end < frames.end
            if run_end - run_start >= (0.1 if is_cut or run.is_speech else _SHORTEST_RUN):
                yield replace(run, start=run_start, end=run_end)


def _choose_melodies(windows: Sequence[TapeWindow]) -> list[int | None]:
    """Give each window a melody or none, by the Viterbi algorithm.

    The choice makes the most of the leads, less the costs of changing.
    """
    best = {melody for window in windows for melody in window.best(_CANDIDATES)}
    states: list[int | None] = [None, *sorted(best)]
    totals = np.full(
        len(states), -_CHANGE_COST
    )  # [states]; state 0 is no tune, and free to begin in
    totals[0] = 0
    came_from = []
    for window in windows:
        changed = totals.max() - _CHANGE_COST
        came_from.append(np.where(totals < changed, totals.argmax(), np.arange(len(states))))
        earned = [_NAMING_LEAD if melody is None else window.lead(melody) for melody in states]
        totals = np.maximum(totals, changed) + earned
        if "speech" in window.kinds:  # its borders then give the music around it back to the tunes
            totals[1:] = -np.inf
    totals[1:] -= _CHANGE_COST  # a tune pays for its end too, as it would before more tape
    path = [int(totals.argmax())]
    for before in reversed(came_from[1:]):
        path.append(int(before[path[-1]]))
    return [states[state] for state in reversed(path)][: len(windows)]


def _without_copies(groups: list[WindowGroup]) -> list[WindowGroup]:
    """Join groups in which two versions of one tune take turns, under the better version."""
    kept = groups[:1]
    for group in groups[1:]:
        if copies := _fitting_both(kept[-1], group):
            windows = kept.pop().windows + group.windows
            group = WindowGroup(max(copies, key=partial(_total_lead, windows)), windows)
        kept.append(group)
    return kept


def _fitting_both(first: WindowGroup, second: WindowGroup) -> list[int]:
    """Return those of two groups' melodies that also fit the other group, if less well."""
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


def _total_lead(windows: list[TapeWindow], melody: int) -> float:
    return sum(window.lead(melody) for window in windows)


def _named_run(group: WindowGroup, start: float, end: float) -> Iterator[TapeRun]:
    assert group.melody is not None
    windows = [window for window in group.windows if window.end > start and window.start < end]
    scores = tuple(window.scores.get(group.melody, window.chance) for window in windows)
    leads = tuple(window.lead(group.melody) for window in windows)
    yield TapeRun(start, end, group.melody, scores=scores, leads=leads)


def _unnamed_runs(group: WindowGroup, start: float, end: float) -> Iterator[TapeRun]:
    """Split a group without a melody into music and speech, and leave out noise and silence."""
    steps = [(window.start, window.kinds[0]) for window in group.windows]
    steps.append((group.windows[-1].start + _STEP, group.windows[-1].kinds[-1]))
    changes = [next(alike) for _, alike in groupby(steps, lambda step: step[1])]
    edges = np.clip([start, *(time for time, _ in changes[1:]), end], start, end).tolist()
    has_speech = any(kind == "speech" for _, kind in changes)
    for (_, kind), (first, last) in zip(changes, pairwise(edges), strict=True):
        is_sliver = has_speech and last - first < _STEP  # of a step that a tune shares with speech
        if kind in ("music", "speech"):
            yield TapeRun(first, last, is_speech=kind == "speech" or is_sliver)


# The borders of runs.


def _border_between(
    before: WindowGroup, after: WindowGroup, frames: Frames, search: TapeSearch
) -> float:
    """Find the time up to which the first melody has gained most over the second.

    It is near the step that the last window of one group shares with the first of the other.
    """
    middle = (before.windows[-1].end + after.windows[0].start) / 2
    around = frames.between(middle - MAX_SECONDS / 2, middle + MAX_SECONDS / 2)
    salience = SalienceSearch(around, search.device)
    times = np.arange(around.start, around.end, _RESOLUTION)
    gain_before = _gains_at(times, before, after, salience, search)
    gain_after = _gains_at(times, after, before, salience, search)
    best_time = times[np.cumsum(gain_before - gain_after).argmax()]
    return _in_pause_near(float(best_time), around)


def _gains_at(
    times: NDArray[np.float64],
    group: WindowGroup,
    other: WindowGroup,
    salience: SalienceSearch,
    search: TapeSearch,
) -> NDArray[np.float64]:
    """Return what a group's melody gains at each of the ``times``.

    A group without a melody gains what chance does in the ``other``, which has one.
    """
    if group.melody is None:
        return np.full(len(times), np.median([window.chance_gain for window in other.windows]))
    roll = search.rolls.select(torch.tensor([group.melody], device=CPU))
    fit, gains = salience.fit(roll), np.zeros(len(times))
    for trace in salience.traces(roll, int(fit.key), int(fit.tempo)):
        is_covered = (times >= trace.start[0]) & (times < trace.end[-1])
        gains[is_covered] = trace.gain[trace.start.searchsorted(times[is_covered], "right") - 1]
    return gains


def _in_pause_near(time: float, frames: Frames) -> float:
    """Move a border into the longest pause nearby, if there is one."""
    near = frames.between(time - _PAUSE_REACH, time + _PAUSE_REACH)
    is_quiet = near.loudness < frames.loud_level - _PAUSE_DEPTH
    pauses = spans_where(is_quiet) * FRAME  # [pauses, 2]: start and end, in seconds into ``near``
    start, end = max(pauses.tolist(), key=lambda span: span[1] - span[0], default=(0, 0))
    return near.start + (start + end) / 2 if end - start >= _SHORTEST_PAUSE else time


def _without_pauses(frames: Frames, start: float, end: float) -> tuple[float, float]:
    """Trim a span to its first sound and its last."""
    part = frames.between(start, end)
    if not len(part.loudness) or part.loudness.max() < SILENCE:
        return start, start
    sounding = np.flatnonzero(part.loudness > part.loud_level - _PAUSE_DEPTH)
    first, last = (part.start + FRAME * int(frame) for frame in (sounding[0], sounding[-1] + 1))
    return max(first, start), min(last, end)
