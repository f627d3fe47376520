"""One arm against another, with a constant effect taken off, and the score tests of what is left.

Among the rows that got either arm and may get both, let p be the chance of the first, and D = 1[got it] - p. Then
(Robinson, 1988)

    e = Y - p mu(X, arm) - (1 - p) mu(X, versus) - D effect

If the effect is constant, the score s = D e has mean zero given X, provided that either p or mu is right. So has the
sum of g s, for any function g of the covariates. Its variance is taken as the larger of two: the sandwich, and what
equal noise would give. Either alone is too small in one tail where events are few or the outcome is skewed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from coda_spark.arrays import Additive, Bools, Floats, Ints, places
from coda_spark.data.rows import Rows
from coda_spark.estimation.doubly_robust import Scores
from coda_spark.estimation.moments import by_unit
from coda_spark.nuisance.predictions import TINY
from coda_spark.policy.heterogeneity.p_values import p_of

_ROUNDING = 1e-5  # of the outcome's standard deviation. Less noise than this is not taken at its word


class Null(NamedTuple):
    """Two arms, and the constant effect that is tested, in standard deviations of the outcome."""

    arm: int
    versus: int
    effect: float = np.nan  # until it has been estimated
    correlation: float = 0.0  # of a patient's residuals

    def compared(self, rows: Rows, allowed: Bools) -> Bools:
        """Return which rows compare the two arms. `allowed` is rows x arms: whether the patient may get it."""
        got_either = (rows.arm == self.arm) | (rows.arm == self.versus)
        return got_either & allowed[:, self.arm] & allowed[:, self.versus]


@dataclass(frozen=True)
class Contrast:
    null: Null
    at: Ints | slice  # the rows that compare the two arms
    mass: Floats
    exposure: Floats  # D
    residual: Floats  # e
    patient: Ints | None  # numbered from 0; None where each row is a patient

    @staticmethod
    def of(
        null: Null, rows: Rows, allowed: Bools, y: Floats, scores: Scores, scale: float, *, clustered: bool
    ) -> Contrast:
        """`y` is centred as the outcome's model is, and `scale` is its standard deviation."""
        at = places(null.compared(rows, allowed))
        first, second = (scores.propensity[:, arm][at] + TINY for arm in (null.arm, null.versus))
        chance, mass = first / (first + second), rows.mass[at]
        exposure = (rows.arm[at] == null.arm) - chance
        fitted = chance * scores.fitted[:, null.arm][at] + (1 - chance) * scores.fitted[:, null.versus][at]
        response = (y[at] - fitted) / scale
        patient = np.unique(rows.unit[at], return_inverse=True)[1] if clustered else None
        if np.isnan(null.effect):
            effect = float((mass * exposure) @ response / (mass @ exposure**2 or 1))
            null = Null(null.arm, null.versus, effect, _correlation(response - effect * exposure, mass, patient))
        return Contrast(null, at, mass, exposure, response - null.effect * exposure, patient)

    @cached_property
    def score(self) -> Floats:
        return self.mass * self.exposure * self.residual

    @cached_property
    def information(self) -> Floats:
        return self.mass * self.exposure**2

    @cached_property
    def _squares(self) -> Floats:
        """Each row's squared score, and that if its residual were 1."""
        return np.array([self.score**2, self.mass * self.information])

    @cached_property
    def _totals(self) -> Floats:
        return self._squares.sum(axis=1)

    def cell_sums(self, cell: Ints, cells: int) -> CellSums:
        """`cell` has an entry for every row, of any arm."""
        cell = cell[self.at].astype(np.intp)
        by_row = self.score, self.information, *self._squares
        score, information, sandwich, floor = np.array([np.bincount(cell, each, cells) for each in by_row], float)
        if self.patient is not None:
            key, size = self.patient * cells + cell, (self.patient.max(initial=0) + 1) * cells
            own = (np.bincount(key, each, size).reshape(-1, cells) for each in (self.score, self.mass * self.exposure))
            sandwich, shared = (each.T @ each for each in own)
            floor = (1 - self.null.correlation) * np.diag(floor) + self.null.correlation * shared
        return CellSums(score, information, sandwich, floor, self._totals)

    def standardised_terms(self, directions: Floats) -> Floats:
        """Return directions x patients, whose sums are the z-scores. `directions` is directions x these rows."""
        centred, varies = self._centred(directions)
        terms = self._by_patient(centred * self.score.astype(np.float32))
        floor = self._floors(centred * (self.mass * self.exposure).astype(np.float32)).sum(axis=1)
        variance = np.maximum(np.einsum("dp,dp->d", terms, terms), _noise(self._totals) * floor)
        return terms / np.sqrt(np.where(varies, variance, np.inf))[:, None]

    def p_values(self, directions: Floats) -> Floats:
        """Return each direction's p-value by Welch's t-test of D g, in the regression of e on that and g.

        A score test takes a large effect in a small group for noise, and this one does not.
        """
        g, varies = self._centred(directions)
        mass, exposure, residual = (each.astype(np.float32) for each in (self.mass, self.exposure, self.residual))

        def slopes(regressor: np.ndarray, response: np.ndarray) -> np.ndarray:
            return ((regressor * response) @ mass / (regressor**2 @ mass + 1e-20))[:, None]

        product = g * (exposure - slopes(g, g * exposure))
        left = residual - g * slopes(g, residual) - product * slopes(product, residual)
        product *= mass
        score, terms, floors = product @ residual, self._by_patient(product * left), self._floors(product)
        squares, noise = terms.astype(float) ** 2, _noise(self._totals) * (left**2 @ mass) / (residual**2 @ mass or 1)
        # Satterthwaite's count of the patients that the variance rests on, by design and by what was seen.
        patients = np.minimum(_effective(floors.astype(float)), 3 * _effective(squares))
        freedom = np.maximum(patients - 2, 1e-3)
        sandwich = squares.sum(axis=1) * patients / freedom
        floor = np.maximum(noise, _ROUNDING**2) * floors.sum(axis=1, dtype=float)
        t, z = (np.abs(score) / np.sqrt(each + 1e-300) for each in (sandwich, floor))
        return np.where(varies, np.maximum(2 * stdtr(freedom, -t), p_of(z)), 1)

    def _centred(self, directions: Floats) -> tuple[Floats, Bools]:
        """Return the directions less their means, in single precision, and whether each varies."""
        shares = (self.information / self.information.sum()).astype(np.float32)
        means = directions @ shares
        centred = directions - means[:, None]
        return centred, centred**2 @ shares > 1e-6 * means**2 + 1e-12

    def _by_patient(self, values: Floats) -> Floats:
        return by_unit(values.T, self.patient).T

    def _floors(self, weights: Floats) -> Floats:
        """Return the variance of each patient's weighted sum of residuals, if the noise had 1 everywhere."""
        if self.patient is None:
            return weights**2
        correlation = self.null.correlation
        return (1 - correlation) * self._by_patient(weights**2) + correlation * self._by_patient(weights) ** 2


