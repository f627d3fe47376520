"""Intermediates inform censored times, and only from when they mean the same in the censored."""

import json

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from sklearn.dummy import DummyRegressor

from coda_spark import Coda, InputError
from coda_spark.data.source import sources_of
from coda_spark.pipeline import fitted
from tests.estimation.outcomes.designs import errors_off
from tests.results.report.pages import Page
from tests.samples import assert_same_fit, assert_same_value, warned

LANDMARK, HORIZON = 2.0, 5.0
COLUMNS = {"covariates": ["x1", "x2"], "treatment": "a", "outcome": "y", "event": "died", "horizon": HORIZON}
LEAVING = {
    "cut": lambda x, rng: np.where(rng.random(len(x)) < 0.6, LANDMARK, 6),
    "staggered": lambda x, rng: rng.uniform(0, 8, len(x)),
    "by entry": lambda x, rng: np.where(x.x2 > 0, LANDMARK, np.inf),
    "relapsed": lambda x, rng: LANDMARK + rng.exponential(np.where(x.relapse <= LANDMARK, 1.2, 20)),
    "well": lambda x, rng: np.where(rng.random(len(x)) < np.where(x.relapse <= LANDMARK, 0.2, 0.7), LANDMARK, np.inf),
}
RECORDS = {
    "0 so far": lambda x: x.relapse <= np.minimum(x.y, LANDMARK),
    "blank before": lambda x: (1.0 * (x.relapse <= LANDMARK)).where(x.y >= LANDMARK),
    "0 before": lambda x: (x.relapse <= LANDMARK) & (x.y >= LANDMARK),
    "ever": lambda x: x.relapse <= x.y,
    "free so far": lambda x: x.relapse > x.y,
    "time to it": lambda x: np.minimum(x.relapse, x.y),
    "blank unless followed": lambda x: (1.0 * (x.relapse <= LANDMARK)).where((x.died == 1) | (x.y > HORIZON)),
    "noise": lambda x: np.sin(1000 * x.x1),
    "constant": lambda x: 0 * x.x1,
    "empty": lambda x: np.nan * x.x1,
}


def lives(rows, rng, arms=2):
    """Most deaths follow a relapse, which each higher arm delays."""
    x = pd.DataFrame(rng.uniform(-1, 1, (rows, 2)), columns=["x1", "x2"]).assign(a=rng.integers(0, arms, rows))
    x["relapse"] = rng.exponential(4 * np.exp(0.4 * x.a - 0.6 * x.x1))
    return x.assign(death=np.minimum(x.relapse + rng.gamma(2, 0.8, rows), rng.exponential(30, rows)))


DEATHS = lives(600_000, np.random.default_rng(99)).query("a == 1").death.to_numpy()
TRUTH = {"survival": np.mean(DEATHS > HORIZON), "restricted_mean": np.minimum(DEATHS, HORIZON).mean()}
TRUTH["risk"] = 1 - TRUTH["survival"]


def patients(leaving, record="0 so far", rows=3000, seed=0, arms=2):
    rng = np.random.default_rng(seed)
    x = lives(rows, rng, arms)
    left = LEAVING[leaving](x, rng)
    x = x.assign(y=np.minimum(x.death, left), died=(x.death <= left).astype(int))
    return x.assign(m=1.0 * RECORDS[record](x))


def coda(intermediates=("m",), **settings):
    return Coda(**COLUMNS | {"measure": "survival", "intermediates": intermediates} | settings)


def evaluated(frame, intermediates=("m",), sources=None, **settings):
    return coda(intermediates, **settings).evaluate(lambda x: [1] * len(x), frame, sources)


def words(result):
    return result._json()["outcome"]


def test_with_no_covariates_it_is_kaplan_and_meier_within_each_value_of_the_intermediate():
    frame = patients("well", rows=6000).assign(x1=0.0, x2=0.0, patient=range(6000))
    arm = frame.query("a == 1")
    later = arm[arm.y >= LANDMARK]
    by_value = [
        len(each) * KaplanMeierFitter().fit(each.y, each.died).predict(HORIZON) for _, each in later.groupby("m")
    ]
    value = evaluated(frame, landmarks={"m": LANDMARK}, id="patient").value
    assert value.estimate == pytest.approx(sum(by_value) / len(arm), abs=0.3 * value.se)


