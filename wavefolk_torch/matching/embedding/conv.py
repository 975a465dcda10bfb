"""The default encoder of ``model=embedding``. Copy this file to start a network of your own."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from wavefolk_torch.matching.embedding.batch import MelodyBatch


class ConvEncoder(nn.Module):
    """Convolutions find motifs, and the embedding says roughly where in the melody each occurs.

    Args:
        steps: The places at which every melody is sampled, however long it is.
        width: Channels of the convolutions.
        motifs: Detectors on top of the convolutions.
        waves: Cosines that describe each detector's course through the melody.

    The embedding has ``waves * motifs`` values.
    """

    def __init__(self, steps: int = 48, width: int = 64, motifs: int = 256, waves: int = 6) -> None:
        super().__init__()
        self.steps, self.width, self.motifs, self.waves = steps, width, motifs, waves
        self.stem = nn.Linear(len(MelodyBatch.FEATURES), width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(3))
        self.convolutions = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding="same", dilation=dilation) for dilation in (1, 2, 4)
        )
        self.detect = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, motifs), nn.ReLU())
        self.standardise = nn.BatchNorm1d(waves * motifs, affine=False)
        self.log_wave_gain = nn.Parameter(torch.zeros(waves, 1))

    def forward(self, batch: MelodyBatch) -> Tensor:
        place = (torch.arange(self.steps, device=batch.mask.device) + 0.5) / self.steps  # 0 to 1
        hidden = self.stem(features_at(place, batch))  # [melodies, steps, width]
        for norm, convolution in zip(self.norms, self.convolutions, strict=True):
            hidden = hidden + relu(convolution(norm(hidden).mT)).mT

        # Slow cosines keep the order of the motifs, and forgive a variant that shifts them a bit.
        frequency = math.pi * torch.arange(self.waves, device=place.device)
        cosines = torch.cos(frequency[:, None] * place) / self.steps  # [waves, steps]
        pooled = cosines @ self.detect(hidden)  # [melodies, waves, motifs]
        pooled = self.standardise(pooled.flatten(1)).view_as(pooled)
        return (pooled * torch.exp(3 * self.log_wave_gain)).flatten(1)  # 3: the gains learn faster


def features_at(place: Tensor, batch: MelodyBatch) -> Tensor:
    """Sample ``[melodies, steps, features]`` at each ``place`` ``[steps]``, from 0 to 1.

    A note takes up room by the square root of its length, which is halfway between sampling evenly
    in time and evenly in notes.
    """
    log_length = batch.features(["ioi"])[..., 0]
    ends = (torch.exp2(log_length / 2) * batch.mask).cumsum(1)  # [melodies, notes]
    note = torch.searchsorted(ends, place * ends[:, -1:])  # [melodies, steps]
    return batch.features().take_along_dim(note[..., None], dim=1)
