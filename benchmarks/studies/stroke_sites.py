"""The International Stroke Trial, with one country as the primary and the other large ones as auxiliary sources."""

import functools
from pathlib import Path

import pandas as pd

from coda_spark import Coda

TABLE = Path(__file__).parents[2] / "../shared/data/ist/IST.csv.gz"
COVARIATES = ["AGE", "SEX", "RSBP", "RDELAY", "RCONSC", "RSLEEP", "RCT", "RVISINF", "STYPE", "RATRIAL", "RASP3"]
COVARIATES += [f"RDEF{deficit}" for deficit in range(1, 8)]
COLUMNS = {"covariates": COVARIATES, "treatment": "RXASP", "outcome": "independent"}
INTERMEDIATES = ["ID14", "STRK14", "home"]
LABELS = {
    "AGE": {"name": "age", "unit": "years"},
    "RSBP": {"name": "systolic blood pressure", "unit": "mmHg"},
    "RXASP": {"values": {"Y": "aspirin", "N": "no aspirin"}},
    "independent": "survival without dependence at six months",
}


@functools.cache
def trial():
    table = pd.read_csv(TABLE, encoding="latin-1", low_memory=False)
    return table.assign(
        independent=table.OCCODE.map({1: 0, 2: 0, 3: 1, 4: 1}),  # 0 and 9 mean unknown
        home=1 * ((table.DALIVE == "Y") & (table.DALIVED <= 14)),
    )


def countries():
    return {country: patients for country, patients in trial().groupby("COUNTRY") if len(patients) >= 300}


def main():
    sites = countries()
    primary = sites.pop("UK")
    early = {country: patients.drop(columns="independent") for country, patients in sites.items()}
    fits = {
        "The first two weeks alone": Coda(**COLUMNS, intermediates=INTERMEDIATES, labels=LABELS).fit(primary, early),
        "The outcome": Coda(**COLUMNS, labels=LABELS, method="effects").fit(primary, sites),
        "One rule for all countries": Coda(**COLUMNS, labels=LABELS, site="COUNTRY").fit(trial()),
    }
    for name, model in fits.items():
        print(name, model, f"Denied aspirin in the UK: {(model.rule.predict(primary) == 'N').mean():.1%}\n", sep="\n")


if __name__ == "__main__":
    main() if TABLE.exists() else print("Skipped: docs/start/stroke.md says where to put the table.")
