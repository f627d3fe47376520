"""A rule against a guideline, which is SQL or a function."""

import json
from copy import copy

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, InputError, load
from coda_spark.rules.stored import rule_to_json
from coda_spark.schemas.json_files import json_text
from tests.federation.network import Network, cut_at
from tests.jobs import AUXILIARY, PRIMARY, run, write_job
from tests.samples import assert_same_fit, assert_same_value, best_rule, coda, warned

SAVED, SQL, BEST = cut_at(0.0), "x1 > 0", "IF(x1 * x2 > 0, 1, 0)"


def by_sign(frame):
    return frame.x1 > 0


def assert_same_comparison(first, second):
    assert_same_value(first.gain, second.gain)
    assert_same_value(first.value, second.value)
    assert (first.better, first.changed) == (second.better, second.changed)


@pytest.fixture(scope="module")
def model():
    return coda(resamples=0).fit(PRIMARY, AUXILIARY, against=SQL)


def test_every_form_of_one_rule_gives_one_comparison(model):
    for form in (SAVED, by_sign):
        other = coda(resamples=0).fit(PRIMARY, AUXILIARY, against=form)
        assert_same_fit(model, other)
        assert_same_comparison(model.against, other.against)
    assert model.against.better
    assert model.against.changed == np.mean(model.predict(PRIMARY) != by_sign(PRIMARY))


@pytest.mark.parametrize("settings", [{}, {"direction": "minimize", "costs": {1: 0.7}}])
def test_an_evaluation_has_the_paired_gain_of_all_rows(settings):
    estimator = coda(**settings)
    scores, sign = estimator.scores(PRIMARY), -1 if settings else 1
    net = sign * (scores.score_1 - scores.score_0) - settings.get("costs", {1: 0})[1]
    paired = net * (best_rule(PRIMARY) - by_sign(PRIMARY))
    for rule, against in [(BEST, SQL), (best_rule, SAVED), (BEST, by_sign)]:
        evaluation = estimator.evaluate(rule, PRIMARY, against=against)
        gain = evaluation.against.gain
        assert (gain.estimate, gain.se) == pytest.approx((paired.mean(), paired.sem()), rel=2e-3)
        assert evaluation.against.better == (sign > 0)
    assert evaluation.value == estimator.evaluate(best_rule, PRIMARY).value
    assert_same_value(evaluation.against.value, estimator.evaluate(SAVED, PRIMARY).value)


def test_the_gain_over_one_arm_is_the_usual_one_and_a_rule_ties_with_itself(model):
    evaluation = coda().evaluate(model, PRIMARY, AUXILIARY, against="0")
    assert_same_value(evaluation.against.gain, evaluation.gains.one_arm["0"])
    same = coda().evaluate(model.rule.predict, PRIMARY, against=model).against
    assert (same.gain.estimate, same.better, same.changes) == (0, False, [])


def test_it_is_called_a_guideline_and_is_saved(model, tmp_path):
    model.save(tmp_path)
    assert load(tmp_path).against == model.against
    evaluation = coda().evaluate(BEST, PRIMARY, against=SQL)
    assert "Gain over the guideline" in model._repr_html_()
    pages = (tmp_path / "report.html").read_text(), evaluation._files()["report.html"]
    for text in (repr(model), repr(evaluation), *pages):
        assert "is shown to be better than the guideline" in text
        assert SQL in text.replace("&gt;", ">")
        assert "in service" not in text


def test_require_better_holds_an_evaluation_too():
    strict = coda(require_better=True)
    assert strict.evaluate(BEST, PRIMARY, against=SQL).against.better
    assert strict.evaluate(SQL, PRIMARY).against is None
    with pytest.raises(InputError, match="not shown to be better than the guideline"):
        strict.evaluate(SQL, PRIMARY, against=BEST)


