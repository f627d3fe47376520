"""The printed rule's value, gains and leaves: how often their intervals hold, and how often a real gain is shown."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from replications import run
from scipy.special import expit

from coda_spark import Coda
from coda_spark.rules.features import Columns

POPULATION = 200_000


@dataclass(frozen=True)
class Design:
    """Normal covariates x1, x2 and so on. The outcome is x1, plus the last arm's `effect` of x2 and x3, plus noise."""

    effect: Callable
    rows: int = 1000
    covariates: int = 6
    arms: int = 2
    confounded: bool = False
    binary: bool = False  # the mean is then a log odds
    visits: int = 1  # rows for each patient, who has an effect of their own
    source: int = 0  # its rows
    settings: dict = field(default_factory=dict)

    def patients(self, rng, rows):
        """Their covariates, and their chance of each arm and mean outcome under it."""
        x = rng.normal(size=(rows // self.visits, self.covariates)).repeat(self.visits, axis=0)
        odds = np.exp(np.outer(self.confounded * (x[:, 0] + x[:, 1]) / 2, np.arange(self.arms)))
        means = x[:, :1] + np.outer(self.effect(x[:, 1], x[:, 2]), np.eye(self.arms)[-1])
        frame = pd.DataFrame(x, columns=[f"x{place + 1}" for place in range(self.covariates)])
        return frame, odds / odds.sum(axis=1, keepdims=True), expit(means - 1) if self.binary else means

    def draw(self, rng, rows):
        frame, chances, means = self.patients(rng, rows)
        arm = (rng.random((rows, 1)) > chances.cumsum(axis=1)).sum(axis=1)
        mean, noise, patient = means[np.arange(rows), arm], rng.normal(size=rows), np.arange(rows) // self.visits
        mean = mean + (self.visits > 1) * arm * rng.normal(size=rows)[patient]
        y = rng.random(rows) < mean if self.binary else mean + noise
        return frame.assign(a=arm, y=y, m=mean + 0.9 * noise + 0.44 * rng.normal(size=rows), patient=patient)


def step(high, low, x2, x3):
    return np.where(x2 > 0.25, high, low)


def slope(x2, x3):
    return 0.5 * x2


def pocket(x2, x3):
    return np.where((x2 > 0.3) & (x3 > 0), -0.6, 0.25)


def opposite_corners(x2, x3):
    return 1.1 * np.sign(x2 * x3)


NONE, WEAK, EDGE = partial(step, 0, 0), partial(step, 0.2, -0.15), partial(step, 0.35, -0.245)
DESIGNS = {
    "edge: a step": Design(EDGE),
    "edge: a slope, confounded": Design(slope, 600, 4, confounded=True),
    "edge: a pocket of harm": Design(pocket, 1500, 10),
    "edge: corners, yes or no": Design(opposite_corners, 800, 5, binary=True),
    "main: no effect": Design(NONE),
    "main: a constant effect": Design(partial(step, 0.15, 0.15)),
    "main: a step too weak to show": Design(WEAK),
    "main: a strong step": Design(partial(step, 1, -0.8)),
    "other: six arms, no effect": Design(NONE, arms=6),
    "other: three arms, a step": Design(EDGE, 1500, arms=3),
    "other: on scores, no effect": Design(NONE, settings={"rewards": "scores"}),
    "other: on scores, a step": Design(EDGE, settings={"rewards": "scores"}),
    "other: 150 patients, no effect": Design(NONE, 150),
    "other: four rows a patient, a step": Design(EDGE, 2000, visits=4, settings={"id": "patient"}),
    'other: a source under "he", a weak step': Design(WEAK, source=4000, settings={"method": "he"}),
    "other: a cap, a weak step": Design(WEAK, settings={"cap": {"1": 0.2}, "depth": 1}),
    "other: above the row limit, a step": Design(WEAK, 4000, settings={"row_limit": 1000}),
}


def replicate(design, rng):
    primary = design.draw(rng, design.rows)
    source = design.draw(rng, design.source).drop(columns="y") if design.source else None
    population, chances, means = design.patients(np.random.default_rng(0), POPULATION)
    columns = {
        "covariates": list(population),
        "treatment": "a",
        "outcome": "y",
        "intermediates": ["m"] * bool(design.source),
    }
    model = Coda(**columns, resamples=0, **design.settings).fit(primary, source)

    leaf = model.rule._leaf(Columns(population).read(model.rule._features))
    value = means[np.arange(POPULATION), np.array(model.rule._leaf_arms())[leaf]].mean()
    gains = [(gain, value - means[:, int(arm)].mean()) for arm, gain in model.gains.one_arm.items()]
    gains.append((model.gains.given_care, value - (chances * means).sum(axis=1).mean()))
    leaves = [
        (each.benefit, means[leaf == place][:, [each.recommend, each.over]].mean(axis=0) @ [1, -1])
        for place, each in enumerate(model._result.leaves)
        if each.benefit and not each.benefit.in_sample
    ]
    headline = min(gains[:-1], key=lambda each: (not each[0].se, each[0].estimate))
    return {
        "shown to beat every arm": all(gain.low > 0 for gain, _ in gains[:-1]),
        "bias of the value": model.honest_value.estimate - value,
        "of the in-sample value": model.value.estimate - value,
        "value covers": covers([(model.honest_value, value)]) == 1,
        "share of gains that cover": covers([each for each in gains if each[0].se]),
        "share of gains wholly above": np.mean([gain.low > truth for gain, truth in gains if gain.se]),
        "least gain covers": covers([headline]) == 1,
        "least gain is wholly above": headline[0].low > headline[1] + 1e-12,
        "share of leaves that cover": covers(leaves),
        "leaves": len(leaves),
    }


def covers(pairs):
    return np.mean([each.low - 1e-12 <= truth <= each.high + 1e-12 for each, truth in pairs] or np.nan)


if __name__ == "__main__":
    run({name: partial(replicate, design) for name, design in DESIGNS.items()})
