"""Rows on Spark, and taking there those that only the driver can read."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as sql
from pyspark.sql.pandas.types import from_arrow_schema

from coda_spark.cells import PADDING
from coda_spark.engine.spark_faults import input_faults
from coda_spark.engine.spark_settings import setting
from coda_spark.engine.spark_table import SparkTable, by_position
from coda_spark.io.readers.columns import mentioned
from coda_spark.io.readers.source_spec import Expression
from coda_spark.rules.sql import Cell
from coda_spark.spark_sql import literal


@dataclass(frozen=True)
class SparkRows:
    frame: DataFrame
    counted: int | None = None

    @staticmethod
    def of(spark: SparkSession, table: pa.Table) -> SparkRows:
        plain = table.rename_columns([f"c{place}" for place in range(table.num_columns)])
        schema = from_arrow_schema(plain.schema, prefer_timestamp_ntz=True)
        # Spark 3.5 takes no Arrow table, and pandas must not make floats of whole numbers on the way.
        frame = plain.to_pandas(integer_object_nulls=True)
        with setting(spark, "spark.sql.execution.arrow.pyspark.enabled", "true"):
            return SparkRows(spark.createDataFrame(frame, schema)).renamed(table.column_names)

    @property
    def names(self) -> list[str]:
        return self.frame.columns

    def count(self) -> int:
        return self.frame.count() if self.counted is None else self.counted

    def renamed(self, names: Sequence[str]) -> SparkRows:
        return SparkRows(self.frame.toDF(*names))

    def selected(self, places: Sequence[int]) -> SparkRows:
        chosen = by_position(self.frame).select(*(f"c{place}" for place in places))
        return SparkRows(chosen).renamed([self.names[place] for place in places])

    def changed(self, cells: Sequence[str]) -> SparkRows:
        """Return the rows with each column replaced by its SQL in `cells`, which calls the columns c0, c1, ..."""
        return SparkRows(by_position(self.frame).selectExpr(*cells)).renamed(self.names)

    def where(self, condition: Expression) -> SparkRows:
        tested = mentioned(self.names, condition.sql)
        with expression_faults(condition):
            if any(isinstance(self._types[place], sql.FloatType) for place in tested):
                seen = self._seen({place: _as_written(f"c{place}", self._types[place]) for place in tested})
                kept = SparkRows(seen.where(condition.sql).select("_row.*")).renamed(self.names)
            else:
                kept = SparkRows(self.frame.where(condition.sql))
            return replace(kept, counted=kept.count())  # a condition that fails on some row fails here

    def with_ids(self, places: Collection[int]) -> SparkRows:
        cells = [f"c{place}" for place in range(len(self.names))]
        for place in places:
            if isinstance(held := self._types[place], sql.DecimalType) and held.scale:
                text = f"regexp_replace(CAST(c{place} AS STRING), '^([^E]*?)[.]?0*$', '$1')"
                cells[place] = f"IF(c{place} = 0, '0', {text})"
        return self.changed(cells)

    def with_result(self, rule: Expression, visible: Mapping[int, Sequence[str]]) -> SparkRows:
        cells, types = {}, self._types
        for place, codes in visible.items():
            cell = Cell(_trimmed(_as_written(f"c{place}", types[place]), types[place]))
            cells[place] = cell.without(codes, is_number=isinstance(types[place], sql.NumericType)).sql
        with expression_faults(rule):
            # A rule that could see the treatment or an outcome would have a meaningless value.
            trial = self._seen(cells).drop("_row").withColumn("_rule", F.expr(rule.sql))
            trial.agg(F.max(F.hash("_rule"))).collect()
            return SparkRows(self._seen(cells).select("_row.*", F.expr(rule.sql))).renamed([*self.names, "_rule"])

    def table(self) -> SparkTable:
        return SparkTable(self.frame)

    @property
    def _types(self) -> list[sql.DataType]:
        return [field.dataType for field in self.frame.schema.fields]

    def _seen(self, cells: dict[int, str]) -> DataFrame:
        """Return these cells under their columns' names, and the whole row as _row."""
        named = (F.expr(cell).alias(self.names[place]) for place, cell in cells.items())
        return by_position(self.frame).select(*named, F.struct("*").alias("_row"))


def unpadded(frame: DataFrame) -> SparkRows:
    """Return the rows without the spaces that fill a CHAR(n)."""

    def is_char(field: sql.StructField) -> bool:
        declared = field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", "")
        return isinstance(field.dataType, sql.CharType) or declared.startswith("char")

    fields = enumerate(frame.schema.fields)
    return SparkRows(frame).changed([f"rtrim(c{place})" if is_char(field) else f"c{place}" for place, field in fields])


def on_spark(spark: SparkSession, expression: Expression, table: pa.Table) -> pa.Array:
    """Return which of the driver's rows meet a condition. Only the columns that it uses travel to Spark."""
    tested = table.select(mentioned(table.column_names, expression.sql))
    numbered = SparkRows.of(spark, tested.append_column("_number", pa.array(np.arange(len(table)))))
    kept = np.zeros(len(table), bool)
    with expression_faults(expression):
        kept[[row[0] for row in numbered.frame.where(expression.sql).select("_number").collect()]] = True
    return pa.array(kept)


def expression_faults(expression: Expression) -> AbstractContextManager[None]:
    return input_faults(f"{expression.subject} fails", expression.remedy)


def _as_written(cell: str, held: sql.DataType) -> str:
    return f"CAST(CAST({cell} AS STRING) AS DOUBLE)" if isinstance(held, sql.FloatType) else cell


def _trimmed(cell: str, held: sql.DataType) -> str:
    is_text = isinstance(held, sql.StringType | sql.BinaryType)
    return f"nullif(btrim(CAST({cell} AS STRING), {literal(PADDING)}), '')" if is_text else cell
