"""Exact search over every threshold, on rows held in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.rules.nodes import Leaf, Node
from coda_spark.search.axes import AnyAxis, Marginal, Scale
from coda_spark.search.categories import best_tree
from coda_spark.search.coded_rows import CodedRows, Path
from coda_spark.search.cost import cubes_are_quicker, refuse_slow_search
from coda_spark.search.stump import Root, Solution, best_stump
from coda_spark.search.workers import Workers


def search_rows(
    features: Floats,
    loss: Ints,
    weight: Ints,
    depth: int,
    min_leaf: int,
    *,
    rounded: bool,
    categories: Mapping[int, Scale] | None = None,
    units: Ints | None = None,
) -> Node:
    """The tree with the least total loss (arms x rows) whose every leaf has a weight of `min_leaf` or more.

    A threshold is the largest value that goes left or, if `rounded`, the roundest number that splits alike.
    The features at the places in `categories` hold codes, and are split into sets.
    """
    if len(loss) == 1:
        return Leaf(0)
    scales, codes = [], np.empty(features.shape[::-1], np.int64)
    for place, column in enumerate(features.T):
        if scale := (categories or {}).get(place):
            codes[place] = scale.codes(column)
        else:
            present = ~np.isnan(column)
            tops, ranks = np.unique(column[present], return_inverse=True)
            scale = Scale(tops, not present.all(), rounded)
            codes[place] = len(tops)
            codes[place, present] = ranks
        scales.append(scale)
    refuse_slow_search(scales, len(weight), len(loss), depth)
    rows = CodedRows(scales, codes, np.ascontiguousarray(loss), weight, units)
    return best_tree(_Rows(rows, min_leaf), scales, depth, lambda: rows)


@dataclass(frozen=True)
class _Rows:
    rows: CodedRows
    min_leaf: int

    def solve(self, axes: Sequence[AnyAxis], path: Path, depth: int) -> Solution:
        rows = self.rows.within(path)
        with Workers(depth) as workers:
            return _Search(axes, rows, self.min_leaf, workers).solve(np.arange(len(rows), dtype=np.int64), depth)

    def by_code(self, feature: int, path: Path) -> Ints:
        return self.rows.by_code(feature, self.rows.places(path))


@dataclass(frozen=True)
class _Search:
    """Compiled code is imported where it is used, so that depth 1, and executors, never load Numba."""

    axes: Sequence[AnyAxis]
    held: CodedRows
    min_leaf: int
    workers: Workers

    @cached_property
    def codes(self) -> Ints:
        """Axes x rows."""
        return np.array([axis.order(self.held.codes[axis.feature]) for axis in self.axes])

    @cached_property
    def levels(self) -> Ints:
        return np.array([axis.levels for axis in self.axes], np.int64)

    def solve(self, rows: Ints, depth: int) -> Solution:
        if depth == 1:
            return best_stump(self.axes, self._marginals(rows, self.axes), self.min_leaf)
        shallower = self.solve(rows, depth - 1)
        root = self._depth_2_root(rows) if depth == 2 else self._depth_3_root(rows, shallower.loss)
        if root.loss >= shallower.loss:
            return shallower
        goes_left = self.codes[root.axis][rows] <= root.cut
        left, right = (self.solve(rows[side], depth - 1).tree for side in (goes_left, ~goes_left))
        axis = self.axes[root.axis]
        (marginal,) = self._marginals(rows, [axis])
        return Solution(root.loss, axis.split(root.cut, marginal, left, right))

    def _marginals(self, rows: Ints, axes: Sequence[AnyAxis]) -> list[Marginal]:
        by_code = {feature: self.held.by_code(feature, rows) for feature in {axis.feature for axis in axes}}
        return [Marginal.along(axis, by_code[axis.feature]) for axis in axes]

    def _binding(self, rows: Ints) -> int:
        return self.min_leaf if self.min_leaf > self.held.weight[rows].min() else 0

    def _depth_2_root(self, rows: Ints) -> Root:
        from coda_spark.search.bounds import pruned_root
        from coda_spark.search.kernels import renumber

        codes, levels = renumber(self.codes, self.levels, rows)
        loss, weight = self.held.loss.take(rows, axis=1), self.held.weight[rows]
        root = pruned_root(codes, levels, loss, weight, self._binding(rows), self.workers)
        return root._replace(cut=int(self.codes[root.axis][rows][codes[root.axis] == root.cut][0]))

    def _depth_3_root(self, rows: Ints, to_beat: int) -> Root:
        """`rows` are all of them."""
        from coda_spark.search.branching import Branching
        from coda_spark.search.cubes import cube_root, row_cubes

        arrays = self.codes, self.levels, self.held.loss, self.held.weight
        marginals, binding = self._marginals(rows, self.axes), self._binding(rows)
        if not cubes_are_quicker(self.levels, len(rows), len(self.held.loss)):
            return Branching(*arrays, self.min_leaf, marginals, self.workers).root(to_beat)
        cuts, first_arm = [each.cuts(self.min_leaf) for each in marginals], int(self.held.loss[0].sum())
        return cube_root(row_cubes(*arrays, binding), self.levels, cuts, first_arm, binding, self.workers)
