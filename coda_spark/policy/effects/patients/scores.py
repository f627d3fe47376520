"""Scores: functions of many covariates that serve as further features. One is the risk, and others the sources'."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from coda_spark.arrays import Floats
from coda_spark.policy.effects.bayes_factors import bayes_factors
from coda_spark.policy.effects.curves import Curve, Term, effect_of
from coda_spark.policy.effects.patients.axes import Axis
from coda_spark.policy.effects.residualised import Residualised

_RIDGE = 0.0025
_LEAST_CHANCE = 0.005
_ON_ODDS = 0.75  # the share of the envelope that is what a constant odds ratio would give
_MOST_EXTERNAL = 4
_MOST_PRODUCTS = 16  # in one source's score
_RANK = 4  # of all products of two covariates


class SourceEffect(NamedTuple):
    """A source's effect on an intermediate, or a part of it. Its curves are of `read` of all encoded covariates."""

    terms: Sequence[Term]
    odds: float  # prior, that it is in the outcome's effect
    read: Callable[[Floats], Floats]
    covariates: Sequence[int]  # of each feature that `read` gives


class Risk(NamedTuple):
    """An additive summary of the outcome's model. For a chance it is on the scale of log odds, less `offset`."""

    terms: list[Term]
    strengths: Floats  # of each axis: the standard deviation of its part
    offset: float
    unit: float

    @staticmethod
    def of(axes: Sequence[Axis], features: Floats, expected: Floats, ends: tuple[float, float] | None) -> "Risk":
        """`expected` is each row's mean outcome over the arms, and `ends` are the outcome's two values, if so."""
        if ends:
            expected = logit(((expected - ends[0]) / (ends[1] - ends[0])).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))
        unit = float(expected.std())
        if not axes or not unit:
            return Risk([], np.ones(len(axes)), 0.0, 0.0)
        tables = [axis.tables[[*axis.lines, *axis.waves, *axis.levels]] for axis in axes]
        pairs = zip(axes, tables, strict=True)
        blocks = [axis.interpolation(features[:, axis.feature]) @ each.T for axis, each in pairs]
        columns = np.hstack(blocks)
        centres = columns.mean(axis=0)
        columns -= centres
        gram = columns.T @ columns + _RIDGE * len(columns) * np.eye(len(centres))
        slopes = np.linalg.solve(gram, (expected - expected.mean()) @ columns / unit)
        by_axis = np.split(slopes, np.cumsum([len(each) for each in tables])[:-1])
        curves = [axis.curve(own @ each) for axis, each, own in zip(axes, tables, by_axis, strict=True)]
        strengths = np.array([(block @ own).std() for block, own in zip(blocks, by_axis, strict=True)])
        offset = float(expected.mean() - unit * centres @ slopes)
        return Risk([Term(np.ones(1), (curve,)) for curve in curves], strengths + 1e-9, offset, unit)

    def envelope(self, axis: Axis, scores: Floats) -> Curve:
        """Returns what multiplies the effect on a chance, which can move little where it is near 0 or 1."""
        knots = axis.knots[np.unique(np.linspace(0, len(axis.knots) - 1, 16).round().astype(int))]
        chances = expit(self.offset + self.unit * knots)
        room = chances * (1 - chances)
        return Curve(axis.feature, knots, _ON_ODDS * room / np.interp(scores, knots, room).mean() + 1 - _ON_ODDS)


def source_scores(
    effects: Sequence[SourceEffect], data: Residualised, axes: Sequence[Axis], counted: Floats, fewest: int
) -> list[tuple[list[Term], float]]:
    """Returns the likeliest of the sources' effects on one contrast, each as a score with its prior odds.

    `counted` has the encoded covariates of one row of each patient.
    """
    residual = data.less_constants(data.response)
    found = []
    for effect in effects:
        values = effect_of(effect.terms, effect.read(data.covariates), data.exposure.shape[1])
        for contrast in data.contrasts():
            against_the_rest = contrast - contrast.mean()
            score = values @ against_the_rest
            if (sd := score.std()) > 1e-9 * np.abs(values).max():
                regressor = (score - score.mean()) / (2 * sd) * (data.exposure @ contrast)
                sums = np.array([[regressor @ residual], [regressor @ regressor]])
                log_odds = bayes_factors(sums[0], sums[1], residual.var() or 1)[0][0] + np.log(effect.odds)
                found.append((log_odds, effect, against_the_rest / sd))
    found.sort(key=lambda each: -each[0])
    by_covariate = {axis.feature: axis for axis in axes}
    scores = [
        (_on_axes(effect, weights, data, by_covariate, effect.read(counted), fewest), effect.odds)
        for _, effect, weights in found[:_MOST_EXTERNAL]
    ]
    return [(terms, odds) for terms, odds in scores if terms]


def _on_axes(
    effect: SourceEffect, by_arm: Floats, data: Residualised, axes: Mapping[int, Axis], counted: Floats, fewest: int
) -> list[Term]:
    """Returns the effect redrawn on the primary's axes, less any term of a few patients. Its own knots are values."""
    terms = [
        term
        for term in effect.terms
        if term.curves and all(effect.covariates[curve.feature] in axes for curve in term.curves)
    ]
    by_feature = defaultdict(list)
    for curve in dict.fromkeys(curve for term in terms for curve in term.curves):
        by_feature[curve.feature].append(curve)
    features = np.asfortranarray(effect.read(data.covariates))
    is_high = {curve: (on := curve(counted)) > on.mean() for curves in by_feature.values() for curve in curves}
    tables: dict[Curve, Floats] = {}
    for feature, curves in by_feature.items():
        axis = axes[effect.covariates[feature]]
        values = np.array([curve(features) for curve in curves]).T
        tables |= dict(zip(curves, axis.fitted(data.features[:, axis.feature], values, fewest).T, strict=True))

    sums: dict[tuple[int, ...], Floats] = {}  # by covariates: a table, or a matrix over two
    for term in terms:
        size, ordered = float(term.by_arm @ by_arm), sorted(term.curves, key=lambda curve: curve.feature)
        cells = np.bincount(sum(2**at * is_high[curve] for at, curve in enumerate(ordered)))
        if not ((cells > 0) & (cells < fewest)).any():
            key = tuple(dict.fromkeys(effect.covariates[curve.feature] for curve in ordered))
            own = [tables[curve] for curve in ordered]
            sums[key] = sums.get(key, 0) + size * (np.prod(own, axis=0) if len(key) == 1 else np.outer(*own))

    products = []
    for key, held in sums.items():
        if len(key) == 1:
            products.append((held.std(), Term(np.ones(1), (axes[key[0]].curve(held),))))
            continue
        left, sizes, right = np.linalg.svd(held, full_matrices=False)
        for at, size in enumerate(sizes[:_RANK]):
            sign = np.sign(left[np.abs(left[:, at]).argmax(), at])  # which the library may choose either way
            pair = axes[key[0]].curve(sign * left[:, at]), axes[key[1]].curve(sign * right[at])
            products.append((size / held.size**0.5, Term(np.array([size]), pair)))
    products.sort(key=lambda each: -each[0])
    return [term for size, term in products[:_MOST_PRODUCTS] if size > 0.01]
