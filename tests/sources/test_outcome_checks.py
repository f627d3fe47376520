"""A source's outcome is used as it is, set aside with its reason, or refused by name. Levels are always free."""

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, InputError
from coda_spark.data.source import sources_of
from coda_spark.data.source_outcomes import why_unused
from coda_spark.errors import SourceRefused
from tests.samples import assert_same_value, datasets_of, warned

COLUMNS = {"covariates": ["x1", "x2"], "treatment": "a", "intermediates": ["m"], "outcome": "y"}
TIMED = {"outcome": "t", "event": "e", "horizon": 12}
DIED = {"outcome": "died"}


def site(seed, rows=500, level=0.0, effect=1.0, noise=1.0, hazard=1.0, months=24):
    rng = np.random.default_rng(seed)
    x1, x2, m = rng.normal(size=(3, rows))
    a = rng.integers(2, size=rows)
    y = level + x1 + effect * a * x2 + noise * rng.normal(size=rows)
    time, end = rng.exponential(30 / hazard * np.exp(-x1)), rng.uniform(0, months, rows) + months / 4
    columns = {"y": y, "died": 1 * (y > 0), "t": np.minimum(time, end), "e": 1 * (time <= end)}
    return pd.DataFrame({"x1": x1, "x2": x2, "a": a, "m": m, **columns})


PRIMARY, B = site(0), site(1)


def read(source, engine=None, **settings):
    frames = [engine.createDataFrame(each) if engine else each for each in (PRIMARY, source)]
    return datasets_of(Coda(**COLUMNS | settings)._settings, sources_of(frames[0], {"b": frames[1]}))[1]


def evaluated(source, **settings):
    return Coda(**COLUMNS | {"method": "effects"} | settings).evaluate(lambda x: 1 * (x.x2 > 0), PRIMARY, {"b": source})


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        (site(1, level=8), {}),
        (B.assign(y=3 * B.y), {}),
        (B.assign(y=B.y / 3), {}),
        (site(1, noise=10), {}),
        (site(1, effect=-3), {}),
        (site(1, rows=40), {}),
        (B.assign(y=B.y.mask(B.index % 5 > 0)), {}),
        (site(1, level=-2.5), DIED),
        (B.assign(died=B.died.map({1: "Yes", 0: "No"})), DIED),
        (site(1, hazard=0.15), TIMED),
        (site(1, hazard=4), TIMED),
        (site(1, months=240), TIMED),
    ],
)
def test_real_differences_are_let_through(source, settings):
    assert read(source, **settings).has_outcome


@pytest.mark.parametrize(
    ("source", "settings", "words"),
    [
        (B.assign(died=B.died + 1), DIED, "'died'.*1 and 2 for 0 and 1"),
        (B.assign(died=B.y), DIED, "'died'.*a score for a yes or no"),
        (B.assign(y=B.died), {}, "'y'.*a yes or no for a score"),
        (B.assign(y=100 * B.y), {}, "'y'.*about (90|100) times larger"),
        (B.assign(y=B.y / 7), {}, "'y'.*times smaller"),
        (B.assign(t=30.4 * B.t), TIMED, "'t'.*about 30 times longer"),
        (B.assign(t=B.t.mask(B.index < 3, -0.25)), TIMED, "'t'.*negative"),
        (B.assign(e=B.e + 1), TIMED, "'e'.*coded 1 and 2"),
        (B.assign(y=B.y.mask(B.index < 20, 999)), {}, "'y'.*code for unknown"),
        (B.assign(y=B.y.mask(B.index < 2, 1.234e7)), {}, "'y'.*absurdly far"),
        (B.assign(died=B.died.map({1: "dead", 0: "alive"})), DIED, "'died'.*numbers are needed"),
    ],
)
def test_another_scale_or_coding_is_refused(source, settings, words):
    with pytest.raises(InputError, match=f"^b, column {words}.*outcome = false"):
        read(source, **settings)


@pytest.mark.parametrize(
    ("source", "settings", "words"),
    [
        (B.assign(died=1 - B.died), DIED, "other way round"),
        (B.assign(y=-B.y), {}, "other way round"),
        (B.assign(e=1 - B.e), TIMED, "other way round"),
        (site(1, months=6), TIMED, "followed to the horizon"),
        (B.drop(columns="e"), TIMED, "no column 'e'"),
        (B.drop(columns="t"), TIMED, "no column 't'"),
        (B.assign(e=0), TIMED, "nobody has the event"),
        (B.assign(e="pending"), TIMED, "nobody has the event"),
        (B.assign(y=B.y.where(B.a == 1)), {}, "each of two arms"),
        (B.assign(y=B.y.where(B.x1 < 0.3)), {}, "certain values of 'x1'"),
        (B.assign(y=pd.Timestamp("2020-01-01")), {}, "holds no numbers"),
        (B.rename(columns={"y": "Y"}), {}, "If 'Y' is that column"),
        (B.drop(columns="x2"), {}, "lacks a covariate"),
    ],
)
def test_an_outcome_that_cannot_be_used_is_set_aside(source, settings, words):
    assert words in why_unused(read(source, **settings))


