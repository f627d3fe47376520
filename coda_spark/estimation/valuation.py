"""The sums behind the value of one rule, and what is estimated from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from coda_spark.arrays import Additive, Floats, Ints
from coda_spark.estimation.calibration import Calibration
from coda_spark.estimation.moments import GroupedMoments, Summary, patients_with


@dataclass(frozen=True)
class Sums(Additive):
    """The moments of a score and its controls, in one sample."""

    moments: GroupedMoments
    support: Ints  # for each control, the patients for whom it is not zero

    @staticmethod
    def of(values: Floats, units: Ints | None, group: Ints, weight: Floats | None = None) -> Sums:
        return Sums(GroupedMoments.of(values, units, group, weight), patients_with(values[:, 1:] != 0, units))

    @property
    def summary(self) -> Summary:
        return self.moments.summary()


class Summarised(NamedTuple):
    """What a site that keeps its rows sends in place of `Sums`. A control that it withheld has no support."""

    summary: Summary
    support: Ints


@dataclass(frozen=True)
class LeafSums(Additive):
    """The counts and sums of the primary's rows under one rule."""

    given: Ints  # leaves x arms: the rows that were given each arm
    scores: GroupedMoments  # of each arm's v, by leaf
    followed: Ints  # patients who followed the rule: all, those with the lowest outcome, and with the highest
    squared_weights: (
        Floats  # for the value and each gain: the sum over rows of the expected square of the residual's weight
    )
    powers: Floats  # 4 x 4: sums of the sampling weight times the rule's score, each to the powers 0 to 3
    confounding: GroupedMoments  # of `confounding_terms`, if there are gains
    unvalued: Ints  # rows left out: for each diversion, those given the arm that it bars; last, those with no open arm
    excepted: Ints  # for each leaf, the rows that may not get some arm
    tallies: list[Any]  # what `Request.tally` gave

    @property
    def skewness(self) -> float:
        """The skewness of a row's weight times its score's deviation from the mean."""
        means = self.powers / self.powers[0, 0]
        mean = means[1, 1] / means[1, 0]
        variance, third = means[2, :3] @ [mean**2, -2 * mean, 1], means[3] @ [-(mean**3), 3 * mean**2, -3 * mean, 1]
        return float(third / variance**1.5) if variance > 1e-9 * means[2, 2] else 0.0


@dataclass(frozen=True)
class Valuation:
    """One rule's calibrated value and gains, on the scale of the centred outcome."""

    leaf_arms: tuple[int, ...]
    leaf_descriptions: tuple[str, ...]
    leaves: LeafSums
    value: Calibration
    differences: Sequence[Calibration]  # for gains: the value less that of each arm for all, then of the care given
    patients: int  # of the primary, who were not left out
    diversions: int  # how many of the first leaves are the rule's exceptions
    rungs: Mapping[str, Valuation] = field(default_factory=dict)  # the same under each assumption, by `method`
    at_sites: Mapping[str, Any] = field(default_factory=dict)  # what each of `Request.at_sites` gave

    @property
    def effective_patients(self) -> Floats:
        """For the value and each gain: how many patients with equal weights would give as noisy a mean."""
        worth = np.ones(len(self.leaves.squared_weights))
        worth[: 1 + len(self.differences)] = [fit.worth for fit in (self.value, *self.differences)]
        return worth * self.patients * self.leaves.powers[0, 0] / np.maximum(self.leaves.squared_weights, 1e-9)

    def without_controls(self) -> Valuation:
        """Return the same rule valued by the primary's scores alone."""
        differences = [each.without_controls() for each in self.differences]
        return replace(self, value=self.value.without_controls(), differences=differences)
