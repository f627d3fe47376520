"""Batches cached on Spark's executors, and the passes over them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.util import hash_pandas_object
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from coda_spark.engine.caching import CachedFrame, persisted
from coda_spark.engine.interface import KEY, B, C, Kept, Merge, T, batch_rows, rebatch
from coda_spark.engine.packing import SCHEMA, SUMMARY, batch_folder, from_pieces, pack, partition, unpack
from coda_spark.engine.read_ahead import Arrow, reading_ahead
from coda_spark.engine.stalls import watched
from coda_spark.errors import InputError
from coda_spark.threads import one_native_thread

_PARTITION_ROWS = 500_000  # what a partition gets when rows have to move anyway
_UNEVEN = 4  # rows move if one partition has this many times that, or the average one this many times fewer
_FAN_IN = 32  # summaries that one task merges
_TO_DRIVER = 2  # the driver receives at most this many summaries, however many partitions there are
_ODD = np.uint64(0x9E3779B97F4A7C15)  # mixes the bits of a checksum


class RowChecksum(NamedTuple):
    """The rows that a pass has seen. If a lost partition comes back with others, two passes must not be mixed."""

    rows: int = 0
    digest: int = 0

    @staticmethod
    def of(batch: pd.DataFrame) -> RowChecksum:
        """Returns the same for any order of the rows. Numbers count as their bits, which is quicker than hashing."""
        mixed = np.zeros(len(batch), np.uint64)
        for _, column in batch.items():
            bits = _bits(column)
            mixed += bits.view(f"u{bits.itemsize}")
            mixed *= _ODD
        mixed ^= mixed >> np.uint64(29)
        return RowChecksum(len(batch), int(mixed.sum(dtype=np.uint64)))

    def plus(self, other: RowChecksum) -> RowChecksum:
        return RowChecksum(self.rows + other.rows, (self.digest + other.digest) % 2**64)


Read = Callable[[Arrow], Iterator[tuple[Any, RowChecksum]]]


def _bits(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.Int64Dtype):  # a row must count alike whether or not its batch has a null
        return column.to_numpy(np.int64, na_value=np.iinfo(np.int64).min)
    return (column if column.dtype.kind in "if" else hash_pandas_object(column, index=False)).to_numpy()


class _Partial(NamedTuple):
    """The summary of some partitions, with what is known of their rows."""

    summary: Any  # None for no rows
    checksum: RowChecksum
    partitions: int = 0
    largest: int = 0  # rows in one partition


def keep(
    frame: DataFrame, compute: Callable[[pd.DataFrame], tuple[C, T]], merge: Merge[T], *, whole_keys: bool = False
) -> tuple[SparkKept[C], T | None]:
    """Returns a computed batch for each batch of the frame's rows, cached, and their merged summaries."""

    def read(batches: Arrow) -> Iterator[tuple[pd.DataFrame, RowChecksum]]:
        # Arrow joins small batches for nothing, and pandas does not.
        for batch in rebatch(map(joined_frame, _groups(batches, lambda batch: batch.shape)), whole_keys):
            yield batch, RowChecksum.of(batch)

    return _materialise(frame, _FAN_IN * _TO_DRIVER, read, compute, merge)  # as the partitions are not yet counted


def _groups(items: Iterable[T], shape: Callable[[T], tuple[int, int]]) -> Iterator[list[T]]:
    """Yields runs of items that together fill a batch, and then the rest."""
    group: list[T] = []
    rows = 0
    for item in items:
        group.append(item)
        rows += shape(item)[0]
        if rows >= batch_rows(shape(item)[1]):
            yield group
            group, rows = [], 0
    if group:
        yield group


def joined_frame(batches: list[pa.RecordBatch]) -> pd.DataFrame:
    """Returns the batches as one frame, in which whole numbers stay whole beside a null."""
    table = pa.Table.from_batches(batches)
    has_gaps = any(column.null_count for column in table.columns if column.type == pa.int64())
    types = {pa.int64(): pd.Int64Dtype()} if has_gaps else {}
    return table.to_pandas(use_threads=False, strings_to_categorical=True, types_mapper=types.get)


