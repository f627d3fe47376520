"""A job's sources, read by Spark."""

from contextlib import AbstractContextManager

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from coda_spark.cells import position
from coda_spark.commands.job import Job, SourceSpec
from coda_spark.data.source import Source
from coda_spark.engine.reading import read
from coda_spark.engine.session import input_faults, spark_session
from coda_spark.engine.spark import SparkTable
from coda_spark.rules.sql import quote_name
from coda_spark.settings import Settings


def session_for(job: Job, master: str | None) -> AbstractContextManager[SparkSession]:
    catalog = any(source.form == "table" for source in job.sources)
    return spark_session(master, [source.location for source in job.sources], catalog=catalog)


def open_sources(spark: SparkSession, job: Job, sql: str | None = None) -> list[Source]:
    """With `sql`, each source gains a column that holds the expression's result."""
    return [_open(spark, spec, job.settings, sql) for spec in job.sources]


def _open(spark: SparkSession, spec: SourceSpec, settings: Settings, sql: str | None) -> Source:
    original = {new: old for old, new in spec.rename.items()}
    as_text = [original.get(name, name) for name in (settings.id, *settings.categorical) if name is not None]
    loaded = read(spark, spec.name, spec.location, spec.form, spec.where, as_text)
    for old in spec.rename:
        position(loaded.frame.columns, old, spec.name)
    frame = loaded.frame.toDF(*(spec.rename.get(name, name) for name in loaded.frame.columns))
    if sql is None:
        return Source(spec.name, SparkTable(frame), spec.recode, loaded.filtered)
    return Source(
        spec.name,
        SparkTable(_with_rule(frame, spec.name, settings, sql)),
        spec.recode,
        loaded.filtered,
        len(frame.columns),
    )


def _with_rule(frame: DataFrame, source: str, settings: Settings, sql: str) -> DataFrame:
    for name in settings.covariates:
        position(frame.columns, name, source)
    with input_faults(f"{source}: --sql fails", "Give one Spark SQL expression that uses covariates alone."):
        # A rule that could see the treatment or an outcome would have a meaningless value.
        trial = frame.select(*map(quote_name, settings.covariates)).withColumn("_rule", F.expr(sql))
        trial.agg(F.max(F.hash("_rule"))).collect()
        return frame.select("*", F.expr(sql).alias("_rule"))
