"""The families of candidates that a part of the effect is chosen from."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.effects.families import Family, Levels, Slopes, level_sums
from coda_spark.effects.products import Basis, Products
from coda_spark.effects.responses import Responses
from coda_spark.effects.shapes import Shapes, level_codes

PAIRED = 12  # features whose curves are candidates at one time


class Candidates:
    """They depend on the features and the exposure alone, so fits of several responses can share them."""

    def __init__(self, responses: Responses, categories: Collection[int]) -> None:
        self._features = features = np.asfortranarray(responses.features)
        self._contrasts = [(contrast, responses.exposure @ contrast) for contrast in responses.contrasts()]
        self.places = _distinct(features)
        self._codes = {place: level_codes(features[:, place]) for place in self.places if place in categories}
        numbers = [place for place in self.places if place not in categories]
        self._numbers = {place: Shapes.of_number(place, features[:, place]) for place in numbers}
        self._lines = [shapes.line for shapes in self._numbers.values() if shapes.line]
        self._line_values = np.array([line(features) for line in self._lines]).reshape(-1, len(features))
        self._fixed: list[Family] = []

    def families(self, residual: Floats) -> list[Family]:
        """The residual picks each category's sets of levels and, of many features, those that are paired."""
        if self._fixed:
            return self._fixed
        families: list[Family] = []
        basis = None
        for contrast, exposure in self._contrasts:
            shapes = self._numbers | {
                place: Shapes.of_category(place, *level_sums(codes, exposure, residual))
                for place, codes in self._codes.items()
            }
            if basis is None or self._codes or len(shapes) > PAIRED:
                promising = [shapes[place] for place in self._promising(shapes, exposure, residual)]
                basis = Basis(self._features, promising, max(len(self.places), 1))
            families.append(Products.of(basis, contrast, exposure, frozenset(self._numbers)))
            if len(self._lines) > 2:
                families.append(Slopes.of(self._lines, self._line_values, contrast, exposure))
            for place, codes in self._codes.items():
                if len(shapes[place].steps) > 3:
                    families.append(Levels(place, codes, contrast, exposure, len(self._codes)))
        if not self._codes and len(self.places) <= PAIRED:
            self._fixed = families
        return families

    def _promising(self, shapes: Mapping[int, Shapes], exposure: Floats, residual: Floats) -> list[int]:
        """By each feature's best step or best product of lines: a chi-squared, less what choosing it would give."""
        if len(shapes) <= PAIRED:
            return sorted(shapes)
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
            squares = (lines**2 * weights) @ (lines**2).T
            gains = ((lines * scores) @ lines.T) ** 2 / np.where(squares > 0, squares, np.inf)
            at = [line.feature for line in self._lines]
            strength[at] = np.maximum(strength[at], gains.max(axis=1) - 2 * np.log(len(lines)))
        return sorted(sorted(self.places, key=lambda place: -strength[place])[:PAIRED])


def _distinct(features: Floats) -> list[int]:
    """The places of those that vary and repeat no earlier one. The others must not take a share of the prior."""
    first: dict[bytes, int] = {}
    for place, column in enumerate(features.T):
        if (column != column[0]).any() and not np.isnan(column).all():
            first.setdefault(column.tobytes(), place)
    return list(first.values())
