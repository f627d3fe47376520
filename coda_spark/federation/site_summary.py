"""What a site says of itself in its first reply: its counts, its mix of patients and its nuisance models."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.shared_intermediates import IntermediateCoverage
from coda_spark.federation.cell_models import CellModel
from coda_spark.federation.fields import Count, Part, counts, flags, numbers, require
from coda_spark.federation.grid import Cells, Grid
from coda_spark.federation.sampling_model import CORRELATED
from coda_spark.federation.study import Study
from coda_spark.schemas.base import Number
from coda_spark.schemas.json_files import Json


@dataclass(frozen=True)
class RowCounts:
    """Counts of rows, with noise, in multiples of `min_count`."""

    filtered: Count
    missing_treatment: Count
    arms: Annotated[Ints, counts("arms")]
    patients: Count
    training_rows: Count
    missing: Annotated[Ints, counts("columns")]  # for each covariate, then each intermediate

    @property
    def used(self) -> int:
        return int(self.arms.sum())


@dataclass(frozen=True)
class IntermediateModel:
    enough: Annotated[Bools, flags("arms")]  # whether an arm has enough patients for the intermediate to be modelled
    observed: Annotated[Floats, numbers("arms", least=1e-6, most=1, rounds=True)]  # the share of each arm that has it
    centre: Annotated[float, numbers(least=-1e100, most=1e100)]
    residual_variance: Annotated[float, numbers(least=0, rounds=True)]
    model: CellModel  # theta, less the centre


@dataclass(frozen=True)
class Overlap:
    """How alike the arms are, under the site's own propensity scores."""

    effective_rows: Annotated[Ints, counts("arms")]
    clipped: Annotated[Ints, counts("arms_and_any")]
    balance: dict[str, Annotated[Floats, numbers("arms", 2)]]  # for each covariate shown: before and after weighting


class SiteSummary(Part):
    min_count: Count
    rows: str  # their digest
    counts: RowCounts
    cells: tuple[Cells, ...]  # of each covariate
    correlations: list[list[Annotated[Number, Field(ge=-1, le=1)] | None]]  # None where one is withheld
    intermediates: list[IntermediateModel]
    propensity: CellModel
    overlap: Overlap

    @classmethod
    def from_json(cls, stored: Json, study: Study) -> Self:
        summary, arms = cls.parse(stored, **study.sizes), len(study.arms)
        summary = summary.replaced(cells=Grid.checked(summary.cells, study.covariates).by_covariate)
        rows, correlated = summary.counts, min(len(study.covariates), CORRELATED)
        require(rows.patients and rows.training_rows, "it counts no patients")
        require(max(rows.patients, rows.training_rows, *rows.missing) <= rows.used, "its counts do not add up")
        require([*map(len, summary.correlations)] == [correlated] * correlated, "its correlations have the wrong shape")
        require(len(summary.intermediates) == len(study.intermediates), "it has other intermediates")
        require(set(summary.overlap.balance) <= set(study.names), "balance names another covariate")
        summary.propensity.check(summary.grid, arms, "classes")
        for intermediate in summary.intermediates:
            intermediate.model.check(summary.grid, arms, "identity", "logistic")
        return summary

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.cells)

    @property
    def coverage(self) -> IntermediateCoverage:
        shape = len(self.intermediates), len(self.counts.arms)
        enough = np.array([each.enough & (self.counts.arms > 0) for each in self.intermediates], bool).reshape(shape)
        observed = np.reshape([each.observed for each in self.intermediates], shape)
        return IntermediateCoverage(self.counts.used, enough.T, observed.T, self.counts.arms / self.counts.used)

    @property
    def centres(self) -> Floats:
        return np.array([each.centre for each in self.intermediates])

    @property
    def residual_variance(self) -> Floats:
        return np.array([each.residual_variance for each in self.intermediates])
