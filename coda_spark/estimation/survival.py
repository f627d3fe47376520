"""Each arm's survival curve, as the mean of a doubly robust score at each time.

    s(a, t) = g + 1[A = a] (Y*(t) - g) / pi_P(a, X)

Y*(t) stands in for 1[T > t] (outcomes/censoring.py), and g is a working model of its mean, given mu(X, a).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from coda_spark.arrays import Floats, take_rows
from coda_spark.data.rows import Rows
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.moments import GroupedMoments
from coda_spark.estimation.outcomes.curves import CurveModel
from coda_spark.estimation.outcomes.outcome import OutcomeScale
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.valuation import Valuation
from coda_spark.schemas.averages import Survival
from coda_spark.schemas.estimates import Value

_CHANCES = OutcomeScale((0.0, 1.0), 0.5, two_values=(0.0, 1.0))


def curve_sums(model: CurveModel, rows: Rows, predicted: Floats, scored: ScoredRows) -> list[GroupedMoments]:
    """Return the moments of each arm's scores at every time, as the exceptions permit. `predicted` is mu."""
    assert rows.curve is not None
    assert scored.weights is not None
    weights = scored.weights.T * (rows.arm == np.arange(predicted.shape[1])[:, None])

    def scores(arm: int, at: slice | np.ndarray = slice(None)) -> Floats:
        modelled = model(take_rows(predicted, at), arm)
        return modelled + weights[arm, at, None] * (take_rows(rows.curve, at) - modelled)  # type: ignore[arg-type]

    sums = []
    for arm in range(len(weights)):
        values, instead = scores(arm), scored.permit(arm)
        for other in np.unique(instead[instead != arm]).tolist():
            values[instead == other] = scores(other, np.flatnonzero(instead == other))
        stranded = np.zeros(len(rows), bool) if scored.stranded is None else scored.stranded
        sums.append(GroupedMoments.of(values, scored.units, stranded.astype(np.int64), scored.weight))
    return sums


def survival(
    sums: Sequence[GroupedMoments], by_arm: Sequence[Valuation], inference: Inference, fewest: int
) -> Survival:
    """Return the curves of the arms that have the `fewest` patients. `by_arm` has each arm's value."""
    times, curves = np.array(inference.scale.times), {}
    for arm, moments, valuation in zip(inference.arms, sums, by_arm, strict=True):
        if valuation.leaves.followed[0] >= fewest:
            curves[arm] = _curve(moments, valuation.without_controls(), inference, times / times[-1])
    return Survival(times.tolist(), curves)


def _curve(moments: GroupedMoments, valuation: Valuation, inference: Inference, progress: Floats) -> list[Value]:
    summary, scale, value = moments.summary(0), inference.scale, valuation.value
    shares, errors = summary.mean.copy(), np.sqrt(np.diag(summary.covariance).clip(0) / summary.count)
    if scale.two_values:  # the curve ends at the very figure that the result quotes
        quoted = value.estimate + inference.centre
        shares[-1], errors[-1] = quoted if scale.event_is_zero else 1 - quoted, value.se
    patients, bias = inference.patients_behind(valuation), value.bias / scale.bounds[1]
    points = []
    for share, se, passed in zip(shares.clip(0, 1).tolist(), errors.tolist(), progress.tolist(), strict=True):
        then = replace(inference, scale=_CHANCES, seen_share=1 - passed * (1 - inference.seen_share))
        points.append(astuple(then.mean(share, se, patients, bias)))
    # Sorting a curve and its limits brings each no farther from a falling truth (Chernozhukov and others, 2009).
    estimate, _, low, high = -np.sort(-np.clip(points, 0, 1), axis=0).T
    return [Value(*each) for each in np.column_stack([estimate, errors, low, high]).tolist()]
