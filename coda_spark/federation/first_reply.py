"""The first round at a site: its summary and its effect models, from the rows that the driver holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, weighting_effect
from coda_spark.data.rows import BLOCKS, Rows, block_of, one_row_each
from coda_spark.diagnostics.overlap import BalanceCheck
from coda_spark.federation.cell_models import CellModel, CellModelFitter
from coda_spark.federation.disclosure import Contributions, has_enough, least_in_both
from coda_spark.federation.effect_models import EffectReply, EffectRequest, SiteEffect, fit_effect
from coda_spark.federation.grid import Grid
from coda_spark.federation.noise import Noise
from coda_spark.federation.sampling_model import correlations
from coda_spark.federation.site_rows import SiteRows, centre_of
from coda_spark.federation.site_summary import IntermediateModel, Overlap, RowCounts, SiteSummary
from coda_spark.federation.suppression import Suppression
from coda_spark.nuisance.predictions import clip_for
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.schemas.json_files import Json


def first_reply(site: SiteRows, asked: EffectRequest | None, noise: Noise) -> tuple[Json, Suppression]:
    """Return the body of the reply, and the suppression that the second round must use too."""
    study, arms, min_count = site.study, len(site.study.arms), noise.min_count
    site.refuse_too_few(min_count)
    # The summary only weights the controls and centres them, so it can spare more patients than a sum can.
    coarse = noise.about("portrait").coarser()  # another word would give the same rows a second draw
    drawn = site.training[coarse.keeps(site.training.unit)]
    rows = replace(drawn.thinned(), weight=None) if len(drawn) else drawn
    suppression = Suppression.of(rows, arms, min_count)
    if suppression.given.any():
        summary = _summary(site, suppression, drawn, suppression(rows), coarse)
        effects = asked and _effects(site, asked, summary, suppression, noise)
    else:
        summary = _blank(site, min_count)
        effects = asked and EffectReply.fitted(asked, rows, noise, lambda _: [])
    body = summary.to_json() | {"lessons": effects and effects.to_json()}
    return body | ({} if study.weight is None else {"weighted": study.weight not in site.absent}), suppression


def _blank(site: SiteRows, min_count: int) -> SiteSummary:
    """Return the summary of a site whose draw leaves no arm enough. It puts `min_count` in the first arm regardless."""
    study, arms, width = site.study, len(site.study.arms), len(site.study.intermediates)
    by_arm, covariates = min_count * (np.arange(arms) == 0), len(study.covariates)
    grid = Grid.of(np.full((min_count, covariates), np.nan), study.covariates, min_count)
    return SiteSummary(
        min_count=min_count,
        rows=site.fingerprint.digest,
        counts=RowCounts(0, 0, by_arm, min_count, min_count, np.full(covariates + width, min_count)),
        cells=grid.by_covariate,
        correlations=_nullable(correlations(grid, np.zeros((min_count, covariates), np.int64), min_count)),
        intermediates=[_unmodelled(arms)] * width,
        propensity=CellModel("classes", 1.0, np.zeros(arms), []),
        overlap=Overlap(by_arm, np.zeros(arms + 1, np.int64), {}),
    )


def _summary(site: SiteRows, suppression: Suppression, drawn: Rows, rows: Rows, coarse: Noise) -> SiteSummary:
    """Return the summary of the `drawn` rows. The models are fitted to `rows`, which are some of those."""
    study, arms, min_count = site.study, len(site.study.arms), coarse.min_count
    x, counted = study.coder(site.encoding)(rows.x), one_row_each(rows.unit)
    grid = Grid.of(x[counted], study.covariates, min_count).rounded(coarse.about("cells"))
    fitter = CellModelFitter(grid, grid.cells(x), rows.unit, min_count, hides_none=True)
    counts = _row_counts(site, suppression(site.training), suppression(drawn), len(rows), grid, coarse)
    propensity = fitter.chances(rows.arm, arms)

    rows = replace(rows, m=_without_thin_pairs(rows, min_count))
    return SiteSummary(
        min_count=min_count,
        rows=site.fingerprint.digest,
        counts=counts,
        cells=grid.by_covariate,
        correlations=_nullable(correlations(grid, fitter.cells[counted], min_count)),
        intermediates=[_intermediate(fitter, rows, place, arms, coarse) for place in range(rows.m.shape[1])],
        propensity=propensity,
        overlap=_overlap(site, rows, fitter, propensity, counts, coarse),
    )


def _nullable(matrix: Floats) -> list[list[float | None]]:
    return [[None if np.isnan(each) else each for each in row] for row in matrix.tolist()]


def _row_counts(site: SiteRows, usable: Rows, drawn: Rows, fitted: int, grid: Grid, noise: Noise) -> RowCounts:
    """Return the counts of the draw, scaled to all usable rows. Suppression has left no intermediate a few gaps."""
    sample, everyone = site.dataset, len(usable) * site.to_all
    used, to_all = noise.about("used").rounded(everyone), everyone / len(drawn)
    drawn_arms = np.bincount(drawn.arm, minlength=len(site.study.arms))
    arms = noise.about("arms").parts(drawn_arms.astype(float) * to_all, used)

    gaps = np.isnan(np.hstack([drawn.x, drawn.m])).sum(axis=0)
    for place, cells in enumerate(grid.by_covariate):  # a covariate's few gaps are in one of its cells
        gaps[place] = gaps[place] * cells.has_gaps if len(cells.knots) else len(drawn)
    missing = [
        used if count == len(drawn) else min(noise.about("gaps", place).rounded(count * to_all), used - noise.min_count)
        for place, count in enumerate(gaps.tolist())
    ]
    patients = noise.about("used").rounded(len(np.unique(usable.unit)) * site.to_all) if sample.clustered else used
    filtered = noise.about("filtered").redrawn(sample.source.filtered)
    untreated = noise.about("untreated").redrawn(sample.profile.missing_treatment)
    return RowCounts(filtered, untreated, arms, patients, noise.about("used").rounded(fitted), np.array(missing))


def _without_thin_pairs(rows: Rows, min_count: int) -> Floats:
    """Return the intermediates, less any that few patients have with an earlier one, as their covariance needs."""
    present = ~np.isnan(rows.m[one_row_each(rows.unit)])
    both = present.T.astype(float) @ present
    thin = np.triu((both < min_count) & (both.diagonal() >= min_count)[:, None], 1)
    return np.where(thin.any(axis=0), np.nan, rows.m)


def _intermediate(fitter: CellModelFitter, rows: Rows, place: int, arms: int, noise: Noise) -> IntermediateModel:
    """Return the model of the intermediate at `place`, in the arms where no few patients would stand out of it."""
    m, arm = rows.m[:, place], rows.arm
    enough = has_enough(m, arm, fitter.unit, arms, fitter.min_count)
    while enough.any():
        chosen = enough[arm] & ~np.isnan(m)
        own, given, centre = fitter.among(chosen), arm[chosen], centre_of(m[chosen])
        model = own.means(m[chosen] - centre, given, arms)
        residual = m[chosen] - centre - model.at(own.cells)[np.arange(len(given)), given]
        contributions = Contributions.of(residual[:, None] * (given[:, None] == np.arange(arms)), own.unit)
        if not (thin := contributions.is_disclosive(fitter.min_count)).any():
            observed = _observed(m, arm, enough, noise.about("observed"), place)
            return IntermediateModel(enough, observed, centre, float(np.mean(residual**2)), model)
        enough &= ~thin
    return _unmodelled(arms)


def _unmodelled(arms: int) -> IntermediateModel:
    return IntermediateModel(np.zeros(arms, bool), np.ones(arms), 0.0, 0.0, CellModel.zero(arms))


def _observed(m: Floats, arm: Ints, enough: Bools, noise: Noise, place: int) -> Floats:
    """Return the share of each arm that has `m`, from rounded counts: a ratio's digits would give both away."""
    observed = np.ones(len(enough))
    for each in np.flatnonzero(enough).tolist():
        gaps = np.isnan(m[arm == each])
        present, absent = (noise.about(each, place, side).rounded(np.sum(gaps == side)) for side in (False, True))
        observed[each] = present / (present + absent)
    return observed


