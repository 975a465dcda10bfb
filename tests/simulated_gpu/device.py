"""A simulated GPU: a device of torch's own kind, whose tensors are computed on the CPU.

It refuses what CUDA or MPS refuses, takes the liberties that a GPU may take, and counts operations.
Its rules come from torch's source and documentation. torch cannot forget a device again, so
``install`` is for a process of its own.

The device's type is ``simulated``, so no branch on the type ``cuda`` or ``mps`` runs here. Those
are tested with mocks, in ``cli/test_check.py`` and ``cli/test_gpus.py``.
"""

import os
import re
from functools import cache, partial
from importlib.resources import files
from types import SimpleNamespace

import torch
import yaml
from torch import Tensor
from torch.utils import backend_registration

from tests.simulated_gpu.liberties import LIBERTIES, RANDOM
from wavefolk_torch.ops import devices
from wavefolk_torch.ops.devices import CPU

NAME = "simulated"
aten = torch.ops.aten


state = SimpleNamespace(backend="cuda", operations=0)  # whose rules hold, and the count so far


def install():
    """Register the device, and let ``cuda`` and ``mps`` name it, before wavefolk's rooms load."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_overwrite_module_params_on_conversion(True)  # so that they change class
    # Operations on a GpuTensor come through its class. These make one without being given one.
    state.library = torch.library.Library("aten", "IMPL")
    for operation in (
        *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default),
        *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
        aten.copy_.default,
    ):
        state.library.impl(operation, partial(_run, operation), "PrivateUse1")
    state.library.impl(aten.gru.input, _gru, "AutogradPrivateUse1")

    resolve_really = devices.resolve_device

    def resolve(device, *args, **kwargs):
        if str(device).startswith(("cuda", "mps", NAME)):
            return torch.device(NAME, 0)
        return resolve_really(device, *args, **kwargs)

    devices.resolve_device = resolve
    devices.float64_device = lambda device: CPU if state.backend == "mps" else device


def simulate(backend, job, folder):
    """Give the answer of ``job(backend)`` by that backend's rules, and count its operations."""
    os.chdir(folder)
    os.environ["WAVEFOLK_HOME"] = str(folder / "home")  # so that no cache answers for the device
    state.backend, state.operations = backend, 0
    RANDOM.manual_seed(0)
    return job(backend), state.operations


class _DeviceModule(backend_registration._DummyBackendModule):
    """What ``torch.cuda`` is to CUDA. Random numbers come from the CPU's generator."""

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def empty_cache(self):
        pass


class GpuTensor(Tensor):
    """Says that it is on the device, and keeps its values in ``on_cpu``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, on_cpu):
        layout = on_cpu.shape, on_cpu.stride(), on_cpu.storage_offset()
        self = Tensor._make_wrapper_subclass(cls, *layout, dtype=on_cpu.dtype, device=f"{NAME}:0")
        self.on_cpu = on_cpu
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))

    # torch does the rest itself for a real GPU, but not for a subclass.

    def __repr__(self):
        return f"GpuTensor({self.on_cpu})"

    def tolist(self):
        return self.on_cpu.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a GPU's tensor to numpy")
        return self.on_cpu.numpy(force=True).copy()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin


def _run(operation, *args, **kwargs):
    """Check an operation, compute it on the CPU, and put its results on the device."""
    name = operation.overloadpacket.__name__
    given = _tensors_in([*args, *kwargs.values()])
    _check_devices(operation, name, args, kwargs, given)
    _check_backend(operation, name, args)

    is_download = kwargs.get("device") == CPU
    kwargs = {key: CPU if key == "device" else _on_cpu(value) for key, value in kwargs.items()}
    if liberty := LIBERTIES.get(operation):
        result = liberty(operation, *_on_cpu(args), **kwargs)
    else:
        result = operation(*_on_cpu(args), **kwargs)

    state.operations += not (operation.is_view or "empty" in name)
    if is_download:
        return result
    written = {id(_on_cpu(one)): one for one in given} if operation._schema.is_mutable else {}
    return _on_gpu(result, written)


def _gru(notes, hidden, weights, *options):
    """Stand in for cuDNN's GRU. torch would call a fused cell, which a CPU does not have."""
    operation = aten.gru.input
    _check_devices(operation, "gru", (), {}, [notes, hidden, *weights])
    if torch.backends.cudnn.rnn.fp32_precision != "ieee":
        raise RuntimeError(f"{operation}: cuDNN would compute it in TF32")
    results = operation(notes.cpu(), hidden.cpu(), [weight.cpu() for weight in weights], *options)
    return tuple(result.to(notes.device) for result in results)


