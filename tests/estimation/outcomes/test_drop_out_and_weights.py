import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression

from coda_spark.nuisance.corrections.remaining_bias import RemainingBias
from tests.estimation.outcomes.designs import TIME, best_rule, dropping_out, errors_off, sampled, times, whole
from tests.samples import assert_same_fit, assert_same_value, coda, warned


@pytest.mark.parametrize("wrong", [[], ["outcome"], ["censoring"]])
def test_drop_out_that_follows_the_intermediate_is_adjusted_for(wrong):
    estimator = coda(learners={role: DummyRegressor() for role in wrong})
    result = estimator.evaluate(best_rule, dropping_out(whole(8000)))
    assert errors_off(result.value, 0.5) < 3
    assert result._json()["rows"]["primary"] == 8000


def test_a_classifier_can_model_a_yes_or_no_outcome_that_some_lack():
    frame = whole(6000).assign(y=lambda rows: 1 * (rows.noise > 0))
    result = coda(learners={"outcome": LogisticRegression()}).evaluate(best_rule, dropping_out(frame))
    assert errors_off(result.value, 0.5) < 3


@pytest.mark.parametrize("asked", [{"missing_outcome": "drop"}, {"preset": "paper"}])
def test_dropping_those_rows_misses_and_names_the_setting(asked):
    result = coda(**asked).evaluate(best_rule, dropping_out(whole(8000)))
    assert errors_off(result.value, 0.5) > 5
    assert warned(result, "left out", 'missing_outcome = "adjust"')


def test_with_nothing_missing_adjusting_changes_nothing():
    samples = whole(500), whole(800, 1)
    assert_same_fit(coda(missing_outcome="drop", resamples=0).fit(*samples), coda(resamples=0).fit(*samples))


def test_with_nothing_missing_and_no_source_the_intermediates_are_not_read():
    result = coda().evaluate(best_rule, whole(300).assign(m="not taken"))
    assert "follow_up" not in result._json()


@pytest.mark.parametrize("settings", [{}, {"method": "ho", "rewards": "scores", "row_limit": 400}, TIME])
def test_equal_weights_change_nothing(settings):
    samples = times(600).assign(w=7.5), times(800, 1).assign(w=0.2)
    assert_same_fit(
        coda(**settings, weight="w", resamples=2).fit(*samples), coda(**settings, resamples=2).fit(*samples)
    )


@pytest.mark.slow
def test_weights_that_follow_the_outcome_do_not_pass_for_a_missed_pattern(monkeypatch):
    frame = sampled(dropping_out(whole(60_000)))
    screened = coda(weight="w").evaluate(best_rule, frame)
    monkeypatch.setattr(RemainingBias, "harms", lambda self: {})  # so that nothing is corrected
    plain = coda(weight="w").evaluate(best_rule, frame)
    assert not warned(screened, "miss a pattern")
    assert_same_value(screened.value, plain.value)


def test_weights_undo_sampling_by_the_outcome():
    primary, source = sampled(whole(12_000)), sampled(whole(20_000, 1), 1)
    weighted = coda(weight="w").evaluate(best_rule, primary, source)
    assert errors_off(weighted.value, 0.5) < 3
    assert weighted.sources["auxiliary"].used
    assert weighted.value.se < 0.95 * weighted.primary_only.value.se
    assert errors_off(coda().evaluate(best_rule, primary).value, 0.5) > 5


def test_weights_that_dwarf_the_rest_are_named_as_the_fault():
    frame = whole(1000)
    result = coda(weight="w").evaluate(best_rule, frame.assign(w=np.exp(2 * frame.y)))
    assert warned(result, "the sampling weights are uneven", "effective sample size")


def test_weights_and_known_propensities_give_the_weighted_mean_and_its_sandwich_error():
    frame = sampled(whole(3000))
    learners = {"propensity": {1: "chance"}, "outcome": "linear"}
    value = coda(weight="w", learners=learners).evaluate(best_rule, frame).value
    arm, chance = best_rule(frame), frame.chance.where(frame.a == 1, 1 - frame.chance)
    predicted = np.zeros(len(frame))
    for which, own in frame.groupby("a"):
        slopes = np.linalg.lstsq(*(each.mul(own.w**0.5, axis=0) for each in (own[["x1", "x2"]].assign(c=1), own.y)))[0]
        predicted[arm == which] = frame[["x1", "x2"]].assign(c=1)[arm == which] @ slopes
    scores = predicted + (frame.a == arm) * (frame.y - predicted) / chance
    estimate = np.average(scores, weights=frame.w)
    se = np.linalg.norm(frame.w * (scores - estimate)) / frame.w.sum()
    assert value.estimate == pytest.approx(estimate, abs=se / 5)
    assert value.se == pytest.approx(se, rel=0.02)