def test_a_relapse_narrows_the_interval_and_the_words_say_so():
    frame = patients("cut")
    used, unused = evaluated(frame, labels={"m": "relapse by two years"}), evaluated(frame, [])
    assert used.value.se < 0.95 * unused.value.se
    assert errors_off(used.value, TRUTH["survival"]) < 3
    assert words(used)["intermediates"] == ["m"]
    assert "early outcomes (relapse by two years)" in Page(json.loads(json.dumps(used._json())))["recording"]
    assert "early outcomes (relapse by two years), each of which entered the model of the event" in used.methods
    assert "early outcomes" not in words(unused)["assumption"] + unused.methods


@pytest.mark.parametrize("record", ["ever", "time to it", "blank unless followed", "noise", "constant", "empty"])
def test_a_column_with_no_landmark_or_no_news_changes_nothing(record):
    frame = patients("cut", record, rows=1000)
    result = evaluated(frame)
    assert_same_value(result.value, evaluated(frame, []).value)
    assert "intermediates" not in words(result)
    assert warned(result, "'m'", "landmarks") == (record in ("ever", "time to it"))


def test_a_landmark_must_be_of_an_intermediate_of_a_time():
    with pytest.raises(InputError, match="landmarks lists 'n', which is no intermediate"):
        coda(landmarks={"n": 2})
    with pytest.raises(InputError, match="a time of 0 or more"):
        coda(landmarks={"m": -1})
    with pytest.raises(InputError, match="'landmarks' is for a time to an event"):
        Coda(covariates=["x1"], treatment="a", outcome="y", intermediates=["m"], landmarks={"m": 2})


def test_a_landmark_at_the_horizon_leaves_the_column_out():
    frame = patients("cut", rows=600)
    assert_same_value(evaluated(frame, landmarks={"m": HORIZON}).value, evaluated(frame, []).value)


@pytest.mark.slow
@pytest.mark.parametrize("measure", TRUTH)
def test_the_bias_goes_where_those_who_relapse_leave(measure):
    frame = patients("relapsed", rows=8000)
    result = evaluated(frame, measure=measure)
    assert errors_off(result.value, TRUTH[measure]) < 3
    assert words(result)["censored_by"] == ["m"]
    curve = result._json()["survival"]
    for time, point in zip(curve["times"], curve["curves"]["1"], strict=True):
        assert abs(point["estimate"] - np.mean(time < DEATHS)) < 3.5 * point["se"]
    if measure == "survival":
        assert errors_off(evaluated(frame, []).value, TRUTH[measure]) > 4


@pytest.mark.slow
@pytest.mark.parametrize("wrong", ["outcome", "censoring"])
def test_either_model_may_be_wrong(wrong):
    result = evaluated(patients("relapsed", rows=8000), learners={wrong: DummyRegressor()})
    assert errors_off(result.value, TRUTH["survival"]) < 3


@pytest.mark.slow
def test_where_the_well_leave_the_landmark_must_be_stated():
    frame = patients("well")
    assert warned(evaluated(frame), "the censored differ in 'm'", 'landmarks = { "m" = ... }')
    assert errors_off(evaluated(frame).value, TRUTH["survival"]) > 3
    assert errors_off(evaluated(frame, landmarks={"m": LANDMARK}).value, TRUTH["survival"]) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("leaving", "record"),
    [*(("staggered", each) for each in list(RECORDS)[:5]), ("by entry", "0 so far"), ("by entry", "ever")],
)
def test_what_was_recorded_before_the_landmark_moves_nothing(leaving, record):
    frame = patients(leaving, record, rows=6000)
    result, unused = evaluated(frame), evaluated(frame, [])
    assert ("intermediates" in words(result)) == (record not in ("ever", "free so far"))
    assert abs(result.value.estimate - unused.value.estimate) < 1.5 * unused.value.se


