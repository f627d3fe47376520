"""The fields of a message, as they are written, and as they are read without trusting them."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints

T = TypeVar("T")

_LARGEST = 1e250
_MOST_ROWS = 10**13
_DIGITS = 6


def require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def rounded(values: Floats | Sequence[float] | float) -> Any:
    """For a model, whose further digits are noise, and would differ between machines."""
    array = np.asarray(values, float)
    return np.reshape([float(f"{value:.{_DIGITS}g}") for value in array.ravel().tolist()], array.shape).tolist()


def typed(value: object, kind: type[T]) -> T:
    if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
        raise ValueError(f"a field is not of type {kind.__name__}")
    return value


def listed(value: object, kind: type[T], most: int) -> list[T]:
    require(len(typed(value, list)) <= most, f"a list has more than {most:,} entries")
    return [typed(each, kind) for each in typed(value, list)]


def numbers(value: object, *shape: int, least: float = -_LARGEST, most: float = _LARGEST) -> Floats:
    """A length of -1 stands for any."""
    array = np.array(value)
    require(array.dtype.kind in "iuf", "a field is not numbers")
    fits = array.ndim == len(shape) and all(
        ours in (-1, theirs) for ours, theirs in zip(shape, array.shape, strict=True)
    )
    require(fits, "an array has the wrong shape")
    require(((array >= least) & (array <= most)).all(), "a number is out of range")
    return array.astype(float)


def bounded(value: object, *shape: int) -> Floats:
    """Of a model, whose products must stay finite."""
    return numbers(value, *shape, least=-1e9, most=1e9)


def counts(value: object, *shape: int, most: int = _MOST_ROWS) -> Ints:
    array = numbers(value, *shape, least=0, most=most)
    require((array % 1 == 0).all(), "a count is not whole")
    return array.astype(np.int64)


def count(value: object, most: int = _MOST_ROWS) -> int:
    return int(counts(value, most=most))


def flags(value: object, *shape: int) -> Bools:
    array = np.array(value)
    require(array.dtype == bool and array.shape == shape, "a field is not true or false for each entry")
    return array
