"""Data that is awkward but usable, and data that must be refused."""

import numpy as np
import pandas as pd
import pytest

from coda_spark import InputError
from coda_spark.nuisance.cross_fitting import Trainer
from tests.samples import assert_same_fit, assert_same_value, best_rule, coda, draw, warned

PRIMARY, AUXILIARY = draw()


@pytest.fixture(scope="module")
def plain():
    return coda().fit(PRIMARY, AUXILIARY)


def both(**columns):
    return PRIMARY.assign(**columns), AUXILIARY.assign(**columns)


def planted(helped, **columns):
    """A primary in which treatment is very good where `helped`, and very bad elsewhere."""
    frame = PRIMARY.assign(**columns)
    return frame.assign(y=frame.y + frame.a * np.where(helped, 20, -20))


def test_a_missing_covariate_keeps_its_row_and_takes_the_side_that_suits_it():
    gap = PRIMARY.index % 4 == 0
    helped = gap | (PRIMARY.x1 > 1)
    primary = planted(helped, x1=PRIMARY.x1.mask(gap))
    model = coda(depth=1).fit(primary)
    assert model._json()["counts"]["primary"]["used"] == len(primary)
    assert model._json()["counts"]["primary"]["missing"]["x1"] == gap.sum()
    assert (model.rule.predict(primary) == helped).mean() > 0.98
    assert "(or missing): a = 1" in str(model.rule)


def test_rows_without_outcome_or_treatment_are_left_out_if_asked_counted_and_warned_about():
    primary = PRIMARY.assign(y=PRIMARY.y.mask(PRIMARY.index < 7), a=PRIMARY.a.mask(PRIMARY.index.isin([6, 7, 8])))
    auxiliary = AUXILIARY.assign(a=AUXILIARY.a.mask(AUXILIARY.index < 5))
    model = coda(missing_outcome="drop").fit(primary, auxiliary)
    assert_same_fit(model, coda().fit(primary[9:], auxiliary[5:]))
    assert model._json()["rows"] == {"primary": 291, "auxiliary": 445}
    for words in (["primary: 6 of", "'y'"], ["primary: 3 of", "'a'"], ["auxiliary: 5 of", "'a'"]):
        assert warned(model, *words)


@pytest.mark.parametrize("method", ["he", "ho"])
def test_a_missing_intermediate_keeps_its_row_and_lends_nothing(method):
    primary, auxiliary = draw(rows=(3000, 6000))
    thin = auxiliary.assign(m=auxiliary.m.mask(auxiliary.index % 10 > 0))
    estimator = coda(method=method)
    whole, holed = (estimator.evaluate(best_rule, primary.assign(m=m), thin) for m in (primary.m, primary.m[::2]))
    assert holed._json()["rows"] == {"primary": 3000, "auxiliary": 6000}
    assert whole.value.se < holed.value.se < holed.primary_only.value.se
    assert abs(holed.value.estimate - 1) < 3 * holed.value.se


@pytest.mark.parametrize("method", ["he", "ho"])
def test_an_intermediate_that_one_sample_lacks_changes_nothing(method):
    frames = PRIMARY.assign(late=PRIMARY.y), AUXILIARY.assign(late=np.nan)
    model = coda(method=method, intermediates=["m", "late"]).fit(*frames)
    assert_same_fit(model, coda(method=method).fit(PRIMARY, AUXILIARY))
    assert model.sources["auxiliary"].lends == {"0": ["m"], "1": ["m"]}
    assert warned(model, "lends nothing for 'late'")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_a_category_and_an_unseen_level_takes_the_other_side(dtype):
    ward = pd.Series(np.array(["a", "b", "c"])[PRIMARY.index % 3], dtype=dtype)
    rule = coda(covariates=["x1", "x2", "ward"], depth=1).fit(planted(ward == "b", ward=ward)).rule
    with pytest.warns(UserWarning, match="1 of 4 rows, 'ward'"):
        assert rule.predict(pd.DataFrame({"ward": ["a", "b", "c", "new"]})).tolist() == [0, 1, 0, 0]
    assert "ward is not 'b'" in str(rule)


