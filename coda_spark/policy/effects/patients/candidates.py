"""The candidates for a large term, which is a product of up to three shapes, and their prior.

There are millions, so the sampler gets an importance sample of them: each is drawn with a chance that follows its odds
beside the present terms, and its prior is divided by that chance.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.policy.effects.patients.axes import Axis
from coda_spark.policy.effects.patients.sample import Factor, Product, Sample, Term

NEW_AXIS = 3.0  # the weight of the prior over axes, where each axis that is in use has a weight of 1
_NEW_SHAPE = 6.0  # the same for shapes
_RATES = 0.0, 0.25, 0.15, 0.025  # of a first large term, by its number of factors
_ALIKE_CUTS = 0.08  # of an axis's steps: a parent's one cut stands for so many
_MOST_EXTENDED, _MOST_LINES, _MOST_STEPS = 24, 8, 4  # parents of each kind


class Candidate(NamedTuple):
    term: Term
    chance: float  # that it was drawn
    drawn: Factor  # the factor that this is the chance of, given the others


class State(NamedTuple):
    """Where the sampler stopped, in units of the outcome."""

    sizes: Mapping[Term, float]  # of the large terms
    residual: Floats  # of those and the background
    likely: Sequence[Term]  # that it visited most


class Prior:
    """An urn: each large term makes another likelier, and most so one that shares its axes or its shapes."""

    def __init__(self, candidates: Sequence[Candidate], axes: Sequence[Axis], shares: Floats, contrasts: int) -> None:
        shapes = sorted({factor[:2] for each in candidates for factor in each.term.factors})
        place = {shape: at for at, shape in enumerate(shapes)}
        self._used = [[place[factor[:2]] for factor in each.term.factors] for each in candidates]
        self._factors = np.array([[*each, -1, -1][:3] for each in self._used], int).reshape(-1, 3).T
        self._drawn = np.array([place[each.drawn[:2]] for each in candidates], int)
        self._axis = np.array([axis for axis, _ in shapes], int)
        self._axes, self._of_axis = len(axes), NEW_AXIS * shares[self._axis]
        self._of_shape = _NEW_SHAPE * np.array([axes[axis].prior[shape] for axis, shape in shapes])
        self._stands_for = np.array([_stands_for(axes, Factor(*shape)) for shape in shapes])
        self._thinned = -np.log(np.array([each.chance for each in candidates]) * self._stands_for[self._drawn])
        factors = [each.term.factors for each in candidates]
        sides = [sum(axes[axis].is_flag(shape) for axis, shape, _ in each) * (len(each) > 1) for each in factors]
        self._rates = np.log([_RATES[len(each)] / contrasts for each in factors]) - np.log(2) * np.array(sides)
        self._known: dict[frozenset[int], Floats] = {}

    def __call__(self, present: Sequence[int]) -> Floats:
        """Returns each candidate's log prior odds of joining those that are `present`."""
        if (key := frozenset(present)) not in self._known:
            places = np.array([at for each in present for at in self._used[each]], int)
            used = np.bincount(places, minlength=len(self._axis))
            is_new, on_axis = used == 0, np.bincount(self._axis, used > 0, self._axes)
            anew = self._of_shape * (self._of_axis + on_axis[self._axis]) / (NEW_AXIS + on_axis.sum())
            chances = np.where(is_new, anew * self._stands_for, anew + used) / (_NEW_SHAPE + used.sum())
            of_factors = np.append(np.log(chances), 0)[self._factors].sum(axis=0)
            self._known[key] = self._rates + of_factors + self._thinned * is_new[self._drawn] + math.log1p(len(key))
        return self._known[key]


def _stands_for(axes: Sequence[Axis], factor: Factor) -> float:
    steps = axes[factor.axis].steps
    return max(_ALIKE_CUTS * len(steps), 1) if factor.shape in steps else 1.0


