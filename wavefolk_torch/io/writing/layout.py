"""A melody as it stands on a staff. ABC and the page's MEI only put this into their own words.

``Layout`` rounds the times, cuts the bars and spells the pitches. The rest of this module chooses
the note values, ties and beams of one bar, and last its tuplets.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import islice, takewhile
from typing import NamedTuple

from wavefolk_torch.io.writing.bars import Bar, BarEvent, Metre, bars_of
from wavefolk_torch.io.writing.rounding import odd_part, written_times
from wavefolk_torch.io.writing.spelling import PitchName, PrintedAccidentals, names_of
from wavefolk_torch.melody import Melody

# Each length in qn that one symbol can show, longest first: its part of a whole note, and its dots.
VALUES = {
    Fraction(4, division) * (2 - Fraction(1, 2**dots)): (division, dots)
    for division in (1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
    for dots in (2, 1, 0)
}
_EIGHTH = Fraction(1, 2)
# In qn, how long a tuplet may last: a plain value, or a dotted one as in 6/8.
_TUPLET_LENGTHS = [Fraction(n * 2**power, 16) for n in (1, 3) for power in range(8)]
_MAX_IN_TUPLET = 32  # notes and rests


class Symbol(NamedTuple):
    """One note head or rest."""

    value: Fraction  # one of ``VALUES``; in a tuplet it lasts less than that
    note: int | None
    is_continued: bool  # tied from the symbol before
    goes_on: bool


class Group(NamedTuple):
    """A tuplet, or the symbols of a beat. Those with flags share a beam."""

    symbols: list[Symbol]
    ratio: tuple[int, int] | None = None  # so many in the time of so many


class Measure(NamedTuple):
    """A bar with its symbols, and whether a metre and a key are printed at its start."""

    bar: Bar
    groups: list[Group]
    shows_metre: bool
    shows_key: bool


class Layout:
    """The bars of a melody. Go through ``measures``, and ask ``head`` about each note in turn.

    The order matters, since an accidental depends on the notes before it.
    """

    def __init__(self, melody: Melody) -> None:
        self.times = written_times(melody)
        self.bars = bars_of(melody, self.times)
        keys = [
            bar.key
            for bar in self.bars
            for event in bar.events
            if event.note is not None and not event.is_continued
        ]
        self._names = names_of(melody, keys)
        self._accidentals = PrintedAccidentals(self.bars[0].key)

    def measures(self, first: int = 0) -> Iterator[Measure]:
        """The measures from the bar with the index ``first`` to the end."""
        before = None
        for bar in self.bars[first:]:
            self._accidentals.start_bar(bar.key, has_line=not before or before.line != "unseen")
            shows_metre = bool(bar.metre.name) and (not before or bar.metre != before.metre)
            yield Measure(bar, _groups_of(bar), shows_metre, not before or bar.key != before.key)
            before = bar

    def head(self, symbol: Symbol) -> tuple[PitchName, bool] | None:
        """A note's name, and whether it needs an accidental. ``None`` for a rest."""
        if symbol.note is None:
            return None
        name = self._names[symbol.note]
        return name, self._accidentals.is_needed(name, symbol.is_continued)


def _groups_of(bar: Bar) -> list[Group]:
    """The symbols of a bar, grouped by beat and by tuplet."""
    groups: list[Group] = []
    open_beat = None  # the start of the last group's beat, if more may join that group
    for events, ratio in _with_tuplets(bar.events):
        if ratio:
            stretch = Fraction(*ratio)
            symbols: list[Symbol] = []
            for event in events:
                symbols += _tied_symbols(event, _note_values(event.length * stretch))
            groups.append(Group(symbols, ratio))
            open_beat = None
            continue
        (event,) = events
        beats, values = zip(*_values_in_metre(event, bar.metre), strict=True)
        for beat, symbol in zip(beats, _tied_symbols(event, values), strict=True):
            if beat != open_beat:
                groups.append(Group([]))
            groups[-1].symbols.append(symbol)
            open_beat = beat
    return _beamed_in_fours(groups, bar)


