"""`RemoteSource`: the auxiliary source that keeps its rows, as the lead knows it from its replies."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.diagnostics.descriptions import describe
from coda_spark.diagnostics.guard.link_check import is_link_refused, with_link_verdict
from coda_spark.diagnostics.guard.verdicts import judge
from coda_spark.diagnostics.inspection import Inspection
from coda_spark.diagnostics.overlap import overlap_warnings
from coda_spark.errors import InputError
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.site_contrasts import Contrasts
from coda_spark.estimation.site_gains import SiteGains
from coda_spark.estimation.value_pass import ControlMoments, Request, SumRows
from coda_spark.federation.contrast_messages import ContrastReply, ContrastRequest
from coda_spark.federation.outcome_sums import OutcomeReply
from coda_spark.federation.second_reply import SecondReply, withheld
from coda_spark.federation.site_outcome import seen_of
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.study import Study
from coda_spark.schemas.estimates import SourceReport
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import AuxiliarySource

_MANY_UNNAMED = 0.25  # of a site's patients, beyond the primary's share
_BY_CHANCE = 2.0  # standard deviations of a count


class Answers(NamedTuple):
    """A second reply. It lacks the controls if no intermediate is lent, and the contrasts if the site is older."""

    controls: SecondReply | None
    asked: ContrastRequest | None
    contrasts: ContrastReply | None


class SilentSource(AuxiliarySource):
    """A site that did not answer the first request, and was not waited for."""

    def description(self, inspection: Inspection, mask_below: int) -> Json:
        return {"rows": 0, "sites": {"min_count": None, "silent": True}}


@dataclass(kw_only=True)
class RemoteSource(AuxiliarySource):
    """Its first reply has its models. Its second has its evidence of likeness, its controls' moments and contrasts."""

    summary: SiteSummary
    ineligible: int  # about so many rows
    outcome: OutcomeReply | None
    study: Study
    primary: Dataset
    settings: Settings
    second_round: Callable[[Sequence[Request]], Mapping[str, Answers]]
    is_asked_again: bool = False  # whether it has anything to lend, and so gets a second request
    _answers: Answers | None = None
    _moments: dict[str, ControlMoments] = field(default_factory=dict)  # by the subject of a request

    sums_any_request = False

    @property
    def rows(self) -> int:
        return self.summary.counts.used

    @property
    def patients(self) -> int:
        return self.summary.counts.patients

    def likeness(self, inspection: Inspection, requests: Sequence[Request]) -> tuple[SourceReport | None, list[str]]:
        if not self.is_asked_again:
            return None, []
        self._answers = self.second_round(requests).get(self.name)
        if self._answers is None:
            return None, [f"{self.name} did not answer the second request, so it lends nothing to the value."]
        if self.control_models is None or (reply := self._answers.controls) is None:
            return None, list(self._about_contrasts())
        asked = [request for request in requests if request.subject]
        (models, basis), (ours, distances) = self.control_models, inspection.unjudged[self.name]
        count, theirs = len(reply.guard.compared), reply.evidence  # without the link's, if the site passed it over
        if count > len(ours.gaps):
            raise InputError(f"{self.name}'s second reply has sums that were not asked for. Have it answer again.")
        ours = reply.released(replace(ours, compared=ours.compared[:count], gaps=ours.gaps[:count]))
        report, warnings = judge([self.primary], models.shared, basis, ours, theirs, self.settings)
        link = models.link if count > len(self.study.intermediates) else None
        report, about_link = with_link_verdict(report, self.name, link, ours, theirs, self.settings)
        warnings += about_link
        refused = estimator_of(self.settings).link_count * is_link_refused(report)
        if report.used and estimator_of(self.settings).quotes_controls:
            warnings += overlap_warnings(self, self._overlap(), int(self.summary.overlap.clipped[-1]), self.settings)
        for request, answer in zip(asked, reply.answers, strict=True) if report.used else ():
            self._moments[request.subject] = answer.summaries(without_last=refused)
            warnings += [
                f"{self.name} withheld {what} for {request.subject}, because {why}. That only widens the interval."
                for what, why in withheld(answer.withheld, self.study, reply.min_count)
            ]
        return replace(report, distances=distances), [*warnings, *self._about_contrasts()]

    def _about_contrasts(self) -> Iterator[str]:
        if self.has_outcome and self._answers and not (self._answers.contrasts and self._answers.contrasts.gains):
            yield f"{self.name} no longer shares its outcome in its second reply, so no interval uses it."
        elif self._is_picked_by_events:
            yield (
                f"{self.name} is too small for so rare an outcome, so no interval uses it. A site sends nothing unless "
                f"{self.summary.min_count} patients of an arm have the event, so such sites are no fair sample."
            )

    @cached_property
    def _is_picked_by_events(self) -> bool:
        """Whether, at the primary's rate in some arm, chance might have left it too few events to send its outcome."""
        if self.outcome is None:
            return False
        rows = self.primary.training
        for arm in np.flatnonzero(self.outcome.enough):
            seen = seen_of(rows)[rows.arm == arm]
            counts = np.unique(seen[~np.isnan(seen)], return_counts=True)[1]
            rate = (counts.sum() - counts.max(initial=0)) / max(len(seen), 1)
            expected = rate * self.summary.counts.arms[arm]
            if expected - _BY_CHANCE * (expected * (1 - rate)) ** 0.5 < self.summary.min_count:
                return True
        return False

    def control_moments(self, requests: Sequence[Request], sum_rows: SumRows) -> list[ControlMoments]:
        return [self._moments[request.subject] if request.borrow else () for request in requests]

    def contrasts(
        self, requests: Sequence[Request], at_hand: Callable[[str], list[list[Contrasts]]]
    ) -> list[list[Contrasts]]:
        if self._answers is None or (reply := self._answers.contrasts) is None or self._answers.asked is None:
            return [[] for _ in requests]
        lends = not self._is_picked_by_events
        places = (self._answers.asked.place_of(each) if each.contrasts and lends else None for each in requests)
        by_place = zip(places, requests, strict=True)
        return [[] if at is None else reply.contrasts(at, gains=each.gains) for at, each in by_place]

    def gains(self, requests: Sequence[Request], at_hand: Mapping[str, SiteGains]) -> SiteGains | None:
        if self._answers is None or (reply := self._answers.contrasts) is None or self._answers.asked is None:
            return None
        asked, sign, fewest = self._answers.asked, self.settings.sign, self.summary.min_count
        by_rule = [reply.own_gains(place, asked, sign, fewest) for place in range(len(reply.gains))]
        return SiteGains(self.patients, *by_rule) if by_rule and not self._is_picked_by_events else None

    def description(self, inspection: Inspection, mask_below: int) -> Json:
        counts, study = self.summary.counts, self.study
        sampled = counts.training_rows < counts.used
        return {
            "rows": counts.used,
            "counts": {
                "read": counts.used + counts.filtered + self.ineligible + counts.missing_treatment,
                "filtered": counts.filtered,
                **({"ineligible": self.ineligible} if study.eligible else {}),
                "missing_treatment": counts.missing_treatment,
                "missing_outcome": 0,
                "used": counts.used,
                "patients": counts.patients,
                "training_rows": counts.training_rows,
                "arms": dict(zip(study.arms, counts.arms.tolist(), strict=True)),
                "missing": dict(zip([*study.names, *study.intermediates], counts.missing.tolist(), strict=True)),
                "clipped_propensities": int(self.summary.overlap.clipped[-1]),
            },
            "overlap": self._overlap(),
            "covariates": describe(self._covariates(), self.primary.encoding, mask_below, sampled=sampled),
            "sites": {"min_count": self.summary.min_count, "silent": self.is_asked_again and not self._answers},
        }

    def _overlap(self) -> Json:
        overlap, arms, table = self.summary.overlap, self.summary.counts.arms, {}
        for place, arm in enumerate(self.study.arms):
            balance = {
                name: dict(zip(("before", "after"), each[place].tolist(), strict=True))
                for name, each in overlap.balance.items()
            }
            table[arm] = {
                "rows": int(arms[place]),
                "effective_rows": float(overlap.effective_rows[place]),
                "clipped_propensities": int(overlap.clipped[place]),
                "balance": balance if balance and 0 < arms[place] < arms.sum() else None,
            }
        return table

    def _covariates(self) -> Floats:
        """Return each cell's value once for each of its patients, with text in the lead's own codes."""
        encoding, columns = self.primary.encoding, []
        for inner, covariate, cells in zip(
            encoding.layout.covariates, self.study.covariates, self.summary.cells, strict=True
        ):
            values = cells.values
            if covariate.kind == "text":
                ours = encoding.levels[inner]
                codes = np.array([*map(ours.index, covariate.levels), len(ours), np.nan])
                values = codes[np.nan_to_num(values, nan=-1).astype(np.int64)]
            columns.append(np.repeat(values, cells.patients))
        return np.array(columns).T


