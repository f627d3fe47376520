"""A job file or a rule on any file system. In cluster deploy mode, the driver's disk does not hold a user's files."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from coda_spark.errors import InputError
from coda_spark.paths import literal_path, local_path
from coda_spark.schemas.json_files import MAX_JSON_BYTES, parse_json, read_json
from coda_spark.schemas.toml_files import MAX_BYTES, Fetched

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from coda_spark.results.effects.model import EffectModel
    from coda_spark.rules.rule import Rule


@contextmanager
def job_at(address: str, master: str | None) -> Iterator[Path | Fetched]:
    """Yield the job file. A URI starts Spark, which the command then shares: YARN gives a driver only one."""
    if (path := local_path(address)) is not None:
        yield Path(path)
        return
    from coda_spark.engine.session import spark_session

    with spark_session(master, [address], catalog=True) as spark:
        if (content := _remote_content(spark, address, MAX_BYTES)) is None:
            raise InputError(f"{address} is not one file of a job's size. Check the address.")
        yield Fetched(address, content)


def rule_at(address: str) -> Callable[[SparkSession | None], Rule]:
    """Return a function that gives the rule. A local file is read at once, so that a mistake is told before Spark."""
    from coda_spark.rules.stored import read_rule, rule_from_json  # it loads pandas

    if (path := local_path(address)) is not None:
        rule = read_rule(Path(path))
        return lambda _: rule

    def fetch(spark: SparkSession | None) -> Rule:
        assert spark is not None
        if (content := _remote_content(spark, address, MAX_JSON_BYTES)) is None:
            raise InputError(f"{address} is not one file of a rule's size. Use a rule.json that fit wrote.")
        return rule_from_json(parse_json(content, address), address)

    return fetch


def effects_beside(address: str) -> Callable[[SparkSession | None, Rule], EffectModel]:
    """Return a function that gives the model of each patient's effect, from the result.json beside a rule's file."""
    from coda_spark.results.effects.stored import effects_from_json
    from coda_spark.rules.stored import rule_from_json

    path = local_path(address)
    beside = posixpath.join(posixpath.dirname(address), "result.json")
    remedy = "--effects needs the rule.json in the folder that fit wrote."
    if path is not None and not Path(path).with_name("result.json").is_file():
        raise InputError(f"There is no {beside}. {remedy}")

    def fetch(spark: SparkSession | None, rule: Rule) -> EffectModel:
        if path is not None:
            stored = read_json(Path(path).with_name("result.json"))
        else:
            assert spark is not None
            stored = parse_json(_remote_content(spark, beside, MAX_JSON_BYTES) or b"", beside)
        if not isinstance(stored, dict) or "rule" not in stored or rule_from_json(stored["rule"], beside) != rule:
            raise InputError(f"{beside} is of another rule than {address}. {remedy}")
        return effects_from_json(stored.get("patient_effects"), beside)

    return fetch


def _remote_content(spark: SparkSession, address: str, most_bytes: int) -> bytes | None:
    """Return the file's bytes, or None unless it is one file of at most that size."""
    from coda_spark.engine.spark_faults import input_faults

    with input_faults(f"{address} cannot be read", "Check the address."):
        files = spark.read.format("binaryFile").load(literal_path(address))
        found = files.where(f"length <= {most_bytes}").select("content").take(2)
    return bytes(found[0][0]) if len(found) == 1 else None
