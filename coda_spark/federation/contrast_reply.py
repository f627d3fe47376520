"""A site's contrasts: of its outcome if it shares that, and otherwise of its intermediates, by its own models.

Each contrast has its own draw of patients, since one is a sum or a difference of others. Those of rules that give all
patients one arm are over the same patients, and share a draw, so that they agree.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coda_spark.arrays import Additive, Bools, Floats, Ints, add_each
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility, decoded
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows, block_of
from coda_spark.data.site_arms import Ungiven
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.group_sums import gain_terms
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.moments import patients_with
from coda_spark.estimation.own_models import OwnModels
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.site_contrasts import ContrastSums, contrast_sums
from coda_spark.estimation.site_sums import SitePass, SiteSums
from coda_spark.federation.contrast_messages import (
    ContrastQuestions,
    ContrastReply,
    SentContrasts,
    SentGain,
    SentStratum,
)
from coda_spark.federation.disclosure import Contributions, usual_value
from coda_spark.federation.noise import Noise
from coda_spark.federation.questions import Question
from coda_spark.federation.repeats import Repeats
from coda_spark.federation.site_outcome import SiteOutcome, seen_of
from coda_spark.federation.site_rows import SiteRows
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.study import LevelCoder
from coda_spark.federation.suppression import Suppression
from coda_spark.nuisance.predictions import TINY, clip_for
from coda_spark.rules.features import Columns
from coda_spark.sources.site_samples import most_weight


class _Batch(NamedTuple):
    """Scored rows. Once a rule is applied, they are those that it and any rival can be valued on."""

    rows: Rows
    scored: ScoredRows
    seen: Floats  # rows x responses, which are the outcome and then any intermediates: as observed, and else NaN
    arms: tuple[Ints, ...] = ()  # under the rule, and under any rival

    def only(self, kept: Bools) -> _Batch:
        return _Batch(self.rows[kept], self.scored[kept], self.seen[kept], tuple(arm[kept] for arm in self.arms))

    def drawn(self, noise: Noise) -> _Batch:
        weight = self.rows.mass * noise.weights(self.rows.unit)
        return self._replace(scored=replace(self.scored, weight=weight)).only(weight > 0)


def _of_outcome(rows: Rows, scorer: Scorer, ungiven: Ungiven | None) -> _Batch:
    scores = scorer(rows, None)
    residual = rows.y - scorer.nuisances.outcome_centre - scores.fitted[np.arange(len(rows)), rows.arm]
    scored = replace(_scored(rows, scores.outcome, scores.weights), outcome=rows.y, seen=rows.seen, residual=residual)
    return _Batch(rows, replace(scored, ungiven=ungiven(rows) if ungiven else None), seen_of(rows)[:, None])


def _of_intermediates(rows: Rows, summary: SiteSummary, suppression: Suppression, coder: LevelCoder) -> _Batch:
    """The models are those of the first reply."""
    rows, coverage = suppression(rows), summary.coverage
    cells = summary.grid.cells(coder(rows.x))
    weights = 1 / np.maximum(summary.propensity.at(cells), clip_for(coverage.arm_share).clip(TINY))
    models = {place: each.model for place, each in enumerate(summary.intermediates)}
    own = OwnModels(models, dict(enumerate(summary.centres.tolist())), coverage.enough, coverage.observed)  # type: ignore[arg-type]
    scored = replace(_scored(rows, 0 * weights, weights), early=own.scores(replace(rows, x=cells), weights))  # type: ignore[arg-type]
    return _Batch(rows, scored, np.column_stack([np.full(len(rows), np.nan), rows.m]))


def _scored(rows: Rows, scores: Floats, weights: Floats) -> ScoredRows:
    """Return the rows with their scores and weights, and with nothing that only a search would read."""
    unused = dict.fromkeys(
        ("units", "leaf", "weight", "routes", "permitted", "stranded", "outcome", "seen", "residual")
    )
    blank = np.zeros(len(rows), np.int64)
    return ScoredRows(rows.x[:, :0], scores[:, :, None], blank, blank, given=rows.arm, weights=weights, **unused)


@dataclass(frozen=True)
class _Support(Additive):
    """On whom a contrast of each response rests."""

    # (Who got the rule's arm, who got another that it is compared with) x (all, unusual, usual) x responses.
    patients: Ints
    contributions: Contributions

    def is_safe(self, has_usual: Bools, min_count: int) -> Bools:
        is_many = (self.patients[:, 0] >= max(min_count, MIN_PATIENTS)).all(axis=0)
        is_mixed = (self.patients[:, 1:] >= min_count).all(axis=(0, 1)) | ~has_usual
        is_spread = (self.contributions.patients > 0) & ~self.contributions.is_disclosive(min_count)
        return is_many & is_mixed & is_spread


class _ByStratum(dict[int, _Support]):
    def __add__(self, other: _ByStratum) -> _ByStratum:
        return _ByStratum(self | other | {key: self[key] + other[key] for key in self.keys() & other.keys()})


@dataclass(frozen=True)
class _Contrast(Additive):
    sums: ContrastSums
    support: _ByStratum


@dataclass(frozen=True)
class _Gain(Additive):
    sums: SiteSums
    support: _ByStratum  # with one stratum, unless nobody's arm is at stake


@dataclass(frozen=True)
class _Pass:
    """Sums a batch: for each comparison its contrasts, and with `for_gains`, for each of the site's rules its gains."""

    respond: Callable[[Rows], _Batch]
    eligibility: Eligibility
    repeats: Repeats
    clustered: bool
    usual: Floats  # each response's, or NaN
    asked: ContrastQuestions
    noise: Noise
    for_gains: SitePass | None

    def __call__(self, encoded: pd.DataFrame) -> list[list[list[Additive]]]:
        encoding, exceptions = self.eligibility.encoding, self.eligibility.exceptions
        rows, scored, seen, _ = self.respond(self.repeats(encoding.rows(encoded)))
        scored = replace(
            scored, units=rows.unit if self.clustered else None, permitted=self.eligibility.permitted(rows.x)
        )
        is_open = ~exceptions.stranded(self.eligibility.members(rows.x)) if exceptions else np.ones(len(rows), bool)
        covariates, block, arms = Columns(decoded(rows.x, encoding)), block_of(rows.lot), len(encoding.arms)

        def valued(*rules: Question) -> _Batch:
            """As in the primary, a patient whom a rule gives a barred arm is left out."""
            under = tuple(each.arms(covariates, block, encoding.arms) for each in rules)
            is_valued = np.all([is_open, *(scored.permit(arm) == arm for arm in under)], axis=0)
            return _Batch(rows, scored, seen, under).only(is_valued)

        def draw(target: object, *rules: Question, is_net: bool = False) -> Noise:
            is_plain = not (is_net or exceptions or any(each.splits for each in rules))
            return self.noise if is_plain else self.noise.about([each.digest for each in rules], target)

        comparisons: list[list[Additive]] = []
        for rules in ([*filter(None, each)] for each in self.asked.comparisons):
            batch, targets = valued(*rules), range(1 if rules[1:] else 1 + arms)
            comparisons.append([self._contrast(batch.drawn(draw(at, *rules)), at) for at in targets])
        gains: list[list[Additive]] = []
        for rule, costs in self.asked.gains if self.for_gains else ():
            batch, draws = valued(rule), (draw([at, *costs], rule, is_net=bool(costs.any())) for at in range(arms + 1))
            gains.append([self._gain(batch.drawn(noise), over, costs) for over, noise in enumerate(draws)])
        return [comparisons, gains]

    def _contrast(self, batch: _Batch, target: int) -> _Contrast:
        """Return the sums against the rival or the lot if `target` is 0, and else against the arm before it."""
        scored, (arm, *rivals), lot = batch.scored, batch.arms, self.asked.lot
        others = [(1.0, rivals[0] if rivals else scored.permit(target - 1))]
        if not (rivals or target):
            others = [(share, scored.permit(one)) for one, share in enumerate(lot.tolist())]
        each, compared = np.arange(len(arm)), np.zeros((len(arm), len(lot)), bool)
        for _, other in others:
            compared[each, other] |= other != arm
        scores = scored.scores if scored.early is None else np.concatenate([scored.scores, scored.early], axis=2)
        contrast = scores[each, arm] - sum(share * scores[each, other] for share, other in others)
        support = self._support(batch, compared, contrast, arm * len(lot) + rivals[0] if rivals else arm)
        sums = contrast_sums(scored, arm, rivals[0] if rivals else None, lot, gains=target > 0)
        return _Contrast(sums[target], support)

    def _gain(self, batch: _Batch, over: int, costs: Floats) -> _Gain:
        """Return the sums of the gain over that arm for all, or past the last arm over the care given."""
        assert self.for_gains is not None
        scored, (arm,), arms = batch.scored, batch.arms, np.arange(len(costs))
        compared = (arms != arm[:, None]) & (over == len(arms) or arms == scored.permit(over)[:, None])
        net = replace(scored.less(costs), outcome=batch.rows.y - costs[batch.rows.arm])
        gain = gain_terms(net, arm, self.for_gains.centre)[0][over]
        _, (sums,) = replace(self.for_gains, without=lambda _: arm, costs=costs)(scored, arm)
        return _Gain(sums, self._support(batch, compared, gain[:, None], 0 * arm))

    def _support(self, batch: _Batch, compared: Bools, contrast: Floats, stratum: Ints) -> _ByStratum:
        """`compared` is rows x arms: those that the rule's arm is set against."""
        given, seen, at_stake = batch.rows.arm, batch.seen, compared.any(axis=1)
        sides = np.column_stack([given == batch.arms[0], compared[np.arange(len(given)), given]])
        kinds = np.stack([~np.isnan(seen), ~np.isnan(seen) & (seen != self.usual), seen == self.usual], axis=1)
        flags, parts = sides[:, :, None, None] & kinds[:, None], contrast * batch.scored.mass[:, None]
        support = _ByStratum()
        for key in np.unique(stratum[at_stake]).tolist():
            at = np.flatnonzero((stratum == key) & at_stake)
            units = batch.rows.unit[at] if self.clustered else None
            patients = patients_with(flags[at].reshape(len(at), -1), units).reshape(flags.shape[1:])
            support[key] = _Support(patients, Contributions.of(parts[at], units))
        return support


