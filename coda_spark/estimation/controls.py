"""What the controls are made of: the models of the primary and of one source, evaluated on a batch of either."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.nuisance.cross_fitting import SourceModels
from coda_spark.nuisance.predictions import TINY, Predictions

_MAX_DENSITY_RATIO = 20


@dataclass(frozen=True)
class Pair:
    """A batch of rows, under the models of the primary and one source. Arrays are rows x arms x intermediates.

    R is 1 in the primary and 0 in the source, theta is E(M | X, A) in both together, and r is P(R = 1 | X, A).
    """

    ours: Predictions
    source: SourceModels
    side: int  # 0 for rows of the primary, 1 for the source's

    @cached_property
    def propensity(self) -> Floats:
        """The source's propensity score pi_U, as rows x arms."""
        return np.maximum(self.source.propensity(self.ours.rows), TINY)

    @cached_property
    def _shifts(self) -> Floats:
        """The corrections from all rows to theta, and to the log odds of r."""
        rows, arms = self.ours.given.shape
        if self.source.shift is None:
            return np.zeros((2, 1, 1, 1))
        by_head = np.ascontiguousarray(self.source.shift(self.ours.rows).T)
        return by_head.reshape(2, len(self.source.intermediates), arms, rows).transpose(0, 3, 2, 1)

    @cached_property
    def _trained_theta(self) -> Floats:
        return np.array([model(self.ours.rows).T for model in self.source.intermediates]).T

    @cached_property
    def theta(self) -> Floats:
        return self._trained_theta + self._shifts[0]

    @cached_property
    def _given(self) -> Floats:
        """1[A = a]. Known propensities may rest on more than X, so the primary is weighted to those that do not."""
        ours, known = self.ours, self.ours.rows.chances
        given = ours.given if self.side or known is None else ours.given * ours.propensity / np.maximum(known, TINY)
        return np.asarray(given, float)[:, :, None]

    @cached_property
    def centred(self) -> Floats:
        """M less its centre, as rows x intermediates."""
        return self.ours.rows.m - self.ours.nuisances.intermediate_centres

    @cached_property
    def residual(self) -> Floats:
        """1[A = a] (M - theta), and zero where M is missing."""
        return np.nan_to_num(self.centred[:, None, :] - self.theta) * self._given

    @property
    def raised_residual(self) -> Floats:
        """The `residual` that there would be if every intermediate were higher by 1."""
        return self.residual + self._given * ~np.isnan(self.ours.rows.m)[:, None, :]

    @cached_property
    def informative(self) -> Bools:
        """Arms x intermediates: which are lent, and have a residual that is more than rounding error."""
        shared = self.source.shared
        return shared.lends & (self.source.residual_variance[0] > 1e-14 * shared.variance)

    @cached_property
    def in_primary(self) -> Floats:
        """P(R = 1 | X), as rows x 1."""
        return np.clip(self.source.sampling(self.ours.rows), TINY, 1 - TINY)[:, None]

    @cached_property
    def shifted_propensity(self) -> Floats:
        """pi_U with all of r's correction put into it. Under HO that mends the ratio of the two samples' weights."""
        return self.propensity[:, :, None] * np.exp(-self._shifts[1])

    @cached_property
    def _odds(self) -> Floats:
        """The odds of being in the source and not the primary, given X and A."""
        to_odds = (1 / self.in_primary - 1) / np.maximum(self.ours.propensity, TINY)
        return to_odds[:, :, None] * self.shifted_propensity

    @cached_property
    def r(self) -> Floats:
        """P(primary | X, A, and that M is present)"""
        observed = self.source.shared.observed
        return 1 / (1 + self._odds * (observed[1] / observed[0]))

    @cached_property
    def sampling_residual(self) -> Floats:
        """R - r, or 0 where the samples do not overlap: it is tiny there, and beta would scale it back up."""
        shared = self.source.shared
        expected = np.array(shared.rows)[:, None] * np.maximum(shared.arm_share, TINY)
        overlap = np.abs(np.log(self._odds * (expected[0] / expected[1])[:, None])) < np.log(_MAX_DENSITY_RATIO)
        return (1 - self.side - self.r) * overlap

    def weighted(self, residual: Floats, propensity: Floats) -> Floats:
        """Return the residual over the propensity, and over the share of the arm that has the intermediate."""
        return residual / np.atleast_3d(propensity) / self.source.shared.observed[self.side]

    def evidence(self) -> Floats:
        """Return what the guard sums, in each row's own arm: rows x (R - r, M - theta, theta) x intermediates.

        The last is not corrected: its cells' noise is in the residual too, and their product would pass for a slope.
        """
        shared = self.source.shared
        given = self.ours.given[:, :, None]
        compared = shared.lends & (self.source.residual_variance.max(axis=0) > 1e-14 * shared.variance)
        sampling_residual = self.sampling_residual * compared * ~np.isnan(self.centred)[:, None, :]
        parts = (sampling_residual, self.residual, self._trained_theta)
        return np.stack([(by_arm * given).sum(axis=1).T for by_arm in parts], axis=1).T
