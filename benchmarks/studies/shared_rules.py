"""Rules and each patient's effect, when the sources have the outcome and their effects may not be the primary's.

The model's priors were chosen on other designs than the simulated ones here, and on other draws of ACIC 4 and 5.
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import stroke_sites
from effect_designs import draw, stepped
from real_patients import DATA, excepted
from replications import print_ratio, run

from coda_spark import Coda

QUICK = {"honest": False, "resamples": 0}
PRIMARY_ROWS = 500
# What a source's treatment seems to do, from the primary's effect and two standardised covariates.
RELATIONS = {
    "alike": lambda effect, u, v: effect,
    "opposite": lambda effect, u, v: -effect,
    "unrelated": lambda effect, u, v: 1.5 * effect.std() * np.sign(u) * (v > -0.5),
    "a constant bias": lambda effect, u, v: effect - effect.std(),
    "a varying bias": lambda effect, u, v: effect + effect.std() * (u - 0.3),
}
NETWORKS = {name: [(1000, name)] * 4 for name in ("alike", "opposite", "unrelated")} | {
    "one huge site, alike": [(10_000, "alike")],
    "one huge site, a constant bias": [(10_000, "a constant bias")],
    "one huge site, a varying bias": [(10_000, "a varying bias")],
    "two of four alike": [(1000, name) for name in ("alike", "opposite", "alike", "unrelated")],
    "13 small sites": [(120, "alike")] * 13,
}


def regret(rule, x, effect):
    with warnings.catch_warnings(action="ignore"):  # of levels that the primary's few rows lack
        return np.mean((np.maximum(effect, 0) - effect * rule.predict(x))[~excepted(rule, x)])


def simulated(network, rng):
    """The effect is three steps, and the noise is so large that the primary alone sees little of it."""

    def site(rows, relation, level):
        patients, effect = draw(stepped, rng, rows, 8, noise=1.5)
        theirs = RELATIONS[relation](effect, patients.x5, patients.x6)
        return patients.assign(y=patients.y + level + patients.a * (theirs - effect))

    primary, (new, effect) = site(PRIMARY_ROWS, "alike", 0), draw(stepped, rng, 2000, 8)
    sources = {f"site {at}": site(rows, relation, at + 1) for at, (rows, relation) in enumerate(network)}
    coda, figures = Coda(covariates=[f"x{at}" for at in range(8)], treatment="a", outcome="y", **QUICK), {}
    for name, model in {"alone": coda.fit(primary), "shared": coda.fit(primary, sources)}.items():
        found = model.effects(new)
        figures[name] = regret(model.rule, new, effect)
        figures[f"{name}: squared error of effects"] = np.mean((found.estimate - effect) ** 2)
        figures[f"{name}: share covered"] = np.mean((found.low <= effect) & (effect <= found.high))
    return figures


@cache
def acic_set(number):
    x, truth = (pd.read_csv(DATA / f"acic2016/{name}.csv.gz") for name in ("x", f"zymu_{number}"))
    coda = Coda(covariates=list(x), treatment="z", outcome="y", missing_codes=dict.fromkeys(x, ()), **QUICK)
    return x.assign(z=truth.z, y=np.where(truth.z, truth.y1, truth.y0)), (truth.mu1 - truth.mu0).to_numpy(), coda


@cache
def pooled(number):
    patients, effect, coda = acic_set(number)
    return regret(coda.fit(patients).rule, patients, effect)


def acic(relation, rng, by_age=False):
    """The mean over sets 1 to 5. The other rows are four sites with their own levels, and perhaps their own ages."""
    figures = []
    for number in range(1, 6):
        patients, effect, coda = acic_set(number)
        u, v = ((patients[name] - patients[name].median()) / patients[name].std() for name in ("x_1", "x_30"))
        ours, rest = np.split(rng.permutation(len(patients)), [PRIMARY_ROWS])
        if by_age:  # and the youngest fifth are at no source
            rest = rest[np.argsort(u.to_numpy()[rest] + rng.normal(0, 0.5, len(rest)))][len(rest) // 5 :]
        theirs = patients.y + patients.z * (RELATIONS[relation](effect, u, v) - effect)
        sites = enumerate(np.array_split(rest, 4))
        sources = {f"site {at}": patients.assign(y=theirs + 3 * at - 4).iloc[rows] for at, rows in sites}
        model = coda.fit(patients.iloc[ours], sources)
        rules = {"alone": model.primary_only.rule, "shared": model.rule}
        figures.append({name: regret(rule, patients, effect) for name, rule in rules.items()})
        figures[-1] |= {"all rows pooled": pooled(number)} if relation == "alike" and not by_age else {}
    return pd.DataFrame(figures).mean().to_dict()


def stroke(rng):
    sites = stroke_sites.countries()
    primary = sites.pop("UK").dropna(subset="independent").sample(600, random_state=rng)
    model = Coda(**stroke_sites.COLUMNS, **QUICK).fit(primary, sites)
    rules = {"alone": model.primary_only.rule, "shared": model.rule}
    return {f"{name}: aspirin for all": bool((rule.predict(primary) == "Y").all()) for name, rule in rules.items()}


def main():
    records = run({f"Steps, {name}": partial(simulated, each) for name, each in NETWORKS.items()}, replications=20)
    if stroke_sites.TABLE.exists():
        cases = {f"ACIC, {relation}": partial(acic, relation) for relation in RELATIONS}
        records |= run(cases | {"ACIC, by age": partial(acic, "alike", by_age=True)}, replications=4)
        run({"Stroke trial": stroke}, replications=100)
    for name, record in records.items():
        print_ratio(f"{name}: regret, shared over alone", record["shared"], record["alone"])


if __name__ == "__main__":
    main()