def _beamed_in_fours(groups: list[Group], bar: Bar) -> list[Group]:
    """The groups, with four plain eighths that fill half a bar of 4/4 or 2/2 as one."""
    if not (bar.metre.name.endswith("/2") or bar.metre.name == "4/4"):
        return groups
    joined: list[Group] = []
    time = bar.events[0].time
    for group in groups:
        if time % 2 == 1 and joined and _is_two_eighths(joined[-1]) and _is_two_eighths(group):
            joined[-1].symbols.extend(group.symbols)
        else:
            joined.append(group)
        stretch = Fraction(*group.ratio) if group.ratio else Fraction(1)
        time += sum(symbol.value for symbol in group.symbols) / stretch
    return joined


def _is_two_eighths(group: Group) -> bool:
    notes = [symbol.value for symbol in group.symbols if symbol.note is not None]
    return not group.ratio and notes == [_EIGHTH, _EIGHTH]


def _tied_symbols(event: BarEvent, values: Sequence[Fraction]) -> Iterator[Symbol]:
    """A symbol for each value of an event. Those of a note are tied to each other."""
    is_note, last = event.note is not None, len(values) - 1
    for place, value in enumerate(values):
        is_continued, goes_on = place > 0 or event.is_continued, place < last or event.goes_on
        yield Symbol(value, event.note, is_note and is_continued, is_note and goes_on)


@lru_cache(maxsize=1024)
def _note_values(length: Fraction) -> tuple[Fraction, ...]:
    """The fewest values that add up to a length, longest first."""
    values: list[Fraction] = []
    while length and length not in VALUES:
        fitting = (value for value, (_, dots) in VALUES.items() if value < length and dots < 2)
        values.append(Fraction(4) if length > 7 else next(fitting, min(VALUES)))
        length = max(length - values[-1], Fraction(0))
    return (*values, length) if length else (*values,)


def _values_in_metre(event: BarEvent, metre: Metre) -> Iterator[tuple[Fraction, Fraction]]:
    """Note values that let the beats be seen: five eighths in 6/8 are three, tied to two.

    Yields the start of the beat in which each begins, and the value.
    """
    time, stop = event.time, event.end
    while time != stop:
        beat, next_beat = metre.beat_at(time)
        if stop <= next_beat or _may_cross_beats(time, stop - time, metre, event.note is None):
            until = stop
        elif time > beat:
            until = next_beat
        else:
            until = _whole_beats(time, stop, metre)
        yield from ((beat, value) for value in _note_values(until - time))
        time = until


def _may_cross_beats(time: Fraction, length: Fraction, metre: Metre, is_rest: bool) -> bool:
    """Whether one symbol will do for something that does not end in its own beat."""
    if not _needs_no_tuplet(time):  # an unfinished tuplet has shifted it, so the beats say nothing
        return True
    if length not in VALUES:
        return False
    if not metre.name:  # the beats are a guess, and the source had no tie
        return True
    beat, next_beat = metre.beat_at(time)
    if metre.is_simple:  # a syncopation starts halfway through a beat
        is_syncopation = time - beat == (next_beat - beat) / 2 and length <= 3 * (time - beat)
        return time == beat or (is_syncopation and not is_rest)
    return time == beat and metre.beat_at(time + length)[0] == time + length


def _whole_beats(time: Fraction, stop: Fraction, metre: Metre) -> Fraction:
    """The furthest beat up to ``stop`` that one symbol can reach from the beat at ``time``."""
    end = furthest = metre.beat_at(time)[1]
    while (end := metre.beat_at(end)[1]) <= min(stop, time + (4 if metre.is_simple else 6)):
        if end - time in VALUES:
            furthest = end
    return furthest


