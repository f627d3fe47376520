"""One patient in many rows, at a site that names no id."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from coda_spark import InputError
from coda_spark.data.rows import Rows
from coda_spark.federation.repeats import Repeats
from tests.federation.network import Network, cut_at
from tests.samples import coda, warned

COVARIATES = ["age", "sex", "lab", "rare"]


def patients(rows, seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"age": rng.normal(60, 12, rows).round(), "sex": rng.integers(0, 2, rows)})
    x = x.assign(lab=rng.lognormal(0, 0.5, rows).round(1), rare=1 * (rng.random(rows) < 0.1))
    return x.assign(a=rng.integers(0, 2, rows), m=rng.normal(size=rows), y=rng.normal(size=rows))


def network_of(site, folder):
    network = Network(folder / "exchange", north=site)
    network.waits(partial(coda(covariates=COVARIATES).evaluate, cut_at(60, "age"), patients(400, 0)))
    return network


def test_a_patient_in_twenty_rows_counts_once(tmp_path):
    visits = patients(20, 2).assign(age=23.0, sex=1, lab=1.0, rare=1)
    network = network_of(pd.concat([patients(700, 1).assign(rare=0), visits]), tmp_path)
    assert warned(network.answer("north"), "rows are left out", "set id")
    age, _, _, rare = network.read("reply-1")["cells"]
    assert rare["knots"] == [0]
    assert age["knots"][0] > 30


def test_a_patient_is_caught_by_a_rare_age_alone():
    table = patients(700, 1).query("age < 90")
    x = np.vstack([table[["age", "sex", "rare"]], np.tile([96.0, 0, 0], (13, 1))])
    rows = Rows(x, np.arange(len(x)) % 2, x[:, :0], x[:, 0], np.arange(len(x)))
    kept = Repeats.of(rows, [False] * 3, "site")(rows)
    assert (len(kept), np.sum(kept.x[:, 0] == 96)) == (len(table) + 1, 1)


def test_a_table_of_visits_is_refused_until_its_id_is_named(tmp_path):
    site = pd.concat([patients(200, 1).rename_axis("patient").reset_index()] * 4).assign(m=patients(800, 2).m.values)
    network = network_of(site, tmp_path)
    with pytest.raises(InputError, match="Set id"):
        network.answer("north")
    assert not network.answer("north", site.drop(columns="y"), id="patient").warnings
    assert network.read("reply-1")["counts"]["patients"] == pytest.approx(200, abs=10)


@pytest.mark.parametrize("rows", [300, 3000, 30_000])
@pytest.mark.parametrize(
    "covariates",
    [
        lambda x: [x.sex, x.rare, x.rare * x.sex],
        lambda x: [x.age],
        lambda x: [x.age, x.sex, x.rare],
        lambda x: [x.age, x.sex, x.lab, x.rare],
        lambda x: [x.age, x.sex, *(x[name].mask(x.rare == 1) for name in ("lab", "m", "y"))],
        lambda x: [x.age.mask(x.m > 1, 60), x.sex, x.lab.clip(0.8, None)],
        lambda x: [x.age, x.age >= 65, x.rare],
    ],
    ids=["flags", "years", "years and flags", "rounded", "unmeasured", "heaped", "banded"],
)
def test_values_that_repeat_by_nature_cost_next_to_no_rows(covariates, rows):
    table = patients(rows, 3)
    x = np.column_stack(covariates(table)).astype(float)
    all_rows = Rows(x, table.a.to_numpy(), x[:, :0], x[:, 0], np.arange(rows))
    assert len(Repeats.of(all_rows, [False] * x.shape[1], "site")(all_rows)) >= 0.99 * rows


def test_a_covariate_that_follows_from_the_others_is_not_refused():
    table = patients(3000, 3)
    x = np.column_stack([table.age, table.sex, np.exp(table.age / 50 + table.sex / 3)])
    rows = Rows(x, table.a.to_numpy(), x[:, :0], x[:, 0], np.arange(3000))
    assert len(Repeats.of(rows, [False] * 3, "site")(rows)) == 3000
