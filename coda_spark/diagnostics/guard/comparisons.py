"""What the guard compares between a source and the primary, and each comparison's result in words."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coda_spark.arrays import Additive, Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows
from coda_spark.diagnostics.guard.wald_tests import Directions, Gaps, Totals, compare_covariates, compare_intermediates
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.moments import patients_with
from coda_spark.nuisance.learners.design_matrix import Design
from coda_spark.nuisance.learners.scaling import Scaler
from coda_spark.schemas.estimates import Check
from coda_spark.schemas.settings import Settings

# A like source fails each check this often. Higher levels would see smaller shifts, but a false alarm falls on the
# very draws where the primary alone is furthest off, so they would cost coverage where the sites are alike.
LEVELS = {"intermediates": 0.03, "covariates": 0.01}
CHECK_FROM = 30  # patients of each sample
PAIRED = 16  # columns


@dataclass(frozen=True)
class Evidence(Additive):
    """One sample's sums for the guard's tests."""

    compared: Ints  # for each intermediate, the patients who have it where the samples overlap
    covariates: Totals
    gaps: list[Gaps]


@dataclass(frozen=True)
class GuardBasis:
    """The functions of the covariates along which one source and the primary are compared."""

    standardise: Callable[[Floats], Floats]  # the covariates to z: rows x columns
    names: Sequence[str]  # of the columns
    pairs: Ints  # 2 x pairs: the columns whose products are compared too
    like_covariates: bool  # whether the method assumes them

    @staticmethod
    def of(primary: Dataset, source: Dataset, settings: Settings) -> GuardBasis:
        x = Rows.join([primary.training, source.training]).x
        design = Design.of(x, primary.encoding.is_text)
        # The search is drawn to wherever the samples differ, so the rule's own covariates come first.
        origins = design.origins(settings.covariates)
        unused = [name not in settings.rule_covariates for name, _, _ in origins]
        paired = np.argsort(unused, kind="stable")[:PAIRED]
        pairs = paired[np.array(np.triu_indices(len(paired)))]
        scaler = Scaler.of(partial(design.column, x), design.width)
        names = [column_name(*origin) for origin in origins] or ["a constant"]
        names += [names[skewed.column] for skewed in scaler.skewed]

        def standardise(new: Floats) -> Floats:
            return scaler.trimmed(partial(design.column, new), len(new), range(len(scaler)))

        return GuardBasis(standardise, names, pairs, estimator_of(settings).assumes_like_covariates)

    def __call__(self, rows: Rows, fitted: Floats, evidence: Floats, units: Ints | None) -> Evidence:
        z = self.standardise(rows.x)
        sampling_residual, residual, theta = evidence.transpose(1, 2, 0)

        def gaps(sampling_residual: Floats, residual: Floats, theta: Floats) -> Gaps:
            directions = self.directions(z, rows.arm, fitted, theta)
            return Gaps.of(sampling_residual, residual, directions, rows.arm, fitted.shape[1], units, rows.mass)

        functions = z[:, :0]
        if self.like_covariates:
            functions = np.vstack([z.T, z.T**2, fitted.T, fitted.max(axis=1), fitted.min(axis=1)]).T
        totals = Totals.of(functions, units, rows.mass)
        return Evidence(
            patients_with(sampling_residual.T != 0, units), totals, list(map(gaps, sampling_residual, residual, theta))
        )

    def directions(self, z: Floats, arm: Ints, fitted: Floats, theta: Floats) -> Directions:
        """Return the functions along which slopes are compared: 1, each column, each pair, the effect and theta."""
        width = z.shape[1]
        effect = fitted[np.arange(len(arm)), arm] - fitted.mean(axis=1)
        first = np.concatenate([np.zeros(1 + width, np.int64), 1 + self.pairs[0], [0, 0]])
        second = np.concatenate([np.arange(1 + width), 1 + self.pairs[1], [1 + width, 2 + width]])
        return Directions(np.vstack([np.ones(len(arm)), z.T, effect, theta]).T, first, second)


def column_name(covariate: str, is_flag: bool, of_missing: bool) -> str:
    return f"{'the missingness' if of_missing else 'a category'} of {covariate!r}" if is_flag else repr(covariate)


def checks(
    basis: GuardBasis, primary: Evidence, source: Evidence, encoding: Encoding, max_shift: Mapping[str, float]
) -> dict[str, Check]:
    """Return the check of the intermediates, and of the covariates too if the estimator assumes that they are alike."""
    made = {"intermediates": _intermediates(basis, primary, source, encoding, max_shift)}
    if basis.like_covariates:
        made["covariates"] = _covariates(basis, primary, source)
    return made


def _intermediates(
    basis: GuardBasis, primary: Evidence, source: Evidence, encoding: Encoding, max_shift: Mapping[str, float]
) -> Check:
    fewer = np.minimum(primary.compared, source.compared)[: len(encoding.intermediates)]  # a link's evidence follows
    gaps = (primary + source).gaps
    if fewer.max() < CHECK_FROM:
        detail = (
            f"{primary.compared.max():,} primary patients and {source.compared.max():,} of its own can be compared, "
            f"which is too few: the check needs {CHECK_FROM} of each"
        )
        return Check(False, None, None, detail)
    compared = {at: gaps[at] for at in np.flatnonzero(fewer >= MIN_PATIENTS).tolist()}
    finding = compare_intermediates(compared, list(max_shift.values()))
    name = encoding.intermediates[finding.column]
    arm = encoding.labels[finding.arm]
    if finding.direction is None:
        detail = f"given the covariates, its mean {name!r} in arm {arm!r} is {_by(finding.difference)}"
    else:
        names = basis.names
        products = (f"{names[first]} times {names[second]}" for first, second in basis.pairs.T)
        along = [*names, *products, "the fitted effect of treatment", f"the fitted {name!r}"][finding.direction]
        detail = (
            f"in arm {arm!r}, the slope of its {name!r} on {along} is {_by(finding.difference)} per standard deviation"
        )
    return Check(finding.p_value >= LEVELS["intermediates"], finding.p_value, finding.difference, detail)


def _covariates(basis: GuardBasis, primary: Evidence, source: Evidence) -> Check:
    if min(primary.covariates.patients, source.covariates.patients) < CHECK_FROM:
        return Check(False, None, None, f"it or the primary has too few patients: the check needs {CHECK_FROM} of each")
    finding = compare_covariates(primary.covariates, source.covariates)
    names = basis.names
    functions = [*(f"mean of {name}" for name in names), *(f"spread of {name}" for name in names)]
    function = functions[finding.column] if finding.column < len(functions) else "mean predicted outcome"
    detail = f"its {function} is {_by(finding.difference)} standard deviations"
    return Check(finding.p_value >= LEVELS["covariates"], finding.p_value, finding.difference, detail)


def _by(difference: float) -> str:
    return f"{'higher' if difference > 0 else 'lower'} by {abs(difference):.3g}"
