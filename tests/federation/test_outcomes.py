"""A site that keeps its rows and has the outcome: its permission, what leaves, and what the lead makes of it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, InputError
from coda_spark.cli.arguments import main
from coda_spark.data.rows import Rows
from coda_spark.federation.effect_models import Formula
from coda_spark.federation.outcome_sums import OutcomeReply, group_of
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.stand_ins import _stand_ins
from coda_spark.federation.study import LevelCoder, Study
from tests.federation.network import Network, cut_at, keep_secret, leaves, resealed
from tests.samples import assert_same_fit, warned

COLUMNS = {"covariates": ["x1", "x2"], "treatment": "a", "outcome": "y", "method": "effects"}
SHARED = {"share_outcome": True}


def patients(rows, seed, level=0.0, effect=1.0, arms=2):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x1", "x2"]).assign(a=rng.integers(arms, size=rows))
    y = level + frame.x2 + (frame.a == 1) * effect * np.sign(frame.x1) + rng.normal(size=rows)
    return frame.assign(y=y, m=y - level + rng.normal(size=rows))


PRIMARY, SITE = patients(200, 0), patients(600, 1, level=5)


def evaluation(primary=PRIMARY, rule=None, **settings):
    return partial(Coda(**COLUMNS | settings).evaluate, rule or cut_at(0), primary)


def first_fit(primary=PRIMARY, **settings):
    return partial(Coda(**COLUMNS | settings).fit, primary)


def sent(network, question=-1, target=1):
    """The strata of a rule's contrast, by the arm that it gives."""
    contrast = network.read("reply-2")["contrasts"]["comparisons"][question][target]
    return {each["key"]: each for each in contrast["strata"]}


def test_without_permission_no_byte_of_a_reply_depends_on_the_outcome(tmp_path):
    run, replies, told = evaluation(intermediates=["m"]), [], []
    for place, frame in enumerate([SITE, SITE.assign(y="unreadable"), SITE.drop(columns="y")]):
        network = Network(tmp_path / f"{place}/exchange", north=frame)
        told.append(warned(network.round(run)[0], "has the outcome 'y'", "share_outcome = true"))
        assert not network.play(run).sources["north"].has_outcome
        replies.append([network.path(f"reply-{each}").read_bytes() for each in (1, 2)])
    assert replies[0] == replies[1] == replies[2]
    assert told == [True, True, False]
    assert "Nothing of the outcome leaves" in network.path("reply-2").with_suffix(".html").read_text()


def test_a_site_that_could_send_its_outcome_only_by_having_many_events_is_in_no_interval(tmp_path):
    def with_events(rows, seed, rate):
        return patients(rows, seed).assign(y=1 * (np.random.default_rng(seed + 9).random(rows) < rate))

    network = Network(tmp_path / "exchange", lucky=with_events(300, 1, 0.14), large=with_events(900, 2, 0.08))
    result = network.play(evaluation(with_events(600, 0, 0.08), cut_at(9)), **SHARED)
    assert warned(result, "lucky is too small for so rare an outcome")
    assert result.sources["large"].weight > result.sources["lucky"].weight == 0
    assert "lucky" not in result.network.sites


