"""Fits in process with many covariates: 200 over 20, and with `--million` 1,000 on a million rows."""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from reporting import SCENARIO, at_most, peak_bytes
from scipy.special import expit

from coda_spark import Coda

SIZES = (10_746, 7_402), (2000, 2000)  # primary and auxiliary rows
NUMBERS, FLAGS = 20, 980
PREVALENCE = np.geomspace(0.0005, 0.05, FLAGS)
PLANTED = f"flag{np.searchsorted(PREVALENCE, 0.01)}"


def cpu_timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def scenario_fit(covariates, rows):
    scenario, rng = replace(SCENARIO, covariates=covariates), np.random.default_rng(0)
    frames = scenario.draw(rng, rows[0], primary=True), scenario.draw(rng, rows[1], primary=False)
    seconds, model = cpu_timed(Coda(**scenario.columns).fit, *frames)
    return seconds, scenario.true_value(model.rule.predict)


def ratios():
    scenario_fit(20, (1000, 1000))  # so that neither side pays for imports
    for rows in SIZES:
        (narrow, narrow_value), (wide, wide_value) = (scenario_fit(covariates, rows) for covariates in (20, 200))
        print(f"{rows[0]:,} + {rows[1]:,} rows: {narrow:.1f} CPU seconds with 20 covariates, and {wide:.1f} with 200")
        print(f"  {wide / narrow:.1f} times ({at_most(wide / narrow, 12)})")
        print(f"  The rules are worth {narrow_value:.4f} and {wide_value:.4f} of 1")


def effect(frame):
    """Treatment helps above a threshold, and harms the 1% of patients who have one flag."""
    return np.where(frame[PLANTED], -1.0, np.where(frame["number7"] > 0.5, 0.5, -0.25))


def claims(rng, rows):
    """Every tenth flag confounds."""
    columns = {f"number{place}": rng.standard_normal(rows) for place in range(NUMBERS)}
    columns |= {f"flag{place}": rng.random(rows) < share for place, share in enumerate(PREVALENCE)}
    illness = 0.5 * columns["number0"] + 0.3 * sum(columns[f"flag{place}"] for place in range(0, FLAGS, 10))
    treated = (rng.random(rows) < expit(0.5 * illness)).astype(np.int64)
    m = illness + treated * effect(columns) + rng.standard_normal(rows)
    return pd.DataFrame({**columns, "a": treated, "m": m, "y": m + rng.standard_normal(rows)}, copy=False)


def planted(rows):
    rng = np.random.default_rng(0)
    primary, source = claims(rng, rows), claims(rng, rows // 10).drop(columns="y")
    columns = {"covariates": list(primary.columns[:-3]), "treatment": "a", "intermediates": ["m"], "outcome": "y"}
    seconds, model = cpu_timed(Coda(**columns).fit, primary, source)
    new = claims(rng, 100_000)
    right = np.mean(np.asarray(model.rule.predict(new)) == (effect(new) > 0))
    print(f"{NUMBERS + FLAGS:,} covariates, {len(primary):,} + {len(source):,} rows: {seconds:,.0f} CPU seconds")
    print(f"  {peak_bytes() / 2**30:.1f} GiB at the peak. {right:.2%} of new patients get their better arm")
    print(f"  The planted rule: treat if number7 > 0.5, unless {PLANTED}\n\n{model!r}")


if __name__ == "__main__":
    planted(1_000_000) if "--million" in sys.argv else ratios()
