"""An outcome that is missing at random, completed doubly robustly from the covariates, the arm and the intermediates.

Y* = g + 1[observed] (Y - g) / p,    g = E(Y | X, A, M, observed),    p = P(observed | X, A, M)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.inference.censoring import Completed
from coda_spark.inference.nuisance import Model, Trainer, at_given_arm
from coda_spark.inference.predictions import CLIP
from coda_spark.inference.rows import Rows


@dataclass(frozen=True)
class DropOut:
    outcome: Model  # g
    observed: Model  # p

    @staticmethod
    def of(trainer: Trainer, rows: Rows, intermediates: Sequence[str]) -> DropOut:
        trainer, rows = trainer.knowing(intermediates), _with_intermediates(rows)
        observed = (~np.isnan(rows.y)).astype(float)
        return DropOut(trainer.means("outcome", rows, rows.y), trainer.means("censoring", rows, observed))

    def __call__(self, rows: Rows) -> Completed:
        expected, chance = at_given_arm([self.outcome, self.observed], _with_intermediates(rows)).T
        residual = np.where(np.isnan(rows.y), 0, rows.y - expected)
        return Completed(
            expected + residual / np.clip(chance, CLIP, 1), rows.y if rows.seen is None else rows.seen, chance
        )


def _with_intermediates(rows: Rows) -> Rows:
    return replace(rows, x=np.vstack([rows.x.T, rows.m.T]).T)
