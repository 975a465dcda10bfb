"""The continuous Haar wavelet transform as a fixed ``conv1d`` filter bank."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from wavefolk_torch.errors import DataError, SettingError, check_choice, check_integer
from wavefolk_torch.ops.devices import full_precision
from wavefolk_torch.ops.ragged import Ragged, count_up, spans, take

Padding = Literal["reflect", "reflect_once"]

_MAX_SUPPORT = 2**15  # samples; keeps sums of MIDI pitches exact in float32


def haar_support(scale: int, rate: int) -> int:
    """The wavelet's length in samples, ``rate * 2**scale``, which must have two equal halves."""
    check_integer("rate", rate, 1, 128)
    check_integer("scale", scale, -6, 15)
    support = rate * 2.0**scale
    if support % 2 or support > _MAX_SUPPORT:
        raise SettingError(
            f"scale={scale} at rate={rate} is a wavelet of {support:g} samples: "
            f"it must be an even number up to {_MAX_SUPPORT}"
        )
    return int(support)


class HaarTransform(nn.Module):
    """Haar coefficients at every sample, for any list of scales.

    With ``n = rate * 2**scale``, the coefficient at sample ``u`` is the sum of the ``n/2`` samples
    before ``u`` minus the sum of the ``n/2`` from ``u`` on, over ``sqrt(n)``. It is positive where
    the pitch falls.

    One pair of filters, a sum and a difference, is applied at doubling dilations. Each pass yields
    a scale and the running sums for the next, so the cost per scale does not grow with ``n``.

    Args:
        scales: Whole numbers, in the order of the output channels.
        rate: Samples per quarter note.
        padding: ``reflect`` mirrors each signal about its end samples as often as needed.
            ``reflect_once`` mirrors once and continues with zeros.
        normalize: If false, leave out the division, so that whole numbers stay whole.

    Examples:
        >>> haar = HaarTransform([0], rate=2, normalize=False)
        >>> haar(torch.tensor([60.0, 62.0, 59.0], device="cpu")).tolist()
        [[2.0, -2.0, 3.0]]
    """

    box: Tensor
    bank: Tensor

    def __init__(
        self,
        scales: Sequence[int] = (1,),
        *,
        rate: int = 8,
        padding: Padding = "reflect",
        normalize: bool = True,
    ) -> None:
        super().__init__()
        check_choice("padding", padding, get_args(Padding))
        if len(scales) == 0:
            raise SettingError("scales=[]: expected at least one scale")
        self.scales, self.rate, self.padding = tuple(scales), rate, padding
        self.normalize = normalize
        self.supports = tuple(haar_support(scale, rate) for scale in scales)
        odd_part = rate // (rate & -rate)  # the widths that doubling cannot reach
        bank = torch.tensor([[[1.0, 1.0]], [[1.0, -1.0]]], device="cpu")
        self.register_buffer("box", bank.new_ones(1, 1, odd_part), persistent=False)
        self.register_buffer("bank", bank, persistent=False)

    def forward(self, signal: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Transform ``[..., samples]`` into ``[..., scales, samples]``.

        With ``lengths`` ``[...]``, each signal is mirrored at its own end and is zero after it.
        """
        *batch, width = signal.shape
        rows = signal.reshape(math.prod(batch), width)
        if lengths is None:
            lengths = torch.full((len(rows),), width, device=rows.device)
        lengths = lengths.reshape(-1).to(rows.device)
        if len(lengths) != len(rows) or bool(((lengths < 1) | (lengths > width)).any()):
            raise DataError(f"lengths must hold one value from 1 to {width} for each signal")
        inside = torch.arange(width, device=rows.device) < lengths[:, None]
        packed = self.packed(Ragged(rows[inside], lengths))
        output = packed.new_zeros(len(rows), width, len(self.scales))
        output[inside] = packed.T
        return output.transpose(1, 2).reshape(*batch, len(self.scales), width)

    @full_precision()
    def packed(self, signals: Ragged) -> Tensor:
        """Transform signals that lie end to end, ``[total]``, into ``[scales, total]``."""
        margin = max(self.supports) // 2
        sums = _mirror(signals, margin, self.padding)
        if not sums.is_floating_point():
            sums = sums.to(self.bank.dtype)
        # cuDNN may take an FFT, which is inexact. Sums of whole numbers are put right again.
        is_whole = (sums == sums.round()).all()
        centre = count_up(signals.values) + (2 * signals.row + 1) * margin
        bank, half = self.bank.to(sums.dtype), self.box.shape[-1]
        sums = conv1d(sums[None], self.box.to(sums.dtype))[0] if half > 1 else sums
        coefficients = {}
        while half <= margin:
            sums, differences = conv1d(sums[None], bank, dilation=half)
            if (support := 2 * half) in self.supports:
                chosen = take(differences, centre - half)
                chosen = chosen + (chosen.round() - chosen).detach() * is_whole
                coefficients[support] = chosen / math.sqrt(support) if self.normalize else chosen
            half *= 2
        return torch.stack([coefficients[support] for support in self.supports])

    def extra_repr(self) -> str:
        return f"scales={self.scales}, rate={self.rate}, padding={self.padding!r}"


def haar_at(signals: Ragged, row: Tensor, sample: Tensor, supports: Sequence[int]) -> list[Tensor]:
    """Give the unnormalised coefficients ``[places]`` of each support, at a few places only.

    Each place is a ``sample`` of the signal in a ``row``. Running sums give what ``HaarTransform``
    gives there, and exactly so for whole numbers in float64, without filtering all the rest.
    """
    margin = max(supports) // 2
    before = pad(_mirror(signals, margin, "reflect").cumsum(0), (1, 0))  # the sum before a sample
    centre = take(signals.starts, row) + sample + (2 * row + 1) * margin
    twice = 2 * take(before, centre)
    return [twice - take(before, centre - n // 2) - take(before, centre + n // 2) for n in supports]


def _mirror(signals: Ragged, margin: int, padding: Padding) -> Tensor:
    """Each signal with ``margin`` more samples at both of its own ends, packed end to end."""
    row, time = spans(torch.full_like(signals.lengths, -margin), signals.lengths + 2 * margin)
    last = take(signals.lengths - 1, row)
    folded = last - (time % (2 * last).clamp_(min=1) - last).abs_()
    mirrored = take(signals.values, take(signals.starts, row) + folded)
    if padding == "reflect_once":
        return mirrored * ((time >= -last) & (time <= 2 * last))
    return mirrored
