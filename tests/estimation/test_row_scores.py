"""`Coda.scores`, against the figures of the fit itself."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.neighbors import KNeighborsRegressor

from coda_spark import Coda, InputError, Remote
from coda_spark.stages import timing
from tests.samples import best_rule, coda, draw

ROWS = 600


def patients(seed=0):
    """Shuffled, with repeated labels in the index, and with covariates so coarse that many rows are alike."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.integers(4, 9, ROWS) * 10, "ward": rng.choice(["a", "b", "c"], ROWS)})
    frame["drug"] = np.where(rng.random(ROWS) < 0.3 + 0.3 * (frame.ward == "a"), "new", "old")
    frame["y"] = (frame.age / 20 + (frame.drug == "new") * (2.0 * (frame.age > 55) - 1) + rng.normal(size=ROWS)).round()
    time, censoring = rng.exponential(3 + 3 * (frame.y > 3)), rng.exponential(12, ROWS)
    frame["time"], frame["died"] = np.minimum(time, censoring), 1 * (time <= censoring)
    frame["w"] = rng.choice([0, 1, 2, 5.0], ROWS, p=[0.05, 0.45, 0.3, 0.2])
    frame["patient"], frame["row"] = rng.integers(400, size=ROWS), np.arange(ROWS)
    frame["blank"] = frame.drug.mask(rng.random(ROWS) < 0.05 + 0.2 * (frame.ward == "b"))
    frame["coded"] = frame.y.mask(rng.random(ROWS) < 0.15, -99)
    frame["three"] = rng.choice(["x", "y", "z"], ROWS)
    frame["chance"] = 0.3 + 0.3 * (frame.ward == "a")
    return frame.set_axis(rng.integers(500, size=ROWS))


FRAME = patients()
CASES = {
    "duplicate rows": {},
    "id and weights": {"id": "patient", "weight": "w"},
    "censoring": {"outcome": "time", "event": "died", "horizon": 5, "weight": "w", "id": "patient"},
    "missing": {"treatment": "blank", "outcome": "coded", "missing_codes": {"coded": [-99]}},
    "dropped": {"outcome": "coded", "missing_codes": {"coded": [-99]}, "missing_outcome": "drop"},
    "three arms on a sample": {"treatment": "three", "row_limit": 300, "direction": "minimize", "costs": {"x": 0.1}},
    "known propensities": {"learners": {"propensity": {"new": "chance"}}},
    "an exception": {"never": {"new": "age > 75"}},
}


def estimator(**settings):
    return Coda(**{"covariates": ["age", "ward"], "treatment": "drug", "outcome": "y", "resamples": 0} | settings)


def of_arms(scores, kind, arms):
    return np.array([scores[f"{kind}_{arm}"].iloc[row] for row, arm in enumerate(arms)])


@pytest.mark.parametrize("settings", CASES.values(), ids=CASES)
def test_their_mean_is_the_value_of_the_fit(settings):
    coda = estimator(**settings)
    model, scores = coda.fit(FRAME), coda.scores(FRAME)
    assert scores.index.equals(FRAME.index)
    used = scores.fold.notna().to_numpy()
    is_dropped = (FRAME.coded == -99) & (coda.missing_outcome == "drop")
    assert np.array_equal(~used, FRAME[coda.treatment].isna() | ((FRAME.w == 0) & bool(coda.weight)) | is_dropped)
    assert scores[~used].isna().all(axis=None)
    frame, scores = FRAME[used], scores[used]
    advised = of_arms(scores, "score", model.rule.predict(frame))
    assert np.average(advised, weights=scores.row_weight) == pytest.approx(model.value.estimate, abs=1e-9)

    score, fitted, chance = (of_arms(scores, kind, frame[coda.treatment]) for kind in ("score", "fitted", "propensity"))
    has_score = ~np.isnan(score)
    np.testing.assert_allclose(score[has_score], (fitted + (scores.completed_outcome - fitted) / chance)[has_score])
    if coda.outcome == "y":
        assert np.array_equal(scores.completed_outcome, frame.y)
    if coda.id:
        assert scores.fold.groupby(frame.patient.to_numpy()).nunique().max() == 1


