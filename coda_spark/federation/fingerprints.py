"""Hashes of a table's rows that depend on neither their order nor the engine."""

from __future__ import annotations

import hashlib
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints
from coda_spark.data.encoding import Encoding
from coda_spark.data.profile import Profile
from coda_spark.engine.interface import KEY, Kept

_BUCKETS = 128
_LAST_BITS = 12  # of a double, in which two parsers of the same text may differ
_ODD = np.uint64(0x9E3779B97F4A7C15)
_EMPTY = np.iinfo(np.uint64).max


def row_hashes(columns: Iterable[Floats], start: np.ndarray) -> np.ndarray:
    """Return a hash of each row of these columns, mixed into its unsigned number in `start`."""
    hashes = start.copy()
    for column in columns:
        values = np.fmin(column + 0.0, np.inf)  # one spelling for zero, and one for missing
        hashes ^= (values.view(np.uint64) + np.uint64(1 << _LAST_BITS - 1)) >> np.uint64(_LAST_BITS)
        hashes *= _ODD
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _lasting_hashes(encoded: Mapping[str, Floats] | pd.DataFrame, encoding: Encoding, start: np.ndarray) -> np.ndarray:
    """Return hashes that stay as other rows arrive: of a level's name and not its number, and of no weight."""

    def column(inner: str) -> Floats:
        values = np.asarray(encoded[inner], float)
        if inner not in encoding.levels:
            return values
        by_level = pd.util.hash_array(np.array(encoding.levels[inner], object), categorize=False) >> np.uint64(24)
        return np.append(by_level, np.nan)[np.nan_to_num(values, nan=-1).astype(np.int64)]

    return row_hashes(map(column, [*encoding.layout.covariates, "a", *encoding.layout.intermediates]), start)


class SiteEncoding(Encoding):
    """Without an id a row is its own key, so it stays in its block while the site's table grows."""

    def _keys(self, encoded: Mapping[str, Floats], profile: Profile) -> Ints:
        return _lasting_hashes(encoded, self, np.zeros(len(encoded["a"]), np.uint64)).view(np.int64)


@dataclass(frozen=True)
class Fingerprint:
    sums: np.ndarray  # of the rows' hashes, in each bucket
    least: np.ndarray  # of their lasting hashes, in each bucket

    @staticmethod
    def of(table: Kept[pd.DataFrame], encoding: Encoding) -> Fingerprint:
        return table.reduce(partial(Fingerprint._of_batch, encoding=encoding), operator.add)

    @staticmethod
    def _of_batch(batch: pd.DataFrame, encoding: Encoding) -> Fingerprint:
        has_id = "id" in encoding.layout.names
        start = batch[KEY].to_numpy(np.int64).astype(np.uint64) if has_id else np.zeros(len(batch), np.uint64)
        hashes = row_hashes((batch[inner].to_numpy(float) for inner in encoding.columns()), start)
        lasting = _lasting_hashes(batch, encoding, start)
        sums, least = np.zeros(_BUCKETS, np.uint64), np.full(_BUCKETS, _EMPTY, np.uint64)
        np.add.at(sums, (hashes % np.uint64(_BUCKETS)).astype(np.intp), hashes)
        np.minimum.at(least, (lasting % np.uint64(_BUCKETS)).astype(np.intp), lasting)
        return Fingerprint(sums, least)

    def __add__(self, other: Fingerprint) -> Fingerprint:
        return Fingerprint(self.sums + other.sums, np.minimum(self.least, other.least))

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.sums.astype("<u8").tobytes()).hexdigest()

    @property
    def sketch(self) -> str:
        """One byte for each bucket, and 0 for an empty one: too little to test a guess at a row."""
        return np.where(self.least == _EMPTY, 0, 1 + self.least % np.uint64(255)).astype(np.uint8).tobytes().hex()

    def overlap(self, sketch: str) -> float:
        """Return the Jaccard similarity of these rows and those of the sketch, as min-hashing estimates it."""
        ours, theirs = (np.frombuffer(bytes.fromhex(each), np.uint8) for each in (self.sketch, sketch))
        return float(np.mean((ours == theirs)[(ours | theirs) > 0]))
