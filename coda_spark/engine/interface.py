"""What the estimator asks of an engine."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from coda_spark.cells import Storage

T = TypeVar("T")
B = TypeVar("B")
C = TypeVar("C")
Merge = Callable[[T, T], T]
Decode = Callable[[pd.DataFrame], pd.DataFrame]

KEY = "key"  # a 64-bit integer column; in a frame that has it, every other column holds doubles
_BATCH_CELLS = 2**21


def unchanged(batch: pd.DataFrame) -> pd.DataFrame:
    return batch


class Table(Protocol):
    """A user's table. It is read once, by `keep`."""

    @property
    def columns(self) -> Sequence[object]: ...

    def storage(self, place: int) -> Storage:
        """Returns how the column at this place is held."""

    def select(self, numbers: Mapping[str, int | None], labels: Mapping[str, int | None]) -> Table:
        """Returns the columns at these places under new names, in a form that reaches pandas without loss.

        A column whose place is None is missing in every row.
        """

    def cached(self, places: Collection[int], cleanup: ExitStack) -> Table:
        """Returns a table that may be read many times until `cleanup` closes. Columns elsewhere may come empty."""

    def split(self, place: int, labels: Sequence[str]) -> Sequence[Table]:
        """Returns the rows that have each of these labels at this place, and last all other rows."""

    def keep(
        self, summarise: Callable[[pd.DataFrame], T], merge: Merge[T], decode: Decode = unchanged
    ) -> tuple[Kept[pd.DataFrame], T | None]:
        """Returns the batches as `decode` gives them, and their merged summaries, which are None for no rows."""


class Kept(ABC, Generic[B]):
    """One or more batches of rows, held by the engine until `release`."""

    @abstractmethod
    def fold(self, summarise: Callable[[Iterator[B]], T], merge: Merge[T]) -> T:
        """Makes one pass, and returns the merged summaries of runs of batches. No run is empty."""

    def reduce(self, summarise: Callable[[B], T], merge: Merge[T]) -> T:
        """Makes one pass, and returns the merged summaries of the batches."""
        return self.fold(lambda batches: functools.reduce(merge, map(summarise, batches)), merge)

    @abstractmethod
    def mapped(self, compute: Callable[[B], C]) -> Kept[C]:
        """Returns a view, which an engine may compute afresh in each pass. It lives as long as these batches."""

    @abstractmethod
    def derive(self, compute: Callable[[B], tuple[C, T]], merge: Merge[T]) -> tuple[Kept[C], T]:
        """Returns a new kept batch for each batch, and from the same pass their merged summaries."""

    @abstractmethod
    def release(self) -> None: ...

    # The rest is for batches that are frames with a KEY.

    @abstractmethod
    def count_keys(self) -> int:
        """Returns the number of distinct keys."""

    @abstractmethod
    def by_key(self, columns: Sequence[str]) -> Kept[pd.DataFrame]:
        """Returns KEY and these columns, with no key in two batches."""

    @abstractmethod
    def numbered(self, name: str, columns: Sequence[str]) -> Kept[pd.DataFrame]:
        """Returns KEY, these columns, and `name`, which ranks each key's rows from 0 by them, with missing last."""


def batch_rows(columns: int) -> int:
    """Returns the rows in a full batch of this width."""
    return max(4096, _BATCH_CELLS // max(columns, 32))


def slices(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    step = batch_rows(frame.shape[1])
    return (frame.iloc[start : start + step] for start in range(0, len(frame), step))


def rebatch(batches: Iterable[pd.DataFrame], whole_keys: bool) -> Iterator[pd.DataFrame]:
    """Joins small batches, to spread the fixed cost of a summary. `whole_keys` splits no key of sorted rows."""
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
            held = [joined.iloc[cut:]] if cut < rows else []
            rows = rows - cut
    if held:
        yield pd.concat(held, ignore_index=True)
