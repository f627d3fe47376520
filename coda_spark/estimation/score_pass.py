"""The pass that gives every row its scores and controls, once, on the executors."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints, add_each, take_rows
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.encoding import GROUP
from coda_spark.data.rows import Rows, block_of, fold_of, group_of
from coda_spark.data.site_arms import Ungiven
from coda_spark.data.source import PRIMARY
from coda_spark.engine.interface import KEY
from coda_spark.errors import InputError
from coda_spark.estimation.doubly_robust import Scorer, Scores
from coda_spark.estimation.model_pairs import OutcomeAndPropensity
from coda_spark.estimation.moments import GroupedMoments
from coda_spark.estimation.outcomes.curves import CurveModel
from coda_spark.estimation.own_models import OwnModels
from coda_spark.estimation.scored_rows import ScoreColumns, Scored, ScoredRows
from coda_spark.estimation.survival import curve_sums
from coda_spark.nuisance.corrections.screen import Screen, ScreenSums
from coda_spark.nuisance.cross_fitting import SourceModels

# Sums a scored batch for the diagnostics: (rows, scores, `ScoredRows.units`, `ScoredRows.permitted`) to a list of sums.
Inspect = Callable[[Rows, Scores, Ints | None, Ints | None], list[Any]]
ReadFeatures = Callable[[pd.DataFrame], Floats]  # an encoded batch, to the features that a rule may test


class Breakdown(NamedTuple):
    """How the primary's effects are broken down, by subgroup and over time."""

    sorters: Sequence[Callable[[Rows, Floats], Ints]]  # each takes the rows and their mu, and gives their groups
    curves: CurveModel | None


def score(
    datasets: Sequence[Dataset],
    scorer: Scorer,
    eligibility: Eligibility,
    inspectors: Sequence[Inspect],
    features: ReadFeatures | None,
    screen: Screen | None,
    breakdown: Breakdown,
    folds: int,
    cleanup: ExitStack,
) -> tuple[list[Scored], list[list[Any]], ScreenSums | None]:
    """Return each dataset scored, the totals of its inspector, and those of the `screen` of the primary's residuals.

    It takes one pass over each dataset, which also brings the driver its share of the scored rows.
    """
    sources = [None, *scorer.nuisances.sources[: len(datasets) - 1]]  # the others keep their rows
    scored, summaries = [], []
    for dataset, source, inspector in zip(datasets, sources, inspectors, strict=True):
        is_held = features is not None or (source is None and bool(scorer.nuisances.sources))
        ceiling = -1 if not is_held else np.inf if dataset.complete else dataset.training.lot.max()
        its_screen = None if source else screen
        own, clustered = scorer.own.get(dataset.name), dataset.clustered
        compute = _Pass(
            eligibility, scorer, source, own, features, inspector, its_screen, breakdown, folds, clustered, ceiling
        )
        is_randomised = scorer.known_propensity or dataset.training.chances is not None
        if not (source or is_randomised) and (dataset.name != PRIMARY or dataset.source.mixes_sites):
            compute = replace(compute, ungiven=Ungiven.of(dataset.training, dataset.encoding, dataset.clustered))
        table, summary = dataset.table.derive(compute, _merge)
        cleanup.callback(table.release)
        if summary.fault:
            raise InputError(f"{dataset.name}: {summary.fault}")
        lenders = scorer.nuisances.sources if source is None else [source]
        columns = ScoreColumns.of([lender.shared.name for lender in lenders], scorer.width)
        scored.append(Scored(dataset, table, ScoredRows.join(summary.held), columns, summary.curves))
        summaries.append(summary)
    return scored, [summary.inspected for summary in summaries], summaries[0].screened


class _Summary(NamedTuple):
    held: list[ScoredRows]
    fault: str  # an error raised on an executor would lose its type
    inspected: list[Any]
    screened: ScreenSums | None = None
    curves: Sequence[GroupedMoments] = ()


def _merge(first: _Summary, second: _Summary) -> _Summary:
    if first.fault or second.fault:
        return _Summary([], max(first.fault, second.fault), [])
    screened = first.screened + second.screened if first.screened and second.screened else None
    inspected, curves = add_each(first.inspected, second.inspected), add_each([*first.curves], [*second.curves])
    return _Summary([*first.held, *filter(len, second.held)], "", inspected, screened, curves)


