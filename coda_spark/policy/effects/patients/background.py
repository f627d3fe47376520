"""The background: many small terms, which are always in the model.

They come in groups, and groups in families. A group's coefficients are normal, and its variance is its share of its
family's, which is unknown. Some groups may instead be large on their own. These sizes are summed over on grids, and
none is maximised, so doubt about them reaches the intervals. Expectation propagation (Minka, 2001) stands a normal
*site* in for each coefficient's prior. Sizes are in standard deviations of the noise.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.policy.effects.patients.axes import Axis
from coda_spark.policy.effects.patients.sample import Factor, Product, Term

_FAMILY_SIZES = np.array([0.02, 0.06, 0.11, 0.18, 0.3, 0.6, 1.2])
_PLAIN, _INTRICATE = [0.12, 0.15, 0.25, 0.26, 0.15, 0.05, 0.02], [0.35, 0.25, 0.19, 0.12, 0.055, 0.025, 0.01]
_FAMILY_PRIOR = np.array([_PLAIN, _INTRICATE, _INTRICATE, _PLAIN, _INTRICATE, _INTRICATE])  # of each `Family`
_LARGE_SIZES = np.array([0.1, 0.2, 0.4, 0.8, 2.0, 6.0, 50.0])
_LARGE_PRIOR = np.array([0.2, 0.3, 0.25, 0.15, 0.07, 0.025, 0.005])
_LARGE_WAVES, _LARGE_LEVELS = 0.25, 0.2  # the chance that any such group is large
_WAVING, _PAIRED, _FINE = 12, 8, 5  # so many of the likeliest numbers have terms of each kind
_MOST_TERMS = 320
_FLAT = 1e-6  # the precision of a constant's prior
_WIDEST = 1.5  # a site's variance, over its coefficient's mean square
_STEP = 0.6  # of the way to its new value that a site moves


class Family(IntEnum):
    LINES, WAVES, PAIRS, LEVELS, SCORES, FINE = range(6)


class Group(NamedTuple):
    products: Sequence[Product]
    scales: Sequence[float]  # of each one's coefficient
    family: Family
    share: float  # of the family's variance
    large: float = 0.0  # the prior chance


def groups_of(
    axes: Sequence[Axis], prior: Floats, relevance: Floats, chosen: Collection[int], scores: Collection[int]
) -> Iterator[Group]:
    """Yields groups for the `chosen` covariates' axes and the `scores`', the most useful first.

    `prior` has each axis's share of the effect, and `relevance` the same given the large terms so far.
    """
    ranked = sorted(chosen, key=lambda at: -relevance[at])
    numbers = [at for at in ranked if axes[at].lines]
    categories = sum(axes[at].is_category for at in ranked)

    def waves(at: int, family: Family, share: float) -> Iterator[Group]:
        if shapes := axes[at].waves:
            scales = [2 / order**0.7 for order in range(1, 1 + len(shapes))]
            yield Group([(Factor(at, each),) for each in shapes], scales, family, share, _LARGE_WAVES * relevance[at])

    def product(family: Family, share: float, *factors: Factor) -> Group:
        return Group([factors], [2.0 ** len(factors)], family, share)

    for at in scores:
        yield from (product(Family.SCORES, 0.25 / len(scores), Factor(at, each)) for each in axes[at].lines[:1])
        yield from waves(at, Family.SCORES, 0.1 / len(scores))
    for at in ranked:
        axis = axes[at]
        yield from (product(Family.LINES, prior[at] / len(axis.lines), Factor(at, each)) for each in axis.lines)
        flags = [(Factor(at, each),) for each in axis.levels]
        if axis.is_category:
            yield Group(flags, [1] * len(flags), Family.LEVELS, 0.5 / categories, _LARGE_LEVELS / categories)
        elif flags:
            yield Group(flags, [1], Family.LINES, prior[at])
    for at in numbers[:_WAVING]:
        yield from waves(at, Family.WAVES, relevance[at] / 2)
    line = {at: Factor(at, axes[at].lines[-1]) for at in numbers}
    for one, other in combinations(numbers[:_PAIRED], 2):
        yield product(Family.PAIRS, 2 * relevance[one] * relevance[other], line[one], line[other])

    # These add little to the fit. They show how much of the effect is too intricate for any term here.
    top = numbers[:_FINE]
    square = {at: Factor(at, axes[at].waves[0]) for at in top if axes[at].waves}
    fine: list[Product] = [(line[one], square[other]) for one, other in permutations(top, 2) if other in square]
    fine += [*combinations(square.values(), 2), *combinations(map(line.__getitem__, top), 3)]
    weights = [float(np.prod([2 * relevance[factor.axis] for factor in each])) for each in fine]
    for each, weight in zip(fine, weights, strict=True):
        yield product(Family.FINE, weight / sum(weights) / 2, *each)


class Background:
    """The constants, which come first and have no prior, and then the groups' terms for each contrast."""

    def __init__(self, groups: Sequence[Group], contrasts: int, earlier: Mapping[Term, Floats]) -> None:
        """`earlier` has sites to start from."""
        within = np.cumsum([len(group.products) for group in groups]) * contrasts <= _MOST_TERMS
        kept = [(contrast, group) for contrast in range(contrasts) for group in groups[: within.sum()]]
        constants = [Term(contrast) for contrast in range(contrasts > 1, contrasts)]  # one arm's follows from the rest
        self.terms = [*constants, *(Term(contrast, each) for contrast, group in kept for each in group.products)]
        self._free = slice(len(constants), None)
        counts = np.array([len(group.products) for _, group in kept], int)
        self._starts, self._group = counts.cumsum() - counts, np.repeat(np.arange(len(kept)), counts)
        self._family = np.array([group.family for _, group in kept], int)
        self._members = (self._family == np.arange(len(Family))[:, None]).astype(float)
        self._large = np.array([min(group.large, 0.5) for _, group in kept])[:, None]
        small = np.outer([group.share for _, group in kept], _FAMILY_SIZES**2)
        scales = np.array([scale for _, group in kept for scale in group.scales])[:, None]
        self._variances = scales**2 * np.hstack([small, np.tile(_LARGE_SIZES**2, (len(kept), 1))])[self._group]
        self._family_sizes = _FAMILY_PRIOR  # their posterior

        starts = zip(self.terms[self._free], self._variances[:, 2].tolist(), strict=True)
        sites = [*[(_FLAT, 0)] * len(constants), *(earlier.get(term, (1 / variance, 0)) for term, variance in starts)]
        self.sites = np.array(sites, float).T  # each one's precision, and that times its mean

    @property
    def fine_variance(self) -> float:
        """The posterior mean of the variance between patients that the finest terms add to a contrast."""
        is_there = self._members[Family.FINE].any()
        return float(self._family_sizes[Family.FINE] @ _FAMILY_SIZES**2 / 2 * is_there)

    def update(self, mean: Floats, variance: Floats) -> None:
        """Moves the sites, given each coefficient's posterior mean and variance under them."""
        if not len(self._group):
            return
        site, site_pull = self.sites[:, self._free]
        mean, variance = mean[self._free], variance[self._free]
        # What the data and the other priors say of each coefficient, and then its posterior under its true prior.
        precision, pull = np.maximum(1 / variance - site, 1e-6), mean / variance - site_pull
        spreads = self._variances / (1 + self._variances * precision[:, None])
        means = spreads * pull[:, None]
        weights = self._weigh((means * pull[:, None] + np.log(spreads / self._variances)) / 2)[self._group]
        mean = (weights * means).sum(axis=1)
        variance = (weights * (spreads + (means - mean[:, None]) ** 2)).sum(axis=1)
        variance = np.minimum(variance, 1 / (precision + 1 / (_WIDEST * (mean**2 + variance))))
        # The step is in the coefficient's own moments: in the site's, a tight one would take long to loosen.
        before = 1 / (precision + site)
        mean = _STEP * mean + (1 - _STEP) * before * (pull + site_pull)
        variance = _STEP * variance + (1 - _STEP) * before
        self.sites[:, self._free] = np.maximum(1 / variance - precision, _FLAT), mean / variance - pull

    def _weigh(self, log_likelihoods: Floats) -> Floats:
        """Returns each group's posterior over its sizes, from its coefficients' likelihoods of them."""
        by_group = np.add.reduceat(log_likelihoods, self._starts)
        count = len(_FAMILY_SIZES)
        by_group[:, count:] -= np.where(self._large, 0, np.inf)
        likelihoods = np.exp(by_group - by_group.max(axis=1, keepdims=True)) + 1e-200
        small, large = likelihoods[:, :count] * (1 - self._large), likelihoods[:, count:] * _LARGE_PRIOR * self._large
        either = small + large.sum(axis=1, keepdims=True)
        by_family = self._members @ np.log(either)
        sizes = np.exp(by_family - by_family.max(axis=1, keepdims=True)) * _FAMILY_PRIOR
        self._family_sizes = sizes / sizes.sum(axis=1, keepdims=True)
        given = self._family_sizes[self._family] / either
        return np.hstack([given * small, given.sum(axis=1, keepdims=True) * large])
