"""What the benchmarks share: the data's design, a clock, and a ratio beside its target."""

import resource
import sys
import time
from dataclasses import replace

from coda_spark.simulation.scenarios import SCENARIO_1

SCENARIO = replace(SCENARIO_1, covariates=11)


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def at_least(figure, target):
    return f"target {target:g} or more: {'met' if figure >= target else 'MISSED'}"


def at_most(figure, target):
    return f"target {target:g} or less: {'met' if figure <= target else 'MISSED'}"
