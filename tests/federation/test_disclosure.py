"""What a site must not send, on made-up sites."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coda_spark import InputError, Remote, Waiting, answer
from coda_spark.federation.grid import Cells
from tests.federation.network import Network, cut_at, leaves, resealed
from tests.samples import assert_same_value, coda, draw, warned

PRIMARY, SITE = draw(rows=(500, 1500))
NEAR_ZERO = np.sort(SITE.x1[SITE.x1 > 0])


def between(patients):
    """A threshold with so many of the site's patients between it and zero."""
    return float(NEAR_ZERO[patients - 1 : patients + 1].mean())


def evaluation(rule, primary=PRIMARY, **settings):
    return partial(coda(**settings).evaluate, rule, primary)


def sent(network):
    """Every number in the replies."""
    replies = [network.read(path.stem) for path in (network.folder / "north").glob("reply-*.json")]
    return np.array([leaf for leaf in leaves(replies) if type(leaf) in (int, float)], float)


def without_digests(reply):
    return {key: held for key, held in reply.items() if key not in ("rows", "seal", "request")}


def withheld(network, message):
    answered = network.read(message)["answers"][0]
    if any(answered["withheld"]):
        assert not any(leaves([[each["mean"], each["covariance"]] for each in answered["moments"]]))
    return answered["withheld"][0]