def test_patients_to_whom_the_guideline_gives_a_barred_arm_are_left_out():
    estimator = coda(never={1: "x1 > 1"})
    evaluation, scores = estimator.evaluate("0", PRIMARY, against=SQL), estimator.scores(PRIMARY)
    assert warned(evaluation, f"The guideline cannot be valued for {(PRIMARY.x1 > 1).sum()} rows")
    paired = ((scores.score_0 - scores.score_1) * by_sign(PRIMARY))[PRIMARY.x1 <= 1]
    assert evaluation.against.gain.estimate == pytest.approx(paired.mean())


@pytest.mark.slow
def test_a_remote_site_lends_to_the_value_and_is_not_sent_the_guideline(tmp_path):
    network = Network(tmp_path / "exchange", north=AUXILIARY)
    plain = network.play(lambda sites: coda().evaluate(cut_at(0.0, "x2"), PRIMARY, sites))
    evaluation = coda().evaluate(cut_at(0.0, "x2"), PRIMARY, network.remotes, against=SQL)  # it waits for nothing
    assert evaluation.value == plain.value != plain.primary_only.value
    assert_same_comparison(evaluation.against, coda().evaluate("x2 > 0", PRIMARY, against=SQL).against)
    fitted = network.play(lambda sites: coda(resamples=0).fit(PRIMARY, sites, against=by_sign))
    assert_same_value(fitted.against.value, evaluation.against.value)
    as_code = coda().evaluate("x2 > 0", PRIMARY, network.remotes, against=SQL)
    assert as_code.against.gain == evaluation.against.gain
    assert warned(as_code, "north", "runs no code")