def test_booleans_and_declared_codes_are_categories():
    code, flag = PRIMARY.index % 3 + 1, pd.Series(PRIMARY.index % 2 == 0, dtype="boolean").mask(PRIMARY.index < 10)
    helped = (code == 2) & flag.fillna(False).to_numpy(bool)
    primary = planted(helped, code=code, flag=flag)
    rule = coda(covariates=["x1", "x2", "code", "flag"], categorical=["code"]).fit(primary).rule
    assert (rule.predict(primary) == helped)[10:].all()
    assert "code is '2'" in str(rule)
    assert "flag is true" in str(rule)


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (0.0, 1.0), ("saline", "albumin"), (-3, 2**60 + 1)])
def test_recommendations_come_back_in_the_primarys_labels(labels, plain):
    model = coda().fit(*both(a=lambda frame: frame.a.map(dict(enumerate(labels)))))
    recommended = model.rule.predict(PRIMARY).tolist()
    assert recommended == [labels[arm] for arm in plain.rule.predict(PRIMARY)]
    assert type(recommended[0]) is type(labels[0])
    assert_same_value(model.value, plain.value)


def test_one_and_one_point_zero_are_the_same_label(plain):
    assert_same_fit(coda().fit(PRIMARY, AUXILIARY.astype({"a": float})), plain)


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("method", ["he", "ho"])
def test_a_source_lends_nothing_for_an_arm_that_it_never_gives(method, preset):
    estimator, untreated = coda(method=method, preset=preset), AUXILIARY[AUXILIARY.a == 0]
    nobody, everybody = (estimator.evaluate(lambda x, arm=arm: arm, PRIMARY, untreated) for arm in (0, 1))
    assert_same_value(everybody.value, everybody.primary_only.value)
    assert nobody.value.se < nobody.primary_only.value.se
    assert everybody.sources["auxiliary"].lends == {"0": ["m"], "1": []}
    assert warned(everybody, "auxiliary lends nothing for arm '1'")


def test_a_group_in_which_nobody_is_treated():
    primary, auxiliary = draw(rows=(1200, 450))
    frail = primary.index % 4 == 0
    primary = primary.assign(frail=frail, a=np.where(frail, 0, primary.a))
    primary["y"] += 30 * primary.a
    estimator = coda(covariates=["x1", "x2", "frail"])
    result = estimator.evaluate(lambda x: x.frail, primary, auxiliary.assign(frail=auxiliary.index % 4 == 0))
    assert np.isfinite([result.value.estimate, result.value.se]).all()
    assert result._json()["counts"]["primary"]["clipped_propensities"] == 0
    assert warned(result, "cannot be valued for 300 rows", "frail is true")


def test_a_learned_leaf_whose_arm_is_hardly_seen_is_flagged():
    """The preset looks for no exceptions."""
    a = PRIMARY.a.mask(PRIMARY.x1 > 1, 0)
    model = coda(depth=1, preset="paper", min_leaf=20).fit(PRIMARY.assign(a=a, y=50 * a * (PRIMARY.x1 - 1)))
    assert warned(model, "leaf of patients where x1 >", "recommends 1", "hardly seen")


def test_with_id_repeated_rows_do_not_shrink_the_interval():
    primary, auxiliary = PRIMARY.assign(who=PRIMARY.index), AUXILIARY.assign(who=AUXILIARY.index + 1000)
    fourfold = [pd.concat([frame] * 4) for frame in (primary, auxiliary)]
    once, repeated = (coda(id="who").evaluate(best_rule, *frames) for frames in ([primary, auxiliary], fourfold))
    assert repeated.value.se == pytest.approx(once.value.se, rel=0.02)


