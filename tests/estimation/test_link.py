"""The learned link, against the true one, and the guard that stands behind it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda
from coda_spark.data.rows import Rows
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.estimation.link_training import LinkTrainer
from coda_spark.nuisance.cross_fitting import Trainer
from coda_spark.schemas.learners import Learners

LINKS = {
    "threshold": lambda m, a: 3.0 * (m > 0.6),
    "U": lambda m, a: 1.2 * m**2,
    "opposite slopes": lambda m, a: 2 * (2 * a - 1) * m,
    "line": lambda m, a: 2 * m,
}
COLUMNS = {"covariates": ["x", "z"], "treatment": "a", "outcome": "y", "intermediates": ["m"], "method": "he"}


def patients(seed, rows, link, noise=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "other"]).assign(a=rng.integers(2, size=rows))
    frame["m"] = 0.4 * frame.z + noise * rng.normal(size=rows)
    frame["true"] = LINKS[link](frame.m, frame.a)
    return frame.assign(y=frame.true + 0.3 * frame.a * frame.x + 0.5 * rng.normal(size=rows))


def samples(link, noise=1.0):
    return patients(0, 600, link), patients(1, 3000, link, noise).drop(columns="y")


def rule(rows):
    return (rows.x > 0).astype(int)


def evaluate(primary, sources, **settings):
    return Coda(**COLUMNS | settings).evaluate(rule, primary, sources)


@pytest.mark.parametrize(("link", "method"), [("threshold", "he"), ("U", "ho"), ("opposite slopes", "he")])
def test_the_learned_link_is_nearly_as_good_as_the_true_one(link, method):
    learned = evaluate(*samples(link), method=method, intermediates=["m", "other"], guard=False)
    true = evaluate(*samples(link), method=method, intermediates=["true"], guard=False)
    assert learned.value.se < 1.1 * true.value.se < 0.8 * learned.primary_only.value.se
    assert learned.value.estimate == pytest.approx(true.value.estimate, abs=true.value.se)
    assert learned.sources["auxiliary"].curved == ([] if link == "opposite slopes" else ["m"])


def test_a_line_assumes_nothing_of_the_spread():
    result = evaluate(*samples("line", noise=1.5))
    assert result.sources["auxiliary"].curve is None
    assert result.value.se < 0.8 * result.primary_only.value.se


def test_a_noisier_assay_loses_the_curve_and_keeps_its_mean():
    result = evaluate(*samples("threshold", noise=1.5))
    report = result.sources["auxiliary"]
    assert (report.used, report.lent, report.curved, report.curve.passed) == (True, True, [], False)
    assert "variance of 'm' is higher" in report.curve.detail
    assert any("not the curve" in warning for warning in result.warnings)
    assert result.value.low < patients(2, 200_000, "threshold").true.mean() + 0.12 < result.value.high


def test_an_intermediate_with_a_stated_shift_lends_no_curve():
    result = evaluate(*samples("U"), max_shift=0.05)
    assert result.sources["auxiliary"].curve is None
    assert result.value.se > 0.9 * result.primary_only.value.se


def test_gaps_and_a_source_that_lacks_the_curved_intermediate():
    primary, source = samples("U")
    source = source.assign(m=source.m.mask(source.index % 4 == 0))
    lacking = patients(3, 500, "U").drop(columns="y").assign(m=np.nan)
    result = evaluate(primary, {"gaps": source, "lacks": lacking}, intermediates=["m", "other"], guard=False)
    assert (result.sources["gaps"].curved, result.sources["lacks"].curve) == (["m"], None)
    assert result.value.se < 0.75 * result.primary_only.value.se
    assert result.value.estimate == pytest.approx(1.2 * 1.16 + 0.12, abs=3 * result.value.se)


def test_no_fold_s_link_or_its_mean_has_seen_the_fold():
    def rows_of(frame, seed):
        unit = np.random.default_rng(seed).integers(2**62, size=len(frame))
        return Rows(frame[["x", "z"]].to_numpy(), frame.a.to_numpy(), frame[["m"]].to_numpy(), frame.y.to_numpy(), unit)

    def predicted(primary, source):
        trainer = Trainer(Learners(), {"x": None, "z": None}, ["0", "1"], 2, 0, True, False, True)
        shared = SharedIntermediates.of("source", (len(primary), len(source)), (primary, source), 2)
        fitted = trainer.fit(primary, [(shared, source)])
        centres = fitted.intermediate_centres
        models = LinkTrainer(trainer, primary, np.ones(1, bool)).linked(fitted.sources[0], source, centres)
        new = rows_of(patients(4, 50, "U"), 4).in_fold(0)
        theta = models.intermediates[0](new)[:, :, None]
        mean = models.link.models.mean(new, theta)[np.arange(50), new.arm]
        residual = models.link.models.value(new, new.m - centres) - mean
        return residual / residual.std()  # its unit is the outcome's spread

    def disturbed(rows, fold):
        moved = rows.fold(2) == fold
        return replace(rows, m=rows.m + 0.2 * moved[:, None], y=rows.y * (1 + 0.3 * moved))

    both = rows_of(patients(0, 400, "U"), 0), rows_of(patients(1, 500, "U"), 1)
    assert predicted(*(disturbed(each, 0) for each in both)) == pytest.approx(predicted(*both), abs=1e-6)
    assert predicted(*(disturbed(each, 1) for each in both)) != pytest.approx(predicted(*both), abs=1e-2)


def test_the_sources_take_noise_out_of_the_outcome_model():
    """With one neighbour mu is as noisy as an outcome, so controls on M alone could take off half the variance."""
    from sklearn.neighbors import KNeighborsRegressor

    result = evaluate(*samples("line"), method="ho", learners={"outcome": KNeighborsRegressor(1)}, guard=False)
    assert result.value.se < 0.5 * result.primary_only.value.se
    assert result.value.estimate == pytest.approx(0.12, abs=3 * result.value.se)


@pytest.mark.slow
def test_the_tipping_shift_allows_for_the_curve():
    primary, source = samples("threshold")
    result = evaluate(primary, source, guard=False)
    shift = 0.1 * np.where(source.a == rule(source), 1, -1)
    moved = evaluate(primary, source.assign(m=source.m + shift), guard=False)
    tipping = result.sensitivity.one_arm["0"]
    per_unit = abs(tipping.gain.estimate) / tipping.shift["m"].estimate
    change = abs(moved.gains.one_arm["0"].estimate - result.gains.one_arm["0"].estimate)
    assert change < 0.1 * per_unit < 4 * change


@pytest.mark.slow
@pytest.mark.spark
def test_both_engines_agree(spark):
    primary, source = samples("threshold")
    noisier = patients(2, 1500, "threshold", 2).drop(columns="y")
    expected = evaluate(primary, {"like": source, "noisier": noisier})
    engine = spark.createDataFrame
    result = evaluate(engine(primary), {"like": engine(source), "noisier": engine(noisier)})
    assert [each.curved for each in result.sources.values()] == [["m"], []]
    assert (result.value.estimate, result.value.se) == pytest.approx((expected.value.estimate, expected.value.se))
