"""The network's answer: against each site's own evaluation, a textbook meta-analysis, and a known truth."""

import json
from dataclasses import astuple
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from coda_spark import load
from coda_spark.estimation.across_sites import RandomEffects
from coda_spark.estimation.site_gains import Gain
from tests.federation.network import Network
from tests.samples import assert_same_value, warned
from tests.sites import EVEN, at_sites, best, coda

SIZES = {"north": 400, "south": 300, "<b>east</b>": 200}
TABLE = at_sites(SIZES, levels={"south": 4}, effects={"south": 2})


def test_one_site_with_the_outcome_is_no_network():
    north = TABLE[TABLE.site == "north"].assign(m=lambda rows: rows.y)
    assert coda().evaluate(best, north).network is None
    source = TABLE[TABLE.site == "south"].rename(columns={"y": "m"})
    assert coda(site=None, intermediates=["m"]).evaluate(best, north, source).network is None


def test_the_gain_is_the_mean_of_each_site_s_own_evaluation():
    network = coda(primary_site="north", learners=EVEN).evaluate(best, TABLE).network
    own = [coda(site=None, learners=EVEN).evaluate(best, TABLE[TABLE.site == site]).gains.given_care for site in SIZES]
    assert list(network.sites) == list(SIZES)
    assert [each.gains.given_care.estimate for each in network.sites.values()] == pytest.approx(
        [e.estimate for e in own]
    )
    shares = np.array([*SIZES.values()]) / len(TABLE)
    assert network.gains.given_care.estimate == pytest.approx(shares @ [each.estimate for each in own])
    assert network.gains.given_care.se == pytest.approx(np.linalg.norm(shares * [each.se for each in own]), rel=0.02)


def test_sums_by_site_are_those_of_each_row_s_scores_with_weights_and_ids():
    rng = np.random.default_rng(0)
    table = TABLE.assign(w=rng.uniform(0.5, 2, len(TABLE)), id=rng.integers(600, size=len(TABLE)))  # some at two sites
    estimator = coda(weight="w", id="id", direction="minimize")
    result, scores = estimator.evaluate(best, table), estimator.scores(table)
    gain = (scores.score_0 - scores.score_1) * best(table)
    assert result.network.gains == result.gains
    for site, rows in table.groupby("site"):
        found, mean = result.network.sites[site], np.average(gain[rows.index], weights=rows.w)
        by_patient = ((gain[rows.index] - mean) * rows.w).groupby(rows.id).sum()
        assert found.patients == len(by_patient)
        assert found.gains.one_arm["0"].estimate == pytest.approx(mean)
        assert found.gains.one_arm["0"].se == pytest.approx(np.linalg.norm(by_patient) / rows.w.sum(), rel=0.03)
    assert warned(result, "'id' are at several sites")


def test_the_scatter_is_that_of_a_meta_analysis():
    rng = np.random.default_rng(0)
    estimates = rng.normal(1, np.hypot(0.3, 0.2), 400)
    found = RandomEffects.of([Gain(each, 0.2, 100, 100) for each in estimates], np.full(400, 100), 0.05)
    q, tau = 399 * estimates.var(ddof=1) / 0.04, (estimates.var(ddof=1) - 0.04) ** 0.5
    assert (found.p, found.i_squared) == pytest.approx((chi2.sf(q, 399), 1 - 399 / q))
    assert found.tau[1] < found.tau[0] == pytest.approx(tau, rel=0.03) and found.tau[2] > tau  # noqa: PT018
    assert found.new_site.high - estimates.mean() == pytest.approx(1.96 * tau, rel=0.03)


def test_a_site_with_a_tiny_variance_does_not_dominate():
    gains = [Gain(0.0, 1e-4, 100, 100), *(Gain(1.0, 0.5, 100, 100) for _ in range(9))]
    assert RandomEffects.of(gains, np.full(10, 100), 0.05).new_site.estimate > 0.8


@pytest.mark.parametrize("primary", [None, "north"])
def test_a_rule_learned_without_a_site_is_shown_to_do_badly_there(primary, tmp_path):
    table = at_sites(SIZES | {"west": 300}, effects={"<b>east</b>": -1.5})
    model = coda(primary_site=primary).fit(table)
    network = model.network
    assert [name for name, each in network.sites.items() if each.does_badly] == ["<b>east</b>"]
    assert any("'<b>east</b>'" in each and "everyone '0'" in each for each in model.findings)
    assert network.spread.one_arm["0"].p < 0.001
    assert network.new_site.one_arm["0"].low < -0.75 < 0.5 < network.new_site.one_arm["0"].high
    model.save(tmp_path)
    assert load(tmp_path).network == network
    assert "&lt;b&gt;east" in model.figures["network"].svg
    assert "<b>east" not in (tmp_path / "report.html").read_text()
    assert f"{network.new_site.given_care.high:.3f}" in str(model).split("a new site")[-1].splitlines()[0]


