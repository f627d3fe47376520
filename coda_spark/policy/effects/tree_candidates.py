"""Whole trees of depth 2 as candidates. Each branch can hide the other from a search for one term at a time.

A tree is three orthogonal contrasts: the root's step, and a step within each of its sides. Given the root the sides
are independent, so the sum over all trees is a product of two sums. A crossover has one step with opposite signs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from coda_spark.arrays import Floats, Ints, chunks
from coda_spark.policy.effects.basis import Basis
from coda_spark.policy.effects.bayes_factors import Part, Proposal, bayes_factors, log_sum_exp
from coda_spark.policy.effects.curves import LazyTerms, Term, effect_of

_ODDS = 1.0  # prior, of a tree with two branches of its own
_CROSSOVER_ODDS = 0.25
_MOST_TERMS = 100
_NEGLIGIBLE = 0.002  # of the largest term
_OPPOSITE = np.array([1.0, -1.0])[:, None, None]


@dataclass(frozen=True)
class TreeCandidates:
    """All trees of depth 2 on the steps of a basis, for one contrast of the arms."""

    basis: Basis
    contrast: Floats
    weights: Floats  # `Basis.table` of the squared exposure
    least: float  # a smaller square is no evidence

    def propose(self, cross: Floats, noise: float) -> Proposal:
        """Returns the posterior over trees. `cross` is `Basis.table` of the exposure times the residual."""
        prior = self.basis.step_log_prior
        root_factors, root_means = self._weigh(*self._within(cross, np.zeros((1, 1), int)), noise)
        # The sides may have the same mean effect.
        root_means = (root_means / (1 + np.exp(-root_factors.clip(-50)))).ravel()
        roots = np.logaddexp(root_factors.ravel(), 0) - np.log(2) + prior

        crosses, squares = self._within(cross, self._sides)  # sides x roots x steps
        factors, means = self._weigh(crosses, squares, noise)
        by_side = log_sum_exp(np.moveaxis(factors + prior, 2, 0))
        own = roots + by_side.sum(axis=0) + np.log(_ODDS)
        tied_factors, tied_means = self._weigh(crosses[0] - crosses[1], squares.sum(axis=0), noise)
        tied = np.where(squares.min(axis=0) > self.least, tied_factors, -50) + prior + roots[:, None]
        tied += np.log(_CROSSOVER_ODDS)
        total = float(log_sum_exp(np.append(own, tied)))

        own, tied = np.exp(own - total), np.exp(tied - total)
        branches = own[:, None] * np.exp(factors + prior - by_side[:, :, None]) * means + _OPPOSITE * tied * tied_means
        at_root = (own + tied.sum(axis=1)) * root_means
        return Proposal(total, partial(self._mean, at_root, branches), partial(self._leaves, cross, branches))

    @property
    def _sides(self) -> Ints:
        """Returns the places of each step and of its complement, as sides x roots."""
        return np.arange(self.basis.steps) + np.array([[1], [self.basis.stored]])

    def _shares(self, nodes: Ints) -> Floats:
        """Returns the share of each node's weight that is inside each step."""
        return self.weights[nodes[:, :, None], self._sides[0]] / np.maximum(self.weights[nodes, :1], self.least)

    def _within(self, cross: Floats, nodes: Ints) -> tuple[Floats, Floats]:
        """Returns the cross product and the square of each step, centred within each node."""
        shares, inside = self._shares(nodes), (nodes[:, :, None], self._sides[0])
        return cross[inside] - shares * cross[nodes, :1], self.weights[inside] * (1 - shares)

    def _weigh(self, cross: Floats, square: Floats, noise: float) -> tuple[Floats, Floats]:
        factors, means = bayes_factors(cross.ravel(), np.maximum(square, self.least).ravel(), noise)
        usable = square > self.least
        return np.where(usable, factors.reshape(square.shape), -50), means.reshape(square.shape) * usable

    def _mean(self, at_root: Floats, branches: Floats) -> Part:
        sizes = np.abs(branches)
        floor = max(_NEGLIGIBLE * sizes.max(), np.sort(sizes, axis=None)[-_MOST_TERMS:][0])
        branches = branches * (sizes >= floor)
        centring = (branches * self._shares(self._sides)).sum(axis=2)
        at_root = at_root * (np.abs(at_root) >= floor) - centring[0] + centring[1]
        sides = self._sides

        def listing() -> Iterator[Term]:
            for root in np.flatnonzero(at_root):
                yield self._term(at_root[root], sides[0, root])
            for side, root, step in np.argwhere(branches):
                yield self._term(branches[side, root, step], sides[side, root], sides[0, step])

        # With s for a root's step, its two sides give s left + (1 - s) right, which is right + s (left - right).
        used = np.flatnonzero(at_root.astype(bool) | branches.any(axis=(0, 1)) | branches.any(axis=(0, 2)))
        left, right = branches[:, used][:, :, used]
        values = np.empty(len(self.basis.features))
        for chunk in chunks(len(values)):
            steps = self.basis.values[1 + used, chunk].astype(float)
            values[chunk] = (at_root[used] + right.sum(axis=0)) @ steps + ((left - right) @ steps * steps).sum(axis=0)
        return Part(np.outer(values, self.contrast), LazyTerms(listing))

    def _leaves(self, cross: Floats, branches: Floats) -> list[Part]:
        """Returns a leaf from each side of the likeliest tree, leaving out the two that are most alike."""
        root = np.abs(branches).sum(axis=(0, 2)).argmax()
        nodes, splits = self._sides[:, root], self._sides[:, np.abs(branches[:, root]).argmax(axis=1)].T
        means = cross[nodes[:, None], splits] / np.maximum(self.weights[nodes[:, None], splits], self.least)
        alike = np.unravel_index(np.abs(means[0][:, None] - means[1]).argmin(), (2, 2))
        leaves = [self._term(1, node, split[1 - leaf]) for node, split, leaf in zip(nodes, splits, alike, strict=True)]
        return [Part(effect_of([term], self.basis.features, len(self.contrast)), [term]) for term in leaves]

    def _term(self, size: float, *places: int) -> Term:
        return Term(size * self.contrast, tuple(curve for at in places if (curve := self.basis.curves[at])))
