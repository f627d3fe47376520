"""A job's sources, read by Spark."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import count

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from coda_spark.cells import position
from coda_spark.commands.job import Job, SourceSpec
from coda_spark.data.source import Source
from coda_spark.engine.session import spark_session
from coda_spark.engine.spark_faults import input_faults
from coda_spark.engine.spark_table import SparkTable
from coda_spark.readers.columns import Read, Wanted
from coda_spark.readers.spark_reader import read
from coda_spark.rules.rule import Rule
from coda_spark.settings import Settings
from coda_spark.spark_sql import quote_name


def session_for(job: Job, master: str | None) -> AbstractContextManager[SparkSession]:
    return session_for_specs(job.sources, master)


def session_for_specs(
    specs: Sequence[SourceSpec], master: str | None, *, catalog: bool = False
) -> AbstractContextManager[SparkSession]:
    """`catalog` asks for the catalog even where no source is in it."""
    catalog = catalog or any(spec.form == "table" for spec in specs)
    return spark_session(master, [spec.location for spec in specs], catalog=catalog)


def open_sources(spark: SparkSession, job: Job, sql: str | None = None) -> list[Source]:
    """With `sql`, each source gains a column that holds the expression's result."""
    settings, ids = job.settings, [] if job.settings.id is None else [job.settings.id]
    shared = [*settings.covariates, settings.treatment, *settings.intermediates, *ids]
    measured = [*settings.intermediates, settings.outcome]
    wanted = Wanted([*shared, settings.outcome], measured, settings.categorical, ids, others=False)
    primary = _open(spark, job.sources[0], wanted, settings, sql)
    if settings.method == "primary":
        return [primary]
    # The primary's types decide how the others are read.
    columns = primary.table.columns
    text = [name for name in settings.covariates if primary.table.storage(columns.index(name)) == "text"]
    numbers = [name for name in (*settings.covariates, *settings.intermediates) if name not in text]
    wanted = Wanted(shared, numbers, text, ids, others=False)
    return [primary, *(_open(spark, spec, wanted, settings, sql) for spec in job.sources[1:])]


def open_input(spark: SparkSession, spec: SourceSpec, rule: Rule) -> Read:
    """Every column of the source, with those that the rule tests under the rule's names."""
    kinds = {feature.column: feature.kind for feature in rule._features}
    text = [name for name, kind in kinds.items() if kind == "text"]
    pointed = [feature.column for feature in rule._features if any(each.endswith(".0") for each in feature.levels)]
    numbers = [name for name in kinds if name not in text]
    loaded = _read(spark, spec, Wanted(list(kinds), numbers, text, pointed=pointed))
    before = loaded.frame.columns
    after = _distinct(before, [position(before, name, spec.name) for name in kinds])
    notes = [
        f"{spec.name}: the column {old!r} is written as {new!r}, because another has its name."
        for old, new in zip(before, after, strict=True)
        if old != new
    ]
    return replace(loaded, frame=loaded.frame.toDF(*after), notes=[*loaded.notes, *notes])


def _distinct(columns: Sequence[str], fixed: Sequence[int]) -> list[str]:
    """Spark writes no two columns whose names differ only in case. Those at `fixed` keep theirs."""
    names, existing = list(columns), {name.lower() for name in columns}
    taken = {names[place].lower() for place in fixed}
    for place, name in enumerate(columns):
        if place not in fixed and name.lower() in taken:
            numbered = (f"{name}_{number}" for number in count(2))
            names[place] = next(each for each in numbered if each.lower() not in taken | existing)
        taken.add(names[place].lower())
    return names


def _open(spark: SparkSession, spec: SourceSpec, wanted: Wanted, settings: Settings, sql: str | None) -> Source:
    loaded = _read(spark, spec, wanted)
    frame, given = loaded.frame, None
    if sql is not None:
        frame, given = _with_rule(frame, spec.name, settings, sql), len(frame.columns)
    return Source(spec.name, SparkTable(frame), spec.recode, loaded.filtered, given, loaded.origin, loaded.notes)


def _read(spark: SparkSession, spec: SourceSpec, wanted: Wanted) -> Read:
    """`wanted` has the job's names, and so has the result."""
    original = {new: old for old, new in spec.rename.items()}

    def own(names: Iterable[str]) -> list[str]:
        return [original.get(name, name) for name in names]

    used = own(wanted.names)
    idle = [name for name in spec.rename if name not in used]  # must be there, and is left as it is written
    asked = Wanted(
        list(dict.fromkeys(used + idle)),
        own(wanted.numbers),
        own(wanted.categories),
        own(wanted.ids),
        idle,
        wanted.others,
        own(wanted.pointed),
    )
    loaded = read(spark, spec.name, spec.location, spec.form, spec.where, wanted=asked, csv=spec.csv, jdbc=spec.jdbc)
    frame = loaded.frame.toDF(*(spec.rename.get(name, name) for name in loaded.frame.columns))
    for name in wanted.names:
        position(frame.columns, name, spec.name)
    return replace(loaded, frame=frame)


def _with_rule(frame: DataFrame, source: str, settings: Settings, sql: str) -> DataFrame:
    with input_faults(f"{source}: --sql fails", "Give one Spark SQL expression that uses covariates alone."):
        # A rule that could see the treatment or an outcome would have a meaningless value.
        trial = frame.select(*map(quote_name, settings.covariates)).withColumn("_rule", F.expr(sql))
        trial.agg(F.max(F.hash("_rule"))).collect()
        return frame.select("*", F.expr(sql).alias("_rule"))
