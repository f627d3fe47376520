"""What the printout and the page say of sources that have the outcome, few or many."""

import functools

import pytest

from coda_spark import Coda
from coda_spark.results.report.like_warnings import merged
from tests.results.report.pages import Page
from tests.sources.test_outcome_checks import COLUMNS, PRIMARY, site


@functools.cache
def evaluated(method, sources=1, outcome=True):
    """The sources' intermediate is shifted, so the guard refuses them all."""
    frames = {f"site {seed}": site(seed, rows=60 if sources > 4 else 400, level=seed) for seed in range(1, 1 + sources)}
    frames = {name: each.assign(m=each.y + 3, y=each.y.mask(each.index < 3)) for name, each in frames.items()}
    frames = frames if outcome else {name: each.drop(columns="y") for name, each in frames.items()}
    coda = Coda(**COLUMNS, method=method, learners="linear")
    return coda.evaluate(lambda x: 1 * (x.x2 > 0), PRIMARY.assign(m=PRIMARY.y + PRIMARY.m / 2), frames)


def printed(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("method", ["robust", "effects", "he"])
def test_every_method_says_that_the_outcome_was_used_and_what_it_would_buy(method):
    result = evaluated(method)
    gains = (result.assuming[name].gains for name in ("robust", "effects"))
    robust, shared = (sum(it.high - it.low for it in (*each.one_arm.values(), each.given_care)) for each in gains)
    for text in (printed(result), Page(result._json()).text):
        assert "The outcome (y) is also recorded at site 1, and was used." in text
        assert f"and the gains' {1 - shared / robust:.0%} narrower." in text
        assert "miss more often where the primary alone differs" in text
        assert f"a share of {result.sources['site 1'].weight:.0%}" in text
        assert ('method = "he", quoted here' in text) == (method == "he")
        assert 'method = "he" Assumes' not in text.replace(".", "")  # that rung is the robust one


@pytest.mark.parametrize("outcome", [True, False])
def test_under_effects_nothing_reads_as_refused(outcome):
    result = evaluated("effects", outcome=outcome)
    assert not result.sources["site 1"].used
    page = Page(result._json())
    assert "with borrowing (effects)" in printed(result)
    assert "site 1: 400 (lends by degrees)" in printed(result)
    assert "site 1 Used 400 patients" in page["sources"]
    assert "between sites was integrated" in page["methods"]
    for text in (printed(result), page.text):
        assert not [words for words in ("failed the check", "Refused", "lends nothing", "ot used") if words in text]


@pytest.mark.slow
def test_many_sources_print_as_a_short_table():
    many, page = str(evaluated("effects", 20)), Page(evaluated("effects", 20)._json())
    assert "also recorded at all 20 sources" in many
    assert "and 5 more in model.sources" in many
    assert len(many.splitlines()) < len(str(evaluated("effects")).splitlines()) + 35
    assert many.count("rows lack 'y'") == page["summary"].count("rows lack 'y'") == 1
    assert "3 of 60" not in page.text
    assert len(evaluated("effects", 20).tables["sources"]) == 20


def test_only_like_warnings_are_merged():
    lacking = [f"{name}: {rows} of 90 rows lack 'x1'. So." for name, rows in {"a": 2, "a b": 30, "c": 4}.items()]
    others = ["primary: 5 of 90 rows lack 'x1'. So.", "c: 4 of 90 rows lack 'x2'. So.", "No source."]
    told = merged([*lacking, *others], ["a", "a b", "c"])
    assert told == [f"{lacking[1]} There are like warnings for a and c.", *others]
    assert merged(lacking[1:], ["a", "a b", "c"]) == lacking[1:]
