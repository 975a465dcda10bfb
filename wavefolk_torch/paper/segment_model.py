"""The old place of ``SegmentModel``, until its importers name ``models``."""

from wavefolk_torch.paper.models import SegmentModel

__all__ = ["SegmentModel"]
