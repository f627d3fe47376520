"""From one source's raw tables to a row for each patient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.ehr.concepts import concepts
from coda_spark.ehr.design import COLUMNS, INTERMEDIATES, MEASURED, Design, Measure
from coda_spark.ehr.events import Events
from coda_spark.ehr.expressions import within
from coda_spark.ehr.judging import keys_of
from coda_spark.ehr.mapping import Database
from coda_spark.ehr.raw import RawTables
from coda_spark.ehr.scanning import scan
from coda_spark.ehr.stays import STEPS, read_stays
from coda_spark.engine.caching import cached


@dataclass(frozen=True)
class Cohort:
    rows: DataFrame  # COLUMNS
    stays: DataFrame  # all of them, with `passed`, the number of steps, and for each column `<column>_withheld`, why
    steps: Sequence[str]
    sums: DataFrame  # of `Judge.sums`


@dataclass(frozen=True)
class Plan:
    """A source whose tables and columns have all been found, and whose large tables are still unread."""

    database: Database
    design: Design
    stays: DataFrame
    events: Mapping[str, Events]
    absent: Mapping[str, Sequence[str]]  # optional tables, and the measures that they would have fed

    @staticmethod
    def of(database: Database, tables: RawTables, design: Design, cleanup: ExitStack) -> Plan:
        stays = read_stays(database, tables)
        events, absent = {}, {}
        for name, readings in design.readings(database).items():
            if table := tables.required(name) if database.requires(name) else tables.optional(name):
                events[name] = Events(table, database.tables[name], readings, database.time_format)
                if not table.between_commas:
                    events[name] = events[name].with_plain_numbers()
            else:
                absent[name] = list(dict.fromkeys(reading.measure.name for reading in readings))
        return Plan(database, design, cached(stays, cleanup), events, absent)

    def build(self, cleanup: ExitStack) -> Cohort:
        # The public databases have decimal points. A site's own files may have quoted decimal commas.
        sums = scan(self.events, keys_of(self.stays), cleanup, doubt_numbers=self.database.name is None)
        steps = self._steps()
        stays = self.stays.join(_values(sums, self.design.measures), "stay", "left")
        recording = sums.where("measure = 'infusion' AND verdict = 'used'").selectExpr("hospital", "true AS records")
        passed = " ".join(f"WHEN NOT coalesce({test}, false) THEN {place}" for place, test in enumerate(steps.values()))
        columns = self._columns()
        stays = stays.join(recording.distinct(), "hospital", "left").selectExpr(
            "stay",
            "age_hidden",
            f"CASE {passed} ELSE {len(steps)} END AS passed",
            *(f"{value} AS {name}" for name, (value, _) in columns.items()),
            *(f"{_reason(reasons)} AS {name}_withheld" for name, (_, reasons) in columns.items()),
        )
        stays = cached(stays, cleanup)
        rows = stays.where(f"passed = {len(steps)}").selectExpr(
            f"{'try_cast(stay AS LONG)' if self.database.name else 'stay'} AS stay_id",
            *(f"IF({name}_withheld IS NULL, {name}, NULL) AS {name}" for name in COLUMNS[1:]),
        )
        return Cohort(rows, stays, list(steps), sums)

    def _steps(self) -> dict[str, str]:
        """What each step is called, and what a stay needs to pass it."""
        steps, start = {words: test for test, words in STEPS.items()}, self.design.windows["treatment"][0]
        if "sepsis" in self.database.items:
            steps["with sepsis"] = "sepsis > 0"
        if self.design.landmark:
            steps[f"alive and in the ICU at hour {start:g}"] = f"coalesce(left > {3600 * start}, true)"
            steps[f"no vasopressor before hour {start:g}"] = "coalesce(earlier_vasopressor, 0) = 0"
        return steps

    def _columns(self) -> dict[str, tuple[str, dict[str, str]]]:
        """Each column's value, and the reasons for which it is withheld."""
        design, measures = self.design, {each.name: each for each in self.design.measures}

        def implausible(*names: str) -> dict[str, str]:
            return {"out_of_range": " OR ".join(f"NOT {within(name, _total(measures[name]))}" for name in names)}

        columns: dict[str, tuple[str, dict[str, str]]] = {
            **{
                name: (name, {"out_of_range": f"NOT {within(name, concepts()[name].range)}"})
                for name in ("age", "male", "survived")
            },
            **{name: (f"double({name})", {}) for name in MEASURED},
            **{name: (f"double({name})", implausible(name)) for name in ("fluid_input", "urine_output")},
            "fluid_balance": ("double(balance_input - balance_output)", implausible("balance_input", "balance_output")),
            "vasopressor": ("IF(vasopressor > 0, 1, 0)", {}),
        }
        if design.landmark:
            for name in INTERMEDIATES:
                columns[name][1]["left_early"] = (
                    f"{columns[name][0]} IS NOT NULL AND left < {3600 * design.windows['intermediates'][1]}"
                )
            if self.database.has_hospitals:
                columns["vasopressor"][1]["silent_hospital"] = "records IS NULL"
        return columns


def _total(measure: Measure) -> tuple[float, float]:
    assert measure.window is not None
    (low, high), days = measure.concept.total, (measure.window[1] - measure.window[0]) / 24
    return low, high * max(1.0, days)


def _reason(reasons: Mapping[str, str]) -> str:
    cases = " ".join(f"WHEN {test} THEN '{reason}'" for reason, test in reasons.items())
    return f"CASE {cases} END" if reasons else "CAST(NULL AS STRING)"


def _values(sums: DataFrame, measures: Sequence[Measure]) -> DataFrame:
    """A row for each stay, and a column for each measure."""
    used = sums.where("verdict = 'used' AND stay IS NOT NULL").selectExpr(
        "stay", "measure", "fallback", "at", "place", "revision", "lowest", "IF(repeated, lowest, total) AS total"
    )
    parts = [each.name for each in measures if each.concept.kind == "part"]
    score = " + ".join(f"min(IF(measure = '{part}', lowest, NULL))" for part in parts)
    # On a tie, a charted total comes before the sum of its parts.
    whole = used.where(F.col("measure").isin(parts)).groupBy("stay", "at").agg(F.expr(f"{score} AS lowest"))
    whole = whole.where("lowest IS NOT NULL").selectExpr("*", "'gcs' AS measure", "false AS fallback", "99 AS place")

    def value(measure: Measure) -> str:
        if measure.concept.kind == "first":
            return f"min(IF(measure = '{measure.name}', struct(fallback, at, place, revision, lowest), NULL)).lowest"
        return f"CAST(sum(IF(measure = '{measure.name}', total, NULL)) AS DECIMAL(28, 6))"

    values = (F.expr(f"{value(each)} AS {each.name}") for each in measures if each.name not in parts)
    return used.unionByName(whole, allowMissingColumns=True).groupBy("stay").agg(*values)
