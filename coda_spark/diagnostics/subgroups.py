"""The effects in each subgroup, with tests of interaction, and the rule's gains there. The primary alone gives them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.estimation.contrasts import Estimate, contrast
from coda_spark.estimation.group_sums import GroupSums
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import half_width
from coda_spark.schemas.averages import Contrast, Interaction
from coda_spark.schemas.estimates import Gains, Value


def showable(patients: Ints, fewest: int) -> Bools:
    """Return which groups have enough patients, less one more if the others' figures would follow by subtraction."""
    shown = patients >= fewest
    if shown.any() and 0 < patients[~shown].sum() < fewest:
        shown[np.flatnonzero(shown)[patients[shown].argmin()]] = False
    return shown


@dataclass(frozen=True)
class GroupEffects:
    """The estimates in the groups of one grouping, from the sums of each arm's scores."""

    sums: GroupSums
    inference: Inference
    bias: float  # the most that the models' errors can bring
    fewest: int  # patients behind a figure

    def __call__(self) -> tuple[list[dict[str, Value]], list[list[Contrast]], list[Interaction]]:
        """Return each group's means and contrasts, and a test of interaction for each pair of arms."""
        sums, arms = self.sums, self.inference.arms
        shown = np.transpose([showable(each, self.fewest) for each in sums.patients[:, 1:].T])
        means, covariance, patients = sums.means + self.inference.centre, sums.covariance, sums.effective_patients
        errors = np.sqrt(np.einsum("gaga->ga", covariance).clip(0))
        local = [self.within(group) for group in range(len(means))]

        def mean(group: int, arm: int, widening: float) -> Estimate:
            return Estimate(
                means[group, arm].item(), widening * errors[group, arm].item(), patients[group, arm].item(), self.bias
            )

        contrasts: list[list[Contrast]] = [[] for _ in means]
        interactions, rounding = [], 1e-9 * np.abs(sums.means).max() + 1e-100  # where there is no noise at all
        for versus, arm in combinations(range(len(arms)), 2):
            weights, groups = np.eye(len(arms))[arm] - np.eye(len(arms))[versus], shown[:, arm] & shown[:, versus]
            joint = covariance[:, arm] @ weights - covariance[:, versus] @ weights
            for group in np.flatnonzero(groups).tolist():
                effective = float(1 / (1 / patients[group, [arm, versus]]).sum())
                widening = for_few_patients(effective, self.inference.alpha)
                later, earlier = mean(group, arm, widening), mean(group, versus, widening)
                se = widening * math.sqrt(max(joint[group, group], 0))
                gap = Estimate(later.estimate - earlier.estimate, se, effective, self.bias)
                contrasts[group].append(contrast(local[group], arm, versus, later, earlier, gap))
            if groups.sum() > 1:
                differences = [contrasts[group][-1].difference for group in np.flatnonzero(groups)]
                p = interaction_p(differences, joint[np.ix_(groups, groups)], max(self.bias, rounding))
                interactions.append(Interaction(arms[arm], arms[versus], p))
        by_arm = [
            {
                arms[arm]: local[group].mean(
                    *mean(group, arm, for_few_patients(patients[group, arm] / 2, self.inference.alpha))
                )
                for arm in np.flatnonzero(shown[group]).tolist()
            }
            for group in range(len(means))
        ]
        return by_arm, contrasts, interactions

    def within(self, group: int) -> Inference:
        """Return the inference for one group. Whether its events are few depends on its own risk, and not on all's."""
        inference, given = self.inference, self.sums.patients[group, 1:]
        if not (ends := inference.scale.two_values or inference.scale.like_two_values):
            return inference
        means = np.clip(self.sums.means[group] + inference.centre, *ends)
        mean = (means @ given + 2 * sum(ends)) / (
            given.sum() + 4
        )  # with two more of each kind, so that none is certain
        return replace(inference, scale=inference.scale._replace(crude_mean=float(mean)))

    def gains(self, sums: GroupSums) -> list[Gains | None]:
        """Return the rule's gains in each group, from their own sums."""
        inference, sides = self.inference, np.split(sums.patients[:, 1:].T, 2)
        shown = np.transpose(
            [showable(ours, self.fewest) & showable(theirs, self.fewest) for ours, theirs in zip(*sides, strict=True)]
        )
        is_the_rule = sums.squared_weights == 0  # in this group it gives that arm to all
        means, errors = inference.sign * sums.means, np.sqrt(np.einsum("gaga->ga", sums.covariance).clip(0))

        def gain(group: int, other: int) -> Value:
            if is_the_rule[group, other]:
                return Value(0.0, 0.0, 0.0, 0.0)
            estimate, patients = float(means[group, other]), float(sums.effective_patients[group, other])
            widening = for_few_patients(min(patients, *(side[other, group] for side in sides)), inference.alpha)
            se = self.within(group).guarded_se(widening * float(errors[group, other]), patients)
            margin = half_width(se, self.bias, inference.alpha)
            return Value(estimate, se, estimate - margin, estimate + margin)

        def gains(group: int) -> Gains:
            known = np.flatnonzero(shown[group, :-1] | is_the_rule[group, :-1]).tolist()
            return Gains({inference.arms[arm]: gain(group, arm) for arm in known}, gain(group, -1))

        return [gains(group) if shown[group, -1] else None for group in range(len(means))]


def for_few_patients(effective_patients: float, alpha: float) -> float:
    """Return the factor by which Student's t widens an interval. A small group's variance is itself uncertain."""
    return float(stdtrit(max(2 * effective_patients, 4), alpha / 2) / ndtri(alpha / 2))


def interaction_p(differences: list[Value], covariance: Floats, bias: float) -> float:
    """Return the p-value of Wald's test that the differences are equal. Their own errors replace the diagonal's."""
    covariance = covariance.copy()
    np.fill_diagonal(covariance, [each.se**2 + bias**2 for each in differences])
    estimates, steps = np.array([each.estimate for each in differences]), np.diff(np.eye(len(differences)), axis=0)
    gaps = steps @ estimates
    return float(chdtrc(len(gaps), max(gaps @ np.linalg.solve(steps @ covariance @ steps.T, gaps), 0)))
