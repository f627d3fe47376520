"""The demo on generated patients, where the truth is known: from raw tables, or with sites that keep their rows."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from importlib import resources
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from coda_spark.cli.answer import answer
from coda_spark.cli.engines import named_master
from coda_spark.cli.fit import fit
from coda_spark.cli.job import read_job, read_site_file
from coda_spark.cohorts.dictionary import dictionary_text
from coda_spark.data.limits import MAX_AUXILIARY
from coda_spark.engine.java import java_problem
from coda_spark.errors import InputError, Waiting
from coda_spark.io.publishing.folders import Folder
from coda_spark.io.publishing.local_tables import write_table
from coda_spark.io.publishing.ownership import sign
from coda_spark.policy.policy_tree import policy_tree
from coda_spark.results.model import Model
from coda_spark.simulation import sepsis
from coda_spark.simulation.raw_tables import generate
from coda_spark.simulation.sepsis import COVARIATES, INTERMEDIATES
from coda_spark.stages import LOG

_FEWEST = 100  # patients of each source
_ROUTINE_ROWS = 2  # of each stay: chart rows that no cohort needs, and that only take time to skip
_WITH_JAVA = (
    "With Java, Spark would have built these cohorts from the raw tables, and the report would show where every stay "
    "went.\nSpark also serves large tables, catalogs, databases and clusters. Files of your own need no Java."
)
_COHORTS = f"""\
# Generated tables in the layouts of MIMIC-III and eICU. They hold no real patient.
# Each demo writes this file afresh, so edit a copy.
name = "landmark"
person_id = false

{dictionary_text("landmark")}
[sources.mimic3]
path = "generated/mimic3"

[sources.eicu]
path = "generated/eicu"
"""
_ROLES = f"""\
covariates = [{", ".join(f'"{name}"' for name in COVARIATES)}]
treatment = "vasopressor"
intermediates = [{", ".join(f'"{name}"' for name in INTERMEDIATES)}]
outcome = "survived"
"""
_JOB = f"""\
# The cohorts of demo-cohorts.toml. The best rule: {sepsis.PLANTED}.
# Each demo writes this file and the examples folder afresh, so edit a copy.
{_ROLES}
[primary]
path = "cohorts/mimic3"

