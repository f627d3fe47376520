"""A site's rows, read as a study asks, without the few that no reply could hide."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.data import refusals
from coda_spark.data.encoding import Encoding
from coda_spark.data.samples import Sample, gather
from coda_spark.data.source import Source
from coda_spark.data.survey import Survey, profiled
from coda_spark.errors import InputError
from coda_spark.federation.study import Study
from coda_spark.inference.rows import Rows, one_row_each
from coda_spark.settings import read_settings
from coda_spark.stages import stage

TRAINING_ROWS = 30_000
_FENCE = 4  # times the range of the values that are not among the outermost few


@dataclass(frozen=True)
class SiteRows:
    study: Study
    found: Survey
    sample: Sample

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
        with stage("sampling"):
            return SiteRows(study, found, gather(found, cleanup)[0])

    @property
    def has_id(self) -> bool:
        return self.found.settings.id is not None

    def screen(self, fewest: int) -> Screen:
        rows = self.sample.training
        each = rows[one_row_each(rows.unit)]
        given = np.bincount(each.arm, minlength=len(self.study.arms)) >= fewest
        if not given.any():
            raise InputError(
                f"{self.sample.name}, column {self.study.treatment!r}: no arm has {fewest} patients, so nothing "
                "may be sent. Check the table and any filter, or tell the lead to go on without this site."
            )
        return Screen(given, np.array([fences(m, fewest) for m in each.m[given[each.arm]].T]).T)


@dataclass(frozen=True)
class Screen:
    """Leaves out the arms of a few patients, and takes an extreme intermediate for missing."""

    given: Bools
    fences: Floats  # (low, high) x intermediates

    def __call__(self, rows: Rows) -> Rows:
        rows = rows if self.given.all() else rows[self.given[rows.arm]]
        return replace(rows, m=np.where(self.is_extreme(rows.m), np.nan, rows.m))

    def is_extreme(self, m: Floats) -> Bools:
        return (m < self.fences[0]) | (m > self.fences[1])


def fences(values: Floats, fewest: int) -> tuple[float, float]:
    present = np.sort(values[~np.isnan(values)])
    outermost = min(fewest - 1, len(present) // 4)
    if not len(present) or (low := present[outermost]) == (high := present[-1 - outermost]):
        return -np.inf, np.inf
    return low - _FENCE * (high - low), high + _FENCE * (high - low)


def centre_of(values: Floats) -> float:
    """The lower of two values, and otherwise a round number near the mean."""
    if len(np.unique(values)) <= 2:
        return float(values.min())
    return round(float(values.mean()), -math.floor(math.log10(values.std()))) + 0.0
