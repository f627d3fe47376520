"""One table with a column of sites."""

import json

import numpy as np
import pandas as pd
import pytest

from coda_spark import InputError, load
from coda_spark.cli import main
from tests.samples import assert_same_fit, assert_same_value
from tests.sites import EVEN, at_sites, best, coda

TABLE = at_sites({"UK": 200, "Italy": 150, "Chile": 120, "Malta": 30, "Fiji": 25}, levels={"Italy": 3, "Malta": -2})


def part(site, table=TABLE):
    return table[table.site == site]


def test_a_named_primary_gives_the_fit_of_the_same_sites_as_frames():
    table = TABLE[~TABLE.site.isin(["Malta", "Fiji"])].sample(frac=1, random_state=0)
    split = coda(primary_site="UK").fit(table)
    assert_same_fit(split, coda(site=None).fit(part("UK"), {site: part(site) for site in ("Italy", "Chile")}))


def test_small_and_blank_sites_are_one_source_and_no_name_is_taken_twice():
    table = TABLE.assign(site=TABLE.site.replace({"Chile": "primary", "Fiji": " "}))
    result = coda(primary_site="UK", method="primary").evaluate(best, table, {"Italy": part("Italy")})
    assert list(result.sources) == ["site Italy", "site primary", "other sites", "Italy"]
    assert coda(primary_site="UK").evaluate(best, table)._json()["rows"]["other sites"] == 55


def test_sites_beyond_the_limit_of_sources_join_the_small_ones(monkeypatch):
    monkeypatch.setattr("coda_spark.data.site_table.MAX_AUXILIARY", 2)
    rows = coda(primary_site="UK").evaluate(best, TABLE)._json()["rows"]
    assert rows == {"primary": 200, "Italy": 150, "other sites": 175}


def test_the_site_adjusts_for_who_gets_what_and_no_rule_tests_it():
    table = at_sites({1: 600, 2: 600}, effects={1: -1, 2: -1}, levels={1: 6}, chances={1: 0.8, 2: 0.2})
    model = coda(covariates=["x1", "x2", "site"], categorical=["site"]).fit(table)
    difference = model.average_effects.iloc[-1]
    assert difference.low < -1 < difference.high < -0.7  # unadjusted, it is +2.6
    elsewhere = table[["x1", "x2"]]
    assert not model.predict(elsewhere).any()
    assert model.effects(elsewhere).estimate.mean() == pytest.approx(-1, abs=0.25)


@pytest.mark.parametrize("primary", [None, 2])
def test_scores_are_those_of_the_primary_on_either_engine(engine, primary):
    table = TABLE.assign(site=TABLE.site.map({"UK": 2.0, "Italy": 1.5, "Chile": 7.0, "Malta": 9.0}))
    estimator = coda(primary_site=primary)
    scores = estimator.scores(engine.createDataFrame(table).repartition(3) if engine else table)
    scores = scores.toPandas() if engine else scores.join(table)
    assert len(scores) == (200 if primary else len(table))
    value = estimator.evaluate(best, table).value
    assert np.where(best(scores), scores.score_1, scores.score_0).mean() == pytest.approx(value.estimate)


@pytest.mark.slow
@pytest.mark.parametrize("primary", [None, "UK"])
def test_a_job_file_gives_the_library_s_fit(master, primary, tmp_path, capsys):
    table = TABLE.assign(site=TABLE.site.replace({"Fiji": None}))
    table.to_csv(tmp_path / "all.csv", index=False)
    settings = {key: each for key, each in coda(primary_site=primary).get_params(False).items() if key in _STATED}
    lines = [f"{key} = {json.dumps(each)}" for key, each in settings.items() if each is not None]
    (tmp_path / "job.toml").write_text("\n".join([*lines, "[primary]", 'path = "all.csv"']))
    assert main(["check", str(tmp_path / "job.toml"), *master]) == 0
    assert ("Italy: 150 of 150 rows used" if primary else "sites: 4") in capsys.readouterr().out
    assert main(["fit", str(tmp_path / "job.toml"), "--out", str(tmp_path / "model"), *master]) == 0
    assert_same_fit(load(tmp_path / "model"), coda(primary_site=primary).fit(table))


_STATED = ("covariates", "treatment", "outcome", "site", "primary_site", "depth", "resamples", "folds")


def test_a_stated_propensity_holds_at_every_site():
    table = TABLE.assign(p=0.5)
    fixed, by_row = (
        coda(primary_site="UK", method="effects", learners=learners).evaluate(best, table).value
        for learners in (EVEN, {"propensity": {1: "p"}})
    )
    assert_same_value(fixed, by_row)
    with pytest.raises(InputError, match=r"Italy, column 'p'.*150 rows have no probability"):
        coda(primary_site="UK", learners={"propensity": {1: "p"}}).fit(
            table.assign(p=table.p.mask(table.site == "Italy"))
        )


@pytest.mark.parametrize(
    ("settings", "site", "message"),
    [
        ({"primary_site": "uk"}, TABLE.site, "no row is of the site 'uk'.*Did you mean 'UK'"),
        ({"primary_site": "Peru"}, TABLE.site.mask(TABLE.index == 0, "Lima"), "from: Chile, Fiji, Italy, Malta, UK[.]"),
        ({"site": None, "primary_site": "UK"}, TABLE.site, "'primary_site' needs 'site'"),
        ({"site": "country"}, TABLE.site, "there is no column 'country'"),
        ({"site": "a"}, TABLE.site, "in both treatment and site"),
        ({"rule_covariates": ["site"]}, TABLE.site, "which is the site"),
        ({}, None, "blank in every row"),
        ({}, pd.Series(TABLE.index), "too many values"),
        ({}, TABLE.a, "positivity fails"),
        ({}, 2 * (TABLE.index // 8) + TABLE.a, "If whole sites were randomised"),
    ],
)
def test_what_is_no_column_of_sites_is_refused(settings, site, message):
    with pytest.raises(InputError, match=message):
        coda(**settings).fit(TABLE.assign(site=site))
