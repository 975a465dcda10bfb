import numpy as np
import ptwt
import pytest
import torch

from tests.helpers import CPU
from wavefolk_torch import DataError, HaarTransform, SettingError
from wavefolk_torch.ops.haar import haar_at
from wavefolk_torch.ops.ragged import Ragged
from wavefolk_torch.paper.method import haar_coefficients


def signal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).integers(50, 80, shape)).double()


def test_a_falling_step_worked_by_hand():
    step = torch.tensor([64.0, 64, 64, 60, 60, 60], device=CPU)
    assert HaarTransform([0], rate=4)(step).tolist() == [[0, 0, 2, 4, 2, 0]]


@pytest.mark.parametrize(("padding", "sums"), [("reflect", [0, 0]), ("reflect_once", [-2, 0])])
def test_a_wavelet_longer_than_the_signal_worked_by_hand(padding, sums):
    # Mirrored once, 1 3 becomes ... 0 0 3 [1 3] 1 0 0 ..., so w[0] = 3 - 5 and w[1] = 4 - 4.
    haar = HaarTransform([0], rate=8, padding=padding, normalize=False)
    assert haar(torch.tensor([1.0, 3.0], device=CPU)).tolist() == [sums]


@pytest.mark.parametrize("scale", range(6))
def test_agrees_with_ptwt(scale):
    values, support = signal(300), 8 * 2**scale
    padded = torch.from_numpy(np.pad(values.numpy(), support, mode="reflect"))
    with CPU:
        expected = ptwt.cwt(padded, np.array([support]), "haar")[0].reshape(-1)[support:-support]
    torch.testing.assert_close(HaarTransform([scale])(values)[0], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("padding", ["reflect", "reflect_once"])
@pytest.mark.parametrize(("rate", "scales"), [(8, [7, -2, 0, 3]), (6, [0, 2]), (3, [1, 4])])
def test_each_signal_is_mirrored_at_its_own_end(padding, rate, scales):
    values, lengths = signal(4, 90), [90, 1, 2, 37]
    haar = HaarTransform(scales, rate=rate, padding=padding, normalize=False)
    output = haar(values, torch.tensor(lengths, device=CPU))
    for row, length, result in zip(values, lengths, output.numpy(), strict=True):
        expected = [haar_coefficients(row[:length], n, padding).numpy() for n in haar.supports]
        np.testing.assert_array_equal(result[:, :length], expected)
        assert not result[:, length:].any()


def test_is_differentiable_and_has_nothing_to_train():
    haar = HaarTransform([0, 1], rate=2)
    assert list(haar.parameters()) == []
    with CPU:
        assert torch.autograd.gradcheck(haar, signal(2, 7).requires_grad_())


def test_follows_to_and_takes_any_batch_shape():
    assert {buffer.device.type for buffer in HaarTransform().to("meta").buffers()} == {"meta"}
    output = HaarTransform([0, 1, 2])(signal(2, 3, 20).long())
    assert (output.shape, output.dtype) == ((2, 3, 3, 20), torch.float32)


@pytest.mark.parametrize(
    ("scales", "rate"), [([], 8), ([0], 3), ([-3], 8), ([1.5], 8), ([13], 8), ([1], 0)]
)
def test_refuses_impossible_wavelets(scales, rate):
    with pytest.raises(SettingError):
        HaarTransform(scales, rate=rate)


def test_refuses_lengths_that_do_not_fit():
    with pytest.raises(DataError, match="lengths"):
        HaarTransform()(signal(2, 5), torch.tensor([5, 6], device=CPU))


def test_running_sums_equal_the_filter_bank_at_any_place():
    lengths = torch.tensor([1, 2, 7, 300])
    pitch = torch.randint(128, (310,), generator=torch.Generator().manual_seed(0))
    signals, haar = Ragged(pitch.double(), lengths), HaarTransform(range(6), normalize=False)
    sums = haar_at(signals, signals.row, signals.position, haar.supports)
    assert torch.equal(torch.stack(sums), haar.packed(signals))