def test_the_rule_is_the_best_for_the_weighted_population():
    frame = whole(3000)
    frame["y"] = frame.noise + frame.a * np.where(frame.x1 > 0, 1, -1) * (1 + (frame.x1 > 0))
    estimator = {"rule_covariates": ["x2"], "depth": 1, "resamples": 0, "honest": False}
    assert coda(**estimator).fit(frame).rule.predict(frame).mean() > 0.9
    weighted = frame.assign(w=np.where(frame.x1 > 0, 1, 10))
    assert coda(**estimator, weight="w").fit(weighted).rule.predict(frame).mean() < 0.1


def test_a_weight_of_zero_is_counted_and_a_source_may_have_no_weights():
    frame = sampled(whole(1000))
    result = coda(weight="w").evaluate(best_rule, pd.concat([frame, whole(30, 2).assign(w=0)]), whole(800, 1))
    assert_same_value(result.primary_only.value, coda(weight="w").evaluate(best_rule, frame).value)
    assert warned(result, "30 of", "a weight of 0")
    assert warned(result, "auxiliary has no weights in 'w'")


def test_a_known_propensity_removes_confounding_that_the_covariates_cannot():
    frame, hiding = whole(8000), {"covariates": ["x2"], "intermediates": []}
    known = coda(**hiding, learners={"propensity": {1: "chance"}}).evaluate(lambda x: 1 + 0 * x.x2, frame)
    assert errors_off(known.gains.one_arm["0"], 0) < 3
    assert known.sensitivity.one_arm["0"].confounding is None
    assert errors_off(coda(**hiding).evaluate(lambda x: 1 + 0 * x.x2, frame).gains.one_arm["0"], 0) > 5


def test_patients_who_left_before_an_intermediate_are_completed_without_it():
    frame, rng = whole(12_000), np.random.default_rng(5)
    frame["m"] += 2 * frame.a
    frame["later"] = frame.m + rng.standard_normal(len(frame))
    frame["y"] = frame.later + frame.noise
    stays = rng.random((3, len(frame))) < expit([1.5 + 0.5 * frame.x1, 1 + 0.5 * frame.m, 1 + 0.5 * frame.later])
    for column, present in zip(["m", "later", "y"], np.logical_and.accumulate(stays), strict=True):
        frame[column] = frame[column].where(present)
    result = coda(intermediates=["later", "m"]).evaluate(best_rule, frame)
    assert errors_off(result.gains.one_arm["0"], 1) < 3
    assert errors_off(result.value, 1) < 3
    assert not warned(result, "chance of having")


def test_borrowing_holds_where_known_propensities_rest_on_more_than_the_covariates():
    rng = np.random.default_rng(5)

    def trial(rows, seed, pull):
        frame, period = whole(rows, seed), rng.choice([-1, 1], rows)
        frame["chance"] = 0.5 + pull * period
        frame["a"] = (rng.random(rows) < frame.chance).astype(int)
        return frame.assign(m=frame.m + period / 2, y=frame.x1 + frame.noise + period / 2)

    estimator = coda(learners={"propensity": {1: "chance"}})
    result = estimator.evaluate(best_rule, trial(4000, 0, 0.25), trial(12_000, 1, 0))
    assert result.sources["auxiliary"].used
    assert errors_off(result.gains.one_arm["0"], 0) < 3


@pytest.mark.parametrize("settings", [{}, TIME], ids=["drop-out", "censoring"])
def test_a_pattern_that_both_models_of_follow_up_miss_is_warned_of(settings):
    frame, rng = whole(60_000), np.random.default_rng(5)

    def warns(pattern):
        time, leaving = rng.exponential(3, (2, len(frame))) / np.exp(pattern.to_numpy())
        if "event" in settings:
            rows = frame.assign(y=np.minimum(time, leaving), died=time <= leaving)
        else:
            rows = frame.assign(y=(frame.noise + pattern).where(leaving > 1))
        return warned(coda(**settings, row_limit=3000).evaluate(best_rule, rows), "who is lost to follow-up")

    assert warns(1.5 * np.sin(5 * frame.x1) * np.sin(5 * frame.x2))
    assert not warns(0.3 * frame.x1)


def test_a_case_control_sample_has_the_interval_of_its_standard_error():
    frame = whole(100_000).assign(y=lambda rows: 1 * (rows.noise > 2.5))
    frame = frame.assign(w=100 - 99 * frame.y)[(frame.y == 1) | (frame.index % 100 == 0)]
    value = coda(weight="w").evaluate(best_rule, frame).value
    assert value.low < 0.0062 < value.high < value.low + 5 * value.se
