"""Rules that are searched on fitted effects."""

import operator

import numpy as np
import pandas as pd
import pytest

from coda_spark import pipeline as steps
from coda_spark.data.source import sources_of
from coda_spark.nuisance.corrections.remaining_bias import RemainingBias
from coda_spark.policy.halves import halves_of, in_half
from tests.samples import coda, warned

COVARIATES = ["x1", "x2", "x3", "x4"]


def pocket(x):
    return np.where((x.x1 > 0.5) & (x.x2 < 0), -1.5, 0.75)


def patients(effect, rows, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.uniform(-2, 2, (rows, 4)), columns=COVARIATES).assign(a=rng.integers(0, 2, rows))
    m, y = x.x3.to_numpy() + (x.a * effect(x)).to_numpy() + rng.normal(size=(2, rows))
    return x.assign(m=m, y=y)


def fit(primary, auxiliary=None, **settings):
    quick = {"covariates": COVARIATES, "learners": "linear", "resamples": 0, "honest": False}
    return coda(**quick | settings).fit(primary, auxiliary)


def share_right(model, effect):
    new = patients(effect, 5000, 99)
    return np.mean(model.rule.predict(new) == (effect(new) > 0))


@pytest.mark.parametrize("settings", [{}, {"rule": "linear"}, {"row_limit": 500}])
def test_with_one_effect_for_all_the_rule_is_one_arm_and_says_so(settings):
    model = fit(patients(lambda x: 0.4, 1000), **settings, resamples=5)
    assert str(model.rule) == "Give everyone a = 1."
    assert model.firmness.agreement > 0.9


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_depth_is_a_ceiling_and_each_level_shows_its_gain(direction):
    primary = patients(lambda x: np.sign(x.x1), 3000)
    primary["y"] *= 1 if direction == "maximize" else -1
    model = fit(primary, direction=direction, honest=True)
    assert model.rule._columns == ["x1"]
    first, second = model._json()["search"]["levels"]
    assert (first["kept"], second["kept"]) == (True, False)
    assert first["gain"] == pytest.approx(0.5, abs=0.1)
    assert first["held_out"]["estimate"] == pytest.approx(0.5, abs=3 * first["held_out"]["se"])
    assert second["gain"] < 0.005


@pytest.mark.parametrize(("recorded", "weight"), [("m", 1), ("m + 5", 1), ("-10 * m", -0.1)])
def test_a_source_informs_the_rule_whether_or_not_it_lends_to_the_value(recorded, weight):
    model = fit(patients(pocket, 250), patients(pocket, 4000, 1).drop(columns="y").eval(f"m = {recorded}"))
    source = model.sources["auxiliary"]
    assert source.used == (recorded == "m")
    assert source.informs["m"] == pytest.approx(weight, rel=0.5)
    assert share_right(model, pocket) > 0.98


def test_the_weight_is_in_units_of_the_outcome_when_that_is_minimised():
    model = fit(
        patients(pocket, 500).eval("y = -3 * y"), patients(pocket, 4000, 1).drop(columns="y"), direction="minimize"
    )
    assert model.sources["auxiliary"].informs["m"] == pytest.approx(-3, rel=0.4)


def test_a_source_that_lacks_a_covariate_still_informs_the_rule():
    model = fit(patients(pocket, 250), patients(pocket, 4000, 1).drop(columns="y").drop(columns="x4"))
    source = model.sources["auxiliary"]
    assert (source.used, source.lacks, list(source.informs)) == (False, {"covariates": ["x4"]}, ["m"])
    assert share_right(model, pocket) > 0.98


def test_an_unrelated_source_gives_nothing_to_the_rule():
    model = fit(patients(pocket, 2000), patients(lambda x: np.sign(x.x4), 4000, 1))
    assert model.sources["auxiliary"].informs == {}
    assert share_right(model, pocket) > 0.97


