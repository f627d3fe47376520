"""Fits each patient's effect on the driver's rows: on all covariates, whatever the rule may test or was searched on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import fewest_shown
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.outcomes.outcome import OutcomeScale
from coda_spark.policy.effect_rows import EffectRows
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel, SiteEffectModels
from coda_spark.policy.effects.borrowing import prior_odds
from coda_spark.policy.effects.curves import Term
from coda_spark.policy.effects.patients.fitting import EARLY_ROWS, OutcomeFacts, fit_surface
from coda_spark.policy.effects.patients.scores import SourceEffect
from coda_spark.policy.effects.patients.surface import Surface
from coda_spark.policy.effects.regression import noise_about_constants
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.effects.shared_average import LentEffect, share_average
from coda_spark.policy.learning import LearnedRule
from coda_spark.policy.rule_features import Features, Reading, seen_in_training
from coda_spark.rules.features import Feature

_MOST_LEVELS = 150  # of a category that have effects of their own, over all contrasts
_MOST_MOVE = 1.0  # of the average effect towards the sources', in its standard errors


class FittedEffects(NamedTuple):
    surface: Surface
    features: Sequence[Feature]  # that it reads: one for each covariate


def fit_patient_effects(
    rule: LearnedRule,
    datasets: Sequence[Dataset],
    scorer: Scorer,
    scale: OutcomeScale,
    of_sites: SiteEffectModels,
) -> FittedEffects | None:
    """Returns the posterior of the effects on the outcome's own scale, or None if some arm has no outcome.

    The sources' effects are candidates, which cannot bias it. Their control variates are not used: those would carry
    the error of a source's model into the effects, where no residual shows it, and the intervals would not cover.
    The average effect does move towards that of the sources' outcomes, and the intervals widen by as much.
    """
    learner, primary = rule.learner, datasets[0]
    settings, rows, covariates = learner.settings, primary.training, primary.encoding.layout.covariates
    fewest = fewest_shown(settings.mask_below)
    features = Features(tuple(_readings(primary, fewest)))
    ours, centre = scorer.predictions(rows), scorer.nuisances.outcome_centre
    x = features.of_rows(rows.x, covariates)
    data = Residualised.of(x, rows.arm, rows.y - centre, ours.outcome, ours.own_propensity, rows.unit, rows.weight)
    if not data.given.all():
        return None

    sources, shift = [], None
    if len(datasets) > 1 or of_sites.of_all or of_sites.stand_ins:
        shown = rule.effects or EffectRows.of(learner, datasets, scorer, (), of_sites, {}, with_controls=False)
        sources = [each for model in shown.models for each in _source_effects(model, learner.candidates, primary)]
        data = replace(data, covariates=rows.x).less(settings.sign * shown.prognosis)
        shift = settings.sign * _shift_of_average(shown) if shown.outcome_models else None

    ends, is_timed = scale.two_values or scale.like_two_values, rows.event is not None
    bounds = scale.bounds if is_timed else scale.two_values  # any others are patients' values
    outcome = OutcomeFacts(
        expected=centre + ours.outcome.mean(axis=1),
        ends=ends,
        limit=bounds[1] - bounds[0] if bounds else None,
        has_outliers=not ends and rows.seen is None and not is_timed,
    )
    unordered = (each for each in enumerate(features.named) if each[1].kind == "text" and not each[1].ordered)
    categories = {place: len(feature.levels) for place, feature in unordered}
    surface = fit_surface(data, categories, outcome, sources, fewest=fewest, alpha=settings.alpha, seed=settings.seed)
    return FittedEffects(surface if shift is None else surface.shifted(shift), features.named)


def _shift_of_average(rows: EffectRows) -> Floats:
    data = rows.sharpened.centred()
    lent = [LentEffect.of(model, model.predict_parts(data), data) for model in rows.outcome_models]
    return share_average(data, noise_about_constants(data), lent, _MOST_MOVE).shift


def _readings(primary: Dataset, fewest: int) -> Iterator[Reading]:
    """Yields one for each covariate. Text names only the levels that `fewest` of the early rows' patients have."""
    encoding, early = primary.encoding, primary.training[:EARLY_ROWS]
    counted = _one_row_each(early)
    for inner, column in zip(encoding.layout.covariates, counted.T, strict=True):
        name, kind = encoding.layout.names[inner], encoding.layout.kinds[inner]
        if kind != "text":
            yield Reading(Feature(name, kind), inner, True, None)
            continue
        encoded, order = encoding.levels[inner], encoding.orders.get(inner)
        counts = np.bincount(column[~np.isnan(column)].astype(np.int64), minlength=len(encoded)).tolist()
        common = {level: count for level, count in zip(encoded, counts, strict=True) if count >= fewest}
        commonest = sorted(common, key=lambda level: (-common[level], level))
        most = _MOST_LEVELS // (len(encoding.arms) if len(encoding.arms) > 2 else 1)
        levels = tuple(level for level in order if level in common) if order else tuple(sorted(commonest[:most]))
        feature = Feature(name, "text", levels, bool(order), seen_in_training(primary, inner, (), fewest))
        yield Reading(feature, inner, True, None, feature.places(encoded))


def _one_row_each(rows: Rows) -> Floats:
    return rows.x[one_row_each(rows.unit)]


def _source_effects(model: AuxiliaryEffectModel, searched: Features, primary: Dataset) -> Iterator[SourceEffect]:
    """Yields the model's whole effect, and its parts. A site's is of all covariates, and another's of `searched`."""
    covariates = primary.encoding.layout.covariates
    read = model.recode or partial(searched.of_rows, covariates=covariates)
    places = range(len(covariates)) if model.recode else [covariates.index(each.inner) for each in searched.readings]
    parts = [[Term(term.by_arm[model.arms], term.curves) for term in part] for part in model.parts]
    whole = [term for part in parts for term in part]
    for terms, odds in zip([whole, *parts], prior_odds(len(parts), model.share) if parts else (), strict=False):
        yield SourceEffect(terms, odds, read, places)
