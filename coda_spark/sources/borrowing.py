"""The steps of a fit that take all auxiliary sources together: gathering and judging them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.source import Source
from coda_spark.diagnostics.checked_scores import CheckedScores
from coda_spark.diagnostics.guard.comparisons import GuardBasis
from coda_spark.diagnostics.guard.verdicts import require_sources
from coda_spark.diagnostics.input_warnings import unused_outcome_warning
from coda_spark.diagnostics.inspection import Inspection
from coda_spark.estimation.estimators import EFFECTS, estimator_of
from coda_spark.estimation.nuisance_training import shared_intermediates
from coda_spark.estimation.scored_site import ScoredSite, TrainedSite
from coda_spark.estimation.value_pass import Request
from coda_spark.nuisance.cross_fitting import SourceModels
from coda_spark.policy.effects.auxiliary_models import SiteEffectModels
from coda_spark.schemas.estimates import SourceReport
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import AuxiliarySource, LocalSource, Network
from coda_spark.sources.with_outcome import lacks_overlap


def auxiliary_sources(
    named: Sequence[Source],
    recorded: Sequence[Dataset],
    completed: Dataset,
    eligibility: Eligibility,
    network: Network | None,
    *,
    learns: bool,
) -> list[AuxiliarySource]:
    """Return every source after the primary: those at hand, any that were not read, and then those of the network.

    `recorded` has the outcomes as they were read, and `completed` is the primary with complete ones.
    """
    local = [
        LocalSource.of(each, shared) for each, shared in zip(recorded[1:], shared_intermediates(recorded), strict=True)
    ]
    unread = [AuxiliarySource(each.name) for each in named[len(recorded) :]]
    remote = network.sources(recorded[0], completed, eligibility.exceptions, learns=learns) if network else ()
    return [*local, *unread, *remote]


def models_brought_by(
    sources: Sequence[AuxiliarySource],
) -> tuple[list[SourceModels], list[GuardBasis], SiteEffectModels]:
    """Return what was fitted elsewhere: the nuisance models, the bases of the guard, and the pooled effect models."""
    brought = [each.control_models for each in sources if each.control_models]
    effect_models = next((each.effect_models for each in sources if each.effect_models), SiteEffectModels())
    return [each.nuisances for each in brought], [each.guard_basis for each in brought], effect_models


def with_overlap(
    sources: Sequence[AuxiliarySource], sites: Mapping[str, TrainedSite], eligibility: Eligibility, settings: Settings
) -> dict[str, TrainedSite]:
    """Return the sites whose arms can be compared. Any other source is marked as lending no contrasts."""
    decided = {name for name, site in sites.items() if lacks_overlap(site, eligibility)}
    for source in (each for each in sources if each.name in decided):
        source.has_outcome = source.shares_effects = False
        source.unused_outcome = (
            f"the covariates all but decide {settings.treatment!r} there (positivity fails). Keep only its patients "
            "who could have had either arm."
        )
        source.warnings.append(unused_outcome_warning(source.name, settings, source.unused_outcome))
    return {name: site for name, site in sites.items() if name not in decided}


def pass_on_warnings(sources: Sequence[AuxiliarySource], sites: Mapping[str, ScoredSite]) -> None:
    """Give each source the warnings that scoring its outcome raised."""
    for source in (each for each in sources if each.name in sites):
        source.warnings += sites[source.name].warnings


def check_likeness(
    sources: Sequence[AuxiliarySource], scores: CheckedScores, requests: Sequence[Request], settings: Settings
) -> CheckedScores:
    """Return the scores with the guard's last word on every source, which is told of the values that it may lend to."""
    verdicts = {source.name: source.likeness(scores.inspection, requests) for source in sources}
    reports = {name: report for name, (report, _) in verdicts.items() if report}
    warnings = [*scores.inspection.warnings, *(warning for _, more in verdicts.values() for warning in more)]
    inspection = replace(scores.inspection, sources=reports, warnings=warnings, unjudged={})
    require_lending(sources, inspection, settings)
    return scores._replace(inspection=inspection)


def source_reports(sources: Sequence[AuxiliarySource], inspection: Inspection) -> dict[str, SourceReport]:
    """Return each source's verdict, with what it lacks. One that gave no evidence is not used."""
    unused = SourceReport(False, {})
    return {
        each.name: replace(
            inspection.sources.get(each.name, unused),
            lacks=each.lacks,
            has_outcome=each.has_outcome,
            unused_outcome=each.unused_outcome,
        )
        for each in sources
    }


def require_lending(sources: Sequence[AuxiliarySource], inspection: Inspection, settings: Settings) -> None:
    """Under `require_sources`, raise `SourceRefused` if any source is already known to lend nothing."""
    estimator = estimator_of(settings)
    if settings.require_sources and estimator.reads_sources:
        judged = [each for each in sources if each.name not in inspection.unjudged]
        reports = source_reports(judged, inspection)
        for each in judged:
            if estimator.headline == EFFECTS:  # the guard has no say
                reports[each.name] = replace(reports[each.name], used=each.shares_effects, checks={})
            elif each.has_outcome and not estimator.quotes_controls:  # "robust" takes nothing that it could refuse
                del reports[each.name]
        require_sources(reports)