class Proposer:
    """Weighs every shape of every axis as a further factor of some parents, and draws candidates by those weights."""

    def __init__(self, fewest: int) -> None:
        self._fewest = fewest
        self._best_steps: dict[tuple[int, int], Factor] = {}  # by contrast and axis, at the last scan

    def __call__(self, sample: Sample, state: State, relevance: Floats, count: int) -> list[Candidate]:
        """Returns about `count` candidates, among which are the present terms and their parts."""
        found = {}
        for contrast, factors in state.sizes:
            for part in filter(None, [factors, *_less_one(factors)]):
                term = Term.of(contrast, part)
                found[term] = Candidate(term, 1.0, term.factors[0])
        scans = [each for at in range(len(sample.exposure)) for each in self._scans(sample, state, relevance, at)]
        chances = _chances(np.concatenate([np.zeros(0), *(weights.ravel() for *_, weights in scans)]), count / 1.5)
        picked = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))  # evenly along the cuts
        starts = np.cumsum([0, *(weights.size for *_, weights in scans)])
        for at, scan in zip(picked.tolist(), np.searchsorted(starts, picked, "right") - 1, strict=True):
            contrast, axis, parents, weights = scans[scan]
            parent, shape = divmod(at - int(starts[scan]), weights.shape[1])
            has_sides = bool(parents[parent]) and sample.axes[axis].is_flag(shape)
            for factor in (Factor(axis, shape), Factor(axis, shape, True))[: 1 + has_sides]:
                term = Term.of(contrast, (*parents[parent], factor))
                if term not in found or found[term].chance < chances[at]:
                    found[term] = Candidate(term, chances[at], factor)
        usable = (term for term in found if term in state.sizes or not sample.rests_on_few(term.factors, self._fewest))
        return [found[term] for term in usable]

    def _trials(self, sample: Sample, state: State, relevance: Floats, contrast: int) -> list[tuple[Product, Floats]]:
        """Returns parents, each with the residual that a further factor is to explain."""
        present = [term for term in state.sizes if term.contrast == contrast]
        sizes = np.array(list(state.sizes.values()))
        # The background may have taken up what one large term explains better.
        plain = sample.less_constants(sample.response - sample.explained(list(state.sizes), sizes))
        trials: list[tuple[Product, Floats]] = [((), plain)]
        for term in present:
            without = state.residual + sample.explained([term], np.array([state.sizes[term]]))
            trials += [(parent, without) for parent in _less_one(term.factors)]

        ranked = np.argsort(-relevance, kind="stable").tolist()
        hopes = [term.factors for term in (*present, *state.likely) if term.contrast == contrast]
        hopes += [(step,) for axis in ranked[:_MOST_STEPS] if (step := self._best_steps.get((contrast, axis)))]
        parents: list[Product] = []
        for factors in hopes:
            flags = [each for each in factors if sample.axes[each.axis].is_flag(each.shape)]
            parents += [(each,) for each in (*factors, *(Factor(*each[:2], not each.is_flipped) for each in flags))]
            parents += [factors] if len(factors) == 2 else []
        parents = list(dict.fromkeys(parents))[:_MOST_EXTENDED]
        for axis in ranked[:_MOST_LINES]:
            lines = sample.axes[axis].lines
            parents += [(Factor(axis, lines[-1]),)] if lines and sample.axes[axis].prior[lines[-1]] else []
        return trials + [(parent, state.residual) for parent in dict.fromkeys([(), *parents])]

    def _scans(
        self, sample: Sample, state: State, relevance: Floats, contrast: int
    ) -> Iterator[tuple[int, int, list[Product], Floats]]:
        """Yields for each axis the parents, and parents x shapes: about the chance that each product is present."""
        trials, axes = self._trials(sample, state, relevance, contrast), sample.axes
        exposure, count = sample.exposure[contrast] / sample.relative_sd, len(trials)
        by_row = np.empty((2 * count, len(sample)))
        for at, (parent, residual) in enumerate(trials):
            regressor = sample.values(parent) * exposure
            by_row[at], by_row[count + at] = regressor * residual / (sample.relative_sd * sample.sigma), regressor**2
        total_cross, total_square = np.split(by_row.sum(axis=1), 2)
        total_square += 1e-12
        least = total_square / np.maximum(np.count_nonzero(by_row[count:], axis=1), 1) * self._fewest / 4
        by_row = np.ascontiguousarray(by_row.T)

        in_use = {factor[:2] for term in state.sizes for factor in term.factors}

        def chance(factor: Factor) -> float:
            anew = relevance[factor.axis] * axes[factor.axis].prior[factor.shape] * _stands_for(axes, factor)
            return float(anew + 0.1 * (factor[:2] in in_use))

        odds = [_RATES[len(each) + 1] * (1 + len(state.sizes)) * math.prod(map(chance, each)) for each, _ in trials]
        parents = list(dict.fromkeys(parent for parent, _ in trials))
        is_trial_of = np.array([[parent == each for each, _ in trials] for parent in parents], float)
        is_free = np.ones((len(axes), count), bool)
        for at, (parent, _) in enumerate(trials):
            is_free[[factor.axis for factor in parent], at] = False

        for place, axis in enumerate(axes):
            sums = sample.interpolations[place].T @ by_row
            linear = axis.tables @ sums
            cross = linear[:, :count] - linear[:, count:] * (total_cross / total_square)
            square = axis.tables**2 @ sums[:, count:] - linear[:, count:] ** 2 / total_square
            prior = np.outer(relevance[place] * axis.prior, odds * is_free[place]) * (square > least)
            square = np.maximum(square, 0) + 2  # the precision of a coefficient's prior
            gains = np.where(prior > 0, cross**2 / (2 * square), 0)
            top = gains.max(axis=0)
            weights = prior * np.exp(gains - top) * np.sqrt(2 / square)
            weights /= weights.sum(axis=0) + np.exp(-top)
            if (flags := weights[axis.steps.start :, 0]).any():
                self._best_steps[contrast, place] = Factor(place, axis.steps.start + int(flags.argmax()))
            yield contrast, place, parents, is_trial_of @ weights.T


def _less_one(factors: Product) -> list[Product]:
    return [factors[:at] + factors[at + 1 :] for at in range(len(factors))]


def _chances(weights: Floats, total: float) -> Floats:
    """Returns chances in proportion to the weights, but at most 1, that add up to about `total`."""
    chances = weights * (total / (weights.sum() or 1))
    for _ in range(4):
        chances = np.minimum(chances, 1)
        chances *= min(total / (chances.sum() or 1), 10)
    return np.minimum(chances, 1)
