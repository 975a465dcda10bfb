"""What a melody's repeats and its order of play mean. Staves, ABC, MIDI and Play all go by this.

The signs are first read into repeated sections with their endings. ``performance_of`` plays those
out, in the order that the melody's jumps or lettered sections give, and ``written_signs`` writes
them again in full.
"""

import hashlib
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.io.directions import CODA, FINE, JUMPS, MAX_PLAYED_SECTIONS, SEGNO, TO_CODA
from wavefolk_torch.melody import Melody, Sign

_Interval = tuple[float, float]  # from and to, in qn

_MAX_PASSES = 8
_MAX_JUMPS = 16  # da capos and dal segnos that are followed
_SLACK = 1e-6  # qn
_FINGERPRINT_GRID = 48  # in a quarter note; coarser than the ticks to which MIDI files are rounded


@dataclass
class _Ending:
    start: float
    passes: list[int]  # on which it is played, from 1
    stop: float | None = None  # at its repeat sign; the last ending has none, and runs on


@dataclass
class _RepeatedSection:
    """Music that is repeated. ``stop`` is at its repeat sign, or at its first ending."""

    start: float
    stop: float
    endings: list[_Ending] = field(default_factory=list)


class _Leg(NamedTuple):
    """Written time that is played through, between two jumps of the order of play. In qn."""

    start: float
    stop: float
    takes_repeats: bool = True


class Performance(NamedTuple):
    """A melody with its repeats played out. Times are in qn."""

    onset: NDArray[np.float64]  # [played notes]
    duration: NDArray[np.float64]
    note: NDArray[np.int64]  # the index of the written note
    end: float  # after the final rest
    signs: list[Sign]  # the changes of metre and key


def performance_of(melody: Melody) -> Performance:
    """The melody with its repeats played out, in its order of play.

    A tie that leads into a jump is cut there, and one that a jump lands on is struck again.
    """
    ends = np.minimum(melody.onset + melody.duration, np.append(melody.onset[1:], np.inf))
    onsets, durations, notes, signs, clock = [], [], [], list[Sign](), 0.0
    for start, stop in _play_order(melody):
        first = np.searchsorted(ends, start + _SLACK) if start else 0
        inside = np.arange(first, np.searchsorted(melody.onset, stop - _SLACK, "right"))
        struck = np.maximum(melody.onset[inside], start)
        onsets.append(struck - start + clock)
        durations.append(np.minimum(ends[inside], stop) - struck)
        notes.append(inside)
        signs += [
            s._replace(time=s.time - start + clock) for s in _metres_and_keys(melody, start, stop)
        ]
        clock += stop - start
    onset, duration = np.concatenate(onsets), np.concatenate(durations)
    return Performance(onset, duration, np.concatenate(notes), clock, signs)


def played_fingerprint(melody: Melody) -> str:
    """A hash of the melody as it is played, the same in any key and in doubled note values.

    A score shares it with a MIDI file that plays out its repeats. It is not meant to be stored.
    """
    onset, pitch = melody.onset, melody.pitch
    if any(sign.kind in ("repeat", "jump", "order") for sign in melody.signs):
        played = performance_of(melody)
        onset, pitch = played.onset, pitch[played.note]
    steps = np.rint(np.diff(onset) * _FINGERPRINT_GRID).astype(np.int64)
    rhythm = steps // max(np.gcd.reduce(steps), 1)
    return hashlib.sha256(rhythm.tobytes() + np.diff(pitch).tobytes()).hexdigest()[:16]


