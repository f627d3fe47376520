"""Numba, with a cache on disk that can only ever save time. A function is compiled when it is first called."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

F = TypeVar("F", bound=Callable[..., object])

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True, "_nrt": False}


class _OptionalCache(FunctionCache):
    """Numba's own raises where a file is damaged, or the disk is full."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own first imports all that it could compile, which takes most of the time and is not needed.
            return self._load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


class _Dispatcher(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        """The compiler makes so many objects that looking for garbage among them takes an eighth of its time."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if was_collecting:
                gc.enable()


def compiled(function: F) -> F:
    """The function cannot allocate, so its caller gives it room. Without reference counts it compiles far sooner."""
    dispatcher: Any = _Dispatcher(function, targetoptions=_OPTIONS | {"nogil": True})
    with suppress(RuntimeError, OSError):  # imported from an archive, or no folder is writable
        dispatcher._cache = _OptionalCache(function)
    return dispatcher


def part(function: F) -> F:
    """Only compiled functions can call it, and their caches hold it."""
    return numba.jit(no_cpython_wrapper=True, **_OPTIONS)(function)
