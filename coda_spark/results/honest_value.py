"""The honest value: the printed rule's value and gains on all rows, less their optimism."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple, Self

from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.policy.learning import LearnedRule
from coda_spark.policy.optimism import Optimism
from coda_spark.results.allocation import curve_of
from coda_spark.results.search_report import Search
from coda_spark.schemas.estimates import Curve
from coda_spark.schemas.settings import Settings

HONEST_FROM = 100  # primary patients


def has_honest_value(primary: Dataset, settings: Settings) -> bool:
    return settings.honest and primary.patients >= HONEST_FROM


def rule_requests(search: LearnedRule, *, gains: bool) -> list[Request]:
    """Return the requests for the rule's value with borrowing, and for the primary-only rule's without."""
    rule, alone = map(search.learner.eligibility.exceptions.on, (search.final.rule, search.final.baseline))
    return [
        Request(Assignment.of(rule), borrow=True, gains=gains, rule=rule, subject="the value"),
        Request(Assignment.of(alone), borrow=False),
    ]


class Honest(NamedTuple):
    """The valuations less their optimism, with the sources and from the primary alone."""

    borrowing: Valuation
    baseline: Valuation
    net: Valuation | None  # `borrowing`, net of costs
    curve: Curve | None
    optimism: Optimism  # of the printed rule

    @classmethod
    def of(
        cls,
        search: Search,
        in_sample: Sequence[Valuation],
        net: Sequence[Valuation],
        at_caps: Sequence[Valuation],
        inference: Inference,
    ) -> Self | None:
        """Return the answers to `rule_requests`, corrected. None if too few patients followed the rules."""
        if not search.halves.for_optimism or min(each.leaves.followed[0] for each in in_sample) < MIN_PATIENTS:
            return None
        ours, alone = (Optimism.of(search.rule, search.halves, pick) for pick in (None, attrgetter("baseline")))
        curve = curve_of(search.rule, search.halves, at_caps, inference)
        final, baseline = ours.corrected(in_sample[0]), alone.corrected(in_sample[1])
        return cls(final, baseline, ours.corrected(net[0]) if net else None, curve, ours)
