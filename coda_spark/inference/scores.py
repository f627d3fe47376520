"""For each row and arm: the doubly robust score, and the controls whose sum over samples has expectation zero."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.inference.nuisance import Nuisances, SourceModels
from coda_spark.inference.rows import Rows

CLIP = 0.01
_TINY = 1e-6  # keeps a division finite where nothing is clipped: under the preset, and for known propensities
_MAX_DENSITY_RATIO = 20


def _clip(arm_share: Floats) -> Floats:
    """The least propensity that is divided by. Clipping a rare arm's usual weight would hide its variance."""
    return np.clip(arm_share / 10, _TINY, CLIP)


@dataclass(frozen=True)
class Scores:
    outcome: Floats  # v: rows x arms; zero outside the primary
    controls: Floats  # z: rows x arms x controls
    extreme: Bools  # some arm's propensity is below its clip


@dataclass(frozen=True)
class Scorer:
    nuisances: Nuisances
    method: str
    paper: bool
    known_propensity: bool

    @property
    def width(self) -> int:
        """The number of controls for each source."""
        intermediates = len(self.nuisances.intermediates)
        return 2 * intermediates + 1 if self.method == "ho" and not self.paper else intermediates

    def __call__(self, rows: Rows, source: SourceModels | None) -> Scores:
        """Rows of `source` get its controls. Primary rows, with no `source`, get those of every source in turn."""
        batch = _Batch(self, rows, side=int(source is not None))
        build = {
            (False, "ho"): batch.homogeneous,
            (False, "he"): batch.heterogeneous,
            (True, "ho"): batch.paper_homogeneous,
            (True, "he"): batch.paper_heterogeneous,
        }
        lenders = self.nuisances.sources if source is None else [source]
        blocks = [build[self.paper, self.method](each) for each in lenders]
        controls = np.concatenate([np.empty((*batch.given.shape, 0)), *blocks], axis=2)
        if source is not None:
            margin = batch.propensity_in(source) - _clip(source.lending.arm_share[1])
            extreme = margin[:, source.lending.lends.any(axis=1)].min(axis=1) < 0
            return Scores(np.zeros(batch.given.shape), controls, extreme)
        residual = (rows.y - self.nuisances.outcome_centre)[:, None] - batch.outcome
        outcome = batch.outcome + batch.given * residual / batch.clipped_propensity
        margin = batch.propensity - _clip(self.nuisances.arm_share)
        return Scores(outcome, controls, (margin.min(axis=1) < 0) & (not self.known_propensity))


@dataclass
class _Batch:
    """Predictions for one batch, each made once, and the controls that the variants build from them."""

    scorer: Scorer
    rows: Rows
    side: int  # 0 in the primary, 1 in a source
    _theirs: dict[str, Floats] = field(default_factory=dict)

    def propensity_in(self, source: SourceModels) -> Floats:
        if source.lending.name not in self._theirs:
            self._theirs[source.lending.name] = source.propensity(self.rows)
        return self._theirs[source.lending.name]

    @cached_property
    def propensity(self) -> Floats:
        return self.scorer.nuisances.propensity(self.rows)

    @cached_property
    def clipped_propensity(self) -> Floats:
        unclipped = self.scorer.paper or self.scorer.known_propensity
        return np.maximum(self.propensity, _TINY if unclipped else _clip(self.scorer.nuisances.arm_share))

    @cached_property
    def given(self) -> Bools:
        """1[A = a]"""
        return self.rows.arm[:, None] == np.arange(self.propensity.shape[1])

    @cached_property
    def outcome(self) -> Floats:
        return self.scorer.nuisances.outcome(self.rows)

    @cached_property
    def theta(self) -> Floats:
        return np.stack([model(self.rows) for model in self.scorer.nuisances.intermediates], axis=2)

    @cached_property
    def residual(self) -> Floats:
        """1[A = a] (M - theta), and zero where M is missing."""
        centred = self.rows.m - self.scorer.nuisances.intermediate_centres
        return np.nan_to_num(centred[:, None, :] - self.theta) * self.given[:, :, None]

    def _weighted_residual(self, source: SourceModels, propensity: Floats) -> Floats:
        return self.residual / propensity[:, :, None] / source.lending.observed[self.side]

    def _informative(self, source: SourceModels) -> Bools:
        """Arms x intermediates. The residual of an intermediate that theta predicts exactly is rounding error."""
        return source.lending.lends & (source.residual_variance[0] > 1e-14 * source.lending.variance)

    def paper_homogeneous(self, source: SourceModels) -> Floats:
        """w in the primary, -w in the source."""
        propensity = np.maximum(self.propensity_in(source), _TINY) if self.side else self.clipped_propensity
        return (1 - 2 * self.side) * (self._weighted_residual(source, propensity) + self.theta) * source.lending.lends

    def paper_heterogeneous(self, source: SourceModels) -> Floats:
        """(N_j / n) (w_1 - w_0)"""
        assert source.sampling is not None
        r = np.clip(source.sampling(self.rows), _TINY, 1 - _TINY)
        share = source.lending.rows[self.side] / sum(source.lending.rows)
        weight = share * (-1 / (1 - r) if self.side else 1 / r)
        residual = self._weighted_residual(source, np.maximum(self.propensity_in(source), _TINY))
        return weight[:, None, None] * residual * self._informative(source)

    def homogeneous(self, source: SourceModels) -> Floats:
        """The weighted residual of M, theta and mu: as they are in the primary, negated in the source."""
        theirs, lends, clip = self.propensity_in(source), source.lending.lends, _clip(source.lending.arm_share[1])
        residual = self._weighted_residual(source, np.maximum(theirs, clip) if self.side else self.clipped_propensity)
        # Where one sample hardly gives an arm, the other's residuals have nothing to be compared with.
        comparable = ((theirs >= clip) & (self.propensity >= self.clipped_propensity))[:, :, None]
        blocks = [
            residual * comparable * self._informative(source),
            self.theta * lends,
            (self.outcome * lends.any(axis=1))[:, :, None],
        ]
        return (1 - 2 * self.side) * np.concatenate(blocks, axis=2)

    def heterogeneous(self, source: SourceModels) -> Floats:
        """(N_j / n) 1[A = a] / pi_P (M - theta) (R - r) / ((1 - r) s_P^2 + r s_U^2), with r = P(primary | X, A)."""
        assert source.sampling is not None
        lending, sampling = source.lending, np.clip(source.sampling(self.rows), _TINY, 1 - _TINY)[:, None]
        ours = sampling * np.maximum(self.propensity, _TINY)
        theirs = (1 - sampling) * np.maximum(self.propensity_in(source), _TINY)
        odds = (theirs / ours)[:, :, None] * (lending.observed[1] / lending.observed[0])
        r = 1 / (1 + odds)
        # With no overlap the weights are all tiny, and beta would scale them back up. So they are cut to zero.
        expected = np.array(lending.rows)[:, None] * np.maximum(lending.arm_share, _TINY)
        density_ratio = (theirs / expected[1]) / (ours / expected[0])
        overlap = np.abs(np.log(density_ratio)) < np.log(_MAX_DENSITY_RATIO)
        primary_noise, source_noise = np.maximum(source.residual_variance, 1e-150)
        weight = (1 - self.side - r) / ((1 - r) * primary_noise + r * source_noise)
        weight *= (overlap / self.clipped_propensity)[:, :, None] * self._informative(source)
        return lending.rows[self.side] / sum(lending.rows) * weight * self.residual
