"""How a job chose the primary's rows, for the requests to sites: its `where`, and its study's criteria."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from coda_spark.data.source import Selection, Source
from coda_spark.io.readers.source_spec import SourceSpec
from coda_spark.schemas.json_files import Json
from coda_spark.spark_sql import column_sql

if TYPE_CHECKING:
    from coda_spark.cohorts.study import Column, Study


def with_selection(source: Source, spec: SourceSpec, attrition: Json) -> Source:
    """`attrition` is that of the source's cohort, or empty. It has every criterion in words."""
    study = getattr(spec, "study", None)
    steps = [each["step"] for each in attrition.get("steps", [])[1:]]
    conditions = list(_conditions(study, steps)) if study else []
    return replace(source, selection=Selection(spec.where, spec.rename, conditions, steps, attrition.get("design")))


def _conditions(study: Study, steps: list[str]) -> Iterator[str]:
    """Yield as SQL the limits of age, and each criterion that was applied and is also a column."""
    from coda_spark.cohorts.study import AGES

    if ages := study.entry.age:
        yield from [f"age >= {ages[0]!r}"] if ages[0] > AGES[0] else []
        yield from [f"age < {ages[1] + 1!r}"] if ages[1] < AGES[1] else []  # the limits are completed years
    for criterion in study.entry.criteria:
        same = [name for name, each in study.columns.items() if each.keep and _measured(each) == _measured(criterion)]
        if same and criterion.words in steps:
            name = column_sql(same[0])
            ends = zip((">=", "<="), criterion.within, strict=True)
            meets = " AND ".join(f"{name} {test} {end!r}" for test, end in ends if math.isfinite(end))
            meets = f"{name} = 1" if criterion.any and criterion.within == (1, 1) else meets or f"{name} IS NOT NULL"
            if criterion in study.entry.include.values():
                yield meets
            else:  # a person with no value does not meet it, and so stays
                yield f"NOT ({meets})" + ("" if criterion.any or criterion.count else f" OR {name} IS NULL")


def _measured(column: Column) -> object:
    return column.kind, getattr(column, column.kind), column.window, column.unit, column.ongoing, column.follow_up
