"""Designs with a known effect of treatment, on which a rule's regret can be worked out."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax


@dataclass(frozen=True)
class Design:
    """Each function is of a frame of covariates. An effect has a column for each arm but the first."""

    covariates: Callable  # of a generator and a number of rows
    log_odds: Callable  # of each arm but the first
    baseline: Callable
    intermediate_baseline: Callable
    effect: Callable
    intermediate_effect: Callable | None = None  # None for the effect on the outcome
    at_source: Callable = lambda m: m  # how the source records the intermediate
    rows: tuple[int, int] = (600, 5000)
    correlation: float = 1.1 / 2.25  # of the two noises
    yes_or_no: bool = False  # the means are then log odds

    def draw(self, rng):
        """The primary and the source."""
        primary, source = (self.sample(rng, rows) for rows in self.rows)
        return primary, source.drop(columns="y").assign(m=self.at_source(source.m))

    def columns(self):
        names = list(self.covariates(np.random.default_rng(0), 10))
        return {"covariates": names, "treatment": "a", "intermediates": ["m"], "outcome": "y"}

    def regret(self, rule, patients=20_000):
        """The best possible value less that of a function from covariates to arms."""
        x = _test_patients(self.covariates, patients)
        means = self._means(x)
        return float(np.mean(means.max(axis=1) - means[np.arange(len(x)), np.asarray(rule(x), int)]))

    def true_value(self, rule):
        return _best_value(self) - self.regret(rule)

    def _means(self, x):
        means = _by_arm(self.effect(x)) + np.asarray(self.baseline(x))[:, None]
        return expit(means) if self.yes_or_no else means

    def sample(self, rng, rows):
        x = self.covariates(rng, rows)
        chances = softmax(_by_arm(self.log_odds(x)), axis=1)
        arm = (rng.random((rows, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        given = np.arange(rows), arm
        noise = 1.5 * rng.multivariate_normal([0, 0], [[1, self.correlation], [self.correlation, 1]], rows).T
        y = self.baseline(x) + _by_arm(self.effect(x))[given]
        m = self.intermediate_baseline(x) + _by_arm((self.intermediate_effect or self.effect)(x))[given]
        if self.yes_or_no:
            return x.assign(a=arm, m=1 * (ndtr(noise[1] / 1.5) < expit(m)), y=1 * (ndtr(noise[0] / 1.5) < expit(y)))
        return x.assign(a=arm, m=m + noise[1], y=y + noise[0])


@functools.cache
def _test_patients(covariates, rows):
    return covariates(np.random.default_rng(2**31), rows)


@functools.cache
def _best_value(design):
    return float(design._means(design.covariates(np.random.default_rng(2**31), 1_000_000)).max(axis=1).mean())


def _by_arm(others):
    others = np.asarray(others, float)
    return np.column_stack([np.zeros(others.shape[-1]), *np.atleast_2d(others)])


def _uniform(rng, rows):
    return pd.DataFrame(rng.uniform(-2, 2, (rows, 10)), columns=[f"x{place + 1}" for place in range(10)])


def on_uniform(effect, intermediate_effect=None):
    """Ten uniform covariates, with Scenario 1's propensity and main effects."""
    return Design(
        _uniform,
        lambda x: 0.4 + 0.2 * x.x1 - 0.2 * x.x2,
        lambda x: 2 * x.x1 + x.x2,
        lambda x: x.x1 + 2 * x.x2,
        effect,
        intermediate_effect,
    )


def _pocket(x):
    return np.where((x.x3 > 0.5) & (x.x4 < 0), -1, 0.4)


POCKET = on_uniform(_pocket)
SIMPLE = {
    "Constant": on_uniform(lambda x: np.full(len(x), 0.3), lambda x: np.sign(x.x6)),
    "Weak": on_uniform(lambda x: 0.5 * x.x1 * x.x2),
    "Strong": on_uniform(lambda x: 2 * x.x1 * x.x2),
    "Slope": on_uniform(lambda x: 0.2 + 0.3 * x.x3),
    "Pocket": POCKET,
    "Unrelated": on_uniform(_pocket, lambda x: np.sign(x.x6)),
}
# The hardest case for splits that must earn their place: a full tree, at the edge of what the rows can show.
FULL_TREE = on_uniform(lambda x: 0.8 * np.where(x.x5 > 0.3, np.sign(x.x7 + 0.4), np.sign(0.6 - x.x9)))
UNLIKE_SOURCES = {
    "Pocket, shifted": replace(POCKET, at_source=lambda m: m + 1),
    "Pocket, rescaled": replace(POCKET, at_source=lambda m: 10 * m),
    "Pocket, reversed": replace(POCKET, at_source=lambda m: -m),
}


