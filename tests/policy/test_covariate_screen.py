"""Wide fits, whose trees may test only the covariates that a screen keeps."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from coda_spark import load
from coda_spark.data.rows import lot_of
from coda_spark.data.source import sources_of
from coda_spark.pipeline import fitted
from coda_spark.policy.halves import cell_of, halves_of
from coda_spark.policy.learners import tree
from coda_spark.simulation.scenarios import SCENARIO_1
from tests.federation.network import Network
from tests.results.report.pages import Page
from tests.samples import assert_same_fit, coda, draw

WIDE = replace(SCENARIO_1, covariates=45)
QUICK = {"covariates": WIDE.covariate_names[::-1], "resamples": 2, "folds": 2}


@pytest.fixture(autouse=True)
def _small_searches_are_dear(monkeypatch):
    monkeypatch.setattr(tree, "_CHEAP", {2: 0, 3: 0})
    monkeypatch.setitem(tree._KEPT, 2, 12)
    monkeypatch.setitem(tree._KEPT, 3, 6)


@pytest.mark.parametrize("settings", [{}, {"row_limit": 900, "rewards": "scores"}, {"depth": 3, "honest": False}])
def test_a_pair_with_no_main_effect_is_found_and_every_output_says_that_it_was_screened(settings, tmp_path):
    model = coda(**QUICK, **settings).fit(*draw(0, (1500, 1000), WIDE))
    assert WIDE.true_value(model.rule.predict) > 0.9
    screened = model._json()["search"]["screened"]
    assert screened["covariates"] == 45
    assert {"x1", "x2"} <= set(screened["kept"])
    model.save(tmp_path)
    sentence = f"screened, and not exact: it tried the {6 if 'depth' in settings else 12} of 45 covariates"
    assert sentence in str(load(tmp_path))
    assert sentence in Page(model._json()).text


@pytest.mark.parametrize("settings", [{"preset": "paper"}, {"depth": 1}])
def test_other_fits_are_not_screened(settings):
    model = coda(**QUICK, **settings, honest=False).fit(draw(0, (200, 0), WIDE)[0])
    assert "screened" not in model._json()["search"]
    assert "screened" not in str(model)


def test_a_search_that_is_cheap_stays_exact(monkeypatch):
    monkeypatch.undo()
    assert "screened" not in coda(**QUICK, honest=False).fit(draw(0, (200, 0), WIDE)[0])._json()["search"]


@pytest.mark.parametrize("settings", [{}, {"rewards": "scores"}])
@pytest.mark.slow
def test_the_outcomes_outside_a_half_change_neither_its_screen_nor_its_rule(settings):
    from sklearn.dummy import DummyRegressor

    learners = {"outcome": DummyRegressor(strategy="constant", constant=0), "propensity": {0: 0.5, 1: 0.5}}
    estimator = coda(**QUICK, **settings, intermediates=[], learners=learners, id="patient")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-2, 2, (1200, 45)), columns=WIDE.covariate_names)
    frame = frame.assign(a=rng.integers(0, 2, 1200), y=rng.normal(size=1200), patient=np.arange(1200))

    def of_two_halves(frame):
        with fitted(estimator._settings, sources_of(frame, None)) as fit:
            units = np.concatenate(list(map(fit.scored[0].dataset.encoding.units, fit.scored[0].dataset.table.batches)))
            kept = [fit.search.rule.learner.on_half(turn).shortlist.named for turn in (0, 1)]
            return cell_of(lot_of(units)), kept, [each.rule._pruned() for each in fit.search.halves.learned]

    cell, kept, rules = of_two_halves(frame)
    # The same outcomes, dealt out so that in the second half treatment helps by a covariate that neither half kept.
    unkept = min(set(WIDE.covariate_names) - {feature.column for each in kept for feature in each})
    second = frame[~np.isin(cell, next(halves_of(0)))]
    frame.loc[((second.a - 0.5) * second[unkept]).sort_values().index, "y"] = np.sort(second.y)
    _, kept_after, rules_after = of_two_halves(frame)
    assert (kept_after[0], str(rules_after[0])) == (kept[0], str(rules[0]))
    assert unkept in rules_after[1]._columns


def test_a_source_keeps_covariates_that_the_primary_is_too_small_to_show(tmp_path):
    faint = replace(WIDE, outcome=replace(WIDE.outcome, effect=lambda x1, x2: 0 * x1))
    primary, source = draw(0, (300, 2000), faint)
    estimator = coda(**QUICK | {"resamples": 0}, honest=False)
    at_a_site = Network(tmp_path / "exchange", north=source).play(lambda sites: estimator.fit(primary, sites))
    for model in (estimator.fit(primary, source), at_a_site):
        assert {"x1", "x2"} <= set(model._json()["search"]["screened"]["kept"])


def test_neither_the_order_of_the_rows_nor_the_engine_matters(engine):
    primary, _ = draw(0, (1200, 0), WIDE)
    estimator = coda(**QUICK, rewards="scores", row_limit=700, learners="linear")
    shuffled = primary.sample(frac=1, random_state=0)
    assert_same_fit(estimator.fit(engine.createDataFrame(shuffled) if engine else shuffled), estimator.fit(primary))


@pytest.mark.parametrize("row_limit", [100_000, 1500])
def test_a_set_of_levels_is_found_among_awkward_covariates(row_limit):
    rng, rows = np.random.default_rng(0), 2400
    frame = pd.DataFrame(rng.random((rows, 45)) < 0.01).add_prefix("flag").assign(flat=1.0, empty=np.nan, word="same")
    frame["lab"] = np.where(rng.random(rows) < 0.3, np.nan, rng.lognormal(size=rows))
    frame["ward"] = rng.choice([*"ABCDEF", None], rows)
    covariates, best = list(frame), np.where(frame.ward.isin([*"ADE"]), "new", "old")
    frame = frame.assign(a=rng.choice(["new", "old", "none"], rows), patient=np.arange(rows) // 2)
    frame["y"] = rng.random(rows) < np.where(frame.a == best, 0.2, 0.6)
    settings = QUICK | {"covariates": covariates, "intermediates": [], "id": "patient", "direction": "minimize"}
    model = coda(**settings, row_limit=row_limit).fit(frame)
    assert "ward" in model._json()["search"]["screened"]["kept"]
    assert np.mean(model.rule.predict(frame) == best) > 0.95
