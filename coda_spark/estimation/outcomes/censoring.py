"""A time that follow-up may cut short, completed doubly robustly: right on average if either hazard is.

Time is cut into cells. With Q_j the mean outcome of those who are free of the event after cell j, and G_j the chance of
being uncensored when it opens, both given the covariates and the arm,

    Y* = Q_start + sum over the cells j that a row was followed through of (next_j - Q_(j-1)) / G_j

where next_j is the outcome if the event fell in cell j, and otherwise Q_j. With no censoring the sum telescopes to Y.
The same sum, with 1[T > t] as the outcome, completes each row's survival curve.

From an intermediate's landmark on, Q is also given that intermediate, and so is G if censoring depends on it. The sum
then has one more step, which is what learning the intermediate does to Q.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, chunks
from coda_spark.data.rows import Rows
from coda_spark.estimation.outcomes.curves import round_times
from coda_spark.estimation.outcomes.hazards import Hazard
from coda_spark.estimation.outcomes.landmarks import Landmark, RiskSets, find_landmarks
from coda_spark.estimation.outcomes.outcome import Completed
from coda_spark.estimation.outcomes.weight_calibration import UNLIKELY, WeightCalibration, is_often_unlikely
from coda_spark.nuisance.cross_fitting import Trainer
from coda_spark.nuisance.predictions import CLIP

_CELLS = 64
_NO_CHANCE = 0.002  # of being followed to the horizon
_ROWS_TO_CALIBRATE = 50_000  # it holds each one's hazards in every cell
_MOST_STAGES = 3


class Exits(NamedTuple):
    """How each row left follow-up."""

    last: Ints  # the cell of the event, or else the last one that the row was followed through
    event: Bools  # by the horizon
    censored: Bools  # at the end of the last cell, and before the horizon

    @property
    def last_spared(self) -> Ints:
        """The last cell at whose end the row was still at risk. In a tie with a censoring, the event wins."""
        return self.last - self.event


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

    def completed(self, rows: Rows, event: Floats, weights: Floats, opening: Floats) -> Floats:
        """Return Q_start, the sum that follows it, and then Y* for 1[T > t] at each of the `times`, with rows last.

        The event's hazard and 1 / G while followed are cells x rows. `opening` is each row's weight before them.
        """
        exits, expected, each = self.exits(rows), self.expected(event), np.arange(len(rows))
        steps = np.diff(expected, axis=0)
        steps[exits.last, each] += np.where(exits.event, self.seen(rows) - expected[exits.last + 1, each], 0)
        curve = self._curve(rows, exits, event, weights, opening)
        return np.vstack([opening * expected[0], (steps * weights).sum(axis=0), curve])

    def _curve(self, rows: Rows, exits: Exits, event: Floats, weights: Floats, opening: Floats) -> Floats:
        """Over a cell, Y* falls by the hazard, and by the weighted excess of the event over the hazard."""
        cells, struck = np.searchsorted(self.ends, self.times), self.struck(rows)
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
class Stage:
    """The hazards of those who are still at risk at a landmark, given the intermediates that are known by then."""

    cell: int  # the landmark is at its end, just before its censorings
    known: list[int]  # the places of those intermediates
    of_event: Hazard
    of_censoring: Hazard | None  # None if censoring depends on none of them

    @staticmethod
    def of(trainer: Trainer, timeline: Timeline, rows: Rows, cell: int, landmarks: Sequence[Landmark]) -> Stage:
        landmarks = [each for each in landmarks if each.cell <= cell]
        known, cells = [each.place for each in landmarks], len(timeline.ends)
        trainer = trainer.knowing([each.name for each in landmarks])
        rows = rows[timeline.exits(rows).last_spared >= cell].knowing(known)
        exits, of_censoring = timeline.exits(rows), None
        if any(each.drives_censoring for each in landmarks):
            of_censoring = Hazard.of(trainer, "censoring", rows, exits.last_spared, exits.censored, cells)
        return Stage(cell, known, Hazard.of(trainer, "outcome", rows, exits.last, exits.event, cells), of_censoring)

    def hazard(self, hazard: Hazard, rows: Rows, exits: Exits, earlier: Floats, first: int) -> Floats:
        """Return the `earlier` hazard, with this stage's from the `first` cell on, for the rows that reached it."""
        later, at = earlier.copy(), np.flatnonzero(exits.last_spared >= self.cell)
        if len(at):
            rows = rows[at].knowing(self.known)
            later[first:, at] = hazard(rows, hazard.relative(rows))[first:]
        return later


