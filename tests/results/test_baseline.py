"""Table 1 and the propensities, against pandas, and against a reader who subtracts."""

import itertools
import re
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

from coda_spark import Coda
from coda_spark.diagnostics.baseline_sums import BaselineSums
from coda_spark.results.baseline import _Table

BEFORE, AFTER = "SMD before weighting", "SMD after weighting"


def patients(rows=900, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "year": rng.integers(1980, 1996, rows).astype(float),
            "ulcer": rng.integers(2, size=rows),
            "ward": rng.choice(["medical", "surgical", "icu"], rows),
            "weight": rng.uniform(0.5, 2, rows),
            "y": rng.normal(size=rows),
        }
    )
    frame["chance"] = 0.22 + 0.3 * frame.ulcer + 0.02 * (frame.year - 1980)
    frame["a"] = np.where(rng.random(rows) < frame.chance, "new", "old")
    return frame.assign(year=frame.year.mask(rng.random(rows) < 0.1))


def described(frame, covariates=("year", "ulcer", "ward"), **settings):
    settings = {"learners": {"outcome": "linear", "propensity": {"new": "chance"}}, "folds": 2} | settings
    return Coda(covariates=covariates, treatment="a", outcome="y", **settings).evaluate(lambda _: "new", frame)


def test_every_row_is_described_as_pandas_would(engine):
    frame = patients()
    result = described(
        engine.createDataFrame(frame).repartition(3) if engine else frame, weight="weight", row_limit=300
    )
    table, new = result.tables["table_1"], frame.a == "new"
    weights = frame.weight / np.where(new, frame.chance, 1 - frame.chance)
    rows = {
        ("year", "mean (SD)"): frame.year,
        ("year", "missing"): frame.year.isna(),
        ("ulcer", "yes"): frame.ulcer == 1,
    }
    rows |= {("ward", ward): frame.ward == ward for ward in ("icu", "medical", "surgical")}
    assert list(table.index) == [("Patients", ""), *rows]
    for label, x in rows.items():
        arms = [x[side].dropna() for side in (new, ~new)]
        for column, values in zip(["All", "new", "old"], [x, *arms], strict=True):
            share, mean = f"{values.sum()} ({values.mean():.1%})", f"{values.mean():.1f} ({values.std():.1f})"
            assert table[column][label] == (share if x.dtype == bool else mean)
        sd = np.mean([each.var(ddof=int(x.dtype != bool)) for each in arms]) ** 0.5
        weighted = [np.average(each, weights=weights[each.index]) for each in arms]
        assert table[BEFORE][label] == pytest.approx(abs(arms[0].mean() - arms[1].mean()) / sd, abs=6e-4)
        assert table[AFTER][label] == pytest.approx(np.ptp(weighted) / sd, abs=6e-4)
    assert table[BEFORE]["ulcer", "yes"] > 0.5 > 0.2 > table[AFTER]["ulcer", "yes"]
    assert (
        result.tables["balance"][AFTER]["ward"] == table[AFTER].loc[[label for label in rows if "ward" in label]].max()
    )

    bins = result.tables["propensities"].reset_index()
    assert bins.patients.sum() == len(frame)
    for group, low, high, count in bins[["Group", "from", "to", "patients"]].itertuples(index=False):
        of_old = (1 - frame.chance[frame.a == group.split()[-1]]).round(9)
        assert count == of_old.between(low, high, "left").sum() >= 11


@pytest.mark.parametrize(("levels", "most"), [(2, 14), (3, 6)])
def test_no_small_cell_follows_from_the_other_cells_and_the_totals(levels, most):
    """Of all tables that look alike, a small cell has more than one value."""
    fewest, alike = 3, defaultdict(list)
    for columns in itertools.product(_columns(levels, most), _columns(levels, most + 1)):
        counts = np.pad(np.array(columns, float), ((0, 0), (0, 2)))
        cells = np.array([counts] * 3)
        table = _Table(BaselineSums(cells.sum(axis=2), counts.sum(axis=1), [], [], cells), fewest, fewest)
        shown = [(each.levels, each.other, each.total, each.arms) for each in table.categories(cells, "abc"[:levels])]
        alike[repr(shown)].append(counts.ravel())
    for shown, tables in alike.items():
        for values in zip(*tables, strict=True):
            assert len(set(values)) > 1 or not 0 < values[0] < fewest, shown


def _columns(levels, total):
    return [each for each in itertools.product(range(total + 1), repeat=levels) if sum(each) == total]


def test_what_few_patients_have_is_joined_or_withheld():
    frame = patients().assign(dose=0.0, ferritin=lambda frame: frame.weight, stent=0)
    new, old = (frame.index[frame.a == arm] for arm in ("new", "old"))
    frame.loc[[*new[:4], *old[:30]], "ward"] = "burns"
    frame.loc[new[:2], "ulcer"] = np.nan
    frame.loc[[*new[:3], *old[:40]], "dose"] = np.arange(1.0, 44)
    frame.loc[new[0], "ferritin"] = 60.0
    frame.loc[[*new[:5], *old[:40]], "stent"] = 1
    result = described(frame, ["ward", "ulcer", "dose", "ferritin", "stent"])
    table = result.tables["table_1"]
    assert sum("burns or " in level for _, level in table.index) == 1
    assert list(table.loc[["ulcer"]].index) == [("ulcer", "yes"), ("ulcer", "no or missing")]
    assert list(table.loc[("stent", "yes")])[:3] == ["45 (5.0%)", "<11", f"35 to 44 (about {39.5 / len(old):.0%})"]
    for column in ("dose", "ferritin"):
        assert [cell == "withheld" for cell in table.loc[(column, "mean (SD)")][:3]] == [True, True, False]
    assert list(result.tables["balance"][BEFORE].isna()) == [False, False, True, True, True]
    assert "Too few patients to show for dose, ferritin and stent" in result.figures["balance"].note

    frame.loc[new[5], "ward"] = "helipad"
    unmasked = described(frame, ["ward", "stent"], mask_below=1).tables["table_1"]
    assert unmasked["All"]["ward", "rarer values"].startswith("1 (")
    assert unmasked["new"]["ward", "burns"].startswith("4 (")
    assert unmasked[BEFORE].iloc[1:].notna().all()


def test_many_rows_of_a_few_patients_are_still_few():
    frame = patients(300).assign(key=range(300))
    frame.loc[:7, "ward"] = "burns"
    result = described(pd.concat([frame] * 9, ignore_index=True), id="key")
    assert not re.search("burns", str(result._json()["baseline"]))
    assert result.tables["table_1"]["All"]["Rows", ""] == "2,700"
    assert result.tables["propensities"].rows.min() >= 9 * 11


def test_several_arms_give_the_largest_difference_and_a_histogram_each():
    frame = patients()
    frame.loc[(frame.a == "old") & (frame.y > 0), "a"] = "none"
    result = described(frame, learners="linear")
    shares = frame.groupby("a").ulcer.mean()
    expected = np.ptp(shares) / (shares * (1 - shares)).mean() ** 0.5
    assert result.tables["balance"][BEFORE]["ulcer"] == pytest.approx(expected, abs=6e-4)
    assert list(result.tables["propensities"].groupby(level=0).patients.sum()) == [900] * 3
