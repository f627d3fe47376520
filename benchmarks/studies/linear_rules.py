"""The true value of learned linear rules, with 1,000 primary rows."""

from functools import partial

from replications import coda_for, run

from coda_spark.simulation.scenarios import SCENARIOS


def replicate(number, basis, rng):
    scenario = SCENARIOS[number]
    coda = coda_for(scenario, rule="linear", basis=basis, honest=False, rewards="scores", resamples=0)
    model = coda.fit(scenario.draw(rng, 1000, primary=True), scenario.draw(rng, 2000, primary=False))
    value = scenario.true_value(model.rule.predict)
    return {
        "value": value,
        "median value": value,
        "primary-only value": scenario.true_value(model.primary_only.rule.predict),
    }


if __name__ == "__main__":
    run(
        {
            "Scenario 2, linear basis (best 1.333)": partial(replicate, 2, "linear"),
            "Scenario 1, interactions (best 1)": partial(replicate, 1, "interactions"),
        }
    )
