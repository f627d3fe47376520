"""Where every stay and every value went, and what to warn about."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from coda_spark.ehr.cohort import Cohort, Plan
from coda_spark.ehr.design import COLUMNS
from coda_spark.ehr.judging import CHANGES, VERDICTS
from coda_spark.results.printing import section

Counts = dict[str, Any]

_FAULTS = ("no_time", "unreadable", "out_of_range")
_MANY = 0.05  # of a concept's values
_UNITS_NAMED = 10
_FEW = 100  # patients
_COLUMN_OF = {
    **dict.fromkeys(("gcs_eye", "gcs_motor", "gcs_verbal"), "gcs"),
    **dict.fromkeys(("balance_input", "balance_output"), "fluid_balance"),
}


def count(plan: Plan, cohort: Cohort) -> Counts:
    """One source's part of attrition.json."""
    final = len(cohort.steps)
    marks = [f"coalesce({name}_withheld, IF({name} IS NULL, 'missing', 'present'))" for name in COLUMNS[1:]]
    pairs = ", ".join(f"'{name}', {mark}" for name, mark in zip(COLUMNS[1:], marks, strict=True))
    extra = "'hidden age', string(age_hidden), 'treated', string(vasopressor = 1 AND vasopressor_withheld IS NULL)"
    cells = cohort.stays.selectExpr("passed", f"explode(map({pairs}, {extra})) AS (name, mark)")
    stays = pd.DataFrame(cells.groupBy("passed", "name", "mark").count().collect(), columns=[*cells.columns, "stays"])
    ages, kept = stays[stays.name == "age"], stays[stays.passed == final]
    left = [int(ages.stays[ages.passed >= place].sum()) for place in range(final + 1)]

    def marked(rows: pd.DataFrame, name: str) -> dict[str, int]:
        return {mark: int(each) for mark, each in rows[rows.name == name].groupby("mark").stays.sum().items()}

    counts = {
        "tables": {name: each.table.location for name, each in plan.events.items()} | dict.fromkeys(plan.absent),
        "steps": [
            {"step": step, "stays": after, "removed": before - after}
            for step, before, after in zip(["read", *cohort.steps], [left[0], *left], left, strict=False)
        ],
        "patients": left[-1],
        "treated": marked(kept, "treated").get("true", 0),
        "ages": {
            "converted": marked(stays, "hidden age").get("true", 0),
            **{mark: marked(stays, "age").get(mark, 0) for mark in ("missing", "out_of_range")},
        },
        "concepts": _concepts(plan, cohort),
        "columns": {name: {"present": 0, "missing": 0} | marked(kept, name) for name in COLUMNS[1:]},
    }
    return counts | {"warnings": list(_warnings(plan, counts))}


def _concepts(plan: Plan, cohort: Cohort) -> Counts:
    kept = cohort.stays.where(f"passed = {len(cohort.steps)}").selectExpr("stay", "true AS kept")
    values = cohort.sums.join(kept, "stay", "left").selectExpr(
        "measure",
        "IF(kept, verdict, 'other_stays') AS verdict",
        "IF(kept, unit, NULL) AS unit",
        "rows",
        "IF(kept AND repeated, rows - 1, 0) AS repeats",
        *(f"IF(kept, {change}, 0) AS {change}" for change in CHANGES),
    )
    sums = ["rows", "repeats", *CHANGES]
    found = values.groupBy("measure", "verdict", "unit").agg(*map(F.sum, sums)).collect()
    table, counts = pd.DataFrame(found, columns=["measure", "verdict", "unit", *sums]), {}
    for measure in plan.design.measures:
        own = table[table.measure == measure.name]
        verdicts = {verdict: int(own.rows[own.verdict == verdict].sum()) for verdict in VERDICTS}
        units = own.dropna(subset="unit").sort_values(["rows", "unit"], ascending=[False, True]).head(_UNITS_NAMED)
        counts[measure.name] = {
            "unit": measure.concept.unit,
            "found": int(own.rows.sum()),
            **verdicts,
            "used": verdicts["used"] - int(own.repeats.sum()),
            "repeated": int(own.repeats.sum()),
            **{change: int(own[change].sum()) for change in CHANGES},
            "unknown_units": {unit: int(rows) for unit, rows in zip(units.unit, units.rows, strict=True)},
        }
    counts.pop("infusion", None)  # it is counted for hospitals, not for stays
    return counts


