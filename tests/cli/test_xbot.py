"""What docs/start/xbot.md says is and is not shown. It skips where the trial's table is not beside the checkout."""

import pandas as pd

from coda_spark import load
from coda_spark.cli.arguments import main
from tests.samples import ROOT


def test_the_published_rule_is_found_and_called_promising(real_data, tmp_path):
    assert main(["fit", str(ROOT / "conf/xbot.toml"), "--out", str(tmp_path)]) == 0
    model = load(tmp_path)
    advice = model.rule.predict(pd.DataFrame({"is_homeless": ["Yes", "No"]}))
    assert advice.tolist() == ["Inpatient NR-NTX", "Inpatient BUP"]
    assert model.heterogeneity.covariates.query("adjusted_p < 0.05").index.tolist() == ["is_homeless"]
    assert model.gains.one_arm["Inpatient BUP"].low < 0 < model.gains.one_arm["Inpatient NR-NTX"].low
    assert "promising, and not yet proven" in model.findings[0]
    assert set(model.subgroup_gains.reset_index().grouping) == {"homelessness", "sex"}
