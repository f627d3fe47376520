"""The terms of a linear rule: products of factors, each read from one column."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.cells import label_text
from coda_spark.rules.features import Feature
from coda_spark.rules.sql import Tested
from coda_spark.rules.text import shown
from coda_spark.schemas.glossary import Glossary

_TAILS = (0.05, 0.01, 0.002)  # left out of the bulk at each end; fewer where the rest would all be alike
_FAR = 10  # widths of the bulk
_GAP = 4  # times as far from the bulk's middle as the next value
_MANY_VALUES = 20


@dataclass(frozen=True)
class Factor:
    """A number less its centre; 1 for true or for a level; or 1 for a missing value. Anything else is 0."""

    feature: int
    centre: float = 0.0
    missing: bool = False

    def values(self, named: Sequence[Feature], features: Floats) -> Floats:
        column = features[:, self.feature]
        if self.missing:
            return np.isnan(column).astype(float)
        if named[self.feature].kind == "text":
            return (column == 0).astype(float)
        return np.where(np.isnan(column), 0, column - self.centre)

    def sql(self, named: Sequence[Feature], cells: Sequence[Tested]) -> str:
        feature, cell = named[self.feature], cells[self.feature]
        if self.missing:
            return cell.indicator(cell.is_missing())
        if feature.kind == "text":
            return cell.indicator(cell.is_among(feature.levels))
        if feature.kind == "boolean":
            return cell.indicator(cell.is_true())
        return cell.centred(self.centre)

    def text(self, named: Sequence[Feature], glossary: Glossary) -> str:
        feature = named[self.feature]
        column, name = feature.column, shown(glossary.name(feature.column))
        if self.missing:
            return f"[{name} is missing]"
        if feature.kind == "text":
            return f"[{name} is {glossary.value(column, feature.levels[0])!r}]"
        is_named = feature.kind == "number" or glossary[column].values
        if is_named and (indicated := glossary.indicated(column, self.centre)):
            return f"[{name} is {indicated!r}]"
        if feature.kind == "boolean":
            return f"[{name} is true]"
        measure, sign = shown(glossary.measure(column)), "-" if self.centre > 0 else "+"
        return f"({measure} {sign} {label_text(abs(self.centre))})" if self.centre else measure


Term = tuple[Factor, ...]  # the intercept has no factor


def term_values(term: Term, named: Sequence[Feature], features: Floats, coefficient: float = 1.0) -> Floats:
    """Return each row's product of the coefficient and the factors, in the SQL's order, so that both round alike."""
    values = np.full(len(features), coefficient)
    for factor in term:
        values *= factor.values(named, features)
    return values


def choose_terms(basis: str, named: Sequence[Feature], features: Floats) -> tuple[Term, ...]:
    """Return the intercept, then the terms of a basis for the features that vary in these rows."""
    factors, squares = [], []
    gaps: dict[str, Term] = {}
    for place, (feature, column) in enumerate(zip(named, features.T, strict=True)):
        present = column[~np.isnan(column)]
        if 0 < len(present) < len(column):
            gaps.setdefault(feature.column, (Factor(place, missing=True),))
        usual = present[~far_out(present, present)]
        distinct = len(np.unique(usual))
        if distinct == 2:
            factors.append(Factor(place, float(usual.min())))
        elif distinct > 2:
            factors.append(Factor(place, _round_centre(usual)))
            if basis == "quadratic":
                squares.append((factors[-1], factors[-1]))
    pairs = combinations(factors if basis != "linear" else (), 2)
    products = [pair for pair in pairs if named[pair[0].feature].column != named[pair[1].feature].column]
    return ((), *((factor,) for factor in factors), *products, *squares, *gaps.values())


def _round_centre(values: Floats) -> float:
    """Return a round number near the mean. It keeps the intercept readable, and stands in for a missing value."""
    digits = -int(np.floor(np.log10(values.std())))
    return round(float(values.mean()), digits) + 0.0


def far_out(values: Floats, reference: Floats) -> Bools:
    """Return which values lie so far beyond the bulk of `reference` that they would swamp any mean or variance.

    They must also stand apart from the rest, as the tail of a skewed lab does not.
    """
    present = np.sort(reference[~np.isnan(reference)])
    distinct = np.unique(present)
    far = _beyond_bulk(values, present)
    # One code for unknown may fill more rows than a tail holds.
    return far | _beyond_bulk(values, distinct) if len(distinct) > _MANY_VALUES else far


def _beyond_bulk(values: Floats, ascending: Floats) -> Bools:
    for share in _TAILS if len(ascending) else ():
        beyond = min(math.ceil(share * len(ascending)), (len(ascending) - 1) // 2)
        low, high = ascending[beyond], ascending[-1 - beyond]
        if high > low:
            widths = np.abs(values - (low + high) / 2) / (high - low)
            outer = np.append(0.5, np.unique(widths[widths > 0.5]))  # from the bulk's edge
            apart = outer[1:][(outer[1:] > _FAR) & (outer[1:] > _GAP * outer[:-1])]
            return widths >= apart.min(initial=np.inf)
    return np.zeros(len(values), bool)
