"""How far the sites' true effects scatter, given an estimate from each: the normal model of random effects.

    estimate_s ~ N(effect_s, variance_s)        effect_s ~ N(mean, tau^2)

A few sites say little of tau, so it is integrated over. Its prior is flat up to about two standard errors, and flat in
log tau beyond. So the intervals become Student's as the scatter grows, and need no scale from the user.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from coda_spark.arrays import Floats
from coda_spark.estimation.intervals import first_where, half_width

_FLAT_TO = 2.0  # standard errors
_GRID = np.geomspace(1e-3, 1e3, 140)  # of tau, from that scale up to a multiple of the estimates' range


@dataclass(frozen=True)
class Mixture:
    """A posterior that is a mixture of normal laws."""

    means: Floats
    variances: Floats
    chances: Floats

    @property
    def mean(self) -> float:
        return float(self.chances @ self.means)

    def below(self, point: float) -> float:
        return float(self.chances @ ndtr((point - self.means) / np.sqrt(self.variances)))

    def half_width(self, alpha: float) -> float:
        """Return half the width of the interval about the mean that holds all but `alpha` of the posterior."""
        centre = self.mean

        def holds(margin: float) -> bool:
            return self.below(centre + margin) - self.below(centre - margin) >= 1 - alpha

        margin = float(np.sqrt(self.variances.min()))
        while not holds(margin):
            margin *= 2
        return first_where(holds, 0, margin)

    def se(self, alpha: float) -> float:
        """Return the standard error whose normal interval is as wide."""
        return self.half_width(alpha) / half_width(1, 0, alpha)


@dataclass(frozen=True)
class Scatter:
    """The posterior of tau, on a grid."""

    taus: Floats
    chances: Floats

    @staticmethod
    def of(estimates: Floats, variances: Floats, se: float) -> Scatter:
        """Return it for two or more sites. `se` is the standard error against which a scatter is small or large."""
        taus = _GRID * se * max(np.ptp(estimates) / se, 1) ** np.linspace(0, 1, len(_GRID))
        weights = 1 / (variances + taus[:, None] ** 2)
        total = weights.sum(axis=1)
        squares = (weights * (estimates - (weights @ estimates / total)[:, None]) ** 2).sum(axis=1)
        prior = taus / np.hypot(_FLAT_TO * se, taus)  # for each step of log tau
        log_chances = (np.log(weights).sum(axis=1) - np.log(total) - squares) / 2 + np.log(prior)
        chances = np.exp(log_chances - log_chances.max())
        return Scatter(taus, chances / chances.sum())

    def quantiles(self, shares: Floats) -> Floats:
        return np.exp(np.interp(shares, self.chances.cumsum() - self.chances / 2, np.log(self.taus)))


def pooling_weights(variances: Floats, taus: Floats) -> tuple[Floats, Floats]:
    """Return each site's share in the mean of the effects, as taus x sites, and that mean's variance for each tau."""
    weights = 1 / (variances + taus[:, None] ** 2)
    total = weights.sum(axis=1)
    return weights / total[:, None], 1 / total
