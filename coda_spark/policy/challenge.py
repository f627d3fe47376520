"""The test of a rule from the scores, the challenger, against the incumbent from fitted effects.

A model of the effects may miss some however many rows there are, and the scores are unbiased. A real shortfall stays
while its standard error shrinks, so with enough rows the better rule always wins.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coda_spark.arrays import Floats, add_each
from coda_spark.estimation.moments import GroupedMoments
from coda_spark.estimation.scored_rows import Scored, ScoredRows
from coda_spark.rules.rule import Rule

CRITICAL = 7.0  # the squared t statistic that a challenger needs, and more for each choice that its search made


@dataclass(frozen=True)
class Comparison:
    """Two rules, on the primary's rows."""

    incumbent: Rule
    challenger: Rule
    cells: GroupedMoments  # of each arm's score, for each pair of an incumbent's and a challenger's leaf
    primary: Scored
    sign: float  # -1 if a smaller outcome is better

    def leaf_totals(self) -> Floats:
        """Returns the total reward in each of the challenger's leaves, as leaves x arms."""
        totals = np.zeros((len(self.challenger._leaf_arms()), self.cells.width))
        for cell, moments in self.cells.groups.items():
            totals[cell % len(totals)] += self.sign * moments.count * moments.mean[1:]
        return totals

    def gain(self, arms: Sequence[int]) -> tuple[float, float]:
        """Returns the gain over the incumbent of giving these arms in the challenger's leaves, and its se."""
        total = squares = rows = 0.0
        for cell, moments in self.cells.groups.items():
            incumbents, challengers = divmod(cell, len(arms))
            contrast = np.zeros(1 + self.cells.width)  # the first column counts rows
            contrast[1 + arms[challengers]] += self.sign
            contrast[1 + self.incumbent._leaf_arms()[incumbents]] -= self.sign
            total += moments.count * float(contrast @ moments.mean)
            squares += float(contrast @ moments.about(np.zeros(len(contrast))) @ contrast)
            rows += moments.count * float(moments.mean[0])
        return total / max(rows, 1), math.sqrt(max(squares, 0)) / max(rows, 1)

    def margin(self, arms: Sequence[int], critical: float) -> float:
        """Returns that gain less sqrt(critical) standard errors."""
        gain, se = self.gain(arms)
        return gain - math.sqrt(critical) * se


def compare(primary: Scored, incumbents: Sequence[Rule], challenger: Rule, sign: float) -> dict[Rule, Comparison]:
    """Returns each incumbent's comparison with the challenger, from at most one pass for all."""
    distinct = list(dict.fromkeys(incumbents))
    summarise = partial(_by_pair_of_leaves, incumbents=distinct, challenger=challenger)
    sums = summarise(primary.held) if primary.dataset.complete else primary.table.reduce(summarise, add_each)
    return {each: Comparison(each, challenger, sums[at], primary, sign) for at, each in enumerate(distinct)}


def _by_pair_of_leaves(rows: ScoredRows, incumbents: Sequence[Rule], challenger: Rule) -> list[GroupedMoments]:
    theirs, count = challenger._leaf(rows.features), len(challenger._leaf_arms())
    cells = (incumbent._leaf(rows.features) * count + theirs for incumbent in incumbents)
    return [GroupedMoments.of(rows.scores[:, :, 0], rows.units, cell) for cell in cells]
