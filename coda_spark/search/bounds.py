"""Lower bounds for depth 2, on a grid of blocks of neighbouring levels.

A child's cut may fall anywhere in a block, so that block's rows count as losing nothing. The rows of the root's block
may go either way. They count on both sides, with each loss capped at what a rival tree loses on the row, and the
rival's loss is taken off once. That is exact wherever a tree agrees with the rival. A block of one level is only ever
cut at its end, and needs neither allowance.

Losses are rounded down to 32 bits. A vector has both sides of eight child axes, and a 64-bit word both sides of one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coda_spark.arrays import Ints
from coda_spark.search.compiling import compiled
from coda_spark.search.lanes import WORDS, Int32s, empty_vectors, filled, greater, lesser, load, store
from coda_spark.search.ranking import Places, Ranked
from coda_spark.search.stump import NO_SPLIT

_BITS = 30  # of the sum of all rounded losses
_FINENESS = 3.0  # blocks on an axis, for each square root of the rows: noise moves a sum by about that root
_MAX_BLOCKS = 1500
_TAPER = 4  # a block holds at most the rows between it and the nearer end, over this: small leaves need tight bounds
_LEFT, _RIGHT = np.eye(2, dtype=np.int32).view(np.int64).ravel().tolist()  # the words that hold 1 on one side
RIVAL = 0  # the first column of a rounded row
TREE = 2  # the column of `Bounds.sides` after the left's and the right's


class Rounded(NamedTuple):
    """Losses in units of 2**shift. Each row's best arm counts as losing nothing, and is left out."""

    rows: Places  # rows x (the rival's loss, and then each other arm and its loss)
    shift: int

    @staticmethod
    def of(loss: Ints, rival: Ints, ceiling: int) -> Rounded:
        """No tree of interest loses over `ceiling`. Capping there keeps an outlier from taking every bit."""
        capped = np.minimum(loss, ceiling)
        shift = max(0, int(capped.max(axis=0).sum()).bit_length() - _BITS)
        past_best = np.logical_or.accumulate(capped[:-1] == capped.min(axis=0))
        rows = np.empty((len(rival), 2 * len(loss) - 1), np.uint32)
        rows[:, RIVAL] = np.minimum(rival, ceiling) >> shift
        rows.T[1::2] = np.arange(len(loss) - 1)[:, None] + past_best
        rows.T[2::2] = np.where(past_best, capped[1:], capped[:-1]) >> shift
        return Rounded(rows, shift)


