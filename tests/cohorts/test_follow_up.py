"""Follow-up that ends early: how long deaths are known, and a yes-or-no outcome whose window it cuts."""

import json
import shutil

import numpy as np
import pytest

from coda_spark import load
from coda_spark.cohorts.deaths import longest_delay
from tests.cohorts.building import read
from tests.cohorts.warehouses import CONCEPTS, Event, Person, built, omop_tables, write, write_meds
from tests.jobs import run

QUESTION = f"""
[concepts]
{CONCEPTS}
death = {{ omop = [{{ table = "death" }}], meds = ["MEDS_DEATH"] }}
[entry]
first = ["a", "b"]
[columns]
drug = {{ which = ["a", "b"], window = ["0d", "1d"] }}
event = {{ any = "x", window = ["1d", "41d"] }}
died = {{ any = "death", window = ["1d", "41d"] }}
"""
RISKS = {"a": 0.2, "b": 0.35}
JOB = 'covariates = ["age"]\ntreatment = "drug"\ndirection = "minimize"\nresamples = 0\n'


def patients(count):
    """Four in five of those on the better drug leave early, at random. Those who die are seen on their last day."""
    rng = np.random.default_rng(0)
    for number in range(count):
        drug = "ab"[number % 2]
        last = int(rng.integers(1, 30)) if drug == "a" and rng.random() < 0.8 else 60
        day = int(rng.integers(1, 41)) if rng.random() < RISKS[drug] else None
        events = [Event(drug, 12 if drug == "b" else 11, 0), Event("other", 15, 24 * last)]
        events += [Event("x", 13, 24 * day)] if day and day <= last else []
        yield Person(number, 1940 + number // 2 % 50, True, [(0, last)], events, 60 if number % 100 == 1 else None)


@pytest.fixture(scope="module")
def out(spark, tmp_path_factory):
    folder, everyone = tmp_path_factory.mktemp("cut"), list(patients(1600))
    write(folder / "omop", omop_tables(everyone))
    write_meds(folder / "meds", everyone[:200])
    assert built(folder, QUESTION, '[sources]\nomop.path = "omop"\nmeds.path = "meds"') == 0
    return folder / "out"


def fit(folder, cohort, outcome):
    (folder / "job.toml").write_text(
        f"{JOB}outcome = '{outcome}'\nlabels.{outcome} = 'harm'\nprimary.path = '{cohort}'"
    )
    return run("fit", folder / "job.toml", "--out", folder / "model")


def test_the_better_drug_wins_though_its_patients_leave_sooner(out, tmp_path):
    rows = read(out, "omop").rows
    assert rows.groupby("drug").event.mean().idxmin() == "b"  # among those whose outcome is known
    assert fit(tmp_path, out / "omop", "event") == 0
    model = load(tmp_path / "model")
    assert (model.rule.predict(rows) == "a").mean() > 0.9
    assert model.honest_value.estimate == pytest.approx(RISKS["a"], abs=3 * model.honest_value.se)
    assert model.honest_value.se < 0.04
    assert "chance of harm within 41 days" in (tmp_path / "model/report.html").read_text()


def test_a_cohort_from_before_it_had_the_times_is_refused(out, tmp_path, capsys):
    record = json.loads((shutil.copytree(out, tmp_path / "out") / "attrition.json").read_text())
    del record["sources"]["omop"]["as_times"]
    (tmp_path / "out/attrition.json").write_text(json.dumps(record))
    assert fit(tmp_path, tmp_path / "out/omop", "event") == 2
    assert "must be taken as a time" in capsys.readouterr().err


def test_deaths_that_are_known_only_of_those_who_come_are_refused(out, tmp_path, capsys):
    assert fit(tmp_path, out / "meds", "died") == 2
    assert "deaths_until" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("deaths", "days"),
    [
        ({}, 0),
        ({0: 1000, 900: 3}, 0),
        ({0: 1000, 1: 3}, 1),
        ({0: 800, 10: 100, 30: 95, 2000: 5}, 30),
        ({0: 15, 40: 10, 300: 2}, 366),
        ({0: 100, 200: 100, 370: 1}, 370),
        ({500: 1}, 731),
    ],
)
def test_the_delays_of_deaths_show_how_long_they_are_known(deaths, days):
    assert longest_delay({86400 * delay: count for delay, count in deaths.items()}) == 86400 * days
