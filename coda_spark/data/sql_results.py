"""A rule in SQL, worked out on a user's own frame. The commands do the same as they read, in cli/sources.py."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from coda_spark.cells import position, read_labels, read_numbers, storage_of
from coda_spark.data.source import Source
from coda_spark.engine.in_process import LocalTable
from coda_spark.engine.interface import Table
from coda_spark.errors import InputError, NeedsSpark
from coda_spark.io.readers.arrow_rows import ArrowRows
from coda_spark.io.readers.columns import mentioned
from coda_spark.io.readers.rule_columns import codes_hidden_from, refuse_other_than_covariates
from coda_spark.io.readers.source_spec import Expression
from coda_spark.schemas.settings import Settings


def with_results(source: Source, sql: Mapping[str, str], settings: Settings) -> Source:
    """Return the source with a column for each expression, under its role in `given`. NaN is read as null."""
    for role, text in sql.items():
        rule, table = Expression.rule(source.name, text, role), source.table
        refuse_other_than_covariates(rule, settings, list(map(str, table.columns)))
        if set(settings.covariates) <= set(table.columns):  # a source that lacks one is not scored
            hidden = codes_hidden_from(text, settings, source.codebooks).items()
            places = {position(table.columns, name, source.name): codes for name, codes in hidden}
            extended = _here(table, rule, places) if isinstance(table, LocalTable) else _on_spark(table, rule, places)
            source = replace(source, table=extended, given={**source.given, role: len(table.columns)})
    return source


def _here(table: LocalTable, rule: Expression, places: Mapping[int, Sequence[str]]) -> Table:
    frame = table.frame
    names = [str(table.columns[place]) for place in places]
    read = {names[each] for each in mentioned(names, rule.sql)}
    cells = [_cells(frame[name]) if name in read else pa.nulls(len(frame)) for name in names]
    try:
        rows = ArrowRows(pa.table(cells, names)).with_result(rule, dict(enumerate(places.values())))
    except NeedsSpark as need:
        raise InputError(
            f"{str(need).replace('without it', 'without Spark', 1)}. Correct the SQL or make it plainer, give the rule "
            "as a function, or pass Spark frames."
        ) from None
    result = ArrowRows(rows.arrow.select([len(names)])).frame()
    return LocalTable(pd.concat([frame, result.set_axis(frame.index)], axis=1))


def _cells(column: pd.Series) -> pa.Array:
    """Return the column as a fit reads it, in a type that SQL has."""
    storage = storage_of(column)
    if storage == "other" or column.isna().all():  # the first is refused with the other faults of the columns
        return pa.nulls(len(column))
    if storage == "text":
        codes, labels = read_labels(column)
        return pa.array(labels, pa.string()).take(pa.array(codes, mask=codes < 0))
    numbers = read_numbers(column)[0]
    kind = {"integer": pa.int64(), "boolean": pa.bool_()}.get(storage, pa.float64())
    return pa.array(numbers, mask=np.isnan(numbers)).cast(kind, safe=False)


def _on_spark(table: Table, rule: Expression, places: Mapping[int, Sequence[str]]) -> Table:
    from coda_spark.engine.spark_logs import only_if_verbose
    from coda_spark.engine.spark_table import SparkTable
    from coda_spark.io.readers.spark_rows import SparkRows

    assert isinstance(table, SparkTable)
    cells = [f"c{place}" for place in range(len(table.columns))]
    for place in places:
        if table.storage(place) == "float":  # Spark ranks NaN above every number
            cells[place] = f"IF(isnan(c{place}), NULL, c{place})"
    with only_if_verbose():  # PySpark logs a failed query, and may quote the cell at fault
        return SparkRows(table.frame).changed(cells).with_result(rule, places).table()
