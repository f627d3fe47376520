import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from coda_spark import InputError
from coda_spark.diagnostics.guard.wald_tests import Directions, Gaps, compare_intermediates
from tests.samples import assert_same_fit, assert_same_value, best_rule, coda, draw, warned

PRIMARY, LIKE = draw(0, (500, 1500))
OTHER = draw(1, (1, 1500))[1]


def test_the_test_of_means_is_a_wald_test_on_patients_sums():
    rng = np.random.default_rng(0)
    units, arm = np.sort(rng.integers(0, 80, 300)), rng.integers(0, 2, 300)
    tilt, residual = rng.choice([0.8, -0.2], 300), rng.normal(size=80)[units] + rng.normal(size=300)
    halves = (units < 40, units >= 40)
    first, second = (
        Gaps.of(tilt[at], residual[at], Directions(np.ones((at.sum(), 1)), [0], [0]), arm[at], 2, units[at])
        for at in halves
    )
    sums = pd.crosstab(units, arm, tilt * residual, aggfunc="sum").fillna(0).to_numpy()
    statistic = sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))
    assert compare_intermediates({0: first + second}).p_value == pytest.approx(chi2.sf(statistic, 2) / 0.8)


@pytest.mark.parametrize("method", ["he", "ho"])
def test_given_a_like_and_an_unlike_source_it_borrows_from_the_like_one_alone(method):
    estimator = coda(method=method, rewards="scores")  # on effects, the unlike one may still inform the rule
    model = estimator.fit(PRIMARY, {"unlike": OTHER.eval("m = 1000 * m + 50"), "like": LIKE})
    assert_same_fit(model, estimator.fit(PRIMARY, {"like": LIKE}))
    assert [source.used for source in model.sources.values()] == [False, True]
    assert warned(model, "unlike failed", "intermediates", "'m'", "lends nothing")
    assert "unlike: 1,500 (not used)" in str(model)


def test_a_shift_is_reported_in_the_intermediates_units_and_nothing_is_borrowed():
    result = coda().evaluate(best_rule, PRIMARY, LIKE.eval("m = m + 3 * a"))
    source = result.sources["auxiliary"]
    assert not source.used
    assert source.checks["intermediates"].difference == pytest.approx(3, abs=0.4)
    assert "arm 1 is higher" in source.checks["intermediates"].detail
    distance = source.distances["m"]
    assert distance.root_mean_square == pytest.approx(3 * PRIMARY.a.mean() ** 0.5, abs=0.4)
    assert (
        distance.divergence
        > 10 * coda().evaluate(best_rule, PRIMARY, LIKE).sources["auxiliary"].distances["m"].divergence
    )
    assert result.value == result.primary_only.value


@pytest.mark.parametrize("change", ["m = m + x2", "m = m - 2 * a * x1 * x2", "m = m + (x1**2 - 4 / 3) * (2 * a - 1)"])
def test_a_difference_that_averages_to_zero_is_seen(change):
    result = coda().evaluate(best_rule, PRIMARY, LIKE.eval(change))
    assert not result.sources["auxiliary"].used
    assert warned(result, "slope of its 'm'")


@pytest.mark.parametrize("support", [(-1, 1.5), (-1.5, 1.5)])
def test_unlike_covariates_fail_under_ho_alone(support):
    frames = draw(0, (500, 1500), support=support)
    result = coda(method="ho").evaluate(best_rule, *frames)
    assert not result.sources["auxiliary"].checks["covariates"].passed
    assert warned(result, "comparable covariates", "standard deviations", '"he"')
    assert coda().evaluate(best_rule, *frames).sources["auxiliary"].used


def test_with_the_guard_off_it_borrows_and_still_warns():
    result = coda(method="ho", guard=False).evaluate(best_rule, PRIMARY, LIKE.eval("m = m + 1"))
    assert result.sources["auxiliary"].used
    assert result.value.low > 1
    assert warned(result, "failed the check", "used anyway")


def test_a_difference_that_only_the_rule_exposes_is_warned_about():
    def rule(frame):
        return np.sin(8 * frame.x1) > 0

    source = LIKE.assign(m=LIKE.m + np.where(rule(LIKE), 1, -1) * (2 * LIKE.a - 1))
    assert warned(coda(method="ho").evaluate(rule, PRIMARY, source), "more than chance", "primary-only")
    assert not warned(coda(method="ho").evaluate(rule, PRIMARY, LIKE), "more than chance")


def test_too_few_patients_for_a_check_give_a_warning_and_no_number():
    few = pd.concat([LIKE[LIKE.a == arm][:12] for arm in (0, 1)])
    result = coda().evaluate(best_rule, PRIMARY, few)
    check = result.sources["auxiliary"].checks["intermediates"]
    assert (check.passed, check.p_value, check.difference) == (False, None, None)
    assert warned(result, "could not be checked", "too few")
    assert_same_value(result.value, result.primary_only.value)


@pytest.mark.slow
def test_like_sources_are_used_and_shifted_ones_do_no_harm():
    used, covered = [], []
    for seed in range(30):
        primary, source = draw(seed, (500, 600))
        result = coda(method="ho").evaluate(
            best_rule, primary, {"like": source[:300], "shifted": source[300:].eval("m = m + 1")}
        )
        used.append([each.used for each in result.sources.values()])
        covered.append(result.value.low < 1 < result.value.high)
    assert np.mean(used, axis=0) == pytest.approx([1, 0], abs=0.11)
    assert np.mean(covered) >= 0.85


def test_guard_takes_true_or_false():
    with pytest.raises(InputError, match=r"'guard' is 'no'. Use true or false"):
        coda(guard="no")
