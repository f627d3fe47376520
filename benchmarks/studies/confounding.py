"""The bound for hidden confounding: beside DoubleML's if that is installed, and against a planted confounder."""

import functools
import importlib.util
from functools import partial

import numpy as np
import pandas as pd
from replications import interval, run
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from coda_spark import Coda

COLUMNS = {"covariates": ["x1", "x2", "x3"], "treatment": "a", "outcome": "y"}
EFFECT = 0.5


def treat_all(x):
    return np.ones(len(x), int)


def propensity(x, hidden, pull):
    return expit(0.6 * x.x1 - 0.3 * x.x2 + pull * hidden)


def draw(rng, rows, pull):
    """The hidden confounder is -1 or 1, and adds `pull` times that to the log odds and to the outcome."""
    x = pd.DataFrame(rng.uniform(-2, 2, (rows, 3)), columns=COLUMNS["covariates"])
    hidden = rng.choice([-1, 1], rows)
    x["a"] = (rng.random(rows) < propensity(x, hidden, pull)).astype(int)
    return x.assign(y=0.5 * x.x1 + 0.3 * x.x2 + EFFECT * x.a + pull * hidden + rng.standard_normal(rows)), hidden


@functools.cache
def strength(pull):
    """The true shares of the outcome's residual variance, and of the squared weights, that the confounder explains."""
    x, hidden = draw(np.random.default_rng(2**31), 1_000_000, pull)
    low, high, own = (np.abs(1 - x.a - propensity(x, level, pull)) for level in (-1, 1, hidden))
    left = pull**2 * np.mean((hidden - (high - low) / (high + low)) ** 2)
    return left / (left + 1), 1 - np.mean((2 / (high + low)) ** 2) / np.mean(own**-2)


def planted(pull, rng):
    result = Coda(**COLUMNS).evaluate(treat_all, draw(rng, 2000, pull)[0])
    bounds = result.sensitivity.one_arm["0"].bounds(*strength(pull))
    return interval(result.gains.one_arm["0"], EFFECT, "ignored") | {
        "the outcome's share": strength(pull)[0],
        "the treatment's share": strength(pull)[1],
        "least gain less the truth": bounds.least - EFFECT,
        "the bounds' interval covers": bounds.low <= EFFECT <= bounds.high,
    }


def beside_doubleml(rng):
    """With the same learners. The folds differ, and DoubleML's level is one-sided."""
    import doubleml

    frame = draw(rng, 2000, 0.4)[0]
    learners = {"outcome": LinearRegression(), "propensity": LogisticRegression(C=1e6)}
    result = Coda(**COLUMNS, learners=learners).evaluate(treat_all, frame)
    ours, strongest = result.sensitivity.one_arm["0"], result.sensitivity.strongest[0]
    np.random.seed(rng.integers(2**32))  # it draws the peer's folds
    peer = doubleml.DoubleMLIRM(doubleml.DoubleMLData(frame, "y", "a"), *learners.values()).fit()
    theirs = peer.sensitivity_analysis(cf_y=0.1, cf_d=0.05, level=0.975).sensitivity_params
    benchmark = peer.sensitivity_benchmark([strongest.column]).iloc[0]
    bounds = ours.bounds(0.1, 0.05)
    pairs = {
        "bound on the bias": (ours.gain.estimate - bounds.least, (peer.coef - theirs["theta"]["lower"])[0]),
        "lower limit": (bounds.low, theirs["ci"]["lower"][0]),
        "strength that erases the gain": (ours.confounding.estimate, theirs["rv"][0]),
        "strength that its interval bears": (ours.confounding.interval, theirs["rva"][0]),
        "strongest covariate, outcome": (strongest.outcome, benchmark.cf_y),
        "strongest covariate, treatment": (strongest.treatment, benchmark.cf_d),
    }
    figures = {}
    for name, (own, other) in pairs.items():
        figures |= {name: own, f"{name}: DoubleML": other, f"{name}: distance": abs(own - other)}
    return figures


def cases():
    listed = {f"planted, {pull}": partial(planted, pull) for pull in (0.2, 0.4, 0.8)}
    return listed | ({"beside DoubleML": beside_doubleml} if importlib.util.find_spec("doubleml") else {})


if __name__ == "__main__":
    run(cases())
