"""What a newcomer is told after the usual mistakes, and where two printed figures could seem to disagree."""

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, InputError, load

ROLES = {"covariates": ["age", "bmi", "site"], "treatment": "drug", "outcome": "y"}
RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame({"age": RNG.uniform(20, 90, 300), "bmi": RNG.normal(27, 4, 300), "drug": ["new", "old"] * 150})
TRIAL["site"] = np.repeat(["north", "south", "tiny"], [150, 146, 4])
TRIAL["y"] = 10 + 2.0 * (TRIAL.drug == "new") + RNG.normal(size=300)


@pytest.fixture(scope="module")
def model():
    return Coda(**ROLES, resamples=0).fit(TRIAL, against="IF(age > 50, 'new', 'old')")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: Coda(**ROLES, propensity=0.5), "key of learners.*0.5"),
        (lambda _: Coda(**ROLES, learners={"propensity": 0.5}), "known probability, such as"),
        (lambda _: Coda(**ROLES).fit(TRIAL.assign(y=["0_no", "1_yes", None] * 100)), "'y': the outcome is text"),
        (lambda _: Coda(**ROLES).fit(TRIAL, TRIAL.y), "a Series cannot be used.*columns of the primary"),
        (lambda model: Coda(**ROLES).evaluate(TRIAL, model), "cannot be a DataFrame.*rule comes first"),
        (lambda model: model.effects(TRIAL.to_numpy()), "a NumPy array cannot be used"),
        (lambda model: model.effects(TRIAL[["site"]]), r"no column 'age' \(nor 1 more\).*every covariate.*Add it"),
        (lambda model: model.effects(TRIAL.rename(columns={"bmi": "BMI"})), "no column 'bmi'. .*Did you mean 'BMI'"),
    ],
)
def test_a_mistake_is_told_its_remedy(model, mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(model)


def test_a_wrong_name_lists_the_tables_or_the_figures(model):
    with pytest.raises(KeyError, match=r"no 'table1'.*table_1"):
        model.tables["table1"]
    with pytest.raises(KeyError, match=r"no 'forest'.*gains"):
        model.figures["forest"]
    assert model.figures.get("forest") is None


def test_svg_is_not_saved_under_the_name_of_another_format(model, tmp_path):
    with pytest.raises(InputError, match=r"saved as SVG, and not as \.png"):
        model.figures["gains"].save(tmp_path / "gains.PNG")
    assert list(tmp_path.iterdir()) == []


def test_load_asks_for_the_folder(model, tmp_path):
    model.save(tmp_path)
    with pytest.raises(InputError, match=r"is a file\. Give load the model's folder"):
        load(tmp_path / "rule.json")


def test_a_rare_level_warns_of_the_estimate_and_not_of_a_treatment(model):
    with pytest.warns(UserWarning, match="or saw too seldom to keep.*the wrong estimate"):
        model.effects(TRIAL)


def test_one_arm_for_all_prints_no_contradiction(model):
    assert model.value == model.honest_value
    assert "Do not quote it" not in str(model)
    assert "from old to new\n" in str(model)


def test_who_responds_shows_itself_briefly(model):
    assert f"p = {model.heterogeneity.p:.2g}" in repr(model.heterogeneity)
    assert len(repr(model.heterogeneity)) < 110


def test_the_methods_name_a_restricted_mean():
    coda, frame = Coda(**ROLES, event="died", horizon=11, resamples=0, honest=False), TRIAL.assign(died=1)
    assert "restricted mean survival time" in coda.fit(frame).methods
    assert "restricted mean" not in coda.set_params(measure="risk").fit(frame).methods
