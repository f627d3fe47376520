"""The command that writes a table with a rule's recommendations. No Python worker is started."""

import os
import re
from pathlib import Path

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.engine.files import literal_path
from coda_spark.engine.reading import read
from coda_spark.engine.recommend import recommend
from coda_spark.engine.session import input_faults, spark_session
from coda_spark.engine.writing import destination, write_parquet
from coda_spark.printing import warning_section
from coda_spark.rules.rule import RECOMMENDED, Rule
from coda_spark.rules.sql import is_level, quote_name
from coda_spark.rules.stored import read_rule


def apply(rule_file: Path, location: str, form: str | None, out: str, master: str | None) -> str:
    rule = read_rule(rule_file)
    if form is None and _is_table_name(location):
        form = "table"
    if form != "table" and os.path.exists(location):
        location = f"file:{literal_path(os.path.abspath(location))}"
    with spark_session(master, [location], catalog=form == "table") as spark:
        target = destination(spark, out)
        as_text = [feature.column for feature in rule._features if feature.kind == "text"]
        frame = read(spark, "input", location, form, as_text=as_text).frame
        with input_faults(f"input: {location} cannot be read", "Check the files."):
            recommended = recommend(rule, frame, "input")
        written = spark.read.parquet(literal_path(write_parquet(recommended, target)))
        return _summary(rule, written, out)


def _is_table_name(location: str) -> bool:
    named_like_one = re.fullmatch(r"\w+(\.\w+){0,2}", location) is not None
    is_file = re.search(r"\.(csv|tsv|txt|gz|bz2|parquet)$", location, re.IGNORECASE) or os.path.exists(location)
    return named_like_one and not is_file


def _summary(rule: Rule, written: DataFrame, out: str) -> str:
    """Counts, and a warning where a category that the rule tests never occurs: it may be spelt otherwise here."""
    tested = [feature for feature in rule._features if feature.level]
    matches = (F.count_if(F.expr(is_level(quote_name(each.column), str(each.level)))) for each in tested)
    groups = written.groupBy(RECOMMENDED).agg(F.count("*"), *matches).orderBy(RECOMMENDED).collect()
    lines = [f"Wrote {sum(group[1] for group in groups):,} rows to {out}"]
    lines += [f"  {rule._treatment} = {group[0]!r}: {group[1]:,}" for group in groups]
    warnings = [
        f"No row has {feature.column!r} equal to {feature.level!r}, which the rule tests. Check its spelling."
        for place, feature in enumerate(tested, 2)
        if groups and not any(group[place] for group in groups)
    ]
    return "\n".join([*lines, *([warning_section(warnings)] if warnings else [])])
