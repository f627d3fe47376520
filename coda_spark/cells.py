"""How a cell is read as a number or as a label. Fitting and prediction share this, so they cannot disagree."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from coda_spark.arrays import Bools, Floats, Ints, as_written
from coda_spark.errors import InputError, nearest

Label = str | int | float | bool
Kind = Literal["number", "boolean", "text"]  # how a covariate is used
Storage = Literal["integer", "float", "boolean", "text", "other"]  # how a column is held
# The columns that a table itself declares as categories, each with its levels in order if they have one.
Categories = Mapping[str, tuple[str, ...] | None]

# Python and Java read these patterns alike.
NUMBER = r"^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?$"
CODE = r"^0[0-9]"  # a leading zero: 0389 is a diagnosis, not 389
GROUPING = " '\u00a0\u2009\u202f\u2019"  # the spaces and apostrophes that part thousands
NUMBER_LIKE = f"^[-+\u2212]?[0-9][0-9.,{GROUPING}]*$|{NUMBER}"  # also 1,5 and 1 200
MISSING_WORDS = ("", ".", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan")
PADDING = " \t\r\n\u00a0\u202f"  # around text it means nothing, and text of nothing else is missing
ANSWERS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}  # in any case
LEGACY_ENCODING = "windows-1252"  # of bytes that are not UTF-8

_NUMBER = re.compile(NUMBER)
_WHOLE_WITH_POINT = re.compile(r"(-?[0-9]+)[.]0+")
_STORAGE: dict[str, Storage] = {
    "integer": "integer",
    "boolean": "boolean",
    **dict.fromkeys(("floating", "mixed-integer-float", "decimal", "empty"), "float"),
    **dict.fromkeys(("string", "bytes", "interval", "mixed", "mixed-integer"), "text"),
}


class Codebook(NamedTuple):
    """The value labels that a Stata, SAS or SPSS file has for a column."""

    labels: Mapping[str, str]  # by the code as text
    is_applied: bool  # whether the column was read as its labels, and not as its codes

    def as_held(self, stated: str) -> str:
        """What the column holds for a value that a setting names by its code or by its label."""
        if self.is_applied:
            return stated if stated in self.labels.values() else self.labels.get(stated, stated)
        return {label.casefold(): code for code, label in self.labels.items()}.get(stated.casefold(), stated)


def position(columns: Sequence[object], name: str, source: str) -> int:
    """Where the one column of this name is."""
    found = [place for place, column in enumerate(columns) if column == name]
    if not found and any(str(column) == name for column in columns):
        raise InputError(
            f"{source}: the name of column {name} is a number, or something else that is not text. "
            "Make the names text, as frame.rename(columns=str) does."
        )
    if not found:
        raise InputError(f"{source}: there is no column {name!r}. {nearest(name, columns)}")
    if len(found) > 1:
        raise InputError(f"{source}: {len(found)} columns are named {name!r}. Rename or drop all but one.")
    return found[0]


def storage_of(column: pd.Series) -> Storage:
    column = _plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.categories.to_series()
    if column.dtype == object:
        column = column.dropna()
        if pd.api.types.infer_dtype(column) == "mixed" and not all(map(_is_cell, column)):
            return "other"
    return _STORAGE.get(pd.api.types.infer_dtype(column), "other")


def _is_cell(value: object) -> bool:
    return pd.api.types.is_scalar(value) or isinstance(value, bytearray)


def _plain(column: pd.Series) -> pd.Series:
    """Sparse and Arrow-backed columns, in the types of pandas on which all of its functions work alike."""
    held = column.dtype
    if isinstance(held, pd.SparseDtype):
        return pd.Series(column.to_numpy(held.subtype if held.subtype.kind == "f" else None))
    if not isinstance(held, pd.ArrowDtype) or held.kind in "iubmM":
        return column
    import pyarrow as pa

    cells = pa.array(column.array)
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(pa.dictionary(pa.int32(), cells.type.value_type, cells.type.ordered))
    elif pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type) or pa.types.is_nested(cells.type):
        return column
    return cells.to_pandas()


def categories_of(frame: pd.DataFrame) -> Categories:
    declared = {}
    for place, (name, held) in enumerate(frame.dtypes.items()):
        if isinstance(held, pd.ArrowDtype) and hasattr(held.pyarrow_dtype, "ordered"):
            held = _plain(frame.iloc[:, place]).dtype
        if isinstance(held, pd.CategoricalDtype):
            declared[name] = tuple(read_labels(held.categories.to_series())[1]) if held.ordered else None
    return declared


def label_text(value: object) -> str:
    """One spelling for a label, whatever holds it: 1, 1.0, "1" and b"1 " are the same label."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real | Decimal):
        number = _as_double(value)
        return str(int(value) if isinstance(value, Decimal) else int(number)) if number.is_integer() else repr(number)
    return (_decoded(value) if isinstance(value, bytes) else str(value)).strip(PADDING)


def label_key(label: str) -> str:
    """The same for labels that nobody would tell apart: "1" and "1.0", or an accent that is composed or decomposed."""
    whole = _WHOLE_WITH_POINT.fullmatch(label)
    return whole[1] if whole else unicodedata.normalize("NFC", label)


