"""The command that writes a table with a rule's recommendations. No Python worker is started."""

from dataclasses import replace

from pyspark.sql import DataFrame

from coda_spark.commands.job import SourceSpec
from coda_spark.commands.provenance import rule_at
from coda_spark.commands.sources import open_input, session_for_specs
from coda_spark.engine.spark_faults import input_faults
from coda_spark.output.catalog import CatalogTable
from coda_spark.output.parquet import for_rows, write_new, write_rows
from coda_spark.readers.columns import Read
from coda_spark.results.advice import advise
from coda_spark.results.printing import warning_section
from coda_spark.rules.rule import RECOMMENDED, Rule
from coda_spark.stages import stage


def apply(rule_file: str, spec: SourceSpec, out: str, master: str | None, *, to_table: bool = False) -> str:
    fetch = rule_at(rule_file)
    with session_for_specs([spec], master, catalog=to_table) as spark:
        rule = fetch(spark)
        table, folder = (CatalogTable.named(spark, out), None) if to_table else (None, for_rows(spark, out))
        if folder:
            folder.prepare(())
        with stage("reading"), input_faults(f"input: {spec.location} cannot be read", "Check the files."):
            read = open_input(spark, spec, rule)
            recommended, warnings = advise(rule, read.frame)
            read = replace(read, notes=[*read.notes, *warnings])
        with stage("writing"):
            if table:
                with table.drafting(recommended) as written:
                    return _summary(rule, read, written, out)
            if folder:
                with folder.drafting(()) as draft:
                    return _summary(rule, read, write_rows(recommended, draft), out)
            return _summary(rule, read, write_new(recommended, out), out)


def _summary(rule: Rule, read: Read, written: DataFrame, out: str) -> str:
    groups = written.groupBy(RECOMMENDED).count().orderBy(RECOMMENDED).collect()
    lines = [f"Wrote {sum(group[1] for group in groups):,} rows to {out}"]
    lines += [f"  {rule._treatment} = {group[0]!r}: {group[1]:,}" for group in groups]
    lines += [f"Left out by where: {read.filtered:,}"] if read.filtered else []
    warnings = [*read.notes]
    return "\n".join([*lines, *([warning_section(warnings)] if warnings else [])])
