"""Cross-fitted nuisance models: a row is only ever predicted by models that did not see its patient."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, places, take_rows
from coda_spark.data.rows import Rows
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.nuisance.learners.adapter import Learner, Predictor
from coda_spark.nuisance.learners.estimators import Covariates
from coda_spark.nuisance.link import Link
from coda_spark.schemas.learners import Learners
from coda_spark.threads import in_threads

_THREADS_FROM = 5000  # rows; with fewer, the folds would only queue for the interpreter


@dataclass(frozen=True)
class CrossFitted:
    """A model for each fold. Calling it predicts each row, as rows x `width`, by the one that never saw it."""

    by_fold: tuple[Predictor, ...]
    width: int
    reads_site: bool = False

    def __call__(self, rows: Rows) -> Floats:
        rows = _with_site(rows) if self.reads_site else rows
        predicted = np.empty((len(rows), self.width), order="F")
        folds = rows.fold(len(self.by_fold))
        for fold, model in enumerate(self.by_fold):
            if (chosen := folds == fold).any():
                at = places(chosen)
                predicted[at] = model(take_rows(rows.x, at))
        return predicted


def _with_site(rows: Rows) -> Rows:
    """Return the rows with their site as a last covariate. It is missing for those of another sample."""
    return replace(rows, x=np.vstack([rows.x.T, np.full(len(rows), np.nan) if rows.site is None else rows.site]).T)


Model = Callable[[Rows], Floats]


@dataclass(frozen=True)
class SourceModels:
    """The models behind one source's controls."""

    shared: SharedIntermediates
    intermediates: tuple[Model, ...]  # theta, of the primary and this source together
    propensity: Model  # pi_U; under the paper's HE, pi of the two samples together
    sampling: Model  # r(X) = P(primary | X); a constant under HO
    residual_variance: Floats  # s^2: (primary, source) x intermediates
    stand_in: StandIn | None = None  # for a source that keeps its rows; its theta is then its own
    shift: Model | None = None  # what all rows add to theta, then to the log odds of r: for each intermediate and arm
    link: Link | None = None  # if the outcome follows the intermediates by a curve, or by slopes that differ by arm


@dataclass(frozen=True)
class StandIn:
    """The primary's models as a site was sent them. The controls of both samples must use the same ones."""

    nuisances: Nuisances
    coarsen: Callable[[Floats], Any]  # the covariates as these models, and the site's, read them


@dataclass(frozen=True)
class Nuisances:
    """All fitted nuisance models. Each takes rows, and returns rows x arms."""

    outcome: Model  # mu, less `outcome_centre`
    propensity: Model  # pi_P
    arm_share: Floats  # in the primary
    sources: tuple[SourceModels, ...]
    outcome_centre: float  # taken off before anything is summed, so that a large offset costs no precision
    intermediate_centres: Floats
    outcome_shift: Callable[[Rows, Floats], Floats] | None = None  # what all rows add to mu, given pi_P


