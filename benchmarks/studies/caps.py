"""A cap of 20%: the share of fresh patients who are treated, and their gain against the best capped tree's."""

import functools
import itertools
from functools import partial

import numpy as np
from designs import SIMPLE, on_uniform
from federated import pooled
from replications import interval, run

from coda_spark import Coda
from coda_spark.schemas.settings import read_settings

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
    grid = fresh(name)[0][: _CUTS**2].assign(
        **dict(zip(columns, map(np.ravel, np.meshgrid(middles, middles)), strict=True))
    )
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
    samples = design.draw(rng)
    settings = design.columns() | {"resamples": 0, "honest": False}
    model, free = Coda(**settings, cap={1: CAP}).fit(*samples), Coda(**settings).fit(*samples)
    treated, alone, uncapped = (np.asarray(each.rule.predict(x)) for each in (model, model.primary_only, free))
    best = best_gain(name)
    return {
        "share treated": treated.mean(),
        "gain over the best tree's": (treated * effect).mean() / best,
        "primary only: share treated": alone.mean(),
        "primary only: gain": (alone * effect).mean() / best,
        "no cap: share treated": uncapped.mean(),
        "no cap, then a lottery: gain": (uncapped * effect).mean() * CAP / max(uncapped.mean(), CAP) / best,
    }


def honest_value(name, rng):
    design = DESIGNS[name]
    primary, source = design.draw(rng)
    settings = read_settings(design.columns() | {"method": "he", "resamples": 0, "cap": {1: CAP}})
    model = pooled(settings, primary, {"source": source})
    return interval(model.honest_value, design.true_value(model.rule.predict))


def cases():
    return {name: partial(capped, name) for name in DESIGNS} | {"Slope: honest value": partial(honest_value, "Slope")}


if __name__ == "__main__":
    run(cases())
