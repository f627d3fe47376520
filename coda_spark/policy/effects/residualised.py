"""What a sample shows of the effect of treatment, once its nuisance models are taken off (Robinson's transformation).

    Y - sum_a pi(a, X) mu(X, a) = sum_a (1[A = a] - pi(a, X)) tau(X, a) + noise

For two arms, least squares on this is least squares on the doubly robust scores, weighted by overlap.
With sampling weights, both sides are multiplied by their square root.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, take_rows


@dataclass(frozen=True)
class Residualised:
    """A sample's two sides of that equation: `response` is the left, and `exposure` multiplies the effect."""

    features: Floats  # rows x features
    exposure: Floats  # rows x arms: 1[A = a] - pi(a, X)
    response: Floats
    unit: Ints  # the patient's hash
    covariates: Floats  # all of them, for exceptions and for models that were made elsewhere; else no columns
    mass: Floats  # the sampling weight

    @staticmethod
    def of(
        features: Floats,
        arm: Ints,
        y: Floats,
        means: Floats,
        propensity: Floats,
        unit: Ints,
        mass: Floats | None = None,
    ) -> Residualised:
        """Residualises `y`. `means` and `propensity` are rows x arms. A row without `y` stays, and has no weight."""
        propensity = propensity / propensity.sum(axis=1, keepdims=True)
        present = ~np.isnan(y)
        exposure = (np.eye(propensity.shape[1])[arm] - propensity) * present[:, None]
        response = np.where(present, y - (propensity * means).sum(axis=1), 0)
        mass = np.ones(len(y)) if mass is None else mass
        root = np.sqrt(mass)
        return Residualised(features, exposure * root[:, None], response * root, unit, features[:, :0], mass)

    @staticmethod
    def join(parts: Sequence[Residualised]) -> Residualised:
        return Residualised(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, chosen: Bools | Ints) -> Residualised:
        at = np.arange(len(self))[chosen]
        return Residualised(*(take_rows(values, at) for values in vars(self).values()))

    @property
    def observed(self) -> Bools:
        return np.any([of_arm != 0 for of_arm in self.exposure.T], axis=0)

    @property
    def given(self) -> Bools:
        """Returns for each arm whether anyone had it."""
        return np.array([(of_arm > 0).any() for of_arm in self.exposure.T])

    def times(self, scale: float) -> Residualised:
        return replace(self, response=scale * self.response)

    def less(self, response: Floats) -> Residualised:
        return replace(self, response=self.response - response)

    def weighted(self, weight: float) -> Residualised:
        """Returns the rows with their weight in least squares multiplied. The effect keeps its units."""
        return replace(self, exposure=weight**0.5 * self.exposure, response=weight**0.5 * self.response)

    @property
    def sd(self) -> float:
        return float(self.response[self.observed].std() or 1)

    def standardised(self) -> Residualised:
        return self.centred().times(1 / self.sd)

    def centred(self) -> Residualised:
        observed = self.observed
        root = np.sqrt(self.mass)
        mean = (root * self.response).sum() / (self.mass[observed].sum() or 1)
        return replace(self, response=(self.response - mean * root) * observed)

    def explained(self, effect: Floats) -> Floats:
        """Returns the part of the response that an effect, rows x arms, accounts for."""
        return np.einsum("ra,ra->r", self.exposure, effect)

    def less_constants(self, response: Floats) -> Floats:
        """Returns what a constant effect of each arm leaves of a response."""
        return response - self.exposure @ np.linalg.lstsq(self.exposure, response, rcond=1e-9)[0]

    def contrasts(self) -> Floats:
        return contrasts_of(self.given)


def contrasts_of(given: Bools) -> Floats:
    """Returns contrasts x arms: each arm that was given against the rest. Two arms have just one."""
    arms = np.eye(len(given))[given]
    if len(arms) < 2:
        return arms[:0]
    return (arms[1:] - arms[0]) / 2 if len(arms) == 2 else arms
