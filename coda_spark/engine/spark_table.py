"""The Spark engine. It keeps to the DataFrame API, so Spark Connect can run it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as sql

from coda_spark.cells import Storage
from coda_spark.engine.interface import Decode, Kept, Merge, T, unchanged
from coda_spark.engine.spark_batches import keep
from coda_spark.engine.spark_faults import version_faults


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
        def column(name: str, place: int | None) -> Column:
            if place is None:
                return F.lit(None).cast("double")
            cell = F.col(f"c{place}")
            kind = self.frame.schema.fields[place].dataType
            if isinstance(kind, sql.FloatType | sql.BinaryType):
                return cell  # a cast would add digits to the one, and lose the other's letters if it is not UTF-8
            if name in labels and isinstance(kind, sql.IntegralType):
                return cell.cast("long")  # a double would lose an id's last digits
            held = self.storage(place)
            is_text = held == "text" or (name in labels and held != "float")
            return cell.cast("string" if is_text else "double")

        chosen = [column(name, place).alias(name) for name, place in {**numbers, **labels}.items()]
        return SparkTable(by_position(self.frame).select(*chosen, *(["*"] if self.keeps_own else [])))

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
