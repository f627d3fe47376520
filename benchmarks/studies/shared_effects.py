"""Coverage under method = "effects", on average over sites whose effects scatter and whose levels differ."""

from functools import partial

import numpy as np
import pandas as pd
from replications import run

from coda_spark import Coda

ROWS = 300  # of the primary
ERROR = 2 / ROWS**0.5  # about the standard error of its average effect, in which spreads are stated
COLUMNS = {"covariates": ["x1", "x2"], "treatment": "a", "outcome": "y", "method": "effects"}
QUICK = {"learners": "linear", "folds": 2}
STEP = 0.4  # of the effect, in the studies of a learned rule


def site(rng, rows, effect, step=0.0):
    """Each site has its own level, mix of patients and doctors' habits. The intermediate carries all of the effect."""
    x1, x2 = rng.normal(size=(2, rows)) + rng.normal(0, 0.3, size=(2, 1))
    a = 1 * (rng.random(rows) < 1 / (1 + np.exp(-rng.normal(0, 0.3) - rng.normal(0, 0.3) * x1)))
    benefit = effect + step * np.sign(x2)
    m = x1 + a * benefit + 0.8 * rng.normal(size=rows)
    y = m + 0.6 * rng.normal(size=rows) + rng.normal(0, 5)
    return pd.DataFrame({"x1": x1, "x2": x2, "a": a, "m": m + rng.normal(0, 5), "y": y, "benefit": benefit})


def network(rng, sources, spread, apart=0.0, step=0.0):
    """The primary comes with 20,000 more patients, on whom the truth is taken. One source is ten times as large."""
    effects = 0.1 + ERROR * spread * rng.normal(size=1 + sources)
    population = site(rng, ROWS + 20_000, effects[0] + apart * ERROR, step)
    sizes = [10 * ROWS, *rng.integers(100, 600, size=sources - 1)]
    others = {f"site {at}": site(rng, rows, effects[1 + at], step) for at, rows in enumerate(sizes)}
    return population[:ROWS], others, population


def figures(result, population, arms):
    gains = {arm: np.mean((arms - int(arm)) * population.benefit) for arm in "01"}
    care = np.mean((arms - population.a) * population.benefit)
    alone, found = result.assuming["robust"], {}
    for name, ours, theirs, truth in [
        (
            "value",
            getattr(result, "honest_value", result.value),
            alone.honest_value or alone.value,
            population.y.mean() + care,
        ),
        *((f"gain over {arm}", result.gains.one_arm[arm], alone.gains.one_arm[arm], gains[arm]) for arm in gains),
        ("gain over care", result.gains.given_care, alone.gains.given_care, care),
    ]:
        if truth:  # an arm for all gains exactly nothing over itself
            found[f"{name}: covers"] = 100.0 * (ours.low <= truth <= ours.high)
            found[f"{name}: width over the primary's"] = (ours.high - ours.low) / (theirs.high - theirs.low)
    return found


def given(sources, spread, rng, apart=0.0, has="y"):
    primary, others, population = network(rng, sources, spread, apart)
    others = {name: each[["x1", "x2", "a", has]] for name, each in others.items()}
    coda = Coda(**COLUMNS, **QUICK, intermediates=["m"] if has == "m" else [])
    return figures(coda.evaluate(lambda patients: 1, primary, others), population, np.ones(len(population)))


def learned(sources, spread, step, rng):
    primary, others, population = network(rng, sources, spread, step=step)
    model = Coda(**COLUMNS, resamples=0).fit(primary, others)
    shown = {
        f"shown to beat both arms, {name}": all(gain.low > 0 for gain in model.assuming[name].gains.one_arm.values())
        for name in ("robust", "effects")
    }
    return figures(model, population, np.asarray(model.rule.predict(population))) | shown


CASES = {
    **{f"{k} sources, spread {s}": partial(given, k, s) for k in (1, 3, 13) for s in (0, 0.5, 1, 2, 5)},
    **{f"{k} sources, primary apart by {d}": partial(given, k, 0, apart=d) for k in (1, 3, 13) for d in (1, 2, 4)},
    **{f"intermediate alone, 3 sources, spread {s}": partial(given, 3, s, has="m") for s in (0, 1, 2)},
    **{
        f"learned rule, step {step}, spread {s}": partial(learned, 3, s, step)
        for step in (0, 0.15, STEP)
        for s in (0, 1.5)
    },
}

if __name__ == "__main__":
    run(CASES)
