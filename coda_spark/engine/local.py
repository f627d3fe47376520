"""The in-process engine: pandas frames, no JVM."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coda_spark.cells import Storage, storage_of
from coda_spark.engine.table import KEY, T, Table, batch_rows, rebatch


@dataclass(frozen=True)
class LocalTable:
    frame: pd.DataFrame

    @property
    def columns(self) -> Sequence[object]:
        return list(self.frame.columns)

    def storage(self, place: int) -> Storage:
        return storage_of(self.frame.iloc[:, place])

    def select(self, numbers: Mapping[str, int], labels: Mapping[str, int]) -> LocalTable:
        places = {**numbers, **labels}
        return LocalTable(self.frame.iloc[:, list(places.values())].set_axis(list(places), axis=1))

    def reduce(
        self, summarise: Callable[[pd.DataFrame], T], merge: Callable[[T, T], T], *, whole_keys: bool = False
    ) -> T | None:
        if not len(self.frame):
            return None
        batches = rebatch(_slices(self.frame.sort_values(KEY)), True) if whole_keys else _slices(self.frame)
        return functools.reduce(merge, map(summarise, batches))

    def derive(self, compute: Callable[[pd.DataFrame], pd.DataFrame], columns: Sequence[str]) -> LocalTable:
        return LocalTable(pd.concat(map(compute, _slices(self.frame)), ignore_index=True)[list(columns)])

    def count_keys(self) -> tuple[int, int]:
        return len(self.frame), int(self.frame[KEY].nunique())

    def shared_keys(self, other: Table) -> int:
        if not isinstance(other, LocalTable):
            return other.shared_keys(self)
        return len(np.intersect1d(self.frame[KEY], other.frame[KEY]))

    def numbered(self, name: str, order: Sequence[str], rows: int) -> LocalTable:
        ordered = self.frame.sort_values([KEY, *order], ignore_index=True)
        return LocalTable(ordered.assign(**{name: ordered.groupby(KEY).cumcount()}))

    def release(self) -> None:
        """The garbage collector frees a pandas frame."""


def _slices(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    step = batch_rows(frame.shape[1])
    return (frame.iloc[start : start + step] for start in range(0, len(frame), step))
