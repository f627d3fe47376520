"""The Spark engine: pandas UDFs on the executors. It keeps to the DataFrame API, so Spark Connect can run it."""

from __future__ import annotations

import functools
import operator
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark import cloudpickle
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as sql

from coda_spark.cells import Storage
from coda_spark.engine.table import KEY, T, Table, rebatch

_PARTITION_ROWS = 200_000
_MERGE_TASKS = 4  # the driver receives at most this many summaries, however many partitions there are


@dataclass(frozen=True)
class SparkTable:
    frame: DataFrame

    @property
    def columns(self) -> Sequence[object]:
        return self.frame.columns

    def storage(self, place: int) -> Storage:
        return storage_of_type(self.frame.schema.fields[place].dataType)

    def select(self, numbers: Mapping[str, int], labels: Mapping[str, int]) -> SparkTable:
        def column(name: str, place: int) -> Column:
            # Whole numbers travel as text where they are labels: pandas would make floats of them beside a null.
            held = self.storage(place)
            return F.col(f"c{place}").cast(
                "string" if held == "text" or (name in labels and held != "float") else "double"
            )

        chosen = [column(name, place).alias(name) for name, place in {**numbers, **labels}.items()]
        return SparkTable(by_position(self.frame).select(*chosen))

    def reduce(
        self, summarise: Callable[[pd.DataFrame], T], merge: Callable[[T, T], T], *, whole_keys: bool = False
    ) -> T | None:
        def packed(summaries: Iterator[T]) -> Iterator[pd.DataFrame]:
            first = next(summaries, None)
            if first is not None:
                yield pd.DataFrame({"summary": [cloudpickle.dumps(functools.reduce(merge, summaries, first))]})

        def on_rows(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            return packed(map(summarise, rebatch(batches, whole_keys)))

        def on_summaries(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            return packed(pickle.loads(summary) for batch in batches for summary in batch["summary"])

        rows = self.frame.repartition(KEY).sortWithinPartitions(KEY) if whole_keys else self.frame
        partial = rows.mapInPandas(on_rows, "summary binary").repartition(_MERGE_TASKS)
        merged = partial.mapInPandas(on_summaries, "summary binary").collect()
        return functools.reduce(merge, (pickle.loads(row.summary) for row in merged)) if merged else None

    def derive(self, compute: Callable[[pd.DataFrame], pd.DataFrame], columns: Sequence[str]) -> SparkTable:
        def on_rows(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            return (compute(batch)[list(columns)] for batch in rebatch(batches, False))

        schema = ", ".join(f"{name} {'long' if name == KEY else 'double'}" for name in columns)
        return SparkTable(self.frame.mapInPandas(on_rows, schema).persist())

    def count_keys(self) -> tuple[int, int]:
        rows, keys = self.frame.agg(F.count("*"), F.count_distinct(KEY)).collect()[0]
        return rows, keys

    def shared_keys(self, other: Table) -> int:
        if isinstance(other, SparkTable):
            theirs = other.frame.select(KEY)
        else:
            keys = other.reduce(lambda batch: batch[KEY].tolist(), operator.add) or []
            theirs = self.frame.sparkSession.createDataFrame([(key,) for key in keys], f"{KEY} long")
        return self.frame.select(KEY).intersect(theirs).count()

    def numbered(self, name: str, order: Sequence[str], rows: int) -> SparkTable:
        within_key = Window.partitionBy(KEY).orderBy(*(F.asc_nulls_last(column) for column in order))
        # Spark does not merge small partitions under a cache, so every later pass would start 200 tasks.
        spread = self.frame.repartition(1 + rows // _PARTITION_ROWS, KEY)
        return SparkTable(spread.withColumn(name, F.row_number().over(within_key) - 1))

    def release(self) -> None:
        self.frame.unpersist()


def storage_of_type(held: sql.DataType) -> Storage:
    if isinstance(held, sql.IntegralType) or (isinstance(held, sql.DecimalType) and held.scale == 0):
        return "integer"
    if isinstance(held, sql.NumericType | sql.NullType):
        return "float"
    if isinstance(held, sql.StringType | sql.VarcharType | sql.CharType):
        return "text"
    return "boolean" if isinstance(held, sql.BooleanType) else "other"


def by_position(frame: DataFrame) -> DataFrame:
    """Columns renamed c0, c1, ..., so that no dot, backtick or clash of case in a name can mislead Spark."""
    return frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))
