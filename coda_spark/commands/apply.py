"""The command that writes a table with a rule's recommendations. No Python worker is started."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.commands.job import SourceSpec
from coda_spark.commands.provenance import rule_at
from coda_spark.commands.sources import open_input, session_for_specs
from coda_spark.engine.spark_faults import input_faults
from coda_spark.output.catalog import CatalogTable
from coda_spark.output.parquet import for_rows, write_new, write_rows
from coda_spark.readers.columns import Read
from coda_spark.results.printing import warning_section
from coda_spark.results.spark_recommendations import recommend
from coda_spark.rules.rule import RECOMMENDED, Rule
from coda_spark.rules.sql import is_level
from coda_spark.spark_sql import quote_name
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
            recommended = recommend(rule, read.frame, "input")
        with stage("writing"):
            if table:
                with table.drafting(recommended) as written:
                    return _summary(rule, read, written, out)
            if folder:
                with folder.drafting(()) as draft:
                    return _summary(rule, read, write_rows(recommended, draft), out)
            return _summary(rule, read, write_new(recommended, out), out)


def _summary(rule: Rule, read: Read, written: DataFrame, out: str) -> str:
    """Counts, and a warning where a category that the rule tests never occurs: it may be spelt otherwise here."""
    tested = [feature for feature in rule._features if feature.level]
    matches = (F.count_if(F.expr(is_level(quote_name(each.column), str(each.level)))) for each in tested)
    groups = written.groupBy(RECOMMENDED).agg(F.count("*"), *matches).orderBy(RECOMMENDED).collect()
    lines = [f"Wrote {sum(group[1] for group in groups):,} rows to {out}"]
    lines += [f"  {rule._treatment} = {group[0]!r}: {group[1]:,}" for group in groups]
    lines += [f"Left out by where: {read.filtered:,}"] if read.filtered else []
    warnings = [*read.notes] + [
        f"No row has {feature.column!r} equal to {feature.level!r}, which the rule tests. Check its spelling."
        for place, feature in enumerate(tested, 2)
        if groups and not any(group[place] for group in groups)
    ]
    return "\n".join([*lines, *([warning_section(warnings)] if warnings else [])])
