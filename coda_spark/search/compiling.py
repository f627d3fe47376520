"""Numba, with a cache on disk that can only ever save time. A function is compiled when it is first called."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., object])


class _OptionalCache(FunctionCache):
    """Numba's own raises where a file is damaged, or the disk is full."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: F) -> F:
    dispatcher = numba.njit(nogil=True)(function)
    with suppress(RuntimeError, OSError):  # imported from an archive, or no folder is writable
        dispatcher._cache = _OptionalCache(function)
    return dispatcher
