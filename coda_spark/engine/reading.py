"""Parquet, CSV and catalog tables as Spark frames."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from coda_spark.engine.delimited import Delimited
from coda_spark.engine.session import input_faults
from coda_spark.errors import InputError

_CSV = re.compile(r"\.(csv|tsv|txt)(\.(gz|bz2))?$", re.IGNORECASE)
_BAD_WHERE = "Correct the SQL condition, which uses the table's own column names."


@dataclass(frozen=True)
class Read:
    frame: DataFrame
    filtered: int  # rows that `where` left out
    origin: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()


def read(
    spark: SparkSession,
    source: str,
    location: str,
    form: str | None,
    where: str | None = None,
    as_text: Collection[str] = (),
) -> Read:
    """`form` is "csv", "parquet", "table", or None to go by file names. CSV columns in `as_text` are never typed."""
    remedy = "Check the name, and Spark's catalog." if form == "table" else "Check the path, the files and format."
    with input_faults(f"{source}: {location} cannot be read", remedy):
        form = form or form_of(spark, source, location)
        if form == "csv":
            return _read_csv(Delimited.read(spark, location, source), where, as_text)
        frame = spark.table(location) if form == "table" else spark.read.option("mergeSchema", True).parquet(location)
        frame.schema  # noqa: B018  (Spark Connect looks for the table only now)
        if where is None:
            return Read(frame, 0)
        rows = frame.count()
    with input_faults(f"{source}: where fails", _BAD_WHERE):
        kept = frame.where(where)
        return Read(kept, rows - kept.count())


def _read_csv(file: Delimited, where: str | None, as_text: Collection[str]) -> Read:
    rows, types = file.types()
    kept = rows
    if where is not None:
        with input_faults(f"{file.source}: where fails", _BAD_WHERE):
            file = file.where(where, types)
            kept, types = file.types()
    return Read(file.fields.select(*file.typed(types, as_text)), rows - kept)


def form_of(spark: SparkSession, source: str, path: str) -> str:
    is_csv = {bool(_CSV.search(name)) for name in spark.read.text(path).inputFiles()}
    if not is_csv:
        raise InputError(
            f"{source}: {path} holds no data. Check the path; Spark skips names that start with _ or a dot."
        )
    if len(is_csv) > 1:
        raise InputError(f"{source}: {path} holds CSV and other files. Choose with a pattern, such as *.csv.")
    return "csv" if is_csv.pop() else "parquet"
