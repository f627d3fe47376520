"""An effect as data: a sum of terms, each a product of piecewise linear functions of single features.

`Shapes` has the curves that each feature offers as factors of a term: steps, lines and bends.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, ndtri

from coda_spark.arrays import Floats, Ints

_CUTS = np.array([0.05, 0.15, 0.27, 0.385, 0.5, 0.615, 0.73, 0.85, 0.95])  # quantiles
_TAILS, _TAILS_FROM = (0.015, 0.985), 1500  # more cuts, from so many rows
_BENDS = np.array([0.25, 0.5, 0.75])
_GRID = np.linspace(0.005, 0.995, 23)
_FINE_GRID = np.linspace(0.005, 0.995, 200)
_MOST_SETS = 6
_MOST_FLAGS = 6
_SAMPLED = 2000  # rows, which are enough to place the knots
_RISE = np.array([0.0, 1.0])
_STEP_SD = 0.5  # lines are scaled to that of a step at the median, so that one prior serves both


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of one feature that is linear between its knots, and constant beyond them."""

    feature: int
    knots: Floats
    values: Floats
    missing: float = 0.0

    def __call__(self, features: Floats) -> Floats:
        column = features[:, self.feature]
        if len(self.knots) == 2 and self.knots[0] < self.knots[1]:  # most are such, and `interp` is slow
            values = column.clip(*self.knots) - self.knots[0]
            values /= self.knots[1] - self.knots[0]
            if self.values[0] != 0 or self.values[1] != 1:
                values *= self.values[1] - self.values[0]
                values += self.values[0]
        else:
            values = np.interp(column, self.knots, self.values)
        values[np.isnan(column)] = self.missing
        return values

    def complement(self) -> Curve:
        return Curve(self.feature, self.knots, 1 - self.values, 1 - self.missing)


class Term(NamedTuple):
    by_arm: Floats
    curves: tuple[Curve, ...]


class LazyTerms:
    """Terms that are listed only if they are read. Most fits need just an effect's values, and listing is slower."""

    def __init__(self, listing: Callable[[], Iterable[Term]]) -> None:
        self._listed = cache(lambda: list(listing()))

    def __iter__(self) -> Iterator[Term]:
        return iter(self._listed())


def effect_of(terms: Sequence[Term], features: Floats, arms: int) -> Floats:
    """Returns the sum of the terms, as rows x arms."""
    features = np.asfortranarray(features)
    values = {curve: curve(features) for curve in {curve for term in terms for curve in term.curves}}
    effect = np.zeros((arms, len(features)))
    for term in terms:
        product = reduce(np.multiply, [values[curve] for curve in term.curves] or [np.ones(len(features))])
        for of_arm, size in zip(effect, term.by_arm, strict=True):
            of_arm += size * product
    return effect.T


@dataclass(frozen=True)
class Shapes:
    """The curves of one feature."""

    steps: list[Curve]  # each is 0 or 1
    log_shares: list[float]  # of the feature's prior, for each step
    line: Curve | None = None  # the one that enters products
    bends: tuple[Curve, ...] = ()

    @staticmethod
    def of_number(feature: int, column: Floats) -> Shapes:
        column = column[:_SAMPLED]
        values = np.sort(column[~np.isnan(column)])
        steps: list[Curve] = []
        sides = []  # the share of rows on one side of each step
        cuts = _quantiles(values, [*_CUTS, *_TAILS] if len(values) >= _TAILS_FROM else _CUTS)
        below, above = np.searchsorted(values, cuts), np.searchsorted(values, cuts, "right")
        for at in sorted(set(np.where(above < len(values), above, below).tolist()) - {0}):  # the top is cut from below
            steps.append(Curve(feature, values[at - 1 : at + 1], _RISE))
            sides.append(at / len(values))
        if 0 < len(values) < len(column):
            steps.append(Curve(feature, np.zeros(1), np.zeros(1), 1.0))
            sides.append(len(values) / len(column))
        # A step that sets few patients apart can seldom be found, and matters little, so it gets less of the prior.
        balance = (np.array(sides) * (1 - np.array(sides))) ** 2
        shares = np.log(balance / balance.sum()).tolist()

        knots, tie = np.unique(_quantiles(values, _GRID), return_inverse=True)
        if len(knots) < 2:
            return Shapes(steps, shares)
        sample = _quantiles(values, _FINE_GRID)

        def scaled(at: Floats, heights: Floats) -> Curve:
            seen = np.interp(sample, at, heights)
            mean = seen.sum() / len(seen)
            seen -= mean
            return Curve(feature, at, (heights - mean) * (_STEP_SD / np.sqrt(seen @ seen / len(seen))))

        straight = scaled(knots[[0, -1]], _RISE)
        if len(knots) < 3:
            return Shapes(steps, shares, straight)
        inner = [knot for knot in dict.fromkeys(_quantiles(values, _BENDS)) if knots[0] < knot < knots[-1]]
        bends = [scaled(np.array(ends), _RISE) for knot in inner for ends in ((knots[0], knot), (knot, knots[-1]))]
        if abs(np.mean((np.interp(sample, straight.knots, straight.values) / _STEP_SD) ** 3)) < 0.7:
            return Shapes(steps, shares, straight, tuple(bends))
        # A skewed laboratory value more often acts through its normal scores, which are much like its logarithm.
        normal = scaled(knots, np.bincount(tie, ndtri(_GRID)) / np.bincount(tie))
        return Shapes(steps, shares, normal, (straight, *bends))

    @staticmethod
    def of_category(feature: int, cross: Floats, square: Floats) -> Shapes:
        """Returns steps for the largest levels alone, and for sets of like ones, from the `level_sums`.

        A set was picked from all of its size, so its share of the prior is divided among them.
        """
        held = np.flatnonzero(square > 0)
        if len(held) < 2:
            return Shapes([], [])
        largest = held[np.argsort(-square[held], kind="stable")[: _MOST_FLAGS if len(held) > 2 else 1]]
        by_effect = held[np.argsort(cross[held] / (square[held] + square[held].mean()), kind="stable")]
        sizes = np.unique(np.linspace(2, len(held) - 2, _MOST_SETS).round().astype(int))
        sets = [*largest[:, None], *(by_effect[:size] for size in sizes if len(held) > 3)]
        shares = [betaln(len(each) + 0.5, len(held) - len(each) + 0.5) for each in sets]
        return Shapes([by_level(feature, np.isin(np.arange(len(square)), each).astype(float)) for each in sets], shares)


def by_level(feature: int, values: Floats) -> Curve:
    """Returns the curve with a value for each code, and last for missing. A code beyond the others gets 0."""
    return Curve(feature, np.arange(float(len(values))), np.append(values[:-1], 0), float(values[-1]))


def level_codes(column: Floats) -> Ints:
    return np.nan_to_num(column, nan=-1).astype(np.int64)


def _quantiles(ascending: Floats, shares: ArrayLike) -> Floats:
    return ascending[(np.asarray(shares, float) * len(ascending)).astype(int)] if len(ascending) else ascending
