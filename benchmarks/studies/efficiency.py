"""The true rule in Scenario 1, with one model wrong, and with intermediates that say nothing."""

from dataclasses import replace
from functools import partial

from replications import SUPPORT, coda_for, interval, run
from sklearn.dummy import DummyClassifier, DummyRegressor

from coda_spark.simulation.scenarios import NOISE, SCENARIO_1

WRONG = {  # each ignores the covariates
    "propensities wrong": {"propensity": DummyClassifier(), "auxiliary_propensity": DummyClassifier()},
    "outcome models wrong": {"outcome": DummyRegressor(), "intermediates": DummyRegressor()},
}


def figures(result):
    ratio = result.value.se / result.primary_only.value.se
    used = sum(source.used for source in result.sources.values()) / len(result.sources)
    both = interval(result.value, 1) | interval(result.primary_only.value, 1, "primary-only")
    return both | {"width over primary-only": ratio, "share of sources used": used}


def one_model_wrong(method, learners, rng):
    primary = SCENARIO_1.draw(rng, 500, primary=True)
    auxiliary = SCENARIO_1.draw(rng, 2000, primary=False, support=SUPPORT[method])
    coda = coda_for(SCENARIO_1, method=method, learners=learners)
    return figures(coda.evaluate(SCENARIO_1.best_rule, primary, auxiliary))


def useless_intermediates(method, rng):
    # Scenario 1's own intermediate is drawn, for the outcome's sake, and not used.
    names = [f"noise{place}" for place in range(10)]
    scenario = replace(SCENARIO_1, intermediates=SCENARIO_1.intermediates | dict.fromkeys(names, NOISE))
    primary = scenario.draw(rng, 500, primary=True)
    sources = {f"site{place}": scenario.draw(rng, 400, primary=False, support=SUPPORT[method]) for place in range(5)}
    coda = coda_for(scenario, method=method, intermediates=names)
    return figures(coda.evaluate(scenario.best_rule, primary, sources))


if __name__ == "__main__":
    run(
        {f"{m}, {name}": partial(one_model_wrong, m, wrong) for name, wrong in WRONG.items() for m in SUPPORT}
        | {f"{m}, ten useless intermediates over five sources": partial(useless_intermediates, m) for m in SUPPORT}
    )
