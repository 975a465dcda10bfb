"""From melodies to segments in one batch: the first shortcut.

This is ``method.segment`` for all melodies at once. A ``Segmenter`` samples and filters them as a
``Sampling`` says, and then gives the ``Segments`` of any ``Cut``. The steps themselves are in
``ops``: ``notes.sample_pitch``, ``haar`` and ``boundaries``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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
from wavefolk_torch.ops.notes import Notes, period, phrase_length, sample_pitch
from wavefolk_torch.ops.ragged import Ragged, count_by, in_parts, sum_by, take, where
from wavefolk_torch.paper.distinct import Copies, DistinctSegments, scramble
from wavefolk_torch.paper.method import Representation, Segmentation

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


class Segments:
    """Segments in order of melody and time. They compare as if padded with zeros at the end.

    Several *sets*, cut from the same melodies in different ways, may lie end to end. The melodies
    are then counted on: melody m of set s is ``s * melodies + m``.

    Attributes:
        vectors: The values of each segment, in float64.
        melody: ``[segments]``, the melody of each.
        start: ``[segments]``, its first sample in the melody's signal.
        per_melody: ``[sets * melodies]``, how many segments each melody has.
        distinct: The same segments with the equal ones merged, ready to be searched on ``device``.
    """

    def __init__(
        self,
        vectors: Ragged,
        melody: Tensor,
        start: Tensor,
        melodies: int,
        sets: int,
        device: torch.device,
    ) -> None:
        self.vectors, self.melody, self.start = vectors, melody, start
        self.melodies, self.sets = melodies, sets
        self.distinct = DistinctSegments(vectors, melody // melodies, sets, device)
        self.per_melody = count_by(melody, sets * melodies)
        self._first: list[int] = [0, *self.per_melody.cumsum(0).tolist()]

    def __len__(self) -> int:
        return len(self.melody)

    def span(self, melodies: slice) -> slice:
        """Give the range of segments that a range of melodies has."""
        return slice(self._first[melodies.start], self._first[melodies.stop])

    def copies(self, labels: Tensor, groups: Tensor | None = None) -> Copies:
        """Count the equal segments by their melodies' ``labels`` and ``groups`` ``[melodies]``."""

        def per_segment(values: Tensor) -> Tensor:
            return take(values.to(self.melody.device).repeat(self.sets), self.melody)

        by_group = None if groups is None else per_segment(groups)
        return Copies(self.distinct, per_segment(labels), by_group)

    @cached_property
    def identity(self) -> Tensor:
        """A key ``[segments]`` from the content of a segment's melody, and its place there."""
        content = scramble(take(self.distinct.digest, self.distinct.row_of) + self.start)
        of_melody = sum_by(self.melody, content, len(self.per_melody))
        return scramble(take(of_melody, self.melody) + self.start)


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
        self.sampling, self._device = sampling, device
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
        """Give the unscaled Haar coefficients, whole numbers whose distances are exact."""
        assert scale is not None
        return self.signals.like(self._sums[scale])

    @cached_property
    def strength(self) -> Tensor:
        """The LBDM's strength ``[notes]`` of the boundary before each note."""
        return lbdm_strength(self.notes)

    def boundaries(self, how: Cut) -> Tensor:
        """Mark the samples at which a segment starts, other than at the start of a melody."""
        if how.threshold is None:
            return in_parts(local_maxima, self.coefficients(how.scale))
        chosen = exceeds(self.strength, how.threshold)
        return mark_notes(chosen, self.note_start, self.notes, self.signals)

    def segments(self, *cuts: Cut) -> Segments:
        """Cut one set of segments for each of the cuts, which must share their representation."""
        (representation,) = {how.representation for how in cuts}
        # The LBDM's boundaries are the same at every scale, so they are found once.
        rules = [how if how.threshold is None else replace(how, scale=None) for how in cuts]
        marks = {rule: self.boundaries(rule) for rule in dict.fromkeys(rules)}
        is_boundary = _joined([marks[rule] for rule in rules])
        values = [
            (self.coefficients(how.scale) if representation == "wr" else self.signals).values
            for how in cuts
        ]
        signals = Ragged(_joined(values), self.signals.lengths.repeat(len(cuts)))

        first = where(is_boundary.index_fill(0, signals.starts, True))
        vectors = Ragged(signals.values, first.diff(append=first.new_tensor([len(is_boundary)])))
        melody = torch.searchsorted(signals.starts, first, right=True) - 1
        start = first - take(signals.starts, melody)
        if representation == "vr":
            vectors = _subtract_means(vectors)
        return Segments(vectors, melody, start, len(self.signals), len(cuts), self._device)

    def times(self, melody: Tensor, sample: Tensor) -> Tensor:
        """Turn samples of the melodies' signals into times in written qn."""
        return sample * self.unit[melody] / self.sampling.rate


def find_boundaries(
    melodies: Sequence[Melody], cuts: Sequence[Cut], sampling: Sampling, device: torch.device
) -> Iterator[list[NDArray[np.float64]]]:
    """Yield, for each cut, each melody's boundaries in qn. Its start is not a boundary."""
    segmenter = Segmenter(melodies, sampling, device)
    signals = segmenter.signals
    for how in cuts:
        marked = where(segmenter.boundaries(how))
        melody = signals.row[marked]
        times = segmenter.times(melody, signals.position[marked]).cpu()
        counts = torch.bincount(melody, minlength=len(melodies)).tolist()
        yield [part.numpy() for part in times.split(counts)]


def _time_unit(notes: Notes, melodies: Sequence[Melody], song_scale: SongScale) -> Tensor:
    """Choose for each melody the written qn that count as one qn of its signal."""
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


def _subtract_means(vectors: Ragged) -> Ragged:
    length = take(vectors.lengths.double(), vectors.row)
    total = take(vectors.sum(vectors.values), vectors.row)
    # One division of exact integers gives the same bits for the same segment in any key.
    return vectors.like((vectors.values * length).sub_(total).div_(length))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)  # a large corpus is not copied
