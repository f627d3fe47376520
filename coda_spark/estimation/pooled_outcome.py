"""A better outcome model for the intervals that borrow: mu, moved towards what all samples' intermediates predict.

E(Y | X, A) is E(g | X, A), which the sources help to learn. With mu + d in place of mu, a score falls by

    q = (1[A = a] / pi_P - 1) d(X, a)

which is a control of the primary alone. Its coefficient is held at 1. A fitted one could scale up a small d, and the
score would no longer be doubly robust.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Floats, least_squares
from coda_spark.estimation.controls import Pair
from coda_spark.nuisance.predictions import TINY, Predictions

_PATIENTS_EACH = 30  # for each intermediate's slope, and in each fold's training rows
_ROUNDING = 1e-9
_PAYS = 0.01  # of the variance that the intermediates leave


@dataclass(frozen=True)
class PooledOutcome:
    """d, for one source: a line in mu and in the means of the intermediates and of the link."""

    slopes: Floats  # folds x predictors
    centres: Floats  # folds x arms x predictors

    @staticmethod
    def of(ours: Predictions, pairs: Sequence[Pair], folds: int) -> PooledOutcome | None:
        """Return it, or None unless the intermediates foretell the outcome and d helps on rows that it did not see."""
        rows, given = ours.rows, (np.arange(len(ours.rows)), ours.rows.arm)
        patients, fold, root = len(np.unique(rows.unit)), rows.fold(folds), np.sqrt(rows.mass)
        if folds == 1 or min(rows.patients(fold != each) for each in range(folds)) < _PATIENTS_EACH:
            return None
        residual = root * (rows.y - ours.nuisances.outcome_centre - ours.outcome[given])
        early = root[:, None] * np.hstack([(pair.residual * pair.informative)[given] for pair in pairs])
        sizes = np.linalg.norm(early, axis=0)
        strength = np.abs(residual @ early) / np.where(sizes > 0, sizes, np.inf)
        telling = np.argsort(-strength, kind="stable")[: patients // _PATIENTS_EACH]
        telling = telling[patients * strength[telling] ** 2 > 2 * np.log(patients) * (residual @ residual)]
        if not len(telling):
            return None

        # Each fold's own level is taken off: it falls as the fold's outcomes rise, and would seem to foretell them.
        predictors = _predictors(ours, pairs)
        shares = np.eye(folds)[fold].T * rows.mass
        centres = np.tensordot(shares / np.maximum(shares.sum(axis=1, keepdims=True), TINY), predictors, 1)
        own = root[:, None] * (predictors - centres[fold])[given]
        slopes, before, after = np.zeros((folds, own.shape[1])), 0.0, 0.0
        for each in range(folds):
            trains, both = fold != each, np.zeros((own.shape[1], 2))
            both[0, 0], both[1 + telling, 1] = 1, least_squares(early[trains][:, telling], residual[trains])
            left = residual - early @ both[1:, 1]
            columns = own[trains] @ both
            varies = np.linalg.norm(columns, axis=0) > _ROUNDING * np.linalg.norm(residual)
            of_mu, of_index = least_squares(columns * varies, left[trains])
            slopes[each] = both @ [np.clip(of_mu, -1, 0), np.clip(of_index, 0, 2)]
            before += np.sum(left[~trains] ** 2)
            after += np.sum((left - own @ slopes[each])[~trains] ** 2)
        return PooledOutcome(slopes, centres) if after < (1 - _PAYS) * before else None

    def control(self, ours: Predictions, pairs: Sequence[Pair]) -> Floats:
        """Return q, as rows x arms. It is zero where a propensity is clipped, for its mean there is not."""
        fold, chances = ours.rows.fold(len(self.slopes)), ours.own_propensity
        if ours.nuisances.outcome_shift:  # all rows have since corrected mu
            return np.zeros(chances.shape)
        d = np.einsum("rap,rp->ra", _predictors(ours, pairs) - self.centres[fold], self.slopes[fold])
        is_whole = chances > TINY if ours.rows.chances is not None else chances >= ours.clipped_propensity
        return (ours.given / np.maximum(chances, TINY) - 1) * d * is_whole


def _predictors(ours: Predictions, pairs: Sequence[Pair]) -> Floats:
    return np.concatenate([ours.outcome[:, :, None], *(pair.theta * pair.informative for pair in pairs)], axis=2)
