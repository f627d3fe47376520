"""Bias, coverage and width for the true rule of Scenario 1, when the source lacks a column or an arm."""

from dataclasses import replace
from functools import partial

from replications import SUPPORT, coda_for, interval, run

from coda_spark.simulation.scenarios import NOISE, SCENARIO_1

SCENARIO = replace(SCENARIO_1, intermediates=SCENARIO_1.intermediates | {"m2": NOISE})


def untreated(source):
    """The same patients at a site that never treats. Keeping only the untreated would change their mix."""
    effect = SCENARIO.intermediates["m"].effect(source.x1, source.x2)
    return source.assign(m=source.m - source.a * effect, a=0)


LACKS = {
    "nothing": lambda source: source,
    "an intermediate": lambda source: source.drop(columns="m2"),
    "an arm": untreated,
    "a covariate": lambda source: source.drop(columns="x2"),
}


def lacking(method, lack, rng):
    primary = SCENARIO.draw(rng, 500, primary=True)
    primary["y"] += 0.5 * primary.m2  # so that the second intermediate is worth having too
    source = LACKS[lack](SCENARIO.draw(rng, 1500, primary=False, support=SUPPORT[method]))
    result = coda_for(SCENARIO, method=method).evaluate(SCENARIO.best_rule, primary, source)
    value, alone = result.value, result.primary_only.value
    figures = {"used": result.sources["auxiliary"].used, "width over primary-only": value.se / alone.se}
    return figures | interval(value, 1) | interval(alone, 1, "primary-only")


if __name__ == "__main__":
    run({f"{method}, lacks {lack}": partial(lacking, method, lack) for method in SUPPORT for lack in LACKS}, 200)
