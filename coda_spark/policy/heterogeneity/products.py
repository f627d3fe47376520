"""Tests of variation with several covariates at once: all their slopes, and products of two or three of them.

Products are ranked by a rough z-score, and only the best are tested. Each has its prior weight among all that could
have been chosen, so the choice costs no validity.
"""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats, Ints, chunks
from coda_spark.policy.heterogeneity.cells import Cells
from coda_spark.policy.heterogeneity.contrast import Contrast
from coda_spark.policy.heterogeneity.p_values import Tests, p_of_all

_SHORTLIST = 8  # covariates
_TESTED = 8  # products of each kind
_LINES, _PAIRS, _TRIPLES = 0.35, 0.5, 0.15  # the prior of each kind


class Factors(NamedTuple):
    """Functions of one covariate each, at some rows."""

    values: np.ndarray  # functions x rows, in single precision
    owner: Ints  # each one's covariate
    prior: Floats  # within its covariate

    def among(self, at: Ints | slice) -> "Factors":
        return self._replace(values=self.values[:, at])


class Product(NamedTuple):
    """The best product of one kind."""

    tests: Tests  # of it and its runners-up, with their prior among all products
    covariates: tuple[int, ...]
    needs: Floats  # for each covariate, the p-value of what it adds to the others, over the product's prior


def lines_of(cells: Sequence[Cells], cell: Sequence[Ints]) -> Factors:
    tables = {at: (each.lines, np.full(len(each.lines), 1 / len(each.lines))) for at, each in enumerate(cells)}
    return _at_rows(tables, cell)


def _at_rows(tables: dict[int, tuple[Floats, Floats]], cell: Sequence[Ints] | dict[int, Ints]) -> Factors:
    owner = np.repeat(list(tables), [len(prior) for _, prior in tables.values()])
    values = np.vstack([table.astype(np.float32).take(cell[at], axis=1) for at, (table, _) in tables.items()])
    return Factors(values, owner, np.concatenate([prior for _, prior in tables.values()]))


def p_of_slopes(contrast: Contrast, lines: Factors) -> float:
    """Return the p-value for a small slope in every covariate."""
    terms = contrast.standardised_terms(lines.values)
    return p_of_all(terms.sum(axis=1, dtype=float), (terms @ terms.T).astype(float))


def best_products(
    contrast: Contrast, lines: Factors, cells: Sequence[Cells], cell: Sequence[Ints], ranked: Sequence[int]
) -> list[Product]:
    """Return the tests of the likeliest products. `ranked` has the covariates by their own evidence."""
    pairs, triples = comb(len(cells), 2), comb(len(cells), 3)
    best = _best_pairs(contrast, lines)
    products = [_tested(contrast, lines, best, _LINES / pairs)]
    shortlist = list(dict.fromkeys([*products[0].covariates, *ranked]))[:_SHORTLIST]
    factors = _at_rows({at: cells[at].factors for at in shortlist}, {at: cell[at][contrast.at] for at in shortlist})
    best = _best_pairs(contrast, factors)
    products.append(_tested(contrast, factors, best, _PAIRS / pairs))
    if triples:
        gains = _gains(contrast, factors.values[best].prod(axis=1), factors.values)
        gains += 2 * np.log(np.outer(factors.prior[best].prod(axis=1), factors.prior))
        gains[(factors.owner[best][:, :, None] == factors.owner).any(axis=1)] = -np.inf
        pair, third = _highest(gains).T
        best = np.unique(np.sort(np.column_stack([best[pair], third])), axis=0)
        products.append(_tested(contrast, factors, best, _TRIPLES / triples))
    return products


def _best_pairs(contrast: Contrast, factors: Factors) -> Ints:
    gains = _gains(contrast, factors.values, factors.values) + 2 * np.log(np.outer(factors.prior, factors.prior))
    return _highest(np.where(factors.owner[:, None] < factors.owner, gains, -np.inf))


def _gains(contrast: Contrast, left: Floats, right: Floats) -> Floats:
    """Return about the squared z-score of each product, as left x right."""
    score = (contrast.score / (contrast.score.std() or 1)).astype(np.float32)
    noise = (1 + score**2) / 2  # between the two variances of a test
    cross, squares = np.zeros((2, len(left), len(right)))
    for chunk in chunks(len(score)):
        cross += (left[:, chunk] * score[chunk]) @ right[:, chunk].T
        squares += (left[:, chunk] ** 2 * noise[chunk]) @ (right[:, chunk] ** 2).T
    return cross**2 / (squares + 1e-9)


def _highest(gains: Floats) -> Ints:
    """Return the row and column of each of the highest gains, the best first."""
    flat = gains.ravel()
    count = min(_TESTED, int(np.isfinite(flat).sum()))
    best = np.argpartition(-flat, count - 1)[:count]
    return np.column_stack(np.unravel_index(best[np.argsort(-flat[best], kind="stable")], gains.shape))


def _tested(contrast: Contrast, factors: Factors, chosen: Ints, prior: float) -> Product:
    """`chosen` is products x factors."""
    products = factors.values[chosen].prod(axis=1)
    tests = Tests(contrast.p_values(products), prior * factors.prior[chosen].prod(axis=1))
    best = np.argmin(tests.p / tests.prior)
    # A corner shows an effect of either covariate alone, so each is also tested beyond the rest of the product.
    members, whole = chosen[best], products[best]
    rest = np.array([factors.values[members[members != each]].prod(axis=0) for each in members])
    shares = (whole * rest) @ contrast.information / (rest**2 @ contrast.information + 1e-20)
    needs = np.maximum(contrast.p_values(whole - rest * shares[:, None].astype(np.float32)), tests.p[best])
    return Product(tests, tuple(factors.owner[members].tolist()), needs / tests.prior[best])
