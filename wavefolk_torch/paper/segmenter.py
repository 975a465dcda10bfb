"""The paper's front end: from melodies to segments, sharing work among settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import check_choice, check_number
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Melody
from wavefolk_torch.ops.boundaries import exceeds, lbdm_strength, local_maxima, mark_notes
from wavefolk_torch.ops.haar import HaarTransform, Padding, haar_support
from wavefolk_torch.ops.notes import Notes, sample_pitch
from wavefolk_torch.ops.periodicity import period, phrase_length
from wavefolk_torch.ops.ragged import Ragged, where
from wavefolk_torch.paper.segments import Segments, cut, in_parts, subtract_means

Representation = Literal["wr", "vr"]
Segmentation = Literal["ws", "lbdm"]
SongScale = Literal["none", "period", "phrases"]

# What a song's period and mean phrase are stretched to, in qn: about their medians in folk song.
_PERIOD_QN, _PHRASE_QN = 2.0, 8.0


@dataclass(frozen=True)
class Cut:
    """The settings that decide a set of segments. Those that have no effect are ``None``."""

    representation: Representation
    segmentation: Segmentation
    scale: int | None
    threshold: float | None

    @classmethod
    def of(
        cls,
        representation: Representation,
        segmentation: Segmentation,
        scale: int,
        threshold: float,
    ) -> "Cut":
        check_choice("representation", representation, get_args(Representation))
        check_choice("segmentation", segmentation, get_args(Segmentation))
        check_number("threshold", threshold, 0, 1)
        return cls(
            representation,
            segmentation,
            scale if representation == "wr" or segmentation == "ws" else None,
            float(threshold) if segmentation == "lbdm" else None,
        )


@dataclass(frozen=True)
class Sampling:
    """How melodies become signals and coefficients."""

    scales: tuple[int, ...]
    rate: int = 8
    padding: Padding = "reflect"
    song_scale: SongScale = "none"

    def __post_init__(self) -> None:
        check_choice("padding", self.padding, get_args(Padding))
        check_choice("song_scale", self.song_scale, get_args(SongScale))
        for scale in self.scales:
            haar_support(scale, self.rate)


class Segmenter:
    """A batch of melodies, sampled and transformed once, that can be cut in any way.

    Attributes:
        unit: ``[melodies]``, the written qn that count as one qn of the signal.
        signals: The pitch signals.
        note_start: ``[notes]``, the sample at which each note starts.
    """

    def __init__(
        self, melodies: Sequence[Melody], sampling: Sampling, device: torch.device
    ) -> None:
        self.sampling = sampling
        written = Notes.pack(melodies, device)
        self.unit = _time_unit(written, melodies, sampling.song_scale)
        self.notes = written.in_units(self.unit)
        self.signals, self.note_start = sample_pitch(self.notes, sampling.rate)
        haar = HaarTransform(
            sampling.scales, rate=sampling.rate, padding=sampling.padding, normalize=False
        )
        sums = in_parts(haar.to(self.unit.device).packed, self.signals)
        self._sums = dict(zip(sampling.scales, sums, strict=True))

    def coefficients(self, scale: int | None) -> Ragged:
        """The unscaled Haar sums: whole numbers, so that distances between them are exact."""
        assert scale is not None
        return self.signals.like(self._sums[scale])

    @cached_property
    def strength(self) -> Tensor:
        return lbdm_strength(self.notes)

    def boundaries(self, how: Cut) -> Tensor:
        """``[samples]``: true where a segment starts, other than at the start of a melody."""
        if how.threshold is None:
            return in_parts(local_maxima, self.coefficients(how.scale))
        chosen = exceeds(self.strength, how.threshold)
        return mark_notes(chosen, self.note_start, self.notes, self.signals)

    def segments(self, *cuts: Cut) -> Segments:
        """One set for each of the cuts, which must share their representation."""
        (representation,) = {how.representation for how in cuts}
        keys = [
            (how.scale, None) if how.threshold is None else (None, how.threshold) for how in cuts
        ]
        marks = {
            key: self.boundaries(how) for key, how in dict(zip(keys, cuts, strict=True)).items()
        }
        rows = [
            self.coefficients(h.scale) if representation == "wr" else self.signals for h in cuts
        ]
        signals = Ragged(
            _joined([row.values for row in rows]), self.signals.lengths.repeat(len(cuts))
        )
        segments = cut(signals, _joined([marks[key] for key in keys]), len(cuts))
        return segments if representation == "wr" else subtract_means(segments)

    def times(self, melody: Tensor, sample: Tensor) -> Tensor:
        """Samples of the melodies' signals as times in written qn."""
        return sample * self.unit[melody] / self.sampling.rate


def find_boundaries(
    melodies: Sequence[Melody], cuts: Sequence[Cut], sampling: Sampling, device: torch.device
) -> Iterator[list[NDArray[np.float64]]]:
    """For each cut, each melody's boundaries in qn. The start of a melody is not a boundary."""
    segmenter = Segmenter(melodies, sampling, device)
    signals = segmenter.signals
    for how in cuts:
        marked = where(segmenter.boundaries(how))
        melody = signals.row[marked]
        times = segmenter.times(melody, signals.position[marked]).cpu()
        counts = torch.bincount(melody, minlength=len(melodies)).tolist()
        yield [part.numpy() for part in times.split(counts)]


def _time_unit(notes: Notes, melodies: Sequence[Melody], song_scale: SongScale) -> Tensor:
    if song_scale == "none":
        return notes.onset.new_ones(len(melodies))
    unit = period(notes) / _PERIOD_QN
    if song_scale == "phrases":
        marks = [np.zeros(len(m), bool) if m.phrase_end is None else m.phrase_end for m in melodies]
        phrase_end = torch.from_numpy(np.concatenate(marks)).to(unit.device)
        is_annotated = notes.rows.sum(phrase_end.long()) > 0
        # Whole octaves of time keep the notes on the sampling grid.
        octaves = (phrase_length(notes, phrase_end) / _PHRASE_QN).log2().add(0.5 + 1e-9).floor()
        unit = torch.where(is_annotated, 2**octaves, unit)
    # Stretching must not take a melody past the length that memory is planned for.
    return unit.maximum(notes.rows.max(notes.onset + notes.duration) / MAX_QUARTER_NOTES)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)  # a large corpus is not copied
