"""The bias from models that were trained on a sample: their error stays, while the standard error shrinks."""

from collections.abc import Iterator

import numpy as np

from coda_spark.data.samples import Sample
from coda_spark.inference.doubly_robust import Scorer

_ROWS = 5000


def possible_bias(primary: Sample, scorer: Scorer, folds: int) -> float:
    """A score's bias is the outcome model's error times the propensity's relative error. This is a rough gauge of it.

    Each error is the jackknife's, from how far the folds' models disagree. It cannot see an error that they all share.
    """
    if primary.complete or folds == 1:
        return 0.0
    rows = primary.training[:_ROWS]
    by_fold = [scorer.predictions(rows.in_fold(fold)) for fold in range(folds)]
    outcome, chance = np.array([[predicted.outcome, predicted.clipped_propensity] for predicted in by_fold]).swapaxes(
        0, 1
    )
    products = outcome.std(axis=0, ddof=1) * chance.std(axis=0, ddof=1) / chance.mean(axis=0)
    return float((folds - 1) * products.mean(axis=0).max())


def about_thinning(primary: Sample, bias: float, se: float) -> Iterator[str]:
    if bias > se:
        yield (
            f"The models were trained on {len(primary.training):,} of {primary.rows:,} primary rows. Their error could "
            f"bias the value by more than its standard error ({se:.2g}), so the interval may be too narrow. "
            "Raise row_limit."
        )
