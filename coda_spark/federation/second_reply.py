"""The second reply: a site's evidence of likeness and its controls' moments, less whatever it withholds.

`SitePass` finds every sum that may be sent, and on whom each rests. `second_reply` then chooses among them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import StrictBool

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.data.eligibility import decoded
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import GROUPS, Rows, block_of
from coda_spark.diagnostics.guard.comparisons import Evidence, GuardBasis
from coda_spark.diagnostics.guard.wald_tests import Gaps, Totals
from coda_spark.estimation.doubly_robust import Scorer, Scores
from coda_spark.estimation.estimators import KINDS, ValueEstimator
from coda_spark.estimation.link_controls import LINK_EVIDENCE
from coda_spark.estimation.moments import Summary
from coda_spark.estimation.valuation import Summarised, Sums
from coda_spark.estimation.value_pass import Request
from coda_spark.federation.disclosure import Contributions
from coda_spark.federation.fields import Count, Part, counts, flags, numbers, require
from coda_spark.federation.grid import Grid
from coda_spark.federation.guard_sums import GuardContributions, InfluenceBounds, Released, whole_gaps
from coda_spark.federation.noise import Noise
from coda_spark.federation.questions import Question
from coda_spark.federation.site_rows import SiteRows
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.study import Study
from coda_spark.federation.suppression import Suppression
from coda_spark.rules.features import Columns
from coda_spark.schemas.json_files import Json
from coda_spark.sources.auxiliary import ControlModels

_ByDirection = Annotated[Floats, numbers("arms", "directions")]
_ByFunction = Annotated[Floats, numbers("functions")]


@dataclass(frozen=True)
class _Gaps(Gaps):
    total: _ByDirection
    squares: Annotated[Floats, numbers("arms", "directions", least=0)]
    products: _ByDirection
    lever: _ByDirection
    lever_squares: _ByDirection
    between_arms: Annotated[Floats, numbers("arms", "arms")]


@dataclass(frozen=True)
class _Totals(Totals):
    patients: Count
    total: _ByFunction
    row_squares: _ByFunction
    squares: _ByFunction
    products: _ByFunction


class _GuardSums(Part):
    compared: Annotated[Ints, counts("evidence")]  # each intermediate, and then any link's
    shown: Annotated[Bools, flags("evidence", "arms", "directions")]
    shows_outcome: StrictBool
    intermediates: list[_Gaps]
    covariates: _Totals


class _Moments(Part):
    sent: Annotated[Bools, flags("controls")]
    mean: Annotated[Floats, numbers("controls")]
    covariance: Annotated[Floats, numbers("controls", "controls")]


class _Answer(Part):
    patients: Count
    withheld: list[Literal["thin", "near_arm", "near_rule", "near_models", None]]  # "near" is from sites without noise
    moments: list[_Moments]  # of the value, and then of its gain over each arm

    def summaries(self, without_last: int = 0) -> list[Summarised]:
        """Return the moments as calibration takes them. The gain over the care given has the value's controls."""
        summaries = []
        for each in self.moments:
            # A site's groups of patients are too small to send one by one, so each gets an equal share.
            shares = dict.fromkeys(range(GROUPS), np.pad(each.covariance, (1, 0)) / GROUPS)
            summary = Summary(max(self.patients, 1), np.append(0, each.mean), shares)
            is_used = each.sent & (np.arange(len(each.sent)) < len(each.sent) - without_last)
            summaries.append(Summarised(summary, is_used * self.patients))
        return summaries + summaries[:1] * (len(summaries) > 1)


class SecondReply(Part):
    min_count: Count
    rows: str  # their digest, as in the first reply
    guard: _GuardSums
    answers: list[_Answer]  # one for each question

    @classmethod
    def from_json(
        cls, stored: Json, study: Study, basis: GuardBasis, estimator: ValueEstimator, requests: Sequence[Request]
    ) -> Self:
        arms, intermediates = len(study.arms), len(study.intermediates)
        has_link = len(stored["guard"]["intermediates"]) == intermediates + LINK_EVIDENCE
        reply = cls.parse(
            stored,
            controls=estimator.control_count(intermediates + has_link),
            evidence=intermediates + LINK_EVIDENCE * has_link,
            directions=3 + len(basis.names) + basis.pairs.shape[1],
            functions=1 + (2 * len(basis.names) + arms + 2) * basis.like_covariates,
            **study.sizes,
        )
        require(len(reply.guard.intermediates) == len(reply.guard.compared), "it has other intermediates")
        for gaps in reply.guard.intermediates:
            require(((gaps.lever[:, 0] > 0) | (gaps.squares[:, 0] == 0)).all(), "a square is wrong")
        for answer, request in zip(reply.answers, requests, strict=True):
            require(len(answer.moments) == 1 + arms * request.gains, "it has other moments than were asked for")
            require(all((each.covariance.diagonal() >= 0).all() for each in answer.moments), "a variance is negative")
        return reply

    @property
    def released(self) -> Released:
        return Released(self.guard.shown, self.guard.shows_outcome)

    @property
    def evidence(self) -> Evidence:
        return self.released(Evidence(self.guard.compared, self.guard.covariates, [*self.guard.intermediates]))


