import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from coda_spark import InputError, load
from coda_spark.results.advice import advise
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Split
from coda_spark.rules.stored import rule_from_json, rule_to_json
from coda_spark.rules.tree import TreeRule
from tests.samples import DATA, ROOT, coda, draw

NAME, LEVEL = 'a.b `c` "d" <script>', "it's \\ ${x}; --\n<b>é"
ARMS = ("none", LEVEL)
SPLIT = {"column": "ward", "type": "text", "missing": "left"}
SPLIT |= {"left": {"recommend": 0}, "right": {"recommend": 1}}
SCHEMA = "number double, single float, flag boolean, word string, code double"
ROWS = [
    (0.1, 0.1, False, LEVEL, 7.0),
    (0.2, 0.0, True, "unseen", 8.0),
    (None, None, None, None, None),
    (math.nan, math.nan, None, "NaN", math.nan),
]
TESTS = {  # the feature, the threshold, and whether each of the first two rows goes left
    "number": (Feature(NAME, "number"), 0.1, [True, False]),
    "single": (Feature("single", "number"), 0.1, [True, True]),
    "flag": (Feature("flag", "boolean"), 0.0, [True, False]),
    "word": (Feature("word", "text", (LEVEL,)), 0.0, [True, False]),
    "code": (Feature("code", "text", ("7",)), 0.0, [True, False]),
    "present": (Feature(NAME, "number"), math.inf, [True, True]),
    "word present": (Feature("word", "text", ("x",)), math.inf, [True, True]),
}
CASES = [
    (
        TreeRule("drug", tuple(ARMS), (feature,), Split(0, threshold, missing_left, Leaf(1), Leaf(0)))._pruned(),
        [*left, missing_left, missing_left],
    )
    for feature, threshold, left in TESTS.values()
    for missing_left in ((False,) if math.isinf(threshold) else (False, True))
]


@pytest.fixture(scope="module")
def model():
    return coda().fit(*draw())


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_predict_sql_and_transform_agree_on_nulls_nans_and_odd_names(spark, ansi):
    table = spark.createDataFrame(ROWS, SCHEMA).withColumnRenamed("number", NAME).coalesce(1).cache()
    frame = pd.DataFrame(ROWS, columns=table.columns).astype({"single": "float32"})
    spark.conf.set("spark.sql.ansi.enabled", ansi)
    try:
        for rule, left in CASES:
            expected = [ARMS[each] for each in left]
            assert rule.predict(frame).tolist() == expected
            rows = advise(rule, table).frame.selectExpr("recommended", rule.to_sql()).collect()
            assert [tuple(row) for row in rows] == [(each, each) for each in expected]
    finally:
        spark.conf.unset("spark.sql.ansi.enabled")


@pytest.mark.parametrize("arms", [(0, 2**60 + 1), (0.5, 1.0), (False, True)])
def test_sql_keeps_the_type_of_the_labels(spark, arms):
    rule = TreeRule("a", arms, (Feature("id", "number"),), Split(0, 0.0, False, Leaf(0), Leaf(1)))
    labels = [row[0] for row in spark.range(2).selectExpr(rule.to_sql()).collect()]
    assert [(label, type(label)) for label in labels] == [(arm, type(arm)) for arm in arms]


@pytest.mark.parametrize(("cell", "message"), [("5F", "1 of its values are not"), (math.inf, "infinite")])
def test_both_engines_refuse_a_bad_number(spark, model, cell, message):
    frame = pd.DataFrame({"x1": [cell], "x2": [1.0]})
    for table in (frame, spark.createDataFrame(frame)):
        with pytest.raises(InputError, match=f"input, column 'x1'.*{message}"):
            model.transform(table)


def test_transform_refuses_a_missing_column_and_never_overwrites_one(model):
    with pytest.raises(InputError, match="no column 'x2'"):
        model.transform(pd.DataFrame({"x1": [1]}))
    with pytest.raises(InputError, match="already a column 'recommended'"):
        model.transform(model.transform(draw()[0]))


