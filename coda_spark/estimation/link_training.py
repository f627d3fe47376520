"""Learns the link in the primary, and its mean with each source (Kallus and Mao, 2020; Ji, Lei and Zrnic, 2025)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from coda_spark.arrays import Bools, Floats, take_rows
from coda_spark.data.dataset import Dataset
from coda_spark.data.rows import Rows
from coda_spark.data.shared_intermediates import IntermediateCoverage, SharedIntermediates
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.nuisance_training import trainer_for
from coda_spark.estimation.pooled_outcome import PooledOutcome
from coda_spark.nuisance.cross_fitting import SourceModels, Trainer
from coda_spark.nuisance.learners.design_matrix import Design
from coda_spark.nuisance.learners.link_curve import Curve, Sample, fit_curve, fit_mean
from coda_spark.nuisance.learners.scaling import Scaler, Standardised
from coda_spark.nuisance.learners.terms import screened_columns, select
from coda_spark.nuisance.link import Link, LinkModels
from coda_spark.schemas.settings import Settings
from coda_spark.stages import stage

_FROM = 100  # patients of the primary
_CURVE_ROWS, _MEAN_ROWS = 5000, 15_000  # of a sample
_MOST_COLUMNS = 60


def with_links(scorer: Scorer, datasets: Sequence[Dataset], settings: Settings) -> Scorer:
    """Return the scorer with what the intermediates predict of the outcome. A remote site has brought its link."""
    nuisances, primary = scorer.nuisances, datasets[0]
    if not (scorer.estimator.learns_link and nuisances.sources):
        return scorer
    with stage("training"):
        links = LinkTrainer(trainer_for(settings, primary.encoding), primary.training, unshifted(settings))
        at_hand = zip(nuisances.sources, datasets[1:], strict=False)
        sources = [links.linked(source, each.training, nuisances.intermediate_centres) for source, each in at_hand]
        sources += nuisances.sources[len(sources) :]
        scorer = replace(scorer, nuisances=replace(nuisances, sources=tuple(sources)))
        ours = scorer.predictions(primary.training[:_CURVE_ROWS])
        found = {
            each.shared.name: PooledOutcome.of(ours, scorer.pairs(ours, each, 0), settings.folds) for each in sources
        }
    pooled = {name: each for name, each in found.items() if each}
    return replace(scorer, pooled=pooled, estimator=replace(scorer.estimator, pools_outcome=bool(pooled)))


@dataclass(frozen=True)
class LinkTrainer:
    """Fits the link once for each set of intermediates that some source needs it for."""

    trainer: Trainer
    primary: Rows
    unshifted: Bools  # for each intermediate. A bound on the shift of its mean would bound nothing of a curve
    fewest: int = 0  # as in `Sample`
    _fitted: dict[bytes, list[Curve]] = field(default_factory=dict)

    @cached_property
    def rows(self) -> Rows:
        return self.primary.thinned()[:_CURVE_ROWS]

    @cached_property
    def _x(self) -> Standardised:
        return self._covariates(self.rows, self.rows.y)

    def _covariates(self, rows: Rows, target: Floats) -> Standardised:
        design = Design.of(rows.x, [levels is not None for levels in self.trainer.covariates.values()], rows.unit)
        columns = partial(design.column, rows.x)
        scaler = Scaler.of(columns, design.width)
        z = scaler(columns, len(rows), range(len(scaler)))
        if len(scaler) <= _MOST_COLUMNS:
            return z
        groups = [np.flatnonzero(rows.arm == arm) for arm in np.unique(rows.arm)]
        kept = screened_columns(z.trimmed, groups, target - target.mean())
        return Standardised(z.full[:, kept], z.trimmed[:, kept])

    def _sample(self, chosen: Bools) -> Sample:
        rows, x = self.rows, Standardised(*(take_rows(each, np.flatnonzero(chosen)) for each in self._x))
        y = (rows.y - rows.y.mean()) / rows.y.std()
        arms, patients = len(self.trainer.arms), rows.patients(chosen)
        return Sample(rows.m[chosen], x, rows.arm[chosen], arms, y[chosen], patients, self.fewest)

    def _trains(self, rows: Rows, fold: int) -> Bools:
        return (rows.fold(self.trainer.folds) != fold) | (self.trainer.folds == 1)

    def curves(self, lends: Bools, centres: Floats) -> list[Curve]:
        """Return each fold's g, of the intermediates that are lent less their `centres`, or none if lines serve."""
        usable = lends.any(axis=0) & self.unshifted
        curves = self._curves(self.unshifted & ~np.isnan(self.rows.m).all(axis=0)) if usable.any() else []
        if any((curve.reads & ~usable).any() for curve in curves):
            curves = self._curves(usable)
        return [replace(curve, centre=curve.centre - centres) for curve in curves]

    def _curves(self, usable: Bools) -> list[Curve]:
        if usable.tobytes() not in self._fitted:
            self._fitted[usable.tobytes()] = self._fit(usable)
        return self._fitted[usable.tobytes()]

    def _fit(self, usable: Bools) -> list[Curve]:
        """A link is used if it pays on all rows, and every fold then finds one."""
        everyone = np.ones(len(self.rows), bool)
        if not usable.any() or self.rows.patients(everyone) < _FROM or not self.rows.y.std():
            return []
        fit, whole = partial(fit_curve, usable=usable), self._sample(everyone)
        curve, pays = fit(whole, curved=True)
        is_curved = pays and bool(curve.bends.any())
        if not is_curved:
            has_one_form = (curve.by_arm[1:] == curve.by_arm[1:, :1]).all()
            if has_one_form or not fit(whole, curved=False)[1]:
                return []
        folds = range(self.trainer.folds)
        curves = [fit(self._sample(self._trains(self.rows, fold)), curved=is_curved)[0] for fold in folds]
        return curves if all(each.bends.any() if is_curved else each.terms for each in curves) else []

    def linked(self, source: SourceModels, rows: Rows, centres: Floats) -> SourceModels:
        """Return the models of a source at hand with its link, if there is one. `rows` are the source's."""
        if not (curves := self.curves(source.shared.lends, centres)):
            return source
        samples = [replace(each.thinned()[:_MEAN_ROWS], weight=None) for each in (self.primary, rows)]
        samples = [replace(each, m=each.m - centres) for each in samples]
        both, reads = Rows.join(samples), LinkModels(curves, ()).reads
        present = ~np.isnan(both.m[:, reads]).any(axis=1)

        def theta(some: Rows) -> Floats:
            theta = np.zeros((len(some), len(self.trainer.arms), len(reads)))
            for place in np.flatnonzero(reads):
                theta[:, :, place] = source.intermediates[place](some)
            return theta

        # A fold's mean is of that fold's g, on that fold's theta, so nothing in it has seen the fold's rows.
        means, left = [], []
        for fold, curve in enumerate(curves):
            training = both[self._trains(both, fold) & present]
            if not len(training):
                return source
            own = theta(training.in_fold(fold))[np.arange(len(training)), training.arm]
            training = replace(training, y=curve(training.m, training.arm))
            means.append(mean_of(curve, training, own))
            left.append(replace(training, y=training.y - means[-1](own, training.arm)))
        models = LinkModels(curves, means)
        if models.bends.any() and self._depends_on_covariates(left[0]):
            whole = replace(self.trainer, folds=1, learners=self.trainer.learners.replaced(intermediates="auto"))
            models = replace(models, remainders=[whole.means("intermediates", each, each.y) for each in left])
        return replace(source, link=_link_between(models, source.shared, samples, list(map(theta, samples))))

    def _depends_on_covariates(self, rows: Rows) -> bool:
        """Return whether `y` does. A curve's mean turns on the spread of M too, and that may vary with X."""
        x = self._covariates(rows, rows.y)
        groups = [np.flatnonzero(rows.arm == arm) for arm in range(len(self.trainer.arms))]
        return bool(select(x, groups, rows.y, len(np.unique(rows.unit)), np.zeros(x.full.shape[1], bool)))


