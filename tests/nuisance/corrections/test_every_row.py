"""Whole evaluations under confounding that the driver's sample is too small to learn. The true gain is GAIN."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.tree import DecisionTreeRegressor

from coda_spark import Coda
from coda_spark.diagnostics import checked_scores
from coda_spark.estimation.correcting import corrected
from coda_spark.nuisance.corrections.remaining_bias import RemainingBias
from tests.samples import assert_same_value, warned

GAIN = 0.1
NUMBERS = ["b", "c", "d", "e"]


def waves(x):
    return np.sin(2 * x.b * x.c)


def patients(confounder=waves, rows=120_000, arms=2, seed=0, **more):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.uniform(-2, 2, (rows, 4)), columns=NUMBERS).assign(**more)
    shared = np.asarray(confounder(x), float)
    chances = softmax(np.outer(shared + 0.2 * x.d, np.linspace(0, 1, arms)), axis=1)
    arm = (rng.random((rows, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    noise = rng.normal(size=rows)
    return x.assign(a=arm, m=shared + noise, y=shared + x.d + GAIN * (arm == arms - 1) + noise)


def evaluate(primary, auxiliary=None, arms=2, **settings):
    roles = {"covariates": NUMBERS, "treatment": "a", "outcome": "y", "intermediates": ["m"]}
    coda = Coda(**roles | {"row_limit": 3000, "learners": "linear"} | settings)
    return coda.evaluate(lambda frame: np.full(len(frame), arms - 1), primary, auxiliary)


def uncorrected(*frames, **settings):
    """The residuals are screened, and whatever they show is left as it is."""
    with patch.object(RemainingBias, "harms", return_value={}):
        return evaluate(*frames, **settings)


def errors(result, truth=GAIN):
    """Of the gain, in standard errors."""
    gain = result.gains.one_arm["0"]
    return abs(gain.estimate - truth) / gain.se


def assert_mended(frame, truth=GAIN, **settings):
    plain, mended = uncorrected(frame, **settings), evaluate(frame, **settings)
    assert errors(plain, truth) > 6
    assert warned(plain, "bias")
    assert errors(mended, truth) < 3
    return mended


@pytest.mark.parametrize(
    "learners",
    ["auto", "linear", {"outcome": Ridge(), "propensity": LogisticRegression()}],
    ids=["auto", "linear", "own"],
)
def test_a_rough_pair_is_learned_from_all_rows(learners):
    frame = patients()
    mended = assert_mended(frame, learners=learners)
    chance = expit(waves(frame) + 0.2 * frame.d)
    assert mended.gains.one_arm["0"].se < 1.2 * np.sqrt(np.mean(1 / (chance * (1 - chance))) / len(frame))


def test_jumps_that_no_grid_was_laid_along():
    assert_mended(patients(lambda x: (x.b > 0.337) ^ (np.abs(x.c) > 1.173)))


def test_a_sample_that_was_drawn_by_its_outcome():
    frame = patients(rows=240_000)
    chance = 0.1 + 0.9 * expit(2 * frame.y)
    assert_mended(frame.assign(w=1 / chance)[np.random.default_rng(1).random(len(frame)) < chance], weight="w")


def test_equal_weights_change_no_correction():
    frame = patients(rows=40_000).assign(w=3.0)
    assert_same_value(evaluate(frame, weight="w").value, evaluate(frame).value)


def test_three_arms():
    assert_mended(patients(arms=3), arms=3)


def test_an_outcome_of_two_values():
    frame = patients()
    frame["y"] = np.random.default_rng(1).random(len(frame)) < 0.4 + 0.3 * waves(frame) + GAIN * frame.a
    assert_mended(frame)


def test_a_pattern_among_missing_values():
    gaps = np.where(np.random.default_rng(1).random(120_000) < 0.3, np.nan, 1.0)
    frame = patients(lambda x: np.where(x.gaps.isna(), np.sin(3 * x.c), 0), gaps=gaps)
    assert_mended(frame.assign(b=frame.b * frame.gaps))


def test_levels_that_are_too_many_for_the_sample():
    rng = np.random.default_rng(1)
    ward, habit = rng.integers(0, 1000, 120_000), rng.normal(0, 0.6, 1000)
    frame = patients(lambda x: habit[x.ward], ward=ward)
    assert_mended(frame, covariates=[*NUMBERS, "ward"], categorical=["ward"], row_limit=1000)  # lacks a third


@pytest.mark.slow
def test_many_weak_flags():
    rng = np.random.default_rng(1)
    flags = {f"flag {place}": 1.0 * (rng.random(60_000) < 0.02) for place in range(40)}
    frame = patients(lambda x: x[list(flags)] @ rng.normal(0, 0.5, len(flags)), rows=60_000, **flags)
    assert_mended(frame, covariates=[*NUMBERS, *flags], learners="auto", row_limit=500)


def test_patients_with_several_rows():
    once = patients(rows=40_000).rename_axis("id").reset_index()
    frame = pd.concat([once] * 3, ignore_index=True)
    assert_mended(frame.assign(y=frame.y + np.random.default_rng(1).normal(size=len(frame))), id="id")


def test_bias_that_is_left_is_told_with_its_size_and_its_remedy_works():
    def in_three(x):
        return np.sin(2 * x.b * x.c * x.e)

    frame = patients(in_three)
    result = evaluate(frame)
    (warning,) = (each for each in result.warnings if "bias" in each)
    told = float(warning.split("by about ")[1].split(",")[0])
    assert "'b', 'c', 'e'" in warning
    assert 1 / 3 < told / (result.gains.one_arm["0"].estimate - GAIN) < 3

    stated = evaluate(frame.assign(score=in_three(frame)), covariates=[*NUMBERS, "score"])
    assert errors(stated) < 3
    assert not warned(stated, "bias")


def test_models_that_are_right_are_left_alone():
    frame = patients(lambda x: 0.3 * x.b, rows=60_000)
    plain, checked = uncorrected(frame, row_limit=20_000), evaluate(frame, row_limit=20_000)
    assert checked.value == plain.value
    assert not warned(checked, "bias")


@pytest.mark.slow
def test_a_large_like_source_lends_and_a_shifted_one_does_not():
    primary = patients()
    source = patients(rows=300_000, seed=1).drop(columns="y")
    source = source[np.random.default_rng(2).random(len(source)) < expit(waves(source))]  # another mix of patients
    assert not uncorrected(primary, source).sources["auxiliary"].used
    result = evaluate(primary, source, method="he")
    assert result.sources["auxiliary"].used
    assert errors(result) < 3
    assert result.value.se < result.primary_only.value.se
    assert not evaluate(primary, source.assign(m=source.m + 0.05)).sources["auxiliary"].used


@pytest.mark.slow
@pytest.mark.spark
def test_spark_makes_the_same_corrections(spark):
    primary, source = patients(rows=30_000), patients(rows=30_000, seed=1).drop(columns="y")
    here = evaluate(primary, source)
    there = evaluate(*(spark.createDataFrame(each).repartition(3) for each in (primary, source)))
    assert errors(here) < 3
    assert_same_value(here.value, there.value)
    assert here.warnings == there.warnings


def test_row_order_does_not_matter():
    frame = patients(rows=80_000)
    assert_same_value(evaluate(frame).value, evaluate(frame.sample(frac=1, random_state=0)).value)


def test_an_id_that_joins_unrelated_rows_does_not_hide_the_bias():
    assert_mended(patients().assign(id=np.arange(120_000) // 200), id="id")


def test_a_weekly_pattern_in_a_date():
    frame = patients(lambda x: 1.0 * (x.day % 7 > 4), day=np.random.default_rng(1).integers(0, 2000, 120_000))
    assert_mended(frame, covariates=[*NUMBERS, "day"], row_limit=20_000)


@pytest.mark.parametrize("unit", [1e-50, 1e40])
def test_the_outcome_may_have_any_unit(unit):
    frame = patients(rows=40_000)
    usual, scaled = (evaluate(frame.assign(y=frame.y * each)).value for each in (1, unit))
    assert scaled.estimate / unit == pytest.approx(usual.estimate, abs=usual.se / 10)


def test_a_learner_that_knows_its_rows_by_heart_is_warned_of_and_not_corrected():
    options = {"learners": {"outcome": DecisionTreeRegressor(min_samples_leaf=3), "propensity": "linear"}}
    frame = patients(rows=25_000)
    plain, checked = (run(frame, row_limit=25_000, **options) for run in (uncorrected, evaluate))
    assert checked.value == plain.value
    assert warned(checked, "bias")


def test_bias_that_cancels_over_all_rows_is_warned_of():
    frame = patients(lambda x: np.sin(2 * x.b * x.c * x.e))
    shared = np.sin(2 * frame.b * frame.c * frame.e)
    assert warned(evaluate(frame.assign(y=frame.y + shared * (np.sign(frame.b) - 1))), "bias")


@pytest.mark.slow
def test_the_few_rows_of_an_arm_that_is_hardly_given_do_not_set_its_mean():
    def error(seed):
        frame = patients(lambda x: 6.2 * np.sign(waves(x)), rows=30_000, seed=seed)
        frame["y"] = frame.b + np.random.default_rng(seed + 100).normal(size=len(frame))
        return errors(evaluate(frame, row_limit=30_000), truth=0)

    assert np.sqrt(np.mean(np.square([error(seed) for seed in range(12)]))) < 1.45


def test_one_unlikely_patient_in_a_cell_of_rare_flags_is_no_pattern():
    flags = {name: 1.0 * (np.random.default_rng(seed).random(25_000) < 0.01) for seed, name in enumerate("fgh", 1)}
    frame = patients(lambda x: 0.3 * x.b - 2 * (x.f + x.g + x.h), rows=25_000, **flags)
    frame.loc[0, ["f", "g", "h", "a", "y"]] = [1, 1, 1, 1, 0]
    assert not warned(evaluate(frame, covariates=[*NUMBERS, *flags], row_limit=25_000), "bias")


def by_parity(rows=20_000, seed=0, strength=1.0):
    """The confounder is the parity of b, and the intermediate is close to the outcome."""
    rng = np.random.default_rng(seed)
    level, noise, own, unrelated = rng.integers(0, 8, rows), *rng.normal(size=(3, rows))
    shared = 2 * (level % 2) - 1
    arm = 1 * (rng.random(rows) < expit(strength * shared))
    columns = {"b": 1.0 * level, "d": rng.uniform(-2, 2, rows), "a": arm, "m": 0.3 * shared + noise, "m2": unrelated}
    return pd.DataFrame(columns | {"y": 0.3 * shared + GAIN * arm + noise + 0.2 * own})


def test_an_intermediate_that_is_often_missing_does_not_narrow_the_interval():
    primary, source = by_parity(), by_parity(seed=1).drop(columns="y")
    source["m2"] = source.m2.where(source.index % 10 == 0)
    alone, with_noise = (
        evaluate(primary, source, covariates=["b", "d"], intermediates=names, guard=False)
        for names in (["m"], ["m", "m2"])
    )
    assert with_noise.value.se == pytest.approx(alone.value.se, rel=0.05)


def test_the_same_populations_get_the_interval_of_the_true_weights():
    primary, source = by_parity(strength=2.2), by_parity(seed=1, strength=2.2).drop(columns="y")
    primary, source = (each.assign(parity=each.b % 2) for each in (primary, source))
    mended, stated = (
        evaluate(primary, source, covariates=names, method="ho", guard=False) for names in (["b", "d"], ["parity", "d"])
    )
    assert mended.value.se == pytest.approx(stated.value.se, rel=0.1)


def test_both_samples_teach_at_one_rate_when_a_learner_overfits(monkeypatch):
    chances = []

    def recorded(pair, remainder):
        scorer, left = corrected(pair, remainder)
        if len(pair.datasets) > 1:
            assert pair.overfits
            chances.append(scorer.pair(scorer.predictions(pair.joined), scorer.nuisances.sources[0], 0).r.mean())
        return scorer, left

    monkeypatch.setattr(checked_scores, "corrected", recorded)
    learners = dict.fromkeys(["outcome", "propensity", "sampling", "auxiliary_propensity"], "linear")
    learners["intermediates"] = DecisionTreeRegressor(min_samples_leaf=10)
    source = by_parity(80_000, seed=1).drop(columns="y")
    evaluate(by_parity(12_000), source, covariates=["b", "d"], row_limit=8000, learners=learners)
    assert chances == pytest.approx([12 / 92], rel=0.1)


def test_uncorrected_bias_that_cancels_over_all_rows_is_told_at_its_size():
    frame = by_parity(40_000)
    frame["y"] += 0.3 * (2 * (frame.b % 2) - 1) * (np.sign(frame.d) - 1)
    result = uncorrected(frame, covariates=["b", "d"])
    (warning,) = (each for each in result.warnings if "bias" in each)
    assert float(warning.split("by about ")[1].split(",")[0]) > 0.1  # a rule on d is off by 0.13


def test_bias_is_weighed_against_the_interval_that_is_reported():
    frame = pd.concat([by_parity(10_000).rename_axis("id").reset_index()] * 16, ignore_index=True)
    frame["y"] = 0.02 * (2 * (frame.b % 2) - 1) + GAIN * frame.a + np.random.default_rng(1).normal(size=len(frame))
    result = uncorrected(frame, covariates=["b", "d"], id="id", row_limit=20_000)
    (warning,) = (each for each in result.warnings if "bias" in each)
    told, times = (float(warning.split(before)[1].split()[0].rstrip(",")) for before in ("by about ", ", or "))
    assert times == pytest.approx(told / result.gains.one_arm["0"].se, rel=0.25)
