"""Sites that keep their rows, beside the same rows pooled: the honest value's variance and coverage, and regret."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from designs import NETWORKS, SIMPLE
from replications import interval, print_ratio, run

from coda_spark import Remote, Waiting, answer
from coda_spark.data.source import sources_of
from coda_spark.federation.lead import Lead
from coda_spark.pipeline import fitted
from coda_spark.schemas.settings import read_settings
from coda_spark.simulation.scenarios import LIKE, SCENARIO_1, UNLIKE


def repeatable(record):
    """A site's record with a known secret. The noise is keyed by the rows too, so each draw still has its own."""
    Path(record).mkdir(exist_ok=True)
    Path(record, "secret.json").write_text(json.dumps({"format_version": 2, "secret": "0" * 64}))
    return record


def federated(settings, primary, sites):
    """Through the files. The sites answer while the lead waits, which spares it two more starts."""
    with tempfile.TemporaryDirectory() as folder:
        own = {"share_outcome": True, "missing_codes": settings.missing_codes}

        class Answered(Lead):
            def _replies(self, requests):
                try:
                    return super()._replies(requests)
                except Waiting as waiting:
                    for name in waiting.sites:
                        record = repeatable(f"{folder}/record of {name}")
                        answer(f"{folder}/{name}", sites[name], record=record, **own)
                    return super()._replies(requests)

        lead = Answered(settings, {name: Remote(f"{folder}/{name}") for name in sites})
        with fitted(settings, sources_of(primary, None), lead) as fit:
            return fit.model


def pooled(settings, primary, sites):
    with fitted(settings, sources_of(primary, sites)) as fit:
        return fit.model


def scenario_1(support, method, count, rng):
    primary = SCENARIO_1.draw(rng, 500, primary=True)
    sites = [SCENARIO_1.draw(rng, 2000, primary=False, support=support) for _ in range(count)]
    return SCENARIO_1, SCENARIO_1.columns | {"method": method}, primary, sites


def network(name, rng):
    design, hospitals = NETWORKS[name]
    sites = [hospital.sample(rng, rows).drop(columns="y") for hospital, rows in hospitals]
    return design, design.columns() | {"method": "he"}, design.sample(rng, design.rows[0]), sites


def skewed(rng):
    """Three small sites, whose intermediate has a long tail."""
    primary, *sites = (SCENARIO_1.draw(rng, rows, primary=True) for rows in (1000, 400, 400, 400))
    primary, *sites = (each.assign(m=np.exp(each.m / 3)) for each in (primary, *sites))
    return SCENARIO_1, SCENARIO_1.columns | {"method": "he"}, primary, [site.drop(columns="y") for site in sites]


def honest_value(draw, ways, rng, shift=0.0):
    """The first site is shifted."""
    truth, columns, primary, sites = draw(rng)
    sites = {f"site {place}": site.assign(m=site.m + shift * (place == 0)) for place, site in enumerate(sites)}
    figures = {}
    for way in ways:
        model = way(read_settings(columns | {"resamples": 0}), primary, sites)
        ours, alone = model.honest_value, model.assuming["robust"].honest_value
        target = truth.true_value(model.rule.predict)
        figures |= interval(ours, target, way.__name__) | {
            f"{way.__name__} fall in variance": 1 - ours.se**2 / alone.se**2,
            f"{way.__name__} squared error over se^2": (ours.estimate - target) ** 2 / ours.se**2,
            f"{way.__name__} uses the first site": model.sources["site 0"].used,
            f"{way.__name__} share of sites used": np.mean([source.used for source in model.sources.values()]),
        }
    return figures


def regret(name, count, rng):
    design = SIMPLE[name]
    primary, source = design.draw(rng)
    sites = {f"site {place}": source[place::count] for place in range(count)}
    figures = {}
    for way in (pooled, federated):
        model = way(read_settings(design.columns() | {"method": "he", "honest": False, "resamples": 0}), primary, sites)
        figures["primary only"] = design.regret(model.primary_only.rule.predict)
        figures[way.__name__] = design.regret(model.rule.predict)
        figures[f"{way.__name__} fall in regret"] = figures["primary only"] - figures[way.__name__]
    return figures


DRAWS = {
    'Scenario 1, like, "ho"': partial(scenario_1, LIKE, "ho", 1),
    'Scenario 1, like, "he"': partial(scenario_1, LIKE, "he", 1),
    'Scenario 1, unlike, "he"': partial(scenario_1, UNLIKE, "he", 1),
} | {name: partial(network, name) for name in NETWORKS}
SHIFTED = {
    'Scenario 1, two like sites, "ho"': partial(scenario_1, LIKE, "ho", 2),
    'Scenario 1, two unlike sites, "he"': partial(scenario_1, UNLIKE, "he", 2),
}


def main():
    cases = {f"variance: {name}": partial(honest_value, draw, (pooled, federated)) for name, draw in DRAWS.items()}
    for name in ("Slope", "Pocket"):
        cases |= {f"regret: {name} at {count} sites": partial(regret, name, count) for count in (1, 5)}
    for name, records in run(cases, 100).items():
        for fall in (figure.removeprefix("pooled ") for figure in records if figure.startswith("pooled fall")):
            print_ratio(
                f"{name}: federated over pooled {fall}", records[f"federated {fall}"], records[f"pooled {fall}"]
            )

    draws = {name: draw for name, draw in DRAWS.items() if "Three arms" not in name}  # the slowest by far
    draws["Skewed intermediate"] = skewed
    cases = {f"coverage: {name}": partial(honest_value, draw, (federated,)) for name, draw in draws.items()}
    for name, draw in SHIFTED.items():
        cases[f"shifted by 0.5: {name}"] = partial(honest_value, draw, (federated,), shift=0.5)
    run(cases, 500)


if __name__ == "__main__":
    main()