@dataclass(frozen=True)
class CellSums(Additive):
    """A contrast's sums over the cells of one covariate. With patients of several rows, variances are cells x cells."""

    score: Floats
    information: Floats
    sandwich: Floats
    floor: Floats  # the scores' variance if the noise had 1 everywhere
    totals: Floats  # of the rows' squared scores and squared exposures

    def variances(self, functions: Floats) -> Floats:
        """Return the variance of the sum of scores under each function of the cells."""
        sandwich, floor = ((_times(functions, each) * functions).sum(axis=1) for each in (self.sandwich, self.floor))
        return np.maximum(sandwich, _noise(self.totals) * floor)

    def standardised(self, functions: Floats) -> Floats:
        """Return the functions, centred, and scaled so that their sums of scores are z-scores. A constant becomes 0."""
        centred = functions - (functions @ self.information / self.information.sum())[:, None]
        varies = centred**2 @ self.information > 1e-10 * self.information.sum()
        return centred / np.sqrt(np.where(varies, self.variances(centred), np.inf))[:, None]

    def correlations(self, standardised: Floats) -> Floats:
        return _times(standardised, self.sandwich) @ standardised.T


def _effective(sizes: Floats) -> Floats:
    return sizes.sum(axis=1) ** 2 / ((sizes**2).sum(axis=1) + 1e-300)


def _times(functions: Floats, covariance: Floats) -> Floats:
    return functions * covariance if covariance.ndim == 1 else functions @ covariance


def _noise(totals: Floats) -> float:
    return max(float(totals[0] / totals[1]), _ROUNDING**2)


def _correlation(residual: Floats, mass: Floats, patient: Ints | None) -> float:
    """Return the mean product of two residuals of one patient, over their variance."""
    if patient is None:
        return 0.0
    own = np.array([each @ each for each in (mass * residual, mass)])
    others = np.array([(np.bincount(patient, each) ** 2).sum() for each in (mass * residual, mass)]) - own
    if not own[0] or others[1] <= 1e-9 * own[1]:
        return 0.0
    return float(np.clip(others[0] / others[1] * own[1] / own[0], 0, 0.99))
