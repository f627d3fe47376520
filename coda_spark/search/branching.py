"""Depth 3 on many levels, by branch and bound: more rows never lose less, so a root cut bounds its neighbours."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Ints
from coda_spark.search.axes import Marginal
from coda_spark.search.kernels import renumber, sweep_roots
from coda_spark.search.stump import Root
from coda_spark.search.workers import Workers


class _Span(NamedTuple):
    """The cuts `first..last` of an axis, not yet tried. None of them loses less than `bound`."""

    bound: int
    axis: int
    first: int
    last: int
    left: Ints  # for each axis, the least that the left side can lose if it splits on that axis next
    right: Ints

    def part(self, first: int, last: int, left: Ints, right: Ints) -> "_Span":
        return _Span(int(left.min() + right.min()), self.axis, first, last, left, right)


@dataclass(frozen=True)
class Branching:
    codes: Ints  # axes x rows
    levels: Ints
    loss: Ints
    weight: Ints
    min_leaf: int
    marginals: Sequence[Marginal]
    workers: Workers

    def root(self, to_beat: int) -> Root:
        best, nothing = Root(to_beat, -1, -1), np.zeros(len(self.codes), np.int64)
        cuts = [marginal.cuts(self.min_leaf) for marginal in self.marginals]
        spans = [_Span(0, axis, int(at[0]), int(at[-1]), nothing, nothing) for axis, at in enumerate(cuts) if len(at)]
        total = left = sum(map(len, cuts))
        while spans:
            batch = [heapq.heappop(spans) for _ in range(min(len(spans), 4 * self.workers.count))]
            results = self.workers.map(self._halve, batch, [best] * len(batch))
            best = min(found for found, _ in results)
            spans = sorted(each for each in (*spans, *(p for _, parts in results for p in parts)) if each[:3] < best)
            before, left = left, sum(span.last - span.first + 1 for span in spans)
            self.workers.advance(3, (before - left) / total)
        return best

    def _halve(self, span: _Span, best: Root) -> tuple[Root, list[_Span]]:
        cut, held = (span.first + span.last) // 2, self.marginals[span.axis].weight.cumsum()
        goes_left = self.codes[span.axis] <= cut
        sides = np.flatnonzero(goes_left), np.flatnonzero(~goes_left)
        hopeful = span.left + span.right.min() <= best.loss, span.right + span.left.min() <= best.loss
        # A leaf may get the weight that it lacks from the rows that a later cut adds to its side.
        relaxed = self.min_leaf - int(held[span.last] - held[cut]), self.min_leaf - int(held[cut] - held[span.first])
        left, right = span.left.copy(), span.right.copy()
        for bounds, rows, axes, least in zip((left, right), sides, hopeful, relaxed, strict=True):
            bounds[axes] = np.maximum(bounds[axes], self._depth_2(rows, axes, least))
        if (found := Root(int(left.min() + right.min()), span.axis, cut)) < best:
            if self.min_leaf > self.weight.min():
                hopeful = left + right.min() <= best.loss, right + left.min() <= best.loss
                exact = (self._depth_2(*side, self.min_leaf).min() for side in zip(sides, hopeful, strict=True))
                found = found._replace(loss=int(sum(exact)))
            best = min(best, found)
        parts = [span.part(span.first, cut - 1, span.left, right), span.part(cut + 1, span.last, left, span.right)]
        return best, [part for part in parts if part.first <= part.last]

    def _depth_2(self, rows: Ints, roots: Bools, min_leaf: int) -> Ints:
        weight = self.weight[rows]
        binding = min_leaf if min_leaf > weight.min() else 0
        loss, stop = self.loss.take(rows, axis=1), self.workers.stop
        return sweep_roots(np.flatnonzero(roots), *renumber(self.codes, self.levels, rows), loss, weight, binding, stop)