@dataclass(frozen=True)
class _Pass:
    eligibility: Eligibility
    scorer: Scorer
    source: SourceModels | None
    own: OwnModels | None
    features: ReadFeatures | None
    inspector: Inspect
    screen: Screen | None
    breakdown: Breakdown
    folds: int
    clustered: bool
    ceiling: float  # of the lots that the driver gets
    ungiven: Ungiven | None = None

    def __call__(self, batch: pd.DataFrame) -> tuple[ScoredRows, _Summary]:
        # Each fold's rows are put together for the models.
        encoding = self.eligibility.encoding
        folds = fold_of(encoding.units(batch), self.folds)
        batch = batch.take(np.argsort(folds.astype(np.int8), kind="stable"))
        rows = encoding.rows(batch)
        try:
            scores = self.scorer(rows, self.source)
        except InputError as fault:  # the fit stops, so no batch is ever read
            return cast(ScoredRows, None), _Summary([], str(fault), [])
        primary = self.source is None
        lot, exceptions = rows.lot, self.eligibility.exceptions
        members = self.eligibility.members(rows.x) if exceptions else None
        routes = None if members is None else exceptions.routes(members)
        scored = ScoredRows(
            features=np.empty((len(rows), 0)) if self.features is None else self.features(batch),
            scores=np.concatenate([scores.outcome.T[None], *(each.T for each in scores.controls)]).T,
            block=block_of(lot).astype(np.int8),
            group=group_of(lot).astype(np.int8),
            units=batch[KEY].to_numpy() if self.clustered else None,
            leaf=batch[GROUP].to_numpy(np.int64) if GROUP in batch else None,
            weight=rows.weight,
            routes=routes,
            permitted=None if routes is None else exceptions.permitted(routes),
            stranded=None if members is None else exceptions.stranded(members),
            given=rows.arm.astype(np.int16) if primary else None,
            outcome=rows.y if primary else None,
            seen=rows.seen,
            residual=self._residual(rows, scores) if primary else None,
            weights=np.asfortranarray(scores.weights) if primary or self.own else None,
            subgroup=self._subgroups(rows, scores) if primary else None,
        )
        if not all(
            np.isfinite(each).all() for each in (scored.scores, scores.weights, scores.fitted, *scores.evidence)
        ):
            return scored, _Summary([], "a learner predicted values that are not finite. Change learners.", [])
        at = np.flatnonzero(lot < self.ceiling)
        held = scored.take(at)
        if primary and scores.controls:
            shift_response = [
                np.zeros((*held.scores.shape[:2], 1)),
                *(take_rows(each, at) for each in self.scorer.shift_response(scores)),
            ]
            held = replace(held, shift_response=np.concatenate(shift_response, axis=2))
        if self.own:
            scored = replace(scored, early=self.own.scores(rows, scores.weights))
        if primary and rows.site is not None:
            scored = replace(scored, site=encoding.site_of(rows))
        if self.ungiven:
            scored = replace(scored, ungiven=self.ungiven(rows))
        inspected = self.inspector(rows, scores, scored.units, scored.permitted)
        model = self.breakdown.curves
        curves = curve_sums(model, rows, scores.trained, scored) if model and primary else []
        summary = _Summary([held], "", inspected, self._screened(rows, scores), curves)
        return scored, summary

    def _subgroups(self, rows: Rows, scores: Scores) -> np.ndarray:
        groups = [sort(rows, scores.trained) for sort in self.breakdown.sorters]
        return np.array(groups, np.int8).reshape(len(groups), len(rows)).T

    def _residual(self, rows: Rows, scores: Scores) -> Floats:
        return rows.y - self.scorer.nuisances.outcome_centre - scores.fitted[np.arange(len(rows)), rows.arm]

    def _screened(self, rows: Rows, scores: Scores) -> ScreenSums | None:
        if self.screen is None:
            return None
        at = np.flatnonzero(rows.lot < self.screen.ceiling)
        rows, fitted, propensity = rows[at], take_rows(scores.fitted, at), take_rows(scores.propensity, at)
        return self.screen.sums(rows, OutcomeAndPropensity(self.scorer).weighted(rows, fitted, propensity))
