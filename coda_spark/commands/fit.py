"""The commands that learn a rule and that value one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timezone
from typing import TypeVar

from pyspark.sql import SparkSession

from coda_spark import estimator
from coda_spark.commands.job import Job
from coda_spark.commands.provenance import inputs, rule_at
from coda_spark.commands.sources import open_sources, session_for
from coda_spark.data.source import Source
from coda_spark.errors import InputError
from coda_spark.fitting.supplied_rule import SqlRule
from coda_spark.output.folders import Folder
from coda_spark.output.ownership import holds_model
from coda_spark.output.parquet import for_files, on_driver
from coda_spark.results.model import EVALUATION_FILES, MODEL_FILES, Evaluation, Model
from coda_spark.stages import stage, timing

R = TypeVar("R", bound=Evaluation)


def fit(job: Job, out: str, master: str | None) -> Model:
    return _run(lambda _, sources: estimator.fit(job.settings, sources), job, None, out, MODEL_FILES, master)


def evaluate(job: Job, rule_file: str | None, sql: str | None, out: str, master: str | None) -> Evaluation:
    fetch = rule_at(rule_file) if rule_file else None

    def analyse(spark: SparkSession, sources: Sequence[Source]) -> Evaluation:
        return estimator.evaluate(job.settings, fetch(spark) if fetch else SqlRule(str(sql)), sources)

    return _run(analyse, job, sql, out, EVALUATION_FILES, master)


def _run(
    analyse: Callable[[SparkSession, Sequence[Source]], R],
    job: Job,
    sql: str | None,
    out: str,
    names: Sequence[str],
    master: str | None,
) -> R:
    started = datetime.now(timezone.utc).isoformat(timespec="seconds")
    if local := on_driver(out):  # before Spark starts
        _prepare(local, names)
    with timing() as seconds, session_for(job, master) as spark:
        folder = local or _prepare(for_files(spark, out), names)
        with stage("reading"):
            sources = open_sources(spark, job, sql)
        result = analyse(spark, sources)
        record = {
            "inputs": inputs(spark, sources, result._record["counts"]),
            "started": started,
            "seconds": dict(seconds),
        }
        notes = [note for source in sources for note in source.notes]
        result = replace(result, warnings=[*result.warnings, *notes], _record=result._record | record)
        with stage("writing"):
            folder.publish(result._files())
    return result


def _prepare(folder: Folder, names: Sequence[str]) -> Folder:
    folder.prepare(names)
    if "rule.json" not in names and holds_model(folder.store, folder.path):
        raise InputError(
            f"{folder.path} holds a fitted model, whose result.json would be lost. Choose another folder for --out."
        )
    return folder
