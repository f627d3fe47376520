"""The linear search above the row limit: passes over all rows move the boundary that the driver's sample gave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from coda_spark.arrays import Floats, add_each
from coda_spark.fitting.histogram_search import Target
from coda_spark.fitting.rewards import Rewards
from coda_spark.fitting.scored_rows import ScoredRows
from coda_spark.rules.basis import far_out, term_values
from coda_spark.rules.linear import LinearRule
from coda_spark.rules.rule import Rule
from coda_spark.search.boundaries import Band, fitted_line

_BANDS = ((1.0, 0.5, 0.15), (0.5, 0.2, 0.05), ())  # in each pass, the share of the rows in each candidate's band


@dataclass(frozen=True)
class _Trial:
    """The search of one stage and one target, in one pass."""

    blocks: int
    rules: Sequence[LinearRule]  # whose losses are summed
    bands: Sequence[Band]


def refine_lines(
    targets: Sequence[Target], stages: Sequence[int], scale: float, starts: Sequence[Sequence[Rule]]
) -> list[list[Rule]]:
    """For each stage and target, the rule with the least loss on all rows, of the start and those that it leads to."""
    searches = [
        _Search.of(target, stage, blocks, scale, start)
        for stage, (blocks, by_target) in enumerate(zip(stages, starts, strict=True))
        for target, start in zip(targets, by_target, strict=True)
    ]
    for shares in _BANDS:
        trials = [search.trial(shares) for search in searches]
        totals: list[list[Any]] = [[] for _ in searches]
        for place, scored in enumerate(targets[-1].scored):
            own = [at for at, search in enumerate(searches) if place < len(search.earnings)]
            work = [(trials[at], *searches[at].earnings[place], searches[at].usual) for at in own]
            for at, sums in zip(
                own, scored.table.reduce(partial(_sums, work=work, place=place), add_each), strict=True
            ):
                totals[at].append(sums)
        for search, trial, by_sample in zip(searches, trials, totals, strict=True):
            search.take_in(trial, *reduce(add_each, by_sample))
    best = iter(min(search.losses, key=search.losses.__getitem__) for search in searches)
    return [[next(best) for _ in targets] for _ in stages]


def _terms(rule: LinearRule, features: Floats) -> Floats:
    return np.array([term_values(term, rule._features, features) for term in rule._terms]).T


def _sums(rows: ScoredRows, work: Sequence[tuple[_Trial, Sequence[int], Rewards, Floats]], place: int) -> list[Any]:
    terms, sums = _terms(work[0][0].rules[0], rows.features), []
    for trial, columns, rewards, (low, high) in work:
        stage = slice(int(np.searchsorted(rows.block, trial.blocks)))
        own = rows.take(stage)
        loss = rewards.loss(own.only(columns).scores)
        losses = [int(np.take_along_axis(loss, rule._arm(own.features)[None], 0).sum()) for rule in trial.rules]
        usual = np.where(((low <= terms[stage]) & (terms[stage] <= high)).all(axis=1)[:, None], terms[stage], 0)
        sums.append([losses, [band.sums(usual, loss, primary=not place) for band in trial.bands]])
    return sums


@dataclass
class _Search:
    blocks: int
    earnings: Sequence[tuple[Sequence[int], Rewards]]  # for each sample: its score columns, and their worth
    sample: Floats  # the terms of the driver's primary rows, but for absurd ones
    latest: list[LinearRule]
    losses: dict[Rule, int]

    @staticmethod
    def of(target: Target, stage: int, blocks: int, scale: float, start: Rule) -> _Search:
        assert isinstance(start, LinearRule)
        earnings = [(each.columns.places, target.rewards(at, stage, scale)) for at, each in enumerate(target.scored)]
        held = target.scored[0].held
        features = held.features[held.block < blocks] if (held.block < blocks).any() else held.features
        absurd = np.any([far_out(column, column) for column in features.T], axis=0)
        return _Search(blocks, earnings, _terms(start, features if absurd.all() else features[~absurd]), [start], {})

    @property
    def usual(self) -> Floats:
        """A row with a term beyond these counts in the loss, but would swamp least squares."""
        low, high = self.sample.min(axis=0), self.sample.max(axis=0)
        reach = np.maximum(high - low, 1)
        return np.array([low - reach, high + reach])

    def trial(self, shares: Sequence[float]) -> _Trial:
        around = self.latest * len(shares) if len(self.latest) == 1 else self.latest
        pairs = zip(around, shares, strict=False)
        bands = [Band.of(np.array(rule._coefficients), self.sample, share) for rule, share in pairs]
        return _Trial(self.blocks, self.latest, bands)

    def take_in(self, trial: _Trial, losses: Sequence[int], by_band: Sequence[Any]) -> None:
        self.losses.update(zip(trial.rules, losses, strict=True))
        lines = (fitted_line(sums, self.sample) for sums in by_band)
        self.latest = [replace(trial.rules[0], _coefficients=tuple(map(tuple, line.tolist()))) for line in lines]
