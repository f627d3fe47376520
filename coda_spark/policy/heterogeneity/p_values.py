"""P-values, and the rules that join many of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from coda_spark.arrays import Floats


class Tests(NamedTuple):
    p: Floats
    prior: Floats  # each one's share of the level. They sum to under 1 if some tests were skipped

    @staticmethod
    def alike(*p: float) -> Tests:
        return Tests(np.array(p), np.full(len(p), 1 / len(p)))

    @staticmethod
    def join(parts: Sequence[Tests]) -> Tests:
        return Tests(*map(np.concatenate, zip(*parts, strict=True)))

    def times(self, weight: float) -> Tests:
        return Tests(self.p, weight * self.prior)

    def simes(self) -> float:
        """Return one p-value for them all, by Simes's rule with weights."""
        order = np.argsort(self.p, kind="stable")
        return float((self.p[order] / self.prior[order].cumsum()).min(initial=1))


def holm(p: Floats) -> Floats:
    """Return each p-value, adjusted for there being the others."""
    order, adjusted = np.argsort(p, kind="stable"), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def p_of(z: Floats) -> Floats:
    return 2 * ndtr(-np.abs(z))


def p_of_all(z: Floats, correlations: Floats) -> float:
    """Return the p-value of the sum of squared z-scores, by the chi-squared that has its first three moments."""
    correlations = correlations.copy()
    np.fill_diagonal(correlations, 1)
    second, third = float((correlations**2).sum()), float(((correlations @ correlations) * correlations).sum())
    freedom = second**3 / third**2
    return float(chdtrc(freedom, max(0, freedom + (z @ z - len(z)) * np.sqrt(freedom / second))))
