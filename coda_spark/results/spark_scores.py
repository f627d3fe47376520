"""Each row's scores beside the columns of a Spark frame. The plan holds the models, and nothing is cached."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as sql

from coda_spark.data.encoding import COPY
from coda_spark.data.source import Source
from coda_spark.engine.interface import KEY
from coda_spark.engine.read_ahead import Arrow, reading_ahead
from coda_spark.engine.spark_batches import joined_frame
from coda_spark.engine.spark_table import SparkTable
from coda_spark.errors import InputError
from coda_spark.estimation.row_scores import FOLD, RowScorer
from coda_spark.threads import one_native_thread


def with_scores(scorer: RowScorer, source: Source) -> DataFrame:
    """Return the source's lazy frame with the columns `scorer.names` added."""
    table = source.table
    assert isinstance(table, SparkTable)
    added = {name.lower() for name in scorer.names}
    for name in table.frame.columns:
        if name.lower() in added:
            raise InputError(
                f"{source.name}: there is already a column {name!r}. Rename or drop it, so that it is not lost."
            )
    raw = scorer.eligibility.encoding.layout.select(replace(source, table=replace(table, keeps_own=True)))
    assert isinstance(raw, SparkTable)
    own = [f"c{place}" for place in range(len(table.columns))]

    def encoded(batch: pd.DataFrame) -> pd.DataFrame:
        rows = scorer.encoded(batch)
        keys = rows.pop(KEY).reindex(batch.index, fill_value=0)
        keys += batch.index * ~batch.index.isin(rows.index)  # so that the rows left out do not all go to one task
        return rows[scorer.encoded_names].reindex(batch.index).assign(**{KEY: keys})

    def scored(batch: pd.DataFrame) -> pd.DataFrame:
        return scorer.scored(batch[batch["a"].notna()]).reindex(batch.index).astype({FOLD: "Int64"})

    fields = [sql.StructField(name, sql.DoubleType()) for name in scorer.encoded_names]
    frame = _beside(raw.frame, own, encoded, [*fields, sql.StructField(KEY, sql.LongType())])
    if scorer.numbered:
        # Rows that a fit cannot tell apart are ordered by their other columns, so that each run gives the same.
        rest = F.xxhash64(*(name for place, name in enumerate(own) if table.storage(place) != "other"))
        within_key = Window.partitionBy(KEY).orderBy(F.isnull("a"), *map(F.asc_nulls_last, scorer.encoded_names), rest)
        frame = frame.withColumn(COPY, F.row_number().over(within_key) - 1)
    kinds = (sql.LongType() if name == FOLD else sql.DoubleType() for name in scorer.names)
    frame = _beside(frame, own, scored, [sql.StructField(f"s{place}", kind) for place, kind in enumerate(kinds)])
    return frame.toDF(*table.frame.columns, *scorer.names)


def _beside(
    frame: DataFrame,
    own: Sequence[str],
    compute: Callable[[pd.DataFrame], pd.DataFrame],
    fields: Sequence[sql.StructField],
) -> DataFrame:
    """Return the columns `own` as they are, and then the `fields` that `compute` makes of each batch of the others."""
    others = [name for name in frame.columns if name not in own]
    schema = sql.StructType([*(frame.schema[name] for name in own), *fields])
    names = schema.names

    def on_partition(batches: Arrow) -> Arrow:
        with one_native_thread():
            for batch in filter(len, batches):
                computed = compute(joined_frame([batch.select(others)]))
                arrays = [*map(batch.column, own), *(pa.array(column) for _, column in computed.items())]
                yield pa.RecordBatch.from_arrays(arrays, names)

    return frame.mapInArrow(reading_ahead(on_partition), schema)
