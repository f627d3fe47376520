"""The test for no variation in one contrast: score tests of several families, joined by Simes's rule.

No rows are set aside, so the result hardly moves with the seed. The rule needs no resampling, reaches any small
p-value, and loses little where neighbouring tests agree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.policy.heterogeneity.cells import Cells, Levels
from coda_spark.policy.heterogeneity.contrast import CellSums, Contrast
from coda_spark.policy.heterogeneity.p_values import Tests, p_of, p_of_all
from coda_spark.policy.heterogeneity.products import Factors, Product, best_products, p_of_slopes

_ALONE, _PROGNOSIS, _SLOPES, _PRODUCTS = 0.5, 0.08, 0.12, 0.3  # each family's share of the level
_IN_PRODUCTS = 0.2  # of one covariate's level
_SHARPENED = 5  # covariates, and directions of each


class Evidence(NamedTuple):
    """That the effect varies with one covariate."""

    p: float
    by_gaps: bool  # it is strongest for whether the value is missing
    partners: tuple[int, ...] = ()  # it is strongest in a product with these covariates


class _Alone(NamedTuple):
    """The tests of one covariate. The first are those of `directions`."""

    directions: Floats
    tests: Tests

    @staticmethod
    def of(cells: Cells, sums: CellSums) -> "_Alone":
        functions, prior = cells.directions
        standardised = sums.standardised(functions)
        z, varies = standardised @ sums.score, standardised.any(axis=1)
        tests = Tests(p_of(z[varies]), prior[varies] / (prior[varies].sum() or 1))
        if isinstance(cells, Levels) and varies.sum() > 2:
            together = p_of_all(z[varies], sums.correlations(standardised[varies]))
            tests = Tests.join([tests, Tests.alike(together)]).times(0.5)
        return _Alone(functions[varies], tests)

    def evidence(self) -> Evidence:
        p = self.tests.p[: len(self.directions)]
        by_gaps = len(p) and not self.directions[-1, :-1].any() and p[-1] <= 1.01 * p.min()
        return Evidence(self.tests.simes(), bool(by_gaps))


def tested(
    contrast: Contrast,
    cells: Sequence[Cells],
    sums: Sequence[CellSums],
    cell: Sequence[Ints],
    lines: Factors,
    *,
    sums_have_more_rows: bool,
) -> tuple[float, list[Evidence]]:
    """Return the p-value, and the evidence for each of `cells`. The last is the prognosis if `lines` has none of it."""
    covariates = int(lines.owner[-1]) + 1
    alone = list(map(_Alone.of, cells, sums))
    if not sums_have_more_rows:
        _sharpen(alone, contrast, cell)
    found = [each.evidence() for each in alone]
    families = [each.tests.times(_ALONE / covariates) for each in alone[:covariates]]
    families += [each.tests.times(_PROGNOSIS) for each in alone[covariates:]]
    level = _ALONE + _PROGNOSIS * (len(cells) - covariates)
    if covariates > 1:
        ranked = np.argsort([each.p for each in found[:covariates]], kind="stable").tolist()
        lines = lines.among(contrast.at)
        products = best_products(contrast, lines, cells[:covariates], cell, ranked)
        families.append(Tests.alike(p_of_slopes(contrast, lines)).times(_SLOPES))
        families += [each.tests.times(_PRODUCTS) for each in products]
        level += _SLOPES + _PRODUCTS
        found[:covariates] = [_in_products(place, found[place], products, covariates) for place in range(covariates)]
    return Tests.join(families).times(1 / level).simes(), found


def _sharpen(alone: Sequence[_Alone], contrast: Contrast, cell: Sequence[Ints]) -> None:
    """Put t-tests in place of the best score tests of the best covariates."""
    odds = [(each.tests.p / each.tests.prior)[: len(each.directions)] for each in alone]
    best = np.argsort([each.min(initial=np.inf) for each in odds], kind="stable")[:_SHARPENED]
    if chosen := [(at, place) for at in best for place in np.argsort(odds[at], kind="stable")[:_SHARPENED]]:
        values = [alone[at].directions[place].astype(np.float32).take(cell[at][contrast.at]) for at, place in chosen]
        for (at, place), p in zip(chosen, contrast.p_values(np.array(values)), strict=True):
            alone[at].tests.p[place] = p


def _in_products(covariate: int, alone: Evidence, products: Sequence[Product], covariates: int) -> Evidence:
    """Return the covariate's evidence, alone or in its best product, by Bonferroni's rule."""
    best = alone._replace(p=min(1, alone.p / (1 - _IN_PRODUCTS)))
    for _, members, needs in products:
        if covariate in members:
            p = needs[members.index(covariate)] * len(members) / (_IN_PRODUCTS * covariates)
            if p < best.p:
                best = Evidence(float(p), False, tuple(each for each in members if each != covariate))
    return best
