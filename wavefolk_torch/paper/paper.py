"""The method of Velarde, Weyde and Meredith (2013)."""

from dataclasses import dataclass
from typing import ClassVar

from wavefolk_torch.ops.haar import haar_support
from wavefolk_torch.paper.segment_model import SegmentModel


@dataclass(kw_only=True)
class PaperModel(SegmentModel):
    """Filter the pitch signal at one scale, cut it, and let the segments vote by their neighbours.

    Args:
        representation: A segment's Haar coefficients (``wr``), or its centred pitches (``vr``).
        segmentation: Cut at the coefficients' maxima (``ws``), or by ``lbdm``.
        scale: The wavelet spans ``2**scale`` quarter notes.
        threshold: LBDM cuts where the boundary strength exceeds it.
        rate: Samples per quarter note.
        metric: ``cityblock`` or ``euclidean``.
        k: Neighbours for each segment.
        vote: ``shared`` splits k votes among ties. ``majority`` casts one, and draws among ties.
        padding: As for ``HaarTransform``.
        song_scale: Rescale each song's time by its own ``period`` or its annotated ``phrases``.
        seed: For the draws of ``majority``.
    """

    scale: int = 1

    weak_below: ClassVar[float] = 0.39  # from `python -m benchmarks.weak`

    def _weights_by_scale(self) -> dict[int, float]:
        haar_support(self.scale, self.rate)
        return {self.scale: 1.0}