def _needs_no_tuplet(length: Fraction) -> bool:
    """Whether a time or a length can be written without a tuplet."""
    return length.denominator.bit_count() == 1


class _Tuplet(NamedTuple):
    """One way to write some events as a tuplet. Its cost says how hard it is to read."""

    cost: float
    events: list[BarEvent]  # the last may be cut short
    ratio: tuple[int, int]


def _with_tuplets(
    events: Sequence[BarEvent],
) -> Iterator[tuple[list[BarEvent], tuple[int, int] | None]]:
    """Each tuplet with its ratio, and each other event alone. A note that reaches out is cut."""
    waiting = deque(events)
    while waiting:
        if _needs_no_tuplet(waiting[0].length):
            yield [waiting.popleft()], None
            continue
        _, inside, ratio = min(_possible_tuplets(waiting), key=lambda tuplet: tuplet.cost)
        if inside[0].time > waiting[0].time:
            yield [waiting[0].split(inside[0].time)[0]], None
        yield inside, ratio
        last = [waiting.popleft() for _ in inside][-1]
        if last.end > inside[-1].end:
            waiting.appendleft(last.split(inside[-1].end)[1])


def _possible_tuplets(waiting: deque[BarEvent]) -> Iterator[_Tuplet]:
    """The ways to write the first event, whose length needs a tuplet."""
    first = waiting[0]
    for length in _TUPLET_LENGTHS:
        # It starts with this event, or in a long one that is tied into it.
        late = first.end - first.end % length
        starts = (
            {first.time, max(late, first.time)} if _needs_no_tuplet(first.time) else {first.time}
        )
        for start in starts:
            if not start < first.end < start + length:
                continue
            inside = [e for e in islice(waiting, _MAX_IN_TUPLET) if e.time < start + length]
            if inside[-1].end >= start + length:
                yield from _whole_tuplets(inside, start, length)
    # An upbeat, or a slip in the source, may leave one unfinished.
    count = odd_part(first.length.denominator)
    run = list(takewhile(lambda event: odd_part(event.length.denominator) == count, waiting))
    run = run[: count - 1]
    in_time_of = 2 ** (count.bit_length() - 1)  # the power of two below it: 3 in 2, or 7 in 4
    yield _Tuplet(3 + len(run), run, (count, in_time_of))


def _cost_of_values(values: Sequence[Fraction]) -> float:
    """How hard the values of one note are to read, by its ties and the dots of its first."""
    _, dots = VALUES[values[0]]
    return len(values) - 1 + 0.3 * dots


def _whole_tuplets(events: list[BarEvent], start: Fraction, length: Fraction) -> Iterator[_Tuplet]:
    """The tuplet that these events make from ``start`` for ``length`` qn, if they make one."""
    cost = 0.1 * bool(start % length)
    if events[0].time < start:
        events, cost = [events[0].split(start)[1], *events[1:]], cost + 0.5
    if events[-1].end > start + length:
        inside, outside = events[-1].split(start + length)
        # A tie out of a tuplet is usual, unless it leads into another one.
        if _needs_no_tuplet(outside.length):
            cost += 0.5
        else:  # it is worst to cut up a note that needs no tuplet itself
            cost += 4 if _needs_no_tuplet(events[-1].length) else 2.5
        events = [*events[:-1], inside]
    slots = math.lcm(*((event.length / length).denominator for event in events))
    count = odd_part(math.lcm(*(event.length.denominator for event in events)))
    if count == 1 or count != odd_part(slots) or count > 99:
        return
    # Of 5 in the time of 4, or of 3 where the beat is dotted.
    normal = odd_part(length.numerator)
    while 2 * normal < count:
        normal *= 2
    if normal < count:
        written = (_note_values(event.length * count / normal) for event in events)
        cost += sum(map(_cost_of_values, written))
        yield _Tuplet(cost + 0.6 * math.log2(slots / count), events, (count, normal))
