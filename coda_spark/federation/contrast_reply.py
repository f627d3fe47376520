"""A site's contrasts: of its outcome if it shares that, and otherwise of its intermediates, by its own models.

Each contrast has its own draw of patients, since one is a sum or a difference of others. Those of rules that give all
patients one arm are over the same patients, and share a draw, so that they agree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from coda_spark.arrays import Additive, Bools, Floats, Ints, add_each
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility, decoded
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows, block_of
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.moments import GroupedMoments, patients_with
from coda_spark.estimation.own_models import OwnModels
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.site_contrasts import ContrastSums, contrast_sums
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
from coda_spark.nuisance.predictions import clip_for
from coda_spark.rules.features import Columns


class _Responses(NamedTuple):
    """Rows with the outcome, and then any intermediates."""

    rows: Rows
    scores: Floats  # rows x arms x responses
    weights: Floats  # rows x arms: one over the propensity
    seen: Floats  # rows x responses: as observed, and else NaN
    outcome: Floats  # completed, and centred as its scores are

    def only(self, kept: Bools) -> _Responses:
        return _Responses(self.rows[kept], self.scores[kept], self.weights[kept], self.seen[kept], self.outcome[kept])


def _of_outcome(rows: Rows, scorer: Scorer) -> _Responses:
    scores, centred = scorer(rows, None), rows.y - scorer.nuisances.outcome_centre
    return _Responses(rows, scores.outcome[:, :, None], scores.weights, seen_of(rows)[:, None], centred)


def _of_intermediates(rows: Rows, summary: SiteSummary, suppression: Suppression, coder: LevelCoder) -> _Responses:
    """The models are those of the first reply."""
    rows, coverage = suppression(rows), summary.coverage
    cells, none = summary.grid.cells(coder(rows.x)), np.zeros(len(rows))
    weights = 1 / np.maximum(summary.propensity.at(cells), clip_for(coverage.arm_share).clip(1e-9))
    models = {place: each.model for place, each in enumerate(summary.intermediates)}
    own = OwnModels(models, dict(enumerate(summary.centres.tolist())), coverage.enough, coverage.observed)  # type: ignore[arg-type]
    scores = np.pad(own.scores(replace(rows, x=cells), weights), ((0, 0), (0, 0), (1, 0)))  # type: ignore[arg-type]
    return _Responses(rows, scores, weights, np.column_stack([none * np.nan, rows.m]), none)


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
class _Sums(Additive):
    """Of one contrast, or one gain."""

    sums: ContrastSums
    support: _ByStratum


class _Batch(NamedTuple):
    """The rows that a rule and any rival can be valued on."""

    of: _Responses
    scored: ScoredRows
    arm: Ints
    rival: Ints | None = None

    def only(self, kept: Bools) -> _Batch:
        rival = None if self.rival is None else self.rival[kept]
        return _Batch(self.of.only(kept), self.scored[kept], self.arm[kept], rival)

    def drawn(self, noise: Noise) -> _Batch:
        weight = self.scored.mass * noise.weights(self.of.rows.unit)
        return self._replace(scored=replace(self.scored, weight=weight)).only(weight > 0)


@dataclass(frozen=True)
class _Pass:
    respond: Callable[[Rows], _Responses]
    eligibility: Eligibility
    repeats: Repeats
    clustered: bool
    usual: Floats  # each response's, or NaN
    asked: ContrastQuestions
    noise: Noise

    def __call__(self, batch: pd.DataFrame) -> list[list[list[_Sums]]]:
        encoding, exceptions = self.eligibility.encoding, self.eligibility.exceptions
        responses = self.respond(self.repeats(encoding.rows(batch)))
        rows, arms = responses.rows, len(encoding.arms)
        covariates, block = Columns(decoded(rows.x, encoding)), block_of(rows.lot)
        permitted = self.eligibility.permitted(rows.x)
        is_open = ~exceptions.stranded(self.eligibility.members(rows.x)) if exceptions else np.ones(len(rows), bool)
        scored = _scored(responses, permitted, self.clustered)

        def valued(rule: Question, rival: Question | None = None) -> _Batch:
            """As in the primary, a patient whom a rule gives a barred arm is left out."""
            under = [each.arms(covariates, block, encoding.arms) for each in (rule, rival) if each]
            kept = np.all([is_open, *(scored.permit(arm) == arm for arm in under)], axis=0)
            return _Batch(responses, scored, *under).only(kept)

        def draw(target: object, *questions: Question | None, is_net: bool = False) -> Noise:
            if not (is_net or exceptions or any(each and each.splits for each in questions)):
                return self.noise
            return self.noise.about([each and each.digest for each in questions], target)

        comparisons, gains = [], []
        for rule, rival in self.asked.comparisons:
            its, targets = valued(rule, rival), range(1 if rival else 1 + arms)
            comparisons.append([self._contrast(its, target, draw(target, rule, rival)) for target in targets])
        for rule, costs in self.asked.gains:
            its, draws = valued(rule), (draw([at, *costs], rule, is_net=bool(costs.any())) for at in range(arms + 1))
            gains.append([self._gain(its, over, costs, noise) for over, noise in enumerate(draws)])
        return [comparisons, gains]

    def _contrast(self, batch: _Batch, target: int, noise: Noise) -> _Sums:
        """Return the sums against the rival or the lot if `target` is 0, and else against the arm before it."""
        of, scored, arm, rival = batch.drawn(noise)
        arms, each = len(self.asked.lot), np.arange(len(arm))
        others = [(1.0, scored.permit(target - 1) if rival is None else rival)]
        if rival is None and not target:
            others = [(share, scored.permit(one)) for one, share in enumerate(self.asked.lot.tolist())]
        contrast = of.scores[each, arm] - sum(share * of.scores[each, other] for share, other in others)
        compared = np.zeros((len(arm), arms), bool)
        for _, other in others:
            compared[each, other] |= other != arm
        stratum = arm if rival is None else arm * arms + rival
        support = self._support(of, scored, arm, compared, contrast, stratum)
        return _Sums(contrast_sums(scored, arm, rival, self.asked.lot, gains=target > 0)[target], support)

    def _gain(self, batch: _Batch, over: int, costs: Floats, noise: Noise) -> _Sums:
        """Return the sums of the gain over that arm for all, or past the last arm over the care given."""
        of, scored, arm, _ = batch.drawn(noise)
        arms, each, net, given = len(costs), np.arange(len(arm)), of.scores[:, :, 0] - costs, of.rows.arm
        compared = np.arange(arms) != arm[:, None]
        if over < arms:
            other = scored.permit(over)
            gain, compared = net[each, arm] - net[each, other], compared & (np.arange(arms) == other[:, None])
            squares = sum(
                np.bincount(one, of.weights[each, one] * (arm != other) * scored.mass**2, arms) for one in (arm, other)
            )
        else:
            gain = net[each, arm] - (of.outcome - costs[given])
            squares = np.bincount(arm, (of.weights[each, arm] - 1) * scored.mass**2, arms)
        whole = np.zeros(len(arm), np.int64)
        moments = GroupedMoments.of(np.column_stack([gain, gain]), scored.units, whole, scored.weight)
        support = self._support(of, scored, arm, compared, gain[:, None], whole)
        return _Sums(ContrastSums(moments, np.asarray(squares, float)), support)

    def _support(
        self, of: _Responses, scored: ScoredRows, arm: Ints, compared: Bools, contrast: Floats, stratum: Ints
    ) -> _ByStratum:
        """`compared` is rows x arms: those that the row's `arm` is set against."""
        given, at_stake, is_seen = of.rows.arm, compared.any(axis=1), ~np.isnan(of.seen)
        sides = np.column_stack([at_stake & (given == arm), compared[np.arange(len(arm)), given]])
        kinds = np.stack([is_seen, is_seen & (of.seen != self.usual), of.seen == self.usual], axis=1)
        flags, parts = sides[:, :, None, None] & kinds[:, None], contrast * scored.mass[:, None]
        support = _ByStratum()
        for key in np.unique(stratum[at_stake]).tolist():
            at = np.flatnonzero((stratum == key) & at_stake)
            units = None if scored.units is None else scored.units[at]
            patients = patients_with(flags[at].reshape(len(at), -1), units).reshape(flags.shape[1:])
            support[key] = _Support(patients, Contributions.of(parts[at], units))
        return support


