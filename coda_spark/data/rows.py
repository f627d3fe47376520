"""Rows of one sample, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, join_rows, take_rows

BLOCKS = 5
GROUPS = 10
_ENOUGH_THINNED = 250  # rows
_MOST_COPIES = 3.0  # of a row of average weight
_COPIED_ROWS = 100_000  # beyond these, copies only stand in for the rows that are left out
_LOST_WEIGHT = 0.02
_HANDFUL = 10  # rows, for whose sake nearly all others would be left out


def fold_of(unit: Ints, folds: int) -> Ints:
    return (unit >> 8) % folds  # the lowest bits pick the rows on which boosting is validated


def lot_of(unit: Ints) -> Floats:
    """Return each patient's lot: the top 52 bits of their unit, as a double. The lowest lots are sampled first."""
    return (unit >> 11).astype(float)


def block_of(lot: Floats) -> Ints:
    """Return each patient's block, one of the parts that half-samples are made of. It is independent of the folds."""
    return (lot.astype(np.int64) >> 13) % BLOCKS


def group_of(lot: Floats) -> Ints:
    """Return each patient's group, for cross-validating beta. It is independent of the folds and the blocks."""
    return (lot.astype(np.int64) >> 23) % GROUPS


def one_row_each(unit: Ints) -> Ints:
    """Return the place of one row of each patient, which their hash picks. A patient's rows must be together."""
    units, first, rows = np.unique(unit, return_index=True, return_counts=True)
    return first + units % rows


@dataclass(frozen=True)
class Rows:
    """Some rows of one source. Each array has a row for each, and `x` and `m` have a column for each variable."""

    x: Floats  # covariates; text is the number of its level
    arm: Ints
    m: Floats  # intermediates
    y: Floats  # NaN outside the primary
    unit: Ints  # a seeded, non-negative hash of the patient
    # Each of these is None unless a setting asks for it:
    weight: Floats | None = None  # the sampling weight, with a mean of about 1 in its sample
    event: Floats | None = None  # 1 if `y` is the time of the event, and 0 if of a censoring
    seen: Floats | None = None  # where `y` was completed: the outcome if it was observed, and else NaN
    chances: Floats | None = None  # rows x arms: known propensities
    curve: Floats | None = None  # rows x times: where a time `y` was completed, the stand-in for 1[T > t]
    site: Floats | None = None  # in a sample that holds several sites: a place in `Encoding.sites`, or NaN if blank

    def __len__(self) -> int:
        return len(self.arm)

    def __getitem__(self, chosen: Ints | Bools | slice) -> Rows:
        at = chosen if isinstance(chosen, slice) or chosen.dtype != bool else np.flatnonzero(chosen)
        return Rows(*(None if each is None else take_rows(each, at) for each in vars(self).values()))  # type: ignore[arg-type]

    def fold(self, folds: int) -> Ints:
        return fold_of(self.unit, folds)

    def in_fold(self, fold: int | Ints) -> Rows:
        """Return these rows as if all were in this fold, or each in the one given for it."""
        return replace(self, unit=np.full(len(self), fold << 8))

    def knowing(self, intermediates: list[int]) -> Rows:
        """Return these rows with the intermediates at these places added to their covariates."""
        return replace(self, x=np.vstack([self.x.T, self.m.T[intermediates]]).T)

    @property
    def lot(self) -> Floats:
        return lot_of(self.unit)

    @property
    def mass(self) -> Floats:
        """Each row's sampling weight, which is 1 unless weights were stated or fitted."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def uniform(self, prime: int) -> Floats:
        """Return a draw from 0 to 1 for each patient. It is independent of folds, lots and other primes' draws."""
        return (self.unit % prime + 0.5) / prime

    def copies(self) -> Ints:
        """Return how often to repeat each row, so that a learner without weights sees the weighted population."""
        if self.weight is None:
            return np.ones(len(self), np.int64)
        enough = 1 / np.quantile(self.weight, 0.1)  # to keep nine rows in ten for certain
        rate = max(1.0, min(enough, _MOST_COPIES, _COPIED_ROWS / len(self)))
        return (rate * self.weight + self.uniform(997)).astype(np.int64)

    def thinned(self) -> Rows:
        """Return a draw of the rows in proportion to their weights, for a model that must not see a row twice.

        The heaviest rows are all kept, and so count for too little. They are a twentieth of the rows at most, and
        either a handful, or short of only a small share of the whole weight, unless too few rows would then be left.
        """
        if self.weight is None:
            return self
        heaviest = np.sort(self.weight)[::-1]
        lost = heaviest.cumsum() - heaviest * np.arange(1, len(self) + 1)  # if each in turn were the cap
        place = max(int(np.sum(lost <= _LOST_WEIGHT * heaviest.sum())) - 1, min(_HANDFUL, len(self) - 1))
        cap = min(heaviest[place], heaviest.sum() / min(len(self) / 4, _ENOUGH_THINNED))
        return self[self.uniform(997) < self.weight / max(cap, np.quantile(self.weight, 0.95))]

    def arm_share(self, arms: int) -> Floats:
        return np.bincount(self.arm, self.weight, minlength=arms) / (self.mass.sum() or 1)

    def patients(self, chosen: Bools) -> int:
        return len(np.unique(self.unit[chosen]))

    @staticmethod
    def join(parts: Sequence[Rows]) -> Rows:
        """Return the parts end to end. An optional field that only some of them have is lost."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Rows(*(None if any(a is None for a in each) else join_rows(each) for each in fields))  # type: ignore[arg-type]
