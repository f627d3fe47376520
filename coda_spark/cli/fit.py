"""The commands that learn a rule and that value one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timezone
from typing import TYPE_CHECKING, TypeVar

from coda_spark.cli.addresses import rule_at
from coda_spark.cli.cohort_record import cohort_record, inputs, open_job, with_cohort_labels
from coda_spark.cli.engines import opened
from coda_spark.cli.job import Job
from coda_spark.cli.selection import with_selection
from coda_spark.data.source import Source
from coda_spark.io.publishing.folders import Folder, on_driver
from coda_spark.io.publishing.inputs import refuse_overlap
from coda_spark.io.publishing.ownership import EVALUATION_FILES, MODEL_FILES
from coda_spark.io.publishing.result_folder import keep_rule_in_service, prepare_for_result
from coda_spark.io.readers.reading import Reader
from coda_spark.io.readers.source_spec import AGAINST, RULE
from coda_spark.paths import local_path
from coda_spark.stages import stage, timing

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from coda_spark.estimation.supplied_rule import GivenRule
    from coda_spark.results.model import Evaluation, Model

R = TypeVar("R", bound="Evaluation")


def fit(job: Job, out: str, master: str | None) -> Model:
    def analyse(job: Job, sources: Sequence[Source], rules: Mapping[str, GivenRule]) -> Model:
        from coda_spark import estimator  # only now, so that a mistake in a source is told at once

        return estimator.fit(job.settings, sources, job.sites, rules.get(AGAINST))

    return _run(analyse, job, out, MODEL_FILES, master)


def evaluate(job: Job, out: str, master: str | None) -> Evaluation:
    def analyse(job: Job, sources: Sequence[Source], rules: Mapping[str, GivenRule]) -> Evaluation:
        from coda_spark import estimator

        return estimator.evaluate(job.settings, rules[RULE], sources, job.sites, rules.get(AGAINST))

    return _run(analyse, job, out, EVALUATION_FILES, master)


def _run(
    analyse: Callable[[Job, Sequence[Source], Mapping[str, GivenRule]], R],
    job: Job,
    out: str,
    names: Sequence[str],
    master: str | None,
) -> R:
    """Read the sources, `analyse` them, and publish the result as the files `names` in `out`, with its provenance."""
    fetchers = {role: rule_at(address) for role, address in job.rule_files.items()}
    started = datetime.now(timezone.utc).isoformat(timespec="seconds")
    local = on_driver(out)
    refuse_overlap(out, names, job.sources)
    if local:  # before Spark starts
        prepare_for_result(local, names)

    def read(reader: Reader, spark: SparkSession | None) -> tuple[Folder, Job, list[Source]]:
        folder = prepare_for_result(_through_spark(spark, out), names) if spark else local
        assert folder is not None
        return folder, *open_job(reader, spark, job)

    is_local = local and None not in map(local_path, job.rule_files.values())
    needs_spark = None if is_local else "the rule or the output is not a local file"
    with timing() as seconds, opened(job.read_sources, master, read, needs_spark=needs_spark) as (content, spark):
        folder, as_fitted, (primary, *auxiliary) = content
        sources = [with_cohort_labels(spark, primary, job.sources[0].rename), *auxiliary]
        if job.sites:
            attrition = primary.origin.get("attrition") or cohort_record(spark, primary.origin)
            sources[0] = with_selection(sources[0], job.sources[0], attrition)
        result = analyse(as_fitted, sources, {**job.sql, **{role: fetch(spark) for role, fetch in fetchers.items()}})
        stored = result._json()
        result = result._with(
            inputs=inputs(spark, sources, stored["counts"]),
            engine="in process" if spark is None else "Spark",
            started=started,
            seconds=dict(seconds),
            warnings=[*result.warnings, *(note for source in sources for note in source.notes)],
        )
        keep_rule_in_service(folder, stored.get("against"), result)
        with stage("writing"):
            folder.publish(result._files())
    return result


def _through_spark(spark: SparkSession, out: str) -> Folder:
    from coda_spark.io.publishing.spark_parquet import for_files

    return for_files(spark, out)
