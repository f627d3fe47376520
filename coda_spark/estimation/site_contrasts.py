"""What a sample shows of a rule's effects, with its levels left out: contrasts between arms, of each response.

The *responses* are the outcome, at place 0, and then the intermediates. A gain over an arm, or over another rule, is
such a contrast already. A value and a gain over the care given depend on a site's levels and its doctors, so their
contrast is the gain over arms that are dealt by lot, in the primary's shares.

Contrasts are summed in *strata*, of patients whom the rules give the same arms, and weighted by the primary's mix of
those. So a site that has more of the patients who respond does not seem to have another effect.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.estimation.moments import GroupedMoments
from coda_spark.estimation.scored_rows import ScoredRows

_LEAST_COVERED = 0.9  # of the primary's patients whose arm is at stake: a site must have enough of their like


class Stratum(NamedTuple):
    weight: float  # of its rows
    patients: float
    mean: Floats  # of the primary's score, and then of each response's contrast
    covariance: Floats  # of `mean`


@dataclass(frozen=True)
class Contrasts:
    """One sample's evidence on one value or gain."""

    strata: Mapping[int, Stratum]
    responses: tuple[int, ...]  # those that it has enough of, in every arm that is compared
    effective_patients: float

    @property
    def mix(self) -> dict[int, float]:
        """The share of each stratum in which the arms that are compared differ."""
        total = sum(each.weight for each in self.strata.values())
        differ = {key: each for key, each in self.strata.items() if each.mean[1:].any() or each.covariance[1:].any()}
        return {key: each.weight / total for key, each in differ.items()}

    def in_mix(self, mix: Mapping[int, float], fewest: int = MIN_PATIENTS) -> tuple[Floats, Floats] | None:
        """Return the mean and its covariance in this mix of strata, or None if it has too few patients in them."""
        held = {key: share for key, share in mix.items() if key in self.strata and self.strata[key].patients >= fewest}
        if not held or (covered := sum(held.values()) / sum(mix.values())) < _LEAST_COVERED:
            return None
        shares, strata = np.array([*held.values()]) / covered, [self.strata[key] for key in held]
        covariance = np.tensordot(shares**2, [each.covariance for each in strata], 1)
        return shares @ np.array([each.mean for each in strata]), covariance


@dataclass(frozen=True)
class ContrastSums(Additive):
    """The sums behind `Contrasts`."""

    moments: GroupedMoments  # by stratum
    squared_weights: Floats  # for each arm: the sum over rows of the expected square of its residual's weight

    def contrasts(self, enough: Bools) -> Contrasts:
        """Return the evidence of a sample that has `enough` of each response in each arm."""
        strata = {}
        for key in self.moments.groups:
            summary = self.moments.summary(key)
            covariance = summary.covariance / max(summary.count - 1, 1)
            strata[key] = Stratum(self.moments.rows_in(key), summary.count, summary.mean, covariance)
        responses = np.flatnonzero(enough[self.squared_weights > 0].all(axis=0)).tolist()
        weight = sum(each.weight for each in strata.values())
        return Contrasts(strata, tuple(responses), weight**2 / max(self.squared_weights.sum(), 1e-300))


def contrast_sums(
    rows: ScoredRows, arm: Ints, rival: Ints | None, lot: Floats, *, gains: bool
) -> Sequence[ContrastSums]:
    """Return the sums for a rule that gives each row this `arm`: of its value and then, if asked, of each gain.

    With a `rival` the value is the gain over that. `lot` is the share of each arm in the primary.
    """
    assert rows.weights is not None
    each, arms, outcome = np.arange(len(rows)), len(lot), rows.scores[:, :, :1]
    responses = outcome if rows.early is None else np.concatenate([outcome, rows.early], axis=2)
    ours, weights = responses[each, arm], rows.weights * rows.mass[:, None] ** 2
    stratum = arm if rival is None else arm * arms + rival

    def against(other: Ints) -> tuple[Floats, Floats]:
        squares = sum(np.bincount(one, weights[each, one] * (arm != other), arms) for one in (arm, other))
        return ours - responses[each, other], np.asarray(squares, float)

    def summed(score: Floats | None, contrast: Floats, squares: Floats) -> ContrastSums:
        values = np.column_stack([contrast[:, 0] if score is None else score, contrast])
        return ContrastSums(GroupedMoments.of(values, rows.units, stratum, rows.weight), squares)

    if rival is not None:
        return [summed(None, *against(rival))]
    over_arms = [against(rows.permit(one)) for one in range(arms)]
    over_lot = [np.tensordot(lot, part, 1) for part in zip(*over_arms, strict=True)]
    value = summed(ours[:, 0], *over_lot)
    if not gains:
        return [value]
    over_care = value if rows.outcome is None else summed(ours[:, 0] - rows.outcome, *over_lot)
    return [value, *(summed(None, *over) for over in over_arms), over_care]
