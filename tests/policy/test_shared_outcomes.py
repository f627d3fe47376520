"""Sources that have the outcome inform the rule and each patient's effect, as far as the primary bears them out."""

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda
from coda_spark.policy.effects.borrowing import fit_with_auxiliary_models
from coda_spark.policy.effects.outcome_models import Average, fit_outcome_models, outcome_groups
from coda_spark.policy.effects.regression import fit_effect
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.learners import tree

COVARIATES = ["x0", "x1", "x2", "x3"]


def step(x):
    return np.where(x[:, 2] > 0.25, 0.7, -0.5)


def residualised(effect, rows, seed, centre=0.0, sd=1.0):
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(centre, size=(rows, 4)), rng.integers(0, 2, rows)
    y, unit = (arm - 0.5) * effect(x) + sd * rng.normal(size=rows), rng.integers(0, 2**62, rows)
    return Residualised.of(x, arm, y, np.zeros((rows, 2)), np.full((rows, 2), 0.5), unit)


def models_of(sources):
    return fit_outcome_models(sources, outcome_groups(sources, ()), ())


def contrast(values):
    return values[..., 1] - values[..., 0]


def test_the_average_of_agreeing_sources_is_the_inverse_variance_mean():
    effects, variances = np.array([0.30, 0.32, 0.29]), np.array([0.01, 0.02, 0.04])
    informations = np.array([[[1, -1], [-1, 1]] / variance for variance in variances])
    average = Average.of(informations[:, :, 1] * effects[:, None], informations, 1.0)
    assert contrast(average.mean) == pytest.approx(np.average(effects, weights=1 / variances))
    assert average.precision[0, 0] == pytest.approx((1 / variances).sum())
    assert average.shares == pytest.approx(np.array([4, 2, 1]) / 7)


def test_a_bias_at_one_source_is_not_taken_for_an_effect_of_its_kind_of_patient():
    biased = residualised(lambda x: 1 + step(x), 3000, 1, centre=np.array([1.5, 0, 0, 0]))
    (model,) = models_of({"north": residualised(step, 3000, 0), "south": biased})
    new = residualised(step, 2000, 2)
    assert np.std(contrast(sum(model.predict_parts(new))) - step(new.features)) < 0.15


def test_sources_that_disagree_are_also_offered_in_like_sets():
    sources = {f"s{at}": residualised(step, 1000, at).times(sign) for at, sign in enumerate([1, -1, 1, -1])}
    assert set(outcome_groups(sources, ())) == {("s0", "s1", "s2", "s3"), ("s0", "s2"), ("s1", "s3")}


def test_a_noisy_source_counts_for_less():
    (model,) = models_of({"quiet": residualised(step, 1000, 0), "noisy": residualised(step, 1000, 1, sd=3)})
    assert model.units["quiet"] > 0.75


@pytest.mark.parametrize("bias", [0.05, 0.15, 0.3, 2])
def test_a_huge_biased_source_moves_the_average_by_at_most_a_quarter_of_its_standard_error(bias):
    primary, source = residualised(lambda x: 0, 400, 0), residualised(lambda x: bias, 8000, 1)
    informed = fit_with_auxiliary_models(primary, (), models_of({"huge": source}))
    moved = contrast(informed.effect.values - fit_effect(primary, ()).values).mean()
    assert moved * np.sign(bias - contrast(fit_effect(primary, ()).constant)) + 1e-6 >= 0
    assert abs(moved) < (1e-4 if bias == 2 else 0.27 * 2 / 400**0.5)


def test_the_informed_effect_is_the_same_function_on_other_rows():
    def effect(x):
        return step(x) + 0.5 * x[:, 0] + (x[:, 1] > 0)

    primary = residualised(lambda x: effect(x) + 2 * (x[:, 3] > 0), 600, 0)
    informed = fit_with_auxiliary_models(primary, (), models_of({"north": residualised(effect, 3000, 1)}))
    assert informed.at(primary) == pytest.approx(informed.effect.values, abs=1e-4)
    assert np.std(contrast(informed.effect.values) - effect(primary.features) - 2 * (primary.features[:, 3] > 0)) < 0.5


