"""A site's rows, read as a study and its own settings ask, and what `answer` tells the site of them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from numbers import Integral

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data import refusals
from coda_spark.data.building import build_datasets
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.profile import Profile
from coda_spark.data.profiling import ProfiledSource, profile_auxiliary, profile_source
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.data.source import Source
from coda_spark.diagnostics.input_warnings import odd_value_warnings
from coda_spark.errors import InputError
from coda_spark.federation.fingerprints import Fingerprint, SiteEncoding
from coda_spark.federation.messages import digest
from coda_spark.federation.noise import Noise
from coda_spark.federation.outcome_request import OutcomeRequest
from coda_spark.federation.repeats import Repeats
from coda_spark.federation.study import Study
from coda_spark.federation.suppression import Suppression
from coda_spark.schemas.glossary import Glossary, read_glossary
from coda_spark.schemas.setting_types import read_missing_codes
from coda_spark.schemas.settings import Settings, read_settings
from coda_spark.stages import stage

_LEAST_MIN_COUNT = 3  # of two patients, one always makes up most of a sum
TRAINING_ROWS = 30_000


@dataclass(frozen=True)
class SiteSettings:
    """What a site states for itself, whatever a request says."""

    min_count: int
    id: str | None
    record: str | os.PathLike[str] | None
    missing_codes: dict[str, tuple[str, ...]]  # may name columns that a study does not use
    share_outcome: bool
    labels: Glossary  # may name other columns too

    @staticmethod
    def of(
        min_count: int,
        id: str | None,
        record: str | os.PathLike[str] | None,
        missing_codes: object,
        share_outcome: object = False,
        labels: object = None,
    ) -> SiteSettings:
        if not isinstance(min_count, Integral) or min_count < _LEAST_MIN_COUNT:
            raise InputError(f"min_count is {min_count!r}. Use a whole number of {_LEAST_MIN_COUNT} or more.")
        if not isinstance(share_outcome, bool):
            raise InputError(f"share_outcome is {share_outcome!r}. Use true or false.")
        words = read_glossary({} if labels is None else labels)
        return SiteSettings(int(min_count), id, record, read_missing_codes(missing_codes), share_outcome, words)

    def codes_for(self, study: Study) -> dict[str, tuple[str, ...]]:
        """Return the codes for unknown. The site knows its codebook, so its list for a column replaces the lead's."""
        return study.missing_codes | self.missing_codes


@dataclass(frozen=True)
class SiteRows:
    study: Study
    profiled: ProfiledSource
    settings: Settings
    cleanup: ExitStack

    @staticmethod
    def of(
        study: Study,
        source: Source,
        own: SiteSettings,
        cleanup: ExitStack,
        outcome: OutcomeRequest | None = None,
        *,
        needs_intermediates: bool = True,
    ) -> SiteRows:
        """Return the rows, profiled, and with any `outcome` that they hold.

        The seed is the site's, so that no request can deal patients into other blocks.
        """
        layout = study.layout(own.id or study.id).with_codes(own.codes_for(study))
        columns = {"covariates": study.names, "treatment": study.treatment, "intermediates": study.intermediates}
        columns |= outcome.settings if outcome else {"outcome": "", "missing_outcome": "drop"}  # no column's name
        stated = {"id": layout.names.get("id"), "weight": study.weight, "row_limit": TRAINING_ROWS}
        settings = read_settings(columns | stated)
        with stage("profiling"):
            if outcome:
                layout = outcome.added_to(layout, settings).with_codes(outcome.missing_codes | own.codes_for(study))
                table, profile, layout = profile_auxiliary(
                    source, layout.at(source, layout.outcome), cleanup, study.arms
                )
            else:
                selected = layout.select(source, needs_intermediates=needs_intermediates)
                table, profile = profile_source(source, selected, layout, cleanup, study.arms)
        refusals.refuse_bad_weights(source.name, profile, layout)
        refusals.refuse_unknown_arms(source.name, profile.labels["a"], study.arms, settings)
        levels = {inner: tuple(sorted(each.levels)) for inner, each in profile.labels.items() if inner != "a"}
        encoding = SiteEncoding(layout, study.arms, levels, settings.seed)
        return SiteRows(study, ProfiledSource(source, encoding, profile, table), settings, cleanup)

    def as_in_record_format_1(self) -> SiteRows:
        """Return these rows in the blocks of a record of format 1, which without an id came from the covariates."""
        if self.has_id:
            return self
        return replace(self, profiled=self.profiled._replace(encoding=Encoding(**vars(self.encoding))))

    @cached_property
    def dataset(self) -> Dataset:
        with stage("sampling"):
            return build_datasets([self.profiled], self.settings, self.cleanup)[0]

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.dataset.table, self.encoding)

    @cached_property
    def repeats(self) -> Repeats:
        if self.has_id:
            return Repeats()
        return Repeats.of(self.dataset.training, self.encoding.is_text, self.dataset.name)

    @cached_property
    def training(self) -> Rows:
        """The rows that the driver holds, less the repeats."""
        return self.repeats(self.dataset.training)

    @property
    def to_all(self) -> float:
        """How many of the site's rows each one on the driver stands for."""
        return self.dataset.rows / len(self.dataset.training)

    @property
    def profile(self) -> Profile:
        return self.profiled.profile

    @property
    def encoding(self) -> Encoding:
        return self.profiled.encoding

    @property
    def has_id(self) -> bool:
        return self.settings.id is not None

    @property
    def absent(self) -> list[str]:
        """The study's columns in which no row has a value."""
        layout = self.encoding.layout
        return [layout.names[inner] for inner in layout.kinds if self.profile.is_empty(inner)]

    def noise(self, secret: bytes, min_count: int) -> Noise:
        """Return the noise for these rows as this study reads them. Whose study it is makes no difference."""
        columns = self.study.to_json() | {"primary": None}
        rows = self.fingerprint.digest, digest(self.encoding.levels)  # the first has only the levels' numbers
        return Noise.of(secret, min_count, self.dataset.patients).about(*rows, columns, min_count)

    def refuse_too_few(self, min_count: int) -> None:
        """Refuse a site with no arm of `min_count` patients. All rows count, so that no draw decides it."""
        patients = np.bincount(self.training.arm[one_row_each(self.training.unit)], minlength=1)
        if patients.max() < min_count:
            raise InputError(
                f"{self.dataset.name}, column {self.study.treatment!r}: no arm has {min_count} patients, so "
                "nothing may be sent. Check the table and any filter, or tell the lead to go on without this site."
            )


