"""The tree search on histograms that the executors sum over all rows."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import accumulate

import numpy as np
import pandas as pd

from coda_spark.arrays import add_each
from coda_spark.fitting.columns import LOT, ScoreColumns
from coda_spark.fitting.rewards import Adjustment, Rewards
from coda_spark.fitting.scoring import Scored
from coda_spark.fitting.space import Space
from coda_spark.inference.rows import BLOCKS, block_of
from coda_spark.rules.rule import Rule
from coda_spark.search.histograms import MAX_NUMBERS, Histograms, numbers_in


def search_blocks(
    space: Space, scored: Sequence[Scored], stages: Sequence[int], adjustments: Sequence[Adjustment], scale: float
) -> list[Rule]:
    """A tree for each stage. A row is summed once, with the adjustment of the first stage that it is part of."""
    at_once = max(1, int(MAX_NUMBERS // numbers_in(space.bins, len(space.arms))))

    def additions() -> Iterator[Histograms]:
        for first in range(0, len(stages), at_once):
            chosen, totals = range(first, min(first + at_once, len(stages))), []
            for place, each in enumerate(scored):
                shape = place, each.columns.controls, each.sample.rows, len(scored), scale
                rewards = {stage: Rewards.of(adjustments[stage], *shape) for stage in chosen}
                summarise = partial(_histograms, space=space, columns=each.columns, stages=stages, rewards=rewards)
                totals.append(each.table.reduce(summarise, add_each) or [])
            yield from reduce(add_each, totals)

    return [
        space.best_on_sums(sums, math.ceil(space.settings.min_leaf * stage / BLOCKS))
        for stage, sums in zip(stages, accumulate(additions(), operator.add), strict=True)
    ]


def _histograms(
    batch: pd.DataFrame, space: Space, columns: ScoreColumns, stages: Sequence[int], rewards: dict[int, Rewards]
) -> list[Histograms]:
    joins, sums = np.searchsorted(stages, block_of(batch[LOT].to_numpy()), "right"), []
    for stage, earned in rewards.items():
        rows = batch[joins == stage]
        loss, weight = earned.loss(columns.scores(rows)), np.full(len(rows), "y" in batch, np.int64)
        sums.append(Histograms.of(space.bins, space.features.read(rows), loss, weight, space.settings.depth))
    return sums
