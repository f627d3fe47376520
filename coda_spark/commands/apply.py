"""The command that writes a table with a rule's recommendations. On Spark, no Python worker is started."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from coda_spark.cells import Label, label_text
from coda_spark.commands.engines import opened
from coda_spark.commands.provenance import rule_at
from coda_spark.commands.sources import open_input
from coda_spark.output.folders import Folder
from coda_spark.output.local_parquet import write_table
from coda_spark.paths import local_path
from coda_spark.readers.arrow_rows import ArrowRows
from coda_spark.readers.reading import Reader
from coda_spark.readers.rows import Read
from coda_spark.readers.source_spec import SourceSpec
from coda_spark.results.advice import advise
from coda_spark.results.printing import warning_section
from coda_spark.rules.rule import RECOMMENDED, Rule
from coda_spark.rules.text import shown
from coda_spark.stages import stage

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from coda_spark.output.catalog import CatalogTable

_Counts = Sequence[tuple[Label, int]]  # the rows that each arm is recommended for


class _Advised(NamedTuple):
    rule: Rule
    read: Read
    rows: Any  # an Arrow table or a Spark frame, with the recommendations
    warnings: list[str]
    target: Folder | CatalogTable | None  # None where only a Spark Connect server reaches --out


def apply(rule_file: str, spec: SourceSpec, out: str, master: str | None, *, to_table: bool = False) -> str:
    fetch = rule_at(rule_file)

    def advised(reader: Reader, spark: SparkSession | None) -> _Advised:
        rule = fetch(spark)
        target = _target(spark, out, to_table)
        read = open_input(reader, spec, rule)
        return _Advised(rule, read, *_advise(rule, read, spec), target)

    is_local = not to_table and local_path(out) is not None and local_path(rule_file) is not None
    needs_spark = None if is_local else "the rule or the output is not a local file"
    with opened([spec], master, advised, needs_spark=needs_spark, catalog=to_table) as run, stage("writing"):
        done = run.content
        counts = _write_here(done.rows, done.target) if run.spark is None else _write(done.rows, done.target, out)

    lines = [f"Wrote {sum(rows for _, rows in counts):,} rows to {out}"]
    lines += [f"  {_arm_text(done.rule, arm)}: {rows:,}" for arm, rows in sorted(counts)]
    lines += [f"Left out by where: {done.read.filtered:,}"] if done.read.filtered else []
    special = done.read.origin.get("special_missing", {})
    warnings = [*done.read.notes, *done.warnings] + [
        f"{spec.name}, column {name!r}: {cells:,} codes for missing are written as null."
        for name, cells in special.items()
    ]
    return "\n".join([*lines, *([warning_section(warnings)] if warnings else [])])


def _arm_text(rule: Rule, arm: Label) -> str:
    """The table holds the raw arm, so any name for it only stands beside it."""
    name = rule._glossary[rule._treatment].values.get(label_text(arm))
    return f"{rule._treatment} = {arm!r}" + (f" ({shown(name)})" if name else "")


def _target(spark: SparkSession | None, out: str, to_table: bool) -> Folder | CatalogTable | None:
    """Refuses, before the work, a place that could not be written."""
    if spark is None:
        folder: Folder | None = Folder.local(str(local_path(out)))
    else:
        from coda_spark.output.catalog import CatalogTable
        from coda_spark.output.spark_parquet import for_rows

        if to_table:
            return CatalogTable.named(spark, out)
        folder = for_rows(spark, out)
    if folder:
        folder.prepare(())
    return folder


def _advise(rule: Rule, read: Read, spec: SourceSpec) -> tuple[Any, list[str]]:
    if isinstance(read.rows, ArrowRows):
        return advise(rule, read.rows.arrow)
    from coda_spark.engine.spark_faults import input_faults
    from coda_spark.readers.spark_rows import SparkRows

    assert isinstance(read.rows, SparkRows)
    with input_faults(f"{spec.name}: {spec.location} cannot be read", "Check the files."):
        return advise(rule, read.rows.frame)


def _write_here(table: pa.Table, folder: Folder | CatalogTable | None) -> _Counts:
    assert isinstance(folder, Folder)
    with folder.drafting(()) as draft:
        write_table(table, draft)
    return [(arm["values"], arm["counts"]) for arm in pc.value_counts(table[RECOMMENDED]).to_pylist()]


def _write(frame: DataFrame, target: Folder | CatalogTable | None, out: str) -> _Counts:
    from coda_spark.output.spark_parquet import write_new, write_rows

    def counts(written: DataFrame) -> _Counts:
        return [(arm, rows) for arm, rows in written.groupBy(RECOMMENDED).count().collect()]

    if target is None:
        return counts(write_new(frame, out))
    if isinstance(target, Folder):
        with target.drafting(()) as draft:
            return counts(write_rows(frame, draft))
    with target.drafting(frame) as written:
        return counts(written)
