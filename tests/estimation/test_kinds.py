"""A new kind of outcome or of estimator is one class, which nothing else need know of."""

import json

import numpy as np
import pytest

from coda_spark import InputError, load, pipeline
from coda_spark.estimation.estimators import KINDS, Heterogeneous
from coda_spark.estimation.outcomes.kinds import MissingOutcome, ObservedOutcome
from coda_spark.schemas.result import OutcomeWords
from tests.samples import assert_same_value, best_rule, coda, draw

PRIMARY, AUXILIARY = draw()


class Positive(ObservedOutcome):
    """Whether a measurement is above 0."""

    words = OutcomeWords(quantity="chance that $name is positive", is_chance=True, event="a positive $name")

    def decoder(self, source):
        return lambda columns: {"y": (columns["y"] > 0).astype(float).where(columns["y"].notna())}

    def refuse_values(self, source, profile, layout):
        if profile.numbers["y"].mean > 0.9:
            raise InputError("Nearly all are positive.")


def test_a_new_outcome_is_decoded_completed_refused_and_worded(monkeypatch, tmp_path):
    gappy = PRIMARY.assign(y=PRIMARY.y.mask(np.arange(len(PRIMARY)) % 7 == 0))
    estimator = coda(resamples=0, labels={"y": "balance in $one"})
    by_hand = estimator.fit(gappy.assign(y=np.sign(gappy.y).clip(0)), AUXILIARY)

    monkeypatch.setattr(pipeline, "outcome_of", lambda settings: MissingOutcome(Positive(settings.outcome)))
    model = estimator.fit(gappy, AUXILIARY)
    assert (model.rule, model.honest_value) == (by_hand.rule, by_hand.honest_value)
    model.save(tmp_path / "out")
    assert "chance that balance in $one is positive" in repr(load(tmp_path / "out"))
    assert "patients have a positive balance in $one" in (tmp_path / "out/report.html").read_text()
    with pytest.raises(InputError, match="Nearly all"):
        estimator.fit(gappy.assign(y=gappy.y - gappy.y.quantile(0.05)))


def test_a_new_estimator_is_calibrated_on_its_own_controls(monkeypatch):
    class Rescaled(Heterogeneous):
        def controls(self, pair, residual):
            return -4 * super().controls(pair, residual)

    def valued():
        estimator = coda(method="he")
        return pipeline.evaluated(estimator._settings, best_rule, estimator._sources(PRIMARY, AUXILIARY)[0])

    usual, its_calibration = valued()
    monkeypatch.setitem(KINDS, "he", Rescaled())
    rescaled, calibration = valued()
    assert_same_value(rescaled.value, usual.value)
    assert its_calibration.value.beta.all()
    assert calibration.value.beta == pytest.approx(its_calibration.value.beta / -4)


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        ("restricted_mean", "mean y in days, counted up to 1.5 days"),
        ("risk", "chance of the event (y) within 1.5 days"),
    ],
)
def test_a_result_from_before_it_held_its_words_still_speaks_of_the_horizon(measure, words, tmp_path):
    timed = PRIMARY.assign(y=np.exp(PRIMARY.y / 4), e=np.arange(len(PRIMARY)) % 5 > 0)
    settings = {"event": "e", "horizon": 1.5, "measure": measure, "labels": {"y": {"unit": "days"}}}
    coda(resamples=0, honest=False, **settings).fit(timed).save(tmp_path / "out")
    assert words in repr(load(tmp_path / "out"))
    stored = json.loads((tmp_path / "out/result.json").read_text())
    del stored["outcome"]
    (tmp_path / "out/result.json").write_text(json.dumps(stored))
    assert words in repr(load(tmp_path / "out"))


def test_a_code_for_unknown_in_a_kinds_second_column_is_refused(monkeypatch):
    class WithExposure(ObservedOutcome):
        @property
        def columns(self):
            return {"y": self.column, "e": "years"}

    monkeypatch.setattr(pipeline, "outcome_of", lambda settings: WithExposure(settings.outcome))
    years = np.where(np.arange(len(PRIMARY)) % 10, np.linspace(0.5, 3, len(PRIMARY)), 999)
    with pytest.raises(InputError, match=r"'years'.*999"):
        coda().fit(PRIMARY.assign(years=years))
