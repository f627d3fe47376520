"""The ways in which the sources' models help to fit the effect on the outcome.

A source's own effect on the outcome is a candidate for how the primary's varies: as it is, by a multiple, or in part.
The average effect is shared apart from that (shared_average.py).

Their effects on the intermediates are further candidates for it. And, as CODA's calibration for effects, they make the
primary's intermediates control variates for its outcome: a source's model separates an intermediate's effect from its
noise, which the outcome shares. Each side is in its own standard deviations and the sign is free, so a source that
records the intermediate on another scale serves too.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from coda_spark.arrays import Floats
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel
from coda_spark.policy.effects.candidates import ExternalEffect
from coda_spark.policy.effects.curves import Term, effect_of
from coda_spark.policy.effects.regression import Effect, clearly_varies, fit_effect
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.effects.shared_average import LentEffect, doubt_of_others, share_average

_EXTERNAL_ODDS = 1.0  # the prior odds that any source's effect is in the outcome's
_AS_IT_IS, _BY_A_MULTIPLE = 0.7, 0.3  # those that a source's effect on the outcome is in the primary's in each way
# How far the sources may move the average effect, in its standard errors. The choice of an arm turns on it, and the
# primary cannot tell a source that is a little biased from one that is right, so each step helps and harms alike.
_MOST_MOVE = 0.25
_WHOLE = 0.7  # of a model's odds are on its whole effect, and the rest on its parts
_NOTABLE = 0.25  # of the spread of the outcome's effect

MIN_SOURCE_RATIO = 0.5  # at the sources, for each of the primary's: fewer would take off little
_LEVEL = 0.002  # of the test that the primary's effect is the source's
_BETTER = 2.0  # in chi-squared
_CLEAR, _IN_PART = 3.0, 1.5  # t statistics: the one that the source predicts, and the one that the primary has


class OutcomeShares(NamedTuple):
    """How far a source's outcome informed the primary's effect."""

    average: float = 0.0  # its share in the average effect
    variation: float = 0.0  # its share in a model of who responds, times the multiple of that model that was taken


@dataclass(frozen=True)
class InformedEffect:
    effect: Effect
    weights: dict[str, dict[int, float]]  # by source and intermediate, in units of the outcome for each of its own
    shares: dict[str, OutcomeShares]  # by source
    models: Sequence[AuxiliaryEffectModel]  # that were offered
    lent: Sequence[LentEffect] = ()  # those of the outcome

    def terms(self) -> Iterator[tuple[list[Term], Callable[[Floats], Floats] | None]]:
        """Yields the whole effect as lists of terms, each with any `recode` of the covariates that it reads."""
        effect = self.effect
        yield [Term(effect.constant, ()), *(term for part in effect.parts for term in part.terms)], None
        if not np.ndim(taken := sum(part.external for part in effect.parts)):
            return
        models = [model for model in self.models if model.parts]
        ends = np.cumsum([len(prior_odds(len(model.parts), 1)) for model in models])
        for model, own in zip(models, np.split(np.asarray(taken), ends[:-1]), strict=True):
            sizes = (own[1:] + own[0] if len(own) > 1 else own).tolist()  # the first is that of the whole
            pairs = zip(sizes, model.parts, strict=True)
            yield [Term(size * by_arm[model.arms], of) for size, part in pairs for by_arm, of in part], model.recode

    def at(self, rows: Residualised) -> Floats:
        """Returns the effect on other patients, as rows x arms."""
        read = ((terms, recode(rows.covariates) if recode else rows.features) for terms, recode in self.terms())
        return np.sum([effect_of(terms, features, len(self.effect.constant)) for terms, features in read], axis=0)


def fit_with_auxiliary_models(
    outcome: Residualised,
    categories: Collection[int],
    models: Sequence[AuxiliaryEffectModel],
    like: Effect | None = None,
    first_odds: float | None = None,
) -> InformedEffect:
    """Returns the effect, and the weight that it gives to each source whose model is a notable share of it."""
    models = [model for model in models if model.parts or model.is_of_outcome]
    parts = [model.predict_parts(outcome) for model in models]
    offered = [
        (place, external) for place, model in enumerate(models) for external in _external_effects(parts[place], model)
    ]
    lent = [LentEffect.of(model, own, outcome) for model, own in zip(models, parts, strict=True) if model.is_of_outcome]
    externals, doubt = [external for _, external in offered], doubt_of_others(outcome, lent)
    effect = fit_effect(outcome, categories, externals, first_odds, like, doubt)
    taken = np.zeros(len(offered)) + sum(part.external for part in effect.parts)
    weights: dict[str, dict[int, float]] = {}
    multiples = np.zeros(len(models))
    for place, model in enumerate(models):
        if not model.parts:
            continue
        own = [weight * external.values for (at, external), weight in zip(offered, taken, strict=True) if at == place]
        gave, whole = _varying(np.sum(own, axis=0)), _varying(np.sum(parts[place], axis=0))
        if model.is_of_outcome:
            multiples[place] = gave @ whole / (whole @ whole or 1)
        elif np.linalg.norm(gave) > _NOTABLE * np.linalg.norm(_varying(effect.values)):
            for name, unit in model.units.items():
                by_intermediate = weights.setdefault(name, {})
                weight = float(gave @ whole / (whole @ whole)) / unit
                by_intermediate[model.intermediate] = by_intermediate.get(model.intermediate, 0) + weight
    if not lent:
        return InformedEffect(effect, weights, {}, models)

    shift, by_model = share_average(outcome, effect.noise, lent, _MOST_MOVE)
    effect = replace(effect, constant=effect.constant + shift, values=effect.values + shift)
    names = list(dict.fromkeys(name for each in lent for name in each.model.units))
    shares = np.array([[each.model.units.get(name, 0) for each in lent] for name in names])
    multiples = multiples[[model.is_of_outcome for model in models]]
    by_source = map(OutcomeShares, *((shares @ each).round(4).tolist() for each in (by_model, multiples)))
    return InformedEffect(effect, weights, dict(zip(names, by_source, strict=True)), models, lent)


def _external_effects(parts: Sequence[Floats], model: AuxiliaryEffectModel) -> list[ExternalEffect]:
    """Returns a model's whole effect and each of its parts as candidates, with its share of the prior among them."""
    if not parts:
        return []
    offered = list(map(ExternalEffect, [np.sum(parts, axis=0), *parts], prior_odds(len(parts), model.share)))
    if not model.is_of_outcome:
        return offered
    # A part may be all but absent from the primary's patients, and then any multiple of it would be wild.
    whole, *rest = (ExternalEffect(values, 0, _AS_IT_IS * odds) for values, odds, _ in offered)
    return [whole._replace(odds=_BY_A_MULTIPLE * model.share), *rest]


