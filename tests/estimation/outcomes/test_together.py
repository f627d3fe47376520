"""Every setting at once: on both engines, with a site that keeps its rows, from a job file, and in the report."""

import json
from functools import partial

import pandas as pd
import pytest

from coda_spark import load
from tests.estimation.outcomes.designs import TIME, dropping_out, errors_off, sampled, times, true_value
from tests.federation.network import Network, cut_at
from tests.jobs import run
from tests.results.report.pages import Page
from tests.samples import assert_same_fit, assert_same_value, coda, warned

PRIMARY, SOURCE = sampled(dropping_out(times(3000))), times(2000, 1).drop(columns=["y", "died"])
RECORDED = TIME | {"weight": "w"}
SETTINGS = RECORDED | {"costs": {1: 0.05}, "cap": {1: 0.2}, "max_shift": 0.02, "resamples": 0, "depth": 1}
JOB = """
covariates = ["x1", "x2"]
treatment = "a"
intermediates = ["m"]
outcome = "y"
method = "he"
event = "died"
horizon = 2
weight = "w"
costs = { "1" = 0.05 }
cap = { "1" = 0.2 }
max_shift = 0.02
resamples = 0
depth = 1
primary.path = "primary.csv"
auxiliary.north.path = "north.parquet"
"""


@pytest.fixture(scope="module")
def model():
    return coda(**SETTINGS).fit(PRIMARY, {"north": SOURCE})


def test_both_engines_agree(spark):
    estimator = coda(**SETTINGS, row_limit=900, learners={"propensity": {1: "chance"}})
    local = estimator.fit(PRIMARY, SOURCE)
    distributed = estimator.fit(*(spark.createDataFrame(frame).repartition(3) for frame in (PRIMARY, SOURCE)))
    assert_same_fit(local, distributed)
    assert local.warnings == distributed.warnings
    for part in ("allocation", "sensitivity", "follow_up"):
        ours, theirs = (pd.json_normalize(each._json()[part]) for each in (local, distributed))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)


@pytest.mark.slow
def test_a_site_that_keeps_its_rows_lends_as_much_as_a_pooled_one(model, tmp_path):
    remote = Network(tmp_path / "fit", north=SOURCE).play(partial(coda(**SETTINGS).fit, PRIMARY))
    assert remote.sources["north"].used
    assert remote.allocation.shares["1"] <= 0.2
    assert remote.honest_value.se == pytest.approx(model.honest_value.se, rel=0.08)
    assert warned(remote, "north has no weights")

    evaluate = partial(coda(**RECORDED, max_shift=0.02).evaluate, cut_at(0, "x2"), PRIMARY)
    remote, pooled = Network(tmp_path / "given/exchange", north=SOURCE).play(evaluate), evaluate({"north": SOURCE})
    assert errors_off(remote.value, true_value("restricted_mean")) < 3
    assert remote.value.high - remote.value.low == pytest.approx(pooled.value.high - pooled.value.low, rel=0.05)
    assert remote.value.se < remote.primary_only.value.se
    ours, theirs = (each.sensitivity.one_arm["0"].shift["m"].estimate for each in (remote, pooled))
    assert ours == pytest.approx(theirs, rel=0.25)


def test_a_job_gives_the_same_model_and_it_opens_whole(model, tmp_path, capsys):
    PRIMARY.to_csv(tmp_path / "primary.csv", index=False)
    SOURCE.to_parquet(tmp_path / "north.parquet")
    (tmp_path / "job.toml").write_text(JOB)
    assert run("check", tmp_path / "job.toml") == 0
    assert run("fit", tmp_path / "job.toml", "--out", tmp_path / "out") == 0
    stored = load(tmp_path / "out")
    assert str(stored) in capsys.readouterr().out
    assert_same_value(stored.honest_value, model.honest_value)
    model.save(tmp_path / "saved")
    saved = load(tmp_path / "saved")
    assert (saved.allocation, saved.sensitivity) == (model.allocation, model.sensitivity)


def test_the_report_holds_the_figures_and_masks_small_counts(model):
    result = json.loads(json.dumps(model._json()))
    page = Page(result)
    assert "counted up to 2" in page["values"]
    assert f"{result['follow_up']['1']['censored']}" in page["recording"]
    assert f"{model.allocation.net_value.estimate:.3f}" in page["limits"]
    assert all(f"{point.value.estimate:.3f}" in page["by-share"] for point in model.allocation.curve.points)
    assert f"{model.sensitivity.one_arm['0'].confounding.estimate:.1%}" in page["sensitivity"]
    assert "hold for any shift up to 0.02" in page["sensitivity"]

    result["follow_up"]["1"]["censored"] = 3
    assert "<11" in Page(result)["recording"]
