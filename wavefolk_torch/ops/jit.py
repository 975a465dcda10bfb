"""How loops are compiled. Only the modules called ``loops`` import this, and with it numba."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any, TypeVar

import numba
from numba.core import caching, event, runtime

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Without the interpreter lock, our own threads can run loops, so numba needs no thread pool.
# fastmath rounds as it likes, and assumes that no value is infinite or NaN. A loop that needs exact
# rounding or an infinity passes ``fastmath=False``. A helper always has fastmath.
_OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy"}
# ``_QuickCache`` is not built on numba's public interface. Under a version whose compiled code
# needs more than the runtime, LLVM might end the process, so it serves only those that were tested.
_LOADS_QUICKLY = (0, 61) <= numba.version_info.short <= (0, 68)


def loop(signature: str, *, fastmath: bool = True) -> Callable[[_Function], _Function]:
    """Compile a function now, or load it from numba's cache.

    The cache lies beside the source, or in the user's cache folder if that is read-only. It
    notices changes to the function's own file alone, so a loop reads no constant from another.
    A damaged cache is emptied and filled again.
    """
    options = _OPTIONS | {"fastmath": fastmath}

    def compiled(function: _Function) -> _Function:
        with _announcing("the first time only"):
            if _LOADS_QUICKLY:
                with suppress(Exception):  # the ways below deal with what is wrong
                    return _loaded_quickly(numba.njit(**options)(function), signature)
            with suppress(Exception):  # a damaged file fails in as many ways as pickle can
                return numba.njit(signature, cache=True, **options)(function)
            with suppress(Exception):  # no folder can be written
                _empty_cache(function)
                return numba.njit(signature, cache=True, **options)(function)
        with _announcing("at every start, since no cache can be written (set NUMBA_CACHE_DIR)"):
            return numba.njit(signature, **options)(function)

    return compiled


def _loaded_quickly(dispatcher: Any, signature: str) -> Any:
    """Do what ``njit(signature, cache=True)`` does, with a ``_QuickCache``."""
    dispatcher._cache = _QuickCache(dispatcher.py_func)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


class _QuickCache(caching.FunctionCache):  # type: ignore[misc]
    """numba's cache first loads its whole compiler, and SciPy, which doubles the time to start.

    Compiled code needs only the runtime. If there is none yet, the compiler loads itself.
    """

    def load_overload(self, signature: object, context: object) -> Any:
        runtime.rtsys.initialize(context)
        return self._load_overload(signature, context)


def _empty_cache(function: Callable[..., Any]) -> None:
    """Write an empty index, which is all that ``recompile`` does without a signature."""
    numba.njit(cache=True)(function).recompile()


def helper(function: _Function) -> _Function:
    """Compile a function into the loops that call it. It may not make or return arrays.

    Without ``_nrt=False``, each call would count the references to its arrays, which is slow.
    """
    return numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)


def _announcing(how_often: str) -> AbstractContextManager[None]:
    return event.install_listener("numba:compile", _Announcer(how_often))


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self, how_often: str) -> None:
        self._how_often = how_often

    def on_start(self, _: object) -> None:
        _announce(self._how_often)

    def on_end(self, _: object) -> None:
        pass


@cache
def _announce(how_often: str) -> None:
    print(f"compiling fast loops for this CPU: a few seconds, {how_often}", file=sys.stderr)
