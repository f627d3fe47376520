"""The lowest and the highest values of a column, with their counts. They merge exactly, and stay small."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Floats, Ints

DEPTH = 64  # distinct values at each end; twice this must exceed the MAX_BINS of `Numbers.values`
_FIRST_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Tails:
    """A column with up to twice `DEPTH` distinct values is held whole."""

    values: Floats  # distinct, ascending
    counts: Ints

    @staticmethod
    def of(finite: Floats) -> Tails:
        seen = np.unique(finite[:_FIRST_ROWS])
        if len(seen) > 2 * DEPTH:  # what is inside the first rows' tails is inside the whole's, and need not be sorted
            finite = finite[(finite < seen[DEPTH]) | (finite >= seen[-DEPTH])]
        return Tails._ends(*np.unique(finite, return_counts=True))

    def __add__(self, other: Tails) -> Tails:
        values, place = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        counts = np.bincount(place, np.concatenate([self.counts, other.counts]))
        return Tails._ends(values, counts.astype(np.int64))

    @staticmethod
    def _ends(values: Floats, counts: Ints) -> Tails:
        middle = slice(DEPTH, -DEPTH)
        return Tails(np.delete(values, middle) + 0.0, np.delete(counts, middle))  # adding zero makes -0.0 plain
