"""method = "effects", against a meta-analysis that is worked out here, and against known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from coda_spark import Coda, InputError
from coda_spark.estimation.scatter import Mixture, Scatter
from tests.samples import assert_same_value

COLUMNS = {"covariates": ["x", "old"], "treatment": "a", "outcome": "y", "method": "effects", "folds": 2}
COLUMNS |= {"learners": "linear"}


def site(seed, rows=400, effect=0.3, level=0.0, old=0.5, step=0.0, arms=2):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": rng.normal(size=rows), "old": rng.random(rows) < old, "a": rng.integers(arms, size=rows)}
    )
    m = frame.x + (frame.a == 1) * (effect + step * frame.old) + rng.normal(size=rows)
    return frame.assign(m=m + level, y=m - level + 0.4 * rng.normal(size=rows))


def sites(count=4, drop="m", rows=2500, **design):
    return {f"site {at}": site(1 + at, rows, **design).drop(columns=drop) for at in range(count)}


def evaluated(primary, sources, rule=lambda patients: 1, **settings):
    return Coda(**COLUMNS | settings).evaluate(rule, primary, sources)


def gain(result, rung="effects"):
    return result.assuming[rung].gains.one_arm["0"]


def first_site(estimates, variances):
    """The posterior mean of the first site's effect, and its distribution function, by adaptive quadrature."""

    def given(tau):
        covariance = np.diag(variances + tau**2) + 1e6  # a flat prior on the mean
        with_first = 1e6 + tau**2 * np.eye(len(estimates))[0]
        weights = np.linalg.solve(covariance, with_first)
        exponent = estimates @ np.linalg.solve(covariance, estimates) + np.linalg.slogdet(covariance)[1]
        density = np.exp(-exponent / 2) / np.sqrt(4 * variances[0] + tau**2)
        return density, weights @ estimates, np.sqrt(with_first[0] - weights @ with_first)

    def mean_of(function):
        top, bottom = (
            integrate.quad(
                lambda tau, f=f: (found := given(tau))[0] * f(*found[1:]), 0, 20, points=[0.1, 1], epsrel=1e-4
            )[0]
            for f in (function, lambda *_: 1)
        )
        return top / bottom

    return mean_of(lambda mean, _: mean), lambda point: mean_of(lambda mean, sd: stats.norm.cdf(point, mean, sd))


def test_the_gain_is_that_of_a_meta_analysis_of_each_sites_own_scores():
    frames = [site(seed, effect=effect) for seed, effect in enumerate([0.3, 0.1, 0.5, 0.35])]
    scores = [Coda(**COLUMNS).scores(each).eval("score_1 - score_0") for each in frames]
    mean, below = first_site(np.array([each.mean() for each in scores]), np.array([each.sem() ** 2 for each in scores]))
    found = gain(evaluated(frames[0], dict(zip("bcd", frames[1:], strict=True))))
    assert found.estimate == pytest.approx(mean, abs=1e-3)
    assert below(found.high) - below(found.low) == pytest.approx(0.95, abs=2e-3)


def test_far_apart_sites_have_students_posterior_of_the_scatter():
    estimates = np.array([-40.0, 10, 25, 90, -5])
    median = Scatter.of(estimates, np.full(5, 0.01), 0.1).quantiles(np.array([0.5]))[0]
    assert median == pytest.approx(np.sqrt(4 * estimates.var(ddof=1) / stats.chi2.median(4)), rel=0.01)
    assert Mixture(np.zeros(1), np.full(1, 4.0), np.ones(1)).half_width(0.05) == pytest.approx(2 * 1.959964)


@pytest.mark.parametrize("drop", ["m", "y"])
def test_the_sources_levels_change_nothing(drop):
    level, shifted = (evaluated(site(0), sites(drop=drop, level=each), intermediates=["m"]) for each in (0, 50))
    assert gain(level).se < 0.8 * gain(level, "robust").se
    assert level.value.se < 0.95 * level.assuming["robust"].value.se
    assert_same_value(gain(level), gain(shifted), tolerance=1e-4)
    assert_same_value(level.value, shifted.value, tolerance=1e-4)


