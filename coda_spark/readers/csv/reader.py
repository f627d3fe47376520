"""A CSV source as a typed frame, with what was detected and what was skipped."""

import re
from collections.abc import Sequence
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from coda_spark.errors import InputError
from coda_spark.readers.columns import Read, Wanted, folded, where_faults
from coda_spark.readers.csv.column_types import Column, Decimals
from coda_spark.readers.csv.encodings import FALLBACK
from coda_spark.readers.csv.files import ROW, Delimited
from coda_spark.readers.csv.heads import path_of, setting
from coda_spark.readers.csv.number_shapes import Shape
from coda_spark.readers.csv.settings import CsvSettings
from coda_spark.readers.csv.survey import Survey, reading_notes, surveyed

_DOUBTFUL = Shape.TEXT | Shape.RESPELT | Shape.POINT_OR_THOUSANDS  # in a column of codes, these are not read as numbers


def read_csv(
    spark: SparkSession, source: str, path: str, where: str | None, wanted: Wanted, stated: CsvSettings
) -> Read:
    file = Delimited.read(spark, path, source, stated=stated, wanted=wanted.names)
    names, needed = file.names, set(wanted.names)
    tested = _mentioned(names, where)
    kept = [place for place, name in enumerate(names) if wanted.others or name in needed]
    passed = {place for place in kept if names[place] not in needed or names[place] in wanted.idle}
    places = sorted({*kept, *tested})
    file, whole = surveyed(file, places, passed)

    codes = {place for place in places if names[place] in (*wanted.categories, *wanted.ids)}
    decimals = Decimals(file, stated.decimal, whole, set(places) - passed | set(tested), codes)
    rows, survey = file.records(places).where(f"kind = {ROW}"), whole
    if where is not None:
        # The rows that remain may type differently: a condition can remove a stray word.
        with where_faults(source):
            rows = _filtered(rows, where, [Column.of(decimals, whole, place) for place in tested], decimals)
            survey = Survey.of(rows, kept, passed)

    columns = [Column.of(decimals, survey, place) for place in kept]
    columns = [each for each in columns if each.shape or each.place not in passed or not _is_unnamed(names[each.place])]
    frame = rows.selectExpr(*(_sql(each, names[each.place], wanted, each.place in passed) for each in columns))
    origin = {"files": len(file.dialects), "csv": _detected(file, whole, decimals)}
    filtered = whole.total("rows") - survey.total("rows")
    undeclared = needed.difference(wanted.numbers, wanted.categories, wanted.ids, wanted.idle)
    notes = reading_notes(file, whole) + [
        f"{each.where} it is read as categories, because some of its numbers have a leading zero. If they are codes, "
        "list the column in categorical. If they are amounts, remove the zeros."
        for each in columns
        if names[each.place] in undeclared and each.shape & Shape.PADDED and each.shape & Shape.NUMBER
    ]
    return Read(frame.toDF(*(names[each.place] for each in columns)), filtered, origin, notes)


def _sql(column: Column, name: str, wanted: Wanted, is_passed: bool) -> str:
    if is_passed:
        sql = column.passed()
    elif name in wanted.ids:
        sql = column.ids()
    elif name in wanted.categories:
        sql = column.labels() if name in wanted.pointed else column.codes()
    else:
        sql = column.numbers() if name in wanted.numbers else column.typed()
    return f"{sql} AS c{column.place}"


def _is_unnamed(name: str) -> bool:
    return re.fullmatch(r"_c\d+", name) is not None


def _mentioned(names: Sequence[str], condition: str | None) -> list[int]:
    """The columns that a condition may use. No other needs a type, so no other can be refused."""
    text = folded(condition or "")
    spelt = (folded(name).replace("`", "``") for name in names)
    return [
        place
        for place, name in enumerate(spelt)
        if name in text and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
    ]


def _filtered(rows: DataFrame, condition: str, tested: Sequence[Column], decimals: Decimals) -> DataFrame:
    file = decimals.file
    typed = (
        F.expr(each.labels() if each.place in decimals.codes and each.shape & _DOUBTFUL else each.numbers())
        for each in tested
    )
    named = [column.alias(file.names[each.place]) for column, each in zip(typed, tested, strict=True)]

    def kept() -> DataFrame:
        return rows.select(*named, F.struct("*").alias("_fields")).where(condition).select("_fields.*")

    if mixed := [each for each in tested if each.shape & Shape.TEXT and each.shape & Shape.NUMBER]:
        # With ANSI off, a word that is compared with a number would drop its row, and 65.5 would be cut to 65.
        try:
            with setting(file.spark, "spark.sql.ansi.enabled", "true"):
                kept().count()
        except (PySparkException, Py4JJavaError) as fault:
            if "CAST_INVALID_INPUT" not in str(fault):
                raise
            raise InputError(
                f"{mixed[0].where} where compares it with a number, and {mixed[0].count(Shape.TEXT):,} of its values "
                "are words or codes. Correct them, or compare try_cast(it AS DOUBLE), which is null for a word."
            ) from None
    return kept()


def _detected(file: Delimited, survey: Survey, decimals: Decimals) -> dict[str, Any]:
    """A list where the files differ."""
    legacy = {path_of(path) for path, counts in survey.counts.items() if counts["not_utf8"]}
    found: dict[str, Sequence[Any]] = {
        "encoding": [
            each.encoding or (FALLBACK if each.legacy or path_of(path) in legacy else "utf-8")
            for path, each in file.dialects.items()
        ],
        "separator": [each.separator for each in file.dialects.values()],
        "decimal": decimals.seen(),
        "header_line": [each.header_line for each in file.dialects.values()],
    }
    return {key: sorted(set(values)) if len(set(values)) > 1 else values[0] for key, values in found.items()}
