"""Coverage with censored times, missing outcomes and treatments, and weights, beside what ignoring each does."""

import functools
from functools import partial

import numpy as np
import pandas as pd
from federated import federated
from replications import interval, run
from scipy.special import expit, gamma, gammainc, ndtr
from sklearn.dummy import DummyRegressor

from coda_spark import Coda
from coda_spark.schemas.settings import read_settings

COLUMNS = {"covariates": ["x1", "x2", "x3", "x4"], "treatment": "a", "intermediates": ["m"], "outcome": "y"}
COLUMNS["method"] = "he"
ROWS = 1000, 3000
LARGE = 25_000, 25_000  # enough for the models to be screened and corrected
HORIZON, SHAPE = 2.0, 1.3
TIME = {"event": "event", "horizon": HORIZON}


def rule(x):
    return (x.x2 > 0).astype(int)


def patients(rng, rows):
    """With an intermediate, and the noise that it shares with the outcome."""
    x = pd.DataFrame(rng.uniform(-2, 2, (rows, 4)), columns=COLUMNS["covariates"])
    x["a"] = (rng.random(rows) < expit(0.2 + 0.3 * x.x1 - 0.2 * x.x2)).astype(int)
    shared, own = rng.standard_normal((2, rows))
    x["m"] = x.x1 + 0.5 * x.a * x.x2 + shared
    return x, 0.7 * shared + np.sqrt(1 - 0.7**2) * own


@functools.cache
def population():
    return patients(np.random.default_rng(2**31), 400_000)[0]


def _rate(x, arm):
    return np.exp(-1.2 + 0.6 * x.x1 + 0.2 * x.x3**2 - 0.5 * arm * x.x2)


def times(rng, rows):
    """Weibull times. Those at higher risk, and the treated, leave sooner."""
    x, noise = patients(rng, rows)
    time = (-np.log(ndtr(-noise)) / _rate(x, x.a)) ** (1 / SHAPE)
    leaving = rng.exponential(size=rows) / np.exp(-1.1 + 0.5 * x.x1 - 0.3 * x.x2 + 0.6 * x.a)
    return x.assign(y=np.minimum(time, leaving), event=(time <= leaving).astype(int))


def restricted_mean(x, arm):
    rate = _rate(x, arm)
    return rate ** (-1 / SHAPE) * gamma(1 + 1 / SHAPE) * gammainc(1 / SHAPE, rate * HORIZON**SHAPE)


def survival(x, arm):
    return np.exp(-_rate(x, arm) * HORIZON**SHAPE)


def mean_outcome(x, arm):
    return x.x1 + 0.3 * x.x3**2 + arm * x.x2


def whole(rng, rows):
    x, noise = patients(rng, rows)
    return x.assign(y=mean_outcome(x, x.a) + 1.5 * noise)


def dropping_out(rng, rows):
    x = whole(rng, rows)
    return x.assign(y=x.y.where(rng.random(rows) < expit(0.75 + 0.9 * x.m + 0.3 * x.a)))


def by_entry(rng, rows):
    """x1 is the date of entry, and the study closes on one day. Half of the patients cannot reach the horizon."""
    x, noise = patients(rng, rows)
    time, closing = (-np.log(ndtr(-noise)) / _rate(x, x.a)) ** (1 / SHAPE), 2 - x.x1
    return x.assign(y=np.minimum(time, closing), event=(time <= closing).astype(int))


def by_year(rng, rows):
    """The same with eight years of entry, which say nothing of the outcome."""
    x, noise = patients(rng, rows)
    time, year = (-np.log(ndtr(-noise)) / _rate(x, x.a)) ** (1 / SHAPE), rng.integers(0, 8, rows)
    closing = (8 - year - rng.random(rows)) / 2
    return x.assign(x4=year, y=np.minimum(time, closing), event=(time <= closing).astype(int))


def steeply(rng, rows):
    """Many patients have under a 5% chance of an outcome."""
    x = whole(rng, rows)
    return x.assign(y=x.y.where(rng.random(rows) < expit(1 + 2 * x.m)))


def untreated(by, rng, rows):
    x = whole(rng, rows)
    return x.assign(a=x.a.where(rng.random(rows) < expit(1 - (x[by] - x[by].mean()) / x[by].std())))


