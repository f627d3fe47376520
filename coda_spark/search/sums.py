"""Exact search over bin edges, from histograms alone. Only depth 3 needs the compiler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.rules.nodes import Node
from coda_spark.search.axes import AnyAxis, Axis, Marginal, Scale, regrouped
from coda_spark.search.categories import best_tree
from coda_spark.search.coded_rows import CodedRows, Path
from coda_spark.search.histograms import Histograms
from coda_spark.search.orderings import Ordering
from coda_spark.search.stump import NO_SPLIT, Root, Solution, best_stump, both
from coda_spark.search.workers import Workers


def search_sums(
    scales: Sequence[Scale],
    histograms: Histograms,
    depth: int,
    min_leaf: int,
    sample: Callable[[], CodedRows] | None = None,
) -> Node:
    """The terms of the histograms are each arm's loss, and then the weight.

    A category of many levels also needs a `sample` of the rows, to tell how much their losses vary.
    """
    return best_tree(_Sums(scales, histograms, min_leaf), scales, depth, sample)


@dataclass(frozen=True)
class _Sums:
    scales: Sequence[Scale]
    histograms: Histograms
    min_leaf: int
    _margins: dict[tuple[int, ...], Ints] = field(default_factory=dict)

    def solve(self, axes: Sequence[AnyAxis], path: Path, depth: int) -> Solution:
        above = self._conditions(path)

        def table(*chosen: int) -> Ints:
            return self._table(above, [axes[each] for each in chosen])

        return _Node(axes, table, self.min_leaf).solve(depth)

    def by_code(self, feature: int, path: Path) -> Ints:
        return self._table(self._conditions(path), [Axis(feature, self.scales[feature], missing_first=False)])

    def _conditions(self, path: Path) -> list[Ordering]:
        """Each as an axis whose first level has the rows that meet it."""
        conditions = []
        for split, goes_left in path:
            scale = self.scales[split.feature]
            fails = split.goes_left(scale.values) != goes_left
            conditions.append(Ordering(split.feature, scale, fails.astype(np.int64)))
        return conditions

    def _table(self, conditions: Sequence[AnyAxis], chosen: Sequence[AnyAxis]) -> Ints:
        """Terms x the levels of each chosen axis, over the rows that meet the conditions. Do not write to it."""
        axes = [*conditions, *chosen]
        features = tuple(sorted({axis.feature for axis in axes}))
        if features not in self._margins:
            self._margins[features] = self.histograms.over(features)
        sums = self._margins[features]

        # Several axes of one feature share its dimension, which then holds each combination of their levels.
        for dimension, feature in enumerate(features, 1):
            codes = np.arange(self.scales[feature].levels)
            cells, size = np.zeros_like(codes), 1
            for axis in axes:
                if axis.feature == feature:
                    cells, size = cells * axis.levels + axis.order(codes), size * axis.levels
            sums = regrouped(sums, dimension, cells, size)
        by_feature = sorted(range(len(axes)), key=lambda place: axes[place].feature)
        sums = sums.reshape(len(sums), *(axes[place].levels for place in by_feature))
        sums = sums.transpose(0, *(1 + by_feature.index(place) for place in range(len(axes))))
        for _ in conditions:
            sums = sums[:, 0]
        return sums


@dataclass(frozen=True)
class _Node:
    axes: Sequence[AnyAxis]
    table: Callable[..., Ints]  # the node's rows, as terms x the levels of each axis that is named
    min_leaf: int

    def solve(self, depth: int) -> Solution:
        marginals = [Marginal(sums[:-1], sums[-1]) for sums in map(self.table, range(len(self.axes)))]
        if depth == 1:
            return best_stump(self.axes, marginals, self.min_leaf)
        shallower = self.solve(depth - 1)
        root = min(map(self._depth_2_root, range(len(self.axes)))) if depth == 2 else self._depth_3_root(marginals)
        if root.loss >= shallower.loss:
            return shallower
        left, right = (self._side(root.axis, levels) for levels in (slice(root.cut + 1), slice(root.cut + 1, None)))
        children = left.solve(depth - 1).tree, right.solve(depth - 1).tree
        return Solution(root.loss, self.axes[root.axis].split(root.cut, marginals[root.axis], *children))

    def _side(self, axis: int, levels: slice) -> "_Node":
        return replace(self, table=lambda *chosen: self.table(axis, *chosen)[:, levels].sum(axis=1))

    def _depth_2_root(self, axis: int) -> Root:
        sides = np.minimum.reduce([self._stumps(self.table(axis, child)) for child in range(len(self.axes))])
        losses = both(*sides)
        return Root(int(losses.min()), axis, int(losses.argmin()))

    def _stumps(self, table: Ints) -> Ints:
        """Sides x root cuts: the least loss of a leaf, or of a stump on the second axis."""
        running = table.cumsum(axis=1).cumsum(axis=2)
        below = np.stack([running, running[:, -1:] - running], axis=1)
        left, right = (
            np.where(sums[-1] >= self.min_leaf, sums[:-1].min(axis=0), NO_SPLIT)
            for sums in (below, below[..., -1:] - below)
        )
        return np.minimum(left[..., -1], both(left, right).min(axis=2))

    def _depth_3_root(self, marginals: Sequence[Marginal]) -> Root:
        from coda_spark.search.cubes import cube_root

        def cubes(*chosen: int) -> Ints:
            sums = self.table(*chosen)
            cube = sums[1:].copy()
            cube[:-1] -= sums[0]
            return cube

        levels, first_arm = np.array([axis.levels for axis in self.axes]), int(marginals[0].loss[0].sum())
        cuts = [each.cuts(self.min_leaf) for each in marginals]
        with Workers(3) as workers:
            return cube_root(cubes, levels, cuts, first_arm, self.min_leaf, workers)
