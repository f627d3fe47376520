"""Designs in which each patient's effect is known.

A design is a function of a random generator and the numbers of rows and covariates. It returns the covariates, the
propensity score, the mean of the two arms' outcomes, the effect, and the noise's standard deviation, which is None for
a yes-or-no outcome.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def draw(design, rng, rows, covariates, noise=1.0):
    """Returns patients with the treatment `a` and the outcome `y`, and their effects."""
    x, propensity, mean, effect, sd = design(rng, rows, covariates)
    arm = (rng.random(rows) < propensity).astype(int)
    mean = mean + (arm - 0.5) * effect
    y = (rng.random(rows) < mean).astype(int) if sd is None else mean + noise * sd * rng.normal(size=rows)
    return pd.DataFrame(x).rename(columns=lambda place: f"x{place}").assign(a=arm, y=y), effect + np.zeros(rows)


def _correlated(rng, n, p, correlation):
    apart = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(correlation**apart).T


def _plus(values):
    return np.maximum(values, 0)


# Setups A to D of Nie and Wager (2021), "Quasi-oracle estimation of heterogeneous treatment effects".


def setup_a(rng, n, p):
    x = rng.random((n, p))
    wave = np.sin(np.pi * x[:, 0] * x[:, 1])
    return x, wave.clip(0.1, 0.9), wave + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + x[:, 4] / 2, x[:, :2].mean(axis=1), 1


def setup_b(rng, n, p):
    x = rng.normal(size=(n, p))
    mean = _plus(np.maximum(x[:, 0] + x[:, 1], x[:, 2])) + _plus(x[:, 3] + x[:, 4])
    return x, 0.5, mean, x[:, 0] + np.logaddexp(0, x[:, 1]), 1


def setup_c(rng, n, p):
    x = rng.normal(size=(n, p))
    return x, expit(-x[:, 1] - x[:, 2]), 2 * np.logaddexp(0, x[:, :3].sum(axis=1)), 1, 1


def setup_d(rng, n, p):
    x = rng.normal(size=(n, p))
    treated, control = _plus(x[:, :3].sum(axis=1)), _plus(x[:, 3] + x[:, 4])
    return x, 1 / (1 + np.exp(-x[:, 0]) + np.exp(-x[:, 1])), (treated + control) / 2, treated - control, 1


# Four of our own.


def stepped(rng, n, p):
    x = _correlated(rng, n, p, 0.3)
    effect = 0.8 * (x[:, 0] > 0.4) - 1.0 * (x[:, 1] < -0.2) * (x[:, 2] > 0) + 0.3 * (x[:, 3] > -0.7)
    return x, expit(0.6 * x[:, 0] - 0.5 * (x[:, 4] > 0)), x[:, 0] + np.abs(x[:, 2]) + (x[:, 4] > 0), effect, 1


def dense_and_weak(rng, n, p):
    x = _correlated(rng, n, p, 0.3)
    effect = 0.2 + 0.3 * np.tanh(x) @ np.cos(2.0 * np.arange(p)) / np.sqrt(0.2 * p)
    return x, expit(0.4 * x[:, 1] - 0.4 * x[:, 3]), x.sum(axis=1) / np.sqrt(p) + 0.3 * x[:, 1] ** 2, effect, 1


def categories(rng, n, p):
    """Twelve sites of unequal size, a skewed laboratory value, a flag, a product, and unequal noise."""
    z = _correlated(rng, n, p, 0.2)
    site = rng.choice(12, n, p=np.arange(3, 15) / 102)
    x = pd.DataFrame(z)
    x[0], x[1], x[2] = [f"site {each}" for each in site], np.exp(z[:, 1]), (z[:, 2] > 0.5).astype(int)
    effect = 0.5 * np.sin(2.4 * site) + 0.6 * z[:, 1] * (z[:, 2] > 0.5) + 0.3 * z[:, 3] * z[:, 4]
    propensity = expit(0.6 * np.cos(site) + 0.5 * z[:, 1])
    return x, propensity, np.cos(site) + z[:, 1] + 0.5 * z[:, 3], effect, np.exp(0.3 * z[:, 3])


def yes_or_no(rng, n, p):
    """The sicker are treated more often, and the odds ratio varies smoothly."""
    x = _correlated(rng, n, p, 0.3)
    severity = 0.8 * x[:, 0] + 0.5 * x[:, 1] + 0.4 * _plus(x[:, 2]) - 0.3 * x[:, 4]
    control, treated = expit(severity - 1), expit(severity - 1.6 + 0.6 * np.tanh(x[:, 3]))
    return x, expit(0.7 * severity - 0.3), (control + treated) / 2, treated - control, None


# Others, which try the extremes.


def two_sigmoids(rng, n, p):
    """From Wager and Athey (2018)."""
    x = rng.random((n, p))
    return x, 0.5, 0, (1 + expit(20 * (x[:, :2] - 1 / 3))).prod(axis=1), 1


def one_large_step(rng, n, p):
    x = _correlated(rng, n, p, 0.4)
    return x, 0.3, x[:, 2] - 2 * x[:, 3] + 3 * (x[:, 0] > 0.5), 6.0 * (x[:, 1] > 0.1), 1


def one_small_step(rng, n, p):
    x = rng.normal(size=(n, p))
    return x, 0.5, x[:, 0], np.where(x[:, 2] > 0.25, 0.35, -0.245), 1


# These played no part in choosing the model or its priors.


def wave(rng, n, p):
    x = rng.uniform(-1, 1, (n, p))
    return x, expit(x[:, 1]), x[:, 1] + x[:, 2] ** 2, 0.7 * np.sin(5 * x[:, 0]), 1


def bump(rng, n, p):
    x = rng.normal(size=(n, p))
    return x, 0.5, x[:, 0] * x[:, 3], 2 * np.exp(-((x[:, :3] - 0.3) ** 2).sum(axis=1) / 2), 1


def three_way(rng, n, p):
    x = rng.random((n, p))
    x[:, 2] = x[:, 2] > 0.4
    effect = 1.5 * (x[:, 0] > 0.35) * (x[:, 1] < 0.6) * x[:, 2] - 0.3
    return x, 0.25 + 0.5 * x[:, 0], 2 * x[:, 0] + x[:, 3], effect, 1


def rare_event(rng, n, p):
    x = _correlated(rng, n, p, 0.2)
    risk = -3 + 0.9 * x[:, 0] + 0.5 * x[:, 1] + 0.5 * (x[:, 2] > 1)
    control, treated = expit(risk), expit(risk - 0.5)
    return x, 0.5, (control + treated) / 2, treated - control, None


def skewed(rng, n, p):
    """Lognormal covariates and noise, and a fifth are treated."""
    z = _correlated(rng, n, p, 0.5)
    effect = 0.5 * np.minimum(np.exp(z[:, 0]), 4) - 0.4 * np.maximum(z[:, 1], z[:, 4])
    return np.exp(z), expit(0.5 * z[:, 0] - 1.5), z[:, 0] + np.exp(z[:, 2] / 2), effect, rng.lognormal(-0.25, 0.5, n)


def confounded_null(rng, n, p):
    """From Wager and Athey (2018)."""
    x = rng.random((n, p))
    return x, (1 + 20 * x[:, 0] * (1 - x[:, 0]) ** 3) / 4, 2 * x[:, 0] - 1, 0, 1