WARDS = PRIMARY.assign(
    ward=pd.Categorical(np.where(PRIMARY.x2 > 0, " icu", np.where(PRIMARY.x2 > -1, "general", None))),
    frail=(PRIMARY.x1 > 1).astype("boolean").mask(PRIMARY.x2 > 1.5),
    lab=PRIMARY.x1.round(1).astype("float32").mask(PRIMARY.x2 > 1),
    a=np.where(PRIMARY.a == 1, "drug", "none"),
    unused=1,
).set_axis(PRIMARY.index // 2)
BY_WARD = Coda(covariates=["ward", "frail", "lab"], treatment="a", intermediates=["m"], outcome="y")


@pytest.mark.parametrize("on_spark", [False, pytest.param(True, marks=[pytest.mark.spark, pytest.mark.slow])])
def test_sql_reads_cells_as_a_fit_does(on_spark, request):
    sql = "CASE WHEN Ward = 'icu' AND NOT frail THEN 'none' WHEN lab >= 0.3 THEN 'drug' ELSE 'none' END"
    spared = (WARDS.ward == " icu") & ~WARDS.frail.fillna(True)
    given = ~spared & (WARDS.lab.astype(str).astype(float) >= 0.3)
    table = WARDS.assign(lab=WARDS.lab.mask(WARDS.x2 > 1.3, 99))
    if on_spark:
        spark = request.getfixturevalue("spark")
        table = spark.createDataFrame(table.astype({"ward": object})).fillna({"lab": float("nan")})
    with_codes = copy(BY_WARD).set_params(missing_codes={"lab": [99]})
    assert with_codes.evaluate("'none'", table, against=sql).against.changed == given.mean()


@pytest.mark.parametrize("test", ["-99.0 = LAB", "lab IN (-98, -99)", "lab IS NULL AND x2 <> -99"])
def test_a_code_for_unknown_is_null_unless_it_is_looked_for(test):
    table = PRIMARY.assign(lab=PRIMARY.x1.mask(PRIMARY.x2 > 1, -99))
    estimator = coda(covariates=["lab", "x2"], missing_codes={"lab": [-99]})
    assert estimator.evaluate("0", table, against=test).against.changed == np.mean(PRIMARY.x2 > 1)


@pytest.mark.parametrize(
    ("against", "message"),
    [
        ("IF(Y > 0, 'drug', 'none')", "against fails: it reads 'y', which is the outcome"),
        ("a", "reads 'a', which is the treatment"),
        ("IF(m > 0, 'drug', 'none')", "reads 'm', which is an intermediate"),
        ("IF(wardd = 'icu', 'drug', 'none')", "no column `wardd`. Did you mean 'ward'"),
        ("drug", "no column `drug`.*single quotes"),
        (
            "CASE WHEN lab > 0 THEN 'drug' WHEN lab <= 0 THEN 'none' END",
            f"{WARDS.lab.isna().sum()} rows the guideline gives nothing",
        ),
        ("'Drug'", r"guideline gives a label that is not in column 'a'.*\['drug', 'none'\]"),
        ("soundex(ward)", "not certain without Spark.*calls soundex.*function"),
        ("IF(lab >", "check its quotes and brackets"),
        (" ", "it is empty"),
        ("model/rule.json", "load"),
        (1, "against cannot be an int"),
        ("coalesce(lab > 0, false)", r"gives true or false, and not an arm.*CASE WHEN"),
        (lambda frame: frame.lab > 0, r"gives true or false, and not an arm.*numpy.where"),
        ("IF(unused > 0, 'drug', 'none')", "reads 'unused', which is no covariate.*add it"),
        (lambda frame: frame.y > 0, "guideline reads 'y', which is the outcome"),
        (lambda frame: frame["unused"], "guideline reads 'unused', which is no covariate"),
        (lambda frame: None, "gives nothing"),
        (lambda frame: ["drug", "none"], "neither one arm for each row"),
    ],
)
def test_a_guideline_that_cannot_be_followed_is_refused(against, message):
    with pytest.raises(InputError, match=message):
        BY_WARD.fit(WARDS, against=against)


def test_a_name_from_r_is_told_to_take_backticks():
    frame = PRIMARY.rename(columns={"x1": "BL..PD.avg"})
    estimator = Coda(covariates=["BL..PD.avg", "x2"], treatment="a", outcome="y")
    with pytest.raises(InputError, match=r"goes in backticks, as in `BL\.\.PD\.avg`"):
        estimator.evaluate("BL..PD.avg > 0", frame)
    assert_same_value(
        estimator.evaluate("`BL..PD.avg` > 0", frame).value,
        estimator.evaluate(lambda rows: rows["BL..PD.avg"] > 0, frame).value,
    )


@pytest.mark.slow
def test_spark_gives_the_same(spark, model):
    frames = list(map(spark.createDataFrame, (PRIMARY, AUXILIARY)))
    assert_same_comparison(coda(resamples=0).fit(*frames, against="signum(x1) > 0").against, model.against)
    with pytest.raises(InputError, match="the guideline reads 'y'"):
        coda().evaluate(BEST, frames[0], against=lambda frame: frame.y > 0)


@pytest.mark.slow
def test_the_commands_take_it_from_a_flag_or_the_job(tmp_path, capsys):
    job = write_job(tmp_path)
    job.write_text(f'against = "{SQL}"\nresamples = 0\n' + job.read_text())

    def compared(command, *flags):
        assert run(command, job, "--out", tmp_path / command, *flags) == 0
        return json.loads((tmp_path / command / "result.json").read_text())["against"]

    expected = coda().evaluate(BEST, PRIMARY, AUXILIARY, against=SQL).against.gain
    assert compared("evaluate", "--sql", BEST)["gain"] == pytest.approx(vars(expected))
    assert run("check", job) == 0
    assert compared("fit")["sql"] == SQL
    (tmp_path / "old.json").write_text(json_text(rule_to_json(SAVED)))
    assert compared("evaluate", "--sql", BEST, "--set", "against=old.json")["gain"] == pytest.approx(vars(expected))
    assert not compared("fit", "--against", BEST)["better"]  # which guards no folder
    assert run("fit", job, "--out", tmp_path / "new", "--against", BEST, "--set", "require_better=true") == 5
    assert run("fit", job, "--out", tmp_path / "new", "--against", "y > 0") == 2
    assert "which is the outcome" in capsys.readouterr().err
