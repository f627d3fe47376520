"""Studies on generated OMOP and MEDS databases: vocabularies, doubts, and the way on to a rule."""

import json

import numpy as np
import pandas as pd
import pytest

from coda_spark import load
from tests.cohorts.building import read
from tests.cohorts.warehouses import CONCEPTS, Event, Person, built, omop_tables, write, write_meds
from tests.jobs import run

QUESTION = f"""
[concepts]
{CONCEPTS}
[entry]
first = ["a", "b"]
[columns]
lab = {{ last = "lab", window = ["-5d", "0d"] }}
drug = {{ which = ["a", "b"], window = ["0d", "1d"] }}
later = {{ mean = "lab", window = ["1d", "5d"], role = "intermediate" }}
event = {{ any = "x", window = ["5d", "20d"], role = "outcome" }}
"""
OURS = '[sources.ours]\nlayout = "omop"\npath = "ours"\n'


def patients(count, seed, scale=1):
    """Drug a prevents the event where the first result is above 10, and b elsewhere."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        lab, drug = rng.uniform(8, 12), rng.choice(["a", "b"])
        harmed = (drug == "a") != (lab > 10)
        events = [
            Event("lab", 14, 24, scale * lab, "mg/dL"),
            Event(drug, 12 if drug == "b" else rng.choice([111, 112]), 48),
            Event("lab", 14, 96, scale * (10 + harmed + rng.normal()), "mg/dL"),
        ]
        events += [Event("x", 131, 240)] * (rng.random() < 0.1 + 0.7 * harmed)
        last_day = 30 if number % 20 else 16  # some leave inside the outcome's window
        yield Person(10**6 * seed + number, rng.integers(1940, 2000), rng.random() < 0.5, [(0, last_day)], events)


@pytest.fixture
def tables():
    return omop_tables(list(patients(60, 0)))


@pytest.mark.parametrize("extra", [0, 2000], ids=["few ids", "many ids"])
def test_a_concept_set_takes_in_descendants_and_leaves_out_its_exclusions(spark, tmp_path, tables, extra):
    more = pd.DataFrame({"ancestor_concept_id": 11, "descendant_concept_id": 5000 + np.arange(extra)})
    write(tmp_path / "ours", tables | {"concept_ancestor": pd.concat([tables["concept_ancestor"], more])})
    items = [
        {"concept": {"CONCEPT_ID": 11}, "includeDescendants": True},
        {"concept": {"CONCEPT_ID": 112}, "isExcluded": True},
    ]
    (tmp_path / "a.json").write_text(json.dumps({"items": items}))
    assert built(tmp_path, QUESTION.replace("omop = [11]", 'omop = "a.json"'), OURS) == 0
    given = tables["drug_exposure"].set_index("person_id").drug_concept_id
    assert read(tmp_path / "out", "ours").rows.drug.to_dict() == given.map({111: "a", 12: "b"}).dropna().to_dict()


@pytest.mark.parametrize("state", ["absent", "empty"])
def test_descendants_need_their_table(spark, tmp_path, tables, capsys, state):
    ancestors = tables.pop("concept_ancestor")
    write(tmp_path / "ours", tables | ({"concept_ancestor": ancestors[:0]} if state == "empty" else {}))
    assert built(tmp_path, QUESTION, OURS) == 2
    assert f"concept_ancestor is {state}" in capsys.readouterr().err
    if state == "absent":
        assert built(tmp_path, QUESTION, OURS + "descendants = false") == 0
        assert "The concept a matches nothing here" in read(tmp_path / "out", "ours").warnings


def test_ids_that_went_through_a_double_are_refused(spark, tmp_path, tables, capsys):
    write(
        tmp_path / "ours",
        tables | {"person": tables["person"].assign(person_id=lambda rows: 2.0**60 + rows.person_id)},
        "parquet",
    )
    assert built(tmp_path, QUESTION, OURS) == 2
    assert "column 'person_id': 60 ids have lost digits" in capsys.readouterr().err


def test_events_whose_ids_went_through_a_double_are_refused(spark, tmp_path, tables, capsys):
    write(tmp_path / "ours", tables | {"measurement": tables["measurement"].assign(person_id=2.0**60)})
    assert built(tmp_path, QUESTION, OURS) == 2
    assert "table measurement, column 'person_id'" in capsys.readouterr().err


def test_values_in_several_units_are_not_mixed(spark, tmp_path, capsys):
    events = [
        Event("a", 1, 0),
        Event("lab", 1, 1, 70, "kg"),
        Event("lab", 1, 2, 70, "KGS"),
        Event("lab", 1, 3, 154, "lb"),
    ]
    write_meds(tmp_path / "meds", [Person(1, 1950, True, [], events)])
    question = """
    concepts = { a.meds = ["a*"], lab.meds = ["lab*"] }
    entry.first = ["a"]
    columns.alike = { mean = "lab", window = ["0h", "3h"] }
    columns.mixed = { mean = "lab", window = ["0h", "4h"] }
    """
    assert built(tmp_path, question, '[sources.meds]\npath = "meds"') == 2
    assert "meds, mixed: its values are in several units" in capsys.readouterr().err


def test_sites_whose_values_differ_as_units_would_are_named(spark, tmp_path, tables):
    write(tmp_path / "ours", tables)
    write(tmp_path / "like", omop_tables(list(patients(60, 1))))
    write_meds(tmp_path / "meds", list(patients(60, 2, scale=88.4)))
    assert (
        built(
            tmp_path, QUESTION, OURS + '[sources.like]\nlayout = "omop"\npath = "like"\n[sources.meds]\npath = "meds"'
        )
        == 0
    )
    said = [
        line for line in read(tmp_path / "out", "ours").warnings.splitlines() if line.startswith("lab is typically")
    ]
    assert [line.partition("as large in ")[2].partition(",")[0] for line in said] == [
        "meds as in ours",
        "meds as in like",
    ]


def test_a_code_or_a_name_stays_text(spark, tmp_path):
    odd = "it's `${x}` \\ \"); --"
    everyone = [
        Person(1, 1950, True, [], [Event(odd, 1, 0), Event("b", 1, 9)]),
        Person(2, 1950, True, [], [Event("b", 1, 0)]),
    ]
    write_meds(tmp_path / "meds", everyone)
    name, code = json.dumps(odd), json.dumps(f"{odd}//1//UNK")
    question = f"""
    concepts.{name}.meds = [{code}]
    concepts.b.meds = [{{ codes = ["*"], but = ["IT's*", "MEDS*", "GENDER*", "RACE*"] }}]
    entry.first = [{name}, "b"]
    columns.{name} = {{ which = [{name}, "b"], window = ["0h", "1h"] }}
    """
    assert built(tmp_path, question, '[sources.meds]\npath = "meds"') == 0
    assert read(tmp_path / "out", "meds").rows[odd].to_dict() == {1: odd, 2: "b"}


def test_a_job_goes_from_raw_tables_to_the_rule_and_a_site_answers_from_its_own(spark, tmp_path):
    for seed, name in enumerate(["ours", "theirs", "kept"]):
        tables = omop_tables(list(patients(600, seed)))
        write(tmp_path / name, {table: rows for table, rows in tables.items() if not seed or "condition" not in table})
    (tmp_path / "study.toml").write_text(f'{QUESTION}{OURS}[sources.theirs]\nlayout = "omop"\npath = "theirs"')
    (tmp_path / "job.toml").write_text('study = "study.toml"\ndirection = "minimize"\nresamples = 0')
    (tmp_path / "site.toml").write_text(
        'study = "study.toml"\nrecord = "record"\n[source]\nlayout = "omop"\npath = "kept"'
    )
    assert run("fit", tmp_path / "job.toml", "--out", tmp_path / "model") == 0
    model = load(tmp_path / "model")
    assert model.rule.predict(pd.DataFrame({"lab": [9, 11], "age": 50, "male": 1})).tolist() == ["b", "a"]
    assert model.sources["theirs"].used
    assert "no record there is of the concept x" in model.sources["theirs"].unused_outcome
    assert not [warning for warning in model.warnings if "matches nothing" in warning]
    assert "mg/dL" in str(model.rule)
    report = (tmp_path / "model/report.html").read_text()
    assert "People in the database" in report
    assert "chance of the event within 20 days" in report

    asking = ("fit", tmp_path / "job.toml", "--set", "auxiliary.kept.exchange=exchange", "--out", tmp_path / "model")
    for _ in range(2):
        assert run(*asking) == 4
        assert run("answer", tmp_path / "site.toml", tmp_path / "exchange") == 0
    assert run(*asking) == 0
    assert load(tmp_path / "model").sources["kept"].used


def test_a_time_to_an_event_goes_from_raw_tables_to_the_rule(spark, tmp_path):
    write(tmp_path / "ours", omop_tables(list(patients(600, 0))))
    (tmp_path / "study.toml").write_text(QUESTION.replace("event = { any", "event = { time_to") + OURS)
    (tmp_path / "job.toml").write_text('study = "study.toml"\nhorizon = 15\nmeasure = "survival"\nresamples = 0')
    assert run("fit", tmp_path / "job.toml", "--out", tmp_path / "model") == 0
    model = load(tmp_path / "model")
    assert model.rule.predict(pd.DataFrame({"lab": [9, 11], "age": 50, "male": 1})).tolist() == ["b", "a"]
    assert model.honest_value.estimate == pytest.approx(0.9, abs=3 * model.honest_value.se)


def test_a_source_has_its_outcome_built_where_its_tables_allow(spark, tmp_path, capsys):
    names = ["ours", "whole", "without", "withheld"]
    for seed, name in enumerate(names):
        tables = omop_tables(list(patients(80, seed)))
        write(
            tmp_path / name, {key: rows for key, rows in tables.items() if name != "without" or "condition" not in key}
        )
    question = QUESTION.replace("x = { omop = [13]", 'x = { omop = [{ table = "condition_occurrence", codes = [131] }]')
    (tmp_path / "study.toml").write_text(question + "".join(OURS.replace("ours", name) for name in names))
    sources = "[auxiliary.whole]\n[auxiliary.without]\n[auxiliary.withheld]\noutcome = false"
    (tmp_path / "job.toml").write_text(f'study = "study.toml"\n{sources}')
    assert run("check", tmp_path / "job.toml") == 0
    whole, without, withheld = (line for line in capsys.readouterr().out.splitlines() if "outcome: " in line[:12])
    assert "will be used, and 80 rows have it" in whole
    assert "could not be built" in without
    assert "none was read" in withheld
