"""What the studies share: replications over all cores, and a table with Monte Carlo errors."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from coda_spark import Coda
from coda_spark.simulation.scenarios import LIKE, UNLIKE
from coda_spark.simulation.tables import mean_with_error, median_with_error, ratio_with_error

SUPPORT = {"ho": LIKE, "he": UNLIKE}  # of the source's covariates
os.environ["NUMBA_NUM_THREADS"] = "1"  # for the workers, which have a core each


def coda_for(scenario, **settings):
    return Coda(**scenario.columns | {"method": "he"} | settings)


def interval(value, truth, name=""):
    """The figures of one interval, in one replication."""
    figures = {"bias": value.estimate - truth, "median se": value.se, "covers": value.low <= truth <= value.high}
    return {f"{name} {figure}".strip(): number for figure, number in figures.items()}


def run(cases, replications=500):
    """Prints a row for each case, a function from a random generator to figures, and returns their records."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    chosen, records = parser.parse_args(), {}
    print(f"{chosen.replications} replications. Monte Carlo errors are in brackets.")
    for name in filter(lambda name: chosen.only in name, cases):
        draws = map(np.random.default_rng, range(chosen.replications))
        with ProcessPoolExecutor(initializer=_one_thread) as pool:
            records[name] = pd.DataFrame(pool.map(cases[name], draws, chunksize=1 + chosen.replications // 100))
        print(name, *(f"  {figure:<40} {_text(figure, values)}" for figure, values in records[name].items()), sep="\n")
        print(flush=True)
    return records


def print_ratio(name, over, under):
    print("{}: {:.3f} ({:.3f})".format(name, *ratio_with_error(over, under)))


def _one_thread():
    import sklearn  # noqa: F401  (loads OpenMP, so that it can be limited)

    threadpool_limits(1)


def _text(figure, values):
    summary = partial(median_with_error if "median" in figure else mean_with_error, values.dropna())
    return "{:.1%} ({:.1%})".format(*summary()) if values.dtype == bool else "{:.4f} ({:.4f})".format(*summary())
