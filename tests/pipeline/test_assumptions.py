"""The intervals by what they assume of the sources, and what is said of a source that lent nothing."""

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, load
from tests.samples import DATA, assert_same_value

ROLES = {"covariates": ["x"], "treatment": "a", "intermediates": ["m"], "outcome": "y", "resamples": 0}


def patients(rng, count, shift=0.0):
    """Treating all is worth 0.5."""
    x, a = rng.normal(size=count), rng.integers(0, 2, count)
    m = 0.5 * a + 0.3 * x + rng.normal(size=count)
    return pd.DataFrame({"x": x, "a": a, "m": m + shift, "y": m + rng.normal(0, 0.3, count)})


@pytest.mark.slow
def test_the_default_covers_where_an_unseen_shift_breaks_the_papers_interval():
    covered = {"robust": 0, "effects": 0, "he": 0}
    for rng in map(np.random.default_rng, range(40)):
        result = Coda(**ROLES).evaluate(lambda _: 1, patients(rng, 400), patients(rng, 2000, 0.11))
        assert result.value == result.assuming["robust"].value == result.primary_only.value
        for method, intervals in result.assuming.items():
            covered[method] += intervals.value.low <= 0.5 <= intervals.value.high
    assert covered["robust"] >= 35
    assert covered["he"] <= 30


@pytest.mark.parametrize("limits", [{}, {"costs": {1: 0.1}}])
def test_stating_a_method_only_chooses_which_interval_is_quoted(limits, tmp_path):
    rng = np.random.default_rng(0)
    samples = patients(rng, 500), patients(rng, 2000)
    robust, stated = (Coda(**ROLES | limits, method=method).fit(*samples) for method in (None, "he"))
    assert robust.rule == stated.rule
    assert robust.assuming == stated.assuming
    for model, method in ((robust, "robust"), (stated, "he")):
        quoted = model.assuming[method]
        assert (model.value, model.honest_value, model.gains) == (quoted.value, quoted.honest_value, quoted.gains)
        assert f'method = "{method}", quoted here' in repr(model)
    assert stated.honest_value.se < 0.7 * robust.honest_value.se
    assert_same_value(robust.value, Coda(**ROLES, method="primary").evaluate(robust.rule, samples[0]).value)
    if limits:
        assert robust.allocation.net_value.se == pytest.approx(robust.honest_value.se, rel=0.02)
    robust.save(tmp_path)
    assert load(tmp_path).assuming == robust.assuming
    assert "Stating that would make the value" in (tmp_path / "report.html").read_text()


def test_a_source_that_passes_the_checks_and_lends_nothing_gets_no_credit(tmp_path):
    rng = np.random.default_rng(1)
    primary, source = (patients(rng, count).assign(m=rng.normal(size=count)) for count in (500, 1000))
    model = Coda(**ROLES, method="he").fit(primary, {"north": source.drop(columns="y")})
    assert model.sources["north"].used
    assert not model.sources["north"].lent
    assert "took no noise off" in repr(model)
    model.save(tmp_path)
    assert "with help from" not in (tmp_path / "report.html").read_text()


def test_an_older_result_has_the_interval_that_it_quotes():
    model = load(DATA / "format-2")
    assert model.assuming["he"].honest_value == model.honest_value
    assert model.findings == []


def test_a_clean_trial_with_one_best_arm_has_a_finding_and_no_warning():
    model = Coda(**ROLES | {"resamples": 20}).fit(patients(np.random.default_rng(2), 800))
    assert model.warnings == []
    assert "the rule gives everyone '1'" in model.findings[0]
    assert "Read the warnings" not in repr(model)
