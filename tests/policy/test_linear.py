import numpy as np
import pandas as pd
import pytest

from coda_spark import InputError, load
from coda_spark.policy.linear.evolution import search_linear
from coda_spark.simulation.scenarios import OPPOSED, SCENARIOS
from tests.samples import assert_same_fit, assert_same_value, coda, draw


@pytest.mark.parametrize(("number", "basis", "least"), [(2, "linear", 1.3), (1, "interactions", 0.95)])
@pytest.mark.slow
def test_it_learns_what_no_small_tree_can_express(number, basis, least):
    scenario, estimator = SCENARIOS[number], coda(rule="linear", basis=basis, honest=False)
    rules = [estimator.fit(*draw(seed, (1000, 2000), scenario)).rule for seed in range(4)]
    assert np.mean([scenario.true_value(rule.predict) for rule in rules]) > least


@pytest.mark.parametrize("preset", [None, "paper"])
def test_the_search_sees_the_auxiliary_rows(preset):
    model = coda(rule="linear", method="ho", preset=preset, honest=False).fit(*draw(0, (500, 2000), OPPOSED))
    assert OPPOSED.true_value(model.rule.predict) > 0.4


def test_the_optimiser_comes_near_a_brute_force_search_over_all_lines():
    rng, shortfalls = np.random.default_rng(0), []
    for _ in range(5):
        x = rng.normal(size=(60, 2))
        gain = np.rint(100 * (x[:, 0] - x[:, 1] + 2 * rng.normal(size=60))).astype(np.int64)
        terms, loss = np.column_stack([np.ones(60), x]), np.array([np.maximum(gain, 0), np.maximum(-gain, 0)])
        angles = np.linspace(0, 2 * np.pi, 20_000)
        best = gain[np.argsort(np.column_stack([np.cos(angles), np.sin(angles)]) @ x.T)].cumsum(axis=1).max()
        (found,) = search_linear(terms, loss, np.ones(60, bool), None, 0)
        shortfalls.append(1 - gain[terms @ found > 0].sum() / best)
    assert 0 <= np.mean(shortfalls) < 0.01


def patients(rng, rows):
    age, ward = rng.uniform(20, 90, rows), rng.choice(np.array(["icu", "it's", "general", None]), rows)
    best = np.where(ward == "icu", "c", np.where(abs(age - 55) < 15, "a", "b"))
    drug, frail = rng.choice(["a", "b", "c"], rows), rng.normal(size=rows)
    frame = pd.DataFrame({"age (y)": age, "ward": ward, "old": age > 80, "a": drug, "m": frail, "best": best})
    return frame.assign(
        y=frail + rng.normal(size=rows) - 4 * (drug == best), lab=np.where(frail > 1, np.nan, 1e6 + age % 1)
    )


def test_three_arms_categories_and_gaps_fit_and_apply_alike_on_both_engines(spark, tmp_path):
    rng = np.random.default_rng(0)
    primary, source, new = (patients(rng, rows) for rows in (1500, 500, 1000))
    columns = {"covariates": ["age (y)", "ward", "old", "lab"], "direction": "minimize"}
    estimator = coda(**columns, rule="linear", basis="quadratic", max_iterations=1, row_limit=1200)
    model = estimator.fit(primary, source)
    assert_same_fit(estimator.fit(spark.createDataFrame(primary).repartition(3), source), model)
    expected = model.rule.predict(new)
    assert (expected == new.best).mean() > 0.9
    applied = model.transform(spark.createDataFrame(new)).selectExpr("recommended", model.rule.to_sql()).collect()
    assert [tuple(row) for row in applied] == [(each, each) for each in expected]
    assert_same_value(estimator.evaluate(model.rule, primary, source).value, model.value)
    model.save(tmp_path)
    assert load(tmp_path) == model


def test_a_change_of_unit_and_origin_hardly_changes_the_rule():
    primary, _ = draw(0, (600, 1), SCENARIOS[2])
    moved, estimator = (
        primary.assign(x1=1e9 + 1e3 * primary.x1, x2=1e-6 * primary.x2),
        coda(rule="linear", honest=False),
    )
    assert (estimator.fit(primary).rule.predict(primary) == estimator.fit(moved).rule.predict(moved)).mean() > 0.97


def test_where_one_arm_is_best_for_all_the_rule_says_so():
    primary, _ = draw()
    assert str(coda(rule="linear").fit(primary.assign(y=primary.y + 100 * primary.a)).rule) == "Give everyone a = 1."


def test_a_basis_that_is_too_large_or_has_no_use_is_refused():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 30))).add_prefix("z").join(draw()[0])
    with pytest.raises(InputError, match=r"466 coefficients.*rule_covariates"):
        coda(covariates=list(wide)[:30], rule="linear", basis="interactions").fit(wide)
    with pytest.raises(InputError, match="no effect on a tree"):
        coda(basis="quadratic")


@pytest.mark.parametrize("basis", ["linear", "quadratic"])
@pytest.mark.slow
def test_absurd_values_leave_the_rule_as_it_was(basis):
    rng = np.random.default_rng(0)
    clean = pd.DataFrame({"x1": rng.normal(90, 15, 1000), "x2": rng.normal(size=1000), "a": rng.integers(0, 2, 1000)})
    clean["y"] = clean.a * np.sign((clean.x1 - 90) / 15 + clean.x2) + 0.3 * rng.normal(size=1000)
    spoilt = clean.assign(x1=clean.x1.mask(clean.index == 5, 1e7), x2=clean.x2.mask(clean.index < 20, -9999))
    estimator = coda(intermediates=[], rule="linear", basis=basis, honest=False, missing_codes={"x2": []})
    first, second = (estimator.fit(frame).rule.predict(clean) for frame in (clean, spoilt))
    assert (first == second).mean() > 0.97


@pytest.mark.parametrize(("arms", "rewards"), [(2, "effects"), (2, "scores"), (3, "scores")])
def test_above_the_row_limit_every_row_places_the_boundary(arms, rewards):
    rng, names = np.random.default_rng(0), ["b", "c", "d"]
    frame = pd.DataFrame(rng.normal(size=(80_000, 3)), columns=names).assign(a=rng.integers(0, arms, 80_000))
    effects = np.outer(frame.b - 0.5 * frame.c + 0.2, np.eye(arms)[1]) + np.outer(frame.d, np.eye(3)[2, :arms])
    frame["y"] = 0.4 * effects[frame.index, frame.a] + rng.normal(size=len(frame))
    frame.loc[:2, "d"] = 1e9  # must not swamp the least squares

    def regret(rows):
        options = {"rule": "linear", "rewards": rewards, "row_limit": 800, "resamples": 0, "honest": False}
        model = coda(covariates=names, intermediates=[], **options).fit(rows)
        assert not any("sample of the rows" in warning for warning in model.warnings)
        return np.mean(effects.max(axis=1) - effects[frame.index, model.rule.predict(frame)])

    assert regret(frame) < min(0.003, regret(frame[-800:]) / 5)