def prior_odds(parts: int, share: float) -> list[float]:
    """Returns the odds that a model's whole effect is in the outcome's, and then those of its parts, if several."""
    odds = _EXTERNAL_ODDS * share
    return [odds] if parts == 1 else [odds * _WHOLE, *[odds * (1 - _WHOLE) / parts] * parts]


def _varying(effect: Floats) -> Floats:
    """Returns the effect centred over both patients and arms, as a vector."""
    between_arms = effect - effect.mean(axis=1, keepdims=True)
    return (between_arms - between_arms.mean(axis=0)).ravel()


def with_control_variates(
    outcome: Residualised,
    intermediates: Mapping[int, Residualised],
    models: Sequence[AuxiliaryEffectModel],
    trusted: Collection[str],
    categories: Collection[int],
) -> tuple[Residualised, set[str]]:
    """Returns the outcome less the noise that it shares with the intermediates, and the sources that were used.

    A `trusted` source need only not be contradicted by the primary. Any other must be confirmed by it.
    """
    noises, shares, used = [], [], set[str]()
    for place, primary in intermediates.items():
        rows = int(primary.observed.sum())
        usable = (
            model
            for model in models
            if model.intermediate == place and model.has_every_arm and model.rows >= MIN_SOURCE_RATIO * rows > 0
        )
        # Sites that keep their rows may offer two models of one effect, and the one that leaves less serves.
        for (names, source_rows), variants in groupby(usable, lambda model: (model.sources, model.rows)):
            share, is_trusted = source_rows / (source_rows + rows), all(name in trusted for name in names)
            residuals = (_residual(primary.standardised(), each, share, is_trusted) for each in variants)
            noise = min(filter(None, residuals), key=lambda each: each.response @ each.response, default=None)
            if noise is not None and not clearly_varies(noise, categories):
                noises.append(noise.response)
                shares.append(share)  # the source's fit has noise of its own
                used.update(names)
                break
    if not noises:
        return outcome, used
    design = np.column_stack([*noises, outcome.exposure])
    beta = np.linalg.lstsq(design, outcome.response, rcond=None)[0][: len(noises)]
    return replace(outcome, response=outcome.response - (beta * shares) @ noises), used


def _residual(primary: Residualised, model: AuxiliaryEffectModel, share: float, trusted: bool) -> Residualised | None:
    """Returns what the source's effect leaves of the primary's responses, or None if the two disagree."""
    effect = sum(model.predict_parts(primary), np.tile(model.constant, (len(primary), 1)))
    predicted = primary.explained(effect)
    predicted *= 1 if trusted or predicted @ primary.response >= 0 else -1
    noise = primary.response - predicted
    variance = max(float(noise @ noise) / int(primary.observed.sum()), 1e-12)
    along, rank = _projection(np.column_stack([primary.exposure, predicted]), noise)
    if chdtrc(rank, share * float(along @ along) / variance) < _LEVEL:
        return None
    varying = predicted - _projection(primary.exposure, predicted)[0]
    return replace(primary, response=noise) if trusted or _confirmed(varying, primary.response, variance) else None


def _confirmed(varying: Floats, response: Floats, variance: float) -> bool:
    """Returns whether the source's effect fits the primary better than none, or is strong and partly there."""
    cross, square = float(varying @ response) / variance, float(varying @ varying) / variance
    return 2 * cross - square > _BETTER or (square > _CLEAR**2 and cross > _IN_PART * square**0.5)


def _projection(columns: Floats, values: Floats) -> tuple[Floats, int]:
    coefficients, _, rank, _ = np.linalg.lstsq(columns, values, rcond=1e-8)
    return columns @ coefficients, int(rank)
