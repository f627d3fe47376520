"""The frames that users hold, as the two that the engines take: pandas and Spark.

Neither polars nor PySpark is imported here. Whoever holds one of their frames has loaded its module already.
"""

import sys
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

ACCEPTED = "a pandas, polars, Spark or pandas-on-Spark frame, or an Arrow table"


def type_named(thing: object) -> str:
    """Such as "a Series" or "an int", for a message that must not quote the thing."""
    name = "NumPy array" if isinstance(thing, np.ndarray) else type(thing).__name__
    return f"{'an' if name[0].lower() in 'aeiou' else 'a'} {name}"


def is_spark_frame(frame: object) -> bool:
    """Classic or Spark Connect."""
    return _is(frame, "pyspark.sql.dataframe", "DataFrame") or _is(frame, "pyspark.sql.connect.dataframe", "DataFrame")


def is_pandas_on_spark(frame: object) -> bool:
    return _is(frame, "pyspark.pandas.frame", "DataFrame")


def is_polars_frame(frame: object) -> bool:
    """Eager or lazy."""
    return _is(frame, "polars", "DataFrame") or _is(frame, "polars", "LazyFrame")


def is_arrow_table(frame: object) -> bool:
    return _is(frame, "pyarrow", "Table") or _is(frame, "pyarrow", "RecordBatch")


def _is(frame: object, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(frame, getattr(sys.modules[module], kind, ()))


def as_pandas(frame: Any, wanted: Collection[str] | None = None) -> pd.DataFrame | None:
    """A pandas or polars frame or an Arrow table as pandas, and None for anything else.

    Given `wanted`, the other columns need not be read: they keep their names and places, and may come empty.
    """
    if isinstance(frame, pd.DataFrame):
        return frame
    if is_polars_frame(frame):
        return _from_polars(frame.lazy(), wanted)
    if is_arrow_table(frame):
        names = frame.schema.names
        read = {place: _from_arrow(frame.column(place)) for place in _places(names, wanted)}
        return _assembled(names, read, frame.num_rows)
    return None


def as_spark(frame: Any) -> Any | None:
    """A Spark or pandas-on-Spark frame as Spark, without the index, and None for anything else."""
    if is_spark_frame(frame):
        return frame
    if not is_pandas_on_spark(frame):
        return None
    plain = frame.copy()
    for name, held in frame.dtypes.items():
        if isinstance(held, pd.CategoricalDtype):  # Spark itself holds only the codes
            plain[name] = levels_for_codes(plain[name])
    return plain._to_spark()  # to_spark() is the same, with advice about the index that does not apply


def levels_for_codes(column: Any) -> Any:
    F = sys.modules["pyspark.sql.functions"]
    levels = column.dtype.categories.tolist()
    spelt = [level if isinstance(level, str | int | float) else str(level) for level in levels]
    table = F.array(*map(F.lit, spelt or [""]))
    return column.cat.codes.spark.transform(lambda code: F.when(code >= 0, table[code.cast("int")]))


def _places(names: list[str], wanted: Collection[str] | None) -> list[int]:
    return [place for place, name in enumerate(names) if wanted is None or name in wanted]


def _assembled(names: list[str], read: dict[int, Any], rows: int) -> pd.DataFrame:
    empty = np.broadcast_to(np.nan, rows)
    columns = {place: read.get(place, empty) for place in range(len(names))}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)
    frame.columns = names
    return frame


def _from_polars(lazy: Any, wanted: Collection[str] | None) -> pd.DataFrame:
    polars = sys.modules["polars"]
    names = lazy.collect_schema().names()
    places = _places(names, wanted) or _places(names, names[:1])  # some column must give the number of rows
    frame = lazy.select([polars.nth(place) for place in places]).collect()

    def converted(column: Any) -> Any:
        if isinstance(column.dtype, polars.Enum):
            codes = column.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
            return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True)
        if isinstance(column.dtype, polars.Categorical):
            return pd.Categorical(_from_arrow(column.cast(polars.String).to_arrow()))
        if column.dtype == polars.Object or str(column.dtype) in ("Int128", "UInt128"):  # which Arrow lacks
            return pd.Series(column.to_list(), dtype=object)
        return _from_arrow(column.to_arrow())

    return _assembled(names, dict(zip(places, map(converted, frame.get_columns()), strict=True)), frame.height)


def _from_arrow(column: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):  # older releases of Arrow refuse unsigned codes
        column = column.cast(pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered))
    if pa.types.is_integer(column.type) and column.null_count:  # as floats, long ids would lose digits
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), np.asarray(column.is_null()))
    if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):  # no fit uses these: spare the work
        return pd.arrays.ArrowExtensionArray(column)
    return column.to_pandas()
