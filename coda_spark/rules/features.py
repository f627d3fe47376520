"""The numeric view of a column that a split tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.cells import Kind, look_up, position, read_numbers, refuse_bad_numbers, refuse_storage, storage_of


@dataclass(frozen=True)
class Feature:
    """A number is itself. Otherwise 0, which goes left, stands for false or for `level`, and 1 for anything else."""

    column: str
    kind: Kind
    level: str | None = None

    def read(self, frame: pd.DataFrame) -> Floats:
        column = frame.iloc[:, position(list(frame.columns), self.column, "input")]
        refuse_storage("input", self.column, storage_of(column))
        if self.level is not None:
            codes = look_up(column, {self.level: 0}, unknown=1)
            return np.where(codes < 0, np.nan, codes)
        numbers, unreadable = read_numbers(column)
        refuse_bad_numbers("input", self.column, int(unreadable.sum()), int(np.isinf(numbers).sum()))
        return differs(numbers, 0) if self.kind == "boolean" else numbers


def differs(values: Floats, reference: float) -> Floats:
    return np.where(np.isnan(values), np.nan, values != reference)
