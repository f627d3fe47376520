import numpy as np
import pandas as pd
import pytest

from coda_spark.data.hashing import covariate_keys


@pytest.mark.parametrize("columns", [5, 300])
def test_a_key_is_the_sum_of_the_hashes_of_a_rows_distinct_places(columns):
    x = np.random.default_rng(0).choice([np.nan, *range(0, 1025, 8)], (40, columns))
    places = [np.unique(np.nan_to_num(row, nan=1025).astype(np.int64)) for row in x]
    expected = [pd.util.hash_array(own + 1).view(np.int64).sum() for own in places]
    assert covariate_keys(list(x.T), [(0, 1024)] * columns).tolist() == expected
