"""The Spark engine. It keeps to the DataFrame API, so Spark Connect can run it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import compress

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as sql

from coda_spark.cells import Storage, look_up
from coda_spark.engine.caching import cached
from coda_spark.engine.interface import Decode, Kept, Merge, T, unchanged
from coda_spark.engine.spark_batches import keep
from coda_spark.engine.spark_faults import version_faults
from coda_spark.engine.stalls import watched


@dataclass(frozen=True)
class SparkTable:
    frame: DataFrame
    keeps_own: bool = False  # whether `select` also keeps every column, as `by_position` names them

    @property
    def columns(self) -> Sequence[object]:
        return self.frame.columns

    def storage(self, place: int) -> Storage:
        return storage_of_type(self.frame.schema.fields[place].dataType)

    def select(self, numbers: Mapping[str, int | None], labels: Mapping[str, int | None]) -> SparkTable:
        chosen = [self._column(place, name in labels).alias(name) for name, place in {**numbers, **labels}.items()]
        return SparkTable(by_position(self.frame).select(*chosen, *(["*"] if self.keeps_own else [])))

    def _column(self, place: int | None, is_label: bool) -> Column:
        if place is None:
            return F.lit(None).cast("double")
        cell = F.col(f"c{place}")
        kind = self.frame.schema.fields[place].dataType
        if isinstance(kind, sql.FloatType | sql.BinaryType):
            return cell  # a cast would add digits to the one, and lose the other's letters if it is not UTF-8
        if is_label and isinstance(kind, sql.IntegralType):
            return cell.cast("long")  # a double would lose an id's last digits
        held = self.storage(place)
        is_text = held == "text" or (is_label and held != "float")
        return cell.cast("string" if is_text else "double")

    def cached(self, places: Collection[int], cleanup: ExitStack) -> SparkTable:
        names = self.frame.columns
        cells = [F.col(f"c{at}") if at in places else self._column(None, False) for at in range(len(names))]
        return SparkTable(cached(by_position(by_position(self.frame).select(*cells)), cleanup).toDF(*names))

    def split(self, place: int, labels: Sequence[str]) -> list[SparkTable]:
        """One label may be spelt in several ways, which only Python can tell. So the filters list the very cells."""
        rows, column = by_position(self.frame), self._column(place, True)
        with watched(rows.sparkSession):
            cells = [row[0] for row in rows.select(column).dropna().distinct().collect()]
        is_narrow = isinstance(self.frame.schema.fields[place].dataType, sql.FloatType)
        held = pd.Series(cells, dtype="float32" if is_narrow else object)
        part = look_up(held, {label: at for at, label in enumerate(labels)})
        tests = [column.isin([*compress(cells, part == at)]) for at in range(len(labels))]
        tests.append(column.isNull() | ~column.isin([*compress(cells, part >= 0)]))
        return [SparkTable(rows.where(test).toDF(*self.frame.columns)) for test in tests]

    def keep(
        self, summarise: Callable[[pd.DataFrame], T], merge: Merge[T], decode: Decode = unchanged
    ) -> tuple[Kept[pd.DataFrame], T | None]:
        def read(batch: pd.DataFrame) -> tuple[pd.DataFrame, T]:
            decoded = decode(batch)
            return decoded, summarise(decoded)

        with version_faults():
            kept, summary = keep(self.frame, read, merge)
        return kept.evened(), summary


def storage_of_type(held: sql.DataType) -> Storage:
    if isinstance(held, sql.IntegralType) or (isinstance(held, sql.DecimalType) and held.scale == 0):
        return "integer"
    if isinstance(held, sql.NumericType | sql.NullType):
        return "float"
    if isinstance(held, sql.StringType | sql.VarcharType | sql.CharType | sql.BinaryType):
        return "text"
    return "boolean" if isinstance(held, sql.BooleanType) else "other"


def by_position(frame: DataFrame) -> DataFrame:
    """Returns the frame with columns c0, c1, ..., so that no dot, backtick or clash of case can mislead Spark."""
    return frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))
