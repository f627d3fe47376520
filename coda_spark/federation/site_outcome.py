"""A site's outcome, if it shares that: read apart from its other columns, and modelled as a primary's is.

So no other part of a reply depends on the outcome, or on whether it is shared.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Bools, Floats
from coda_spark.cells import read_responses
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.outcome_comparison import Coding
from coda_spark.data.profile import Profile
from coda_spark.data.rows import Rows
from coda_spark.data.source_outcomes import offering_to_withhold, why_unused
from coda_spark.estimation.scored_site import ScoredSite, TrainedSite
from coda_spark.federation.disclosure import has_enough
from coda_spark.federation.noise import Noise
from coda_spark.federation.outcome_request import OutcomeRequest
from coda_spark.federation.site_rows import SiteRows
from coda_spark.federation.suppression import fences
from coda_spark.rules.exceptions import NO_EXCEPTIONS, Exceptions
from coda_spark.sources.with_outcome import lacks_overlap, score_sites, train_sites


@dataclass(frozen=True)
class SiteOutcome:
    asked: OutcomeRequest
    site: SiteRows  # with the outcome's columns, if they hold one
    coding: Coding
    extremes: int  # rows in which it counts as missing, since no reply could hide it
    _trained: dict[Exceptions, TrainedSite] = field(default_factory=dict)

    @staticmethod
    def of(asked: OutcomeRequest, site: SiteRows, coding: Coding, min_count: int) -> SiteOutcome:
        """Return the outcome of rows that were read with it. A time to an event is bounded by its horizon."""
        layout, (source, _, profile, raw) = site.encoding.layout, site.profiled
        if not layout.reads_outcome or asked.event is not None:
            return SiteOutcome(asked, site, coding, 0)
        tails = profile.numbers["y"].tails
        low, high = fences(np.repeat(tails.values, tails.counts.clip(max=4 * min_count)), min_count)
        if extremes := int(tails.counts[(tails.values < low) | (tails.values > high)].sum()):
            raw = raw.mapped(partial(_within, low=low, high=high))
            profile = raw.reduce(partial(Profile.of, layout=layout, recode=source.recode), operator.add)
            site = replace(site, profiled=site.profiled._replace(profile=profile, raw=raw))
        return SiteOutcome(asked, site, coding, extremes)

    @cached_property
    def unused(self) -> str:
        """Why it cannot be used, or empty text. The lead cannot see it, so another coding is refused here."""
        site, layout = self.site, self.site.encoding.layout
        if not layout.reads_outcome:
            return layout.unused or "there is no such column. If it has another name here, give it the lead's."
        with offering_to_withhold(site.profiled.source, layout):
            if unused := why_unused(self.coding.checked(site.dataset)):
                return unused
        if lacks_overlap(self.trained(), Eligibility(site.encoding, NO_EXCEPTIONS)):
            return f"the covariates all but decide {site.study.treatment!r} here (positivity fails)."
        return ""

    @property
    def absent(self) -> list[str]:
        """Its columns, if they hold no outcome that can be used."""
        return self.asked.columns if self.unused else []

    def noise(self, secret: bytes, min_count: int) -> Noise:
        """Return the noise of all that is sent of it. The rows' digest here has the outcome too, and is never sent."""
        return self.site.noise(secret, min_count).about("outcome", self.asked.settings)

    def enough(self, noise: Noise) -> Bools:
        """Return the arms in which enough patients have the outcome, and differ in it: two or more, or none."""
        arms = len(self.site.study.arms)
        if self.unused:
            return np.zeros(arms, bool)
        rows = self.training[noise.about("enough").keeps(self.training.unit)]
        enough = has_enough(seen_of(rows), rows.arm, rows.unit, arms, noise.min_count) & self.site.dataset.outcome_arms
        return enough & (enough.sum() > 1)

    @cached_property
    def training(self) -> Rows:
        """The rows that the driver holds, less the repeats, with their outcomes completed."""
        return self.site.repeats(self.trained().dataset.training)

    def trained(self, exceptions: Exceptions = NO_EXCEPTIONS) -> TrainedSite:
        if exceptions not in self._trained:
            site, eligibility = self.site, Eligibility(self.site.encoding, exceptions)
            (self._trained[exceptions],) = train_sites([site.dataset], eligibility, site.settings).values()
        return self._trained[exceptions]

    def scored(self, exceptions: Exceptions) -> ScoredSite:
        """Return it with models that all of its rows have checked, under the lead's exceptions."""
        site, eligibility = self.site, Eligibility(self.site.encoding, exceptions)
        return score_sites({"": self.trained(exceptions)}, eligibility, None, site.settings, site.cleanup)[""]

    def warnings(self, noise: Noise) -> Sequence[str]:
        """Return what the site should know of it. These counts are exact, and stay there."""
        name, source = self.asked.outcome, self.site.profiled.source.name
        if self.unused:
            return [f"{source} sends nothing of the outcome {name!r}, since {self.unused}"]
        warnings, enough, min_count = [], self.enough(noise), noise.min_count
        if thin := [arm for arm, its in zip(self.site.study.arms, enough, strict=True) if not its]:
            warnings.append(
                f"{source} sends nothing of the outcome {name!r} for the arms {thin}: it takes {min_count} patients "
                "who have it, and as many who differ from its commonest value, in each of two arms."
            )
        if self.extremes:
            warnings.append(
                f"{source}: {name!r} is so far from its other values in {self.extremes:,} rows that no reply could "
                "hide it, and there it counts as missing. If these are errors or other units, correct them."
            )
        return warnings


def seen_of(rows: Rows) -> Floats:
    """Return the outcome where it was observed, and else NaN."""
    return rows.y if rows.seen is None else rows.seen


def _within(batch: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    y = read_responses(batch["y"])[0]
    return batch.assign(y=np.where((y >= low) & (y <= high), y, np.nan))
