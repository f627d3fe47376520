"""Sites that keep their rows and share their outcome, beside the same rows pooled: regret, variance and coverage."""

from functools import cache, partial

import numpy as np
import pandas as pd
import shared_effects
from federated import federated, pooled
from real_patients import DATA, excepted
from replications import print_ratio, run
from stroke_sites import COLUMNS, countries

from coda_spark.schemas.settings import read_settings

WAYS = pooled, federated
COVARIATES = [f"x{place}" for place in range(6)]
EFFECTS = {
    "step": lambda x: np.where(x.x2 > 0.25, 0.35, -0.245),
    "slope": lambda x: 0.15 + 0.25 * (x.x0 + x.x1),
    "pocket": lambda x: 0.3 - 1.0 * (x.x0 > 0) * (x.x1 < 0.3),
    "crossed steps": lambda x: 0.25 * np.sign(x.x0 * x.x1),
}
SITES = {  # the effect that their rows show, given the primary's
    "like": lambda effect, x: effect,
    "unrelated": lambda effect, x: np.where(x.x4 > 0, 0.3, -0.3),
    "opposite": lambda effect, x: -effect,
    "confounded": lambda effect, x: effect,
}


def rules_of(way, columns, primary, sites):
    """The rule from all sources, and the primary's alone."""
    model = way(read_settings(columns | {"honest": False, "resamples": 0}), primary, sites)
    return model.rule, model.primary_only.rule


def regrets(columns, primary, sites, regret):
    figures = {}
    for way in WAYS:
        figures[way.__name__], figures["primary only"] = map(regret, rules_of(way, columns, primary, sites))
        figures[f"{way.__name__} fall in regret"] = figures["primary only"] - figures[way.__name__]
    return figures


def simulated(effect, kind, rng):
    """500 patients, and four sites of 700 with their own levels and mixes. One unrecorded cause may confound them."""

    def patients(rows, shift, kind):
        x, hidden = pd.DataFrame(rng.normal(0.15 * shift, size=(rows, 6)), columns=COVARIATES), rng.normal(size=rows)
        a = 1 * (rng.normal(size=rows) + 0.4 * hidden * (kind == "confounded") > 0)
        y = shift + x.x3 + (a - 0.5) * SITES[kind](EFFECTS[effect](x), x) + 0.6 * hidden + 0.8 * rng.normal(size=rows)
        return x.assign(a=a, y=y)

    primary, new = patients(500, 0, "like"), patients(4000, 0, "like")
    sites, truth = {f"site {at}": patients(700, at - 1.5, kind) for at in range(4)}, np.array(EFFECTS[effect](new))
    columns = {"covariates": COVARIATES, "treatment": "a", "outcome": "y"}
    return regrets(columns, primary, sites, lambda rule: np.mean(np.maximum(truth, 0) - truth * rule.predict(new)))


@cache
def acic_table(name):
    return pd.read_csv(DATA / f"acic2016/{name}.csv.gz")


def acic(rng):
    """Sets 1 to 5, with 500 patients as the primary and the rest at four sites, each with its own level."""
    x, by_set = acic_table("x"), []
    columns = {"covariates": list(x), "treatment": "z", "outcome": "y", "missing_codes": {name: [] for name in x}}
    for drawn in (acic_table(f"zymu_{number}") for number in range(1, 6)):
        rows = x.assign(z=drawn.z, y=np.where(drawn.z, drawn.y1, drawn.y0)).sample(frac=1, random_state=rng)
        sites = {f"site {at}": rows[500 + at :: 4].eval(f"y = y + {3 * (at - 1.5)}") for at in range(4)}

        def regret(rule, truth=np.array(drawn.mu1 - drawn.mu0)):  # noqa: B008
            return np.mean((np.maximum(truth, 0) - truth * rule.predict(x))[~excepted(rule, x)])

        by_set.append(regrets(columns, rows[:500], sites, regret))
    return dict(pd.DataFrame(by_set).mean())


def falls(model, name):
    """In the summed variance of the gains over each arm."""
    ours, alone = (model.assuming[method].gains for method in ("effects", "robust"))
    variances = (sum(gain.se**2 for gain in each.one_arm.values()) for each in (ours, alone))
    return {f"{name} fall in variance": 1 - next(variances) / next(variances)}


def stroke(rng):
    """A rule from 600 of the UK's patients and 13 countries."""
    sites, figures = countries().copy(), {}
    primary = sites.pop("UK").sample(600, random_state=rng)
    for way in WAYS:
        model = way(read_settings(COLUMNS | {"method": "effects", "resamples": 0}), primary, sites)
        figures |= falls(model, way.__name__)
        figures[f"{way.__name__} gain over no aspirin"] = model.gains.one_arm["N"].estimate
    return figures


def learned(step, spread, ways, rng):
    """The design of shared_effects.py, with three sites."""
    primary, sites, population = shared_effects.network(rng, 3, spread, step=step)
    figures = {}
    for way in ways:
        model = way(read_settings(shared_effects.COLUMNS | {"resamples": 0}), primary, sites)
        found = shared_effects.figures(model, population, np.asarray(model.rule.predict(population)))
        figures |= {f"{way.__name__} {name}": each for name, each in found.items() if "covers" in name}
        figures |= falls(model, way.__name__)
    return figures


CASES = {
    **{f"regret: {effect}": partial(simulated, effect, "like") for effect in EFFECTS},
    **{f"regret: step, {kind} sites": partial(simulated, "step", kind) for kind in list(SITES)[1:]},
    "variance: simulated": partial(learned, 0.15, 0, WAYS),
    **{f"coverage: step {step}": partial(learned, step, 1, [federated]) for step in (0, 0.15)},
}
ON_REAL_DATA = {"regret: ACIC": acic, "variance: stroke": stroke}


def main():
    for name, records in run(CASES | (ON_REAL_DATA if DATA.exists() else {}), 100).items():
        for fall in (figure.removeprefix("pooled ") for figure in records if figure.startswith("pooled fall")):
            print_ratio(
                f"{name}: federated over pooled {fall}", records[f"federated {fall}"], records[f"pooled {fall}"]
            )
        if "primary only" in records:
            print_ratio(f"{name}: federated over the primary's", records["federated"], records["primary only"])


if __name__ == "__main__":
    main()
