"""Each sample that has the outcome, as the network's answer takes it: whole, and site by site if it holds several."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.limits import fewest_shown
from coda_spark.data.site_table import OTHER_SITES
from coda_spark.data.source import PRIMARY
from coda_spark.diagnostics.checked_scores import CheckedScores
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.model_bias import bias_to_allow_for
from coda_spark.estimation.scored_site import ScoredSite
from coda_spark.estimation.site_gains import Gain, SiteGains
from coda_spark.estimation.site_sums import SitePass, SiteSums
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Request
from coda_spark.nuisance.predictions import clip_for
from coda_spark.policy.learning import LearnedRule
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import AuxiliarySource
from coda_spark.sources.left_out import LeftOut

_FEWEST_IN_SCATTER = 5  # patients of a site
_NEAR_THE_CLIP = 0.5  # of the largest weight that a fitted propensity may give
_SLIGHT = 0.1  # of a site's patients
_LARGE = 4  # times the fewest patients behind a figure: such a site is named even if it has no gain to show


class Sample(NamedTuple):
    whole: SiteGains
    named: Mapping[str, SiteGains]  # its sites, with the small ones together
    each: Sequence[SiteGains]  # its sites one by one, for their scatter
    joined: str | None = None  # the site whose figures also hold a handful from small or blank sites

    @staticmethod
    def of_one_site(name: str, gains: SiteGains) -> Sample:
        return Sample(gains, {name: gains}, [gains])


@dataclass(frozen=True)
class SiteSamples:
    """Adds the sites' sums to the valuing pass, and reads them from its answer."""

    at_hand: Mapping[str, ScoredSite]  # the primary first
    sources: Sequence[AuxiliarySource]
    left_out: LeftOut
    settings: Settings

    @staticmethod
    def of(
        scores: CheckedScores,
        inference: Inference,
        sites: Mapping[str, ScoredSite],
        sources: Sequence[AuxiliarySource],
        settings: Settings,
        search: LearnedRule | None = None,
    ) -> SiteSamples | None:
        """Return None if only one site has the outcome. With a `search`, a rule is learned without each site too."""
        primary = scores.scored[0].dataset
        has_several = primary.source.mixes_sites and len(primary.profile.labels["s"].levels) > 1
        if not (has_several or any(each.has_outcome for each in sources)):
            return None
        bias = bias_to_allow_for(scores.remaining_bias) + scores.inspection.small_level_bias
        ours = ScoredSite(scores.scored[0], scores.scorer, inference, bias, ())
        return SiteSamples(
            {PRIMARY: ours, **sites}, sources, LeftOut.of(search, sources) if search else LeftOut(), settings
        )

    def asked(self, requests: Sequence[Request]) -> list[Request]:
        """Return what the sites that keep their rows are asked: these requests, and the rules learned without them."""
        return [*requests, *self.left_out.requests]

    def summed(self, requests: Sequence[Request]) -> list[Request]:
        """Return the requests with the first, which is for the rule, summed at each site too."""
        ours, *others = requests
        passes = {name: self._pass(name, site, ours) for name, site in self.at_hand.items()}
        return [replace(ours, at_sites=passes), *others]

    def _pass(self, name: str, site: ScoredSite, request: Request) -> SitePass:
        dataset = site.scored.dataset
        return SitePass(
            (len(dataset.encoding.sites) + 1) * dataset.source.mixes_sites,
            request.assignment.arms,
            self.left_out.arms.get(name),
            site.inference.centre,
            self.settings.sign * dataset.encoding.by_arm(self.settings.costs, 0),
            np.where(np.logical_or(name == PRIMARY, dataset.outcome_arms), most_weight(site), 0),
        )

    def samples(
        self, alone: Valuation, sums: Mapping[str, list[list[SiteSums]]], requests: Sequence[Request]
    ) -> dict[str, Sample]:
        """Return each sample's gains, in sample. The primary's own are those of `alone`, as the result has them."""
        found = {name: self._sample(name, site, sums[name], alone) for name, site in self.at_hand.items()}
        wholes = {name: each.whole for name, each in found.items()}
        for source in self.sources:
            if source.name not in found and (gains := source.gains(self.asked(requests), wholes)):
                found[source.name] = Sample.of_one_site(source.name, gains)
        return found

    def _sample(self, name: str, site: ScoredSite, sums: list[list[SiteSums]], alone: Valuation) -> Sample:
        def gains_of(by_rule: Sequence[SiteSums], place: int = 0) -> SiteGains:
            ours, *left_out = (each.gains(place, site.inference, site.model_bias) for each in by_rule)
            return SiteGains(int(by_rule[0].patients[place]), ours, left_out[0] if left_out else ())

        (of_all, *by_site), dataset = zip(*sums, strict=True), site.scored.dataset
        whole = gains_of(of_all)
        if name == PRIMARY:
            whole = replace(whole, gains=_as_quoted(alone, site.inference, of_all[0]))
        if not by_site:
            return Sample.of_one_site(self.settings.primary_site or name if name == PRIMARY else name, whole)

        (by_rule,), labels, fewest = by_site, dataset.encoding.sites, fewest_shown(self.settings.mask_below)
        patients, valued = by_rule[0].patients, by_rule[0].valued
        each = {code: gains_of(by_rule, code) for code in np.flatnonzero(patients[:-1] >= _FEWEST_IN_SCATTER).tolist()}
        informing = by_rule[0].informing.reshape(len(patients), 2, -1)[:, :, -1].min(axis=1)
        large = [code for code in each if informing[code] >= fewest or patients[code] >= _LARGE * fewest]
        named = {labels[code]: each[code] for code in sorted(large, key=lambda code: -patients[code])}
        rest, joined = np.setdiff1d(np.arange(len(patients)), large), None
        most = max(large, key=valued.__getitem__, default=None)
        if most is not None and 0 < patients[rest].sum() < min(_LARGE * fewest, _SLIGHT * valued[most]):
            # Their figures would follow by subtraction, so they join the site that they change least.
            named[joined := labels[most]] = gains_of([sums.of_sites([most, *rest]) for sums in by_rule])
        elif patients[rest].any():
            others = OTHER_SITES + " (small or blank)" * (OTHER_SITES in labels)
            named[others] = gains_of([sums.of_sites(rest) for sums in by_rule])
        return Sample(replace(whole, patients=int(valued.sum())), named, list(each.values()), joined)


def most_weight(site: ScoredSite) -> Floats | float:
    """Return `SitePass.most_weight`. Known propensities have no such limit."""
    is_known = site.scorer.known_propensity or site.scored.dataset.training.chances is not None
    return math.inf if is_known else _NEAR_THE_CLIP / clip_for(site.scorer.nuisances.arm_share)


def _as_quoted(alone: Valuation, inference: Inference, sums: SiteSums) -> list[Gain | None]:
    informing = sums.informing[0].reshape(2, -1).min(axis=0).tolist()
    by_gain = zip(alone.differences, alone.effective_patients[1:].tolist(), informing, strict=True)
    return [
        Gain(inference.sign * fit.estimate + 0.0, inference.guarded_se(fit.se, effective), effective, count, fit.bias)
        if at_stake
        else Gain(0.0, 0.0, math.inf, 0)
        for (fit, effective, count), at_stake in zip(by_gain, sums.at_stake[0], strict=True)
    ]
