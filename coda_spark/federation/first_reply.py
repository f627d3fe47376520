"""The first round at a site: its portrait, and its lessons, from the rows that the driver holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.checks.overlap import Scales
from coda_spark.effects.responses import Responses
from coda_spark.federation.disclosure import Reliance, masked
from coda_spark.federation.grid import Grid
from coda_spark.federation.mix import correlations
from coda_spark.federation.models import CellModel, Fitter
from coda_spark.federation.portrait import Balance, Census, Portrait
from coda_spark.federation.screening import Screen
from coda_spark.federation.site_lessons import Syllabus, lesson_json
from coda_spark.federation.site_rows import SiteRows, Tally, centre_of
from coda_spark.inference.lending import MIN_PATIENTS, Holdings
from coda_spark.inference.predictions import clip_for
from coda_spark.inference.rows import BLOCKS, Rows, block_of, one_row_each
from coda_spark.json_files import Json


def first_reply(site: SiteRows, syllabus: Syllabus | None, screen: Screen, tally: Tally, min_count: int) -> Json:
    study, arms = site.study, len(site.study.arms)
    rows = screen(site.sample.training)
    x, counted = study.coder(site.found.encoding)(rows.x), one_row_each(rows.unit)
    grid = Grid.of(x[counted], study.covariates, min_count)
    fitter = Fitter(grid, grid.cells(x), rows.unit, min_count)
    census = _census(site, tally, rows, grid, min_count)
    propensity = fitter.chances(rows.arm, arms)

    rows = replace(rows, m=_without_thin_pairs(rows, min_count))
    enough, centres, models, variances = zip(*(_intermediate(fitter, m, rows.arm, arms) for m in rows.m.T), strict=True)
    observed = np.where(np.transpose(enough), Holdings.of(census.used, rows, arms).observed, 1)
    portrait = Portrait(
        min_count,
        tally.fingerprint.digest,
        census,
        grid,
        correlations(grid, fitter.cells[counted], min_count),
        Holdings(census.used, np.transpose(enough), observed, census.arms / census.used),
        np.array(centres),
        models,
        np.array(variances),
        propensity,
        _balance(site, rows, fitter, propensity, census),
    )
    return portrait.to_json() | {"lessons": syllabus and _lessons(site, syllabus, portrait, rows, fitter)}


def _census(site: SiteRows, tally: Tally, rows: Rows, grid: Grid, fewest: int) -> Census:
    """The screen has left no intermediate with a few gaps. A covariate's few are in one of its cells."""
    sample, used = site.sample, int(tally.arms.sum())
    missing = tally.missing.copy()
    for place, cells in enumerate(grid.by_covariate):
        missing[place] = missing[place] * cells.has_gaps if len(cells.knots) else used
    patients = grid.patients if sample.complete else min(sample.patients, used)
    left_out = masked(sample.filtered, fewest), masked(sample.profile.missing_treatment, fewest)
    return Census(*left_out, tally.arms, patients, len(rows), missing)


def _without_thin_pairs(rows: Rows, fewest: int) -> Floats:
    """The covariance of two intermediates rests on the patients who have both, so a few such rule out the later one."""
    present = ~np.isnan(rows.m[one_row_each(rows.unit)])
    both = present.T.astype(float) @ present
    thin = np.triu((both > 0) & (both < fewest) & (both.diagonal() >= fewest)[:, None], 1)
    return np.where(thin.any(axis=0), np.nan, rows.m)


def _enough(m: Floats, arm: Ints, unit: Ints, arms: int, fewest: int) -> Bools:
    """For each arm: whether so many patients have the intermediate, and other than its commonest value."""
    counted = one_row_each(unit)
    enough = np.zeros(arms, bool)
    for place in range(arms):
        values = m[counted][(arm[counted] == place) & ~np.isnan(m[counted])]
        if len(values) >= max(fewest, MIN_PATIENTS):
            commonest = np.unique(values, return_counts=True)[1].max()
            enough[place] = len(values) - commonest >= fewest and not len(values) / 4 < commonest < fewest
    return enough