def _tensors_in(values):
    flat = (x for value in values for x in (value if isinstance(value, list | tuple) else [value]))
    return [x for x in flat if isinstance(x, Tensor)]


def _on_cpu(value):
    if isinstance(value, list | tuple):
        return [_on_cpu(one) for one in value]
    return value.on_cpu if isinstance(value, GpuTensor) else value


def _on_gpu(result, written):
    """Wrap the tensors of a result. One that was ``written`` in place keeps its wrapper."""
    if isinstance(result, list | tuple):
        return type(result)(_on_gpu(one, written) for one in result)
    if not isinstance(result, Tensor):
        return result
    if (same := written.get(id(result))) is not None and same.shape == result.shape:
        return same
    if state.backend == "mps" and result.dtype == torch.float64:
        raise TypeError("MPS has no float64")
    return GpuTensor(result)


# What is refused.

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_A_CPU_SCALAR = re.compile(r"(masked_fill|index_fill|fill|floor_divide|where|_foreach_\w+)_?")
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "convolution"}


def _check_devices(operation, name, args, kwargs, given):
    """Refuse a CPU's tensor beside a GPU's, unless it is copied, an index or a single number."""
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation}: the generator is on the CPU")
    strangers = [tensor for tensor in given if not isinstance(tensor, GpuTensor)]
    if not strangers or name == "copy_":
        return
    if name in _INDEXING:
        target, _indices, *values = args[:3]
        is_allowed = isinstance(target, GpuTensor) and all(
            isinstance(value, GpuTensor) or value.ndim == 0 for value in values
        )
    else:
        takes_scalar = torch.Tag.pointwise in operation.tags or _TAKE_A_CPU_SCALAR.fullmatch(name)
        is_allowed = takes_scalar and all(tensor.ndim == 0 for tensor in strangers)
    if not is_allowed:
        raise RuntimeError(f"{operation}: expected all tensors to be on the same device")


def _check_backend(operation, name, args):
    """Refuse what this backend lacks, or would silently do badly."""
    if not _has_kernel(operation.name().removeprefix("aten::"), state.backend.upper()):
        raise NotImplementedError(f"{operation} has no kernel on {state.backend}")
    if name in _PRODUCTS and not args[1].is_floating_point():
        raise NotImplementedError(f"{operation} has no kernel for {args[1].dtype}")
    if name.startswith("convolution") and torch.backends.cudnn.conv.fp32_precision != "ieee":
        raise RuntimeError(f"{operation}: cuDNN would compute it in TF32")
    if name == "index_select" and state.backend == "mps":
        source = args[0].on_cpu
        if source.nbytes > source.untyped_storage().nbytes():
            raise RuntimeError(f"{operation}: MPS would copy the whole view, overlaps and all")


@cache
def _has_kernel(name, backend):
    entry = _declarations().get(name, {})  # a variant that torch generates has no entry
    keys = set(re.findall(r"\w+", " ".join(entry.get("dispatch", {}))))
    if delegate := entry.get("structured_delegate"):
        return backend in keys or _has_kernel(delegate, backend)
    if "ufunc_inner_loop" in entry:
        keys.add("CUDA")
    return not keys or backend in keys or any(key.startswith("Composite") for key in keys)


@cache
def _declarations():
    """Read torch's own table of its operations and their kernels."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    entries = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}