def centre_of(values: Floats) -> float:
    """Return the lower of two values, and otherwise a round number near the mean."""
    if len(np.unique(values)) <= 2:
        return float(values.min())
    return round(float(values.mean()), -math.floor(math.log10(values.std()))) + 0.0


def where_rows_went(site: SiteRows, suppression: Suppression, min_count: int) -> Iterator[str]:
    """Yield lines for the site alone: these counts are exact, and do not leave."""
    profile, sample, used = site.profile, site.dataset, suppression(site.training)
    read = profile.read + profile.ineligible + sample.source.filtered
    yield f"{read:,} rows read, and {_count(site, len(used))} used"
    yield f"left out: {sample.source.filtered:,} by where, {profile.missing_treatment:,} with no treatment" + (
        f", {profile.zero_weight:,} with a weight of 0" if profile.zero_weight else ""
    )
    if site.study.eligible:
        yield f"left out: {profile.ineligible:,} that are not eligible, by the lead's request"
    for place, arm in enumerate(site.study.arms):
        if left_out := np.sum(site.training.arm == place) - np.sum(used.arm == place):
            why = "share their missing or extreme intermediates" if suppression.given[place] else "are in that arm"
            yield f"left out: {_count(site, left_out)} of arm {arm!r}, because too few patients {why}"
    for name, missing in zip(site.study.intermediates, np.isnan(used.m).sum(axis=0).tolist(), strict=True):
        if missing:
            yield f"without {name!r}: {_count(site, missing)}, with any whose value is extreme or among too few"
    yield f"The reply leaves out a secret part of these patients, and rounds its counts to multiples of {min_count}."


def about_absent(site: SiteRows) -> Iterator[str]:
    if site.absent:
        yield (
            f"{site.dataset.name} has no value in {', '.join(map(repr, site.absent))}, which the lead asks for. If "
            "such a column has another name here, give it the lead's name (rename, in the site's file) and answer "
            "again before you send this reply."
        )


def about_rows(site: SiteRows, suppression: Suppression) -> Iterator[str]:
    sample = site.dataset
    yield from about_absent(site)
    if repeats := len(sample.training) - len(site.training):
        yield (
            f"{sample.name}: {_count(site, repeats)} rows are left out, because each repeats another in every "
            "covariate, beyond chance, and may be the same patient. To use them, set id to the column of patients."
        )
    m, (low, high) = sample.training.m, suppression.fences[:, sample.training.arm]
    extremes = (((m < low) | (m > high)) & np.isfinite(low)).sum(axis=0)
    for name, extreme in zip(site.study.intermediates, extremes.tolist(), strict=True):
        if extreme:
            yield (
                f"{sample.name}: {name!r} is so far from its other values in {_count(site, extreme)} rows that no "
                "reply could hide it, and there it counts as missing. If these are errors or other units, correct them."
            )
    yield from odd_value_warnings(sample, told=list(compress(site.study.intermediates, extremes)))


def _count(site: SiteRows, rows: int) -> str:
    return f"{rows:,}" if site.dataset.complete else f"about {round(rows * site.to_all):,}"
