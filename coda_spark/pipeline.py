"""A fit and an evaluation, as the method's steps in order. Each step's work is in the file that it is imported from."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from coda_spark.data.building import build_datasets
from coda_spark.data.profiling import ProfiledSource, profile_sources
from coda_spark.data.site_table import by_site
from coda_spark.data.source import Source
from coda_spark.diagnostics.checked_scores import score_and_check
from coda_spark.diagnostics.groupings import covariate_dividers
from coda_spark.estimation.average_effects import arm_requests
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.nuisance_training import one_thread_for_learners, train
from coda_spark.estimation.outcomes.completion import complete_outcomes
from coda_spark.estimation.outcomes.kinds import outcome_of
from coda_spark.estimation.outcomes.outcome import Outcome
from coda_spark.estimation.row_scores import RowScorer
from coda_spark.estimation.scored_rows import Scored, borrowing_from
from coda_spark.estimation.supplied_rule import GivenRule, SuppliedRules, unseen_level_warnings, value_requests
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment
from coda_spark.io.readers.source_spec import AGAINST, RULE
from coda_spark.policy.covariate_screen import screen_covariates
from coda_spark.policy.exceptions.contraindications import eligibility_in
from coda_spark.policy.learners.kinds import learner_for
from coda_spark.policy.learning import learn_rule
from coda_spark.policy.patient_effects import fit_patient_effects
from coda_spark.results.allocation import curve_requests, net_requests, refuse_unmet_caps
from coda_spark.results.assembly import ResultBuilder
from coda_spark.results.averages import by_subgroup
from coda_spark.results.gate import Gate, refuse_idle_gate
from coda_spark.results.honest_value import Honest, has_honest_value, rule_requests
from coda_spark.results.model import Evaluation, Model
from coda_spark.results.network import NetworkAnswer
from coda_spark.results.search_report import Search, measure_search
from coda_spark.schemas.settings import Settings
from coda_spark.sources import borrowing
from coda_spark.sources.auxiliary import Network
from coda_spark.sources.calibrator import Calibrator
from coda_spark.sources.site_samples import SiteSamples
from coda_spark.sources.with_outcome import score_sites, train_sites
from coda_spark.stages import stage
from coda_spark.threads import meanwhile


class Fit(NamedTuple):
    """A model, and what a simulation study needs to look behind it."""

    model: Model
    valuation: Valuation  # behind `model.value`
    search: Search
    scored: Sequence[Scored]  # the primary, and the lenders whose rows are at hand
    calibrator: Calibrator  # values any other rule on the same scores


@contextmanager
def fitted(
    settings: Settings, sources: Sequence[Source], network: Network | None = None, against: GivenRule | None = None
) -> Iterator[Fit]:
    """Learn a rule and estimate its value. The scored tables live until the context closes."""
    refuse_idle_gate(settings, against)
    with ExitStack() as cleanup:
        # 1. Check and encode the samples, and find the patients who may not get an arm.
        sources = by_site(sources, settings, cleanup, network.names if network else ())
        settings, outcome, profiled = profile_inputs(settings, sources, cleanup, has_sites=network is not None)
        supplied = SuppliedRules.of({AGAINST: against}, profiled, settings)
        gate = Gate.of(against, supplied, profiled)
        with stage("sampling"):
            recorded = build_datasets(profiled, settings, cleanup, supplied.locate)
            supplied.refuse_unassigned(recorded)
            eligibility = eligibility_in(recorded[0], settings)
        learner, exceptions = learner_for(recorded, eligibility, settings), eligibility.exceptions

        # 2. Complete the outcomes that are censored or missing, and fit the nuisance models.
        cleanup.enter_context(one_thread_for_learners(settings))
        datasets, warnings = complete_outcomes(recorded, outcome, settings)
        dividers = covariate_dividers(datasets[0], settings)
        auxiliary = borrowing.auxiliary_sources(sources, recorded, datasets[0], eligibility, network, learns=True)
        nuisances, bases, effect_models = borrowing.models_brought_by(auxiliary)
        modelled, scorer = train(datasets, eligibility, settings, nuisances)
        trained = train_sites(recorded[1:], eligibility, settings)
        trained = borrowing.with_overlap(auxiliary, trained, eligibility, settings)
        learner = screen_covariates(learner, datasets, scorer, effect_models, trained)

        # 3. Give each row its doubly robust scores and its controls, and compare the sources with the primary.
        scores = score_and_check(
            modelled, scorer, eligibility, bases, learner.features.read, settings, cleanup, dividers
        )
        borrowing.require_lending(auxiliary, scores.inspection, settings)
        inference = Inference.of(outcome, datasets[0], scores.scorer.nuisances.outcome_centre, settings)
        sites = score_sites(trained, eligibility, learner.features.read, settings, cleanup)
        borrowing.pass_on_warnings(auxiliary, sites)

        # 4. Find the best rule: on all rows, and again on half-samples, which show how firm and how optimistic it is.
        with stage("searching"):
            # A search on calibrated scores would take a stated shift for an effect.
            lenders = () if any(settings.max_shift.values()) else scores.inspection.lenders
            scored, trusted = borrowing_from(scores.scored, lenders), scores.inspection.not_refused
            rule = learn_rule(learner, scored, datasets, scores.scorer, trusted, effect_models, sites)
            is_honest = has_honest_value(recorded[0], settings)
            requests = rule_requests(rule, gains=is_honest)
            across = SiteSamples.of(scores, inference, sites, auxiliary, settings, rule) if is_honest else None
            # A source that keeps its rows can be judged only now that there is a rule to ask it about.
            against_gate = gate.requests(requests[0]) if gate else []
            asked = across.asked(requests) if across else requests
            scores = borrowing.check_likeness(auxiliary, scores, [*asked, *against_gate], settings)
            resampling = partial(measure_search, rule, inference, honest=is_honest)
            search = meanwhile(resampling, worth_a_thread=not datasets[0].complete)
            effects = fit_patient_effects(rule, datasets, scores.scorer, inference.scale, effect_models)

        # 5. Value the rule, calibrating on the controls of the sources that are like the primary, less its optimism.
        calibrator = Calibrator(scores, auxiliary, sites, inference, exceptions, settings)
        (final, baseline), by_arm, net, at_caps, for_gate = calibrator.values(
            by_subgroup(across.summed(requests) if across else requests, scores, inference),
            arm_requests(len(inference.arms)),
            net_requests(requests, settings) if is_honest else [],
            curve_requests(rule) if is_honest else [],
            against_gate,
        )
        honest = Honest.of(search(), [final, baseline], net, at_caps, inference)
        refuse_unmet_caps(final, inference.arms, settings)

        # 6. Write the result, and compare the new rule with any guideline, or rule in service.
        result = ResultBuilder(settings, outcome, eligibility, recorded, auxiliary, scores, inference, by_arm, warnings)
        answer = NetworkAnswer.of(across, requests, final, honest.optimism) if across and honest else None
        model = result.model(search(), final, baseline, honest, effects, answer)
        if gate:
            ours, optimism = Assignment.of(model.rule), honest and honest.optimism
            model = gate.judged(model, ours, for_gate, optimism, inference, eligibility, settings)
        yield Fit(model, final, search(), calibrator.scored, calibrator)


def evaluated(
    settings: Settings,
    rule: GivenRule,
    sources: Sequence[Source],
    network: Network | None = None,
    against: GivenRule | None = None,
) -> tuple[Evaluation, Valuation]:
    """Return the value of a rule that is given, by the steps of a fit without the search."""
    with ExitStack() as cleanup:
        sources = by_site(sources, settings, cleanup, network.names if network else ())
        settings, outcome, profiled = profile_inputs(settings, sources, cleanup, has_sites=network is not None)
        supplied = SuppliedRules.of({RULE: rule, AGAINST: against}, profiled, settings)
        ours, gate = supplied.assignment(RULE), Gate.of(against, supplied, profiled)
        unseen_levels = unseen_level_warnings(rule, profiled)
        with stage("sampling"):
            recorded = build_datasets(profiled, settings, cleanup, supplied.locate)
            supplied.refuse_unassigned(recorded)
            eligibility = eligibility_in(recorded[0], settings)

        cleanup.enter_context(one_thread_for_learners(settings))
        datasets, warnings = complete_outcomes(recorded, outcome, settings)
        dividers = covariate_dividers(datasets[0], settings)
        auxiliary = borrowing.auxiliary_sources(sources, recorded, datasets[0], eligibility, network, learns=False)
        nuisances, bases, _ = borrowing.models_brought_by(auxiliary)
        modelled, scorer = train(datasets, eligibility, settings, nuisances)

        scores = score_and_check(modelled, scorer, eligibility, bases, None, settings, cleanup, dividers)
        borrowing.require_lending(auxiliary, scores.inspection, settings)
        inference = Inference.of(outcome, datasets[0], scores.scorer.nuisances.outcome_centre, settings)
        trained = train_sites(recorded[1:], eligibility, settings)
        trained = borrowing.with_overlap(auxiliary, trained, eligibility, settings)
        sites = score_sites(trained, eligibility, None, settings, cleanup)
        borrowing.pass_on_warnings(auxiliary, sites)
        requests = value_requests(rule, ours)
        across = SiteSamples.of(scores, inference, sites, auxiliary, settings)
        against_gate = gate.requests(requests[0]) if gate else []
        scores = borrowing.check_likeness(auxiliary, scores, [*requests, *against_gate], settings)

        calibrator = Calibrator(scores, auxiliary, sites, inference, eligibility.exceptions, settings)
        (final, baseline), by_arm, net, for_gate = calibrator.values(
            by_subgroup(across.summed(requests) if across else requests, scores, inference),
            arm_requests(len(inference.arms)),
            net_requests(requests, settings),
            against_gate,
        )
        result = ResultBuilder(settings, outcome, eligibility, recorded, auxiliary, scores, inference, by_arm, warnings)
        answer = NetworkAnswer.of(across, requests, final, None) if across else None
        evaluation = result.evaluation(rule, final, baseline, net[0] if net else None, unseen_levels, answer)
        if gate:
            evaluation = gate.judged(evaluation, ours, for_gate, None, inference, eligibility, settings)
        return evaluation, final


def row_scorer(settings: Settings, sources: Sequence[Source], *, has_sites: bool) -> RowScorer:
    """Return what gives each of the primary's rows its scores, by the first three steps of a fit. No site is asked."""
    with ExitStack() as cleanup:
        sources = by_site(sources, settings, cleanup, ())
        settings, outcome, profiled = profile_inputs(settings, sources, cleanup, has_sites=has_sites)
        with stage("sampling"):
            recorded = build_datasets(profiled, settings, cleanup)
            eligibility = eligibility_in(recorded[0], settings)

        cleanup.enter_context(one_thread_for_learners(settings))
        datasets, _ = complete_outcomes(recorded, outcome, settings)
        modelled, scorer = train(datasets, eligibility, settings)
        # The pass may correct the models.
        scorer = score_and_check(modelled, scorer, eligibility, [], None, settings, cleanup).scorer
        return RowScorer.of(datasets[0], eligibility, scorer, settings.folds)


def profile_inputs(
    settings: Settings, sources: Sequence[Source], cleanup: ExitStack, *, has_sites: bool = False
) -> tuple[Settings, Outcome, list[ProfiledSource]]:
    """Return the settings as the data settle them, the kind of outcome, and each source that the estimator reads."""
    estimator, outcome = estimator_of(settings), outcome_of(settings)
    read, trusts = sources if estimator.reads_sources else sources[:1], estimator.trusts_stated_propensity
    # A source's rows without the outcome still have their intermediates to lend, so they are never dropped.
    at_sources = (
        outcome_of(settings.replaced(missing_outcome="adjust")) if read[1:] and estimator.shares_effects else None
    )
    with stage("profiling"):
        settings, profiled = profile_sources(
            read,
            settings,
            outcome,
            cleanup,
            at_sources=at_sources,
            has_sites=has_sites,
            trusts_stated_propensity=trusts,
        )
    return settings, outcome, profiled