def of_outcome(outcome: SiteOutcome, enough: Bools, asked: ContrastQuestions, noise: Noise) -> ContrastReply:
    """Return the contrasts of the outcome in the arms that have `enough` of it, and the site's own gains."""
    site, arms = outcome.scored(asked.exceptions), len(enough)
    dataset, release = (
        site.scored.dataset,
        _Release(enough[:, None], np.array([usual_value(seen_of(outcome.training))]), noise),
    )
    respond = partial(
        _of_outcome, scorer=site.scorer, ungiven=Ungiven.of(dataset.training, dataset.encoding, dataset.clustered)
    )
    for_gains = SitePass(
        0, range(arms), None, site.inference.centre, np.zeros(arms), np.where(enough, most_weight(site), 0)
    )
    comparisons, gains = _summed(outcome.site, dataset, respond, asked, release, for_gains)
    return ContrastReply(
        comparisons=[list(map(release.contrasts, each)) for each in comparisons],
        gains=[[release.gain(sums, over, site.inference) for over, sums in enumerate(each)] for each in gains],
        model_bias=float(f"{site.model_bias:.1g}"),
    )


def of_intermediates(
    site: SiteRows, summary: SiteSummary, suppression: Suppression, asked: ContrastQuestions, noise: Noise
) -> ContrastReply:
    """Return the contrasts of the intermediates that the first reply modelled."""
    usual = np.array([np.nan, *map(usual_value, suppression(site.training).m.T)])
    release = _Release(np.pad(summary.coverage.enough, ((0, 0), (1, 0))), usual, noise)
    respond = partial(
        _of_intermediates, summary=summary, suppression=suppression, coder=site.study.coder(site.encoding)
    )
    comparisons = [
        list(map(release.contrasts, each)) for each in _summed(site, site.dataset, respond, asked, release)[0]
    ]
    return ContrastReply(comparisons=comparisons, gains=[], model_bias=0)


