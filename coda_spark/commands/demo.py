"""The whole pipeline on generated raw tables, where the truth is known."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from coda_spark.commands.cohort import cohort
from coda_spark.commands.cohort_file import read_cohort_file
from coda_spark.commands.fit import fit
from coda_spark.commands.job import read_job
from coda_spark.ehr.design import COVARIATES, INTERMEDIATES
from coda_spark.engine.session import spark_session
from coda_spark.errors import InputError
from coda_spark.output.folders import Folder
from coda_spark.simulation import sepsis
from coda_spark.simulation.raw_tables import generate
from coda_spark.stages import stage

_COHORTS = """\
# Generated tables in the layouts of MIMIC-III and eICU. They hold no real patient.
# Each demo writes this file afresh, so edit a copy.
design = "landmark"

[sources.mimic3]
path = "generated/mimic3"

[sources.eicu]
path = "generated/eicu"
"""
_JOB = f"""\
# The cohorts of demo-cohorts.toml. The best rule: {sepsis.PLANTED}.
# Each demo writes this file and the examples folder afresh, so edit a copy.
covariates = [{", ".join(f'"{name}"' for name in COVARIATES)}]
treatment = "vasopressor"
intermediates = [{", ".join(f'"{name}"' for name in INTERMEDIATES)}]
outcome = "survived"

[primary]
path = "cohorts/mimic3"

[auxiliary.eicu]
path = "cohorts/eicu"
"""


def demo(out: str, patients: Sequence[int], master: str | None) -> str:
    if min(patients) < 100:
        raise InputError(f"--patients has {min(patients)}. Use 100 or more.")
    target, texts = Folder.local(out), {"demo-cohorts.toml": _COHORTS, "demo.toml": _JOB}
    folder = Path(target.path)
    with stage("generating"), target.drafting([*texts, "examples", "generated"]) as draft:
        for database, count in zip(("mimic3", "eicu"), patients, strict=True):
            generate(Path(draft.path, "generated", database), database, count)
        draft.write(texts)
        _copy(resources.files("coda_spark") / "examples", draft / "examples")
    with spark_session(master, [str(folder / "generated" / name) for name in ("mimic3", "eicu")], catalog=False):
        attrition = cohort(read_cohort_file(Path(out, "demo-cohorts.toml")), str(folder / "cohorts"), master)
        model = fit(read_job(Path(out, "demo.toml")), out, master)
    learned, best = sepsis.true_value(model.rule.predict), sepsis.true_value(sepsis.best_rule)
    return (
        f"{attrition}\n\n{model}\n\nThe data are generated, so the truth is known.\n"
        f"The best rule is to {sepsis.PLANTED}.\nIt is worth {best:.3f}, and the learned one {learned:.3f}. "
        f"The tables, the cohorts and the results are in {out}."
    )


def _copy(packaged: Any, draft: Folder) -> None:
    """The package may be a zip file."""
    draft.store.make(draft.path)
    for each in packaged.iterdir() if packaged.is_dir() else ():  # a checkout with no symbolic links has none
        if each.is_dir():
            _copy(each, draft / each.name)
        else:
            draft.write({each.name: each.read_text("utf-8")})
