"""The passes that correct a pair of models from all rows, one view at a time, until what is left is negligible."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.corrections.contests import Contest, Residuals
from coda_spark.corrections.correction import Correction
from coda_spark.corrections.grids import Grid, Spread, cell_sums, share_out
from coda_spark.corrections.remainder import Remainder
from coda_spark.corrections.screen import SLOPES, Screen, ScreenSums, View
from coda_spark.corrections.slopes import Lines, Slopes, newton_step
from coda_spark.corrections.tables import Table, Tabulated, left_within
from coda_spark.data.encoding import Encoding
from coda_spark.data.samples import Sample
from coda_spark.data.survey import Survey
from coda_spark.engine.interface import Kept
from coda_spark.inference.doubly_robust import Scorer
from coda_spark.inference.rows import Rows, lot_of

T = TypeVar("T")

_MOST_STEPS = 12
_MOST_FITS = 5  # of one view
_FIRST_CELLS = 0.25  # of the most that a view may have
_PATIENTS_IN_A_CELL = 6  # of the rarest arm, at the finest. The noise then widens an interval by under a tenth
_MOST_BINS = 1024  # of one number
_MOST_NUMBERS = 6e6  # in the sums of one pass
_PROGRESS = 0.8  # a view whose harm a fit does not cut to this share is left alone


def in_proportion(samples: Sequence[Sample]) -> list[Rows]:
    """The driver's rows, cut to the same share of each sample."""
    share = min(len(sample.training) / sample.rows for sample in samples)
    return [sample.training[: max(round(share * sample.rows), 1)] for sample in samples]


@dataclass(frozen=True)
class Subject:
    """A pair of models, and the samples that they describe: the primary, and perhaps a source."""

    found: Survey
    contest: Contest
    samples: Sequence[Sample]

    @property
    def rows(self) -> int:
        return sum(sample.rows for sample in self.samples)

    @cached_property
    def repeats(self) -> float:
        """The rows of the average row's patient. Copies that many would be worth one row."""
        sizes = np.concatenate([np.unique(rows.unit, return_counts=True)[1] for rows in self.held])
        return float(sizes @ sizes / sizes.sum())

    @cached_property
    def held(self) -> list[Rows]:
        return in_proportion(self.samples)

    @cached_property
    def x(self) -> Floats:
        return Rows.join(self.held).x if len(self.held) > 1 else self.held[0].x

    @cached_property
    def spreads(self) -> list[Spread]:
        return [Spread.of(self.x, column) for column in range(self.x.shape[1])]

    @cached_property
    def screen(self) -> Screen:
        parts = [self.contest.residuals(rows, side, self.contest.heads(rows)) for side, rows in enumerate(self.held)]
        residuals = Residuals(*map(np.vstack, zip(*parts, strict=True)))
        return Screen.of(self.x, residuals, self.found.encoding.is_text, self.spreads, self.rows, self.repeats)

    def remainder(self, sums: ScreenSums, within: Mapping[View, Floats] | None = None) -> Remainder:
        return Remainder.of(self.screen, sums, within or {}, self.rows, self.contest.caution)

    def screened(self) -> Remainder:
        """In a pass of its own."""
        summarise = partial(_screen_afresh, encoding=self.found.encoding, contest=self.contest, screen=self.screen)
        sums = [each.table.reduce(partial(summarise, side=at), operator.add) for at, each in enumerate(self.samples)]
        return self.remainder(reduce(operator.add, sums))


def _screen_afresh(batch: pd.DataFrame, encoding: Encoding, contest: Contest, screen: Screen, side: int) -> ScreenSums:
    rows = encoding.rows(batch[lot_of(encoding.units(batch)) < screen.ceiling])
    return screen.sums(rows.x, contest.residuals(rows, side, contest.heads(rows)))


