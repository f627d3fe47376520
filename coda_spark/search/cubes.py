"""Depth 3 on few levels: every tree is read off the running sums over three axes at a time."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.search.compiling import compiled
from coda_spark.search.stump import NO_SPLIT, Root, both
from coda_spark.search.workers import Workers

# For three axes, fresh sums: each later arm's loss less the first arm's, then the weight if `min_leaf` binds.
Cubes = Callable[[int, int, int], Ints]


def cube_root(
    cubes: Cubes, levels: Ints, cuts: Sequence[Ints], first_arm: int, min_leaf: int, workers: Workers
) -> Root:
    """The best of each axis's legal `cuts`. `first_arm` is that arm's total loss."""
    pairs = list(combinations_with_replacement(range(len(levels)), 2))

    def sides(pair: tuple[int, int]) -> tuple[Ints, Ints]:
        """Two cuts make the same four quadrants, whichever of them is the root."""
        best = np.full((2, 2, *levels[list(pair)]), NO_SPLIT)
        for last in range(len(levels)):
            if not workers.stop[0]:
                _lower_quadrants(cubes(*pair, last), min_leaf, best)
        workers.advance(3, 1 / len(pairs))
        return _below_root(best), _below_root(best.transpose(1, 0, 3, 2))

    least = [np.full((2, count), NO_SPLIT) for count in levels]
    for pair, found in zip(pairs, workers.map(sides, pairs), strict=True):
        for axis, losses in zip(pair, found, strict=True):
            least[axis] = np.minimum(least[axis], losses)
    best = Root(NO_SPLIT, 0, 0)
    for axis, legal in enumerate(cuts):
        if len(legal):
            losses = both(*least[axis])[legal]
            best = min(best, Root(first_arm + int(losses.min()), axis, int(legal[losses.argmin()])))
    return best


def _below_root(quadrants: Ints) -> Ints:
    """Sides x root cuts. The second axis's last cut sends every row left, and so stands for no second split."""
    losses = both(quadrants[:, 0], quadrants[:, 1])
    losses[:, :, -1] = quadrants[:, 0, :, -1]
    return losses.min(axis=2)


def row_cubes(codes: Ints, levels: Ints, loss: Ints, weight: Ints, min_leaf: int) -> Cubes:
    terms = np.vstack([loss[1:] - loss[0], *([weight] if min_leaf else [])])
    small = codes.astype(np.uint16)
    return lambda i, j, k: _sum_rows(small[i], small[j], small[k], levels[i], levels[j], levels[k], terms)


@compiled
def _sum_rows(first: Ints, second: Ints, third: Ints, firsts: int, seconds: int, thirds: int, terms: Ints) -> Ints:
    cube = np.empty((len(terms), firsts, seconds, thirds), np.int64)
    for term in range(len(terms)):
        sums, values = cube[term], terms[term]
        sums[:] = 0
        for row in range(len(first)):
            sums[first[row], second[row], third[row]] += values[row]
    return cube


@compiled
def _accumulate(sums: Ints) -> None:
    """In place: each cell becomes the sum of those that are no later on any axis."""
    firsts, seconds, thirds = sums.shape
    line = np.empty(thirds, np.int64)
    for i in range(firsts):
        line[:] = 0
        for j in range(seconds):
            running = 0
            for k in range(thirds):
                running += sums[i, j, k]
                line[k] += running
                sums[i, j, k] = line[k] + sums[i - 1, j, k] if i else line[k]


@compiled
def _lower_quadrants(cube: Ints, min_leaf: int, best: Ints) -> None:
    """Lower `best` (first side x second side x first cut x second cut) by the leaves and stumps on the third axis."""
    terms, firsts, seconds, thirds = cube.shape
    for term in range(terms):
        _accumulate(cube[term])
    weight, last = cube[terms - 1], thirds - 1
    for a in range(terms - (min_leaf > 0)):
        for b in range(-1, a):  # -1 is the first arm, whose loss counts as zero
            gap = cube[a] if b < 0 else _less(cube[a], cube[b])
            for i in range(firsts):
                for j in range(seconds):
                    low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = 0
                    for k in range(thirds):
                        sum0, sum1, sum2, sum3 = _quadrants(gap, i, j, k)
                        low0, low1, low2, low3 = min(low0, sum0), min(low1, sum1), min(low2, sum2), min(low3, sum3)
                        high0, high1 = max(high0, sum0), max(high1, sum1)
                        high2, high3 = max(high2, sum2), max(high3, sum3)
                    lows, highs = (low0, low1, low2, low3), (high0, high1, high2, high3)
                    all_a = _quadrants(cube[a], i, j, last)
                    all_b = (0, 0, 0, 0) if b < 0 else _quadrants(cube[b], i, j, last)
                    for q in range(4):
                        found = min(all_b[q] + lows[q], all_a[q] - highs[q])
                        if min_leaf and found < best[q >> 1, q & 1, i, j]:
                            held = _quadrants(weight, i, j, last)[q]
                            found = min(all_a[q], all_b[q]) if held >= min_leaf else NO_SPLIT
                            for k in range(last if held >= 2 * min_leaf else 0):
                                if min_leaf <= _quadrants(weight, i, j, k)[q] <= held - min_leaf:
                                    left = _quadrants(gap, i, j, k)[q]
                                    found = min(found, all_b[q] + left, all_a[q] - left)
                        best[q >> 1, q & 1, i, j] = min(best[q >> 1, q & 1, i, j], found)


@compiled
def _quadrants(sums: Ints, i: int, j: int, k: int) -> tuple[int, int, int, int]:
    corner, strip, column = sums[i, j, k], sums[i, -1, k], sums[-1, j, k]
    return corner, strip - corner, column - corner, sums[-1, -1, k] - strip - column + corner


@compiled
def _less(first: Ints, second: Ints) -> Ints:
    gap = np.empty_like(first)
    for cell in range(gap.size):
        gap.flat[cell] = first.flat[cell] - second.flat[cell]
    return gap