def _summed(
    site: SiteRows,
    dataset: Dataset,
    respond: Callable[[Rows], _Batch],
    asked: ContrastQuestions,
    release: _Release,
    for_gains: SitePass | None = None,
) -> list[Any]:
    eligibility, noise = Eligibility(site.encoding, asked.exceptions), release.noise.about("contrasts", asked.terms)
    summing = _Pass(respond, eligibility, site.repeats, dataset.clustered, release.usual, asked, noise, for_gains)
    return dataset.table.reduce(summing, add_each)


class _Release(NamedTuple):
    """Chooses what may be sent of the sums."""

    enough: Bools  # arms x responses
    usual: Floats
    noise: Noise

    def contrasts(self, of: _Contrast) -> SentContrasts:
        """Return the strata in which some response may be sent, with the responses that may be in all of those."""
        whole = of.sums.contrasts(self.enough)
        has_arms, safe = np.isin(np.arange(len(self.usual)), whole.responses), {}
        for key, support in of.support.items():
            varies = whole.strata[key].covariance.diagonal()[1 : 1 + len(self.usual)] > 0
            if (its := has_arms & varies & self._is_safe(support)).any():
                safe[key] = its
        if not safe or not len(responses := np.flatnonzero(np.all([*safe.values()], axis=0))):
            return SentContrasts(np.zeros(0, np.int64), 0, [])
        at = 1 + responses
        strata = [
            SentStratum(key, self._rounded(each.patients), each.mean[at], each.covariance[np.ix_(at, at)])
            for key, each in sorted(whole.strata.items())
            if key in safe
        ]
        return SentContrasts(responses, self._rounded(whole.effective_patients), strata)

    def gain(self, of: _Gain, over: int, inference: Inference) -> SentGain | None:
        gain = of.sums.gains(0, inference, 0)[over] if of.support and self._is_safe(of.support[0]).all() else None
        return SentGain(gain.estimate, gain.se, self._rounded(gain.effective_patients)) if gain and gain.se else None

    def _is_safe(self, support: _Support) -> Bools:
        return support.is_safe(~np.isnan(self.usual), self.noise.min_count)

    def _rounded(self, count: float) -> int:
        return self.noise.about("counts").rounded(count)