@dataclass(frozen=True)
class ControlSums(Additive):
    """The sums of the controls for a rule's value, or for one of its gains."""

    sums: Sums
    contributions: Contributions  # of each control


@dataclass(frozen=True)
class SiteSums(Additive):
    evidence: Evidence  # within the bounds
    guard: list[list[GuardContributions]]  # intermediates x arms
    questions: list[list[ControlSums]]  # for each: of the value, and of its gain over each arm if that is asked


class SitePass:
    """Sums a batch. The guard, each value and each gain has its own draw, as each is a sum or difference of others."""

    def __init__(
        self,
        site: SiteRows,
        suppression: Suppression,
        summary: SiteSummary,
        method: str,
        models: ControlModels,
        questions: Sequence[Question],
        noise: Noise,
    ) -> None:
        self.encoding, self.clustered, self.repeats = site.encoding, site.dataset.clustered, site.repeats
        self.suppression, self.grid, self.noise = suppression, summary.grid, noise
        self.method, self.models, self.questions = method, models, questions
        training = suppression(site.training)
        # From today's rows to the number in the first reply, which the lead's r(X) assumes.
        self.scale = summary.counts.used / (training.mass.sum() * site.to_all or 1)
        scores = self._scores(training)
        rows, arms = scores.predictions[0].rows, len(self.encoding.arms)
        self.bounds = InfluenceBounds.of(self.grid, rows, scores.evidence[0], arms, noise.min_count, site.to_all)

    def _scores(self, rows: Rows) -> Scores:
        """Return the rows' controls and evidence, under the weights of the guard's draw."""
        mass, models = self.scale * rows.mass * self.noise.about("guard").weights(rows.unit), self.models.nuisances
        assert models.stand_in is not None
        nuisances = replace(models.stand_in.nuisances, sources=(models,))
        return Scorer(nuisances, KINDS[self.method], False)(replace(rows, weight=mass), models)

    def __call__(self, batch: pd.DataFrame) -> SiteSums:
        rows = self.suppression(self.repeats(self.encoding.rows(batch)))
        units = rows.unit if self.clustered else None
        scores, basis = self._scores(rows), self.models.guard_basis
        ours, z = scores.predictions[0], scores.controls[0]
        evidence = scores.evidence[0] * (ours.rows.mass > 0)[:, None, None]
        capped = self.bounds.capped(ours.rows, evidence, units)

        blurred = self.bounds.blurred(ours.rows, capped, self.noise.about("lever"))
        covariates, block = Columns(decoded(rows.x, self.encoding)), block_of(rows.lot)
        arms, intermediates = range(z.shape[1]), range(evidence.shape[2])
        return SiteSums(
            basis(ours.rows, ours.trained_outcome, blurred, units),
            [
                [
                    GuardContributions.of(self.grid, basis, ours, evidence[:, :, at], capped[:, 1, at], arm, units)
                    for arm in arms
                ]
                for at in intermediates
            ],
            [self._sums(each, each.arms(covariates, block, self.encoding.arms), rows, z) for each in self.questions],
        )

    def _sums(self, question: Question, arm: Ints, rows: Rows, z: Floats) -> list[ControlSums]:
        """Return the sums of a value and then of each gain. `z` is rows x arms x controls."""
        found, included = [], np.flatnonzero(arm >= 0)
        for rival in [None, *range(z.shape[1] * question.gains)]:
            weight = rows.mass[included] * self.noise.about(question.digest, rival).weights(rows.unit[included])
            at, weight = included[weight > 0], weight[weight > 0]
            controls = z[at, arm[at]] - (0 if rival is None else z[at, rival])
            units = rows.unit[at] if self.clustered else None
            sums = Sums.of(np.vstack([np.zeros(len(at)), controls.T]).T, units, np.zeros(len(at), np.int64), weight)
            found.append(ControlSums(sums, Contributions.of(controls * weight[:, None], units)))
        return found


