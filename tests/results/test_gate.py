"""A refit against the rule in service."""

import numpy as np
import pytest

from coda_spark import InputError, load
from coda_spark.rules.stored import rule_from_json, rule_to_json
from coda_spark.schemas.json_files import json_text
from coda_spark.simulation.scenarios import SCENARIO_1
from tests.jobs import contents, run, write_job
from tests.samples import assert_same_fit, assert_same_value, coda, draw


def split(column, left, right, value=0.0):
    sides = {"left": left, "right": right}
    sides = {side: node if isinstance(node, dict) else {"recommend": node} for side, node in sides.items()}
    return {"column": column, "type": "number", "left_if": "at_most", "value": value, "missing": "left", **sides}


def rule(tree):
    return rule_from_json({"format_version": 2, "kind": "tree", "treatment": "a", "arms": [0, 1], "tree": tree}, "")


POOR = rule(split("x1", 0, 1))
BEST = rule(split("x1", split("x2", 1, 0), split("x2", 0, 1)))
FRAMES = draw(rows=(2000, 3000))


@pytest.fixture(scope="module")
def model():
    return coda(resamples=0).fit(*FRAMES, against=POOR)


def test_a_better_rule_passes_with_its_true_gain_and_who_changes(model):
    against, primary = model.against, FRAMES[0]
    truth = SCENARIO_1.true_value(model.rule.predict) - SCENARIO_1.true_value(POOR.predict)
    assert against.better
    assert abs(against.gain.estimate - truth) < 3 * against.gain.se
    was, now = POOR.predict(primary), model.rule.predict(primary)
    assert against.changed == np.mean(was != now)
    assert sum(change.rows for change in against.changes if change.now == 1) == np.sum(now > was)
    assert_same_value(against.value, coda().evaluate(POOR, *FRAMES).value)
    assert_same_fit(model, coda(resamples=0).fit(*FRAMES))


def test_the_gain_over_one_arm_is_the_usual_one():
    fitted = coda(resamples=0, direction="minimize").fit(*FRAMES, against=rule({"recommend": 1}))
    assert_same_value(fitted.against.gain, fitted.gains.one_arm["1"])


def test_two_values_get_the_guarded_interval():
    primary = FRAMES[0].assign(y=FRAMES[0].y > 5)
    fitted = coda(resamples=0).fit(primary, against=rule({"recommend": 0}))
    assert_same_value(fitted.against.gain, fitted.gains.one_arm["0"])


def test_the_best_rule_is_not_beaten_nor_a_rule_by_itself(model):
    assert not coda(resamples=0).fit(*FRAMES, against=BEST).against.better
    same = coda(resamples=0).fit(*FRAMES, against=model.rule).against
    assert (same.better, same.changed, same.changes) == (False, 0, [])


def test_a_gain_that_is_only_extrapolated_does_not_pass():
    primary = FRAMES[0].assign(a=lambda rows: rows.a * (rows.x1 <= 0))
    primary["y"] = primary.x2 + 2 * primary.a + np.random.default_rng(0).normal(size=len(primary))
    fitted = coda(resamples=0, intermediates=[]).fit(primary, against=rule(split("x1", 1, 0)))
    assert not fitted.rule.predict(primary[primary.x1 > 0.05]).any()
    assert not fitted.against.better


@pytest.mark.parametrize(("slope", "passes"), [(8, False), (0, True)])
def test_the_change_needs_enough_effective_patients(slope, passes):
    """Each arm was given to half of those whose arm changes. With a slope, few of them could have had either."""
    rng, primary = np.random.default_rng(1), FRAMES[0][:1000].copy()
    primary["chance"] = np.clip(1 / (1 + np.exp(slope * primary.x2)), 0.01, 0.99)  # known, so there are no exceptions
    primary["a"] = 1 * (rng.random(1000) < primary.chance)
    primary["y"] = 3 * primary.a + rng.normal(size=1000)
    estimator = coda(resamples=0, intermediates=[], learners={"propensity": {1: "chance"}})
    against = estimator.fit(primary, against=rule(split("x1", 1, 0))).against
    assert against.gain.low > 0
    assert against.better == passes


def test_a_rule_for_another_treatment_is_warned_of():
    fitted = coda(resamples=0, treatment="drug").fit(FRAMES[0].rename(columns={"a": "drug"}), against=POOR)
    assert any("learned for the treatment 'a'" in each for each in fitted.warnings)


@pytest.mark.slow
def test_spark_and_a_sample_give_the_same(spark):
    estimator = coda(resamples=0, row_limit=800)
    here, there = (estimator.fit(*each, against=POOR) for each in (FRAMES, map(spark.createDataFrame, FRAMES)))
    assert_same_value(here.against.gain, there.against.gain)
    assert here.against.changes == there.against.changes


def test_it_is_printed_saved_and_reported(model, tmp_path):
    model.save(tmp_path)
    assert load(tmp_path).against == model.against
    for text in (repr(model), (tmp_path / "report.html").read_text()):
        assert "The new rule is shown to be better" in text
        assert "flatter it" in text


def test_the_gate_keeps_the_rule_in_service(tmp_path, capsys):
    job, out = write_job(tmp_path), tmp_path / "model"
    (tmp_path / "poor.json").write_text(
        json_text(rule_to_json(rule(split("x1", split("x2", 0, 1), split("x2", 1, 0)))))
    )
    gated = ("fit", job, "--out", out)
    assert run(*gated, "--against", tmp_path / "poor.json") == 0
    before = contents(out)
    assert run(*gated, "--against", out / "rule.json", "--set", "depth=1") == 5
    assert "not shown to be better" in capsys.readouterr().err
    assert contents(out) == before
    assert run(*gated, "--set", "require_better=true") == 2
    elsewhere = ("fit", job, "--out", tmp_path / "candidate", "--against", out / "rule.json", "--set", "depth=1")
    assert run(*elsewhere, "--set", "require_better=true") == 5
    assert run(*elsewhere) == 0
    with pytest.raises(InputError, match="not shown to be better"):
        load(tmp_path / "candidate").save(out)
    assert contents(out) == before


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(InputError, match=r"rule in service.*'x9', which is no covariate"):
        coda().fit(*FRAMES, against=rule(split("x9", 0, 1)))
    with pytest.raises(InputError, match="honest = true"):
        coda(honest=False).fit(*FRAMES, against=POOR)
    assert coda().fit(FRAMES[0][:60], against=POOR).against.gain is None