def _materialise(
    frame: DataFrame,
    partitions: int,
    read: Read,
    compute: Callable[[Any], tuple[C, T]],
    merge: Merge[T],
) -> tuple[SparkKept[C], Any]:
    """Computes and caches the batches. Each partition ends with its summary, so that summing reads nothing again."""

    def on_partition(batches: Arrow) -> Arrow:
        total = _Partial(None, RowChecksum())
        with one_native_thread():
            for place, (batch, checksum) in enumerate(read(batches)):
                computed, summary = compute(batch)
                total = _merge_partials(merge, total, _Partial(summary, checksum))
                yield from pack((computed, checksum), place, for_batches)
        yield from pack(total._replace(partitions=partition() + 1, largest=total.checksum.rows), SUMMARY, for_summaries)

    is_summary = F.col("item").bitwiseAND(SUMMARY) == SUMMARY
    with ExitStack() as cleanup, batch_folder(frame.sparkSession) as for_summaries:
        for_batches = cleanup.enter_context(batch_folder(frame.sparkSession))
        held = persisted(frame.mapInArrow(reading_ahead(on_partition), SCHEMA))
        cleanup.callback(held.release)
        total = _merged(held.frame.where(is_summary), partitions, merge, in_files=bool(for_summaries))
        held = held._replace(release=cleanup.pop_all().close)
    packed = held.frame.where(~is_summary)
    if not held.is_in_order:
        packed = _repartitioned(packed, max(1, total.partitions))
    return SparkKept(packed, held, total.partitions, total.checksum, total.largest), total.summary


def _merge_partials(merge: Merge[Any], first: _Partial, second: _Partial) -> _Partial:
    summaries = [each.summary for each in (first, second) if each.summary is not None]
    return _Partial(
        functools.reduce(merge, summaries) if summaries else None,
        first.checksum.plus(second.checksum),
        max(first.partitions, second.partitions),
        max(first.largest, second.largest),
    )


def _merged(summaries: DataFrame, partitions: int, merge: Merge[Any], *, in_files: bool) -> _Partial:
    """Merges in a tree, so that no task's work grows with the cluster. The driver reads files itself, one by one."""

    def total(results: Iterable[_Partial]) -> _Partial:
        return functools.reduce(functools.partial(_merge_partials, merge), results, _Partial(None, RowChecksum()))

    def on_partition(batches: Arrow) -> Arrow:
        return pack(total(unpack(batches)), SUMMARY)

    while partitions > _TO_DRIVER and not in_files:
        partitions = math.ceil(partitions / _FAN_IN)
        summaries = _repartitioned(summaries, partitions).mapInArrow(on_partition, SCHEMA)
    with watched(summaries.sparkSession):
        collected = summaries.collect()
    collected.sort(key=attrgetter("item", "piece"))
    items = groupby(collected, attrgetter("item"))
    return total(from_pieces(row.bytes for row in pieces) for _, pieces in items)


def _repartitioned(packed: DataFrame, partitions: int) -> DataFrame:
    return packed.repartition(partitions, "item").sortWithinPartitions("item", "piece")


