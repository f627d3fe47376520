"""Sources that have the outcome. Each takes the primary's steps on its own: completing, training and scoring."""

from collections.abc import Sequence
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
from coda_spark.estimation.scored_site import ScoredSite
from coda_spark.schemas.settings import Settings


def score_sites(
    sources: Sequence[Dataset],
    eligibility: Eligibility,
    features: ReadFeatures | None,
    settings: Settings,
    cleanup: ExitStack,
) -> dict[str, ScoredSite]:
    """Return those of the recorded sources that have the outcome, scored. The exceptions are the primary's."""
    if not (sites := [each for each in sources if each.has_outcome and not each.lacks_covariates]):
        return {}
    learners = settings.learners.replaced(propensity=settings.learners.auxiliary_propensity)
    own = settings.replaced(learners=learners, missing_outcome="adjust")
    return {each.name: _scored(each, eligibility, features, own, cleanup) for each in sites}


def _scored(
    recorded: Dataset, eligibility: Eligibility, features: ReadFeatures | None, settings: Settings, cleanup: ExitStack
) -> ScoredSite:
    outcome = outcome_of(settings)
    datasets, warnings = complete_outcomes([recorded], outcome, settings)
    _, scorer = train(datasets, eligibility, settings)
    scores = score_and_check(datasets, scorer, eligibility, [], features, settings, cleanup, None)
    inference = Inference.of(outcome, datasets[0], scores.scorer.nuisances.outcome_centre, settings)
    bias = bias_to_allow_for(scores.remaining_bias, recorded.name) + scores.inspection.small_level_bias
    return ScoredSite(scores.scored[0], scores.scorer, inference, bias, [*warnings, *scores.inspection.warnings])
