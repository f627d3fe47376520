import numpy as np
import pytest
from scipy.stats import norm

from coda_spark import InputError
from tests.estimation.outcomes.designs import best_rule, whole
from tests.samples import assert_same_value, coda


def treat_all(frame):
    return np.ones(len(frame), int)


@pytest.fixture(scope="module")
def result():
    return coda().evaluate(best_rule, whole(6000), whole(12_000, 1))


def test_the_scale_of_the_bias_is_that_of_the_true_models(result):
    """The residual variance is 1, and the rule differs from arm 0 in half of the patients."""
    chance = whole(100_000).chance
    assert result.sensitivity.one_arm["0"].scale.estimate == pytest.approx(
        np.mean(0.5 / (chance * (1 - chance))) ** 0.5, rel=0.05
    )
    assert result.sensitivity.given_care.scale.estimate == pytest.approx(np.mean(1 / chance - 1) ** 0.5, rel=0.05)


def test_the_tipping_strengths_take_the_bounds_to_zero(result):
    gain = result.sensitivity.one_arm["0"]
    assert gain.bounds(gain.confounding.estimate, gain.confounding.estimate).least == pytest.approx(0, abs=1e-9)
    assert gain.bounds(gain.confounding.interval, gain.confounding.interval).low == pytest.approx(0, abs=1e-9)
    assert gain.bounds(0, 0).low == pytest.approx(result.gains.one_arm["0"].low)
    with pytest.raises(InputError, match="below 1"):
        gain.bounds(20, 20)


def test_hiding_a_covariate_biases_a_gain_by_what_its_stated_strength_allows():
    frame = whole(20_000).assign(y=lambda rows: 0.5 * rows.x1 + rows.noise)
    strongest = coda().evaluate(treat_all, frame).sensitivity.strongest[0]
    assert strongest.column == "x1"
    hidden = coda(covariates=["x2"]).evaluate(treat_all, frame).sensitivity.one_arm["0"]
    assert hidden.gain.low > 0.2
    bounds = hidden.bounds(strongest.outcome / (1 + strongest.outcome), strongest.treatment / (1 + strongest.treatment))
    assert bounds.least == pytest.approx(0, abs=0.07)


def test_the_tipping_shift_takes_the_gain_to_zero():
    """The source has mostly one arm, so that its shift does not cancel between the two."""
    primary, source = whole(2000), whole(8000, 1).query("a == 1 or index % 20 == 0")
    result = coda(guard=False, method="he").evaluate(treat_all, primary, source)
    tipping = result.sensitivity.one_arm["0"].shift["m"].estimate
    moved = coda(guard=False).evaluate(treat_all, primary, source.assign(m=source.m + 0.05 * (2 * source.a - 1)))
    slope = abs(moved.gains.one_arm["0"].estimate - result.gains.one_arm["0"].estimate) / 0.05
    assert slope * tipping == pytest.approx(abs(result.gains.one_arm["0"].estimate), rel=0.15)


@pytest.mark.parametrize("method", ["he", "ho"])
def test_a_stated_shift_borrows_less_as_it_grows_and_allows_for_its_whole_bias(method):
    primary, source = whole(1000), whole(4000, 1)
    results = [coda(method=method, max_shift=size).evaluate(best_rule, primary, source) for size in (0, 0.05, 0.2, 50)]
    widths = [each.value.high - each.value.low for each in results]
    assert widths == sorted(widths)
    assert_same_value(results[0].value, coda(method=method).evaluate(best_rule, primary, source).value)
    assert_same_value(results[-1].value, results[-1].primary_only.value)

    value = results[1].value
    moved = coda(method=method, max_shift=0.05).evaluate(best_rule, primary, source.assign(m=source.m + 0.05)).value
    truth = norm(moved.estimate, value.se)
    assert truth.cdf(value.high) - truth.cdf(value.low) == pytest.approx(0.95, abs=0.005)


def test_the_guard_lets_a_stated_shift_pass_and_not_a_larger_one():
    primary, source = whole(3000), whole(6000, 1).assign(m=lambda rows: rows.m + 0.3)
    used = [coda(max_shift=size).evaluate(best_rule, primary, source).sources["auxiliary"].used for size in (0.1, 0.3)]
    assert used == [False, True]


def test_a_search_on_scores_does_not_take_a_stated_shift_for_an_effect():
    source = whole(4000, 1).assign(m=lambda rows: rows.m + rows.a - 0.5).drop(columns="y")
    model = coda(max_shift=0.5, rewards="scores", resamples=0, honest=False).fit(whole(1000), source)
    assert model.sources["auxiliary"].used
    assert model.rule == model.primary_only.rule
