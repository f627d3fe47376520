"""The link's controls, and what the guard needs of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.estimation.controls import Pair
from coda_spark.nuisance.link import Link

LINK_EVIDENCE = 2  # entries that a link adds to the guard's sums, after the intermediates'
_FARTHEST = 4  # standard deviations: an outlier must not hide a difference in spread


@dataclass(frozen=True)
class LinkPair(Pair):
    """A `Pair` whose one intermediate is g."""

    plain: Pair
    link: Link

    @staticmethod
    def of(plain: Pair) -> LinkPair | None:
        if (link := plain.source.link) is None:
            return None
        source = replace(plain.source, shared=link.shared, residual_variance=link.residual_variance)
        return LinkPair(plain.ours, source, plain.side, plain, link)

    @cached_property
    def propensity(self) -> Floats:
        return self.plain.propensity

    @cached_property
    def in_primary(self) -> Floats:
        return self.plain.in_primary

    @cached_property
    def _shifts(self) -> Floats:
        """The correction to r serves g too. That to theta does not."""
        if self.source.shift is None:
            return self.plain._shifts
        of_odds = self.plain._shifts[1][:, :, self.link.models.reads].mean(axis=2, keepdims=True)
        return np.array([0 * of_odds, of_odds])

    @cached_property
    def _trained_theta(self) -> Floats:
        return self.link.models.mean(self.ours.rows, self.plain._trained_theta)[:, :, None]

    @cached_property
    def centred(self) -> Floats:
        return self.link.models.value(self.ours.rows, self.plain.centred)[:, None]

    @property
    def raised_residual(self) -> Floats:
        """The `residual` if g were higher by 1 on average, and by most where a shift of M would move it most."""
        link = self.link
        moves = link.models.moves(self.ours.rows, self.plain.centred, link.steps).sum(axis=1)
        return self.residual + self._given * (moves / (link.steepness @ link.steps or 1))[:, None, None]

    def evidence(self) -> Floats:
        """Return the evidence on g, and then on the spread of the intermediates that it bends along."""
        of_g, link, rows = super().evidence(), self.link, self.ours.rows
        residual = self.plain.centred - self.plain.theta[np.arange(len(rows)), rows.arm]
        noise = np.where(link.models.bends & (link.noise > 0), link.noise, np.nan)[rows.arm]
        excess = np.nan_to_num(np.minimum(residual**2 / noise, _FARTHEST**2) - 1).sum(axis=1)
        of_spread = np.column_stack([of_g[:, 0, 0], excess / max(link.models.bends.sum(), 1), of_g[:, 2, 0]])
        return np.concatenate([of_g, of_spread[:, :, None]], axis=2)
