"""How like the primary's a source's effect on the outcome is, and the primary's average effect drawn towards it.

The average is what confounding at a source corrupts most. So it is shared apart from who responds, and under a prior
with long tails: a difference that the primary can see lets it go. A source that is wrong about who responds has no say.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel
from coda_spark.policy.effects.bayes_factors import as_it_is, bayes_factors, log_sum_exp
from coda_spark.policy.effects.regression import noise_about_constants
from coda_spark.policy.effects.residualised import Residualised

# How far the primary's average effect may be from the sources', in standard deviations of the noise, and the odds of
# each against its being unrelated.
_GAPS, _ODDS = np.array([0.02, 0.15]), np.array([0.7, 0.3])
_UNRELATED = 0.4
_DOUBT = 0.3, 0.9  # how much less likely an effect is that the sources lack: if they may be like the primary, and are
_OUTNUMBER = 2.0  # times the primary's patients: from there, the sources would have shown any effect that it can


class LentEffect(NamedTuple):
    """A model of the outcome, on the primary's rows."""

    model: AuxiliaryEffectModel
    predicted: Floats  # the part of each response that it accounts for
    log_likeness: float  # of the chance that the effect varies as it says, which is a half before any evidence

    @staticmethod
    def of(model: AuxiliaryEffectModel, parts: Sequence[Floats], data: Residualised) -> LentEffect:
        data = data.centred()
        predicted = data.explained(sum(parts, np.tile(model.constant, (len(data), 1))))
        varying, noise = data.less_constants(predicted), noise_about_constants(data)
        step, size = float(np.linalg.norm(data.exposure)) / 8**0.5, float(np.linalg.norm(varying))
        if size <= 1e-8 * step * noise**0.5:
            return LentEffect(model, predicted, float(np.log(0.5)))
        cross = np.array([varying @ data.response])
        alike = as_it_is(cross, np.array([size**2]), noise)[0][0]
        by_a_multiple = bayes_factors(cross * step / size, np.array([step**2]), noise)[0][0]
        otherwise = np.logaddexp(by_a_multiple, 0) - np.log(2)
        return LentEffect(model, predicted, float(alike - np.logaddexp(alike, otherwise)))


def doubt_of_others(data: Residualised, lent: Sequence[LentEffect]) -> float:
    """Returns by how much less likely it is that the primary's effect varies in a way that the sources' does not."""

    def share_ruled_out(each: LentEffect) -> float:
        power = min(each.model.rows / (_OUTNUMBER * max(int(data.observed.sum()), 1)), 1) * each.model.has_every_arm
        return power * float(np.interp(np.exp(each.log_likeness), [0, 0.5, 1], [0, *_DOUBT]))

    return 1 / (1 - max(map(share_ruled_out, lent), default=0))


class SharedAverage(NamedTuple):
    shift: Floats  # of each arm's effect
    weights: Floats  # of each model: the share of the way to its average that the primary's went


def share_average(data: Residualised, noise: float, lent: Sequence[LentEffect], limit: float) -> SharedAverage:
    """Returns the move from the primary's own average to the posterior mean, or `limit` standard errors towards it.

    Such a limit bounds the harm that a wrong prior can do (Efron and Morris, 1971).
    """
    data = data.centred()
    information = data.exposure.T @ data.exposure / noise
    covariance = np.linalg.pinv(information, 1e-9, hermitian=True)
    log_odds, shifts, weights = [0.0], [np.zeros(len(covariance))], [np.zeros(len(lent))]
    for place, (model, predicted, log_likeness) in enumerate(lent):
        assert model.precision is not None
        both = np.eye(len(covariance))[data.given & (model.arms == np.arange(len(covariance)))]
        if len(both) < 2:
            continue
        contrasts = np.linalg.svd(both - both.mean(axis=0))[2][: len(both) - 1]
        gap = contrasts @ covariance @ ((predicted - data.response) @ data.exposure) / noise
        own = contrasts @ covariance @ contrasts.T
        known = own + contrasts @ np.linalg.pinv(model.precision, 1e-9, hermitian=True) @ contrasts.T
        *near, far = (known + noise * size**2 / 2 * np.eye(len(gap)) for size in (*_GAPS, _UNRELATED))
        prior = np.log(2 * model.share) + log_likeness - _log_density(gap, far)
        for odds, variance in zip(_ODDS, near, strict=True):
            log_odds.append(prior + np.log(odds) + _log_density(gap, variance))
            shifts.append(covariance @ contrasts.T @ np.linalg.solve(variance, gap))
            weights.append(np.eye(len(lent))[place] * np.trace(np.linalg.solve(variance, own)) / len(gap))
    posterior = np.exp(np.array(log_odds) - log_sum_exp(np.array(log_odds)))
    shift, by_model = posterior @ shifts, posterior @ weights
    allowed = limit / max(float(shift @ information @ shift), limit**2) ** 0.5
    return SharedAverage(allowed * shift, allowed * by_model)


def _log_density(gap: Floats, variance: Floats) -> float:
    return -float(gap @ np.linalg.solve(variance, gap) + np.linalg.slogdet(variance)[1]) / 2