@dataclass(frozen=True)
class SparkKept(Kept[B]):
    packed: DataFrame
    held: CachedFrame
    partitions: int
    checksum: RowChecksum
    largest: int
    read: Read = unpack

    @property
    def _even_partitions(self) -> int:
        return 1 + self.checksum.rows // _PARTITION_ROWS

    def evened(self) -> SparkKept[B]:
        """Returns frames in even partitions. A large one idles the cluster, and each small one costs a summary."""
        if self.largest <= _UNEVEN * _PARTITION_ROWS and self.partitions <= _UNEVEN * self._even_partitions:
            return self
        count = self._even_partitions
        return replace(self, packed=_repartitioned(self.packed, count), partitions=count, read=_joined_fragments)

    def fold(self, summarise: Callable[[Iterator[B]], T], merge: Merge[T]) -> T:
        read = self.read

        def on_partition(batches: Arrow) -> Arrow:
            checksums = [RowChecksum()]

            def counted() -> Iterator[B]:
                for batch, checksum in read(batches):
                    checksums.append(checksum)
                    yield batch

            rest = counted()
            if (first := next(rest, None)) is not None:
                with one_native_thread():
                    summary = summarise(chain([first], rest))
                yield from pack(_Partial(summary, functools.reduce(RowChecksum.plus, checksums)), SUMMARY, folder)

        with batch_folder(self.packed.sparkSession) as folder:
            summaries = self.packed.mapInArrow(on_partition, SCHEMA)
            total = _merged(summaries, self.partitions, merge, in_files=bool(folder))
        self._refuse_other_rows(total.checksum)
        return total.summary

    def mapped(self, compute: Callable[[B], C]) -> Kept[C]:
        read = self.read
        view: Any = replace(
            self, read=lambda batches: ((compute(batch), checksum) for batch, checksum in read(batches))
        )
        return view

    def derive(self, compute: Callable[[B], tuple[C, T]], merge: Merge[T]) -> tuple[Kept[C], T]:
        kept, summary = _materialise(self.packed, self.partitions, self.read, compute, merge)
        if kept.checksum != self.checksum:
            kept.release()
        self._refuse_other_rows(kept.checksum)
        return kept, summary

    def release(self) -> None:
        self.held.release()

    def count_keys(self) -> int:
        with watched(self.packed.sparkSession):
            return self._rows([]).distinct().count()

    def by_key(self, columns: Sequence[str]) -> Kept[pd.DataFrame]:
        rows = self._rows(columns).repartition(self._even_partitions, KEY)
        return self._kept_again(rows.sortWithinPartitions(KEY), whole_keys=True)

    def numbered(self, name: str, columns: Sequence[str]) -> Kept[pd.DataFrame]:
        within_key = Window.partitionBy(KEY).orderBy(*map(F.asc_nulls_last, columns))
        rows = self._rows(columns).repartition(self._even_partitions, KEY)
        numbered = rows.withColumn(name, (F.row_number().over(within_key) - 1).cast("double"))
        return self._kept_again(numbered, whole_keys=False).evened()  # a few keys may hold all the rows

    def _rows(self, columns: Sequence[str]) -> DataFrame:
        read = self.read
        names = [KEY, *columns]
        schema = ", ".join([f"{KEY} long", *(f"{column} double" for column in columns)])

        def on_partition(batches: Arrow) -> Arrow:
            for batch, _ in read(batches):
                yield pa.RecordBatch.from_arrays([pa.array(batch[name]) for name in names], names)

        return self.packed.mapInArrow(reading_ahead(on_partition), schema)

    def _kept_again(self, rows: DataFrame, *, whole_keys: bool) -> SparkKept[pd.DataFrame]:
        kept, _ = keep(rows, lambda batch: (batch, 0), max, whole_keys=whole_keys)
        try:
            self.reduce(lambda _: 0, max)  # the shuffle carried no checksum, so check the rows that it came from
        except BaseException:
            kept.release()
            raise
        return kept

    def _refuse_other_rows(self, checksum: RowChecksum) -> None:
        if checksum != self.checksum:
            raise InputError(
                "Spark lost part of a cached source and read it again, and the rows were not the same. "
                "The table changes or is drawn at random: save it first, and fit on the copy."
            )


def _joined_fragments(batches: Arrow) -> Iterator[tuple[pd.DataFrame, RowChecksum]]:
    for group in _groups(unpack(batches), lambda pair: pair[0].shape):
        frames, checksums = zip(*group, strict=True)
        yield pd.concat(frames, ignore_index=True), functools.reduce(RowChecksum.plus, checksums)
