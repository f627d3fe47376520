"""The iterative search: calibrate for the current rule, search on the calibrated rewards, and repeat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.fitting.binned import Target, search_blocks
from coda_spark.fitting.rewards import Adjustment, Rewards, reward_scale
from coda_spark.fitting.scored import Scored, ScoredRows, borrowing_from
from coda_spark.fitting.space import Space
from coda_spark.fitting.valuing import Sums, calibrated
from coda_spark.inference.calibration import Calibration
from coda_spark.rules.rule import Rule


@dataclass(frozen=True)
class Learned:
    baseline: Rule  # for the primary sample alone
    rule: Rule
    adjustment: Adjustment  # of the last search
    iterations: int
    unsettled: float  # the share of primary rows whose arm the last iteration changed
    binned: bool = False  # whether `rule` comes from histograms


def learn(space: Space, scored: Sequence[Scored], stages: Sequence[int]) -> list[Learned]:
    """The whole search, once for each stage: on the rows, of all samples, whose block comes before it."""
    settings = space.settings
    scale = reward_scale(scored[0].sample) * settings.sign
    learned, shares = [], [len(each.held) / each.sample.rows for each in scored]
    for stage in stages:
        rows = [each.held.only(each.kinds)[each.held.block < stage] for each in scored]
        least = math.ceil(settings.min_leaf * len(rows[0]) / scored[0].sample.rows)
        learned.append(_Stage(space, rows, shares, scale, max(least, 1)).iterate())

    # Where the driver held only part of the rows, they have settled beta, and all rows now choose the tree.
    targets, searched = [], space.searched(scored)
    if space.on_histograms([scored[0].sample.complete]):
        targets.append(Target(borrowing_from(scored, ()), [space.no_adjustment] * len(stages)))
    if len(scored) > 1 and space.on_histograms([each.sample.complete for each in searched]):
        targets.append(Target(searched, [each.adjustment for each in learned]))
    if not targets:
        return learned
    return [
        replace(each, baseline=each.baseline if scored[0].sample.complete else rules[0], rule=rules[-1], binned=True)
        for each, rules in zip(learned, search_blocks(space, targets, stages, scale), strict=True)
    ]


@dataclass(frozen=True)
class _Stage:
    space: Space
    held: Sequence[ScoredRows]
    shares: Sequence[float]  # of each sample that the driver holds, before any block is left out
    scale: float
    min_leaf: int

    def iterate(self) -> Learned:
        space, primary, paper = self.space, self.held[0], self.space.settings.paper
        searched, adjustment = space.searched(self.held), space.no_adjustment
        # Step 1: the best rule for the primary sample alone.
        rule = baseline = self._search([primary.only([0])], adjustment, None)
        if len(self.held) == 1:
            return Learned(baseline, rule, adjustment, 0, 0.0)
        seen, iterations, previous = {rule: self._calibrate(rule)}, 0, rule
        while iterations < space.settings.max_iterations:
            # Step 2: beta for the current rule. The paper stands one constant for each arm in for the auxiliary rows.
            beta, offset = seen[rule].beta, space.no_adjustment.offset
            if len(searched) == 1:
                offset = (
                    np.hstack([each.scores[:, :, 1:].sum(axis=0) / max(len(each), 1) for each in self.held[1:]]) @ beta
                )
            # Step 3: the best rule for the calibrated rewards.
            adjustment, previous, iterations = Adjustment(beta, offset), rule, iterations + 1
            rule = self._search(searched, adjustment, rule) if beta.any() else baseline
            # Step 4: repeat until the rule stays. One that was seen before starts a cycle.
            if rule in seen:
                break
            seen[rule] = self._calibrate(rule)
        unsettled = float(np.mean(rule._arm(primary.features) != previous._arm(primary.features)))
        if rule != previous and not paper:
            rule = max(seen, key=lambda each: round(self.scale * seen[each].estimate / 2**10))
        return Learned(baseline, rule, adjustment, iterations, unsettled)

    def _calibrate(self, rule: Rule) -> Calibration:
        scores = [each.at(rule._arm(each.features)) for each in self.held]
        sums = [
            Sums.of(at, each.units, np.zeros(len(each), np.int64)) for at, each in zip(scores, self.held, strict=True)
        ]
        return calibrated(sums, self.shares, paper=self.space.settings.paper)

    def _search(self, samples: Sequence[ScoredRows], adjustment: Adjustment, rival: Rule | None) -> Rule:
        losses = [
            Rewards.of(adjustment, place, each.scores.shape[2] - 1, len(each), len(samples), self.scale).loss(
                each.scores
            )
            for place, each in enumerate(samples)
        ]
        features = np.hstack([each.features.T for each in samples]).T
        in_primary = np.arange(len(features)) < len(samples[0])
        binned = self.space.on_histograms([share == 1 for share in self.shares[: len(samples)]])
        return self.space.best(features, np.hstack(losses), in_primary, self.min_leaf, rival, binned=binned)
