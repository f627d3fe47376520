"""One gain across the sites of a network: its mean over their patients, its scatter, and its range at a new site."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from coda_spark.arrays import Floats
from coda_spark.estimation.intervals import half_width
from coda_spark.estimation.scatter import Mixture, Scatter, pooling_weights
from coda_spark.estimation.site_gains import Gain
from coda_spark.schemas.estimates import Value

_LEAST_NOISE = 0.5  # of a typical site's, for each patient: few events or little overlap only look precise
_AS_TYPICAL = 10  # patients, for whom a typical site's variance counts beside a site's own


def mean_gain(gains: Sequence[Gain], patients: Floats) -> Gain:
    """Return the gain over all the patients of samples that are independent. It assumes no likeness between them."""
    shares = patients / patients.sum()
    estimates, errors, effective, informing, biases = np.array(gains, float).T
    se, noise = float(np.linalg.norm(shares * errors)), float(shares**2 @ (1 / effective))
    return Gain(float(shares @ estimates), se, 1 / (noise or 1), int(informing.sum()), float(shares @ biases))


class RandomEffects(NamedTuple):
    """The sites' true gains as draws from one normal law."""

    new_site: Value  # its `se` is the one that gives this range
    tau: tuple[float, float, float]  # the posterior's median, and then its limits
    p: float  # of Cochran's Q
    i_squared: float

    @staticmethod
    def of(gains: Sequence[Gain], patients: Floats, alpha: float, risk: float | None = None) -> RandomEffects:
        """Return it for two or more sites, of which some have a standard error. `risk` is as in `by_degrees`."""
        estimates, variances = np.array([each.estimate for each in gains]), _steadied(gains, patients, risk)
        scatter = Scatter.of(estimates, variances, float(np.median(variances)) ** 0.5)
        weights, of_mean = pooling_weights(variances, scatter.taus)
        at_one_more = Mixture(weights @ estimates, of_mean + scatter.taus**2, scatter.chances)
        se = at_one_more.se(alpha)
        mean, margin = at_one_more.mean, half_width(se, float(np.mean([each.bias for each in gains])), alpha)

        q = float(((estimates - np.average(estimates, weights=1 / variances)) ** 2 / variances).sum())
        freedom = len(gains) - 1
        p, (tau, low, high) = float(chdtrc(freedom, q)), scatter.quantiles(np.array([0.5, alpha / 2, 1 - alpha / 2]))
        limits = float(tau), float(low) * (p < alpha / 2), float(high)  # no quantile is ever 0, though tau may be
        return RandomEffects(Value(mean, se, mean - margin, mean + margin), limits, p, 1 - freedom / max(q, freedom))


def _steadied(gains: Sequence[Gain], patients: Floats, risk: float | None) -> Floats:
    """Return the variances, each drawn towards a typical site's, so that none is tiny by chance and so dominates."""
    _, errors, effective, informing, _ = np.array(gains, float).T
    variances, known = errors**2, errors > 0
    typical, by_size = (np.median(variances[known] * count[known]) / count for count in (effective, patients))
    if risk is not None:  # only events inform a variance, and weights that follow them would shrink the gain
        informing = informing * np.minimum(2 * risk * np.maximum(variances / typical, 1), 1)
    steadied = (informing * variances + _AS_TYPICAL * typical) / (informing + _AS_TYPICAL)
    return np.maximum(steadied, _LEAST_NOISE * np.maximum(typical, by_size))
