"""The main job on generated data, where the truth is known."""

from pathlib import Path

import numpy as np

from coda_spark.commands.fit import fit
from coda_spark.commands.job import read_job
from coda_spark.engine.files import write_files
from coda_spark.simulation.scenarios import SCENARIO_1

_JOB = """\
# Generated data from the paper's Scenario 1. Treatment helps where x1 and x2 have the same sign.
covariates = ["x1", "x2"]
treatment = "a"
intermediates = ["m"]
outcome = "y"
method = "ho"  # both samples were drawn from one population

[primary]
path = "demo-primary.csv"

[auxiliary.other_site]
path = "demo-auxiliary.csv"
"""


def demo(out: str, master: str | None) -> str:
    rng = np.random.default_rng(0)
    primary, auxiliary = SCENARIO_1.draw(rng, 1000, primary=True), SCENARIO_1.draw(rng, 4000, primary=False)
    tables = {"demo-primary.csv": primary, "demo-auxiliary.csv": auxiliary}
    write_files(out, {"demo.toml": _JOB} | {name: table.round(4).to_csv(index=False) for name, table in tables.items()})
    model = fit(read_job(Path(out, "demo.toml")), out, master)
    learned, best = SCENARIO_1.true_value(model.rule.predict), SCENARIO_1.true_value(SCENARIO_1.best_rule)
    return (
        f"{model}\n\nThe data are generated, so the truth is known: this rule is worth {learned:.3f}, and the best "
        f"one {best:.3f}.\nThe data, the job file and the results are in {out}."
    )
