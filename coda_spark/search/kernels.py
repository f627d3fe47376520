"""The compiled core: for every cut of a root axis, the best stump on each side of it.

Losses are non-negative integers, so sums are exact and ties do not depend on the order of addition.
A "row" is a patient or a histogram cell; its weight is what it counts towards `min_leaf`.
"""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np

from coda_spark.arrays import Ints

F = TypeVar("F", bound=Callable[..., object])

NO_SPLIT = 2**62  # above any total loss
_SUM, _LOW, _HIGH = 0, 1, 2  # a segment-tree node: its sum, its lowest prefix sum and its highest
_ONE = np.uint64(1)  # unsigned indices spare Numba its test for negative ones


def compiled(function: F) -> F:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # imported from an archive, or no folder is writable
        return numba.njit(nogil=True)(function)


@compiled
def _rebuild(tree: Ints, size: int) -> None:
    for node in range(size - 1, 0, -1):
        left = np.uint64(2 * node)
        before = tree[left, _SUM]
        tree[node, _SUM] = before + tree[left + _ONE, _SUM]
        tree[node, _LOW] = min(tree[left, _LOW], before + tree[left + _ONE, _LOW])
        tree[node, _HIGH] = max(tree[left, _HIGH], before + tree[left + _ONE, _HIGH])


@compiled
def _prefix_extremes(tree: Ints, size: int, first: int, last: int) -> tuple[int, int]:
    """The lowest and highest sum of a prefix that ends in `first..last`."""
    before = 0
    node = size + first
    while node > 1:
        before += tree[node - 1, _SUM] * (node & 1)
        node >>= 1
    low, high = NO_SPLIT, -NO_SPLIT
    tail_low, tail_high = NO_SPLIT, -NO_SPLIT
    left, right = size + first, size + last + 1
    while left < right:
        if left & 1:
            low = min(low, before + tree[left, _LOW])
            high = max(high, before + tree[left, _HIGH])
            before += tree[left, _SUM]
            left += 1
        if right & 1:
            right -= 1
            tail_low = min(tree[right, _LOW], tree[right, _SUM] + tail_low)
            tail_high = max(tree[right, _HIGH], tree[right, _SUM] + tail_high)
        left >>= 1
        right >>= 1
    return min(low, before + tail_low), max(high, before + tail_high)


@compiled
def _legal_cuts(child: Ints, levels: int, weight: Ints, ends: Ints, min_leaf: int) -> Ints:
    """After each step, the first and last cut that leave `min_leaf` on both sides. The range only ever widens."""
    cuts = np.empty((len(ends), 2), np.int64)
    held = np.zeros(levels, np.int64)
    low, high, below, above, start = levels - 1, 0, 0, 0, 0
    for step in range(len(ends)):
        for row in range(start, ends[step]):
            held[child[row]] += weight[row]
            below += weight[row] * (child[row] <= low)
            above += weight[row] * (child[row] >= high)
        start = ends[step]
        while below - held[low] >= min_leaf:
            below -= held[low]
            low -= 1
        while above - held[high] >= min_leaf:
            above -= held[high]
            high += 1
        cuts[step, 0] = low
        cuts[step, 1] = high - 1
    return cuts


@compiled
def _add_child(
    child: Ints, levels: int, loss: Ints, totals: Ints, weight: Ints, ends: Ints, min_leaf: int, best: Ints
) -> None:
    """Lower `best` by the stumps on one child axis, as rows arrive in steps that close at `ends`."""
    size, height = 2, 1
    while size < levels:
        size, height = 2 * size, height + 1
    cuts = _legal_cuts(child, levels, weight, ends, min_leaf) if min_leaf else np.empty((0, 2), np.int64)
    for a in range(len(loss)):
        for b in range(a):
            tree = np.zeros((2 * size, 3), np.int64)
            start = 0
            for step in range(len(ends)):
                rebuild = (ends[step] - start) * height > size
                for row in range(start, ends[step]):
                    node = np.uint64(size + child[row])
                    total = low = high = tree[node, _SUM] + loss[a, row] - loss[b, row]
                    tree[node, _SUM] = tree[node, _LOW] = tree[node, _HIGH] = total
                    for _ in range(0 if rebuild else height):
                        # Masks in place of a branch: which child a node is cannot be predicted.
                        sibling, is_right = node ^ _ONE, -np.int64(node & _ONE)
                        ahead_of_node, ahead_of_sibling = tree[sibling, _SUM] & is_right, total & ~is_right
                        low = min(ahead_of_node + low, ahead_of_sibling + tree[sibling, _LOW])
                        high = max(ahead_of_node + high, ahead_of_sibling + tree[sibling, _HIGH])
                        total += tree[sibling, _SUM]
                        node >>= _ONE
                        tree[node, _SUM], tree[node, _LOW], tree[node, _HIGH] = total, low, high
                if rebuild:
                    _rebuild(tree, size)
                start = ends[step]
                found = min(totals[b, step] + tree[1, _LOW], totals[a, step] - tree[1, _HIGH])
                best[1, step] = min(best[1, step], found)
                if found >= best[0, step]:
                    continue
                if not min_leaf:
                    best[0, step] = found
                elif cuts[step, 0] <= cuts[step, 1]:
                    low, high = _prefix_extremes(tree, size, cuts[step, 0], cuts[step, 1])
                    best[0, step] = min(best[0, step], totals[b, step] + low, totals[a, step] - high)


