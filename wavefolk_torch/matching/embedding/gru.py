"""A plain recurrent encoder, the kind that the field compares with."""

import torch
from torch import Tensor, nn

from wavefolk_torch.matching.embedding.batch import MelodyBatch

_GROUP = 32  # melodies of about one length that are read together, so that little is padding


class GRUEncoder(nn.Module):
    """One GRU reads the note features forwards and one backwards, and their outputs are pooled.

    It is of the kind that Karsdorp, van Kranenburg and Manjavacas (ISMIR 2019) use, but smaller,
    and with our features and our loss.

    Args:
        width: Hidden units in each direction. The embedding has four times as many values.
        layers: In each direction.
    """

    def __init__(self, width: int = 96, layers: int = 1) -> None:
        super().__init__()
        self.width, self.layers = width, layers
        self.forwards = nn.GRU(len(MelodyBatch.FEATURES), width, layers, batch_first=True)
        self.backwards = nn.GRU(len(MelodyBatch.FEATURES), width, layers, batch_first=True)

    def forward(self, batch: MelodyBatch) -> Tensor:
        features, lengths = batch.features(), batch.lengths
        order = lengths.argsort(stable=True)
        groups = [self._read(features[some], lengths[some]) for some in order.split(_GROUP)]
        return torch.cat(groups)[order.argsort()]

    def _read(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Pool the outputs over the notes by mean and maximum, giving ``[melodies, 4 * width]``."""
        note = torch.arange(int(lengths.max()), device=lengths.device)
        is_padding = (note >= lengths[:, None])[..., None]
        from_end = (lengths[:, None] - 1 - note).clamp(min=0)
        ahead, _ = self.forwards(features[:, : len(note)])
        back, _ = self.backwards(features.take_along_dim(from_end[..., None], dim=1))
        outputs = torch.cat([ahead, back], dim=2)
        mean = outputs.masked_fill(is_padding, 0).sum(1) / lengths[:, None]
        return torch.cat([mean, outputs.masked_fill(is_padding, -1).amax(1)], dim=1)
