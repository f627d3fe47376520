"""The words for flags, years and times, and the paragraph of methods."""

import functools
import json
import re

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, load
from coda_spark.results.model import Model
from coda_spark.results.report.references import REFERENCES
from coda_spark.rules.stored import read_rule
from coda_spark.schemas.result import FitResult
from tests.results.report.fits import stored, usual
from tests.results.report.pages import Page
from tests.samples import DATA


@functools.cache
def patients():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ulcer": rng.integers(2, size=600), "year": rng.integers(1980, 1996, 600)})
    frame["drug"] = rng.choice(["celecoxib", "diclofenac"], 600)
    frame["y"] = 2.0 * ((frame.drug == "celecoxib") == frame.ulcer) + rng.normal(size=600)
    return frame.assign(bleed=rng.exponential(100, 600), seen=rng.random(600) < 0.7, m=frame.y + rng.normal(size=600))


def coda(**settings):
    columns = {"covariates": ["ulcer", "year"], "treatment": "drug", "outcome": "y"}
    return Coda(**(columns | {"learners": "linear", "depth": 1, "folds": 2} | settings))


def test_a_flag_is_no_or_yes_a_year_has_no_comma_and_the_stored_rule_has_neither(tmp_path):
    source = patients().drop(columns="y").sample(frac=0.5, random_state=0).assign(m=0.0)
    model = coda(intermediates=["m"]).fit(patients(), source)
    page = Page(stored(model))
    assert "Give diclofenac if ulcer is no." in page["summary"]
    assert "if ulcer is yes" in str(model)
    assert not re.search(r"ulcer (is at most|is above|<=|>|at) 0|1,9\d\d", page.text + str(model))
    assert re.search(r"198\d", page["covariates"])
    model.save(tmp_path)
    saved = json.loads((tmp_path / "rule.json").read_text())
    assert (saved["tree"]["left_if"], saved["tree"]["value"], "labels" in saved) == ("at_most", 0, False)
    assert str(read_rule(tmp_path / "rule.json")) == str(model.rule)


def test_a_flag_in_an_exception_a_score_and_a_sex():
    model = coda(rule="linear", never={"diclofenac": "ulcer = 1"}, resamples=0, honest=False).fit(patients())
    assert "Give celecoxib if ulcer is yes" in str(model.rule)
    model = coda(covariates=["sex"], resamples=0, honest=False).fit(patients().rename(columns={"ulcer": "sex"}))
    assert "if sex is 1" in str(model.rule)


@pytest.mark.parametrize(
    ("measure", "label", "words"),
    [
        ("survival", {"unit": "days"}, "chance of being free of the event (bleed) for 90 days"),
        ("survival", {"name": "days to bleeding"}, "chance of being free of bleeding until time 90"),
        ("risk", {"name": "time", "unit": "days"}, "chance of the event within 90 days"),
        ("restricted_mean", {"unit": "days"}, "time to bleed in days, counted up to 90 days"),
    ],
)
def test_a_time_to_an_event_is_told_as_one(measure, label, words):
    timed = coda(outcome="bleed", event="seen", horizon=90, measure=measure, labels={"bleed": label})
    result = timed.evaluate(lambda _: "celecoxib", patients())
    for text in (str(result), Page(stored(result))["values"], result.methods):
        assert words in text
    assert "Censored times" in result.methods


def test_the_methods_of_a_fit_with_sources_cite_what_they_list():
    methods = Model(FitResult.model_validate(usual())).methods
    paragraph, references = methods.split("\n\nReferences\n")
    for words in ("in 600 patients", "depth at most 1", "2-fold", "calibrated on north (", "corrected for optimism"):
        assert words in paragraph
    assert " ".join(paragraph.split()) in Page(usual())["methods"]
    cited = {each for group in re.findall(r"\(([^()]*, \d{4})\)", paragraph) for each in group.split("; ")}
    assert references.split("\n") == [REFERENCES[each] for each in sorted(cited)]
    assert not re.search("Censored|issing|weights|cost|clustered|known|contraindication", paragraph)


def test_the_methods_tell_only_of_steps_that_were_taken():
    frame = patients().assign(key=np.arange(600) // 2, w=1 + patients().ulcer, y=patients().y.where(patients().seen))
    known = {"outcome": "linear", "propensity": {"celecoxib": 0.5, "diclofenac": 0.5}}
    given = coda(id="key", weight="w", learners=known, folds=1).evaluate(lambda _: "celecoxib", frame).methods
    for words in ("600 records of 300 patients", "sampling weights", "as known", "without cross-fitting", "at random"):
        assert words in given
    assert not re.search("search|optimis|confound|Auxiliary", given)

    limited = coda(honest=False, rewards="scores", cap={"celecoxib": 0.3}, missing_outcome="drop").fit(frame).methods
    for words in ("is optimistic", "on doubly robust scores", "At most 30% could get celecoxib", "were excluded"):
        assert words in limited
    assert "under a rule learned in the same way without them" in load(DATA / "format-2-effects").methods


def test_the_methods_and_table_1_tell_of_an_exception_that_the_rule_does_not_need():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["x", "y"]).assign(a=[0, 1] * 150)
    coda = Coda(covariates=["x"], treatment="a", outcome="y", never={1: "x > 0.5"})
    result = coda.evaluate(lambda _: 0, frame)
    assert "could not receive a treatment were counted under" in result.methods
    assert "among those who may get every treatment" in result.tables["table_1"].attrs["note"]
    assert "could not receive" not in coda.set_params(never={}).evaluate(lambda _: 0, frame).methods
