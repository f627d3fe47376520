"""A digest of a table's rows that depends on neither their order nor the engine, and shows if only a few changed."""

from __future__ import annotations

import hashlib
import operator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Additive
from coda_spark.data.encoding import Encoding
from coda_spark.engine.interface import KEY, Kept

_BUCKETS = 128
_LAST_BITS = 12  # of a double, in which two parsers of the same text may differ
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Fingerprint(Additive):
    sums: np.ndarray  # of the rows' hashes, in each bucket

    @staticmethod
    def of(batch: pd.DataFrame, encoding: Encoding, *, has_id: bool) -> Fingerprint:
        """`batch` is encoded."""
        hashes = batch[KEY].to_numpy(np.int64).astype(np.uint64) if has_id else np.zeros(len(batch), np.uint64)
        for inner in encoding.columns(outcome="y" in batch):
            values = np.fmin(batch[inner].to_numpy(float) + 0.0, np.inf)  # one spelling for zero, and one for missing
            hashes ^= (values.view(np.uint64) + np.uint64(1 << _LAST_BITS - 1)) >> np.uint64(_LAST_BITS)
            hashes *= _ODD
            hashes ^= hashes >> np.uint64(29)
        sums = np.zeros(_BUCKETS, np.uint64)
        np.add.at(sums, (hashes % np.uint64(_BUCKETS)).astype(np.intp), hashes)
        return Fingerprint(sums)

    @staticmethod
    def of_table(table: Kept[pd.DataFrame], encoding: Encoding, *, has_id: bool) -> Fingerprint:
        return table.reduce(partial(Fingerprint.of, encoding=encoding, has_id=has_id), operator.add)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.sums.astype("<u8").tobytes()).hexdigest()

    @property
    def sketch(self) -> str:
        """One byte for each bucket: too little to test a guess at a row. A row that is added changes one."""
        return (self.sums >> np.uint64(56)).astype(np.uint8).tobytes().hex()


def rows_apart(sketch: str, other: str) -> float:
    """About how many rows one table has that the other lacks, either way. Infinite if they are too many to tell."""
    differing = sum(map(operator.ne, bytes.fromhex(sketch), bytes.fromhex(other)))
    return differing if differing < _BUCKETS // 3 else np.inf