def corrected(subject: Subject, remainder: Remainder) -> tuple[Scorer, Remainder]:
    """`remainder` is that of the models as they are, and must have a view to mend."""
    with ExitStack() as cleanup:
        work = _Work.of(subject, cleanup)
        spent: set[View] = set()
        while work.fits.total() < _MOST_STEPS and (view := remainder.next_view(spent)) is not None:
            before = remainder.harms().get(view, 0)
            work.fit(view)
            remainder = work.remainder()
            # Finer cells also show more of what is left, so the first two fits may seem to do no good.
            stalled = work.fits[view] > 2 and remainder.harms().get(view, 0) > _PROGRESS * before
            if stalled or work.fits[view] == _MOST_FITS:
                spent.add(view)
        return subject.contest.shifted(work.correction), remainder


class _Predicted(NamedTuple):
    batch: pd.DataFrame
    heads: np.ndarray  # rows x folds x heads, before any correction


def _in_every_fold(rows: Rows, contest: Contest, folds: int) -> np.ndarray:
    return np.stack([contest.heads(rows.in_fold(fold)) for fold in range(folds)], axis=1, dtype=np.float32)


def _predict(batch: pd.DataFrame, encoding: Encoding, contest: Contest, folds: int) -> tuple[_Predicted, int]:
    return _Predicted(batch, _in_every_fold(encoding.rows(batch), contest, folds)), 0


