"""The values of rules: moments summed over partitions in one pass, then calibrated on the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from coda_spark.arrays import Additive, Floats, Ints, add_each
from coda_spark.fitting.scored import Scored, ScoredRows
from coda_spark.inference.calibration import Calibration, calibrate
from coda_spark.inference.lending import MIN_PATIENTS
from coda_spark.inference.moments import GroupedMoments, by_unit
from coda_spark.rules.rule import Rule


@dataclass(frozen=True)
class Assignment:
    """A rule as the executors apply it: it sorts scored rows into leaves, and each leaf has an arm."""

    leaf: Callable[[ScoredRows], Ints]  # -1 leaves a row out
    arms: tuple[int, ...]
    descriptions: tuple[str, ...]

    @staticmethod
    def of(rule: Rule) -> Assignment:
        """Of a rule over the features that were searched."""
        return Assignment(lambda rows: rule._leaf(rows.features), rule._leaf_arms(), rule._leaf_descriptions())


@dataclass(frozen=True)
class Request:
    assignment: Assignment
    borrow: bool
    gains: bool = False


@dataclass(frozen=True)
class Sums(Additive):
    """Of a score and its controls, in one sample."""

    moments: GroupedMoments
    support: Ints  # for each control, the patients for whom it is not zero

    @staticmethod
    def of(values: Floats, units: Ints | None, group: Ints) -> Sums:
        return Sums(GroupedMoments.of(values, units, group), patients_with(values[:, 1:] != 0, units))


@dataclass(frozen=True)
class Leaves(Additive):
    """The primary under one rule."""

    given: Ints  # leaves x arms: the rows that were given each arm
    scores: GroupedMoments  # of each arm's v, by leaf
    followed: Ints  # patients who followed the rule: all, those with the lowest outcome, and with the highest
    loads: Floats  # for the value and each gain: the sum over rows of the expected square of the residual's weight
    powers: Floats  # sums of the rule's score to the powers 0 to 3

    @property
    def skewness(self) -> float:
        _, mean, square, cube = self.powers / self.powers[0]
        variance = square - mean**2
        return float((cube - 3 * mean * variance - mean**3) / variance**1.5) if variance > 1e-9 * square else 0.0


@dataclass(frozen=True)
class Valuation:
    assignment: Assignment
    leaves: Leaves
    value: Calibration
    differences: Sequence[Calibration]  # for gains: the value less that of each arm for all, then of the care given
    patients: int  # of the primary, who were not left out

    @property
    def effective_patients(self) -> Floats:
        """For the value and each gain: how many patients with equal weights would give as noisy a mean."""
        return self.patients * self.leaves.powers[0] / np.maximum(self.leaves.loads, 1e-9)


def patients_with(flags: np.ndarray, units: Ints | None) -> Ints:
    present = flags if units is None else by_unit(flags.astype(float), units)
    return np.array([np.count_nonzero(column) for column in present.T], np.int64)


def calibrated(sums: Sequence[Sums], shares: Sequence[float] = (), *, paper: bool) -> Calibration:
    """The primary comes first. If the sums are of `shares` of the samples, beta is still that for the whole."""
    primary, *auxiliary = (each.moments.summary() for each in sums)
    for place, share in enumerate(shares[1:]):
        auxiliary[place] = replace(auxiliary[place], count=auxiliary[place].count * shares[0] / (share or 1))
    # A control that lives on a handful of patients would only erase their noise from the standard error.
    support = np.minimum(sums[0].support, [count for each in sums[1:] for count in each.support])
    return calibrate(primary, auxiliary, support >= MIN_PATIENTS, paper=paper)


def value(scored: Sequence[Scored], requests: Sequence[Request], centre: float, *, paper: bool) -> list[Valuation]:
    """`centre` was taken off the outcome before scoring, and stays off."""
    outcome, totals = scored[0].sample.profile.numbers["y"], []
    for each in scored:
        summer = _Summer(each.kinds, centre, (outcome.low, outcome.high))
        totals.append(each.table.reduce(partial(summer, requests=requests), add_each))
    valuations = []
    for request, *by_sample in zip(requests, *totals, strict=True):
        leaves, *ours = by_sample[0]
        fits = [calibrated(sums, paper=paper) for sums in zip(ours, *filter(None, by_sample[1:]), strict=True)]
        patients = int(ours[0].moments.summary().count)
        valuations.append(Valuation(request.assignment, leaves, fits[0], fits[1:], patients))
    return valuations


@dataclass(frozen=True)
class _Summer:
    kinds: Sequence[int]
    centre: float
    ends: tuple[float, float]

    def __call__(self, rows: ScoredRows, requests: Sequence[Request]) -> list[list[Additive]]:
        return [self._sums(rows, each) if each.borrow or rows.outcome is not None else [] for each in requests]

    def _sums(self, rows: ScoredRows, request: Request) -> list[Additive]:
        """In the primary, `Leaves`. Then `Sums` for the value, and for each gain."""
        leaf = request.assignment.leaf(rows)
        rows = replace(rows.only(self.kinds if request.borrow else [0]), features=rows.features[:, :0])[leaf >= 0]
        leaf = leaf[leaf >= 0]
        targets = [rows.at(np.array(request.assignment.arms)[leaf])]
        if request.gains:
            care = np.zeros_like(targets[0])
            care[:, 0] = 0 if rows.outcome is None else rows.outcome - self.centre
            targets += [targets[0] - rival for rival in (*rows.scores.swapaxes(0, 1), care)]
        sums: list[Additive] = [Sums.of(each, rows.units, rows.group) for each in targets]
        return sums if rows.outcome is None else [self._leaves(rows, request.assignment, leaf, targets[0][:, 0]), *sums]

    def _leaves(self, rows: ScoredRows, assignment: Assignment, leaf: Ints, score: Floats) -> Leaves:
        assert rows.weights is not None
        arm, arms, weights = np.array(assignment.arms)[leaf], rows.scores.shape[1], rows.weights.T
        counts = np.bincount(leaf * arms + rows.given, minlength=len(assignment.arms) * arms).reshape(-1, arms)
        kinds = np.vstack([np.ones(len(rows), bool), rows.outcome == np.array(self.ends)[:, None]])
        followed = patients_with((kinds & (arm == rows.given)).T, rows.units)
        own = weights[arm, np.arange(len(rows))]
        loads = np.array(
            [own.sum(), *((own + weights) * (arm != np.arange(arms)[:, None])).sum(axis=1), (own - 1).sum()]
        )
        powers = np.array([len(score), score.sum(), score @ score, score**2 @ score])
        return Leaves(counts, GroupedMoments.of(rows.scores[:, :, 0], rows.units, leaf), followed, loads, powers)
