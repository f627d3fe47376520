"""`Calibrator`: the value of any rule, on every rung of the ladder of assumptions, from one pass over each sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, islice
from typing import Any

import numpy as np

from coda_spark.arrays import Bools, add_each
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.diagnostics.checked_scores import CheckedScores
from coda_spark.errors import InputError
from coda_spark.estimation.by_degrees import by_degrees
from coda_spark.estimation.calibration import Calibration, allowing_for_shifts
from coda_spark.estimation.estimators import EFFECTS, ROBUST, ValueEstimator
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.model_bias import bias_to_allow_for
from coda_spark.estimation.scored_rows import Scored, borrowing_from
from coda_spark.estimation.scored_site import ScoredSite
from coda_spark.estimation.site_contrasts import Contrasts
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import ControlMoments, Request, SampleSums, ValuePass, shift_responses
from coda_spark.rules.exceptions import Exceptions
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import AuxiliarySource
from coda_spark.stages import stage

_FEW_ROWS = 0.01  # of the primary's


@dataclass(frozen=True)
class Calibrator:
    """Calibrates on the controls of the sources that the guard has let through, and on every source's contrasts."""

    scores: CheckedScores
    sources: Sequence[AuxiliarySource]
    sites: Mapping[str, ScoredSite]  # the sources at hand that have the outcome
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
    def _estimator(self) -> ValueEstimator:
        return self.scores.scorer.estimator

    def values(self, *groups: Sequence[Request]) -> list[list[Valuation]]:
        """Return the valuations of each group of requests, as `method` quotes them. Each has its other `rungs`."""
        requests = list(map(self._as_asked, chain(*groups)))
        with stage("valuing"):
            of_rows, of_site = (cache(partial(each, requests)) for each in (self._sum_rows, self._sum_site))
            ours = of_rows(self.scored[0].dataset.name)
            controls = [each.control_moments(requests, lambda name: of_rows(name).values) for each in self.lenders]

            def at_hand(name: str) -> list[list[Contrasts]]:
                return (of_site if name in self.sites else of_rows)(name).contrasts

            contrasts = {each.name: each.contrasts(requests, at_hand) for each in self.sources if each.shares_effects}
            found = []
            for place, request in enumerate(requests):
                valuation = self._calibrated(request, ours.values[place], [each[place] for each in controls])
                rungs = {ROBUST: valuation.without_controls(), self._estimator.name: valuation}
                if self._estimator.shares_effects:
                    theirs = {name: each[place] for name, each in contrasts.items() if each[place]}
                    rungs[EFFECTS] = self._by_degrees(rungs[ROBUST], ours.contrasts[place], theirs)
                summed = {name: of_site(name) if name in self.sites else ours for name in request.at_sites}
                at_sites = {name: each.at_sites[place] for name, each in summed.items()}
                found.append(replace(rungs[self._estimator.headline], rungs=rungs, at_sites=at_sites))
        valuations = iter(found)
        return [list(islice(valuations, len(group))) for group in groups]

    def _as_asked(self, request: Request) -> Request:
        """Return it with the rungs that it needs: all for the rule's own value, and for any other the headline."""
        estimator, is_told = self._estimator, bool(request.subject)
        controls = is_told or (estimator.quotes_controls and all(each.sums_any_request for each in self.lenders))
        is_shared = estimator.shares_effects and any(each.shares_effects for each in self.sources)
        contrasts = is_shared and (is_told or estimator.headline == EFFECTS)
        return replace(request, borrow=request.borrow and controls, contrasts=request.borrow and contrasts)

    def _sum_rows(self, requests: Sequence[Request], name: str) -> SampleSums:
        """Pass over the primary or a source. One that the guard refused may still have contrasts to give."""
        scored = next(each for each in (*self.scored, *self.scores.scored) if each.dataset.name == name)
        is_primary, own = scored.dataset is self.scored[0].dataset, self.scores.scorer.own.get(name)
        lends = is_primary or name in self.scores.inspection.lenders
        shares = is_primary or own is not None
        asked = [replace(each, borrow=each.borrow and lends, contrasts=each.contrasts and shares) for each in requests]
        asked = asked if is_primary else [replace(each, at_sites={}) for each in asked]
        has_outcome = np.full((len(self.inference.arms), 1), is_primary)
        return self._pass(scored, self.inference, asked, np.hstack([has_outcome, *([own.enough] if own else [])]))

    def _sum_site(self, requests: Sequence[Request], name: str) -> SampleSums:
        """Pass over a source's scores of its own outcome."""
        site, at = self.sites[name], [place for place, each in enumerate(requests) if each.contrasts or each.at_sites]
        asked = [replace(requests[place], borrow=False, tally=None) for place in at]
        sums = self._pass(site.scored, site.inference, asked, np.array(site.scored.dataset.outcome_arms)[:, None])
        by_place = (dict(zip(at, each, strict=True)) for each in sums)
        return SampleSums(*([each.get(place, []) for place in range(len(requests))] for each in by_place))

    def _pass(self, scored: Scored, inference: Inference, requests: Sequence[Request], enough: Bools) -> SampleSums:
        costs = self.settings.sign * scored.dataset.encoding.by_arm(self.settings.costs, 0)
        lot, diversions = self.scores.scorer.nuisances.arm_share, len(self.exceptions.diversions)
        value_pass = ValuePass(scored.columns.places, inference.centre, inference.scale.bounds, costs, diversions, lot)
        value_pass, name = replace(value_pass, unvalued_sites=scored.dataset.unvalued_sites), scored.dataset.name
        summing = partial(value_pass.with_sites, requests=[replace(each, rule=None) for each in requests], name=name)
        values, contrasts, at_sites = scored.table.reduce(summing, add_each)
        return SampleSums(values, [[each.contrasts(enough) for each in sums] for sums in contrasts], at_sites)

    def _calibrated(self, request: Request, sums: Sequence[Any], lent: Sequence[ControlMoments]) -> Valuation:
        """Return one request's valuation, on the controls of "he" or "ho". The outcome's centre is not added back."""
        (leaves, *ours), settings = sums, self.settings
        if leaves.unvalued.any() and leaves.given.sum() < MIN_PATIENTS:
            raise InputError(
                "The rule cannot be valued: it gives nearly every patient an arm that such patients never got, or that "
                "is contraindicated. Check which way round its arms are."
            )
        fits = list(map(self._estimator.calibrate, zip(ours, *filter(None, lent), strict=True)))
        # A source that cannot leave out the patients who are not valued would bias the controls.
        if leaves.unvalued.any() and request.borrow and not all(each.sums_any_request for each in self.lenders):
            fits = [fit.without_controls() for fit in fits]
        if any(fit.beta.any() for fit in fits):
            sizes = np.array([settings.max_shift.get(name, 0.0) for name in settings.intermediates])
            by_fit = zip(fits, shift_responses(self.scored[0], request, self.scores.scorer.shift_units), strict=True)
            fits = [allowing_for_shifts(fit, shift_response, sizes, settings.alpha) for fit, shift_response in by_fit]
        model_bias = bias_to_allow_for(self.scores.remaining_bias) + self.scores.inspection.small_level_bias
        return _valuation(request, sums, fits, model_bias)

    def _by_degrees(
        self, alone: Valuation, ours: Sequence[Contrasts], theirs: Mapping[str, Sequence[Contrasts]]
    ) -> Valuation:
        if not theirs:
            return alone
        fits = []
        for place, fit in enumerate([alone.value, *alone.differences]):
            guarded = self.inference.guarded_se(fit.se, float(alone.effective_patients[place]))
            sources = {name: each[place] for name, each in theirs.items()}
            fits.append(
                by_degrees(fit, guarded, ours[place], sources, self.settings.alpha, self.inference.scale.rarer_share)
            )
        return replace(alone, value=fits[0], differences=fits[1:])


def _valuation(request: Request, sums: Sequence[Any], fits: Sequence[Calibration], model_bias: float) -> Valuation:
    leaves, rule = sums[0], request.assignment
    value, *differences = (fit.biased_by(model_bias) for fit in fits)
    # A given rule's exceptions may be none of these data's. They are then leaves like any other.
    unexplained = (leaves.given.sum(axis=1) - leaves.excepted)[: rule.diversions].sum()
    diversions = rule.diversions if unexplained <= _FEW_ROWS * leaves.given.sum() else 0
    return Valuation(rule.arms, rule.descriptions, leaves, value, differences, int(sums[1].summary.count), diversions)
