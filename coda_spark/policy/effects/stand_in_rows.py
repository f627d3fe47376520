"""Made-up rows that show what a site that keeps its own has sent of its outcome."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.rows import block_of, group_of, lot_of
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.nuisance.predictions import TINY, clip_for
from coda_spark.policy.effects.residualised import Residualised


class StandInRows(NamedTuple):
    """The outcome is in its own units and direction, about a level of zero."""

    x: Floats  # as `Rows.x` of the primary
    arm: Ints
    propensity: Floats  # rows x arms
    effect: Floats  # rows x arms: by the site's model
    residual: Floats
    unit: Ints  # ascending

    @property
    def outcome(self) -> Floats:
        return self.effect[np.arange(len(self.arm)), self.arm] + self.residual

    def residualised(self, features: Floats) -> Residualised:
        return Residualised.of(features, self.arm, self.outcome, self.effect, self.propensity, self.unit)

    def scored(self, features: Floats, eligibility: Eligibility) -> ScoredRows:
        """Returns them with their doubly robust scores."""
        is_given, lot, exceptions = np.eye(self.effect.shape[1])[self.arm], lot_of(self.unit), eligibility.exceptions
        weights = 1 / np.maximum(self.propensity, clip_for(is_given.mean(axis=0)).clip(TINY))
        members = eligibility.members(self.x) if exceptions else None
        return ScoredRows(
            features=features,
            scores=(self.effect + is_given * weights * self.residual[:, None])[:, :, None],
            block=block_of(lot),
            group=group_of(lot),
            units=None,
            leaf=None,
            weight=None,
            routes=None if members is None else exceptions.routes(members),
            permitted=eligibility.permitted(self.x),
            stranded=None if members is None else exceptions.stranded(members),
            given=self.arm,
            outcome=self.outcome,
            seen=None,
            residual=self.residual,
            weights=weights,
        )