def patients(rows, seed, times=1.0, level=0.0, arms=(0, 1)):
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=(rows, 4)), rng.choice(arms, rows)
    y = level + x[:, 0] + times * (arm == 1) * step(x) - 0.5 * (arm == 2) + rng.normal(size=rows)
    return pd.DataFrame(x, columns=COVARIATES).assign(a=arm, y=y)


def fit(primary, sources=None, **settings):
    quick = {"covariates": COVARIATES, "learners": "linear", "resamples": 0, "honest": False}
    return Coda(treatment="a", outcome="y", **quick | settings).fit(primary, sources)


NEW = patients(3000, 99)
TRUTH = step(NEW[COVARIATES].to_numpy())


def share_right(rule):
    return np.mean(rule.predict(NEW) == (TRUTH > 0))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"direction": "minimize", "rewards": "scores", "depth": 1, "resamples": 2},
        pytest.param({"direction": "minimize", "honest": True}, marks=pytest.mark.slow),
        pytest.param({"rule": "linear"}, marks=pytest.mark.slow),
        pytest.param({"row_limit": 1500}, marks=pytest.mark.slow),
    ],
)
def test_like_sources_at_other_levels_give_a_small_primary_its_rule(settings):
    sign = -1 if "direction" in settings else 1
    primary, sources = patients(400, 0, sign), {f"s{at}": patients(1500, at, sign, 5 * at) for at in (1, 2)}
    model, alone = fit(primary, sources, **settings), fit(primary, **settings)
    assert share_right(model.rule) > 0.95
    assert 0.5 < sum(source.informs_variation for source in model.sources.values()) < 1.5
    assert "To the rule: who responds (weight 0." in " ".join(str(model).split())
    assert model.primary_only.rule.predict(NEW).tolist() == alone.rule.predict(NEW).tolist()
    ours, theirs = (np.mean((each.effects(NEW).estimate - sign * TRUTH) ** 2) for each in (model, alone))
    assert ours < theirs


def test_a_large_opposite_source_misleads_neither_the_rule_nor_the_intervals():
    model = fit(patients(600, 0), patients(5000, 1, times=-1))
    found, source = model.effects(NEW), model.sources["auxiliary"]
    assert source.informs_variation < -0.5
    assert source.informs_average == 0
    assert share_right(model.rule) > 0.9
    assert np.mean((found.low <= TRUTH) & (found.high >= TRUTH)) > 0.9


@pytest.mark.slow
def test_a_source_may_lack_an_arm_and_most_outcomes_while_caps_and_exceptions_hold():
    source = patients(5000, 1, level=3)
    source.loc[::2, "y"] = np.nan
    primary = patients(450, 0, arms=(0, 1, 2))
    assert share_right(fit(primary, source).rule) > 0.9
    advice = fit(primary, source, cap={1: 0.2}, never={1: "x3 > 1"}).rule.predict(primary)
    assert 0.1 < np.mean(advice == 1) <= 0.2
    assert not np.any((advice == 1) & (primary.x3 > 1))
    assert np.mean(primary.x2[advice == 1] > 0.25) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("rewards", ["effects", "scores"])
def test_a_screen_keeps_what_the_sources_show_on_any_engine_and_in_any_order(rewards, engine, monkeypatch):
    monkeypatch.setitem(tree._CHEAP, 2, 0.0)
    others = [f"w{at}" for at in range(40)]

    def wide(frame):
        return frame.join(pd.DataFrame(np.random.default_rng(len(frame)).normal(size=(len(frame), 40)), columns=others))

    primary, source = wide(patients(600, 0, times=0.7)), wide(patients(4000, 1, times=0.7, level=2))
    settings = {"covariates": [*COVARIATES, *others], "rewards": rewards, "row_limit": 3000, "resamples": 2}
    shuffled = [each.sample(frac=1, random_state=0) for each in (primary, source)]
    model = fit(*(map(engine.createDataFrame, shuffled) if engine else shuffled), **settings)
    assert "x2" in model._json()["search"]["screened"]["kept"]
    assert np.mean(model.rule.predict(wide(NEW)) == (TRUTH > 0)) > 0.85
    assert model.rule == fit(primary, source, **settings).rule
