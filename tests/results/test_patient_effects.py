"""`Model.effects`: against a known truth, from a saved model, on Spark, and what the saved model holds."""

import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

from coda_spark import Coda, InputError, load
from tests.federation.network import Network
from tests.samples import DATA

COVARIATES = ["age", "marker", "ward", "frail"]


def patients(rows, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(60, 12, rows), "marker": rng.lognormal(0, 0.6, rows)})
    frame["ward"], frame["frail"] = rng.choice(["north", "south", "east"], rows), rng.random(rows) < 0.3
    treated = rng.random(rows) < expit((frame.age - 60) / 20)
    frame["drug"] = np.where(treated, "new", "control")
    return frame.assign(y=frame.age / 12 + treated * truth(frame) + rng.normal(size=rows))


def truth(frame):
    return 1.5 * (frame.age > 65) - 1.0 * (frame.ward == "south")


def fit(frame, auxiliary=None, **settings):
    columns = {"covariates": COVARIATES, "treatment": "drug", "outcome": "y"}
    return Coda(**columns | {"honest": False, "resamples": 0} | settings).fit(frame, auxiliary)


def error(effects, true):
    return float(np.sqrt(np.mean((effects.estimate - true) ** 2)))


def coverage(effects, true):
    return float(np.mean((effects.low <= true) & (true <= effects.high)))


@pytest.fixture(scope="module")
def model():
    return fit(patients(1500))


NEW = patients(400, seed=1)


def test_effects_are_near_the_truth_and_in_the_frames_order(model):
    shuffled = NEW.sample(frac=1, random_state=0).set_axis([f"p{at % 300}" for at in range(400)])
    effects = model.effects(shuffled)
    assert list(effects) == ["estimate", "low", "high"]
    assert effects.index.equals(shuffled.index)
    assert error(effects, truth(shuffled).to_numpy()) < 0.3 * truth(NEW).std()
    assert coverage(effects, truth(shuffled).to_numpy()) > 0.9
    assert (effects.high - effects.low).median() < 1.2
    assert np.allclose(model.effects(shuffled[7:8]), effects[7:8])
    assert np.allclose(model.effects(pa.Table.from_pandas(shuffled)), effects)


def test_either_arm_may_be_named(model):
    usual, back = model.effects(NEW), model.effects(NEW, arm="control")
    assert usual.equals(model.effects(NEW, arm="new", versus="control"))
    assert back.equals(model.effects(NEW, versus="new"))
    assert np.allclose(back, -usual[["estimate", "high", "low"]])
    with pytest.raises(InputError, match=r"given as arm= is no arm. The arms of 'drug' are 'control', 'new'"):
        model.effects(NEW, arm="New")
    with pytest.raises(InputError, match="two different arms"):
        model.effects(NEW, arm="new", versus="new")


@pytest.mark.parametrize(
    "settings",
    [{"direction": "minimize"}, {"rewards": "scores", "rule_covariates": ["frail"]}, {"costs": {"new": 0.5}}],
    ids=str,
)
def test_how_the_rule_is_chosen_does_not_change_them(model, settings):
    assert np.allclose(fit(patients(1500), **settings).effects(NEW), model.effects(NEW))


def test_row_order_does_not_change_them_and_alpha_only_their_width(model):
    other, usual = fit(patients(1500)[::-1], alpha=0.2).effects(NEW), model.effects(NEW)
    assert np.allclose(other.estimate, usual.estimate)
    assert np.allclose((other.high - other.low) / (usual.high - usual.low), 1.2816 / 1.96, rtol=0.002)


def test_three_arms_are_compared_in_pairs():
    frame, rng = patients(1800), np.random.default_rng(2)
    frame["drug"] = rng.choice([10, 20, 30], len(frame))
    frame["y"] = (frame.drug == 20) * truth(frame) + (frame.drug == 30) * (1 - 2 * frame.frail) + rng.normal(size=1800)
    model = fit(frame)
    pairs = {pair: model.effects(NEW, arm=pair[0], versus=pair[1]) for pair in [(20, 10), (30, 10), (30, 20)]}
    for effects, true in zip(
        pairs.values(), [truth(NEW), 1 - 2 * NEW.frail, 1 - 2 * NEW.frail - truth(NEW)], strict=True
    ):
        assert error(effects, true) < 0.35
        assert coverage(effects, true) > 0.88
    assert np.allclose(pairs[30, 20].estimate, pairs[30, 10].estimate - pairs[20, 10].estimate)
    with pytest.raises(InputError, match=r"Name two different arms.*10, 20, 30"):
        model.effects(NEW, arm=20)


