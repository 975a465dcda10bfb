"""A melody's notes cut into bars, with exact fractions of a quarter note for times.

``bars_of`` places the bar lines and signs, and fills each bar with notes and rests. A ``Metre``
says where the beats of a bar fall. Music without one gets a guessed beat, and unseen bar lines at
which a line of music may break.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import accumulate, pairwise
from string import ascii_uppercase
from typing import Literal, NamedTuple

import numpy as np

from wavefolk_torch.io.directions import CODA, FINE, JUMPS, SEGNO, TO_CODA
from wavefolk_torch.io.writing.repeats import written_signs
from wavefolk_torch.io.writing.rounding import NoteSpan, WrittenTimes, as_fraction, odd_part
from wavefolk_torch.io.writing.spelling import Key
from wavefolk_torch.melody import Melody, Sign, bar_length

BarLine = Literal["unseen", "single", "double", "repeat", "final"]
_PlacedSign = tuple[Fraction, str, str]  # a ``Sign`` at its written time

_LONGEST_BAR = 24  # qn; a longer one is broken as music without bar lines is
_SHORTEST_STRETCH = 4  # qn without a bar line, after which a line of music may break
_LONGEST_STRETCH = 32  # qn, after which it may break even inside a note

_QUARTER, _DOTTED_QUARTER = Fraction(1), Fraction(3, 2)


class Metre(NamedTuple):
    """A time signature with the lengths of its beats in qn: two of 3/2 in 6/8. Beams go by them."""

    name: str  # such as 6/8, or empty if the beats are only a guess
    beats: tuple[Fraction, ...]

    @classmethod
    def named(cls, name: str | None) -> "Metre | None":
        """The metre with a name such as ``6/8``, or ``None`` if it cannot be written."""
        if name is None or not bar_length(name):
            return None
        count, unit = map(int, name.split("/"))
        if unit.bit_count() > 1 or unit > 64:
            return None
        if count % 3 == 0 and (count > 3 or unit >= 8) and unit >= 4:  # compound, as are 6/8, 6/4
            groups = [3] * (count // 3)
        elif unit <= 4:  # beams go by the quarter note in 2/2 too
            return cls(name, (_QUARTER,) * (4 * count // unit))
        elif count in (5, 8):
            groups = {5: [3, 2], 8: [3, 3, 2]}[count]
        else:  # pairs, and a longer last beat: 2+2+3
            groups = [2] * (count // 2 - 1) + [min(2 + count % 2, count)]
        return cls(name, tuple(Fraction(4 * group, unit) for group in groups))

    @property
    def length(self) -> Fraction:
        return sum(self.beats, Fraction(0))

    @property
    def is_simple(self) -> bool:
        """Whether every beat divides in two."""
        return all(beat.numerator % 3 for beat in self.beats)

    def beat_at(self, time: Fraction) -> NoteSpan:
        """The beat in which a time lies. The beats go on beyond the end of the bar."""
        if self.beats[0] == self.beats[-1]:  # all are equal, as uneven ones differ at the ends
            start = time // self.beats[0] * self.beats[0]
            return start, start + self.beats[0]
        stops = accumulate(self.beats, initial=time - time % self.length)
        start = next(stops)
        while (stop := next(stops)) <= time:
            start = stop
        return start, stop


class BarEvent(NamedTuple):
    """A note or a rest, or a piece of one."""

    time: Fraction  # in the metre: an upbeat starts later than 0
    length: Fraction
    note: int | None  # None for a rest
    is_continued: bool = False  # from the piece before
    goes_on: bool = False

    @property
    def end(self) -> Fraction:
        return self.time + self.length

    def split(self, time: Fraction) -> tuple["BarEvent", "BarEvent"]:
        """The two tied pieces before and after a time."""
        return (
            self._replace(length=time - self.time, goes_on=True),
            self._replace(time=time, length=self.end - time, is_continued=True),
        )


@dataclass
class Bar:
    """The music between two bar lines. An unseen one only lets a line of music break."""

    start: Fraction
    length: Fraction
    metre: Metre  # that holds in it, as does the key
    key: Key
    line: BarLine = "unseen"  # at its end
    starts_repeat: bool = False
    ending: str = ""  # the numbers of an ending that starts here
    section: str = ""  # the letter of one that starts here
    entries: list[str] = field(default_factory=list)  # a segno or a coda at its start
    exits: list[str] = field(default_factory=list)  # a fine, a way to the coda or a jump at its end
    events: list[BarEvent] = field(default_factory=list)


def bars_of(melody: Melody, times: WrittenTimes) -> list[Bar]:
    """The bars of a melody whose notes lie at these written times."""
    metre, given_lines, given_signs = _notation_of(melody, times)
    edges = [Fraction(0), *(time for span in times.spans for time in span), times.end]  # in order
    signs = [
        (_written_time(max(time, 0), edges, times), kind, value)
        for time, kind, value in given_signs
    ]
    lines = {_written_time(time, edges, times) for time in given_lines}
    lines |= {time for time, kind, _ in signs if kind in ("repeat", "ending", "bar")}
    # A change of key or metre starts a bar too, even where no line stands.
    marked = lines | {time for time, _, _ in signs}
    cuts = {Fraction(0), *(time for time in marked if 0 < time < times.end)}

    is_barred = any(0 < time <= times.end for time in lines)
    phase = Fraction(0)  # a time at which a beat starts
    if not (metre and is_barred):
        metre, phase = _guess_beat(times.spans, metre)
    cuts |= _unseen_lines(sorted({*cuts, times.end}), times, is_barred, metre, phase)
    starts, key = sorted(cuts), Key.of(melody)
    bars = [
        Bar(start, stop - start, metre, key, "single" if stop in lines else "unseen")
        for start, stop in pairwise([*starts, times.end])
    ]
    bars[-1].line = "final"
    _apply_signs(bars, starts, sorted(signs))
    _fill_bars(bars, times, _offsets_in_metre(bars, phase))
    return bars


def _notation_of(
    melody: Melody, times: WrittenTimes
) -> tuple[Metre | None, list[float], list[Sign]]:
    """The first metre, the bar lines and the signs, as far as they belong to the music."""
    if times.timing == "free":
        return None, [], []
    last = float(times.end) + 0.05
    lines = [] if melody.bar_lines is None else [t for t in melody.bar_lines.tolist() if t <= last]
    signs = [sign for sign in written_signs(melody) if sign.time <= last]
    metre = Metre.named(melody.metre)
    if metre and not melody.spelling:
        # MIDI has no upbeats, so a first bar that is short has a metre of its own.
        changes = sorted(sign for sign in signs if sign.kind == "metre")
        usual = Metre.named(changes[0].value) if changes else None
        if usual and changes[0].time == metre.length < usual.length:
            metre = usual
        elif not changes and metre.length <= 1 and len(lines) > 16:  # a click, and no metre
            return None, [], signs
    return metre, lines, signs


def _written_time(time: float, edges: Sequence[Fraction], times: WrittenTimes) -> Fraction:
    """The exact time of a bar line or sign. If it all but meets a note's edge, it meets it."""
    if times.timing == "written" and (exact := as_fraction(time)) is not None:
        return exact
    near = edges[max(bisect_left(edges, time) - 1, 0) :][:2]
    nearest = min(near, key=lambda edge: abs(edge - time))
    return nearest if abs(nearest - time) < 0.05 else Fraction(round(time * 8), 8)


