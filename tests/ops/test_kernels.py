"""What guards against a GPU's arithmetic. ``tests/simulated_gpu`` runs whole jobs on one."""

import pytest
import torch

from wavefolk_torch import HaarTransform, PaperModel, SettingError, evaluate
from wavefolk_torch.ops.devices import full_precision


def test_an_inexact_convolution_breaks_no_plateau(monkeypatch):
    signal = torch.tensor([60.0, 62, 62, 67] * 8, device="cpu")
    exact = HaarTransform([0, 1])(signal)
    monkeypatch.setattr(
        "wavefolk_torch.ops.haar.conv1d", lambda *a, **k: torch.conv1d(*a, **k) * 1.00001
    )
    assert HaarTransform([0, 1])(signal).equal(exact)


def test_the_users_precision_is_given_back():
    before = torch.backends.cudnn.conv.fp32_precision
    with full_precision(), full_precision():
        assert torch.backends.cudnn.conv.fp32_precision == "ieee" != before
    assert torch.backends.cudnn.conv.fp32_precision == before


def test_an_unknown_plan_is_named(monkeypatch, demo):
    monkeypatch.setenv("WAVEFOLK_PLAN", "tpu")
    with pytest.raises(SettingError, match="WAVEFOLK_PLAN=tpu: expected one of cpu, gpu"):
        evaluate(PaperModel(), demo)
