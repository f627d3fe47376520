import numpy as np
import pandas as pd
import pytest

from coda_spark.checks.odd_values import absurd_values, codes_for_unknown
from coda_spark.data.profile import Numbers
from coda_spark.report.page import render
from tests.report.fits import stored
from tests.samples import best_rule, coda, draw, warned


def summed(values):
    """In three batches, as an engine would."""
    first, second, third = (Numbers.of(pd.Series(part, dtype=float)) for part in np.array_split(values, 3))
    return first + second + third


@pytest.mark.parametrize("digits", [0, 1, 2, 9])
def test_the_tails_of_batches_merge_to_those_of_the_whole(digits):
    column = np.random.default_rng(0).normal(size=9000).round(digits)
    counted = pd.Series(column).value_counts().sort_index()
    expected = counted[(counted.index.isin(counted.index[:64])) | (counted.index.isin(counted.index[-64:]))]
    tails = summed(column).tails
    assert dict(zip(tails.values, tails.counts, strict=True)) == expected.to_dict()


def absurd(values):
    return absurd_values(summed(values), np.median(values))


@pytest.mark.parametrize(
    ("rows", "coded"),
    [
        ({0: 500, 1: 480, 9: 20}, 20),
        ({0: 900, 1: 50, -1: 50}, 50),
        ({1: 300, 2: 300, 8: 1, 9: 2, 999: 400}, 403),
        ({1: 300, 2: 300, -1: 300}, 300),
        ({0: 5, 1: 5, 99: 1, -99: 1}, 2),
        ({0: 400, 1: 400, 255: 200}, 200),
        ({0: 500, 1: 500}, 0),
        ({-1: 200, 0: 500, 1: 300}, 0),
        ({0: 900, 1: 90, 2: 10}, 0),
        ({0: 900, 1: 90, 3: 1, 9: 1}, 0),
        (dict.fromkeys(range(10), 50), 0),
    ],
)
def test_codes_for_unknown_are_told_from_scales_and_counts(rows, coded):
    assert codes_for_unknown(summed(np.repeat(list(rows), list(rows.values())))) == coded


ORDINARY = {
    "heart rate": lambda rng, rows: rng.normal(90, 15, rows).round(),
    "lab": lambda rng, rows: rng.lognormal(0, 1.2, rows).round(2),
    "lab at its limit": lambda rng, rows: np.maximum(rng.lognormal(-5, 2.5, rows), 0.01).round(2),
    "cost": lambda rng, rows: rng.pareto(1.1, rows) * 1000 * (rng.random(rows) < 0.3),
    "count": lambda rng, rows: rng.negative_binomial(0.1, 0.2, rows),
    "scale": lambda rng, rows: rng.integers(0, 7, rows),
    "rare flag": lambda rng, rows: 100.0 * (rng.random(rows) < 0.01),
    "two doses": lambda rng, rows: rng.choice([0, 5, 1000], rows, p=[0.6, 0.2, 0.2]),
}


@pytest.mark.parametrize("column", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_columns_raise_no_alarm(column):
    rng = np.random.default_rng(0)
    assert not any(absurd(column(rng, rows)) for rows in (300, 5000) for _ in range(40))


@pytest.mark.parametrize(
    ("column", "errors"),
    [
        ("heart rate", [1e7]),
        ("heart rate", [-9999] * 40),
        ("heart rate", [9999, 1e7, 1e12]),
        ("heart rate", [999] * 3),
        ("heart rate", [998, 999] * 200),
        ("heart rate", [1e7] * 400),
        ("lab", [1e7]),
        ("count", [1e7]),
        ("scale", [999] * 5),
    ],
)
def test_absurd_values_are_counted(column, errors):
    rng = np.random.default_rng(0)
    assert absurd(rng.permutation(np.append(ORDINARY[column](rng, 2000), errors))) == len(errors)


def test_a_fit_names_each_column_even_if_the_driver_never_holds_the_row():
    primary, auxiliary = draw(rows=(3000, 3000))
    primary["y"] = np.where(primary.index < 4, 9, primary.y > 0)
    primary.loc[5, "x2"] = auxiliary.loc[5, "m"] = 12345678
    result = coda(row_limit=300).evaluate(best_rule, primary, auxiliary)
    assert warned(result, "primary: 'y'", " 4 of 3,000 rows", "code for unknown")
    assert warned(result, "primary: 'x2'", "absurdly", " 1 of 3,000 rows")
    assert warned(result, "auxiliary: 'm'", "absurdly", " 1 of 3,000 rows")
    assert not warned(result, "'x1'", "absurdly")
    assert not warned(result, "12345678")
    assert "unknown in 4 of" not in render(stored(result))