@compiled
def side_losses(root: Ints, steps: int, children: Ints, levels: Ints, loss: Ints, weight: Ints, min_leaf: int) -> Ints:
    """For each cut t, the least loss of a stump or leaf on the rows with `root <= t`.

    Row 0 of the result respects `min_leaf` (`NO_SPLIT` where the side is too small). Row 1 ignores it,
    and so bounds deeper searches. A `min_leaf` of 0 skips the work of respecting it.
    """
    arms, count = loss.shape
    ends = np.zeros(steps, np.int64)
    for row in range(count):
        ends[root[row]] += 1
    passed = 0
    for step in range(steps):
        ends[step], passed = passed, passed + ends[step]
    order = np.empty(count, np.int64)
    for row in range(count):
        order[ends[root[row]]] = row
        ends[root[row]] += 1

    ends = ends[: steps - 1]  # the last cut would leave nothing on the other side
    sorted_loss = np.empty((arms, count), np.int64)
    sorted_weight = np.empty(count, np.int64)
    totals = np.empty((arms, len(ends)), np.int64)
    running = np.zeros(arms, np.int64)
    best = np.empty((2, len(ends)), np.int64)
    start, held = 0, 0
    for step in range(len(ends)):
        for row in range(start, ends[step]):
            sorted_weight[row] = weight[order[row]]
            held += sorted_weight[row]
            for arm in range(arms):
                sorted_loss[arm, row] = loss[arm, order[row]]
                running[arm] += sorted_loss[arm, row]
        start = ends[step]
        leaf = NO_SPLIT
        for arm in range(arms):
            totals[arm, step] = running[arm]
            leaf = min(leaf, running[arm])
        best[0, step] = leaf if held >= min_leaf else NO_SPLIT
        best[1, step] = leaf

    child = np.empty(count, np.int64)
    for axis in range(len(children)):
        if levels[axis] > 1:
            for row in range(start):
                child[row] = children[axis, order[row]]
            _add_child(child, levels[axis], sorted_loss, totals, sorted_weight, ends, min_leaf, best)
    return best


@compiled
def renumber(codes: Ints, levels: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The codes of some rows without the levels that they do not take, which keeps segment trees small."""
    packed = np.empty((len(codes), len(rows)), np.int64)
    kept = np.zeros(len(codes), np.int64)
    for axis in range(len(codes)):
        rank = np.zeros(levels[axis], np.int64)
        for row in rows:
            rank[codes[axis, row]] = 1
        for level in range(levels[axis]):
            rank[level], kept[axis] = kept[axis], kept[axis] + rank[level]
        for place in range(len(rows)):
            packed[axis, place] = rank[codes[axis, rows[place]]]
    return packed, kept


@compiled
def best_cut(left: Ints, right: Ints) -> tuple[int, int, int]:
    """The least loss over cuts, the first cut that has it, and the least loss with `min_leaf` ignored.

    `right` comes from a sweep in the opposite direction.
    """
    least, where, relaxed = NO_SPLIT, 0, NO_SPLIT
    cuts = left.shape[1]
    for cut in range(cuts):
        mirror = cuts - 1 - cut
        relaxed = min(relaxed, left[1, cut] + right[1, mirror])
        if left[0, cut] < least - right[0, mirror]:
            least, where = left[0, cut] + right[0, mirror], cut
    return least, where, relaxed


@compiled
def sweep_roots(codes: Ints, levels: Ints, loss: Ints, weight: Ints, min_leaf: int) -> tuple[int, int]:
    """The least loss of a depth-2 tree that splits its root, with `min_leaf` and without."""
    least, relaxed = NO_SPLIT, NO_SPLIT
    mirrored = np.empty(len(weight), np.int64)
    for axis in range(len(codes)):
        root, steps = codes[axis], levels[axis]
        for row in range(len(root)):
            mirrored[row] = steps - 1 - root[row]
        left = side_losses(root, steps, codes, levels, loss, weight, min_leaf)
        right = side_losses(mirrored, steps, codes, levels, loss, weight, min_leaf)
        found = best_cut(left, right)
        least, relaxed = min(least, found[0]), min(relaxed, found[2])
    return least, relaxed
