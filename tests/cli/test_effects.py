"""`apply --effects`."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from coda_spark import load
from tests.jobs import PRIMARY, run
from tests.samples import coda


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("effects")
    coda(rule_covariates=["x1"], honest=False, resamples=0).fit(PRIMARY).save(folder / "model")
    PRIMARY[["x1", "x2"]].assign(id=range(len(PRIMARY))).to_csv(folder / "new.csv", index=False)
    return folder


def test_it_adds_the_models_effects(folder, tmp_path, master, capsys):
    arguments = folder / "model/rule.json", folder / "new.csv", "--out", tmp_path / "out"
    assert run("apply", *arguments, "--effects", "--arm", "0", *master) == 0
    written, expected = pd.read_parquet(tmp_path / "out"), load(folder / "model").effects(PRIMARY, arm=0)
    assert list(written) == ["x1", "x2", "id", "recommended", "estimate", "low", "high"]
    assert np.allclose(written.sort_values("id")[list(expected)], expected)
    assert "mean outcome with a = 0, less that with a = 1" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/_advice.json").read_text())["effects"] == {"arm": 0, "versus": 1}


def test_it_refuses_what_it_cannot_use_and_writes_nothing(folder, tmp_path, capsys):
    def refusal(rule, table, *flags):
        assert run("apply", rule, table, "--out", tmp_path / "out.csv", *flags) != 0
        assert not (tmp_path / "out.csv").exists()
        return capsys.readouterr().err

    rule, new = folder / "model/rule.json", folder / "new.csv"
    assert "Add --effects" in refusal(rule, new, "--arm", "1")
    assert "--versus is no arm" in refusal(rule, new, "--effects", "--versus", "2")
    PRIMARY.assign(x2=PRIMARY.x2 * 100).to_csv(tmp_path / "units.csv", index=False)
    assert "'x2' is" in refusal(rule, tmp_path / "units.csv", "--effects")
    PRIMARY.assign(Low=1).to_csv(tmp_path / "taken.csv", index=False)
    assert "already a column 'Low'" in refusal(rule, tmp_path / "taken.csv", "--effects")

    alone = shutil.copy(rule, tmp_path)
    assert "There is no" in refusal(alone, new, "--effects")
    stored = json.loads((folder / "model/result.json").read_text())
    del stored["patient_effects"]
    (tmp_path / "result.json").write_text(json.dumps(stored))
    assert "Fit again" in refusal(alone, new, "--effects")
    stored["rule"]["treatment"] = "another"
    (tmp_path / "result.json").write_text(json.dumps(stored))
    assert "is of another rule" in refusal(alone, new, "--effects")
