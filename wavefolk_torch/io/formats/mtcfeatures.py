"""MTCFeatures JSON Lines, versions 1.0 and 1.1: one melody a line."""

import json
import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.melody import MAX_NOTES, Melody, bar_length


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
    return Melody(
        record["id"],
        _onsets(features, duration),
        duration,
        pitch,
        record.get("tunefamily"),
        phrase_end=features.get("phrase_end"),
        title=str(record.get("tunefamily_full") or ""),
        metre=next(filter(bar_length, features.get("timesignature") or ()), None),
        key=_key(features),
    )


def _key(features: dict[str, Any]) -> str | None:
    tonic, mode = ((features.get(name) or [None])[0] for name in ("tonic", "mode"))
    return f"{tonic.replace('-', 'b')} {mode}" if tonic and mode else None


def _onsets(features: dict[str, Any], duration: NDArray[np.float64]) -> NDArray[np.float64]:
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
