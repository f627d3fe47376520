"""Progress, interruption and the compiler's cache."""

import gc
import os
import re
import runpy
import signal
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pytest

from coda_spark import compiling, policy_tree
from coda_spark.policy.trees import workers
from tests.samples import ROOT

KERNEL = """
from coda_spark.compiling import compiled

@compiled
def double(x):
    return 2 * x
"""


def python(code, **environment):
    options = {"env": os.environ | environment, "cwd": ROOT, "capture_output": True, "text": True, "check": True}
    return subprocess.run([sys.executable, "-c", code], **options).stdout.strip()


@pytest.mark.parametrize(("depth", "rows"), [(2, 4000), (3, 4000), (3, 400)], ids=["2", "3", "3 on few rows"])
def test_a_long_search_shows_progress_and_stops_on_ctrl_c(depth, rows, monkeypatch, capsys):
    rng, report, threads = np.random.default_rng(0), workers.Workers._report, threading.active_count()

    def report_then_interrupt(self):
        report(self)
        if self._done > 0:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(workers, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(workers.Workers, "_report", report_then_interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            policy_tree(rng.random((rows, 8)), rng.random((rows, 3)), depth)
    finally:
        signal.signal(signal.SIGINT, before)
    assert re.match(rf"Searching at depth {depth}: \d+% after \d+ s\n", capsys.readouterr().err)
    assert threading.active_count() <= threads


def test_a_short_search_is_silent(capsys):
    policy_tree([[0], [1]], [[0, 1], [1, 0]], depth=1)
    assert capsys.readouterr() == ("", "")


def test_compiled_code_is_cached_and_a_damaged_cache_is_mended(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "kernel.py").write_text(KERNEL)

    def was_cached():
        double = runpy.run_path(str(tmp_path / "kernel.py"), run_name="__main__")["double"]
        assert double(21) == 42
        return bool(double.stats.cache_hits)

    assert [was_cached(), was_cached()] == [False, True]
    for file in (tmp_path / "__pycache__").iterdir():
        file.write_bytes(file.read_bytes()[:30])
    assert [was_cached(), was_cached()] == [False, True]


def test_a_change_to_a_neighbouring_file_is_compiled_afresh(tmp_path):
    (tmp_path / "kernel.py").write_text("from constant import FACTOR" + KERNEL.replace("2 * x", "FACTOR * x"))
    for factor in (2, 30):
        (tmp_path / "constant.py").write_text(f"FACTOR = {factor}")
        assert python("import kernel; print(kernel.double(1))", PYTHONPATH=str(tmp_path)) == str(factor)


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        compiling.part(lambda x: x).compile("int64(int64)")
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_code_in_an_archive_runs_with_nowhere_to_cache(tmp_path):
    with zipfile.ZipFile(tmp_path / "job.zip", "w") as archive:
        archive.writestr("kernel.py", KERNEL)
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "job.zip"))
    assert python("import kernel; print(kernel.double(21))", PYTHONPATH=str(tmp_path / "job.zip"), **nowhere) == "42"


def test_a_stump_and_a_fit_on_histograms_need_no_compiler():
    fits = "coda(depth=1).fit(*draw()); coda(row_limit=200, rewards='scores', resamples=0, honest=False).fit(*draw())"
    assert python(f"import sys; from tests.samples import *; {fits}; print('numba' in sys.modules)") == "False"
