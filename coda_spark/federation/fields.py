"""The types of a message's fields. Anyone can write a message, so each type has the limits within which it is read.

An array's shape is given by lengths, by -1 for any length, or by names such as "arms", which `Part.parse` is told.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, GetPydanticSchema, ValidationInfo
from pydantic_core import core_schema

from coda_spark.arrays import Floats
from coda_spark.schemas.base import Schema
from coda_spark.schemas.json_files import Json

_LARGEST = 1e250
_MOST_ROWS = 10**13
_DIGITS = 6


class Part(Schema):
    """A part of a message or of a site's record. Unknown keys are passed over, since another release wrote them."""

    model_config = ConfigDict(extra="ignore")

    @classmethod
    def parse(cls, stored: object, **sizes: int) -> Self:
        """Return `stored` as this part, or raise a ValueError, which `Message.understood` puts into words."""
        return cls.model_validate(stored, context=sizes)

    def to_json(self) -> Json:
        return self.model_dump(mode="json", by_alias=True)


def require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def numbers(*shape: int | str, least: float = -_LARGEST, most: float = _LARGEST, rounds: bool = False) -> Any:
    """Return the annotation of a number or an array of them. With `rounds`, only its first digits are written."""
    return _array(shape, float, lambda array, _: (array >= least) & (array <= most), _rounded if rounds else _listed)


def coefficients(*shape: int | str) -> Any:
    """Return the annotation of a model's numbers, which are small enough that their products stay finite."""
    return numbers(*shape, least=-1e9, most=1e9, rounds=True)


def counts(*shape: int | str, most: int = _MOST_ROWS) -> Any:
    return _array(shape, np.int64, lambda array, _: (array >= 0) & (array <= most) & (array % 1 == 0), _listed)


def place_among(size: str, *shape: int) -> Any:
    """Return the annotation of an index into something of the named size."""
    return _array(shape, np.int64, lambda array, sizes: np.isin(array, range(sizes[size])), _listed)


def flags(*shape: int | str) -> Any:
    return _array(shape, bool, lambda array, _: True, _listed)


def _array(
    shape: Sequence[int | str], dtype: type, is_in_range: Callable[[Any, Any], Any], write: Callable[[Any], Any]
) -> GetPydanticSchema:
    def read(stored: object, info: ValidationInfo) -> Any:
        if isinstance(stored, np.ndarray):  # made by this program, since JSON gives lists
            return stored
        array, sizes = np.array(stored), info.context or {}
        lengths = [sizes[each] if isinstance(each, str) else each for each in shape]
        require(
            not array.size or array.dtype.kind in ("b" if dtype is bool else "iuf"), "it holds values of the wrong type"
        )
        fits = array.ndim == len(shape) and all(each in (-1, array.shape[axis]) for axis, each in enumerate(lengths))
        require(fits, "it has the wrong shape")
        require(np.all(is_in_range(array, sizes)), "a number is out of range")
        return array.astype(dtype) if shape else array.astype(dtype).item()

    writer = core_schema.plain_serializer_function_ser_schema(write)
    return GetPydanticSchema(lambda *_: core_schema.with_info_plain_validator_function(read, serialization=writer))


def _listed(values: Any) -> Any:
    return np.asarray(values).tolist()


def _rounded(values: Floats | float) -> Any:
    """Return a model's numbers without their last digits, which are noise, and would differ between machines."""
    array = np.asarray(values, float)
    return np.reshape([float(f"{value:.{_DIGITS}g}") for value in array.ravel().tolist()], array.shape).tolist()


Count = Annotated[int, counts()]
Measurement = Annotated[float, numbers(least=-2e100, most=2e100)]