@pytest.mark.parametrize("method", ["he", "ho"])
def test_no_patients_value_is_sent(method, tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.play(partial(coda(method=method).fit, PRIMARY))
    values = SITE[["x1", "x2", "m"]].to_numpy().ravel()
    assert len(sent(network)) > 500
    assert not np.isin(sent(network), values).any()
    for column, cells in zip(("x1", "x2"), network.read("reply-1")["cells"], strict=True):
        assert min(cells["patients"]) >= 11
        assert min((SITE[column] < cells["knots"][0]).sum(), (SITE[column] > cells["knots"][-1]).sum()) >= 10
    lessons = [lesson for stage in network.read("reply-1")["lessons"]["stages"] for lesson in stage]
    for curve in (curve for lesson in lessons for curve in lesson["curves"]):
        assert set(curve["knots"]) <= set(network.read("reply-1")["cells"][curve["covariate"]]["knots"])


@pytest.mark.parametrize("method", ["he", "ho"])
def test_an_extreme_patient_leaves_no_trace(method, tmp_path):
    replies = []
    for size in (7654.321, 98765432.1):
        site = SITE.assign(id=SITE.index)
        site.loc[0, ["x1", "m"]] = size, -size
        network = Network(tmp_path / f"{size}/exchange", north=site)
        model = network.play(partial(coda(method=method).fit, PRIMARY), id="id")
        assert model.sources["north"].used
        assert f"left out: 1 of arm '{site.a[0]}'" in str(network.answered[0])
        replies.append([without_digests(network.read(message)) for message in ("reply-1", "reply-2")])
    assert replies[0] == replies[1]


def test_an_intermediate_that_one_patient_outweighs_is_not_sent(tmp_path):
    site = SITE[:200].copy()
    site.loc[site.index[site.a == 1][0], "m"] = 30
    network = Network(tmp_path / "exchange", north=site)
    result = network.play(evaluation(cut_at(0)))
    assert result.sources["north"].lends == {"0": ["m"], "1": []}
    assert "would outweigh the rest" in (tmp_path / "exchange/north/reply-1.html").read_text()


@pytest.mark.parametrize("method", ["he", "ho"])
def test_a_level_or_a_flag_or_a_gap_of_three_patients_cannot_be_told_from_none(method, tmp_path):
    def with_columns(frame):
        return frame.assign(ward=np.resize(["A", "A", "B"], len(frame)), flag=0.0, id=frame.index)

    primary, plain = with_columns(PRIMARY), with_columns(SITE)
    primary.loc[:20, "ward"] = "burns"
    rare = plain.copy()
    rare.loc[[0, 1, 3], "ward"] = "burns"
    rare.loc[[6, 7], "ward"] = "Huntington's"
    rare.loc[10:12, "flag"] = 1
    rare.loc[20:22, "flag"] = np.nan
    firsts = []
    for name, site in (("plain", plain), ("rare", rare)):
        network = Network(tmp_path / name / "exchange", north=site)
        network.play(partial(coda(covariates=["x1", "x2", "ward", "flag"], method=method, id="id").fit, primary))
        firsts.append(without_digests(network.read("reply-1")))
        assert not any("Huntington" in path.read_text() for path in (network.folder / "north").iterdir())
    assert firsts[0] == firsts[1]


def test_an_arm_of_five_cannot_be_told_from_none(tmp_path):
    primary, site = (
        PRIMARY.assign(a=np.where(PRIMARY.index % 4, PRIMARY.a, 2), id=PRIMARY.index),
        SITE.assign(id=SITE.index),
    )
    five = pd.concat([site, site[:5].assign(a=2, id=range(-5, 0), m=3.0)])
    replies = []
    for name, frame in (("none", site), ("five", five)):
        network = Network(tmp_path / name / "exchange", north=frame)
        model = network.play(partial(coda(id="id").fit, primary))
        assert model.sources["north"].lacks == {"arms": ["2"]}
        replies.append([without_digests(network.read(message)) for message in ("reply-1", "reply-2")])
    assert "left out: 5 of arm '2'" in str(network.answered[0])
    assert replies[0][0] == replies[1][0]
    assert leaves(replies[0][1]) == pytest.approx(leaves(replies[1][1]))


def test_a_level_that_few_have_in_one_arm_is_hidden_from_the_guard_and_the_balance(tmp_path):
    flagged = [*SITE.index[SITE.a == 0][:40], *SITE.index[SITE.a == 1][:3]]
    primary, site = PRIMARY.assign(flag=1 * (PRIMARY.index % 10 == 0)), SITE.assign(flag=1 * SITE.index.isin(flagged))
    site["m"] += 3 * site.flag * site.a
    network = Network(tmp_path / "exchange", north=site)
    network.play(evaluation(cut_at(0), primary, covariates=["x1", "x2", "flag"]))
    first, guard = network.read("reply-1"), network.read("reply-2")["guard"]
    assert list(first["overlap"]["balance"]) == ["x1", "x2"]
    on_flag = [
        term for term in first["intermediates"][0]["model"]["terms"] if 2 in [f["covariate"] for f in term["factors"]]
    ]
    assert not any(term["by_arm"][1] and not term["by_arm"][0] for term in on_flag)
    assert not any(each["covariate"] == 2 for term in first["propensity"]["terms"] for each in term["factors"])
    assert [arm[3] for arm in guard["shown"][0]] == [True, False]
    assert not any(sums[1][3] for name, sums in guard["intermediates"][0].items() if name != "between_arms")


def test_a_rare_event_is_not_sent(tmp_path):
    primary, site = PRIMARY.assign(n=PRIMARY.index % 2), SITE.assign(n=1 * (SITE.index < 6))
    network = Network(tmp_path / "exchange", north=site)
    result = network.play(evaluation(cut_at(0), primary, intermediates=["m", "n"]))
    assert result.sources["north"].lends == {"0": ["m"], "1": ["m"]}
    assert not any(leaves(network.read("reply-1")["intermediates"][1]["model"]["constant"]))


@pytest.mark.parametrize("folder", ["first", "second"])
def test_a_threshold_that_is_moved_past_three_patients_is_not_answered(folder, tmp_path):
    first = Network(tmp_path / "first", north=SITE)
    first.play(evaluation(cut_at(0)))
    assert withheld(first, "reply-2") is None

    second = Network(tmp_path / folder, north=SITE)
    result = second.play(evaluation(cut_at(between(3))))
    assert withheld(second, "reply-3" if folder == "first" else "reply-2") == "near_rule"
    assert_same_value(result.value, result.primary_only.value)
    assert warned(result, "north withheld", "already answered")
    assert "already answered" in str(second.answered[0])


def test_the_same_rule_or_a_distant_one_is_answered(tmp_path):
    for place, threshold in enumerate([0, 0, between(60)]):
        network = Network(tmp_path / str(place), north=SITE)
        network.play(evaluation(cut_at(threshold)))
        assert withheld(network, "reply-2") is None


def test_the_record_knows_the_patients_in_another_study_and_by_default(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    Network(tmp_path / "a/exchange", north=SITE).play(evaluation(cut_at(0)), record=None)
    other = Network(tmp_path / "b/exchange", south=SITE.sample(frac=1, random_state=0))
    other.play(evaluation(cut_at(between(3)), PRIMARY[:400], covariates=["x1"], seed=5, method="ho"), record=None)
    assert set(other.read("reply-2", "south")["answers"][0]["withheld"]) == {"near_rule"}


def test_two_rules_in_one_request_are_compared(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.round(evaluation(cut_at(0)))
    network.waits(evaluation(cut_at(0)))
    network.waits(evaluation(cut_at(between(3))))
    request = network.read("request-2")
    request["questions"] += network.read("request-3")["questions"]
    network.path("request-3").unlink()
    network.path("request-2").write_text(resealed(request))
    network.answer("north")
    assert [each["withheld"] for each in network.read("reply-2")["answers"]] == [[None], ["near_rule"]]


def test_a_rule_that_sets_three_patients_apart_is_not_answered(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.play(evaluation(cut_at(float(np.sort(SITE.x1)[-4]))))
    assert withheld(network, "reply-2") == "near_arm"


def with_a_pocket(request, model, size):
    """A term that acts only on the few patients who share a cell of both covariates with the first."""
    factors = []
    for place, cells in enumerate(request.pop("cells")):
        nearest = np.abs(np.array(cells["knots"]) - SITE.iloc[0, place]).argmin()
        factors.append({"covariate": place, "by_cell": np.eye(len(cells["knots"]))[nearest].tolist()})
    request["models"][model]["terms"].append({"by_arm": [size, -size], "factors": factors})
    return resealed(request)


def test_models_that_differ_in_a_few_patients_are_not_answered(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.play(evaluation(cut_at(0)))
    request = network.read("request-2") | {"cells": network.read("reply-1")["cells"]}
    network.path("request-3").write_text(with_a_pocket(request, "sampling", 0.5))
    network.answer("north")
    assert withheld(network, "reply-3") == "near_models"
    assert not any(leaves([list(each.values()) for each in network.read("reply-3")["guard"]["intermediates"]]))


def test_a_model_of_the_outcome_that_sets_a_few_apart_is_not_summed(tmp_path):
    network, run = Network(tmp_path / "exchange", north=SITE), evaluation(cut_at(0), method="ho")
    network.round(run)
    network.waits(run)
    request = network.read("request-2") | {"cells": network.read("reply-1")["cells"]}
    network.path("request-2").write_text(with_a_pocket(request, "outcome", 9))
    network.answer("north")
    reply = network.read("reply-2")
    assert reply["answers"][0]["withheld"] == [None, None, "thin"]
    assert not any(reply["guard"]["covariates"]["total"][-4:])


def test_the_site_counts_patients_by_its_own_id_whatever_the_request_says(tmp_path):
    site = pd.concat([SITE.assign(id=SITE.index, ward="A"), SITE[:40].assign(id=-1, ward="B")])
    primary = PRIMARY.assign(ward=np.resize(["A", "B"], len(PRIMARY)))
    network = Network(tmp_path / "exchange", north=site)
    network.round(evaluation(cut_at(0), primary, covariates=["x1", "x2", "ward"]), id="id")
    assert network.read("reply-1")["cells"][2] == {"knots": [0], "patients": [1501]}


def test_the_reviewer_is_told_of_rows_that_differ_in_a_few_patients(tmp_path):
    for place, (site, is_near) in enumerate([(SITE, False), (SITE[2:], True), (SITE[200:], False)]):
        network = Network(tmp_path / str(place), north=site)
        (answered,) = network.round(evaluation(cut_at(0)))
        assert warned(answered, "only a few patients") == is_near
        assert ("These rows differ" in (network.folder / "north/reply-1.html").read_text()) == is_near


def test_a_sites_own_min_count_governs(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.play(evaluation(cut_at(float(np.sort(SITE.x1)[-90]))), min_count=100)
    assert min(min(cells["patients"]) for cells in network.read("reply-1")["cells"]) >= 100
    assert withheld(network, "reply-2") == "near_arm"


def test_a_site_that_cannot_answer_safely_writes_nothing(tmp_path):
    with pytest.raises(Waiting):
        coda().fit(PRIMARY, Remote(tmp_path / "north"))
    for options, message in [
        ({"min_count": 1}, "min_count is 1"),
        ({"min_count": 1000}, "no arm has 1000 patients"),
        ({"record": tmp_path / "north/record"}, "in the folder that the lead gets"),
    ]:
        with pytest.raises(InputError, match=message):
            answer(tmp_path / "north", SITE, **{"record": tmp_path / "record"} | options)
    assert [path.name for path in (tmp_path / "north").iterdir()] == ["request-1.json"]


@given(st.integers(0, 10**6), st.integers(11, 900), st.sampled_from([0, 1, 9]), st.floats(0, 1), st.integers(3, 11))
def test_every_cell_has_enough_patients_and_no_knot_is_an_extreme(seed, patients, digits, gaps, fewest):
    rng = np.random.default_rng(seed)
    column = np.where(rng.random(patients) < gaps**3, np.nan, rng.lognormal(0, 1.5, patients).round(digits))
    cells = Cells.of(column, fewest)
    assert cells.patients.min() >= fewest
    assert cells.patients.sum() == patients
    for knot in cells.knots:
        assert min((column <= knot).sum(), (column >= knot).sum()) >= fewest


@pytest.mark.parametrize("gaps", [{"m": [0]}, {"m": range(60), "n": range(61)}])
def test_a_patient_who_alone_lacks_an_intermediate_is_left_out(gaps, tmp_path):
    """Or the guard's sums of weights, for one intermediate less the other, would be that patient's covariates."""
    primary, site = (each.assign(n=np.cos(each.index), id=each.index) for each in (PRIMARY, SITE))
    for column, rows in gaps.items():
        site.loc[rows, column] = np.nan
    replies = []
    for name, frame in (("with", site), ("without", site[site.m.isna() == site.n.isna()])):
        network = Network(tmp_path / name / "exchange", north=frame)
        network.play(evaluation(cut_at(0), primary, intermediates=["m", "n"], id="id"))
        replies.append(leaves([without_digests(network.read(message)) for message in ("reply-1", "reply-2")]))
    assert replies[0] == pytest.approx(replies[1])


def test_the_opposite_of_a_rule_counts_as_answered(tmp_path):
    network = Network(tmp_path / "exchange", north=SITE)
    network.play(evaluation(cut_at(0), method="ho"))
    network.play(evaluation(cut_at(between(1), arms=(1, 0)), method="ho"))
    assert withheld(network, "reply-3") is not None


def test_a_rule_on_a_covariate_that_is_no_longer_asked_for_still_counts(tmp_path):
    """The copy of x1 puts three patients on the other side."""
    primary, site = PRIMARY.assign(copy=PRIMARY.x1), SITE.assign(copy=SITE.x1 - between(3))
    Network(tmp_path / "first", north=site).play(
        evaluation(cut_at(0, "copy"), primary, covariates=["x1", "x2", "copy"])
    )
    for place, (threshold, reason) in enumerate([(0, "near_rule"), (1, None)]):
        network = Network(tmp_path / str(place), north=site)
        network.play(evaluation(cut_at(threshold)))
        assert withheld(network, "reply-2") == reason


@pytest.mark.parametrize("settings", [{"mask_below": 50}, {"intermediates": ["m", "n"]}])
def test_a_second_study_whose_counts_differ_by_a_few_is_refused(settings, tmp_path):
    primary = PRIMARY.assign(ward=np.repeat(["A", "B", "C", "D"], [300, 160, 20, 20]), n=np.cos(PRIMARY.index))
    site = SITE.assign(ward=np.repeat(["A", "B", "Z", "C"], [900, 500, 3, 97]), n=np.cos(SITE.index))
    site.loc[:2, "n"] = np.nan
    columns = {"covariates": ["x1", "x2", "ward"]}
    Network(tmp_path / "first", north=site).round(evaluation(cut_at(0), primary, **columns))
    with pytest.raises(InputError, match="would differ by a few patients"):
        Network(tmp_path / "second", north=site).round(evaluation(cut_at(0), primary, **columns | settings))
    assert not (tmp_path / "second/north/reply-1.json").exists()


@pytest.mark.parametrize("skew", [0, 3])
def test_a_value_belongs_to_its_nearest_knot_in_a_batch_of_any_size(skew):
    column = np.random.default_rng(0).standard_normal(40_000)
    column = np.exp(skew * column) + column
    cells = Cells.of(column[:5000], 11)
    column[:70] = np.resize((cells.knots[:-1] + cells.knots[1:]) / 2, 70)
    assert (cells.place(column) == np.concatenate([cells.place(part) for part in np.split(column, 40)])).all()
    assert (cells.place(column)[70:] == np.abs(column[70:, None] - cells.knots).argmin(axis=1)).all()
