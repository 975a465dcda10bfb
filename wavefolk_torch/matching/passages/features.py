"""What ``passages`` knows of each note: features that a fragment shares with its whole tune."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.matching.features import note_features
from wavefolk_torch.melody import Melody, inter_onsets
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, count_by, count_up, take

# Counted in notes, so that they mean the same with and without rhythm.
PITCH_FEATURES = (
    *("step_in", "step_out", "direction_in", "direction_out", "step_before", "step_after"),
    *("above_2", "above_4", "above_10", "fall_3", "fall_6"),
    *("pitch", "fifths_cos", "fifths_sin", "from_start", "from_end"),
)
RHYTHM_FEATURES = (
    *("haar_2", "haar_4", "haar_8", "haar_16", "accent_2", "accent_4", "accent_8"),
    *("beat_cos_2", "beat_cos_4", "beat_cos_8", "beat_sin_4", "rest", "boundary"),
    *("longer_in", "longer_out", "length"),
)
LOCAL_FEATURES = (*PITCH_FEATURES, *RHYTHM_FEATURES)
STEPS = 24  # of int8, in one unit of a feature


@dataclass(frozen=True)
class LocalFeatures:
    """Of some melodies, end to end."""

    values: Ragged  # [notes, LOCAL_FEATURES], int8
    pitch: Tensor  # [notes], uint8
    has_rhythm: Tensor  # [melodies]
    variety: Tensor  # [melodies]: the length without repeats, as distinct runs of five pitches

    def __len__(self) -> int:
        return len(self.values)

    def to(self, device: torch.device) -> "LocalFeatures":
        return self.of_tensors([tensor.to(device) for tensor in self.tensors()])

    def select(self, melodies: Tensor) -> "LocalFeatures":
        pitch = self.values.like(self.pitch).select(melodies).values
        return LocalFeatures(
            self.values.select(melodies), pitch, self.has_rhythm[melodies], self.variety[melodies]
        )

    def tensors(self) -> list[Tensor]:
        return [self.values.values, self.values.lengths, self.pitch, self.has_rhythm, self.variety]

    @classmethod
    def of_tensors(cls, tensors: Sequence[Tensor]) -> "LocalFeatures":
        values, lengths, *rest = tensors
        return cls(Ragged(values, lengths), *rest)


def has_rhythm(melody: Melody) -> bool:
    """False if all notes are equally long, as in chant or in typed note names."""
    steps = np.diff(melody.onset)
    return len(steps) > 0 and float(np.ptp(steps)) > 0.02 * float(steps.max())


def features_of(melodies: Sequence[Melody], notes: Notes) -> LocalFeatures:
    found = note_features(notes)
    found |= _local_pitch(notes) | _local_rhythm(notes.rows.like(found["ioi"]), notes)
    values = torch.stack([found[name] for name in LOCAL_FEATURES], dim=1).mul_(STEPS).round_()
    rhythm = torch.tensor([has_rhythm(melody) for melody in melodies], device=notes.counts.device)
    return LocalFeatures(
        notes.rows.like(values.clamp_(-127, 127).char()),
        notes.pitch.byte(),
        rhythm,
        _variety(notes),
    )


def _variety(notes: Notes) -> Tensor:
    key = notes.rows.row
    for back in range(5):
        key = key * 128 + notes.pitch.long().roll(back) * (notes.rows.position >= back)
    return count_by(key.unique() >> 35, len(notes.counts)).float()


def _local_pitch(notes: Notes) -> dict[str, Tensor]:
    rows, pitch, place = notes.rows, notes.pitch, notes.rows.position
    to_end = notes.per_note(notes.counts) - 1 - place
    step = notes.step / 4
    mean = _Means(rows)
    return {
        "step_before": step.roll(1).masked_fill(notes.is_first, 0),
        "step_after": step.roll(-2).masked_fill(to_end < 2, 0),
        **{f"above_{n}": (pitch - mean(-n, n)) / 4 for n in (2, 4, 10)},
        **{f"fall_{n}": (mean(-n, 0) - mean(0, n)) / 4 for n in (3, 6)},
        "from_start": 2 * torch.exp(-place.double() / 6),
        "from_end": 2 * torch.exp(-to_end.double() / 6),
    }


def _local_rhythm(log_ioi: Ragged, notes: Notes) -> dict[str, Tensor]:
    longer = (log_ioi.values - log_ioi.values.roll(1)).masked_fill(notes.is_first, 0).clamp(-2, 2)
    return {
        "longer_in": longer,
        "longer_out": longer.roll(-1),
        "length": log_ioi.values - _Means(log_ioi)(-8, 8),
    }


class _Means:
    """Of the values from ``first`` to ``last`` places after each, as far as its row goes."""

    def __init__(self, rows: Ragged) -> None:
        self._values, self._running = rows.values, rows.cumsum()
        self._start = take(rows.starts, rows.row)
        self._end = self._start + take(rows.lengths, rows.row) - 1

    def __call__(self, first: int, last: int) -> Tensor:
        here = count_up(self._values)
        low, high = (here + first).maximum(self._start), (here + last).minimum(self._end)
        total = take(self._running, high) - take(self._running - self._values, low)
        return total / (high - low + 1)


# A query without the repeats that it plays out, which would only blur its metre and outline.


_SHORTEST = 12  # notes; a shorter repeat is a part of the tune's shape


def without_repeats(melody: Melody) -> tuple[Melody, NDArray[np.int64]]:
    """Each stretch of pitches that follows itself, once. Also returns the notes that are kept."""
    kept, pitch = np.arange(len(melody)), melody.pitch.astype(np.uint8)
    text = pitch.tobytes()
    windows = range(len(text) - _SHORTEST + 1)
    if len({text[start : start + _SHORTEST] for start in windows}) == len(windows):
        return melody, kept
    for length in range(len(melody) // 2, _SHORTEST - 1, -1):
        while _may_repeat(text, length):
            first = (pitch[length:] == pitch[:-length]).tobytes().find(b"\1" * length)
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
    """A quick test. A repeat holds a whole block of half its length, wherever the blocks start."""
    half = length // 2
    starts = range(0, len(text) - length - half + 1, half)
    return 2 * length <= len(text) and any(
        text[start] == text[start + length]
        and text.startswith(text[start : start + half], start + length)
        for start in starts
    )
