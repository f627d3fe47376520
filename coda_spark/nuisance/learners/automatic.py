"""The automatic learner. Each of its stages fits what the one before left, and only where the data support it.

1. A few strong terms (lines, bends, steps and products, for all arms or for one), chosen by forward selection.
2. Random effects, for a covariate with many or rare levels.
3. A ridge on all covariates, for effects that are many and weak.
4. Boosted trees, kept only if they improve on held-out patients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, chunks
from coda_spark.nuisance.learners.boosting import boost, gridded
from coda_spark.nuisance.learners.design_matrix import RARE_BELOW, Design, is_rare
from coda_spark.nuisance.learners.level_effects import LevelEffects, fit_level_effects
from coda_spark.nuisance.learners.links import LOGISTIC_PENALTY, deviances, expit, newton_step
from coda_spark.nuisance.learners.scaling import Columns, Scaler, Standardised
from coda_spark.nuisance.learners.terms import (
    EVERY_ARM,
    LARGE_ABOVE,
    Choice,
    Term,
    evaluate,
    is_wide,
    renumbered,
    screened_columns,
    select,
)

_BOOST_FROM = 500  # patients
_LEAST_STEP = 0.01
_PRIOR_LOG_ODDS = 2.5  # the standard deviation of what one term does to the patient whom it moves most
_RIDGE_PRICE = 4  # in deviance, in a large sample: a ridge reads every column of every row that is scored


@dataclass(frozen=True)
class AutomaticModel:
    scaler: Scaler
    terms: tuple[Term, ...]
    coefficients: Floats  # (intercept, terms, every covariate) x arms
    level_effects: LevelEffects
    trees: Any
    tree_columns: Sequence[int]
    binary: bool

    def __call__(self, x: Columns, codes: Ints) -> Floats:
        """Returns the predicted mean, as rows x arms. Only the columns that the model uses are read."""
        rows, arms = len(codes), self.coefficients.shape[1]
        strong, weak = self.coefficients[1 : 1 + len(self.terms)], self.coefficients[1 + len(self.terms) :]
        places, terms = renumbered(self.terms)
        link = (strong.T @ evaluate(self.scaler(x, rows, places), terms).T + self.coefficients[0][:, None]).T
        if weak.any():
            link += self.scaler.trimmed_times(x, rows, weak)
        if self.level_effects.tables:
            link += self.level_effects(codes)
        if self.trees is not None:
            trimmed = self.scaler.trimmed(x, rows, self.tree_columns)
            for arm in range(arms):
                link[:, arm] += self.trees.predict(gridded(trimmed, np.full(rows, arm), arms))
        return expit(link) if self.binary else link


def fit_automatic(
    design: Design, x: Floats, arm: Ints, arms: int, y: Floats, unit: Ints, *, binary: bool, seed: int
) -> AutomaticModel:
    """Returns the model of E(y | x, arm). `y` is 0 or 1 if `binary`, and otherwise of the order of 1.

    Rare flags are shrunk more than common ones. Of very many columns, only the ridge takes all.
    """
    columns, codes = partial(design.column, x), design.codes(x)
    scaler = Scaler.of(columns, design.width)
    places: Sequence[int] = range(len(scaler))
    if is_wide(len(y), len(scaler)):
        trimmed = scaler.trimmed(columns, len(y), places, np.float32)  # half the memory, and half the time
        places = screened_columns(trimmed, [np.flatnonzero(arm == which) for which in range(arms)], y)
        z = scaler(columns, len(y), places)
    else:
        z = scaler(columns, len(y), places)
        trimmed = z.trimmed
    patient = np.unique(unit, return_inverse=True)[1]
    units = effective_rows(trimmed, y, patient)
    damping = _damping(trimmed, units)

    terms, acts, basis, strong = strong_terms(z, arm, arms, y, units, damping[places] < 1, binary=binary)
    terms = tuple(term._replace(column=places[term.column], other=places[term.other]) for term in terms)
    level_effects = LevelEffects({})
    if codes.shape[1]:
        strong, level_effects = fit_level_effects(codes, arm, arms, patient, basis, strong, y, binary=binary)
    link = basis @ strong
    if level_effects.tables:
        link += np.asarray(level_effects(codes))[np.arange(len(y)), arm]

    weak = np.zeros((len(scaler), arms))
    shared_then_own = [np.ones((1, arms)), np.eye(arms)] if arms > 1 else [np.ones((1, 1))]
    for scopes in shared_then_own:
        step, weight = newton_step(link, y, binary)  # one step for all arms, so that their order cannot matter
        for scope in scopes:
            slopes, expressed, added = ridge_beside(basis, trimmed, step, weight, units, scope[arm], damping)
            share = _share_of_step(link, added, y) if binary and slopes.any() else 1.0
            link = link + share * added
            strong = strong - share * expressed
            weak += np.outer(share * slopes * damping, scope)

    coefficients = np.vstack([strong[:arms], strong[arms:, None] * acts, weak])
    trees = None
    if patient.max() + 1 >= _BOOST_FROM:
        trees = boost(z.trimmed, arm, arms, *newton_step(link, y, binary), unit, seed)
    return AutomaticModel(scaler, terms, coefficients, level_effects, trees, places, binary)


def _share_of_step(link: Floats, step: Floats, y: Floats) -> float:
    """Returns how much of a step of Newton's to take. Where one value of `y` is rare, the whole overshoots by far."""
    share, least = 1.0, deviances(link + step, y, binary=True).sum()
    while share > _LEAST_STEP and (lower := deviances(link + share / 2 * step, y, binary=True).sum()) < least:
        share, least = share / 2, lower
    return share


