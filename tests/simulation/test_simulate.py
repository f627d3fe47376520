import json

import numpy as np
import pandas as pd
import pytest

from coda_spark.cli.arguments import main
from coda_spark.simulation.replications import Cell, replicate
from coda_spark.simulation.scenarios import SCENARIOS
from coda_spark.simulation.tables import summarise


@pytest.mark.parametrize(("number", "published"), [(1, 0.999), (2, 1.333), (3, 0.999), (4, 0.999), (5, 1.909)])
def test_the_best_rule_has_the_papers_value(number, published):
    assert SCENARIOS[number].true_value(SCENARIOS[number].best_rule) == pytest.approx(published, abs=0.002)


@pytest.mark.parametrize(
    ("number", "covariates", "published"),
    [
        (1, "like", {"mean_se": 0.129, "rho": 12.4, "sigma": 18.8}),
        (2, "unlike", {"mean_se": 0.148, "rho": 2.72, "sigma": 3.56}),
        (4, "like", {"mean_se": 0.148}),
        (5, "like", {"mean_se": 0.116}),
    ],
)
@pytest.mark.slow
def test_the_preset_comes_near_the_papers_figures(number, covariates, published):
    records = [each for at in range(8) for each in replicate(Cell(number, covariates, 500, "paper"), 0, at)]
    summary = summarise(pd.DataFrame(records)).query("method == 'coda' and rule == 'true'").set_index("figure")
    for name, figure in published.items():
        assert summary.value[name] == pytest.approx(figure, rel=0.05 if name == "mean_se" else 0.15)


@pytest.mark.slow
def test_the_result_does_not_depend_on_how_replications_are_spread(spark, tmp_path, capsys):
    study = "simulate --scenarios 2 --covariates like --primary-rows 200 --replications 3 --seed 4"
    records = pd.DataFrame([each for at in range(3) for each in replicate(Cell(2, "like", 200, None), 4, at)])
    for partitions in ("1", "3"):
        assert main([*study.split(), "--partitions", partitions, "--out", str(tmp_path)]) == 0
        stored = pd.DataFrame(json.loads((tmp_path / "simulation.json").read_text())["figures"])
        pd.testing.assert_frame_equal(stored, summarise(records), rtol=1e-9)
    ours = records.query("method == 'coda' and rule == 'learned'").estimate
    assert f"{ours.mean():.3f} ({np.std(ours, ddof=1) / 3**0.5:.3f})" in capsys.readouterr().out


def test_one_replication_is_refused(capsys):
    assert main(["simulate", "--replications", "1"]) == 2
    assert "--replications is 1" in capsys.readouterr().err
