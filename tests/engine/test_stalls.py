import logging
import operator
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from coda_spark.engine import stalls
from coda_spark.engine.session import spark_session
from coda_spark.engine.sockets import ENABLED
from coda_spark.engine.spark_table import SparkTable
from coda_spark.stages import LOG, stage
from tests.engine.stalling import held_until

PATIENCE = 0.6


class Listener(logging.Handler):
    """It opens the gate once it has heard the words often enough."""

    def __init__(self, gate):
        super().__init__(logging.WARNING)
        self.gate = gate
        self.words = "1 task is running"
        self.times = 1
        self.heard = []

    def emit(self, record):
        self.heard.append(record)
        if "progress again" in record.getMessage() and not self.gate.exists():
            self.heard.clear()  # a heartbeat has told of the rows read before the stall
        if len(self.saying(self.words)) >= self.times:
            self.gate.touch()

    def saying(self, words):
        return [record for record in self.heard if words in record.getMessage()]


@pytest.fixture
def listener(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(stalls, "_PATIENCE", PATIENCE)
    handler = Listener(tmp_path / "gate")
    LOG.addHandler(handler)
    yield handler
    LOG.removeHandler(handler)
    handler.gate.touch()


def count_rows(frame):
    rows, count = SparkTable(frame).keep(len, operator.add)
    rows.release()
    return count


def test_a_stalled_pass_says_so_ever_less_often_and_still_finishes(spark, listener):
    listener.times = 3
    context = spark.sparkContext
    with stage("profiling"):
        assert count_rows(held_until(spark, listener.gate)) == 1

    first, second, third = listener.saying(listener.words)[:3]
    assert re.search(f"no progress .* while profiling: .*{ENABLED}=true", first.getMessage())
    assert third.created - first.created > 2.5 * PATIENCE  # after one patience, two and four
    assert third.created - second.created > 1.5 * PATIENCE
    assert not context.getJobTags()
    assert not [thread for thread in threading.enumerate() if "coda-spark" in thread.name]


@pytest.mark.slow
def test_a_command_is_watched_in_any_job_but_not_between_jobs(spark, listener):
    with spark_session(None, [], catalog=False):
        time.sleep(2 * PATIENCE)
        assert not listener.heard

        held_until(spark, listener.gate).collect()
        assert listener.gate.exists()
        time.sleep(PATIENCE)
        assert listener.heard[-1].getMessage() == "Spark is making progress again."


@pytest.mark.slow
def test_a_pass_that_waits_for_cores_is_told_apart_and_speaks_once_within_a_command(spark, listener):
    listener.words = "waiting for executors"
    listener.times = 2
    tracker = spark.sparkContext.statusTracker()
    with ThreadPoolExecutor(1) as other_user:
        hogging = other_user.submit(held_until(spark, listener.gate, tasks=2).collect)
        while sum(tracker.getStageInfo(each).numActiveTasks for each in tracker.getActiveStageIds()) < 2:
            assert not hogging.done()
            time.sleep(0.05)
        with spark_session(None, [], catalog=False):
            assert count_rows(spark.range(3, numPartitions=1)) == 3

    first, second = listener.saying(listener.words)[:2]
    assert ENABLED not in first.getMessage()
    assert second.created - first.created > PATIENCE / 2


@pytest.mark.slow
def test_a_pass_whose_tasks_keep_finishing_is_left_in_peace(spark, listener, monkeypatch):
    monkeypatch.setattr(stalls, "_PATIENCE", 2.5)
    naps = spark.range(40, numPartitions=40).selectExpr("reflect('java.lang.Thread', 'sleep', 200L)")
    with stalls.watched(spark):
        naps.collect()  # four seconds at least, on two cores
    assert not listener.heard


def test_a_spark_that_gives_no_account_of_its_tasks_is_still_timed(spark, listener, monkeypatch):
    def forbidden(*_):
        raise PermissionError

    monkeypatch.setattr(spark.sparkContext, "addJobTag", forbidden)
    listener.words = "gives no account of its tasks"
    assert count_rows(held_until(spark, listener.gate)) == 1
    assert listener.gate.exists()
