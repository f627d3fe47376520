"""The link g: what the intermediates predict of the outcome. It is calibrated on as one more intermediate."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import Rows
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.nuisance.learners.link_curve import Curve


@dataclass(frozen=True)
class LinkModels:
    """g and its mean, for each fold. A fold's rows use that fold's in every sample, so the samples share each g.

    Intermediates are less their centres, as theta is.
    """

    curves: Sequence[Curve]  # g, of M
    means: Sequence[Curve]  # E(g | X, A), of theta
    remainders: Sequence[Callable[[Rows], Floats]] = ()  # what else X tells of that mean, if anything

    @property
    def reads(self) -> Bools:
        return np.any([curve.reads for curve in self.curves], axis=0)

    @property
    def bends(self) -> Bools:
        return np.any([curve.bends for curve in self.curves], axis=0)

    @property
    def acts(self) -> Bools:
        """For each arm, whether every fold's g varies in it."""
        return np.all([curve.by_arm[1:].any(axis=0) for curve in self.curves], axis=0)

    def _folds(self, rows: Rows) -> Iterator[tuple[int, Ints]]:
        folds = rows.fold(len(self.curves))
        return ((fold, at) for fold in range(len(self.curves)) if len(at := np.flatnonzero(folds == fold)))

    def value(self, rows: Rows, m: Floats) -> Floats:
        """Return g in each row's own arm, or NaN if an intermediate that it reads is missing."""
        g = np.empty(len(rows))
        for fold, at in self._folds(rows):
            g[at] = self.curves[fold](m[at], rows.arm[at])
        return np.where(np.isnan(m[:, self.reads]).any(axis=1), np.nan, g)

    def mean(self, rows: Rows, theta: Floats) -> Floats:
        """Return E(g | X, A) as rows x arms. `theta` is rows x arms x intermediates."""
        mean = np.empty(theta.shape[:2])
        for fold, at in self._folds(rows):
            mean[at] = np.column_stack([self.means[fold](theta[at, arm], arm) for arm in range(theta.shape[1])])
            if self.remainders:
                mean[at] += self.remainders[fold](rows[at])
        return mean

    def moves(self, rows: Rows, m: Floats, steps: Floats) -> Floats:
        """Return the most that g moves when each intermediate moves by its step either way: rows x intermediates.

        The slope itself would understate a shift's effect: it is zero beside a threshold, and at the foot of a U.
        """
        moves, g = np.zeros(m.shape), self.value(rows, m)
        for place in np.flatnonzero(self.reads):
            step = steps * (np.arange(len(steps)) == place)
            moves[:, place] = np.maximum(*(np.abs(self.value(rows, moved) - g) for moved in (m + step, m - step)))
        return np.nan_to_num(moves)


@dataclass(frozen=True)
class Link:
    """The link as the primary and one source share it."""

    models: LinkModels
    shared: SharedIntermediates  # of g alone
    residual_variance: Floats  # of g: (primary, source) x 1
    noise: Floats  # arms x intermediates: the variance of M about theta, against which spreads are compared
    steepness: Floats  # for each intermediate: how far a unit of it can move g, on average

    @property
    def steps(self) -> Floats:
        return np.sqrt(self.noise.mean(axis=0))