def lacks_of(primary: Dataset, summary: SiteSummary) -> dict[str, list[str]]:
    """Return `Dataset.lacks` for a site, from its counts."""
    layout, counts = primary.encoding.layout, summary.counts
    empty = list(compress([*layout.covariates, *layout.intermediates], counts.missing == counts.used))
    lacks = {
        "covariates": [layout.names[each] for each in empty if each[0] == "x" and not primary.profile.is_empty(each)],
        "intermediates": [layout.names[each] for each in empty if each[0] == "m"],
        "arms": list(compress(primary.encoding.arms, counts.arms == 0)),
    }
    return {kind: names for kind, names in lacks.items() if names}


def summary_warnings(site: RemoteSource) -> Iterator[str]:
    name, study, summary = site.name, site.study, site.summary
    if site.lacks and not site.has_outcome:
        yield f"{name} keeps its rows, so it also lacks whatever it has too few patients to summarise safely."
    if untreated := summary.counts.missing_treatment:
        yield (
            f"{name}: about {untreated:,} rows are left out because {study.treatment!r} is missing. "
            "The intervals that borrow assume that those patients are like others with the same covariates."
        )
    primary = study.coder(site.primary.encoding)(site.primary.training.x)
    for covariate, cells, column in zip(study.names, summary.cells, primary.T, strict=True):
        if cells.other is not None:
            unnamed = cells.patients[cells.values == cells.other].sum() / summary.grid.patients
            if unnamed > np.mean(column == cells.other) + _MANY_UNNAMED:
                yield (
                    f"{name}: {unnamed:.0%} of its patients have a category of {covariate!r} that is rare there, or "
                    "that the primary lacks. Check that both spell their categories alike."
                )
