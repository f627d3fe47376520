"""The sum of what has been learned about one pair of models, and what a batch of rows teaches it next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from coda_spark.arrays import Floats
from coda_spark.corrections.screen import View
from coda_spark.corrections.slopes import Slopes
from coda_spark.corrections.tables import Table
from coda_spark.inference.rows import Rows

_MIN_CURVATURE = 0.02  # damps a Newton step where a probability is near 0 or 1


@dataclass(frozen=True)
class Correction:
    """Each fold has its own, which is learned from its model's residuals on the rows of the other folds."""

    folds: int
    heads: int
    parts: Mapping[View, Table | Slopes] = field(default_factory=dict)

    def __call__(self, rows: Rows) -> Floats:
        """Rows x heads, each row by its own fold."""
        return self.own(rows, self.in_every_fold(rows.x))

    def own(self, rows: Rows, in_every_fold: Floats) -> Floats:
        return in_every_fold[np.arange(len(rows)), rows.fold(self.folds)]

    def in_every_fold(self, x: Floats) -> Floats:
        total = np.zeros((len(x), self.folds, self.heads))
        for part in self.parts.values():
            total += part(x)
        return total

    def with_part(self, view: View, part: Table | Slopes) -> Correction:
        return Correction(self.folds, self.heads, {**self.parts, view: part})

    def lessons(self, rows: Rows, heads: Floats, targets: Floats, means: int) -> tuple[Floats, Floats]:
        """Residuals and their weights, as Newton's method wants them. Like `heads`, rows x folds x heads."""
        teaches = (rows.fold(self.folds)[:, None] != np.arange(self.folds)) | (self.folds == 1)
        weights = (teaches[:, :, None] & ~np.isnan(targets)[:, None, :]).astype(float)
        chances = expit(heads[..., means:])
        residuals = np.nan_to_num(targets)[:, None, :] - np.concatenate([heads[..., :means], chances], axis=-1)
        residuals *= weights
        weights[..., means:] *= np.maximum(chances * (1 - chances), _MIN_CURVATURE)
        return residuals, weights
