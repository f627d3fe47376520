"""A patient's whole survival curve, which is completed alongside the outcome: the times, and a working model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.rows import Rows

_MOST_TIMES = 20
_MOST_KNOTS = 5
_ROWS_FOR_A_KNOT = 50
_TAIL = 0.02  # of the rows, beyond each outer knot


def round_times(horizon: float) -> Floats:
    """Return up to 20 times, in round steps from above 0 to the horizon. None of them comes from the data."""
    power = math.floor(math.log10(horizon / _MOST_TIMES))
    step = next(each for each in (1, 2, 5, 10) if horizon <= _MOST_TIMES * float(f"{each}e{power}"))
    steps = (float(f"{step * count}e{power}") for count in range(1, _MOST_TIMES))
    return np.array([*(time for time in steps if time < horizon), horizon])


@dataclass(frozen=True)
class CurveModel:
    """Each arm's mean of `Rows.curve`, as a broken line in the outcome that another model predicts.

    That needs no further learner. It is right wherever one index sets the whole curve, as under proportional hazards.
    """

    knots: list[Floats]  # for each arm
    heights: list[Floats]  # for each arm: knots x times

    @staticmethod
    def of(rows: Rows, predicted: Floats) -> CurveModel:
        """Return the model of the rows that have a curve. `predicted` is their outcome, as rows x arms."""
        assert rows.curve is not None
        model = CurveModel([], [])
        for arm, index in enumerate(predicted.T):
            at = np.flatnonzero((rows.arm == arm) & ~np.isnan(rows.curve[:, 0]))
            count = np.clip(len(at) // _ROWS_FOR_A_KNOT, 1, _MOST_KNOTS)
            knots = np.unique(np.quantile(index, np.linspace(_TAIL, 1 - _TAIL, count)).astype(np.float32)).astype(float)
            hats, jumps = _hats(index[at], knots), np.diff(np.eye(len(knots)), axis=0)
            weighted = hats.T * rows.mass[at]
            # The penalty gives a knot with no rows of this arm the height of its neighbours.
            heights = np.linalg.lstsq(weighted @ hats + jumps.T @ jumps / 10, weighted @ rows.curve[at], rcond=None)[0]
            model.knots.append(knots)
            model.heights.append(heights.clip(0, 1))
        return model

    def __call__(self, predicted: Floats, arm: int) -> Floats:
        """Return the curves under one arm, as rows x times. `predicted` is rows x arms."""
        return (self.heights[arm].T @ _hats(predicted[:, arm], self.knots[arm]).T).T


def _hats(index: Floats, knots: Floats) -> Floats:
    return np.array([np.interp(index, knots, peak) for peak in np.eye(len(knots))]).T
