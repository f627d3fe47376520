import datetime
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from coda_spark import InputError
from coda_spark.cells import categories_of, read_labels
from coda_spark.frames import as_pandas, as_spark
from tests.samples import assert_same_fit, coda, draw

LONG = 2**62 + 1  # as a double it would equal its neighbours
GRADES = ["mild", "severe", "critical"]
HOLDERS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}


@pytest.fixture(scope="module")
def samples():
    primary, auxiliary = draw(rows=(200, 200))
    for frame in (primary, auxiliary):
        frame["x2"] = np.where(frame.index % 9, np.where(frame.x2 > 0, "high", "low"), None)
        frame["patient"] = LONG + frame.index // 2 + (1000 if frame is auxiliary else 0)
        frame["unused"] = datetime.date(1, 1, 1)
    return primary, auxiliary


@pytest.mark.parametrize("held", HOLDERS.values(), ids=HOLDERS)
def test_a_frame_of_another_library_fits_as_pandas_does(samples, held):
    settings = coda(id="patient", depth=1, folds=2, honest=False)
    assert_same_fit(settings.fit(*map(held, samples)), settings.fit(*samples))
    with pytest.raises(InputError, match="Did you mean 'patient'"):
        coda(id="patients").fit(held(samples[0]))


def test_long_ids_beside_a_gap_keep_every_digit_and_an_enum_keeps_its_order():
    frame = pl.DataFrame(
        {"id": [LONG, None, LONG + 1], "grade": pl.Series(["critical", None, "mild"], dtype=pl.Enum(GRADES))}
    )
    ordered = pa.DictionaryArray.from_arrays(pa.array([2, None, 0], pa.uint8()), GRADES, ordered=True)
    for held in (frame, frame.lazy(), pa.table({"id": [LONG, None, LONG + 1], "grade": ordered})):
        converted = as_pandas(held)
        assert read_labels(converted["id"])[1] == [str(LONG), str(LONG + 1)]
        assert read_labels(converted["grade"])[0].tolist() == [0, -1, 1]
        assert categories_of(converted) == {"grade": tuple(GRADES)}


def test_a_lazy_frame_computes_only_the_columns_that_are_used(samples):
    failing = pl.from_pandas(samples[0]).lazy().with_columns(broken=pl.col("x2").cast(pl.Int64))
    assert coda(depth=1, honest=False).evaluate(lambda patients: 1, failing).value.se > 0


def test_what_is_no_frame_is_refused():
    with pytest.raises(InputError, match="Pass a pandas, polars"):
        coda().fit([])


def test_pandas_on_spark_gives_the_levels_of_a_category_and_not_its_codes(spark):
    import pyspark.pandas as ps

    grade = pd.Categorical(["critical", None, "mild"], GRADES, ordered=True)
    with ps.option_context("compute.fail_on_ansi_mode", False) if spark.version >= "4" else nullcontext():
        held = ps.from_pandas(pd.DataFrame({"age": [1, 2, 3], "grade": grade}))
        assert sorted(map(tuple, as_spark(held).collect())) == [(1, "critical"), (2, None), (3, "mild")]
        assert categories_of(held) == {"grade": tuple(GRADES)}
