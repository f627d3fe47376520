"""The value of one rule: moments summed over partitions, then calibrated on the driver."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints
from coda_spark.engine.table import KEY
from coda_spark.errors import InputError
from coda_spark.fitting.scoring import ScoreColumns, Scored
from coda_spark.inference.calibration import Calibration, calibrate
from coda_spark.inference.lending import MIN_PATIENTS
from coda_spark.inference.moments import Moments


@dataclass(frozen=True)
class Assignment:
    """A rule as the executors apply it: it sorts scored rows into leaves, and each leaf has an arm."""

    leaf: Callable[[pd.DataFrame], Ints]
    arms: tuple[int, ...]
    descriptions: tuple[str, ...]


@dataclass(frozen=True)
class Tally:
    """One sample under one rule."""

    moments: Moments  # of (v, z) at the recommended arm, by unit
    given: Ints  # leaves x arms: the rows that were given each arm
    extreme: int  # rows with a propensity below the clip
    active: Ints  # for each control, the patients for whom it is non-zero in some arm
    support: Ints  # and those for whom it is non-zero in the recommended arm
    outcomes: Ints  # primary patients who followed the rule and had the lowest outcome, and the highest
    sums: Floats  # arms x controls, over all rows

    def __add__(self, other: Tally) -> Tally:
        return Tally(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Valuation:
    assignment: Assignment
    calibration: Calibration
    tallies: Sequence[Tally]


def value(scored: Sequence[Scored], assignment: Assignment) -> Valuation:
    outcome = scored[0].sample.profile.numbers["y"]
    tallies, ends = [], (outcome.low, outcome.high)
    for each in scored:
        clustered = each.sample.patients < each.sample.rows
        summarise = partial(_tally, columns=each.columns, assignment=assignment, clustered=clustered, ends=ends)
        tally = each.table.reduce(summarise, operator.add, whole_keys=clustered)
        assert tally is not None
        if not np.isfinite(tally.moments.comoment).all():
            raise InputError(f"{each.sample.name}: a learner predicted values that are not finite. Change learners.")
        tallies.append(tally)
    primary, *auxiliary = (tally.moments.per_row() for tally in tallies)
    controls = [Moments(each.count, each.mean[1:], each.comoment[1:, 1:]) for each in auxiliary]
    # A control that lives on a handful of patients would only erase their noise from the standard error.
    support = np.minimum(tallies[0].support, [count for tally in tallies[1:] for count in tally.support])
    return Valuation(assignment, calibrate(primary, controls, support >= MIN_PATIENTS), tallies)


def _tally(
    batch: pd.DataFrame, columns: ScoreColumns, assignment: Assignment, clustered: bool, ends: tuple[float, float]
) -> Tally:
    scores, leaf, given = columns.read(batch), assignment.leaf(batch), batch["a"].to_numpy(np.int64)
    arm, units = np.array(assignment.arms)[leaf], batch[KEY].to_numpy() if clustered else None
    recommended = scores[np.arange(len(batch)), arm]
    followed = np.where(arm == given, batch.get("y", np.nan), np.nan)

    def patients(flags: Any) -> Ints:
        return (flags if units is None else pd.DataFrame(flags).groupby(units).any().to_numpy(bool)).sum(axis=0)

    return Tally(
        moments=Moments.of_units(recommended, units),
        given=np.bincount(leaf * columns.arms + given, minlength=len(assignment.arms) * columns.arms).reshape(
            -1, columns.arms
        ),
        extreme=int(batch["extreme"].sum()),
        active=patients((scores[:, :, 1:] != 0).any(axis=1)),
        support=patients(recommended[:, 1:] != 0),
        outcomes=patients(followed[:, None] == np.array(ends)),
        sums=scores[:, :, 1:].sum(axis=0),
    )