@dataclass(frozen=True)
class Censoring:
    """The step that completes a censored time."""

    timeline: Timeline
    hazards: tuple[Hazard, Hazard] | None  # of the event and of censoring; None if nobody is censored
    calibration: WeightCalibration | None = None
    stages: tuple[Stage, ...] = ()
    landmarks: tuple[Landmark, ...] = ()  # of the intermediates that are used
    warnings: tuple[str, ...] = ()

    @staticmethod
    def of(trainer: Trainer, rows: Rows, horizon: float, measure: str | None, *, censors: bool) -> Censoring:
        rows = rows[_has_time(rows)]
        timeline = Timeline.of(rows, horizon, measure)
        if not censors:
            return Censoring(timeline, None)
        exits, cells = timeline.exits(rows), len(timeline.ends)
        of_event = Hazard.of(trainer, "outcome", rows, exits.last, exits.event, cells)
        of_censoring = Hazard.of(trainer, "censoring", rows, exits.last_spared, exits.censored, cells)
        calibration = _calibration(trainer, timeline, of_event, of_censoring, rows[:_ROWS_TO_CALIBRATE])
        return Censoring(timeline, (of_event, of_censoring), calibration)

    def informed(
        self, source: str, trainer: Trainer, rows: Rows, names: Sequence[str], stated: Mapping[str, float]
    ) -> Censoring:
        """Return the step with the intermediates that it can safely use. `stated` has any landmarks that are known."""
        if not (self.hazards and names):
            return self
        rows, (of_event, of_censoring) = rows[_has_time(rows)], self.hazards
        exits, ends, some = self.timeline.exits(rows), self.timeline.ends, rows[:_ROWS_TO_CALIBRATE]
        # Where a covariate, such as the date of entry, all but decides who is censored, they have nobody like them.
        is_decided = is_often_unlikely(_spared(of_censoring(some, of_censoring.relative(some)))[-1], some.mass)
        if is_decided:
            of_censoring = Hazard.of(trainer, None, rows, exits.last_spared, exits.censored, len(ends))
        landmarks, warnings = find_landmarks(
            source,
            trainer,
            RiskSets(rows, exits.last, exits.event, of_event),
            RiskSets(rows, exits.last_spared, exits.censored, of_censoring),
            {name: int(np.searchsorted(ends, stated[name])) if name in stated else None for name in names},
            is_adjusted=not is_decided,
        )
        stages = tuple(Stage.of(trainer, self.timeline, rows, cell, landmarks) for cell in _stage_cells(landmarks))
        return replace(self, stages=stages, landmarks=tuple(landmarks), warnings=tuple(warnings))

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
        exits = self.timeline.exits(rows)
        for stage in self.stages:
            if stage.of_censoring:
                censoring = stage.hazard(stage.of_censoring, rows, exits, censoring, stage.cell)
        uncensored = _spared(censoring)
        weights = (
            self.calibration(rows) / np.maximum(uncensored, UNLIKELY)
            if self.calibration
            else 1 / np.maximum(uncensored, CLIP)
        )
        weights *= np.arange(len(event))[:, None] <= exits.last
        plain = self.timeline.completed(rows, event, weights, np.ones(len(rows)))
        sums = sum(self._revisions(rows, exits, event, weights), plain)
        y, excess = sums[0] + sums[1], ~exits.censored * weights[exits.last, np.arange(len(rows))] - 1
        return y, self.timeline.seen(rows), uncensored[-1], y - plain[0], excess, sums[2:]

    def _revisions(self, rows: Rows, exits: Exits, event: Floats, weights: Floats) -> Iterator[Floats]:
        """Yield what each stage adds: the part of the sum after its landmark, by its hazard and not the one before."""
        for stage in self.stages:
            revised = stage.hazard(stage.of_event, rows, exits, event, stage.cell + 1)
            is_later = np.arange(len(event))[:, None] > stage.cell
            opening = weights[stage.cell] * (exits.last_spared >= stage.cell)
            new, old = (
                self.timeline.completed(rows, each * is_later, weights * is_later, opening) for each in (revised, event)
            )
            yield new - old
            event = revised


def _stage_cells(landmarks: Sequence[Landmark]) -> list[int]:
    """Return a few of the landmarks' cells, with the last among them. An intermediate waits for the next of these."""
    cells = sorted({each.cell for each in landmarks})
    return [cells[at] for at in np.linspace(0, len(cells) - 1, min(len(cells), _MOST_STAGES)).astype(int)]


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
