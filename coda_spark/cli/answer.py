"""The commands of a site: answering a lead's requests, and checking its own file beforehand."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from coda_spark.cells import NUMBER
from coda_spark.cli.cohort_record import with_cohort_labels
from coda_spark.cli.engines import opened
from coda_spark.cli.job import SiteFile
from coda_spark.cli.sources import open_auxiliary, with_outcome
from coda_spark.data.source import Source
from coda_spark.errors import InputError
from coda_spark.federation.outcome_request import OutcomeRequest
from coda_spark.federation.record import Record
from coda_spark.federation.site import Answered, Responder
from coda_spark.federation.site_rows import SiteSettings
from coda_spark.federation.study import Study
from coda_spark.io.readers.columns import Wanted
from coda_spark.io.readers.reading import Reader
from coda_spark.results.printing import section, warning_section
from coda_spark.rules.text import shown

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def answer(site: SiteFile, folder: Path, master: str | None) -> Answered:
    responder = Responder(folder, _settings(site))
    if responder.study is None:
        return responder.nothing_waits()
    with _opened(site, master, _asked_of(site, responder)) as source:
        return responder.answer(source)


def _asked_of(site: SiteFile, responder: Responder) -> Wanted:
    wanted = _wanted(responder.asked.study, responder.settings)
    return _with_outcome(wanted, site, responder.outcome) if responder.outcome else wanted


@contextmanager
def _opened(site: SiteFile, master: str | None, wanted: Wanted) -> Iterator[Source]:
    def read(reader: Reader, spark: SparkSession | None) -> Source:
        return with_cohort_labels(spark, open_auxiliary(reader, site.source, wanted), site.source.rename)

    with opened([site.source], master, read) as (source, _):
        yield source


def check_site_against(site: SiteFile, folder: Path, master: str | None) -> str:
    """Return how the site's source compares with the latest request in the folder. No reply is written."""
    responder = Responder(folder, _settings(site))
    with _opened(site, master, _asked_of(site, responder)) as source:
        return f"{responder.check(source)}\n\nThe site is ready to answer. No reply was written."


def check_site(site: SiteFile, master: str | None) -> str:
    """Return a description of the site's source, after every check that needs no request."""
    record = Record(_settings(site).record, None)
    record.secret()
    ids = [] if site.id is None else [site.id]
    wanted = Wanted(ids, ids=ids)
    with _opened(site, master, wanted) as source:
        kept, rows = source.table.select({}, {"first": 0}).keep(len, operator.add)
        kept.release()
        if not rows:
            raise InputError(f"{source.name}: there are no rows. Check the table and any filter on it.")
        described = section(
            f"{source.name}: {rows:,} rows, and {source.filtered:,} left out by where",
            f"columns: {', '.join(shown(str(name)) for name in source.table.columns)}",
            f"min_count: {site.min_count}",
            f"id: {shown(site.id) if site.id else 'the column that the lead names, if any'}",
            f"share_outcome: {str(site.share_outcome).lower()}",
            f"record: {shown(str(record.folder))}",
        )
    warnings = [warning_section([*source.notes])] if source.notes else []
    return "\n\n".join([described, *warnings, "The site is ready to answer."])


def _settings(site: SiteFile) -> SiteSettings:
    return SiteSettings.of(site.min_count, site.id, site.record, site.missing_codes, site.share_outcome, site.labels)


def _with_outcome(wanted: Wanted, site: SiteFile, outcome: OutcomeRequest) -> Wanted:
    """Return the needs with the outcome's columns. Unless they are shared, only whether they are there is seen."""
    columns, more = outcome.columns, with_outcome(wanted, site.source, outcome.columns)
    if not site.share_outcome:
        return replace(wanted, noted=columns if site.source.outcome else ())
    explained = [*wanted.explained, *outcome.missing_codes, *columns[1:]]
    return replace(more, responses=[*wanted.responses, *columns], explained=explained)


def _wanted(study: Study, settings: SiteSettings) -> Wanted:
    """Return the columns that the study needs of the site's table, and how each is to be read."""
    ids = [*filter(None, [settings.id or study.id])]
    measured = [*study.names, *study.intermediates, *filter(None, [study.weight])]
    text = [covariate.name for covariate in study.covariates if covariate.kind == "text"]
    numbers = [name for name in measured if name not in text]
    coded = [study.treatment] if all(re.match(NUMBER, arm) for arm in study.arms) else []
    wanted = Wanted([*measured, study.treatment, *ids], numbers, text, ids, others=False, coded=coded)
    return replace(wanted, optional=measured, responses=study.intermediates, explained=[*settings.codes_for(study)])
