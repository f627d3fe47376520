"""The few rows that no reply could hide, and that a site therefore leaves out of all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.federation.fields import counts, flags

_FENCE = 4  # times the range of the values that are not among the outermost few
# JSON has no infinity, so the site's record keeps the fences as text.
_AsText = Annotated[
    Floats,
    PlainValidator(lambda text: np.array(text).astype(float)),
    PlainSerializer(lambda each: each.astype(str).tolist()),
]


@dataclass(frozen=True)
class Suppression:
    """An extreme intermediate counts as missing. A row is left out if few are in its arm, or share its gap there:
    the sums of two intermediates, or of one and of all patients, would differ by just those few."""

    given: Annotated[Bools, flags(-1)]  # for each arm
    fences: _AsText  # (low, high) x arms x intermediates; nothing is within them where too few have a value
    # Arms x (all, then each intermediate): the first of these that must be present in the same rows.
    tied: Annotated[Ints, counts(-1, -1)]

    @staticmethod
    def of(training: Rows, arms: int, min_count: int) -> Suppression:
        rows = training[one_row_each(training.unit)]
        given = np.bincount(rows.arm, minlength=arms) >= min_count
        limits = np.array([fences(m, min_count) for m in rows.m[given[rows.arm]].T]).reshape(-1, 2).T
        suppression = Suppression(
            given, np.repeat(limits[:, None], arms, axis=1), np.tile(np.arange(1 + rows.m.shape[1]), (arms, 1))
        )
        for arm in np.flatnonzero(given).tolist():
            while suppression._tighten(suppression(rows[rows.arm == arm]).m, arm, min_count):
                pass
        return suppression

    def _tighten(self, m: Floats, arm: int, min_count: int) -> bool:
        """Suppress one more thing in what is left of an arm, and return whether there may be more to suppress."""
        if len(m) < min_count:
            self.given[arm] = False
            return False
        present = np.column_stack([np.ones(len(m)), ~np.isnan(m)])
        both = present.T @ present
        if (rare := (both[0, 1:] < min_count) & (self.fences[0, arm] < np.inf)).any():
            self.fences[:, arm, rare] = np.inf
            return True
        tied = self.tied[arm]
        apart = both[0] + both[0, :, None] - 2 * both
        for first, second in np.argwhere((apart < min_count) & (tied[:, None] < tied))[:1]:
            tied[tied == tied[second]] = tied[first]
            return True
        return False

    def __call__(self, rows: Rows) -> Rows:
        low, high = self.fences[:, rows.arm]
        within = (rows.m >= low) & (rows.m <= high)
        present = np.column_stack([np.ones(len(rows), bool), within])
        kept = self.given[rows.arm] & (present == np.take_along_axis(present, self.tied[rows.arm], 1)).all(axis=1)
        rows = replace(rows, m=np.asfortranarray(np.where(within, rows.m, np.nan)))
        return rows if kept.all() else rows[kept]


def fences(values: Floats, min_count: int) -> tuple[float, float]:
    present = np.sort(values[~np.isnan(values)])
    outermost = min(min_count - 1, len(present) // 4)
    if not len(present) or (low := present[outermost]) == (high := present[-1 - outermost]):
        return -np.inf, np.inf
    digits = -math.floor(math.log10(high - low))  # so that the record holds no patient's value
    return round(float(low - _FENCE * (high - low)), digits), round(float(high + _FENCE * (high - low)), digits)
