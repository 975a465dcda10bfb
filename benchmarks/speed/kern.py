"""Writes the melodies of an MTCFeatures file as **kern, laid out like the Meertens Institute's.

Those files have no metre, key or words, so the metre is the one that ties the fewest notes, and the
words are made up. What matters is that a reader has as much to do as in a real file.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from itertools import accumulate, cycle
from math import lcm
from typing import Any

Song = dict[str, Any]  # one line of an MTCFeatures file

_BARS = {"4/4": 4, "3/4": 3}  # in quarter notes
_NAMES = ["c", "c#", "d", "e-", "e", "f", "f#", "g", "g#", "a", "b-", "b"]
_SYLLABLES = ["Er", "was", "een", "meis-", "-je", "van", "zes-", "-tien", ".", "ja-", "-ren,"]
_HEADER = """\
!! Written for wavefolk's benchmark from the notes of an MTCFeatures file
!! The metre, the key signature and the words are not those of the source
!! The melody remains under the licence of the collection that it is from
!! Identifier: {id}
!! Kind of source: {kind}
!!!OTL: {title}
!!!ODT: {year}"""
_OPENING = [("**kern", "**text"), ("*staff1", "*staff1"), ("*clefG2", "*"), ("*k[]", "*")]


def as_kern(song: Song) -> str:
    """The text of the file. A song has a spine of words, and an instrumental tune has none."""
    spines = 1 if song.get("type") == "instrumental" else 2
    header = _HEADER.format(
        id=song["id"],
        kind=song.get("type", "unknown"),
        title=song.get("tunefamily_full") or song["id"],
        year=song.get("year", ""),
    )
    rows = [*_OPENING, *_music(song["features"]), ("==|!", "==|!"), ("*-", "*-")]
    return "\n".join([header, *("\t".join(row[:spines]) for row in rows), "!! The end", ""])


def _music(features: dict[str, list[Any]]) -> Iterator[tuple[str, ...]]:
    """The rows from the metre to the last note. Times are in ticks, to keep them whole."""
    durations = [_fraction(text) for text in features["duration_frac"]]
    steps = [_fraction(text) for text in features["IOI_frac"][:-1]] + durations[-1:]
    quarter = lcm(*{length.denominator for length in (*durations, *steps)})
    ticks = [step.numerator * quarter // step.denominator for step in steps]
    metre, time = _best_metre(set(accumulate(ticks, initial=0)), quarter)
    bar = _BARS[metre] * quarter
    yield f"*M{metre}", "*"

    ends = features.get("phrase_end") or [False] * len(steps)
    words, opens = cycle(_SYLLABLES), any(ends)
    for pitch, duration, step, closes in zip(
        features["midipitch"], durations, ticks, ends, strict=True
    ):
        if opens:
            yield (f"!! phrase from bar {time // bar + 1}",)
        sounding = min(duration.numerator * quarter // duration.denominator, step)
        for name, length in ((_name(pitch), sounding), ("r", step - sounding)):
            start, end = time, time + length
            while time < end:
                if time % bar == 0:
                    yield (f"={time // bar + 1}",) * 2
                until = min(end, time - time % bar + bar)
                token, word = _length(until - time, quarter) + name, "."
                if name != "r":
                    token = _marked(token, time == start, until == end, opens, closes)
                    word = next(words) if time == start else "."
                yield token, word
                time = until
        opens = closes


def _best_metre(onsets: set[int], quarter: int) -> tuple[str, int]:
    """The metre, and the first note's place in its bar, under which most bars start with a note."""

    def share(choice: tuple[str, int]) -> float:
        bar = _BARS[choice[0]] * quarter
        lines = range(-choice[1] % bar, max(onsets) + bar, bar)
        return len(onsets.intersection(lines)) / len(lines)

    places = [
        (metre, place)
        for metre, beats in _BARS.items()
        for place in range(0, beats * quarter, max(quarter // 2, 1))
    ]
    return max(places, key=share)


def _marked(note: str, is_first: bool, is_last: bool, opens: bool, closes: bool) -> str:
    """One of the tied parts of a note, with the signs of its tie and its phrase."""
    if is_first:
        note = "{" * opens + "[" * (not is_last) + note
    else:
        note += "]" if is_last else "_"
    return note + "}" * (closes and is_last)


_fraction = cache(Fraction)


@cache
def _name(pitch: int) -> str:
    octave, name = pitch // 12 - 1, _NAMES[pitch % 12]
    letters = name[0] * (octave - 3) if octave > 3 else name[0].upper() * (4 - octave)
    return letters + name[1:]


@cache
def _length(ticks: int, quarter: int) -> str:
    """How many such notes make a whole note: ``4``, ``8.``, or as a ratio ``8%5``."""
    per_whole = Fraction(4 * quarter, ticks)
    for dots, longer in (("", Fraction(1)), (".", Fraction(3, 2)), ("..", Fraction(7, 4))):
        if (plain := per_whole * longer).denominator == 1:
            return f"{plain}{dots}"
    return f"{per_whole.numerator}%{per_whole.denominator}"
