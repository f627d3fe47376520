"""Takes off the outcome what its model has missed, where confounding could make that pass for variation in the effect.

The scores' bias is the product of the errors of the outcome's model and the propensity's. A bend that both miss in one
corner stands out in a search of all corners. So smooth terms in one or two variables are chosen by both residuals
(Belloni, Chernozhukov and Hansen, 2014), and fitted to the outcome's. They are the same for every arm, and so take no
effect away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coda_spark.arrays import Floats, Ints, chunks, weighting_effect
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
    treated, patient = (given - rows.mass @ given / rows.mass.sum()).T[1:], np.unique(rows.unit, return_inverse=True)[1]
    terms = _Terms(*_factors(treated, scores.propensity[:, -1], cells, cell), root)
    design_effect = sum((np.bincount(patient, each) ** 2).sum() for each in treated) / (treated**2).sum()
    design_effect *= weighting_effect(rows.mass)
    # A trial has no such bias, and terms that fit noise would cost it power.
    if terms.gains(treated * root).max(initial=0) <= (terms.price + _WORTH) * design_effect:
        return scores
    exposure = ((given - scores.propensity).T * root)[1:]
    response = (y - (scores.propensity * scores.fitted).sum(axis=1)) / scale * root
    chosen, coefficients = np.empty((0, len(rows))), _slopes(exposure, response)
    for _ in range(_ROUNDS):
        left = response - coefficients @ np.vstack([chosen, exposure])
        gains = terms.gains(left[None]) + terms.gains(exposure - _slopes(chosen, exposure.T).T @ chosen)
        room = min(_TERMS_A_ROUND, (patient.max() + 1) // _PATIENTS_A_TERM - len(chosen))
        best = np.argsort(-gains, kind="stable")[:room]
        if not room or gains[best[0]] < terms.price:
            break
        chosen = np.vstack([chosen, terms.values(best[gains[best] > _WORTH])])
        coefficients = _slopes(np.vstack([chosen, exposure]), response)
    shift = (scale * coefficients[: len(chosen)] @ chosen / root)[:, None]
    return replace(scores, fitted=scores.fitted + shift, outcome=scores.outcome + shift * (1 - given * scores.weights))


class _Terms:
    """The products of two factors of different variables, times the root of each row's weight."""

    def __init__(self, factors: np.ndarray, owner: Ints, root: Floats) -> None:
        self._factors, self._weighted = factors, factors * root.astype(np.float32)
        sizes = _products(self._weighted**2, factors**2)
        self._pairs = np.nonzero((owner[:, None] < owner) & (sizes > 0.01 * len(root)))
        self._sizes = sizes[self._pairs]
        self.price = 2 * np.log(len(self._sizes) + 1)  # about the highest gain that noise gives

    def gains(self, residuals: Floats) -> Floats:
        """Return each term's squared z-score, averaged over these residuals."""
        standardised = ((each / (each.std() or 1)).astype(np.float32) for each in residuals)
        sums = [_products(self._weighted * each, self._factors)[self._pairs] for each in standardised]
        return np.mean(np.square(sums), axis=0) / self._sizes

    def values(self, at: Ints) -> Floats:
        return self._weighted[self._pairs[0][at]] * self._factors[self._pairs[1][at]]


def _factors(treated: Floats, chance: Floats, cells: Sequence[Cells], cell: Sequence[Ints]) -> tuple[np.ndarray, Ints]:
    """Return functions x rows, and each one's variable: 1, and curves in those that go most with the treatment."""

    def dependence(at: int) -> float:
        sums = np.array([np.bincount(cell[at], each, len(cells[at])) for each in treated])
        return float(((sums @ cells[at].curves.T) ** 2).sum())

    tables = [(cells[at].curves, cell[at]) for at in sorted(range(len(cells)), key=dependence)[-_VARIABLES:]]
    if by_chance := Ranges.of(chance):
        tables.append((by_chance.curves, by_chance(chance)))
    factors = [np.ones((1, len(chance)), np.float32)]
    factors += [table.astype(np.float32).take(own, axis=1) for table, own in tables]
    return np.vstack(factors), np.repeat(np.arange(len(factors)), list(map(len, factors)))


def _products(left: np.ndarray, right: np.ndarray) -> Floats:
    return np.sum([left[:, chunk] @ right[:, chunk].T for chunk in chunks(left.shape[1])], axis=0, dtype=float)


def _slopes(regressors: Floats, response: Floats) -> Floats:
    return np.linalg.lstsq(regressors @ regressors.T, regressors @ response, rcond=1e-8)[0].astype(float)