[auxiliary.eicu]
path = "cohorts/eicu"
"""
_NOTE = "# Generated patients. Each demo writes this folder afresh, so edit a copy.\n"
_LEAD = f'{_NOTE}{_ROLES}\n[primary]\npath = "patients.csv"\n'
_SITE = f'{_NOTE}min_count = 11\nshare_outcome = true\nrecord = "answered"\n\n[source]\npath = "patients.csv"\n'


def demo(out: str, patients: Sequence[int], master: str | None) -> str:
    if min(patients) < _FEWEST:
        raise InputError(f"--patients has {min(patients)}. Use {_FEWEST} or more.")
    target = Folder.local(out)
    no_java = None if named_master(master) else java_problem()
    Thread(target=_load_the_search, daemon=True).start()

    LOG.info("step 1 of 3: generating raw ICU tables")
    # Only the cohort command leaves the record by which a fit knows a cohort, and labels it unasked.
    job = f"{_JOB}\n{dictionary_text('labels')}" if no_java else _JOB
    hidden = _generate_raw_tables(target, patients, job)
    with ExitStack() as running:
        if no_java:
            LOG.info("step 2 of 3: taking the cohorts that the tables were generated from, as Spark has no Java")
            _write_cohorts(target / "cohorts", hidden)
            attrition = ""
        else:
            from coda_spark.cli.cohort import cohort, read_cohort_file
            from coda_spark.engine.session import spark_session

            LOG.info("step 2 of 3: building cohorts from them on Spark, which is the longest step")
            raw = [(target / "generated" / database).path for database in hidden]
            running.enter_context(spark_session(master, raw, catalog=False))
            built = cohort(read_cohort_file(Path(out, "demo-cohorts.toml")), (target / "cohorts").path, master)
            attrition = f"{built}\n\n"
        LOG.info("step 3 of 3: learning a rule")
        model = fit(read_job(Path(out, "demo.toml")), out, master)

    ending = f"\n\n{_WITH_JAVA}\n{no_java}." if no_java else ""
    return (
        f"{attrition}{model}\n\n{sepsis.compare_with_best(model.rule.predict)}\n"
        f"The tables, the cohorts and the results are in {out}. Open {Path(out, 'report.html')}.{ending}"
    )


def _load_the_search() -> None:
    """The first search after installing compiles for some seconds, and it can do so while Spark is at work."""
    numbers = np.arange(40.0).reshape(20, 2)
    policy_tree(numbers, np.sin(numbers), depth=2, min_leaf=2)


def _generate_raw_tables(target: Folder, patients: Sequence[int], job: str) -> dict[str, pd.DataFrame]:
    """Write the raw tables and the files that describe them, and return the cohort that each database hides."""
    texts = {"demo-cohorts.toml": _COHORTS, "demo.toml": job}
    with target.drafting([*texts, "examples", "generated"]) as draft:
        hidden = {
            database: generate(Path(draft.path, "generated", database), database, count, routine=_ROUTINE_ROWS).cohort
            for database, count in zip(("mimic3", "eicu"), patients, strict=True)
        }
        draft.write(texts)
        _copy(resources.files("coda_spark") / "examples", draft / "examples")
    return hidden


def _write_cohorts(folder: Folder, cohorts: Mapping[str, pd.DataFrame]) -> None:
    with folder.drafting(list(cohorts)) as draft:
        for name, rows in cohorts.items():
            draft.store.make((draft / name).path)
            write_table(pa.Table.from_pandas(rows.astype({"vasopressor": "Int32"}), preserve_index=False), draft / name)


def _copy(packaged: Any, draft: Folder) -> None:
    """The package may be a zip file."""
    draft.store.make(draft.path)
    for each in packaged.iterdir() if packaged.is_dir() else ():  # a checkout with no symbolic links has none
        if each.is_dir():
            _copy(each, draft / each.name)
        else:
            draft.write({each.name: each.read_text("utf-8")})


def demo_network(out: str, patients: Sequence[int], sites: int, master: str | None) -> str:
    if not 1 <= sites <= MAX_AUXILIARY or min(patients[0], patients[1] // sites) < _FEWEST:
        raise InputError(
            f"--sites is {sites}. Use from 1 to {MAX_AUXILIARY}, and give each hospital {_FEWEST} --patients or more."
        )
    names = [f"site_{number}" for number in range(1, sites + 1)]
    target, network = Folder.local(out), Path(out, "network")
    _generate_network(target, patients, names)
    try:
        model = _play(network, names, out, master)
    finally:
        sign(target.store, (target / "network").path)  # so that the next demo may replace the messages too
    return (
        f"{model}\n\n{sepsis.compare_with_best(model.rule.predict)}\n"
        f"Each hospital's files are in {network}, and all that crossed is in its folder exchange.\n"
        f"The forest plot of the hospitals' gains is {Path(out, 'report-figures', 'network.svg')}.\n"
        f"Open {Path(out, 'report.html')}, and a reviewer's page: {network / 'exchange' / names[0] / 'reply-1.html'}."
    )


def _play(network: Path, names: Sequence[str], out: str, master: str | None) -> Model:
    job = read_job(network / "lead/job.toml")
    for round_ in (1, 2):
        LOG.info("round %d of 2: the lead writes its requests", round_)
        with suppress(Waiting):
            fit(job, out, master)
        for name in names:
            LOG.info("round %d of 2: %s answers", round_, name)
            answer(read_site_file(network / name / "site.toml"), network / "exchange" / name, master)
    LOG.info("the lead reads the replies")
    return fit(job, out, master)


def _generate_network(target: Folder, patients: Sequence[int], names: Sequence[str]) -> None:
    rng, shared = np.random.default_rng(0), [*COVARIATES, "vasopressor", *INTERMEDIATES, "survived"]
    sections = "".join(f'\n[auxiliary.{name}]\nexchange = "../exchange/{name}"\n' for name in names)
    rows = sepsis.draw(rng, patients[0], primary=True)[shared]
    files = {
        "lead": {
            "job.toml": f"{_LEAD}{sections}\n{dictionary_text('labels')}",
            "patients.csv": rows.to_csv(index=False),
        }
    }
    for name in names:
        rows = sepsis.draw(rng, patients[1] // len(names), primary=False)[shared]
        files[name] = {"site.toml": _SITE, "patients.csv": rows.to_csv(index=False)}
    with target.drafting(["network"]) as draft:
        for name, texts in files.items():
            draft.store.make((draft / "network" / name).path)
            (draft / "network" / name).write(texts)
