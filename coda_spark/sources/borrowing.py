"""The steps of a fit that take all auxiliary sources together: gathering, judging and calibrating on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from coda_spark.arrays import add_each
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.source import Source
from coda_spark.diagnostics.checked_scores import CheckedScores
from coda_spark.diagnostics.guard.comparisons import GuardBasis
from coda_spark.diagnostics.guard.verdicts import require_sources
from coda_spark.diagnostics.inspection import Inspection
from coda_spark.errors import InputError
from coda_spark.estimation.calibration import allowing_for_shifts
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.model_bias import bias_to_allow_for
from coda_spark.estimation.scored_rows import Scored, borrowing_from
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import ControlMoments, Request, ValuePass, shift_responses
from coda_spark.nuisance.cross_fitting import SourceModels
from coda_spark.policy.effects.auxiliary_models import SiteEffectModels
from coda_spark.rules.exceptions import Exceptions
from coda_spark.schemas.estimates import SourceReport
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import AuxiliarySource, LocalSource, Network
from coda_spark.stages import stage

_FEW_ROWS = 0.01  # of the primary's


def auxiliary_sources(
    named: Sequence[Source],
    recorded: Sequence[Dataset],
    completed: Dataset,
    network: Network | None,
    *,
    learns: bool,
) -> list[AuxiliarySource]:
    """Return every source after the primary: those at hand, any that were not read, and then those of the network.

    `recorded` has the outcomes as they were read, and `completed` is the primary with complete ones.
    """
    local = [LocalSource(each.name, each.lacks, dataset=each) for each in recorded[1:]]
    unread = [AuxiliarySource(each.name) for each in named[len(recorded) :]]
    # A request has a digest of the primary's table, which must not depend on a model.
    remote = network.sources(replace(completed, table=recorded[0].table), learns=learns) if network else ()
    return [*local, *unread, *remote]


def models_brought_by(
    sources: Sequence[AuxiliarySource],
) -> tuple[list[SourceModels], list[GuardBasis], SiteEffectModels]:
    """Return what was fitted elsewhere: the nuisance models, the bases of the guard, and the pooled effect models."""
    brought = [each.control_models for each in sources if each.control_models]
    effect_models = next((each.effect_models for each in sources if each.effect_models), SiteEffectModels())
    return [each.nuisances for each in brought], [each.guard_basis for each in brought], effect_models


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
    return {each.name: replace(inspection.sources.get(each.name, unused), lacks=each.lacks) for each in sources}


def require_lending(sources: Sequence[AuxiliarySource], inspection: Inspection, settings: Settings) -> None:
    """Under `require_sources`, raise `SourceRefused` if any source is already known to lend nothing."""
    if settings.require_sources and estimator_of(settings).reads_sources:
        require_sources(source_reports([each for each in sources if each.name not in inspection.unjudged], inspection))


@dataclass(frozen=True)
class Calibrator:
    """Gives any rule its value, calibrated on the controls of the sources that the guard has let through."""

    scores: CheckedScores
    sources: Sequence[AuxiliarySource]
    inference: Inference
    exceptions: Exceptions
    settings: Settings

    @property
    def lenders(self) -> list[AuxiliarySource]:
        return [source for source in self.sources if source.name in self.scores.inspection.lenders]

    @property
    def scored(self) -> list[Scored]:
        """The primary with the lenders' controls alone, and then the lenders whose rows are at hand."""
        return borrowing_from(self.scores.scored, self.scores.inspection.lenders)

    @property
    def borrows_for_any_request(self) -> bool:
        """Whether a request that the sources were not told of is worth borrowing for, and can be."""
        return self.scores.scorer.estimator.quotes_controls and all(each.sums_any_request for each in self.lenders)

    def values(self, *groups: Sequence[Request]) -> list[list[Valuation]]:
        """Return the valuations of each group of requests, from one pass over each dataset for all of them."""
        requests = list(chain(*groups))
        with stage("valuing"):
            sum_rows = partial(self._sum_rows, requests)
            ours = sum_rows(self.scored[0].dataset.name)
            theirs = [source.control_moments(requests, sum_rows) for source in self.lenders]
            valuations = iter([self._valuation(*each) for each in zip(requests, ours, *theirs, strict=True)])
        return [list(islice(valuations, len(group))) for group in groups]

    def _sum_rows(self, requests: Sequence[Request], name: str) -> list[Any]:
        scored = next(each for each in self.scored if each.dataset.name == name)
        costs = self.settings.sign * self.scored[0].dataset.encoding.by_arm(self.settings.costs, 0)
        centre, bounds = self.inference.centre, self.inference.scale.bounds
        value_pass = ValuePass(scored.columns.places, centre, bounds, costs, len(self.exceptions.diversions))
        asked = [replace(each, rule=None) for each in requests]
        return scored.table.reduce(partial(value_pass, requests=asked), add_each)

    def _valuation(self, request: Request, primary_sums: Sequence[Any], *lent: ControlMoments) -> Valuation:
        """Return one request's valuation. The outcome's centre is not added back."""
        (leaves, *ours), rule, settings = primary_sums, request.assignment, self.settings
        if leaves.unvalued.any() and leaves.given.sum() < MIN_PATIENTS:
            raise InputError(
                "The rule cannot be valued: it gives nearly every patient an arm that such patients never got, or that "
                "is contraindicated. Check which way round its arms are."
            )
        fits = list(map(estimator_of(settings).calibrate, zip(ours, *filter(None, lent), strict=True)))
        # A source that cannot leave out the patients who are not valued would bias the controls.
        if leaves.unvalued.any() and request.borrow and not all(each.sums_any_request for each in self.lenders):
            fits = [fit.without_controls() for fit in fits]
        if any(fit.beta.any() for fit in fits):
            sizes = np.array([settings.max_shift.get(name, 0.0) for name in settings.intermediates])
            by_fit = zip(fits, shift_responses(self.scored[0], request, len(sizes)), strict=True)
            fits = [allowing_for_shifts(fit, shift_response, sizes, settings.alpha) for fit, shift_response in by_fit]
        model_bias = bias_to_allow_for(self.scores.remaining_bias) + self.scores.inspection.small_level_bias
        value, *differences = (fit.biased_by(model_bias) for fit in fits)
        # A given rule's exceptions may be none of these data's. They are then leaves like any other.
        unexplained = (leaves.given.sum(axis=1) - leaves.excepted)[: rule.diversions].sum()
        diversions = rule.diversions if unexplained <= _FEW_ROWS * leaves.given.sum() else 0
        patients = int(ours[0].summary.count)
        return Valuation(rule.arms, rule.descriptions, leaves, value, differences, patients, diversions)
