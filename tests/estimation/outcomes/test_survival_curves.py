import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda
from coda_spark.data.rows import Rows
from coda_spark.estimation.outcomes.censoring import Censoring, Timeline
from coda_spark.estimation.outcomes.curves import round_times
from tests.estimation.outcomes.designs import _GRID, TIME, _rate, dropping_out, sampled, times

ROLES = {"covariates": ["x1", "x2"], "treatment": "a", "outcome": "y", "honest": False, "resamples": 0, "depth": 1}


def errors(curves):
    """Each point's distance from the truth, in its standard errors."""
    rates = {f"a = {arm}": _rate(_GRID[:20_000], arm).to_numpy() for arm in (0, 1)}
    return (curves.estimate - [np.exp(-rates[arm] * time).mean() for arm, time in curves.index]) / curves.se


@pytest.mark.parametrize(("horizon", "first", "count"), [(1826, 100, 19), (30, 2, 15), (2, 0.1, 20), (0.35, 0.02, 18)])
def test_the_times_are_round_and_end_at_the_horizon(horizon, first, count):
    assert round_times(horizon).tolist() == [*(round(first * step, 9) for step in range(1, count)), horizon]


def test_a_rows_curve_ends_at_its_completed_outcome_whatever_the_hazards():
    frame, rng = times(300), np.random.default_rng(0)
    rows = Rows(np.zeros((300, 1)), frame.a.to_numpy(), np.zeros((300, 0)), frame.y.to_numpy(), np.arange(300))
    rows = Rows(**vars(rows) | {"event": frame.died.to_numpy()})
    step = Censoring(Timeline.of(rows, 2, "survival"), None)
    event, censoring = rng.uniform(0, 0.05, (2, len(step.timeline.ends), 300))
    completed, *_, curve = step._sum(rows, event, censoring)
    assert curve[-1] == pytest.approx(completed)
    whole = rows[(frame.died == 1) | (frame.y >= 2)]
    *_, curve = step._sum(whole, event[:, : len(whole)], np.zeros((len(event), len(whole))))
    assert curve == pytest.approx(1.0 * ((whole.y > step.timeline.times[:, None]) | (whole.event == 0)))


def test_the_curves_are_right_under_confounding_and_censoring_that_depends_on_the_covariates():
    frame = times(4000)
    model = Coda(**ROLES, **TIME, measure="survival").fit(frame)
    curves, effects = model.survival, model.average_effects
    assert errors(curves).abs().max() < 3.3
    assert (curves.groupby("arm")[["estimate", "low", "high"]].diff().dropna() <= 0).all(axis=None)
    assert ((curves.low >= 0) & (curves.low <= curves.estimate) & (curves.estimate <= curves.high)).all()
    assert curves.high.max() <= 1
    last = curves.xs(2, level="time").estimate.to_numpy()
    assert last == pytest.approx(effects.estimate[:2])
    assert effects.estimate["risk ratio: a = 1 vs a = 0"] == pytest.approx((1 - last[1]) / (1 - last[0]))
    assert "Adjusted survival curves" in model.figures["survival"].svg
    crude = (frame.whole_time[frame.a == 1] > 2).mean()
    assert abs(crude - last[1]) > 4 * curves.se.iloc[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recorded", "settings"),
    [
        (lambda frame: frame.assign(y=frame.whole_time, died=1), {}),
        (
            lambda frame: dropping_out(frame).pipe(lambda each: each.assign(died=each.died.where(each.y.notna()))),
            {"intermediates": ["m"]},
        ),
        (sampled, {"weight": "w"}),
    ],
    ids=["uncensored", "missing times", "weights"],
)
def test_the_curves_are_right_however_the_times_were_recorded(recorded, settings):
    assert errors(Coda(**ROLES, **TIME, **settings).fit(recorded(times(8000))).survival).abs().max() < 3.3


def test_an_arms_curve_is_as_the_exceptions_permit():
    frame = times(1500)
    curves = Coda(**ROLES, **TIME, never={1: "x2 < 0"}).fit(frame).survival.loc["a = 1"]
    rates = _rate(_GRID, 1 * (_GRID.x2 >= 0))
    assert curves.estimate[1.5] == pytest.approx(np.exp(-1.5 * rates).mean(), abs=3 * curves.se[1.5])


@pytest.mark.slow
def test_the_colon_trials_curves_agree_with_kaplan_and_meiers(real_data):
    from lifelines import KaplanMeierFitter

    deaths = pd.read_csv(real_data / "colon/colon.csv").query("etype == 2")
    covariates = ["sex", "age", "obstruct", "perfor", "adhere", "nodes", "differ", "extent", "surg", "node4"]
    model = Coda(covariates=covariates, treatment="rx", outcome="time", event="status", horizon=1826).fit(deaths)
    for arm, patients in deaths.groupby("rx"):
        ours, theirs = model.survival.loc[arm], KaplanMeierFitter().fit(patients.time, patients.status)
        assert ours.estimate.to_numpy() == pytest.approx(theirs.predict(ours.index), abs=0.02)
        width = theirs.confidence_interval_.diff(axis=1).iloc[:, 1].asof(ours.index)
        assert 0.85 < np.median((ours.high - ours.low) / width.to_numpy()) < 1.05
