"""600 patients of one site as the primary, under method = "effects", against that site's other patients."""

import functools

import pandas as pd
from replications import print_ratio, run
from stroke_sites import COLUMNS, TABLE, countries

from coda_spark import Coda

ROWS = 600
STROKE = COLUMNS, "Y", "N"
HEART = {
    "covariates": ["age", "sex", "Killip", "sysbp", "pulse", "miloc", "pmi"],
    "treatment": "tx",
    "outcome": "day30",
}
GUSTO = HEART, "tPA", "SK"


@functools.cache
def regions():
    table = pd.read_csv(next((TABLE.parents[1] / "gusto").glob("*.csv*")))
    return {f"region {region}": patients for region, patients in table.groupby("regl")}


def replicate(sites, name, design, rng):
    (columns, arm, versus), others = design, sites().copy()
    patients = others.pop(name).sample(frac=1, random_state=rng)
    means = patients[ROWS:].groupby(columns["treatment"])[columns["outcome"]].mean()
    result = Coda(**columns, method="effects").evaluate(lambda _: arm, patients[:ROWS], others)
    figures = {}
    for method in ("robust", "effects"):
        gain = result.assuming[method].gains.one_arm[versus]
        figures[f"{method}: 10,000 squared errors"] = 1e4 * (gain.estimate - (means[arm] - means[versus])) ** 2
        figures[f"{method}: width"] = gain.high - gain.low
    return figures


def cases():
    stroke = {name: functools.partial(replicate, countries, name, STROKE) for name in ("UK", "ITAL")}
    by_size = sorted(regions(), key=lambda name: -len(regions()[name]))
    return stroke | {name: functools.partial(replicate, regions, name, GUSTO) for name in by_size[:2]}


def main():
    for name, records in run(cases(), replications=200).items():
        for figure in ("10,000 squared errors", "width"):
            print_ratio(f"{name}, {figure}", records[f"effects: {figure}"], records[f"robust: {figure}"])


if __name__ == "__main__":
    main() if TABLE.exists() else print("Skipped: docs/start/stroke.md says where to put the data.")
