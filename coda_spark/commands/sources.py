"""A job's sources, read by Spark."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from coda_spark.cells import position
from coda_spark.commands.job import Job, SourceSpec
from coda_spark.data.source import Source
from coda_spark.engine.reading import Read, read
from coda_spark.engine.session import input_faults, spark_session
from coda_spark.engine.spark import SparkTable
from coda_spark.rules.rule import Rule
from coda_spark.rules.sql import quote_name
from coda_spark.settings import Settings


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
    return [_open(spark, spec, job.settings, sql) for spec in job.sources]


def open_input(spark: SparkSession, spec: SourceSpec, rule: Rule) -> Read:
    """Every column of the source, with those that the rule tests under the rule's names."""
    return _read(spark, spec, [feature.column for feature in rule._features if feature.kind == "text"])


def _read(spark: SparkSession, spec: SourceSpec, as_text: Sequence[str]) -> Read:
    original = {new: old for old, new in spec.rename.items()}
    loaded = read(spark, spec.name, spec.location, spec.form, spec.where, [original.get(n, n) for n in as_text])
    for old in spec.rename:
        position(loaded.frame.columns, old, spec.name)
    frame = loaded.frame.toDF(*(spec.rename.get(name, name) for name in loaded.frame.columns))
    return replace(loaded, frame=frame, origin={"location": spec.location, "format": spec.form, "where": spec.where})


def _open(spark: SparkSession, spec: SourceSpec, settings: Settings, sql: str | None) -> Source:
    loaded = _read(spark, spec, [name for name in (settings.id, *settings.categorical) if name is not None])
    frame, given = loaded.frame, None
    if sql is not None:
        frame, given = _with_rule(frame, spec.name, settings, sql), len(frame.columns)
    return Source(spec.name, SparkTable(frame), spec.recode, loaded.filtered, given, loaded.origin, loaded.notes)


def _with_rule(frame: DataFrame, source: str, settings: Settings, sql: str) -> DataFrame:
    for name in settings.covariates:
        position(frame.columns, name, source)
    with input_faults(f"{source}: --sql fails", "Give one Spark SQL expression that uses covariates alone."):
        # A rule that could see the treatment or an outcome would have a meaningless value.
        trial = frame.select(*map(quote_name, settings.covariates)).withColumn("_rule", F.expr(sql))
        trial.agg(F.max(F.hash("_rule"))).collect()
        return frame.select("*", F.expr(sql).alias("_rule"))