def written_signs(melody: Melody) -> list[Sign]:
    """The melody's signs, with each repeat spelt out so that no reader has to guess.

    Tune books often leave out where a later repeat starts, or close a last ending with a repeat
    sign. An ending without a repeat means nothing, and goes.
    """
    signs = [sign for sign in melody.signs if sign.kind not in ("repeat", "ending")]
    for section in _sections(melody):
        # A repeat from the top needs no sign, unless a player might return to a double bar instead.
        has_double_bar = any(s.kind == "bar" and s.time < section.stop for s in melody.signs)
        if section.start > 0 or has_double_bar or Sign(0, "repeat", "start") in melody.signs:
            signs.append(Sign(section.start, "repeat", "start"))
        if not section.endings:
            signs.append(Sign(section.stop, "repeat", "end"))
        for ending in section.endings:
            signs.append(Sign(ending.start, "ending", ",".join(map(str, ending.passes))))
            if ending.stop is not None:
                signs.append(Sign(ending.stop, "repeat", "end"))
    # A repeat sign that repeats nothing still closes a part of the tune.
    kept = {sign.time for sign in signs if sign.kind == "repeat"}
    unused = {sign.time for sign in melody.signs if sign.kind == "repeat"} - kept
    return [*signs, *(Sign(time, "bar", "double") for time in sorted(unused))]


def _end_of(melody: Melody) -> float:
    return float(melody.onset[-1] + melody.duration[-1]) + melody.final_rest


def order_of(melody: Melody) -> str:
    """The letters of the melody's sections as they are played, or nothing if it gives no order."""
    order = next((sign.value for sign in melody.signs if sign.kind == "order"), "")
    labels = {sign.value for sign in melody.signs if sign.kind == "section"}
    is_sound = re.fullmatch(f"[A-Z]{{1,{MAX_PLAYED_SECTIONS}}}", order) and {*order} <= labels
    return order if is_sound else ""


def _play_order(melody: Melody) -> list[_Interval]:
    """The intervals of written time that are played, one after another."""
    sections, stretches = _sections(melody), list[_Interval]()
    for start, stop, takes_repeats in _by_letters(melody) or _by_jumps(melody):
        position = start
        for leaves_at, goes_to in _jumps_between(sections, start, stop, takes_repeats):
            stretches.append((position, leaves_at))
            position = goes_to
        stretches.append((position, stop))

    joined: list[_Interval] = []  # so that a tie from one section into the next holds
    for start, stop in stretches:
        if joined and joined[-1][1] == start < stop:
            joined[-1] = joined[-1][0], stop
        elif start < stop:
            joined.append((start, stop))
    return joined or [(0.0, _end_of(melody))]


def _by_letters(melody: Melody) -> list[_Leg]:
    """The way through a melody that lists its sections. What precedes them is played first."""
    if not (order := order_of(melody)):
        return []
    end = _end_of(melody)
    labels = sorted(sign for sign in melody.signs if sign.kind == "section")
    edges = [*(min(max(sign.time, 0.0), end) for sign in labels), end]
    legs = {sign.value: _Leg(*edge) for sign, edge in zip(labels, pairwise(edges), strict=True)}
    return [_Leg(0.0, edges[0]), *(legs[letter] for letter in order)]


def _by_jumps(melody: Melody) -> list[_Leg]:
    """The way through a melody by its da capos and dal segnos, each of which is taken once.

    The player goes back, and plays on without repeats to the fine or the way to the coda. Any
    music after the jump follows then, so that no note stays unplayed.
    """
    end, lines, legs, position = _end_of(melody), _lines_of(melody), [], 0.0
    signs = sorted(sign for sign in melody.signs if 0 <= sign.time <= end + _SLACK)
    marks = [(sign.time, sign.value) for sign in signs if sign.kind == "mark"]
    jumps = [sign for sign in signs if sign.kind == "jump" and sign.value in JUMPS]
    for time, _, words in jumps[:_MAX_JUMPS]:
        if time <= position:
            continue
        # A segno in the jump's own bar only shows which sign is meant.
        bar_start = max((line for line in lines if line < time - _SLACK), default=0.0)
        segnos = [at for at, mark in marks if mark == SEGNO and at <= bar_start]
        target = segnos[-1] if segnos and words.startswith("D.S.") else 0.0
        coda = next((at for at, mark in marks if mark == CODA and time <= at < end), None)
        seeks_coda = "Coda" in words or (coda is not None and "Fine" not in words)
        exits = (TO_CODA, CODA) if seeks_coda else (FINE,)
        stop = next((at for at, mark in marks if target < at < time and mark in exits), time)
        if (stop, CODA) in marks:  # unlike the other exits, it may stand anywhere in its bar
            stop = min([time, *(line for line in lines if line > stop - _SLACK)])
        legs += [_Leg(position, time), _Leg(target, stop, takes_repeats=False)]
        position = coda if seeks_coda and coda is not None else time
    return [*legs, _Leg(position, end)]


