"""MTCFeatures JSON Lines, versions 1.0 and 1.1: one melody a line."""

import json
import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.records import record_of
from wavefolk_torch.melody import MAX_NOTES, MAX_QUARTER_NOTES, Melody, Sign, bar_length

_RECORD_NAMES = {"year": "date", "origin": "place"}
_NOT_IN_RECORD = ("id", "tunefamily", "tunefamily_full", "ann_bgcorpus")
_UNKNOWN_YEARS = (-1, 0)
_GRID = 6720  # parts of a quarter note, to which a bar line is rounded


def parse_record(line: str) -> tuple[Melody, bool]:
    """The melody on one line, and whether it is marked as related to MTC-ANN."""
    try:
        record = json.loads(line)
        return _melody(record), record.get("ann_bgcorpus") is False
    except DataError:
        raise
    except KeyError as error:
        raise DataError(f"not an MTCFeatures record: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise DataError(f"not an MTCFeatures record: {first_line(error)}") from None


def _melody(record: dict[str, Any]) -> Melody:
    features = record["features"]
    pitch = features["midipitch"]
    if not 0 < len(pitch) <= MAX_NOTES:
        raise DataError(f"it has {len(pitch):,} notes, and a melody has 1 to {MAX_NOTES:,}")
    counts, per_quarter = _common_ticks(features["duration_frac"])
    duration = counts / per_quarter
    onset = _onsets(features, duration)
    return Melody(
        record["id"],
        onset,
        duration,
        pitch,
        record.get("tunefamily"),
        phrase_end=features.get("phrase_end"),
        title=str(record.get("tunefamily_full") or ""),
        metre=next(filter(bar_length, features.get("timesignature") or ()), None),
        key=_key(features),
        spelling=_spelling(features),
        final_rest=_final_rest(features, duration),
        record=_record_fields(record),
        **_bars(features, onset, duration),
    )


def _record_fields(record: dict[str, Any]) -> dict[str, str]:
    """The tune's record, from all beside the features. A flag counts only when it is true."""
    return record_of(
        (_RECORD_NAMES.get(name, name), "yes" if value is True else str(value))
        for name, value in record.items()
        if name not in _NOT_IN_RECORD
        and isinstance(value, str | int | float)
        and value is not False
        and not (name == "year" and value in _UNKNOWN_YEARS)
    )


def _spelling(features: dict[str, Any]) -> str:
    """The names of the notes without octaves, such as ``Bb`` for the file's ``B-4``."""
    names = " ".join(map(str, features.get("pitch") or ()))
    return names.translate(str.maketrans("-", "b", "0123456789"))


def _final_rest(features: dict[str, Any], duration: NDArray[np.float64]) -> float:
    """The rest after the last note, in qn."""
    steps = features.get("IOI_frac") or []
    if len(steps) != len(duration) or steps[-1] is None:
        return 0.0
    rest = float(_fraction(steps[-1])) - float(duration[-1])
    return rest if 1e-6 < rest <= MAX_QUARTER_NOTES else 0.0


def _bars(
    features: dict[str, Any], onset: NDArray[np.float64], duration: NDArray[np.float64]
) -> dict[str, Any]:
    """Bar lines and changes of metre, from the beat on which each note stands.

    A melody in free metre has none, and neither has a file without these features.
    """
    metres, beats, shares = (
        features.get(name) or [] for name in ("timesignature", "beat", "beatfraction")
    )
    if not len(onset) == len(metres) == len(beats) == len(shares):
        return {}
    if not (all(map(bar_length, set(metres))) and all(beats) and all(shares)):
        return {}
    counts, per_beat = _common_ticks(shares)  # each note's length in beats
    if not counts.all():
        return {}
    into_bar = (np.array(beats, dtype=np.float64) - 1) * duration * per_beat / counts
    starts = np.rint((onset - into_bar) * _GRID) / _GRID
    if not (np.abs(starts) <= MAX_QUARTER_NOTES).all():
        return {}
    starts, first_notes = np.unique(starts, return_index=True)
    stops = [*starts[1:].tolist(), min(onset[-1] + duration[-1], MAX_QUARTER_NOTES) + 1e-3]
    lines, signs, metre = [], [], metres[0]
    for start, stop, note in zip(starts.tolist(), stops, first_notes.tolist(), strict=True):
        if metres[note] != metre:
            signs.append(Sign(start, "metre", metre := metres[note]))
        # A long note or rest may fill bars in which no note begins.
        length = max(bar_length(metre) or 0, 0.25)
        lines += [start + bar * length for bar in range(math.ceil((stop - start) / length - 1e-6))]
    return {"bar_lines": [time for time in lines if time > 0] or None, "signs": signs}


def _key(features: dict[str, Any]) -> str | None:
    tonic, mode = ((features.get(name) or [None])[0] for name in ("tonic", "mode"))
    return f"{tonic.replace('-', 'b')} {mode}" if tonic and mode else None


def _onsets(features: dict[str, Any], duration: NDArray[np.float64]) -> NDArray[np.float64]:
    """The onset of each note, in qn."""
    ticks = np.array(features.get("onsettick") or [0], dtype=np.float64)
    if "IOI_frac" not in features:
        # Version 1.0. The tick differs from song to song, and shows in any note without a rest.
        if "onsettick" not in features or len(ticks) != len(duration):
            raise DataError("it needs IOI_frac, or an onsettick for each note")
        return ticks / _ticks_per_quarter(ticks, duration[:-1])
    # Version 1.1. Its onsettick is wrong in some songs, so it only supplies the leading rest.
    counts, per_quarter = _common_ticks(features["IOI_frac"][: len(duration) - 1])
    lead = ticks[0] / _ticks_per_quarter(ticks[:2], counts[:1] / per_quarter) if ticks[0] else 0.0
    return (np.concatenate([[0], counts.cumsum()]) + lead * per_quarter) / per_quarter


def _ticks_per_quarter(ticks: NDArray[np.float64], quarters: NDArray[np.float64]) -> float:
    steps = np.diff(ticks)
    if (steps <= 0).any() or (quarters <= 0).any():
        raise DataError("onsets must increase and durations must be positive")
    return round(float((steps / quarters).min()), 9) if len(steps) else math.inf


def _common_ticks(texts: list[str]) -> tuple[NDArray[np.float64], int]:
    """Fractions as whole numbers over one denominator, so that their sums are exact."""
    fractions = {text: _fraction(text) for text in set(texts)}
    denominator = 1
    for fraction in fractions.values():
        denominator = min(math.lcm(denominator, fraction.denominator), 2**40)
    counts = {text: f.numerator * denominator / f.denominator for text, f in fractions.items()}
    return np.array([counts[text] for text in texts], dtype=np.float64), denominator


@lru_cache(maxsize=1024)
def _fraction(text: str) -> Fraction:
    if not isinstance(text, str | int | float) or "e" in str(text).lower():  # 1e999999 never ends
        raise DataError(f"{str(text)[:20]} is not a duration")
    return Fraction(text)
