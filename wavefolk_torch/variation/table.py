"""A row for each note, of one melody or of an aligned family, for pandas, R or a spreadsheet.

Times are in quarter notes (qn). What the source does not give, such as a metre or phrase marks,
is ``None`` and is not guessed. The tonic is the exception: without a key, it is the last note.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from wavefolk_torch.errors import missing_extra
from wavefolk_torch.io.score import SEMITONES
from wavefolk_torch.io.writing.bars import Metre, bars_of
from wavefolk_torch.io.writing.rounding import written_times
from wavefolk_torch.io.writing.spelling import Key, names_of
from wavefolk_torch.melody import Melody, bar_length

if TYPE_CHECKING:
    import pandas as pd

    from wavefolk_torch.variation.alignment import FamilyAlignment

__all__ = ["melody_rows", "note_rows"]

DEGREES = ("1", "b2", "2", "b3", "3", "4", "#4", "5", "b6", "6", "b7", "7")  # by semitones

_Row = dict[str, Any]


def note_rows(alignment: FamilyAlignment) -> list[_Row]:
    """Give a row for each note of each melody, with the fields of ``melody_rows`` and five more.

    They are the note's ``column``, counted from 0 as in ``alignment.columns``, its
    ``common_pitch`` in the common key, the column's ``stability``, the melody's ``family``, and
    whether the melody is a ``misfit``. Degrees count from one tonic for the whole family, so notes
    that agree have the same degree.
    """
    tonic, stability = family_tonic(alignment), alignment.stability.tolist()
    shifts = alignment.transpositions.tolist()
    rows = []
    for melody, columns, shift in zip(alignment.melodies, alignment.columns, shifts, strict=True):
        of_melody = {"family": melody.family, "misfit": melody.id in alignment.misfits}
        for row, column in zip(melody_rows(melody, tonic - shift), columns.tolist(), strict=True):
            leading = {"tune": melody.id, "note": row["note"], "column": column}
            aligned = {"common_pitch": row["pitch"] + shift, "stability": stability[column]}
            rows.append(leading | row | aligned | of_melody)
    return rows


def melody_rows(melody: Melody, tonic: int | None = None) -> list[_Row]:
    """Give a row for each note. ``tonic`` is a pitch in any octave, by default the melody's own.

    The fields are ``tune``, ``note`` (from 1), ``onset``, ``pitch`` (MIDI), ``name``, ``degree``,
    ``length``, ``beat`` (from 1 in each bar), ``beat_strength`` (1 on the first beat, and half as
    much at each finer level), ``phrase`` (from 1) and ``place_in_phrase`` (from 0 for its first
    note to 1 for its last).

    Examples:
        >>> waltz = Melody("waltz", range(4), [1] * 4, [62, 67, 70, 67], metre="3/4", upbeat=1)
        >>> [(row["degree"], row["beat_strength"]) for row in melody_rows(waltz)]
        [('5', 0.5), ('1', 1.0), ('b3', 0.5), ('1', 0.5)]
    """
    above_tonic = (melody.pitch - (tonic_of(melody) if tonic is None else tonic)) % 12
    beats, strengths = zip(*_beats_and_strengths(melody), strict=True)
    phrases, places = zip(*_phrases_and_places(melody), strict=True)
    fields: dict[str, Sequence[Any]] = {
        "tune": [melody.id] * len(melody),
        "note": range(1, len(melody) + 1),
        "onset": melody.onset.tolist(),
        "pitch": melody.pitch.tolist(),
        "name": [str(name) for name in names_of(melody)],
        "degree": [DEGREES[semitones] for semitones in above_tonic],
        "length": melody.duration.tolist(),
        "beat": beats,
        "beat_strength": strengths,
        "phrase": phrases,
        "place_in_phrase": places,
    }
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]


def as_frame(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Put rows into a pandas data frame."""
    if not find_spec("pandas"):
        raise missing_extra("to_frame", "notebook")
    import pandas as pd

    return pd.DataFrame(rows)


def tonic_of(melody: Melody) -> int:
    """Give the pitch class of the tonic of the melody's key, or else that of its last note."""
    if not (key := Key.named(melody.key)):
        return int(melody.pitch[-1] % 12)
    letter = key.tonic[0]
    return (SEMITONES[letter] + key.alteration(letter)) % 12


def family_tonic(alignment: FamilyAlignment) -> int:
    """Give the pitch class, in the common key, that most of the melodies have for their tonic."""
    own_tonics = np.array([tonic_of(melody) for melody in alignment.melodies])
    tonics = (own_tonics + alignment.transpositions) % 12
    fits = [melody.id not in alignment.misfits for melody in alignment.melodies]
    votes = np.bincount(tonics, alignment.weights * fits, minlength=12)
    votes[tonic_of(alignment.consensus)] += 1e-9  # it settles a tie, in whatever key
    return int(votes.argmax())


def _phrases_and_places(melody: Melody) -> list[tuple[int | None, float | None]]:
    """Give the number of each note's phrase, and the note's place in it, from 0 to 1."""
    if melody.phrase_end is None or not melody.phrase_end.any():
        return [(None, None)] * len(melody)
    later_starts = np.flatnonzero(melody.phrase_end[:-1]) + 1
    lengths = np.diff([0, *later_starts, len(melody)]).tolist()
    return [
        (phrase, note / (length - 1) if length > 1 else 1.0)
        for phrase, length in enumerate(lengths, 1)
        for note in range(length)
    ]


def _beats_and_strengths(melody: Melody) -> list[tuple[float | None, float | None]]:
    """Place each note in its bar as the staff does, with upbeats and changes of metre."""
    if melody.bar_lines is None and melody.upbeat is not None and (bar := bar_length(melody.metre)):
        end = melody.onset[-1] + melody.duration[-1]
        melody = melody.replace(bar_lines=np.arange(melody.onset[0] + melody.upbeat, end, bar))
    return [
        _beat_and_strength(bar.metre, event.time) if bar.metre.name else (None, None)
        for bar in bars_of(melody, written_times(melody))
        for event in bar.events
        if event.note is not None and not event.is_continued
    ]


@lru_cache(maxsize=4096)
def _beat_and_strength(metre: Metre, time: Fraction) -> tuple[float, float]:
    """Give the beat at a time in the bar, such as 2.5, and its strength."""
    count, unit = map(int, metre.name.split("/"))
    # A staff beams 2/2 by the quarter note and 3/8 by the bar, but those are not their beats.
    is_counted_by_unit = unit < 4 or len(metre.beats) == 1
    beats = (Fraction(4, unit),) * count if is_counted_by_unit else metre.beats
    number, into_beat = 0, time % metre.length
    while into_beat >= beats[number]:
        number, into_beat = number + 1, into_beat - beats[number]
    share = into_beat / beats[number]

    # The levels are the bar (0), its halves if it has any, its beats, and their divisions.
    has_halves = len(beats) > 2 and len(beats) % 2 == 0
    beat_level = 2 if has_halves else 1
    if share:
        is_dotted = beats[number].numerator % 3 == 0  # such a beat divides into three first
        parts = math.lcm(share.denominator, 3 if is_dotted else 1)
        level = beat_level + _divisions(parts)
    elif number == 0:
        level = 0
    else:
        level = 1 if 2 * number == len(beats) else beat_level
    return float(1 + number + share), 0.5**level


def _divisions(parts: int) -> int:
    """Count how often a beat must be divided to have so many parts: twice for 4 or 6."""
    factor = next((n for n in range(2, parts + 1) if parts % n == 0), None)
    return 1 + _divisions(parts // factor) if factor else 0
