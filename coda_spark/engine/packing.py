"""Python objects as the rows of a Spark frame. They pass only between the tasks of one job, and are never saved.

Spark converts a frame to Arrow one value at a time, which costs more than all that a pass computes. A batch that
travels as bytes is copied instead. The bytes are cut into pieces, because Spark 3.5 sizes an Arrow batch by its rows.
"""

import pickle
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

SCHEMA = "item long, piece int, bytes binary"
SUMMARY = 2**32 - 1  # the place of a partition's summary among its items
_PIECE = 2048  # bytes: 10,000 of them are 20 MB, which the allocator reuses
_RUN = 1024  # pieces in one Arrow batch
_WORD = 8  # bytes


def partition() -> int:
    task = TaskContext.get()
    assert task is not None
    return task.partitionId()


def pack(item: object, place: int) -> Iterator[pa.RecordBatch]:
    """`item` is named by its partition in the high 32 bits, and its `place` there in the low ones."""
    name = partition() << 32 | place
    data = pa.py_buffer(_to_bytes(item))
    for start in range(0, len(data), _PIECE * _RUN):
        run = data[start : start + _PIECE * _RUN]
        ends = np.append(np.arange(0, len(run), _PIECE), len(run)).astype(np.int32)
        count = len(ends) - 1
        pieces = pa.Array.from_buffers(pa.binary(), count, [None, pa.py_buffer(ends), run])
        numbers = np.arange(count, dtype=np.int32) + np.int32(start // _PIECE)
        columns = [np.full(count, name, np.int64), numbers, pieces]
        yield pa.RecordBatch.from_arrays(columns, ["item", "piece", "bytes"])


def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    """Each item's pieces must be together, and in order."""
    for _, runs in groupby(_runs(batches), itemgetter(0)):
        yield from_pieces(run for _, run in runs)


def _to_bytes(item: object) -> bytes:
    """Sizes, the pickle, and then the arrays, which are thus copied once on the way out and once on the way in."""
    arrays: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(item, protocol=5, buffer_callback=arrays.append)
    parts = [memoryview(pickled), *(array.raw() for array in arrays)]
    header = np.array([len(parts), *map(len, parts)], np.int64)
    chunks: list[bytes | memoryview] = [header.tobytes()]
    for part in parts:
        chunks += [part, bytes(_padding(len(part)))]
    return b"".join(chunks)


def _padding(size: int) -> int:
    """Each part starts on a whole word, so that its array is aligned."""
    return -size % _WORD


def from_pieces(pieces: Iterable[Any]) -> Any:
    data = memoryview(bytearray().join(pieces))
    (count,) = np.frombuffer(data, np.int64, 1)
    sizes = np.frombuffer(data, np.int64, count, offset=_WORD)
    start = _WORD * (1 + count)
    parts = []
    for size in sizes:
        parts.append(data[start : start + size])
        start += size + _padding(size)
    pickled, *arrays = parts
    return pickle.loads(pickled, buffers=arrays)


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.Buffer]]:
    """Each run of rows that belong to one item: its name, and their bytes, uncopied."""
    for batch in filter(len, batches):
        names = batch.column("item").to_numpy()
        pieces = batch.column("bytes")
        _, offsets, data = pieces.buffers()
        offset_type = np.int64 if pa.types.is_large_binary(pieces.type) else np.int32
        ends = np.frombuffer(offsets, offset_type)[pieces.offset :]
        edges = [0, *(np.flatnonzero(np.diff(names)) + 1), len(names)]
        for start, stop in pairwise(edges):
            yield int(names[start]), data[int(ends[start]) : int(ends[stop])]
