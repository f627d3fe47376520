"""The rounds: waiting, going on, and messages that must be refused."""

import json
import shutil
from functools import partial

import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from coda_spark import InputError, Remote
from coda_spark.errors import SourceRefused
from coda_spark.federation.study import Study
from tests.federation.network import Network, cut_at, keep_secret, resealed
from tests.jobs import contents
from tests.samples import DATA, assert_same_fit, assert_same_value, best_rule, coda, draw, warned

PRIMARY, NORTH = draw(rows=(400, 900))
SOUTH = draw(1, rows=(400, 700))[1]
FIT = partial(coda(resamples=0).fit, PRIMARY)
EVALUATE = partial(coda().evaluate, cut_at(0), PRIMARY)


@pytest.fixture
def network(tmp_path):
    return Network(tmp_path / "exchange", north=NORTH, south=SOUTH)


def test_replies_may_come_in_any_order_and_the_folders_may_move(network, tmp_path):
    expected = Network(tmp_path / "other/exchange", north=NORTH, south=SOUTH).play(FIT)
    for order in (["south", "north"], ["north", "south"]):
        assert network.waits(FIT) == ["north", "south"]
        network.answer(order[0])
        before = contents(network.folder)
        assert network.waits(FIT) == order[1:]
        assert contents(network.folder) == before
        network.answer(order[1])
    moved = shutil.move(network.folder, tmp_path / "moved")
    assert_same_fit(FIT({name: Remote(f"{moved}/{name}") for name in ("south", "north")}), expected)


def test_an_evaluation_after_a_fit_takes_one_round_at_most_in_the_same_folders(network):
    model = network.play(FIT)
    result = network.play(partial(coda().evaluate, model.rule, PRIMARY))
    assert network.rounds == 2
    assert_same_value(result.value, model.value)
    network.play(partial(coda().evaluate, coda(depth=1).fit(PRIMARY).rule, PRIMARY))
    assert network.rounds == 3
    assert_same_fit(FIT(network.remotes), model)
    assert str(network.answer("north")) == "Every request has its reply already."


def test_an_evaluated_rule_keeps_its_reference_which_no_site_is_sent(network):
    rule = coda(resamples=0).fit(PRIMARY).rule
    result = network.play(partial(coda().evaluate, rule, PRIMARY))
    assert result.primary_only.rule._reference.patients == len(PRIMARY)
    assert "reference" not in network.path("request-2").read_text()


def test_the_lead_goes_on_without_a_site_that_never_answers(network, tmp_path):
    network.remotes["south"] = Remote(network.folder / "south", wait=False)
    model = network.play(FIT)
    assert_same_fit(model, Network(tmp_path / "alone/exchange", north=NORTH).play(FIT))
    assert warned(model, "south did not answer")
    assert "south: 0 (did not answer)" in str(model)
    assert "It did not answer." in model._files()["report.html"]
    with pytest.raises(SourceRefused, match="south cannot lend"):
        coda(resamples=0, require_sources=True).fit(PRIMARY, network.remotes)

    network.answer("south")  # too late for the rule
    late = FIT(network.remotes)
    assert_same_fit(late, model)
    assert warned(late, "south did not answer the second request")
    assert warned(late, "south answered after the rules were sent")
    network.answer("south")
    assert FIT(network.remotes).sources["south"].used
    assert not network.path("request-3").exists()


def test_a_required_site_that_cannot_lend_is_refused_before_the_others_are_asked_again(network):
    run = partial(coda(require_sources=True).evaluate, cut_at(0), PRIMARY)
    network.sites["south"] = SOUTH.drop(columns="x2")
    network.round(run)
    with pytest.raises(SourceRefused, match=r"south cannot lend.*lacks 'x2'"):
        run(network.remotes)
    assert not network.path("request-2").exists()


def test_a_damaged_entry_of_a_sites_record_is_refused_by_name(tmp_path):
    network = Network(tmp_path / "exchange", north=NORTH)
    network.round(EVALUATE)
    network.waits(EVALUATE)
    (path,) = (tmp_path / "record of north").glob("answer-*.json")
    entry = json.loads(path.read_text())
    entry["notes"]["screen"]["fences"] = {"low": 0}
    path.write_text(json.dumps(entry))
    with pytest.raises(InputError, match=rf"{path.name} is damaged"):
        network.answer("north")


def cut_off(network):
    return network.path("reply-2").read_text()[:-40]


def edited(network):
    reply = network.read("reply-2")
    reply["answers"][0]["moments"][0]["mean"][0] += 1e-9
    return json.dumps(reply)


def malformed(network):
    reply = network.read("reply-2")
    reply["answers"][0]["moments"][0]["mean"] = ["__import__('os')"]
    return resealed(reply)


