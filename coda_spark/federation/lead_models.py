"""The primary's side of one site's controls, as the second request sends it, and the models that both then use."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import fewest_shown
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.data.shared_intermediates import IntermediateCoverage, SharedIntermediates, variances
from coda_spark.diagnostics.guard.comparisons import PAIRED, GuardBasis, column_name
from coda_spark.estimation.estimators import KINDS, estimator_of
from coda_spark.estimation.link_training import unshifted
from coda_spark.federation.cell_models import CellModel, CellModelFitter
from coda_spark.federation.fields import Count, Part, flags, numbers, require
from coda_spark.federation.grid import Grid
from coda_spark.federation.link_message import LinkMessage, theta_at
from coda_spark.federation.sampling_model import Coarsener, sampling_model
from coda_spark.federation.site_rows import TRAINING_ROWS, centre_of
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.study import LevelCoder, Study
from coda_spark.federation.suppression import fences
from coda_spark.nuisance.cross_fitting import Nuisances, SourceModels, StandIn
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import ControlModels


class LeadModels(Part):
    """The lead's models over one site's cells. They only weight the controls, whose mean is zero under any weights."""

    method: str
    rows: Count
    arm_share: Annotated[Floats, numbers("arms", least=0, most=1, rounds=True)]
    enough: Annotated[Bools, flags("arms", "intermediates")]
    observed: Annotated[Floats, numbers("arms", "intermediates", least=1e-9, most=1, rounds=True)]
    variance: Annotated[Floats, numbers("intermediates", least=0, rounds=True)]
    residual_variance: Annotated[Floats, numbers("intermediates", least=0, rounds=True)]  # about the site's theta
    cut: Annotated[Bools, flags("covariates", 2)]  # as in `Coarsener`
    propensity: CellModel
    outcome: CellModel  # zero under "he", whose controls do not use it
    sampling: CellModel  # of (primary, site); constant under "ho"
    link: LinkMessage | None = None

    @staticmethod
    def of(
        settings: Settings, primary: Dataset, coverage: IntermediateCoverage, coder: LevelCoder, site: SiteSummary
    ) -> LeadModels | None:
        """Return the models, or None if too few primary patients are like any of the site's."""
        rows, arms, grid = primary.training.thinned()[:TRAINING_ROWS], len(coverage.arm_share), site.grid
        x = coder(rows.x)
        coarsener = Coarsener.for_primary(grid, x, site.min_count)
        fitter = CellModelFitter(grid, coarsener(x), rows.unit, settings.mask_below)
        inside = fitter.cells[:, -1] == 0
        if rows.patients(inside) < fewest_shown(settings.mask_below):
            return None
        alike, arm = fitter.among(inside), rows.arm[inside]

        estimator = estimator_of(settings)
        if estimator.assumes_like_covariates:
            low, high = fences(rows.y, settings.mask_below)
            usual = (rows.y >= low) & (rows.y <= high)
            outcome = fitter.among(usual).means(rows.y[usual] - centre_of(rows.y[usual]), rows.arm[usual], arms)
            sampling = CellModel("classes", 1.0, np.log(coverage.rows / site.counts.used) * np.array([1, -1]), [])
        else:
            outcome = CellModel.zero(arms)
            patients = alike.cells[one_row_each(alike.unit), :-1]
            odds = site.counts.used / coverage.rows / inside.mean()
            sampling = sampling_model(grid, np.array(site.correlations, float), patients, odds, settings.mask_below)

        lends = coverage.enough & site.coverage.enough
        theta = theta_at(site, alike.cells, arm)
        shared = SharedIntermediates.between("", coverage, site.coverage, site.residual_variance)
        squares = np.where(lends[arm], (rows.m[inside] - site.centres - theta) ** 2, np.nan)
        return LeadModels(
            method=estimator.name,
            **coverage._asdict(),
            variance=variances(primary.training.m, lends),
            residual_variance=np.nansum(squares, axis=0) / np.maximum((~np.isnan(squares)).sum(axis=0), 1),
            cut=coarsener.cut,
            propensity=alike.chances(arm, arms),
            outcome=outcome,
            sampling=sampling,
            link=LinkMessage.of(settings, primary, rows[inside], theta, shared, site),
        )

    def to_json(self) -> Json:
        return {key: held for key, held in super().to_json().items() if held is not None}

    def serves(self, settings: Settings) -> bool:
        """Return whether models that were sent may be used again under these settings."""
        is_shifted = self.link is not None and (self.link.models().reads & ~unshifted(settings)).any()
        return self.method == estimator_of(settings).name and not is_shifted

    @staticmethod
    def from_json(stored: Json, study: Study, grid: Grid) -> LeadModels:
        lead = LeadModels.parse(stored, **study.sizes)
        require(lead.method in [kind.name for kind in KINDS.values()] and lead.rows, "method or rows is wrong")
        lead.propensity.check(grid, len(study.arms), "classes")
        lead.outcome.check(grid, len(study.arms), "identity", "logistic")
        lead.sampling.check(grid, 2, "classes")
        return lead


def control_models(name: str, study: Study, lead: LeadModels, site: SiteSummary, coder: LevelCoder) -> ControlModels:
    """Return the models of the controls, for the sample whose `coder` this is. Both sides' must come from messages."""
    coarsener, chances = Coarsener(site.grid, lead.cut), lead.sampling

    def coarsen(x: Floats) -> Ints:
        return coarsener(coder(x))

    def sampling(rows: Rows) -> Floats:
        return np.where(rows.x[:, -1], 1.0, chances(rows)[:, 0])

    nuisances = Nuisances(lead.outcome, lead.propensity, lead.arm_share, (), 0.0, site.centres)
    coverage = IntermediateCoverage(lead.rows, lead.enough, lead.observed, lead.arm_share)
    shared = SharedIntermediates.between(name, coverage, site.coverage, lead.variance)
    noise = np.array([lead.residual_variance, site.residual_variance])
    models = SourceModels(shared, tuple(each.model for each in site.intermediates), site.propensity, sampling, noise)
    link = lead.link.link(shared, site) if lead.link else None
    return ControlModels(
        replace(models, stand_in=StandIn(nuisances, coarsen), link=link), _guard_basis(study, site.grid, lead.method)
    )


def _guard_basis(study: Study, grid: Grid, method: str) -> GuardBasis:
    """Return the basis of the guard. Only measurements are multiplied: two flags may set a few patients apart."""
    names = []
    for factor, cell in grid.columns:
        cells = grid.by_covariate[factor.covariate]
        of_gaps = cell == len(cells.knots)
        names.append(column_name(study.names[factor.covariate], of_gaps or cells.other is not None, of_gaps))
    measured = [
        place for place, column in enumerate(grid.columns) if column.cell is None and column.factor.by_cell.any()
    ]
    chosen = np.array(measured[:PAIRED], np.int64)
    pairs = chosen[np.array(np.triu_indices(len(chosen)))]
    return GuardBasis(grid.standardised, names, pairs, KINDS[method].assumes_like_covariates)  # type: ignore[arg-type]
