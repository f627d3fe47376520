"""`Coda` among scikit-learn's tools."""

import copy
import pickle
import subprocess
import sys

import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import ParameterGrid

from coda_spark import Coda, InputError
from coda_spark.schemas.settings import Settings
from tests.samples import COLUMNS, ROOT, best_rule, coda, draw

COPIES = [clone, copy.copy, copy.deepcopy, lambda estimator: pickle.loads(pickle.dumps(estimator))]


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize(
    "stated",
    [
        {"preset": "paper"},
        {"covariates": pd.Index(["x1", "x2"]), "costs": {1: 0.5}, "labels": {"x1": "age"}, "depth": None},
        {"covariates": {"x1": 0, "x2": 0}.keys(), "learners": {"outcome": Ridge(3.0), "propensity": {0: 0.5, 1: 0.5}}},
    ],
)
def test_a_copy_has_the_same_settings_and_changes_alone(copied, stated):
    original = coda(**stated)
    twin = copied(original)
    assert twin._settings.to_json() == original._settings.to_json()
    assert twin.set_params(seed=5) is twin
    assert (twin.seed, twin._settings.seed, original.seed, original._settings.seed) == (5, 5, 0, 0)


def test_the_parameters_are_the_objects_that_were_given():
    covariates, learners = ["x1", "x2"], {"outcome": Ridge(3.0)}
    estimator = coda(covariates=covariates, learners=learners)
    shallow = estimator.get_params(deep=False)
    assert list(shallow) == list(Settings.model_fields)
    assert shallow["covariates"] is covariates
    assert shallow["learners"] is learners
    assert estimator.get_params()["learners__outcome__alpha"] == 3
    assert clone(estimator).learners["outcome"] is not learners["outcome"]
    assert clone(coda(covariates=iter(covariates))).covariates == covariates
    assert estimator.set_params(**estimator.get_params())._settings == coda(learners=learners)._settings


def test_what_is_set_is_used():
    primary, base = draw()[0], coda(learners="linear").set_params(learners__outcome=Ridge())
    for point in ParameterGrid({"learners__outcome__alpha": [0.01, 1e6]}):
        learners = {"outcome": Ridge(point["learners__outcome__alpha"]), "propensity": "linear"}
        expected = coda(learners=learners).evaluate(best_rule, primary).value
        assert clone(base).set_params(**point).evaluate(best_rule, primary).value == expected
    assert base.learners["outcome"].alpha == 1
    base.depth = 1
    assert base._settings.depth == 1


def test_defaults_that_depend_on_another_setting_follow_it():
    changed = clone(Coda(**COLUMNS)).set_params(preset="paper", covariates=["x1"])._settings
    assert (changed.folds, changed.method, changed.rule_covariates) == (1, "he", ("x1",))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"dept": 1}, "Did you mean 'depth'"),
        ({"depth": 9}, "from 1 to 3"),
        ({"learners__outcomes": "linear"}, "Did you mean 'outcome'"),
        ({"learners__outcome__alfa": 1}, "Did you mean 'alpha'"),
        ({"learners__propensity__C": 1}, "no scikit-learn estimator"),
        ({"learners__outcome__alpha": 2, "depth": 9}, "from 1 to 3"),
    ],
)
def test_a_wrong_parameter_changes_nothing(wrong, message):
    estimator = coda(learners={"outcome": Ridge()})
    before = repr(estimator), estimator._settings.to_json()
    with pytest.raises(InputError, match=message):
        estimator.set_params(seed=3, **wrong)
    assert (repr(estimator), estimator._settings.to_json()) == before


def test_the_repr_shows_what_was_stated():
    estimator = coda(depth=2, learners={"outcome": Ridge(3.0)}, never={1: "x1  >  2"})
    assert "depth" not in repr(clone(estimator))
    assert eval(repr(estimator))._settings.to_json() == estimator._settings.to_json()
    assert len(repr(coda(covariates=[f"x{place}" for place in range(500)]))) < 600


@pytest.mark.slow
def test_a_default_fit_loads_no_scikit_learn():
    program = """
import sys, numpy as np
from coda_spark import Coda
from coda_spark.simulation.scenarios import SCENARIO_1
estimator = Coda(**SCENARIO_1.columns).set_params(depth=1)
repr(estimator), estimator.get_params(), estimator.fit(SCENARIO_1.draw(np.random.default_rng(0), 300, primary=True))
assert "sklearn" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
