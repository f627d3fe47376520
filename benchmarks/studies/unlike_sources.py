"""Coverage of the default intervals and of "he", as a source's intermediate shifts in its level or in its effect."""

from functools import partial

import numpy as np
import pandas as pd
from replications import run

from coda_spark.data.source import sources_of
from coda_spark.pipeline import fitted
from coda_spark.schemas.settings import read_settings

SETTINGS = {"covariates": ["x1", "x2"], "treatment": "a", "intermediates": ["m"], "outcome": "y", "resamples": 0}
SHIFTS = (0.1, 0.2, 0.5)


def effect(x):
    return np.where(x[:, 0] > 0, 0.6, -0.4)


def patients(rng, count, level=0.0, in_effect=0.0):
    """The intermediate has a noise of 1, and correlates 0.9 with the outcome's."""
    x, a = rng.normal(size=(count, 2)), rng.integers(0, 2, count)
    m = 0.3 * x[:, 1] + a * effect(x) + rng.normal(size=count)
    y = m + rng.normal(0, 0.48, count)
    return pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "a": a, "m": m + level + a * in_effect, "y": y})


POPULATION = np.random.default_rng(0).normal(size=(100_000, 2))


def shifted(shift, rng):
    sources = sources_of(patients(rng, 600), patients(rng, 5000, **shift).drop(columns="y"))
    with fitted(read_settings(SETTINGS), sources) as fit:
        value = np.mean(fit.search.rule.final.rule._arm(POPULATION) * effect(POPULATION))
        ladder = fit.model.assuming
    for_all, figures = effect(POPULATION).mean(), {}
    for method, intervals in ladder.items():
        truths = {
            "value": (intervals.honest_value, value),
            "gain over arm 0": (intervals.gains.one_arm["0"], value),
            "gain over arm 1": (intervals.gains.one_arm["1"], round(value - for_all, 12)),  # may be exactly 0
            "gain over care": (intervals.gains.given_care, value - for_all / 2),
        }
        figures |= {f"{method}: {name}": bool(it.low <= truth <= it.high) for name, (it, truth) in truths.items()}
        figures[f"{method}: median se"] = intervals.honest_value.se
    return figures


if __name__ == "__main__":
    cases = {f"{kind} {size}": partial(shifted, {kind: size}) for kind in ("level", "in_effect") for size in SHIFTS}
    run({"no shift": partial(shifted, {})} | cases)
