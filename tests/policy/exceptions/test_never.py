import duckdb
import numpy as np
import pytest

from coda_spark import InputError
from coda_spark.cli.arguments import main
from coda_spark.rules.stored import read_rule
from tests.policy.exceptions.designs import coda, is_near, patients, true_value
from tests.samples import warned

TRIAL = patients(count=600, barred=None, benefit=lambda rows: 2)
TRIAL["egfr"] = TRIAL.egfr.mask(TRIAL.index % 17 == 0)
TRIAL["ward"] = TRIAL.ward.mask(TRIAL.index % 19 == 0)


def rule_under(condition, rows=TRIAL, **settings):
    return coda(never={1: condition}, honest=False, depth=1, **settings).fit(rows).rule


@pytest.mark.parametrize(
    "condition",
    [
        "egfr < 30 OR pregnant",
        "30 >= egfr OR egfr IS NULL",
        "NOT (egfr > 30 AND age <= 75)",
        "ward IN ('renal', 'burns', 'obstetric') AND age <> 60",
        "ward NOT IN ('medical', 'surgical') OR age IN (50, 51)",
        "egfr BETWEEN 20 AND 40 AND (ward IS NOT NULL AND NOT pregnant OR age = 62)",
        "AGE > -1 AND pregnant = true",
    ],
)
def test_a_condition_means_what_it_does_in_sql(condition):
    rule = rule_under(condition)
    with duckdb.connect() as database:
        database.register("trial", TRIAL)
        query = f"SELECT coalesce({condition}, false), {rule.to_sql('duckdb')} FROM trial"
        barred, by_sql = np.array(database.execute(query).fetchall()).T
    assert 0 < barred.sum() < 300
    assert (rule.predict(TRIAL) == 1 - barred).all()
    assert (by_sql == 1 - barred).all()


def test_flags_of_any_kind_and_ordered_levels_can_be_tested():
    for coded in (TRIAL.pregnant.astype(int), np.where(TRIAL.pregnant, "Yes", "No")):
        rows = TRIAL.assign(pregnant=coded)
        assert (rule_under("pregnant", rows).predict(rows) == ~TRIAL.pregnant).all()
    rule = rule_under("ward >= 'renal'", ordered={"ward": ["medical", "surgical", "renal", "burns"]})
    assert (rule.predict(TRIAL) == ~TRIAL.ward.isin(["renal", "burns"])).all()


def test_the_value_is_that_of_the_rule_with_its_exception_though_such_patients_got_the_arm():
    rows = patients(1, barred=None, benefit=lambda rows: 2)
    model = coda(never={1: "age > 60"}, depth=1).fit(rows)
    assert is_near(model.honest_value, true_value(model.rule, rows))
    assert is_near(model.gains.one_arm["0"], 2 * (rows.age <= 60).mean())
    assert warned(coda(never={1: "age > 60"}).evaluate(lambda _: 1, rows), "cannot be valued", "age is above 60")


def test_what_is_stated_comes_before_what_was_given():
    rows = patients(2)  # nobody with poor kidneys got the drug
    advised = coda(never={0: "pregnant"}, honest=False, depth=1).fit(rows).rule.predict(rows)
    assert advised[rows.pregnant].all()
    assert not advised[(rows.egfr < 30) & ~rows.pregnant].any()


@pytest.mark.parametrize(
    ("never", "message"),
    [
        ({2: "pregnant"}, "lists the arm '2'"),
        ({1: "gfr < 30"}, "'gfr', which is no covariate.*egfr"),
        ({1: "egfr < age"}, "neither a number nor text"),
        ({1: "egfr / 2 < 30"}, "no column"),
        ({1: "ward LIKE 'r%'"}, "not made of plain comparisons"),
        ({1: "egfr < (30"}, "cannot be read"),
        ({1: "pregnant; DROP TABLE t"}, "cannot be read"),
        ({1: "age"}, "not a column of yes and no"),
        ({1: "ward = 'Renal'"}, "no level 'Renal'"),
        ({1: "ward = 'renl'"}, "no level 'renl'"),
        ({1: "ward < 'renal'"}, "no order"),
        ({1: "age < '30'"}, "cannot be compared"),
        ({1: " AND ".join(["(age < 1 OR egfr < 1)"] * 6)}, "alternatives"),
        ({1: "age > 0"}, "leaves too few patients"),
        ({0: "egfr < 30", 1: "pregnant"}, "every arm for some possible patient"),
        ("egfr < 30", "Use a table of arms"),
    ],
)
def test_a_condition_that_cannot_be_kept_is_refused(never, message):
    with pytest.raises(InputError, match=f"'never'.*{message}"):
        coda(never=never).fit(TRIAL)


def test_a_job_file_states_one_for_each_arm(tmp_path):
    TRIAL.assign(drug=np.where(TRIAL.drug, "drug", "placebo")).to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'covariates = ["age", "egfr"]\ntreatment = "drug"\noutcome = "y"\nresamples = 0\n'
        'never = { drug = "egfr < 30", placebo = "egfr > 100" }\n[primary]\npath = "trial.csv"\n'
    )
    assert main(["fit", str(tmp_path / "job.toml"), "--out", str(tmp_path / "model")]) == 0
    assert ((read_rule(tmp_path / "model/rule.json").predict(TRIAL) == "placebo") == (TRIAL.egfr < 30)).all()


def test_a_level_that_no_row_has_is_kept_with_a_warning():
    model = coda(never={1: "ward = 'obstetric'"}, honest=False, depth=1).fit(TRIAL)
    assert warned(model, "'obstetric'", "no row has")


def test_patients_who_only_ever_got_what_is_ruled_out_are_not_valued():
    rows = patients(3, barred=None)
    always = rows.egfr < 30
    rows.loc[always, "drug"], rows.loc[always, "y"] = 1, 5
    model = coda(never={1: "egfr < 30"}, depth=1).fit(rows)
    assert not model.rule.predict(rows[always]).any()
    assert warned(model, "No rule can be valued", "egfr is below 30")
    assert is_near(model.honest_value, true_value(model.rule, rows[~always]))


def test_an_exception_that_these_data_do_not_need_is_compared_like_any_leaf():
    result = coda().evaluate(rule_under("age > 60"), TRIAL)
    assert result.gains.one_arm["1"].high < 0
    assert "not shown to beat giving everyone '1'" in result.findings[0]


def test_the_report_gives_no_count_from_which_a_small_one_follows(tmp_path):
    rows = patients(4)
    rows["pregnant"] = rows.index.isin(rows.index[rows.egfr > 50][:3])
    coda(never={1: "pregnant"}, depth=1).fit(rows).save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "none of these patients" in page
    assert f" {(rows.egfr < 30).sum()} " not in page.split("<main>")[1].split('id="values"')[0]
