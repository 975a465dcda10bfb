"""The times of a melody as a musician would write them.

Notation is kept as it is. MIDI that follows its clock is rounded beat by beat, and free playing
step by step.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.melody import Melody, inter_onsets

NoteSpan = tuple[Fraction, Fraction]  # a note's start and end, in qn
Timing = Literal["written", "sequenced", "played", "free"]
_Floats = NDArray[np.float64]

# Into how many parts a quarter note may be divided, each with a cost for being unusual.
_DIVISIONS = {1: 0, 2: 0.5, 4: 1.5, 3: 2.5, 8: 4, 6: 5, 16: 7, 12: 8, 5: 9, 7: 11, 32: 14, 24: 16}
_PLAYED_DIVISIONS = {1: 0, 2: 0.5, 4: 1.5, 3: 3, 6: 7, 8: 8, 16: 16}
_MOST_IN_TUPLET = 23
_SEQUENCER_ERROR = 0.0105  # qn: how far a sequencer misses, which is one tick in 96
_HUMAN_ERROR = 0.04  # qn
# The places in a beat where most notes start, each with a handicap in qn.
_PLACES = {0: 0, 1: 0, 1 / 2: 0.01, 1 / 4: 0.02, 3 / 4: 0.02, 1 / 3: 0.02, 2 / 3: 0.02}

_SIXTEENTH, _EIGHTH = Fraction(1, 4), Fraction(1, 2)
# The steps of free playing in sixteenths, each with a cost for being unusual.
_FREE_STEPS = {1: 0.03, 2: 0, 3: 0.04, 4: 0, 6: 0.02, 8: 0.01, 12: 0.02, 16: 0.02}
_TEMPO_CHANGE = 0.015  # the cost of a change by 2.5% from one note to the next


class WrittenTimes(NamedTuple):
    """The start and end of each note as exact fractions in qn, and how they were found."""

    spans: list[NoteSpan]  # one for each note; they do not overlap
    end: Fraction  # after the final rest
    timing: Timing
    stretch: float = 1.0  # written quarter notes for each of the melody's, which free time changes


def written_times(melody: Melody) -> WrittenTimes:
    """The times at which a melody's notes are written, rounded as its timing calls for."""
    timing, offset = _timing_and_offset(melody)
    stretch = 1.0
    if timing == "written":
        spans = _exact_spans(melody)
    elif timing == "free":
        spans = in_simple_values(melody)
        stretch = float(spans[-1][0] / (melody.onset[-1] - melody.onset[0]))
    else:
        spans = _spans_on_a_grid(melody, offset, is_sequenced=timing == "sequenced")
    rest = as_fraction(melody.final_rest) or Fraction(round(4 * melody.final_rest), 4)
    return WrittenTimes(spans, spans[-1][1] + rest, timing, stretch)


def timing_of(melody: Melody) -> Timing:
    """How exact a melody's times are.

    They are ``written`` if they are note values, ``sequenced`` if they miss those by a tick,
    ``played`` if they follow the clock loosely, and ``free`` if they do not follow it.
    """
    return _timing_and_offset(melody)[0]


def odd_part(number: int) -> int:
    """A number without its factors of two. For a length of 1/12 it gives the tuplet, 3."""
    return number // (number & -number)


@lru_cache(maxsize=65536)
def as_fraction(time: float) -> Fraction | None:
    """The fraction that a time or a length in qn stands for, if note values can add up to it."""
    fraction = Fraction(time).limit_denominator(6720)
    is_exact = abs(time - fraction) < 1e-6 and odd_part(fraction.denominator) <= _MOST_IN_TUPLET
    return fraction if is_exact else None


@lru_cache(maxsize=4096)
def _is_note_value(length: float) -> bool:
    """Whether a musician could have written a length, perhaps with a tie or in a tuplet."""
    if not (fraction := as_fraction(length)):
        return False
    count, parts = fraction.numerator, fraction.denominator
    odd = odd_part(parts)
    return parts <= 64 * odd and (count <= 8 or parts <= 9 or parts in (12, 16))


