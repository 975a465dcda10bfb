"""The batch of melodies that a network is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from wavefolk_torch.errors import DataError, check_choice, check_integer
from wavefolk_torch.matching.features import FEATURES, KEY_FEATURES, key_features, note_features
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import CPU, float64_device
from wavefolk_torch.ops.notes import Notes, sample_pitch
from wavefolk_torch.ops.ragged import Ragged


@dataclass(frozen=True, eq=False)
class MelodyBatch:
    """Melodies side by side, each padded with zeros to the longest. It holds no labels.

    Attributes:
        pitch: ``[melodies, notes]``, MIDI note numbers as integers.
        onset: ``[melodies, notes]``, in quarter notes, as float32.
        duration: ``[melodies, notes]``, in quarter notes, as float32.
        mask: ``[melodies, notes]``, true for a note and false for padding.
        FEATURES: The names of the note features, in the order that ``features`` gives them.

    Examples:
        >>> from wavefolk_torch import parse_notes
        >>> MelodyBatch.of([parse_notes("CDE"), parse_notes("GF")]).pitch.tolist()
        [[60, 62, 64], [67, 65, 0]]
    """

    pitch: Tensor
    onset: Tensor
    duration: Tensor
    mask: Tensor

    FEATURES: ClassVar[tuple[str, ...]] = (*FEATURES, *KEY_FEATURES)

    @classmethod
    def of(cls, melodies: Sequence[Melody], device: str | torch.device = "cpu") -> "MelodyBatch":
        """Pad some melodies into a batch, as a network is given them."""
        if not len(melodies):
            raise DataError("a batch needs at least one melody")
        return batch_of(Notes.pack(melodies, CPU), torch.device(device))

    def __len__(self) -> int:
        return len(self.mask)

    @property
    def lengths(self) -> Tensor:
        """The number of notes in each melody, ``[melodies]``."""
        return self.mask.sum(1)

    def replace(self, **changes: Tensor) -> "MelodyBatch":
        """Make a copy with other tensors, such as ``batch.replace(pitch=batch.pitch + 2)``."""
        return replace(self, **changes)

    def features(self, names: Sequence[str] = FEATURES) -> Tensor:
        """Compute features ``[melodies, notes, names]`` of a size around 1, with zero for padding.

        They are the same in any key and in doubled note values.
        """
        names = [names] if isinstance(names, str) else names
        for name in names:
            check_choice("feature", name, self.FEATURES)
        columns = torch.stack([self._features[name] for name in names], dim=1)
        padded = self.onset.new_zeros(*self.mask.shape, len(names))
        padded[self.mask] = columns.to(padded.dtype).to(padded.device)
        return padded

    def signal(self, rate: int = 8) -> tuple[Tensor, Tensor]:
        """Sample the paper's pitch signal, at ``rate`` samples per quarter note.

        Returns:
            The signals ``[melodies, samples]``, padded with zeros, and their lengths
            ``[melodies]``. These are the two arguments of ``HaarTransform``.
        """
        check_integer("rate", rate, 1, 128)
        signals = sample_pitch(self._notes, rate)[0].to(self.mask.device, torch.float32)
        return signals.padded(), signals.lengths

    @cached_property
    def _notes(self) -> Notes:
        device = float64_device(self.mask.device)
        columns = (self.onset, self.duration, self.pitch)
        onset, duration, pitch = (column[self.mask].to(device).double() for column in columns)
        return Notes(onset, duration, pitch, self.lengths.to(device))

    @cached_property
    def _features(self) -> dict[str, Tensor]:
        return note_features(self._notes) | key_features(self._notes)


def batch_of(notes: Notes, device: torch.device) -> MelodyBatch:
    """Pad notes that lie end to end into a batch on ``device``."""

    def padded(values: Tensor, dtype: torch.dtype) -> Tensor:
        return Ragged(values, notes.counts).padded().to(dtype).to(device)

    batch = MelodyBatch(
        pitch=padded(notes.pitch.round(), torch.int64),
        onset=padded(notes.onset, torch.float32),
        duration=padded(notes.duration, torch.float32),
        mask=padded(torch.ones_like(notes.pitch), torch.bool),
    )
    # Features and signals come from the exact times, since float32 cannot hold a triplet.
    # So the cached property is filled beforehand.
    columns = (notes.onset, notes.duration, notes.pitch.round(), notes.counts)
    vars(batch)["_notes"] = Notes(*(column.to(float64_device(device)) for column in columns))
    return batch


def notes_of(batch: MelodyBatch) -> Notes:
    """Give the notes of a batch end to end, without its padding."""
    return batch._notes
