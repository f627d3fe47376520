"""What a search on effects adds to a result, in the printout and on the page."""

import functools
from dataclasses import replace

import pytest

from coda_spark import load
from coda_spark.rules.stored import rule_from_json
from coda_spark.schemas.estimates import Value
from tests.results.report.fits import clinic, coda, effects_record, rule_of, split, stored
from tests.results.report.pages import Page
from tests.samples import DATA

LABELS = {"lactate": {"name": "serum lactate", "unit": "mmol/L"}, "urine": {"name": "urine output", "unit": "mL"}}


@functools.cache
def fitted():
    """A split on lactate. North lends to the value, and the guard refuses south."""
    others = {"north": clinic(500, 1), "south": clinic(300, 2, shift=2)}
    others = {name: each.drop(columns="score") for name, each in others.items()}
    model = coda(depth=1, labels=LABELS, rewards="scores", resamples=0).fit(clinic(400), others)
    return model._with(**effects_record(2))


def amended(model, key, **fields):
    return model._with(**{key: model._json()[key] | fields})


def with_south(**fields):
    """With no source that lends to the value."""
    return fitted()._with(sources={"south": replace(fitted().sources["south"], weight=0.0, **fields)})


def shown(model):
    return " ".join(str(model).split()), Page(stored(model))


def test_what_each_source_gave():
    south = with_south(informs={"urine": -0.4231}).sources
    text, page = shown(fitted()._with(sources=fitted().sources | south))
    for words in (text, page["sources"].replace(". To the", " To the")):
        assert "To the rule: nothing To the value: urine output for every treatment" in words
        assert "effect of treatment on urine output in mL (weight -0.423) To the value: nothing" in words
    assert "south: 300 (used for the rule only)" in text
    assert "south Used for the rule only 300 patients It differs from the primary data" in page["sources"]
    assert "with help from north and south" in page["summary"]


def test_a_source_that_gave_nothing_and_what_it_lacks():
    text, page = shown(with_south(checks={}, lacks={"covariates": ["lactate", "age"], "arms": ["saline"]}))
    lacks = "It lacks: any record of serum lactate or age; any patient given saline"
    assert f"south To the rule: nothing To the value: nothing {lacks}" in text
    assert (
        f"on every characteristic, and it lacks some. To the rule: nothing. To the value: nothing. {lacks}" in page.text
    )
    assert "weight" not in text + page["sources"]


@pytest.mark.parametrize("informs", [{"urine": 0.5}, {}])
def test_both_values_are_shown_where_only_the_rules_had_help(informs):
    """With no weights, a source has informed only the rules behind the honest value."""
    model = with_south(informs=informs)._with(honest_value=Value(7.5, 0.1, 7.3, 7.7))
    text, page = shown(amended(model, "primary_only", rule=model._json()["rule"]))
    assert "rule from all sources 7.500 se 0.100 95% interval 7.300 to 7.700 primary only" in text
    assert "Rule from all sources 7.50 (7.30 to 7.70) Primary data only" in page["values"]
    assert "its value rests on the primary data alone" in page["values"]
    assert "borrow" not in page["values"]


def test_one_value_is_shown_where_nothing_helped():
    model, alone = with_south(), fitted()._json()["primary_only"]
    text, page = shown(model._with(**alone))
    assert "from all sources" not in text
    assert "borrow nothing" in page["values"]


def test_an_evaluated_rule_owes_nothing_to_a_source():
    evaluation = coda().evaluate(rule_of(split("lactate", 2, "albumin", "saline")), clinic(200), clinic(200, 1))
    text, page = shown(evaluation)
    assert "To the value: urine" in page["sources"]
    assert "To the rule" not in text + page.text


def test_what_each_level_gains():
    text, page = shown(fitted())
    assert "level 1, kept: 0.812 on the rows that chose the tree honest 0.7000 se 0.0500" in text
    assert "-0.1400 to 0.0600 level 3, not kept: 0 on the rows that chose the tree Firmness" in text
    rows = "1, kept +0.81 +0.70 (0.60 to 0.80) 2, not kept +0.02 -0.04 (-0.14 to 0.06) 3, not kept 0.00 not measured"
    assert page["levels"].endswith(rows)


