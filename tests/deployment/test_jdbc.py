"""JDBC against a real PostgreSQL, which these tests start on loopback. They skip where it is not installed."""

import json
import os
import socket
import subprocess
import sys
import traceback
from dataclasses import replace
from pathlib import Path

import pytest

from coda_spark import InputError, load
from coda_spark.errors import PassingFault
from coda_spark.io.readers.columns import Wanted
from coda_spark.io.readers.jdbc_settings import JdbcSettings
from coda_spark.io.readers.source_spec import SourceSpec
from coda_spark.io.readers.spark_reader import SparkReader
from tests.deployment.databases import PASSWORD, postgres
from tests.samples import ROOT, assert_same_fit, coda, draw

JAR = Path("/usr/share/java/postgresql.jar")
WRONG = "wr0ng-s3cret"
PRIMARY, AUXILIARY = draw()
TABLES = """
CREATE TABLE stays (id numeric, "Ward No" int, Drug char(8), kg numeric, died boolean, seen date, extra jsonb);
INSERT INTO stays VALUES
  (9007199254740993, 1, 'saline', 70.25, true, '2026-01-01', '{}'),
  (2, 50, 'albumin', 'NaN', false, '2026-03-01', NULL),
  (3, NULL, 'saline', 1e25, NULL, NULL, NULL),
  (4, 100, 'none', NULL, true, '2026-06-01', NULL);
CREATE TABLE nobody (id int);
"""
JOB = """
covariates = ["X1", "x2"]
treatment = "a"
intermediates = ["m"]
outcome = "y"
method = "he"
max_iterations = 1

[primary]
url = "{url}"
table = "trial"
user = "reader"
password_env = "WAREHOUSE_PASSWORD"
partition_column = "x1"
partitions = 3

[auxiliary.auxiliary]
path = "auxiliary.csv"
"""

pytestmark = pytest.mark.skipif(not JAR.exists(), reason="PostgreSQL's JDBC driver is not installed")


@pytest.fixture(scope="module")
def url():
    with postgres() as server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("WAREHOUSE_PASSWORD", PASSWORD)
        patch.setenv("WRONG_PASSWORD", WRONG)
        columns = ", ".join(f"{name} {'int' if name == 'a' else 'float8'}" for name in PRIMARY)
        server.run(
            f"{TABLES}CREATE TABLE trial ({columns});\nCOPY trial FROM STDIN CSV HEADER;\n{PRIMARY.to_csv(index=False)}"
        )
        yield f"jdbc:postgresql://127.0.0.1:{server.port}/postgres"


@pytest.fixture
def read_table(spark, url):
    def reader(wanted=None, where=None, **changes):
        given = replace(JdbcSettings(url, "stays", "reader", "WAREHOUSE_PASSWORD", jar=str(JAR)), **changes)
        return SparkReader(spark).read(
            SourceSpec("site", given.location, "jdbc", where, jdbc=given), wanted or Wanted()
        )

    return reader


@pytest.mark.parametrize("key", ["ward no", "seen", "id"])
def test_a_partitioned_read_keeps_null_keys_and_every_value(read_table, key):
    wanted = Wanted(["ID", "Drug", "kg", "died"], ids=["ID"], others=False)
    loaded = read_table(wanted, "drug IN ('saline', 'albumin')", partition_column=key, partitions=3)
    assert loaded.rows.frame.rdd.getNumPartitions() == 3
    assert loaded.filtered == 1
    assert repr(sorted(map(tuple, loaded.rows.frame.collect()))) == repr(
        [
            ("2", "albumin", float("nan"), False),
            ("3", "saline", 1e25, None),
            ("9007199254740993", "saline", 70.25, True),
        ]
    )


def test_a_cohort_reads_times_as_they_are_written(read_table):
    frame = read_table(table="(SELECT TIMESTAMP '2020-01-01 21:00' AS at) times", as_written=True).rows.frame
    assert frame.dtypes == [("at", "timestamp_ntz")]


def test_an_empty_table_has_no_bounds(read_table):
    assert read_table(table="nobody", partition_column="id").rows.count() == 0


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"password_env": "WRONG_PASSWORD"}, InputError, "login was refused"),
        ({"password_env": None}, InputError, "login was refused"),
        ({"password_env": WRONG}, InputError, "variable that password_env names is not set"),
        ({"table": "absent"}, InputError, "no such table"),
        ({"driver": "org.example.Absent"}, InputError, "driver is missing.*jar"),
        ({"partition_column": "drug"}, InputError, "numbers, dates or times"),
        ({"partition_column": "wart no"}, InputError, "Did you mean 'Ward No'"),
        ({"url": "jdbc:postgresql://127.0.0.1:{port}/postgres"}, PassingFault, "cannot be reached"),
    ],
)
def test_a_fault_has_a_remedy_and_no_password(read_table, changes, kind, message):
    with socket.socket() as closed:  # held, and not listening
        closed.bind(("127.0.0.1", 0))
        changes = {key: each and each.format(port=closed.getsockname()[1]) for key, each in changes.items()}
        with pytest.raises(kind, match=f"site.*{message}") as fault:
            read_table(**changes)
    assert "s3cret" not in "".join(traceback.format_exception(fault.value))


@pytest.fixture
def job(url, tmp_path):
    (tmp_path / "job.toml").write_text(JOB.format(url=url))
    AUXILIARY.to_csv(tmp_path / "auxiliary.csv", index=False)
    return tmp_path / "job.toml"


def run_command(*command, folder):
    scripts = Path(sys.executable).parent
    environment = {key: each for key, each in os.environ.items() if not key.startswith("PYSPARK_GATEWAY")}
    environment["PATH"] = f"{scripts}:{os.environ['PATH']}"
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert "s3cret" not in done.stdout + done.stderr
    return done


def test_the_plain_command_fits_as_pandas_does_and_writes_no_password(job, url, tmp_path):
    job.write_text(JOB.format(url=f"{url}?ApplicationName=unlisted-key"))
    arguments = ["fit", job, "--set", f"primary.jar={JAR}", "--out", "model"]
    done = run_command(sys.executable, "-m", "coda_spark", *arguments, folder=tmp_path)
    assert done.returncode == 0, done.stderr
    frames = (frame.rename(columns={"x1": "X1"}) for frame in (PRIMARY, AUXILIARY))
    assert_same_fit(load(tmp_path / "model"), coda(covariates=["X1", "x2"], max_iterations=1).fit(*frames))
    result = json.loads((tmp_path / "model/result.json").read_text())
    assert (result["rows"]["primary"], result["inputs"]["primary"]["location"]) == (len(PRIMARY), f"trial at {url}")
    assert not any(b"s3cret" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert not any(b"unlisted-key" in path.read_bytes() for path in (tmp_path / "model").rglob("*.*"))


def test_spark_submit_brings_the_driver_and_logs_no_password(job, tmp_path):
    options = ["--properties-file", ROOT / "conf/spark-laptop.conf", "--conf", "spark.log.level=INFO", "--jars", JAR]
    done = run_command("spark-submit", *options, ROOT / "jobs/check.py", job, folder=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "primary: 300 of 300 rows" in done.stdout
