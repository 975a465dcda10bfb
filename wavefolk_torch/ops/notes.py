"""A batch of melodies as tensors, its pitch signal, and each melody's own pace and period.

The estimates of time follow the note values: writing a tune in doubled values doubles the pace and
the period, and changes nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import float64_device
from wavefolk_torch.ops.ragged import Ragged, sum_by, take

_PHASES = 96  # places in a period that are told apart; holds both twos and threes
_NOTES_PER_PERIOD = 2  # chosen on the training split of MTC-FS-INST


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


def pace(notes: Notes) -> Tensor:
    """Take the geometric mean ``[melodies]`` of the inter-onset intervals, in qn."""
    first = notes.ioi[notes.is_first]  # ratios to it are the same bits after a doubling
    return first * (notes.rows.sum((notes.ioi / notes.per_note(first)).log()) / notes.counts).exp()


def candidate_periods(unit: Tensor) -> Tensor:
    """List the duple and triple lengths ``[melodies, 12]`` in qn, from about 1 to 48 ``unit``."""
    octave = 2 ** (unit.log2() + 1e-9).floor()
    multiples = [base * 2**power for power in range(6) for base in (1.0, 1.5)]
    return octave[:, None] * unit.new_tensor(multiples)


def phase_accent(notes: Notes, periods: Tensor, accent: Tensor) -> Tensor:
    """Measure ``[notes, periods]`` the ``accent`` that falls on each note's place in a period.

    It is the mean over all repetitions of the period, so a place that always carries a long note,
    as a downbeat does, scores high.
    """
    time = notes.onset - notes.per_note(notes.onset[notes.is_first])
    period = notes.per_note(periods)
    phase = (time[:, None] / period * _PHASES + 0.5 + 1e-6).floor().long() % _PHASES
    which = torch.arange(periods.shape[1], device=periods.device)
    place = ((notes.rows.row[:, None] * periods.shape[1] + which) * _PHASES + phase).flatten()
    total = sum_by(place, accent[:, None].expand_as(phase).flatten(), periods.numel() * _PHASES)
    repetitions = notes.per_note(notes.rows.sum(notes.ioi))[:, None] / period
    return take(total, place).view_as(phase) / repetitions.clamp(min=1)


def period(notes: Notes) -> Tensor:
    """Find the length ``[melodies]`` in qn at which long notes recur, a beat or two.

    It is the candidate at which the accents are most concentrated on one phase, under a preference
    for periods of a few notes, which settles the choice among a period and its multiples.
    """
    unit = pace(notes)
    periods = candidate_periods(unit)
    accent = (notes.ioi / notes.per_note(unit)).clamp(max=4)
    support = notes.rows.sum(phase_accent(notes, periods, accent) * accent[:, None])
    preference = (-((periods / (_NOTES_PER_PERIOD * unit[:, None])).log2() ** 2) / 2).exp()
    return periods.gather(1, (support * preference).argmax(1, keepdim=True))[:, 0]


def phrase_length(notes: Notes, phrase_end: Tensor) -> Tensor:
    """Take the mean length ``[melodies]`` in qn of the phrases that ``phrase_end`` marks."""
    return notes.rows.sum(notes.ioi) / notes.rows.sum((phrase_end | notes.is_last).long())
