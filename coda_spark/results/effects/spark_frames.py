"""Each patient's effect for a Spark frame. The check runs in the JVM, and the model in Python workers."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as sql

from coda_spark.cells import position
from coda_spark.engine.read_ahead import Arrow, reading_ahead
from coda_spark.engine.spark_table import by_position
from coda_spark.frames import as_pandas
from coda_spark.results.advice.spark_frames import recommendation
from coda_spark.results.advice.verdict import AdviceOptions
from coda_spark.results.effects.model import COLUMNS, EffectModel, refuse_taken_columns
from coda_spark.rules.rule import RECOMMENDED
from coda_spark.threads import one_native_thread


def with_effects(
    model: EffectModel, frame: DataFrame, arms: tuple[int, int], options: AdviceOptions
) -> tuple[DataFrame, list[str]]:
    """Return the lazy frame with `COLUMNS` added, and the warnings of the check, which reads the covariates once."""
    refuse_taken_columns(frame.columns, options.source)
    plain, source = by_position(frame), options.source
    places = {name: position(frame.columns, name, source) for name in model.inputs._columns}
    fields = {name: plain.schema.fields[place] for name, place in places.items()}
    added, verdict = recommendation(model.inputs, plain, fields, options)
    names = [*plain.columns, *COLUMNS]

    def on_partition(batches: Arrow) -> Arrow:
        with one_native_thread():
            for batch in batches:
                *own, is_withheld = batch.columns
                read = pa.RecordBatch.from_arrays([*(own[at] for at in places.values()), is_withheld], [*places, ""])
                local = as_pandas(read)
                assert local is not None
                found = model(local, *arms, source)
                is_null = np.isnan(found[:, 0]) | is_withheld.to_numpy(zero_copy_only=False)
                columns = [pa.array(np.ascontiguousarray(each), mask=is_null) for each in found.T]
                yield pa.RecordBatch.from_arrays([*own, *columns], names)

    schema = sql.StructType([*plain.schema.fields, *(sql.StructField(name, sql.DoubleType()) for name in COLUMNS)])
    flagged = plain.select("*", added[RECOMMENDED].isNull().alias("withheld"))
    return flagged.mapInArrow(reading_ahead(on_partition), schema).toDF(*frame.columns, *COLUMNS), verdict.warnings
