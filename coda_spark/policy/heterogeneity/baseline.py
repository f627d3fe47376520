"""Takes off the outcome what its model has missed, where that could pass for variation in the effect.

The scores' bias is the product of the errors of the outcome's model and the propensity's. A bend that both miss in one
corner may hardly move an average, and yet stand out in a search of all corners. So smooth terms in one or two variables
are chosen by both residuals (Belloni, Chernozhukov and Hansen, 2014), and fitted to the outcome's. They are the same for
every arm, and so take no effect away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coda_spark.arrays import Floats, Ints, chunks
from coda_spark.data.rows import Rows
from coda_spark.estimation.doubly_robust import Scores
from coda_spark.policy.heterogeneity.cells import Cells, Ranges

_VARIABLES = 10  # beside the propensity
_ROUNDS, _TERMS_A_ROUND = 5, 10
_PATIENTS_A_TERM = 20
_WORTH = 6  # the two squared z-scores of a term, once some term stands out from all


def with_closer_baseline(
    rows: Rows, y: Floats, scores: Scores, scale: float, cells: Sequence[Cells], cell: Sequence[Ints]
) -> Scores:
    """Return the scores with a correction to mu. `y` is centred as mu is, and `scale` is its standard deviation."""
    given, root = rows.arm[:, None] == np.arange(scores.fitted.shape[1]), np.sqrt(rows.mass)
    exposure = ((given - scores.propensity).T * root)[1:]
    response = (y - (scores.propensity * scores.fitted).sum(axis=1)) / scale * root
    factors, owner = _factors(rows, given, scores.propensity, cells, cell)
    allowed, weighted = owner[:, None] < owner, factors * root.astype(np.float32)
    sizes = _products(weighted**2, factors**2)
    allowed &= sizes > 0.01 * len(rows)
    patients, price = rows.patients(np.ones(len(rows), bool)), 2 * np.log(allowed.sum() + 1)
    terms, coefficients = np.empty((0, len(rows)), np.float32), np.empty(0)
    residuals = np.array([response - _slopes(exposure, response) @ exposure, *exposure])
    for _ in range(_ROUNDS):
        gains = [
            _products(weighted * (each / (each.std() or 1)).astype(np.float32), factors) ** 2 for each in residuals
        ]
        gain = np.where(allowed, (gains[0] + np.mean(gains[1:], axis=0)) / (sizes + 1e-9), 0).ravel()
        best = np.argsort(-gain, kind="stable")[: min(_TERMS_A_ROUND, patients // _PATIENTS_A_TERM - len(terms))]
        if not len(best) or gain[best[0]] < price:
            break
        first, second = np.unravel_index(best[gain[best] > _WORTH], allowed.shape)
        allowed[first, second] = False
        terms = np.vstack([terms, weighted[first] * factors[second]])
        regressors = np.vstack([terms, exposure])
        coefficients = _slopes(regressors, response)
        residuals = np.array([response - coefficients @ regressors, *(exposure - _slopes(terms, exposure.T).T @ terms)])
    if not len(terms):
        return scores
    shift = (scale * coefficients[: len(terms)] @ terms / root)[:, None]
    return replace(scores, fitted=scores.fitted + shift, outcome=scores.outcome + shift * (1 - given * scores.weights))


def _factors(
    rows: Rows, given: np.ndarray, propensity: Floats, cells: Sequence[Cells], cell: Sequence[Ints]
) -> tuple[np.ndarray, Ints]:
    """Return functions x rows, and each one's variable: 1, and curves in those that go most with the treatment."""
    treated = (given - given.mean(axis=0)).T[1:]

    def dependence(at: int) -> float:
        sums = np.array([np.bincount(cell[at], each, len(cells[at])) for each in treated])
        return float(((sums @ cells[at].curves.T) ** 2).sum())

    places = range(len(cells)) if len(cells) <= _VARIABLES else sorted(range(len(cells)), key=dependence)[-_VARIABLES:]
    tables = [(cells[at].curves, cell[at]) for at in places]
    if by_chance := Ranges.of(propensity[:, -1]):
        tables.append((by_chance.curves, by_chance(propensity[:, -1])))
    factors = [
        np.ones((1, len(rows)), np.float32),
        *(table.astype(np.float32).take(own, axis=1) for table, own in tables),
    ]
    return np.vstack(factors), np.repeat(np.arange(len(factors)), list(map(len, factors)))


def _products(left: np.ndarray, right: np.ndarray) -> Floats:
    return np.sum([left[:, chunk] @ right[:, chunk].T for chunk in chunks(left.shape[1])], axis=0, dtype=float)


def _slopes(regressors: np.ndarray, response: Floats) -> Floats:
    regressors = regressors.astype(float, copy=False)
    return np.linalg.lstsq(regressors @ regressors.T, regressors @ response, rcond=1e-8)[0].astype(float)
