"""Sources that have the outcome. Each takes the primary's steps on its own: completing, training and scoring."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.diagnostics.checked_scores import score_and_check
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.model_bias import bias_to_allow_for
from coda_spark.estimation.nuisance_training import train
from coda_spark.estimation.outcomes.completion import complete_outcomes
from coda_spark.estimation.outcomes.kinds import outcome_of
from coda_spark.estimation.score_pass import ReadFeatures
from coda_spark.estimation.scored_site import ScoredSite, TrainedSite
from coda_spark.schemas.settings import Settings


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
    datasets, warnings = complete_outcomes([recorded], outcome_of(settings), settings)
    return TrainedSite(datasets[0], train(datasets, eligibility, settings)[1], warnings)


def _scored(
    site: TrainedSite, eligibility: Eligibility, features: ReadFeatures | None, settings: Settings, cleanup: ExitStack
) -> ScoredSite:
    scores = score_and_check([site.dataset], site.scorer, eligibility, [], features, settings, cleanup, None)
    inference = Inference.of(outcome_of(settings), site.dataset, scores.scorer.nuisances.outcome_centre, settings)
    bias = bias_to_allow_for(scores.remaining_bias, site.dataset.name) + scores.inspection.small_level_bias
    return ScoredSite(scores.scored[0], scores.scorer, inference, bias, [*site.warnings, *scores.inspection.warnings])
