"""Patients of several sites in one table."""

import numpy as np
import pandas as pd

from coda_spark import Coda

EVEN = {"propensity": {0: 0.5, 1: 0.5}}


def at_sites(sizes, seed=0, effects=None, levels=None, chances=None):
    """The drug adds `effects[site]`, by default 1, where x1 > 0, and takes 1 off elsewhere."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"site": np.repeat(list(sizes), list(sizes.values()))})

    def by_site(stated, otherwise):
        return table.site.map(lambda site: (stated or {}).get(site, otherwise))

    table = table.assign(x1=rng.normal(size=len(table)), x2=rng.normal(size=len(table)))
    table["a"] = (rng.random(len(table)) < by_site(chances, 0.5)).astype(int)
    table["effect"] = np.where(table.x1 > 0, by_site(effects, 1), -1)
    return table.assign(y=by_site(levels, 0) + table.x2 + table.a * table.effect + rng.normal(size=len(table)))


def coda(**settings):
    defaults = {"covariates": ["x1", "x2"], "treatment": "a", "outcome": "y", "site": "site"}
    return Coda(**defaults | {"depth": 1, "resamples": 0, "folds": 2} | settings)


def best(frame):
    return (frame.x1 > 0).astype(int)