@dataclass(frozen=True)
class Trainer:
    """Cross-fits the nuisance models on the driver's rows, with the learner that the settings give each role."""

    learners: Learners
    covariates: Covariates
    arms: Sequence[str]
    folds: int
    seed: int
    pools_rare_levels: bool  # each of these three is as in `ValueEstimator`
    pools_propensity: bool
    assumes_like_covariates: bool
    sites: Covariates = field(default_factory=dict)  # their column and levels, which adjust a model of `Rows.site`

    def fit(self, primary: Rows, auxiliary: Sequence[tuple[SharedIntermediates, Rows]]) -> Nuisances:
        centre = _centre(primary.y)
        centres = np.array([_centre(values) for values in primary.m.T])
        sources = tuple(self._source(primary, rows, shared, centres) for shared, rows in auxiliary)
        outcome = self.means("outcome", primary, primary.y, centre)
        propensity = self.propensity(primary)
        return Nuisances(outcome, propensity, primary.arm_share(len(self.arms)), sources, centre, centres)

    def knowing(self, numbers: Sequence[str]) -> Trainer:
        """Return the trainer for rows whose covariates are followed by these numeric columns."""
        return replace(self, covariates={**self.covariates, **dict.fromkeys(numbers)})

    def intermediates(self, rows: Rows, centres: Floats) -> tuple[Model, ...]:
        """Return a model theta = E(M | X, A) for each intermediate, less its centre."""
        pairs = zip(rows.m.T, centres, strict=True)
        return tuple(self.means("intermediates", rows, values, centre) for values, centre in pairs)

    def propensity(self, rows: Rows) -> Model:
        """Return the primary's propensity score, pi_P."""
        if fixed := self.learners.fixed_propensity:
            known = np.array([fixed[arm] for arm in self.arms])
            return lambda new: np.tile(known, (len(new), 1))
        return self._classes("propensity", rows, rows.arm, len(self.arms))

    def source_propensity(self, rows: Rows) -> Model:
        """Return a source's propensity score, pi_U. It is zero for an arm that the source never gives."""
        return self._classes("auxiliary_propensity", rows, rows.arm, len(self.arms))

    def _source(self, primary: Rows, rows: Rows, shared: SharedIntermediates, centres: Floats) -> SourceModels:
        """No other source takes part, so one that is unlike the primary cannot spoil this one's models."""
        both = Rows.join([primary, rows])
        theta = self.intermediates(both, centres)
        squares = np.split((both.m - centres - at_given_arm(theta, both)) ** 2, [len(primary)])
        noise = np.array([[_centre(column, np.mean) for column in sample.T] for sample in squares])
        propensity = self.source_propensity(both if self.pools_propensity else rows)
        return SourceModels(shared, theta, propensity, self._sampling(both, len(primary), shared), noise)

    def _learner(self, role: str, rows: Rows) -> Learner:
        choice = getattr(self.learners, role)
        if isinstance(choice, Mapping):  # other samples have no column of known propensities, so controls need a model
            choice = "auto"
        covariates = self.covariates if rows.site is None else {**self.covariates, **self.sites}
        return Learner.of(
            role, choice, covariates, rows.x, rows.unit, pools_rare=self.pools_rare_levels, seed=self.seed
        )

    def _cross_fit(self, rows: Rows, usable: Bools, width: int, fit: Callable[[Ints], Predictor]) -> CrossFitted:
        """`fit` is given the places of the rows that train one fold's model."""
        folds = rows.fold(self.folds)
        training = [np.flatnonzero(usable & ((folds != fold) | (self.folds == 1))) for fold in range(self.folds)]
        copies = rows.copies()
        training = [np.repeat(at, copies[at]) if copies[at].any() else at for at in training]
        run = in_threads if len(rows) >= _THREADS_FROM else map
        return CrossFitted(tuple(run(fit, training)), width, rows.site is not None)

    def means(self, role: str, rows: Rows, target: Floats, centre: float = 0.0) -> Model:
        """Return the model of E(target | X, A) - centre, for each arm. Rows whose target is NaN play no part."""
        arms = len(self.arms)
        observed = ~np.isnan(target)
        if len(np.unique(rows.fold(self.folds)[observed])) < min(2, self.folds):  # too few to be lent anyway
            return lambda new: np.zeros((len(new), arms))
        rows = rows if rows.site is None else _with_site(rows)
        learner = self._learner(role, rows)
        if role == "outcome" and rows.seen is not None and rows.event is None:
            target = _with_two_values(rows, rows.seen, target)

        def fit(at: Ints) -> Predictor:
            return learner.fit_means(take_rows(rows.x, at), rows.arm[at], arms, target[at], rows.unit[at])

        model = self._cross_fit(rows, observed, arms, fit)
        return lambda new: model(new) - centre

    def _classes(self, role: str, rows: Rows, label: Ints, classes: int) -> Model:
        rows = rows if rows.site is None else _with_site(rows)
        learner = self._learner(role, rows)

        def fit(at: Ints) -> Predictor:
            return learner.fit_classes(take_rows(rows.x, at), label[at], classes, rows.unit[at])

        return self._cross_fit(rows, np.ones(len(rows), bool), classes, fit)

    def _sampling(self, both: Rows, in_primary: int, shared: SharedIntermediates) -> Model:
        """Return r(X) = P(primary | X). The first `in_primary` rows of `both` are the primary's."""
        if self.assumes_like_covariates:
            return lambda new: np.full(len(new), shared.rows[0] / sum(shared.rows))
        model = self._classes("sampling", both, (np.arange(len(both)) >= in_primary).astype(np.int64), 2)
        # The two samples may have been thinned at different rates for training.
        thinning = np.array(shared.rows) / [in_primary, len(both) - in_primary]

        def sampling(new: Rows) -> Floats:
            chances = model(new) * thinning
            return chances[:, 0] / chances.sum(axis=1)

        return sampling


def at_given_arm(models: Sequence[Model], rows: Rows) -> Floats:
    """Return each model's prediction for the arm that the row got, as rows x models."""
    return np.column_stack([model(rows)[np.arange(len(rows)), rows.arm] for model in models])


def _with_two_values(rows: Rows, seen: Floats, completed: Floats) -> Floats:
    """Return a target that keeps a yes-or-no outcome so: one that was not seen is drawn, with the mean Y*."""
    low, high = np.nanmin(seen), np.nanmax(seen)
    if ((seen > low) & (seen < high)).any():
        return completed
    drawn = np.where(low + (high - low) * rows.uniform(991) < completed, high, low)
    return np.where(np.isnan(seen) & ~np.isnan(completed), drawn, seen)


def _centre(values: Floats, middle: Callable[[Floats], Any] = np.median) -> float:
    present = values[~np.isnan(values)]
    return float(middle(present)) if len(present) else 0.0
