"""Where a GPU may rightly give another result than a CPU: the order of sums, writes and ties.

Each function takes an operation with its arguments on the CPU, and computes it in another order.
"""

import torch
from torch import Tensor

RANDOM = torch.Generator()
aten = torch.ops.aten


def _shuffled(dim, *tensors):
    """Put the tensors in one random order along ``dim``."""
    order = torch.randperm(tensors[0].shape[dim], generator=RANDOM)
    return [tensor.index_select(dim, order) for tensor in tensors]


def _index_add(operation, total, dim, index, values, **options):
    order = torch.randperm(len(index), generator=RANDOM)
    return operation(total, dim, index[order], values.index_select(dim, order), **options)


def _scatter(operation, target, dim, index, values):
    return operation(target, dim, *_shuffled(dim, index, values))


def _index_put(operation, target, indices, values, *options):
    """Of several values for one place, any may be written last, and they add up in any order."""
    index, *more = indices
    if not more and index.dtype == torch.int64 and index.ndim:
        index, values = _shuffled(0, index, values.expand(*index.shape, *target.shape[1:]))
    return operation(target, [index, *more], values, *options)


def _sum(operation, values, dims=None, *options, **more):
    if not values.is_floating_point():
        return operation(values, dims, *options, **more)
    return operation(values.flip(dims or tuple(range(values.ndim))), dims, *options, **more)


def _product(operation, left, right):
    return operation(left.flip(-1), right.flip(max(right.ndim - 2, 0)))


def _cdist(operation, left, right, *options):
    return operation(*_shuffled(-1, left, right), *options)


def _divide(operation, values, divisor):
    """CUDA multiplies by the reciprocal of a plain number."""
    if isinstance(divisor, Tensor) or not values.is_floating_point():
        return operation(values, divisor)
    return (values.mul_ if operation is aten.div_.Tensor else values.mul)(1 / divisor)


def _sort(operation, values, dim=-1, descending=False, stable=False):
    """Equal values come last to first, unless the sort is to be stable."""
    if stable or not values.ndim:
        return values.sort(dim=dim, descending=descending, stable=True)
    ordered, places = values.flip(dim).sort(dim=dim, descending=descending, stable=True)
    return ordered, values.shape[dim] - 1 - places


def _topk(operation, values, k, dim=-1, largest=True, is_sorted=True):
    best = [part.narrow(dim, 0, k) for part in _sort(operation, values, dim, largest)]
    return tuple(part.contiguous() for part in (best if is_sorted else _shuffled(dim, *best)))


LIBERTIES = {
    operation: liberty
    for liberty, operations in {
        _index_add: [aten.index_add.default, aten.index_add_.default],
        _scatter: [aten.scatter.src, aten.scatter_.src],
        _index_put: [aten.index_put.default, aten.index_put_.default],
        _sum: [aten.sum.dim_IntList, aten.mean.dim],
        _product: [aten.mm.default, aten.bmm.default, aten.mv.default],
        _cdist: [aten._cdist_forward.default],
        _divide: [aten.div.Tensor, aten.div_.Tensor],
        _sort: [aten.sort.default, aten.sort.stable],
        _topk: [aten.topk.default],
    }.items()
    for operation in operations
} | dict.fromkeys([aten.scatter_add.default, aten.scatter_add_.default], _scatter)