@pytest.mark.slow
def test_no_response_so_far_is_not_taken_for_the_reason_that_patients_were_cut():
    rng = np.random.default_rng(0)
    x = lives(2000, rng).assign(response=rng.exponential(4, 2000))
    death, left = x.death + 3 * (x.response < 3), LEAVING["cut"](x, rng)
    x = x.assign(y=np.minimum(death, left), died=1 * (death <= left)).eval("m = response > y")
    with pytest.raises(InputError, match=r"primary, column 'm'.*landmarks"):
        evaluated(x)
    assert_same_value(evaluated(x, landmarks={"m": HORIZON}).value, evaluated(x, intermediates=()).value)


def test_a_landmark_that_is_too_early_does_mislead():
    assert errors_off(evaluated(patients("staggered", "ever"), landmarks={"m": 0}).value, TRUTH["survival"]) > 3


@pytest.mark.slow
def test_several_landmarks_with_gaps_weights_copies_and_three_arms():
    frame, rng = patients("relapsed", rows=6000, arms=3), np.random.default_rng(1)
    frame["later"] = (1.0 * (frame.relapse <= 3.5)).where((frame.y >= 3.5) & (rng.random(len(frame)) < 0.8))
    frame = frame.assign(w=np.where(frame.death > 4, 2, 1), patient=range(len(frame)))
    frame = frame[rng.random(len(frame)) < 1 / frame.w]
    once, twice = (evaluated(pd.concat([frame] * n), ["later", "m"], weight="w", id="patient") for n in (1, 2))
    assert words(once)["intermediates"] == words(twice)["intermediates"] == ["later", "m"]
    assert errors_off(once.value, TRUTH["survival"]) < 3
    assert twice.value.se == pytest.approx(once.value.se, rel=0.1)


@pytest.mark.slow
def test_a_source_with_the_outcome_uses_its_own_intermediates():
    sources = sources_of(patients("cut", rows=300), {"site": patients("relapsed", rows=8000)})
    with fitted(coda(resamples=0, depth=1)._settings, sources) as fit:
        scored = fit.calibrator.sites["site"].scored.dataset.training
        assert warned(fit.model, "site", "higher 'm'")
    completed = scored.y[scored.arm == 1]
    assert completed.mean() == pytest.approx(TRUTH["survival"], abs=3 * completed.std() / len(completed) ** 0.5)


def test_recent_patients_given_as_a_source_are_sent_to_the_primary():
    frame = patients("by entry", rows=1000)
    result = evaluated(frame[frame.x2 <= 0], sources={"recent": frame[frame.x2 > 0]})
    assert_same_value(result.value, evaluated(frame[frame.x2 <= 0]).value)
    assert warned(result, "recent", "put them in its table with their censored times")
    timeless = evaluated(frame[frame.x2 <= 0], sources={"recent": frame[frame.x2 > 0].drop(columns=["y", "died"])})
    assert "own recent patients, put them in its table" in " ".join(str(timeless).split())


@pytest.mark.spark
def test_both_engines_agree(spark):
    frame, estimator = patients("relapsed", "blank before"), coda(resamples=0, depth=1, row_limit=2000)
    local = estimator.fit(frame)
    assert words(local)["censored_by"] == ["m"]
    assert_same_fit(local, estimator.fit(spark.createDataFrame(frame).repartition(3)))


@pytest.mark.slow
def test_recurrence_makes_up_for_some_of_the_colon_trials_cut(real_data):
    table = pd.read_csv(real_data / "colon/colon.csv").set_index("id")
    frame, recurrences = table.query("etype == 2"), table.query("etype == 1")
    is_cut = (np.random.default_rng(0).random(len(frame)) < 0.6) & (frame.time > 730)
    cut = frame.assign(time=frame.time.mask(is_cut, 730), status=frame.status.mask(is_cut, 0))
    cut["m"] = (recurrences.status == 1) & (recurrences.time <= 730)
    columns = {"covariates": ["sex", "age", "nodes", "extent"], "treatment": "rx", "outcome": "time", "event": "status"}
    used, unused, uncut = (
        Coda(**columns, horizon=1826, measure="survival", intermediates=names).evaluate("'Obs'", rows).value
        for names, rows in ((["m"], cut), ([], cut), ([], frame))
    )
    assert uncut.se < used.se < 0.95 * unused.se
    assert used.low < uncut.estimate < used.high
