import json
import math
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, load
from coda_spark.estimation.contrasts import number_needed, risk_ratio
from coda_spark.estimation.intervals import half_width, p_value
from coda_spark.results.report.average_effects import needed_text
from coda_spark.schemas.estimates import Value
from tests.estimation.outcomes.designs import whole
from tests.federation.network import Network
from tests.results.report.pages import Page
from tests.samples import coda, draw

QUICK = {"treatment": "a", "outcome": "y", "honest": False, "resamples": 0, "depth": 1}


def two_by_two(events, sizes, **settings):
    """A trial with no covariate that matters, whose figures can be had by hand."""
    outcome = np.concatenate([np.arange(size) < count for count, size in zip(events, sizes, strict=True)])
    frame = pd.DataFrame({"x": 1.0, "a": np.repeat(["control", "drug"], sizes), "y": outcome.astype(int)})
    known = {"propensity": {"control": sizes[0] / sum(sizes), "drug": sizes[1] / sum(sizes)}}
    return Coda(covariates=["x"], learners=known, folds=1, **QUICK | settings).fit(frame.assign(id=range(len(frame))))


def row(model, measure):
    return model.average_effects.query("measure == @measure").iloc[0]


def everyone(arm):
    return lambda frame: np.full(len(frame), arm)


def test_the_indomethacin_trials_counts_give_its_published_effect():
    """Elmunzer et al. (2012): 52 of 307 against 27 of 295, a relative risk of 0.54 (0.35 to 0.84), and 13 to treat."""
    model = two_by_two((52, 27), (307, 295), direction="minimize", id="id")
    difference, ratio, needed = (row(model, each) for each in ("difference", "risk ratio", "number needed to treat"))
    assert difference.name == "difference: drug vs control"
    assert difference.estimate == pytest.approx(27 / 295 - 52 / 307, abs=1e-6)
    assert difference.se == pytest.approx((52 * 255 / 307**3 + 27 * 268 / 295**3) ** 0.5, rel=0.02)
    assert difference.p == pytest.approx(0.005, abs=0.001)
    assert [ratio.estimate, ratio.low, ratio.high] == pytest.approx([0.54, 0.35, 0.84], abs=0.01)
    assert [needed.low, needed.high] == pytest.approx([-1 / difference.low, -1 / difference.high])
    assert needed.in_words.startswith("13 to benefit")
    assert "13 to benefit" in repr(model)


def test_an_arm_without_events_has_no_upper_limit_and_is_still_saved_as_json(tmp_path):
    model = two_by_two((0, 4), (100, 100), id="id")
    ratio, difference = row(model, "risk ratio"), row(model, "difference")
    assert math.isnan(ratio.estimate)
    assert 0.5 < ratio.low < 1.5
    assert ratio.high == math.inf
    assert row(model, "mean").high == pytest.approx(0.037, abs=0.001)  # Wilson's, for 0 of 100
    assert difference.low < 0.04 < difference.high
    model.save(tmp_path)
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(load(tmp_path).average_effects, model.average_effects)


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        ((0.1, -0.05, 0.25), "10 to benefit (4.0 to benefit, through infinity, to 20 to harm)"),  # Altman's example
        ((-0.1, -0.2, -0.05), "10 to harm (5.0 to 20)"),
        ((0.0, -0.1, 0.1), "infinity (10 to benefit, through infinity, to 10 to harm)"),
        ((0.05, 0.0, 0.1), "20 to benefit (10 to infinity)"),
    ],
)
def test_the_number_needed_to_treat_passes_through_infinity(gain, words):
    estimate, low, high = gain
    assert needed_text(number_needed(Value(estimate, 1, low, high), 1)) == words
    assert needed_text(number_needed(Value(-estimate, 1, -high, -low), -1)) == words


def test_with_symmetric_limits_the_ratios_interval_is_fiellers():
    ratio = risk_ratio(Value(0.3, 0.02, 0.26, 0.34), Value(0.5, 0.03, 0.44, 0.56), 0.4)
    tried = np.linspace(0, 2, 200_001)
    held = tried[(0.3 - 0.5 * tried) ** 2 <= 4 * (0.02**2 - 2 * 0.4 * 0.02 * 0.03 * tried + (0.03 * tried) ** 2)]
    assert [ratio.low, ratio.high] == pytest.approx([held.min(), held.max()], abs=1e-4)


def test_a_p_value_agrees_with_an_interval_that_allows_for_bias():
    assert p_value(half_width(2, 3, 0.05), 2, 3) == pytest.approx(0.05)


def test_contrasts_are_later_less_earlier_on_the_outcomes_scale_and_allow_for_confounding():
    frame = whole(3000)
    frame["a"] += frame.a * (frame.index % 2)
    frame["y"] = frame.x1 + frame.a**2 + frame.noise
    effects = Coda(covariates=["x1", "x2"], direction="minimize", **QUICK).fit(frame).average_effects
    assert effects[["arm", "versus"]].fillna("").sum(axis=1).tolist() == ["0", "1", "2", "10", "20", "21"]
    assert (abs(effects.estimate - [0, 1, 4, 1, 4, 3]) < 3 * effects.se).all()
    assert effects.estimate.iloc[-1] == pytest.approx(effects.estimate.iloc[2] - effects.estimate.iloc[1])


def test_with_an_exception_an_arm_is_given_as_permitted_and_the_report_says_so():
    frame = whole(2000).assign(y=lambda each: each.x1 + 2 * each.a + each.noise)
    estimator = Coda(covariates=["x1", "x2"], never={1: "x2 > 1"}, **QUICK)
    evaluation = estimator.evaluate(everyone(1), frame)  # which cannot be valued for a quarter of them
    difference = row(evaluation, "difference")
    assert difference.name.endswith("as permitted")
    assert difference.estimate == pytest.approx(2 * 0.75, abs=3 * difference.se)
    assert "exception keeps" in Page(evaluation._json())["average-effects"]
    assert "exception keeps" in repr(evaluation)


def test_they_borrow_under_the_headline_method_alone():
    primary, source = draw()
    settings = {"honest": False, "resamples": 0, "depth": 1}
    borrowing, robust = (coda(method=each, **settings).fit(primary, source) for each in ("ho", "robust"))
    given = coda(method="ho").evaluate(everyone(1), primary, source)
    columns = ["estimate", "se", "low", "high"]
    assert borrowing.average_effects[columns].iloc[1].tolist() == pytest.approx(astuple(given.value))
    assert row(borrowing, "difference")[columns].tolist() == pytest.approx(astuple(given.gains.one_arm["0"]))
    assert row(robust, "difference").se == pytest.approx(given.assuming["robust"].gains.one_arm["0"].se)
    assert (borrowing.average_effects.se < 0.9 * robust.average_effects.se).all()


@pytest.mark.slow
def test_a_site_that_keeps_its_rows_lends_to_the_difference(tmp_path):
    primary, source = draw(rows=(400, 2000))
    estimator = coda(method="ho", resamples=0, depth=1)
    remote = row(
        Network(tmp_path / "exchange", north=source).play(lambda sites: estimator.fit(primary, sites)), "difference"
    )
    local, alone = row(estimator.fit(primary, source), "difference"), row(estimator.fit(primary), "difference")
    assert remote.se < 0.85 * alone.se
    assert remote.estimate == pytest.approx(local.estimate, abs=local.se)


def test_the_report_masks_an_arm_of_few_patients():
    model = two_by_two((20, 9), (100, 19), id="id", mask_below=20)
    assert len(model.average_effects) == 5
    assert model.tables["average_effects"].arm.tolist() == ["control"]
    assert "0.47" not in Page(model._json())["average-effects"]