@pytest.mark.parametrize("settings", [{}, {"method": "ho"}, {"preset": "paper"}])
def test_constant_and_repeated_columns_change_nothing(settings):
    frames = both(one=1.0, word="same", void=np.nan, again=lambda f: f.x1, m_again=lambda f: f.m, m_flat=0.1)
    columns = {"covariates": ["one", "x1", "word", "x2", "again", "void"], "intermediates": ["m", "m_again", "m_flat"]}
    assert_same_fit(coda(**columns, **settings).fit(*frames), coda(**settings).fit(PRIMARY, AUXILIARY))


@pytest.mark.parametrize("method", ["he", "ho"])
def test_values_near_1e9_lose_no_precision(method):
    primary, auxiliary = both(x1=lambda f: f.x1 + 1e9, m=lambda f: f.m + 1e9)
    far = coda(method=method).fit(primary.assign(y=primary.y + 1e9), auxiliary)
    near = coda(method=method).fit(PRIMARY, AUXILIARY)
    assert (far.rule.predict(primary) == near.rule.predict(PRIMARY)).all()
    assert_same_value(near.value, far.value, shift=1e9)


def test_row_and_column_order_change_nothing(plain):
    shuffled = [frame.sample(frac=1, random_state=0).iloc[:, ::-1] for frame in (PRIMARY, AUXILIARY)]
    assert_same_fit(coda().fit(*shuffled), plain)
    assert plain.transform(shuffled[0]).sort_index().recommended.tolist() == plain.rule.predict(PRIMARY).tolist()


def test_a_small_primary_is_warned_about_first():
    assert "too few" in coda().fit(PRIMARY[:50], AUXILIARY).warnings[0]


def test_a_category_spelt_otherwise_in_a_source_is_warned_about():
    primary, auxiliary = both(sex=lambda frame: np.where(frame.index % 2, "f", "m"))
    result = coda(covariates=["x1", "x2", "sex"]).fit(primary, auxiliary.assign(sex=auxiliary.sex.str.upper()))
    assert warned(result, "auxiliary: 450 rows", "'sex'")
    assert warned(result, "'sex'", "differ only in case")


def first_rows(frame, column, value, rows=1):
    return frame.assign(
        **{
            column: frame[column]
            .astype(type(value) if type(value) is float else object)
            .mask(frame.index < rows, value)
        }
    )


