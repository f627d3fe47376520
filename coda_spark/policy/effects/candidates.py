"""The families of candidates that a part of the effect is chosen from.

The main ones are in products.py. Here are the others: many small effects at once, and effects learned elsewhere.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from coda_spark.arrays import Floats, Ints, chunks
from coda_spark.policy.effects.basis import Basis
from coda_spark.policy.effects.bayes_factors import (
    Part,
    PartialResidual,
    Proposal,
    as_it_is,
    bayes_factors,
    joint_bayes_factor,
    log_sum_exp,
)
from coda_spark.policy.effects.curves import Curve, Shapes, Term, by_level, level_codes
from coda_spark.policy.effects.products import Products
from coda_spark.policy.effects.residualised import Residualised

PAIRED = 12  # features whose curves are candidates at one time

_DENSE_ODDS = 0.1
_LEVEL_ODDS = 0.1


class Candidates:
    """The candidates of one design. They depend on the features and the exposure alone, so responses can share them."""

    def __init__(self, data: Residualised, categories: Collection[int]) -> None:
        self._features = features = np.asfortranarray(data.features)
        self._contrasts = [(contrast, data.exposure @ contrast) for contrast in data.contrasts()]
        self.places = _distinct(features)
        self._codes = {place: level_codes(features[:, place]) for place in self.places if place in categories}
        numbers = [place for place in self.places if place not in categories]
        self._numbers = {place: Shapes.of_number(place, features[:, place]) for place in numbers}
        self._lines = [shapes.line for shapes in self._numbers.values() if shapes.line]
        self._line_values = np.empty((len(self._lines), len(features)))
        for values, line in zip(self._line_values, self._lines, strict=True):
            values[:] = line(features)
        dense = self._contrasts if len(self._lines) > 2 else []
        self._slopes = [Slopes(self._lines, self._line_values, *each) for each in dense]
        self._pair_squares: dict[int, Floats] = {}  # by contrast
        self._fixed: list[Family] = []

    def families(self, residual: Floats) -> list[Family]:
        """Returns the families. The residual picks each category's sets of levels, and which features are paired."""
        if self._fixed:
            return self._fixed
        families: list[Family] = []
        basis = None
        for at, (contrast, exposure) in enumerate(self._contrasts):
            shapes = self._numbers | {
                place: Shapes.of_category(place, *level_sums(codes, exposure, residual))
                for place, codes in self._codes.items()
            }
            if basis is None or self._codes or len(shapes) > PAIRED:
                promising = [shapes[place] for place in self._promising(shapes, at, residual)]
                basis = Basis(self._features, promising, max(len(self.places), 1))
            families.append(Products(basis, contrast, exposure, frozenset(self._numbers)))
            families += self._slopes[at : at + 1]
            for place, codes in self._codes.items():
                if len(shapes[place].steps) > 3:
                    families.append(Levels(place, codes, contrast, exposure, len(self._codes)))
        if not self._codes and len(self.places) <= PAIRED:
            self._fixed = families
        return families

    def _promising(self, shapes: Mapping[int, Shapes], contrast: int, residual: Floats) -> list[int]:
        """Returns the features to pair, by the chi-squared of their best step or product of lines, less a penalty."""
        if len(shapes) <= PAIRED:
            return sorted(shapes)
        exposure = self._contrasts[contrast][1]
        weights, scores = exposure**2, exposure * residual / (residual.std() or 1)
        strength = np.full(self._features.shape[1], -np.inf)
        for place, each in shapes.items():
            if each.steps:
                steps = np.array([step(self._features) for step in each.steps])
                inside = steps @ weights
                squares = inside - inside**2 / weights.sum()
                gains = (steps @ scores) ** 2 / np.where(squares > 2 * weights.mean(), squares, np.inf)
                strength[place] = (gains + 2 * np.array(each.log_shares)).max() + 2  # neighbouring cuts are alike
        if len(lines := self._line_values):
            if contrast not in self._pair_squares:
                self._pair_squares[contrast] = _pair_sums(lines, weights, 2)
            squares = self._pair_squares[contrast]
            gains = _pair_sums(lines, scores, 1) ** 2 / np.where(squares > 0, squares, np.inf)
            at = [line.feature for line in self._lines]
            strength[at] = np.maximum(strength[at], gains.max(axis=1) - 2 * np.log(len(lines)))
        return sorted(sorted(self.places, key=lambda place: -strength[place])[:PAIRED])


def _pair_sums(lines: Floats, weights: Floats, power: int) -> Floats:
    """Returns the sum of weights * (f * g)**power for each pair of lines. Single precision will do for a ranking."""
    sums = np.zeros((len(lines), len(lines)))
    for chunk in chunks(len(weights)):
        values = lines[:, chunk].astype(np.float32) ** power
        values *= np.sqrt(np.abs(weights[chunk])).astype(np.float32)
        for sign in (1, -1):  # a matrix times its own transpose takes half the work
            side = values[:, sign * weights[chunk] > 0]
            sums += sign * (side @ side.T)
    return sums


def _distinct(features: Floats) -> list[int]:
    """Returns the features that vary and repeat no earlier one. The others must not take a share of the prior."""
    first: dict[int, int] = {}
    for place, column in enumerate(features.T):
        if (column != column[0]).any() and not np.isnan(column).all():
            first.setdefault(hash(column.tobytes()), place)
    return list(first.values())