def loosely(label: str) -> str:
    """Return the label without case, spacing, a final full stop or a choice of encoding."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).strip(".")


def _as_double(number: Real | Decimal | np.bool_) -> float:
    return float(str(number)) if isinstance(number, np.float32 | np.float16) else float(number)


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode(LEGACY_ENCODING, "replace")


def _distinct(column: pd.Series) -> tuple[Ints, list[object]]:
    """Each cell's place among the distinct values, or -1 where it is missing."""
    column = _plain(column)
    if column.dtype == np.float16:  # pandas has no index of them
        column = pd.Series(as_written(column.to_numpy()))
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # Spark's toPandas gives binary cells as bytearrays, which have no hash
        codes, values = pd.factorize(column.map(lambda cell: bytes(cell) if isinstance(cell, bytearray) else cell))
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.categories.take(values.codes)
    return codes, (_floats(values) if values.dtype.kind == "f" else values).tolist()


def _floats(numbers: pd.Series | pd.Index) -> Floats:
    """A column of any numeric type. A narrow float must stay narrow until its decimal is read."""
    held = np.dtype(getattr(numbers.dtype, "numpy_dtype", numbers.dtype))
    return as_written(numbers.to_numpy(dtype=held if held.kind == "f" else float, na_value=np.nan))


def read_labels(column: pd.Series) -> tuple[Ints, list[str]]:
    """Each cell's place in the list of distinct labels, or -1 where it is missing."""
    codes, values = _distinct(column)
    if column.dtype.kind in "iu":  # ids, mostly: many, and no two are spelt alike
        return codes.astype(np.int64), list(map(str, values))
    spelt = np.array([value.strip(PADDING) if type(value) is str else label_text(value) for value in values], object)
    spelt[(spelt == "") | (spelt == "NaN")] = None  # Spark spells a missing double as NaN
    merged, labels = pd.factorize(spelt)
    return np.append(merged, -1)[codes].astype(np.int64), labels.tolist()


def relabelled(column: pd.Series, rename: Callable[[str], str | None]) -> pd.Series:
    """The column as categories, each label under its new name. None makes it missing."""
    codes, labels = read_labels(column)
    merged, names = pd.factorize(np.array([*map(rename, labels), None], object))
    return pd.Series(pd.Categorical.from_codes(merged[codes], names))


def without_codes(column: pd.Series, codes: Collection[str], *, is_number: bool) -> pd.Series:
    """The column with these codes made missing. If it `is_number`, then "9.0" is the code 9 too."""
    numbers = code_numbers(codes)
    if is_number and pd.api.types.is_numeric_dtype(column.dtype):
        values = read_numbers(column)[0]
        return pd.Series(np.where(np.isin(values, numbers), np.nan, values))
    return relabelled(column, lambda x: None if x in codes or (is_number and as_number(x) in numbers) else x)


def code_numbers(codes: Collection[str]) -> list[float]:
    """Those of the codes that are numbers."""
    return sorted({number for number in map(as_number, codes) if number is not None and math.isfinite(number)})


def look_up(column: pd.Series, table: dict[str, int], unknown: int = -1) -> Ints:
    """`table[label]` for each cell, and -1 where it is missing."""
    codes, labels = read_labels(column)
    return np.array([*(table.get(label, unknown) for label in labels), -1], np.int64)[codes]


def read_numbers(column: pd.Series) -> tuple[Floats, Bools]:
    """The cells as numbers, with NaN for missing ones, and which cells are neither."""
    column = _plain(column)
    if pd.api.types.is_numeric_dtype(column.dtype):
        return _floats(column), np.zeros(len(column), bool)
    codes, values = _distinct(column)
    parsed = [*map(as_number, values), math.nan]
    return np.array(parsed, float)[codes], np.array([number is None for number in parsed])[codes]


def read_responses(column: pd.Series) -> tuple[Floats, Bools, int]:
    """An outcome or an intermediate: as `read_numbers`, with yes as 1 and no as 0. Then how many cells said either.

    A batch cannot tell a yes-or-no column from a stray "no" among measurements. The count over all rows can.
    """
    numbers, unreadable = read_numbers(column)
    if not unreadable.any():
        return numbers, unreadable, 0
    codes, labels = read_labels(column)
    answers = np.array([*(ANSWERS.get(label.lower(), math.nan) for label in labels), math.nan])[codes]
    answered = ~np.isnan(answers)
    return np.where(answered, answers, numbers), unreadable & ~answered, int(answered.sum())


def as_number(value: object) -> float | None:
    """NaN for a missing cell, and None for one that is no number."""
    if isinstance(value, Real | Decimal | np.bool_):
        return _as_double(value)
    text = label_text(value)
    if text in MISSING_WORDS:
        return math.nan
    return float(text) if _NUMBER.match(text) else {"true": 1.0, "false": 0.0}.get(text.lower())


def refuse_bad_numbers(source: str, column: str, unreadable: int, infinite: int, remedy: str = "") -> None:
    where = f"{source}, column {column!r}:"
    if unreadable:
        raise InputError(
            f"{where} numbers are needed, and {unreadable:,} of its values are not. Correct them or leave them "
            "empty. Write decimals with a point and no thousands separator, and yes or no as 1 or 0." + remedy
        )
    if infinite:
        raise InputError(f"{where} {infinite:,} of its values are infinite. Correct them or leave them empty.")


def refuse_storage(source: str, column: str, storage: Storage) -> None:
    if storage == "other":
        raise InputError(
            f"{source}, column {column!r}: only numbers, booleans and text can be used. "
            "Convert it, for example a date to a number of days."
        )
