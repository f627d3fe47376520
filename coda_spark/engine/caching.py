"""Keeping a Spark frame, so that what lies behind it is read once."""

from contextlib import ExitStack
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    """On disk, so that a large table neither fills the heap nor evicts what the user has cached. It may run jobs."""
    kept = _without_plan(frame).persist(StorageLevel.DISK_ONLY)
    cleanup.callback(kept.unpersist)
    return kept


def _without_plan(frame: Any) -> DataFrame:
    """Spark walks a cache's whole plan for each query on it. Unlike a local checkpoint, this can be recomputed."""
    if "_jdf" not in vars(frame):  # Spark Connect
        return frame
    session = frame.sparkSession
    return DataFrame(session._jsparkSession.createDataFrame(frame._jdf.rdd(), frame._jdf.schema()), session)
