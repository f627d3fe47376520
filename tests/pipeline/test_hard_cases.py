"""Data on which a plausible shortcut gives a narrow interval around the wrong number."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.samples import assert_same_value, coda, draw, warned


def confounded(rng, z):
    """Treatment does nothing, and the true value of any rule is zero."""
    a = (rng.random(len(z)) < expit(0.3 * z.sum(axis=1))).astype(int)
    return pd.DataFrame(z).add_prefix("x").assign(a=a, y=0.3 * z.sum(axis=1) + rng.normal(size=len(z)))


def mean_error_in_standard_errors(frames, **settings):
    """Of the contrast between the arms, where confounding counts twice."""
    errors = []
    for frame in frames:
        estimator = coda(covariates=list(frame.filter(regex="^x")), intermediates=[], folds=3, **settings)
        untreated, treated = (estimator.evaluate(lambda x, arm=arm: arm, frame).value for arm in (0, 1))
        errors.append((treated.estimate - untreated.estimate) / np.hypot(treated.se, untreated.se))
    return abs(np.mean(errors))


@pytest.mark.slow
def test_confounders_that_vary_within_a_patient_are_adjusted_for():
    rngs = map(np.random.default_rng, range(12))
    frames = [confounded(rng, rng.normal(size=(4000, 5))).assign(who=np.arange(4000) % 40) for rng in rngs]
    assert mean_error_in_standard_errors(frames, id="who") < 0.8


@pytest.mark.slow
def test_confounders_that_act_on_the_log_scale_are_adjusted_for():
    frames = [confounded(rng, rng.normal(size=(450, 8))) for rng in map(np.random.default_rng, range(20))]
    skewed = [frame.assign(**np.exp(1.5 * frame.filter(regex="^x"))) for frame in frames]
    assert mean_error_in_standard_errors(skewed) < 0.6


def test_a_rare_arm_keeps_its_variance():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(10_000, 3)), columns=["x1", "x2", "y"]).assign(a=np.arange(10_000) < 40)
    value = coda(intermediates=[], folds=3).evaluate(lambda x: True, frame).value
    assert value.se == pytest.approx(frame.y[:40].std() / 40**0.5, rel=0.3)


def test_no_events_in_the_recommended_arm_is_warned_about():
    primary, _ = draw()
    primary["y"] = (primary.a == 0) & (primary.index % 2 == 0)
    assert warned(coda().evaluate(lambda x: 1, primary), "only 0 had the rarer value of 'y'")
    assert not coda().evaluate(lambda x: 0, primary).warnings


@pytest.mark.parametrize("noise", [0, 1e-9])
@pytest.mark.parametrize("method", ["he", "ho"])
def test_a_drug_level_that_is_zero_under_placebo_does_not_derail_the_search(method, noise):
    rng = np.random.default_rng(0)
    primary, auxiliary = (each.assign(m=(each.a + noise) * rng.lognormal(size=len(each))) for each in draw())
    primary["y"] = rng.normal(size=len(primary)) - 8 * primary.a
    assert not coda(method=method, max_iterations=1).fit(primary, auxiliary).rule.predict(primary).any()


def test_repeating_a_few_patients_does_not_make_them_enough_to_borrow_from():
    primary, auxiliary = draw()
    few = pd.concat([auxiliary[(auxiliary.a == arm) & ((auxiliary.x1 > 0) != arm)][:30] for arm in (0, 1)])
    few = pd.concat([few, auxiliary[(auxiliary.x1 > 0) == auxiliary.a][:6]] * 5)
    frames = primary.assign(who=primary.index), few.assign(who=few.index + 1000)
    result = coda(id="who", learners="linear").evaluate(lambda x: x.x1 > 0, *frames)
    assert_same_value(result.value, result.primary_only.value, tolerance=1e-12)


def test_a_rare_arm_without_events_does_not_look_certain():
    primary, _ = draw(rows=(500, 1))
    died = np.random.default_rng(1).random(500) < 0.15
    primary = primary.assign(a=primary.a.mask(primary.index < 15, 2), y=died & (primary.index >= 15))
    estimator = coda(direction="minimize")
    assert estimator.evaluate(lambda x: np.where(x.x1 > 0, 2, 0), primary).value.high > 0.15
    result = estimator.evaluate(lambda x: 0, primary)
    assert result.gains.one_arm["2"].high > 0
    assert warned(result, "gains over [2]", "effective patients")


def test_an_outcome_that_a_few_patients_dominate_is_warned_about():
    (primary, _), rng = draw(), np.random.default_rng(1)
    cost = (rng.random(300) < 0.1) * rng.lognormal(size=300)
    assert warned(coda().evaluate(lambda x: 1, primary.assign(y=cost)), "few patients", "dominate")
