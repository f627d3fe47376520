"""The automatic learner. Each of its three stages fits what the one before left, and only where the data support it.

1. A few strong terms (lines, bends, steps and products, for all arms or for one), chosen by forward selection.
2. A ridge on all covariates, for effects that are many and weak.
3. Boosted trees, kept only if they improve on held-out patients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from coda_spark.arrays import Floats, Ints
from coda_spark.learners.boosting import boost, gridded
from coda_spark.learners.scaling import Scaler
from coda_spark.learners.terms import EVERY_ARM, Term, evaluate, select

_BOOST_FROM = 500  # patients
_MIN_CURVATURE = 0.02  # damps a Newton step where a probability is near 0 or 1


@dataclass(frozen=True)
class Flexible:
    scaler: Scaler
    terms: tuple[Term, ...]
    coefficients: Floats  # (intercept, terms, every covariate) x arms
    trees: Any
    binary: bool

    def __call__(self, x: Floats) -> Floats:
        """The predicted mean, rows x arms."""
        z, count, arms = self.scaler(x), len(self.terms), self.coefficients.shape[1]
        intercept, strong, weak = np.split(self.coefficients, [1, 1 + count])
        link = (intercept.T + strong.T @ evaluate(z, self.terms).T + weak.T @ z.trimmed.T).T
        if self.trees is not None:
            for arm in range(arms):
                link[:, arm] += self.trees.predict(gridded(z, np.full(len(x), arm), arms))
        return expit(link) if self.binary else link


def fit_flexible(x: Floats, arm: Ints, arms: int, y: Floats, unit: Ints, *, binary: bool, seed: int) -> Flexible:
    """`y` is 0 or 1 if `binary`, and otherwise of the order of 1. Rows that share a `unit` are one patient's."""
    scaler = Scaler.of(x)
    z, patient = scaler(x), np.unique(unit, return_inverse=True)[1]
    units = _effective_rows(z.trimmed, y, patient)
    groups = [np.flatnonzero(arm == each) for each in range(arms)]
    chosen = select(z, groups, y, units)
    acts = np.array([[one.arm in (EVERY_ARM, each) for each in range(arms)] for one in chosen]).reshape(-1, arms)
    basis = np.column_stack([np.eye(arms)[arm], evaluate(z, [one.term for one in chosen]) * acts.T[arm]])
    if binary:
        kept, strong = _pruned_logistic(basis, y, arms, [one.price * len(y) / units for one in chosen])
    else:
        kept, strong = np.arange(basis.shape[1]), _least_squares(basis, y, np.ones(len(y)))
    basis, acts, terms = basis[:, kept], acts[kept[arms:] - arms], tuple(chosen[at - arms].term for at in kept[arms:])
    link, weak = basis @ strong, np.zeros((z.full.shape[1], arms))

    for scopes in [np.ones((1, arms)), np.eye(arms)][: 1 + (arms > 1)]:
        step, weight = _newton_step(link, y, binary)  # one step for all arms, so that their order cannot matter
        for scope in scopes:
            # The ridge gets only what the strong terms cannot express, so that they stay unpenalised.
            scoped = z.trimmed * scope[arm, None]
            shared = _least_squares(basis, scoped, weight)
            scoped -= basis @ shared
            slopes = _ridge(scoped, step, weight, units / len(y))
            link, strong, weak = link + scoped @ slopes, strong - shared @ slopes, weak + np.outer(slopes, scope)

    coefficients = np.vstack([strong[:arms], strong[arms:, None] * acts, weak])
    trees = (
        boost(z, arm, arms, *_newton_step(link, y, binary), unit, seed) if patient.max() + 1 >= _BOOST_FROM else None
    )
    return Flexible(scaler, terms, coefficients, trees, binary)


def _effective_rows(z: Floats, y: Floats, patient: Ints) -> int:
    """What the rows are worth for learning slopes: one a patient if they are copies, all if independent."""
    patients = int(patient.max()) + 1
    if patients == len(y):
        return patients
    products = z * (y - y.mean())[:, None]
    products -= products.mean(axis=0)
    design_effects = [(np.bincount(patient, each) ** 2).sum() / (each @ each) for each in products.T if each.any()]
    return round(np.clip(len(y) / max(1.0, np.mean(design_effects or [1.0])), patients, len(y)))


def _least_squares(basis: Floats, target: Floats, weight: Floats) -> Floats:
    weighted = basis.T * weight
    return np.linalg.lstsq(weighted @ basis, weighted @ target, rcond=1e-12)[0].astype(float)


def _newton_step(link: Floats, y: Floats, binary: bool) -> tuple[Floats, Floats]:
    """What is left to fit on the scale of the link, and its weights."""
    if not binary:
        return y - link, np.ones(len(y))
    mean = expit(link)
    weight = np.maximum(mean * (1 - mean), _MIN_CURVATURE)
    return (y - mean) / weight, weight


def _pruned_logistic(basis: Floats, y: Floats, intercepts: int, prices: Sequence[float]) -> tuple[Ints, Floats]:
    """Least squares proposed the terms. Each stays only if it also pays its price in logistic deviance."""
    kept = list(range(intercepts))
    fitted, deviance = _logistic(basis[:, kept], y, np.zeros(intercepts))
    for term, price in enumerate(prices, intercepts):
        trial, lower = _logistic(basis[:, [*kept, term]], y, np.append(fitted, 0.0))
        if deviance - lower > price:
            kept, fitted, deviance = [*kept, term], trial, lower
    return np.array(kept), fitted


def _logistic(basis: Floats, y: Floats, start: Floats) -> tuple[Floats, float]:
    """Newton's method from a warm start, with a penalty just large enough to keep separated data finite."""
    penalty = 0.05

    def deviance(at: Floats) -> float:
        link = basis @ at
        return float(2 * (np.logaddexp(0, link) - y * link).sum() + penalty * at @ at)

    fitted, least = start, deviance(start)
    for _ in range(50):
        mean = expit(basis @ fitted)
        curvature = basis.T @ (basis * (mean * (1 - mean))[:, None]) + penalty * np.eye(len(fitted))
        gradient = basis.T @ (y - mean) - penalty * fitted
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 1e-6:
            return fitted + step, least
        while (lower := deviance(fitted + step)) > least + 1e-9:
            step /= 2
        fitted, least = fitted + step, lower
    return fitted, least


def _ridge(z: Floats, y: Floats, weight: Floats, units_per_row: float) -> Floats:
    """Ridge regression with the prior variance, zero included, that has the highest marginal likelihood."""
    weight, noise = weight * units_per_row, np.mean(weight * y**2)
    spectrum, rotation = np.linalg.eigh(z.T @ (z * weight[:, None]))
    if noise < 1e-20 or spectrum[-1] < 1e-9:
        return np.zeros(z.shape[1])
    spectrum, signal = np.maximum(spectrum, 0), rotation.T @ (z.T @ (weight * y))
    priors = np.append(0, np.logspace(-2, 3, 21) / spectrum.mean())[:, None]
    evidence = (priors * signal**2 / (noise * (1 + priors * spectrum)) - np.log1p(priors * spectrum)).sum(axis=1)
    prior = priors[evidence.argmax()]
    return rotation @ (prior * signal / (1 + prior * spectrum))
