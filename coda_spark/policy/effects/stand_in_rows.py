"""Made-up rows that show what a site that keeps its own has sent of its outcome."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats, Ints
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
