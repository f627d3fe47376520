"""The sums behind a rule's gains at each site of one sample. They join the valuing pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.estimation.group_sums import gain_terms
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.site_gains import Gain

_MOST_UNSUPPORTED = 0.1  # of the patients whose arm is at stake
_LEAST_NOISE = 0.5  # of what the propensities lead one to expect: a rare arm's large weights may all be unseen
Arms = Callable[[ScoredRows], Ints]  # each row's arm, or -1 if it has none


@dataclass(frozen=True)
class SiteSums(Additive):
    """Each array has a row for each site, and most a column for each gain: over each arm, then over the care given."""

    patients: Ints  # whether or not they are valued
    valued: Ints
    totals: Floats  # of the sampling weight, and then of that times each gain's score
    squares: Floats  # of each patient's totals
    products: Floats  # of each patient's totals with their weight
    squared_weights: Floats  # as in `LeafSums`
    at_stake: Floats  # the weight of the rows whose arm may differ from the rival's
    unsupported: Floats  # that of those among them whose like hardly ever got one of the two
    informing: Ints  # patients with an outcome: for each gain on the rule's arm, and then for each on the rival's
    outcomes: Floats  # the sums of the outcome, of its squared residual, and of whether it was seen

    def of_sites(self, sites: Sequence[int] | Ints) -> SiteSums:
        """Return the sums of these sites as if they were one."""
        return SiteSums(*(each[sites].sum(axis=0, keepdims=True) for each in vars(self).values()))

    def gains(self, site: int, inference: Inference, bias: float) -> list[Gain | None]:
        """Return the gains at one site, or None for one that would rest on the models' guess."""
        if self.valued[site] < 2:
            return [None] * self.at_stake.shape[1]
        return [self._gain(site, place, inference, bias) for place in range(self.at_stake.shape[1])]

    def _gain(self, site: int, place: int, inference: Inference, bias: float) -> Gain | None:
        if not (at_stake := self.at_stake[site, place]):
            return Gain(0.0, 0.0, math.inf, 0)
        if self.unsupported[site, place] > _MOST_UNSUPPORTED * at_stake:
            return None
        mass, patients, column = self.totals[site, 0], self.valued[site], 1 + place
        mean, (outcome, noise, seen) = self.totals[site, column] / mass, self.outcomes[site] / mass
        spread = self.squares[site, column] - 2 * mean * self.products[site, column] + mean**2 * self.squares[site, 0]
        expected = max(self.squared_weights[site, place], 1e-9 * mass) / mass**2
        variance = max(spread / mass**2 * patients / (patients - 1), _LEAST_NOISE * noise * expected)
        effective = float(patients / (self.squared_weights[site, place] / mass or 1e-9))
        if ends := inference.scale.two_values or inference.scale.like_two_values:
            # The site's own risk decides whether its events are few. Two more of each kind keep it from being certain.
            risk = (np.clip(outcome, *ends) * patients + 2 * sum(ends)) / (patients + 4)
            scale = inference.scale._replace(crude_mean=float(risk))
            inference = replace(inference, scale=scale, seen_share=max(float(seen), 1 / patients))
        se, informing = inference.guarded_se(math.sqrt(variance), effective), self.informing[site].reshape(2, -1)
        return Gain(float(inference.sign * mean) + 0.0, float(se), effective, int(informing[:, place].min()), bias)


@dataclass(frozen=True)
class SitePass:
    """Sums a batch of one sample's rows, for the printed rule and for the rules that were learned without its sites."""

    sites: int  # how many codes `ScoredRows.site` has, or 0 if the sample is one site
    leaf_arms: Sequence[int]
    without: Arms | None  # under the rule that never saw its site
    centre: float
    costs: Floats  # of each arm, with the sign of a better outcome
    most_weight: Floats  # for each arm: from this inverse propensity on, a patient's like hardly ever got it

    def __call__(self, rows: ScoredRows, leaf: Ints) -> list[list[SiteSums]]:
        """Return for each rule the sums of the whole sample, and then any by site. A leaf of -1 is not valued."""
        arms = [np.array(self.leaf_arms)[leaf], *([self.without(rows)] if self.without else [])]
        rows = replace(rows.only([0]), features=rows.features[:, :0], early=None)
        groupings = [(np.zeros(len(rows), np.int64), 1), *([(rows.site, self.sites)] if self.sites else [])]
        return [
            [self._sums(rows, arm, (leaf >= 0) & (arm >= 0), costs, *grouping) for grouping in groupings]  # type: ignore[arg-type]
            for arm, costs in zip(arms, (0 * self.costs, self.costs), strict=False)
        ]

    def _sums(self, rows: ScoredRows, arm: Ints, is_valued: Bools, costs: Floats, site: Ints, size: int) -> SiteSums:
        patient, its_site = np.arange(len(rows)), site.astype(np.int64)
        if rows.units is not None:  # a patient who is at two sites counts at each
            pairs, patient = np.unique(np.unique(rows.units, return_inverse=True)[1] * size + site, return_inverse=True)
            its_site = pairs % size
        rows, arm, patient = rows.less(costs)[is_valued], arm[is_valued], patient[is_valued]
        assert rows.outcome is not None
        assert rows.residual is not None
        assert rows.weights is not None

        def by_patient(columns: np.ndarray) -> Floats:
            return np.array([np.bincount(patient, each, len(its_site)) for each in columns], float)

        def by_site(of_patients: np.ndarray) -> Floats:
            return np.array([np.bincount(its_site, each, size) for each in of_patients], float).T

        each, mass, was_seen = np.arange(len(rows)), rows.mass, ~np.isnan(rows.mass if rows.seen is None else rows.seen)
        gains, noise, flags = gain_terms(replace(rows, outcome=rows.outcome - costs[rows.given]), arm, self.centre)
        lacks = (rows.weights >= self.most_weight) | (False if rows.ungiven is None else rows.ungiven)
        others = np.array([*(rows.permit(other) for other in range(len(costs))), arm])
        at_stake = np.vstack([others[:-1] != arm, np.ones(len(rows), bool)])
        totals = by_patient(np.vstack([mass, gains * mass]))
        return SiteSums(
            np.bincount(its_site, minlength=size),
            by_site(totals[:1] > 0)[:, 0].astype(np.int64),
            by_site(totals),
            by_site(totals**2),
            by_site(totals * totals[0]),
            by_site(by_patient(noise * mass**2)),
            by_site(by_patient(at_stake * mass)),
            by_site(by_patient((at_stake & (lacks[each, arm] | lacks[each, others])) * mass)),
            by_site(by_patient(flags) > 0).astype(np.int64),
            by_site(by_patient(np.array([rows.outcome, rows.residual**2, was_seen]) * mass)),
        )
