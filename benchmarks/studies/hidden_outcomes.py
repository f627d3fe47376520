"""Real trials with most outcomes hidden at random: how far "ho" narrows the interval, and nears the whole's estimate.

If the intermediates explain a share R2 of the residual variance, and a share f of outcomes is kept, the standard error
can fall to about sqrt(1 - (1 - f) R2) of the primary's alone.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from replications import print_ratio, run

from coda_spark import Coda
from coda_spark.cli.job import read_job
from coda_spark.simulation.tables import ratio_with_error

ROOT = Path(__file__).parents[2]
DATA = ROOT / "../shared/data"
WEEKS = {
    "treatment": "treatment",
    "intermediates": ["neg_w1", "neg_w2", "neg_w3", "neg_w4", "neg_w5_8"],
    "outcome": "neg_w13_20",
}
BASELINE = ["age", "is_male", "race", "pain", "cocaine_days", "heroin_days"]


def trials():
    """Yield each trial's name, rows, settings and a fixed rule, and one over the share of outcomes that is kept."""
    actg = pd.read_csv(DATA / "actg175/ACTG175.csv").query("r == 1")
    yield "ACTG 175", actg, read_job(ROOT / "conf/actg175.toml").settings.to_json(), ("str2 == 1", 3, 1), 3
    xbot = WEEKS | {"covariates": [*BASELINE, "job", "education", "is_homeless", "used_iv"]}
    by_housing = "is_homeless == 'Yes'", "Inpatient NR-NTX", "Inpatient BUP"
    yield "X:BOT", pd.read_csv(DATA / "ctn0094/ctn0051.csv.gz"), xbot, by_housing, 4
    start = WEEKS | {"covariates": [*BASELINE, "is_hispanic", "opioid_days", "withdrawal_pre"]}
    yield "START", pd.read_csv(DATA / "ctn0094/ctn0027.csv.gz"), start, ("age >= 30", "Methadone", "Outpatient BUP"), 4
    corps = pd.read_csv(DATA / "jobcorps/jobcorps.csv.gz")
    earnings = {"treatment": "assignment", "intermediates": ["earny2", "earny3"], "outcome": "earny4"}
    yield "Job Corps", corps, earnings | {"covariates": list(corps.columns[1:29])}, ("age >= 18", 1, 0), 5


def estimates(settings, method, rule, *samples):
    """The rule's value, and the first average effect."""
    result = Coda(**settings | {"method": method}).evaluate(
        lambda rows: np.where(rows.eval(rule[0]), *rule[1:]), *samples
    )
    return {"value": result.value, "effect": result.average_effects.filter(like="difference", axis=0).iloc[0]}


def replicate(trial, settings, rule, one_in, whole, rng):
    shown = rng.permutation(len(trial)) < len(trial) / one_in
    samples, figures = (trial[shown], trial[~shown].drop(columns=settings["outcome"])), {}
    for method in ("ho", "primary"):
        for name, found in estimates(settings, method, rule, *samples).items():
            figures[f"{method} {name} se"] = found.se
            figures[f"{method} {name} squared error"] = (found.estimate - whole[name].estimate) ** 2
    return figures


def cases():
    found = {}
    for name, trial, settings, rule, one_in in trials():
        whole = estimates(settings, "primary", rule, trial)
        found[f"{name}, one in {one_in}"] = partial(replicate, trial, settings, rule, one_in, whole)
    return found


def summarise(case, records):
    for name in ("value", "effect"):
        print_ratio(f"{case}, {name}: se over the primary's", records[f"ho {name} se"], records[f"primary {name} se"])
        ratio, error = ratio_with_error(records[f"ho {name} squared error"], records[f"primary {name} squared error"])
        print(f"  root mean squared error: {ratio**0.5:.3f} ({error / (2 * ratio**0.5):.3f})")


if __name__ == "__main__":
    if DATA.exists():
        for each in run(cases(), 200).items():
            summarise(*each)
    else:
        print("Skipped: it needs the trials' tables in ../shared/data.")