def test_sources_lend_less_the_more_they_differ():
    results = [evaluated(site(0), sites(effect=effect)) for effect in (0.3, 0.8, 30)]
    lent = [sum(source.weight for source in each.sources.values()) for each in results]
    assert lent[0] > 0.5 > lent[1] > 0.01 > lent[2]
    assert_same_value(gain(results[2]), gain(results[2], "robust"), tolerance=0.005)


def test_sources_with_the_outcome_and_sources_without_it_both_lend():
    with_outcome, without = (
        sites(2, rows=400),
        {"early": site(8, 2000).drop(columns="y"), "late": site(9).drop(columns="y")},
    )
    some, other, both = (
        evaluated(site(0), sources, intermediates=["m"]) for sources in (with_outcome, without, with_outcome | without)
    )
    assert gain(both).se < min(gain(some).se, gain(other).se)
    assert all(source.weight > 0 for source in both.sources.values())


def test_a_source_with_more_of_the_patients_who_respond_has_the_same_effect():
    primary, sources = site(0, 600, old=0.2, step=2), sites(old=0.9, step=2)
    found = evaluated(primary, sources, lambda patients: 1 * patients.old)
    assert gain(found).low < 0.2 * 2.3 < gain(found).high
    assert sum(source.weight for source in found.sources.values()) > 0.5


def test_a_source_lends_nothing_of_an_arm_that_it_never_gives():
    result = evaluated(site(0, 600, arms=3), sites())
    alone = result.assuming["robust"].gains.one_arm
    assert result.gains.one_arm["0"].se < 0.8 * alone["0"].se
    assert result.gains.one_arm["2"] == alone["2"]


def test_a_source_with_hardly_an_event_does_not_pass_for_a_precise_one():
    primary = site(0, 2000).eval("y = y > 0")
    quiet = {name: each.assign(y=np.arange(len(each)) < 1) for name, each in sites(6, rows=60).items()}
    result = evaluated(primary, quiet)
    assert gain(result).se > 0.85 * gain(result, "robust").se


def test_the_default_quotes_the_primary_and_shows_what_effects_would_buy():
    default, stated = (evaluated(site(0), sites(), method=method) for method in ("robust", "effects"))
    assert default.assuming == stated.assuming
    assert default.gains == evaluated(site(0), None).gains
    assert stated.gains == stated.assuming["effects"].gains
    assert stated.average_effects.estimate.iloc[-1] == pytest.approx(gain(stated).estimate)


def test_both_engines_and_any_order_of_rows_agree(engine):
    def framed(frame):
        return engine.createDataFrame(frame[::-1]) if engine else frame[::-1]

    primary, sources = site(0), sites(1, rows=400) | {"early": site(8).drop(columns="y")}
    here = evaluated(primary, sources, intermediates=["m"])
    there = evaluated(framed(primary), {name: framed(each) for name, each in sources.items()}, intermediates=["m"])
    assert_same_value(gain(here), gain(there))
    assert_same_value(here.value, there.value)


def test_the_choice_of_an_arm_for_all_costs_an_estimate_that_borrows_less():
    primary, sources = site(0, effect=0.2), sites(2, effect=0.2)
    given, learned = evaluated(primary, sources), Coda(**COLUMNS, depth=1, resamples=0).fit(primary, sources)
    alone, shared = (gain(given, rung).estimate - gain(learned, rung).estimate for rung in ("robust", "effects"))
    assert 0 < shared < 0.8 * alone


@pytest.mark.slow
def test_the_gate_and_the_curve_of_a_capped_rule_borrow_too():
    primary, sources = site(0, effect=-0.5, step=1.5), sites(effect=-0.5, step=1.5)
    alone, shared = (
        Coda(**COLUMNS | {"method": method, "cap": {1: 0.6}, "costs": {1: 0.1}}).fit(primary, sources, against="0")
        for method in ("robust", "effects")
    )
    assert shared.against.gain.se < 0.9 * alone.against.gain.se
    assert shared.allocation.net_gains.one_arm["0"].se < 0.9 * alone.allocation.net_gains.one_arm["0"].se
    assert shared.allocation.curve.points[-1].gain.se < 0.9 * alone.allocation.curve.points[-1].gain.se


def test_the_papers_preset_has_no_such_method():
    with pytest.raises(InputError, match="Leave out one of the two"):
        Coda(**COLUMNS, preset="paper")
