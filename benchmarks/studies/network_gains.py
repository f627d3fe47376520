"""Coverage of a learned rule's gains over a network's patients, at each site, and at a new one."""

from functools import partial

import numpy as np
import pandas as pd
from replications import run
from scipy.special import expit, ndtri
from scipy.stats import qmc

from coda_spark import Coda

COLUMNS = {"covariates": ["x1", "x2", "x3"], "treatment": "a", "outcome": "y", "site": "site"}
QUICK = {"learners": "linear", "folds": 2, "resamples": 0, "depth": 1}
EVEN = ndtri(qmc.Halton(3, seed=0).random(1000))  # a site's population, on which the truth is taken
NEW_SITES = 20
STEPS, SPREADS = {"weak": 0.1, "strong": 0.5}, {"little": 0.03, "much": 0.3}


class Site:
    """It has its own level, patients and doctors. Its effect, and who responds there, scatter about the network's."""

    def __init__(self, rng, step, spread):
        self.level, self.mix, self.habits = rng.normal(0, 2), rng.normal(0, 0.2, 3), rng.normal(0, 0.3, 2)
        self.effects = np.array([0, step, 0]) + spread * rng.normal(size=3) * [1, 0.5, 0.5]

    def patients(self, noise):
        x1, x2, x3 = (noise + self.mix).T
        benefit = self.effects @ [np.ones(len(x1)), np.sign(x2), x3]
        return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "benefit": benefit}).assign(
            chance=expit(self.habits[0] + self.habits[1] * x1)
        )

    def draw(self, rng, rows):
        drawn = self.patients(rng.normal(size=(rows, 3)))
        a = 1 * (rng.random(rows) < drawn.chance)
        return drawn.assign(a=a, y=self.level + drawn.x1 + a * drawn.benefit + rng.normal(size=rows))


def true_gains(rule, sites):
    """Returns sites x gains: over arm 0, arm 1 and the care given."""
    everyone = pd.concat([each.patients(EVEN) for each in sites], ignore_index=True)
    arm = np.asarray(rule.predict(everyone), float)
    by_rival = [(arm - rival) * everyone.benefit.to_numpy() for rival in (0, 1, everyone.chance.to_numpy())]
    return np.reshape(by_rival, (3, len(sites), -1)).mean(axis=2).T


def covers(gains, truths):
    """Returns the share of the truths that are in their interval, for each gain that is not the rule's over itself."""
    values = [gains.one_arm.get("0"), gains.one_arm.get("1"), gains.given_care] if gains else []
    return {
        place: 100 * np.mean((each.low <= truths[:, place]) & (truths[:, place] <= each.high))
        for place, each in enumerate(values)
        if each and each.se
    }


def fit(count, rows, effect, scatter, primary, settings, rng):
    """Returns the model, the sites' sizes, and the true gains at each site and then at the new ones."""
    sites = [Site(rng, STEPS[effect], SPREADS[scatter]) for _ in range(count + NEW_SITES)]
    sizes = rng.integers(*rows, size=count)
    table = pd.concat([sites[at].draw(rng, size).assign(site=at) for at, size in enumerate(sizes)])
    model = Coda(**COLUMNS, **settings, primary_site=0 if primary else None).fit(table)
    return model, sizes, true_gains(model.rule, sites)


def figures(network, sizes, truths):
    of_all, found = np.average(truths[: len(sizes)], axis=0, weights=sizes)[None], {}
    for name, gains, truth in [
        ("network", network.gains, of_all),
        ("new site", network.new_site, truths[len(sizes) :]),
    ]:
        by_gain = covers(gains, truth)
        if over_arms := [by_gain[arm] for arm in (0, 1) if arm in by_gain]:
            found[f"{name}, over an arm: covers"] = np.mean(over_arms)
        if 2 in by_gain:
            found[f"{name}, over care: covers"] = by_gain[2]
    by_site = [covers(each.gains, truths[[int(name)]]) for name, each in network.sites.items() if name.isdigit()]
    if shares := [share for each in by_site for share in each.values()]:
        found["each site: covers"] = np.mean(shares)
    care, spread = network.gains.given_care, network.spread.given_care
    return found | {
        "network's bias, in standard errors": (care.estimate - of_all[0, 2]) / care.se,
        "sites are shown to differ": 100.0 * bool(spread and spread.p <= 0.05),
        "a site is flagged": 100.0 * any(each.does_badly for each in network.sites.values()),
        "the rule personalises": 100.0 * all(each.se for each in network.gains.one_arm.values()),
    }


def case(design, rng):
    model, sizes, truths = fit(*design, rng)
    return figures(model.network, sizes, truths)


SMALL, TINY = (120, 240), (10, 30)  # patients of a site
DESIGNS = {
    f"{count} sites, {effect} effect, {scatter} scatter, {'one' if primary else 'no'} primary site"
    + ", defaults" * (not settings): (count, rows, effect, scatter, primary, settings)
    for count, rows, effect, scatter, primary, settings in [
        (3, SMALL, "weak", "little", True, QUICK),
        (3, SMALL, "weak", "much", False, {}),
        (3, SMALL, "strong", "little", False, QUICK),
        (3, SMALL, "strong", "much", True, QUICK),
        (8, SMALL, "weak", "much", True, QUICK),
        (12, SMALL, "weak", "little", False, QUICK),
        (12, SMALL, "strong", "much", False, QUICK),
        (100, TINY, "strong", "much", False, QUICK),
    ]
}

if __name__ == "__main__":
    run({name: partial(case, design) for name, design in DESIGNS.items()})
