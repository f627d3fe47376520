from dataclasses import astuple, replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from coda_spark import policy_tree
from coda_spark.data.source import sources_of
from coda_spark.pipeline import fitted
from coda_spark.policy.halves import halves_of, in_half
from coda_spark.simulation.scenarios import SCENARIO_1
from tests.samples import best_rule, coda, draw, warned

ON_SCORES = {"rewards": "scores", "resamples": 0}
NO_EFFECT = replace(SCENARIO_1, outcome=replace(SCENARIO_1.outcome, effect=lambda x1, x2: 0 * x1), covariates=5)


def trial(effect, seed=0, rows=600, arms=2):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x1", "x2"]).assign(a=rng.integers(arms, size=rows))
    return frame.assign(y=frame.x1 + (frame.a == 1) * effect(frame) + rng.normal(size=rows))


def test_the_optimism_is_that_of_the_best_stump_of_each_half_in_standard_errors():
    primary = trial(lambda x: 0.2 * x.x2, rows=400)
    with fitted(coda(preset="paper", depth=1, intermediates=[])._settings, sources_of(primary, None)) as fit:
        model, rows = fit.model, fit.scored[0].held
    x, v, each = rows.features, rows.scores[:, :, 0], np.arange(400)
    arms, looks, spreads = model.rule.predict(pd.DataFrame(x, columns=["x1", "x2"])), [], []
    for cells in islice(halves_of(0), model._json()["half_samples"]):
        inside = in_half(rows, cells)
        earned = v[each, policy_tree(x[inside], v[inside], depth=1).predict(x)]
        over_lots = earned - v @ [1 - arms.mean(), arms.mean()]
        looks.append(2**0.5 * (over_lots - over_lots.mean()) @ np.where(inside, 1, -1))
        spreads.append(20 * (earned - v[:, 1]).std())
    gain = v[each, arms] - v[:, 1]
    se, errors = gain.std() / 20, sum(looks) / sum(spreads)
    assert errors > 0.5
    expected = gain.mean() - errors * se, se, gain.mean() - (errors + 1.96) * se, gain.mean() + 1.96 * se
    # A half's threshold may lie anywhere between two of its own rows, which moves a few of the others.
    assert astuple(model.gains.one_arm["1"]) == pytest.approx(expected, abs=0.05 * se)


def test_one_arm_for_all_never_loses_to_itself_and_every_row_counts():
    primary, estimator = trial(lambda x: 0.5), coda(intermediates=[])
    model, given = estimator.fit(primary), estimator.evaluate(lambda x: 1, primary)
    assert astuple(model.gains.one_arm["1"]) == (0, 0, 0, 0)
    assert astuple(model.honest_value) == pytest.approx(astuple(given.value))
    assert astuple(model.gains.one_arm["0"]) == pytest.approx(astuple(given.gains.one_arm["0"]))


def test_an_arm_that_leads_by_chance_loses_what_normal_theory_says_and_stays_ahead():
    estimator = coda(intermediates=[], resamples=0, learners="linear", min_leaf=400)
    for seed in range(6):
        model = estimator.fit(trial(lambda x: 0.1, seed))
        gain = max(model.gains.one_arm.values(), key=lambda each: each.se)
        z = gain.high / gain.se - 1.96
        assert gain.estimate / gain.se == pytest.approx(max(z - 2**0.5 * norm.pdf(z) / norm.cdf(z), min(z, 0)), abs=0.2)


@pytest.mark.slow
def test_the_best_of_many_equal_arms_is_not_taken_to_be_better():
    estimator = coda(intermediates=[], learners="linear", depth=1, min_leaf=400, **ON_SCORES)
    samples = [trial(lambda x: 0, seed, arms=8) for seed in range(12)]
    models = list(map(estimator.fit, samples))
    assert np.mean([model.value.estimate / model.value.se for model in models]) > 1
    assert abs(np.mean([model.honest_value.estimate / model.value.se for model in models])) < 0.6
    assert sum(model.gains.given_care.low > 0 for model in models) <= 1


def test_a_stump_gains_as_much_over_the_best_arm_as_its_one_level_does():
    model = coda(intermediates=[], resamples=0, depth=1).fit(trial(lambda x: 0.2 + 0.5 * x.x2))
    assert astuple(model._result.search.levels[0].held_out) == pytest.approx(astuple(model.gains.one_arm["1"]))
    assert model.gains.one_arm["1"].se


def test_a_rule_that_is_not_proven_is_not_advised_against_where_the_effect_varies():
    model = coda(intermediates=[], resamples=0).fit(trial(lambda x: 0.7 + 0.5 * x.x2, rows=800))
    assert model.gains.one_arm["1"].low < 0 < model.gains.one_arm["1"].estimate
    assert model.findings[0].startswith("Personalising treatment is promising, and not yet proven")
    assert "does vary with x2" in model._repr_html_()


