"""The primary's average effect, drawn towards the sources' as far as its own rows allow.

It is what confounding at a source corrupts most. So it is shared apart from who responds, and under a prior with long
tails: a difference that the primary can see lets it go. A source that is wrong about who responds has no say in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel
from coda_spark.policy.effects.bayes_factors import as_it_is, bayes_factors, log_sum_exp
from coda_spark.policy.effects.residualised import Residualised

# How far the primary's average effect may be from the sources', in standard deviations of the noise, and the odds of
# each against its being unrelated.
_GAPS, _ODDS = np.array([0.02, 0.15]), np.array([0.7, 0.3])
_UNRELATED = 0.4


class SharedAverage(NamedTuple):
    shift: Floats  # of each arm's effect
    weights: Floats  # of each model: the share of the way to its average that the primary's went


def share_average(
    data: Residualised, noise: float, models: Sequence[AuxiliaryEffectModel], effects: Sequence[Floats]
) -> SharedAverage:
    """Returns the posterior mean's move from the primary's own average. `effects` are the models' on its rows."""
    data = data.centred()
    covariance = noise * np.linalg.pinv(data.exposure.T @ data.exposure, 1e-9, hermitian=True)
    log_odds, shifts, weights = [0.0], [np.zeros(len(covariance))], [np.zeros(len(models))]
    for place, (model, effect) in enumerate(zip(models, effects, strict=True)):
        assert model.precision is not None
        both = np.eye(len(covariance))[data.given & (model.arms == np.arange(len(covariance)))]
        if len(both) < 2:
            continue
        contrasts = np.linalg.svd(both - both.mean(axis=0))[2][: len(both) - 1]
        predicted = data.explained(effect)
        gap = contrasts @ covariance @ ((predicted - data.response) @ data.exposure) / noise
        own = contrasts @ covariance @ contrasts.T
        known = own + contrasts @ np.linalg.pinv(model.precision, 1e-9, hermitian=True) @ contrasts.T
        *near, far = (known + noise * size**2 / 2 * np.eye(len(gap)) for size in (*_GAPS, _UNRELATED))
        prior = (
            np.log(model.share) + _log_likeness(data, data.less_constants(predicted), noise) - _log_density(gap, far)
        )
        for odds, variance in zip(_ODDS, near, strict=True):
            log_odds.append(prior + np.log(odds) + _log_density(gap, variance))
            shifts.append(covariance @ contrasts.T @ np.linalg.solve(variance, gap))
            weights.append(np.eye(len(models))[place] * np.trace(np.linalg.solve(variance, own)) / len(gap))
    posterior = np.exp(np.array(log_odds) - log_sum_exp(np.array(log_odds)))
    return SharedAverage(posterior @ shifts, posterior @ weights)


def _log_density(gap: Floats, variance: Floats) -> float:
    return -float(gap @ np.linalg.solve(variance, gap) + np.linalg.slogdet(variance)[1]) / 2


def _log_likeness(data: Residualised, varying: Floats, noise: float) -> float:
    """Returns the log of twice the chance that the effect varies as a model has it, where the prior chance is half."""
    step, size = float(np.linalg.norm(data.exposure)) / 8**0.5, float(np.linalg.norm(varying))
    if size <= 1e-8 * step * noise**0.5:
        return 0.0
    cross = np.array([varying @ data.response])
    alike = as_it_is(cross, np.array([size**2]), noise)[0][0]
    by_a_multiple = bayes_factors(cross * step / size, np.array([step**2]), noise)[0][0]
    return float(np.log(2) + alike - np.logaddexp(alike, np.logaddexp(by_a_multiple, 0) - np.log(2)))
