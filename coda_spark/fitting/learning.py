"""The iterative search: calibrate for the current tree, search on the calibrated rewards, and repeat."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints
from coda_spark.fitting.scoring import ScoreColumns, Scored
from coda_spark.fitting.space import Features, Space
from coda_spark.fitting.valuing import Valuation, value
from coda_spark.rules.nodes import Node
from coda_spark.search.axes import Scale
from coda_spark.search.histograms import Histograms
from coda_spark.settings import Settings

T = TypeVar("T")
_GRID = 2.0**40  # steps in one standard deviation of the outcome
_MOST = 2.0**60  # the largest total loss that the search can add up


@dataclass(frozen=True)
class Learned:
    first: Node
    baseline: Valuation
    tree: Node
    final: Valuation
    iterations: int
    stable: bool
    binned: bool


def learn(settings: Settings, space: Space, scored: Sequence[Scored]) -> Learned:
    paper, sign = settings.preset == "paper", 1 if settings.direction == "maximize" else -1
    primary, searched = scored[0], scored[:1] if paper else scored
    scale = sign * _GRID / _outcome_spread(primary)

    def search(samples: Sequence[Scored], beta: Floats, offset: Floats) -> Node:
        rewards = []
        for each in samples:
            per_row, most = scale / each.sample.rows, _MOST / len(samples) / each.sample.rows
            rewards.append(
                _Rewards(space.features, each.columns, beta[each.block], offset, per_row, most, each is primary)
            )
        return _search(settings, space, samples, rewards)

    # Step 1: the best tree for the primary sample alone.
    no_offset = np.zeros(primary.columns.arms)
    tree = first = search([primary], np.zeros(primary.columns.controls), no_offset)
    seen = {tree: value(scored, space.features.assignment(tree))}
    iterations, stable = 0, len(scored) == 1
    while not stable and iterations < settings.max_iterations:
        # Step 2: beta for the current tree. The paper stands one constant for each arm in for the auxiliary rows.
        beta = seen[tree].calibration.beta
        offset = _auxiliary_means(scored, seen[tree]) @ beta if paper else no_offset
        # Step 3: the best tree for the calibrated rewards.
        tree, previous = search(searched, beta, offset), tree
        # Step 4: repeat until the tree stays. One that was seen before starts a cycle.
        iterations, stable = iterations + 1, tree == previous
        if tree in seen:
            break
        seen[tree] = value(scored, space.features.assignment(tree))
    if not stable and not paper:
        tree = max(seen, key=lambda each: round(scale * seen[each].calibration.estimate / 2**10))
    return Learned(first, seen[first], tree, seen[tree], iterations, stable, _binned(searched))


def _outcome_spread(primary: Scored) -> float:
    outcome = primary.sample.profile.numbers["y"]  # its range also covers outliers that were not sampled
    return max(float(primary.sample.training.y.std()), (outcome.high - outcome.low) / outcome.count**0.5)


def _auxiliary_means(scored: Sequence[Scored], valuation: Valuation) -> Floats:
    """Arms x controls."""
    return np.hstack([tally.sums / each.sample.rows for each, tally in zip(scored, valuation.tallies, strict=True)][1:])


def _binned(samples: Sequence[Scored]) -> bool:
    return not all(each.sample.complete for each in samples)


@dataclass(frozen=True)
class _Rewards:
    """A row of sample j earns (v - beta' z) / N_j. As integers, these add up alike on any partitioning."""

    features: Features
    columns: ScoreColumns
    beta: Floats
    offset: Floats
    scale: float
    most: float  # so that no beta, however wild, can overflow a total
    counts: bool  # towards min_leaf

    def __call__(self, batch: pd.DataFrame) -> tuple[Floats, Ints, Ints]:
        """Features, losses (arms x rows) and weights."""
        reward = (
            np.ascontiguousarray((self.columns.read(batch) @ np.append(1, -self.beta) - self.offset).T) * self.scale
        )
        loss = np.rint(np.minimum(reward.max(axis=0) - reward, self.most)).astype(np.int64)
        return self.features.read(batch), loss, np.full(len(batch), self.counts, np.int64)


def _histograms(batch: pd.DataFrame, rewards: _Rewards, bins: Sequence[Scale], depth: int) -> Histograms:
    return Histograms.of(bins, *rewards(batch), depth)


def _search(settings: Settings, space: Space, samples: Sequence[Scored], rewards: Sequence[_Rewards]) -> Node:
    from coda_spark.search.rows import search_rows  # executors import this module too, and need no Numba
    from coda_spark.search.sums import search_sums

    def total(summarise: Callable[..., T]) -> T:
        sums = (
            each.table.reduce(partial(summarise, rewards=earned), operator.add)
            for each, earned in zip(samples, rewards, strict=True)
        )
        return reduce(operator.add, sums)  # type: ignore[return-value]

    bins, depth = space.bins, settings.depth
    if _binned(samples):
        return search_sums(bins, total(partial(_histograms, bins=bins, depth=depth)), depth, settings.min_leaf)
    features, loss, weight = zip(*total(lambda batch, rewards: [rewards(batch)]), strict=True)
    rounded = settings.preset != "paper"
    return search_rows(
        np.vstack(features), np.hstack(loss), np.hstack(weight), depth, settings.min_leaf, rounded=rounded
    )