def _lines_of(melody: Melody) -> list[float]:
    return [] if melody.bar_lines is None else sorted(melody.bar_lines.tolist())


def _jumps_between(
    sections: list[_RepeatedSection], start: float, stop: float, takes_repeats: bool
) -> Iterator[tuple[float, float]]:
    """The jumps that repeats make in one leg. Without them, only last endings are played."""
    for section in sections:
        if not start < section.stop <= stop + _SLACK:
            continue
        jumps = list(_jumps(section))
        if not takes_repeats:  # unless the leg ends in an earlier ending
            jumps = [jump for jump in jumps[-1:] if section.stop < jump[1] < stop]
        if all(leaves_at <= stop + _SLACK for leaves_at, _ in jumps):
            yield from ((leaves_at, max(goes_to, start)) for leaves_at, goes_to in jumps)


def _jumps(section: _RepeatedSection) -> Iterator[tuple[float, float]]:
    """The times from which and to which a player jumps in one section, in order."""
    if not section.endings:
        yield section.stop, section.start
        return
    ending_of = {number: ending for ending in section.endings for number in ending.passes}
    for number in range(1, len(ending_of) + 1):
        ending = ending_of[number]
        if ending is not section.endings[0]:
            yield section.stop, ending.start
        if ending.stop is not None and (number < len(ending_of) or len(section.endings) == 1):
            yield ending.stop, section.start
    if len(section.endings) == 1:  # what follows it serves as the last ending
        yield section.stop, section.endings[0].stop or section.stop


def _metres_and_keys(melody: Melody, start: float, stop: float) -> list[Sign]:
    """The metre and the key that hold at ``start``, and their changes up to ``stop``."""
    in_force = {
        "metre": Sign(0, "metre", melody.metre or ""),
        "key": Sign(0, "key", melody.key or ""),
    }
    later = []
    for sign in sorted(sign for sign in melody.signs if sign.kind in in_force):
        if sign.time <= start + _SLACK:
            in_force[sign.kind] = sign
        elif sign.time < stop - _SLACK:
            later.append(sign)
    return [*(sign._replace(time=start) for sign in in_force.values()), *later]


def _sections(melody: Melody) -> list[_RepeatedSection]:
    if not any(sign.kind == "repeat" for sign in melody.signs):
        return []
    end = _end_of(melody)
    signs = sorted(sign for sign in melody.signs if 0 <= sign.time <= end + _SLACK)
    reader = _SignReader(_lines_of(melody))
    is_ordered = bool(order_of(melody))
    for time, group in groupby(signs, lambda sign: sign.time):
        here = [(sign.kind, sign.value) for sign in group]
        if ("repeat", "end") in here:
            reader.end_repeat(time)
        if ("bar", "double") in here:
            reader.double_bar(time)
        if is_ordered and "section" in dict(here):
            reader.start_lettered_section(time)
        if ("repeat", "start") in here and time < end - _SLACK:
            reader.start_repeat(time)
        if (label := dict(here).get("ending")) is not None and time < end - _SLACK:
            reader.start_ending(time, _passes(label))
    return [_tidied(section) for section in reader.sections if _is_repeated(section)]


