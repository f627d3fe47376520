"""The count and checksum of the rows that a pass has seen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

_ODD = np.uint64(0x9E3779B97F4A7C15)


class Tally(NamedTuple):
    """Spark computes a lost partition again. If that gives other rows, the sums of two passes must not be mixed."""

    rows: int = 0
    checksum: int = 0

    @staticmethod
    def of(batch: pd.DataFrame) -> Tally:
        """The same for any order of the rows. Numbers count as their bits, which is far quicker than hashing them."""
        mixed = np.zeros(len(batch), np.uint64)
        for _, column in batch.items():
            is_number = column.dtype.kind in "if"
            bits = (column if is_number else hash_pandas_object(column, index=False)).to_numpy()
            mixed += bits.view(f"u{bits.itemsize}")
            mixed *= _ODD
        mixed ^= mixed >> np.uint64(29)
        return Tally(len(batch), int(mixed.sum(dtype=np.uint64)))

    def plus(self, other: Tally) -> Tally:
        return Tally(self.rows + other.rows, (self.checksum + other.checksum) % 2**64)