def second_reply(
    sums: SiteSums, grid: Grid, basis: GuardBasis, noise: Noise, rows: str, *, shows_outcome: bool, has_link: bool
) -> SecondReply:
    """Return what may be sent of the sums. `shows_outcome` is false if the lead's outcome model sets a few apart."""
    min_count = noise.min_count
    directions = np.array(
        [
            [each.shown(grid, basis, squares, min_count) for each, squares in zip(by_arm, gaps.squares, strict=True)]
            for by_arm, gaps in zip(sums.guard, sums.evidence.gaps, strict=True)
        ]
    )
    directions[:, :, -2] &= shows_outcome

    # An arm of many patients that the guard cannot see must not be lent.
    many = np.array([[each.whole.patients[0] >= min_count for each in by_arm] for by_arm in sums.guard])
    unchecked = (many & ~directions[:, :, 0]).any(axis=1)
    held = many.sum(axis=1) > 0
    count, twice = len(held) - LINK_EVIDENCE * has_link, basis.like_covariates

    def by_control(flags: Bools, of_outcome: bool) -> Bools:
        plain = [*flags[:count], *flags[:count], of_outcome] if twice else flags[:count]
        return np.array([*plain, *[flags[count:].any()] * has_link * (1 + twice)])

    barred, lent = by_control(unchecked, not shows_outcome), by_control(held, bool(held.any()))

    whole = [whole_gaps(gaps, by_arm, min_count) for gaps, by_arm in zip(sums.evidence.gaps, sums.guard, strict=True)]
    evidence = Released(directions, shows_outcome)(replace(sums.evidence, gaps=whole))
    totals = replace(evidence.covariates, patients=noise.about("all").rounded(evidence.covariates.patients))
    guard = _GuardSums(
        compared=np.array([noise.about("compared").rounded(each) for each in evidence.compared.tolist()]),
        shown=directions,
        shows_outcome=shows_outcome,
        intermediates=[_Gaps(**vars(gaps)) for gaps in evidence.gaps],
        covariates=_Totals(**vars(totals)),
    )
    answers = [_answer(each, barred, lent, noise.about("answers")) for each in sums.questions]
    return SecondReply(min_count=min_count, rows=rows, guard=guard, answers=answers)


def _answer(targets: Sequence[ControlSums], barred: Bools, lent: Bools, noise: Noise) -> _Answer:
    """Return the moments of a value and its gains. A control to which nobody adds is withheld, as if a few did."""
    min_count, patients = noise.min_count, noise.rounded(targets[0].sums.summary.count)
    unsafe = [
        barred | each.contributions.is_disclosive(min_count) | (each.contributions.patients == 0) for each in targets
    ]
    moments = []
    for each, is_unsafe in zip(targets, unsafe, strict=True):
        summary, sent = each.sums.summary, ~is_unsafe & (each.sums.support >= max(min_count, MIN_PATIENTS))
        # The lead divides by the rounded count, and must get the true variance of the mean.
        covariance = np.where(np.outer(sent, sent), summary.covariance[1:, 1:] * patients / max(summary.count, 1), 0)
        moments.append(_Moments(sent=sent, mean=np.where(sent, summary.mean[1:], 0), covariance=covariance))
    return _Answer(patients=patients, withheld=["thin" if each else None for each in unsafe[0] & lent], moments=moments)


def withheld(reasons: Sequence[str | None], study: Study, min_count: int) -> Iterator[tuple[str, str]]:
    """Yield, in words, what an answer withholds and why. `reasons` has an entry for each control."""
    names = list(map(repr, study.intermediates))
    names = [*names, *names, "the modelled outcome"] if len(reasons) > len(names) + 1 else names
    names += ["the outcome that the intermediates predict"] * 2
    for reason in dict.fromkeys(filter(None, reasons)):
        its_names = dict.fromkeys(name for name, given in zip(names, reasons, strict=False) if given == reason)
        subject = "they" if reason == "thin" else "their difference from other sums"
        why = f"{subject} would rest on fewer than {min_count} patients, or mostly on one"
        yield f"its sums of {', '.join(its_names)}", why
