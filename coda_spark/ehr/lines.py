"""A large CSV file read line by line, several times as fast as by Spark's parser."""

from collections.abc import Collection, Sequence

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

_PARSER = {
    "escape": '"',
    "ignoreLeadingWhiteSpace": "true",
    "ignoreTrailingWhiteSpace": "true",
    "columnNameOfCorruptRecord": "_malformed_row",
}


def by_lines(spark: SparkSession, path: str, names: Sequence[str], place: int, codes: Collection[str]) -> DataFrame:
    """As `Delimited.fields`, of UTF-8 with commas. Given lower-case `codes`, rows with none at `place` may be left out.

    A row that spans lines comes out as malformed, and then needs the ordinary reader. Only an empty field is null.
    """
    width, lines = len(names), spark.read.text(path)
    # Without `explode`, the optimiser would copy the work into every condition that uses it.
    if codes:
        head = f"explode(array(substring_index(value, ',', {place + 1}))) AS head"
        wanted = F.expr("lower(trim(substring_index(head, ',', -1)))").isin(*codes) | F.col("head").contains('"')
        lines = lines.selectExpr("value", head).where(wanted)
    # Spark's parser takes several times as long as a split, so it gets only the lines with a comma in quotes.
    lines = lines.where("value != ''").selectExpr("value", "explode(array(split(value, ','))) AS parts")
    schema = ", ".join([*(f"c{at} string" for at in range(width)), "_malformed_row string"])
    parsed = F.from_csv("value", schema, _PARSER)
    lines = lines.select("*", F.explode(F.array(F.when(F.size("parts") != width, parsed))).alias("parsed"))
    cells = (f"IF(parsed IS NULL, {_unquoted(f'trim(parts[{at}])')}, parsed.c{at}) AS c{at}" for at in range(width))
    unclosed = "(octet_length(value) - octet_length(replace(value, '\"'))) % 2 = 1"
    rows = lines.selectExpr(*cells, f"parsed._malformed_row IS NOT NULL OR {unclosed} AS malformed")
    rows = rows.where(~(F.col("c0").eqNullSafe(names[0]) & F.col(f"c{width - 1}").eqNullSafe(names[-1])))
    return rows.selectExpr(*(f"IF(c{at} = '', NULL, c{at}) AS c{at}" for at in range(width)), "malformed")


def _unquoted(field: str) -> str:
    inner = f"""replace(substring({field}, 2, length({field}) - 2), '""', '"')"""
    return f"""IF(startswith({field}, '"'), trim({inner}), {field})"""