def test_start_and_stop_rows_are_refused_by_the_sources_name():
    with pytest.raises(InputError, match=r"^b, column 't'.*periods of follow-up.*outcome = false"):
        read(pd.concat([B.assign(t=0.9 * B.t, e=0), B]), **TIMED)


@pytest.mark.slow
def test_the_checks_hold_on_both_engines(engine):
    assert "the same in every row" in why_unused(read(B.assign(y="pending"), engine))
    assert "other way round" in why_unused(read(B.assign(y=-B.y), engine))


def test_copies_of_the_primarys_patients_are_known_by_their_outcome():
    source = pd.concat([B, PRIMARY[:150]]).drop(columns="m")
    for settings in ({}, DIED, TIMED):
        assert read(source, **settings).copies == {"primary": 150}


def test_a_few_patients_with_many_rows_are_too_few():
    primary, source = PRIMARY.assign(id=PRIMARY.index), B.assign(id=1000 + 7 * B.a + B.index % 7)
    settings = Coda(**COLUMNS, id="id")._settings
    assert "10 patients" in why_unused(datasets_of(settings, sources_of(primary, {"b": source}))[1])


def test_a_fit_is_as_without_an_outcome_that_is_set_aside():
    without = evaluated(B.drop(columns="y"))
    for column, is_told in ((np.nan, False), (0, True), (-B.y, True)):
        result = evaluated(B.assign(y=column))
        assert_same_value(result.value, without.value)
        assert not result.sources["b"].has_outcome
        assert warned(result, "b: its outcome 'y' is not used") == is_told


def test_a_site_whose_covariates_decide_the_arm_lends_nothing():
    decided = B.assign(a=1 * (B.x1 > 0))
    result = evaluated(decided)
    assert_same_value(result.value, result.assuming["robust"].value)
    assert warned(result, "b: its outcome", "positivity")
    with pytest.raises(SourceRefused, match="positivity"):
        evaluated(decided, require_sources=True)
    assert not evaluated(decided[:300]).sources["b"].has_outcome
    leaning = B.assign(a=1 * (3 * B.x1 > np.random.default_rng(0).logistic(size=len(B))))
    assert evaluated(leaning).sources["b"].has_outcome
    assert warned(evaluated(B.assign(a=1 * (B.x1 + B.m / 2 > 0))), "b: overlap is poor")


def test_an_arm_that_a_site_never_gives_is_no_fault_of_overlap():
    primary = PRIMARY.assign(a=PRIMARY.a.mask(PRIMARY.index % 3 == 0, 2))
    result = Coda(**COLUMNS, method="effects").evaluate(lambda x: 1 * (x.x2 > 0), primary, {"b": B})
    assert result.sources["b"].weight > 0
    assert warned(result, "b: its outcome says nothing of arm '2'")
    assert not warned(result, "overlap")


def test_require_sources_asks_for_what_the_method_takes():
    shifted, only_outcome = B.assign(m=B.m + 2), B.drop(columns="m")
    assert not evaluated(shifted.drop(columns="y"), require_sources=True).warnings
    assert evaluated(shifted, method="robust", require_sources=True).sources["b"].has_outcome
    with pytest.raises(SourceRefused, match="failed the check"):
        evaluated(shifted, method="he", require_sources=True)
    with pytest.raises(SourceRefused, match='takes method = "effects"'):
        evaluated(only_outcome, method="he", require_sources=True)


def test_the_primarys_scores_owe_nothing_to_a_sources_outcome():
    coda = Coda(**COLUMNS | {"intermediates": None})
    pd.testing.assert_frame_equal(coda.scores(PRIMARY, {"b": B}), coda.scores(PRIMARY))


@pytest.mark.parametrize("settings", [DIED, TIMED | {"measure": "risk"}])
def test_sources_without_events_count_where_events_are_rare(settings):
    def with_deaths(rows, deaths):
        died = 1 * ((rows.a == 0) & (rows.groupby("a").cumcount() < deaths))
        return rows.assign(died=died, e=died, t=np.where(died, 1 + rows.index / 1000, 13 + rows.index / 1000))

    # One in 50 dies without the drug, in the primary and over all the sources, and nobody with it.
    primary = with_deaths(site(0, 1000).assign(a=[0, 1] * 500), 10)
    sources = {
        f"s{place}": with_deaths(site(1 + place, 100).assign(a=[0, 1] * 50), deaths)
        for place, deaths in enumerate([0, 0, 0, 1, 2, 3])
    }
    table = pd.concat([rows.assign(site=name) for name, rows in {"P": primary, **sources}.items()], ignore_index=True)
    stated = {"method": "effects", "site": "site", "primary_site": "P", "learners": {"propensity": {0: 0.5, 1: 0.5}}}
    result = Coda(**COLUMNS | settings | stated, direction="minimize").evaluate("1", table)
    assert all(each.has_outcome for each in result.sources.values())
    for gains in (result.gains, result.network.gains, result.network.new_site):
        assert gains.one_arm["0"].estimate == pytest.approx(0.02, rel=0.08)
    assert result.network.sites["s0"].gains.one_arm["0"].high > 0.02


def test_a_source_without_events_is_a_placeholder_where_events_are_common():
    assert "the same in every row" in why_unused(read(B.assign(died=0), **DIED))
