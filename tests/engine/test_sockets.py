import os
import socket
import stat
import tempfile
import uuid
from contextlib import ExitStack

import pyspark
import pytest

from coda_spark.engine.sockets import ENABLED, FOLDER, socket_options


@pytest.fixture
def cleanup(monkeypatch):
    monkeypatch.setattr(pyspark, "__version__", "4.1.0")
    monkeypatch.delenv("PYSPARK_UDS_MODE", raising=False)
    with ExitStack() as stack:
        yield stack


@pytest.mark.parametrize("name", ["t", "t" * 30, "t" * 120, "é"])
def test_the_folder_is_private_takes_sparks_sockets_and_is_removed(cleanup, monkeypatch, name):
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        temporary = os.path.join(short, name)
        os.mkdir(temporary)
        monkeypatch.setattr(tempfile, "tempdir", temporary)
        folder = socket_options({"spark.master": "local[*]"}, cleanup)[FOLDER]
        assert folder.startswith(temporary) == (name == "t")
        assert stat.S_IMODE(os.stat(folder).st_mode) == 0o700
        with socket.socket(socket.AF_UNIX) as listening:
            listening.bind(f"{folder}/.{uuid.uuid4()}.sock")
        cleanup.close()
        assert not os.path.exists(folder)
        assert not os.listdir(temporary)


@pytest.mark.parametrize(
    ("given", "added"),
    [
        ({"spark.master": "local-cluster[2,1,1024]"}, {ENABLED, FOLDER}),
        ({"spark.master": "spark://127.0.0.1:7077"}, set()),
        ({"spark.master": "yarn", ENABLED: "true"}, set()),
        ({ENABLED: "False"}, set()),
        ({ENABLED: "True"}, {ENABLED, FOLDER}),
        ({FOLDER: "/run/mine"}, {ENABLED}),
    ],
)
def test_the_users_settings_win_and_a_cluster_is_left_alone(cleanup, given, added):
    assert set(socket_options(given, cleanup)) == added


def test_sparks_own_variable_can_turn_them_off(cleanup, monkeypatch):
    monkeypatch.setenv("PYSPARK_UDS_MODE", "false")
    assert not socket_options({}, cleanup)


@pytest.mark.parametrize(("version", "has_them"), [("3.5.7", False), ("4.0.1", False), ("4.10.0.dev1", True)])
def test_only_a_spark_that_has_them_is_asked(cleanup, monkeypatch, version, has_them):
    monkeypatch.setattr(pyspark, "__version__", version)
    assert bool(socket_options({}, cleanup)) == has_them


def test_a_system_without_them_keeps_to_tcp(cleanup, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(socket.socket, "bind", refuse)
    assert not socket_options({}, cleanup)
    monkeypatch.delattr(socket, "AF_UNIX")
    assert socket_options({ENABLED: "true"}, cleanup) == {ENABLED: "false"}