def _patients(rng, rows):
    """Correlated covariates: skewed laboratory values, one of them with gaps, and three of text."""
    severity = rng.standard_normal((rows, 1))
    z = (0.6 * severity + 0.8 * rng.standard_normal((rows, 7))).T
    ward = np.digitize(0.5 * severity[:, 0] + rng.standard_normal(rows), [-1.1, -0.5, 0, 0.5, 1.1])
    return pd.DataFrame(
        {
            "age": np.rint(np.clip(64 + 14 * z[0], 18, 95)),
            "creatinine": np.round(0.05 + np.exp(0.2 + 0.6 * z[1]), 1),
            "lactate": np.round(0.05 + np.exp(0.6 + 0.7 * z[2]), 1),
            "urea": np.rint(np.exp(3.1 + 0.6 * z[3])),
            "pressure": np.rint(80 - 14 * z[4]),
            "crp": np.where(rng.random(rows) < 0.2, np.nan, np.rint(np.exp(3.5 + 1.1 * z[5]))),
            "pulse": np.rint(92 + 18 * z[6]),
            "ward": np.array(list("DAFBEC"))[ward],
            "sex": rng.choice(["F", "M"], rows),
            "diagnosis": rng.choice([f"d{code}" for code in range(12)], rows, p=softmax(-np.arange(12) / 5)),
        }
    )


def _severity(x):
    return 0.5 * np.log(x.lactate / 1.8) + 0.02 * (x.age - 64) - 0.015 * (x.pressure - 80)


def _on_patients(effect, **changes):
    design = Design(
        _patients,
        lambda x: 0.6 * _severity(x) + 0.3 * (x.ward == "C"),
        lambda x: -1.5 * _severity(x) - 0.5 * (x.urea > 30) + 0.4 * (x.diagnosis == "d1"),
        lambda x: -_severity(x) - 0.4 * np.log(x.creatinine),
        effect,
    )
    return replace(design, **changes)


CLINICAL = {
    "Laboratory": _on_patients(lambda x: 0.45 - 0.9 * np.maximum(np.log(x.creatinine), 0), rows=(800, 4000)),
    "Wards": _on_patients(
        lambda x: np.where(x.ward.isin(["A", "C", "F"]) & (x.age > 55), 0.8, -0.4),
        intermediate_effect=lambda x: np.where(x.ward.isin(["A", "C", "F"]) & (x.age > 55), 1.3, 0.3),
        rows=(800, 6000),
    ),
    "Yes or no": _on_patients(
        lambda x: np.where(x.lactate > 2.5, 0.8, -0.3) - 0.01 * (x.age - 64), rows=(1500, 8000), yes_or_no=True
    ),
    "Three arms": _on_patients(
        lambda x: [0.03 * (80 - x.pressure), np.where(x.urea > 30, 0.8, -0.5)],
        log_odds=lambda x: [0.5 * _severity(x), -0.3 + 0.3 * (x.sex == "M")],
        rows=(900, 6000),
    ),
}


def with_unrelated_source(design):
    """Treatment moves the intermediate, but in other patients than it moves the outcome."""

    def effect(x):
        others = len(np.atleast_2d(design.effect(x)))
        return [np.where(x.pulse > 100, 0.8, -0.4) * (-1) ** arm for arm in range(others)]

    return replace(design, intermediate_effect=effect)


def _hospital(design, rows, admits, log_odds):
    """Another site of the same disease. `admits` is the log odds that it sees a patient."""

    def covariates(rng, count):
        pool = design.covariates(rng, 12 * count)
        return pool[rng.random(len(pool)) < expit(admits(pool))].head(count).reset_index(drop=True)

    return replace(design, covariates=covariates, log_odds=log_odds), rows


_LABORATORY = replace(CLINICAL["Laboratory"], correlation=0.7)
_THREE_ARMS = replace(CLINICAL["Three arms"], correlation=0.7)
# Each has a design for the primary, and sites that differ from it in their patients and their habits of treatment.
NETWORKS = {
    "Four hospitals": (
        _LABORATORY,
        [
            _hospital(_LABORATORY, 1500, lambda x: 1.5 * _severity(x), lambda x: 0.5 + 0.3 * _severity(x)),
            _hospital(_LABORATORY, 1200, lambda x: -1.5 * _severity(x), lambda x: -0.8 + 0.5 * (x.sex == "M")),
            _hospital(_LABORATORY, 800, lambda x: np.where(x.age >= 60, 9, -99), lambda x: 0.03 * (70 - x.age)),
            _hospital(_LABORATORY, 500, lambda x: np.where(x.ward == "C", -99, 0.0), lambda x: np.log(x.lactate) - 0.5),
        ],
    ),
    "Three arms, three hospitals": (
        _THREE_ARMS,
        [
            _hospital(
                _THREE_ARMS, 2500, lambda x: 0.05 * (x.age - 64), lambda x: [-0.5 * _severity(x), 0.4 + 0 * x.age]
            ),
            _hospital(_THREE_ARMS, 2000, lambda x: np.log(x.urea / 22), lambda x: [0.3 + 0 * x.age, -99 + 0 * x.age]),
            _hospital(_THREE_ARMS, 1000, lambda x: 2.0 * (x.sex == "F") - 1, lambda x: [-x.pulse / 200, _severity(x)]),
        ],
    ),
}
