"""A time that follow-up may cut short, completed doubly robustly: right on average if either hazard is.

Time is cut into cells. With Q_j the mean outcome of those who are free of the event after cell j, and G_j the chance of
being uncensored when it opens, both given the covariates and the arm,

    Y* = Q_start + sum over the cells j that a row was followed through of (next_j - Q_(j-1)) / G_j

where next_j is the outcome if the event fell in cell j, and otherwise Q_j. With no censoring the sum telescopes to Y.
The same sum, with 1[T > t] as the outcome, completes each row's survival curve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, chunks
from coda_spark.data.rows import Rows
from coda_spark.estimation.outcomes.curves import round_times
from coda_spark.estimation.outcomes.outcome import Completed
from coda_spark.estimation.outcomes.weight_calibration import UNLIKELY, WeightCalibration, is_often_unlikely
from coda_spark.nuisance.cross_fitting import Model, Trainer
from coda_spark.nuisance.predictions import CLIP

_CELLS = 64
_NO_CHANCE = 0.002  # of being followed to the horizon
_ROWS_TO_CALIBRATE = 50_000  # it holds each one's hazards in every cell
_PERIOD = "period of follow-up"  # a further covariate, so that relative risks may change with time
_MOST_PERIODS = 4
_CASES_IN_A_PERIOD = 100
_FEWEST_CASES = 20  # with fewer, the covariates play no part
_BASE_FOR_A_CASE = 6
_MOMENTS = 100_000  # beyond these, fewer are taken for each case
_SURE = 1e-3


class Exits(NamedTuple):
    """How each row left follow-up."""

    last: Ints  # the cell of the event, or else the last one that the row was followed through
    event: Bools  # by the horizon
    censored: Bools  # at the end of the last cell, and before the horizon


@dataclass(frozen=True)
class Timeline:
    """The cells of time. A censoring moves to an end of its cell: the later, if most events there came before it."""

    ends: Floats  # of the cells. The first holds time 0 alone, and the last ends at the horizon
    middles: Floats  # the median time of each cell's events
    outcomes: Floats  # the mean outcome of an event in each cell, and then the outcome of reaching the horizon
    of_event: float | None  # the outcome of any event by the horizon, or None if that is its time
    times: Floats  # of the survival curve
    passed: Floats  # for each of those, the share of its cell's events that have come by then

    @staticmethod
    def of(rows: Rows, horizon: float, measure: str | None) -> Timeline:
        early = np.sort(rows.y[rows.y < horizon])
        quantiles = early[np.arange(1, _CELLS + 1) * len(early) // _CELLS - 1] if len(early) else early
        ends = np.unique([0, *quantiles, horizon])
        events = np.sort(rows.y[(rows.event == 1) & (rows.y <= horizon)])
        by_cell = np.split(events, np.searchsorted(events, ends, side="right"))[:-1]
        centres = (ends + np.append(0, ends[:-1])) / 2
        times = [each if len(each) else [centre] for each, centre in zip(by_cell, centres, strict=True)]
        of_event, of_none = {"survival": (0, 1), "risk": (1, 0)}.get(str(measure), (None, horizon))
        outcomes = [*(np.mean(each) if of_event is None else of_event for each in times), of_none]
        middles, grid = np.array([np.median(each) for each in times]), round_times(horizon)
        passed = [np.mean(times[cell] <= time) for cell, time in zip(np.searchsorted(ends, grid), grid, strict=True)]
        return Timeline(ends, middles, np.array(outcomes, float), of_event, grid, np.array(passed))

    def exits(self, rows: Rows) -> Exits:
        horizon = self.ends[-1]
        event = (rows.event == 1) & (rows.y <= horizon)
        cell = np.searchsorted(self.ends, np.minimum(rows.y, horizon))
        last = cell - (~event & (rows.y < self.middles[cell]))
        return Exits(last, event, ~event & (last < len(self.ends) - 1))

    def expected(self, event: Floats) -> Floats:
        """Return Q as each cell opens and after the last, from the event's hazard. Both are cells x rows."""
        expected = np.full((len(self.outcomes), event.shape[1]), self.outcomes[-1])
        for cell in reversed(range(len(event))):
            expected[cell] = expected[cell + 1] + event[cell] * (self.outcomes[cell] - expected[cell + 1])
        return expected

    def struck(self, rows: Rows) -> Bools:
        """Return whether each row was seen to have the event by each of the `times`, as times x rows."""
        return (rows.event == 1) & (rows.y <= self.times[:, None])

    def curve(self, rows: Rows, exits: Exits, event: Floats, weights: Floats) -> Floats:
        """Return Y* for 1[T > t], as times x rows. The event's hazard and 1 / G while followed are cells x rows.

        Over a cell, Y* falls by the hazard, and by the weighted excess of the event over the hazard.
        """
        cells, struck, opening = np.searchsorted(self.ends, self.times), self.struck(rows), np.ones(len(rows))
        curve = np.empty(struck.shape)
        for cell, (hazard, weight) in enumerate(zip(event, weights, strict=True)):
            fall = hazard * (opening - weight)
            for at in np.flatnonzero(cells == cell):
                curve[at] = opening - self.passed[at] * fall - weight * struck[at]
            opening = opening - fall - weight * (exits.event & (exits.last == cell))
        return curve

    def seen(self, rows: Rows) -> Floats:
        """Return the outcome of each row that had the event or reached the horizon, and NaN for the censored."""
        horizon = self.ends[-1]
        event = (rows.event == 1) & (rows.y <= horizon)
        otherwise = np.where(rows.y >= horizon, self.outcomes[-1], np.nan)
        return np.where(event, rows.y if self.of_event is None else self.of_event, otherwise)