def _scored(of: _Responses, permitted: Ints | None, clustered: bool) -> ScoredRows:
    """Return the rows as `contrast_sums` reads them."""
    rows, unused = of.rows, dict.fromkeys(("leaf", "routes", "stranded", "given", "outcome", "seen", "residual"))
    return ScoredRows(
        features=rows.x[:, :0],
        scores=of.scores[:, :, :1],
        early=of.scores[:, :, 1:],
        block=rows.arm,
        group=rows.arm,
        units=rows.unit if clustered else None,
        weight=rows.mass,
        permitted=permitted,
        weights=of.weights,
        **unused,
    )


def of_outcome(outcome: SiteOutcome, enough: Bools, asked: ContrastQuestions, noise: Noise) -> ContrastReply:
    """Return the contrasts of the outcome in the arms that have `enough` of it, and the site's own gains."""
    scored, usual = outcome.scored(asked.exceptions), np.array([usual_value(seen_of(outcome.training))])
    respond, release = partial(_of_outcome, scorer=scored.scorer), _Release(enough[:, None], usual, noise)
    comparisons, gains = _summed(outcome.site, scored.scored.dataset, respond, usual, asked, noise)
    return ContrastReply(
        comparisons=[list(map(release.contrasts, each)) for each in comparisons],
        gains=[[release.gain(sums, scored.inference) for sums in each] for each in gains],
        model_bias=float(f"{scored.model_bias:.1g}"),
    )


