"""A request as a protocol: its words and units, who is eligible, and the site's check against it."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda, InputError
from coda_spark.cli.arguments import main
from coda_spark.cli.selection import with_selection
from coda_spark.data.source import source_of
from coda_spark.federation.typical import Typical, other_unit
from coda_spark.schemas.glossary import Entry
from coda_spark.schemas.units import same_unit, unit_of
from tests.federation.network import Network, cut_at, keep_secret, resealed
from tests.samples import assert_same_value

COLUMNS = {"covariates": ["age", "creat", "sex", "diabetic"], "treatment": "a", "intermediates": ["temp"]}
LABELS = {
    "age": {"unit": "years"},
    "creat": {"name": "serum creatinine", "unit": "mg/dL"},
    "sex": {"values": {"F": "female", "M": "male", "X": "a rare word"}},
    "a": {"name": "drug", "values": {0: "placebo", 1: "aspirin"}},
    "temp": {"name": "temperature", "unit": "°C"},
    "y": "days at home",
}
RULE = cut_at(1.2, "creat")


def hospital(seed, rows):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.normal(60, 15, rows).round().clip(10, 98),
            "creat": rng.lognormal(0, 0.4, rows).round(2),
            "sex": rng.choice(["F", "M"], rows),
            "diabetic": rng.integers(2, size=rows),
            "a": rng.integers(2, size=rows),
        }
    )
    frame["temp"] = rng.normal(37.5 - 0.3 * frame.a, 0.7).round(2)
    return frame.assign(y=60 - frame.temp + rng.normal(size=rows))


PRIMARY, NORTH = hospital(0, 300), hospital(1, 500).drop(columns="y")
PRIMARY.loc[0, "sex"] = "X"


def evaluate(labels=LABELS, primary=PRIMARY, **settings):
    coda = Coda(**COLUMNS, outcome="y", labels=labels, learners="linear", folds=2, **settings)
    return partial(coda.evaluate, RULE, primary)


@pytest.fixture
def network(tmp_path):
    return Network(tmp_path / "exchange", north=NORTH)


def page(network, number):
    return " ".join(network.path(f"reply-{number}").with_suffix(".html").read_text().split())


def test_words_reach_the_page_and_only_another_unit_voids_a_round(network):
    network.play(evaluate(LABELS | {"y": "<script>days</script>"}), labels={"temp": {"unit": "degC"}})
    assert network.read("request-1")["format_version"] == 1
    assert "rare word" not in network.path("request-1").read_text()
    assert "serum creatinine" in page(network, 1)
    assert "This site states the same unit" in page(network, 1)
    assert "&lt;script&gt;days" in page(network, 1)
    assert "<script>" not in page(network, 1)
    assert "Give placebo if serum creatinine is at most 1.2 mg/dL" in page(network, 2)

    evaluate(LABELS | {"creat": {"name": "creatinine", "unit": "mg per dl"}, "diabetic": "diabetes"})(network.remotes)
    assert network.waits(evaluate(LABELS | {"creat": {"unit": "µmol/L"}})) == ["north"]
    assert network.read("request-3")["round"] == 1
    with pytest.raises(InputError, match="'creat': it is in 'mg/dL' here, and the lead asks for 'µmol/L'"):
        network.answer("north", labels={"creat": "Creatinine (mg/dL)"})


def test_a_unit_that_the_lead_states_late_is_still_compared(network):
    result = network.play(
        evaluate({}), frame=NORTH.assign(creat=NORTH.creat * 88.4), labels={"creat": {"unit": "umol/L"}}
    )
    assert any("'creat' is in 'umol/L', but its values look" in each for each in result.warnings)
    with pytest.raises(InputError, match="north has 'creat' in 'umol/L', and the primary in 'mg/dL'"):
        evaluate()(network.remotes)


def test_a_site_is_refused_for_every_column_at_fault_and_sends_nothing(network):
    network.waits(evaluate())
    faulty = NORTH.assign(
        age=NORTH.age * 365,
        creat=NORTH.creat * 88.4,
        temp=NORTH.temp * 1.8 + 32,
        diabetic=NORTH.diabetic + 1,
        sex=NORTH.sex.map({"F": "Female", "M": "Male"}),
    )
    with pytest.raises(InputError) as refusal:
        network.answer("north", faulty)
    lines = str(refusal.value).splitlines()
    causes = ["days against years", "µmol/L against mg/dL (88.4)", "coded 1 and 2", "Fahrenheit", "'Female' for 'F'"]
    assert [cause in line for cause, line in zip(causes, lines[:-1], strict=True)] == [True] * 5
    assert [path.name for path in network.path("request-1").parent.iterdir()] == ["request-1.json"]

    shifted = NORTH.assign(age=NORTH.age + 20, temp=NORTH.temp + 500, creat=NORTH.creat * 88.4)
    assert network.answer("north", shifted, labels={"creat": {"unit": "mg/dl"}}).replies


@pytest.mark.parametrize(
    ("draw", "factor", "described", "cause"),
    [
        (lambda rng: rng.beta(2, 5, 300), 100, "ef", "a percentage against a share"),
        (lambda rng: rng.exponential(3, 300) * (rng.random(300) < 0.4), 1 / 365.25, "t", "years against days"),
        (lambda rng: rng.normal(13, 2, 300), 10, "hb", "g/L against g/dL"),
        (lambda rng: rng.lognormal(5, 0.4, 300), 1 / 18, "glucose", "glucose in mmol/L against mg/dL"),
        (lambda rng: rng.normal(78, 15, 300), 2.205, "weight", "pounds against kilograms"),
        (lambda rng: rng.normal(0, 1, 300), 1000, "change", "times as large"),
    ],
)
def test_another_unit_is_told_from_another_level(draw, factor, described, cause):
    rng = np.random.default_rng(0)
    for _ in range(20):
        lead, site = Typical.of(draw(rng), 11), draw(rng)
        assert "times as" in (how := other_unit(Typical.of(site * factor, 11), lead, described, None))
        for shift in (0, 1, -2, 5, 100):
            level = np.where(site == 0, 0, site + shift * site.std())
            assert other_unit(Typical.of(level, 11), lead, described, None) is None
    assert cause in how


def test_typical_values_rest_on_many_and_on_no_extreme():
    values = np.arange(1.0, 56)
    assert Typical.of(values[1:], 11) is None
    assert Typical.of(values, 11) == (17, 28, 39)
    assert Typical.of(np.where(values > 44, 1e9, np.where(values < 12, -1e9, values)), 11) == (17, 28, 39)


def test_spellings_of_units():
    alike = ["µmol/L|umol/l|μmol / L|micromol/litre", "\u00d7 10⁹/L|10^9/L|K/uL|10*3/mm3|x10E9/L", "°C|Cel|deg C|℃|ºC"]
    alike += ["mm Hg|mm[Hg]", "years|yr", "days|d", "%|per cent", "kg/m²|kg/m^2", "bpm|beats/min|1/min", "mg/dL", "g/L"]
    units = [(group, unit) for group, each in enumerate(alike) for unit in each.split("|")]
    assert [(a, b) for i, a in units for j, b in units if same_unit(a, b) != (i == j)] == []
    names = ["Urea [mmol/L]", "Age, years", "Age in years", "Sex (M)", "Stage (1)", "Weight (baseline)", "Height (m)"]
    assert [unit_of(Entry(name)) for name in names] == ["mmol/L", "years", "years", None, None, None, "m"]


ELIGIBLE = "age >= 50 AND (diabetic OR sex = 'F')"


def chosen(frame):
    return frame[(frame.age >= 50) & ((frame.diabetic == 1) | (frame.sex == "F"))]


def test_eligible_is_as_if_no_source_had_the_other_rows(engine):
    # The ineligible may lack a value, or have an arm that the study has not.
    primary = PRIMARY.assign(age=PRIMARY.age.mask(PRIMARY.index % 20 == 0), a=PRIMARY.a.mask(PRIMARY.age < 30, 2))
    frames = [primary, NORTH] if engine is None else [engine.createDataFrame(each) for each in (primary, NORTH)]
    result = evaluate(primary=frames[0], eligible=ELIGIBLE)({"north": frames[1]})
    assert_same_value(result.value, evaluate(primary=chosen(primary))({"north": chosen(NORTH)}).value)
    counts = result._json()["counts"]["north"]
    assert (counts["read"], counts["ineligible"]) == (len(NORTH), len(NORTH) - len(chosen(NORTH)))


@pytest.mark.parametrize(
    ("eligible", "north", "message"),
    [
        ("agee > 3", NORTH, "'eligible': it tests 'agee', which is no covariate"),
        ("abs(age) > 3", NORTH, "'eligible': it compares something that is no column"),
        ("age > 200", NORTH, "primary: none of its 300 rows is eligible"),
        ("age > 50 OR diabetic", NORTH.drop(columns="diabetic"), "north: there is no column 'diabetic'"),
        ("sex = 'F'", NORTH.assign(sex=NORTH.sex.mask(NORTH.age > 70, "f")), "north, column 'sex'.*another case"),
        ("age > 50", NORTH.assign(age=NORTH.age.astype(str).mask(NORTH.age > 89, "90+")), "numbers are needed"),
    ],
)
def test_what_eligible_cannot_decide_is_refused(eligible, north, message):
    with pytest.raises(InputError, match=message):
        evaluate(eligible=eligible)({"north": north})


def test_a_site_applies_who_is_eligible_and_is_asked_again_when_that_changes(network):
    network.round(evaluate())
    result = network.play(evaluate(eligible=ELIGIBLE))
    assert network.rounds == 2
    assert network.read("request-2")["format_version"] == 3
    counts = result._json()["counts"]["north"]
    assert abs(counts["used"] - len(chosen(NORTH))) < 11
    assert counts["ineligible"] % 11 == 0
    assert abs(counts["ineligible"] - (500 - len(chosen(NORTH)))) < 25
    assert "age is at least 50 years and diabetic is true" in page(network, 2)
    evaluate(eligible="(sex = 'F' OR diabetic) AND 50 <= age")(network.remotes)


def ask_for(network, request, number, *comparisons):
    stated = [{"column": column, "type": "number", "is": test, "value": value} for column, test, value in comparisons]
    study = request["study"] | {"eligible": [stated]}
    network.path(f"request-{number}").write_text(resealed(request | {"study": study, "format_version": 3}))
    return network.answer("north")


def test_crafted_criteria_single_nobody_out(network):
    network.waits(evaluate())
    ask, oldest = partial(ask_for, network, network.read("request-1")), NORTH.age.max()
    for number, limit in enumerate([oldest + 2, oldest + 1, oldest], start=2):
        ask(number, ("age", "below", limit))
    nobody, nobody_again, somebody = (network.read(f"reply-{number}") for number in (2, 3, 4))
    assert nobody["rows"] == nobody_again["rows"] == somebody["rows"]
    assert nobody["ineligible"] == somebody["ineligible"] == 0
    assert nobody["intermediates"] != nobody_again["intermediates"]
    with pytest.raises(InputError, match="3 other statements of who is eligible"):
        ask(5, ("age", "below", oldest + 3))
    with pytest.raises(InputError, match="fewer than 44 patients are eligible"):
        ask(6, ("age", "above", 83))
    with pytest.raises(InputError, match=r"not a valid request.*depends on another column"):
        ask(7, ("temp", "above", 38))
    assert not any(network.path(f"reply-{number}").exists() for number in (5, 6, 7))


def test_a_where_is_told_as_far_as_it_is_about_many_and_binds_no_site(tmp_path, capsys):
    lead = PRIMARY.rename(columns={"age": "years"}).assign(centre="St Elsewhere", mrn=np.arange(7700, 8000))
    lead.to_csv(tmp_path / "primary.csv", index=False)
    NORTH.to_csv(tmp_path / "north.csv", index=False)
    where = (
        "centre = 'St Elsewhere' AND mrn <> 7777 AND (years >= 40 /* not Smith */ AND years / creat < 200) AND "
        "NOT (years > 92 AND creat > 2.6) AND creat <> 1.2345 AND sex <> 'X'"
    )
    settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in COLUMNS.items())
    (tmp_path / "job.toml").write_text(
        f'{settings}outcome = "y"\n[primary]\npath = "primary.csv"\nrename = {{ years = "age" }}\nwhere = "{where}"\n'
        '[auxiliary.north]\nexchange = "north"\n'
    )
    (tmp_path / "site.toml").write_text('record = "record"\nlabels.age.unit = "yr"\n[source]\npath = "north.csv"\n')
    keep_secret(tmp_path / "record")
    assert main(["fit", str(tmp_path / "job.toml"), "--out", str(tmp_path / "out")]) == 4
    text = (tmp_path / "north/request-1.json").read_text()
    request = json.loads(text)
    assert request["format_version"] == 1
    assert "eligible" not in request["study"]
    assert [[each["value"] for (each,) in clauses] for clauses in request["words"]["kept"]] == [[40]]
    assert request["words"]["kept_by"] == ["age / creat < 200"]
    assert not [each for each in ("Elsewhere", "mrn", "Smith", "1.2345", '"X"') if each in text]

    assert main(["check", str(tmp_path / "site.toml"), str(tmp_path / "north")]) == 0
    printed = capsys.readouterr().out
    assert "the lead's own patients: age is at least 40" in printed
    assert "This site states yr." in printed
    assert not (tmp_path / "north/reply-1.json").exists()
    assert main(["answer", str(tmp_path / "site.toml"), str(tmp_path / "north")]) == 0
    assert abs(sum(json.loads((tmp_path / "north/reply-1.json").read_text())["counts"]["arms"]) - 500) < 11


def test_a_studys_criteria_are_data_where_a_column_can_state_them(tmp_path, network):
    from coda_spark import estimator
    from coda_spark.cohorts.study_file import read_study

    (tmp_path / "study.toml").write_text("""
        format_version = 2
        concepts = { drug = { omop = [1] }, creatinine = { omop = [2] }, stroke = { omop = [3] } }
        [entry]
        first = "drug"
        age = [18, 89]
        include.raised = { last = "creatinine", window = ["-90d", "0d"], within = [0.5, inf] }
        exclude.stroke = { any = "stroke", window = ["-90d", "0d"], name = "no recent stroke" }
        [columns]
        creat = { last = "creatinine", window = ["-90d", "0d"] }
    """)
    study = read_study(tmp_path / "study.toml")
    attrition = {"design": "aspirin", "steps": [{"step": "read"}, *({"step": c.words} for c in study.entry.criteria)]}
    spec = SimpleNamespace(study=study, where=None, rename={})
    primary = with_selection(source_of("primary", PRIMARY, None), spec, attrition)
    settings = Coda(**COLUMNS, outcome="y", labels=LABELS)._settings
    network.round(lambda sites: estimator.evaluate(settings, RULE, [primary], sites, None))
    told = ["age is at least 18 years", "age is below 90 years", "serum creatinine is at least 0.5 mg/dL"]
    assert [each for each in [*told, "“no recent stroke”", "“aspirin”"] if each not in page(network, 1)] == []


def test_the_ineligible_have_no_scores():
    scores = Coda(**COLUMNS, outcome="y", learners="linear", eligible=ELIGIBLE).scores(PRIMARY).dropna()
    pd.testing.assert_frame_equal(scores, Coda(**COLUMNS, outcome="y", learners="linear").scores(chosen(PRIMARY)))
