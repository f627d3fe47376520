"""Categories with many or rare levels: shrunk where they do not matter, and adjusted for where they do."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit
from scipy.stats import multivariate_normal

from coda_spark import Coda
from coda_spark.nuisance.learners.adapter import Learner
from coda_spark.nuisance.learners.design_matrix import Design
from coda_spark.nuisance.learners.level_effects import TargetEncoding, variance_ratio
from tests.samples import warned


def test_the_variance_is_that_of_the_highest_likelihood():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 25, 120)
    residual = rng.normal(size=25)[level] + rng.normal(size=120)

    def deviance(log_ratio):
        shape = np.eye(120) + np.exp(log_ratio) * (level[:, None] == level)
        noise = residual @ np.linalg.solve(shape, residual) / 120
        return -multivariate_normal.logpdf(residual, cov=noise * shape)

    best = np.exp(minimize_scalar(deviance, bounds=(-5, 5), method="bounded").x)
    assert variance_ratio(level, np.arange(120), residual, np.ones(120)) == pytest.approx(best, rel=0.3)


def fitted_means(level, arm, y, unit):
    x = level[:, None].astype(float)
    labels = {"site": [str(code) for code in range(level.max() + 2)]}
    return Learner.of("outcome", "auto", labels, x, unit, pools_rare=True, seed=0).fit_means(x, arm, 2, y, unit)


def test_each_level_gets_its_own_mean_in_each_arm_and_a_new_level_the_common_one():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(150, 2)) + np.array([0, 2])
    level = rng.integers(0, 150, 4000)
    arm = (rng.random(4000) < expit(truth[level, 0])).astype(int)
    means = fitted_means(level, arm, truth[level, arm] + rng.normal(size=4000), rng.integers(0, 2**62, 4000))
    assert np.mean((means(np.arange(150.0)[:, None]) - truth) ** 2) < 0.15
    assert means(np.array([[150], [np.nan]])) == pytest.approx(np.tile(truth.mean(axis=0), (2, 1)), abs=0.15)


def test_copies_of_one_patient_are_no_evidence_about_their_level():
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(400), 8)
    level, arm, y = rng.integers(0, 150, 400), rng.integers(0, 2, 400), rng.normal(size=400)
    means = fitted_means(level[patient], arm[patient], y[patient], patient)
    assert means(np.arange(150.0)[:, None]).std(axis=0).max() < 0.3


def test_a_rows_encoding_does_not_hold_its_own_target():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 1000, (3000, 1))
    effect, noise = rng.normal(size=1000)[codes], rng.normal(size=(3000, 1))
    encoding, own = TargetEncoding.of(codes, effect + noise, rng.integers(0, 2**62, 3000))
    assert np.corrcoef(own.T, effect.T)[0, 1] > 0.6
    assert abs(np.corrcoef(own.T, noise.T)[0, 1]) < 0.06
    assert np.corrcoef(encoding(codes).T, noise.T)[0, 1] > 0.2


def test_only_a_covariate_with_many_or_rare_levels_is_pooled():
    row = np.arange(3000)
    x = np.column_stack([row % 50, np.minimum(row, 2), np.minimum(row, 9), row % 1000]).astype(float)
    assert Design.of(x, [True] * 4, row, pools_rare=True).pooled == (2, 3)
    assert Design.of(x, [True] * 4).pooled == (3,)
    assert Design.of(x[:, 3:], [True]).matrix(x[:, 3:]).shape == (3000, 10)


def hospitals(rng, rows, habits, confounding):
    """Hospitals of unequal size. With `confounding`, those that treat more do better. Treating all gives 1."""
    share = 1 / np.sqrt(np.arange(1, len(habits) + 1))
    share /= share.sum()
    hospital = rng.choice(len(habits), rows, p=share)
    habit = confounding * (habits - share @ habits)[hospital]
    frame = pd.DataFrame({"age": rng.normal(size=rows), "hospital": [f"H{code}" for code in hospital]})
    frame["a"] = (rng.random(rows) < expit(habit)).astype(int)
    frame["y"] = frame.a + frame.age + habit + rng.normal(size=rows)
    return frame.assign(m=frame.y + rng.normal(size=rows))


def treating_all(covariates, *frames, **settings):
    coda = Coda(covariates=covariates, treatment="a", outcome="y", intermediates=["m"], **settings)
    return coda.evaluate(lambda patients: 1, *frames)


@pytest.mark.parametrize(("learner", "as_flags"), [("auto", False), ("linear", False), ("auto", True)])
@pytest.mark.slow
def test_an_irrelevant_category_costs_nothing_in_a_trial(learner, as_flags):
    rng = np.random.default_rng(0)
    for _ in range(3):
        trial = hospitals(rng, 800, np.zeros(80), 0)
        flags = pd.get_dummies(trial.hospital, dtype=int)
        covariates = ["age", *(flags if as_flags else ["hospital"])]
        full = treating_all(covariates, trial.join(flags), learners=learner)
        assert full.value.se < 1.05 * treating_all(["age"], trial, learners=learner).value.se
        assert not full.warnings


@pytest.mark.parametrize("learner", ["auto", "linear", "forest", "boosting"])
def test_hundreds_of_hospitals_that_confound_are_adjusted_for(learner):
    rng = np.random.default_rng(0)
    cohort = hospitals(rng, 3000, rng.normal(size=200), 1)
    assert treating_all(["age"], cohort).value.low > 1.2
    value = treating_all(["age", "hospital"], cohort, learners=learner, folds=2 if learner != "auto" else 5).value
    assert abs(value.estimate - 1) < 0.15


def test_thousands_of_codes_lend_and_only_a_source_with_other_codes_is_warned_of():
    rng = np.random.default_rng(0)
    primary, like, other = (hospitals(rng, 6000, np.zeros(10_000), 0) for _ in range(3))
    sources = {"like": like, "other": other.assign(hospital=other.hospital + "x")}
    result = treating_all(["age", "hospital"], primary, sources, folds=2, guard=False, method="he")
    assert abs(result.value.estimate - 1) < 3 * result.value.se < 3 * 0.95 * result.primary_only.value.se
    assert warned(result, "other: 6,000 rows have a category")
    assert not warned(result, "like: ", "category")
    assert len(result._json()["covariates"]["primary"]["columns"]["hospital"]["levels"]) <= 100


@pytest.mark.parametrize(("levels", "confounding", "warns"), [(2000, 1, True), (2000, 0, False), (120, 1, False)])
def test_a_confounder_whose_levels_are_too_small_to_learn_widens_the_interval(levels, confounding, warns):
    rng = np.random.default_rng(0)
    result = treating_all(["age", "hospital"], hospitals(rng, 4000, rng.normal(size=levels), confounding))
    assert warned(result, "'hospital'", "too few patients to be adjusted") == warns
    assert (result.value.estimate - 1 > 3 * result.value.se) == warns
    assert (result.value.estimate - result.value.low > 2 * result.value.se) == warns
    if warns:
        assert result.value.low < 1


def small_trial(seed):
    """Twelve wards of 17 patients, and three arms: some fold is likely to lack an arm in a ward."""
    rng = np.random.default_rng(seed)
    ward = rng.permutation(204) % 12
    best = np.where(ward < 6, ward % 3, 0)
    trial = pd.DataFrame({"ward": [f"W{each}" for each in ward], "a": rng.integers(0, 3, 204), "best": best})
    return trial.assign(y=2 * (trial.a == best) + rng.normal(0, 0.5, 204))


@pytest.mark.slow
def test_small_wards_get_no_propensity_near_zero_and_so_the_right_rule():
    for trial in map(small_trial, range(8)):
        model = Coda(covariates=["ward"], treatment="a", outcome="y", honest=False).fit(trial)
        assert not warned(model, "propensity near zero")
        assert (model.rule.predict(trial) == trial.best).all()


def test_a_linear_learner_shrinks_small_wards_except_under_the_papers_preset():
    trial = small_trial(0)
    settings = {"covariates": ["ward"], "treatment": "a", "outcome": "y", "folds": 1}
    learners = {"outcome": "linear", "propensity": dict.fromkeys(range(3), 1 / 3)}
    stratified = trial[trial.a == 0].groupby("ward").y.mean().mean()
    plain, shrunk = (
        Coda(**settings, learners=learners, preset=preset).evaluate(lambda _: 0, trial).value.estimate
        for preset in ("paper", None)
    )
    assert plain == pytest.approx(stratified)
    assert shrunk != pytest.approx(stratified)
