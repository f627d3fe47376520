"""An outcome that is missing at random, completed doubly robustly from the covariates, the arm and the intermediates.

    Y* = g + 1[observed] (Y - g) / p,    g = E(Y | X, A, M, observed),    p = P(observed | X, A, M)

Patients who left before an intermediate was taken lack it too, and no patient with an outcome is like them. So those
who left last are completed first, and then each earlier wave from what was known when it left.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from coda_spark.arrays import Bools, Floats
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows
from coda_spark.estimation.outcomes.curves import CurveModel
from coda_spark.estimation.outcomes.outcome import Completed
from coda_spark.estimation.outcomes.weight_calibration import UNLIKELY, WeightCalibration, is_often_unlikely
from coda_spark.nuisance.cross_fitting import Model, Trainer, at_given_arm
from coda_spark.nuisance.predictions import CLIP

_MOSTLY = 0.75  # of the rows that lack an intermediate. If so many have no outcome, a gap means that the patient left
_LEVEL = 0.001  # of `depends_on`, over all the columns that are tested
# To matter, the gaps must move the column's mean by both of these:
_STANDARD_ERRORS, _STANDARD_DEVIATIONS = 0.5, 0.01


class Wave(NamedTuple):
    """One wave of drop-out. Its intermediates are given by their places."""

    known: list[int]
    needed: list[int]  # a row that lacks the outcome and one of these left earlier

    def stayed(self, rows: Rows) -> Bools:
        """Return whether each row was still followed at this wave."""
        return ~np.isnan(rows.y) | ~np.isnan(rows.m[:, self.needed]).any(axis=1)

    def covariates(self, rows: Rows) -> Rows:
        """Return the rows with the intermediates that were known by then added to their covariates."""
        return rows.knowing(self.known)


def waves(rows: Rows) -> Iterator[Wave]:
    """Yield the waves of drop-out, the latest first. The last one takes every row that is left."""
    gaps, lost = np.isnan(rows.m), np.isnan(rows.y)
    known = list(range(gaps.shape[1]))
    needed = [place for place in known if lost @ gaps[:, place].astype(float) > _MOSTLY * gaps[:, place].sum()]
    needed.sort(key=lambda place: gaps[:, place].sum())
    while needed:
        wave = Wave(known, needed)
        if (lost & wave.stayed(rows)).any():
            yield wave
        lost = lost & ~wave.stayed(rows)
        known, needed = [place for place in known if place != needed[-1]], needed[:-1]
    yield Wave(known, [])


@dataclass(frozen=True)
class DropOut:
    """The step that completes the outcomes of one wave."""

    wave: Wave
    outcome: Model  # g
    observed: Model  # p
    floor: float  # of p
    calibration: WeightCalibration | None
    curves: CurveModel | None  # g of a time's survival curve

    @staticmethod
    def of(trainer: Trainer, rows: Rows, wave: Wave, intermediates: Sequence[str]) -> DropOut:
        trainer = trainer.knowing([intermediates[place] for place in wave.known])
        rows = wave.covariates(rows[wave.stayed(rows)])
        observed = (~np.isnan(rows.y)).astype(float)
        outcome, recorded = trainer.means("outcome", rows, rows.y), trainer.means("censoring", rows, observed)
        chance = at_given_arm([recorded], rows)[:, 0]
        curves = None if rows.curve is None else CurveModel.of(rows, outcome(rows))
        if not is_often_unlikely(chance, rows.mass):
            # No patient can stand in for more rows than lack the outcome, however a model of so few extrapolates.
            return DropOut(wave, outcome, recorded, max(CLIP, 1 / (1 + (observed == 0).sum())), None, curves)
        floor = UNLIKELY * float(observed.mean())
        calibration = WeightCalibration.of(
            trainer, rows, np.ones((1, len(rows))), observed[None] / np.clip(chance, floor, 1)
        )
        return DropOut(wave, outcome, recorded, floor, calibration, curves)

    def __call__(self, rows: Rows) -> Completed:
        """Return Y* for each row, or NaN for one that left at an earlier wave."""
        stayed, observed, known = self.wave.stayed(rows), ~np.isnan(rows.y), self.wave.covariates(rows)
        by_arm, chance = self.outcome(known), at_given_arm([self.observed], known)[:, 0]
        expected = by_arm[np.arange(len(rows)), rows.arm]
        weight = observed / np.clip(chance, self.floor, 1) * (self.calibration(known)[0] if self.calibration else 1)
        residual = weight * np.where(observed, rows.y - expected, 0)
        y, seen = np.where(stayed, expected + residual, np.nan), rows.y if rows.seen is None else rows.seen
        curve = None
        if self.curves and rows.curve is not None:
            curve = np.full_like(rows.curve, np.nan)
            for arm in range(by_arm.shape[1]):
                at = np.flatnonzero(stayed & (rows.arm == arm))
                modelled = self.curves(by_arm[at], arm)
                curve[at] = modelled + weight[at, None] * np.nan_to_num(rows.curve[at] - modelled)
        return Completed(y, seen, np.where(stayed, chance, 1), residual, (weight - 1) * stayed, curve)


def depends_on(trainer: Trainer, rows: Rows, lacks: Bools, column: Floats, role: str, tests: int = 1) -> bool:
    """Return whether `lacks` depends on `column` among like patients, beyond chance and enough to matter.

    Both are predicted from the covariates, and the mean product of their residuals is tested (Shah and Peters, 2020).
    `role` names the learner for the column, which is one of `tests` that are tested.
    """
    known = ~np.isnan(column)
    rows, lacks, column = rows[known], lacks[known], column[known]
    if min(lacks.sum(), (~lacks).sum()) < MIN_PATIENTS or not np.ptp(column):
        return False
    gap, other = (
        target - at_given_arm([trainer.means(its_role, rows, target)], rows)[:, 0]
        for its_role, target in (("censoring", lacks.astype(float)), (role, column))
    )
    by_patient = np.bincount(np.unique(rows.unit, return_inverse=True)[1], gap * other)
    # The first is too small if few rows have a gap and the column is skewed.
    noise = max(float(np.linalg.norm(by_patient)), float(gap.std() * np.linalg.norm(other)))
    total, whole = abs(by_patient.sum()), (~lacks).sum()
    matters = total / whole > column.std() * max(_STANDARD_ERRORS / np.sqrt(whole), _STANDARD_DEVIATIONS)
    return bool(matters and total > -ndtri(_LEVEL / 2 / tests) * noise)
