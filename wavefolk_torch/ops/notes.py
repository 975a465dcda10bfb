"""A batch of melodies as tensors, and its pitch signal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import float64_device
from wavefolk_torch.ops.ragged import Ragged, take


@dataclass(frozen=True)
class Notes:
    """The notes of all melodies, end to end, in float64. Times are in quarter notes."""

    onset: Tensor  # [notes]
    duration: Tensor  # [notes]
    pitch: Tensor  # [notes]
    counts: Tensor  # [melodies]

    @classmethod
    def pack(cls, melodies: Sequence[Melody], device: torch.device) -> "Notes":
        """Put the melodies on ``device``, or on the CPU if that has no float64."""
        device = float64_device(device)
        columns = zip(*((m.onset, m.duration, m.pitch) for m in melodies), strict=True)
        onset, duration, pitch = (
            torch.from_numpy(np.concatenate(column)).to(device, torch.float64) for column in columns
        )
        return cls(onset, duration, pitch, torch.tensor([len(m) for m in melodies], device=device))

    @cached_property
    def rows(self) -> Ragged:
        """The pitches, one row per melody."""
        return Ragged(self.pitch, self.counts)

    @cached_property
    def is_first(self) -> Tensor:
        """A mask ``[notes]`` of each melody's first note."""
        return self.rows.position == 0

    @cached_property
    def is_last(self) -> Tensor:
        """A mask ``[notes]`` of each melody's last note."""
        return self.is_first.roll(-1)

    @cached_property
    def ioi(self) -> Tensor:
        """The inter-onset interval ``[notes]`` to the next note. A last note's is its duration."""
        return torch.where(self.is_last, self.duration, self.onset.roll(-1) - self.onset)

    @cached_property
    def step(self) -> Tensor:
        """The semitones ``[notes]`` from the note before, up to an octave. A first note's is 0."""
        return (self.pitch - self.pitch.roll(1)).masked_fill(self.is_first, 0).clamp(-12, 12)

    def per_note(self, values: Tensor) -> Tensor:
        """Give each note the value of its melody: ``[melodies, ...]`` to ``[notes, ...]``."""
        return take(values, self.rows.row)

    def openings(self, count: int) -> "Notes":
        """Keep the first ``count`` notes of each melody."""
        kept = self.rows.position < count
        counts = self.counts.clamp(max=count)
        return Notes(self.onset[kept], self.duration[kept], self.pitch[kept], counts)

    def in_units(self, unit: Tensor) -> "Notes":
        """Count each melody's time in its own ``unit`` ``[melodies]``."""
        unit = self.per_note(unit)
        return replace(self, onset=self.onset / unit, duration=self.duration / unit)


def sample_pitch(notes: Notes, rate: int) -> tuple[Ragged, Tensor]:
    """Sample each melody at ``rate`` samples per quarter note.

    A note holds until the next one starts, and a leading rest takes the first pitch. A melody too
    short for one sample gets one.

    Returns:
        The signals, and ``[notes]`` the sample of its own signal at which each note starts.
    """
    start = _nearest_sample(notes.onset, rate)
    melody_end = _nearest_sample(notes.onset + notes.duration, rate).clamp_(min=1)
    end = torch.where(notes.is_last, melody_end, start.roll(-1))
    held = end - start.masked_fill(notes.is_first, 0)
    return Ragged(notes.pitch.repeat_interleave(held), notes.rows.sum(held)), start


def _nearest_sample(time: Tensor, rate: int) -> Tensor:
    # The nudge keeps a time that is exactly halfway, such as 1/24 + 1/48 qn, from rounding down.
    return (time * rate + (0.5 + 1e-9)).floor().long()
