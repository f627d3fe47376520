"""Peak memory of the Python driver in a default Spark fit of 2 million rows, as a share of 2 GiB."""

import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from coda_spark import Coda
from coda_spark.engine.session import spark_session
from coda_spark.simulation.scenarios import SCENARIO_1

ROWS, COVARIATES, FILE_ROWS = {"primary": 800_000, "auxiliary": 1_200_000}, 11, 100_000


def main():
    rng = np.random.default_rng(0)
    coda = Coda(covariates=[f"x{i + 1}" for i in range(COVARIATES)], treatment="a", intermediates=["m"], outcome="y")
    with tempfile.TemporaryDirectory() as folder, spark_session(None, [folder], catalog=False) as spark:
        for name, rows in ROWS.items():
            Path(folder, name).mkdir()
            for part in range(rows // FILE_ROWS):
                frame = replace(SCENARIO_1, covariates=COVARIATES).draw(rng, FILE_ROWS, primary=name == "primary")
                frame.to_parquet(Path(folder, name, f"{part}.parquet"))
        start = time.perf_counter()
        model = coda.fit(*(spark.read.parquet(f"file:{folder}/{name}") for name in ROWS))
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 2**30
    print(f"{model}\n\nTrue value of the rule: {SCENARIO_1.true_value(model.rule.predict):.4f} of 1.0000")
    print(
        f"{sum(ROWS.values()):,} rows in {seconds:.0f} s. Python driver peak: {peak:.2f} GiB, {peak / 2:.0%} of 2 GiB"
    )
    return peak >= 2


if __name__ == "__main__":
    sys.exit(int(main()))