def test_the_effect_on_a_chance_follows_the_risk_and_stays_within_one():
    def risk(frame, treated):
        return expit((frame.age - 75) / 8 - 1.2 * treated)

    frame = patients(2500)
    frame["y"] = np.random.default_rng(3).random(2500) < risk(frame, frame.drug == "new")
    effects, true = fit(frame).effects(NEW), risk(NEW, 1) - risk(NEW, 0)
    assert error(effects, true) < 0.6 * true.std()
    assert coverage(effects, true) > 0.9
    cured = fit(patients(200).assign(y=lambda frame: frame.drug == "new")).effects(NEW)
    assert cured.high.max() == 1
    assert cured.low.min() > 0.5


def test_there_is_no_number_where_an_arm_is_barred():
    frame = patients(900)
    frame.loc[frame.frail, "drug"] = "control"
    assert fit(frame).effects(NEW).isna().all(axis=1).equals(NEW.frail)


def test_copies_of_a_patient_do_not_narrow_the_intervals():
    frame = patients(400).assign(patient=range(400))
    once, repeated = (fit(pd.concat([frame] * copies), id="patient").effects(NEW) for copies in (1, 5))
    assert 0.8 < (repeated.high - repeated.low).mean() / (once.high - once.low).mean() < 1.3


def test_weights_undo_a_sampling_that_depends_on_the_outcome():
    frame = patients(6000)
    chance = np.where((frame.drug == "new") & (frame.y < 5.5), 0.25, 0.6)
    sampled = frame.assign(w=1 / chance)[np.random.default_rng(4).random(6000) < chance]
    weighted, plain = (fit(sampled, **settings).effects(NEW) for settings in ({"weight": "w"}, {}))
    assert abs((weighted.estimate - truth(NEW)).mean()) < 0.15 < (plain.estimate - truth(NEW)).mean()
    assert coverage(weighted, truth(NEW)) > 0.9


def test_a_censored_outcome_gives_the_effect_on_survival():
    def hazard(frame, treated):
        return np.exp(-2.0 * treated * frame.frail)

    frame, rng = patients(2000), np.random.default_rng(5)
    event, censoring = rng.exponential(1 / hazard(frame, frame.drug == "new")), rng.exponential(2.5, 2000)
    frame = frame.assign(y=np.minimum(event, censoring), died=event <= censoring)
    effects = fit(frame, event="died", horizon=1, measure="survival").effects(NEW)
    true = np.exp(-hazard(NEW, 1)) - np.exp(-hazard(NEW, 0))
    assert error(effects, true) < 0.4 * true.std()
    assert coverage(effects, true) > 0.9


def test_the_input_is_checked_as_a_rules_is(model):
    with pytest.raises(InputError, match=r"'marker' is higher.*unit.*force=True"):
        model.effects(NEW.assign(marker=NEW.marker * 88))
    with pytest.raises(InputError, match="marker"):
        model.effects(NEW.drop(columns="marker"))
    coded = NEW.assign(age=NEW.age.mask(NEW.index == 3, 999))
    with pytest.warns(UserWarning, match="1 of 400 rows get no estimate, because 'age' holds a code"):
        assert np.flatnonzero(model.effects(coded).estimate.isna()).tolist() == [3]
    assert model.effects(coded, force=True).notna().all(axis=None)


def test_a_level_that_was_never_seen_gets_a_wider_interval(model):
    with pytest.warns(UserWarning, match="'ward' has a level"):
        effects = model.effects(NEW.assign(ward=NEW.ward.mask(NEW.index == 0, "west")))
    known = model.effects(NEW)
    assert effects.high[0] - effects.low[0] > known.high[0] - known.low[0]


