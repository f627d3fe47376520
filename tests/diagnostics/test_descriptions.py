import json

import numpy as np
import pandas as pd
import pytest

from tests.results.report.fits import clinic, coda, stored
from tests.results.report.pages import render


def evaluated(primary, auxiliary=None, **settings):
    return stored(coda(**settings).evaluate(lambda frame: "saline", primary, auxiliary))


def described(primary, **settings):
    return evaluated(primary, **settings)["covariates"]["primary"]


def test_the_summaries_match_the_data_in_any_order():
    frame = clinic(2000).assign(male=lambda frame: frame.index % 4 // 3)
    frame.loc[:49, "lactate"] = np.nan
    names = ["lactate", "age", "ward", "ventilated", "male"]
    found = described(frame, covariates=names)
    columns = found["columns"]
    assert (found["patients"], found["sampled"], columns["lactate"]["missing"]) == (2000, False, 50)
    expected = np.nanpercentile(frame.lactate, [10, 25, 50, 75, 90])
    assert list(columns["lactate"]["percentiles"].values()) == pytest.approx(expected, abs=0.06)
    assert columns["ward"] == {"missing": 0, "levels": frame.ward.value_counts().to_dict(), "other": 0}
    assert columns["ventilated"]["levels"]["true"] == frame.ventilated.sum()
    assert columns["male"]["levels"] == {"0": 1500, "1": 500}
    assert described(frame.sample(frac=1, random_state=0), covariates=names) == found


def test_a_sample_is_called_one():
    result = evaluated(clinic(600), row_limit=200)
    assert result["covariates"]["primary"]["sampled"]
    assert f"a sample of {result['covariates']['primary']['patients']} patients" in render(result | {"baseline": None})


def test_extreme_values_and_rare_levels_leave_no_trace():
    frame = clinic(300).sort_values("lactate", ignore_index=True)
    planted = frame.copy()
    planted.loc[289:, "lactate"], planted.loc[:10, "lactate"] = 987654.0, -4321.0
    planted.loc[5, "ward"] = "Helipad"
    result = evaluated(planted)
    assert result["covariates"]["primary"]["columns"]["lactate"] == described(frame)["columns"]["lactate"]
    assert result["covariates"]["primary"]["columns"]["ward"]["other"] == 1
    for text in (json.dumps(result["covariates"]), render(result)):
        assert not [each for each in ("987654", "987,654", "4,321", "-4321", "Helipad") if each in text]


@pytest.mark.parametrize(("rows", "given"), [(31, []), (33, ["50"]), (81, ["25", "50", "75"])])
def test_a_percentile_needs_patients_beyond_it_and_is_nobodys_value(rows, given):
    frame = clinic(rows).assign(lactate=np.random.default_rng(0).normal(100, 30, rows))
    percentiles = described(frame)["columns"]["lactate"]["percentiles"]
    assert list(percentiles) == given
    assert not set(percentiles.values()) & set(frame.lactate)


def test_one_patient_with_many_rows_counts_once():
    frame = clinic(2000).assign(key=range(2000))
    frequent = clinic(200, 1).assign(key=-1, lactate=np.linspace(500, 600, 200), ward="Helipad")
    both = pd.concat([frame, frequent])
    found = described(both, id="key")
    assert found["patients"] == 2001
    assert found["columns"]["lactate"]["percentiles"]["90"] < 1.1 * frame.lactate.quantile(0.9)
    assert "Helipad" not in found["columns"]["ward"]["levels"]
    assert described(both[::-1], id="key") == found


def test_constant_empty_and_extreme_columns_are_described_and_drawn():
    def odd(frame):
        return frame.assign(flat=7.0, tiny=frame.lactate * 1e-30, huge=frame.age * 1e30, late=1.7e9 + frame.age)

    names = ["lactate", "flat", "tiny", "huge", "late"]
    result = evaluated(odd(clinic(300)), odd(clinic(200, 1)).assign(lactate=np.nan), covariates=names)
    assert result["covariates"]["auxiliary"]["columns"]["lactate"] == {"missing": 200, "percentiles": {}}
    assert result["covariates"]["primary"]["columns"]["flat"]["levels"] == {"7": 300}
    assert "100% in auxiliary" in render(result)
