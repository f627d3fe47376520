"""One value reads the same, whatever holds it, and on either engine."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coda_spark import Coda, InputError
from coda_spark.arrays import as_written
from coda_spark.cells import categories_of, read_labels, read_numbers, storage_of
from tests.samples import assert_same_fit


def labels_of(column):
    codes, labels = read_labels(column)
    return [labels[code] if code >= 0 else None for code in codes]


def arrow(cells, held):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(cells, held)))


LAB = [1.1, None, 2.0, 1.1]
NARROW = pd.Series(LAB, dtype="float32")
LABS = {
    "float32": NARROW,
    "float16": NARROW.astype("float16"),
    "masked": pd.Series(LAB, dtype="Float32"),
    "arrow": arrow(LAB, pa.float32()),
    "arrow with NaN": arrow([1.1, np.nan, 2.0, 1.1], pa.float64()),
    "arrow dictionary": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(LAB, pa.float32()).dictionary_encode())),
    "arrow decimal": arrow([Decimal("1.1"), None, Decimal("2.0"), Decimal("1.1")], pa.decimal128(3, 1)),
    "sparse": NARROW.astype(pd.SparseDtype("float32")),
    "categorical": NARROW.astype("category"),
    "objects": pd.Series([np.float32(1.1), None, 2, np.float32(1.1)], dtype=object),
}
WARD = [" ICU  ", "", None, "Süd", "ICU"]
BYTES = [b" ICU  ", b"  ", None, "Süd".encode("windows-1252"), b"ICU"]
WARDS = {
    **{held: pd.Series(WARD, dtype=held) for held in ("object", "string", "string[pyarrow]", "category")},
    "arrow": arrow(WARD, pa.large_string()),
    "arrow dictionary": arrow(WARD, pa.dictionary(pa.uint8(), pa.string())),
    "arrow bytes": arrow(BYTES, pa.binary()),
    "sparse": pd.Series(pd.arrays.SparseArray(WARD)),
    "bytes": pd.Series(BYTES),
    "bytearrays": pd.Series([None if cell is None else bytearray(cell) for cell in BYTES]),
}


@pytest.mark.parametrize("column", LABS.values(), ids=LABS)
def test_a_number_is_the_decimal_that_it_was_written_as(column):
    assert storage_of(column) == "float"
    np.testing.assert_array_equal(read_numbers(column)[0], [1.1, np.nan, 2, 1.1])
    assert labels_of(column) == ["1.1", None, "2", "1.1"]


@pytest.mark.parametrize("column", WARDS.values(), ids=WARDS)
def test_text_is_trimmed_and_missing_if_empty(column):
    assert storage_of(column) == "text"
    assert labels_of(column) == ["ICU", None, None, "Süd", "ICU"]


@given(st.lists(st.floats(width=32) | st.decimals(-1e4, 1e4, places=2).map(float), max_size=30))
def test_any_narrow_float_reads_as_numpy_prints_it(values):
    narrow = np.array(values, np.float32)
    np.testing.assert_array_equal(as_written(narrow), [float(str(value)) for value in narrow])


@pytest.mark.parametrize("held", ["Int64", "UInt64", "int64[pyarrow]", "category", object])
def test_a_long_id_beside_a_gap_keeps_every_digit(held):
    ids = pd.Series([2**62 + 1, None, 2**62], dtype="Int64").astype(held)
    assert storage_of(ids) == "integer"
    assert labels_of(ids) == [str(2**62 + 1), None, str(2**62)]


def test_bands_and_grades_keep_their_order():
    grade = pa.DictionaryArray.from_arrays([1, 0], ["mild ", "grave"], ordered=True)
    frame = pd.DataFrame({"band": pd.cut([100, 5], [0, 9, 60, 120]), "grade": pd.arrays.ArrowExtensionArray(grade)})
    assert categories_of(frame) == {"band": ("(0, 9]", "(9, 60]", "(60, 120]"), "grade": ("mild", "grave")}


def trial(rows=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"lab": rng.integers(5, 25, rows) / 10, "dose": rng.choice([0.1, 0.3], rows)})
    frame["ward"] = rng.choice(["ICU", "Süd", None], rows)
    frame["site"] = rng.choice(["a", "b", None], rows)
    frame["patient"] = [f"p{row}" for row in range(rows)]
    helped = (frame.lab > 1.1) & (frame.ward != "Süd")
    return frame.assign(alive=((frame.dose == 0.3) == helped) ^ (rng.random(rows) < 0.1))


SETTINGS = Coda(covariates=["lab", "ward", "site"], treatment="dose", outcome="alive", id="patient", honest=False)


def test_a_spark_frame_of_floats_bytes_and_padded_text_fits_as_the_clean_data_do(spark):
    clean = trial()
    rows = [
        (
            lab,
            dose,
            (ward or "").encode("windows-1252" if row % 2 else "utf-8"),
            site or "",
            patient + " " * (row % 2),
            " Yes" if alive else "n",
        )
        for row, (lab, dose, ward, site, patient, alive) in enumerate(clean.itertuples(index=False))
    ]
    held = spark.createDataFrame(rows, "lab float, dose float, ward binary, site string, patient string, alive string")
    model = SETTINGS.fit(held.withColumn("site", held.site.cast("char(8)")).coalesce(1))
    assert_same_fit(model, SETTINGS.fit(clean))
    assert "lab <= 1.1" in str(model.rule)
    assert set(model.rule.predict(clean)) == {0.1, 0.3}


@pytest.mark.parametrize("ids", [np.float32(2**24) + np.arange(400, dtype=np.float32), ["p", "  "] * 200])
def test_ids_that_are_blank_or_lost_their_digits_are_refused(ids):
    with pytest.raises(InputError, match="ids are missing, or too large"):
        SETTINGS.fit(trial().assign(patient=ids))


def test_known_propensities_may_name_the_arms_as_the_frame_pads_them():
    frame = trial().assign(dose=lambda frame: frame.dose.map({0.1: "low ", 0.3: "high"}))
    known = {"propensity": {"low ": 0.5, "high": 0.5}}
    settings = Coda(covariates=["lab"], treatment="dose", outcome="alive", learners=known)
    assert settings.evaluate(lambda patients: "low ", frame).value == settings.evaluate(lambda _: b"low", frame).value
