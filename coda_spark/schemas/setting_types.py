"""The kinds of value that settings hold. Each takes NumPy's and pandas' forms too, and says what it expects."""

import math
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StrictStr, ValidationInfo, WrapValidator

from coda_spark.errors import InputError
from coda_spark.schemas.base import Number, Schema, expecting

T = TypeVar("T")
# Is given in any of several forms, and held as a T. A type checker then takes a list for a tuple, as `Coda` does.
if TYPE_CHECKING:
    Converted: TypeAlias = T | Any
else:
    Converted = Annotated[T, None]

_LARGEST = 1e100  # its square, summed, is still a number


def python_scalar(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def as_label(value: object) -> str:
    """Return the one spelling of an arm, level or code: 1, 1.0 and "1" are the same label."""
    from coda_spark.cells import label_text  # it loads pandas, which reading a job file seldom needs

    return label_text(value)


def _has_order(listed: object) -> bool:
    return not isinstance(listed, set | frozenset)


def _is_code(value: object) -> bool:
    return isinstance(value, str | np.bool_) or (isinstance(value, Real) and math.isfinite(value))


def _is_level(value: object) -> bool:
    from pandas import Interval

    return isinstance(value, str | bytes | Real | np.bool_ | Interval)


def _listed_once(names: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"The column {name!r} is listed {times} times in {info.field_name}. List it once.")
    return tuple(map(str, names))


def _distinct_levels(orders: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    for column, levels in orders.items():
        if "" in levels or len(set(levels)) < len(levels):
            raise InputError(f"The setting 'ordered' has an empty or repeated level for {column!r}. List each once.")
    return orders


def _keyed_by_label(table: Mapping[object, T], info: ValidationInfo) -> dict[str, T]:
    by_arm = {as_label(arm): value for arm, value in table.items()}
    if len(by_arm) < len(table):
        raise InputError(f"The setting {info.field_name!r} lists an arm twice. List each once.")
    return by_arm


def between(low: int, high: int) -> WrapValidator:
    """Return the annotation of a whole number within these limits."""
    return expecting(
        f"a whole number from {low} to {high:,}", lambda value: type(value) is int and low <= value <= high
    )


Column = Annotated[StrictStr, expecting("one column's name, as text")]
Columns = Annotated[
    Converted[tuple[StrictStr, ...]],
    expecting('a list of column names, such as ["a", "b"]', _has_order),
    AfterValidator(_listed_once),
]

_Amount = Annotated[Number, Field(ge=-_LARGEST, le=_LARGEST), BeforeValidator(python_scalar)]
Duration = Annotated[_Amount, Field(gt=0), expecting("a number above 0, in the outcome's units")]
Alpha = Annotated[Number, Field(gt=0, lt=1), expecting("a number between 0 and 1, such as 0.05")]
_Share = Annotated[_Amount, Field(ge=0, le=1), expecting("a share from 0 to 1: 0.2 for 20%")]
_Shift = Annotated[_Amount, Field(ge=0), expecting("a number of 0 or more, in the intermediate's units")]
Shifts = Converted[dict[StrictStr, _Shift]]
Landmarks = Annotated[
    Converted[
        dict[StrictStr, Annotated[_Amount, Field(ge=0), expecting("a time of 0 or more, in the outcome's units")]]
    ],
    expecting("a table of intermediates and the time by which each is settled, such as { relapse = 730 }"),
]

_ByArm = Annotated[Converted[dict[Any, T]], AfterValidator(_keyed_by_label)]
Costs = Annotated[
    _ByArm[_Amount], expecting(f'a table of arms and their costs, below {_LARGEST:g}, such as {{ "1" = 0.2 }}')
]
Caps = Annotated[
    _ByArm[_Share], expecting('a table of arms and the largest share who may get each, such as { "1" = 0.2 }')
]
Contraindications = Annotated[
    _ByArm[Annotated[StrictStr, Field(pattern=r"\S")]],  # the conditions are parsed once the columns' types are known
    expecting('a table of arms and who must not get each, such as { drug = "egfr < 30 OR pregnant" }'),
]
_Worded = Annotated[StrictStr, Field(pattern=r"\S")]
Eligible = Annotated[_Worded, expecting('a condition in quotes, such as "age >= 18"')]
Subgroups = Annotated[
    Converted[dict[_Worded, _Worded] | tuple[_Worded, ...]],
    expecting('a list of covariates, such as ["sex", "age"], or a table, such as { old = "age >= 65" }', _has_order),
]

Code = Annotated[Any, expecting("a number or a label", _is_code), AfterValidator(as_label)]
_Codes = Annotated[
    Converted[tuple[Code, ...]],
    AfterValidator(lambda codes: tuple(sorted(set(codes)))),
]
EventValues = Annotated[_Codes, Field(min_length=1), expecting('a list of numbers or labels, such as [2] or ["Dead"]')]
MissingCodes = Annotated[
    Converted[dict[StrictStr, Annotated[_Codes, expecting('a list of numbers or labels, such as [999] or ["UNK"]')]]],
    expecting('a table of columns and their codes, such as { age = [999], drug = ["UNK"] }'),
]

_Levels = Annotated[
    tuple[Annotated[Any, expecting("a number or a label", _is_level), AfterValidator(as_label)], ...],
    Field(min_length=1),
    expecting('a list of levels, lowest first, such as ["none", "mild", "severe"]', _has_order),
]
Orders = Annotated[
    Converted[dict[StrictStr, _Levels]],
    expecting('a table of columns and their levels, such as { grade = ["none", "mild", "severe"] }'),
    AfterValidator(_distinct_levels),
]


class _StatedCodes(Schema):
    missing_codes: MissingCodes


def read_missing_codes(given: object) -> dict[str, tuple[str, ...]]:
    """Return, for each column, the labels that are read as missing, where they are stated apart from other settings."""
    return {} if given is None else _StatedCodes.read({"missing_codes": given}, None).missing_codes
