"""Sets of levels and ordered categories, from the frame to the saved files."""

import numpy as np
import pandas as pd
import pytest

from coda_spark import InputError, load
from tests.samples import assert_same_fit, assert_same_value, coda

GRADES = ["none", "mild", "moderate", "severe", "critical"]
COLUMNS = {"covariates": ["ward", "grade"], "learners": "linear"}


def patients(rows, wards, seed=0):
    """Every third ward, and a missing one, needs arm 2. In the others the grade decides."""
    rng = np.random.default_rng(seed)
    ward, grade, arm = rng.integers(-1, wards, rows), rng.integers(0, 5, rows), rng.integers(0, 3, rows)
    best, frail = np.where(ward % 3 == 2, 2, grade >= 2), rng.normal(size=rows)
    return pd.DataFrame(
        {
            "ward": [None if each < 0 else f"W{each}" for each in ward],
            "grade": pd.Categorical.from_codes(grade, GRADES, ordered=True),
            "a": arm,
            "m": frail,
            "y": 4 * (arm == best) + 0.5 * frail + 0.1 * rng.normal(size=rows),
            "best": best,
        }
    )


@pytest.mark.parametrize("row_limit", [100_000, 700])
@pytest.mark.parametrize("wards", [6, 30])
@pytest.mark.slow
def test_sets_and_orders_are_found_with_three_arms_and_a_source(wards, row_limit):
    primary, new = patients(3000, wards), patients(500, wards, 2)
    estimator, source = coda(**COLUMNS, row_limit=row_limit, honest=False), patients(1000, wards, 1)
    model = estimator.fit(primary, source)
    assert model.sources["auxiliary"].used
    wards_astray = new.ward[np.asarray(model.rule.predict(new)) != new.best].nunique(dropna=False)
    assert wards_astray <= (row_limit / wards < 30)  # so few patients a ward may misplace one
    assert_same_value(estimator.evaluate(model.rule, primary, source).value, model.value)


@pytest.mark.slow
def test_spark_gives_the_same_fit_with_the_order_as_a_setting(spark):
    primary = patients(1500, 15).assign(patient=range(1500))
    settings = COLUMNS | {"row_limit": 700, "intermediates": [], "honest": False, "id": "patient"}
    table = spark.createDataFrame(primary.astype({"grade": str})).repartition(2)
    assert_same_fit(coda(**settings, ordered={"grade": GRADES}).fit(table), coda(**settings).fit(primary))


def test_the_text_and_the_report_name_the_set_and_the_order(tmp_path):
    model = coda(**COLUMNS, honest=False).fit(patients(1000, 9))
    assert "if ward is 'W2', 'W5' or 'W8' (or missing): a = 2" in str(model.rule)
    assert "if grade <= 'mild'" in str(model.rule)
    model.save(tmp_path)
    assert load(tmp_path) == model
    page = (tmp_path / "report.html").read_text()
    for words in ("“W2”, “W5” or “W8”", "none of “W2”, “W5”, “W8”", "above “mild”", ", ".join(GRADES), "never had"):
        assert words in page


def test_the_papers_search_tests_one_level_at_a_time():
    model = coda(**COLUMNS, preset="paper", honest=False).fit(patients(1000, 9))
    assert {len(feature.levels) for feature in model.rule._features} <= {0, 1}


@pytest.mark.parametrize("settings", [{}, {"row_limit": 1000}, {"rule": "linear"}, {"id": "patient"}])
def test_thousands_of_levels_are_accepted_and_no_rare_one_is_named(settings):
    """With an id, a rare level has many rows."""
    rng = np.random.default_rng(0)
    codes = [*(f"rare{each // 2}" for each in range(2400)), *rng.choice(["flu", "gout"], 600)]
    frame = pd.DataFrame({"code": codes, "a": rng.integers(0, 2, 3000), "patient": range(3000)})
    frame.loc[:9, "code"] = "rare, and much helped"
    helped = frame.code.isin(["flu", "rare, and much helped"])
    frame["y"] = frame.a * np.where(helped, 1, -1) + 0.1 * rng.normal(size=3000)
    if "id" in settings:
        frame = pd.concat([frame, frame[:10], frame[:10]])
    model = coda(covariates=["code"], intermediates=[], min_leaf=1, honest=False, **settings).fit(frame)
    assert model.rule.predict(frame).tolist() == (frame.code == "flu").tolist()
    assert not any("rare," in text or "rare1" in text for text in model._files().values())


def test_a_level_that_training_lacked_has_its_place_in_the_order():
    frame = patients(1000, 2).query("ward == ward and grade != 'critical'")
    rule = coda(**COLUMNS, depth=1, honest=False).fit(frame).rule
    assert rule.predict(pd.DataFrame({"grade": GRADES})).tolist() == [0, 0, 1, 1, 1]


def test_a_function_compares_grades_by_their_order():
    frame = patients(600, 3)
    by_name = coda(**COLUMNS).evaluate(lambda rows: rows.grade.isin(GRADES[2:]), frame)
    for given, settings in ((frame, {}), (frame.astype({"grade": str}), {"ordered": {"grade": GRADES}})):
        assert coda(**COLUMNS, **settings).evaluate(lambda rows: rows.grade >= "moderate", given).value == by_name.value


@pytest.mark.parametrize(
    ("ordered", "message"),
    [
        ({"grade": GRADES[:4]}, r"primary, column 'grade': \d+ rows have a level that the setting ordered does not"),
        ({"grade": ["none", "none "]}, "repeated level"),
        ({"grade": "none"}, r"ordered.grade. is .none.\. Use a list of levels"),
        ({"grad": GRADES}, "no covariate.*grade"),
        (["grade"], "Use a table of columns and their levels"),
    ],
)
def test_a_faulty_order_is_refused(ordered, message):
    with pytest.raises(InputError, match=message) as caught:
        coda(**COLUMNS, ordered=ordered).fit(patients(200, 3))
    assert "critical" not in str(caught.value)
