"""Depth 2 on many rows: coarse lower bounds show which sweeps cannot win, and only the others are run."""

import math

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.search.compiling import compiled
from coda_spark.search.kernels import best_cut, side_losses
from coda_spark.search.stump import NO_SPLIT, Root
from coda_spark.search.workers import Workers

_MAX_BLOCKS = 512


def pruned_root(codes: Ints, levels: Ints, loss: Ints, weight: Ints, min_leaf: int, workers: Workers) -> Root:
    """The same that sweeping every pair of axes would give, ties included."""
    blocks, single, counts = _blocks(codes, levels)

    def hope(root: int) -> Ints:
        """Sides x children: the least that a whole tree can lose with that child on that side."""
        bound = _side_bounds(root, blocks, single, counts, loss, workers.stop)
        workers.advance(2, 0.5 / len(codes))
        return (bound + bound.min(axis=1, keepdims=True)[::-1]).min(axis=2)

    def sweep(root: int, to_beat: int) -> Root:
        def side(order: Ints, hope: Ints) -> Ints:
            children = codes[hope <= to_beat], levels[hope <= to_beat]
            return side_losses(order, levels[root], *children, loss, weight, min_leaf, workers.stop)

        least, cut = best_cut(*workers.map(side, (codes[root], levels[root] - 1 - codes[root]), hopes[root]))
        return Root(least, root, cut)

    hopes = workers.map(hope, range(len(codes)))
    roots = sorted(range(len(codes)), key=lambda root: hopes[root].min())
    best = min(Root(NO_SPLIT, 0, 0), sweep(roots[0], hopes[roots[0]].min()))  # its best pair sets a mark to beat
    for root in roots:
        if hopes[root].min() <= best.loss:
            best = min(best, sweep(root, best.loss))
        workers.advance(2, 0.5 / len(codes))
    return best


def _blocks(codes: Ints, levels: Ints) -> tuple[Ints, Ints, Ints]:
    """Each row's block of neighbouring levels, which blocks are a single level, and how many blocks each axis has."""
    rows = codes.shape[1]
    size = rows // min(_MAX_BLOCKS, math.isqrt(rows))
    blocks, single = np.empty_like(codes), np.zeros((len(codes), 3 * (rows // size + 1)), np.int64)
    for axis, column in enumerate(codes):
        held = np.bincount(column, minlength=levels[axis])
        opens = (np.diff((held.cumsum() - held) // size, prepend=-1) > 0) | (held >= size)
        block = opens.cumsum() - 1
        blocks[axis], single[axis, : block[-1] + 1] = block[column], np.bincount(block) == 1
    return blocks, single, blocks.max(axis=1) + 1


@compiled
def _side_bounds(root: int, blocks: Ints, single: Ints, counts: Ints, loss: Ints, stop: Ints) -> Ints:
    """Sides x children x root blocks: no stump loses less, wherever in the block the root cuts.

    Rows in a block that is being cut count as losing nothing. A single level is only ever cut at its end.
    """
    arms, steps = len(loss), counts[root]
    bounds = np.zeros((2, len(blocks), steps), np.int64)
    for child in range(len(blocks)):
        if stop[0]:
            break
        width = counts[child]
        sums = np.zeros((steps + 1, arms, width + 1), np.int64)  # over earlier blocks of both axes
        for arm in range(arms):
            for row in range(blocks.shape[1]):
                sums[blocks[root, row] + 1, arm, blocks[child, row] + 1] += loss[arm, row]
        for step in range(1, steps + 1):
            for arm in range(arms):
                running = 0
                for cut in range(1, width + 1):
                    running += sums[step, arm, cut]
                    sums[step, arm, cut] = sums[step - 1, arm, cut] + running
        for step in range(steps):
            for side in range(2):
                start, end = (step + 1, steps) if side else (0, step + single[root, step])
                least = NO_SPLIT
                for cut in range(width):
                    edge, below, above = cut + single[child, cut], NO_SPLIT, NO_SPLIT
                    for arm in range(arms):
                        whole = sums[end, arm, width] - sums[start, arm, width]
                        below = min(below, sums[end, arm, edge] - sums[start, arm, edge])
                        above = min(above, whole - sums[end, arm, cut + 1] + sums[start, arm, cut + 1])
                    least = min(least, below + above)
                bounds[side, child, step] = least
    return bounds
