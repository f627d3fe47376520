"""The estimator, for every variant: a regression of the scores on the controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.inference.moments import Moments

_ROUNDING = 1e-13  # a variance this far below the squared mean is rounding error
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Calibration:
    estimate: float
    se: float
    primary_estimate: float
    primary_se: float
    rho: Floats
    sigma: Floats
    beta: Floats


def calibrate(primary: Moments, auxiliary: Sequence[Moments], usable: Bools | bool = True) -> Calibration:
    """The value of one rule.

    `primary` holds the score v and then each source's controls; `auxiliary[j]` holds source j's own controls.
    Controls that are not `usable` get a beta of zero.

        rho = cov_P(z_P, v)      Sigma = sum_j (N_P / N_j) cov_j(z_j)      beta = Sigma^+ rho
        V   = mean_P v - beta' sum_j mean_j z_j                            se^2 = (var_P v - rho' beta) / N_P
    """
    covariance = primary.covariance
    variance, rho, sigma = max(covariance[0, 0], 0.0), covariance[1:, 0], covariance[1:, 1:].copy()
    gap, start = primary.mean[1:].copy(), 0
    for source in auxiliary:
        block = slice(start, start + len(source.mean))
        sigma[block, block] += source.covariance * (primary.count / source.count)
        gap[block] += source.mean
        start = block.stop
    beta = _solve(sigma, rho, usable & (np.diag(sigma) > _ROUNDING * primary.mean[1:] ** 2))
    return Calibration(
        estimate=float(primary.mean[0] - beta @ gap),
        se=float(np.sqrt(max(variance - rho @ beta, 0.0) / primary.count)),
        primary_estimate=float(primary.mean[0]),
        primary_se=float(np.sqrt(variance / primary.count)),
        rho=rho,
        sigma=sigma,
        beta=beta,
    )


def _solve(sigma: Floats, rho: Floats, varies: Bools) -> Floats:
    """Sigma^+ rho on the scale of correlations, so that a control's unit cannot decide whether it is dropped."""
    beta = np.zeros(len(rho))
    if varies.any():
        scale = np.sqrt(np.diag(sigma)[varies])
        correlation = sigma[np.ix_(varies, varies)] / np.outer(scale, scale)
        beta[varies] = np.linalg.pinv(correlation, _COLLINEAR, hermitian=True) @ (rho[varies] / scale) / scale
    return beta