@pytest.mark.parametrize("rule", [rule for rule, _ in CASES])
def test_json_round_trip(rule):
    assert rule_from_json(json.loads(json.dumps(rule_to_json(rule), allow_nan=False)), "file") == rule


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"format_version": None}, "no valid format_version"),
        ({"seen": {"x1": "not hex"}}, "not a rule"),
        ({"tree": SPLIT | {"left_if": "among", "value": "AB"}}, "malformed"),
        ({"tree": SPLIT | {"left_if": "at_most", "value": "C", "order": ["A", "B"]}}, "malformed"),
        ({"tree": SPLIT | {"left_if": "among", "value": ["A", "B"]}, "format_version": 1}, "malformed"),
        ({"kind": "forest"}, "kind"),
        ({"arms": [0, "1"]}, "wrong type"),
        ({"tree": {"recommend": 9}}, "not among the arms"),
        ({"tree": {"column": "x1"}}, "'tree.type' is missing"),
        ({"tree": SPLIT | {"type": "number", "left_if": "at_most", "value": "1) OR (1"}}, "malformed"),
        ({"missing_codes": {"x1": ["9"]}}, "need format_version 3"),
    ],
)
def test_a_damaged_or_newer_rule_is_refused(model, change, message):
    with pytest.raises(InputError, match=message):
        rule_from_json(rule_to_json(model.rule) | change, "file")


def test_a_saved_model_loads_whole_and_other_files_are_left_alone(model, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    model.save(tmp_path)
    assert load(tmp_path) == model
    assert str(load(tmp_path)) == str(model)
    assert {each.name for each in tmp_path.iterdir()} == {
        "notes.txt",
        "report-figures",
        "report-tables",
        "report.html",
        "result.json",
        "rule.json",
        "rule.sql",
    }


@pytest.mark.parametrize("folder", ["format-1", "format-1-linear"])
def test_a_model_of_format_1_still_opens(folder):
    model = load(DATA / folder)
    stored = json.loads((DATA / folder / "result.json").read_text())
    assert (model.honest_value and vars(model.honest_value)) == stored.get("honest_value")
    assert model._json().keys() >= stored.keys()
    assert model.value.estimate == stored["value"]["estimate"]
    assert model.sources["north"].used
    patients = pd.DataFrame({"age": [30, 80, 30, np.nan], "site": ["ward", "clinic", "icu", "icu"]})
    assert model.rule.predict(patients).tolist() == ["a", "b", "c", "c"]


def test_a_model_of_format_1_keeps_its_reading_of_cells_when_saved_again(tmp_path):
    load(DATA / "format-1-as-held").save(tmp_path)
    patients = pd.DataFrame({"lab": np.float32([1.1, 1.2, 1.1, 1.2]), "ward": ["A   ", "A   ", "A", "A"]})
    assert load(tmp_path).rule.predict(patients).tolist() == ["no  ", "yes ", "yes ", "no  "]
    for name in ("rule.json", "rule.sql"):
        assert (tmp_path / name).read_text() == (DATA / "format-1-as-held" / name).read_text()


def only_keys_of(saved, loaded):
    """A migration adds keys, and must lose none."""
    return {key: only_keys_of(saved[key], loaded[key]) for key in saved} if isinstance(saved, dict) else loaded


@pytest.mark.parametrize(("folder", "expected"), [("format-2", "abba"), ("format-2-linear", "aabb")])
def test_a_model_of_format_2_opens_whole(folder, expected):
    model = load(DATA / folder)
    saved = json.loads((DATA / folder / "result.json").read_text())
    del saved["settings"]["level_sets"]
    assert only_keys_of(saved, model._json()) == saved
    patients = pd.DataFrame({"ward": ["A", "C", "B", "new"], "grade": ["mild", "severe", "none", "severe"]})
    with pytest.warns(UserWarning, match="1 of 4 rows, 'ward'"):
        assert "".join(model.rule.predict(patients)) == expected


def test_loading_what_is_not_a_model(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        load(tmp_path)
    (tmp_path / "result.json").write_text('{"format_version": 1}')
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path)


def test_a_pandas_fit_never_loads_spark():
    script = "import sys; from tests.samples import *; print(coda().fit(*draw())); assert 'pyspark' not in sys.modules"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True, text=True
    ).stdout
    assert "95% interval" in printed
