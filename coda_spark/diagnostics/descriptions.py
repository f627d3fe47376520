"""The covariates of each sample, summarised so that no figure is one patient's value."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import fewest_shown
from coda_spark.data.rows import one_row_each

_PERCENTS = (10, 25, 50, 75, 90)
_MOST_LEVELS = 100  # the commonest are listed, and the rest are counted together


def describe_covariates(dataset: Dataset, mask_below: int) -> dict[str, Any]:
    """Return a summary of the dataset's covariates. It reads the training rows, and so costs no pass."""
    # A patient with many rows could otherwise fill a whole tail.
    x = dataset.training.x[one_row_each(dataset.training.unit)] if dataset.clustered else dataset.training.x
    return describe(x, dataset.encoding, mask_below, sampled=not dataset.complete)


def describe(x: Floats, encoding: Encoding, mask_below: int, *, sampled: bool) -> dict[str, Any]:
    """Return a summary of each column of `x`, which has one row for each patient."""
    fewest = fewest_shown(mask_below)
    levels = [encoding.value_labels(inner) for inner in encoding.layout.covariates]
    columns = zip(encoding.covariates, x.T, levels, strict=True)
    return {
        "patients": len(x),
        "sampled": sampled,
        "columns": {name: _column(values, its_levels, fewest) for name, values, its_levels in columns},
    }


def _column(values: Floats, levels: Mapping[float, str] | None, fewest: int) -> dict[str, Any]:
    present = np.sort(values[~np.isnan(values)])
    missing = len(values) - len(present)
    if levels is None:
        return {"missing": missing, "percentiles": _percentiles(present, fewest)}
    codes = np.array(list(levels), float)
    counts = np.searchsorted(present, codes, "right") - np.searchsorted(present, codes, "left")
    # The name of a rare level is itself a patient's value.
    listed = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
    labels = list(levels.values())
    common = {labels[at]: int(counts[at]) for at in listed if counts[at] >= fewest}
    return {"missing": missing, "levels": common, "other": len(present) - sum(common.values())}


def _percentiles(ordered: Floats, fewest: int) -> dict[str, float]:
    """A plain percentile is some patient's exact value. Each of these is the mean of the `fewest` values around one.

    As many again must lie beyond those on each side, so that no extreme value enters a mean.
    """
    means = {}
    for percent in _PERCENTS:
        start = (len(ordered) * percent - 50 * fewest + 50) // 100
        if fewest <= start <= len(ordered) - 2 * fewest:
            means[str(percent)] = float(ordered[start : start + fewest].sum()) / fewest
    if not means:
        return {}
    spread = means.get("75", 0.0) - means.get("25", 0.0) if len(means) > 2 else 0.0
    scale = spread or abs(max(means.values(), key=abs)) / 10 or 1.0
    digits = 1 - math.floor(math.log10(scale))  # two digits of the scale
    return {percent: round(mean, digits) + 0.0 for percent, mean in means.items()}
