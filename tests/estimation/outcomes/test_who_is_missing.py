"""Missing treatments, and patients who have no chance of showing their outcome."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor

from coda_spark import Coda, InputError
from tests.estimation.outcomes.designs import TIME, best_rule, errors_off, times, true_value, whole
from tests.samples import assert_same_value, coda, warned

FRAME = whole(6000)
LOTS = np.random.default_rng(7).random(6000)


@pytest.mark.parametrize(
    ("by", "blank"),
    [("x1", ["a"]), ("noise", ["a"]), ("x1", ["a", "m", "y"])],
    ids=["covariate", "outcome", "all later"],
)
def test_like_patients_stand_in_for_those_without_a_treatment(by, blank):
    frame = FRAME.assign(**{column: FRAME[column].where(expit(1 - FRAME[by]) > LOTS) for column in blank})
    result = coda(missing_treatment="by_outcome" if by == "noise" else None).evaluate(best_rule, frame)
    assert errors_off(result.value, 0.5) < 3
    assert warned(result, "rows lack 'a'")
    assert errors_off(coda(missing_outcome="drop").evaluate(best_rule, frame).value, 0.5) > 5


def test_a_treatment_that_is_blank_in_one_arm_is_refused_until_the_cause_is_stated():
    frame = FRAME.assign(y=FRAME.noise + FRAME.a, a=FRAME.a.mask((FRAME.a == 0) & (LOTS < 0.6)))
    with pytest.raises(InputError, match=r"column 'a'.*differ in 'y'.*missing_treatment"):
        coda().evaluate(lambda x: 1, frame)
    assert errors_off(coda(missing_treatment="by_arm").evaluate(lambda x: 1, frame).gains.one_arm["0"], 1) < 3


def test_a_treatment_that_is_blank_by_an_intermediate_is_refused_in_a_source_too():
    source = FRAME.assign(a=FRAME.a.where(expit(1 - FRAME.noise) > LOTS))[:2000]
    with pytest.raises(InputError, match=r"auxiliary, column 'a'.*differ in 'm'"):
        coda().evaluate(best_rule, whole(300, 1), source)


@pytest.mark.parametrize("died", [0, 1])
def test_a_time_that_is_blank_for_some_by_how_follow_up_ended_is_refused(died):
    frame = times(2000)
    with pytest.raises(InputError, match="whether the time is missing depends on 'died'"):
        coda(**TIME).evaluate(best_rule, frame.assign(y=frame.y.mask((frame.died == died) & (LOTS[:2000] < 0.15))))


def test_a_time_that_is_blank_by_an_intermediate_is_adjusted_for():
    frame = times(3000)
    frame["y"] = frame.y.where(expit(1 - 0.6 * frame.m) > LOTS[:3000])
    assert abs(frame.y.isna().groupby(frame.died).mean().diff().iloc[1]) > 0.05
    assert errors_off(coda(**TIME).evaluate(best_rule, frame).value, true_value("restricted_mean")) < 3


def test_the_rule_is_the_best_for_all_patients_and_not_for_those_with_a_treatment():
    high = FRAME.x1 > 0
    frame = FRAME.assign(y=FRAME.noise + FRAME.a * np.where(high, 2, -1), a=FRAME.a.mask(high & (LOTS < 0.8)))
    settings = {"rule_covariates": ["x2"], "depth": 1, "resamples": 0, "honest": False}
    assert coda(**settings).fit(frame).rule.predict(frame).mean() > 0.9


def test_both_engines_weight_alike_above_the_row_limit(spark):
    frame = FRAME[:2000].assign(a=FRAME.a.where(expit(1 - FRAME.x1) > LOTS))
    estimator, source = coda(row_limit=700), whole(600, 1)
    local = estimator.evaluate(best_rule, frame, source)
    assert_same_value(
        local.value, estimator.evaluate(best_rule, spark.createDataFrame(frame).repartition(3), source).value
    )
    assert errors_off(local.value, 0.5) < 3


def test_blank_rows_are_no_patients():
    padded = FRAME[:500].reindex(range(700))
    assert_same_value(coda().evaluate(best_rule, padded).value, coda().evaluate(best_rule, FRAME[:500]).value)


@pytest.mark.parametrize(("column", "message"), [("a", "hardly ever recorded"), ("y", "values of 'ward'")])
def test_a_group_for_which_nobody_can_stand_in_is_refused(column, message):
    frame = FRAME[:1000].assign(ward=np.resize(list("abcd"), 1000))
    frame[column] = frame[column].mask(frame.ward == "a")
    with pytest.raises(InputError, match=f'column {column!r}.*{message}.*missing_outcome = "drop"'):
        coda(covariates=["x1", "x2", "ward"]).evaluate(best_rule, frame)


def test_an_outcome_that_no_late_entrant_of_an_arm_has_is_refused():
    frame = FRAME.assign(y=FRAME.y.mask((FRAME.x1 > 1.5) & (FRAME.a == 1)))
    with pytest.raises(InputError, match=r"in arm '1' it is never recorded.*values of 'x1'"):
        coda().evaluate(best_rule, frame)


@pytest.mark.parametrize(
    ("group", "x1"),
    [
        (LOTS < 0.2, FRAME.x1.mask(LOTS < 0.2)),
        (FRAME.x1.round() == 0, FRAME.x1.round()),
        ((FRAME.x1 > 0.5) & (FRAME.x2 < 0), FRAME.x1),
    ],
    ids=["a missing covariate", "a middle code", "two covariates"],
)
def test_a_group_without_outcomes_is_refused_however_it_is_set(group, x1):
    frame = FRAME.assign(x1=x1, y=FRAME.y.mask((group & (FRAME.a == 1)) | (LOTS > 0.9)))[:2000]
    with pytest.raises(InputError, match=r"in arm '1' it is never recorded.*values of 'x1'"):
        coda().evaluate(best_rule, frame)


def test_patients_who_hardly_ever_have_an_outcome_widen_the_interval_and_are_warned_about():
    frame = FRAME.assign(y=FRAME.y.where(expit(2 - 2.5 * FRAME.m) > LOTS))
    result = coda(learners={"outcome": DummyRegressor()}).evaluate(best_rule, frame)
    assert errors_off(result.value, 0.5) < 3
    assert warned(result, "under a 5% chance of having 'y' recorded")


def test_follow_up_that_is_only_thin_stays_right_under_a_wrong_model_of_the_event():
    frame = times(8000)
    leaving = np.random.default_rng(1).exponential(size=8000) / np.exp(-0.9 + 0.7 * frame.x1 + 0.3 * frame.a)
    frame = frame.assign(y=np.minimum(frame.whole_time, leaving), died=frame.whole_time <= leaving)
    result = coda(**TIME, learners={"outcome": DummyRegressor()}).evaluate(best_rule, frame)
    assert warned(result, "under a 5% chance of being followed")
    assert errors_off(result.value, true_value("restricted_mean")) < 3


def test_a_year_of_entry_that_fixes_follow_up_does_not_narrow_the_interval():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x1": rng.normal(size=3000), "x2": rng.integers(0, 6, 3000), "a": rng.integers(0, 2, 3000)})
    time, closing = rng.exponential(5, 3000), 6 - frame.x2 - rng.random(3000)
    frame = frame.assign(y=np.minimum(time, closing), died=time <= closing)
    settings = {"intermediates": [], "event": "died", "horizon": 4, "measure": "survival"}
    with_year, without = (
        coda(**settings, covariates=covariates).evaluate(lambda x: 1, frame).value
        for covariates in (["x1", "x2"], ["x1"])
    )
    assert 0.95 * without.se < with_year.se < 2 * without.se
    assert errors_off(with_year, np.exp(-4 / 5)) < 3


def test_stated_propensities_are_fitted_where_an_arm_is_left_blank():
    frame = FRAME.assign(a=FRAME.a.mask((FRAME.a == 0) & (LOTS < 0.5)))
    stated, fitted = (
        coda(missing_treatment="by_arm", learners={"propensity": each}).evaluate(best_rule, frame)
        for each in ({0: 0.5, 1: 0.5}, "auto")
    )
    assert stated.value == fitted.value


def test_patients_of_many_rows_who_left_at_random_are_no_group_without_outcomes():
    visits = FRAME[:150].assign(who=range(150), y=FRAME.y[:150].where(LOTS[:150] > 0.3))
    result = coda(id="who").evaluate(best_rule, pd.concat([visits] * 10))
    assert errors_off(result.value, 0.5) < 3


def test_a_patient_never_stands_in_for_more_outcomes_than_are_missing():
    """A model of two gaps among many flags can give a patient who was seen next to no chance of that."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        trial = pd.DataFrame(rng.random((400, 20)) < np.linspace(0.02, 0.5, 20)).add_prefix("x")
        trial = trial.assign(a=rng.integers(2, size=400), y=1.0 * rng.integers(2, size=400))
        trial.loc[trial.index[trial.x1][:2], "y"] = np.nan
        completed = Coda(covariates=list(trial)[:20], treatment="a", outcome="y").scores(trial).completed_outcome
        assert completed.between(-2, 3).all()
