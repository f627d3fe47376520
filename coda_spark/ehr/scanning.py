"""All of a source's tables of events, read once and in one job, as a gzip file keeps only one core busy."""

import functools
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import accumulate
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.ehr.events import Events
from coda_spark.ehr.judging import Judge
from coda_spark.engine.caching import cached


def scan(
    tables: Mapping[str, Events], keys: DataFrame, cleanup: ExitStack, *, doubt_numbers: bool = False, skim: bool = True
) -> DataFrame:
    """`Judge.sums` of every table. With `doubt_numbers`, a CSV table with a number such as 0,5 is read again."""
    firsts = accumulate((len(each.readings) for each in tables.values()), initial=0)
    parts = (each.rows(first, skim=skim) for each, first in zip(tables.values(), firsts, strict=False))
    judge = Judge([reading for each in tables.values() for reading in each.readings])
    try:
        sums = cached(judge.sums(functools.reduce(lambda first, second: first.union(second), parts), keys), cleanup)
        faults = sums.where("fault IS NOT NULL").groupBy("table", "fault").sum("rows").collect()
    except (PySparkException, Py4JJavaError) as fault:
        _blame(tables, fault)
        raise
    again = {}
    for name, events in tables.items():
        counts = {kind: rows for table, kind, rows in faults if table == name}
        if skim and events.table.skimmable and "malformed" in counts:  # its rows may only be spanning lines
            again[name] = events
        elif doubt_numbers and events.table.unsurveyed and counts and "malformed" not in counts:
            again[name] = events.with_plain_numbers()
        else:
            events.refuse(counts)
    if not again:
        return sums
    read_again = scan(again, keys, cleanup, doubt_numbers=doubt_numbers, skim=False)
    return sums.where(~F.col("table").isin(*again)).union(read_again)


def _blame(tables: Mapping[str, Events], fault: Exception) -> None:
    """Raises the fault as that of the table which Spark names or, where it names none, which cannot be read alone."""
    for table in (each.table for each in tables.values()):
        if any(
            unquote(file).rpartition(":")[2].lstrip("/") in unquote(str(fault)) for file in table.fields.inputFiles()
        ):
            with table.faults():
                raise fault
    for table in (each.table for each in tables.values()):
        with table.faults():
            table.fields.where("malformed").count()
