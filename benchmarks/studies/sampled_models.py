"""The bias that models trained within row_limit leave, against the standard error of far larger samples.

Given the models, the estimator's bias is the mean error of its scores. That is measured on fresh patients whose
outcomes have no noise, which leaves the mean as it is and takes far fewer of them.
"""

from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
from replications import run
from scipy.special import expit

from coda_spark.checks.training_bias import possible_bias
from coda_spark.data.samples import gather
from coda_spark.data.source import sources_of
from coda_spark.data.survey import survey
from coda_spark.fitting.nuisance_training import lendings, train
from coda_spark.inference.rows import Rows
from coda_spark.inference.valuation import Sums, calibrated
from coda_spark.settings import read_settings
from coda_spark.simulation.scenarios import LIKE, UNLIKE

NAMES = [f"x{place}" for place in range(1, 12)]
SIZES = (4_000_000, 40_000_000)  # of the primary; the source has half as many again
CONFOUNDERS = {  # added to Scenario 1's outcome, intermediate and log odds of treatment
    "Scenario 1": lambda x: 0,
    "curved": lambda x: 0.5 * np.sin(2 * x[2]) + 0.25 * np.exp(x[3] / 2) + 0.25 * x[2] * x[3],
    "rough": lambda x: 0.5 * np.sin(2 * x[2] * x[3]) + 0.5 * (x[2] > 0.3) * (x[4] > -0.4),
}


def draw(confounder, support, rows, rng, *, primary):
    """Rows with noise, the same without, and the best rule's arm and mean outcome."""
    x = rng.uniform(*(LIKE if primary else support), (len(NAMES), rows))
    shared, (first, second) = CONFOUNDERS[confounder](x), rng.standard_normal((2, rows))
    arm = (rng.random(rows) < expit(0.4 + 0.2 * x[0] - 0.2 * x[1] + shared)).astype(np.int64)
    m, base, effect = x[0] + 2 * x[1] + shared + arm * x[0] * x[1], 2 * x[0] + x[1] + shared, 2 * x[0] * x[1]
    noises = 2 * first if primary else rng.uniform(-1, 1, rows), 1.5 * (0.7 * first + 0.51**0.5 * second)
    unit, y = rng.integers(0, 2**63, rows), base + arm * effect
    noisy, exact = (Rows(x.T, arm, (m + share * noises[0])[:, None], y + share * noises[1], unit) for share in (1, 0))
    return noisy, exact, (effect > 0).astype(np.int64), np.mean(base + np.maximum(effect, 0))


def replicate(confounder, support, rng):
    def pair(rows):
        return [draw(confounder, support, size, rng, primary=size == rows) for size in (rows, rows * 3 // 2)]

    frames = [pd.DataFrame(rows.x, columns=NAMES).assign(a=rows.arm, m=rows.m, y=rows.y) for rows, *_ in pair(101_000)]
    settings = read_settings({"covariates": NAMES, "treatment": "a", "intermediates": ["m"], "outcome": "y"})
    with ExitStack() as cleanup:
        found = survey(settings, sources_of(*frames), cleanup)
        samples = gather(found, cleanup)
        _, scorer = train(found, samples, lendings(samples, 2))

    fresh, (noisy, exact) = pair(200_000), ([], [])
    for (*versions, best, _), source in zip(fresh, (None, *scorer.nuisances.sources), strict=True):
        for rows, values in zip(versions, (noisy, exact), strict=True):
            scores = scorer(rows, source)
            values.append(np.dstack([scores.outcome, *scores.controls])[np.arange(len(rows)), best])
    fit = calibrated([Sums.of(each, None, np.zeros(len(each), np.int64)) for each in noisy], paper=False)
    controls = sum(each[:, 1:].mean(axis=0) for each in exact)
    bias = exact[0][:, 0].mean() + scorer.nuisances.outcome_centre - fit.beta @ controls - fresh[0][3]
    gauge = possible_bias(samples[0], scorer, settings.folds)
    figures = {"bias x 1000": 1000 * bias, "the fit's own gauge x 1000": 1000 * gauge}
    for size in SIZES:
        se = fit.se * (200_000 / size) ** 0.5
        figures |= {f"|bias| / se at {size:,}": abs(bias) / se, f"warns at {size:,}": gauge > se}
    return figures


if __name__ == "__main__":
    cases = {name: partial(replicate, name, UNLIKE) for name in CONFOUNDERS}
    run(cases, replications=2)
