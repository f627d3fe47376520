"""The effects in each subgroup, with tests of interaction, and the rule's gains there. The primary alone gives them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.estimation.contrasts import Estimate, contrast
from coda_spark.estimation.group_sums import GroupSums
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import half_width
from coda_spark.schemas.averages import Contrast, Interaction, Subgroup
from coda_spark.schemas.estimates import Gains, Value


def showable(patients: Ints, fewest: int) -> Bools:
    """Return which groups have enough patients, less one more if the others' figures would follow by subtraction."""
    shown = patients >= fewest
    if shown.any() and 0 < patients[~shown].sum() < fewest:
        shown[np.flatnonzero(shown)[patients[shown].argmin()]] = False
    return shown


def widening(effective_patients: float, alpha: float) -> float:
    """Return the factor by which Student's t widens an interval. A small group's variance is itself uncertain."""
    return float(stdtrit(max(2 * effective_patients, 4), alpha / 2) / ndtri(alpha / 2))


@dataclass(frozen=True)
class GroupEstimates:
    """The estimates in the groups of one grouping, from the sums of each arm's scores."""

    sums: GroupSums
    inference: Inference
    bias: float  # the most that the models' errors can bring
    fewest: int  # patients behind a figure

    def subgroups(self, names: Sequence[str], optimism: Floats | None = None) -> list[Subgroup]:
        """Return each group's means and contrasts. `optimism` is that of each mean, as groups x arms."""
        optimism = np.zeros(self.sums.means.shape) if optimism is None else optimism
        shown = np.transpose([showable(each, self.fewest) for each in self.sums.patients[:, 1:].T])
        groups = []
        for group, name in enumerate(names):
            inference, arms = self._within(group), np.flatnonzero(shown[group]).tolist()
            means = {arm: self._mean(group, arm, float(optimism[group, arm])) for arm in arms}
            values = {inference.arms[arm]: mean.value(inference) for arm, mean in means.items()}
            contrasts = [self._contrast(inference, group, arm, versus, means) for versus, arm in combinations(arms, 2)]
            groups.append(Subgroup(name, int(self.sums.patients[group, 0]), values, contrasts, 0, None))
        return groups

    def interactions(self, groups: Sequence[Subgroup]) -> list[Interaction]:
        """Return Wald's test that a difference is the same in all the `subgroups` that show it, for each pair."""
        arms, tests = self.inference.arms, []
        by_pair = [{(each.versus, each.arm): each.difference for each in group.contrasts} for group in groups]
        bias = max(self.bias, 1e-9 * np.abs(self.sums.means).max(), 1e-100)  # rounding, where there is no other noise
        for versus, arm in combinations(range(len(arms)), 2):
            pair = arms[versus], arms[arm]
            if len(at := [place for place, each in enumerate(by_pair) if pair in each]) > 1:
                differences = [by_pair[place][pair] for place in at]
                covariance = self._of_differences(arm, versus)[np.ix_(at, at)]
                np.fill_diagonal(covariance, [each.se**2 + bias**2 for each in differences])
                steps = np.diff(np.eye(len(at)), axis=0)
                gaps = steps @ [each.estimate for each in differences]
                statistic = gaps @ np.linalg.lstsq(steps @ covariance @ steps.T, gaps, rcond=None)[0]
                tests.append(Interaction(arms[arm], arms[versus], float(chdtrc(len(gaps), max(statistic, 0)))))
        return tests

    def gains(self, sums: GroupSums, optimism: Floats) -> list[Gains | None]:
        """Return the rule's gains in each group, from their own sums, less their `optimism`."""
        inference, (ours, theirs) = self.inference, np.split(sums.patients[:, 1:].T, 2)
        shown = np.array([showable(each, self.fewest) for each in sums.patients[:, 1:].T])
        shown, informing = np.logical_and(*np.split(shown, 2)).T, np.minimum(ours, theirs).T
        is_the_rule = sums.squared_weights == 0  # in this group it gives that arm to all
        errors = np.sqrt(np.einsum("gaga->ga", sums.covariance).clip(0))

        def gain(group: int, other: int) -> Value:
            if is_the_rule[group, other]:
                return Value(0.0, 0.0, 0.0, 0.0)
            estimate, patients = inference.sign * sums.means[group, other], sums.effective_patients[group, other]
            se = self._widening(min(patients, informing[group, other])) * errors[group, other]
            se = float(self._within(group).guarded_se(se, patients))
            low, high = estimate + np.array([-1, 1]) * half_width(se, self.bias, inference.alpha)
            return Value(float(estimate), se, float(low), float(high)).less(float(optimism[group, other]))

        def gains(group: int) -> Gains:
            known = np.flatnonzero(shown[group, :-1] | is_the_rule[group, :-1]).tolist()
            return Gains({inference.arms[arm]: gain(group, arm) for arm in known}, gain(group, -1))

        return [gains(group) if shown[group, -1] else None for group in range(len(shown))]

    def _mean(self, group: int, arm: int, optimism: float) -> Estimate:
        sums, patients = self.sums, float(self.sums.effective_patients[group, arm])
        se = self._widening(patients / 2) * math.sqrt(max(sums.covariance[group, arm, group, arm], 0))
        return Estimate(float(sums.means[group, arm]) + self.inference.centre, se, patients, self.bias, optimism)

    def _contrast(
        self, inference: Inference, group: int, arm: int, versus: int, means: dict[int, Estimate]
    ) -> Contrast:
        later, earlier, own = means[arm], means[versus], self.sums.covariance[group, :, group]
        patients = 1 / (1 / later.effective_patients + 1 / earlier.effective_patients)
        se = self._widening(patients) * math.sqrt(max(own[arm, arm] + own[versus, versus] - 2 * own[arm, versus], 0))
        estimate = float(self.sums.means[group, arm] - self.sums.means[group, versus])
        gap = Estimate(estimate, se, patients, self.bias, later.optimism - earlier.optimism)
        return contrast(inference, arm, versus, later, earlier, gap)

    def _of_differences(self, arm: int, versus: int) -> Floats:
        """Return the covariance between the groups of their differences between two arms."""
        half = self.sums.covariance[:, arm] - self.sums.covariance[:, versus]
        return half[:, :, arm] - half[:, :, versus]

    def _widening(self, effective_patients: float) -> float:
        return widening(effective_patients, self.inference.alpha)

    def _within(self, group: int) -> Inference:
        """Return the inference for one group. Whether its events are few depends on its own risk, and not on all's."""
        inference, given = self.inference, self.sums.patients[group, 1:]
        if not (ends := inference.scale.two_values or inference.scale.like_two_values):
            return inference
        means = np.clip(self.sums.means[group] + inference.centre, *ends)
        mean = (means @ given + 2 * sum(ends)) / (given.sum() + 4)  # two more of each kind, so that neither is certain
        return replace(inference, scale=inference.scale._replace(crude_mean=float(mean)))