def test_a_saved_model_gives_the_same_effects(model, tmp_path):
    model.save(tmp_path)
    assert load(tmp_path) == model
    assert load(tmp_path).effects(NEW).equals(model.effects(NEW))
    assert (tmp_path / "result.json").stat().st_size < 200_000


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda stored: stored.update(format_version=2), "Upgrade"),
        (lambda stored: stored["curves"].clear(), "a curve is lost"),
        (lambda stored: stored["curves"][0].update(knots="1 nan"), "curves.0.knots must be numbers"),
        (lambda stored: stored["terms"][0].update(spread="1"), "differ in length"),
        (lambda stored: stored["features"].pop(), "other columns"),
    ],
)
def test_a_damaged_model_is_refused(model, tmp_path, damage, words):
    stored = json.loads(json.dumps(model._json()))
    damage(stored["patient_effects"])
    (tmp_path / "result.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match=words):
        load(tmp_path)


def test_a_model_from_an_earlier_release_must_be_fitted_again():
    folder = next(path.parent for path in sorted(DATA.rglob("result.json")) if '"model"' in path.read_text())
    with pytest.raises(InputError, match=r"an earlier release made it.*Fit again"):
        load(folder).effects(NEW)


def test_the_saved_model_holds_no_patients_value():
    frame = patients(600)
    frame.loc[:4, "ward"] = "isolation room"
    frame.loc[:5, "marker"] = 1.23456789
    frame["y"] += 6 * (frame.drug == "new") * ((frame.age > 70) & frame.frail | (frame.index < 6))
    source = patients(3000, seed=6).assign(m=lambda rows: rows.y + 4 * (rows.drug == "new") * (rows.age > 70))
    coda = Coda(covariates=COVARIATES, treatment="drug", outcome="y", intermediates=["m"], resamples=0, honest=False)
    model = coda.fit(frame.assign(m=frame.y), {"north": source.drop(columns="y")})
    text, surface = json.dumps(model._json()["patient_effects"]), model._effect_model.surface
    assert len(surface.scores) > 1
    assert "isolation" not in text
    rare, unseen = (model._effect_model(frame[:1].assign(ward=each), 1, 0, "") for each in ("isolation room", "west"))
    assert (rare == unseen).all()
    stored = np.array(re.findall(r"-?\d+\.\d+", text), float)
    for rows in (frame, source):
        assert not np.isin(rows[["age", "marker", "y"]], stored).any()

    inputs = model._effect_model.inputs
    features = inputs._reading(frame).read(inputs._features)
    products = [each for each in surface.products if each and all(curve.feature < 4 for curve in each)]
    for curve in {curve for product in products for curve in product if curve.feature < 2}:
        between = np.bincount(np.searchsorted(curve.knots, features[:, curve.feature]))[1 : len(curve.knots)]
        assert (between >= 11)[1:-1].all()  # the outer two may lie beyond every patient
        assert all(len(repr(knot)) <= 7 for knot in curve.knots.tolist())
    pairs = [each for each in products if len(each) > 1]
    supports = [np.count_nonzero(np.prod([curve(features) for curve in each], axis=0)) for each in pairs]
    assert min(supports) >= 11


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"rewards": "scores", "depth": 1}], ids=str)
def test_a_source_sharpens_them_on_any_scale(settings):
    errors, covered = [], []
    for seed in range(2, 6):
        primary, source = patients(250, seed), patients(3000, seed + 10)
        source["m"] = 100 - 30 * source.pop("y")
        alone = fit(primary, **settings).effects(NEW)
        helped = fit(primary.assign(m=primary.y + primary.marker), source, intermediates=["m"], **settings).effects(NEW)
        errors.append([error(alone, truth(NEW)), error(helped, truth(NEW))])
        covered.append(coverage(helped, truth(NEW)))
    alone, helped = np.mean(errors, axis=0)
    assert helped < 0.75 * alone
    assert np.mean(covered) > 0.9


@pytest.mark.slow
def test_a_site_that_keeps_its_rows_sharpens_them_too(tmp_path):
    def by_decade(frame):
        return frame.assign(age=frame.age.round(-1))

    errors, new = [], by_decade(NEW)
    for seed in range(2, 5):
        primary, site = by_decade(patients(250, seed)), by_decade(patients(4000, seed + 10))
        primary["m"], site["m"] = primary.y + primary.marker, site.pop("y")
        network = Network(tmp_path / str(seed) / "exchange", north=site)
        helped = network.play(partial(fit, primary, intermediates=["m"]))
        errors.append([error(model.effects(new), truth(new)) for model in (fit(primary), helped)])
    alone, helped = np.mean(errors, axis=0)
    assert helped < 0.85 * alone


@pytest.mark.slow
def test_a_fit_on_spark_gives_the_same_effects(model, spark):
    assert np.allclose(fit(spark.createDataFrame(patients(1500)).repartition(3)).effects(NEW), model.effects(NEW))


def test_spark_gives_the_same_effects_beside_the_frames_own_columns(model, spark):
    rows = NEW.assign(id=range(400), age=NEW.age.mask(NEW.index == 3, 999).mask(NEW.index == 4))
    with pytest.warns(UserWarning, match="1 of 400 rows get no estimate"):
        found = model.effects(spark.createDataFrame(rows).repartition(3), arm="control")
    assert found.columns == [*rows, "estimate", "low", "high"]
    assert found.where("estimate IS NULL").count() == 1
    with pytest.warns(UserWarning, match="no estimate"):
        expected = model.effects(rows, arm="control")
    assert np.allclose(found.orderBy("id").toPandas()[list(expected)], expected, equal_nan=True)
    with pytest.raises(InputError, match="already a column 'low'"):
        model.effects(spark.createDataFrame(rows.assign(low=1)))
