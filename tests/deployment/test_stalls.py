"""Which kind of socket a Python worker really has, however Spark is started, and what is said while it works."""

import json
import os
import sys

import pyspark
import pytest

from coda_spark.engine.sockets import ENABLED, FOLDER
from tests.deployment.running import SPARK, finished
from tests.samples import ROOT

ASKING = f"""
import json, os, socket, sys
import pandas as pd
from coda_spark.engine.session import spark_session

def families(_):
    found = set()
    for descriptor in range(3, 64):
        try:
            own = socket.socket(fileno=descriptor)
        except OSError:
            continue
        found.add(own.family.name)
        own.detach()
    yield pd.DataFrame({{"family": sorted(found)}})

with spark_session(sys.argv[1] if sys.argv[1:] else None, [], catalog=False) as spark:
    rows = spark.range(1, numPartitions=1).mapInPandas(families, "family string").collect()
    print(json.dumps([[row.family for row in rows], spark.conf.get("{FOLDER}", None)]))
"""
SLOW_TASKS = """
import operator
from coda_spark.engine import stalls
from coda_spark.engine.session import spark_session
from coda_spark.engine.spark_table import SparkTable
from coda_spark.stages import stage

def sleep(spark, rows, milliseconds):
    nap = f"reflect('java.lang.Thread', 'sleep', {milliseconds}L) AS nap"
    naps = spark.range(rows, numPartitions=1).selectExpr(nap)
    SparkTable(naps).keep(len, operator.add)[0].release()

with spark_session(None, [], catalog=False) as spark:
    sleep(spark, 1, 1)
    stalls._PATIENCE = 8
    with stage("advancing"):
        sleep(spark, 16_000, 1)
    with stage("stalling"):
        sleep(spark, 1, 16_000)
"""
BEST = "AF_INET" if pyspark.__version__ < "4.1" else "AF_UNIX"
LAPTOP = (SPARK / "spark-submit", "--properties-file", ROOT / "conf/spark-laptop.conf")


def ask(folder, *command, master=(), **variables):
    (folder / "asking.py").write_text(ASKING)
    done = finished(*command, "asking.py", *master, folder=folder, **variables)
    (family,), sockets = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("[[")))
    assert sockets is None or not os.path.exists(sockets)
    return family


@pytest.mark.parametrize("master", [(), ("local-cluster[1,1,1024]",)], ids=["local", "local-cluster"])
def test_a_command_uses_unix_sockets_even_with_long_temporary_folders(tmp_path, master):
    long = tmp_path / ("t" * 110)
    long.mkdir()
    java = f"-Djava.io.tmpdir={long}"
    assert ask(tmp_path, sys.executable, master=master, TMPDIR=long, JAVA_TOOL_OPTIONS=java) == BEST


def test_the_laptops_settings_use_them_unless_told_otherwise(tmp_path):
    assert ask(tmp_path, *LAPTOP) == BEST
    assert ask(tmp_path, *LAPTOP, "--conf", f"{ENABLED}=false") == "AF_INET"


def test_spark_defaults_can_turn_them_off(tmp_path):
    (tmp_path / "spark-defaults.conf").write_text(f"{ENABLED} false\nspark.ui.enabled false\n")
    assert ask(tmp_path, sys.executable, SPARK_CONF_DIR=tmp_path) == "AF_INET"


def test_one_long_task_is_reported_only_if_no_row_moves(tmp_path):
    quick_heartbeats = "--conf spark.executor.heartbeatInterval=1s pyspark-shell"
    said = finished(sys.executable, "-c", SLOW_TASKS, folder=tmp_path, PYSPARK_SUBMIT_ARGS=quick_heartbeats).stderr
    assert "while advancing" not in said
    assert "while stalling: 1 task is running" in said
    assert (ENABLED in said) == (BEST == "AF_INET")  # no remedy that is already in use
