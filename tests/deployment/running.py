"""Commands and servers as processes of their own, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark
import pytest

from tests.samples import ROOT

COMMAND = (sys.executable, "-m", "coda_spark")
SPARK = Path(pyspark.__file__).parent / "bin"
LOOPBACK = ("--conf", "spark.driver.host=127.0.0.1", "--conf", "spark.ui.enabled=false")
DIST = ROOT / "dist"

needs_shipping = pytest.mark.skipif(not (DIST / "environment.tar.gz").exists(), reason="Run make ship first")


@contextmanager
def started(*command, folder, output=subprocess.PIPE, **variables):
    """In a process group of its own, all of which is ended afterwards."""
    environment = {key: each for key, each in os.environ.items() if not key.startswith("PYSPARK_GATEWAY")}
    environment |= {"SPARK_HOME": SPARK.parent, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with subprocess.Popen(
        list(map(str, command)),
        cwd=folder,
        env={key: str(each) for key, each in (environment | variables).items() if each is not None},
        stdout=output,
        stderr=output,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def finished(*command, folder, code=0, **variables):
    with started(*command, folder=folder, **variables) as process:
        return ended(process, code)


def ended(process, code=0):
    out, err = process.communicate(timeout=900)
    assert process.returncode == code, out + err
    return subprocess.CompletedProcess(process.args, code, out, err)


def await_stage(process, name):
    assert any(line.rstrip().endswith(f" {name}") for line in process.stderr), f"The run ended before {name}"


def await_true(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def await_port(port):
    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    await_true(listening)


def members(process, words):
    """The ids of those in its group whose command line holds the words."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getpgid(int(entry.name)) == process.pid and words.encode() in (entry / "cmdline").read_bytes():
                found.append(int(entry.name))
    return found
