"""The paper's search on scores: calibrate for the current rule, search on the calibrated rewards, and repeat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.estimation.calibration import Calibration
from coda_spark.estimation.scored_rows import Scored, ScoredRows, borrowing_from
from coda_spark.estimation.valuation import Sums
from coda_spark.policy.learned import Learned
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.rewards import UNCALIBRATED, Adjustment, Objective, SearchRows, reward_scale
from coda_spark.rules.rule import Rule


def learn_on_scores(learner: PolicyLearner, scored: Sequence[Scored], *, curve: bool = True) -> Learned:
    """Returns what is learned from all samples and, with `curve`, under the other caps too."""
    primary = scored[0]
    scale = reward_scale(primary.dataset) * learner.settings.sign
    alone = Objective(borrowing_from(scored, ()), scale, UNCALIBRATED)
    needs_start = learner.needs_start or len(scored) > 1 or (curve and learner.at_other_caps())
    if not (primary.dataset.complete or needs_start):
        (rule,) = learner.search_all_rows([alone])
        return Learned(rule, rule, binned=learner.uses_histograms)
    learned = _on_driver(learner, scored, scale, curve=curve)

    # Where the driver held only part of the rows, they have settled beta, and all rows now choose the rule.
    objectives = [] if primary.dataset.complete else [alone._replace(start=learned.baseline)]
    if len(scored) > 1 and not all(sample.dataset.complete for sample in learner.searched(scored)):
        objectives.append(Objective(learner.searched(scored), scale, learned.adjustment, learned.rule))
    if not objectives:
        return learned
    # All rows are searched without the constraints, so a rule that breaks one gives way to the driver's.
    rules = learner.search_all_rows(objectives)
    if not primary.dataset.complete and learner.allows(rules[0], primary.held):
        learned = replace(learned, baseline=rules[0])
    if learner.allows(rules[-1], primary.held):
        learned = replace(learned, rule=rules[-1], binned=learner.uses_histograms)
    return learned


def _on_driver(learner: PolicyLearner, scored: Sequence[Scored], scale: float, *, curve: bool) -> Learned:
    held = [sample.held.only(sample.columns.places) for sample in scored]
    shares = [len(sample.held) / sample.dataset.rows for sample in scored]
    min_leaf = max(math.ceil(learner.settings.min_leaf * len(held[0]) / scored[0].dataset.rows), 1)
    search = _IterativeSearch(learner, held, shares, scale, min_leaf)
    learned = search.run()
    if learned.adjustment.beta.any():
        learned = replace(learned, variance_reduced_by=[source.dataset.name for source in scored[1:]])
    if curve and (others := learner.at_other_caps()):
        rows = search.rows(learned.adjustment)
        unconstrained = learner.search(rows)
        learned = replace(learned, at_other_caps=[other.constrain(unconstrained, rows) for other in others])
    return learned


@dataclass(frozen=True)
class _IterativeSearch:
    learner: PolicyLearner
    held: Sequence[ScoredRows]
    shares: Sequence[float]  # of each sample that the driver holds
    scale: float
    min_leaf: int

    def run(self) -> Learned:
        learner, features = self.learner, self.held[0].features

        # Step 1: the best rule for the primary sample alone.
        adjustment = UNCALIBRATED
        baseline = learner.best(self.rows(adjustment))
        if len(self.held) == 1:
            return Learned(baseline, baseline)

        rule = previous = baseline
        seen = {rule: self._calibrate(rule)}
        iterations = 0
        while iterations < learner.settings.max_iterations:
            iterations += 1
            # Step 2: beta for the current rule.
            adjustment = self._adjustment(seen[rule].beta)
            # Step 3: the best rule for the calibrated rewards.
            previous = rule
            rule = learner.best(self.rows(adjustment), rule) if adjustment.beta.any() else baseline
            # Step 4: repeat until the rule stays. One that was seen before starts a cycle.
            if rule in seen:
                break
            seen[rule] = self._calibrate(rule)

        unsettled = float(np.mean(rule._arm(features) != previous._arm(features)))
        if rule != previous and learner.estimator.keeps_best_iteration:
            rule = max(seen, key=lambda tried: round(self.scale * seen[tried].estimate / 2**10))
        return Learned(baseline, rule, adjustment, iterations, unsettled)

    def rows(self, adjustment: Adjustment) -> SearchRows:
        """Returns the rows to search, which are the primary's alone if beta is zero."""
        samples = self.learner.searched(self.held) if adjustment.beta.any() else [self.held[0].only([0])]
        rows = SearchRows.of_scores(samples, adjustment, self.scale, self.min_leaf)
        return replace(rows, is_sample=min(self.shares[: len(samples)]) < 1)

    def _adjustment(self, beta: Floats) -> Adjustment:
        """Returns beta, with one constant for each arm in place of the auxiliary rows if those are not searched."""
        if len(self.learner.searched(self.held)) > 1:
            return Adjustment(beta)
        mean_controls = [rows.scores[:, :, 1:].sum(axis=0) / max(len(rows), 1) for rows in self.held[1:]]
        return Adjustment(beta, np.hstack(mean_controls) @ beta)

    def _calibrate(self, rule: Rule) -> Calibration:
        sums = []
        for rows in self.held:
            sums.append(Sums.of(rows.at(rule._arm(rows.features)), rows.units, np.zeros(len(rows), np.int64)))
        return self.learner.estimator.calibrate(sums, self.shares)
