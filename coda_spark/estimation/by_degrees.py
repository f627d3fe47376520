"""The calibration of method = "effects": sources lend their contrasts by degrees, and keep their own levels.

Sources that have the same responses make one control D: the primary's contrast less their pooled one. The response is
the outcome if they have it, and otherwise the sum of their intermediates that best predicts the primary's score. As
ever beta = Sigma^-1 rho, but Sigma also has the variance between sites. That is poorly known, so the estimate is
averaged over its posterior, and the standard error is the one that gives the posterior's interval.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.estimation.calibration import Calibration, calibrate
from coda_spark.estimation.moments import Summary
from coda_spark.estimation.scatter import Mixture, Scatter, pooling_weights
from coda_spark.estimation.site_contrasts import Contrasts

_DRAWS = 128  # quantiles of each group's tau
_STRIDE = 47  # to the power of a group's place, it pairs that group's quantiles evenly with the others'
_LEAST_NOISE = 0.5  # of the primary's, for each effective patient: few events or little overlap only look precise
_AS_TYPICAL = 30  # events, for which the sources' common variance counts beside one's own


class _Group(NamedTuple):
    """Sources that lend through the same sum of responses."""

    direction: Floats  # its coefficients, laid out as `Stratum.mean`
    names: list[str]
    estimates: Floats
    variances: Floats


def by_degrees(
    alone: Calibration,
    guarded_se: float,
    primary: Contrasts,
    sources: Mapping[str, Contrasts],
    alpha: float,
    risk: float | None = None,
) -> Calibration:
    """Return the primary's estimate, `alone`, calibrated on the sources' contrasts.

    `guarded_se` is its standard error, raised if events are few. `risk` is the share of patients who have one, if the
    outcome is a yes or no, or like one.
    """
    mix = primary.mix
    if not alone.se or (ours := primary.in_mix(mix, fewest=0)) is None or not ours[1][0, 0]:
        return alone
    # The strata's variance can exceed the whole's only by rounding, or if a patient's rows are in several.
    mean, covariance = ours[0], ours[1] * min(1, alone.se**2 / ours[1][0, 0]) * (guarded_se / alone.se) ** 2
    if not (groups := _groups(primary, covariance, sources, risk)):
        return alone
    directions = np.array([each.direction for each in groups])
    own, rho = directions @ covariance @ directions.T, directions @ covariance[0]
    contrasts = directions @ mean
    by_group = [_pooled(place, each, contrasts[place], own[place, place]) for place, each in enumerate(groups)]
    taus, gaps, of_pool, weights = zip(*by_group, strict=True)

    # True contrasts are taken to go together as the primary's estimates of them do.
    relative = np.transpose(taus) / np.sqrt(own.diagonal())
    sigma = own * (1 + relative[:, :, None] * relative[:, None, :]) + np.transpose(of_pool)[:, None] * np.eye(len(rho))
    betas = np.linalg.solve(sigma, np.broadcast_to(rho[:, None], (_DRAWS, len(rho), 1)))[:, :, 0]
    variances = np.maximum(guarded_se**2 - betas @ rho, 1e-12 * guarded_se**2)
    posterior = Mixture(alone.estimate - (betas * np.transpose(gaps)).sum(axis=1), variances, np.ones(_DRAWS) / _DRAWS)
    se = posterior.se(alpha)

    lent: dict[str, float] = {}
    for place, each in enumerate(groups):
        shares = betas[:, place] @ weights[place] / _DRAWS * own[place, place] / (rho[place] or np.inf)
        lent |= dict(zip(each.names, np.clip(shares, 0, 1).tolist(), strict=True))
    calibrated = replace(alone, rho=rho, sigma=own, beta=betas.mean(axis=0), lent=lent)
    return replace(calibrated, estimate=posterior.mean, se=se, worth=(guarded_se / se) ** 2)


def _pooled(place: int, group: _Group, ours: float, variance: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Return draws of tau, and for each the control D, the variance of the sources' mean, and their shares in it."""
    scatter = Scatter.of(np.append(ours, group.estimates), np.append(variance, group.variances), variance**0.5)
    taus = scatter.quantiles((np.arange(_DRAWS) * pow(_STRIDE, place, _DRAWS) % _DRAWS + 0.5) / _DRAWS)
    weights, of_pool = pooling_weights(group.variances, taus)
    return taus, ours - weights @ group.estimates, of_pool, weights


def _groups(
    primary: Contrasts, covariance: Floats, sources: Mapping[str, Contrasts], risk: float | None
) -> list[_Group]:
    """Return the sources that can lend, grouped by their responses. `covariance` is that of the primary's means."""
    by_responses: dict[tuple[int, ...], dict[str, tuple[Floats, Floats]]] = {}
    mix = primary.mix
    for name, source in sorted(sources.items()):
        shared = tuple(sorted({*source.responses} & {*primary.responses}))
        if shared and (theirs := source.in_mix(mix)):
            by_responses.setdefault(shared[:1] if shared[0] == 0 else shared, {})[name] = theirs
    groups, patients = [], sum(each.patients for each in primary.strata.values())
    for responses, members in sorted(by_responses.items()):
        direction = _direction(covariance, 1 + np.array(responses), patients)
        if (own := direction @ covariance @ direction) > 0:
            # A source with the outcome alone has no columns for the intermediates.
            cut = [(direction[: len(mean)], mean, of_mean) for mean, of_mean in members.values()]
            effective = np.array([sources[name].effective_patients for name in members])
            least = _LEAST_NOISE * own * primary.effective_patients / effective
            variances = np.array([its @ of_mean @ its for its, _, of_mean in cut])
            if risk is not None and responses == (0,):
                at_stake = [
                    sum(each.patients for key, each in sources[name].strata.items() if key in mix) for name in members
                ]
                variances = _steadied(variances, effective, risk * np.array(at_stake))
            variances = np.maximum(variances, least)
            groups.append(_Group(direction, list(members), np.array([its @ mean for its, mean, _ in cut]), variances))
    return groups


def _steadied(variances: Floats, effective: Floats, events: Floats) -> Floats:
    """Return the variances, each drawn towards that of all the sources for its size, unless it has many `events`.

    A variance grows with the events, and so does the contrast. Weights by its own would shrink the mean towards zero.
    """
    typical = np.average(variances * effective, weights=effective) / effective
    events = events * np.maximum(variances / np.maximum(typical, 1e-300), 1)
    return (events * variances + _AS_TYPICAL * typical) / (events + _AS_TYPICAL)


def _direction(covariance: Floats, places: np.ndarray, patients: float) -> Floats:
    """Return the outcome's contrast, or else the regression of the score on those intermediates that pay for it."""
    direction = np.zeros(len(covariance))
    if places[0] == 1:
        direction[1] = 1
        return direction
    at = np.ix_([0, *places], [0, *places])
    zeros = np.zeros(1 + len(places))
    ours, noiseless = Summary(patients, zeros, {0: covariance[at]}), Summary(patients, zeros, {})
    direction[places] = calibrate(ours, [noiseless], np.ones(len(places), bool)).beta
    return direction
