"""The old place of ``MultiscaleModel``, until its importers name ``models``."""

from wavefolk_torch.paper.models import MultiscaleModel

__all__ = ["MultiscaleModel"]
