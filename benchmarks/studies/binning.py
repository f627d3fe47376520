"""What the search on histograms gives up: both searches on the same scores, with thresholds that are not round."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from replications import run

from coda_spark.data.source import sources_of
from coda_spark.pipeline import fitted
from coda_spark.policy.rewards import SearchRows
from coda_spark.schemas.settings import read_settings
from coda_spark.simulation.scenarios import SCENARIO_1


def smooth(x1, x2):
    return 2 * (x1 - 0.337) * (x2 + 0.713)


def cliff(x1, x2):
    return 2 * np.sign(smooth(x1, x2))


def replicate(effect, depth, rows, covariates, rng):
    scenario = replace(SCENARIO_1, outcome=replace(SCENARIO_1.outcome, effect=effect), covariates=covariates)
    search = {"depth": depth, "rewards": "scores", "honest": False, "resamples": 0, "row_limit": rows // 4}
    settings = read_settings(scenario.columns | search)
    with fitted(settings, sources_of(scenario.draw(rng, rows, primary=True), None)) as fit:
        learner, (scored,), refined = fit.search.rule.learner, fit.scored, fit.model.rule
        every_row = scored.held.join(scored.table.batches)
    x, v = every_row.features, every_row.scores[:, :, 0]
    searched = SearchRows.of_rewards(x, v, np.ones(rows), None, settings.min_leaf)
    exact, edges = learner.best(searched), learner.best(replace(searched, is_sample=True))
    frame, figures = pd.DataFrame(x, columns=scenario.covariate_names), {}
    for name, rule in (("bin edges", edges), ("refined", refined)):
        given_up = v[np.arange(rows), exact.predict(frame)] - v[np.arange(rows), rule.predict(frame)]
        figures[f"{name}: in-sample value given up"] = given_up.mean()
        figures[f"{name}: true value given up"] = scenario.true_value(exact.predict) - scenario.true_value(rule.predict)
    return figures


if __name__ == "__main__":
    sizes = {2: (100_000, 11), 3: (8000, 8)}
    cases = {
        f"depth {depth}, {size[0]:,} x {size[1]}, {effect.__name__}": partial(replicate, effect, depth, *size)
        for depth, size in sizes.items()
        for effect in (smooth, cliff)
    }
    run(cases, replications=6)
