"""A rule applied to a Spark frame, in the JVM alone."""

from collections import Counter
from collections.abc import Mapping
from typing import Any
from uuid import uuid4

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as sql

from coda_spark.cells import MISSING_WORDS, NUMBER, position, refuse_bad_numbers, refuse_storage
from coda_spark.engine.spark_table import by_position, storage_of_type
from coda_spark.frames import as_spark, levels_for_codes
from coda_spark.rules.rule import RECOMMENDED, Rule, refuse_taken_name
from coda_spark.rules.spelling import about_absent, about_unseen, seen_levels, unchecked_levels
from coda_spark.rules.sql_cells import Cell
from coda_spark.spark_sql import literal

_Tests = dict[tuple[str, ...], str]  # what is counted and in which column, and the SQL that holds for such a row


def recommend(rule: Rule, frame: DataFrame, source: str, *, whole: bool) -> tuple[DataFrame, list[str]]:
    """Reads the rule's columns once, to refuse and warn as `Rule.predict` would. The result itself is lazy."""
    refuse_taken_name(frame.columns, source)
    plain = by_position(frame)
    fields = {name: plain.schema.fields[position(frame.columns, name, source)] for name in rule._columns}
    recommended, warnings = _recommendation(rule, plain, fields, source, whole)
    return plain.select("*", recommended).toDF(*frame.columns, RECOMMENDED), warnings


def recommend_in_pandas_api(rule: Rule, frame: Any, source: str, *, whole: bool) -> tuple[Any, list[str]]:
    """The same for a pandas-on-Spark frame, which keeps its index and its types."""
    refuse_taken_name(frame.columns, source)
    copies = {name: f"{RECOMMENDED}_from_{uuid4().hex}" for name in rule._columns}
    extended = frame.copy()
    for name, copy in copies.items():
        column = extended.iloc[:, position(list(frame.columns), name, source)]
        extended[copy] = levels_for_codes(column) if column.dtype.name == "category" else column
    extended = extended.spark.analyzed  # only now can SQL find the copies by name
    tested = as_spark(extended[list(copies.values())])
    assert tested is not None
    fields = {name: tested.schema[copy] for name, copy in copies.items()}
    recommended, warnings = _recommendation(rule, tested, fields, source, whole)
    extended[RECOMMENDED] = extended.iloc[:, 0].spark.transform(lambda _: recommended)
    return extended[[*frame.columns, RECOMMENDED]], warnings


def _recommendation(
    rule: Rule, frame: DataFrame, fields: Mapping[str, sql.StructField], source: str, whole: bool
) -> tuple[Column, list[str]]:
    """`fields` says where `frame` holds each of the rule's columns, under a name that needs no quotes."""
    columns = {name: _Column(field, name, source) for name, field in fields.items()}
    numeric = list(dict.fromkeys(feature.column for feature in rule._features if feature.kind != "text"))
    known = seen_levels(rule._features)
    tested = unchecked_levels(rule._features) if whole else []

    tests: _Tests = {}
    for name in numeric:
        tests |= {(fault, name): test for fault, test in columns[name].faults().items()}
    for name, seen in known.items():
        tests["unseen", name] = columns[name].is_unseen(seen)
    for name, level in tested:
        tests["level", name, level] = rule._cell(columns[name].sql).is_among([level])
    rows, counts = _count(frame, tests)

    for name in numeric:
        refuse_bad_numbers(source, name, counts["unreadable", name], counts["infinite", name])
    warnings = about_unseen(source, {name: counts["unseen", name] for name in known}, rows)
    warnings += about_absent((name, level) for name, level in tested if rows and not counts["level", name, level])

    cells = [
        columns[each.column].sql if each.kind == "text" else columns[each.column].number for each in rule._features
    ]
    return F.expr(rule._sql(list(map(rule._cell, cells)))), warnings


def _count(frame: DataFrame, tests: _Tests) -> tuple[int, Counter[tuple[str, ...]]]:
    """All rows, and those that pass each test. With no test, and in a stream, nothing is read."""
    if not tests or frame.isStreaming:
        return 0, Counter()
    rows, *counts = frame.selectExpr("count(1)", *(f"count_if({test})" for test in tests.values())).collect()[0]
    return rows, Counter(dict(zip(tests, counts, strict=True)))


class _Column:
    """A column that the rule tests."""

    def __init__(self, field: sql.StructField, name: str, source: str) -> None:
        self.sql = field.name
        self.type = field.dataType
        self.is_binary = isinstance(self.type, sql.BinaryType)
        self.storage = storage_of_type(self.type)
        refuse_storage(source, name, self.storage)

    @property
    def number(self) -> str:
        """As `read_numbers` reads it. A 32-bit float is left to the rule, and a bare cast would take 5F for 5."""
        if self.storage != "text":
            return self.sql if isinstance(self.type, sql.FloatType) else f"CAST({self.sql} AS DOUBLE)"
        text = Cell(self.sql).text()
        return (
            f"CASE WHEN {text} RLIKE {literal(NUMBER)} THEN try_cast({text} AS DOUBLE) "
            f"WHEN lower({text}) = 'true' THEN 1D WHEN lower({text}) = 'false' THEN 0D END"
        )

    def faults(self) -> dict[str, str]:
        """The ways in which a cell of this type can fail to be a number."""
        faults = {}
        if self.storage in ("text", "float"):
            faults["infinite"] = f"abs({self.number}) = double('inf')"
        if self.storage == "text":
            words = ", ".join(map(literal, MISSING_WORDS))
            faults["unreadable"] = f"{self.number} IS NULL AND {Cell(self.sql).text()} NOT IN ({words})"
        return faults

    def is_unseen(self, seen: frozenset[int]) -> str:
        return Cell(self.sql).is_unseen(seen, fractional=self.storage == "float", binary=self.is_binary)