def test_what_the_rule_was_searched_on():
    text, page = shown(fitted())
    assert "searched on smoothed estimates" in text
    assert "searched on smoothed estimates" in page["search"]
    assert "Search rewards effects binned false Versions" in page["settings"]

    on_scores = amended(fitted(), "search", rewards="scores", iterations=2, levels=[])
    text, page = shown(on_scores)
    assert "doubly robust scores. Firmness" in text
    assert "Search rewards scores iterations 2" in page["settings"]
    assert "levels" not in page.ids
    assert "scores, because that clearly beat smoothing" in str(amended(on_scores, "settings", rewards="effects"))


def test_how_firm_the_rule_is():
    text, page = shown(fitted())
    for words in (text, page["firmness"]):
        assert "The rule is firm. The search was repeated on 20 random half-samples" in words
        assert "91% of patients kept their treatment" in words
        assert "ventilated" not in words
    assert "from the top: 97%, 87%" in text
    assert "serum lactate: 35% ward: 85% age: 10%" in text
    assert "serum lactate at 2.7 mmol/L: 80% (2.4 to 3.1 mmol/L)" in text
    assert "serum lactate 35% ward 85% age 10%" in page["firmness"]
    assert "serum lactate at 2.7 mmol/L 80% 2.4 to 3.1 mmol/L" in page["firmness"]
    assert page["rule"].index("97% keep it") < page["rule"].index("above") < page["rule"].index("87% keep it")


def test_a_rule_that_is_not_firm():
    cut = {"column": "age", "threshold": 60, "share": 0.0, "low": None, "high": None}
    many = {f"x{place}": 0.05 for place in range(15)}
    text, page = shown(
        amended(fitted(), "firmness", firm=False, thresholds=[cut], covariates=many, leaves=[0.999, None])
    )
    for words in ("The rule is not firm.", "over 99%, no patients", "and 3 more", "age at 60: 0% (none)"):
        assert words in text
    assert "The rule is not firm." in page["firmness"]
    assert page["rule"].count("keep it") == 1


def test_figures_of_few_patients_are_withheld_on_the_page_only():
    model = with_south(informs={"urine": 0.5})
    first, second = model._json()["leaves"]
    model = model._with(leaves=[first | {"rows": 7, "arms": {"albumin": 3, "saline": 4}}, second])
    model = amended(model, "counts", south=model._json()["counts"]["south"] | {"patients": 9})
    text, page = shown(model)
    assert "(weight withheld)" in page["sources"]
    assert page["levels"].endswith(
        "1, kept withheld withheld 2, not kept withheld withheld 3, not kept withheld withheld"
    )
    assert "97%" not in page.text
    assert "87% keep it" in page["rule"]
    for words in ("(weight 0.5)", "0.812", "97%, 87%"):
        assert words in text
    assert "firmness" not in shown(amended(fitted(), "settings", mask_below=500))[1].ids


@pytest.mark.parametrize(
    "body",
    [
        {"kind": "tree", "tree": {"recommend": "aspirin"}},
        {"kind": "linear", "terms": [{"factors": [], "coefficients": [1]}]},
    ],
)
def test_one_arm_for_all_is_said_in_so_many_words(body):
    rule = rule_from_json({"format_version": 2, "treatment": "drug", "arms": ["albumin", "aspirin"], **body}, "")
    text, page = shown(coda().evaluate(rule, clinic(200, arms=("albumin", "aspirin"))))
    assert "Rule Give everyone aspirin. Value" in text
    assert "Give everyone aspirin." in page["summary"]


def test_it_all_survives_saving(tmp_path):
    model = with_south(informs={"urine": 0.5}, lacks={"arms": ["saline"]})
    model.save(tmp_path)
    assert str(load(tmp_path)) == str(model)


@pytest.mark.parametrize("name", ["format-1", "format-1-linear", "format-2"])
def test_an_older_result_shows_none_of_it(name):
    text, page = shown(load(DATA / name))
    assert "search" not in page.ids
    for words in ("searched on", "half-samples", "To the rule", "with other sources"):
        assert words not in text + page.text
