"""The sums behind the effects, and the rule's gains, in each of some groups of the primary's patients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.estimation.scored_rows import ScoredRows


@dataclass(frozen=True)
class GroupSums(Additive):
    """Sums of some scores in each group. A patient's rows may be in several, so groups have a covariance too.

    Its properties are cached, so read them only once all batches are merged.
    """

    totals: Floats  # groups x (the sampling weight, then that times each score)
    products: Floats  # of each patient's totals, as a square matrix
    squared_weights: Floats  # groups x scores: as in `LeafSums`
    rows: Ints
    patients: Ints  # groups x (all, then those with each flag)

    @staticmethod
    def of(rows: ScoredRows, group: Ints, size: int, scores: Floats, weights: Floats, flags: Bools) -> GroupSums:
        """Return the sums in `size` groups. The last three are columns x rows. A row in group -1 is left out."""
        mass, width = rows.mass, len(scores) + 1
        counted, flags = np.vstack([mass, scores * mass]), np.vstack([np.ones(len(rows), bool), flags])

        def summed(columns: np.ndarray, cell: Ints, cells: int) -> Floats:
            return np.array([np.bincount(cell, each, cells + 1)[1:] for each in columns], float).T

        cell = group.astype(np.int64) + 1
        if rows.units is None:
            patients, products = summed(flags, cell, size), np.zeros((size, width, size, width))
            for place in range(size):
                own = counted.take(np.flatnonzero(group == place), axis=1)
                products[place, :, place] = own @ own.T
        else:
            units, unit = np.unique(rows.units, return_inverse=True)
            cells = np.where(group < 0, 0, unit * size + cell), len(units) * size
            patients = (summed(flags, *cells) > 0).reshape(len(units), size, len(flags)).sum(axis=0)
            own = summed(counted, *cells).reshape(len(units), size * width)
            products = own.T @ own
        return GroupSums(
            summed(counted, cell, size),
            products.reshape(size * width, size * width),
            summed(weights * mass**2, cell, size),
            np.bincount(cell, minlength=size + 1)[1:],
            patients.astype(np.int64),
        )

    @cached_property
    def means(self) -> Floats:
        """Groups x scores. They are 0 in an empty group."""
        return self.totals[:, 1:] / self._mass[:, None]

    @cached_property
    def covariance(self) -> Floats:
        """That of the means, by the delta method, as groups x scores x groups x scores."""
        size, width = self.totals.shape
        gradient = np.concatenate([-self.means[:, :, None], np.tile(np.eye(width - 1), (size, 1, 1))], axis=2)
        gradient /= self._mass[:, None, None]
        half = np.einsum("gai,gihj->gahj", gradient, self.products.reshape(size, width, size, width))
        return np.einsum("gahj,hbj->gahb", half, gradient)

    @cached_property
    def effective_patients(self) -> Floats:
        """Groups x scores: how many patients with equal weights would give as noisy a mean."""
        whole = self._mass**2 * self.patients[:, 0] / np.maximum(self.rows, 1)
        return whole[:, None] / np.maximum(self.squared_weights, 1e-9)

    @property
    def _mass(self) -> Floats:
        return np.where(self.rows > 0, self.totals[:, 0], 1)


@dataclass(frozen=True)
class SubgroupPass:
    """Sums a batch of the primary's rows for each column of `ScoredRows.subgroup`, and last for the rule's leaves."""

    sizes: Sequence[int]  # how many groups each of those columns has
    with_gains: int  # how many of the first get the rule's gains too
    leaf_arms: Sequence[int]
    centre: float

    def __call__(self, rows: ScoredRows, leaf: Ints) -> list[list[GroupSums]]:
        """Return the sums for the effects, and those for the gains. A flag says that a row informs a figure."""
        assert rows.subgroup is not None
        assert rows.weights is not None
        scores, weights, got = rows.scores[:, :, 0].T, rows.weights.T, _got(rows)
        # Those who may not get an arm would dilute its effect, and so feign an interaction.
        is_free = True if rows.routes is None else rows.routes.max(axis=1) < 0
        groupings = list(zip([*rows.subgroup.T, leaf], [*self.sizes, len(self.leaf_arms)], strict=True))
        effects = [
            GroupSums.of(rows, np.where(is_free, each, -1), size, scores, weights, got) for each, size in groupings
        ]
        if not self.with_gains:
            return [effects, []]
        gains = gain_terms(rows, np.array(self.leaf_arms)[leaf], self.centre)
        return [effects, [GroupSums.of(rows, each, size, *gains) for each, size in groupings[: self.with_gains]]]


def _got(rows: ScoredRows) -> Bools:
    """Return arms x rows: who got each arm, and has an outcome."""
    arms = np.arange(rows.scores.shape[1])[:, None]
    return (rows.given == arms) & ~np.isnan(rows.mass if rows.seen is None else rows.seen)


def gain_terms(rows: ScoredRows, arm: Ints, centre: float) -> tuple[Floats, Floats, Bools]:
    """Return the gains over each arm and the care given, their weights, and flags for each one's two sides."""
    assert rows.outcome is not None
    assert rows.weights is not None
    each, got = np.arange(len(rows)), _got(rows)
    others = np.array([rows.permit(other) for other in range(len(got))])
    scores, weights, differs = rows.scores[:, :, 0], rows.weights, others != arm
    gains = scores[each, arm] - np.vstack([scores[each, others], rows.outcome - centre])
    noise = np.vstack([(weights[each, arm] + weights[each, others]) * differs, weights[each, arm] - 1])
    followed = got[arm, each]
    flags = np.vstack([followed & differs, followed, got[others, each] & differs, got.any(axis=0) & ~followed])
    return gains, noise, flags
