"""Each intermediate's landmark: the time from which it means the same in the censored as in those who are followed on.

Before it, a column may be blank, or hold a 0 that means "not yet". One that is kept up to date for as long as a patient
is followed has no landmark. So at each time the censored are compared with like patients who are still at risk, and the
column is used only after the last time at which they differ.

Short follow-up can hide a bad event, and cannot add one. So if the censored have more of something that is bad, that is
why they left, and the censoring model takes the column. Any other difference might be either, and the data cannot tell.
"No response so far" is bad too, and is higher the shorter the follow-up. If all were censored at about one time, that
cannot be seen, so the column must then be shown to build up with time, or the fit is refused.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import Rows
from coda_spark.errors import InputError
from coda_spark.estimation.outcomes.hazards import FEWEST_CASES, Hazard
from coda_spark.nuisance.cross_fitting import Trainer, at_given_arm

# In standard errors:
_DIFFERS = 2.0  # over all of the time after a landmark
_DIFFERS_STILL = 1.5  # the same, in the way that a column is known to differ earlier
_STANDS_OUT = 3.0  # in the worst of many comparisons
_PREDICTS = 2.5
_BUILDS_UP = 1.5

_FADED = 0.25  # of a difference's mean size, where it is taken to have ended
_BLANKS_END = 12.0  # in deviance
_AT_ONCE = 0.2  # of the later events: fewer than this fall between the first and the last tenth of the censorings
# Shares of what the censorings can show:
_LEAST_LEFT = 0.15  # a difference that lasts longer than this leaves is taken never to end
_MARGIN = 0.05  # is passed over after a landmark, since a difference in so few would not be seen

_LEFT_OUT = (
    "primary: the censored differ in {name!r} from like patients who were followed on, so it does not inform their "
    "times. That is right if it was kept up to date for as long as each was followed. If it was settled by some "
    "time, and bears on who left, the result is biased until you state that time: {setting}."
)
_TAKEN = (
    "primary: patients with a higher {name!r} were censored sooner, and the result allows for that. This is wrong if "
    'it is high merely because follow-up was short, as "no response so far" is. State the time by which it is '
    "settled, or the horizon if it never is: {setting}."
)
_IN_DOUBT = (
    "{source}, column {name!r}: it is higher in the censored, who all left at about one time. The data cannot tell "
    'whether that is why they left, or whether it is high because follow-up was short, as "no response so far" is. '
    "State the time by which it is settled, or the horizon if it never is: {setting}."
)


class Landmark(NamedTuple):
    """From when one intermediate is used."""

    name: str
    place: int
    cell: int  # it is known at the end of this cell, to all who are still at risk
    drives_censoring: bool


@dataclass(frozen=True)
class Excess:
    """In each cell, how much more of one column those who were struck have than like patients at risk: a score test."""

    scores: Floats
    variances: Floats  # by the hazard
    squares: Floats  # of each patient's term. They hold where rows are copies, and are too small where few are struck

    def running(self, start: int) -> Floats:
        """Return the z statistic from `start` through each later cell."""
        variance = np.maximum(self.variances[start:].cumsum(), self.squares[start:].cumsum())
        return self.scores[start:].cumsum() / np.sqrt(np.where(variance > 1e-12, variance, np.inf))

    def z(self, start: int) -> float:
        return float(self.running(start)[-1]) if start < len(self.scores) else 0.0

    def weighted(self, weights: Floats) -> Excess:
        return Excess(self.scores * weights, self.variances * weights**2, self.squares * weights**2)

    def fades(self) -> bool:
        """Return whether the excess is clearly greater before some time than after it."""
        scores, before = self.scores.cumsum(), self.variances.cumsum()
        if not before[-1]:
            return False
        share, variance = before / before[-1], max(before[-1], self.squares.sum())
        return bool((scores - share * scores[-1] > _STANDS_OUT * np.sqrt(variance * share * (1 - share)) + 1e-9).any())

    def ended(self, start: int, signs: tuple[int, ...], overall: float) -> int:
        """Return the first cell from which no excess of these `signs` is seen. `overall` is the z that all may have."""
        earlier = 0.0  # the sign of the excess that was last passed over
        while start < len(self.scores):
            running = self.running(start)
            sizes = np.max(np.outer(signs, running), axis=0)
            if sizes[-1] < overall and sizes.max() < _STANDS_OUT and earlier * running[-1] < _DIFFERS_STILL:
                break
            worst = int(sizes.argmax())
            earlier = np.sign(running[worst])
            sums, variances = earlier * self.scores[start:].cumsum(), self.variances[start:].cumsum()
            drift = _FADED * sums[worst] / variances[worst] if variances[worst] else 0.0
            start += int(np.argmax(sums - drift * variances)) + 1
        return start


@dataclass(frozen=True)
class RiskSets:
    """Who was at risk of one way of leaving in each cell, as for `Hazard.of`, with its fitted hazard."""

    rows: Rows
    last: Ints
    struck: Bools
    hazard: Hazard

    @property
    def cells(self) -> int:
        return len(self.hazard.period)

    def cases(self, start: int) -> int:
        return self.rows.patients(self.struck & (self.last >= start))

    def cases_before(self, start: int) -> Floats:
        """Return the number who were struck before each cell, counting from `start`."""
        return np.cumsum(
            np.bincount(self.last[self.struck & (self.last >= start)] + 1, minlength=self.cells), dtype=float
        )

    def excess(self, columns: Floats) -> list[Excess]:
        """Return the excess in each of the `columns`, which have rows last. A NaN is taken to be its arm's mean."""
        order = np.argsort(-self.last, kind="stable")  # so that each risk set is a slice
        rows, last, struck, columns = self.rows[order], self.last[order], self.struck[order], columns[:, order]
        units, patient = np.unique(rows.unit, return_inverse=True)
        relative, known, values = self.hazard.relative(rows), ~np.isnan(columns), np.nan_to_num(columns)
        by_arm = np.eye(self.hazard.baseline.shape[2])[rows.arm] * rows.mass[:, None]
        sums = np.zeros((len(columns), 3, self.cells))
        for cell in np.unique(last[struck]).tolist():
            at = slice(np.count_nonzero(last >= cell))
            hazard, mass = self.hazard.in_cell(cell, rows, relative)[at], rows.mass[at]
            means = values[:, at] @ by_arm[at] / np.maximum(known[:, at] @ by_arm[at], 1e-300)
            centred = (values[:, at] - means[:, rows.arm[at]]) * known[:, at] * mass
            terms = centred * ((struck[at] & (last[at] == cell)) - hazard)
            if len(units) < len(rows):
                terms = np.array([np.bincount(patient[at], each) for each in terms])
            sums[:, :, cell].T[:] = terms.sum(axis=1), centred**2 @ (hazard * (1 - hazard)), (terms**2).sum(axis=1)
        return [Excess(*each) for each in sums]

    def blanks_ended(self, blank: Bools) -> int:
        """Return the cell before which most of those who were struck have a blank, unlike all who left later, or 0."""

        def counts(chosen: Bools) -> Floats:
            """Return the blanks and the rest, through each cell."""
            by_cell = [np.bincount(self.last[chosen & each], minlength=self.cells) for each in (blank, ~blank)]
            return np.cumsum(by_cell, axis=1)

        def fit(pair: Floats) -> Floats:
            return 2 * xlogy(pair, pair / np.maximum(pair.sum(axis=0), 1)).sum(axis=0)

        before, everyone = counts(self.struck), counts(self.last >= 0)
        after = everyone[:, -1:] - everyone
        is_drop = (before[0] > before[1]) & (before[0] * after[1] > before[1] * after[0])
        gains = (fit(before) + fit(after) - fit(before + after)) * is_drop
        return int(gains.argmax()) + 1 if gains.max() > _BLANKS_END else 0