def _unseen_lines(
    cuts: list[Fraction], times: WrittenTimes, is_barred: bool, metre: Metre, phase: Fraction
) -> set[Fraction]:
    """Unseen bar lines where real ones are far apart, if possible before a note on a beat."""
    onsets, breaks = [start for start, _ in times.spans], set[Fraction]()
    for start, stop in pairwise(cuts):
        if is_barred and stop - start <= _LONGEST_BAR:
            continue
        origin, latest = (start if metre.name else phase), start
        for onset in [*onsets[bisect_right(onsets, start) : bisect_left(onsets, stop)], stop]:
            if onset < latest + _SHORTEST_STRETCH:
                continue
            while onset - latest >= 2 * _LONGEST_STRETCH:
                breaks.add(latest := latest + _LONGEST_STRETCH)
            place = onset - origin
            is_on_beat = metre.beat_at(place)[0] == place
            # The worse the place, the longer we wait for a better: off the beat, or in a tuplet.
            patience = 1 if is_on_beat else 3 if odd_part(place.denominator) == 1 else 6
            if onset < stop and onset - latest >= patience * _SHORTEST_STRETCH:
                breaks.add(latest := onset)
    return breaks


def _apply_signs(bars: list[Bar], starts: list[Fraction], signs: Sequence[_PlacedSign]) -> None:
    """Give each bar its kind of line, its repeats and directions, and its metre and key."""
    metres: dict[int, Metre] = {}
    keys: dict[int, Key] = {}
    for time, kind, value in signs:
        number = bisect_left(starts, time)
        if (kind, value) == ("repeat", "end") and number:
            bars[number - 1].line = "repeat"
        elif kind in ("mark", "jump") and value in (FINE, TO_CODA, *JUMPS) and number:
            bars[number - 1].exits.append(value)
        elif number == len(bars):
            continue
        elif kind == "mark" and value in (SEGNO, CODA):
            bars[number].entries.append(value)
        elif kind == "section" and value in [*ascii_uppercase]:
            bars[number].section = value
        elif kind == "bar" and number and bars[number - 1].line != "repeat":
            bars[number - 1].line = "double"
        elif (kind, value) == ("repeat", "start"):
            bars[number].starts_repeat = True
        elif kind == "ending":
            bars[number].ending = value
        elif kind == "metre" and (metre := Metre.named(value)):
            metres[number] = metre
        elif kind == "key" and (key := Key.named(value)):
            keys[number] = key
    for number, bar in enumerate(bars):
        before = bars[max(number - 1, 0)]
        bar.metre, bar.key = metres.get(number, before.metre), keys.get(number, before.key)


