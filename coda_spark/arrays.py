"""The array types that stages hand to each other, and records of them that add up."""

from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Record = TypeVar("_Record", bound="Additive")

_CHUNK_ROWS = 4096
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # those that a double holds exactly


def as_written(numbers: NDArray[Any]) -> Floats:
    """As doubles. A float of fewer bits means the shortest decimal that gives it: 1.1, and not 1.10000002."""
    if numbers.dtype == np.float16:
        return numbers.astype(str).astype(float)
    if numbers.dtype != np.float32:
        return numbers.astype(float, copy=False)
    narrow = numbers.ravel()
    read = _to_six_digits(narrow)
    longer = np.flatnonzero((read.astype(np.float32) != narrow) & ~np.isnan(narrow))
    if len(longer):
        import pyarrow as pa  # it spells numbers many times as fast as NumPy

        read[longer] = pa.array(narrow[longer]).cast(pa.string()).cast(pa.float64()).to_numpy()
    return read.reshape(numbers.shape)


def _to_six_digits(narrow: NDArray[np.float32]) -> Floats:
    """No two decimals this short give one 32-bit float, so one that gives it back is the one that was written."""
    with np.errstate(divide="ignore", invalid="ignore"):
        wide = narrow.astype(float)
        places = np.fmin(np.fmax(5 - np.floor(np.log10(np.abs(wide))), 0), len(_POWERS_OF_TEN) - 1)
        scale = _POWERS_OF_TEN[places.astype(np.intp)]
        return np.where(np.abs(wide) < 2**24, np.rint(wide * scale) / scale, np.nan)


def roundest(low: float, high: float) -> float:
    """Returns the first number in [low, high) on the coarsest decimal grid that has one."""
    start, wide = Decimal(repr(low)), Context(prec=700)
    coarsest = Decimal(repr(max(abs(low), abs(high)))).adjusted() + 1
    for exponent in range(coarsest, coarsest - 18, -1):
        candidate = float(start.quantize(Decimal(1).scaleb(exponent), ROUND_CEILING, wide))
        if low <= candidate < high:
            return candidate + 0.0  # never -0.0
    return low


def bins_of(edges: Floats, values: Floats) -> Ints:
    """`np.searchsorted(edges, values)`, sooner: a value in an even slot that holds no edge needs no search."""
    finite = edges[np.isfinite(edges)]
    if len(values) < _CHUNK_ROWS or len(finite) < 2 or not 1e-200 < finite[-1] / 2 - finite[0] / 2 < 1e200:
        return np.searchsorted(edges, values)
    slots = min(32 * len(edges), 2**15)

    def slot(numbers: Floats) -> Ints:
        with np.errstate(over="ignore"):
            scaled = (numbers - finite[0]) * (slots / (finite[-1] - finite[0])) + 1
        return np.maximum(np.fmin(scaled, slots + 2), 0).astype(np.intp)  # NaN comes last

    held = np.bincount(slot(edges), minlength=slots + 3)
    bins = np.where(held > 0, -1, held.cumsum()).take(slot(values))
    unsure = np.flatnonzero(bins < 0)
    bins[unsure] = np.searchsorted(edges, values[unsure])
    return bins


def chunks(rows: int) -> Iterator[slice]:
    """Wide arrays are built a chunk of rows at a time, so that they stay in the processor's cache."""
    return (slice(start, start + _CHUNK_ROWS) for start in range(0, rows, _CHUNK_ROWS))


def places(chosen: Bools) -> Ints | slice:
    """A slice if they are together, which spares a copy."""
    at = np.flatnonzero(chosen)
    return slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] < len(at) else at


def take_rows(values: np.ndarray, rows: Ints | slice) -> np.ndarray:
    """`values[rows]`, with each column contiguous. NumPy is severalfold slower across a short last axis."""
    return values[rows] if isinstance(rows, slice) else values.T.take(rows, axis=-1).T


def join_rows(parts: Sequence[np.ndarray]) -> np.ndarray:
    """End to end, with each column contiguous."""
    return np.concatenate([part.T for part in parts], -1).T


class Additive:
    """A dataclass that merges with another by adding each field."""

    def __add__(self: _Record, other: _Record) -> _Record:
        return type(self)(*add_each(list(vars(self).values()), list(vars(other).values())))


def add_each(first: list[Any], second: list[Any]) -> list[Any]:
    """Merges lists, and lists within them, item by item."""
    return [add_each(a, b) if isinstance(a, list) else a + b for a, b in zip(first, second, strict=True)]


def weighting_effect(mass: Floats) -> float:
    """How many rows with these sampling weights are worth one of an unweighted sample, by Kish's formula."""
    return float(len(mass) * (mass @ mass) / mass.sum() ** 2) if len(mass) else 1.0


def least_squares(columns: Floats, target: Floats) -> Floats:
    """Return the least-squares slopes, whatever the columns' units."""
    sizes = np.linalg.norm(columns, axis=0)
    sizes = np.where(sizes > 0, sizes, np.inf)
    return np.linalg.lstsq(columns / sizes, target, rcond=1e-6)[0] / sizes