@pytest.mark.parametrize("row_limit", [100_000, 1000])
def test_the_scores_overrule_a_model_of_the_effects_that_cannot_see_the_truth(row_limit):
    def parity(x):
        return 2 * np.sign(x.x1 * x.x2 * x.x3)

    primary = patients(parity, 3000)
    primary[COVARIATES] = np.sign(primary[COVARIATES])
    model = fit(primary, depth=3, row_limit=row_limit, resamples=3)
    assert model._json()["search"]["rewards"] == "scores"
    assert np.mean(model.rule.predict(primary) == (parity(primary) > 0)) == 1
    assert [level["gain"] > 0.5 for level in model._json()["search"]["levels"]] == [False, False, True]
    assert model.firmness.firm


@pytest.mark.parametrize(("rewards", "row_limit"), [("effects", 100_000), ("scores", 100_000), ("scores", 3900)])
def test_a_clear_rule_is_firm_and_its_thresholds_lie_near_the_truth(rewards, row_limit):
    model = fit(patients(pocket, 4000), rewards=rewards, resamples=10, row_limit=row_limit)
    firmness = model.firmness
    assert firmness.covariates["x1"] == firmness.covariates["x2"] == 1
    cut = max((each for each in firmness.thresholds if each.column == "x1"), key=lambda each: each.share)
    assert 0.35 < cut.low <= cut.high < 0.65
    assert firmness.agreement > 0.95
    assert rewards == "scores" or not warned(model, "not firm")


def test_a_tree_of_noise_is_not_firm():
    model = fit(patients(lambda x: 0, 500), rewards="scores", resamples=20)
    assert not model.firmness.firm
    assert warned(model, "not firm", f"{model.firmness.agreement:.0%}")


@pytest.mark.parametrize("settings", [{}, {"row_limit": 900}, {"rule": "linear"}])
def test_the_rule_of_a_half_has_seen_none_of_the_other_outcomes(settings, monkeypatch):
    """With the scores' nuisance models held fixed, the second half gets other outcomes."""
    monkeypatch.setattr(RemainingBias, "harms", lambda _: {})  # a correction is part of those models
    estimator = coda(covariates=COVARIATES, learners="linear", resamples=0, id="id", **settings)._settings
    primary, source = (patients(pocket, 1200, seed).assign(id=np.arange(1200) + 2000 * seed) for seed in (0, 1))
    train, scorers = steps.train, []

    def train_once(*arguments):
        lenders, scorer = train(*arguments)
        scorers.append(scorer)
        return lenders, scorers[0]

    def rules(frame):
        with steps.fitted(estimator, sources_of(frame, source)) as done:
            inside = done.scored[0].table.reduce(
                lambda rows: dict(np.c_[rows.features[:, 0], in_half(rows, next(halves_of(0)))].tolist()), operator.or_
            )
            return [(each.rule, each.baseline) for each in done.search.halves.learned], frame.x1.map(inside)

    monkeypatch.setattr(steps, "train", train_once)
    before, inside = rules(primary)
    after, _ = rules(primary.assign(y=primary.y + (1 - inside) * primary.a * 20 * primary.x4))
    assert after[0][1] == before[0][1]
    assert after[1][0] != before[1][0]


def test_of_pooled_sources_only_those_that_show_the_effect_are_credited():
    others = {
        "good": patients(pocket, 4000, 1).drop(columns="y"),
        "noise": patients(lambda x: 0, 4000, 2).eval("m = m / 100"),
    }
    model = fit(patients(pocket, 500), others)
    assert model.sources["good"].informs["m"] == pytest.approx(1, abs=0.4)
    assert model.sources["noise"].informs == {}


@pytest.mark.slow
def test_the_order_of_the_sources_changes_nothing():
    others = {f"small {seed}": patients(pocket, 150, seed) for seed in range(1, 13)}
    others["large"] = patients(pocket, 2100, 13).drop(columns="x1")
    first, second = (fit(patients(pocket, 200), dict(each)) for each in (others.items(), reversed(others.items())))
    assert first.rule == second.rule


def test_with_no_rule_covariate_that_varies_the_rule_is_one_arm():
    model = fit(patients(lambda x: 1, 300).assign(x4=1.0), rule_covariates=["x4"], resamples=2)
    assert str(model.rule) == "Give everyone a = 1."