def _offsets_in_metre(bars: list[Bar], phase: Fraction) -> list[Fraction]:
    """How far into its metre each bar starts. An upbeat is the end of a bar, not its start."""
    offsets: list[Fraction] = []
    for number, bar in enumerate(bars):
        before, missing = bars[number - 1] if number else None, bar.metre.length - bar.length
        if before and before.line == "unseen" and before.metre == bar.metre:
            offset = offsets[-1] + before.length  # the same bar goes on
        elif not bar.metre.name:  # a bar line starts a beat; else the guess says where one does
            offset = Fraction(0) if before else -phase
        elif missing <= 0 or bar is bars[-1] or bar.line == "unseen":
            offset = Fraction(0)
        elif before is None or offsets[-1] + before.length == missing:
            offset = missing  # the first upbeat, or the remainder of a bar that a sign cuts in two
        else:  # any other short bar is an upbeat only where it opens a part of the tune
            opens_part = bar.starts_repeat or before.line != "single"
            offset = missing if opens_part and bar.line == "single" else Fraction(0)
        offsets.append(offset % bar.metre.length)
    return offsets


def _fill_bars(bars: list[Bar], times: WrittenTimes, offsets: list[Fraction]) -> None:
    """Put the notes and rests into the bars, cut in two where they cross a bar line."""
    pieces = _notes_and_rests(times)
    event: BarEvent | None = None  # the one that is next, or what the last bar left of it
    for bar, offset in zip(bars, offsets, strict=True):
        time, stop = offset, offset + bar.length
        while time < stop:
            event = event._replace(time=time) if event else BarEvent(time, *next(pieces))
            time = event.end
            inside, event = event.split(stop) if time > stop else (event, None)
            bar.events.append(inside)


def _notes_and_rests(times: WrittenTimes) -> Iterator[tuple[Fraction, int | None]]:
    """The length of each note and rest in order, with the note's index or ``None``."""
    silent_from = Fraction(0)
    for note, (start, stop) in enumerate(times.spans):
        if start != silent_from:
            yield start - silent_from, None
        yield stop - start, note
        silent_from = stop
    if silent_from < times.end:
        yield times.end - silent_from, None


def _guess_beat(spans: Sequence[NoteSpan], metre: Metre | None) -> tuple[Metre, Fraction]:
    """A beat for notes without bar lines, and the time at which one such beat starts.

    It is the one that the fewest notes reach across. A known metre leaves only the time open.
    """
    start, end = np.array(spans[:400], dtype=float).T
    beats = [metre.beats[0]] if metre else [_QUARTER, _DOTTED_QUARTER]
    guesses = [
        (beat, phase)
        for beat in beats
        for phase in sorted({Fraction(0), *(time % beat for time, _ in spans[:12])})
    ]

    def cost(guess: tuple[Fraction, Fraction]) -> float:
        beat, phase = map(float, guess)
        first, last = (start - phase) / beat, (end - phase) / beat  # in beats
        starts_off, ends_off = (np.abs(x - np.rint(x)) > 1e-6 for x in (first, last))
        crosses = np.floor(first + 1e-6) < np.floor(last - 1e-6)
        awkward = np.sum(crosses & starts_off) + 0.4 * np.sum(crosses & ends_off)
        return float((awkward + 0.5) * beat)  # longer beats are fewer, and so less often crossed

    beat, phase = min(guesses, key=cost)
    return Metre("", (beat,)), phase