def test_their_spread_is_the_standard_error_whatever_the_sources(tmp_path):
    primary, auxiliary = draw()
    scores, value = coda().scores(primary, auxiliary), coda().evaluate(best_rule, primary, auxiliary).primary_only.value
    advised = scores.score_1.where(best_rule(primary) == 1, scores.score_0)
    assert (advised.mean(), advised.sem()) == pytest.approx((value.estimate, value.se), rel=2e-3)
    pd.testing.assert_frame_equal(coda().scores(pl.from_pandas(primary), {"north": Remote(tmp_path)}), scores)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_they_have_the_corrections_from_every_row():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(70_000, 2)), columns=["x1", "x2"])  # over one batch
    hidden = np.sin(4 * frame.x1)
    frame["a"] = 1 * (rng.logistic(size=len(frame)) < 1.5 * hidden)
    frame["y"] = 3 * hidden + rng.normal(size=len(frame))
    sampled = coda(intermediates=[], row_limit=500, learners="linear")
    with timing() as seconds:
        scores = sampled.scores(frame)
    assert "correcting" in seconds
    assert scores.score_1.mean() == pytest.approx(sampled.evaluate("1", frame).value.estimate, abs=1e-9)


def test_a_row_is_fitted_from_the_other_folds():
    primary = draw()[0]
    one = coda(covariates=["x1"], learners={"outcome": KNeighborsRegressor(1)})
    scores = one.scores(primary)
    for fold in range(5):
        own, others = primary[scores.fold == fold], primary[(scores.fold != fold) & (primary.a == 1)]
        nearest = np.abs(own.x1.to_numpy()[:, None] - others.x1.to_numpy()).argmin(axis=1)
        np.testing.assert_allclose(scores.fitted_1[own.index], others.y.iloc[nearest])


def test_an_arm_that_a_patient_may_not_get_has_no_score():
    coda = estimator(**CASES["an exception"])
    scores = coda.scores(FRAME)
    assert np.array_equal(scores.score_new.isna(), FRAME.age > 75)
    assert scores.score_new.mean() == pytest.approx(coda.evaluate("'new'", FRAME).value.estimate)


@pytest.mark.parametrize("case", ["duplicate rows", pytest.param("censoring", marks=pytest.mark.slow)])
def test_a_spark_frame_keeps_its_columns_and_gets_the_same(spark, case):
    coda, frame = estimator(**CASES[case], row_limit=400), FRAME.drop(columns="blank")
    table = spark.createDataFrame(frame).repartition(3).selectExpr("*", "map('k', row) AS `odd.name`")
    cached = len(spark.sparkContext._jsc.getPersistentRDDs())
    scored, here = coda.scores(table), coda.scores(frame)
    assert len(spark.sparkContext._jsc.getPersistentRDDs()) == cached
    assert scored.columns == [*table.columns, *here.columns]
    there = scored.drop("odd.name").toPandas()
    pd.testing.assert_frame_equal(there[frame.columns].sort_values("row").set_axis(frame.index), frame)

    def in_order(rows):  # those that a fit cannot tell apart may swap their folds
        keys = [*coda._settings.shared_columns, *coda._settings.primary_columns, "fold"]
        return rows.sort_values(keys)[here.columns].to_numpy(float, na_value=np.nan)

    np.testing.assert_allclose(in_order(there), in_order(pd.concat([frame, here], axis=1)), atol=1e-9)


@pytest.mark.slow
def test_a_column_of_a_spark_frame_is_not_written_over(spark):
    with pytest.raises(InputError, match="already a column 'Fold'"):
        estimator().scores(spark.createDataFrame(FRAME[["age", "ward", "drug", "y"]].assign(Fold=1)))
