"""What a result says of the search: its settings, what each level of the tree gained, and how firm the rule is."""

from typing import NamedTuple

from coda_spark.diagnostics.firmness import firmness_of
from coda_spark.diagnostics.level_gains import level_gains
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.value_pass import Assignment
from coda_spark.policy.half_searches import HalfSamples
from coda_spark.policy.learning import LearnedRule
from coda_spark.policy.rule_features import Features
from coda_spark.schemas.estimates import Firmness
from coda_spark.schemas.result import Screening, SearchReport


class Search(NamedTuple):
    rule: LearnedRule
    halves: HalfSamples
    report: SearchReport
    firmness: Firmness | None


def measure_search(rule: LearnedRule, inference: Inference, *, honest: bool) -> Search:
    """Return the rule with its report and its firmness, which take a search of each half-sample."""
    learner, learned, halves, screened = rule.learner, rule.final, rule.on_halves(honest=honest), None
    if learner.screened:
        screened = Screening(covariates=len(_columns(learner.candidates)), kept=_columns(learner.shortlist))
    report = SearchReport(
        rewards="scores" if learned.residualised is None else "effects",
        iterations=learned.iterations,
        stable=not learned.unsettled,
        binned=learned.binned,
        quieted_by=list(learned.variance_reduced_by),
        levels=level_gains(rule, halves, inference),
        screened=screened,
    )
    return Search(rule, halves, report, _firmness(rule, halves))


def _columns(features: Features) -> list[str]:
    return list(dict.fromkeys(feature.column for feature in features.named))


def _firmness(search: LearnedRule, halves: HalfSamples) -> Firmness | None:
    learner, learned = search.learner, search.final
    others = [each.rule for each in halves.learned[: learner.settings.resamples]]
    if not others:
        return None
    held, printed = search.scored[0].held, Assignment.of(learner.eligibility.exceptions.on(learned.rule))
    arms, leaf = [held.permit(rule._arm(held.features)) for rule in (learned.rule, *others)], printed.leaf(held)
    leaves = [leaf == each for each in range(len(printed.arms))]
    return firmness_of(learned.rule, others, arms, leaves, learner.settings.mask_below)
