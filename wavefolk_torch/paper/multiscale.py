"""The paper's vote at several scales at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from wavefolk_torch.errors import SettingError, check_number
from wavefolk_torch.ops.haar import haar_support
from wavefolk_torch.paper.segment_model import SegmentModel

_FITTED = {-1: 2.0, 0: 3.0, 1: 3.0, 2: 2.0, 3: 2.0, 4: 2.0}  # `python -m benchmarks.fit multiscale`


@dataclass(kw_only=True)
class MultiscaleModel(SegmentModel):
    """Each scale's votes are turned into shares, weighted and summed.

    Args:
        scales: The scales that vote. ``None`` takes the fitted scales and their weights.
        weights: One for each scale. ``None`` weighs given scales equally.

    The other arguments are those of ``PaperModel``.
    """

    scales: Sequence[int] | None = None
    weights: Sequence[float] | None = None

    weak_below: ClassVar[float] = 0.21  # from `python -m benchmarks.weak`

    def __post_init__(self) -> None:
        if self.scales is None:  # spelled out, so that a checkpoint keeps the ones that it used
            self.scales = list(_FITTED)
            self.weights = list(_FITTED.values()) if self.weights is None else self.weights
        super().__post_init__()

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
