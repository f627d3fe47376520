"""The confounding that is left where a category's levels are too small for their effects to be learned."""

from dataclasses import replace

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.rows import Rows
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.nuisance.learners.design_matrix import Design
from coda_spark.nuisance.learners.level_effects import variance_ratio
from coda_spark.schemas.settings import Settings

_BEYOND_CHANCE = 3  # standard errors


def small_level_biases(primary: Dataset, scorer: Scorer, settings: Settings) -> dict[str, float]:
    """Return the bias that each category may leave in a gain, if an arm's exceeds its standard error."""
    learners = settings.learners
    if not isinstance(learners.outcome, str) or not isinstance(learners.propensity, str):
        return {}  # known propensities leave no confounding, and a user's estimator may do anything with a level
    rows, names, is_text = primary.training, primary.encoding.covariates, primary.encoding.is_text
    if rows.site is not None:
        names, is_text = [*names, primary.encoding.layout.names["s"]], [*is_text, True]
    biases = {}
    for place in Design.of(_adjusters(rows), is_text, rows.unit, pools_rare=True).pooled:
        bias, se = _bias_by_arm(primary, scorer, place, settings.folds)
        if (bias > se).any():
            biases[names[place]] = float(np.sort(bias)[-2:].sum())  # a gain sets two arms side by side
    return biases


def _adjusters(rows: Rows) -> Floats:
    return rows.x if rows.site is None else np.column_stack([rows.x, rows.site])


def small_level_warning(covariate: str, bias: float) -> str:
    return (
        f"primary: {covariate!r} bears on both treatment and outcome, and many of its categories have too few patients "
        f"to be adjusted for. The intervals are widened by the bias that may be left, about {bias:.2g}. Add a "
        "covariate that groups them, such as a diagnosis's chapter or a hospital's type."
    )


def _bias_by_arm(primary: Dataset, scorer: Scorer, place: int, folds: int) -> tuple[Floats, Floats]:
    """Return each arm's bias, and the standard error of its mean.

    The bias is that with no adjustment, times the shares of both effects that shrinkage leaves.
    """
    rows = primary.training[np.unique(primary.training.unit, return_index=True)[1]]  # one for each patient
    rows, encoding = rows[~np.isnan(_adjusters(rows)[:, place])], primary.encoding
    level = _adjusters(rows)[:, place].astype(np.int64)
    if place < rows.x.shape[1]:
        as_new_level = replace(rows, x=rows.x.copy())
        as_new_level.x[:, place] = len(encoding.levels[encoding.layout.covariates[place]])
    else:
        as_new_level = replace(rows, site=np.full(len(rows), float(len(encoding.sites))))
    unadjusted = scorer.predictions(as_new_level)
    residual = rows.y - scorer.nuisances.outcome_centre - unadjusted.outcome[np.arange(len(rows)), rows.arm]
    weights = unadjusted.given / unadjusted.clipped_propensity

    peers = (np.bincount(level)[level] - 1) * (1 - 1 / folds if folds > 1 else 1)  # others who train a row's model

    def unlearned(values: Floats) -> Floats:
        return 1 / (1 + peers * variance_ratio(level, np.arange(len(rows)), values, np.ones(len(rows))))

    bias = np.zeros(weights.shape[1])
    for arm, weight in enumerate(weights.T):
        excess = weight - weight.mean()
        if confounding := _covariance_of_levels(level, excess, residual - residual.mean()):
            bias[arm] = abs(confounding) * np.mean(unlearned(excess) * unlearned(residual - residual.mean()))
    return bias, np.sqrt(np.mean((weights * residual[:, None]) ** 2, axis=0) / primary.patients)


def _covariance_of_levels(level: Ints, first: Floats, second: Floats) -> float:
    """Return the covariance of one patient's `first` with another's `second` in their level, if significant."""
    sizes = np.bincount(level)
    shared = sizes > 1
    pairs = np.bincount(level, first) * np.bincount(level, second) - np.bincount(level, first * second)
    # A level counts once, whatever its size, so that a few large ones do not hide the small.
    means = pairs[shared] / (sizes * (sizes - 1))[shared]
    if abs(means.sum()) <= _BEYOND_CHANCE * np.linalg.norm(means):
        return 0.0
    return float(means.mean())