def _timing_and_offset(melody: Melody) -> tuple[Timing, float]:
    """A melody's timing, and by how many qn its beats lie after those of its clock."""
    if _is_written(melody):
        return "written", 0.0
    is_notation = bool(melody.spelling) or any(sign.kind == "repeat" for sign in melody.signs)
    offset = 0.0 if is_notation else _beat_offset(melody.onset)
    onset = melody.onset - offset
    misses = np.min([_distance_to_grid(onset, parts) for parts in (8, 6, 5)], axis=0)
    if is_notation or np.mean(misses <= _SEQUENCER_ERROR) >= 0.9:
        return "sequenced", offset
    # A few notes fit some grid by chance, so they must fit it closely.
    misses = np.minimum(_distance_to_grid(onset, 4), _distance_to_grid(onset, 3))
    is_loose = 4 <= len(melody) < 24 and misses.mean() > 0.025
    return ("free", 0.0) if melody.is_in_free_time or is_loose else ("played", offset)


def _is_written(melody: Melody) -> bool:
    steps = inter_onsets(melody)
    lengths = np.minimum(melody.duration, steps)
    if not all(map(_is_note_value, {*steps.round(7).tolist(), *lengths.round(7).tolist()})):
        return False
    if None in map(as_fraction, [*melody.onset.tolist(), *(melody.onset + lengths).tolist()]):
        return False
    # A sequencer ends every note a little early, and a writer seldom does.
    gaps = steps - lengths
    is_cut_short = (gaps > 1e-6) & (3 * gaps < steps) & (gaps < 0.5)
    return bool(melody.spelling) or is_cut_short.sum() <= len(melody) / 4


def _exact_spans(melody: Melody) -> list[NoteSpan]:
    ends = melody.onset + np.minimum(melody.duration, inter_onsets(melody))
    return [
        (as_fraction(start) or Fraction(0), as_fraction(end) or Fraction(0))
        for start, end in zip(melody.onset.tolist(), ends.tolist(), strict=True)
    ]


def _distance_to_grid(times: _Floats, parts: int) -> _Floats:
    """How far in qn each time is from a grid with so many parts in a quarter note."""
    return np.abs(times - np.rint(times * parts) / parts)


