"""Starting Spark for a command, and telling faults of the input from faults of the cluster."""

import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import SparkSession

from coda_spark.engine.java import java_problem
from coda_spark.errors import InputError

# A small job ends before the optimising compiler has paid for itself.
SHORT_LIVED_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"

_FOR_READING = {
    "spark.sql.csv.parser.columnPruning.enabled": "false",  # or a malformed row can pass unseen
    "spark.sql.session.timeZone": "UTC",
}
_FOR_THIS_MACHINE = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": "2g",
    "spark.log.level": "OFF",  # Spark's own error logs quote the row at fault
    "spark.python.sql.dataFrameDebugging.enabled": "false",  # several calls into the JVM for every column
    "spark.sql.shuffle.partitions": "16",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
}
_INPUT_FAULTS = {
    "CSV header does not conform|Number of column in CSV header": "its files lack one header that names every column",
    "EOFException|ZipException|not a gzip file|Unexpected end of input": "a file is cut off or damaged",
    "is not a Parquet file|CANNOT_READ_FILE_FOOTER": "a file is not Parquet, or is damaged",
    "CANNOT_MERGE_SCHEMAS|CANNOT_MERGE_INCOMPATIBLE": "its files give one column different types",
    "CAST_INVALID_INPUT|CAST_OVERFLOW": "a value does not fit the type that the expression needs (try_cast gives null)",
    "PATH_ALREADY_EXISTS": "it exists already",
    "DIVIDE_BY_ZERO|REMAINDER_BY_ZERO|ARITHMETIC_OVERFLOW": "the arithmetic fails on some row",
}


@contextmanager
def spark_session(
    master: str | None, locations: Sequence[str], *, catalog: bool, reading: Mapping[str, str] | None = None
) -> Iterator[SparkSession]:
    """Settings from spark-submit or spark-defaults.conf win. With neither, Spark runs here, on loopback."""
    running = SparkSession.getActiveSession()
    spark = running or _start(master, locations, catalog)
    settings = {**_FOR_READING, **(reading or {})}
    before = {key: spark.conf.get(key) for key in settings}
    try:
        for key, setting in settings.items():
            spark.conf.set(key, setting)
        yield spark
    finally:
        if running is None:
            spark.stop()
        else:
            for key, earlier in before.items():
                spark.conf.set(key, str(earlier))


def _start(master: str | None, locations: Sequence[str], catalog: bool) -> SparkSession:
    submitted = any(name in os.environ for name in ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"))
    if not submitted and (problem := java_problem()):
        raise InputError(problem + ".")
    homes = (os.environ.get("SPARK_CONF_DIR"), os.environ.get("SPARK_HOME") and f"{os.environ['SPARK_HOME']}/conf")
    configured = submitted or any(home and os.path.exists(f"{home}/spark-defaults.conf") for home in homes)
    builder = SparkSession.builder.appName("coda-spark")
    if master:
        if not re.match(r"local(\[|-cluster\[|$)|yarn$|[a-z0-9]+://", master):
            raise InputError(
                f"--master {master} is no Spark master. Use local[*], yarn, spark://HOST:PORT or k8s://URL."
            )
        builder = builder.master(master)
    if not submitted and (master or "local").startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)  # the environment need not be activated
        if not configured:
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            builder = builder.config(map=dict(_FOR_THIS_MACHINE))
            if all(map(_is_small, locations)):
                builder = builder.config("spark.driver.extraJavaOptions", SHORT_LIVED_JVM)
    return (builder.enableHiveSupport() if catalog else builder).getOrCreate()


def _is_small(location: str) -> bool:
    path = Path(location.removeprefix("file:"))
    if os.path.isdir(path):
        return all(total < 2**23 for total in accumulate(each.lstat().st_size for each in path.rglob("*")))
    return os.path.isfile(path) and path.stat().st_size < 2**23


@contextmanager
def input_faults(where: str, remedy: str) -> Iterator[None]:
    """Spark's account of a fault at run time can quote a patient's row, so it is replaced and never passed on."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as fault:
        for pattern, cause in _INPUT_FAULTS.items():
            if re.search(pattern, str(fault)):
                raise InputError(f"{where}: {cause}. {remedy}") from None
        if isinstance(fault, AnalysisException):
            cause = re.split(r"\n| SQLSTATE|;", str(fault).strip())[0]
            raise InputError(f"{where}: {cause.rstrip('.')}. {remedy}") from None
        raise
