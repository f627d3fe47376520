"""What the estimator asks of an engine."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from coda_spark.cells import Storage

T = TypeVar("T")

KEY = "key"  # a 64-bit integer column; every other derived column holds doubles
_BATCH_CELLS = 2**21


class Table(Protocol):
    @property
    def columns(self) -> Sequence[object]: ...

    def storage(self, place: int) -> Storage:
        """How the column at this place is held."""

    def select(self, numbers: Mapping[str, int], labels: Mapping[str, int]) -> Table:
        """The columns at these places under new names, in a form that reaches pandas without loss."""

    def reduce(
        self, summarise: Callable[[pd.DataFrame], T], merge: Callable[[T, T], T], *, whole_keys: bool = False
    ) -> T | None:
        """The merged summaries of all batches, or None for no rows. With `whole_keys`, no key spans two batches."""

    def derive(self, compute: Callable[[pd.DataFrame], pd.DataFrame], columns: Sequence[str]) -> Table:
        """A table computed batch by batch, and kept until `release`."""

    def count_keys(self) -> tuple[int, int]:
        """The number of rows and of distinct keys."""

    def shared_keys(self, other: Table) -> int:
        """The number of distinct keys that are also in another table, of either engine."""

    def numbered(self, name: str, order: Sequence[str], rows: int) -> Table:
        """Adds a column that counts 0, 1, ... through each key's share of the `rows`, in this order (missing last)."""

    def release(self) -> None: ...


def is_spark_frame(frame: object) -> bool:
    """Classic or Spark Connect. It does not import PySpark, which a pandas user need not load."""
    modules = (sys.modules.get(name) for name in ("pyspark.sql.dataframe", "pyspark.sql.connect.dataframe"))
    return any(module is not None and isinstance(frame, module.DataFrame) for module in modules)


def batch_rows(columns: int) -> int:
    return max(1000, _BATCH_CELLS // max(columns, 16))


def rebatch(batches: Iterable[pd.DataFrame], whole_keys: bool) -> Iterator[pd.DataFrame]:
    """Join small batches, to spread the fixed cost of a summary. With `whole_keys`, rows come sorted by key."""
    held: list[pd.DataFrame] = []
    rows = 0
    for batch in filter(len, batches):
        held.append(batch)
        rows += len(batch)
        if rows >= batch_rows(batch.shape[1]):
            joined = pd.concat(held, ignore_index=True)
            cut = int(np.searchsorted(joined[KEY].to_numpy(), joined[KEY].iloc[-1])) if whole_keys else rows
            if cut:
                yield joined.iloc[:cut]
            held, rows = [joined.iloc[cut:]] if cut < rows else [], rows - cut
    if held:
        yield pd.concat(held, ignore_index=True)
