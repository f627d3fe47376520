import json

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, InputError, load
from coda_spark.cli.arguments import main
from coda_spark.data.rows import Rows
from coda_spark.diagnostics.groupings import risk_divider
from coda_spark.diagnostics.subgroups import showable
from coda_spark.estimation.group_sums import GroupSums
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.schemas.settings import read_settings
from tests.estimation.outcomes.designs import TIME, times
from tests.results.report.pages import Page

ROLES = {"covariates": ["age", "Sex", "ward", "x"], "treatment": "a", "outcome": "y"}
QUICK = ROLES | {"honest": False, "resamples": 0, "depth": 1}


def trial(rows=1200, seed=0):
    """The effect is 1 in the old, and -0.5 in the others."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.uniform(20, 100, rows), "Sex": rng.choice(["F", "M"], rows)})
    frame["ward"] = rng.choice(["icu", "<b>renal", "rare", "rarer"], rows, p=[0.6, 0.37, 0.015, 0.015])
    frame["x"], frame["a"] = rng.normal(size=rows), rng.integers(2, size=rows)
    return frame.assign(y=frame.x + frame.a * np.where(frame.age >= 60, 1, -0.5) + rng.normal(size=rows))


def old(frame):
    return (frame.age >= 60).astype(int)


def groups(result, grouping):
    return result.subgroups.loc[grouping].droplevel("contrast")


@pytest.fixture(scope="module")
def model():
    return Coda(**ROLES, subgroups=["age", "ward", "age >= 60"], labels={"age": {"unit": "years"}}).fit(trial())


@pytest.mark.parametrize("how", ["missing", "censored"])
def test_a_level_with_few_known_outcomes_does_not_hide_another(how):
    frame = trial(600).assign(a=np.arange(600) % 2, event=1)
    frame["ward"], frame["y"] = np.repeat(["closed", "icu", "renal"], [28, 400, 172]), np.exp(frame.y / 3)
    frame.loc[:13, ["y", "event"]] = (np.nan, 1) if how == "missing" else (0.1, 0)
    times = {"event": "event", "horizon": 1.5} if how == "censored" else {}
    found = groups(Coda(**QUICK, **times, subgroups=["ward"]).fit(frame), "ward")
    assert found.patients.to_dict() == {"icu (or a rarer value)": 428, "renal": 172}
    assert found.estimate.notna().all()


def test_the_report_says_why_an_effect_is_withheld(model):
    assert "withheld" not in model.tables["subgroups"].attrs["note"]
    small = Coda(**QUICK, subgroups=["age > 99"]).fit(trial(600))
    assert groups(small, "age > 99").estimate.isna().all()
    assert "by subtraction" in small.tables["subgroups"].attrs["note"]


def test_the_groups_hold_the_patients_that_their_names_say(model):
    frame = trial()
    ages = {"up to 40 years": 20, "above 40 years, up to 60 years": 40, "above 60 years, up to 80 years": 60}
    expected = {name: frame.age.between(low, low + 20).sum() for name, low in (ages | {"above 80 years": 80}).items()}
    assert groups(model, "age").patients.to_dict() == expected
    wards = frame.ward.where(frame.ward.isin(["icu", "<b>renal"]), "a rarer value").value_counts()
    assert groups(model, "ward").patients.to_dict() == wards.to_dict()
    assert groups(model, "Sex").patients.to_dict() == frame.Sex.value_counts().to_dict()
    assert groups(model, "baseline risk").patients.between(295, 305).all()


def test_effects_and_interactions_are_those_of_the_truth(model):
    by_age = groups(model, "age >= 60")
    assert by_age.index.tolist() == ["age >= 60", "the rest"]
    assert (abs(by_age.estimate - [1, -0.5]) < 3 * by_age.se).all()
    assert by_age.p_interaction.iloc[0] < 1e-10
    assert groups(model, "Sex").p_interaction.iloc[0] > 0.01
    assert np.average(by_age.estimate, weights=by_age.patients) == pytest.approx(model.average_effects.estimate.iloc[2])
    assert groups(model, "baseline risk").mean_versus.is_monotonic_decreasing


def test_the_rules_gain_is_given_in_each_group(model):
    gains = model.subgroup_gains
    assert gains.index.unique("grouping").tolist() == ["age", "ward", "age >= 60", "Sex"]
    truths = {"the care given": 0.375, "a = 0 for all": 0.5, "a = 1 for all": 0.25}
    for (_, over), gain in gains.loc["Sex"].iterrows():
        assert gain.estimate == pytest.approx(truths[over], abs=3.5 * gain.se)
    assert gains.loc["age", "above 80 years", "a = 1 for all"].high == 0


def test_the_report_draws_them_and_a_saved_model_keeps_them(model, tmp_path):
    page = Page(model._json())
    assert "<b>renal" in page["subgroups"]
    assert "age >= 60 (interaction: p < 0.001)" in page["subgroups"]
    assert "Sex: F" in page["subgroup-gains"]
    model.save(tmp_path)
    pd.testing.assert_frame_equal(load(tmp_path).subgroups, model.subgroups)


def test_a_yes_or_no_has_its_risks_and_ratios_by_baseline_risk():
    frame = trial().assign(y=lambda each: (each.y > 1).astype(int))
    fit = Coda(**QUICK, direction="minimize").fit(frame)
    by_risk, table = groups(fit, "baseline risk"), fit.tables["baseline_risk"]
    assert by_risk.mean_versus.is_monotonic_increasing
    top = by_risk.iloc[-1]
    assert top.ratio_low < top.risk_ratio == pytest.approx(top.mean_arm / top.mean_versus)
    ratio = f"{top.risk_ratio:.2f} ({top.ratio_low:.2f} to {top.ratio_high:.2f})"
    assert table.loc["highest quarter"].tolist() == [f"{top.mean_versus:.1%}", f"{top.mean_arm:.1%}", ratio]


def test_leaves_that_were_found_in_noise_show_no_effect():
    frame = trial().assign(y=np.random.default_rng(1).normal(size=1200))
    estimator = Coda(**ROLES, rewards="scores", depth=2)
    fit = estimator.fit(frame)
    plain = estimator.evaluate(fit.rule, frame)
    corrected, optimistic = groups(fit, "the rule's leaves"), groups(plain, "the rule's leaves")
    assert optimistic.p.min() < 0.05 < corrected.p.min()
    assert corrected.p_interaction.isna().all()
    assert optimistic.p_interaction.notna().all()
    assert (fit.subgroup_gains.estimate < plain.subgroup_gains.estimate).all()


def test_without_an_honest_value_a_fit_shows_nothing_that_is_optimistic():
    fit = Coda(**QUICK).fit(trial(400))
    assert fit.subgroups.index.unique("grouping").tolist() == ["Sex", "baseline risk"]
    assert fit.subgroup_gains is None


def test_patients_who_may_not_get_an_arm_do_not_feign_an_interaction():
    frame = trial().assign(y=lambda each: each.x + 2 * each.a + np.random.default_rng(1).normal(size=1200))
    by_sex = groups(Coda(**QUICK, never={1: "Sex = 'F' AND age < 70"}).fit(frame), "Sex")
    assert by_sex.patients["F"] == len(frame.query("Sex == 'F' and age >= 70"))
    assert (abs(by_sex.estimate - 2) < 3 * by_sex.se).all()


@pytest.mark.parametrize(
    ("gaps", "never", "hidden", "gains_hidden"),
    [(0, {}, False, False), (3, {}, True, True), (0, {1: "Sex = 'M' AND age > 70 OR age > 99"}, True, False)],
)
def test_a_groups_size_less_another_tables_finds_no_handful(gaps, never, hidden, gains_hidden):
    frame = trial(600).assign(Sex=np.where(np.arange(600) < 350, "F", "M"))
    frame.loc[frame.index < gaps, "Sex"] = None  # Table 1 joins them to the men, and the groups to the women
    assert 0 < len(frame.query("Sex == 'F' and age > 99")) < 11
    result = Coda(**QUICK, never=never, subgroups={"men": "Sex = 'M'"}).evaluate(lambda _: 0, frame)
    effects, gains = (result.tables[name].patients for name in ("subgroups", "subgroup_gains"))
    assert (effects[["Sex", "men"]] == "masked").tolist() == [hidden] * 4
    assert set(gains == "masked") == {gains_hidden}
    assert groups(result, "Sex").patients.dtype == np.int64  # the model's own frame keeps them


def test_no_figure_rests_on_a_handful_even_by_subtraction():
    frame = trial(600)
    frame.loc[:2, "Sex"] = None
    result = Coda(**QUICK, subgroups={"oldest": "age > 99", "nobody": "age > 200"}).evaluate(old, frame)
    assert 0 < groups(result, "oldest").patients["oldest"] < 11
    assert groups(result, "oldest").estimate.isna().all()
    assert result.subgroup_gains.loc["oldest"].estimate.isna().all()
    assert result.tables["subgroups"].loc["oldest"].patients.iloc[0] == "<11"
    assert groups(result, "nobody").estimate.isna().tolist() == [True, False]
    assert sum("(or not recorded)" in name for name in groups(result, "Sex").index) == 1
    assert showable(np.array([50, 4, 30, 0]), 11).tolist() == [True, False, False, False]
    assert showable(np.array([50, 4, 30, 8]), 11).tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (lambda rank: np.minimum(rank, 100.5), ["up to 100", "above 100"]),
        (lambda rank: np.maximum(rank - 450, 0), ["up to 0", "above 0"]),
        (lambda rank: rank % 3, ["0", "1", "2"]),
        (lambda rank: np.where(rank < 200, np.nan, rank % 2), ["no", "yes", "not recorded"]),
        (lambda rank: rank < 300, ["no", "yes"]),
    ],
)
def test_a_number_with_ties_or_gaps_is_divided_sensibly(values, names):
    frame = trial(600).assign(z=values(np.arange(600)))
    result = Coda(**QUICK | {"covariates": ["age", "z"]}, subgroups=["z"]).evaluate(old, frame)
    assert groups(result, "z").index.tolist() == names
    assert groups(result, "z").patients.sum() == 600


@pytest.mark.parametrize(
    ("subgroups", "message"),
    [
        (["smoker"], "'smoker', which is no covariate. Add it to covariates.*rule_covariates"),
        ({"thin": "bmi < 18"}, "'subgroups', at 'thin'.*'bmi', which is no covariate.*rule_covariates"),
        (["sex"], "'sex', which is no covariate. Did you mean 'Sex'. If not, add it"),
        (["age > 60 & x > 0"], "write AND and OR in place of &"),
        (["age + x > 3"], "'subgroups'.*compares something that is no column"),
        (["ward = 'icuu'"], "much like it"),
        ("age", "a list of covariates"),
        ({"old": 65}, "a list of covariates"),
    ],
)
def test_a_bad_subgroup_is_refused_with_the_remedy(subgroups, message):
    with pytest.raises(InputError, match=message):
        Coda(**QUICK, subgroups=subgroups).fit(trial(200))


def test_a_job_file_states_them(tmp_path):
    trial(300).to_csv(tmp_path / "trial.csv", index=False)
    lines = [f"{key} = {json.dumps(value)}" for key, value in QUICK.items()]
    lines += ['subgroups = { old = "age >= 65" }', "[primary]", 'path = "trial.csv"']
    (tmp_path / "job.toml").write_text("\n".join(lines))
    assert not main(["fit", str(tmp_path / "job.toml"), "--out", str(tmp_path / "model")])
    assert groups(load(tmp_path / "model"), "old").patients["old"] == (trial(300).age >= 65).sum()


@pytest.mark.parametrize("clustered", [False, True])
def test_the_sums_merge_and_give_the_covariance_of_a_loop_over_patients(clustered):
    rng = np.random.default_rng(0)
    units = np.arange(60) // (4 if clustered else 1)
    group, weight, scores = rng.integers(-1, 3, 60), rng.uniform(1, 3, 60), rng.normal(size=(2, 60))

    def sums(at):
        fields = dict.fromkeys(ScoredRows.__dataclass_fields__) | {"block": units[at], "weight": weight[at]}
        rows = ScoredRows(**fields | {"units": units[at] if clustered else None})
        return GroupSums.of(rows, group[at], 3, scores[:, at], scores[:, at] ** 2, scores[:, at] > 0)

    total = sums(slice(24)) + sums(slice(24, 60))
    means = np.array([np.average(scores[:, group == each], 1, weight[group == each]) for each in range(3)])
    influence = np.zeros((60, 3, 2))
    for at in np.flatnonzero(group >= 0):
        influence[units[at], group[at]] += (
            weight[at] * (scores[:, at] - means[group[at]]) / weight[group == group[at]].sum()
        )
    assert total.means == pytest.approx(means)
    assert total.covariance == pytest.approx(np.einsum("pga,phb->gahb", influence, influence))
    assert total.patients[:, 1].tolist() == [len(set(units[(group == each) & (scores[0] > 0)])) for each in range(3)]


def test_each_fold_has_its_own_quarters_of_risk():
    rng, settings = np.random.default_rng(0), read_settings(ROLES)
    rows = Rows(
        np.zeros((2000, 1)), np.zeros(2000, int), np.zeros((2000, 0)), np.zeros(2000), rng.integers(0, 2**62, 2000)
    )
    by_fold = np.repeat(rows.fold(5)[:, None], 2, axis=1).astype(float)
    assert risk_divider(rows, by_fold, np.array([0.5, 0.5]), settings) is None
    predicted = by_fold + 0.1 * (rng.random((2000, 1)) < 0.5)
    quarter = risk_divider(rows, predicted, np.array([0.5, 0.5]), settings).sort(rows, predicted)
    assert np.allclose(pd.crosstab(rows.fold(5), quarter, normalize="index"), 0.25, atol=0.005)
    assert (predicted - by_fold)[quarter == 3].max() == 0  # a lower outcome is a higher risk


@pytest.mark.slow
def test_neither_the_engine_nor_the_order_of_rows_matters(spark):
    frame = times(3000).assign(patient=np.arange(3000) // 2, sex=np.arange(3000) % 3 == 0, w=1 + np.arange(3000) % 4)
    columns = {"covariates": ["x1", "x2", "sex"], "treatment": "a", "outcome": "y", "id": "patient", "weight": "w"}
    estimator = Coda(**columns, **TIME, subgroups=["x2", "x1 > 0"], never={1: "x1 > 1.5"}, row_limit=2000, depth=1)
    here = estimator.fit(frame)
    there = estimator.fit(spark.createDataFrame(frame.sample(frac=1, random_state=0)).repartition(3))
    for name in ("average_effects", "survival", "subgroups", "subgroup_gains"):
        pd.testing.assert_frame_equal(getattr(here, name), getattr(there, name), atol=1e-7)


@pytest.mark.slow
def test_in_gusto_the_benefit_of_tpa_grows_with_the_risk(real_data):
    """Kent et al. (2002) put 61% of the benefit in the quarter at highest risk."""
    frame = pd.read_csv(real_data / "gusto/gusto.csv.gz").query("tx != 'SK+tPA'")
    covariates = ["age", "sex", "Killip", "sysbp", "pulse", "miloc", "pmi"]
    model = Coda(covariates=covariates, treatment="tx", outcome="day30", direction="minimize", depth=1).fit(frame)
    assert model.average_effects.estimate.iloc[:2].tolist() == pytest.approx([0.073, 0.063], abs=0.002)
    by_risk = groups(model, "baseline risk")
    assert by_risk.mean_versus.is_monotonic_increasing
    assert by_risk.estimate.iloc[-1] / by_risk.estimate.sum() == pytest.approx(0.61, abs=0.15)
    assert by_risk.high.iloc[-1] < by_risk.estimate.iloc[0]
