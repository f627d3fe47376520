"""The Bayes factor of one candidate, and its shrunken coefficient.

A candidate's regressor g has the cross product S = sum g r with the residuals, and the square V = sum g^2. With noise
of variance s^2 and a coefficient drawn from N(0, t^2), its Bayes factor and posterior mean are

    (1 + V t^2 / s^2)^(-1/2) exp(k S^2 / (2 V s^2))      k S / V      where k = V t^2 / (V t^2 + s^2)

and t is one of `_SIZES` times s, each as likely.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.policy.effects.curves import LazyTerms, Term

_SIZES = np.array([0.4, 0.9, 2.0])  # of a step in the effect, in standard deviations of the noise
_ABOUT_ONE = 0.2  # the standard deviation of a coefficient that is expected to be 1


class Part(NamedTuple):
    """One additive part of an effect."""

    values: Floats  # rows x arms
    terms: Iterable[Term] = ()  # which give `values`, less the external effects
    external: Floats | float = 0.0  # the coefficient of each external effect
    whole_tree: bool = False  # whether the likeliest candidate was one

    def times(self, weight: float) -> Part:
        terms = self.terms  # not `self`, whose values would be kept alive
        scaled = LazyTerms(lambda: (Term(weight * term.by_arm, term.curves) for term in terms))
        return Part(weight * self.values, scaled, weight * self.external)

    def plus(self, other: Part) -> Part:
        terms = LazyTerms(partial(chain, self.terms, other.terms))
        return Part(self.values + other.values, terms, self.external + other.external)


class PartialResidual(NamedTuple):
    """What is left of the responses once the constants and the other parts are fitted."""

    residual: Floats
    noise: float  # the variance of one response
    explained: Floats  # by those parts


class Proposal(NamedTuple):
    """One family's posterior for the next part."""

    log_odds: float  # that one of them is in the effect, against none
    mean: Callable[[], Part]  # the posterior mean, if so
    pieces: Callable[[], list[Part]] | None = None  # of a candidate that can be taken apart, at no particular size


def bayes_factors(cross: Floats, square: Floats, noise: Floats | float) -> tuple[Floats, Floats]:
    """Returns each candidate's log Bayes factor and posterior mean, from its S and V."""
    log_factors, means = _by_size(cross, square, noise, _SIZES[:, None] ** 2)
    total = log_sum_exp(log_factors)
    return total - np.log(len(_SIZES)), (np.exp(log_factors - total) * means).sum(axis=0)


def as_it_is(cross: Floats, square: Floats, noise: float) -> tuple[Floats, Floats]:
    """Returns the same for candidates whose coefficients are drawn from about 1."""
    log_factors, means = _by_size(cross - square, square, noise, np.array(_ABOUT_ONE**2 / noise))
    return log_factors + (cross - square / 2) / noise, 1 + means


def joint_bayes_factor(cross: Floats, square: Floats, noise: float, spread: float) -> tuple[float, Floats]:
    """Returns the same for orthogonal candidates that enter together, with `spread` times the usual prior variance."""
    log_factors, means = _by_size(cross, square, noise, spread * _SIZES[:, None] ** 2)
    by_size = log_factors.sum(axis=1)
    total = float(log_sum_exp(by_size))
    return total - np.log(len(_SIZES)), np.exp(by_size - total) @ means


def _by_size(cross: Floats, square: Floats, noise: Floats | float, prior: Floats) -> tuple[Floats, Floats]:
    means = cross * prior / (1 + square * prior)
    return (means * cross / noise - np.log1p(square * prior)) / 2, means


def log_sum_exp(logs: Floats) -> Floats:
    """Returns log(sum(exp(logs))) over the first axis. SciPy's costs more than the sum on arrays this small."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))
