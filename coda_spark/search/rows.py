"""Exact search over every threshold, on rows held in memory."""

import heapq
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.rules.nodes import Node
from coda_spark.search.axes import Axis, Marginal, Scale, axes_of
from coda_spark.search.bounds import pruned_root
from coda_spark.search.cost import refuse_slow_search
from coda_spark.search.kernels import renumber, sweep_roots
from coda_spark.search.stump import Solution, best_stump

_THREADS: int = numba.config.NUMBA_NUM_THREADS


def search_rows(features: Floats, loss: Ints, weight: Ints, depth: int, min_leaf: int, *, rounded: bool) -> Node:
    """The tree with the least total loss (arms x rows) whose every leaf has a weight of `min_leaf` or more.

    A threshold is the largest value that goes left or, if `rounded`, the roundest number that splits alike.
    """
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
    with ThreadPoolExecutor(_THREADS) as pool:
        search = _Search(axes, ordered, levels, np.ascontiguousarray(loss), weight, min_leaf, pool)
        return search.solve(np.arange(len(weight), dtype=np.int64), depth).tree


class _Root(NamedTuple):
    """A root split. Tuple order is the order of preference, so threads cannot change the answer."""

    loss: int
    axis: int
    cut: int


class _Span(NamedTuple):
    """The cuts `first..last` of an axis, not yet tried. `bound` is `left + right`, the least that they can lose."""

    bound: int
    axis: int
    first: int
    last: int
    left: int
    right: int


@dataclass(frozen=True)
class _Search:
    axes: list[Axis]
    codes: Ints  # axes x rows
    levels: Ints
    loss: Ints
    weight: Ints
    min_leaf: int
    pool: Executor

    def solve(self, rows: Ints, depth: int) -> Solution:
        if depth == 1:
            return best_stump(self.axes, self._marginals(rows, range(len(self.axes))), self.min_leaf)
        shallower = self.solve(rows, depth - 1)
        root = self._depth_2_root(rows) if depth == 2 else self._depth_3_root(rows, shallower.loss)
        if root.loss >= shallower.loss:
            return shallower
        left, right = (self.solve(side, depth - 1).tree for side in self._sides(rows, root.axis, root.cut))
        (marginal,) = self._marginals(rows, range(root.axis, root.axis + 1))
        return Solution(root.loss, self.axes[root.axis].split(root.cut, marginal, left, right))

    def _marginals(self, rows: Ints, axes: range) -> list[Marginal]:
        loss, weight = self.loss.take(rows, axis=1), self.weight[rows]
        return [Marginal.of(self.codes[axis][rows], self.levels[axis], loss, weight) for axis in axes]

    def _sides(self, rows: Ints, axis: int, cut: int) -> tuple[Ints, Ints]:
        left = self.codes[axis][rows] <= cut
        return rows[left], rows[~left]

    def _packed(self, rows: Ints) -> tuple[Ints, Ints, Ints, Ints, int]:
        """Codes, levels, loss, weight and `min_leaf` for these rows, as the kernels take them."""
        codes, levels = renumber(self.codes, self.levels, rows)
        weight = self.weight[rows]
        binding = self.min_leaf if self.min_leaf > weight.min() else 0
        return codes, levels, self.loss.take(rows, axis=1), weight, binding

    def _depth_2_root(self, rows: Ints) -> _Root:
        packed = self._packed(rows)
        loss, axis, cut = pruned_root(*packed, self.pool)
        return _Root(loss, axis, int(self.codes[axis][rows][packed[0][axis] == cut][0]))

    def _depth_2_loss(self, rows: Ints) -> tuple[int, int]:
        """The least loss at depth 2, with `min_leaf` and without."""
        packed = self._packed(rows)
        leaf = int(packed[2].sum(axis=1).min())
        least, relaxed = sweep_roots(*packed)
        return min(leaf, least), min(leaf, relaxed)

    def _depth_3_root(self, rows: Ints, to_beat: int) -> _Root:
        """Branch and bound. With `min_leaf` ignored, more rows never lose less, so a cut bounds its neighbours."""
        best = _Root(to_beat, -1, -1)
        spans = []
        for axis, marginal in enumerate(self._marginals(rows, range(len(self.axes)))):
            cuts = marginal.cuts(self.min_leaf)
            if len(cuts):
                spans.append(_Span(0, axis, int(cuts[0]), int(cuts[-1]), 0, 0))
        while spans and spans[0][:3] < best:
            batch = [heapq.heappop(spans) for _ in range(min(len(spans), 2 * _THREADS))]
            trials = [(span, (span.first + span.last) // 2) for span in batch if span[:3] < best]
            sides = [side for span, cut in trials for side in self._sides(rows, span.axis, cut)]
            losses = self.pool.map(self._depth_2_loss, sides)
            for span, cut in trials:
                (left, left_bound), (right, right_bound) = next(losses), next(losses)
                best = min(best, _Root(left + right, span.axis, cut))
                if span.first < cut:
                    heapq.heappush(spans, span._replace(bound=span.left + right_bound, last=cut - 1, right=right_bound))
                if cut < span.last:
                    heapq.heappush(spans, span._replace(bound=left_bound + span.right, first=cut + 1, left=left_bound))
        return best
