"""For each gain: the hidden confounding, and the unseen shift at a source, that would overturn it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.rows import Rows
from coda_spark.estimation.calibration import Calibration
from coda_spark.estimation.confounding import bias_scale, common_share
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import first_where, half_width
from coda_spark.estimation.valuation import Valuation
from coda_spark.rules.exceptions import after_exceptions
from coda_spark.schemas.estimates import GainSensitivity, Scale, Sensitivity, Strength, Tipping, Value
from coda_spark.schemas.settings import Settings

_ROWS = 4000
_TRIED = 12  # covariates
_NAMED = 3
_MOST = 0.99  # of a share


def sensitivity_of(
    valuation: Valuation, strongest: Sequence[Strength], inference: Inference, settings: Settings
) -> Sensitivity:
    gains, terms = inference.gains(valuation), valuation.leaves.confounding.summary()
    by_rival = []
    for place, gain in enumerate([*gains.one_arm.values(), gains.given_care]):
        scale = None
        if not settings.learners.knows_propensity:
            size, se, correlation = bias_scale(terms, place)
            scale = Scale(size, se, settings.sign * correlation + 0.0)
        shift = _by_shift(gain, valuation.differences[place], settings)
        by_rival.append(GainSensitivity(gain, _by_confounding(gain, scale) if scale else None, shift, scale))
    return Sensitivity(dict(zip(gains.one_arm, by_rival[:-1], strict=True)), by_rival[-1], list(strongest))


def _by_confounding(gain: Value, scale: Scale) -> Tipping:
    if not scale.estimate:
        return Tipping(0.0, 0.0)

    def holds_zero(factor: float) -> bool:
        bounds = scale.bounds(gain, factor)
        return bounds.low <= 0 <= bounds.high

    erasing = abs(gain.estimate) / scale.estimate
    return Tipping(common_share(erasing), common_share(first_where(holds_zero, 0, erasing)))


def _by_shift(gain: Value, fit: Calibration, settings: Settings) -> dict[str, Tipping]:
    """Return, for each intermediate alone, the shift at every source that would overturn the gain."""
    if not fit.per_shift.any():
        return {}
    size = abs(gain.estimate)
    doubting = first_where(lambda bias: half_width(gain.se, bias, settings.alpha) >= size, 0, size)
    per_unit = zip(settings.intermediates, fit.per_shift.tolist(), strict=False)
    return {name: Tipping(size / bias, doubting / bias) for name, bias in per_unit if bias > 0}


def strongest_covariates(primary: Dataset, scorer: Scorer, eligibility: Eligibility) -> list[Strength]:
    """Return the few measured covariates that confound most, with the share that each explains of both models.

    They are a yardstick for a hidden confounder. Leaving one out would cost a model its variance given the others and
    the arm. That is half the mean squared change in the prediction when a row takes the value of its nearest neighbour
    in those others, so nothing is refitted.
    """
    encoding, rows = primary.encoding, primary.training.thinned()[:_ROWS]
    own = _predicted(scorer, rows)
    noise = np.mean((rows.y - scorer.nuisances.outcome_centre - own[0]) ** 2)
    by_kind = zip(rows.x.T, encoding.is_text, strict=True)
    ranks = np.array([_ranks(column, own[0] if is_text else None) for column, is_text in by_kind])
    promise = np.prod([0.01 + np.abs(ranks @ _ranks(each)) for each in (own[0], rows.arm)], axis=0)
    tried = np.argsort(-promise.round(9), kind="stable")[:_TRIED].tolist()
    strengths = []
    for place in tried:
        others = np.vstack([np.eye(len(encoding.arms))[rows.arm].T, *(ranks[at] for at in tried if at != place)]).T
        expected = others @ np.linalg.lstsq(others, ranks[place], rcond=1e-9)[0]
        order = np.lexsort([expected.round(9), rows.arm])
        x = rows.x.copy(order="F")
        x[order, place] = rows.x[np.roll(order, 1), place]
        if (permitted := eligibility.permitted(x)) is not None:  # no patient could be like that, and get that arm
            barred = after_exceptions(rows.arm, permitted) != rows.arm
            x[barred] = rows.x[barred]
        of_outcome, of_weight = np.mean((_predicted(scorer, replace(rows, x=x)) - own) ** 2, axis=1) / 2
        outcome = _share(of_outcome, noise)
        treatment = _share(of_weight, np.mean(own[1] ** 2) - of_weight)
        both = common_share((outcome * treatment / (1 - treatment)) ** 0.5)
        strengths.append(Strength(encoding.covariates[place], outcome, treatment, both))
    return sorted(strengths, key=lambda each: (-round(each.both, 9), -round(each.outcome, 9)))[:_NAMED]


def _predicted(scorer: Scorer, rows: Rows) -> Floats:
    """Return mu and the inverse-propensity weight in each row's own arm, as 2 x rows."""
    ours, given = scorer.predictions(rows), (np.arange(len(rows)), rows.arm)
    return np.array([ours.outcome[given], 1 / ours.clipped_propensity[given]])


def _ranks(column: np.ndarray, order_by: Floats | None = None) -> Floats:
    """Return the ranks, centred and of length 1. The levels of a category rank by their mean of `order_by`."""
    _, code, counts = np.unique(np.nan_to_num(column, nan=-np.inf), return_inverse=True, return_counts=True)
    if order_by is not None:
        return _ranks((np.bincount(code, order_by) / counts).astype(np.float32)[code])
    ranks = (counts.cumsum() - counts / 2)[code] - len(code) / 2
    return ranks / (np.linalg.norm(ranks) or 1)


def _share(part: float, whole: float) -> float:
    return float(part / whole) if part < _MOST * whole else _MOST * bool(part)
