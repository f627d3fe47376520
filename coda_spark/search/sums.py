"""Exact search over bin edges, at depth 1 or 2, from histograms alone."""

from collections.abc import Sequence

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.rules.nodes import Node
from coda_spark.search.axes import Axis, Marginal, Scale, axes_of
from coda_spark.search.histograms import Histograms
from coda_spark.search.kernels import best_cut, side_losses
from coda_spark.search.stump import best_stump


def search_sums(scales: Sequence[Scale], histograms: Histograms, depth: int, min_leaf: int) -> Node:
    axes = axes_of(scales)
    whole = [_marginal(_table(histograms, axis, axis)) for axis in axes]
    stump = best_stump(axes, whole, min_leaf)
    if depth == 1:
        return stump.tree
    roots = [_best_cut([_table(histograms, root, child) for child in axes], min_leaf) for root in axes]
    at = int(np.argmin([loss for loss, _ in roots]))
    loss, cut = roots[at]
    if loss >= stump.loss:
        return stump.tree
    tables = [_table(histograms, axes[at], child) for child in axes]
    left, right = (
        best_stump(axes, [_marginal(table[:, side]) for table in tables], min_leaf).tree
        for side in (slice(cut + 1), slice(cut + 1, None))
    )
    return axes[at].split(cut, whole[at], left, right)


def _table(histograms: Histograms, root: Axis, child: Axis) -> Ints:
    """(arms + 1) x root levels x child levels, each axis in its own order."""
    j, k = root.feature, child.feature
    sums = histograms.sums[j, k] if j <= k else histograms.sums[k, j].swapaxes(1, 2)
    return np.roll(sums, (int(root.missing_first), int(child.missing_first)), axis=(1, 2))


def _marginal(table: Ints) -> Marginal:
    sums = table.sum(axis=1)
    return Marginal(sums[:-1], sums[-1])


def _best_cut(tables: Sequence[Ints], min_leaf: int) -> tuple[int, int]:
    left, right = (np.minimum.reduce([_sweep(table[:, ::way], min_leaf) for table in tables]) for way in (1, -1))
    return best_cut(left, right)[:2]


def _sweep(table: Ints, min_leaf: int) -> Ints:
    """The row search's sweep, with cells for rows."""
    _, steps, levels = table.shape
    root, child = np.divmod(np.arange(steps * levels, dtype=np.int64), levels)
    cells = np.ascontiguousarray(table).reshape(len(table), -1)
    return side_losses(root, steps, child[None], np.array([levels], np.int64), cells[:-1], cells[-1], min_leaf)
