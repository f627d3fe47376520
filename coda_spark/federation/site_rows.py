"""A site's rows, read as a study asks."""

from __future__ import annotations

import math
import operator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Additive, Floats, Ints
from coda_spark.data import refusals
from coda_spark.data.encoding import Encoding
from coda_spark.data.profile import Profile
from coda_spark.data.samples import Sample, gather
from coda_spark.data.source import Source
from coda_spark.data.survey import Survey, profiled
from coda_spark.engine.interface import Kept
from coda_spark.errors import InputError
from coda_spark.federation.fingerprints import Fingerprint
from coda_spark.federation.screening import Screen
from coda_spark.federation.study import Study
from coda_spark.settings import read_settings
from coda_spark.stages import stage

TRAINING_ROWS = 30_000


@dataclass(frozen=True)
class SiteRows:
    study: Study
    found: Survey
    cleanup: ExitStack

    @staticmethod
    def of(study: Study, source: Source, id_column: str | None, cleanup: ExitStack) -> SiteRows:
        """The seed is the site's own, so that no request can deal its patients into other blocks."""
        layout = study.layout(id_column or study.id)
        columns = {"covariates": study.names, "treatment": study.treatment, "intermediates": study.intermediates}
        # A site has no outcome, and no column has an empty name.
        settings = read_settings(columns | {"outcome": "", "id": layout.names.get("id"), "row_limit": TRAINING_ROWS})
        with stage("profiling"):
            table, profile = profiled(source, layout.select(source), layout, cleanup)
        refusals.refuse_unknown_arms(source.name, profile.labels["a"], study.arms, settings)
        levels = {inner: tuple(sorted(each.levels)) for inner, each in profile.labels.items() if inner != "a"}
        encoding = Encoding(layout, study.arms, levels, settings.seed)
        found = Survey(settings, [source], [table], [profile], encoding, study.arms)
        return SiteRows(study, found, cleanup)

    @cached_property
    def sample(self) -> Sample:
        with stage("sampling"):
            return gather(self.found, self.cleanup)[0]

    @property
    def profile(self) -> Profile:
        return self.found.profiles[0]

    @property
    def is_plain(self) -> bool:
        """Whether each row is a patient with a key of their own. A later round then needs no sampling pass."""
        return not self.has_id and not self.sample.numbered

    def plain_table(self) -> Kept[pd.DataFrame]:
        encode = partial(
            self.found.encoding.encode, profile=self.profile, recode=self.found.sources[0].recode, locate=None
        )
        return self.found.tables[0].mapped(encode)

    @property
    def has_id(self) -> bool:
        return self.found.settings.id is not None

    def screen(self, fewest: int) -> Screen:
        screen = Screen.of(self.sample.training, len(self.study.arms), fewest)
        if not screen.given.any():
            raise InputError(
                f"{self.sample.name}, column {self.study.treatment!r}: no arm has {fewest} patients, so nothing "
                "may be sent. Check the table and any filter, or tell the lead to go on without this site."
            )
        return screen

    def tally(self, screen: Screen) -> Tally:
        count = partial(Tally.of, encoding=self.found.encoding, screen=screen, has_id=self.has_id)
        return self.sample.table.reduce(count, operator.add)


@dataclass(frozen=True)
class Tally(Additive):
    """Of all of a site's rows. The counts are of those that pass its screen."""

    fingerprint: Fingerprint
    arms: Ints
    missing: Ints  # for each covariate, then each intermediate

    @staticmethod
    def of(batch: pd.DataFrame, encoding: Encoding, screen: Screen, *, has_id: bool) -> Tally:
        rows = screen(encoding.rows(batch))
        missing = np.append(np.isnan(rows.x).sum(axis=0), np.isnan(rows.m).sum(axis=0))
        arms = np.bincount(rows.arm, minlength=len(encoding.arms))
        return Tally(Fingerprint.of(batch, encoding, has_id=has_id), arms, missing)


def centre_of(values: Floats) -> float:
    """The lower of two values, and otherwise a round number near the mean."""
    if len(np.unique(values)) <= 2:
        return float(values.min())
    return round(float(values.mean()), -math.floor(math.log10(values.std()))) + 0.0
