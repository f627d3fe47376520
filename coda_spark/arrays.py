"""The array types that stages hand to each other, and records of them that add up."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Record = TypeVar("_Record", bound="Additive")


class Additive:
    """A dataclass that merges with another by adding each field."""

    def __add__(self: _Record, other: _Record) -> _Record:
        return type(self)(*add_each(list(vars(self).values()), list(vars(other).values())))


def add_each(first: list[Any], second: list[Any]) -> list[Any]:
    """Merges lists, and lists within them, item by item."""
    return [add_each(a, b) if isinstance(a, list) else a + b for a, b in zip(first, second, strict=True)]
