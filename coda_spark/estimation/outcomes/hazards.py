"""The hazard of an event, or of censoring, in each cell of time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import Rows
from coda_spark.nuisance.cross_fitting import Model, Trainer

FEWEST_CASES = 20  # with fewer, the covariates play no part
_PERIOD = "period of follow-up"  # a further covariate, so that relative risks may change with time
_MOST_PERIODS = 4
_CASES_IN_A_PERIOD = 100
_BASE_FOR_A_CASE = 6
_MOMENTS = 100_000  # beyond these, fewer are taken for each case
_SURE = 1e-3


@dataclass(frozen=True)
class Hazard:
    """A hazard in each cell of time, given the covariates and the arm, from any learner of a yes-or-no outcome.

    The learner tells the moments at which it struck from a sample of all moments at risk (case-base sampling: Hanley
    and Miettinen, 2009), so its odds are a relative risk. Each arm then has its own baseline, by Breslow's estimator.
    """

    model: Model | None
    period: Ints  # of each cell
    baseline: Floats  # cells x folds x arms, each from the other folds

    @staticmethod
    def of(trainer: Trainer, role: str | None, rows: Rows, last: Ints, struck: Bools, cells: int) -> Hazard:
        """A row is at risk through its `last` cell, which is -1 if it never was, and may be `struck` there.

        `role` names the learner. With None, the hazard depends on the arm alone.
        """
        shape = cells, trainer.folds, len(trainer.arms)
        stratum = rows.fold(trainer.folds) * shape[2] + rows.arm

        def leaving(amounts: Floats) -> Floats:
            """By the last cell, the fold and the arm."""
            places = (last + 1) * shape[1] * shape[2] + stratum
            sums = np.bincount(places, amounts, (cells + 1) * shape[1] * shape[2]).astype(float)
            return sums.reshape(-1, *shape[1:])[1:]

        def at_risk(amounts: Floats) -> Floats:
            return leaving(amounts)[::-1].cumsum(axis=0)[::-1]

        cases = leaving(rows.mass * struck)
        hazard = Hazard(None, np.zeros(cells, np.int64), np.zeros(shape))
        if role and struck.sum() >= FEWEST_CASES:
            period = _periods(np.bincount(last[struck], minlength=cells))
            average = _ratio(cases.sum(axis=(1, 2)), at_risk(rows.mass).sum(axis=(1, 2)))
            moments = _case_base(rows, last, struck, period, average)
            hazard = replace(hazard, model=trainer.knowing([_PERIOD]).means(role, moments, moments.y), period=period)
        exposed = np.array([at_risk(rows.mass * risk) for risk in hazard.relative(rows)])[hazard.period, range(cells)]
        return replace(hazard, baseline=_ratio(_of_other_folds(cases), _of_other_folds(exposed)))

    def relative(self, rows: Rows) -> Floats:
        """Return each row's relative risk, as periods x rows."""
        if self.model is None:
            return np.ones((1, len(rows)))
        periods = (_in_period(rows, np.full(len(rows), period)) for period in range(self.period[-1] + 1))
        chances = np.clip([self.model(each)[np.arange(len(rows)), rows.arm] for each in periods], _SURE, 1 - _SURE)
        return chances / (1 - chances)

    def in_cell(self, cell: int, rows: Rows, relative: Floats) -> Floats:
        """Return one cell's row of what calling this gives."""
        baseline = self.baseline[cell, rows.fold(self.baseline.shape[1]), rows.arm]
        return np.minimum(relative[self.period[cell]] * baseline, 1)

    def __call__(self, rows: Rows, relative: Floats) -> Floats:
        """Return the hazard as cells x rows, from the `relative` risks."""
        return np.minimum(relative[self.period] * self.baseline[:, rows.fold(self.baseline.shape[1]), rows.arm], 1)


def _periods(cases: Ints) -> Ints:
    """Return each cell's period. The periods have about as many cases each, and none is empty."""
    count = int(np.clip(cases.sum() // _CASES_IN_A_PERIOD, 1, _MOST_PERIODS))
    before = np.minimum(cases.cumsum() - cases, (cases.cumsum() - cases)[cases > 0].max())
    return np.unique(before * count // cases.sum(), return_inverse=True)[1]


def _case_base(rows: Rows, last: Ints, struck: Bools, period: Ints, average: Floats) -> Rows:
    """Return a row for each sampled moment, with `y` 1 for a case.

    Base moments are evenly spaced in the `average` cumulative hazard, from a random start.
    """
    rate = np.clip(_MOMENTS / struck.sum() - 1, 1, _BASE_FOR_A_CASE)
    clock = rate * np.append(0, average.cumsum())
    opening = np.searchsorted(period, np.arange(period[-1] + 2))
    passed = (clock[np.minimum(opening, last[:, None] + 1)] + rows.uniform(1009)[:, None]).astype(np.int64)
    base = np.diff(passed, axis=1)
    base_row, base_period = np.divmod(np.repeat(np.arange(base.size), base.ravel()), base.shape[1])
    row = np.append(base_row, np.flatnonzero(struck))
    order = np.argsort(row, kind="stable")  # a learner may take the first rows as a fair sample
    moments = _in_period(rows[row[order]], np.append(base_period, period[last[struck]])[order])
    return replace(moments, y=(order >= len(base_row)).astype(float))


def _in_period(rows: Rows, period: Ints) -> Rows:
    return replace(rows, x=np.vstack([rows.x.T, period]).T)


def _of_other_folds(sums: Floats) -> Floats:
    return sums if sums.shape[1] == 1 else np.einsum("cfa,fg->cga", sums, 1 - np.eye(sums.shape[1]))


def _ratio(cases: Floats, exposed: Floats) -> Floats:
    return cases / np.where(exposed > 0, exposed, np.inf)
