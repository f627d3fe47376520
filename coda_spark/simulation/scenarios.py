"""The paper's design: M = U_M(X) + A C_M(X) + noise and Y = U_Y(X) + A C_Y(X) + noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from coda_spark.arrays import Floats

Surface = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Scenario:
    intermediate_effect: Surface
    outcome_effect: Surface

    def draw(
        self,
        rng: np.random.Generator,
        rows: int,
        *,
        primary: bool,
        covariates: int = 2,
        support: tuple[float, float] = (-2, 2),
    ) -> pd.DataFrame:
        """Columns x1, x2, ..., a and m, and in the primary y."""
        x = rng.uniform(*support, (covariates, rows))
        x1, x2 = x[:2]
        treated = (rng.random(rows) < expit(0.4 + 0.2 * x1 - 0.2 * x2)).astype(np.int64)
        frame = pd.DataFrame({f"x{place}": column for place, column in enumerate(x, 1)}).assign(a=treated)
        intermediate = x1 + 2 * x2 + treated * self.intermediate_effect(x1, x2)
        if not primary:
            return frame.assign(m=intermediate + rng.uniform(-1, 1, rows))
        shared, own = rng.standard_normal((2, rows))
        noise = 1.5 * (0.7 * shared + np.sqrt(1 - 0.7**2) * own)
        return frame.assign(m=intermediate + 2 * shared, y=2 * x1 + x2 + treated * self.outcome_effect(x1, x2) + noise)

    def true_value(self, rule: Callable[[pd.DataFrame], object]) -> float:
        """The mean outcome of a rule on x1 and x2, by the midpoint rule. U_Y averages zero."""
        midpoints = (np.arange(1000) + 0.5) / 250 - 2
        x1, x2 = (axis.ravel() for axis in np.meshgrid(midpoints, midpoints))
        return float(np.mean(np.asarray(rule(pd.DataFrame({"x1": x1, "x2": x2}))) * self.outcome_effect(x1, x2)))


SCENARIO_1 = Scenario(lambda x1, x2: x1 * x2, lambda x1, x2: 2 * x1 * x2)
OPPOSED = Scenario(lambda x1, x2: 3 * x1, lambda x1, x2: x1)  # the paper's Step 2 learns the mirror image here
