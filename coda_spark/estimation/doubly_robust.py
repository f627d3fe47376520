"""For each row and arm: the doubly robust score, the controls, and what the checks need.

v(a) = mu(X, a) + 1[A = a] (Y - mu(X, a)) / pi_P(a, X)
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.data.rows import Rows
from coda_spark.estimation.controls import Pair
from coda_spark.estimation.estimators import ValueEstimator
from coda_spark.estimation.link_controls import LinkPair
from coda_spark.estimation.own_models import OwnModels
from coda_spark.estimation.pooled_outcome import PooledOutcome
from coda_spark.nuisance.cross_fitting import Nuisances, SourceModels
from coda_spark.nuisance.predictions import TINY, Predictions, clip_for


@dataclass(frozen=True)
class Scores:
    """What a `Scorer` gives for a batch of rows."""

    outcome: Floats  # v: rows x arms; zero outside the primary
    controls: list[Floats]  # z: for each source, rows x arms x controls
    evidence: list[Floats]  # for each source, `Pair.evidence`
    predictions: list[Predictions]  # for each source, the primary's models as its controls use them
    fitted: Floats  # mu: rows x arms
    propensity: Floats  # rows x arms: in the row's own sample, before it is clipped
    weights: Floats  # rows x arms: one over the propensity in the row's own sample
    clipped: Bools  # rows x arms: that sample's propensity is below its clip
    pairs: list[list[Pair]]  # for each source: of its intermediates, and then of any link
    trained: Floats  # `fitted`, before any correction from all rows


@dataclass(frozen=True)
class Scorer:
    """The fitted nuisance models, with the estimator whose controls they give."""

    nuisances: Nuisances
    estimator: ValueEstimator
    known_propensity: bool  # and the same for every patient
    own: Mapping[str, OwnModels] = field(default_factory=dict)  # of the samples whose intermediates' contrasts are used
    pooled: Mapping[str, PooledOutcome] = field(default_factory=dict)  # by the name of the source

    @property
    def width(self) -> int:
        """The number of controls for each source: its intermediates', then any of the link, then any of `pooled`."""
        return self.link_places.stop + bool(self.pooled)

    @property
    def link_places(self) -> range:
        """Where the link's controls are among a source's. All sources have these places if any has a link."""
        start = self.estimator.control_count(len(self.nuisances.intermediate_centres))
        return range(start, start + self.estimator.link_count * any(each.link for each in self.nuisances.sources))

    def predictions(self, rows: Rows) -> Predictions:
        return Predictions(self.nuisances, rows, clips=self.estimator.clips_propensities and not self.known_propensity)

    def pair(self, ours: Predictions, source: SourceModels, side: int) -> Pair:
        """Return a batch under one source's models. `side` is 0 for the primary's rows, and 1 for the source's."""
        if stand_in := source.stand_in:
            ours = Predictions(stand_in.nuisances, replace(ours.rows, x=stand_in.coarsen(ours.rows.x)), clips=True)
        return Pair(ours, source, side)

    def pairs(self, ours: Predictions, source: SourceModels, side: int) -> list[Pair]:
        """Return the `pair`, and then its link's if it has one."""
        pair = self.pair(ours, source, side)
        return [pair, link] if (link := LinkPair.of(pair)) else [pair]

    def _controls(self, pairs: Sequence[Pair], residuals: Sequence[Floats]) -> Floats:
        """Return one source's controls, with zeros for those that it lacks and for that of `pooled`."""
        plain, *of_link = map(self.estimator.controls, pairs, residuals)
        blocks = [plain, *(each[:, :, : self.estimator.link_count] for each in of_link)]
        blocks.append(np.zeros((*plain.shape[:2], self.width - sum(each.shape[2] for each in blocks)), order="F"))
        return plain if self.width == plain.shape[2] else np.concatenate([each.T for each in blocks]).T

    def __call__(self, rows: Rows, source: SourceModels | None) -> Scores:
        """Return the scores of rows of `source`. None stands for the primary, which gets every source's controls."""
        ours = self.predictions(rows)
        if source is None:
            pairs = [self.pairs(ours, lender, 0) for lender in self.nuisances.sources]
            residual = (rows.y - self.nuisances.outcome_centre)[:, None] - ours.outcome
            chances = ours.own_propensity
            propensity = ours.clipped_propensity if rows.chances is None else np.maximum(chances, TINY)
            outcome = ours.outcome + ours.given * residual / propensity
            is_known = self.known_propensity or rows.chances is not None
            clipped = (chances < clip_for(self.nuisances.arm_share)) & (not is_known)
        else:
            pairs = [self.pairs(ours, source, 1)]
            ours = pairs[0][0].ours
            clip = clip_for(source.shared.arm_share[1])
            chances = pairs[0][0].propensity
            propensity = np.maximum(chances, clip if self.estimator.clips_propensities else TINY)
            outcome = np.zeros(ours.given.shape, order="F")
            clipped = (chances < clip) & source.shared.lends.any(axis=1)
        controls = [self._controls(each, [pair.residual for pair in each]) for each in pairs]
        for each, z in zip(pairs, controls, strict=True):
            if source is None and (pooled := self.pooled.get(each[0].source.shared.name)):
                z[:, :, -1] = pooled.control(ours, each)
        evidence = [np.concatenate([pair.evidence().T for pair in each]).T for each in pairs]
        predictions = [each[0].ours for each in pairs]
        fitted, trained = ours.outcome, ours.trained_outcome
        return Scores(
            outcome, controls, evidence, predictions, fitted, chances, 1 / propensity, clipped, pairs, trained
        )

    def shift_response(self, scores: Scores) -> list[Floats]:
        """Return, for each source, how much each control would rise if its intermediate were higher by 1."""
        raised = (self._controls(each, [pair.raised_residual for pair in each]) for each in scores.pairs)
        moved = np.arange(self.width) < self.link_places.stop
        return [(higher - controls) * moved for higher, controls in zip(raised, scores.controls, strict=True)]

    def shift_units(self, name: str) -> Floats:
        """Return how far a unit of each intermediate raises what each of a source's controls is made from."""
        count = len(self.nuisances.intermediate_centres)
        units = np.pad(np.eye(count), [(0, self.width - count), (0, 0)])
        if link := next(each.link for each in self.nuisances.sources if each.shared.name == name):
            units[self.link_places.start] = link.steepness
        return units
