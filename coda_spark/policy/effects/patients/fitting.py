"""Fits the posterior of the effects, in rounds.

Each covariate becomes an axis (axes.py), and so do the risk and the sources' effects (scores.py). A round proposes
candidates for large terms (candidates.py), and samples among them (sampler.py) beside a background of small ones
(background.py). Then it estimates the noise again (sample.py).
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from coda_spark.arrays import Floats
from coda_spark.data.rows import one_row_each
from coda_spark.policy.effects.curves import Curve
from coda_spark.policy.effects.patients.axes import Axis, round_knots
from coda_spark.policy.effects.patients.background import Background, Family, Group, groups_of
from coda_spark.policy.effects.patients.candidates import NEW_AXIS, Prior, Proposer, State
from coda_spark.policy.effects.patients.sample import Factor, Sample, Term
from coda_spark.policy.effects.patients.sampler import sample_posterior
from coda_spark.policy.effects.patients.scores import Risk, SourceEffect, source_scores
from coda_spark.policy.effects.patients.surface import Surface, with_scores
from coda_spark.policy.effects.residualised import Residualised

EARLY_ROWS = 12_000  # that place the knots, and serve all rounds but the last
_MOST_PROGNOSTIC, _MOST_COVARIATES = 44, 64
_BY_RISK = 0.25  # of the covariates' prior follows their part in the risk, and the rest is even
_RISK, _SOURCES = 0.08, 0.7  # the prior of the scores, where that of all covariates is 1
_AS_IT_IS = 0.8
_ROUNDS = 2, 5  # before the last, at least and at most
_RUNS = 2, 7  # of the sampler, in those rounds and in the last
_CANDIDATES = 130
_SPREAD = 24  # columns
_MOST_DRAWS = 128
# No finite set of terms is the truth. So this share of the mean posterior variance is added to each patient's.
_REMAINDER = 0.55
_FEW_LARGE = 3  # terms of a contrast. The more that an effect needs beyond these, the more it lacks


class OutcomeFacts(NamedTuple):
    expected: Floats  # each row's mean outcome over the arms, by the nuisance model
    ends: tuple[float, float] | None  # if the outcome is a chance, or is much like one
    limit: float | None  # the largest possible effect
    has_outliers: bool  # whether a residual that is far out may be pulled in


def fit_surface(
    data: Residualised,
    categories: Mapping[int, int],
    outcome: OutcomeFacts,
    sources: Sequence[SourceEffect],
    *,
    fewest: int,
    alpha: float,
    seed: int,
) -> Surface:
    """Returns the posterior of the effects. No knot, level or product in it rests on under `fewest` patients.

    `categories` has, for each feature that holds unordered codes, the code that stands for any other level. A
    patient's rows must be together, and the first rows a fair sample.
    """
    data = replace(data, features=_without_rare_others(data, categories, fewest))
    head = np.arange(min(len(data), EARLY_ROWS))
    early = data[head] if len(data) > EARLY_ROWS and data[head].given.all() else data
    counted, expected = one_row_each(early.unit), outcome.expected[: len(early)]

    def axis_of(feature: int, column: Floats) -> Axis:
        if feature in categories:
            return Axis(feature, np.arange(categories[feature] + 2.0), column[counted], fewest, is_category=True)
        return Axis(feature, round_knots(column[counted], fewest), column[counted], fewest)

    width = data.features.shape[1]
    prognostic, others = _screened(early, categories, expected)
    axes = [axis for at in sorted([*prognostic, *others]) if (axis := axis_of(at, early.features[:, at])).prior.any()]
    risk = Risk.of(axes, early.features, expected, outcome.ends)
    even = 1 / (width if others else max(len(axes), 1))
    prior = list((1 - _RISK) * ((1 - _BY_RISK) * even + _BY_RISK * risk.strengths / risk.strengths.sum()))
    # To be picked for its effect is no evidence that many others have one, so such a covariate has no small terms.
    chosen = [place for place, axis in enumerate(axes) if axis.feature not in others]

    offered = [(risk.terms, _RISK)]
    if sources:
        from_sources = source_scores(sources, early, axes, early.covariates[counted], fewest)
        offered += [(terms, _SOURCES * odds) for terms, odds in from_sources]
    scores, covariates, envelope = [terms for terms, _ in offered], len(axes), None
    data = replace(data, features=with_scores(data.features, scores))
    for feature, (_, share) in enumerate(offered, width):
        # Rounded, so that no two knots differ only by what saving the model would lose.
        if (axis := axis_of(feature, data.features[: len(early), feature].round(4))).prior.any():
            if feature > width and len(axis.knots) > 2:  # a source's effect most likely acts as it is
                axis.prior = (1 - _AS_IT_IS) * axis.prior + _AS_IT_IS * (np.arange(len(axis.prior)) == axis.lines[0])
            axes.append(axis)
            prior.append(share)
            if feature == width and outcome.ends:
                envelope = risk.envelope(axis, data.features[:, feature])

    def sample_of(rows: Residualised) -> Sample:
        return Sample(rows, axes, envelope, clips=outcome.has_outliers)

    sample = sample_of(data[head] if len(early) < len(data) else data)
    fit = _Fit(sample, np.array(prior), chosen, range(covariates, len(axes)), fewest, seed)
    for done in range(1, _ROUNDS[1] + 1):
        before = len(fit.state.sizes)
        fit.round(is_last=False, refits_relative_sd=done == 1)
        if done >= _ROUNDS[0] and len(fit.state.sizes) <= before + 1:
            break
    if len(sample) < len(data):
        fit.move_to(sample_of(data))
    fit.round(is_last=True)

    contrasts = data.contrasts()
    products, contrast, sizes, spread, remainder = fit.summary(contrasts)
    if not covariates and (data.features[:, :width] != data.features[0, :width]).any():
        # Patients differ, and are too few to show how their effects do. All of the noise could be that.
        remainder += fit.sample.sigma**2 / np.mean(fit.sample.exposure**2)
    critical = float(stdtrit(max(fit.sample.patients - 2, 1), 1 - alpha / 2))
    return Surface(scores, products, contrast, sizes, spread, contrasts, remainder, envelope, critical, outcome.limit)


def _without_rare_others(data: Residualised, categories: Mapping[int, int], fewest: int) -> Floats:
    """Returns the features. If few patients have any other level, they get a code that no term has."""
    features = data.features.copy(order="F") if categories else data.features
    for feature, other in categories.items():
        is_other = features[:, feature] == other
        features[is_other, feature] += len(np.unique(data.unit[is_other])) < fewest
    return features


def _screened(data: Residualised, categories: Collection[int], expected: Floats) -> tuple[list[int], list[int]]:
    """Returns the covariates that bear most on the outcome, and of the rest those that bear most on the effect."""
    if (width := data.features.shape[1]) <= _MOST_COVARIATES:
        return list(range(width)), []
    residual = data.less_constants(data.response)
    targets = np.vstack([expected, data.contrasts() @ data.exposure.T * residual])
    targets = (targets - targets.mean(axis=1, keepdims=True)) / (targets.std(axis=1, keepdims=True) + 1e-300)
    strengths = np.zeros((width, len(targets)))
    for feature, column in enumerate(data.features.T):
        if feature in categories:
            cell = np.nan_to_num(column + 1).astype(np.int64)
        else:
            present = np.sort(column[:1000][~np.isnan(column[:1000])])
            edges = present[np.arange(1, 4) * len(present) // 4] if len(present) else present
            cell = (column > edges[:, None]).sum(axis=0) + 4 * np.isnan(column)
        rows = np.bincount(cell)
        if freedom := np.count_nonzero(rows) - 1:
            squares = np.array([(np.bincount(cell, each) ** 2 / np.maximum(rows, 1)).sum() for each in targets])
            strengths[feature] = (squares - freedom) / math.sqrt(freedom)
    prognostic = np.argsort(-strengths[:, 0], kind="stable")[:_MOST_PROGNOSTIC].tolist()
    others = [at for at in np.argsort(-strengths[:, 1:].max(axis=1), kind="stable").tolist() if at not in prognostic]
    return prognostic, others[: _MOST_COVARIATES - _MOST_PROGNOSTIC]


class _Fit:
    """The posterior so far, in units of the outcome."""

    def __init__(
        self, sample: Sample, prior: Floats, chosen: Sequence[int], scores: Sequence[int], fewest: int, seed: int
    ) -> None:
        """`prior` has each axis's share. Those that are `chosen`, and the `scores`, have terms in the background."""
        self.sample, self._prior, self._chosen, self._scores = sample, prior, chosen, scores
        self._relevance, self._propose, self._rng = prior, Proposer(fewest), np.random.default_rng(seed)
        self._fewest = fewest
        self._sites: dict[Term, Floats] = {}
        self._precisions: dict[Term, float] = {}
        self.state = State({}, sample.less_constants(sample.response), [])

    def round(self, *, is_last: bool, refits_relative_sd: bool = False) -> None:
        sample, sigma, contrasts = self.sample, self.sample.sigma, len(self.sample.exposure)
        candidates = self._propose(sample, self.state, self._relevance, round(_CANDIDATES * contrasts**0.5))
        groups = groups_of(sample.axes, self._prior, self._relevance, self._chosen, self._scores)
        units = np.array([sigma**2, sigma])
        sites = {term: site * units for term, site in self._sites.items()}
        background = Background([each for each in groups if self._takes(each, is_last=is_last)], contrasts, sites)
        large = [each.term for each in candidates]
        self._terms = [*background.terms, *large]

        baseline = [term.factors for term in background.terms if len(term.factors) < 3]
        baseline = list(dict.fromkeys([*baseline, *(term.factors for term in self.state.sizes)]))
        self._gram, cross = sample.normal_equations(self._terms, baseline)
        prior = Prior(candidates, sample.axes, self._prior, contrasts)
        present = {large.index(term): precision for term, precision in self._precisions.items()}
        steps = int(np.clip(math.sqrt(len(sample) * len(sample.axes)) / 4, 16, 80))  # larger fits can afford more
        mean, draws, last = sample_posterior(
            self._gram, cross, background, prior, present, _RUNS[is_last], steps, self._rng
        )
        self._mean, self._last, self._deviations = sigma * mean, sigma * last, sigma * (draws - mean)
        self._fine_variance = sigma**2 * background.fine_variance
        small = len(background.terms)
        visits = (draws[:, small:] != 0).mean(axis=0)
        self._remainder = _REMAINDER * max(visits.sum() / contrasts / _FEW_LARGE, 1)
        if is_last:
            return

        self._sites = dict(zip(background.terms, background.sites.T / units, strict=True))
        self._precisions = {large[at]: precision for at, precision in present.items()}
        self._parameters = float(np.mean(((draws - mean) @ self._gram * (draws - mean)).sum(axis=1)))
        clear = mean[:small] ** 2 / (mean[:small] ** 2 + 4 * draws[:, :small].var(axis=0))
        self._weigh_axes(np.append(clear**2 * [len(term.factors) == 1 for term in background.terms], visits))
        visited = [large[at] for at in np.argsort(-visits, kind="stable")[: np.count_nonzero(visits)].tolist()]
        by_axis = {term.factors[0].axis: term for term in reversed(visited) if len(term.factors) == 1}
        likely = sorted(by_axis.values(), key=visited.index)[:3] + [t for t in visited if len(t.factors) == 2][:2]
        self.state = self.state._replace(sizes={large[at]: self._last[small + at] for at in present}, likely=likely)
        self.move_to(sample, refits_relative_sd=refits_relative_sd)

    def _takes(self, group: Group, *, is_last: bool) -> bool:
        if group.family == Family.FINE and not is_last:
            return False
        return len(group.products[0]) == 1 or not self.sample.rests_on_few(group.products[0], self._fewest)

    def move_to(self, sample: Sample, *, refits_relative_sd: bool = True) -> None:
        """Goes on with these rows, whose noise is estimated from what the posterior leaves."""
        self.sample, (fitted, last) = sample, sample.explained(self._terms, np.array([self._mean, self._last]))
        sample.refit_noise(fitted, self._parameters)
        if refits_relative_sd:
            sample.refit_relative_sd(fitted)
            sample.refit_noise(fitted, self._parameters)
        self.state = self.state._replace(residual=sample.response - last)

    def _weigh_axes(self, chances: Floats) -> None:
        """Sets each axis's share of further terms, from the chance that each term matters."""
        in_use = np.zeros(len(self._prior))
        for term, chance in zip(self._terms, chances.tolist(), strict=True):
            for factor in term.factors:
                in_use[factor.axis] += chance
        in_use = np.minimum(in_use, 1) ** 2
        self._relevance = (NEW_AXIS * self._prior + in_use) / (NEW_AXIS + in_use.sum())

    def summary(self, contrasts: Floats) -> tuple[list[tuple[Curve, ...]], np.ndarray, Floats, Floats, Floats]:
        """Returns the `Surface`'s products, contrast, sizes, spread and remainder."""

        @cache
        def curve(factor: Factor) -> Curve:
            axis = self.sample.axes[factor.axis]
            return axis.curve(1 - axis.tables[factor.shape] if factor.is_flipped else axis.tables[factor.shape])

        products = [tuple(map(curve, term.factors)) for term in self._terms]
        contrast = np.array([term.contrast for term in self._terms])
        constants, of_clipping = self.sample.clipped_off()
        constants -= constants[0] * (len(constants) > 1)
        sizes = self._mean + [0 if term.factors else constants[term.contrast] for term in self._terms]
        spread = _sketch(self._deviations, self._gram, self._rng)

        values = np.array([self.sample.values(term.factors)[:500] for term in self._terms])
        by_arm = np.array([(spread * weights[contrast, None]).T @ values for weights in contrasts.T])
        products_of_arms = np.einsum("adr,bdr->ab", by_arm, by_arm) / values.shape[1]
        usual = np.add.outer(products_of_arms.diagonal(), products_of_arms.diagonal()) - 2 * products_of_arms
        added = self._fine_variance * min(len(contrasts), 2) + of_clipping
        return products, contrast, sizes, spread, self._remainder * np.maximum(usual, 0) + added


def _sketch(deviations: Floats, gram: Floats, rng: np.random.Generator) -> Floats:
    """Returns a few columns with about the covariance of the draws. Each has a leading component, and lesser ones."""
    deviations = deviations[:: math.ceil(len(deviations) / _MOST_DRAWS)]
    rotation = np.linalg.eigh(deviations @ gram @ deviations.T)[1][:, ::-1]
    rotation = rotation * np.where(rng.standard_normal(len(rotation)) @ rotation < 0, -1, 1)
    folding = np.arange(len(rotation))[:, None] % _SPREAD == np.arange(_SPREAD)
    return deviations.T @ (rotation @ folding) / math.sqrt(len(deviations))