def mean_of(curve: Curve, rows: Rows, theta: Floats, fewest: int = 0) -> Curve:
    """Return E(g | X, A) as a function of `theta`, which is in each row's own arm. The rows' `y` is g."""
    no_covariates, arms = Standardised(theta[:, :0], theta[:, :0]), curve.by_arm.shape[1]
    return fit_mean(curve, Sample(theta, no_covariates, rows.arm, arms, rows.y, len(np.unique(rows.unit)), fewest))


def _link_between(
    models: LinkModels, shared: SharedIntermediates, samples: Sequence[Rows], thetas: Sequence[Floats]
) -> Link | None:
    """Return the link of the primary and a source, from rows of each, or None if no arm can lend it."""
    arms, coverage, variances = len(shared.lends), [], []
    for rows, count, theta in zip(samples, shared.rows, thetas, strict=True):
        g = models.value(rows, rows.m)
        coverage.append(IntermediateCoverage.of(count, replace(rows, m=g[:, None]), arms))
        residual = (g - models.mean(rows, theta)[np.arange(len(rows)), rows.arm])[~np.isnan(g)]
        variances.append([residual @ residual / max(len(residual), 1)])
    lends = (models.acts & shared.lends[:, models.reads].all(axis=1))[:, None] & coverage[0].enough & coverage[1].enough
    if not lends.any():
        return None

    both = Rows.join(samples)
    squares = (both.m - np.vstack(thetas)[np.arange(len(both)), both.arm]) ** 2
    in_arm = np.eye(arms)[both.arm].T
    noise = in_arm @ np.nan_to_num(squares) / np.maximum(in_arm @ ~np.isnan(squares), 1) * models.reads
    steps, primary = np.sqrt(noise.mean(axis=0)), samples[0]
    steepness = models.moves(primary, primary.m, steps).mean(axis=0) / np.where(steps > 0, steps, np.inf)
    observed = np.array([each.observed for each in coverage])
    of_g = replace(shared, lends=lends, observed=observed, variance=np.ones(1))  # in units of the outcome's variance
    return Link(models, of_g, np.array(variances), noise, steepness)


def unshifted(settings: Settings) -> Bools:
    """Return, for each intermediate, whether no shift is stated for it."""
    return np.array([not settings.max_shift.get(name) for name in settings.intermediates])
