"""A rule applied to a Spark frame, in the JVM alone."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.cells import MISSING_WORDS, NUMBER, position, refuse_bad_numbers, refuse_storage
from coda_spark.engine.spark_table import by_position, storage_of_type
from coda_spark.rules.rule import RECOMMENDED, Rule, refuse_taken_name
from coda_spark.spark_sql import literal


def recommend(rule: Rule, frame: DataFrame, source: str) -> DataFrame:
    """Reads the rule's columns once, to refuse what `Rule.predict` would refuse. The result itself is lazy."""
    refuse_taken_name(frame.columns, source)
    cells, faults = [], {}
    for feature in rule._features:
        place = position(frame.columns, feature.column, source)
        cell, storage = f"c{place}", storage_of_type(frame.schema.fields[place].dataType)
        refuse_storage(source, feature.column, storage)
        if feature.kind != "text":
            unreadable = "false"
            if storage == "text":
                words = ", ".join(map(literal, MISSING_WORDS))
                cell, unreadable = _parsed(cell), f"{_parsed(cell)} IS NULL AND trim({cell}) NOT IN ({words})"
            cell = f"CAST({cell} AS DOUBLE)"
            if storage in ("text", "float"):
                faults[feature.column] = [unreadable, f"abs({cell}) = double('inf')"]
        cells.append(cell)

    plain = by_position(frame)
    if faults and not frame.isStreaming:
        counts = plain.agg(*(F.array(*(F.expr(f"count_if({test})") for test in tests)) for tests in faults.values()))
        for column, found in zip(faults, counts.collect()[0], strict=True):
            refuse_bad_numbers(source, column, *found)
    recommended = F.expr(rule._sql(cells))
    return plain.select("*", recommended).toDF(*frame.columns, RECOMMENDED)


def _parsed(cell: str) -> str:
    """Text as `read_numbers` reads it. A bare cast would take 5F for 5."""
    return (
        f"CASE WHEN trim({cell}) RLIKE {literal(NUMBER)} THEN try_cast({cell} AS DOUBLE) "
        f"WHEN lower(trim({cell})) = 'true' THEN 1D WHEN lower(trim({cell})) = 'false' THEN 0D END"
    )