def _overlap(
    site: SiteRows, rows: Rows, fitter: CellModelFitter, propensity: CellModel, counts: RowCounts, noise: Noise
) -> Overlap:
    grid, min_count, usual = fitter.grid, fitter.min_count, fitter.usual(rows.arm)
    if usual.any():  # an exception to a contraindication would outweigh the rest of its arm
        rows, fitter = rows[usual], fitter.among(usual)
    chances, clip = propensity.at(fitter.cells), clip_for(counts.arms / counts.used)
    is_clipped = (chances < clip) & (counts.arms > 0)
    coarse = replace(rows, x=grid.values(fitter.cells))
    scales = BalanceCheck.of(coarse.x, site.encoding)
    weighing = scales(coarse, 1 / np.maximum(chances, clip), is_clipped)
    balances = [figures["balance"] for figures in scales.report(weighing).values()]

    counted = one_row_each(rows.unit)
    differences = {}
    for name, cells, column in zip(site.study.names, grid.by_covariate, fitter.cells[counted].T, strict=True):
        sides = column if cells.is_coarse else 1 * (column == len(cells.knots))
        if least_in_both(sides, rows.arm[counted]) >= min_count and any(name in each for each in balances if each):
            differences[name] = np.array([list(each[name].values()) if each else [0, 0] for each in balances]).round(3)

    to_all = counts.used / len(rows)
    clipped = [
        noise.about("clipped", place).rounded(flagged.sum() * to_all)
        * (min(rows.patients(flagged), rows.patients(~flagged) or min_count) >= min_count)
        for place, flagged in enumerate(np.vstack([is_clipped.T, is_clipped.any(axis=1)]))
    ]
    effective = weighing.effective * to_all / weighting_effect(site.training.mass)
    effective_rows = [noise.about("effective", arm).rounded(each) for arm, each in enumerate(effective.tolist())]
    return Overlap(np.array(effective_rows), np.array(clipped), differences)


