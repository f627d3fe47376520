"""Scored rows on the driver: all of a sample, or the part of it that `row_limit` allows."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints
from coda_spark.engine.table import KEY
from coda_spark.fitting.columns import LOT
from coda_spark.fitting.scoring import Scored
from coda_spark.fitting.space import Features
from coda_spark.fitting.valuing import Sums
from coda_spark.inference.rows import block_of


@dataclass(frozen=True)
class Held:
    features: Floats
    scores: Floats  # rows x arms x (1 + controls)
    block: Ints
    units: Ints | None
    share: float  # of the sample's rows, before any block is left out

    @staticmethod
    def of(scored: Scored, features: Features) -> Held:
        sample, columns = scored.sample, scored.columns
        ceiling = np.inf if sample.complete else sample.training.lot.max()

        def take(batch: pd.DataFrame) -> list[tuple[Floats, Floats, Ints, Ints]]:
            batch = batch[batch[LOT] < ceiling]
            block = block_of(batch[LOT].to_numpy())
            return [(features.read(batch), columns.scores(batch), block, batch[KEY].to_numpy())]

        x, scores, block, keys = map(np.concatenate, zip(*scored.table.reduce(take, operator.add) or [], strict=True))
        return Held(x, scores, block, keys if sample.clustered else None, len(x) / sample.rows)

    def __len__(self) -> int:
        return len(self.block)

    def before(self, block: int) -> Held:
        rows = self.block < block
        units = None if self.units is None else self.units[rows]
        return Held(self.features[rows], self.scores[rows], self.block[rows], units, self.share)

    def without_controls(self) -> Held:
        return replace(self, scores=self.scores[:, :, :1])

    def sums(self, arm: Ints) -> Sums:
        return Sums.of(self.scores[np.arange(len(self)), arm], self.units, np.zeros(len(self), np.int64))
