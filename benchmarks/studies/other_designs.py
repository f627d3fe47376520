"""Designs that are not the paper's: the value of a fixed rule, and under "he" the honest value."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from replications import interval, run
from scipy.special import ndtr, softmax

from coda_spark.data.source import sources_of
from coda_spark.pipeline import evaluated, fitted
from coda_spark.schemas.settings import read_settings

COVARIATES = ["x1", "x2", "x3", "x4"]


@dataclass(frozen=True)
class Design:
    """x1 and x2 are normal, x3 is log-normal and x4 a flag. The outcome's noise goes with the intermediate's."""

    arms: int = 2
    threshold: float | None = None  # above which a binary outcome is 1
    skewed: bool = False
    confounding: tuple[float, float] = (0.5, 0.5)  # in the primary, and in the source

    def covariates(self, rng, rows, shift=0.0):
        x1, x2, x3 = rng.normal(shift, 1, (3, rows))
        return pd.DataFrame({"x1": x1, "x2": x2, "x3": np.exp(x3 / 2), "x4": (rng.random(rows) < 0.3 + shift / 2) * 1})

    def mean(self, x, arm):
        effect = np.select([arm == 1, arm == 2], [0.8 * np.tanh(2 * x.x1), 0.6 * x.x2], 0)
        return 0.5 * x.x1 + 0.4 * np.sin(2 * x.x2) + 0.6 * np.log(x.x3) + 0.3 * x.x4 + effect

    def draw(self, rng, rows, *, primary, shift=0.0):
        x = self.covariates(rng, rows, shift)
        severity = self.confounding[not primary] * (x.x1 + np.log(x.x3))
        chances = softmax(np.outer(severity, [0, 1, -0.5][: self.arms]), axis=1)
        arm = (rng.random((rows, 1)) > chances.cumsum(axis=1)).sum(axis=1)
        shared, own = rng.normal(size=(2, rows))
        m = 0.3 * x.x1 - 0.3 * x.x2 * x.x4 + 0.3 * arm * x.x1 + shared
        y = self.mean(x, arm) + 0.7 * shared + 0.51**0.5 * own
        frame = x.assign(a=arm, m=np.exp(m) if self.skewed else m)
        return frame.assign(y=y if self.threshold is None else y > self.threshold) if primary else frame

    def rule(self, x):
        return np.where(x.x1 > 0, 1, np.where(x.x2 > 0, self.arms - 1, 0) * (self.arms > 2))

    def true_value(self, rule, patients):
        mean = self.mean(patients, rule(patients))
        return float(np.mean(mean if self.threshold is None else ndtr(mean - self.threshold)))


DESIGNS = {
    "binary outcome": Design(threshold=1),
    "rare outcome": Design(threshold=2.9),
    "skewed intermediate": Design(skewed=True),
    "poor overlap": Design(confounding=(-1.5, -1.5)),  # the rule goes against the usual care
    "sites that treat differently": Design(confounding=(0.7, -1)),
    "three arms": Design(arms=3),
}


def replicate(design, method, truth, rng):
    primary = design.draw(rng, 500, primary=True)
    source = design.draw(rng, 2000, primary=False, shift=0.4 * (method == "he"))
    columns = {"covariates": COVARIATES, "treatment": "a", "intermediates": ["m"], "outcome": "y", "method": method}
    settings, sources = read_settings(columns | {"rewards": "scores", "resamples": 0}), sources_of(primary, source)
    result, _ = evaluated(settings, design.rule, sources)
    figures = interval(result.value, truth) | {
        "width over primary-only": (result.value.high - result.value.low)
        / (result.primary_only.value.high - result.primary_only.value.low),
        "primary-only covers": interval(result.primary_only.value, truth)["covers"],
        "source used": result.sources["auxiliary"].used,
        "warns of overlap or few patients": any(
            re.search("overlap|near zero|few|effective", each) for each in result.warnings
        ),
    }
    if method == "he":
        patients = design.covariates(rng, 20_000)
        with fitted(settings, sources) as fit:
            target = design.true_value(fit.model.rule.predict, patients)
        figures["honest covers"] = interval(fit.model.honest_value, target)["covers"]
    return figures


if __name__ == "__main__":
    everyone = Design().covariates(np.random.default_rng(10**6), 2_000_000)
    truths = {name: design.true_value(design.rule, everyone) for name, design in DESIGNS.items()}
    run(
        {
            f"{method}, {name} (value {truths[name]:.3f})": partial(replicate, design, method, truths[name])
            for name, design in DESIGNS.items()
            for method in ("he", "ho")
        }
    )
