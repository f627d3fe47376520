"""The compiled core: for every cut of a root axis, the best stump on each side of it.

Losses are non-negative integers, so sums are exact and ties do not depend on the order of addition.
A row's weight is what it counts towards `min_leaf`.
"""

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.search.compiling import compiled
from coda_spark.search.stump import NO_SPLIT

_SUM, _LOW, _HIGH = 0, 1, 2  # a segment-tree node: its sum, its lowest prefix sum and its highest
_ONE = np.uint64(1)  # unsigned indices spare Numba its test for negative ones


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
                if found >= best[step]:
                    continue
                if not min_leaf:
                    best[step] = found
                elif cuts[step, 0] <= cuts[step, 1]:
                    low, high = _prefix_extremes(tree, size, cuts[step, 0], cuts[step, 1])
                    best[step] = min(best[step], totals[b, step] + low, totals[a, step] - high)


@compiled
def side_losses(
    root: Ints, steps: int, children: Ints, levels: Ints, loss: Ints, weight: Ints, min_leaf: int, stop: Ints
) -> Ints:
    """For each cut t, the least loss of a stump or leaf on the rows with `root <= t`.

    It is `NO_SPLIT` where the side is too small. A `min_leaf` of 0 skips the work of respecting it.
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

    sorted_loss = np.empty((arms, count), np.int64)
    sorted_weight = np.empty(count, np.int64)
    totals = np.empty((arms, len(ends)), np.int64)
    running = np.zeros(arms, np.int64)
    best = np.empty(len(ends), np.int64)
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
        best[step] = leaf if held >= min_leaf else NO_SPLIT

    child = np.empty(count, np.int64)
    for axis in range(len(children)):
        if levels[axis] > 1 and not stop[0]:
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
def best_cut(left: Ints, right: Ints) -> tuple[int, int]:
    """The least loss over cuts, and the first cut that has it. `right` comes from a sweep in the opposite direction."""
    least, where, cuts = NO_SPLIT, 0, len(left) - 1
    for cut in range(cuts):
        if left[cut] < least - right[cuts - 1 - cut]:
            least, where = left[cut] + right[cuts - 1 - cut], cut
    return least, where


@compiled
def sweep_roots(roots: Ints, codes: Ints, levels: Ints, loss: Ints, weight: Ints, min_leaf: int, stop: Ints) -> Ints:
    """For each of these axes, the least loss of a leaf, a stump, or a tree of depth 2 whose root splits on it."""
    least, mirrored = np.empty(len(roots), np.int64), np.empty(len(weight), np.int64)
    for place in range(len(roots)):
        root, steps = codes[roots[place]], levels[roots[place]]
        for row in range(len(root)):
            mirrored[row] = steps - 1 - root[row]
        left = side_losses(root, steps, codes, levels, loss, weight, min_leaf, stop)
        right = side_losses(mirrored, steps, codes, levels, loss, weight, min_leaf, stop)
        least[place] = min(best_cut(left, right)[0], left[-1])
    return least
