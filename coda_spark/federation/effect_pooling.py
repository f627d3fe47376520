"""The lead's average of the sites' effect models, in the form that the search takes from any source."""

from collections.abc import Mapping, Sequence

import numpy as np

from coda_spark.arrays import Bools
from coda_spark.federation.effect_models import EffectReply, SiteEffect, Slope
from coda_spark.federation.study import LevelCoder
from coda_spark.policy.effects.auxiliary_models import (
    AuxiliaryEffectModel,
    SiteEffectModels,
    arm_variants,
    pooling_groups,
)
from coda_spark.policy.effects.bayes_factors import bayes_factors, log_sum_exp
from coda_spark.policy.effects.curves import Curve, Term
from coda_spark.policy.effects.residualised import contrasts_of

_LIKELY = 0.01  # of the posterior, for a slope to be kept


def pool_effects(replies: Mapping[str, EffectReply], coder: LevelCoder) -> SiteEffectModels:
    """Return the pooled models of all patients, and of each half. `replies` is by the site's name."""
    subsets = zip(*([*reply.stages, *reply.halves] for reply in replies.values()), strict=True)
    pooled = [_pooled(dict(zip(replies, by_site, strict=True)), coder) for by_site in subsets]
    return SiteEffectModels(pooled[0], pooled[1:])


def _pooled(sites: Mapping[str, Sequence[SiteEffect]], coder: LevelCoder) -> list[AuxiliaryEffectModel]:
    """Return models of all sites together and of each large one alone. Only sites with the same arms are averaged."""
    intermediates = sorted({effect.intermediate for effects in sites.values() for effect in effects})
    models = []
    for place in intermediates:
        effects = {name: each for name in sorted(sites) for each in sites[name] if each.intermediate == place}
        for names, share in pooling_groups({name: each.rows for name, each in effects.items()}):
            by_arms: dict[bytes, dict[str, SiteEffect]] = {}
            for name in names:
                by_arms.setdefault(effects[name].given.tobytes(), {})[name] = effects[name]
            for alike in by_arms.values():
                models += _averaged(place, alike, share / len(intermediates) / len(by_arms), coder)
    return models


def _averaged(
    place: int, effects: Mapping[str, SiteEffect], share: float, coder: LevelCoder
) -> list[AuxiliaryEffectModel]:
    """Return the average of the sites' models and, of several sites, the slope that they show together."""
    sites = list(effects.values())
    given, weights = sites[0].given, np.array([site.rows for site in sites]) / sum(site.rows for site in sites)
    units = {name: site.unit for name, site in effects.items()}
    models = [(sites[0].terms(), {name: unit for name, unit in units.items() if effects[name].parts})]
    if len(sites) > 1:
        weighted = zip(weights, sites, strict=True)
        terms = [Term(weight * by_arm, of) for weight, site in weighted for part in site.terms() for by_arm, of in part]
        models = [([terms] if terms else [], models[0][1])]
        if slope := pooled_slope([slope for site in sites for slope in site.slopes], given):
            models.append(([slope], units))
    constant = weights @ np.array([site.constant for site in sites])
    rows = max(site.rows for site in sites)  # an average misses whatever no site could see alone
    variants = arm_variants(given)
    return [
        AuxiliaryEffectModel(
            place, tuple(effects), credited, share / len(models) / len(variants), rows, constant, parts, arms, coder
        )
        for parts, credited in models
        for arms in variants
    ]


def pooled_slope(slopes: Sequence[Slope], given: Bools) -> list[Term]:
    """Return the posterior mean of one slope among all that the sites sent, or nothing if the odds are against any."""
    covariates = sorted({slope.covariate for slope in slopes})
    if not covariates:
        return []
    by_covariate = [[slope for slope in slopes if slope.covariate == covariate] for covariate in covariates]
    sums = [np.sum([(slope.cross, slope.square, slope.weight) for slope in each], axis=0) for each in by_covariate]
    cross, square, weight = np.swapaxes(sums, 0, 1)
    unit = 2 * np.sqrt(square / weight)  # in which a line varies as much as a step at the median
    log_factors, means = bayes_factors((cross / unit).ravel(), (square / unit**2).ravel(), 1.0)
    if log_sum_exp(log_factors) < np.log(len(log_factors)):
        return []
    posterior = np.exp(log_factors - log_sum_exp(log_factors)).reshape(unit.shape)
    sizes = posterior * means.reshape(unit.shape) / unit
    terms = []
    for place in np.flatnonzero(posterior.sum(axis=1) > _LIKELY).tolist():
        ends = np.array([slope.ends for slope in by_covariate[place]])
        knots = np.array([ends.min(), ends.max()])
        terms.append(Term(sizes[place] @ contrasts_of(given), (Curve(covariates[place], knots, knots - knots.mean()),)))
    return terms
