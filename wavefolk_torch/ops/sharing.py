"""Work that the jobs of a sweep share, when they run in one process.

A step that later jobs may need again is written ``shared(key, compute)``. Outside ``sharing()``
that is just ``compute()``. Inside, the result is kept under its key, which must hold all that the
result depends on. The results used longest ago go first, so that all stay within ``MAX_BYTES``.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

MAX_BYTES = 512 << 20
_MAX_RESULTS = 256  # their keys hold on to corpora, which the bytes do not count

_Result = TypeVar("_Result")

_kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()  # each result with its bytes
_lock = threading.Lock()
_is_on = threading.Event()


@contextmanager
def sharing() -> Iterator[None]:
    """Turn sharing on for one job of a sweep. What it keeps stays until ``forget``."""
    _is_on.set()
    try:
        yield
    finally:
        _is_on.clear()


def forget() -> None:
    """Drop all that is kept."""
    with _lock:
        _kept.clear()


def shared(key: Hashable, compute: Callable[[], _Result]) -> _Result:
    """Give the result of ``compute``, which no one may change. A failure is not kept."""
    if not _is_on.is_set():
        return compute()
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key][0]
    result = compute()
    if (size := _bytes_in(result, set())) <= MAX_BYTES:
        with _lock:
            _kept[key] = result, size
            while len(_kept) > _MAX_RESULTS or kept_bytes() > MAX_BYTES:
                _kept.popitem(last=False)
    return result


def kept_bytes() -> int:
    """Count the bytes of all results that are kept."""
    return sum(size for _, size in _kept.values())


def _bytes_in(value: object, seen: set[int]) -> int:
    """Count the bytes of the tensors and arrays that can be reached from ``value``."""
    if isinstance(value, str | int | float) or id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, Tensor | np.ndarray):
        return value.nbytes
    if isinstance(value, list | tuple):
        return sum(_bytes_in(item, seen) for item in value)
    fields = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    return sum(_bytes_in(item, seen) for item in fields.values())