def _intermediate(fitter: Fitter, m: Floats, arm: Ints, arms: int) -> tuple[Bools, float, CellModel, float]:
    """The arms that have enough of it, its centre, theta, and the variance about theta."""
    enough = _enough(m, arm, fitter.unit, arms, fitter.fewest)
    while enough.any():
        chosen = enough[arm] & ~np.isnan(m)
        own, given, centre = fitter.among(chosen), arm[chosen], centre_of(m[chosen])
        model = own.means(m[chosen] - centre, given, arms)
        residual = m[chosen] - centre - model.at(own.cells)[np.arange(len(given)), given]
        reliance = Reliance.of(residual[:, None] * (given[:, None] == np.arange(arms)), own.unit)
        if not (thin := reliance.is_thin(fitter.fewest)).any():
            return enough, centre, model, float(np.mean(residual**2))
        enough &= ~thin
    return enough, 0.0, CellModel("identity", 0.0, np.zeros(arms)), 0.0


def _balance(site: SiteRows, rows: Rows, fitter: Fitter, propensity: CellModel, census: Census) -> Balance:
    grid, fewest, arms = fitter.grid, fitter.fewest, len(census.arms)
    chances, clip = propensity.at(fitter.cells), clip_for(census.arms / census.used)
    is_clipped = (chances < clip) & (census.arms > 0)
    coarse = replace(rows, x=grid.values(fitter.cells))
    scales = Scales.of(site.found, coarse.x)
    weighing = scales(coarse, 1 / np.maximum(chances, clip), is_clipped)
    balances = [figures["balance"] for figures in scales.report(site.found, weighing).values()]

    counted = one_row_each(rows.unit)
    differences = {}
    for name, cells, column in zip(site.study.names, grid.by_covariate, fitter.cells[counted].T, strict=True):
        sides = column if cells.is_coarse else 1 * (column == len(cells.knots))
        by_arm = np.bincount(sides * arms + rows.arm[counted])
        if not ((by_arm > 0) & (by_arm < fewest)).any() and any(name in each for each in balances if each):
            differences[name] = np.array([list(each[name].values()) if each else [0, 0] for each in balances]).round(3)

    to_all = census.used / len(rows)
    clipped = [
        round(flagged.sum() * to_all) * (min(rows.patients(flagged), rows.patients(~flagged) or fewest) >= fewest)
        for flagged in np.vstack([is_clipped.T, is_clipped.any(axis=1)])
    ]
    return Balance((weighing.effective * to_all).round().astype(np.int64), np.array(clipped), differences)


def _lessons(site: SiteRows, syllabus: Syllabus, portrait: Portrait, rows: Rows, fitter: Fitter) -> Json:
    fewest, arms, cells = fitter.fewest, len(site.study.arms), fitter.cells
    features, chances = fitter.grid.values(cells)[:, syllabus.covariates], portrait.propensity.at(cells)
    # One stage's model less another's tells of a block.
    may_teach = np.bincount(block_of(rows.lot[one_row_each(rows.unit)]), minlength=BLOCKS).min() >= fewest

    def of_part(chosen: Bools) -> list[Json]:
        lessons = []
        arm, unit = rows.arm[chosen], rows.unit[chosen]
        for place, theta in enumerate(portrait.intermediates if may_teach else ()):
            m = rows.m[chosen, place] - portrait.centres[place]
            enough = portrait.holdings.enough[:, place] & _enough(m, arm, unit, arms, fewest)
            if enough.sum() > 1:
                m = np.where(enough[arm], m, np.nan)
                responses = Responses.of(features[chosen], arm, m, theta.at(cells[chosen]), chances[chosen], unit)
                lessons += lesson_json(place, responses, arm, site.study, syllabus, fewest)
        return lessons

    return syllabus.of_each_part(rows.lot, of_part)