WIDE = PRIMARY.join(pd.DataFrame(np.random.default_rng(0).random((300, 300))).add_prefix("w"))
UNSCREENED = {"covariates": list(WIDE.filter(like="w")), "depth": 3, "preset": "paper"}  # which has no screen
REFUSALS = {
    "small arm": ({}, first_rows(PRIMARY, "a", 2, 3), None, r"primary, column 'a': arm '2' has 3 rows.*Merge"),
    "few patients": ({"id": "who"}, PRIMARY.assign(who=PRIMARY.index % 4), None, "arm '0' has 4 patients"),
    "one arm": ({}, PRIMARY.assign(a=1), None, r"only arm is '1' \(300 rows\)"),
    "too many arms": ({}, PRIMARY.assign(a=PRIMARY.x1), None, "more than 20 labels"),
    "spelling": ({}, PRIMARY, {"b": first_rows(AUXILIARY, "a", "yes", 9)}, r"b, column 'a'.*'yes' \(9 rows\).*recode"),
    "infinite covariate": ({}, PRIMARY, first_rows(AUXILIARY, "x2", np.inf), "auxiliary, column 'x2': 1 .* infinite"),
    "infinite outcome": ({}, first_rows(PRIMARY, "y", -np.inf), None, "primary, column 'y': 1 .* infinite"),
    "huge": ({}, first_rows(PRIMARY, "y", 1e300), None, "primary, column 'y'.*beyond"),
    "word for outcome": ({}, first_rows(PRIMARY, "y", "secret", 2), None, "primary, column 'y'.*2 of its values"),
    "stray word": ({}, first_rows(PRIMARY.round(), "x1", "secret"), None, "column 'x1'.*1 of its values.*categorical"),
    "decimal commas": ({}, PRIMARY.assign(x1=["1,5", "2,5"] * 150), None, "column 'x1'.*separators"),
    "free text": ({}, PRIMARY.assign(x1=[f"secret {i}" for i in range(300)]), None, "an id or free text"),
    "date": ({}, PRIMARY.assign(x1=pd.Timestamp("2020-01-01")), None, "column 'x1'.*number of days"),
    "constant outcome": ({}, PRIMARY.assign(y=1), None, "same outcome"),
    "no outcome": ({}, PRIMARY.assign(y=np.nan), None, "column 'y': it is missing in every row"),
    "no rows": ({}, PRIMARY, AUXILIARY[:0], "auxiliary: there are no rows"),
    "missing id": ({"id": "who"}, PRIMARY.assign(who=[None, *range(299)]), None, "column 'who': 1 ids are missing"),
    "misspelt": ({"outcome": "Y "}, PRIMARY, None, "primary: there is no column 'Y '. Did you mean 'y'"),
    "absent": ({}, PRIMARY, AUXILIARY.rename(columns={"x2": "x_2"}), "auxiliary.*'x2'. Did you mean 'x_2'"),
    "twice": ({}, pd.concat([PRIMARY, PRIMARY.x1], axis=1), None, "2 columns are named 'x1'"),
    "list of frames": ({}, PRIMARY, [AUXILIARY], "a list cannot be used"),
    "no intermediates": ({"intermediates": []}, PRIMARY, AUXILIARY, "Set intermediates"),
    "known arms": ({"learners": {"propensity": {0: 0.5, 2: 0.5}}}, PRIMARY, None, "exactly these arms"),
    "slow": (UNSCREENED, WIDE, None, "CPU hours.*rule_covariates"),
    "many bins": (UNSCREENED | {"row_limit": 200}, WIDE, None, "MiB"),
}


@pytest.mark.parametrize(("settings", "primary", "auxiliary", "message"), REFUSALS.values(), ids=REFUSALS)
def test_refusals_come_before_training_and_quote_no_value(settings, primary, auxiliary, message, monkeypatch):
    monkeypatch.delattr(Trainer, "fit")
    with pytest.raises(InputError, match=message) as refusal:
        coda(**settings).fit(primary, auxiliary)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariates": ["x1", "y"]}, "'y' is in both outcome and covariates"),
        ({"covariates": ["x1", "m"]}, "'m' is in both intermediates and covariates"),
        ({"covariates": "x1"}, "Use a list of column names"),
        ({"covariates": ["x1", "x1"]}, "listed 2 times"),
        ({"rule_covariates": ["x11"]}, "Did you mean 'x1'"),
        ({"min_leafs": 3}, "Did you mean 'min_leaf'"),
        ({"direction": "minimise"}, "Did you mean 'minimize'"),
        ({"outcome": None}, "'outcome' is missing"),
        ({"depth": 4}, "from 1 to 3"),
        ({"folds": True}, "whole number"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"learners": "forrest"}, "Did you mean 'forest'"),
        ({"learners": {"outcomes": "auto"}}, "Did you mean 'outcome'"),
        ({"learners": {"propensity": 0.5}}, "known probability"),
        ({"learners": {"propensity": {0: 0.5, 1: 0.4}}}, "add up to 0.9"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        coda(**settings)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda x: np.where(x.x1 > 0, 1, 7), r"primary: for \d+ rows"),
        (lambda x: x.x1 > x.x1.mean(), "each row on its own"),
        (lambda x: [0, 1], "neither one arm for each row"),
        (1, "rule cannot be an int"),
    ],
)
def test_a_rule_that_does_not_give_arms_is_refused(rule, message):
    with pytest.raises(InputError, match=message):
        coda().evaluate(rule, PRIMARY)
