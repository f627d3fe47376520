"""What a fit takes from the cohort command's record of a table: its labels, its attrition and its censored outcomes."""

from __future__ import annotations

import math
import posixpath
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from coda_spark.cli.job import Job
from coda_spark.cli.sources import open_sources
from coda_spark.cohorts.attrition_file import ATTRITION, AttritionFile, unknown_deaths
from coda_spark.data.source import PRIMARY, Source
from coda_spark.errors import InputError
from coda_spark.io.readers.columns import folded
from coda_spark.io.readers.reading import Reader
from coda_spark.io.readers.source_spec import SourceSpec
from coda_spark.paths import local_path, without_escapes
from coda_spark.schemas.glossary import Entry, Glossary, read_glossary
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.settings import Settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_NEGLIGIBLE = 0.01  # of the patients, which is about the share by which the risk would be too high


def open_job(reader: Reader, spark: SparkSession | None, job: Job) -> tuple[Job, list[Source]]:
    """Return the job as it is to be fitted, and its sources."""

    def attrition(source: Source) -> Json:
        return source.origin.get("attrition") or cohort_record(spark, source.origin)

    primary, *others = open_sources(reader, job)
    timed = with_time_to_event(job, attrition(primary))
    if timed is not job:
        primary, *others = open_sources(reader, timed)
    for place, (source, spec) in enumerate(zip(others, job.sources[1:], strict=False)):
        if timed.settings.outcome in source.table.columns:
            fault = _follow_up_fault(job.settings, spec, attrition(source), is_timed=bool(timed.settings.event))
            others[place] = replace(source, outcome_fault=source.outcome_fault or fault)
    return timed, [primary, *others]


def _follow_up_fault(settings: Settings, spec: SourceSpec, attrition: Json, *, is_timed: bool) -> str:
    """Return why an auxiliary cohort's follow-up would bias its outcome, as `with_time_to_event` would find."""
    outcome = _own_outcome(settings, spec)
    if _misses_deaths(settings, outcome, attrition):
        return "later deaths are unknown there. Say how long one would be known, as deaths_until in the study's source."
    if not is_timed and _left_early(outcome, attrition)[1] > _NEGLIGIBLE * attrition.get("patients", 0):
        return "follow-up there often ends inside its window. Make it a time_to in the study, and set a horizon."
    return ""


def _own_outcome(settings: Settings, spec: SourceSpec) -> str:
    return folded({new: old for old, new in spec.rename.items()}.get(settings.outcome, settings.outcome))


def _misses_deaths(settings: Settings, outcome: str, attrition: Json) -> list[str]:
    unknown = [each for each in attrition.get("deaths_unknown", ()) if folded(each) == outcome]
    return unknown if unknown and (settings.horizon or math.inf) > attrition["deaths_days"] else []


def _left_early(outcome: str, attrition: Json) -> tuple[str, int]:
    """Return the cohort's name for a yes-or-no outcome, and the patients whose follow-up ends inside its window."""
    name = next((each for each in attrition.get("as_times", {}) if folded(each) == outcome), "")
    return name, attrition["columns"][name].get("left_early", 0) if name else 0


def with_time_to_event(job: Job, attrition: Json) -> Job:
    """Return the job with a censored outcome as a time. `attrition` is the primary's, or empty for no cohort.

    Where follow-up ends inside the window of a yes-or-no outcome, it is null. But it is not missing at random: a
    patient with the event is known as soon as it comes. So the fit takes it as a time to the event, and values the same
    risk by the end of the window.
    """
    settings, outcome = job.settings, _own_outcome(job.settings, job.sources[0])
    if unknown := _misses_deaths(settings, outcome, attrition):
        raise InputError(f"{PRIMARY}, column {unknown_deaths(unknown, attrition)}")
    name, cut = _left_early(outcome, attrition)
    if not cut or settings.event:
        return job
    as_time = attrition["as_times"][name]
    if as_time and not settings.paper and not hasattr(settings.learners.outcome, "predict_proba"):
        stated = settings.labels[settings.outcome].name
        labels = settings.labels.only(set(settings.labelled_columns) - {settings.outcome})
        labels = labels.over(Glossary({as_time["outcome"]: Entry(f"time to {stated}")} if stated else {}))
        return replace(job, settings=settings.replaced(**as_time, event_values=("1",), measure="risk", labels=labels))
    if cut > _NEGLIGIBLE * attrition["patients"] and not settings.paper:
        remedy = (
            "Give a regressor in learners.outcome"
            if as_time
            else 'Give it role = "outcome", and build the cohort again'
        )
        raise InputError(
            f"{PRIMARY}, column {name!r}: the follow-up of {cut:,} of {attrition['patients']:,} patients ends inside "
            f"its window, so the event is too common among the rest, and must be taken as a time. {remedy}."
        )
    return job


def inputs(spark: SparkSession | None, sources: Sequence[Source], counts: Mapping[str, Json]) -> dict[str, Json]:
    """Return each source's origin, with its attrition if the record beside it still describes it."""
    origins = {source.name: dict(source.origin) for source in sources}
    for name, origin in origins.items():
        record = cohort_record(spark, origin)
        record.pop("labels", None)
        if record.get("patients") == counts[name]["read"]:
            origin["attrition"] = record
    return origins


def with_cohort_labels(spark: SparkSession | None, source: Source, rename: Mapping[str, str]) -> Source:
    """Return the source with its study's labels, if the cohort command wrote it."""
    if not (record := cohort_record(spark, source.origin)):
        return source
    return replace(source, labels=read_glossary(record["labels"]).renamed(rename))


def cohort_record(spark: SparkSession | None, origin: Mapping[str, str]) -> Json:
    """Return what the cohort command recorded of this table, which is empty for any other table."""
    if origin["format"] == "parquet":
        parent, name = posixpath.split(without_escapes(origin["location"]).rstrip("/"))
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            return AttritionFile.parse(_content(spark, parent, ATTRITION)).of_source(name)
    return {}


def _content(spark: SparkSession | None, folder: str, name: str) -> bytes:
    if spark is not None:
        from coda_spark.engine.session import is_connect
        from coda_spark.io.publishing.hadoop import HadoopStore

        if not is_connect(spark):
            return HadoopStore(spark, folder).read(f"{folder}/{name}")
    if (path := local_path(folder)) is None:
        raise FileNotFoundError(folder)
    return Path(path, name).read_bytes()
