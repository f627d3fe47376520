"""The command that makes every check of a fit, and describes the data, without fitting."""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import pandas as pd

from coda_spark.cli.cohort_record import open_job
from coda_spark.cli.engines import opened
from coda_spark.cli.job import Job
from coda_spark.data.building import build_datasets
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.outcome import UNKNOWN
from coda_spark.data.site_table import by_site
from coda_spark.data.source import PRIMARY
from coda_spark.data.source_outcomes import why_unused
from coda_spark.diagnostics import input_warnings
from coda_spark.diagnostics.findings import exception_findings
from coda_spark.estimation.estimators import estimator_of
from coda_spark.pipeline import profile_inputs
from coda_spark.policy.exceptions.contraindications import eligibility_in
from coda_spark.policy.learners.kinds import learner_for
from coda_spark.results.printing import warning_section
from coda_spark.results.report.like_warnings import merged
from coda_spark.rules.text import shown
from coda_spark.schemas.settings import Settings


def check(job: Job, master: str | None) -> str:
    sites = job.sites if estimator_of(job.settings).reads_sources else {}
    with opened(job.read_sources, master, partial(open_job, job=job)) as (content, _), ExitStack() as cleanup:
        job, sources = content
        sources = by_site(sources, job.settings, cleanup, sites)
        settings, outcome, profiled = profile_inputs(job.settings, sources, cleanup, has_sites=bool(sites))
        datasets = build_datasets(profiled, settings, cleanup)
        eligibility = eligibility_in(datasets[0], settings)
        learner_for(datasets, eligibility, settings)
        warnings = list(input_warnings.data_warnings(datasets, outcome, settings))
    warnings = list(dict.fromkeys([*(note for dataset in datasets for note in dataset.source.notes), *warnings]))
    names = [dataset.name for dataset in datasets[1:]]
    sections = [*map(_describe, datasets), *map(shown, exception_findings(eligibility))]
    sections += [
        f"{name}: keeps its rows, and is asked through {shown(str(site.folder))}" for name, site in sites.items()
    ]
    return "\n\n".join(
        [*sections, *([warning_section(merged(warnings, names))] if warnings else []), _verdict(datasets, settings)]
    )


def _verdict(datasets: Sequence[Dataset], settings: Settings) -> str:
    barred = [dataset.name for dataset in datasets if dataset.lacks_covariates]
    if barred and settings.require_sources:
        return f"A fit would stop: require_sources is on, and a covariate is lacking in {', '.join(barred)}."
    return "The job is ready to fit."


def _origin(origin: Mapping[str, Any]) -> list[str]:
    """What was detected is spelt as the keys that would state it."""
    facts = [origin["format"]]
    facts += [f"version {origin['version']}"] if "version" in origin else []
    facts += [f"{origin['files']:,} file{'s' * (origin['files'] != 1)}"] if "files" in origin else []
    lines = [f"read from: {shown(origin['location'])} ({', '.join(facts)})"]
    if detected := origin.get("csv") or origin.get("excel"):
        keys = []
        for key, found in detected.items():
            values = (json.dumps(each, ensure_ascii=False) for each in (found if isinstance(found, list) else [found]))
            keys.append(f"{key} = {' and '.join(values)}")
        lines.append(f"read with: {', '.join(keys)}")
    if special := origin.get("special_missing"):
        lines.append("codes for missing: " + ", ".join(f"{shown(name)} ({cells:,})" for name, cells in special.items()))
    return lines + ([f"where: {shown(origin['where'])}"] if origin["where"] else [])


def _outcome(dataset: Dataset) -> list[str]:
    if dataset.name == PRIMARY:
        return []
    if (unused := why_unused(dataset)) or not dataset.has_outcome:
        return [shown(f"outcome: not used, since {unused}") if unused else "outcome: none was read"]
    known = dataset.rows - dataset.profile.recording.total(UNKNOWN)
    return [f"outcome: will be used, and {known:,} rows have it (outcome = false withholds it)"]


def _describe(dataset: Dataset) -> str:
    counts, layout, profile = input_warnings.counts(dataset), dataset.encoding.layout, dataset.profile
    lacks = {} if dataset.name == PRIMARY else dataset.lacks
    columns = {}
    for inner, kind in layout.kinds.items():
        name = layout.names[inner]
        if name in (*lacks.get("covariates", ()), *lacks.get("intermediates", ())):
            columns[shown(name)] = ("lacking", profile.missing(inner), "")
        elif inner in profile.labels:
            columns[shown(name)] = (f"text, {len(profile.labels[inner].levels)} levels", profile.missing(inner), "")
        elif (numbers := profile.numbers.get(inner)) is not None:
            hidden = numbers.count < MIN_PATIENTS  # the mean of a few rows gives their values away
            columns[shown(name)] = (kind, numbers.missing, "-" if hidden else f"{numbers.mean:.6g}")
    table = pd.DataFrame.from_dict(columns, orient="index", columns=["type", "missing", "mean"])
    return "\n  ".join(
        [
            f"{dataset.name}: {counts['used']:,} of {counts['read']:,} rows used, {counts['patients']:,} patients",
            *_origin(dataset.source.origin),
            f"left out: {counts['filtered']:,} by where, {counts['missing_treatment']:,} with no treatment, "
            f"{counts['missing_outcome']:,} with no outcome"
            + (f", {profile.zero_weight:,} with a weight of 0" if profile.zero_weight else "")
            + (f", {profile.ineligible:,} not eligible" if layout.eligible else ""),
            "arms: " + ", ".join(f"{arm!r} ({rows:,})" for arm, rows in counts["arms"].items()),
            *([f"sites: {len(profile.labels['s'].levels):,}"] if "s" in profile.labels else []),
            *_outcome(dataset),
            *(f"lacks {kind}: {', '.join(map(repr, names))}" for kind, names in lacks.items()),
            *table.to_string().split("\n"),
        ]
    )
