"""The old place of ``PaperModel``, until its importers name ``models``."""

from wavefolk_torch.paper.models import PaperModel

__all__ = ["PaperModel"]
