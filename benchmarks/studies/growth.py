"""Regret as the primary grows, with no source: for a smooth effect, and a sharp one that no part of the model fits."""

from dataclasses import replace
from functools import partial

import numpy as np
from designs import SIMPLE, on_uniform
from replications import run

from coda_spark import Coda

# The best rule is a tree, and the size of the effect varies with three covariates at once.
RIPPLED = on_uniform(lambda x: SIMPLE["Pocket"].effect(x) * (1 + 0.9 * np.sign(x.x5 * x.x6 * x.x7)))
DESIGNS = {"Slope": SIMPLE["Slope"], "Rippled pocket": RIPPLED}


def replicate(name, rows, rng):
    design = replace(DESIGNS[name], rows=(rows, 1))
    coda = Coda(**design.columns(), method="primary", honest=False, resamples=0)
    rule = coda.fit(design.draw(rng)[0]).rule
    return {"regret, in thousandths": 1000 * design.regret(rule.predict, 500_000)}


if __name__ == "__main__":
    sizes = (600, 6000, 60_000, 600_000)
    run({f"{name}, {rows:,} rows": partial(replicate, name, rows) for name in DESIGNS for rows in sizes}, 100)