def of_another_study(network):
    other = Network(network.folder.parent / "other", north=NORTH)
    other.play(partial(coda().evaluate, cut_at(1), PRIMARY[:300]))
    return other.path("reply-2").read_text()


FAULTS = {
    "is cut off": cut_off,
    "was edited": edited,
    "is not a valid reply": malformed,
    "is from another study": of_another_study,
    "is from another site": lambda network: network.path("reply-2", "south").read_text(),
    "is stale": lambda network: network.path("reply-1").read_text(),
    "is not a reply": lambda network: network.path("request-2").read_text(),
    "has format version 4": lambda network: resealed(network.read("reply-2") | {"format_version": 4}),
    "is larger than the limit": lambda network: " " * 2**24 + network.path("reply-2").read_text(),
    "rows changed between": lambda network: resealed(network.read("reply-2") | {"rows": "0"}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_reply_is_refused_by_name_and_nothing_is_lost(fault, network):
    expected = network.play(EVALUATE)
    network.path("reply-2").write_text(FAULTS[fault](network))
    before = contents(network.folder)
    with pytest.raises(InputError, match=rf"north.reply-2.json.* {fault}"):
        EVALUATE(network.remotes)
    assert contents(network.folder) == before
    if fault in ("is not a valid reply", "rows changed between"):  # it is sealed, so the site takes it for its own
        network.path("reply-2").unlink()
    network.answer("north")
    assert EVALUATE(network.remotes).value == expected.value


def paths_in(content, path=()):
    """Of each field, and of the first entry of each list."""
    entries = (
        content.items() if isinstance(content, dict) else enumerate(content[:1]) if isinstance(content, list) else ()
    )
    for key, held in entries:
        yield (*path, key)
        yield from paths_in(held, (*path, key))


@pytest.mark.parametrize("message", ["request-1", "reply-1", "request-2", "reply-2"])
@pytest.mark.slow
def test_a_sealed_message_with_a_field_of_the_wrong_kind_is_refused(message, tmp_path):
    network, run = Network(tmp_path / "exchange", north=NORTH), partial(coda(honest=False, resamples=0).fit, PRIMARY)
    network.play(run)
    good = network.path(message).read_text()
    unread = {"seal", "release", "informed_by", *["checked"] * (message == "reply-2")}
    for *parents, key in (path for path in paths_in(json.loads(good)) if path[0] not in unread):
        held = content = json.loads(good)
        for parent in parents:
            held = held[parent]
        held[key] = [{"run": "this"}]
        network.path(message).write_text(resealed(content))
        with pytest.raises(InputError, match=rf"{message}\.json"):
            network.answer("north") if message.startswith("request") else run(network.remotes)


def test_a_site_refuses_an_edited_request(network):
    network.waits(FIT)
    network.path("request-1").write_text(network.path("request-1").read_text().replace("x2", "y"))
    with pytest.raises(InputError, match=r"request-1\.json was edited"):
        network.answer("north")


@pytest.mark.parametrize("change", ["a value", "a row", "two rows swap a value"])
def test_the_primarys_rows_may_not_change_between_rounds(change, network):
    def changed(frame):
        if change == "a row":
            return frame[1:]
        other = frame.copy()
        other.loc[:1, "m"] = frame.m[:2] + 1e-6 if change == "a value" else frame.m[[1, 0]].to_numpy()
        return other

    network.round(EVALUATE)
    with pytest.raises(InputError, match=r"primary's rows have changed since .*request-1\.json"):
        coda().evaluate(cut_at(0), changed(PRIMARY), network.remotes)


@pytest.mark.parametrize("id", [None, "id"])
def test_a_sites_table_may_grow_or_be_corrected_between_rounds_but_not_replaced(id, tmp_path):
    site = NORTH.assign(id=NORTH.index)
    network = Network(tmp_path / "exchange", north=site[:850])
    network.round(EVALUATE, id=id)
    network.waits(EVALUATE)
    for other in (site.assign(m=site.m * 10), SOUTH.assign(id=SOUTH.index)):
        with pytest.raises(InputError, match="rows have changed too much"):
            network.answer("north", other, id=id)
    assert not network.path("reply-2").exists()

    first = network.read("reply-1")
    network.path("reply-1").unlink()  # as when it was moved to the lead
    network.answer("north", site.assign(m=site.m + 0.1 * (site.index < 20))[5:], id=id)
    assert network.read("reply-1") == first
    result = EVALUATE(network.remotes)
    assert result.value.se < result.primary_only.value.se


def test_a_site_that_has_lost_its_record_answers_the_first_round_again(tmp_path):
    network = Network(tmp_path / "exchange", north=NORTH)
    network.round(EVALUATE)
    network.waits(EVALUATE)
    shutil.rmtree(tmp_path / "record of north")
    network.secret = 1
    with pytest.raises(InputError, match="not in this site's record"):
        network.answer("north")
    network.path("reply-1").unlink()
    assert network.answer("north").replies == [network.path("reply-1")]
    assert network.play(EVALUATE).sources["north"].used


def test_a_site_that_misnamed_a_covariate_is_told_and_answers_again(tmp_path):
    network = Network(tmp_path / "exchange", north=NORTH.rename(columns={"x2": "pressure"}))
    (answered,) = network.round(EVALUATE)
    assert warned(answered, "no value in 'x2'", "answer again")
    assert "lacks &#39;x2&#39;" in network.path("reply-1").with_suffix(".html").read_text()
    assert not network.answer("north").replies
    network.sites["north"] = NORTH
    assert network.answer("north").replies == [network.path("reply-1")]
    assert network.play(EVALUATE).sources["north"].used


def test_a_reviewers_page_that_was_lost_is_written_again(tmp_path):
    network = Network(tmp_path / "exchange", north=NORTH)
    network.play(EVALUATE)
    before = contents(network.folder)
    for page in network.folder.glob("north/*.html"):
        page.unlink()
    assert "reply-2.html" in str(network.answer("north"))
    assert contents(network.folder) == before


def test_folders_that_are_mixed_up_are_refused(network):
    network.waits(FIT)
    north = network.remotes["north"]
    with pytest.raises(InputError, match="is for the site 'north'"):
        FIT({"south": north})
    with pytest.raises(InputError, match="the same exchange folder"):
        FIT({"north": north, "south": north})
    with pytest.raises(InputError, match="another study, with other columns"):
        coda(covariates=["x1"]).fit(PRIMARY, network.remotes)
    network.answer("north")
    network.answer("south", NORTH)
    with pytest.raises(InputError, match="north and south answered from the same rows"):
        FIT(network.remotes)


def test_what_cannot_cross_is_refused_before_anything_is_written(network):
    with pytest.raises(InputError, match="The rule is a function"):
        coda().evaluate(best_rule, PRIMARY, network.remotes)
    with pytest.raises(InputError, match=r"learners\.intermediates is an estimator of your own"):
        coda(learners={"intermediates": LinearRegression()}).fit(PRIMARY, network.remotes)
    with pytest.raises(InputError, match="preset"):
        coda(preset="paper").fit(PRIMARY, network.remotes)
    assert not coda(method="primary", resamples=0).fit(PRIMARY, network.remotes).sources
    assert not network.folder.exists()


def test_the_leads_own_learners_and_search_stay_at_the_lead(network):
    learners = {"outcome": LinearRegression(), "propensity": {0: 0.4, 1: 0.6}, "sampling": "forest"}
    model = network.play(partial(coda(learners=learners, rewards="scores", resamples=2).fit, PRIMARY))
    assert model.rule == model.primary_only.rule
    assert model.value.se < model.primary_only.value.se
    assert warned(model, "lend only to the value")
    assert warned(model, "whatever learners says of sampling")


def test_a_study_that_an_earlier_release_began_goes_on(tmp_path):
    stored = shutil.copytree(DATA / "exchange-1", tmp_path / "stored")
    primary, site = (pd.read_csv(stored / f"{name}.csv") for name in ("primary", "north"))
    network, run = Network(stored / "exchange", north=site), partial(coda().evaluate, cut_at(0), primary)
    expected = run(network.remotes)
    network.path("reply-2").unlink()
    keep_secret(stored / "record")
    with pytest.raises(InputError, match="earlier release allows no change"):  # its blocks would shift
        network.answer("north", site[1:], record=stored / "record")
    value = network.play(run, record=stored / "record").value
    assert value.estimate == pytest.approx(expected.value.estimate, abs=value.se / 3)
    assert value.se == pytest.approx(expected.value.se, rel=0.02)
    assert expected.value.se < expected.primary_only.value.se
    assert sorted(path.name for path in (network.folder / "north").glob("request*")) == [
        "request-1.json",
        "request-2.json",
    ]


def test_a_weighted_study_that_began_without_the_sites_weights_is_asked_again(tmp_path, monkeypatch):
    """As format 1 did, the first lead names no weights."""
    network = Network(tmp_path / "exchange", north=NORTH.assign(w=1 + NORTH.index % 2))
    run, study_of = partial(coda(weight="w").evaluate, cut_at(0), PRIMARY.assign(w=1)), Study.of
    with monkeypatch.context() as earlier:
        earlier.setattr(Study, "of", lambda *sample: study_of(*sample).replaced(weight=None))
        network.round(run)
        network.waits(run)
    assert network.play(run).sources["north"].used
    assert [network.read(f"request-{number}")["format_version"] for number in (1, 2, 3, 4)] == [1, 1, 2, 2]
    assert network.read("reply-3")["weighted"]