class _SignReader:
    """Takes the signs in order, and gathers the sections that they repeat."""

    def __init__(self, bar_lines: Sequence[float]) -> None:
        self.sections: list[_RepeatedSection] = []
        self._bar_lines = bar_lines
        self._start = 0.0  # to where a repeat sign would send the player
        self._is_marked = False  # whether a |: stands there
        self._endings: list[_Ending] = []  # of the latest section, while more may follow

    def start_repeat(self, time: float) -> None:
        if self._is_marked and not self._endings:  # a slip for :|:
            self.end_repeat(time)
        self._start, self._is_marked, self._endings = time, True, []

    def start_lettered_section(self, time: float) -> None:
        """Take the start of a lettered section, out of which no repeat leads back."""
        self._start, self._is_marked, self._endings = time, False, []

    def end_repeat(self, time: float) -> None:
        if self._is_in_ending and (len(self._endings) == 1 or time <= self._latest_stop()):
            self._endings[-1].stop = time
        else:
            self._leave_endings(time)
            self.sections.append(_RepeatedSection(self._start, time))
        self._start, self._is_marked = time, False

    def double_bar(self, time: float) -> None:
        """Take a double bar, to which a repeat without a start returns, unless it is the first."""
        is_in_first_ending = self._is_in_ending and len(self._endings) == 1
        if self.sections and time > self._start and not (self._is_marked or is_in_first_ending):
            self._start, self._endings = time, []

    def start_ending(self, time: float, passes: list[int]) -> None:
        is_first = not self._endings or 1 in passes
        if self._is_in_ending and not is_first:  # its repeat sign was forgotten
            self._endings[-1].stop = time
        if not is_first and self._endings[-1].stop == time:
            self._endings.append(_Ending(time, passes))
            self._is_marked = False
        elif 1 in passes or (is_first and not passes):
            self._leave_endings(time)
            self._endings = [_Ending(time, passes)]
            self.sections.append(_RepeatedSection(self._start, time, self._endings))

    @property
    def _is_in_ending(self) -> bool:
        return bool(self._endings) and self._endings[-1].stop is None

    def _latest_stop(self) -> float:
        """The last time at which a repeat sign closes the last ending, and not a new part."""
        return self._usual_stop(extra_bars=1) + _SLACK

    def _usual_stop(self, extra_bars: int = 0) -> float:
        """Where the last ending stops, if it has as many bars as the first."""
        first, last, lines = self._endings[0], self._endings[-1], self._bar_lines
        length = (first.stop or first.start) - first.start
        bars = bisect_right(lines, first.start + length) - bisect_right(lines, first.start)
        stop = bisect_right(lines, last.start) + max(bars, 1) + extra_bars - 1
        return lines[min(stop, len(lines) - 1)] if lines else last.start + length

    def _leave_endings(self, time: float) -> None:
        """Expect no more endings. The next section starts where an open one would stop."""
        if self._is_in_ending:
            self._start = min(max(self._usual_stop(), self._endings[-1].start), time)
        self._endings = []


def _passes(label: str) -> list[int]:
    """The passes on which an ending is played, from a label such as ``1``, ``1,3`` or ``1-3``."""
    ranges = re.findall(r"([0-9]{1,2})(?:-([0-9]{1,2}))?", label[:40])
    numbers = {n for low, high in ranges for n in range(int(low), int(high or low) + 1)}
    return sorted(number for number in numbers if 1 <= number <= _MAX_PASSES)


def _is_repeated(section: _RepeatedSection) -> bool:
    has_sign = not section.endings or section.endings[0].stop is not None
    return has_sign and section.start < section.stop


def _tidied(section: _RepeatedSection) -> _RepeatedSection:
    """The section with one ending for each pass, and the last pass in the last ending."""
    endings = section.endings = section.endings[:_MAX_PASSES]
    passes = sorted(number for ending in endings for number in ending.passes)
    is_complete = passes == list(range(1, len(passes) + 1)) and all(e.passes for e in endings)
    # A last ending that serves several passes needs a repeat sign, to lead from one to the next.
    is_closed = not endings or len(endings[-1].passes) <= 1 or endings[-1].stop is not None
    if endings and not (is_complete and is_closed and passes[-1] in endings[-1].passes):
        # The labels cannot be followed, so the endings are taken in their written order.
        for number, ending in enumerate(endings, 1):
            ending.passes = [number]
    if len(endings) > 1 and len(endings[-1].passes) == 1:
        endings[-1].stop = None
    return section
