"""The paper's vote at several scales at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from wavefolk_torch.errors import SettingError, check_number
from wavefolk_torch.models.segment_model import SegmentModel
from wavefolk_torch.ops.haar import haar_support


@dataclass(kw_only=True)
class MultiscaleModel(SegmentModel):
    """Each scale's votes are turned into shares, weighted and summed.

    Args:
        scales: The scales that vote.
        weights: One for each scale. ``None`` weighs them equally.

    The other arguments are those of ``PaperModel``.
    """

    scales: Sequence[int] = (0, 1, 2, 3)
    weights: Sequence[float] | None = None

    weak_below: ClassVar[float] = 0.6

    def _weights_by_scale(self) -> dict[int, float]:
        if not isinstance(self.scales, Sequence) or not self.scales:
            raise SettingError(f"scales={self.scales}: expected a list, such as [0,1,2]")
        weights = [1.0] * len(self.scales) if self.weights is None else self.weights
        if not isinstance(weights, Sequence) or len(weights) != len(self.scales):
            raise SettingError(f"weights={weights}: expected one for each of scales={self.scales}")
        for scale, weight in zip(self.scales, weights, strict=True):
            haar_support(scale, self.rate)
            check_number("weights", weight, 1e-9, 1e9)
        if len(set(self.scales)) < len(self.scales):
            raise SettingError(f"scales={self.scales}: a scale is listed twice")
        return dict(zip(self.scales, weights, strict=True))
