"""Scores every row and checks the sources. If the residuals show that the models are off, it corrects them first."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from coda_spark.arrays import Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.rows import Rows
from coda_spark.diagnostics.groupings import Divider, breakdown_of
from coda_spark.diagnostics.guard.comparisons import GuardBasis
from coda_spark.diagnostics.guard.link_check import without_refused_links
from coda_spark.diagnostics.inspection import Inspection, inspect, inspectors_for
from coda_spark.estimation.correcting import corrected
from coda_spark.estimation.doubly_robust import Scorer, Scores
from coda_spark.estimation.link_training import with_links
from coda_spark.estimation.model_pairs import CorrectablePair, IntermediatesAndSampling, OutcomeAndPropensity
from coda_spark.estimation.residual_screen import ResidualScreen, in_proportion, is_screened
from coda_spark.estimation.score_pass import Breakdown, Inspect, ReadFeatures, score
from coda_spark.estimation.scored_rows import Scored
from coda_spark.nuisance.corrections.remaining_bias import RemainingBias
from coda_spark.nuisance.corrections.screen import Screen, ScreenSums
from coda_spark.policy.heterogeneity.analysis import Plan, Totals, plan_for_pass
from coda_spark.schemas.settings import Settings
from coda_spark.stages import stage


class CheckedScores(NamedTuple):
    scored: list[Scored]
    inspection: Inspection
    scorer: Scorer
    remaining_bias: dict[str, RemainingBias]  # by the sample's name, for each pair of models that was screened
    dividers: Sequence[Divider]  # one for each column of `ScoredRows.subgroup`
    variation: tuple[Plan, Totals] | None  # for the test of heterogeneity, if the driver lacks some rows


def score_and_check(
    datasets: Sequence[Dataset],
    scorer: Scorer,
    eligibility: Eligibility,
    brought: Sequence[GuardBasis],
    features: ReadFeatures | None,
    settings: Settings,
    cleanup: ExitStack,
    by_covariates: Sequence[Divider] | None = None,
) -> CheckedScores:
    """Return the scored datasets and what the checks found. Most fits need one pass, which also screens the primary.

    Without `by_covariates` the effects are not broken down at all: by group, by risk or over time.
    """
    scorer = with_links(scorer, datasets, settings)
    primary, folds, trained = datasets[0], settings.folds, scorer
    inspectors = inspectors_for(datasets, brought, settings)
    dividers: Sequence[Divider] = ()
    breakdown, plan, by_cell = Breakdown((), None), None, Totals()
    if by_covariates is not None:
        dividers, breakdown = breakdown_of(primary, scorer, by_covariates, settings)
        plan = plan_for_pass(primary, scorer, eligibility, settings)
    summing: list[Inspect] = [partial(_with_variation, inspectors[0], plan), *inspectors[1:]]

    def scored_by(scorer: Scorer, screen: Screen | None) -> tuple[list[Scored], Inspection, ScreenSums | None]:
        with stage("scoring"):
            scored, totals, sums = score(
                datasets, scorer, eligibility, summing, features, screen, breakdown, folds, cleanup
            )
            by_cell[:] = totals[0].pop()
            return scored, inspect(datasets, scorer, eligibility, inspectors, totals, settings), sums

    def may_correct(*these: Dataset) -> bool:
        return trained.estimator.corrects_models and is_screened(these, folds)

    pair: ResidualScreen[CorrectablePair] = ResidualScreen(OutcomeAndPropensity(scorer), [primary], folds)
    screens = may_correct(primary) and not settings.learners.knows_propensity
    scored, inspection, sums = scored_by(scorer, pair.screen if screens else None)
    remaining_bias = {} if sums is None else {primary.name: pair.remainder(sums)}
    if remaining_bias and remaining_bias[primary.name].harms():
        with stage("correcting"):
            scorer, remaining_bias[primary.name] = corrected(pair, remaining_bias[primary.name])
    # What confounds the outcome is likely to bend the intermediates too, and a failed check may be the models' fault.
    rough = scorer is not trained
    for place, source in enumerate(datasets[1:]):
        check = inspection.sources[source.name].checks["intermediates"]
        if may_correct(primary, source) and (rough or (check.p_value is not None and not check.passed)):
            with stage("correcting"):
                models = IntermediatesAndSampling.of(scorer, place, in_proportion([primary, source]))
                pair = ResidualScreen(models, [primary, source], folds)
                remaining_bias[source.name] = pair.screened()
                if remaining_bias[source.name].harms():
                    scorer, remaining_bias[source.name] = corrected(pair, remaining_bias[source.name])
    if scorer is not trained:
        for each in scored:
            each.table.release()
        scored, inspection, _ = scored_by(scorer, None)
    scored[0] = without_refused_links(scored[0], inspection.sources, scorer.link_places)
    return CheckedScores(scored, inspection, scorer, remaining_bias, dividers, (plan, by_cell) if plan else None)


def _with_variation(
    inspector: Inspect, plan: Plan | None, rows: Rows, scores: Scores, units: Ints | None, permitted: Ints | None
) -> list[Any]:
    return [*inspector(rows, scores, units, permitted), plan(rows, scores, units, permitted) if plan else []]
