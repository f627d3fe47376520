"""The search above the row limit."""

import numpy as np
import pandas as pd
import pytest

from tests.samples import coda

ON_SCORES = {"rewards": "scores", "resamples": 0}


def trial(best_arm, rows=20_000):
    """Next to no noise, so that the best rule can be found to the row."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x1": rng.random(rows), "x2": rng.lognormal(size=rows), "a": rng.integers(0, 2, rows)})
    frame = frame.assign(flag=1.0 * (rng.random(rows) < 0.02), age=rng.integers(0, 200, rows))
    return frame.assign(y=(frame.a == best_arm(frame)) + 0.01 * rng.normal(size=rows))


@pytest.mark.parametrize(
    ("depth", "best_arm", "wrong"),
    [
        (1, lambda x: x.age > 130, 0),
        (2, lambda x: (x.x1 > 0.3217) ^ (x.x2 > 7.77), 0.001),
        (3, lambda x: (x.x1 > 0.3217) ^ (x.age > 130) ^ (x.flag > 0), 0.002),
    ],
)
def test_thresholds_inside_bins_and_a_rare_flag_are_found(depth, best_arm, wrong):
    frame, columns = trial(best_arm), {"covariates": ["x1", "x2", "flag", "age"], "intermediates": []}
    model = coda(**columns, depth=depth, row_limit=2000, learners="linear", honest=False, **ON_SCORES).fit(frame)
    assert model._json()["search"]["binned"]
    assert np.mean(model.rule.predict(frame) != best_arm(frame)) <= wrong


@pytest.mark.parametrize("min_leaf", [700, 5000])
def test_refining_keeps_min_leaf(min_leaf):
    frame = trial(lambda x: (x.x1 > 0.9) & (x.x2 > 2), rows=6000)
    model = coda(intermediates=[], row_limit=1000, min_leaf=min_leaf).fit(frame)
    assert min(leaf["rows"] for leaf in model._json()["leaves"]) >= min_leaf


@pytest.mark.slow
def test_features_of_many_levels_are_binned_rather_than_refused():
    rng, names = np.random.default_rng(0), list("bcdefghi")
    frame = pd.DataFrame(rng.integers(0, 60, (4000, 8)), columns=names).assign(a=rng.integers(0, 2, 4000))
    frame["y"] = (frame.a == (frame.b > 20)) + 0.01 * rng.normal(size=4000)
    model = coda(covariates=names, intermediates=[], depth=3, row_limit=2000, learners="linear", honest=False).fit(
        frame
    )
    assert np.mean(model.rule.predict(frame) != (frame.b > 20)) < 0.005
