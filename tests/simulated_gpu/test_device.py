"""The simulated GPU notices each kind of fault that it is there for."""

from functools import partial
from unittest.mock import patch

import pytest
import torch

from tests.simulated_gpu import jobs
from wavefolk_torch.matching.passages import features
from wavefolk_torch.ops.devices import resolve_device

FAULTS = {  # of a tensor x of [2, 3] on the device: what it does, the message, and who refuses it
    "made without its device": (lambda x: x + torch.ones(3), "same device", "cuda mps"),
    "joined to a CPU's number": (
        lambda x: torch.stack([x[0, 0], x.cpu()[0, 0]]),
        "same",
        "cuda mps",
    ),
    "indexing a CPU's tensor": (lambda x: torch.ones(3)[x.long()], "same device", "cuda mps"),
    "handed to NumPy": (lambda x: x.numpy(), "numpy", "cuda mps"),
    "a CPU's generator": (
        lambda x: x.normal_(generator=torch.Generator()),
        "generator",
        "cuda mps",
    ),
    "a product of integers": (lambda x: x.long() @ x.long().T, "int64", "cuda mps"),
    "TF32": (lambda x: torch.conv1d(x, x[None]), "TF32", "cuda mps"),
    "float64": (lambda x: x.double(), "float64", "mps"),
    "no kernel": (torch.pdist, "no kernel", "mps"),
    "overlapping rows": (
        lambda x: x.view(6).unfold(0, 3, 1).index_select(0, x[0].long()),
        "view",
        "mps",
    ),
}


def commit(device, fault):
    FAULTS[fault][0](torch.ones(2, 3, device=resolve_device(device)))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_refused(on_gpu, fault):
    _, message, refusers = FAULTS[fault]
    job = partial(commit, fault=fault)
    job("cpu")
    for backend in ("cuda", "mps"):
        if backend in refusers:
            with pytest.raises((RuntimeError, TypeError), match=message):
                on_gpu(backend, job)
        else:
            on_gpu(backend, job)


def left_to_the_device(device):
    """Give some results that torch does not promise, each of which has a liberty."""
    values = torch.rand(40, 500, generator=torch.Generator().manual_seed(0))
    values = values.to(resolve_device(device))
    equal, places = values[0] * 0, values[0].long()  # all are 0
    results = {
        "index_add": values.new_zeros(40, 1).index_add_(1, places, values),
        "scatter": values.new_zeros(1).scatter_(0, places, values[0]),
        "index_put": values.new_zeros(1).index_put_((places,), values[0]),
        "sum": values.sum(1),
        "product": values @ values.T,
        "cdist": torch.cdist(values, values, p=1),
        "division": values / 3,
        "sort": equal[:10].argsort(),
        "topk": equal[:10].topk(10).indices,
    }
    return {name: result.tolist() for name, result in results.items()}


def test_sums_writes_and_ties_come_in_another_order(on_gpu):
    on_cpu, (found, _) = left_to_the_device("cpu"), on_gpu("cuda", left_to_the_device)
    assert [name for name in found if found[name] == on_cpu[name]] == []


def plainly_rounded_features(device):
    with patch.object(features, "_OF_WHOLE_NUMBERS", features.LOCAL_FEATURES):
        return jobs.stored_features(device)


def test_rounding_a_tie_after_a_sum_is_found_out(on_gpu):
    found, _ = on_gpu("cuda", plainly_rounded_features)
    assert found != plainly_rounded_features("cpu")