def test_a_change_of_permission_replaces_the_reply_and_nothing_else_in_it(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.round(first_fit(intermediates=["m"]))
    without = network.read("reply-1")
    assert network.answer("north", **SHARED).replies
    shared = network.read("reply-1")
    assert {key for key in shared if shared[key] != without[key]} <= {"outcome", "checked", "seal"}
    assert shared["outcome"]["effect"]["tables"]
    assert "holds summaries of the outcome" in network.path("reply-1").with_suffix(".html").read_text()
    assert not network.answer("north", **SHARED).replies
    network.answer("north")
    assert network.read("reply-1") == without
    with pytest.raises(InputError, match="share_outcome is 'no'"):
        network.answer("north", share_outcome="no")


def test_a_study_needs_no_intermediates_and_says_who_gave_the_outcome(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE.drop(columns="m"), south=patients(300, 2))
    for _ in range(2):
        for name in network.waits(evaluation()):
            network.answer(name, share_outcome=name == "north")
    result = evaluation()(network.remotes)
    assert {name: each.has_outcome for name, each in result.sources.items()} == {"north": True, "south": False}
    assert warned(result, "south lends nothing", "share_outcome")
    assert network.read("request-1")["format_version"] == 3  # which an older site refuses, and says to upgrade
    pooled = evaluation()({"north": SITE})
    for ours, theirs in zip(result.gains.one_arm.values(), pooled.gains.one_arm.values(), strict=True):
        assert ours.estimate == pytest.approx(theirs.estimate, abs=0.3 * theirs.se)
        assert ours.se == pytest.approx(theirs.se, rel=0.1)
    assert result.network.sites["north"].gains.one_arm["0"].estimate == pytest.approx(0.5, abs=0.15)


def test_a_site_with_the_outcome_needs_none_of_the_studys_intermediates(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE.drop(columns="m"))
    with pytest.raises(InputError, match=r"no column for any of the intermediates.*share_outcome = true"):
        network.round(evaluation(intermediates=["m"]))
    assert network.play(evaluation(intermediates=["m"]), **SHARED).sources["north"].weight > 0.1
    assert network.read("request-2")["models"] is None


def test_a_sites_level_does_not_leave(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE.assign(y=SITE.y + 1234))
    network.play(first_fit(resamples=0, honest=False), **SHARED)
    of_outcome = leaves([network.read("reply-1")["outcome"], network.read("reply-2")["contrasts"]])
    assert not [each for each in of_outcome if isinstance(each, float) and abs(each) > 600]


@pytest.mark.slow
def test_contrasts_scatter_about_the_plain_ones_by_the_variance_that_the_noise_adds(tmp_path):
    site = patients(1500, 3).assign(x2=0.0, y=lambda frame: frame.y - patients(1500, 3).x2)
    network = Network(tmp_path / "exchange", north=site)
    network.play(evaluation(PRIMARY.assign(x2=0.0)), **SHARED)
    by_arm = site[site.x1 > 0].groupby("a").y
    difference, variance = by_arm.mean().diff().iloc[1], (by_arm.var() / by_arm.size()).sum()
    means, variances = [], []
    for secret in range(1, 41):
        keep_secret(tmp_path / "record of north", secret)
        network.path("reply-2").unlink()
        network.answer("north", **SHARED)
        means += sent(network)[1]["mean"]
        variances += sent(network)[1]["covariance"][0]
    assert np.mean(means) == pytest.approx(difference, abs=0.3 * variance**0.5)
    assert np.var(means) == pytest.approx(0.075 * variance, rel=0.6)
    assert 1.03 < np.mean(variances) / variance < 1.3


def test_one_changed_outcome_draws_all_of_the_outcomes_sums_again(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.play(evaluation(), **SHARED)
    before = sent(network, target=0)
    network.path("reply-2").unlink()
    network.answer("north", SITE.assign(y=SITE.y + 1e-3 * (SITE.index == 0)), **SHARED)
    for key, after in sent(network, target=0).items():  # in the stratum that the patient is not in, too
        assert abs(after["mean"][0] - before[key]["mean"][0]) > 1e-4


def test_a_group_of_a_few_patients_or_a_few_events_is_withheld(tmp_path):
    def yes_or_no(frame):
        return frame.assign(y=1 * (frame.m > 0))

    site = yes_or_no(SITE)
    site.loc[(site.x1 > 1) & (site.a == 0), "y"] = 1 * (np.arange(((site.x1 > 1) & (site.a == 0)).sum()) < 5)
    for place, (threshold, is_sent) in enumerate({0: True, 1: False, 2: False}.items()):
        network = Network(tmp_path / f"{place}/exchange", north=site)
        network.play(evaluation(yes_or_no(PRIMARY), cut_at(threshold)), **SHARED)
        assert (1 in sent(network)) == is_sent == (network.read("reply-2")["contrasts"]["gains"][0][0] is not None)
        assert 0 in sent(network, target=2)

    network = Network(tmp_path / "rare/exchange", north=site.assign(y=1 * (site.index < 15)))
    (answered,) = network.round(first_fit(yes_or_no(PRIMARY)), **SHARED)
    assert network.read("reply-1")["outcome"] is None
    assert warned(answered, "sends nothing of the outcome 'y'")


def test_each_first_sum_has_enough_of_each_outcome_and_the_patients_can_hide_them_all(tmp_path):
    site = SITE.assign(y=1 * (SITE.m > 1.5))
    network = Network(tmp_path / "exchange", north=site)
    network.round(first_fit(PRIMARY.assign(y=1 * (PRIMARY.m > 1.5))), **SHARED)
    _, summary, outcome = read_first(network)
    cells, tables = summary.grid.cells(site[["x1", "x2"]].to_numpy()), outcome.effect.tables
    assert len(tables) > 1
    for table in tables:
        assert pd.crosstab(group_of(table.by, cells), [site.a, site.y]).to_numpy().min() >= 11
    assert sum(np.prod([each.size - 1 for each in table.by]) for table in tables) <= len(site) / 5


def test_the_formula_of_a_yes_or_no_has_one_number_for_each_part(tmp_path):
    """A curve that rose at each cut by its likelihood would give the sum in each cell, of a few events."""
    network = Network(tmp_path / "exchange", north=SITE.assign(y=1 * (SITE.m > 0.5)))
    network.round(first_fit(PRIMARY.assign(y=1 * (PRIMARY.m > 0.5))), **SHARED)
    ((term,),) = read_first(network)[2].effect.formula.terms()
    (curve,) = term.curves
    assert (curve.feature, curve.values.tolist()) == (0, [0, 1])
    assert curve.knots == pytest.approx([0, 0], abs=0.3)


def test_the_lead_does_not_say_that_a_site_left_nobody_out_or_can_be_told_to_withhold(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    result = network.play(evaluation(eligible="x2 < 2.5"), **SHARED)
    assert 0 < (SITE.x2 >= 2.5).sum() < 11
    assert "At north, too few rows to report were left out, if any." in result._files()["report.html"]
    assert "outcome = false" not in " ".join(repr(result).split())


def test_an_extreme_outcome_counts_as_missing(tmp_path):
    site = SITE.assign(y=SITE.y.mask(SITE.index == 0, 60))
    network = Network(tmp_path / "exchange", north=site)
    assert warned(network.round(evaluation(), **SHARED)[0], "'y' is so far", "1 rows")
    network.play(evaluation(), **SHARED)
    assert max(each["covariance"][0][0] for each in sent(network, target=0).values()) < 0.006


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        (1 * (PRIMARY.y > 0), 1 + (SITE.y > 5), "just two values in primary"),
        (PRIMARY.y, 1 * (SITE.y > 5), "it has just two values"),
        (PRIMARY.y, 100 * SITE.y, "another unit"),
    ],
)
def test_the_site_refuses_an_outcome_that_is_coded_otherwise(tmp_path, ours, theirs, words):
    network = Network(tmp_path / "exchange", north=SITE.assign(y=theirs))
    with pytest.raises(InputError, match=words):
        network.round(evaluation(PRIMARY.assign(y=ours)), **SHARED)
    assert not network.path("reply-1").exists()


def test_a_reversed_outcome_is_not_sent_until_it_is_mended(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE.assign(y=-SITE.y))
    assert warned(network.round(evaluation(), **SHARED)[0], "other way round")
    assert network.read("reply-1")["outcome"] is None
    network.answer("north", SITE, **SHARED)
    assert network.read("reply-1")["outcome"]


def read_first(network):
    study, reply = Study.from_json(network.read("request-1")["study"]), network.read("reply-1")
    summary = SiteSummary.from_json(reply, study)
    return study, summary, OutcomeReply.from_json(reply["outcome"], study, summary.grid)


def test_stand_ins_have_the_sites_effect_in_each_group_and_its_precision(tmp_path):
    site = patients(3000, 4, effect=0.12)
    network = Network(tmp_path / "exchange", north=site)
    network.round(first_fit(), **SHARED)
    _, summary, outcome = read_first(network)
    x = patients(2000, 5)[["x1", "x2"]].to_numpy()
    rows = _stand_ins(outcome.effect, outcome.enough, summary, Rows(x, x[:, 0], x, x, x), LevelCoder({}), 9999, [0])
    made = pd.DataFrame(rows.x, columns=["x1", "x2"]).assign(a=rows.arm, y=rows.outcome)
    site = site.assign(y=site.y - site.x2)

    def effects(frame):
        by_group = frame.groupby([frame.x1 > 0, frame.x2 > 0, "a"]).y
        return by_group.mean().unstack().diff(axis=1)[1], (by_group.var() / by_group.size()).unstack().sum(
            axis=1
        ) ** 0.5

    (ours, our_errors), (theirs, errors) = effects(made), effects(site)
    assert np.mean(((ours - theirs) / errors) ** 2) < 0.5  # it is 2 for another sample of such patients
    assert our_errors.to_numpy() == pytest.approx(errors.to_numpy(), rel=0.15)

    # With no sums the twins' noise cancels, and no group shows anything.
    empty = replace(outcome.effect, tables=[], formula=Formula([], []))
    rows = _stand_ins(empty, outcome.enough, summary, Rows(x, x[:, 0], x, x, x), LevelCoder({}), 9999, [0])
    assert rows.residual[rows.x[:, 0] > 0.3].sum() == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
def test_small_sites_together_teach_a_rule_of_which_the_primary_shows_nothing(tmp_path):
    sites = {f"site {place}": patients(500, 10 + place, level=place, effect=0.2) for place in range(6)}
    run = first_fit(patients(200, 9, effect=0.0), direction="minimize", method="robust", depth=1)
    model = Network(tmp_path / "exchange", **sites).play(run, **SHARED)
    new = patients(1000, 8)
    assert (model.rule.predict(new) == (new.x1 < 0)).mean() > 0.8
    effects = model.effects(new).estimate
    assert effects[new.x1 > 0.3].mean() - effects[new.x1 < -0.3].mean() > 0.1
    assert set(model.network.sites) == {"primary", *sites}


@pytest.mark.slow
def test_censoring_weights_ids_three_arms_and_an_exception_agree_with_the_pooled_fit(tmp_path):
    def recorded(rows, seed):
        frame, rng = patients(rows, seed, arms=3), np.random.default_rng(seed + 50)
        time, cut = np.exp(frame.y / 3), rng.uniform(0.5, 6, rows)
        frame = frame.assign(
            y=np.minimum(time, cut), died=np.where(time < cut, "dead", "alive"), id=np.arange(rows) // 2
        )
        return frame.assign(y=frame.y.mask(rng.random(rows) < 0.05), w=rng.uniform(0.5, 1.5, rows))

    primary, sites = recorded(600, 0), {"north": recorded(1800, 1)}
    settings = {"event": "died", "event_values": ["dead"], "horizon": 2, "weight": "w", "id": "id"}
    rule = cut_at(0, arms=(0, 1, 2))
    settings |= {"never": {2: "x2 > 0.5"}, "costs": {1: 0.01}, "intermediates": ["m"]}
    run = partial(evaluation(primary, rule, **settings), against=cut_at(0.7, arms=(0, 1, 2)))
    ours, pooled = Network(tmp_path / "exchange", **sites).play(run, **SHARED), run(sites)
    pairs = [
        (ours.against.gain, pooled.against.gain),
        *zip(ours.gains.one_arm.values(), pooled.gains.one_arm.values(), strict=True),
    ]
    pairs += zip(*(each.network.sites["north"].gains.one_arm.values() for each in (ours, pooled)), strict=True)
    for one, other in pairs:
        assert one.estimate == pytest.approx(other.estimate, abs=0.8 * other.se)
        assert one.se == pytest.approx(other.se, rel=0.15)
    assert ours.average_effects.se.to_numpy() == pytest.approx(pooled.average_effects.se.to_numpy(), rel=0.15)


def test_a_site_that_the_guard_refuses_still_lends_its_intermediates_contrasts(tmp_path):
    sites = {name: patients(900, seed).drop(columns="y").eval("m = m + 3") for seed, name in enumerate("ns", start=5)}
    run = evaluation(intermediates=["m"])
    ours, pooled = Network(tmp_path / "exchange", **sites).play(run), run(sites)
    assert not any(each.used for each in ours.sources.values())
    assert all(each.weight > 0 for each in ours.sources.values())
    assert ours.gains.one_arm["0"].se == pytest.approx(pooled.gains.one_arm["0"].se, rel=0.05)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_sites_file_allows_its_outcome_by_one_key(tmp_path, capsys, form):
    network, table = Network(tmp_path / "exchange", north=None), tmp_path / f"patients.{form}"
    getattr(SITE.rename(columns={"y": "score"}), f"to_{form}")(table, index=False)
    network.waits(evaluation(intermediates=["m"]))
    for allows in (False, True):
        keys = f'share_outcome = {str(allows).lower()}\nrecord = "record"'
        (tmp_path / "site.toml").write_text(f'{keys}\n[source]\npath = "{table.name}"\nrename = {{ score = "y" }}')
        assert not main(["answer", str(tmp_path / "site.toml"), str(tmp_path / "exchange/north")])
        assert ("share_outcome = true" in " ".join("".join(capsys.readouterr()).split())) != allows
        assert bool(network.read("reply-1")["outcome"]) == allows


@pytest.mark.parametrize(
    ("message", "edit"),
    [
        ("reply-1", lambda reply: reply["outcome"]["effect"]["tables"][0]["sums"].pop()),
        ("reply-1", lambda reply: reply["outcome"]["effect"]["tables"][0]["by"][0]["by_cell"].pop()),
        ("reply-2", lambda reply: reply["contrasts"]["comparisons"][0][0].update(responses=[1])),
        ("reply-2", lambda reply: reply["contrasts"]["gains"][0].pop()),
    ],
)
def test_a_malformed_part_is_refused_by_its_file(tmp_path, message, edit):
    network, run = Network(tmp_path / "exchange", north=SITE), first_fit(resamples=0, honest=False)
    for _ in range(int(message[-1])):
        network.round(run, **SHARED)
    edit(reply := network.read(message))
    network.path(message).write_text(resealed(reply))
    with pytest.raises(InputError, match=f"{message}.json is not a valid reply"):
        run(network.remotes)


@pytest.mark.spark
@pytest.mark.slow
def test_a_site_on_spark_sends_what_it_does_in_process(spark, tmp_path):
    site = SITE.assign(y=SITE.y.mask(SITE.index % 20 == 1).mask(SITE.index == 0, 60))
    run = first_fit(resamples=0, honest=False, never={1: "x2 > 1"})
    local = Network(tmp_path / "a/exchange", north=site)
    on_spark = Network(tmp_path / "b/exchange", north=spark.createDataFrame(site.iloc[::-1]).repartition(3))
    assert_same_fit(on_spark.play(run, **SHARED), local.play(run, **SHARED))
    assert on_spark.read("reply-1") == local.read("reply-1")