class Family(Protocol):
    def propose(self, rest: PartialResidual) -> Iterator[Proposal]: ...


class Slopes:
    """A small slope in every feature, as in ridge regression."""

    def __init__(self, lines: Sequence[Curve], values: Floats, contrast: Floats, exposure: Floats) -> None:
        """`values` is lines x rows."""
        self.lines, self.values, self.contrast, self.exposure = lines, values, contrast, exposure
        gram, totals = np.zeros((len(lines), len(lines))), values @ exposure**2
        for chunk in chunks(len(exposure)):
            weighted = values[:, chunk] * exposure[chunk]
            gram += weighted @ weighted.T
        spectrum, self.rotation = np.linalg.eigh(gram - np.outer(totals, totals) / (exposure @ exposure))
        self.spectrum = np.maximum(spectrum, 0)

    def propose(self, rest: PartialResidual) -> Iterator[Proposal]:
        cross = self.values @ (self.exposure * rest.residual) @ self.rotation
        log_factor, means = joint_bayes_factor(cross, self.spectrum, rest.noise, 1 / len(self.lines))
        slopes = self.rotation @ means

        def mean() -> Part:
            terms = [Term(slope * self.contrast, (line,)) for slope, line in zip(slopes, self.lines, strict=True)]
            return Part(np.outer(slopes @ self.values, self.contrast), terms)

        yield Proposal(log_factor + np.log(_DENSE_ODDS), mean)


@dataclass(frozen=True)
class Levels:
    """A random effect for each level of a category."""

    feature: int
    codes: Ints
    contrast: Floats
    exposure: Floats
    competitors: int  # the categories that share the prior

    def propose(self, rest: PartialResidual) -> Iterator[Proposal]:
        cross, squares = level_sums(self.codes, self.exposure, rest.residual)
        log_factor, means = joint_bayes_factor(cross, squares, rest.noise, 1 / 4)

        def mean() -> Part:
            term = Term(self.contrast, (by_level(self.feature, means),))
            return Part(np.outer(means[self.codes], self.contrast), [term])

        yield Proposal(log_factor + np.log(_LEVEL_ODDS / self.competitors), mean)


def level_sums(codes: Ints, exposure: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Returns the cross product and the square for each code, and last for -1, which stands for missing."""
    shifted = codes + 1
    return np.roll(np.bincount(shifted, exposure * residual), -1), np.roll(np.bincount(shifted, exposure**2), -1)


class ExternalEffect(NamedTuple):
    """An effect that was fitted elsewhere, of which some multiple, of either sign, may be in this one."""

    values: Floats  # rows x arms
    odds: float  # prior
    odds_as_it_is: float = 0.0  # and those of a multiple near 1, if it is in the same units


class ExternalEffects:
    def __init__(self, effects: Sequence[ExternalEffect], data: Residualised, constants: Floats, unit: float) -> None:
        """Scales the effects, given the `unit` of the responses.

        `constants` has orthonormal columns, which span what constant effects explain.
        """
        self.effects, self.unit = effects, unit
        self.contrasts = len(data.contrasts())  # an external effect spans them all, and so has the odds of each
        regressors = np.array([data.explained(external.values) for external in effects])
        sizes = np.linalg.norm(regressors, axis=1)
        regressors -= regressors @ constants @ constants.T
        varying = np.linalg.norm(regressors, axis=1)
        like_a_step = np.linalg.norm(data.exposure) / np.sqrt(8)
        self.scales = like_a_step / np.where(varying > 1e-8 * sizes, varying, np.inf)
        self.regressors = regressors * self.scales[:, None]  # effects x rows, each like a step at the median

    def propose(self, rest: PartialResidual) -> Iterator[Proposal]:
        usable = np.flatnonzero(self.scales)
        if not len(usable):
            return
        regressors = self.regressors[usable]
        cross, squares, scales = regressors @ rest.residual, (regressors**2).sum(axis=1), self.scales[usable]
        log_factors, means = bayes_factors(cross, squares, rest.noise)
        with np.errstate(divide="ignore"):  # some are offered only as they are
            log_odds = log_factors + np.log([self.effects[at].odds * self.contrasts for at in usable.tolist()])
        odds = np.array([self.effects[at].odds_as_it_is * self.contrasts for at in usable.tolist()])
        alike = np.flatnonzero(odds)
        whole = 1 / (scales[alike] * self.unit)  # the coefficient of the effect as it is
        log_factors, multiples = as_it_is(cross[alike] * whole, squares[alike] * whole**2, rest.noise)
        log_odds, means = np.append(log_odds, log_factors + np.log(odds[alike])), np.append(means, multiples * whole)
        total, places = float(log_sum_exp(log_odds)), np.append(usable, usable[alike])
        weights = np.zeros(len(self.effects))
        np.add.at(weights, places, np.exp(log_odds - total) * means * self.scales[places])
        # An outcome's effect may be large and wrong, so it enters only as far as it is likely to be there at all.
        weights[usable[alike]] *= expit(total - np.log(self.contrasts))

        def mean() -> Part:
            return Part(np.tensordot(weights, [external.values for external in self.effects], 1), (), weights)

        yield Proposal(total, mean)
