"""The in-process engine: pandas frames, no JVM."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
import pandas as pd

from coda_spark.cells import Storage, look_up, storage_of
from coda_spark.engine.interface import KEY, B, C, Decode, Kept, Merge, T, rebatch, slices, unchanged

_MOST_CELLS = 2**28  # of a view that is kept: 2 GiB as doubles, which may be eight times what the flags behind it take


@dataclass(frozen=True)
class LocalTable:
    frame: pd.DataFrame

    @property
    def columns(self) -> Sequence[object]:
        return list(self.frame.columns)

    def storage(self, place: int) -> Storage:
        return storage_of(self.frame.iloc[:, place])

    def select(self, numbers: Mapping[str, int | None], labels: Mapping[str, int | None]) -> LocalTable:
        columns = {
            name: np.full(len(self.frame), np.nan) if place is None else self.frame.iloc[:, place].array
            for name, place in {**numbers, **labels}.items()
        }
        return LocalTable(pd.DataFrame(columns, copy=False))

    def cached(self, places: Collection[int], cleanup: ExitStack) -> LocalTable:
        return self

    def split(self, place: int, labels: Sequence[str]) -> list[LocalTable]:
        part = look_up(self.frame.iloc[:, place], {label: at for at, label in enumerate(labels)})
        return [LocalTable(self.frame.iloc[np.flatnonzero(part == at)]) for at in (*range(len(labels)), -1)]

    def keep(
        self, summarise: Callable[[pd.DataFrame], T], merge: Merge[T], decode: Decode = unchanged
    ) -> tuple[Kept[pd.DataFrame], T | None]:
        kept = LocalKept(list(map(decode, slices(self.frame))))
        return kept, kept.reduce(summarise, merge) if kept.batches else None


@dataclass
class _Recomputed(Generic[B]):
    """Batches that are computed again in each pass."""

    source: Iterable[Any]
    compute: Callable[[Any], B]

    def __iter__(self) -> Iterator[B]:
        return map(self.compute, self.source)

    def clear(self) -> None:
        self.source = ()


@dataclass(frozen=True)
class LocalKept(Kept[B]):
    batches: list[B] | _Recomputed[B]

    def fold(self, summarise: Callable[[Iterator[B]], T], merge: Merge[T]) -> T:
        return summarise(iter(self.batches))

    def mapped(self, compute: Callable[[B], C]) -> Kept[C]:
        cells = (batch.size for batch in self.batches if isinstance(batch, pd.DataFrame))
        if isinstance(self.batches, _Recomputed) or sum(cells) > _MOST_CELLS:
            return LocalKept(_Recomputed(self.batches, compute))
        return LocalKept(list(map(compute, self.batches)))

    def derive(self, compute: Callable[[B], tuple[C, T]], merge: Merge[T]) -> tuple[Kept[C], T]:
        batches, summaries = zip(*map(compute, self.batches), strict=True)
        return LocalKept(list(batches)), functools.reduce(merge, summaries)

    def release(self) -> None:
        self.batches.clear()

    def count_keys(self) -> int:
        return len(np.unique(self._frame([])[KEY]))

    def by_key(self, columns: Sequence[str]) -> Kept[pd.DataFrame]:
        return LocalKept(list(rebatch(slices(self._frame(columns).sort_values(KEY)), True)))

    def numbered(self, name: str, columns: Sequence[str]) -> Kept[pd.DataFrame]:
        ordered = self._frame(columns).sort_values([KEY, *columns], ignore_index=True)
        return LocalKept(list(slices(ordered.assign(**{name: ordered.groupby(KEY).cumcount()}))))

    def _frame(self, columns: Sequence[str]) -> pd.DataFrame:
        frames: Iterable[pd.DataFrame] = self.batches
        return pd.concat([batch[[KEY, *columns]] for batch in frames], ignore_index=True)