def ridge_beside(
    basis: Floats,
    z: Floats,
    step: Floats,
    weight: Floats,
    units: int,
    acts: Floats | None = None,
    damping: Floats | float = 1.0,
) -> tuple[Floats, Floats, Floats]:
    """Returns the slopes, what they take over from the coefficients of `basis`, and what they add to each row.

    The ridge is on `z`, times `acts` for each row and `damping` for each column. It gets only what `basis` cannot
    express, so that that stays unpenalised.
    """
    acts = np.ones(len(z)) if acts is None else acts
    weighted = basis.T * weight
    overlap = (weighted * acts).astype(z.dtype) @ z
    expressed = np.linalg.lstsq(weighted @ basis, overlap.astype(float), rcond=1e-12)[0]
    root = np.sqrt(weight * units / len(step))
    gram, cross = np.zeros((z.shape[1], z.shape[1])), np.zeros(z.shape[1])
    for chunk in chunks(len(z)):
        left = z[chunk].T * (acts[chunk] * root[chunk]).astype(z.dtype)
        left -= expressed.T.astype(z.dtype) @ (basis[chunk].T * root[chunk]).astype(z.dtype)
        gram += left @ left.T
        cross += left @ (step[chunk] * root[chunk]).astype(z.dtype)
    noise, price = float(np.mean(weight * step**2)), _RIDGE_PRICE if len(z) > LARGE_ABOVE else 0
    slopes = _ridge(gram * np.outer(damping, damping), cross * damping, noise, price)
    taken = expressed @ (slopes * damping)
    return slopes, taken, acts * (z @ (slopes * damping).astype(z.dtype)) - basis @ taken


class _StrongTerms(NamedTuple):
    terms: tuple[Term, ...]
    acts: Floats  # terms x arms: 1 where the term acts
    basis: Floats  # rows x (an intercept for each arm, then the terms)
    coefficients: Floats


def strong_terms(
    z: Standardised,
    arm: Ints,
    arms: int,
    y: Floats,
    units: int,
    rare: Bools,
    *,
    binary: bool,
    admits: Callable[[Choice], bool] = lambda _: True,
) -> _StrongTerms:
    """Returns the terms that forward selection chooses and `admits` allows, with their coefficients."""
    groups = [np.flatnonzero(arm == which) for which in range(arms)]
    chosen = list(filter(admits, select(z, groups, y, units, rare)))
    terms = [choice.term for choice in chosen]
    acts = np.array([[choice.arm in (EVERY_ARM, which) for which in range(arms)] for choice in chosen], float)
    acts = acts.reshape(-1, arms)
    basis = np.vstack([np.eye(arms).take(arm, axis=1), evaluate(z, terms).T * acts.take(arm, axis=1)]).T
    if binary:
        kept, coefficients = _pruned_logistic(basis, y, arms, [choice.price * len(y) / units for choice in chosen])
    else:
        kept = np.arange(basis.shape[1])
        coefficients = np.linalg.lstsq(basis.T @ basis, basis.T @ y, rcond=1e-12)[0].astype(float)
    kept_terms = kept[arms:] - arms
    return _StrongTerms(tuple(terms[at] for at in kept_terms), acts[kept_terms], basis[:, kept], coefficients)


