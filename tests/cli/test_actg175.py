"""The real trial. These tests skip where its table is not beside the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from coda_spark import Coda, load
from coda_spark.cli.arguments import main
from coda_spark.cli.job import read_job
from coda_spark.engine.session import SHORT_LIVED_JVM
from tests.io.readers.saving import WRITERS, saved
from tests.samples import ROOT, assert_same_fit

JOB = ROOT / "conf/actg175.toml"
QUICK = ["--set=resamples=0", "--set=learners=linear", "--set=rewards=scores", "--set=depth=1"]


@pytest.fixture(scope="module")
def trial(actg_file):
    table = pd.read_csv(actg_file)
    seen = table[table.r == 1]
    frames = seen[seen.pidnum % 3 == 0], seen[seen.pidnum % 3 != 0]
    estimator = Coda(**read_job(JOB).settings.to_json())
    return table, frames, estimator, estimator.fit(*frames)


@pytest.fixture(scope="module")
def fitted(actg_file, spark, tmp_path_factory):
    out = tmp_path_factory.mktemp("actg175")
    assert main(["fit", str(JOB), "--out", str(out), "--master", "local[2]"]) == 0
    return out


def test_the_fit_command_matches_pandas(trial, fitted):
    assert json.loads((fitted / "result.json").read_text())["rows"] == {"primary": 428, "rest": 914}
    assert_same_fit(load(fitted), trial[-1])


@pytest.mark.slow
def test_spark_submit_matches_pandas(trial, tmp_path):
    scripts = Path(sys.executable).parent
    options = ["--properties-file", ROOT / "conf/spark-laptop.conf", "--driver-java-options", SHORT_LIVED_JVM]
    command = [scripts / "spark-submit", *options, ROOT / "jobs/fit.py", JOB, "--out", "out"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PATH": f"{scripts}:{os.environ['PATH']}"}, check=True)
    assert_same_fit(load(tmp_path / "out"), trial[-1])


@pytest.mark.parametrize("partitions", [1, 7, 64])
@pytest.mark.slow
def test_any_partitioning_matches_pandas(trial, spark, partitions):
    _, frames, estimator, expected = trial
    assert_same_fit(estimator.fit(*(spark.createDataFrame(each).repartition(partitions) for each in frames)), expected)


def test_predict_sql_and_apply_agree_on_every_row(trial, fitted, actg_file, spark, master, tmp_path):
    table = trial[0]
    expected = dict(zip(table.pidnum, load(fitted).rule.predict(table), strict=True))
    assert len(expected) == 2139
    by_sql = spark.createDataFrame(table).selectExpr("pidnum", (fitted / "rule.sql").read_text())
    assert dict(by_sql.collect()) == expected
    assert main(["apply", str(fitted / "rule.json"), str(actg_file), "--out", str(tmp_path / "out"), *master]) == 0
    assert pd.read_parquet(tmp_path / "out").set_index("pidnum").recommended.to_dict() == expected


@pytest.fixture(scope="module")
def from_csv(actg_file, tmp_path_factory):
    out = tmp_path_factory.mktemp("from_csv")
    assert main(["fit", str(JOB), *QUICK, "--out", str(out)]) == 0
    return load(out)


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_result_of_the_csv_file(trial, fitted, from_csv, tmp_path, name):
    path = saved(trial[0], tmp_path, name)
    paths = [f"--set={source}.path={path}" for source in ("primary", "auxiliary.rest")]
    assert main(["fit", str(JOB), *paths, *QUICK, "--out", str(tmp_path / "model")]) == 0
    model, expected = load(tmp_path / "model"), from_csv
    assert_same_fit(model, expected)
    assert model.honest_value.estimate == pytest.approx(expected.honest_value.estimate, abs=1e-9, rel=0)
    titles = [warning for warning in model.warnings if "skipped lines above a header" in warning]
    assert len(titles) == (2 if name == "rows.xlsx" else 0)
    assert str(model._with(warnings=model.warnings[: len(model.warnings) - len(titles)])) == str(expected)
    sheet = ["--set=sheet=Patients"] if name == "rows.xlsx" else []  # a rule of one arm has no column to find it by
    assert main(["apply", str(fitted / "rule.json"), str(path), *sheet, "--out", str(tmp_path / "rows")]) == 0
    assert list(pd.read_parquet(tmp_path / "rows").recommended) == list(load(fitted).rule.predict(trial[0]))