def of_intermediates(
    site: SiteRows, summary: SiteSummary, suppression: Suppression, asked: ContrastQuestions, noise: Noise
) -> ContrastReply:
    """Return the contrasts of the intermediates that the first reply modelled."""
    usual = np.array([np.nan, *map(usual_value, suppression(site.training).m.T)])
    coder, release = (
        site.study.coder(site.encoding),
        _Release(np.pad(summary.coverage.enough, ((0, 0), (1, 0))), usual, noise),
    )
    respond = partial(_of_intermediates, summary=summary, suppression=suppression, coder=coder)
    comparisons, _ = _summed(site, site.dataset, respond, usual, asked._replace(gains=[]), noise)
    return ContrastReply(
        comparisons=[list(map(release.contrasts, each)) for each in comparisons], gains=[], model_bias=0
    )


def _summed(
    site: SiteRows,
    dataset: Dataset,
    respond: Callable[[Rows], _Responses],
    usual: Floats,
    asked: ContrastQuestions,
    noise: Noise,
) -> Sequence[Sequence[Sequence[_Sums]]]:
    eligibility, noise = Eligibility(site.encoding, asked.exceptions), noise.about("contrasts", asked.terms)
    summing = _Pass(respond, eligibility, site.repeats, dataset.clustered, usual, asked, noise)
    return dataset.table.reduce(summing, add_each)


class _Release(NamedTuple):
    """Chooses what may be sent of the sums."""

    enough: Bools  # arms x responses
    usual: Floats
    noise: Noise

    def contrasts(self, of: _Sums) -> SentContrasts:
        """Return the strata in which some response may be sent, with the responses that may be in all of those."""
        whole, safe = of.sums.contrasts(self.enough), dict(self._safe(of))
        if not safe or not len(responses := np.flatnonzero(np.all([*safe.values()], axis=0))):
            return SentContrasts(np.zeros(0, np.int64), 0, [])
        at, rounded = 1 + responses, self.noise.about("counts").rounded
        strata = [
            SentStratum(key, rounded(each.patients), each.mean[at], each.covariance[np.ix_(at, at)])
            for key, each in sorted(whole.strata.items())
            if key in safe
        ]
        return SentContrasts(responses, rounded(whole.effective_patients), strata)

    def gain(self, of: _Sums, inference: Inference) -> SentGain | None:
        if not dict(self._safe(of)):
            return None
        whole = of.sums.contrasts(self.enough)
        (only,) = whole.strata.values()
        se = inference.guarded_se(float(only.covariance[1, 1]) ** 0.5, whole.effective_patients)
        return SentGain(float(only.mean[1]), se, self.noise.about("counts").rounded(whole.effective_patients))

    def _safe(self, of: _Sums) -> Iterator[tuple[int, Bools]]:
        """Yield each stratum that may send anything, with the responses that it may."""
        whole = of.sums.contrasts(self.enough)
        has_arms = np.isin(np.arange(len(self.usual)), whole.responses)
        for key, support in of.support.items():
            varies = whole.strata[key].covariance.diagonal()[1:] > 0
            if (safe := has_arms & varies & support.is_safe(~np.isnan(self.usual), self.noise.min_count)).any():
                yield key, safe