def _damping(z: Floats, units: int) -> Floats:
    """Returns a factor for each column, which is 1 unless it is a rare flag.

    Standardising stretches a flag the more the rarer it is, so a ridge would allow the rarest the largest effects.
    Damped, they are shrunk as the rarest common flag is.
    """
    lowest = (z == z.min(axis=0)).sum(axis=0)
    highest = (z == z.max(axis=0)).sum(axis=0)
    patients = np.minimum(lowest, highest) * (units / len(z))
    is_flag = lowest + highest == len(z)
    return np.where(is_flag & is_rare(patients, units), np.sqrt(patients / RARE_BELOW), 1.0)


def effective_rows(z: Floats, y: Floats, patient: Ints) -> int:
    """Returns the effective sample size for slopes: the patients if their rows are copies, the rows if independent."""
    patients = int(patient.max()) + 1
    if patients == len(y):
        return patients
    centred = y - y.mean()
    design_effects = []
    for column in z.T:
        products = column * centred
        products -= products.mean()
        if products.any():
            design_effects.append((np.bincount(patient, products) ** 2).sum() / (products @ products))
    return round(np.clip(len(y) / max(1.0, np.mean(design_effects or [1.0])), patients, len(y)))


def _pruned_logistic(basis: Floats, y: Floats, intercepts: int, prices: Sequence[float]) -> tuple[Ints, Floats]:
    """Returns the columns that also pay their price in logistic deviance, and their coefficients."""
    kept, penalties = list(range(intercepts)), np.full(basis.shape[1], LOGISTIC_PENALTY)
    if intercepts == 1:
        # Ten patients who by chance all got one arm must not give the next one a vast weight (Gelman et al., 2008).
        penalties[1:] = (np.abs(basis[:, 1:] - np.median(basis[:, 1:], axis=0)).max(axis=0) / _PRIOR_LOG_ODDS) ** 2
    fitted, deviance = _logistic(basis[:, kept], y, np.zeros(intercepts), penalties[kept])
    for term, price in enumerate(prices, intercepts):
        trial, lower = _logistic(basis[:, [*kept, term]], y, np.append(fitted, 0.0), penalties[[*kept, term]])
        if deviance - lower > price:
            kept.append(term)
            fitted = trial
            deviance = lower
    return np.array(kept), fitted


def _logistic(basis: Floats, y: Floats, start: Floats, penalty: Floats) -> tuple[Floats, float]:
    """Returns the coefficients and their penalised deviance, by Newton's method from a warm start."""

    def deviance(at: Floats) -> float:
        return float(deviances(basis @ at, y, binary=True).sum() + penalty * at @ at)

    fitted = start
    least = deviance(start)
    for _ in range(50):
        mean = expit(basis @ fitted)
        curvature = basis.T @ (basis * (mean * (1 - mean))[:, None]) + np.diag(penalty)
        gradient = basis.T @ (y - mean) - penalty * fitted
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 1e-6:
            return fitted + step, least
        while (lower := deviance(fitted + step)) > least + 1e-9:
            step /= 2
        fitted = fitted + step
        least = lower
    return fitted, least


def _ridge(gram: Floats, cross: Floats, noise: float, price: float) -> Floats:
    """Returns ridge slopes at the prior variance of highest marginal likelihood, or zeros unless they pay `price`."""
    spectrum, rotation = np.linalg.eigh(gram)
    if noise < 1e-20 or spectrum[-1] < 1e-9:
        return np.zeros(len(gram))
    spectrum = np.maximum(spectrum, 0)
    signal = rotation.T @ cross
    priors = np.logspace(-2, 3, 21)[:, None] / spectrum.mean()
    evidence = (priors * signal**2 / (noise * (1 + priors * spectrum)) - np.log1p(priors * spectrum)).sum(axis=1)
    prior = priors[evidence.argmax()] * (evidence.max() > price)
    return rotation @ (prior * signal / (1 + prior * spectrum))