class Bounds:
    def __init__(self, ranked: Ranked, rounded: Rounded) -> None:
        self._ranked, self.rounded = ranked, rounded
        (axes, rows), self._arms = ranked.order.shape, rounded.rows.shape[1] // 2 + 1
        groups = -(-axes // WORDS)
        size = max(int(math.sqrt(rows) * (self._arms - 1) ** 0.25 / _FINENESS + 0.5), rows // _MAX_BLOCKS, 1)
        self._width = width = min(2 * rows // size + 4 * _TAPER * size.bit_length(), ranked.ends.shape[1])
        self._block_of = np.zeros((groups, len(rounded.rows), WORDS), np.uint16)
        self._grid = empty_vectors(groups * width * (self._arms + 1))
        self._grid.fill(0)
        self.first_block = np.empty(axes + 1, np.int64)
        self.block_end = np.empty(axes * width, np.uint32)
        _make_blocks(
            ranked.order,
            ranked.ends,
            ranked.levels,
            rounded.rows,
            size,
            width,
            self._block_of,
            self._grid,
            self.first_block,
            self.block_end,
        )
        blocks = self.first_block[-1]
        self.stumps = np.empty((blocks, groups * WORDS, 2), np.int32)
        self.sides = np.empty((blocks, 3), np.int64)
        self.trees = np.empty(axes, np.int64)

    def fill(self, roots: Ints, stop: Ints) -> None:
        ranked = self._ranked
        held = empty_vectors(self._width * self._arms)
        _scan(
            roots,
            ranked.order,
            ranked.ends,
            *self.rounded,
            self._width,
            self._block_of,
            self._grid,
            self.first_block,
            self.block_end,
            held,
            self.stumps,
            self.sides,
            self.trees,
            stop,
        )


@compiled
def _make_blocks(
    order: Places,
    ends: Places,
    levels: Ints,
    rounded: Places,
    size: int,
    width: int,
    block_of: NDArray[np.uint16],
    grid: Ints,
    first_block: Ints,
    block_end: Places,
) -> None:
    rows, arms, first = order.shape[1], rounded.shape[1] // 2 + 1, 0
    for axis in range(len(order)):
        first_block[axis] = first
        group, word = axis // WORDS, axis % WORDS
        cells = group * (arms + 1) * width * WORDS + word
        block = level = start = 0
        while start < rows:
            most = start + lesser(size, 1 + lesser(start, rows - start) // _TAPER)
            level += 1
            while level < levels[axis] and ends[axis, level] <= most:
                level += 1
                grid[cells + (arms * width + block) * WORDS] = -1
            end = np.int64(ends[axis, level - 1])
            for place in range(start, end):
                row = order[axis, np.uint64(place)]
                block_of[group, row, word] = block
                for other in range(arms - 1):
                    grid[np.uint64(cells + (rounded[row, 2 * other + 1] * width + block) * WORDS)] += (
                        rounded[row, 2 * other + 2] * _RIGHT
                    )
            block_end[first + block] = level
            block += 1
            start = end
        first += block
    first_block[len(order)] = first


@compiled
def _scan(
    roots: Ints,
    order: Places,
    ends: Places,
    rounded: Places,
    shift: int,
    width: int,
    block_of: NDArray[np.uint16],
    grid: Ints,
    first_block: Ints,
    block_end: Places,
    held: Ints,
    stumps: Int32s,
    sides: Ints,
    trees: Ints,
    stop: Ints,
) -> None:
    axes, arms, groups = len(order), rounded.shape[1] // 2 + 1, len(block_of)
    for turn in range(len(roots)):
        root = roots[turn]
        for group in range(groups):
            used = 0
            for child in range(group * WORDS, lesser(axes, (group + 1) * WORDS)):
                used = greater(used, first_block[child + 1] - first_block[child])
            whole = group * (arms + 1) * width
            for arm in range(arms):
                for cell in range(arm * width, arm * width + used):
                    store(held, cell, load(grid, whole + cell))
            settled = start = level = 0
            for block in range(first_block[root], first_block[root + 1]):
                if stop[0]:
                    return
                single = block_end[block] == level + 1
                level = np.int64(block_end[block])
                end = np.int64(ends[root, level - 1])
                counted_twice = 0
                for place in range(settled, end):
                    row = order[root, np.uint64(place)]
                    rival = rounded[row, RIVAL]
                    counted_twice += rival if place >= start and not single else 0
                    for other in range(arms - 1):
                        at, lost = rounded[row, 2 * other + 1] * width, np.int64(rounded[row, 2 * other + 2])
                        capped = lesser(lost, rival)
                        move = capped * _LEFT - (lost - capped) * _RIGHT
                        if place < start:
                            move = lost * (_LEFT - _RIGHT) - move
                        elif single:
                            move = lost * (_LEFT - _RIGHT)
                        for word in range(WORDS):
                            held[np.uint64((at + block_of[group, row, word]) * WORDS + word)] += move
                settled, start = end if single else start, end
                sides[block, TREE] = counted_twice
                least = filled(1 << _BITS)
                for a in range(arms):
                    for b in range(a):
                        all_b = gap = low = high = filled(0)
                        for cell in range(used):
                            wide = load(grid, whole + arms * width + cell)
                            on_a, on_b = load(held, a * width + cell), load(held, b * width + cell)
                            low = lesser(low, gap - (on_b & wide))
                            high = greater(high, gap + (on_a & wide))
                            gap = gap + (on_a - on_b)
                            all_b = all_b + on_b
                        least = lesser(least, all_b + lesser(low, gap - high))
                store(stumps, block * groups + group, least)
        tree = NO_SPLIT
        for block in range(first_block[root], first_block[root + 1]):
            left = right = 1 << _BITS
            for child in range(axes):
                left = lesser(left, stumps[block, child, 0])
                right = lesser(right, stumps[block, child, 1])
            sides[block, 0] = left
            sides[block, 1] = right
            sides[block, TREE] = (left + right - sides[block, TREE]) << shift
            tree = lesser(tree, sides[block, TREE])
        trees[root] = tree
