"""Exact search over every threshold, on rows held in memory."""

from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.rules.nodes import Leaf, Node
from coda_spark.search.axes import Axis, Marginal, Scale, axes_of
from coda_spark.search.cost import cubes_are_quicker, refuse_slow_search
from coda_spark.search.stump import Root, Solution, best_stump
from coda_spark.search.workers import Workers


def search_rows(features: Floats, loss: Ints, weight: Ints, depth: int, min_leaf: int, *, rounded: bool) -> Node:
    """The tree with the least total loss (arms x rows) whose every leaf has a weight of `min_leaf` or more.

    A threshold is the largest value that goes left or, if `rounded`, the roundest number that splits alike.
    """
    if len(loss) == 1:
        return Leaf(0)
    scales, codes = [], []
    for column in features.T:
        present = ~np.isnan(column)
        tops, ranks = np.unique(column[present], return_inverse=True)
        scales.append(Scale(tops, not present.all(), rounded))
        codes.append(np.full(len(column), len(tops), np.int64))
        codes[-1][present] = ranks
    refuse_slow_search(scales, len(weight), len(loss), depth)
    axes = axes_of(scales)
    ordered = np.array([axis.order(codes[axis.feature]) for axis in axes])
    levels = np.array([axis.scale.levels for axis in axes], np.int64)
    with Workers(depth) as workers:
        search = _Search(axes, ordered, levels, np.ascontiguousarray(loss), weight, min_leaf, workers)
        return search.solve(np.arange(len(weight), dtype=np.int64), depth).tree


@dataclass(frozen=True)
class _Search:
    """Compiled code is imported where it is used, so that depth 1, and executors, never load Numba."""

    axes: list[Axis]
    codes: Ints  # axes x rows
    levels: Ints
    loss: Ints
    weight: Ints
    min_leaf: int
    workers: Workers

    def solve(self, rows: Ints, depth: int) -> Solution:
        if depth == 1:
            return best_stump(self.axes, self._marginals(rows, range(len(self.axes))), self.min_leaf)
        shallower = self.solve(rows, depth - 1)
        root = self._depth_2_root(rows) if depth == 2 else self._depth_3_root(rows, shallower.loss)
        if root.loss >= shallower.loss:
            return shallower
        goes_left = self.codes[root.axis][rows] <= root.cut
        left, right = (self.solve(rows[side], depth - 1).tree for side in (goes_left, ~goes_left))
        (marginal,) = self._marginals(rows, range(root.axis, root.axis + 1))
        return Solution(root.loss, self.axes[root.axis].split(root.cut, marginal, left, right))

    def _marginals(self, rows: Ints, axes: range) -> list[Marginal]:
        loss, weight = self.loss.take(rows, axis=1), self.weight[rows]
        return [Marginal.of(self.codes[axis][rows], self.levels[axis], loss, weight) for axis in axes]

    def _binding(self, rows: Ints) -> int:
        return self.min_leaf if self.min_leaf > self.weight[rows].min() else 0

    def _depth_2_root(self, rows: Ints) -> Root:
        from coda_spark.search.bounds import pruned_root
        from coda_spark.search.kernels import renumber

        codes, levels = renumber(self.codes, self.levels, rows)
        loss, weight = self.loss.take(rows, axis=1), self.weight[rows]
        root = pruned_root(codes, levels, loss, weight, self._binding(rows), self.workers)
        return root._replace(cut=int(self.codes[root.axis][rows][codes[root.axis] == root.cut][0]))

    def _depth_3_root(self, rows: Ints, to_beat: int) -> Root:
        """`rows` are all of them."""
        from coda_spark.search.branching import Branching
        from coda_spark.search.cubes import cube_root, row_cubes

        arrays = self.codes, self.levels, self.loss, self.weight
        marginals, binding = self._marginals(rows, range(len(self.axes))), self._binding(rows)
        if not cubes_are_quicker(self.levels, len(rows), len(self.loss)):
            return Branching(*arrays, self.min_leaf, marginals, self.workers).root(to_beat)
        cuts, first_arm = [each.cuts(self.min_leaf) for each in marginals], int(self.loss[0].sum())
        return cube_root(row_cubes(*arrays, binding), self.levels, cuts, first_arm, binding, self.workers)