def _warnings(plan: Plan, counts: Counts) -> Iterator[str]:
    patients, columns = counts["patients"], counts["columns"]
    if patients < _FEW:
        yield f"{patients} patients are too few to learn a rule from."
    empty = [name for name, marks in columns.items() if patients and not marks["present"]]
    for table, measures in plan.absent.items():
        fed = list(dict.fromkeys(_COLUMN_OF.get(name, name) for name in measures))
        null = [name for name in fed if name in empty]
        result = f"{', '.join(null)} are null" if null else f"{', '.join(fed)} may have more gaps"
        yield f"The table {table} is absent, so {result.replace(' are ', ' is ') if len(null) == 1 else result}."
    explained = {_COLUMN_OF.get(name, name) for measures in plan.absent.values() for name in measures}
    if unexplained := [name for name in empty if name not in explained and name != "survived"]:
        yield f"No patient has a value of {', '.join(unexplained)}. Check the codes, the keys and the times."
    if patients and not counts["treated"]:
        yield "No patient is on a vasopressor. Check the codes, the keys and the times."
    if "sepsis" not in plan.database.items:
        yield "The mapping has no concept sepsis, so every stay counts as one with sepsis."
    if silent := columns["vasopressor"].get("silent_hospital"):
        yield f"{silent:,} patients are in hospitals that record no infusions. Their vasopressor is null."
    read = counts["steps"][0]["stays"]
    if (unknown := counts["ages"]["missing"] + counts["ages"]["out_of_range"]) > _MANY * read:
        yield f"{unknown:,} of {read:,} stays are left out because the age is missing or is no age. Check that column."
    for name, marks in columns.items():
        if marks.get("out_of_range", 0) > _MANY * patients:
            yield f"{name}: {marks['out_of_range']:,} of {patients:,} are out of range, and null. Check its coding."
    for name, values in counts["concepts"].items():
        yield from _about_values(name, values)


def _about_values(name: str, values: Counts) -> Iterator[str]:
    if values["unknown_unit"]:
        units = ", ".join(f"{unit!r} ({rows:,})" for unit, rows in values["unknown_units"].items())
        yield f"{name}: {values['unknown_unit']:,} values are left out because their unit is unknown: {units}."
    blank = ("missing",) if name == "vasopressor" else ()  # a row with no dose leaves its patient untreated
    faults = {fault: values[fault] for fault in (*_FAULTS, *blank) if values[fault]}
    if sum(faults.values()) > _MANY * (values["used"] + sum(faults.values())):
        kinds = ", ".join(f"{rows:,} {fault.replace('_', ' ')}" for fault, rows in faults.items())
        yield f"{name}: beside {values['used']:,} usable values there are {kinds}. Check how they are written."


def describe(source: str, counts: Counts) -> str:
    steps = [f"{step['stays']:>9,}  {step['step']}" for step in counts["steps"]]
    shown = ["used", "converted", "out_of_range", "missing", "unreadable", "unknown_unit"]
    values = pd.DataFrame(counts["concepts"]).T.query("found > 0")[shown]
    nulls = {name: counts["patients"] - marks["present"] for name, marks in counts["columns"].items()}
    return section(
        f"{source}: {counts['patients']:,} patients, {counts['treated']:,} on a vasopressor",
        section("Stays", *steps),
        section(
            "Values of these patients",
            values.to_string(formatters=["{:,}".format] * len(shown)) if len(values) else "none",
        ),
        "Null cells: " + (", ".join(f"{name} {rows:,}" for name, rows in nulls.items() if rows) or "none"),
    )
