"""The values of rules: moments summed over partitions in one pass, then calibrated on the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Additive, Floats, Ints, add_each
from coda_spark.fitting.columns import LOT, ScoreColumns
from coda_spark.fitting.scoring import Scored, units_of
from coda_spark.inference.calibration import Calibration, calibrate
from coda_spark.inference.lending import MIN_PATIENTS
from coda_spark.inference.moments import GroupedMoments, by_unit
from coda_spark.inference.rows import group_of


@dataclass(frozen=True)
class Assignment:
    """A rule as the executors apply it: it sorts scored rows into leaves, and each leaf has an arm."""

    leaf: Callable[[pd.DataFrame], Ints]  # -1 leaves a row out
    arms: tuple[int, ...]
    descriptions: tuple[str, ...]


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
    return (by_unit(flags.astype(float), units) > 0).sum(axis=0)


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
        clustered = each.sample.clustered
        summer = _Summer(each.columns, clustered, centre, (outcome.low, outcome.high))
        totals.append(each.table.reduce(partial(summer, requests=requests), add_each, whole_keys=clustered) or [])
    valuations = []
    for request, *by_sample in zip(requests, *totals, strict=True):
        leaves, *ours = by_sample[0]
        fits = [calibrated(sums, paper=paper) for sums in zip(ours, *filter(None, by_sample[1:]), strict=True)]
        patients = int(ours[0].moments.summary().count)
        valuations.append(Valuation(request.assignment, leaves, fits[0], fits[1:], patients))
    return valuations


@dataclass(frozen=True)
class _Summer:
    columns: ScoreColumns
    clustered: bool
    centre: float
    ends: tuple[float, float]

    def __call__(self, batch: pd.DataFrame, requests: Sequence[Request]) -> list[list[Additive]]:
        scores = self.columns.scores(batch)
        return [self._sums(batch, scores, each) if each.borrow or "y" in batch else [] for each in requests]

    def _sums(self, batch: pd.DataFrame, scores: Floats, request: Request) -> list[Additive]:
        """In the primary, `Leaves`. Then `Sums` for the value, and for each gain."""
        assignment, arms = request.assignment, self.columns.arms
        leaf = assignment.leaf(batch)
        batch, scores, leaf = batch[leaf >= 0], scores[leaf >= 0, :, : None if request.borrow else 1], leaf[leaf >= 0]
        arm, units = np.array(assignment.arms)[leaf], units_of(batch, self.clustered)
        targets = [scores[np.arange(len(batch)), arm]]
        if request.gains:
            care = np.zeros(targets[0].shape)
            care[:, 0] = batch.get("y", self.centre) - self.centre
            targets += [targets[0] - rival for rival in (*scores.swapaxes(0, 1), care)]
        group = group_of(batch[LOT].to_numpy())
        sums: list[Additive] = [Sums.of(each, units, group) for each in targets]
        if "y" not in batch:
            return sums
        given, outcome = batch["a"].to_numpy(np.int64), batch["y"].to_numpy()
        counts = np.bincount(leaf * arms + given, minlength=len(assignment.arms) * arms).reshape(-1, arms)
        kinds = np.column_stack([np.ones(len(batch), bool), outcome[:, None] == np.array(self.ends)])
        followed = patients_with(kinds & (arm == given)[:, None], units)
        weights = self.columns.weights(batch)
        own = weights[np.arange(len(batch)), arm][:, None]
        loads = np.hstack([own, (own + weights) * (arm[:, None] != np.arange(arms)), own - 1]).sum(axis=0)
        powers = np.vander(targets[0][:, 0], 4, increasing=True).sum(axis=0)
        return [Leaves(counts, GroupedMoments.of(scores[:, :, 0], units, leaf), followed, loads, powers), *sums]