def _effects(
    site: SiteRows, asked: EffectRequest, summary: SiteSummary, suppression: Suppression, noise: Noise
) -> EffectReply:
    rows, min_count, arms = suppression(site.training), noise.min_count, len(site.study.arms)
    cells = summary.grid.cells(site.study.coder(site.encoding)(rows.x))
    features, chances = summary.grid.values(cells)[:, asked.covariates], summary.propensity.at(cells)
    # Whether there are models must not turn on one patient, so this count has a draw too.
    counted = rows[one_row_each(rows.unit)]
    blocks = block_of(counted.lot[noise.about("blocks").keeps(counted.unit)])
    may_fit = np.bincount(blocks, minlength=BLOCKS).min() >= min_count

    def fit(chosen: Bools) -> list[SiteEffect]:
        effects, arm, unit, mass = [], rows.arm[chosen], rows.unit[chosen], rows.mass[chosen]
        for place, intermediate in enumerate(summary.intermediates if may_fit else ()):
            m = rows.m[chosen, place] - intermediate.centre
            enough = intermediate.enough & has_enough(m, arm, unit, arms, min_count)
            if enough.sum() > 1:
                m, theta = np.where(enough[arm], m, np.nan), intermediate.model.at(cells[chosen])
                data = Residualised.of(features[chosen], arm, m, theta, chances[chosen], unit, mass)
                effects.append(fit_effect(place, data, arm, site.study, asked.covariates.tolist(), min_count))
        return list(filter(None, effects))

    return EffectReply.fitted(asked, rows, noise, fit)
