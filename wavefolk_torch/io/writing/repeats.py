"""What a melody's repeat signs and endings mean. Staves, ABC, MIDI and Play all go by this.

The signs are first read into repeated sections with their endings. ``performance_of`` plays those
out, and ``written_signs`` writes them again in full.
"""

import hashlib
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.melody import Melody, Sign

_Interval = tuple[float, float]  # from and to, in qn

_MAX_PASSES = 8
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


class Performance(NamedTuple):
    """A melody with its repeats played out. Times are in qn."""

    onset: NDArray[np.float64]  # [played notes]
    duration: NDArray[np.float64]
    note: NDArray[np.int64]  # the index of the written note
    end: float  # after the final rest
    signs: list[Sign]  # the changes of metre and key


def performance_of(melody: Melody) -> Performance:
    """The melody with its repeats played out.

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
    if any(sign.kind == "repeat" for sign in melody.signs):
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


def _play_order(melody: Melody) -> list[_Interval]:
    """The intervals of written time that are played, one after another."""
    stretches, position = [], 0.0
    for section in _sections(melody):
        for leaves_at, goes_to in _jumps(section):
            stretches.append((position, leaves_at))
            position = goes_to
    return [*stretches, (position, max(_end_of(melody), position))]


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
    reader = _SignReader([] if melody.bar_lines is None else sorted(melody.bar_lines.tolist()))
    for time, group in groupby(signs, lambda sign: sign.time):
        here = [(sign.kind, sign.value) for sign in group]
        if ("repeat", "end") in here:
            reader.end_repeat(time)
        if ("bar", "double") in here:
            reader.double_bar(time)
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
