"""Censored times with an intermediate, in each way that people record one, beside the same fit without it."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from replications import interval, run
from scipy.special import expit

from coda_spark import Coda, InputError

COLON = Path(__file__).parents[3] / "shared/data/colon/colon.csv"
ROWS, LANDMARK, HORIZON = 800, 2.0, 5.0
COLUMNS = {"covariates": ["x1", "x2", "x3"], "treatment": "a", "outcome": "y", "event": "died", "horizon": HORIZON}


def rule(x):
    return (x.x2 > 0).astype(int)


def lives(rng, rows, treat=None):
    """Patients may respond, and may relapse, after which they die much sooner."""
    x = pd.DataFrame(rng.uniform(-1, 1, (rows, 3)), columns=COLUMNS["covariates"])
    x["a"] = treat(x) if treat else (rng.random(rows) < expit(0.5 * x.x1)).astype(int)
    response = rng.exponential(3, rows)
    response[rng.random(rows) < 0.3] = np.inf
    rate = 0.25 * np.exp(0.6 * x.x1 - 0.6 * x.a * x.x2) * np.where(response < 3, 0.3, 1.5)
    relapse = rng.exponential(size=rows) / rate
    death = np.minimum(relapse + rng.gamma(2, 1, rows), rng.exponential(30, rows))
    return x.assign(response=response, relapse=relapse, death=death)


@cache
def truth():
    return float((lives(np.random.default_rng(2**31), 2_000_000, rule).death > HORIZON).mean())


def cut(rng, x):
    return np.where(rng.random(len(x)) < 0.6, LANDMARK, 6)


def staggered(rng, x):
    return rng.uniform(0, 8, len(x))


def relapsed_leave(rng, x):
    """Few leave before the landmark. After it, those who have relapsed leave five times as fast."""
    early, rate = rng.exponential(12, len(x)), np.where(x.relapse <= LANDMARK, 0.5, 0.1)
    return np.where(early < LANDMARK, early, LANDMARK + rng.exponential(size=len(x)) / rate)


def relapsed_are_cut(rng, x):
    return np.where(rng.random(len(x)) < np.where(x.relapse <= LANDMARK, 0.7, 0.4), LANDMARK, np.inf)


def well_are_discharged(rng, x):
    return np.where(rng.random(len(x)) < np.where(x.relapse <= LANDMARK, 0.3, 0.7), LANDMARK, np.inf)


# Each takes the patients, with `y` the time for which they were seen.
def zero_so_far(x):
    return x.relapse <= np.minimum(x.y, LANDMARK)


def blank_before(x):
    return (1.0 * (x.relapse <= LANDMARK)).where(x.y >= LANDMARK)


def blank_unless_seen(x):
    return (1.0 * zero_so_far(x)).where(zero_so_far(x) | (x.y >= LANDMARK) | (x.died == 1))


def death_counts(x):
    return zero_so_far(x) | ((x.died == 1) & (x.y <= LANDMARK))


def ever(x):
    return x.relapse <= x.y


def free_so_far(x):
    return x.relapse > x.y


def time_to_relapse(x):
    return np.minimum(x.relapse, x.y)


def ever_responded(x):
    return x.response <= x.y


def no_response_so_far(x):
    return x.response > x.y


def last_value(x):
    return x.x3 + np.maximum(x.y - x.relapse, 0)


def figures(result, values):
    """`values` has each estimate with its target."""
    found = {"used": bool(result._json()["outcome"].get("intermediates"))}
    for name, (value, target) in values.items():
        found |= interval(value, target, name) | {f"{name} squared error": (value.estimate - target) ** 2}
    return found


def simulated(leave, record, stated, rng):
    x = lives(rng, ROWS)
    leaving = leave(rng, x)
    x = x.assign(y=np.minimum(x.death, leaving), died=(x.death <= leaving).astype(int))
    coda = Coda(**COLUMNS | stated, measure="survival", intermediates=["m"] if record else [])
    try:
        result = coda.evaluate(rule, x.assign(m=1.0 * record(x)) if record else x)
    except InputError:
        return {"refused": True}
    return {"refused": False} | figures(result, {"survival": (result.value, truth())})


@cache
def colon_trial():
    table = pd.read_csv(COLON).set_index("id")
    deaths, recurrences = table.query("etype == 2"), table.query("etype == 1")
    frame = deaths.assign(relapse=recurrences.time.where(recurrences.status == 1))
    covariates = ["sex", "age", "obstruct", "perfor", "adhere", "nodes", "differ", "extent", "surg", "node4"]
    settings = {"covariates": covariates, "treatment": "rx", "outcome": "time", "event": "status", "horizon": 1826}
    return frame, settings, Coda(**settings, measure="survival").evaluate("'Lev+5FU'", frame)


def colon(by, rng):
    """The intermediate is recurrence `by` this day. Only the cut is drawn, so errors are about the uncut trial."""
    frame, settings, uncut = colon_trial()
    is_cut = (rng.random(len(frame)) < 0.6) & (frame.time > 730)
    frame = frame.assign(time=frame.time.mask(is_cut, 730), status=frame.status.mask(is_cut, 0))

    frame["m"] = frame.relapse <= np.minimum(frame.time, by)
    result = Coda(**settings, measure="survival", intermediates=["m"] if by else []).evaluate("'Lev+5FU'", frame)
    gains = result.gains.one_arm["Obs"], uncut.gains.one_arm["Obs"].estimate
    return figures(result, {"survival": (result.value, uncut.value.estimate), "gain": gains})


def cases():
    running = ever, free_so_far, time_to_relapse, ever_responded, no_response_so_far, last_value
    records = {
        cut: (zero_so_far, *running),
        staggered: (zero_so_far, blank_before, blank_unless_seen, death_counts, *running),
        relapsed_leave: (zero_so_far, blank_before),
        relapsed_are_cut: (zero_so_far,),
        well_are_discharged: (zero_so_far,),
    }
    listed = {
        f"{leave.__name__}, {record.__name__ if record else 'none'}": partial(simulated, leave, record, {})
        for leave in records
        for record in (None, *records[leave])
    }
    stated = {"landmarks": {"m": LANDMARK}}
    listed["well_are_discharged, stated"] = partial(simulated, well_are_discharged, zero_so_far, stated)
    days = {"none": 0, "by one year": 365, "by two years": 730, "ever": np.inf}
    return listed | {f"colon, {name}": partial(colon, by) for name, by in days.items() if COLON.exists()}


if __name__ == "__main__":
    run(cases())