def _beat_offset(onset: _Floats) -> float:
    """The shift in qn of the grid that the notes fit, or 0 unless it is clearly better."""
    offsets = np.arange(-60, 60) / 120
    sample = onset[:: 1 + len(onset) // 200]
    places, handicaps = np.array([*_PLACES.items()]).T
    misses = np.abs((sample - offsets[:, None])[..., None] % 1 - places)  # [offsets, notes, places]
    costs = (misses + handicaps).min(-1).mean(-1)  # [offsets]
    best = costs.argmin()
    mean_miss = misses.min(-1).mean(-1)
    if mean_miss[offsets == 0] - mean_miss[best] < _SEQUENCER_ERROR:
        return 0.0
    offset = float(offsets[best])
    return offset if onset[0] - offset > -0.1 else offset - 1  # no note may start before 0


def _spans_on_a_grid(melody: Melody, offset: float, is_sequenced: bool) -> list[NoteSpan]:
    """Round the onsets beat by beat, then let each note reach the next or end in a rest."""
    onset = np.maximum(melody.onset - offset, 0).tolist()
    starts: list[Fraction] = []
    divisions: dict[int, int] = {}  # of each beat in which a note starts
    for beat, group in groupby(range(len(onset)), lambda note: int(onset[note] + _SEQUENCER_ERROR)):
        notes = list(group)
        following = onset[notes[-1] + 1] if notes[-1] + 1 < len(onset) else math.inf
        divisions[beat], points = _divide_beat(
            [onset[note] - beat for note in notes],
            taken=starts[-1] - beat if starts else Fraction(-1),
            is_next_beat_free=following > beat + 1.125,
            is_sequenced=is_sequenced,
        )
        starts += [beat + Fraction(point, divisions[beat]) for point in points]

    steps = inter_onsets(melody)
    gaps = np.maximum(steps - melody.duration, 0)
    # Where most notes end early, that is the player's touch, and only a long gap is a rest.
    is_detached = not is_sequenced or bool(np.mean(gaps > 2 * _SEQUENCER_ERROR) > 1 / 3)
    shortest_rest = np.maximum(0.6, np.minimum(steps / 4, 0.9)) if is_detached else 0.1
    has_rest = (gaps >= shortest_rest).tolist()
    spans = []
    for note, (start, after) in enumerate(zip(starts, [*starts[1:], None], strict=True)):
        if after is not None and not has_rest[note]:
            spans.append((start, after))
            continue
        end = _rounded_end(start, onset[note] + melody.duration[note], divisions, is_detached)
        spans.append((start, min(end, after or end)))
    return spans


def _divide_beat(
    times: Sequence[float], taken: Fraction, is_next_beat_free: bool, is_sequenced: bool
) -> tuple[int, list[int]]:
    """The plainest division of a beat that fits the onsets in it, and their points on it.

    ``times`` count from the beat, and so does ``taken``, where the note before them starts.
    """

    def points_on(parts: int) -> list[int]:
        points = [math.floor(taken * parts)]
        for time in times:
            points.append(max(round(time * parts), points[-1] + 1, 0))
        return points[1:]

    def cost(parts: int) -> float:
        points = points_on(parts)
        last_free_point = parts if is_next_beat_free else parts - 1
        if points[-1] > last_free_point:
            return math.inf
        misses = [abs(time - point / parts) for time, point in zip(times, points, strict=True)]
        return choices[parts] + sum(_cost_of_miss(miss, is_sequenced) for miss in misses)

    choices = _DIVISIONS if is_sequenced else _PLAYED_DIVISIONS
    best = min(choices, key=cost)
    best = best if cost(best) < math.inf else 32  # a crowd of notes spills into the next beat
    return best, points_on(best)


def _cost_of_miss(miss: float, is_sequenced: bool) -> float:
    """The cost of an onset that misses its grid point by so many qn.

    Even a sequenced file has the odd loose note, which is no reason for a rare tuplet.
    """
    as_played = (miss / _HUMAN_ERROR) ** 2
    return (
        min((2 * miss / _SEQUENCER_ERROR) ** 2 / 2, 6 + as_played)
        if is_sequenced
        else as_played / 2
    )


def _rounded_end(
    start: Fraction, end: float, divisions: dict[int, int], is_detached: bool
) -> Fraction:
    """A note's end on the grid of its beat, so that a rest never makes a tuplet of its own."""
    parts = max(divisions.get(int(end), 1), 2)
    if is_detached:
        end += 0.1
    else:  # a finer value counts if it is met exactly, which a long note may do by chance
        finer = (4, 8, 3) if end - start < 1 else (4,)
        parts = next(
            (n for n in (parts, *finer) if abs(end - round(end * n) / n) <= _SEQUENCER_ERROR), parts
        )
    return Fraction(max(round(end * parts), math.floor(start * parts) + 1), parts)


def in_simple_values(melody: Melody) -> list[NoteSpan]:
    """Simple note values for free playing, whose tempo may drift.

    The usual note becomes about an eighth.
    """
    steps = inter_onsets(melody)
    log_steps = np.log(steps / np.median(steps) * 2)  # of sixteenths, at a first guess of the tempo
    values, rarity = np.array([*_FREE_STEPS.items()]).T
    tempos = np.linspace(-0.5, 0.5, 41)
    # [tempos, notes, values]. A long pause says nothing of the tempo, hence the cap.
    costs = ((log_steps + tempos[:, None])[..., None] - np.log(values)) ** 2 + rarity
    tempo = _steady_path(np.minimum(costs.min(-1), 0.1) + 0.01 * tempos[:, None] ** 2)
    costs_at_tempo = costs[tempo, np.arange(len(steps))]  # [notes, values]
    chosen = values[costs_at_tempo.argmin(-1)]

    sounding = np.minimum(melody.duration / steps, 1).tolist()
    starts = [_SIXTEENTH * int(count) for count in [0, *chosen.cumsum().tolist()]]
    spans = []
    for (start, after), share in zip(pairwise(starts), sounding, strict=True):
        eighths = max(math.ceil(share * (after - start) / _EIGHTH - 0.25), 1)
        has_rest = share < 0.6 and after - start > 1
        spans.append((start, min(start + eighths * _EIGHTH, after) if has_rest else after))
    return spans


def _steady_path(costs: _Floats) -> NDArray[np.int64]:
    """The cheapest tempo at each note, if a change of tempo costs too (Viterbi).

    ``costs`` is ``[tempos, notes]``.
    """
    tempos = np.arange(len(costs))
    changes = _TEMPO_CHANGE * (tempos[:, None] - tempos) ** 2  # [to, from]
    total, came_from = costs[:, 0], []
    for column in costs.T[1:]:
        ways = total + changes
        came_from.append(ways.argmin(1))
        total = ways.min(1) + column
    path = [total.argmin()]
    for earlier in reversed(came_from):
        path.append(earlier[path[-1]])
    return np.array(path[::-1])
