"""The progress of a long call from Python."""

import io
import logging
import re
import sys
import threading
import time

import pytest
from sklearn.linear_model import Ridge

from coda_spark import progress
from coda_spark.policy.trees import workers
from coda_spark.progress import showing_progress
from coda_spark.stages import LOG, stage, timing
from tests.samples import best_rule, coda, draw

LINE = r"coda-spark: {} for \d+ s, of \d+ s in all"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.005)


def run(*names):
    with showing_progress():
        for name in names:
            with stage(name):
                time.sleep(0.1)


def test_a_quick_call_shows_nothing_and_leaves_no_thread(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.005)
    run("training")
    assert capsys.readouterr() == ("", "")
    assert "coda-spark progress" not in [each.name for each in threading.enumerate()]


def test_a_stage_of_a_real_run_is_shown_while_it_lasts(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())

    class Patient(Ridge):
        def fit(self, x, y):
            deadline = time.monotonic() + 10
            while "training" not in log.getvalue():
                assert time.monotonic() < deadline
                time.sleep(0.005)
            return super().fit(x, y)

    coda(learners={"outcome": Patient()}).evaluate(best_rule, draw()[0])
    assert re.fullmatch(f"({LINE.format('[a-z]+')}\n)+", log.getvalue())


def test_a_log_gets_one_line_for_each_stage(impatient, capsys):
    run("training", "scoring", "training")
    assert re.fullmatch(f"{LINE.format('training')}\n{LINE.format('scoring')}\n", capsys.readouterr().err)


@pytest.mark.parametrize("kind", [Terminal, Cell])
def test_a_person_sees_each_stage_on_a_line_that_is_kept_current(impatient, monkeypatch, kind):
    monkeypatch.setattr(sys, "stderr", screen := kind())
    run("training", "scoring")
    training, scoring = LINE.format("training"), LINE.format("scoring")
    assert re.fullmatch(f"(\r{training}){{2,}}\n{scoring}(\r{scoring})+\n", screen.getvalue())


def test_long_work_between_stages_is_shown_too(impatient, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_BRIEF_SECONDS", 0.01)
    with showing_progress():
        time.sleep(0.1)
    assert re.fullmatch(LINE.format("working") + "\n", capsys.readouterr().err)


def test_a_long_search_of_a_fit_has_no_line_of_its_own(impatient, monkeypatch):
    monkeypatch.setattr(workers, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with showing_progress(), stage("searching"), workers.Workers(3) as search:
        search.advance(3, 0.4)
        search.map_here(abs, [1])
        time.sleep(0.1)
    assert "in all (40% of depth 3)" in screen.getvalue()
    assert screen.getvalue().count("\n") == 1
    assert "Searching" not in screen.getvalue()


def test_the_logger_silences_it_or_takes_it(impatient, capsys, caplog):
    with caplog.at_level(logging.WARNING, LOG.name):
        run("training")
    with caplog.at_level(logging.INFO):
        run("scoring")
        with timing():  # as in a command, which logs the stage itself
            run("valuing")
    assert [message.split()[0] for message in caplog.messages] == ["scoring", "valuing"]
    assert capsys.readouterr().err == ""


def test_an_error_starts_on_a_line_of_its_own(impatient, monkeypatch):
    def fail():
        with showing_progress(), stage("training"):
            time.sleep(0.1)
            raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert screen.getvalue().endswith("in all\n")
