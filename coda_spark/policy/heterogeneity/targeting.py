"""What it gains to treat the most promising patients first, by priorities that were not learned from them.

Each block of patients is ranked by a model of the blocks before it, so the errors of the blocks are uncorrelated, as
those of cross-fitting are not (Wager, 2024). Several orders are averaged, which steadies the estimate. The variance is
the mean of theirs, which is at least that of their mean.
"""

from collections.abc import Sequence

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.data.rows import Rows
from coda_spark.policy.heterogeneity.cells import Cells
from coda_spark.policy.heterogeneity.contrast import Contrast
from coda_spark.policy.heterogeneity.priorities import BLOCKS, Orders, effects_by_model
from coda_spark.policy.heterogeneity.rate import rank_groups, rates


def sequential_rates(
    rows: Rows,
    benefits: Floats,
    contrasts: Sequence[Contrast],
    cells: Sequence[Cells],
    cell: Sequence[Ints],
    sign: int,
    seed: int,
) -> tuple[Floats, Floats]:
    """Return what `rates` does, for each patient's best arm among those of `contrasts`, against their one reference.

    `benefits` is rows x arms: the doubly robust score of each arm's gain over it, or NaN if the row may not get both.
    """
    rng = np.random.default_rng(seed)
    counted = ~np.isnan(benefits[:, contrasts[0].null.versus])
    orders = Orders.of(rows.unit, counted, rng)
    valued = [np.flatnonzero(turn == step) for turn in orders.turns * counted for step in range(1, BLOCKS)]  # by model
    priorities, chosen = ([np.full(len(at), start) for at in valued] for start in (-np.inf, 0.0))
    for contrast in contrasts:
        effects = effects_by_model(contrast, orders, cells, cell)
        for at, effect, priority, own in zip(valued, effects, priorities, chosen, strict=True):
            promise, benefit = sign * effect[at], benefits[:, contrast.null.arm][at]
            is_best = ~np.isnan(benefit) & (promise > priority)
            np.copyto(priority, promise, where=is_best)
            np.copyto(own, benefit, where=is_best)
    mass, lots, by_order = rows.mass, 1e-9 * rng.random(len(rows)), []  # the lots break ties
    groups = [rank_groups(priority + lots[at], mass[at]) for priority, at in zip(priorities, valued, strict=True)]
    for start in range(0, len(valued), BLOCKS - 1):
        models = slice(start, start + BLOCKS - 1)
        at, group = np.concatenate(valued[models]), np.concatenate(groups[models])
        by_order.append(
            rates(
                np.concatenate(chosen[models]), group, mass[at], None if contrasts[0].patient is None else rows.unit[at]
            )
        )
    estimates, variances = np.mean(by_order, axis=0)
    return estimates, variances
