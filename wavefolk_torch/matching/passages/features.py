"""What ``passages`` knows of each note: features that a fragment shares with its whole tune.

Most are those of ``matching.features``, and the rest look only a few notes to either side. A query
first loses the repeats that it plays out, which would only blur its metre and outline.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.matching.features import note_features
from wavefolk_torch.melody import Melody, inter_onsets
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, count_by, count_up, take

# Made of sums of whole semitones, which are the same in any order.
_OF_WHOLE_NUMBERS = (
    *("step_in", "step_out", "direction_in", "direction_out", "step_before", "step_after"),
    *("above_2", "above_4", "above_10", "fall_3", "fall_6"),
)
# Counted in notes, so that they mean the same with and without rhythm. ``features_of`` relies on
# ``_OF_WHOLE_NUMBERS`` coming first, here and in ``LOCAL_FEATURES``.
PITCH_FEATURES = (*_OF_WHOLE_NUMBERS, "pitch", "fifths_cos", "fifths_sin", "from_start", "from_end")
RHYTHM_FEATURES = (
    *("haar_2", "haar_4", "haar_8", "haar_16", "accent_2", "accent_4", "accent_8"),
    *("beat_cos_2", "beat_cos_4", "beat_cos_8", "beat_sin_4", "rest", "boundary"),
    *("longer_in", "longer_out", "length"),
)
LOCAL_FEATURES = (*PITCH_FEATURES, *RHYTHM_FEATURES)
STEPS = 24  # features are stored as int8, with this many steps in one unit

_SHORTEST_REPEAT = 12  # notes; a shorter repeat is a part of the tune's shape


@dataclass(frozen=True)
class LocalFeatures:
    """The notes of some melodies, end to end, with their features."""

    rows: Ragged  # [notes, LOCAL_FEATURES], int8, one row for each melody
    pitch: Tensor  # [notes], uint8
    has_rhythm: Tensor  # [melodies]
    variety: Tensor  # [melodies]: the length without repeats, as distinct runs of five pitches

    def __len__(self) -> int:
        return len(self.rows)

    def to(self, device: torch.device) -> "LocalFeatures":
        return self.of_tensors([tensor.to(device) for tensor in self.tensors()])

    def select(self, melodies: Tensor) -> "LocalFeatures":
        pitch = self.rows.like(self.pitch).select(melodies).values
        return LocalFeatures(
            self.rows.select(melodies), pitch, self.has_rhythm[melodies], self.variety[melodies]
        )

    def tensors(self) -> list[Tensor]:
        return [self.rows.values, self.rows.lengths, self.pitch, self.has_rhythm, self.variety]

    @classmethod
    def of_tensors(cls, tensors: Sequence[Tensor]) -> "LocalFeatures":
        values, lengths, *rest = tensors
        return cls(Ragged(values, lengths), *rest)


def features_of(melodies: Sequence[Melody], notes: Notes) -> LocalFeatures:
    """Describe the ``melodies``, which ``notes`` holds in packed form."""
    by_name = note_features(notes, LOCAL_FEATURES)
    by_name |= _local_pitch(notes) | _local_rhythm(notes, log_ioi=by_name["ioi"])
    values = torch.stack([by_name[name] for name in LOCAL_FEATURES], dim=1).mul_(STEPS)
    # Many values lie halfway between two steps, where the order of a sum would decide by its last
    # bits. Without those bits, such a tie goes to the even step on any device. Nine decimals take
    # float64, which ``Notes`` are. The first columns, ``_OF_WHOLE_NUMBERS``, are exact already.
    values[:, len(_OF_WHOLE_NUMBERS) :].round_(decimals=9)
    rhythm = torch.tensor([has_rhythm(melody) for melody in melodies], device=notes.counts.device)
    return LocalFeatures(
        rows=notes.rows.like(values.round_().clamp_(-127, 127).char()),
        pitch=notes.pitch.byte(),
        has_rhythm=rhythm,
        variety=_variety(notes),
    )


def has_rhythm(melody: Melody) -> bool:
    """Tell whether the notes differ in length, which those of chant or of typed names do not."""
    steps = melody.onset[1:] - melody.onset[:-1]
    return len(steps) > 0 and bool((longest := steps.max()) - steps.min() > 0.02 * longest)


def _variety(notes: Notes) -> Tensor:
    """Count the distinct runs of five pitches in each melody."""
    key = notes.rows.row  # the melody, and then seven bits for each pitch
    for back in range(5):
        key = key * 128 + notes.pitch.long().roll(back) * (notes.rows.position >= back)
    return count_by(key.unique() >> (5 * 7), len(notes.counts)).float()


def _local_pitch(notes: Notes) -> dict[str, Tensor]:
    pitch, place = notes.pitch, notes.rows.position
    to_end = notes.per_note(notes.counts) - 1 - place
    step = notes.step / 4
    mean = _moving_mean(notes.rows)
    return {
        "step_before": step.roll(1).masked_fill(notes.is_first, 0),
        "step_after": step.roll(-2).masked_fill(to_end < 2, 0),
        **{f"above_{n}": (pitch - mean(-n, n)) / 4 for n in (2, 4, 10)},
        **{f"fall_{n}": (mean(-n, 0) - mean(0, n)) / 4 for n in (3, 6)},
        "from_start": 2 * torch.exp(-place.double() / 6),
        "from_end": 2 * torch.exp(-to_end.double() / 6),
    }


def _local_rhythm(notes: Notes, log_ioi: Tensor) -> dict[str, Tensor]:
    longer = (log_ioi - log_ioi.roll(1)).masked_fill(notes.is_first, 0).clamp(-2, 2)
    mean = _moving_mean(notes.rows.like(log_ioi))
    return {"longer_in": longer, "longer_out": longer.roll(-1), "length": log_ioi - mean(-8, 8)}


def _moving_mean(rows: Ragged) -> Callable[[int, int], Tensor]:
    """Make a function for the mean from ``first`` to ``last`` places on, within each row."""
    through = rows.cumsum()
    before, here = through - rows.values, count_up(rows.values)
    row_start = take(rows.starts, rows.row)
    row_end = row_start + take(rows.lengths, rows.row) - 1

    def mean(first: int, last: int) -> Tensor:
        low, high = (here + first).maximum(row_start), (here + last).minimum(row_end)
        return (take(through, high) - take(before, low)) / (high - low + 1)

    return mean


def has_repeats(melody: Melody) -> bool:
    """Tell whether a melody plays out a repeat."""
    return len(without_repeats(melody)[0]) < len(melody)


def without_repeats(melody: Melody) -> tuple[Melody, NDArray[np.int64]]:
    """Take each stretch of pitches that follows itself only once, and list the notes kept."""
    kept, pitch = np.arange(len(melody)), melody.pitch.astype(np.uint8)
    text = pitch.tobytes()
    windows = range(len(text) - _SHORTEST_REPEAT + 1)
    if len({text[start : start + _SHORTEST_REPEAT] for start in windows}) == len(windows):
        return melody, kept
    for length in range(len(melody) // 2, _SHORTEST_REPEAT - 1, -1):
        while _may_repeat(text, length):
            recurs = pitch[length:] == pitch[:-length]
            first = recurs.tobytes().find(b"\1" * length)  # the first run of so many true values
            if first < 0:
                break
            repeat = slice(first, first + length)
            kept, pitch = np.delete(kept, repeat), np.delete(pitch, repeat)
            text = pitch.tobytes()
    if len(kept) == len(melody):
        return melody, kept
    steps = inter_onsets(melody)[kept]
    return Melody(melody.id, steps.cumsum() - steps, melody.duration[kept], pitch), kept


def _may_repeat(text: bytes, length: int) -> bool:
    """Rule most lengths out quickly: a repeat holds a whole block of half its length."""
    half = length // 2
    starts = range(0, len(text) - length - half + 1, half)
    return 2 * length <= len(text) and any(
        text[start] == text[start + length]
        and text.startswith(text[start : start + half], start + length)
        for start in starts
    )
