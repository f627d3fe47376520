"""An effect as data: a sum of terms, each a product of piecewise linear functions of single features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight between its knots, and flat beyond them."""

    feature: int
    knots: Floats
    values: Floats
    missing: float = 0.0

    def __call__(self, features: Floats) -> Floats:
        column = features[:, self.feature]
        return np.where(np.isnan(column), self.missing, np.interp(column, self.knots, self.values))

    def complement(self) -> Curve:
        return Curve(self.feature, self.knots, 1 - self.values, 1 - self.missing)


class Term(NamedTuple):
    by_arm: Floats
    curves: tuple[Curve, ...]


def effect_of(terms: Sequence[Term], features: Floats, arms: int) -> Floats:
    """Rows x arms."""
    features = np.asfortranarray(features)
    values = {curve: curve(features) for curve in {curve for term in terms for curve in term.curves}}
    effect = np.zeros((arms, len(features)))
    for term in terms:
        product = term.by_arm[:, None]
        for curve in term.curves:
            product = product * values[curve]
        effect += product
    return effect.T
