"""The ways in which the sources' models help to fit the effect on the outcome.

A source's own effect on the outcome is a candidate for how the primary's varies: as it is, by a multiple, or in part.
The average effect is shared apart from that (shared_average.py).

Their effects on the intermediates are further candidates for it. And, as CODA's calibration for effects, they make the
primary's intermediates control variates for its outcome: a source's model separates an intermediate's effect from its
noise, which the outcome shares. Each side is in its own standard deviations and the sign is free, so a source that
records the intermediate on another scale serves too.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from coda_spark.arrays import Floats
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel
from coda_spark.policy.effects.candidates import ExternalEffect
from coda_spark.policy.effects.regression import Effect, clearly_varies, fit_effect
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.effects.shared_average import share_average

_EXTERNAL_ODDS = 1.0  # the prior odds that any source's effect is in the outcome's
_AS_IT_IS = 1.0  # the further odds that the sources' effect on the outcome varies just as the primary's does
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
    outcome_shares: dict[str, OutcomeShares]  # by source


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
    effect = fit_effect(outcome, categories, [external for _, external in offered], first_odds, like)
    taken = np.zeros(len(offered))
    for part in effect.parts:
        taken += part.external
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
    if not (places := [place for place, model in enumerate(models) if model.is_of_outcome]):
        return InformedEffect(effect, weights, {})

    of_outcome = [models[place] for place in places]
    wholes = [sum(parts[place], np.tile(models[place].constant, (len(outcome), 1))) for place in places]
    shift, by_model = share_average(outcome, effect.noise, of_outcome, wholes)
    effect = replace(effect, constant=effect.constant + shift, values=effect.values + shift)
    names = list(dict.fromkeys(name for model in of_outcome for name in model.units))
    shares = np.array([[model.units.get(name, 0) for model in of_outcome] for name in names])
    by_source = map(OutcomeShares, (shares @ by_model).tolist(), (shares @ multiples[places]).tolist())
    return InformedEffect(effect, weights, dict(zip(names, by_source, strict=True)))


def _external_effects(parts: Sequence[Floats], model: AuxiliaryEffectModel) -> list[ExternalEffect]:
    """Returns a model's whole effect and each of its parts as candidates, with its share of the prior among them."""
    if not parts:
        return []
    whole, *rest = map(ExternalEffect, [np.sum(parts, axis=0), *parts], prior_odds(len(parts), model.share))
    return [whole._replace(odds_as_it_is=_AS_IT_IS * model.share * model.is_of_outcome), *rest]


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
