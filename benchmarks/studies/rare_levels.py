"""A category with many small levels: what it costs where it is irrelevant, and what it leaves where it confounds."""

from functools import partial

import numpy as np
import pandas as pd
from replications import interval, run
from scipy.special import expit

from coda_spark import Coda


def replicate(rows, levels, skew, confounding, rng):
    """A level's habit adds to the log odds of treatment and to the outcome. The value of treating all is 1."""
    share = 1 / np.arange(1, levels + 1) ** skew
    share /= share.sum()
    habits = confounding * rng.normal(size=levels)
    level = rng.choice(levels, rows, p=share)
    habit = (habits - share @ habits)[level]
    frame = pd.DataFrame({"x": rng.normal(size=rows), "site": [f"S{code}" for code in level]})
    frame["a"] = (rng.random(rows) < expit(habit)).astype(int)
    frame["y"] = frame.a + frame.x + habit + rng.normal(size=rows)

    adjusted, plain = (
        Coda(covariates=covariates, treatment="a", outcome="y").evaluate(lambda patients: 1, frame)
        for covariates in (["x", "site"], ["x"])
    )
    return interval(adjusted.value, 1) | {
        "warns of overlap": any("overlap" in warning or "clipped" in warning for warning in adjusted.warnings),
        "warns of small levels": any("too few patients to be adjusted" in warning for warning in adjusted.warnings),
        **interval(plain.value, 1, "without it:"),
    }


if __name__ == "__main__":
    cases = {
        "irrelevant, 90 unequal levels": partial(replicate, 1000, 90, 1, 0),
        "weak, 90 equal levels": partial(replicate, 1000, 90, 0, 0.5),
        "strong, 90 equal levels": partial(replicate, 1000, 90, 0, 1),
        "strong, 90 unequal levels": partial(replicate, 1000, 90, 1, 1),
        "strong, 1,000 unequal levels": partial(replicate, 4000, 1000, 0.7, 1),
    }
    run(cases, replications=100)
