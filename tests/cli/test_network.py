"""A lead and a site, each by its command and its own file."""

import json
from functools import partial

import pandas as pd
import pytest

from coda_spark import load
from tests.federation.network import Network, keep_secret
from tests.jobs import AUXILIARY, JOB, PRIMARY, run
from tests.samples import assert_same_fit, coda

SITE = """
record = "answered"

[source]
path = "north.csv"
where = "year > 2000"
rename = { lactate = "m" }
recode = { drug = 1, none = 0 }
"""


@pytest.fixture
def job(tmp_path):
    PRIMARY.to_parquet(tmp_path / "primary.parquet")
    (tmp_path / "job.toml").write_text(JOB.replace('path = "auxiliary.csv"', 'exchange = "exchange/north"'))
    site = AUXILIARY.rename(columns={"m": "lactate"}).assign(a=AUXILIARY.a.map({1: "drug", 0: "none"}), year=2020)
    pd.concat([site, site[:4].assign(year=1999)]).to_csv(tmp_path / "north.csv", index=False)
    (tmp_path / "site.toml").write_text(SITE)
    keep_secret(tmp_path / "answered")
    return tmp_path / "job.toml"


def test_a_fit_waits_twice_and_then_gives_the_result_of_the_library(job, master, tmp_path, capsys):
    for round_ in (1, 2):
        assert run("fit", job, "--out", tmp_path / "model") == 4
        assert f"auxiliary: {tmp_path}/exchange/north/request-{round_}.json" in capsys.readouterr().err
        assert not (tmp_path / "model/result.json").exists()
        assert run("answer", tmp_path / "site.toml", tmp_path / "exchange/north", *master) == 0
        assert "left out: 4 by where" in capsys.readouterr().out
    assert run("fit", job, "--out", tmp_path / "model") == 0
    expected = Network(tmp_path / "library", auxiliary=AUXILIARY).play(partial(coda().fit, PRIMARY))
    assert_same_fit(load(tmp_path / "model"), expected)
    result = json.loads((tmp_path / "model/result.json").read_text())
    assert result["sites"] == {"auxiliary": {"min_count": 11, "silent": False}}
    assert result["counts"]["auxiliary"]["filtered"] == 0

    pages = [(tmp_path / f"exchange/north/reply-{round_}.html").read_text() for round_ in (1, 2)]
    assert "The steps of each covariate" in pages[0]
    assert str(expected.rule).splitlines()[0].replace("<", "&lt;") in pages[1]


def test_a_job_can_be_checked_and_can_go_on_without_a_site(job, tmp_path, capsys):
    assert run("check", job) == 0
    assert "auxiliary: keeps its rows" in capsys.readouterr().out
    assert not (tmp_path / "exchange").exists()
    assert run("fit", job, "--out", tmp_path / "model", "--set", "auxiliary.auxiliary.wait=false") == 0
    assert "auxiliary did not answer" in capsys.readouterr().out


def test_the_leads_codes_for_unknown_hold_at_a_site(job, tmp_path, capsys):
    rows = pd.read_csv(tmp_path / "north.csv")
    rows.assign(lactate=rows.lactate.mask(rows.index % 9 == 0, -999)).to_csv(tmp_path / "north.csv", index=False)
    answer = partial(run, "answer", tmp_path / "site.toml", tmp_path / "exchange/north")
    run("fit", job, "--out", tmp_path / "model")
    assert answer() == 2
    assert 'missing_codes = { "m" = [-999] }' in capsys.readouterr().err
    assert run("fit", job, "--out", tmp_path / "model", "--set", "missing_codes.m=[-999]") == 4
    assert answer() == 0
    assert "without 'm': 50," in capsys.readouterr().out


def test_a_sites_file_can_be_checked(job, master, tmp_path, capsys):
    assert run("check", tmp_path / "site.toml", *master) == 0
    said = capsys.readouterr().out
    assert f"{len(AUXILIARY):,} rows, and 4 left out by where" in said
    assert "columns: x1, x2, a, m" in said
    for flag, message in [("min_count=2", "min_count is 2"), ("id=patient", "no column 'patient'")]:
        assert run("check", tmp_path / "site.toml", "--set", flag) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("evaluate", ["--sql", "x1 > 0"], "The rule is a SQL expression"),
        ("fit", ["--set", "auxiliary.auxiliary.where=x1 > 0"], "where goes in the site's own file"),
        ("fit", ["--set", "auxiliary.auxiliary.exchange=s3a://bucket/north"], "exchange is not a local folder"),
        ("fit", ["--set", "primary.exchange=north"], "there is no key 'exchange'"),
        ("answer", ["--set", "source.min_count=5"], "min_count goes at the top"),
        ("answer", ["--set", "mincount=5"], "Did you mean 'min_count'"),
        ("answer", [], "holds no request-1.json"),
    ],
)
def test_mistakes_are_refused(command, flags, message, job, tmp_path, capsys):
    arguments = [tmp_path / "site.toml", tmp_path] if command == "answer" else [job, "--out", tmp_path / "out"]
    assert run(command, *arguments, *flags) == 2
    assert message in capsys.readouterr().err


def test_a_name_in_a_request_stays_text_in_the_reviewers_page(tmp_path):
    name = "<script>x</script>"
    network = Network(tmp_path / "exchange", north=AUXILIARY.rename(columns={"x1": name}))
    network.play(partial(coda(covariates=[name, "x2"], resamples=0).fit, PRIMARY.rename(columns={"x1": name})))
    for page in (tmp_path / "exchange/north").glob("*.html"):
        assert "<script>" not in page.read_text()
        assert "&lt;script&gt;" in page.read_text()


@pytest.mark.slow
def test_the_demo_plays_a_network_and_can_be_run_again(tmp_path, capsys):
    for stated, sites in (([], 4), ([1], 1)):
        assert run("demo", "--out", tmp_path, "--sites", *stated, "--patients", 400, 1200) == 0
        assert "the truth is known" in capsys.readouterr().out
        assert list(load(tmp_path).network.sites) == ["primary", *(f"site_{at + 1}" for at in range(sites))]
        assert "site_1" in (tmp_path / "report-figures/network.svg").read_text()
    assert load(tmp_path).sources["site_1"].checks


def test_the_stroke_trial_gives_what_its_pooled_rows_give(real_data, tmp_path):
    trial = pd.read_csv(real_data / "ist/IST.csv.gz", encoding="latin-1", low_memory=False)
    trial = trial.assign(y=trial.OCCODE.map({1: 0, 2: 0, 3: 1, 4: 1}), a=trial.RXASP)
    primary, *sites = (trial[country == trial.COUNTRY] for country in ("UK", "ITAL", "SWIT", "CZEC"))
    estimator = coda(
        covariates=["AGE", "SEX", "RSBP", "RCONSC", "STYPE", "RATRIAL"], intermediates=["ID14"], resamples=0
    )
    sites = dict(zip(("north", "south", "east"), sites, strict=True))
    model = Network(tmp_path / "exchange", **sites).play(partial(estimator.fit, primary))
    pooled = estimator.fit(primary, sites)
    assert model.rule == pooled.rule
    assert any(source.used for source in model.sources.values())
    assert model.honest_value.estimate == pytest.approx(pooled.honest_value.estimate, abs=pooled.honest_value.se / 2)
    assert model.honest_value.se == pytest.approx(pooled.honest_value.se, rel=0.02)
