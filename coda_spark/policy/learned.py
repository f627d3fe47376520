"""What one search learns, from all rows or from a half-sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coda_spark.policy.effects.borrowing import OutcomeShares
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.rewards import UNCALIBRATED, Adjustment
from coda_spark.rules.rule import Rule


class Level(NamedTuple):
    """The best tree of one depth."""

    rule: Rule
    value: float  # by the rewards that it was searched on: larger is better, and only differences have a meaning


class Choice(NamedTuple):
    rule: Rule
    levels: Sequence[Level] = ()  # for a tree: from one arm for all, as deep as the search went


@dataclass(frozen=True)
class Learned:
    baseline: Rule  # for the primary sample alone
    rule: Rule
    adjustment: Adjustment = UNCALIBRATED  # of the last search on scores
    iterations: int = 0
    unsettled: float = 0.0  # the share of primary rows whose arm the last iteration changed
    binned: bool = False  # whether `rule` comes from histograms
    residualised: Residualised | None = None  # if `rule` was searched on fitted effects, what they were fitted to
    levels: Sequence[Level] = ()
    informs: Mapping[str, Mapping[int, float]] = field(default_factory=dict)  # as in `InformedEffect.weights`
    outcome_shares: Mapping[str, OutcomeShares] = field(default_factory=dict)  # of the sources that have the outcome
    variance_reduced_by: Sequence[str] = ()  # the sources whose control variates are in the rewards
    at_other_caps: Sequence[Rule] = ()  # for each point of the curve, if it has an honest value