def find_landmarks(
    source: str,
    trainer: Trainer,
    events: RiskSets,
    censorings: RiskSets,
    stated: Mapping[str, int | None],
    *,
    is_adjusted: bool,
) -> tuple[list[Landmark], list[str]]:
    """Return the landmarks of the intermediates to use, and a warning for each whose meaning had to be guessed.

    `stated` has every intermediate, with its landmark's cell if the user gave one. `is_adjusted` says whether the
    hazard of censoring is given the covariates.
    """
    landmarks, warnings = [], []
    for place, (name, given) in enumerate(stated.items()):
        column = events.rows.m[:, place]
        start, blank = given, np.isnan(column)
        if start is None:  # whoever had the event in a landmark's own cell is no longer at risk at its end
            start = max(censorings.blanks_ended(blank), events.blanks_ended(blank) - 1)
        if not _can_inform(column, events, censorings, start):
            continue
        level, spread = _shape(np.where(censorings.last >= start, column, np.nan))
        adjusted = level - at_given_arm([trainer.means("intermediates", events.rows, level)], events.rows)[:, 0]
        unseen = censorings.cases_before(start)  # an event matters by the number who were censored before it
        harm, bend = (each.weighted(unseen).z(0) for each in events.excess(np.array([adjusted, spread])))
        if abs(harm) < _PREDICTS and abs(bend) < _STANDS_OUT:
            continue
        excess, crude, *others = censorings.excess(np.array([adjusted if is_adjusted else level, level, blank, spread]))
        others = others[: 1 + (abs(bend) > _STANDS_OUT)]
        if given is not None:
            drives = any(abs(each.z(given)) > _DIFFERS for each in (excess, *others))
            landmarks.append(Landmark(name, place, given, drives))
            continue
        cell, drives = _landmark(excess, crude, others, start, may_drive=is_adjusted and harm > _PREDICTS)
        setting = f"landmarks = {{ {json.dumps(name, ensure_ascii=False)} = ... }}"
        if cell is None:
            warnings += [_LEFT_OUT.format(name=name, setting=setting)] * (abs(excess.z(start)) > _STANDS_OUT)
        elif _can_inform(column, events, censorings, cell):
            stands_out = drives and excess.z(cell) > _STANDS_OUT
            # A column that is blank at first is not one that starts high and is kept up to date.
            if not (drives and not start and _may_be_unsettled(adjusted, excess, events, cell)):
                landmarks.append(Landmark(name, place, cell, drives))
                warnings += [_TAKEN.format(name=name, setting=setting)] * stands_out
            elif stands_out:
                raise InputError(_IN_DOUBT.format(source=source, name=name, setting=setting))
    return landmarks, warnings