@dataclass(frozen=True)
class _Pass:
    """What an executor needs to sum the residuals of one sample."""

    encoding: Encoding
    contest: Contest
    correction: Correction
    side: int

    def screen(self, batches: Iterator[_Predicted], screen: Screen) -> ScreenSums:
        def sums(predicted: _Predicted) -> ScreenSums:
            chosen = lot_of(self.encoding.units(predicted.batch)) < screen.ceiling
            rows = self.encoding.rows(predicted.batch[chosen])
            heads = self.correction.own(rows, predicted.heads[chosen]) + self.correction(rows)
            return screen.sums(rows.x, self.contest.residuals(rows, self.side, heads))

        return reduce(operator.add, map(sums, batches))

    def lessons(self, rows: Rows, heads: np.ndarray) -> tuple[Floats, Floats]:
        heads = heads + self.correction.in_every_fold(rows.x)
        return self.correction.lessons(rows, heads, self.contest.targets(rows, self.side), len(self.contest.partners))

    def gradients(self, batches: Iterator[_Predicted], lines: Lines) -> Floats:
        """Lines x folds x heads."""
        parts = ((self.encoding.rows(batch), heads) for batch, heads in batches)
        return reduce(operator.add, (np.tensordot(lines(rows.x).T, self.lessons(rows, h)[0], 1) for rows, h in parts))

    def cells(self, batches: Iterator[_Predicted], grid: Grid, earlier: Table | None) -> Floats:
        """Cells x (rows, then the working responses and their weights). The new table will replace the `earlier`."""
        total = np.zeros((grid.size, 1 + 2 * self.correction.folds * self.correction.heads))
        for batch, heads in batches:
            rows = self.encoding.rows(batch)
            residuals, weights = self.lessons(rows, heads)
            if earlier:
                residuals += weights * earlier(rows.x)
            by_row = (each.reshape(len(rows), total.shape[1] // 2) for each in (residuals, weights))
            total += cell_sums([grid.cells(rows.x)], [grid.size], np.column_stack([np.ones(len(rows)), *by_row]))[0]
        return total


@dataclass
class _Work:
    subject: Subject
    tables: Sequence[Kept[_Predicted]]
    correction: Correction
    fits: Counter[View] = field(default_factory=Counter)
    within: dict[View, list[Floats]] = field(default_factory=dict)  # `left_within`, for each table

    @staticmethod
    def of(subject: Subject, cleanup: ExitStack) -> _Work:
        """Every fold's model predicts every row once, as that can cost more than all the passes after it."""
        folds, tables = subject.found.settings.folds, []
        predict = partial(_predict, encoding=subject.found.encoding, contest=subject.contest, folds=folds)
        for sample in subject.samples:
            tables.append(sample.table.derive(predict, max)[0])
            cleanup.callback(tables[-1].release)
        return _Work(subject, tables, Correction(folds, int(subject.contest.partners.max()) + 1))

    def _pass(self, side: int) -> _Pass:
        return _Pass(self.subject.found.encoding, self.subject.contest, self.correction, side)

    def _total(self, summarise: Callable[..., T], **options: object) -> T:
        by_sample = (
            table.fold(partial(summarise, self._pass(side), **options), operator.add)
            for side, table in enumerate(self.tables)
        )
        return reduce(operator.add, by_sample)

    def remainder(self) -> Remainder:
        within = {view: np.vstack(by_axis).sum(axis=0) for view, by_axis in self.within.items()}
        return self.subject.remainder(self._total(_Pass.screen, screen=self.subject.screen), within)

    def fit(self, view: View) -> None:
        self.correction = self.correction.with_part(view, self._slopes() if view == SLOPES else self._table(view))
        self.fits[view] += 1

    def _slopes(self) -> Slopes:
        subject, lines, folds = self.subject, self.subject.screen.lines, self.correction.folds
        held = enumerate(subject.held)
        weights = [
            self._pass(side).lessons(rows, _in_every_fold(rows, subject.contest, folds))[1] for side, rows in held
        ]
        gradients = self._total(_Pass.gradients, lines=lines) / subject.rows
        step = newton_step(lines(subject.x), np.concatenate(weights).mean(axis=1), gradients)
        earlier = self.correction.parts.get(SLOPES)
        return Slopes(lines, step + earlier.coefficients if isinstance(earlier, Slopes) else step)

    def _table(self, view: View) -> Table:
        subject, contest = self.subject, self.subject.contest
        earlier = part if isinstance(part := self.correction.parts.get(view), Table) else None
        grid = self._grid(view, earlier)
        sums = self._total(_Pass.cells, grid=grid, earlier=earlier)
        shape = (*grid.shape, self.correction.folds, self.correction.heads)
        totals, weights = (each.reshape(shape) for each in np.split(sums[:, 1:], 2, axis=1))
        repeats, means = subject.repeats, len(contest.partners)
        row_weight = np.where(np.arange(shape[-1]) < means, 1, 0.25) * repeats
        tabulated = Tabulated(grid, totals, weights, row_weight, repeats, means)
        nearly_raw = tabulated.nearly_raw()
        mass = sums[:, 0].reshape(grid.shape) / subject.rows
        divisible = [subject.spreads[axis.column].divisible(axis) for axis in grid.axes]
        self.within[view] = left_within(nearly_raw, mass, divisible, contest.partners, contest.levers)
        return tabulated.table(nearly_raw)

    def _grid(self, view: View, earlier: Table | None) -> Grid:
        """A second fit has more cells, and each has more of them where the last one left bias within."""
        subject, correction = self.subject, self.correction
        shares = Rows.join(subject.held).arm_share(len(subject.found.labels))
        teaching = subject.rows / subject.repeats * shares.min() * max(1 - 1 / correction.folds, 0.5)
        finest = min(teaching / _PATIENTS_IN_A_CELL, _MOST_NUMBERS / (2 * correction.folds * correction.heads))
        spreads = [subject.spreads[column] for column in view]
        bins = share_out(int(finest if earlier else finest * _FIRST_CELLS), spreads)
        is_text = subject.found.encoding.is_text
        bins = [most if is_text[column] else min(most, _MOST_BINS) for column, most in zip(view, bins, strict=True)]
        if earlier is None:
            return Grid(tuple(map(Spread.axis, spreads, bins)))
        needs = [np.sqrt(np.abs(left).sum(axis=1)) for left in self.within[view]]
        return Grid(tuple(map(Spread.axis, spreads, bins, earlier.grid.axes, needs)))
