"""Rows of one sample, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, take_rows

BLOCKS = 5
GROUPS = 10


def fold_of(unit: Ints, folds: int) -> Ints:
    return (unit >> 8) % folds  # the lowest bits pick the rows on which boosting is validated


def lot_of(unit: Ints) -> Floats:
    """The top 52 bits of a unit, which a column of doubles holds exactly."""
    return (unit >> 11).astype(float)


def block_of(lot: Floats) -> Ints:
    """The order in which patients arrive in the sequential validation. It is independent of the folds."""
    return (lot.astype(np.int64) >> 13) % BLOCKS


def group_of(lot: Floats) -> Ints:
    """The groups over which beta is cross-validated. They are independent of the folds and the blocks."""
    return (lot.astype(np.int64) >> 23) % GROUPS


def one_row_each(unit: Ints) -> Ints:
    """The place of a row of each patient, which their hash picks. A patient's rows must be together."""
    units, first, rows = np.unique(unit, return_index=True, return_counts=True)
    return first + units % rows


@dataclass(frozen=True)
class Rows:
    x: Floats  # covariates; text is the number of its level
    arm: Ints
    m: Floats  # intermediates
    y: Floats  # NaN outside the primary
    unit: Ints  # a seeded, non-negative hash of the patient

    def __len__(self) -> int:
        return len(self.arm)

    def __getitem__(self, chosen: Ints | Bools | slice) -> Rows:
        at = chosen if isinstance(chosen, slice) or chosen.dtype != bool else np.flatnonzero(chosen)
        return Rows(*(take_rows(each, at) for each in vars(self).values()))  # type: ignore[arg-type]

    def fold(self, folds: int) -> Ints:
        return fold_of(self.unit, folds)

    def in_fold(self, fold: int | Ints) -> Rows:
        """As if every row belonged to it, or each to its own."""
        return replace(self, unit=np.full(len(self), fold << 8))

    @property
    def lot(self) -> Floats:
        return lot_of(self.unit)

    def arm_share(self, arms: int) -> Floats:
        return np.bincount(self.arm, minlength=arms) / max(len(self), 1)

    def patients(self, chosen: Bools) -> int:
        return len(np.unique(self.unit[chosen]))

    @staticmethod
    def join(parts: Sequence[Rows]) -> Rows:
        return Rows(*(np.concatenate([getattr(part, name).T for part in parts], -1).T for name in vars(parts[0])))
