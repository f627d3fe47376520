"""The tree search above the row limit: histograms that the executors sum over all rows, then a pass to refine."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import numpy as np

from coda_spark.arrays import Ints, add_each
from coda_spark.estimation.scored_rows import ScoredRows, patient_numbers
from coda_spark.policy.rewards import Objective
from coda_spark.policy.trees.axes import Scale
from coda_spark.policy.trees.coded_rows import CodedRows
from coda_spark.policy.trees.histograms import Histograms
from coda_spark.policy.trees.refining import Window
from coda_spark.policy.trees.sums import search_sums
from coda_spark.rules.nodes import Leaf, Node


def search_histograms(objectives: Sequence[Objective], bins: Sequence[Scale], depth: int, min_leaf: int) -> list[Node]:
    """Returns the best tree for each objective. They all share the same two passes."""
    primary = objectives[0].scored[0].held
    samples = [(each.table, _Terms(objectives, place)) for place, each in enumerate(objectives[-1].scored)]
    by_sample = (table.fold(partial(terms.coarse, bins=bins, depth=depth), add_each)[0] for table, terms in samples)
    histograms = next(by_sample)
    for source in by_sample:
        for features, sums in source.sums.items():
            histograms.sums[features][-len(sums) :] += sums

    def window(objective: int) -> Window | Leaf:
        own = samples[0][1].of_objective(objective)
        sums = Histograms({features: _from_first_arm(each[own]) for features, each in histograms.sums.items()})
        tree = search_sums(bins, sums, depth, min_leaf, partial(_held_rows, objectives[objective], bins))
        return Window.of(tree, bins, primary.features, depth)

    windows = list(map(window, range(len(objectives))))
    fine = reduce(add_each, (table.fold(partial(terms.fine, windows=windows), add_each) for table, terms in samples))
    return [
        each if isinstance(each, Leaf) else each.best([*map(_from_first_arm, sums)], min_leaf)
        for each, sums in zip(windows, fine, strict=True)
    ]


def _held_rows(objective: Objective, bins: Sequence[Scale]) -> CodedRows:
    """Returns the driver's share of the rows, with their losses on the scale of the histograms."""
    samples = [scored.held for scored in objective.scored]
    losses = [objective.rewards(place).loss(rows) for place, rows in enumerate(samples)]
    expansions = [np.full(len(each.held), each.dataset.rows / max(len(each.held), 1)) for each in objective.scored]
    features = np.vstack([rows.features for rows in samples])
    weight = (np.arange(len(features)) < len(samples[0])).astype(np.int64)
    units = patient_numbers(samples)
    return CodedRows.binned(bins, features, np.hstack(losses), weight, units, np.concatenate(expansions))


def _from_first_arm(sums: Ints) -> Ints:
    """Returns the sums with the first arm's zeros put back. Losses are summed less that arm's, which saves a term."""
    return np.concatenate([np.zeros_like(sums[:1]), sums])


class _Terms:
    """What one sample's rows add up. The primary has its weight, then each objective's losses; a source, the last's."""

    def __init__(self, objectives: Sequence[Objective], place: int) -> None:
        self.primary = not place
        self.arms = objectives[0].scored[0].held.scores.shape[1]
        self.rewards = [each.rewards(place) for each in (objectives[-1:] if place else objectives)]

    def of_objective(self, objective: int) -> list[int]:
        """Returns where an objective's losses, and then the weight, are among the primary's terms."""
        return [*range(1 + objective * (self.arms - 1), 1 + (objective + 1) * (self.arms - 1)), 0]

    def _terms(self, rows: ScoredRows) -> Ints:
        """Returns terms x rows."""
        weight = np.ones((int(self.primary), len(rows)), np.int64)
        return np.vstack([weight, *(loss[1:] - loss[0] for loss in (each.loss(rows) for each in self.rewards))])

    def coarse(self, batches: Iterator[ScoredRows], bins: Sequence[Scale], depth: int) -> list[Histograms]:
        total = Histograms.empty(bins, self.primary + len(self.rewards) * (self.arms - 1), depth)
        for rows in batches:
            total.add(bins, rows.features, self._terms(rows))
        return [total]

    def fine(self, batches: Iterator[ScoredRows], windows: Sequence[Window | Leaf]) -> list[list[Ints]]:
        """Returns the sums of each objective's window, which are those of `Window.empty`."""
        totals = [each.empty(self.arms) if isinstance(each, Window) else [] for each in windows]
        for rows in batches:
            terms = self._terms(rows)
            for objective in range(len(windows)) if self.primary else [-1]:
                if isinstance(window := windows[objective], Window):
                    own = terms[self.of_objective(objective)] if self.primary else terms
                    window.add(totals[objective], rows.features, own)
        return totals