def test_a_risk_less_its_optimism_is_still_a_risk():
    estimator = coda(intermediates=[], learners="linear", **ON_SCORES)
    frames = (trial(lambda x: 0, seed, arms=3) for seed in range(4))
    models = [estimator.fit(frame.assign(y=frame.y > 3.2)) for frame in frames]
    assert all(0 <= each.honest_value.low <= each.honest_value.estimate < each.value.estimate for each in models)
    assert any(each.honest_value.low == 0 for each in models)


def test_the_leaves_of_a_tree_grown_on_noise_are_not_findings():
    estimator = coda(intermediates=[], learners="linear", **ON_SCORES)
    benefits = [leaf.benefit for seed in range(6) for leaf in estimator.fit(trial(lambda x: 0, seed))._result.leaves]
    assert np.mean([each.high / each.se - 1.96 for each in benefits]) > 1.5  # as they look
    assert abs(np.mean([each.estimate / each.se for each in benefits])) < 0.6
    assert np.mean([each.low <= 0 <= each.high for each in benefits]) > 0.85


@pytest.mark.parametrize("settings", [{}, {"costs": {1: 0.1}, "depth": 1}])
def test_the_optimism_is_taken_off_in_either_direction_whatever_the_resamples(settings):
    primary = trial(lambda x: 0.4 * x.x2)
    high = coda(intermediates=[], resamples=0, **settings).fit(primary)
    low = coda(intermediates=[], resamples=6, direction="minimize", **settings).fit(primary.assign(y=-primary.y))
    assert high.honest_value.estimate < high.value.estimate
    assert (-low.honest_value.high, -low.honest_value.low) == pytest.approx((high.honest_value.low, high.value.high))
    assert astuple(low.gains.given_care) == pytest.approx(astuple(high.gains.given_care))
    assert low._result.leaves[0].benefit.low == pytest.approx(high._result.leaves[0].benefit.low)


@pytest.mark.parametrize("row_limit", [100_000, 350])
@pytest.mark.slow
def test_under_pure_noise_the_honest_value_holds_where_the_in_sample_one_does_not(row_limit):
    estimator = coda(covariates=NO_EFFECT.covariate_names, row_limit=row_limit, max_iterations=1, **ON_SCORES)
    models = [estimator.fit(*draw(seed, (400, 400), NO_EFFECT)) for seed in range(16)]
    optimism = np.mean([model.value.estimate - model.honest_value.estimate for model in models])
    assert optimism > 0.15
    for pick in (lambda m: m.honest_value, lambda m: m.gains.one_arm["0"], lambda m: m.gains.given_care):
        assert abs(np.mean([pick(model).estimate / pick(model).se for model in models])) < 3 / 4
    assert sum("do not support personalising" in " ".join(model.findings) for model in models) >= 15


def test_a_strong_effect_supports_personalising_and_the_output_leads_with_the_honest_value():
    model = coda(method="ho").fit(*draw(0, (1200, 2000)))
    assert abs(model.honest_value.estimate - 1) < 3 * model.honest_value.se
    assert model.honest_value.se < 0.8 * model.primary_only.honest_value.se
    assert model.warnings == []
    assert str(model).startswith("Honest value")
    assert f"{model.honest_value.estimate:.3f}" in str(model).split("\n")[1]


def test_gains_are_positive_where_the_rule_is_better_in_either_direction():
    primary, auxiliary = draw(0, (2000, 2000))
    high = coda().evaluate(best_rule, primary, auxiliary).gains
    low = coda(direction="minimize").evaluate(best_rule, primary.assign(y=-primary.y), auxiliary).gains
    for ours, mirrored in zip(
        [*high.one_arm.values(), high.given_care], [*low.one_arm.values(), low.given_care], strict=True
    ):
        assert abs(ours.estimate - 1) < 3 * ours.se
        assert (mirrored.low, mirrored.high) == pytest.approx((ours.low, ours.high))


def test_too_few_rows_give_a_warning_and_no_number():
    model = coda().fit(*draw(rows=(60, 300)))
    assert (model.honest_value, model.primary_only.honest_value, model.gains) == (None, None, None)
    assert warned(model, "too few rows for an honest")
    assert "Honest value" not in str(model)


def test_turning_it_off_changes_nothing_else():
    on, off = (coda(honest=honest).fit(*draw()) for honest in (True, False))
    assert (off.rule, off.value, off.honest_value) == (on.rule, on.value, None)
    assert "optimistic" in str(off)
