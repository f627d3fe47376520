"""Sources that have the outcome. Each takes the primary's steps on its own: completing, training and scoring."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import compress

import numpy as np

from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.source import PRIMARY
from coda_spark.data.source_outcomes import offering_to_withhold
from coda_spark.diagnostics.checked_scores import score_and_check
from coda_spark.diagnostics.inspection import Inspection
from coda_spark.diagnostics.overlap import overlap_warnings
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.model_bias import bias_to_allow_for
from coda_spark.estimation.nuisance_training import train
from coda_spark.estimation.outcomes.completion import complete_outcomes
from coda_spark.estimation.outcomes.kinds import outcome_of
from coda_spark.estimation.score_pass import ReadFeatures
from coda_spark.estimation.scored_site import ScoredSite, TrainedSite
from coda_spark.nuisance.predictions import clip_for
from coda_spark.schemas.settings import Settings

_MOST_ROWS = 5000  # training rows come in the order of their hashes, so the first are a random sample
_DECIDED = 2 / 3  # of a site's patients. Short of that the rest still inform the rule, and there is a warning
_HARDLY = 5  # times the clip. Fitted propensities are shrunk, so even an arm that is ruled out may stay above it


def train_sites(sources: Sequence[Dataset], eligibility: Eligibility, settings: Settings) -> dict[str, TrainedSite]:
    """Return those of the recorded sources that have the outcome, with their models. Exceptions are the primary's."""
    sites = [each for each in sources if each.has_outcome and not each.lacks_covariates]
    return {each.name: _trained(each, eligibility, _at_a_site(each, settings)) for each in sites}


def score_sites(
    sites: Mapping[str, TrainedSite],
    eligibility: Eligibility,
    features: ReadFeatures | None,
    settings: Settings,
    cleanup: ExitStack,
) -> dict[str, ScoredSite]:
    return {
        name: _scored(each, eligibility, features, _at_a_site(each.dataset, settings), cleanup)
        for name, each in sites.items()
    }


def _at_a_site(site: Dataset, settings: Settings) -> Settings:
    learners = settings.learners
    if not (site.source.is_site and learners.knows_propensity):
        learners = learners.replaced(propensity=learners.auxiliary_propensity)
    return settings.replaced(learners=learners, missing_outcome="adjust")


def _trained(recorded: Dataset, eligibility: Eligibility, settings: Settings) -> TrainedSite:
    with offering_to_withhold(recorded.source, recorded.encoding.layout):
        datasets, warnings = complete_outcomes([recorded], outcome_of(settings), settings)
    return TrainedSite(datasets[0], train(datasets, eligibility, settings)[1], warnings)


def _scored(
    site: TrainedSite, eligibility: Eligibility, features: ReadFeatures | None, settings: Settings, cleanup: ExitStack
) -> ScoredSite:
    scores = score_and_check([site.dataset], site.scorer, eligibility, [], features, settings, cleanup, None)
    inference = Inference.of(outcome_of(settings), site.dataset, scores.scorer.nuisances.outcome_centre, settings)
    if (ends := site.dataset.encoding.layout.eventless) and settings.event is None:  # its rows show only one of them
        inference = replace(inference, scale=inference.scale._replace(bounds=ends, two_values=ends))
    bias = bias_to_allow_for(scores.remaining_bias, site.dataset.name) + scores.inspection.small_level_bias
    # These steps take any sample for a primary, and some call it so.
    name, told = site.dataset.name, [*site.warnings, *_scoring_warnings(site.dataset, scores.inspection, settings)]
    warnings = [f"{name}: {each.removeprefix(f'{PRIMARY}: ').removeprefix(f'{name}: ')}" for each in told]
    return ScoredSite(scores.scored[0], scores.scorer, inference, bias, warnings)


def _scoring_warnings(site: Dataset, inspection: Inspection, settings: Settings) -> Iterator[str]:
    """No overlap is asked of an arm for which the site lends nothing."""
    if all(site.outcome_arms):
        yield from inspection.warnings
        return
    overlap = inspection.overlap[site.name]
    shown = {arm: overlap[arm] for arm in compress(site.encoding.arms, site.outcome_arms)}
    others = " or ".join(repr(arm) for arm in overlap if arm not in shown)
    yield f"its outcome says nothing of arm {others}, in which too few patients show it. The other arms are used."
    yield from overlap_warnings(site, shown, max(each["clipped_propensities"] for each in shown.values()), settings)
    yield from (each for each in inspection.warnings if each not in inspection.poor_overlap.values())


def lacks_overlap(site: TrainedSite, eligibility: Eligibility) -> bool:
    """Return whether the covariates all but decide the arm of most patients, among the arms that show the outcome."""
    rows, nuisances = site.dataset.training[:_MOST_ROWS], site.scorer.nuisances
    is_open = np.tile(site.dataset.outcome_arms, (len(rows), 1))
    if (permitted := eligibility.permitted(rows.x)) is not None:
        is_open &= permitted == np.arange(is_open.shape[1])
    is_likely = is_open & (site.scorer.predictions(rows).own_propensity >= _HARDLY * clip_for(nuisances.arm_share))
    has_choice = is_open.sum(axis=1) > 1
    return bool(has_choice.any() and (is_likely[has_choice].sum(axis=1) < 2).mean() > _DECIDED)
