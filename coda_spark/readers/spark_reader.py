"""Parquet, CSV, catalog tables and JDBC as Spark frames."""

import re
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import CharType, DecimalType, StructField

from coda_spark.cells import position
from coda_spark.engine.spark_faults import input_faults
from coda_spark.engine.spark_table import by_position
from coda_spark.errors import InputError
from coda_spark.readers.columns import Read, Wanted, matched, where_faults
from coda_spark.readers.csv.reader import read_csv
from coda_spark.readers.csv.settings import CsvSettings
from coda_spark.readers.jdbc import jdbc_faults, open_table
from coda_spark.readers.jdbc_settings import JdbcSettings

_CSV = re.compile(r"\.(csv|tsv|txt)(\.(gz|bz2))?$", re.IGNORECASE)


def read(
    spark: SparkSession,
    source: str,
    location: str,
    form: str | None,
    where: str | None = None,
    *,
    wanted: Wanted | None = None,
    csv: CsvSettings | None = None,
    jdbc: JdbcSettings | None = None,
) -> Read:
    """`form` is "csv", "parquet", "table", "jdbc", or None to go by file names."""
    wanted = wanted or Wanted()
    with _faults(source, location, form, jdbc):
        form = form or form_of(spark, source, location)
        origin: dict[str, Any] = {"location": location, "format": form, "where": where}
        if form == "csv":
            loaded = read_csv(spark, source, location, where, wanted, csv or CsvSettings())
            return replace(loaded, origin=origin | dict(loaded.origin))
        if csv not in (None, CsvSettings()):
            raise InputError(
                f'{source}: it has keys for CSV, but not its file names. Set format = "csv", or drop them.'
            )
        if jdbc:
            frame = open_table(spark, source, jdbc, wanted)
        elif form == "table":
            frame = spark.table(location)
        else:
            frame = spark.read.option("mergeSchema", True).parquet(location)
            origin["files"] = len(frame.inputFiles())
        frame, filtered = _named(frame, source, wanted), 0
        if where is not None:
            rows = frame.count()
            with where_faults(source):
                frame = frame.where(where)
                filtered = rows - frame.count()
    if not wanted.others:
        places = [f"c{position(frame.columns, name, source)}" for name in wanted.names]
        frame = by_position(frame).select(*places).toDF(*wanted.names)
    return Read(frame, filtered, origin)


def _faults(source: str, location: str, form: str | None, jdbc: JdbcSettings | None) -> AbstractContextManager[None]:
    if jdbc:
        return jdbc_faults(source, jdbc)
    remedy = "Check the name, and Spark's catalog." if form == "table" else "Check the path, the files and format."
    return input_faults(f"{source}: {location} cannot be read", remedy)


def _named(frame: DataFrame, source: str, wanted: Wanted) -> DataFrame:
    fields = frame.schema.fields
    names = matched([field.name for field in fields], wanted.names, source)
    for name in wanted.names:
        position(names, name, source)
    cells = [_unpadded(f"c{place}", field, names[place] in wanted.ids) for place, field in enumerate(fields)]
    return by_position(frame).selectExpr(*cells).toDF(*names)


def _unpadded(cell: str, field: StructField, is_id: bool) -> str:
    """Without the spaces that fill a CHAR(n). An id in a decimal would lose digits as a double, so it is text."""
    if isinstance(field.dataType, CharType) or field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", "").startswith("char"):
        return f"rtrim({cell})"
    if is_id and isinstance(field.dataType, DecimalType) and field.dataType.scale:
        return f"IF({cell} = 0, '0', regexp_replace(CAST({cell} AS STRING), '^([^E]*?)[.]?0*$', '$1'))"
    return cell


def form_of(spark: SparkSession, source: str, path: str) -> str:
    is_csv = {bool(_CSV.search(name)) for name in spark.read.text(path).inputFiles()}
    if not is_csv:
        raise InputError(
            f"{source}: {path} holds no data. Check the path; Spark skips names that start with _ or a dot."
        )
    if len(is_csv) > 1:
        raise InputError(f"{source}: {path} holds CSV and other files. Choose with a pattern, such as *.csv.")
    return "csv" if is_csv.pop() else "parquet"
