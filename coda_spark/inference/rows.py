"""Rows of one sample, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Rows:
    x: Floats  # covariates; text is the number of its level
    arm: Ints
    m: Floats  # intermediates
    y: Floats  # NaN outside the primary
    unit: Ints  # a seeded, non-negative hash of the patient

    def __len__(self) -> int:
        return len(self.arm)

    def __getitem__(self, chosen: Ints | Bools) -> Rows:
        return Rows(self.x[chosen], self.arm[chosen], self.m[chosen], self.y[chosen], self.unit[chosen])

    def fold(self, folds: int) -> Ints:
        return (self.unit >> 8) % folds  # the lowest bits pick the rows on which boosting is validated

    def arm_share(self, arms: int) -> Floats:
        return np.bincount(self.arm, minlength=arms) / len(self)

    def patients(self, chosen: Bools) -> int:
        return len(np.unique(self.unit[chosen]))

    @staticmethod
    def join(parts: Sequence[Rows]) -> Rows:
        return Rows(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))
