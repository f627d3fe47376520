"""The commands that learn a rule and that value one."""

from pathlib import Path

from coda_spark import estimator
from coda_spark.commands.job import Job
from coda_spark.commands.sources import open_sources, session_for
from coda_spark.engine.files import writable_folder, write_files
from coda_spark.errors import InputError
from coda_spark.fitting.given import SqlRule
from coda_spark.results import Evaluation, Model
from coda_spark.rules.stored import read_rule


def fit(job: Job, out: str, master: str | None) -> Model:
    writable_folder(out)
    with session_for(job, master) as spark:
        model = estimator.fit(job.settings, open_sources(spark, job))
    model.save(out)
    return model


def evaluate(job: Job, rule_file: Path | None, sql: str | None, out: str, master: str | None) -> Evaluation:
    writable_folder(out)
    if Path(out, "rule.json").exists():
        raise InputError(
            f"{out} holds a fitted model, whose result.json would be lost. Choose another folder for --out."
        )
    rule = read_rule(rule_file) if rule_file else SqlRule(str(sql))
    with session_for(job, master) as spark:
        evaluation = estimator.evaluate(job.settings, rule, open_sources(spark, job, sql))
    write_files(out, evaluation._files())
    return evaluation
