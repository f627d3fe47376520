"""The main family of candidates: each curve alone, and the product of each pair, all weighed at once."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from coda_spark.arrays import Floats, Ints, chunks
from coda_spark.policy.effects.basis import Basis
from coda_spark.policy.effects.bayes_factors import Part, PartialResidual, Proposal, bayes_factors, log_sum_exp
from coda_spark.policy.effects.curves import Curve, LazyTerms, Term
from coda_spark.policy.effects.tree_candidates import TreeCandidates

_KNOWN = 0.1  # of the variance of the other parts, that a step explains
_SHORTLIST = 400
_NEGLIGIBLE = 0.01  # of the posterior
_MOST_CELLS = 400_000  # rows x terms in a posterior mean
_USUAL_NOISE = 1.5  # times the average: a term whose rows are noisier than this is judged by its own

_REACH = 12  # in log odds: less likely cuts are left out


class Products:
    """The candidates of a basis, for one contrast of the arms."""

    def __init__(self, basis: Basis, contrast: Floats, exposure: Floats, numeric: frozenset[int]) -> None:
        """`exposure` is each row's to the contrast, and `numeric` has the features whose cuts can move."""
        self.basis, self.contrast, self.exposure, self.numeric = basis, contrast, exposure, numeric
        weights = exposure**2
        table = basis.table(weights)
        self.centres = table[basis.first, basis.second] / weights.sum()  # of the candidates
        squares = basis.sums(weights, 2) - self.centres**2 * weights.sum()
        # Less than a few rows' worth is no evidence, and may be rounding error.
        least = max(2 * weights.mean(), 1e-5 * weights.sum())
        self.squares = np.where(squares > least, squares, np.inf)
        self.trees = TreeCandidates(basis, contrast, table, least)

    def propose(self, rest: PartialResidual) -> Iterator[Proposal]:
        """Yields the posteriors of trees and of products. The residual is orthogonal to the exposure already."""
        residual, noise = rest.residual, rest.noise
        log_prior = self.basis.log_prior_given(self._known_steps(rest.explained))
        table = self.basis.table(self.exposure * residual)
        if self.basis.steps > 1:
            yield self.trees.propose(table, noise)
        cross = table[self.basis.first, self.basis.second]
        rough_log_odds = cross**2 / self.squares / (2 * noise) + log_prior - np.log1p(self.squares) / 2
        listed = np.flatnonzero(rough_log_odds > rough_log_odds.max(initial=-np.inf) - 10)
        if not len(listed):
            return
        listed = listed[np.argsort(-rough_log_odds[listed], kind="stable")[:_SHORTLIST]]
        log_factors, _ = bayes_factors(cross[listed], self.squares[listed], noise)
        log_odds = log_factors + log_prior[listed]
        total = float(log_sum_exp(log_odds))

        order = np.argsort(-log_odds, kind="stable")
        shares = np.exp(log_odds[order] - total)
        count = min(1 + np.searchsorted(shares.cumsum(), 1 - _NEGLIGIBLE), max(20, _MOST_CELLS // len(residual)))
        likely = listed[order[:count]]
        columns = self.basis.columns(likely)
        columns -= self.centres[likely, None]
        own_noise = self._own_noise(columns, residual, cross[likely], self.squares[likely])
        log_factors, means = bayes_factors(
            cross[likely], self.squares[likely], np.maximum(noise, own_noise / _USUAL_NOISE)
        )
        log_odds = log_factors + log_prior[likely]
        posterior = np.exp(log_odds - log_sum_exp(log_odds))
        total = float(log_sum_exp(log_odds) - np.log(shares[:count].sum()))
        yield Proposal(total, partial(self._mean, likely, columns, posterior, means, residual, noise))

    def _known_steps(self, explained: Floats) -> Ints:
        """Returns the steps that the other parts use: for each feature the most correlated one, if it is much so."""
        basis, weights = self.basis, self.trees.weights[0]
        steps = np.arange(1, 1 + basis.steps)
        if not explained.any():
            return steps[:0]
        squares = np.maximum(weights[steps] * (1 - weights[steps] / weights[0]), self.trees.least)
        cross = basis.values[1 : 1 + basis.steps] @ (self.exposure * explained).astype(np.float32)
        likeness = cross**2 / squares / (explained @ explained)
        ranked = steps[np.argsort(-likeness, kind="stable")][: np.count_nonzero(likeness > _KNOWN)]
        return ranked[np.unique(basis.feature[ranked], return_index=True)[1]]

    def _own_noise(self, columns: Floats, residual: Floats, cross: Floats, squares: Floats) -> Floats:
        """Returns each candidate's sandwich estimate of the noise, so that a few outliers cannot make a term."""
        noise = np.zeros(len(columns))
        for chunk in chunks(len(residual)):
            regressors = columns[:, chunk] * self.exposure[chunk]
            scores = regressors * (-cross / squares)[:, None]
            scores += residual[chunk]
            scores *= regressors
            noise += np.einsum("cr,cr->c", scores, scores)
        return noise / squares

    def _mean(
        self, likely: Ints, columns: Floats, posterior: Floats, means: Floats, residual: Floats, noise: float
    ) -> Part:
        """Returns the posterior mean. Where most of the posterior is on one form, its cuts are freed from the grid."""
        forms = self.basis.forms(likely)
        leader = int(posterior.argmax())
        alike = forms == forms[leader]
        share = posterior[alike].sum()
        places = self.basis.first[likely[leader]], self.basis.second[likely[leader]]
        curves = self.basis.factors(likely[leader])
        movable = [
            self.basis.is_step(at) and curve.feature in self.numeric and len(curve.knots) == 2
            for at, curve in zip(filter(None, places), curves, strict=True)
        ]
        weights = posterior * means
        values, terms = np.zeros(len(residual)), []
        if share > 0.5 and any(movable):
            curves, product, mean = _with_posterior_cuts(
                curves, movable, self.basis.features, self.exposure, residual, noise
            )
            values, terms = share * mean * product, [Term(share * mean * self.contrast, curves)]
            weights = weights * ~alike
        values = values + weights @ columns + weights @ self.centres[likely]

        def listing() -> Iterator[Term]:
            yield from terms
            for at in np.flatnonzero(weights):
                yield Term(weights[at] * self.contrast, self.basis.factors(likely[at]))

        return Part(np.outer(values, self.contrast), LazyTerms(listing))


def _with_posterior_cuts(
    curves: Sequence[Curve], movable: Sequence[bool], features: Floats, exposure: Floats, residual: Floats, noise: float
) -> tuple[tuple[Curve, ...], Floats, float]:
    """Returns the curves, their product on the rows, and its coefficient.

    Each step in turn, given the other, is replaced by its posterior mean over every cut of its feature.
    """
    curves = list(curves)
    values = [curve(features) for curve in curves]
    steps = [place for place, moves in enumerate(movable) if moves]
    rising = [curve.values[0] == 0 for curve in curves]
    mean = 0.0
    for place in [*steps, *steps[:-1]]:
        other = values[1 - place] if len(curves) == 2 else np.ones(len(residual))
        feature = curves[place].feature
        if found := _step(feature, features[:, feature], rising[place], other, exposure, residual, noise):
            curves[place], mean = found
            values[place] = curves[place](features)
    return tuple(curves), np.prod(values, axis=0), mean


def _step(
    feature: int, column: Floats, rising: bool, other: Floats, exposure: Floats, residual: Floats, noise: float
) -> tuple[Curve, float] | None:
    weights = exposure**2
    present = ~np.isnan(column)
    levels, level = np.unique(column[present], return_inverse=True)

    def inside(terms: Floats) -> Floats:
        """Returns for each cut between neighbouring levels the sum over the rows where the step is 1."""
        by_level = np.bincount(level, terms[present])
        above = by_level.sum() - by_level.cumsum()[:-1]
        return above if rising else terms.sum() - above

    cross = inside(other * exposure * residual)
    squares = inside(other**2 * weights) - inside(other * weights) ** 2 / weights.sum()
    squares = np.where(squares > 2 * weights.mean(), squares, np.inf)
    rough_log_odds = cross**2 / squares / (2 * noise)
    if not rough_log_odds.any():
        return None
    cuts = np.flatnonzero((rough_log_odds > rough_log_odds.max() - _REACH) & np.isfinite(squares))
    log_factors, means = bayes_factors(cross[cuts], squares[cuts], noise)
    posterior = np.exp(log_factors - log_sum_exp(log_factors))

    passed = np.zeros(len(levels))
    passed[cuts + 1] = posterior
    knots = np.union1d(cuts, cuts + 1)
    curve = Curve(feature, levels[knots], passed.cumsum()[knots])
    return curve if rising else curve.complement(), float(posterior @ means)
