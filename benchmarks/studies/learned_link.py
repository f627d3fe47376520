"""An outcome that follows its intermediates by a curve: the learned link against the true one, and a noisier assay."""

from functools import partial

import numpy as np
import pandas as pd
from federated import federated, pooled
from replications import interval, print_ratio, run

from coda_spark import Coda
from coda_spark.schemas.settings import read_settings

LINKS = {
    "threshold": lambda m, a: 3.0 * (m > 0.8),
    "U": lambda m, a: (m - 0.3) ** 2,
    "U in one arm": lambda m, a: np.where(a == 1, 2 * np.abs(m), m),
    "opposite slopes": lambda m, a: 1.5 * (2 * a - 1) * m,
    "line": lambda m, a: 1.5 * m,
    "none": lambda m, a: 0 * m,
}
COVARIATES = ["x0", "x1", "x2", "x3"]


def rule(patients):
    return (patients.x0 > 0).astype(int)


def sample(rng, rows, link, *, noise=1.0, shift=0.0, follows=None):
    """The outcome follows m0 by the link, and m1 by a line. `shift` moves the covariates, and `noise` is m0's."""
    x = rng.normal(shift, size=(rows, 4))
    a = rng.binomial(1, 1 / (1 + np.exp(-0.4 * x[:, 1])))
    if follows:
        a = np.asarray(follows(pd.DataFrame(x, columns=COVARIATES)), int)
    m = 0.5 * x[:, 1:] + (0.5 * a * x[:, 0])[:, None] + rng.normal(size=(rows, 3)) * [noise, 1, 1]
    true = LINKS[link](m[:, 0], a)
    y = x[:, 2] + 0.5 * a * x[:, 0] + true + 0.3 * m[:, 1] + 0.7 * rng.normal(size=rows)
    return pd.DataFrame(np.hstack([x, m]), columns=[*COVARIATES, "m0", "m1", "m2"]).assign(a=a, y=y, true=true)


def replicate(link, method, intermediates, truth, rng, *, noise=1.0, against_true=True):
    primary = sample(rng, 700, link)
    source = sample(rng, 4000, link, noise=noise, shift=0.3 * (method == "he")).drop(columns="y")

    def evaluate(names):
        coda = Coda(covariates=COVARIATES, treatment="a", outcome="y", intermediates=names, method=method)
        return coda.evaluate(rule, primary, source)

    result = evaluate(intermediates)
    figures = interval(result.value, truth) | {"se": result.value.se, "primary-only se": result.primary_only.value.se}
    figures |= {"curve used": bool(result.sources["auxiliary"].curved)}
    return figures | ({"true link's se": evaluate(["true", *intermediates[1:]]).value.se} if against_true else {})


def by_files(link, method, rng):
    """The variance that a site takes off the learned rule's value, with its rows at hand and by exchange of files."""
    primary = sample(rng, 700, link)
    site = {"site": sample(rng, 4000, link, shift=0.3 * (method == "he")).drop(columns="y")}
    columns = {"covariates": COVARIATES, "treatment": "a", "outcome": "y", "intermediates": ["m0"]}
    settings, figures = read_settings(columns | {"method": method, "depth": 1}), {}
    for way in (pooled, federated):
        model = way(settings, primary, site)
        figures[f"{way.__name__} fall"] = model.assuming["robust"].value.se ** 2 - model.value.se**2
        figures[f"{way.__name__} curve used"] = bool(model.sources["site"].curved)
    population = partial(sample, np.random.default_rng(0), 200_000, link)
    return figures | interval(model.honest_value, population(follows=model.rule.predict).y.mean(), "federated")


def cases():
    truths = {link: sample(np.random.default_rng(0), 2_000_000, link, follows=rule).y.mean() for link in LINKS}
    found = {}
    for link, truth in truths.items():
        for method in ("he", "ho"):
            for names in (["m0"], ["m0", "m1", "m2"]):
                found[f"{link}, {method}, {len(names)} of 3"] = partial(replicate, link, method, names, truth)
    for link in ("threshold", "U"):
        for noise in (1.0, 1.1, 1.3, 2.0):
            case = partial(replicate, link, "he", ["m0"], truths[link], noise=noise, against_true=False)
            found[f"{link}, {noise} times the noise"] = case
        for method in ("he", "ho"):
            found[f"{link}, {method}, by files"] = partial(by_files, link, method)
    return found


if __name__ == "__main__":
    for name, records in run(cases()).items():
        if "true link's se" in records:
            print_ratio(f"{name}: se over the true link's", records["se"], records["true link's se"])
        if "pooled fall" in records:
            print_ratio(f"{name}: share of the pooled fall", records["federated fall"], records["pooled fall"])
