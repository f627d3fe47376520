"""The real command killed, out of disk, and run twice at once."""

import os
import resource
import signal
from contextlib import suppress

import pandas as pd
import pytest

from coda_spark import load
from tests.deployment.running import COMMAND, await_stage, await_true, ended, finished, members, started
from tests.jobs import AUXILIARY, PRIMARY, contents, write_job
from tests.samples import DATA, coda

FIT = (*COMMAND, "fit", "job.toml", "--out", "out/model", "--master", "local[2]")
APPLY = (*COMMAND, "apply", "--master", "local[2]", DATA / "format-1-job/model/rule.json")
ROWS = 3_000_000


@pytest.fixture
def folder(tmp_path):
    write_job(tmp_path)
    (tmp_path / "out").mkdir()
    return tmp_path


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Writing it takes long enough to be interrupted."""
    path = tmp_path_factory.mktemp("large") / "rows.parquet"
    PRIMARY.sample(ROWS, replace=True, random_state=0).reset_index(drop=True).reset_index().to_parquet(path)
    return path


def test_a_killed_fit_leaves_the_earlier_model_and_a_rerun_leaves_no_scratch(folder):
    coda(depth=1).fit(PRIMARY, AUXILIARY).save(folder / "out/model")
    before = contents(folder / "out/model")
    for stage in ("reading", "scoring", "valuing"):
        with started(*FIT, folder=folder, SPARK_LOCAL_DIRS=folder / "spark") as process:
            await_stage(process, stage)
            process.kill()
            await_true(lambda: not members(process, "SparkSubmit"))
        assert contents(folder / "out/model") == before
    done = finished(*FIT, folder=folder, SPARK_LOCAL_DIRS=folder / "spark")
    assert load(folder / "out/model").rule == coda(max_iterations=1).fit(PRIMARY, AUXILIARY).rule
    assert os.listdir(folder / "out") == ["model"]
    assert not contents(folder / "spark")
    stages = "starting Spark,reading,profiling,sampling,training,scoring,searching,valuing,writing"
    logged = [line.split(" ", 2)[2] for line in done.stderr.splitlines()]
    assert logged == ["engine: Spark, because --master is given", *stages.split(",")]


def test_a_lost_jvm_is_a_passing_fault(folder):
    with started(*FIT, folder=folder, SPARK_LOCAL_DIRS=folder / "spark") as process:
        await_stage(process, "profiling")
        os.kill(*members(process, "SparkSubmit"), signal.SIGKILL)
        assert "Run it again" in ended(process, 75).stderr
    assert not os.listdir(folder / "out")


def test_apply_stopped_while_it_writes(folder, large):
    out = folder / "out"
    finished(*APPLY, "primary.parquet", "--out", "out/rows", folder=folder)
    before = contents(out)
    for sent, code in ((signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        with started(*APPLY, large, "--out", "out/rows", folder=folder) as process:
            await_stage(process, "writing")
            await_true(lambda: list(out.glob(".coda-spark-*/**/part-*")))
            process.send_signal(sent)
            ended(process, code)
            await_true(lambda: not members(process, "SparkSubmit"))
        assert contents(out if sent == signal.SIGTERM else out / "rows") == before
    finished(*APPLY, large, "--out", "out/rows", folder=folder)
    assert os.listdir(out) == ["rows"]
    assert len(pd.read_parquet(out / "rows")) == ROWS


def test_two_runs_at_once_leave_the_rows_of_one(folder, large):
    command = (*APPLY, large, "--out", "out/rows", "--set")
    with (
        started(*command, "where=index % 2 = 0", folder=folder) as even,
        started(*command, "where=index % 2 = 1", folder=folder) as odd,
    ):
        ended(even)
        ended(odd)
    assert list((pd.read_parquet(folder / "out/rows")["index"] % 2).value_counts()) == [ROWS // 2]
    assert os.listdir(folder / "out") == ["rows"]


def leave_no_room(*processes, size):
    """The kernel then refuses their writes past that size of a file, which needs no disk of its own."""
    for each in processes:
        with suppress(ProcessLookupError):
            resource.prlimit(each, resource.RLIMIT_FSIZE, (size, size))


def test_no_room_to_write(folder, large):
    out = folder / "out"
    coda(depth=1).fit(PRIMARY, AUXILIARY).save(out / "model")
    finished(*APPLY, "primary.parquet", "--out", "out/rows", folder=folder)
    before = contents(out)
    with started(*APPLY, large, "--out", "out/rows", folder=folder) as process:
        await_stage(process, "writing")
        leave_no_room(*members(process, "SparkSubmit"), size=4_000_000)  # Spark still unpacks its codecs
        assert "disk is full" in ended(process, 75).stderr
    with started(*FIT, folder=folder) as process:
        await_stage(process, "valuing")
        leave_no_room(process.pid, size=10_000)
        assert "Make room" in ended(process, 75).stderr
    assert contents(out) == before
    finished(*FIT, folder=folder)
    assert sorted(os.listdir(out)) == ["model", "rows"]


def test_no_room_to_write_in_process(folder):
    apply = (*COMMAND, "apply", DATA / "format-1-job/model/rule.json", "primary.parquet", "--out", "out/rows")
    finished(*apply, folder=folder)
    before = contents(folder / "out")
    with started(*apply, folder=folder, PYTHONDONTWRITEBYTECODE=1) as process:
        leave_no_room(process.pid, size=1000)
        assert "Make room" in ended(process, 75).stderr
    assert contents(folder / "out") == before