@dataclass(frozen=True)
class Censoring:
    """The step that completes a censored time."""

    timeline: Timeline
    hazards: tuple[Hazard, Hazard] | None  # of the event and of censoring; None if nobody is censored
    calibration: WeightCalibration | None = None

    @staticmethod
    def of(trainer: Trainer, rows: Rows, horizon: float, measure: str | None, *, censors: bool) -> Censoring:
        rows = rows[_has_time(rows)]
        timeline = Timeline.of(rows, horizon, measure)
        if not censors:
            return Censoring(timeline, None)
        last, event, censored = timeline.exits(rows)
        cells = len(timeline.ends)
        of_event = Hazard.of(trainer, "outcome", rows, last, event, cells)
        of_censoring = Hazard.of(trainer, "censoring", rows, last - event, censored, cells)  # in a tie, the event wins
        calibration = _calibration(trainer, timeline, of_event, of_censoring, rows[:_ROWS_TO_CALIBRATE])
        return Censoring(timeline, (of_event, of_censoring), calibration)

    def __call__(self, rows: Rows) -> Completed:
        """Return Y* for each row, or NaN for one that lacks its time or its event."""
        completed = np.repeat([[np.nan], [np.nan], [1], [0], [0]], len(rows), axis=1)  # the fields of `Completed`
        curve = np.full((len(self.timeline.times), len(rows)), np.nan)
        at = np.flatnonzero(_has_time(rows))
        rows = rows[at]
        if self.hazards and len(rows):
            risks = [hazard.relative(rows) for hazard in self.hazards]
            for chunk in chunks(len(rows)):
                some = rows[chunk]
                event, censoring = (each(some, risk[:, chunk]) for each, risk in zip(self.hazards, risks, strict=True))
                *completed[:, at[chunk]], curve[:, at[chunk]] = self._sum(some, event, censoring)
        else:
            completed[:2, at], curve[:, at] = self.timeline.seen(rows), ~self.timeline.struck(rows)
        return Completed._make([*completed, curve.T])

    def _sum(self, rows: Rows, event: Floats, censoring: Floats) -> tuple[Floats, ...]:
        """Return the fields of `Completed`, with rows last, from the two hazards, which are cells x rows."""
        seen, exits, each = self.timeline.seen(rows), self.timeline.exits(rows), np.arange(len(rows))
        expected, uncensored = self.timeline.expected(event), _spared(censoring)
        steps = np.diff(expected, axis=0)
        steps[exits.last, each] += np.where(exits.event, seen - expected[exits.last + 1, each], 0)
        weights = (
            self.calibration(rows) / np.maximum(uncensored, UNLIKELY)
            if self.calibration
            else 1 / np.maximum(uncensored, CLIP)
        )
        weights *= np.arange(len(event))[:, None] <= exits.last
        residual, excess = (steps * weights).sum(axis=0), ~exits.censored * weights[exits.last, each] - 1
        curve = self.timeline.curve(rows, exits, event, weights)
        return expected[0] + residual, seen, uncensored[-1], residual, excess, curve


def _spared(hazard: Floats) -> Floats:
    """Return the chance of having escaped the hazard when each cell opens. Both are cells x rows."""
    return np.vstack([np.ones(hazard.shape[1]), np.cumprod(1 - hazard[:-1], axis=0)])


def _calibration(
    trainer: Trainer, timeline: Timeline, of_event: Hazard, of_censoring: Hazard, rows: Rows
) -> WeightCalibration | None:
    """Return a calibration of the weights if many patients cannot be followed to the horizon, and else None."""
    uncensored = _spared(of_censoring(rows, of_censoring.relative(rows)))
    # Calibration leans on the event's model, so it would cost double robustness where follow-up is merely thin.
    if not is_often_unlikely(uncensored[-1], rows.mass, below=_NO_CHANCE):
        return None
    event = of_event(rows, of_event.relative(rows))
    at_stake = np.diff(timeline.expected(event), axis=0)  # what a relative error in the cell's hazard would cost
    at_risk = np.arange(len(event))[:, None] <= timeline.exits(rows).last
    return WeightCalibration.of(
        trainer, rows, at_stake * _spared(event), at_stake * at_risk / np.maximum(uncensored, UNLIKELY)
    )


def _has_time(rows: Rows) -> Bools:
    assert rows.event is not None
    return ~np.isnan(rows.y + rows.event)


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
    def of(trainer: Trainer, role: str, rows: Rows, last: Ints, struck: Bools, cells: int) -> Hazard:
        """A row is at risk through its `last` cell, which is -1 if it never was, and may be `struck` there."""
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
        if struck.sum() >= _FEWEST_CASES:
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
