"""Exact search over bin edges, from histograms alone. Only depth 3 needs the compiler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.rules.nodes import Node
from coda_spark.search.axes import Axis, Marginal, Scale, axes_of
from coda_spark.search.histograms import Histograms
from coda_spark.search.stump import NO_SPLIT, Root, Solution, best_stump, both
from coda_spark.search.workers import Workers


def search_sums(scales: Sequence[Scale], histograms: Histograms, depth: int, min_leaf: int) -> Node:
    """The terms of the histograms are each arm's loss, and then the weight."""
    axes = axes_of(scales)

    def table(*chosen: int) -> Ints:
        sums = histograms.table([axes[each].feature for each in chosen])
        for place, each in enumerate(chosen, 1):
            sums = np.roll(sums, 1, place) if axes[each].missing_first else sums
        return sums

    return _Node(axes, table, min_leaf).solve(depth).tree


@dataclass(frozen=True)
class _Node:
    axes: Sequence[Axis]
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

        levels, first_arm = np.array([axis.scale.levels for axis in self.axes]), int(marginals[0].loss[0].sum())
        cuts = [each.cuts(self.min_leaf) for each in marginals]
        with Workers(3) as workers:
            return cube_root(cubes, levels, cuts, first_arm, self.min_leaf, workers)
