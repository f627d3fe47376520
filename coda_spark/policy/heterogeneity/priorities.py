"""Quick models of the effect, each learned from the first blocks of a random order of the patients.

Each is a ridge regression of the residualised outcome on every covariate's line, and on the few steps, bends, levels
and products that its own blocks favour. A term is shrunk the less, the more it stands out. All are fitted at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.policy.heterogeneity.cells import Cells
from coda_spark.policy.heterogeneity.contrast import Contrast

BLOCKS = 5
_SPLITS = 4, 12  # the fewest and the most. Each is gone through forwards and backwards
_SPLIT_ROWS = 40_000  # in all splits together
_COVARIATES, _SHAPES, _PRODUCTS = 4, 3, 2  # that one model picks: its covariates, each one's shapes, and its products
_ALL_LINES = 64  # of more, a model has only those that it picks
_PAIRED_LINES = 200
_SHARED_ROWS = 5000  # from which the terms' correlations come
_LEAST_PRIOR = 0.02  # of a slope, in squared standard errors. So there is a ranking even where nothing stands out


@dataclass(frozen=True)
class Orders:
    """Random orders of the patients' blocks. Each order has a model for each block but its first."""

    block: Ints  # splits x rows

    @staticmethod
    def of(unit: Ints, counted: Bools, rng: np.random.Generator) -> "Orders":
        """The patients with a row that is `counted` are dealt out evenly, and so are the others."""
        patient = np.unique(unit, return_inverse=True)[1]
        blocks = np.empty((np.clip(_SPLIT_ROWS // len(unit), *_SPLITS), patient.max() + 1), np.int64)
        is_counted = np.bincount(patient, counted) > 0
        for block in blocks:
            for these in (is_counted, ~is_counted):
                block[these] = rng.permutation(these.sum()) % BLOCKS
        return Orders(blocks[:, patient])

    @property
    def turns(self) -> Ints:
        """Orders x rows: how many blocks come before the row's."""
        return np.vstack([self.block, BLOCKS - 1 - self.block])

    def training_sums(self, by_block: Callable[[Ints], Floats], at: Ints | slice) -> Floats:
        """Return each model's sums, order by order. `by_block` sums the rows `at`, given their blocks."""
        sums = np.array([by_block(block[at]) for block in self.block])
        before = np.concatenate([sums, sums[:, ::-1]]).cumsum(axis=1)[:, :-1]
        return before.reshape(-1, *before.shape[2:])


def effects_by_model(contrast: Contrast, orders: Orders, cells: Sequence[Cells], cell: Sequence[Ints]) -> Floats:
    """Return models x rows: the effect that each model predicts, for the rows of every arm."""

    def sums(values: Floats, group: Ints | int = 0, groups: int = 1) -> Floats:
        def by_block(block: Ints) -> Floats:
            return np.bincount(block * groups + group, values, BLOCKS * groups).astype(float).reshape(BLOCKS, groups)

        return orders.training_sums(by_block, contrast.at)

    information, error = sums(contrast.information) + 1e-20, np.sqrt(sums(contrast.score**2)) + 1e-20
    weights = contrast.information / contrast.information.sum()
    lines, shapes = [], []
    for each, own in zip(cells, cell, strict=True):
        shares = np.bincount(own[contrast.at], weights, len(each)).astype(float)
        z = sums(contrast.score, own[contrast.at], len(each)) / error
        lines.append(_Terms.of_cells(each.lines, np.ones(len(each.lines)) / 2, own, shares, z, len(cells)))
        shapes.append(_Terms.of_cells(*each.factors, own, shares, z, len(cells)))
    slopes = _Terms.join(lines)
    strength = np.column_stack([each.log_odds.max(axis=1) for each in shapes])
    picked = [
        each.best(_SHAPES, is_picked) for each, is_picked in zip(shapes, _top(strength, _COVARIATES).T, strict=True)
    ]
    if 1 < len(slopes.values) <= _PAIRED_LINES:
        picked.append(_products(contrast, orders, slopes.values, error))
    if len(slopes.values) > _ALL_LINES:
        slopes = slopes.best(_COVARIATES)
        common = np.full((len(error), 1), _LEAST_PRIOR)
    else:
        common = np.maximum(np.minimum(slopes.z**2, 6).mean(axis=1, keepdims=True) - 1, _LEAST_PRIOR)
    terms = _Terms.join([slopes, *picked])
    prior = expit(terms.log_odds) * np.maximum(terms.z**2 - 1, 0)
    prior[:, : len(slopes.values)] += common
    coefficients = _ridge(terms, np.where(np.isfinite(terms.log_odds), prior, 0), contrast) * error / information
    constant = contrast.null.effect + sums(contrast.score) / information
    return constant + coefficients.astype(np.float32) @ terms.values


@dataclass(frozen=True)
class _Terms:
    values: np.ndarray  # terms x rows, standardised, in single precision
    z: Floats  # models x terms
    log_odds: Floats  # models x terms: that the effect has the term. It is -inf for a model that did not pick it

    @staticmethod
    def of_cells(table: Floats, prior: Floats, cell: Ints, shares: Floats, z: Floats, covariates: int) -> "_Terms":
        centred = table - (table @ shares)[:, None]
        spread = np.sqrt(centred**2 @ shares)
        table = centred / np.where(spread > 0.01, spread, np.inf)[:, None]
        z = z @ table.T
        return _Terms(table.astype(np.float32).take(cell, axis=1), z, _log_odds(z, prior / covariates))

    @staticmethod
    def join(parts: Sequence["_Terms"]) -> "_Terms":
        z, log_odds = np.hstack([each.z for each in parts]), np.hstack([each.log_odds for each in parts])
        return _Terms(np.vstack([each.values for each in parts]), z, log_odds)

    def best(self, count: int, is_wanted: Bools | bool = True) -> "_Terms":
        picked = _top(self.log_odds, count) & np.reshape(is_wanted, (-1, 1))
        used = picked.any(axis=0)
        return _Terms(self.values[used], self.z[:, used], np.where(picked, self.log_odds, -np.inf)[:, used])


def _products(contrast: Contrast, orders: Orders, lines: Floats, error: Floats) -> _Terms:
    """Return the products of two lines that each model favours."""
    own, (first, second) = lines[:, contrast.at], np.triu_indices(len(lines), 1)
    weights = (contrast.information / contrast.information.sum()).astype(np.float32)
    means = ((own * weights) @ own.T)[first, second]
    spread = np.sqrt(np.maximum(((own**2 * weights) @ own.T**2)[first, second] - means**2, 0))
    spread[spread < 0.1] = np.inf
    by_row, score = np.ascontiguousarray(own.T), contrast.score.astype(np.float32)

    def by_block(block: Ints) -> Floats:
        parts = ((by_row[at], score[at]) for at in (np.flatnonzero(block == each) for each in range(BLOCKS)))
        return np.array([((x.T * s) @ x)[first, second] - means * s.sum() for x, s in parts])

    z = orders.training_sums(by_block, contrast.at) / error / spread
    picked = _top(z**2, _PRODUCTS)
    used = picked.any(axis=0)
    values = (lines[first[used]] * lines[second[used]] - means[used, None]) / spread[used, None]
    return _Terms(values, z[:, used], np.where(picked, _log_odds(z, 0.5 / len(first)), -np.inf)[:, used])


def _ridge(terms: _Terms, prior: Floats, contrast: Contrast) -> Floats:
    """Return models x terms: the posterior means, in standard errors, given each term's prior variance."""
    every = slice(None, None, 1 + len(contrast.score) // _SHARED_ROWS)
    weighted = terms.values[:, contrast.at][:, every] * np.sqrt(contrast.information[every])
    correlations = weighted @ weighted.T / (contrast.information[every].sum() or 1)
    np.fill_diagonal(correlations, np.maximum(correlations.diagonal(), 1) * 1.01)
    own = np.argsort(prior == 0, axis=1, kind="stable")[:, : np.count_nonzero(prior, axis=1).max()]
    root, z = (np.take_along_axis(each, own, axis=1)[:, :, None] for each in (np.sqrt(prior), terms.z))
    system = root * correlations[own[:, :, None], own[:, None]] * root.swapaxes(1, 2) + np.eye(own.shape[1])
    means = np.zeros(prior.shape)
    np.put_along_axis(means, own, (root * np.linalg.solve(system, root * z))[:, :, 0], axis=1)
    return means


def _log_odds(z: Floats, prior: Floats | float) -> Floats:
    """A true term is taken to be of about three standard errors."""
    return np.log(prior) + 0.45 * z**2 - np.log(10) / 2


def _top(values: Floats, count: int) -> Bools:
    """Return whether each value is among the highest of its row."""
    chosen = np.zeros(values.shape, bool)
    np.put_along_axis(chosen, np.argsort(-values, axis=1, kind="stable")[:, :count], True, axis=1)
    return chosen
