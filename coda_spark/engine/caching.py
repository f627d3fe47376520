"""Keeping a Spark frame, so that what lies behind it is read once."""

import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from coda_spark.engine.spark_faults import input_faults
from coda_spark.engine.stalls import watched
from coda_spark.spark_sql import quote_name


class Held(NamedTuple):
    frame: DataFrame
    release: Callable[[], object]
    in_order: bool  # it has the partitions, and the order within them, that it was computed with


def hold(frame: DataFrame) -> Held:
    """The one place that materialises. On disk, so that it neither fills the heap nor evicts what the user cached."""
    try:
        kept = frame.persist(StorageLevel.DISK_ONLY)
    except Exception:  # serverless Spark refuses, each platform in its own words
        return _in_table(frame)
    return Held(kept, kept.unpersist, in_order=True)


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    """It may run jobs."""
    held = hold(_without_plan(frame))
    cleanup.callback(held.release)
    return held.frame


def _in_table(frame: DataFrame) -> Held:
    """A managed table is the only place whose files a Spark Connect client can also delete."""
    spark = frame.sparkSession
    schema = quote_name(spark.catalog.currentDatabase())
    name = f"{schema}.coda_spark_scratch_{time.strftime('%Y%m%d')}_{uuid.uuid4().hex[:12]}"

    def release() -> None:
        spark.sql(f"DROP TABLE IF EXISTS {name} PURGE").collect()

    with input_faults("Spark refuses to cache, and to create a scratch table", "Use a schema that you may write to."):
        frame.where("false").write.saveAsTable(name)
    try:
        with watched(spark):
            frame.write.insertInto(name)
    except BaseException:
        release()
        raise
    return Held(spark.table(name), release, in_order=False)


def _without_plan(frame: Any) -> DataFrame:
    """Spark walks a cache's whole plan for each query on it. Unlike a local checkpoint, this can be recomputed."""
    if "_jdf" not in vars(frame):  # Spark Connect
        return frame
    session = frame.sparkSession
    from_rows = session._jsparkSession.createDataFrame(frame._jdf.rdd(), frame._jdf.schema())
    return DataFrame(from_rows, session)
