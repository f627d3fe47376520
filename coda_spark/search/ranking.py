"""The rows of one node, sorted along every axis, and the best stump that can be read off them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coda_spark.arrays import Ints
from coda_spark.search.compiling import compiled
from coda_spark.search.lanes import lesser
from coda_spark.search.stump import NO_SPLIT

Places = NDArray[np.uint32]  # unsigned indices spare Numba its test for negative ones


class Ranked(NamedTuple):
    """A level here is one that some row of the node takes. Rows keep the numbers that they have in the whole search."""

    order: Places  # axes x the node's rows, from the lowest level up
    level_of: Places  # axes x all rows, and set only for the node's
    ends: Places  # axes x levels: how many rows are at that level or under it
    levels: Ints  # for each axis

    @staticmethod
    def of(codes: Places, code_counts: Ints, rows: Ints) -> Ranked:
        """`codes` is axes x all rows."""
        axes, most = len(codes), max(code_counts.tolist())
        order, ends = np.empty((axes, len(rows)), np.uint32), np.empty((axes, most), np.uint32)
        ranked = Ranked(order, np.empty_like(codes), ends, np.empty(axes, np.int64))
        _sort(codes, code_counts, rows, np.empty((most, 2), np.uint32), *ranked)
        return ranked

    def stump_axis(self, loss: Ints, weight: Ints, min_leaf: int) -> int:
        """The first axis that has the best stump."""
        least = np.empty(len(self.levels), np.int64)
        _stump_losses(
            self.order, self.ends, self.levels, loss, weight, min_leaf, np.zeros((2, len(loss)), np.int64), least
        )
        return int(least.argmin())


@compiled
def _sort(
    codes: Places,
    code_counts: Ints,
    rows: Ints,
    tally: Places,
    order: Places,
    level_of: Places,
    ends: Places,
    levels: Ints,
) -> None:
    """A counting sort. For each code, `tally` has its count, which becomes its next place, and its level."""
    for axis in range(len(codes)):
        for code in range(code_counts[axis]):
            tally[code, 0] = 0
        for place in range(len(rows)):
            tally[codes[axis, rows[place]], 0] += 1
        level = passed = 0
        for code in range(code_counts[axis]):
            count = tally[code, 0]
            tally[code, 0] = passed
            tally[code, 1] = level
            passed += count
            ends[axis, level] = passed
            level += count > 0
        levels[axis] = level
        for place in range(len(rows)):
            row = rows[place]
            taken = codes[axis, row]
            order[axis, tally[taken, 0]] = row
            tally[taken, 0] += 1
            level_of[axis, row] = tally[taken, 1]


@compiled
def _stump_losses(
    order: Places, ends: Places, levels: Ints, loss: Ints, weight: Ints, min_leaf: int, sums: Ints, least: Ints
) -> None:
    """`sums` is zeros, for each arm's loss on all the rows and on those left of the cut."""
    arms, whole = len(loss), 0
    for place in range(order.shape[1]):
        whole += weight[order[0, place]]
        for arm in range(arms):
            sums[0, arm] += loss[arm, order[0, place]]
    for axis in range(len(order)):
        for arm in range(arms):
            sums[1, arm] = 0
        best, held, level = NO_SPLIT, 0, 0
        for place in range(order.shape[1] - 1):
            row = order[axis, place]
            held += weight[row]
            left = right = NO_SPLIT
            for arm in range(arms):
                sums[1, arm] += loss[arm, row]
                left = lesser(left, sums[1, arm])
                right = lesser(right, sums[0, arm] - sums[1, arm])
            if place + 1 == ends[axis, level]:
                level += 1
                if lesser(held, whole - held) >= min_leaf:
                    best = lesser(best, left + right)
        least[axis] = best
