"""A cap of 20%: the share of fresh patients who are treated, and the gain against that of the best tree under the cap."""

import functools
import itertools
from functools import partial

import numpy as np
from designs import SIMPLE, on_uniform
from federated import pooled
from replications import interval, print_ratio, run

from coda_spark.settings import read_settings

CAP = 0.2
DESIGNS = {
    "Slope": on_uniform(lambda x: 1 + 0.75 * x.x3),
    "Corner": on_uniform(lambda x: 0.5 + 1.5 * ((x.x3 > 0) & (x.x4 < 0))),
    "Product": SIMPLE["Strong"],
    "Weak slope": SIMPLE["Slope"],
}
_CUTS = 200


@functools.cache
def fresh(name):
    x = DESIGNS[name].covariates(np.random.default_rng(2**31), 200_000)
    return x, np.asarray(DESIGNS[name].effect(x))


@functools.cache
def best_gain(name):
    """Of every tree of depth 2 on a fine grid of the two covariates that the true effect is made of."""
    middles = np.linspace(-2, 2, 2 * _CUTS + 1)[1::2]
    columns = ("x1", "x2") if name == "Product" else ("x3", "x4")
    grid = fresh(name)[0][: _CUTS**2].assign(**dict(zip(columns, map(np.ravel, np.meshgrid(middles, middles)), strict=True)))
    effect = np.asarray(DESIGNS[name].effect(grid)).reshape(_CUTS, _CUTS) / _CUTS**2
    best = 0.0
    for table, cut in itertools.product((effect, effect.T), range(1, _CUTS)):
        (left_cells, left), (right_cells, right) = map(_stumps, np.split(table, [cut]))
        allowed = left_cells[:, None] + right_cells <= CAP * _CUTS**2
        best = max(best, (left[:, None] + right)[allowed].max())
    return best


def _stumps(table):
    """The cells that each way of treating one side of a cut treats, and what it gains."""
    cells, gains = [[0]], [[0.0]]
    for axis, step in itertools.product((0, 1), (1, -1)):
        gains.append(table.sum(axis=axis)[::step].cumsum())
        cells.append(table.shape[axis] * np.arange(1, len(gains[-1]) + 1))
    return np.concatenate(cells), np.concatenate(gains)


def capped(name, rng):
    design, (x, effect) = DESIGNS[name], fresh(name)
    primary, source = design.draw(rng)
    settings = design.columns() | {"resamples": 0}
    model, rules, _ = pooled(read_settings(settings | {"cap": {"1": CAP}}), primary, {"source": source})
    free, *_ = pooled(read_settings(settings | {"honest": False}), primary, {"source": source})
    treated, alone, uncapped = (np.asarray(each.predict(x)) for each in (model.rule, model.primary_only.rule, free.rule))
    return {
        "share treated": treated.mean(),
        "gain": (treated * effect).mean(),
        "primary only: share treated": alone.mean(),
        "primary only: gain": (alone * effect).mean(),
        "no cap: share treated": uncapped.mean(),
        "no cap, then a lottery: gain": (uncapped * effect).mean() * CAP / max(uncapped.mean(), CAP),
    } | interval(model.honest_value, np.mean([design.true_value(rule.predict) for rule in rules]), "honest")


if __name__ == "__main__":
    for name, records in run({name: partial(capped, name) for name in DESIGNS}).items():
        for figure in (figure for figure in records if figure.endswith("gain")):
            print_ratio(f"{name}, {figure} over the best tree's", records[figure], 0 * records[figure] + best_gain(name))
