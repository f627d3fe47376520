"""What a fit keeps of the posterior of the effects, and each patient's estimate and interval from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Floats, Ints, chunks
from coda_spark.policy.effects.curves import Curve, Term, effect_of


@dataclass(frozen=True)
class Surface:
    """An arm's effect is `envelope` times the sum over terms of its weight in the contrast, the size and the curves."""

    scores: Sequence[Sequence[Term]]  # each adds a feature after the covariates
    products: Sequence[tuple[Curve, ...]]  # of each term
    contrast: Ints  # of each term
    sizes: Floats  # the posterior mean
    spread: Floats  # terms x a few: times its transpose, about the posterior covariance
    contrasts: Floats  # contrasts x arms
    remainder: Floats  # arms x arms: the variance of what no term can show
    envelope: Curve | None
    critical: float  # an interval reaches so many standard deviations either way
    limit: float | None  # the largest effect that the outcome allows

    def __call__(self, features: Floats, arm: int, versus: int) -> Floats:
        """Returns rows x 3: the effect of `arm` against `versus`, and the low and high ends of its interval."""
        weights = (self.contrasts[:, arm] - self.contrasts[:, versus])[self.contrast]
        used = np.flatnonzero(weights)
        coefficients = (np.column_stack([self.sizes, self.spread]) * weights[:, None])[used]
        products = [self.products[at] for at in used.tolist()]
        found = np.empty((len(features), 3))
        for chunk in chunks(len(features)):
            extended = with_scores(features[chunk], self.scores)
            values = {curve: curve(extended) for curve in {curve for product in products for curve in product}}
            columns = np.ones((len(products), len(extended)))
            for column, product in zip(columns, products, strict=True):
                for curve in product:
                    column *= values[curve]
            sums = coefficients.T @ columns
            margin = self.critical * np.sqrt((sums[1:] ** 2).sum(axis=0) + self.remainder[arm, versus])
            found[chunk] = np.column_stack([sums[0], sums[0] - margin, sums[0] + margin])
            if self.envelope:
                found[chunk] *= self.envelope(extended)[:, None]
        return found if self.limit is None else found.clip(-self.limit, self.limit)

    def shifted(self, shift: Floats) -> Surface:
        """Returns it with each arm's effect moved. That may be a move away from the truth, so intervals widen by it."""
        constants = [at for at, product in enumerate(self.products) if not product]
        by_arm, sizes = self.contrasts[self.contrast[constants]], self.sizes.copy()
        sizes[constants] += np.linalg.lstsq((by_arm - by_arm[:, :1]).T, shift - shift[0], rcond=None)[0]
        return replace(self, sizes=sizes, remainder=self.remainder + np.subtract.outer(shift, shift) ** 2)


def with_scores(features: Floats, scores: Sequence[Sequence[Term]]) -> Floats:
    return np.vstack([features.T, *(effect_of(terms, features, 1).T for terms in scores)]).T