def _may_be_unsettled(column: Floats, excess: Excess, events: RiskSets, cell: int) -> bool:
    """Return whether the censored left at about one time, and the earlier events do not show the column rising."""
    shown = excess.variances[cell:].cumsum()
    first, last = cell + np.searchsorted(shown, shown[-1] * np.array([0.1, 0.9]))
    struck_in = events.last[events.struck & (events.last > cell)]
    if np.mean((first < struck_in) & (struck_in <= last)) >= _AT_ONCE:
        return False
    earlier = events.struck & (events.last <= first) & ~np.isnan(column)
    time, held = (each[earlier] - each[earlier].sum() / max(earlier.sum(), 1) for each in (events.last, column))
    return bool(time @ held <= _BUILDS_UP * np.linalg.norm(time * held))


def _landmark(
    excess: Excess, crude: Excess, others: list[Excess], start: int, *, may_drive: bool
) -> tuple[int | None, bool]:
    """Return the landmark's cell if there is one, and whether the column drives censoring.

    `crude` is the `excess` with the covariates' part left in. `others` are those in blanks, and in what else matters.
    """
    lower_ended = excess.ended(start, (-1,), _DIFFERS)
    # A column such as "no response so far" is too high in the censored, but the more so the earlier they left.
    may_drive = may_drive and (lower_ended > 0 or not crude.fades())
    cell = lower_ended if may_drive else excess.ended(start, (-1, 1), _DIFFERS)
    drives = may_drive and excess.z(cell) > _DIFFERS
    for other in others[:1] if drives else others:
        cell = other.ended(cell, (-1, 1), _STANDS_OUT)
    least, margin = (0.0, 0.0) if drives else (_LEAST_LEFT, _MARGIN)
    later = excess.variances[cell:].cumsum()
    if not len(later) or later[-1] <= least * excess.variances[start:].sum():
        return None, False
    return cell + int(np.argmax(later > margin * later[-1])), drives


def _can_inform(column: Floats, events: RiskSets, censorings: RiskSets, cell: int) -> bool:
    """Return whether the column still varies after this cell, and enough events and censorings are to come."""
    varies = len(np.unique(column[(censorings.last >= cell) & ~np.isnan(column)])) > 1
    return varies and min(events.cases(cell + 1), censorings.cases(cell)) >= FEWEST_CASES


def _shape(column: Floats) -> tuple[Floats, Floats]:
    """Return the column's ranks, and how far each is from the middle, less the trend of that in the rank."""
    level = pd.Series(column).rank(pct=True).to_numpy()
    known = level[~np.isnan(level)]
    if len(np.unique(known)) <= 2:
        return level, np.zeros(len(level))
    return level, (level - 0.5) ** 2 - np.polyval(np.polyfit(known, (known - 0.5) ** 2, 1), level)
