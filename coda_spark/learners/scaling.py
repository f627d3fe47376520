"""Covariates on the scales that the automatic learner works with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from coda_spark.arrays import Floats


class Standardised(NamedTuple):
    full: Floats
    trimmed: Floats  # tails pulled in, so that a product cannot explode on an outlier


class _NormalScores(NamedTuple):
    column: int
    knots: Floats
    scores: Floats

    @staticmethod
    def of(x: Floats, column: int) -> _NormalScores:
        scores = np.linspace(-3, 3, 41)
        knots, tie = np.unique(np.quantile(x[:, column], ndtr(scores), method="nearest"), return_inverse=True)
        return _NormalScores(column, knots, np.bincount(tie, scores) / np.bincount(tie))


def _is_skewed(values: Floats) -> bool:
    centred = (values - values.mean()) / (np.ptp(values) or 1)
    return bool(abs(np.mean(centred * centred * centred)) > centred.std() ** 3 and len(np.unique(values)) > 10)


def _widened(x: Floats, skewed: Sequence[_NormalScores]) -> Floats:
    if not skewed:
        return np.asfortranarray(x)
    return np.vstack([x.T, *(np.interp(x[:, scores.column], scores.knots, scores.scores) for scores in skewed)]).T


@dataclass(frozen=True)
class Scaler:
    """Standardises each covariate, and adds the normal scores of each skewed one: a lab often acts on its log scale."""

    skewed: tuple[_NormalScores, ...]
    bounds: Floats  # the least value, the 0.5% and 99.5% quantiles, and the greatest
    centre: Floats
    spread: Floats

    @staticmethod
    def of(x: Floats) -> Scaler:
        skewed = tuple(_NormalScores.of(x, column) for column in range(x.shape[1]) if _is_skewed(x[:, column]))
        x = _widened(x, skewed)
        bounds = np.quantile(x, [0, 0.005, 0.995, 1], axis=0, method="nearest")
        flat = bounds[1] == bounds[2]  # a rare flag is all tail
        bounds[1, flat] = bounds[0, flat]
        bounds[2, flat] = bounds[3, flat]
        trimmed = np.clip(x, bounds[1], bounds[2]) - bounds[1]
        spread = trimmed.std(axis=0)
        return Scaler(skewed, bounds, bounds[1] + trimmed.mean(axis=0), np.where(spread > 0, spread, 1.0))

    def __call__(self, x: Floats) -> Standardised:
        least, low, high, greatest = (self.bounds - self.centre) / self.spread
        scaled = _widened(x, self.skewed) - self.centre
        scaled /= self.spread
        trimmed = np.empty_like(scaled)
        for place, column in enumerate(scaled.T):  # clipping to scalars is several times as fast as to arrays
            column.clip(least[place], greatest[place], out=column).clip(low[place], high[place], out=trimmed[:, place])
        return Standardised(scaled, trimmed)