def sampled(by, rng, rows):
    """The chance of being drawn runs from 0.1 to 1, with the covariates alone or with the outcome."""
    x = whole(rng, 4 * rows)
    chance = 0.1 + 0.9 * expit(3 * (x.x1 + x.x2 if by == "covariates" else x.y - 0.5))
    return x.assign(w=1 / chance)[rng.random(len(x)) < chance][:rows]


def truth(mean, recommend):
    return float(np.mean(mean(population(), np.asarray(recommend(population())))))


def given_rule(draw, mean, settings, rng, rows=ROWS):
    result = Coda(**COLUMNS | settings).evaluate(rule, draw(rng, rows[0]), patients(rng, rows[1])[0])
    true = truth(mean, rule)
    figures = interval(result.primary_only.value, true, "primary only") | interval(result.value, true, "borrowing")
    figures["warned of bias"] = any("miss a pattern" in warning for warning in result.warnings)
    return figures | interval(result.gains.one_arm["0"], true - truth(mean, lambda x: 0 * x.a), "gain")


def learned_rule(draw, mean, settings, rng):
    fit = read_settings(COLUMNS | settings | {"resamples": 0})
    model = federated(fit, draw(rng, ROWS[0]), {"site": patients(rng, ROWS[1])[0]})
    true = truth(mean, model.rule.predict)
    regret = truth(mean, rule) - true
    return interval(model.honest_value, true, "honest") | {"regret": regret, "site used": model.sources["site"].used}


def ignoring(draw, mean, rng):
    """Rows without an outcome are dropped, and weights are not named."""
    frame = draw(rng, ROWS[0])
    if "event" in frame:
        frame["y"] = frame.y.clip(upper=HORIZON).where((frame.event == 1) | (frame.y >= HORIZON))
    value = Coda(**COLUMNS, missing_outcome="drop").evaluate(rule, frame).value
    extent = {"greatest over least weight": frame.w.max() / frame.w.min()} if "w" in frame else {}
    return interval(value, truth(mean, rule)) | (extent or {"share without an outcome": frame.y.isna().mean()})


def alone(draw, mean, settings, rng):
    result, true = Coda(**COLUMNS | settings).evaluate(rule, draw(rng, ROWS[0])), truth(mean, rule)
    gain = true - truth(mean, lambda x: 0 * x.a)
    return interval(result.value, true, "value") | interval(result.gains.one_arm["0"], gain, "gain")


def unseen():
    """Cases with no source."""
    listed = {
        "year of entry: survival": partial(alone, by_year, survival, TIME | {"measure": "survival"}),
        "date of entry: survival": partial(alone, by_entry, survival, TIME | {"measure": "survival"}),
    }
    draws = {"steep drop-out": steeply} | {f"treatment by {by}": partial(untreated, by) for by in ("x1", "y")}
    for name, draw in draws.items():
        for way in ("adjust", "drop"):
            why = "by_outcome" if (name, way) == ("treatment by y", "adjust") else None
            settings = {"missing_outcome": way, "missing_treatment": why}
            listed[f"{name}: {way}"] = partial(alone, draw, mean_outcome, settings)
    return listed


def cases():
    problems = {
        "censored": (times, restricted_mean, TIME),
        "drop-out": (dropping_out, mean_outcome, {}),
        "weights by covariates": (partial(sampled, "covariates"), mean_outcome, {"weight": "w"}),
        "weights by outcome": (partial(sampled, "outcome"), mean_outcome, {"weight": "w"}),
    }
    listed = {}
    for name, (draw, mean, settings) in problems.items():
        listed[f"{name}: ignored"] = partial(ignoring, draw, mean)
        listed[f"{name}: given rule"] = partial(given_rule, draw, mean, settings)
        if "weight" not in settings:
            for role in ("outcome", "censoring"):  # a wrong model sees no covariate
                wrong = settings | {"learners": {role: DummyRegressor()}}
                listed[f"{name}: wrong {role} model"] = partial(given_rule, draw, mean, wrong)
        if name != "weights by covariates":
            listed[f"{name}: large"] = partial(given_rule, draw, mean, settings, rows=LARGE)
            listed[f"{name}: learned rule, with a remote site"] = partial(learned_rule, draw, mean, settings)
    return listed | {"censored: survival": partial(given_rule, times, survival, TIME | {"measure": "survival"})}


if __name__ == "__main__":
    run(cases() | unseen())
