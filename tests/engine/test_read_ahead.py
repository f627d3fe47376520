import itertools
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

from coda_spark.engine import read_ahead
from coda_spark.engine.read_ahead import reading_ahead

BATCHES = [pa.record_batch({"n": np.arange(2**16) + start}) for start in range(12)]  # each overfills a socket


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(read_ahead, "_TICK", 0.02)


def echo(batches):
    yield from batches


def send(batches, connection):
    with connection.makefile("wb") as file, pa.ipc.new_stream(file, BATCHES[0].schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


def receive(connection):
    with connection.makefile("rb") as file:
        yield from pa.ipc.open_stream(file)


def through_a_jam(on_partition, seconds):
    """As in a jam, the worker's writes go nowhere until it has read."""
    jvm, worker = socket.socketpair()
    jvm.settimeout(seconds)
    with ThreadPoolExecutor(1) as pool, worker, jvm:
        pool.submit(send, on_partition(receive(worker)), worker)
        try:
            send(BATCHES, jvm)
            return list(receive(jvm))
        finally:
            jvm.shutdown(socket.SHUT_RDWR)


def test_a_jam_that_stops_a_plain_task_is_cleared_and_no_batch_is_lost():
    with pytest.raises((TimeoutError, OSError)):
        through_a_jam(echo, seconds=0.2)
    assert through_a_jam(reading_ahead(echo), seconds=30) == BATCHES
    assert not [thread for thread in threading.enumerate() if "coda-spark" in thread.name]


def test_a_fault_met_while_reading_ahead_is_not_taken_for_the_end():
    failed = threading.Event()

    def cut_off():
        yield from BATCHES[:3]
        failed.set()
        raise EOFError

    task = reading_ahead(echo)(cut_off())
    assert next(task) == BATCHES[0]
    assert failed.wait(30)
    assert [next(task), next(task)] == BATCHES[1:3]
    with pytest.raises(EOFError):
        next(task)


def test_nothing_is_read_ahead_of_slow_work_and_only_so_much_ahead_of_a_slow_write(monkeypatch):
    monkeypatch.setattr(read_ahead, "_MOST_BYTES", 5 * BATCHES[0].nbytes)
    read = []

    def endless():
        for batch in itertools.cycle(BATCHES):
            read.append(batch)
            yield batch

    def slow(batches):
        yield next(batches)
        time.sleep(0.2)
        yield pa.record_batch({"read": [len(read)]})

    task = reading_ahead(slow)(endless())
    next(task)
    assert next(task)["read"].to_pylist() == [1]
    deadline = time.monotonic() + 30
    while len(read) < 6 and time.monotonic() < deadline:
        time.sleep(0.02)
    time.sleep(0.2)
    assert len(read) == 6
    task.close()