def test_the_rule_that_is_left_out_never_saw_the_site():
    table = at_sites({"large": 900, "small": 300}, effects={"large": 3, "small": -1})
    large = coda().fit(table).network.sites["large"]
    assert large.gains.one_arm["0"].low > 1
    assert large.without_it.one_arm["0"].estimate == 0  # the small site alone gives nobody the drug


@pytest.mark.parametrize("primary", [None, "north"])
def test_a_site_that_gives_one_arm_has_no_gain_and_counts_in_none(primary):
    table = at_sites(SIZES | {"west": 500}, chances={"west": 0}, levels={"west": 9})
    result = coda(primary_site=primary).evaluate(best, table)
    assert result.network.patients == sum(SIZES.values())
    assert not getattr(result.network.sites.get("west"), "gains", None)
    assert result.network.gains.one_arm["0"].low < 0.5 < result.network.gains.one_arm["0"].high
    assert warned(result, "west")
    assert not any(leaf["where"].count("site") for leaf in result._json()["leaves"])


@pytest.mark.parametrize("primary", [None, "north"])
def test_a_gain_that_needs_patients_who_never_got_the_arm_is_left_out(primary):
    barred = (TABLE.site == "south") & (TABLE.x1 > 0.5)
    table = TABLE.assign(a=TABLE.a.mask(barred, 0), y=TABLE.y - barred * TABLE.a * TABLE.effect)
    treat, spare = (coda(primary_site=primary).evaluate(rule, table).network for rule in (best, "IF(x1 < 0, 1, 0)"))
    assert treat.sites["south"].gains is None
    assert list(spare.sites["south"].gains.one_arm) == ["0"]


def test_no_figure_rests_on_a_handful_even_by_subtraction():
    result = coda().evaluate(best, at_sites(SIZES | {"clinic": 6}))
    assert "clinic" not in json.dumps(result._json())
    assert [each.patients for each in result.network.sites.values() if each.gains] == [406, 300, 200]
    assert warned(result, "counted with 'north'")

    result = coda().evaluate(best, at_sites({"north": 60, "south": 55, "clinic": 7}))  # too many to join either
    assert [name for name, each in result.network.sites.items() if each.gains] in (["north"], ["south"])
    assert not {"7", "60"} & set(result.tables["network"].patients)


def test_many_tiny_sites_have_a_scatter_and_no_rows():
    rng = np.random.default_rng(1)
    effects = dict(enumerate(rng.normal(1, 2, 200)))
    network = coda().evaluate(best, at_sites(dict.fromkeys(effects, 12), effects=effects)).network
    assert list(network.sites) == ["other sites"]
    spread = network.spread.one_arm["0"]
    assert spread.tau_low < 1 < spread.tau_high < 1.5  # half of the patients respond


@pytest.mark.slow
def test_a_site_that_keeps_its_rows_joins_a_table_of_sites(tmp_path):
    remote = at_sites({"west": 600}, 1, levels={"west": -3}).drop(columns="site")
    model = Network(tmp_path / "exchange", west=remote).play(partial(coda().fit, TABLE), share_outcome=True)
    at_hand = coda().evaluate(model, TABLE, {"west": remote}).network.sites["west"].gains.given_care
    assert list(model.network.sites) == [*SIZES, "west"]
    assert_same_value(model.network.sites["west"].gains.given_care, at_hand, tolerance=at_hand.se)
    assert model.network.sites["west"].without_it.given_care.low > 0


@pytest.mark.slow
@pytest.mark.parametrize("primary", [None, 0])
def test_a_rule_of_noise_gains_nothing_once_its_optimism_is_taken_off(primary):
    found = []
    for seed in range(12):
        table = at_sites(dict.fromkeys(range(3), 150), seed)
        table = table.assign(y=table.y - table.a * table.effect)
        gain = coda(primary_site=primary, rewards="scores", depth=2).fit(table).network.gains.given_care
        found.append((gain.estimate / gain.se, gain.high / gain.se - 1.96))
    honest, in_sample = np.mean(found, axis=0)
    assert abs(honest) < 0.8 < in_sample


@pytest.mark.slow
@pytest.mark.parametrize("primary", [None, "north"])
def test_spark_gives_the_same_network(spark, primary):
    table = at_sites({"north": 300, "south": 200, "east": 60, "west": 50}, chances={"west": 1})
    estimator = coda(primary_site=primary)
    tables = table, spark.createDataFrame(table).repartition(3)
    here, there = (estimator.fit(each, against="IF(x2 > 0, 1, 0)").network for each in tables)
    pd.testing.assert_frame_equal(here.frame, there.frame)
    assert_same_value(here.gains.given_care, there.gains.given_care)
    assert astuple(here.spread.given_care) == pytest.approx(astuple(there.spread.given_care))
